"""Telling the user how a long solve is going."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[int, float], object]  # takes the iteration and the gap between the bounds

_QUIET_SECONDS = 2.0
_watcher: ContextVar[Progress | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(progress: Progress) -> Iterator[None]:
    """Send to `progress` the reports of every solve in the block that is given no callback of its own."""
    token = _watcher.set(progress)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def reporting(progress: Progress | None) -> Iterator[Progress]:
    """One solve's callback: the caller's, the watcher's, or a line on the terminal that is wiped afterwards."""
    if chosen := progress or _watcher.get():
        yield chosen
        return
    due, width = time.monotonic() + _QUIET_SECONDS, 0

    def show(iteration: int, gap: float) -> None:
        nonlocal due, width
        if time.monotonic() >= due:
            due = time.monotonic() + 0.2
            if sys.stderr is not None and sys.stderr.isatty() and multiprocessing.parent_process() is None:
                line = f"solving: iteration {iteration:,}, gap between the bounds {gap:.2g}".ljust(width)
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
                width = len(line)

    try:
        yield show
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)
