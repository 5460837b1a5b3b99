"""Finding the values of a variable at which a user's function jumps or bends."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from discretize.graph.branching import recording_ties
from discretize.graph.functions import Bound, StateError
from discretize.graph.nodes import Axis
from discretize.graph.points import Points
from mdp.arrays import Floats, Ints

MAX_BREAKS = 64
"""For one function along one axis. Of more, as `floor` has, those nearest zero are kept."""

_LADDER = 3.0 ** np.arange(-20, 27) * 1.0123
_OTHERS = np.array([-0.731, 0.00173, 0.319, 7.31, 1370.1, 1.9e6])


def find_breaks(function: Bound, axes: Mapping[str, Axis]) -> dict[str, list[float]]:
    """By axis, where the outcome of one of the function's comparisons changes, whatever its other arguments are."""
    if function.breaks is None:
        names = [name for name in function.reads & axes.keys() if axes[name].chain is None]
        function.breaks = {name: _along(function, name, axes) for name in names}
    return function.breaks


def _along(function: Bound, name: str, axes: Mapping[str, Axis]) -> list[float]:
    others = {
        other: _references(axes.get(other, Axis()), turn) for turn, other in enumerate(sorted(function.reads - {name}))
    }

    def codes(line: Ints, x: Floats) -> Ints:
        at = Points(len(x), {name: x} | {other: values[line] for other, values in others.items()}).traced()
        function.branches(at, math.nan)
        return at.trace

    axis, lines = axes[name], np.arange(len(_OTHERS) if others else 1)
    ends = filter(math.isfinite, (axis.low, axis.high))
    ladder = np.unique(np.clip(np.concatenate([-_LADDER, [0.0, *ends], _LADDER]), axis.low, axis.high))
    tried = np.tile(ladder, (len(lines), 1))
    try:
        for _ in range(16):
            found = codes(np.repeat(lines, tried.shape[1]), tried.ravel()).reshape(tried.shape)
            row, column = np.nonzero(found[:, 1:] != found[:, :-1])
            kept = np.argsort(np.abs(tried[row, column]))[: MAX_BREAKS * (len(_OTHERS) if others else 1)]
            row, column = row[kept], column[kept]
            lines, low, high = lines[row], tried[row, column], tried[row, column + 1]
            if not len(lines):
                return []
            tried = np.linspace(low, high, 17, axis=1)
        tied = _tied(lambda x: codes(lines, x), low, high, axis)
    except StateError:  # so far out a function may fail in any way; refinement then finds its breaks more slowly
        return []
    places = {
        (line, _plainest(a, b) if math.isnan(x) else x + 0.0)
        for line, a, b, x in zip(lines.tolist(), low.tolist(), high.tolist(), tied.tolist(), strict=True)
    }
    return sorted(x for x, count in Counter(x for _, x in places).items() if count > bool(others))


def _tied(codes: Callable[[Floats], Ints], low: Floats, high: Floats, axis: Axis) -> Floats:
    """Of the two floats on either side of each break, the one at which the compared numbers are equal; else NaN.

    A state that is clipped to a threshold must find that very number in the mesh.
    """
    token = recording_ties.set(True)
    try:
        below, above = (codes(x) != codes(x + side * 1e-13 * np.abs(x)) for x, side in ((low, -1), (high, 1)))
    except StateError:  # just beyond an end of the axis
        below = above = np.zeros(len(low), bool)
    finally:
        recording_ties.reset(token)
    found = np.where(below == above, np.nan, np.where(below, low, high))
    for end in filter(math.isfinite, (axis.low, axis.high)):
        found[np.abs(high - end) <= 1e-14 * abs(end)] = end
    return found


def _references(axis: Axis, turn: int) -> Floats:
    """Distinct values of another argument, of many sizes."""
    values = _OTHERS * (1 + turn / 7)
    if math.isfinite(axis.high - axis.low):
        return axis.low + (axis.high - axis.low) * (np.arange(len(values)) + 0.37 + turn / 17) / len(values)
    if math.isfinite(axis.low):
        return axis.low + np.abs(values)
    return axis.high - np.abs(values) if math.isfinite(axis.high) else values


def _plainest(low: float, high: float) -> float:
    """A threshold is most likely the number with few digits that lies within rounding."""
    return 0.0 if max(abs(low), abs(high)) < 1e-20 else float(f"{high:.15g}")
