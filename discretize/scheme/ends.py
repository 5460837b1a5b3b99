"""The error of cutting an axis off, and how far its end should move.

Visits show whether the process gets near an end. They do not show what it would meet further on, where a growing cost
may outweigh a falling probability. So the error of a distant end is measured: the same mesh is solved with that end
drawn in, twice by one factor. Under a tail that falls as a power, the changes in the value are a geometric series, and
the error is the rest of it. If they do not shrink, the value has no limit.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from discretize.scheme import remainders
from discretize.scheme.approximation import Approximation, in_user_terms
from discretize.scheme.constraints import Optimum
from mdp.errors import ConvergenceError

End = tuple[str, int]
"""An axis, and 0 for its low end or 1 for its high end."""

_NEARER = 16
"""The factor by which an end is drawn in."""

_DISTANT = 4 * _NEARER**2
"""In the axis's scale. The nearest of the three ends then still lies beyond the usual states."""

_FEWEST_NODES = 4
"""A mesh shows what drawing an end in does only if that takes so many nodes away."""

_SELDOM = 1e-6
"""The share of the visits below which an end lies in a tail."""

_NO_LIMIT = 0.97
"""The ratio of successive changes from which they count as equal, as they are when the value grows as a logarithm."""

_UTMOST = 1e30
"""If the value comes to its limit slowly, the end may recede further, and at last to the square of this."""


class UnboundedError(ConvergenceError):
    """The value has no limit as the range of a variable widens."""


class Cut(NamedTuple):
    """An end's relative `error`, whether that was `measured`, and how often the range should be quadrupled there."""

    error: float
    moves: int = 0
    measured: bool = False

    def is_pending(self, tolerance: float) -> bool:
        """Whether moving the end, or a grid that can measure it, may yet lessen an error that matters."""
        return bool(self.moves) or (not self.measured and self.error > tolerance / 10)


@dataclass
class Ends:
    """`seen` holds each end's last place, its part, the value, and the factor by which that part proved too small.

    `distant` holds the ends that were measured to be far enough, by axis and place.
    """

    seen: dict[End, tuple[float, float, float, float]] = field(default_factory=dict)
    distant: dict[tuple[str, float], Cut] = field(default_factory=dict)

    def cuts(self, rounds: Approximation, fineness: int, resolved: bool = True) -> dict[End, Cut]:
        """For each end that the last solution passed. Only a grid that has `resolved` the value can measure one."""
        assert rounds.last is not None
        found, tolerance = {}, rounds.tolerance
        for (axis, side), (part, share) in self._overflow(rounds).items():
            layout = rounds.layouts[axis]
            movable, distant = layout.can_extend(side), np.ptp(layout.edges) > _DISTANT * layout.scale
            nodes = rounds.last.solved.equations.scheme.meshes[axis].nodes
            outer = np.sum((nodes - _nearer(rounds, axis, side, _NEARER)) * (2 * side - 1) > 0)
            if part < tolerance / 100 and share < min(tolerance, 1e-4):
                found[axis, side] = Cut(part)
            elif not resolved or (movable and not (distant and share < _SELDOM)):
                found[axis, side] = Cut(part + share, 3 * movable)
            elif rounds.fault and layout.edges[-side] == layout.limits[side]:  # a function fails beyond it
                if part > tolerance * 1e3 or share > 1e-4:
                    raise rounds.fault
                found[axis, side] = Cut(part, 0, True)
            elif outer < _FEWEST_NODES:
                found[axis, side] = Cut(part + share, 3 * movable)
            else:
                key = axis, layout.edges[-side]
                found[axis, side] = cut = self.distant.get(key) or _measured(rounds, axis, side, fineness, outer)
                if cut.error <= tolerance / 10:
                    self.distant[key] = cut
                if cut.error <= tolerance and not cut.moves and share < _SELDOM:
                    cores = rounds.last.solved.equations.scheme.cores
                    cores.setdefault(axis, [-math.inf, math.inf])[side] = _nearer(rounds, axis, side, _NEARER)
        return found

    def _overflow(self, rounds: Approximation) -> dict[End, tuple[float, float]]:
        """As `remainders.overflow`. An end's part counts for more if its last move changed the value by more."""
        assert rounds.last is not None
        solved, value, found = rounds.last.solved, rounds.last.value, {}
        for end, (part, share) in remainders.overflow(solved).items():
            place = solved.equations.scheme.meshes[end[0]].edges[-end[1]]
            old_place, old_part, old_value, factor = self.seen.get(end, (place, 0.0, 0.0, 1.0))
            if place != old_place and part < old_part:
                factor = max(2 * abs(value - old_value) / (solved.magnitude or 1.0) / (old_part - part), 1.0)
            self.seen[end], found[end] = (place, part, value, factor), (factor * part, share)
        return found


def _nearer(rounds: Approximation, axis: str, side: int, factor: float) -> float:
    centre = rounds.graph.axes[axis].hull[side]
    return float(centre + (rounds.layouts[axis].edges[-side] - centre) / factor)


def _measured(rounds: Approximation, axis: str, side: int, fineness: int, outer: int) -> Cut:
    """The nearer end leaves out so many `outer` nodes."""
    assert rounds.last is not None
    full, layout, goal = rounds.last, rounds.layouts[axis], rounds.tolerance / 10
    size, end = full.solved.magnitude, layout.edges[-side]

    def cut_short(factor: float) -> Optimum:
        near = _nearer(rounds, axis, side, factor)
        within = {axis: (-math.inf, near) if side else (near, math.inf)}
        return rounds.changed(within=within, layouts=dict(rounds.layouts)).solve(fineness)

    nearer = cut_short(_NEARER)
    if (change := abs(nearer.value - full.value)) <= max(goal / 10 * size, 4 * (full.error + nearer.error)):
        return Cut(change / (size or 1.0), 0, True)
    if abs(nearer.value) > 2 * size and not layout.can_extend(side):  # the value falls to 0
        return Cut(1.0, 0, True)
    ratio = change / (abs(cut_short(_NEARER**2).value - nearer.value) or change)
    if ratio >= _NO_LIMIT:
        if ratio < 2 and outer < 4 * _FEWEST_NODES and full.solved.equations.scheme.is_chain:  # too close to call
            return Cut(math.inf, 3 * layout.can_extend(side))
        if layout.can_extend(side):
            return Cut(math.inf if change > 1e-3 * size else change / (size or change), 3, True)
        if change <= 1e-3 * size:
            return Cut(change / (size or change), 0, True)
        raise UnboundedError(
            f"{axis} grows without bound, and the value with it: with {axis} modelled out to {end:.4g} it is "
            f"{in_user_terms(rounds.graph, full.value):.7g}, and still moves as the range widens; check that some "
            "policy keeps the system stable and that no cost outgrows a heavy tail, or give the variable an end"
        )
    if (error := change / (size or change) * max(2 * ratio / (1 - ratio), 1.0)) <= goal:
        return Cut(error, 0, True)
    if not layout.can_extend(side) and layout.farthest < _UTMOST:
        layout = rounds.layouts[axis] = replace(layout, farthest=layout.farthest**2)
    needed = math.log(goal / 2 / error) / math.log(ratio) * math.log(_NEARER, 4)
    return Cut(error, int(np.clip(math.ceil(needed), 1, 16)) * layout.can_extend(side), True)
