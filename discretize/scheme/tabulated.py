"""A law's distribution function from a table of polynomials, which is many times faster than a special function."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from discretize.graph.laws import Law
from mdp.arrays import Floats
from mdp.compiled import inner_kernel, int64, kernel

_FEW = 5000
_DEGREE = 9
_TAILS = np.exp(-(np.linspace(0.83, 9.0, 160) ** 2))
_POINTS = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _DEGREE - k)) for k, row in enumerate(np.eye(_DEGREE + 1))])


def cell_shares(law: Law, left: Floats, right: Floats, points: Floats) -> tuple[Floats, Floats]:
    """For each cell: the probability from its start to each of `points`, which are shares of its width, and to its end.

    Second comes the probability of the lesser tail that holds the cell. Both are good to 12 digits of that.
    """
    if len(left) * len(points) < _FEW or len(law.atoms[0]):
        return _exactly(law, left, right, points)
    found, mass = _tabulated(*_table(law), left, right, points)
    if len(missing := np.flatnonzero(np.isnan(mass))):
        found[missing], mass[missing] = _exactly(law, left[missing], right[missing], points)
    return found, mass


def _exactly(law: Law, left: Floats, right: Floats, points: Floats) -> tuple[Floats, Floats]:
    x = np.column_stack([left, left[:, None] + (right - left)[:, None] * points, right])
    upper, found = left >= median(law), np.empty(x.shape)
    found[upper], found[~upper] = -law.sf(x[upper]), law.cdf(x[~upper])
    return found[:, 1:] - found[:, :1], np.abs(found).max(axis=1)


def tail(law: Law, x: Floats, upper: bool) -> Floats:
    """P(X > x) or P(X <= x), to 12 digits. Where the table is not that good, the law itself is asked."""
    exact: Callable[[Floats], Floats] = law.sf if upper else law.cdf
    if x.size < _FEW or len(law.atoms[0]):
        return exact(x) if x.size else x
    flat = np.ascontiguousarray(x).ravel()
    found = _evaluate(*_table(law), flat, upper)
    missing = np.isnan(found)
    found[missing] = exact(flat[missing])
    return found.reshape(x.shape)


@lru_cache(maxsize=512)
def median(law: Law) -> float:
    return float(law.quantile(0.5))


@lru_cache(maxsize=64)
def _table(law: Law) -> tuple[Floats, Floats, int]:
    """Edges, and between them a polynomial in t from -1 to 1: F below the edge numbered last, and F - 1 above it.

    A polynomial that is not good enough is NaN.
    """
    edges = np.concatenate([law.quantile(_TAILS), law.isf(_TAILS), [median(law)]])
    edges = np.unique(edges[np.isfinite(edges)])
    for splits in (True, False):
        x, middle = edges[:-1, None] + np.diff(edges)[:, None] * (_POINTS + 1) / 2, np.searchsorted(edges, median(law))
        values = np.concatenate([law.cdf(x[:middle]), -law.sf(x[middle:])])
        series = values @ _TO_SERIES.T
        bad = ~(np.abs(series[:, -2:]).max(axis=1) <= (1e-14 if splits else 2e-12) * np.abs(values).min(axis=1))
        if splits:
            edges = np.union1d(edges, edges[:-1][bad, None] + np.diff(edges)[bad, None] * np.array([1, 2]) / 3)
    return edges, np.where(bad[:, None], np.nan, series @ _TO_POWERS), int(middle)


@inner_kernel
def _find(edges: Floats, cell: int, x: float) -> int:
    """The interval that holds x, or -1. Points mostly rise by little, so those after the last one are tried first."""
    if not edges[0] <= x < edges[-1]:
        return -1
    low, high = (cell, min(cell + 8, len(edges) - 1)) if cell >= 0 else (0, 0)
    if not edges[low] <= x < edges[high]:
        low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if edges[middle] <= x else (low, middle)
    return low


@inner_kernel
def _value(edges: Floats, powers: Floats, cell: int, x: float) -> float:
    """By Horner's rule in t², for the even and the odd powers apart."""
    if cell < 0:
        return np.nan
    t, even, odd = 2 * (x - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1, 0.0, 0.0
    for k in range(_DEGREE - 1, -1, -2):
        even, odd = even * (t * t) + powers[cell, k], odd * (t * t) + powers[cell, k + 1]
    return even + t * odd


@kernel
def _evaluate(edges: Floats, powers: Floats, middle: int, x: Floats, upper: bool) -> Floats:
    found, cell = np.empty(len(x)), int64(-1)
    for i in range(len(x)):
        cell = _find(edges, cell, x[i])
        value = _value(edges, powers, cell, x[i])
        found[i] = (cell < middle) - value if upper else (cell >= middle) + value
    return found


@kernel
def _tabulated(
    edges: Floats, powers: Floats, middle: int, left: Floats, right: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """`cell_shares` from the table, with a mass of NaN where that does not serve."""
    found, mass, cell = np.empty((len(left), len(points) + 1)), np.empty(len(left)), int64(-1)
    for i in range(len(left)):
        cell = _find(edges, cell, left[i])
        first, lower, total = _value(edges, powers, cell, left[i]), cell < middle, 0.0
        for k in range(len(points) + 1):
            x = left[i] + (right[i] - left[i]) * points[k] if k < len(points) else right[i]
            cell = _find(edges, cell, x)
            found[i, k] = _value(edges, powers, cell, x) + (lower and cell >= middle) - first
            total += found[i, k]
        mass[i] = (first + found[i, -1] if lower else -first) + 0 * total
    return found, mass
