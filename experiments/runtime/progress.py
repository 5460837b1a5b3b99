"""Showing how far a sweep or a refinement has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from experiments.wording import with_error

_LOG_SECONDS = 10
_QUIET_SECONDS = 1
_QUIET_SECONDS_IN_A_LOG = 5


@contextmanager
def progress(done: int, total: int, shown: bool, unit: str = "points") -> Iterator[Callable[[], None]]:
    """Yields what to call after each point. A terminal or a notebook gets one changing line, a log occasional ones."""
    live = _is_live()
    first = done
    started = first_ended = drawn = time.monotonic()

    def draw(ending: str = "") -> None:
        nonlocal drawn
        drawn = time.monotonic()
        if done == total:
            timing = f", in {_duration(drawn - started)}"
        elif done > first + 1:
            timing = f", about {_duration((drawn - first_ended) / (done - first - 1) * (total - done))} left"
        else:
            timing = f" ({first:,} kept from before)" if first else ""
        text = f"{done:,} of {total:,} {unit}{timing}"
        filled = 20 * done // total
        line = f"\r[{'#' * filled:<20}] {text:<56}{ending}" if live else f"{text}\n"
        if shown:
            print(line, end="", file=sys.stderr, flush=True)

    def advance() -> None:
        nonlocal done, first_ended
        done += 1
        if done == first + 1:  # the first point also pays for starting up
            first_ended = time.monotonic()
        if done < total and time.monotonic() > drawn + (0.2 if live else _LOG_SECONDS):
            draw()

    draw()
    try:
        yield advance
    finally:
        if live or first < done == total:
            draw("\n")


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else str(timedelta(seconds=round(seconds)))


@contextmanager
def refinement_progress() -> Iterator[Callable[[int, float, float], None]]:
    """Yields what to call after each grid, with its states, value and error. A short refinement shows nothing."""
    with _status(0) as show:
        yield lambda states, value, error: show(f"refining: {with_error(value, error)} on {states:,} states")


@contextmanager
def counted_progress(doing: str, unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yields what to call with the parts done and their total. A short task shows nothing."""
    with _status(_QUIET_SECONDS_IN_A_LOG) as show:
        yield lambda done, total: show(f"{doing}: {done:,} of {total:,} {unit}")


@contextmanager
def _status(pause_in_a_log: float) -> Iterator[Callable[[str], None]]:
    live, started, width, due = _is_live(), time.monotonic(), 0, 0.0

    def show(text: str) -> None:
        nonlocal width, due
        if (elapsed := time.monotonic() - started) >= max(due, _QUIET_SECONDS if live else _QUIET_SECONDS_IN_A_LOG):
            text = f"{text}, after {_duration(elapsed)}"
            print(f"\r{text:<{width}}" if live else f"{text}\n", end="", file=sys.stderr, flush=True)
            width, due = max(width, len(text)), elapsed + pause_in_a_log * (not live)

    try:
        yield show
    finally:
        if live and width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)


def _is_live() -> bool:
    """Whether a line can be written over."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules
