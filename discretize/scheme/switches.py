"""Giving edges to each place at which the policy changes along a line, since the value bends or jumps there."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from discretize.graph.nodes import Decision, Graph
from discretize.graph.paths import root
from discretize.graph.points import SLIVER, Points
from discretize.scheme.decisions import Choice, Plan
from discretize.scheme.ranges import Layout, carried_back
from discretize.scheme.solved import Solved
from discretize.scheme.tables import Key, Table
from mdp.arrays import Floats, Ints

Switches = dict[tuple[Key, str, bool, tuple[int, int], int], float]
"""Where the policy changes along each table that has one axis, by the table's key, the axis, whether waiting ends
there, and the two choices."""

_MOST_LINES = 12
"""Tables share their meshes, so only this many of the busiest put edges at their switches."""

_MOST_CARRIED = 48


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
    placed: dict[tuple[str, bool], list[float]] = defaultdict(list)
    for key, x in now.items():
        _, axis, stops, *_ = key
        panels = layouts[axis].edges
        width = np.diff(panels)[np.clip(np.searchsorted(panels, x) - 1, 0, len(panels) - 2)]
        reach = min(max(abs(x - before.get(key, np.inf)), 1e-5 * width), width / 16)
        if any(abs(x - other) <= (4 * SLIVER * abs(x) if sure else reach / 150) for other in placed[axis, stops]):
            continue  # as in the many steps of a horizon that are far from its end
        placed[axis, stops].append(x)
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


def switches_at_a_jump(solved: Solved) -> bool:
    """Whether a choice changes within a sliver, so that the rule's boundary may lie anywhere in that."""
    for table, block in solved.equations.blocks.items():
        if len(table.axes) == 1 and isinstance(block, Choice) and block.chooses and not block.ways:
            mesh = solved.equations.scheme.meshes[table.axes[0]]
            nodes = table.start + mesh.first[:-1][mesh.thin]
            if (solved.policy.labels[nodes] != solved.policy.labels[nodes + 1]).any():
                return True
    return False
