"""The regions of a continuous decision along lines, with their boundaries found between the points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from discretize.graph.nodes import Decision
from discretize.graph.paths import root
from discretize.graph.points import SLIVER, Points
from discretize.scheme.sampling import Sampler
from mdp.arrays import Floats, Ints
from policies.reading.detection import ROUNDING, regions
from policies.rules import Regions

_DISTANCES = 2.5 ** -np.arange(1.0, 30.0)
_OUTWARDS = np.array(sorted(range(-100, 101), key=abs))
_MOST_POINTS = 500


def gaps_and_noise(samplers: tuple[Sampler, Sampler], decision: Decision, at: Points) -> tuple[Floats, Floats]:
    """How much worse than the best each choice is, and by how much that is in doubt. Outside the domain all are 0.

    In a diffusion's chain, to wait is one step, whose gap shrinks with the cells. That is no sign of doubt.
    """
    (fine, coarse), gaps = (sampler.costs(decision, at) for sampler in samplers), []
    for costs in (fine, coarse):
        least = np.where(np.isfinite(costs), costs, np.inf).min(axis=0)
        gaps.append(
            np.where(
                np.isfinite(least),
                np.where(np.isnan(costs), np.inf, costs) - np.where(np.isfinite(least), least, 0.0),
                0.0,
            )
        )
    size = np.abs(np.where(np.isfinite(fine), fine, np.inf)).min(axis=0)
    change = np.abs(np.subtract(gaps[0], gaps[1], out=np.zeros(fine.shape), where=np.isfinite(gaps).all(axis=0)))
    if decision.flow and any(samplers[0].lattice(axis) is not None for axis in decision.axes):
        change[-1] *= gaps[1][-1] < gaps[0][-1]
    return gaps[0], change + 20 * ROUNDING * np.where(np.isfinite(size), size, 0.0)


def read_lines(
    samplers: tuple[Sampler, Sampler],
    decision: Decision,
    axis: str,
    points: Floats,
    lines: Sequence[Mapping[str, float]],
    fixed: Mapping[str, float],
    preferred: Sequence[str] = (),
) -> list[Regions]:
    """The regions along `points` on each line, from the finer of two solutions. Their errors cover the coarser's."""
    others = {name: np.array([line[name] for line in lines]) for name in lines[0]}

    def at(line: Ints, x: Floats) -> Points:
        return Points(len(x), {**fixed, **{name: own[line] for name, own in others.items()}, axis: x})

    line, x = np.repeat(np.arange(len(lines)), len(points)), np.tile(points, len(lines))
    gaps, noise = (
        each.reshape(-1, len(lines), len(points)) for each in gaps_and_noise(samplers, decision, at(line, x))
    )
    order = (
        [-1, *range(len(decision.names) - 1)] if decision.flow else list(range(len(decision.names)))
    )  # ties go to waiting
    order = [decision.names.index(name) for name in preferred] or order
    found = [
        regions(axis, points, {decision.names[k]: gaps[k, i] for k in order}, noise=noise[order, i])
        for i in range(len(lines))
    ]
    rough = [
        (i, decision.names.index(below), decision.names.index(above), boundary)
        for i, rule in enumerate(found)
        for (below, above), boundary in zip(pairwise(rule.actions), rule.boundaries, strict=True)
    ]
    if not rough:
        return [_thinned(rule) for rule in found]
    line, below, above, place = map(np.array, zip(*rough, strict=True))

    def lead(sampler: Sampler, which: Ints, x: Floats) -> Floats:
        """By how much the upper region's action beats the lower one's, less rounding."""
        own, index = sampler.costs(decision, at(line[which], x)), np.arange(len(x))
        with np.errstate(invalid="ignore"):
            return own[below[which], index] - own[above[which], index]

    # Of the cells near each rough boundary, the nearest in which the two actions change places.
    near = np.clip(np.searchsorted(points, place, "right")[:, None] - 1 + _OUTWARDS, 0, len(points) - 2)
    with np.errstate(invalid="ignore"):
        left, right = (
            gaps[below[:, None], line[:, None], k] - gaps[above[:, None], line[:, None], k] for k in (near, near + 1)
        )
    crosses = (left <= 0) & (right > 0) | (left < 0) & (right == 0)
    cell, some = near[np.arange(len(line)), crosses.argmax(axis=1)], np.flatnonzero(crosses.any(axis=1))
    low, high = root(lambda i, x: lead(samplers[0], some[i], x), points[cell[some]], points[cell[some] + 1], 30)
    width = np.zeros(len(line))
    place[some], width[some] = low, high - low
    for atom in samplers[0].atoms(axis):  # at an atom's own age it has already been survived, or not
        place[np.abs(place - atom) < 0.9 * SLIVER * atom] = atom
    # The error is the least distance on either side at which both solutions are clear about the choice.
    size = np.maximum(np.abs(place), np.diff(points)[cell])
    distances = size[:, None] * _DISTANCES[:: 1 if len(size) < 100 else 9]
    tried = np.clip(place[:, None, None] + distances[:, None, :] * np.array([[-1.0], [1.0]]), points[0], points[-1])
    which = np.repeat(np.arange(len(line)), tried[0].size)
    signs = [
        lead(sampler, which, tried.ravel()).reshape(tried.shape) * np.array([[-1.0], [1.0]]) for sampler in samplers
    ]
    clear = np.all([~(sign <= 0) | (tried == place[:, None, None]) for sign in signs], axis=(0, 2))
    for _ in range(2 * (len(size) < 100)):  # within the noise, one distance may be clear by chance
        clear[:, 1:] &= clear[:, :-1]
    nearest = np.where(clear.any(axis=1), np.where(clear, distances, np.inf).min(axis=1), size / 2)
    errors = 2 * nearest + width + (8 * SLIVER + samplers[0].doubt) * size + samplers[0].blur(axis, place)
    if decision.flow and samplers[0].lattice(axis) is not None:
        away = 1 * (above == len(decision.options)) - (below == len(decision.options))
        pasted, other = (_pasted(each.lattice(axis), place, away, partial(lead, each)) for each in samplers)
        doubt = 4 * np.abs(pasted - other) + samplers[0].doubt * size
        smooth = np.abs(pasted - place) + doubt < 2 * errors
        place, errors = np.where(smooth, pasted, place), np.where(smooth, doubt, errors)
    for i, rule in enumerate(found):
        if np.all(np.diff(place[line == i]) > 0):
            rule = replace(rule, boundaries=tuple(place[line == i].tolist()))
        found[i] = _thinned(replace(rule, errors=tuple(errors[line == i].tolist())))
    return found


def _pasted(nodes: Any, places: Floats, away: Ints, lead: Callable[[Ints, Floats], Floats]) -> Floats:
    """Where a diffusion is stopped, by smooth pasting: the action gap has slope 0 there. NaN if that is not near.

    The gap is a cubic through four nodes on the side `away`, at which the process waits.
    """
    taken = np.searchsorted(nodes, places)[:, None] - (away[:, None] < 0) + away[:, None] * np.arange(1, 5)
    some, found = (
        np.flatnonzero((away != 0) & (taken >= 0).all(axis=1) & (taken < len(nodes)).all(axis=1)),
        places * np.nan,
    )
    gaps = lead(np.repeat(some, 4), nodes[taken[some]].ravel()).reshape(-1, 4) if len(some) else ()
    for each, gap in zip(some, gaps, strict=True):
        if np.isfinite(gap).all() and np.ptp(gap):
            flat = np.polynomial.Polynomial.fit(nodes[taken[each]], gap, 3).deriv().roots()
            found[each] = min(flat[np.isreal(flat)].real, key=lambda x: abs(x - places[each]), default=np.nan)
    return found


def _thinned(rule: Regions) -> Regions:
    assert rule.points is not None
    kept = slice(None, None, 1 + len(rule.points) // _MOST_POINTS)
    return replace(rule, points=rule.points[kept], advantage={name: gap[kept] for name, gap in rule.advantage.items()})
