"""The terminal view's loop: keys, signals and the screen."""

import os
import select
import signal
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console

from bms.views.feed import Feed
from bms.views.overview import overview
from bms.views.terminal import screen

_FRAME_S = 0.5


def watch(feed: Feed, console: Console) -> None:
    """Redraw until q, Ctrl-C or SIGTERM, and leave the terminal as it was found."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A suspended view would leave its last readings on the screen, looking live.
    signal.signal(signal.SIGTSTP, signal.SIG_IGN)
    shown = None
    with suppress(KeyboardInterrupt), _keyboard() as keys, console.screen() as display:
        while True:
            # The clock is how a reader tells a frozen SSH link from a steady pack.
            frame = screen(overview(feed.snapshot()), *console.size, f"{time.strftime('%H:%M:%S')}  q quits")
            if frame != shown:
                display.update(shown := frame)
            if select.select(keys, [], [], _FRAME_S)[0] and os.read(keys[0], 1) in (b"q", b"Q", b""):
                return


@contextmanager
def _keyboard() -> Iterator[list[int]]:
    """Yields the descriptors that give single key presses: standard input's, or none."""
    if not sys.stdin.isatty():
        yield []
        return
    keys = sys.stdin.fileno()
    before = termios.tcgetattr(keys)
    try:
        tty.setcbreak(keys)
        yield [keys]
    finally:
        with suppress(termios.error):
            termios.tcsetattr(keys, termios.TCSAFLUSH, before)
