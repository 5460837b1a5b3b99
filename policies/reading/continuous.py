"""The rule at each node of a solved graph: over the variables that it depends on, with its amounts."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product as combinations
from typing import Any

import numpy as np

from discretize.graph.laws import corners
from discretize.graph.nodes import Decision, Graph, Jump
from discretize.graph.points import SLIVER, Points, product
from discretize.scheme.sampling import OLDEST, Sampler
from mdp.arrays import Floats
from mdp.errors import InputError
from policies.reading.lines import gaps_and_noise, read_lines
from policies.rules.policy import Entry, Surface, constant
from policies.rules.tables import Stretch, round_values

Samplers = tuple[Sampler, Sampler]
"""The last two solutions, the finer first."""

_POINTS = {1: 200, 2: 24, 3: 9}
_SHOWN = {2: 7, 3: 3}


def grid_line(sampler: Sampler, graph: Graph, axis: str, count: int, density: int = 1) -> Floats:
    """Even points over the usual stretch of an axis, a few beyond, and those on both sides of each break or kink.

    At a higher `density` it also has those around the boundaries that the solution itself shows. A diffusion that is
    steered is read at its own nodes, since between them interpolation errs by as much as the actions differ.
    """
    nodes, (low, high) = sampler.line(axis), sampler.usual(axis)
    if graph.steers_a_diffusion and sampler.lattice(axis) is not None:
        return nodes
    high = min(high + (high - low) / 4, nodes[-1])
    inner, outer = nodes[(nodes >= low) & (nodes <= high)], nodes[(nodes < low) | (nodes > high)]
    kinks = {x for law in graph.axes[axis].laws.values() for x in (*corners(law), *law.atoms[0]) if 0 < x < np.inf}
    breaks = [
        x * (1 + side) + side * 1e-3 * (high - low) * (not x)
        for x in [*sorted(graph.axes[axis].breaks)[:count], *sorted(kinks)[:count]]
        for side in (-1e-8, 1e-11)  # any closer before it, the slope of waiting would be rounding noise
    ]
    jumps = [*sorted(graph.axes[axis].breaks)[:count], *sampler.atoms(axis)[:count]]
    just_before = [x - SLIVER * abs(x) for x in jumps]  # it may be best to act there, and nowhere near
    points = [
        *np.linspace(low, high, count),
        *inner[:: 1 + 3 * len(inner) // count],
        *outer[:: 1 + 4 * len(outer) // count],
        *nodes[[0, -1]],
        *breaks,
        *just_before,
        *sampler.switches(axis)[: count // 2 * (density > 1)],
    ]
    return np.unique(np.clip(points, nodes[0], nodes[-1]))


def _reached(points: Floats, decision: Decision, axis: str) -> Floats:
    """Without the ages that only another state's law reaches. The value there rests on tails that were left out."""
    laws = [event.law for event in decision.events if event.law and event.clock == axis]
    oldest = min((float(law.isf(OLDEST)) for law in laws if np.isinf(law.support[1])), default=np.inf)
    return points[: max(int(np.searchsorted(points, oldest, "right")), 2)]


def read_decision(
    samplers: Samplers, graph: Graph, decision: Decision, fixed: Mapping[str, float], density: int = 1
) -> Entry:
    free = [axis for axis in decision.axes if axis not in fixed]
    entry = Entry(decision.state, decision.moment, names=decision.names, domain=decision.domain)
    if len(free) == 1:
        (entry.regions,) = read_lines(
            samplers, decision, free[0], _reached(samplers[0].line(free[0]), decision, free[0]), [{}], fixed
        )
        return _without_hidden(entry, graph)
    lines = {
        axis: grid_line(
            samplers[0], graph, axis, int(density ** (1.5 / max(len(free), 1.5)) * _POINTS[len(free)]), density
        )
        for axis in free
    }
    at, shape = product(lines, fixed), [len(line) for line in lines.values()]
    gaps, noise = (each.reshape(-1, *shape) for each in gaps_and_noise(samplers, decision, at))
    good = gaps <= noise
    order = [-1, *range(len(good) - 1)] if decision.flow else list(range(len(good)))
    if everywhere := [decision.names[k] for k in order if good[k].all()]:
        return replace(entry, regions=constant(everywhere[0]), tied=tuple(everywhere), ignored=tuple(free))
    for number, axis in enumerate(free):
        across = tuple(1 + other for other in range(len(free)) if other != number)
        if good.all(axis=across).any(axis=0).all():  # the grid shows no other variable to matter, but its lines may
            tried = [
                {other: float(np.quantile(samplers[0].usual(other), share)) for other in free if other != axis}
                for share in (0.1, 0.5, 0.9)
            ]
            rules = read_lines(samplers, decision, axis, _reached(samplers[0].line(axis), decision, axis), tried, fixed)
            if all(same_regions(rules[0], other) for other in rules[1:]):
                return _without_hidden(replace(entry, regions=rules[0], ignored=tuple(tried[0])), graph)
    ceiling = 1e3 * np.abs(gaps[np.isfinite(gaps)]).max()
    entry.gaps = Surface(lines, np.minimum(gaps, ceiling))
    return _without_hidden(entry, graph)


def show_surface(samplers: Samplers, decision: Decision, fixed: Mapping[str, float], entry: Entry, axis: str) -> None:
    """Read the regions along `axis` at round values of the other variables."""
    assert entry.gaps is not None
    others = [other for other in entry.gaps.lines if other != axis]
    values = [round_values(*samplers[0].usual(other), _SHOWN[len(others) + 1]) for other in others]
    lines = [dict(zip(others, each, strict=True)) for each in combinations(*values)]
    entry.shown = list(
        zip(lines, read_lines(samplers, decision, axis, entry.gaps.lines[axis], lines, fixed), strict=True)
    )


def same_regions(one: Any, other: Any) -> bool:
    """Whether two rules over one variable agree within their errors."""
    if one.actions != other.actions:
        return False
    doubt = np.add(one.errors or 0.0, other.errors or 0.0)
    return bool(
        np.all(
            np.abs(np.subtract(one.boundaries, other.boundaries)) <= np.minimum(doubt, 1e-5 * np.abs(one.boundaries))
        )
    )


def _without_hidden(entry: Entry, graph: Graph) -> Entry:
    if entry.regions and not entry.regions.boundaries:
        return entry
    if hidden := [axis for axis in entry.axes if graph.axes[axis].hidden]:
        raise InputError(
            f"the best decision would depend on {hidden[0]}, a time that was drawn when its event started and cannot "
            "be "
            "known; give that event a rate= in place of a law that depends on continuous variables, or rule "
            "decisions out meanwhile"
        )
    return entry


def read_amount(samplers: Samplers, graph: Graph, jump: Jump, fixed: Mapping[str, float], density: int = 1) -> Surface:
    """The best amount, as the first function of a surface, and its change since the coarser solution as the second."""
    free = [axis for axis in jump.axes if axis not in fixed]
    lines = {axis: grid_line(samplers[0], graph, axis, density * _POINTS[len(free)] // 2) for axis in free}
    if len(free) == 1:
        lines[free[0]] = np.union1d(lines[free[0]], samplers[0].line(free[0])[::3])
    at, shape = product(lines, fixed), [len(line) for line in lines.values()]
    fine, coarse = (sampler.amounts(jump, at) for sampler in samplers)
    for _ in range(3 * density if len(free) == 1 else 0):  # more points where the curve jumps or bends
        x = lines[free[0]]
        with np.errstate(invalid="ignore"):
            missed = np.abs(fine[1:-1] - fine[:-2] - (fine[2:] - fine[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
            bent = np.flatnonzero(
                missed
                > 2e-3 * np.maximum(np.abs(fine[1:-1]), np.nanmedian(np.abs(fine))) + 4 * np.abs(fine - coarse)[1:-1]
            )
        cells = np.union1d(bent, bent + 1)[:40]
        if not len(cells):
            break
        more = np.linspace(x[cells], x[cells + 1], 6, axis=1)[:, 1:-1].ravel()
        order, added = np.argsort(np.append(x, more)), Points(len(more), {**fixed, free[0]: more})
        fine, coarse = (
            np.append(own, s.amounts(jump, added))[order] for own, s in zip((fine, coarse), samplers, strict=True)
        )
        lines[free[0]], shape = np.append(x, more)[order], [len(order)]
    known = np.flatnonzero(~np.isnan(fine))
    filled = (
        fine[known[np.rint(np.interp(np.arange(len(fine)), known, np.arange(len(known)))).astype(int)]]
        if len(known)
        else np.zeros(len(fine))
    )
    return Surface(lines, np.array([filled, 2 * np.nan_to_num(np.abs(fine - coarse))]).reshape(2, *shape))


def stretches(
    sampler: Sampler, jump: Jump, surface: Surface, entries: list[Entry], fixed: Mapping[str, float]
) -> list[Stretch]:
    """The amount along its first variable, at round values of the others, on the usual states that take the action."""
    assert jump.amount is not None
    axis, *others = surface.lines or [""]
    values = [round_values(*sampler.usual(other), 4) for other in others]
    x = surface.lines.get(axis, np.zeros(1))
    low, high = sampler.usual(axis) if axis else (0.0, 0.0)
    found = []
    for where in (dict(zip(others, each, strict=True)) for each in combinations(*values)):
        at = Points(len(x), {**fixed, **where, axis: x})
        taken = jump.allowed.holds(at) if jump.allowed else np.ones(len(x), bool)
        if deciding := [entry for entry in entries if set(entry.axes) <= at.coordinates.keys()]:
            taken &= np.any(
                [
                    (np.array(names)[chosen] == jump.amount.action) & e.holds(at)
                    for e in deciding
                    for names, chosen in [e.choose(at)]
                ],
                axis=0,
            )
        usual = taken & (x >= low) & (x <= high)
        if (shown := usual if usual.sum() > 5 else taken).any():
            found.append(Stretch({**jump.state, **where}, x[shown], *surface.at(at)[:, shown]))
    return found
