"""`bms dashboard`."""

from typing import Annotated

import typer

from bms.cli.common import ConfigOption, on_interrupt, require_extra


def command(
    config: ConfigOption = None,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="On 127.0.0.1; 0 takes a free one.")] = 8468,
) -> None:
    """Serve a read-only page about a bench, and /metrics, on this computer alone."""
    require_extra("dashboard")
    import signal
    import sys
    from contextlib import suppress

    from bms.files.links import find_config, runs_path, socket_path
    from bms.views.feed import Feed, following
    from bms.views.history import History
    from bms.views.past_runs import PastRuns
    from bms.views.web import Dashboard
    from bms.wording.phrases import for_bench

    path = find_config(config, or_simulated=True)
    socket, runs = socket_path(path), PastRuns(runs_path(path))
    history = History()
    feed = Feed(history, config=config)
    with (
        suppress(KeyboardInterrupt),
        on_interrupt(signal.default_int_handler),
        Dashboard(port, feed, history, runs) as server,
        following(socket, feed),
    ):
        print(f"Dashboard: {server.url}\nMetrics:   {server.url}metrics", flush=True)
        if problem := feed.snapshot().problem:
            print(f"Waiting: {for_bench(problem, config)}", file=sys.stderr)
        print("Ctrl-C ends the dashboard. A charge goes on without it.", file=sys.stderr)
        server.serve_forever()
