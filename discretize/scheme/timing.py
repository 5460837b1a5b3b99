"""Cutting each ray into cells of time, up to where it ends or is sure to have been ended by an event."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from discretize.graph.exploration import functions_of
from discretize.graph.laws import corners
from discretize.graph.nodes import Decision, Event
from discretize.graph.paths import Paths, first_true
from discretize.graph.points import SLIVER, Points
from discretize.graph.polynomials import gauss, unresolved
from discretize.scheme.cells import Cuts
from discretize.scheme.quadrature import FITTED_ORDER, age_cuts, tail_depth
from discretize.scheme.tables import Scheme
from mdp.arrays import Bools, Floats, Ints
from mdp.compiled import kernel

_DEEPEST_SPLIT = 16
_PANELS_AHEAD = 10
_MOST_READ = 48


class Timeline(NamedTuple):
    """`cuts` in time along `paths`. A ray ends where its path does, where it is `interrupted`, or else for good.

    It is interrupted where it leaves its decision's domain, or where a given rule acts.
    """

    paths: Paths
    cuts: Cuts
    arrives: Bools
    interrupted: Bools


def ends_of(scheme: Scheme, decision: Decision) -> dict[str, tuple[float, float]]:
    """Where each axis stands still. An age runs on past its mesh, since its law is known there."""
    ends = {axis: (float(mesh.edges[0]), float(mesh.edges[-1])) for axis, mesh in scheme.meshes.items()}
    axes = scheme.graph.axes
    return ends | {e.clock: (axes[e.clock].low, axes[e.clock].high) for e in decision.events if e.clock}


def hazards(scheme: Scheme, decision: Decision, at: Points) -> list[Floats | float]:
    """The rate of each event that has one, and last that at which discounting takes probability away."""
    assert decision.flow is not None
    pace = decision.flow.pace.numbers(at, 0) if decision.flow.pace else 1.0
    return [*(event.rate.numbers(at, 0) for event in decision.events if event.rate), scheme.graph.discount * pace]


def timeline(scheme: Scheme, decision: Decision, start: Points, listing: bool = False) -> Timeline:
    """When `listing` the pairs of a chain, a ray ends at the next node, unless it `follows_rays`."""
    assert decision.flow is not None
    flow, rays, drifting = decision.flow, np.arange(start.size), decision.flow.speeds.keys() & set(decision.axes)
    clocks = [event for event in decision.events if event.clock]
    depth = min([scheme.depth, *(tail_depth(event.law, scheme.depth) for event in clocks)])
    rates, functions = hazards(scheme, decision, start), [*(e.rate for e in decision.events if e.rate), flow.pace]
    steady = sum(
        rate for rate, function in zip(rates, functions, strict=True) if not (function and function.reads & drifting)
    )
    with np.errstate(divide="ignore"):
        horizon = np.minimum.reduce(
            [
                np.broadcast_to(-math.log(depth) / np.asarray(steady, dtype=float), start.size),
                *(_last_time(scheme, decision, e, start, depth) for e in clocks),
            ]
        )
    paths = Paths(
        decision,
        start,
        scheme.graph.axes,
        ends_of(scheme, decision),
        horizon,
        max(300 * scheme.accuracy**3, 1e-13),
        windows=partial(_cells if listing and not follows_rays(scheme, decision, start) else _panels, scheme, start),
    )
    arrives = (paths.stopped_by >= 0) | (paths.end < horizon)
    if clocks:  # of an event and a limit that come together, the limit is first
        paths.end[paths.stopped_by >= 0] *= 1 - 2 * SLIVER
    cuts = Cuts.tiled(rays, np.column_stack([np.zeros(start.size), np.maximum(paths.end, 1e-300)]))
    if paths.knots is not None:
        inner = paths.knots < paths.end[:, None]
        cuts = cuts.merged((np.nonzero(inner)[0], paths.knots[inner]))
    spans, ladder = cuts, _ladder(scheme, np.broadcast_to(sum(rates), start.size), paths.end, depth)
    for axis in paths.moving:
        curve = None if paths.knots is None else partial(paths.position, axis)
        own = [event for event in clocks if event.clock == axis]
        for levels, slack in _levels(scheme, axis, own, depth, len(paths.moving) > 1, listing):
            ray, time, level = spans.crossings(paths.position(axis, *spans), levels, curve)
            scheme.spend(len(ray))
            with np.errstate(divide="ignore", invalid="ignore"):
                cuts = cuts.merged(
                    cuts.apart(ray, time, slack[level] / np.abs(paths.speeds[axis][ray]) * (curve is None))
                )
    cuts = cuts.merged(ladder)
    if len(clocks) > 1:
        alive = np.prod(
            [
                _survival(event, paths.position(event.clock, *cuts))
                / np.maximum(_survival(event, start[event.clock]), 1e-300)[cuts.row]
                for event in clocks
                if event.clock
            ],
            axis=0,
        )
        cuts = _while(cuts, alive >= depth)
    cuts, interrupted = _interrupted(scheme, decision, paths, cuts)
    if any(function.reads & set(paths.moving) for function in functions_of(decision)):
        cuts = _resolved(scheme, decision, paths, _at_branches(decision, paths, cuts), depth)
    last = cuts.at[np.append(np.flatnonzero(np.diff(cuts.row)), -1)]
    return Timeline(paths, cuts, arrives & (last >= paths.end) & np.isinf(interrupted), last >= interrupted)


def follows_rays(scheme: Scheme, decision: Decision, start: Points) -> bool:
    """Whether several axes move and one has a fixed start. Whole rays then have no more cells than their plane.

    Sure times that race are followed too, since interpolating at every step would blur which ends first.
    """
    moving = [axis for axis in decision.axes if decision.flow and axis in decision.flow.speeds]
    racing = not decision.options and sum(scheme.graph.axes[axis].timed for axis in moving) > 1
    on_edge = not all(np.ndim(start.coordinates[axis]) for axis in moving)
    return len(moving) > 1 and not scheme.graph.periods and (on_edge or racing)


def _cells(scheme: Scheme, start: Points, speeds: Mapping[str, Floats]) -> dict[str, tuple[Floats, Floats]]:
    """How far each axis moves until the slowest has reached its next node; but not past a sharp node or a stride.

    Where the cells' widths are powers of two times the speeds, the other axes then stand on nodes too.
    """
    found, time = {}, np.zeros(start.size)
    for axis, speed in speeds.items():
        mesh, x = scheme.meshes[axis], start[axis]
        sharp = _neighbours(mesh.nodes[mesh.sharp], x, 1)
        far = _neighbours(mesh.nodes, x, scheme.stride if len(speeds) > 1 else 1)
        found[axis] = np.maximum(far[0], sharp[0]), np.minimum(far[1], sharp[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            ahead = (np.where(speed > 0, *_neighbours(mesh.nodes, x, 1)[::-1]) - x) / speed
        time = np.maximum(time, np.where(np.isfinite(ahead), ahead, 0.0))
    for axis, speed in speeds.items() if len(speeds) > 1 else ():
        reach = np.where((time > 0) & (speed != 0), time * np.abs(speed), np.inf)
        found[axis] = np.maximum(found[axis][0], start[axis] - reach), np.minimum(found[axis][1], start[axis] + reach)
    return found


def _neighbours(nodes: Floats, x: Floats, count: int) -> tuple[Floats, Floats]:
    """The nodes so many below and above each place; infinite if there are none."""
    fenced = np.concatenate([np.full(count, -np.inf), nodes, np.full(count, np.inf)])
    return fenced[np.searchsorted(nodes, x)], fenced[np.searchsorted(nodes, x, "right") + 2 * count - 1]


def _panels(scheme: Scheme, start: Points, speeds: Mapping[str, Floats]) -> dict[str, tuple[Floats, Floats]]:
    """Along a table's only axis, integrate some panels ahead, and then use the value there.

    That keeps the work in proportion to the panels, and not to their square.
    """
    if (
        len(moving := list(speeds)) != 1
        or [name for name, x in start.coordinates.items() if isinstance(x, np.ndarray)] != moving
    ):
        return {}
    edges = np.concatenate([[-np.inf], scheme.meshes[moving[0]].edges[1:-1], [np.inf]])
    panel, last = np.searchsorted(edges, start[moving[0]], "right") - 1, len(edges) - 1
    return {
        moving[0]: (edges[np.maximum(panel - _PANELS_AHEAD, 0)], edges[np.minimum(panel + 1 + _PANELS_AHEAD, last)])
    }


def _levels(
    scheme: Scheme, axis: str, clocks: list[Event], depth: float, crowded: bool, listing: bool
) -> list[tuple[Floats, Floats]]:
    """Values of the axis at which to cut, each with the distance within which another cut may stand for it.

    With one moving axis the cells keep to the panels, so that the values on them are polynomials. With more, that
    would multiply the cells for little gain, and only discontinuities are met exactly.
    """
    mesh, known, found = scheme.meshes[axis], scheme.graph.axes[axis], []
    exact = np.array([*known.breaks, *(end for law in known.laws.values() for end in corners(law))])
    edges = mesh.edges
    if scheme.is_chain and crowded and not listing:  # to read a rule, some of a fine chain's nodes will do
        edges = edges[mesh.sharp | (np.arange(len(edges)) % (1 + len(edges) // _MOST_READ) == 0)]
    for levels in (edges, *(_partition(scheme, event, depth) for event in clocks)):
        gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
        slack = np.minimum(np.minimum(gaps[1:], gaps[:-1]), 1e300) / (2 if levels is edges else 3)
        if levels is edges:
            least = 0.1 * math.sqrt(scheme.accuracy) * np.abs(levels)
            slack = np.where(slack > 64 * SLIVER * np.abs(levels), np.maximum(slack, least), 0.0) * crowded
        found.append((levels, slack * ~np.isin(levels, exact)))
    return found


def _survival(event: Event, ages: Floats) -> Floats:
    """A time of length 0 still has to happen, so at age 0 it is 1."""
    assert event.law is not None
    return np.where(ages > 0, event.law.sf(ages), 1.0)


def _partition(scheme: Scheme, event: Event, depth: float) -> Floats:
    stopping = scheme.stops_freely and len(scheme.meshes) == 1
    return age_cuts(event.law, scheme.order, scheme.accuracy, depth, scheme.rare, stopping)


def _last_time(scheme: Scheme, decision: Decision, event: Event, start: Points, depth: float) -> Floats:
    """A time by which the event is all but sure to have happened."""
    assert decision.flow is not None and event.law is not None and event.clock is not None
    cuts, ages = _partition(scheme, event, depth), start[event.clock]
    beyond = np.searchsorted(-np.minimum.accumulate(event.law.sf(cuts)), -depth * _survival(event, ages))
    left = np.maximum(cuts[np.minimum(beyond, len(cuts) - 1)] - ages, SLIVER * np.maximum(ages, cuts[-1] * SLIVER))
    return left / decision.flow.speeds[event.clock].numbers(start)


def _ladder(scheme: Scheme, rate: Floats, end: Floats, depth: float) -> tuple[Ints, Floats]:
    """Times that resolve the decay at each ray's first rate."""
    steps = [0.0]
    while steps[-1] < -math.log(depth):
        steps.append(steps[-1] + float(_most_hazard(scheme, steps[-1])))
    ray, step = np.nonzero(np.array(steps[1:]) < (rate * end)[:, None])
    return ray, np.array(steps[1:])[step] / rate[ray]


def _most_hazard(scheme: Scheme, before: Floats | float) -> Floats | float:
    """How much cumulative hazard one cell may hold."""
    return np.minimum(
        2 * scheme.accuracy ** (1 / scheme.order) * 2 * np.exp(np.minimum(before, 30) / (scheme.order + 1)), 6.0
    )


def _while(cuts: Cuts, going: Bools) -> Cuts:
    """Each row up to and including its first cut at which it is not going."""
    stops, first = np.cumsum(~going), np.searchsorted(cuts.row, cuts.row)
    kept = (stops - ~going - (stops - ~going)[first] == 0) | (np.arange(len(going)) == first + 1)
    return Cuts(cuts.row[kept], cuts.at[kept])


def stays(scheme: Scheme, decision: Decision, at: Points) -> Bools:
    going = decision.may_wait(at)
    if scheme.rule and decision.options:
        inside = np.flatnonzero(going)
        going[inside] = scheme.rule.choose(decision, at.part(inside)) == len(decision.options) if len(inside) else False
    return going


def _interrupted(scheme: Scheme, decision: Decision, paths: Paths, cuts: Cuts) -> tuple[Cuts, Floats]:
    """The cuts up to each ray's first interruption, and the time of that, which is infinite if there is none."""
    times = np.full(paths.start.size, np.inf)
    if not (decision.watches or (scheme.rule and decision.options)):
        return cuts, times
    cell = cuts.cells()
    tried = cuts.merged((cuts.row[cell], (cuts.at[cell] + cuts.at[cell + 1]) / 2))
    going = stays(scheme, decision, paths.at(*tried)) | (tried.at == 0)
    ray, first = np.unique(tried.row[~going], return_index=True)
    place = np.flatnonzero(~going)[first]
    low, times[ray] = tried.at[place - 1], tried.at[place]
    bits = 40 if decision.watches or len(paths.moving) < 2 else int(-2 * math.log2(scheme.accuracy))
    wide = np.flatnonzero(times[ray] - low > 8 * SLIVER * times[ray])
    times[ray[wide]] = first_true(
        lambda i, t: ~stays(scheme, decision, paths.at(ray[wide[i]], t)), low[wide], times[ray[wide]], bits
    )
    kept = cuts.at < times[cuts.row]
    return Cuts(cuts.row[kept], cuts.at[kept]).merged((ray, times[ray])), times


def _at_branches(decision: Decision, paths: Paths, cuts: Cuts) -> Cuts:
    """With cuts where a function of several variables changes branch. The mesh has the breaks of the others."""
    functions = [f for f in functions_of(decision) if len(f.reads) > 1 and f.reads & set(paths.moving)]

    def label(ray: Ints, time: Floats) -> np.ndarray:
        at = paths.at(ray, time).traced()
        for function in functions:
            function.branches(at, math.nan)
        return at.trace

    return cuts.at_changes(label, label(*cuts)) if functions else cuts


def _resolved(scheme: Scheme, decision: Decision, paths: Paths, cuts: Cuts, depth: float) -> Cuts:
    """With cells split until the rates that vary along the ray are resolved, and dropped once none of it is left."""
    assert decision.flow is not None
    order = min(scheme.order, FITTED_ORDER)
    rule, cell = gauss(order), cuts.cells()
    row, left, right = cuts.row[cell], cuts.at[cell], cuts.at[cell + 1]
    hazard, rough, fresh = np.zeros(len(row)), np.zeros(len(row)), np.arange(len(row))
    axes, to_an_end = scheme.graph.axes, paths.stopped_by >= 0
    from_an_end = np.any([np.isin(paths.start[a], [0.0, axes[a].low, axes[a].high]) for a in paths.moving], axis=0)
    roughest = scheme.accuracy**0.5 if scheme.is_chain else scheme.accuracy  # a chain is of the second order only
    for level in range(_DEEPEST_SPLIT + 1):
        width = (right - left)[fresh]
        at = paths.at(np.repeat(row[fresh], order), (left[fresh, None] + width[:, None] * rule.points).ravel())
        rates = hazards(scheme, decision, at)
        hazard[fresh] = np.broadcast_to(sum(rates), at.size).reshape(-1, order) @ rule.weights * width
        rough[fresh] = 0.0
        for values in (*rates, *decision.flow.accruing(at).values()):
            if isinstance(values, np.ndarray):
                values = values.reshape(-1, order)
                missed = unresolved(values, rule.tail) / np.maximum(np.abs(values).max(axis=1), 1e-300)
                rough[fresh] = np.maximum(rough[fresh], missed * (width > 1e-9 * right[fresh]))
        before = running_sums(row, np.minimum(hazard, 1e3))
        alive = before < -math.log(depth)
        split = (hazard > 1.3 * _most_hazard(scheme, before)) | (rough * np.exp(-before / 2) > roughest)
        if 4.0**-level > 1e3 * scheme.accuracy**2:  # a higher order would do little at a singularity
            split |= (rough > 1e-8) & (((left == 0) & from_an_end[row]) | ((right == paths.end[row]) & to_an_end[row]))
        if level == _DEEPEST_SPLIT or not (split & alive).any():
            break
        parts = np.where(split, 4, 1) * alive
        source = np.repeat(np.arange(len(row)), parts)
        turn = np.arange(len(source)) - np.repeat(np.cumsum(parts) - parts, parts)
        step = (right - left)[source] / parts[source]
        left, right = (
            left[source] + turn * step,
            np.where(turn == parts[source] - 1, right[source], left[source] + (turn + 1) * step),
        )
        row, hazard, rough, fresh = row[source], hazard[source], rough[source], np.flatnonzero(split[source])
        scheme.spend(len(fresh))
    return Cuts(row[alive], left[alive]).merged((row[alive], right[alive]))


def running_sums(row: Ints, terms: Floats) -> Floats:
    """For each term, the sum of those before it in its row."""
    return _running_sums(row.astype(np.int64), terms)


@kernel
def _running_sums(row: Ints, terms: Floats) -> Floats:
    sums = np.zeros(len(terms))
    for i in range(1, len(terms)):
        if row[i] == row[i - 1]:
            sums[i] = sums[i - 1] + terms[i - 1]
    return sums
