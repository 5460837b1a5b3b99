"""Finding from its values alone where a function jumps or bends, when it does so without a comparison that shows.

Such functions interpolate in a table, say, or call another library. An interval on which a polynomial fits the
function to rounding is smooth. The others are split again and again, and those that never become smooth hold a kink.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from discretize.graph.breaks import MAX_BREAKS
from discretize.graph.functions import Bound, StateError
from discretize.graph.nodes import Axis
from discretize.graph.paths import first_true
from discretize.graph.points import SLIVER, Points
from discretize.graph.polynomials import lobatto, lobatto_tail
from mdp.arrays import Bools, Floats, Ints

_DEGREE = 12
_SPLITS = np.array([0.0, 0.2437, 0.5119, 0.7583, 1.0])
"""Uneven, since a kink at a round number would be lost between two intervals."""

Line = Callable[[Floats], Floats]


def find_kinks(function: Bound, name: str, axis: Axis) -> list[float]:
    """Those of a function of one axis, other than its known breaks. None if it is no number, or is noisy throughout."""

    def line(x: Floats) -> Floats:
        found = function.numbers(Points(x.size, {name: x.ravel()}), lenient=True)
        return np.broadcast_to(found, x.size).reshape(x.shape)

    known = np.array([0.0, axis.low, axis.high, *(function.breaks or {}).get(name, ())])
    edges = _first_edges(axis, known)
    with suppress(StateError), np.errstate(all="ignore"):
        return _search(line, edges[:-1], edges[1:], known)
    return []


def _first_edges(axis: Axis, known: Floats) -> Floats:
    low, high = axis.hull
    scale = max([axis.scale, *(4 * law.mean for law in axis.laws.values())])
    steps = scale * 3.0 ** np.arange(-2, 5) * 1.0123 if scale else 9.0 ** np.arange(-8, 11) * 1.0123
    edges = np.concatenate(
        [low + (high - low) * np.linspace(0, 1, 25) ** 1.0371, low - steps * axis.open_ends[0], high + steps]
    )
    edges = np.clip(edges, axis.low, axis.high)
    return np.union1d(edges, known[(known > edges.min()) & (known < edges.max())])


def _search(line: Line, left: Floats, right: Floats, known: Floats) -> list[float]:
    found: list[float] = []
    first, rough = right - left, _rough(line, left, right)
    while rough.any():
        left, right, first = left[rough], right[rough], first[rough]
        if len(left) > 4 * MAX_BREAKS:
            return []
        edges = left[:, None] + (right - left)[:, None] * _SPLITS
        edges[:, -1], last = right, right - left <= 1e4 * SLIVER * np.maximum(np.abs(right), 1e-6 * first)
        rough = _rough(line, edges[:, :-1].ravel(), edges[:, 1:].ravel()).reshape(len(left), -1) & ~last[:, None]
        ends = ~rough.any(axis=1) & (right - left < 1e-5 * np.maximum(np.abs(right), 1e-3 * first))
        found += _placed(line, left[ends], right[ends]).tolist() if ends.any() else []
        left, right, first = edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.repeat(first, len(_SPLITS) - 1)
        rough = rough.ravel() & ~((np.isin(left, known) | np.isin(right, known)) & (right - left < 1e-3 * first))
    found.sort()
    apart = [x for x, y in zip(found, [-math.inf, *found], strict=False) if x - y > 1e-4 * abs(x)]
    return [float(f"{x:.15g}") for x in apart] if len(apart) <= MAX_BREAKS else []


def _rough(line: Line, left: Floats, right: Floats) -> Bools:
    """Whether a polynomial misses more than rounding explains. The ends are read just inside."""
    inset = np.minimum(SLIVER * np.maximum(np.abs(left), np.abs(right)), (right - left) / 1000)
    values = line((left + inset)[:, None] + (right - left - 2 * inset)[:, None] * lobatto(_DEGREE))
    missed = np.abs((values - values[:, :1]) @ lobatto_tail(_DEGREE, 3).T).max(axis=1)
    steepness = np.ptp(values, axis=1) / (right - left)
    return missed > 1e-12 * np.abs(values).max(axis=1) + 4e-16 * steepness * np.abs(right)


def _placed(line: Line, left: Floats, right: Floats) -> Floats:
    """Where the lines from both sides of each interval meet or, at a jump, where the values change sides."""
    width = right - left
    far_left, near_left, near_right, far_right = line(left + np.outer([-1, 0, 1, 2], width))
    before, after = near_left - far_left, far_right - near_right
    share = (near_right - after - near_left) / (before - after)
    found, jump = left + width * share, np.flatnonzero(~((share >= 0) & (share <= 1)))

    def past(which: Ints, x: Floats) -> Bools:
        return np.abs((values := line(x)) - near_left[jump[which]]) > np.abs(values - near_right[jump[which]])

    found[jump] = first_true(past, left[jump], right[jump], 36)
    return found
