"""Telling the user how a long solve is going, on standard error."""

import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from threading import Event, Lock, Thread

Progress = Callable[[int, float], object]  # takes the iteration and the gap between the bounds

_QUIET_SECONDS, _QUIET_SECONDS_IN_A_LOG = 2.0, 5.0
_TICK = 0.2
_watcher: ContextVar[Progress | None] = ContextVar("watcher", default=None)
_line: ContextVar["_Line | None"] = ContextVar("line", default=None)


@contextmanager
def watching(progress: Progress) -> Iterator[None]:
    """Send to `progress` the reports of every solve in the block that is given no callback of its own."""
    token = _watcher.set(progress)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_live() -> bool:
    """Whether a line can be written over."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else str(timedelta(seconds=round(seconds)))


class _Line:
    """One changing line on a terminal, or ever rarer ones in a log. A short task shows nothing."""

    def __init__(self, text: str, in_a_log: bool) -> None:
        self.text, self._in_a_log, self._started, self._due, self._width = text, in_a_log, time.monotonic(), 0.0, 0
        self._drawing = Lock()

    def show(self, text: str) -> None:
        self.text = text
        self.draw()

    def draw(self) -> None:
        if (elapsed := time.monotonic() - self._started) < max(self._due, min(_QUIET_SECONDS, _QUIET_SECONDS_IN_A_LOG)):
            return
        live, line = is_live(), f"{self.text}, after {duration(elapsed)}"
        logged = self._in_a_log and sys.stderr is not None and elapsed >= _QUIET_SECONDS_IN_A_LOG
        if (live or logged) and multiprocessing.parent_process() is None:
            with self._drawing:
                print(f"\r{line:<{self._width}}" if live else f"{line}\n", end="", file=sys.stderr, flush=True)
                self._width = max(self._width, len(line)) * live
            self._due = elapsed + (_TICK if live else max(_QUIET_SECONDS_IN_A_LOG, elapsed / 4))

    def wipe(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def status(text: str) -> Iterator[Callable[[str], None]]:
    """Yields what to call with a new text. A thread keeps the time going, and blocks within this one share its line."""
    if (outer := _line.get()) or _watcher.get():
        yield outer.show if outer else lambda text: None
        return
    line, done = _Line(text, in_a_log=True), Event()

    def tick() -> None:
        while not done.wait(_TICK):
            line.draw()

    token, ticker = _line.set(line), Thread(target=tick, name="sojourn-progress", daemon=True)
    try:
        ticker.start()
    except RuntimeError:  # none can start once the main thread has ended
        ticker = Thread()
    try:
        yield line.show
    finally:
        done.set()
        _line.reset(token)
        if ticker.is_alive():
            ticker.join()
        line.wipe()


@contextmanager
def refinement_line() -> Iterator[Callable[[int, float, float], None]]:
    """Yields what to call after each grid, with its states, value and error."""
    with status("solving") as show:
        yield lambda states, value, error: show(
            f"refining: {value:.7g}{f' ± {error:.2g}' if error < math.inf else ''} on {states:,} states"
        )


def reporter(progress: Progress | None) -> tuple[Progress, Callable[[], None]]:
    """One solve's callback, and what to call at its end: the caller's, the watcher's, or a line on the terminal."""
    if (chosen := progress or _watcher.get()) or _line.get():
        return chosen or (lambda iteration, gap: None), lambda: None
    line, due = _Line("", in_a_log=False), time.monotonic() + _QUIET_SECONDS

    def show(iteration: int, gap: float) -> None:
        if time.monotonic() >= due:
            line.show(
                f"solving: iteration {iteration:,}" + f", gap between the bounds {gap:.2g}" * bool(gap < math.inf)
            )

    return show, line.wipe
