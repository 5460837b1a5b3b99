"""Refining the meshes where they matter most.

A panel's highest Legendre coefficients measure what its polynomial misses. Weighted by how often the process is
there, that is the panel's part in the error of the answer. The panels with the largest parts are split, and each
place at which the policy changes along a line gets edges of its own, since the value bends or jumps there.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from discretize.graph.nodes import Decision, Graph
from discretize.graph.paths import root
from discretize.graph.points import SLIVER, Points
from discretize.graph.polynomials import lobatto, lobatto_tail, unresolved
from discretize.scheme.decisions import Choice, Plan
from discretize.scheme.iteration import Solved
from discretize.scheme.ranges import Layout, carried_back
from discretize.scheme.tables import TIME, Key, Scheme, Table
from mdp.arrays import Floats, Ints

Switches = dict[tuple[Key, str, bool, tuple[int, int], int], float]
"""Where the policy changes along each table that has one axis, by the table's key, the axis, whether waiting ends
there, and the two choices."""

_MOST_LINES = 12
"""Tables share their meshes, so only this many of the busiest put edges at their switches."""

_MOST_CARRIED = 48
_SHARE_IN_A_PLANE = 1 / 50

_MEASURES = 30
"""Measures are resolved to this many times the tolerance."""


@dataclass(frozen=True)
class Indicators:
    """By axis: each panel's share in the relative error, and the weighted curvature at each of its inner nodes."""

    shares: Mapping[str, Floats]
    curvature: Mapping[str, Floats]


def _importance(solved: Solved) -> Floats:
    """The visits, in which a run of the small jumps of wear counts as a few."""
    visits, axes = np.abs(solved.visits), solved.equations.scheme.graph.axes
    wearing = [table for table in solved.equations.blocks if any(axes[axis].wears for axis in table.axes)]
    others = (
        max([visits[table.span].sum() for table in solved.equations.blocks if table not in wearing], default=0.0)
        if wearing
        else 0.0
    )
    if wearing and (most := max(visits[table.span].sum() for table in wearing)) > 8 * others > 0:
        for table in wearing:
            visits[table.span] *= 8 * others / most
    return visits


def indicated(solved: Solved, values: Floats) -> float:
    """The error in the answer, or in a measure with these values, that the panels' coefficients suggest.

    The highest are those of a polynomial of one degree less, and their errors mostly cancel in an integral. So only a
    share counts, which is larger where the coefficients fall slowly, as they do at a singularity. Watched wear
    has logarithmic ones, at which it is larger still.
    """
    scheme, total = solved.equations.scheme, 0.0
    importance, lines = _importance(solved), scheme.graph.dimension < 2
    for_wear = 6 if lines and any(axis.wears for axis in scheme.graph.axes.values()) else 1
    for table in (table for table in scheme.tables.values() if importance[table.span].any()):
        for axis in table.axes:
            own, weight = _by_panel(solved, table, axis, values[None, table.span], importance[None, table.span])
            share = _share(own, weight) * for_wear if len(table.axes) == 1 else _SHARE_IN_A_PLANE
            total += float(np.sum(share * _missed(own, weight)))
    return total


def indicators(solved: Solved, near: Floats) -> Indicators:
    """`near` marks the states next to a change of the policy, whose values are wanted even if they are seldom seen."""
    scheme, visits = solved.equations.scheme, _importance(solved)
    busiest, spread = max(visits[table.span].sum() for table in solved.equations.blocks), near.copy()
    forwards = abs(solved.policy.matrix).T
    for _ in range(4):
        spread = near + np.minimum(forwards @ spread, 4.0)
    magnitude = solved.magnitude or 1.0
    usual = float(visits @ np.abs(solved.values) / visits.sum()) + magnitude / busiest
    floor = np.concatenate(
        [
            [0.0],
            *(
                np.full(table.size, 1e-3 / table.size / 30 ** max(len(table.axes) - 1, 0))
                for table in scheme.tables.values()
            ),
        ]
    )
    aims = [
        (solved.values, visits / magnitude, 3),
        (
            solved.values,
            (floor + spread / 200) * min(1.0, 15 / len(scheme.tables)) / (np.abs(solved.values) + usual),
            3,
        ),
    ]
    for column, amount in list(enumerate(solved.totals))[TIME + 2 :]:
        if abs(amount) > 1e-100 and any(len(table.axes) == 1 for table in scheme.tables.values()):
            relative = solved.linear.solve(solved.policy.columns[:, column], rtol=1e-9) / amount
            aims.append((relative, visits / _MEASURES, 1))
    shares = {axis: np.zeros(len(mesh.thin)) for axis, mesh in scheme.meshes.items()}
    curvature = {axis: np.zeros((len(mesh.thin), mesh.degree - 1)) for axis, mesh in scheme.meshes.items()}
    values, weights, most_axes = map(np.array, zip(*aims, strict=True))
    for table in scheme.tables.values():
        own = most_axes >= len(table.axes)
        for axis in table.axes:
            panels, missed, bent = _along(solved, table, axis, values[own, table.span], weights[own, table.span])
            shares[axis][panels] += missed.sum(axis=0)
            curvature[axis][panels] += bent
    return Indicators(shares, curvature)


def _by_panel(solved: Solved, table: Table, axis: str, *arrays: Floats) -> list[Floats]:
    """Rows of figures on a table, by row, line along the axis, panel and node. Thin panels are left out."""
    mesh, place = solved.equations.scheme.meshes[axis], 1 + table.axes.index(axis)
    return [
        np.moveaxis(each.reshape(-1, *table.shape), place, -1).reshape(len(each), -1, len(mesh.nodes))[
            ..., mesh.panels()[1]
        ]
        for each in arrays
    ]


def _share(own: Floats, weight: Floats) -> Floats:
    """The error over what is missed. Close to a singular end, it is far more than the inner nodes' visits suggest."""
    highest = np.abs((own - own[..., :1]) @ lobatto_tail(own.shape[-1] - 1, 4).T)
    decay = highest[..., 2:].sum(axis=-1) / (highest[..., :2].sum(axis=-1) + 1e-300)
    crowded = np.maximum(weight[..., 0], weight[..., -1]) > 0.4 * weight[..., 1:-1].sum(axis=-1)
    return np.where(crowded & (decay > 0.04), 100 * np.minimum(decay, 0.2), np.clip(1.5 * decay, 1 / 30, 1 / 2))


def _missed(own: Floats, weight: Floats) -> Floats:
    missed = unresolved(own - own[..., :1], lobatto_tail(own.shape[-1] - 1)) - 1e-14 * np.abs(own).max(axis=-1)
    return np.maximum(missed, 0.0) * 1.3 * weight[..., 1:-1].sum(axis=-1)  # landing on an edge needs no polynomial


def _along(solved: Solved, table: Table, axis: str, values: Floats, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """The panels; for each row of values, what each of them misses; and where in each the values bend."""
    mesh = solved.equations.scheme.meshes[axis]
    own, weight = _by_panel(solved, table, axis, values, weights)
    panels, points, missed = mesh.panels()[0], lobatto(mesh.degree), _missed(own, weight)
    missed *= np.maximum(_share(own, weight), 1.0) if len(table.axes) == 1 else 1.0
    bent = np.abs(np.diff(np.diff(own) / np.diff(points)))
    bent = bent / np.maximum(bent.sum(axis=-1, keepdims=True), 1e-300)
    return panels, missed.sum(axis=1), (bent * missed[..., None]).sum(axis=(0, 1))


def refined(
    solved: Solved, layouts: Mapping[str, Layout], found: Indicators, goal: float, gain: float
) -> dict[str, Layout]:
    """The layouts with panels split, so that the indicators should sum to about `goal`.

    The next degree alone divides that of a smooth panel by `gain`.
    """
    meshes = solved.equations.scheme.meshes
    smooth = {axis: bent.max(axis=1) <= 0.5 * bent.sum(axis=1) for axis, bent in found.curvature.items()}
    found = replace(found, shares={axis: own / np.where(smooth[axis], gain, 1) for axis, own in found.shares.items()})
    every = np.sort(np.concatenate(list(found.shares.values())))
    allowed = every[np.searchsorted(np.cumsum(every[:-1]), goal / 2)] * (1 - 1e-9)
    gentle = max(len(table.axes) for table in solved.equations.blocks) > 1
    result = {}
    for axis, layout in layouts.items():
        mesh, more = meshes[axis], []
        for panel in np.flatnonzero(found.shares[axis] > max(allowed, goal / len(every) / 4)):
            low, high = mesh.edges[panel : panel + 2]
            bent, excess = found.curvature[axis][panel], found.shares[axis][panel] / max(allowed, goal / len(every))
            if bent[[0, -1]].max() > 0.55 * bent.sum():  # a singularity at one end
                shares = 4.0 ** -np.arange(1, 2 + min(int(math.log(max(excess, 1), 8)), 2 if gentle else 3))
                more += (low + (high - low) * (shares if bent[0] > bent[-1] else 1 - shares)).tolist()
            else:
                pieces = np.clip(
                    math.ceil(excess ** (1 / (2.5 if bent.max() > 0.45 * bent.sum() else mesh.degree))),
                    2,
                    4 if gentle else 8,
                )
                more += np.linspace(low, high, pieces + 1)[1:-1].tolist()
        result[axis] = layout.refined(more)
    return result


def switches(solved: Solved, bits: int) -> tuple[Switches, Floats]:
    """Where the policy changes along the tables that have one axis, and a mark on the nodes on either side."""
    equations, found, near = solved.equations, Switches(), np.zeros(len(solved.values))
    lines = [table for table, block in equations.blocks.items() if len(table.axes) == 1 and block.chooses]
    busiest = sorted(lines, key=lambda table: -np.abs(solved.visits[table.span]).sum())[:_MOST_LINES]
    for table in equations.blocks:
        if len(table.axes) != 1 or not isinstance(table.node, Decision) or len(table.node.names) < 2:
            continue
        mesh, labels = equations.scheme.meshes[table.axes[0]], solved.policy.labels[table.span]
        at = np.flatnonzero((labels[1:] != labels[:-1]) & (np.minimum(labels[1:], labels[:-1]) >= 0))
        at = at[np.diff(mesh.nodes)[at] > np.maximum(64 * SLIVER * np.abs(mesh.nodes[at]), mesh.least)]
        if not 0 < len(at) <= 24:  # more are noise, where the choices are tied
            continue
        if table not in busiest and not equations.scheme.rule:
            continue
        near[table.start + at] = near[table.start + at + 1] = 1.0

        def changed(which: Ints, x: Floats, table: Table = table, before: Ints = labels[at]) -> Floats:
            """Positive where the choice is no longer the one `before`."""
            points = Points(len(x), {**table.fixed, table.axes[0]: x})
            if (rule := equations.scheme.rule) is not None:
                return 1.0 * (rule.choose(table.node, points) != before[which])  # type: ignore[arg-type]
            plan = equations.at(table.node, points).improve(solved.values, solved.prices)
            assert isinstance(plan, Plan)
            costs, own = plan.gaps(1.0), (before[which], np.arange(len(x)))
            kept, costs[own] = costs[own], np.inf
            with np.errstate(invalid="ignore"):
                return kept - costs.min(axis=0)

        low, high = root(changed, mesh.nodes[at], mesh.nodes[at + 1], bits)
        turns: dict[tuple[int, int], int] = defaultdict(int)
        for place, x in zip(at, ((low + high) / 2).tolist(), strict=True):
            pair = int(labels[place]), int(labels[place + 1])
            found[table.key, table.axes[0], _stops(table, x, pair), pair, turns[pair]] = x
            turns[pair] += 1
    return found, near


def _stops(table: Table, x: float, choices: tuple[int, int]) -> bool:
    """Whether the flow comes to a switch from the side on which one waits. No measure jumps there."""
    decision, (axis,) = table.node, table.axes
    if not (isinstance(decision, Decision) and decision.flow and axis in decision.flow.speeds):
        return False
    speed = np.mean(decision.flow.speeds[axis].numbers(Points(1, {**table.fixed, axis: np.array([x])}), lenient=True))
    return bool(speed) and choices[int(speed < 0)] == len(decision.options)


def bracketed(
    graph: Graph, layouts: Mapping[str, Layout], now: Switches, before: Switches, sure: bool
) -> dict[str, Layout]:
    """With edges at the switches, and on either side as far off as they may yet move. `sure` ones stay.

    The value also bends wherever sure shifts lead to a switch.
    """
    edges: dict[str, list[float]] = defaultdict(list)
    for key, x in now.items():
        _, axis, stops, *_ = key
        panels = layouts[axis].edges
        width = np.diff(panels)[np.clip(np.searchsorted(panels, x) - 1, 0, len(panels) - 2)]
        reach = min(max(abs(x - before.get(key, np.inf)), 1e-5 * width), width / 16)
        if sure:
            offsets = [4 * SLIVER * abs(x)]
        elif stops:  # the best moment is found from a slope, which rounding would spoil just before an edge
            offsets = [max(reach / (12 if key in before else 1), 1e-3 * width, 64 * SLIVER * abs(x))]
        else:  # a measure jumps here, and is off in proportion to the panel that holds the next round's switch
            offsets = [0.0, *np.maximum([reach, reach / (150 if key in before else 12)], 4 * SLIVER * abs(x))]
        others = carried_back(graph.axes[axis], layouts[axis], [x], graph.dimension) if graph.dimension < 2 else []
        others = others if len(others) * len(now) <= _MOST_CARRIED else []
        edges[axis] += [y + side * offset for y in [x, *others] for offset in offsets for side in (-1, 1)]
    if sure:
        return {axis: layout.refined(edges[axis]) for axis, layout in layouts.items()}
    return {axis: replace(layout, brackets=np.array(edges[axis])) for axis, layout in layouts.items()}


def overflow(solved: Solved) -> dict[tuple[str, int], tuple[float, float]]:
    """For each end of a mesh that was passed: its relative part in the answer, and its share of the visits or time."""
    scheme, visits, found = solved.equations.scheme, np.abs(solved.visits), {}
    times = visits * np.abs(solved.policy.columns[:, TIME])
    measures = [
        np.abs(column / total)
        for column, total in zip(solved.policy.columns.T[TIME + 2 :], solved.totals[TIME + 2 :], strict=True)
        if total
    ]
    parts = visits * np.max(
        [np.abs(solved.values) / (solved.magnitude or 1.0), *(m / _MEASURES for m in measures)], axis=0
    )
    for axis, mesh in scheme.meshes.items():
        for side in (
            side
            for side in (0, 1)
            if mesh.exceeded[side]
            and mesh.edges[-side] not in (scheme.graph.axes[axis].low, scheme.graph.axes[axis].high)
        ):
            at = [
                np.arange(table.start, table.start + table.size)
                for table in scheme.tables.values()
                if table.fixed.get(axis) == mesh.edges[-side]
            ]
            at += [
                np.arange(table.start, table.start + table.size)
                .reshape(table.shape)
                .take(-side, table.axes.index(axis))
                .ravel()
                for table in scheme.tables.values()
                if axis in table.axes
            ]
            ends = np.concatenate([np.zeros(0, np.intp), *at])
            found[axis, side] = (
                float(parts[ends].sum()),
                float(max(visits[ends].sum() / visits.sum(), times[ends].sum() / (times.sum() or 1.0))),
            )
    return found


def measure_errors(solved: Solved) -> Floats:
    """What comparing rounds may not show of each measure's error: the indicators, and what is left out or misplaced."""
    scheme = solved.equations.scheme
    found = (SLIVER if _switches_at_a_jump(solved) else scheme.depth) * ceilings(solved)[1:]
    if max(len(table.axes) for table in scheme.tables.values()) == 1:
        for number, column in enumerate(solved.policy.columns.T[TIME + 2 :]):
            if column.any():
                values = solved.linear.solve(column, rtol=1e-9)
                found[number] += 4 * indicated(solved, np.append(0.0, values[1:]))  # its visits are less even
    return found


def rarities(solved: Solved) -> Floats:
    """For the cost and each measure, the share of the steps that bring most of it.

    It is 0 if only steps that are never taken bring any, and NaN if none does.
    """
    amounts, visits = np.abs(solved.policy.columns[:, TIME + 1 :]), np.abs(solved.visits) / np.abs(solved.visits).sum()
    with np.errstate(invalid="ignore"):
        amounts = amounts / amounts.max(axis=0)
        means = visits @ amounts
        return np.where(means > 0, means * (means / (visits @ amounts**2)), means)


def _switches_at_a_jump(solved: Solved) -> bool:
    """Whether a choice changes within a sliver, so that the rule's boundary may lie anywhere in that."""
    for table, block in solved.equations.blocks.items():
        if len(table.axes) == 1 and isinstance(block, Choice) and block.chooses and not block.ways:
            mesh = solved.equations.scheme.meshes[table.axes[0]]
            nodes = table.start + mesh.first[:-1][mesh.thin]
            if (solved.policy.labels[nodes] != solved.policy.labels[nodes + 1]).any():
                return True
    return False


def ceilings(solved: Solved) -> Floats:
    """The cost and each measure, if every step brought the largest amount that any does."""
    return np.abs(solved.policy.columns[:, TIME + 1 :]).max(axis=0) * np.abs(solved.visits).sum()


def carried_over(before: Solved, scheme: Scheme) -> Floats:
    """The values on other meshes, to start from."""
    old, values = before.equations.scheme, np.zeros(scheme.size)
    for key, table in scheme.tables.items():
        if (source := old.tables.get(key)) is None:
            continue
        own = before.values[source.span].reshape(source.shape)
        for axis in table.axes:
            mesh = old.meshes[axis]
            first, weights = mesh.locate(np.clip(scheme.meshes[axis].nodes, mesh.edges[0], mesh.edges[-1]))
            nodes = np.minimum(first[:, None] + np.arange(mesh.degree + 1), len(mesh.nodes) - 1)
            around = np.moveaxis(own, 0, -1)[..., nodes]
            own = (around * weights).sum(axis=-1)
        values[table.span] = own.ravel()
    return values
