"""`bms watch`."""

from typing import Annotated

import typer

from bms.cli.common import ConfigOption
from bms.errors import RefusedError

_ONCE_LINES = 100


def command(
    config: ConfigOption = None,
    once: Annotated[bool, typer.Option("--once", help="Print one screen and end, as in a pipe.")] = False,
) -> None:
    """Watch a bench live in the terminal. It commands nothing."""
    import sys

    from rich.console import Console

    from bms.files.links import find_config, socket_path
    from bms.views.feed import SILENT_S, Feed, following
    from bms.views.overview import overview
    from bms.views.terminal import screen
    from bms.views.watch import watch
    from bms.wording.phrases import for_bench

    console = Console()
    with following(socket_path(find_config(config, or_simulated=True)), Feed(config=config)) as feed:
        if sys.stdout.isatty() and not (once or console.is_dumb_terminal):
            watch(feed, console)
            return
        feed.settled.wait(2 * SILENT_S)
        snapshot = feed.snapshot()
    if snapshot.status is None:
        raise RefusedError(for_bench(snapshot.problem, config))
    console.print(screen(overview(snapshot), console.width, _ONCE_LINES))
