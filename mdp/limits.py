"""How large a model may be, checked before anything is allocated."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path

from mdp.errors import InputError

MAX_SIZE = 2**31 - 1  # states, pairs and non-zeros alike: the kernels index with 32 bits
_ALWAYS_FITS = 2**25
_CONTROL_GROUP = Path("/sys/fs/cgroup")

DEFAULT_BUDGET = 2.0
"""The gigabytes that one grid may take, unless the user says otherwise."""

BUDGET_VARIABLE = "SOJOURN_MEMORY"
_budget: ContextVar[float | None] = ContextVar("budget", default=None)


class TooLargeError(Exception):
    """A grid, or the factors of its equations, would pass the memory budget."""


@contextmanager
def budgeted(gigabytes: float | None) -> Iterator[None]:
    """Set the memory budget within the block. `None` leaves it as it is."""
    token = _budget.set(_budget.get() if gigabytes is None else checked_budget(gigabytes, "memory"))
    try:
        yield
    finally:
        _budget.reset(token)


def checked_budget(gigabytes: object, place: str) -> float:
    if isinstance(gigabytes, bool) or not (isinstance(gigabytes, Real) and 0 < float(gigabytes) < math.inf):
        raise InputError(f"{place} is {gigabytes!r}; give a number of gigabytes above 0, such as 2")
    return float(gigabytes)


def budget() -> float:
    """The bytes that one grid may take: as set in `budgeted` or the environment, and no more than is free."""
    gigabytes = _budget.get()
    if gigabytes is None and (text := os.environ.get(BUDGET_VARIABLE)):
        try:
            gigabytes = checked_budget(float(text), BUDGET_VARIABLE)
        except ValueError:
            checked_budget(text, BUDGET_VARIABLE)
    return min(1e9 * (gigabytes or DEFAULT_BUDGET), free_memory())


def require_size(count: int, what: str) -> None:
    """Refuse a count of states, pairs or non-zeros that cannot be indexed."""
    if count > MAX_SIZE:
        raise InputError(f"the model has {count:,} {what}, above the limit of {MAX_SIZE:,}; make it smaller")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `size`, in bytes, is more than this process can still have."""
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise InputError(f"{what} needs {size / 1e9:,.2f} GB of memory and {free / 1e9:,.2f} GB is free; {remedy}")


def release_memory() -> None:
    """Give back what glibc has kept of freed arrays. It would not use that for a very large one."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def free_memory() -> float:
    """Bytes left under the tightest of the machine's, the container's and the process's limits."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [float(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        room.append(cap - used.vms)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            room.append(int((_CONTROL_GROUP / name).read_text()) - used.rss)
        except (OSError, ValueError):
            continue
    return max(min(room), 0.0)
