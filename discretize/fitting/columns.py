"""Checks of columns of data, which name the row at fault."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mdp.arrays import Floats
from mdp.errors import InputError

Place = Callable[[int], str]
"""Where a row, counted from 0, is in the user's data."""


def row_number(row: int) -> str:
    return f"row {row + 1}"


def flat(name: str, values: ArrayLike, length: int | None = None) -> np.ndarray:
    column = np.asarray(values)
    if column.ndim != 1 or length not in (None, len(column)):
        raise InputError(f"{name} must be a flat list" + ("" if length is None else f" of {length}, one for each time"))
    return column


def amounts(name: str, values: ArrayLike, place: Place, length: int | None = None, *, signed: bool = False) -> Floats:
    """A column of finite numbers, which may be negative only if `signed`."""
    given = flat(name, values, length)
    if given.dtype.kind in "mM":
        raise InputError(f"{name} holds dates or durations; give numbers, such as the days since installation")
    try:
        column = given.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    for row in np.flatnonzero(~np.isfinite(column) | ((column < 0) & (not signed)))[:1]:
        raise InputError(
            f"{place(row)}: {name} is {column[row]:g}; give a finite number{'' if signed else ', 0 or more'}"
        )
    return column
