"""Showing how far a sweep or a refinement has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from experiments.wording import with_error
from mdp.solvers.progress import duration, is_live, status

_LOG_SECONDS = 10


@contextmanager
def progress(done: int, total: int, shown: bool, unit: str = "points") -> Iterator[Callable[[], None]]:
    """Yields what to call after each point. A terminal or a notebook gets one changing line, a log occasional ones."""
    live = is_live()
    first = done
    started = first_ended = drawn = time.monotonic()

    def draw(ending: str = "") -> None:
        nonlocal drawn
        drawn = time.monotonic()
        if done == total:
            timing = f", in {duration(drawn - started)}"
        elif done > first + 1:
            timing = f", about {duration((drawn - first_ended) / (done - first - 1) * (total - done))} left"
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


@contextmanager
def refinement_progress() -> Iterator[Callable[[int, float, float], None]]:
    """Yields what to call after each grid, with its states, value and error. A short refinement shows nothing."""
    with status("solving") as show:
        yield lambda states, value, error: show(f"refining: {with_error(value, error)} on {states:,} states")


@contextmanager
def counted_progress(doing: str, unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yields what to call with the parts done and their total. A short task shows nothing."""
    with status(doing) as show:
        yield lambda done, total: show(f"{doing}: {done:,} of {total:,} {unit}")
