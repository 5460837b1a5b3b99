"""Where a chain's solution shows that its grid errs."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from discretize.chain.grids import Spacing
from discretize.chain.pairs import ListedAmounts
from discretize.chain.sampling import ChainSampler
from discretize.chain.solving import ChainSolved
from discretize.graph.nodes import SETTLING, Decision
from discretize.graph.paths import root
from discretize.graph.points import Points
from discretize.scheme.mesh import Mesh
from discretize.scheme.tables import DEAR, TIME, Table
from mdp.arrays import Floats, Ints

_MOST_BOUNDARIES = 16
"""More are ties, or are so many that their roundings average out."""


def _lines(table: Table, axis: str, amounts: Any) -> Any:
    """A table's part of `amounts`, with a row for each line along the axis."""
    own = amounts[table.span].reshape(table.shape).swapaxes(table.axes.index(axis), -1)
    return own.reshape(-1, own.shape[-1])


def _bends(mesh: Mesh, values: Floats) -> Floats:
    """The second difference at each node of some lines, about v'' h². It is 0 where the value is known to bend."""
    widths, found = np.diff(mesh.nodes), np.zeros(values.shape)
    found[:, 1:-1] = np.abs(np.diff(np.diff(values) / widths)) * (widths[1:] + widths[:-1]) / 2
    return np.maximum(found - 1e-12 * np.abs(values), 0.0) * ~mesh.sharp


def spacings(solved: ChainSolved, lost: Floats) -> dict[str, Spacing]:
    """For each axis, given what is `lost` by the `rounding_of_choices`.

    States that wait count by their time, since their visits grow with the number of cells.
    """
    scheme, chain, time = solved.equations.scheme, solved.chain, solved.policy.columns[:, TIME]
    aims = [(solved.visits, solved.values), *([(solved.on_the_way, solved.gains)] if solved.has_several_gains else [])]
    found = {}
    for axis, mesh in scheme.meshes.items():
        (errors, mass), losses = np.zeros((2, 2 * len(aims), len(mesh.nodes))), np.zeros(len(mesh.nodes))
        for table, block in solved.equations.blocks.items():
            node = table.node
            waits = isinstance(node, Decision) and bool(node.flow)
            for ray in (ray for ray in block.rays if axis in node.axes):
                nearest = np.minimum(np.searchsorted(mesh.nodes, ray.points[axis]), len(mesh.nodes) - 1)
                mass[1] += np.bincount(nearest, solved.visits[ray.table.span] * time[ray.table.span], len(mesh.nodes))
            if axis not in table.axes or node.place == SETTLING or getattr(node, "moves", None):
                continue
            stepping, losses = waits and not block.rays, losses + _lines(table, axis, lost).sum(axis=0)
            for number, (visits, values) in enumerate(aims):
                weights = _lines(table, axis, visits) * (_lines(table, axis, time) if stepping else 1.0)
                usable = _lines(table, axis, chain.usable)
                usable = usable & np.roll(usable, 1, 1) & np.roll(usable, -1, 1)
                errors[2 * number + stepping] += (weights * usable * _bends(mesh, _lines(table, axis, values))).sum(0)
                mass[2 * number + stepping] += weights.sum(axis=0)
        errors, mass = ((each / np.maximum(each.sum(axis=1), 1e-300)[:, None]).sum(axis=0) for each in (errors, mass))
        found[axis] = Spacing.of(mesh.nodes, errors, losses / (losses.sum() or 1.0), mass)
    return found


def boundaries(solved: ChainSolved) -> dict[int, tuple[str, float]]:
    """With one variable at a time, where between the nodes the policy changes, by the state just below.

    A diffusion's action gaps touch there and do not cross, so it has none.
    """
    scheme, labels, found = solved.equations.scheme, solved.policy.labels, dict[int, tuple[str, float]]()
    changes = [left for left, _ in _changes(solved)] if scheme.graph.dimension == 1 else []
    for left in changes if sum(map(len, changes)) <= _MOST_BOUNDARIES else ():
        table = next(table for table in solved.equations.blocks if table.start <= left[0] < table.span.stop)
        if len(table.axes) > 1 or scheme.graph.axes[axis := table.axes[0]].diffuses:
            continue
        stops = _stops(solved, table, left)
        found |= {state: (axis, x) for state, x in stops.items()}
        left = left[~np.isin(left, list(stops))]
        if not len(left):
            continue

        def lead(which: Ints, x: Floats, table: Any = table, left: Ints = left) -> Floats:
            costs = ChainSampler(solved).costs(table.node, Points(len(x), {**table.fixed, table.axes[0]: x}))
            with np.errstate(invalid="ignore"):
                return costs[labels[left[which]], np.arange(len(x))] - costs[labels[left[which] + 1], np.arange(len(x))]

        ends = scheme.meshes[axis].nodes.take(left - table.start + np.array([[-1], [2]]), mode="clip")
        signs = lead(np.tile(np.arange(len(left)), 2), ends.ravel()).reshape(2, -1)
        some = np.flatnonzero((signs[0] <= 0) & (signs[1] > 0) & np.isfinite(signs).all(axis=0))
        low, high = ends[:, some]
        places = root(partial(lead, left=left[some]), low, high, 15)[0]
        found |= {int(state): (axis, float(x)) for state, x in zip(left[some], places, strict=True)}
    return found


def _stops(solved: ChainSolved, table: Table, left: Ints) -> dict[int, float]:
    """Of the changes just above the states `left`, those at which the flow is stopped, with the best place for that.

    The gaps of stopping a node early and a node late give the cost's slope in the cells on either side. Between the
    nodes the interpolated values would only favour the node itself.
    """
    (axis,), decision, found = table.axes, table.node, {}
    assert isinstance(decision, Decision)
    nodes, labels = solved.equations.scheme.meshes[axis].nodes, solved.policy.labels
    for state in left.tolist() if decision.flow and axis in decision.flow.speeds else ():
        at = Points(1, {**table.fixed, axis: nodes[[state - table.start]]})
        way = int(np.sign(np.mean(decision.flow.speeds[axis].numbers(at, lenient=True))))  # type: ignore[union-attr]
        early, stop = (state, state + 1)[:: way or 1]
        if way and labels[early] == len(decision.options) and table.start <= stop + way < table.span.stop:
            places, pair = nodes[np.array([early, stop, stop + way]) - table.start], np.array([early, stop])
            slopes = _gaps(solved, pair, pair[::-1]) / np.abs(np.diff(places))
            if slopes.sum() > 0:
                found[state] = float((places[1:] + places[:-1]) @ slopes[::-1] / slopes.sum() / 2)
    return found


def rounding_of_choices(solved: ChainSolved, aimed_at: Mapping[int, tuple[str, float]]) -> tuple[Floats, float]:
    """What the answer may lose at each state because choices are tied to nodes; and the erratic part of all that.

    Let the policy change at the share θ of a cell, at whose ends the action gaps sum to G. For each visit that moves
    the answer by G (θ² - θ + c) / 2, up to sign. Its mean over θ is of the second order, and extrapolation removes
    it. What remains is G (θ² - θ + 1/6) / 2, which depends on where the nodes happen to lie. At those of the
    `boundaries` that the nodes were `aimed_at`, θ is about 0 on every grid, and what remains is less than G θ.
    """
    lost, visits = _aiming(solved), solved.visits
    erratic, diffuses = float(lost.sum()), solved.chain.graph.steers_a_diffusion
    for left, right in _changes(solved):
        gaps = np.array([_gaps(solved, left, right), _gaps(solved, right, left)])
        both = np.flatnonzero(gaps.sum(axis=0) > 0)
        left, right, total = left[both], right[both], gaps.sum(axis=0)[both]
        fewer, more = np.sort([visits[left], visits[right]], axis=0)
        # A diffusion returns to a node at which it waits ever more often, and is stopped there only once.
        share, sizes = gaps[0, both] / total, (np.minimum(more, 2 * fewer) if diffuses else more) * total
        np.add.at(lost, np.append(left, right), np.tile(sizes / 8, 2))
        for place in np.flatnonzero(np.isin(left, list(aimed_at))):
            axis, x = aimed_at[left[place]]
            nodes = solved.equations.scheme.meshes[axis].nodes
            cell = float(np.interp(x, nodes, np.arange(len(nodes))))
            erratic, sizes[place] = erratic + sizes[place] * abs(cell - round(cell)), 0.0
        erratic += abs(float(sizes @ (share**2 - share + 1 / 6))) + float(np.linalg.norm(sizes)) / 6
    return lost, erratic


def _aiming(solved: ChainSolved) -> Floats:
    """An amount that moves the state surely does best to aim at a node, up to half a cell from the best place."""
    scheme, blocks = solved.equations.scheme, solved.equations.blocks
    states, bends = np.arange(scheme.size), np.zeros(scheme.size)
    if not (aiming := [table.states for table, block in blocks.items() if isinstance(block, ListedAmounts)]):
        return bends
    for table in blocks:
        for axis in table.axes:
            bends[_lines(table, axis, states)] += _bends(scheme.meshes[axis], _lines(table, axis, solved.values))
    rows = solved.policy.matrix[own := np.concatenate(aiming)]
    rows.data = 1.0 * (rows.data > 0.99 * np.repeat(rows.sum(axis=1), np.diff(rows.indptr)))
    return (solved.visits[own] @ rows) * bends / 4


def _changes(solved: ChainSolved) -> Iterator[tuple[Ints, Ints]]:
    """For each table and direction, the neighbours between which the policy changes while the value is smooth."""
    scheme, labels = solved.equations.scheme, solved.policy.labels
    states = np.arange(scheme.size)
    for table, block in solved.equations.blocks.items():
        if not (block.chooses and isinstance(table.node, Decision)):
            continue
        sides = [tuple(map(np.concatenate, zip(*((ray.before, ray.after) for ray in block.rays), strict=True)))]
        for axis in () if block.rays else table.axes:
            lines, sharp = _lines(table, axis, states), scheme.meshes[axis].sharp
            smooth = np.flatnonzero(~(sharp[1:] | sharp[:-1]))
            sides.append((lines[:, smooth].ravel(), lines[:, smooth + 1].ravel()))
        for left, right in filter(None, sides):
            if (changes := (labels[left] != labels[right]) & (np.minimum(labels[left], labels[right]) >= 0)).any():
                yield left[changes], right[changes]


def _gaps(solved: ChainSolved, states: Ints, others: Ints) -> Floats:
    """What it would cost at each state to choose as the other does; NaN if that is not allowed."""
    chain, wanted = solved.chain, solved.policy.labels[others]
    pairs = chain.first_pair[states].copy()
    for _ in range(wanted.max()):  # a state's pairs are in the order of their labels
        pairs += (chain.labels[pairs] < wanted) & (pairs + 1 < chain.first_pair[states + 1])
    excess = _costs(solved, pairs, states) - _costs(solved, solved.pairs[states], states)
    return np.where(chain.labels[pairs] == wanted, np.abs(excess), np.nan)


def _costs(solved: ChainSolved, pairs: Ints, states: Ints) -> Floats:
    columns = solved.chain.columns[pairs]
    own_gain = 0.0 if solved.gains is None else (solved.gains[states] - solved.answer) * columns[:, TIME]
    starts, matrix = solved.chain.matrix.indptr, solved.chain.matrix
    ends = np.column_stack([starts[pairs], starts[pairs + 1]])
    following = [matrix.data[a:b] @ solved.values[matrix.indices[a:b]] for a, b in ends.tolist()]
    return columns @ solved.prices - own_gain + np.array(following)


def tail_part(solved: ChainSolved) -> float:
    """The relative part in the answer of the least likely outcomes that were followed, where they are dear.

    If that is small, so is the part of the tails beyond them.
    """
    scheme, matrix, visits = solved.equations.scheme, solved.policy.matrix, solved.visits
    dear = np.maximum(np.abs(solved.values) - DEAR * solved.typical, 0.0) * solved.chain.usable
    part = float(visits @ solved.chain.tails[solved.pairs])
    for table in solved.equations.blocks:
        for axis in (axis for axis in table.axes if scheme.graph.axes[axis].laws):
            alive = np.max([law.sf(scheme.meshes[axis].nodes) for law in scheme.graph.axes[axis].laws.values()], axis=0)
            old = _lines(table, axis, np.arange(scheme.size))[:, (alive > 0) & (alive <= scheme.faint)].ravel()
            part += float(visits[old] @ dear[old]) * (not isinstance(table.node, Decision))
    if dear.any():
        # Along an age, an outcome is unlikely if it is seldom reached; elsewhere, if its own probability is small.
        reach, lengths = np.ones(scheme.size), np.diff(matrix.indptr)
        for table, block in solved.equations.blocks.items():
            if isinstance(table.node, Decision) and any(event.clock for event in table.node.events):
                for span in (table.span, *(ray.table.span for ray in block.rays)):
                    reach[span] = visits[span] / visits.max()
        faint = np.repeat(np.where(reach > scheme.faint, reach, np.inf), lengths) * matrix.data <= scheme.faint
        part += float((np.repeat(visits, lengths) * matrix.data * faint) @ dear[matrix.indices])
    return part / (solved.magnitude or 1.0)


def improves(solved: ChainSolved, axis: str, side: int) -> bool:
    """Whether, in some state, the value is better at an end of an axis than at its middle node."""
    for table in (table for table in solved.equations.scheme.tables.values() if axis in table.axes):
        own = _lines(table, axis, solved.values).T
        if (own[-side] < own[len(own) // 2] - 1e-12 * np.abs(own[-side])).any():
            return True
    return False
