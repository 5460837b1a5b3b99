"""Putting the steps of all modes together into one finite model, with the way back to the user's terms."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

import mdp
from discretize.actions import Modes
from discretize.grids import Grid
from discretize.kernels import Operator, Shift
from discretize.steps import Outcome, Where, cell_ahead, step
from mdp.arrays import Floats, Ints

Chooser = Callable[..., Any]
"""A rule for one mode: from the coordinates of states, the name of the action at each."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Which states belong to which mode. A mode in which the axes do not matter has one state."""

    modes: Modes
    grids: Mapping[str, Grid]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(grid.nodes) for grid in self.grids.values())

    def flat(self, mode: str) -> bool:
        return mode in self._flat

    @cached_property
    def _flat(self) -> set[str]:
        return {
            mode for mode, actions in self.modes.items() if all(a.forgets(len(self.grids)) for a in actions.values())
        }

    @cached_property
    def states(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(1 if self.flat(mode) else math.prod(self.shape) for mode in self.modes)]).tolist()
        return {mode: slice(ends[i], ends[i + 1]) for i, mode in enumerate(self.modes)}

    def points(self, mode: str) -> dict[str, Floats]:
        nodes = [grid.nodes[: 1 if self.flat(mode) else None] for grid in self.grids.values()]
        return {axis: mesh.ravel() for axis, mesh in zip(self.grids, np.meshgrid(*nodes, indexing="ij"), strict=True)}

    def ahead(self, mode: str, axis: str) -> Floats | None:
        """If the mode's actions run one way along `axis`: the signed width of the cell ahead of each node."""
        runs = [run for action in self.modes[mode].values() for run in action.runs if run.axis == axis]
        if len({run.speed > 0 for run in runs}) != 1:
            return None
        return cell_ahead(self.grids[axis], self.grids[axis].nodes, runs[0].speed)[0]

    def places(self, mode: str) -> list[Floats]:
        """On each axis, where each node's decision applies: there, or for a run in the middle of the cell ahead."""
        if self.flat(mode):
            return [grid.nodes[:1] for grid in self.grids.values()]
        return [
            grid.nodes if (ahead := self.ahead(mode, axis)) is None else grid.nodes + ahead / 2
            for axis, grid in self.grids.items()
        ]

    def state(self, mode: str, at: Mapping[str, float]) -> int:
        """The state nearest to `at`."""
        nodes = [np.abs(grid.nodes - at[axis]).argmin() for axis, grid in self.grids.items()]
        return self.states[mode].start + (0 if self.flat(mode) else int(np.ravel_multi_index(nodes, self.shape)))


class _StateLabels(Sequence[tuple[Any, ...]]):
    """`(mode, coordinate, ...)` for each state, made when asked for."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.states = layout, layout.states

    def __len__(self) -> int:
        return max(block.stop for block in self.states.values())

    def __getitem__(self, state: Any) -> Any:
        state = range(len(self))[state]
        if isinstance(state, range):
            return [self[each] for each in state]
        mode, block = next(item for item in self.states.items() if state < item[1].stop)
        nodes = () if self.layout.flat(mode) else np.unravel_index(state - block.start, self.layout.shape)
        return (mode, *(float(grid.nodes[node]) for grid, node in zip(self.layout.grids.values(), nodes, strict=False)))


@dataclass(frozen=True, eq=False)
class Discretised:
    """A finite model, and for each mode and action the pair at each of the mode's states, or -1 if there is none."""

    model: mdp.Model
    layout: Layout
    pairs: Mapping[str, Mapping[str, Ints]]


def assemble(
    layout: Layout, initial: int, rules: Mapping[str, Chooser], maximise: bool, discount: float = 0.0, power: int = 0
) -> Discretised:
    """The model, in which a mode with a rule has only the rule's actions.

    Discounting appears as a chance of starting afresh in the initial state. The gain of that model is the discount
    rate times the present cost, its bias is the present cost up to a constant, and it stays well conditioned however
    small the rate.
    """
    states = layout.states
    allowed = {mode: _allowed(layout, mode, rules.get(mode)) for mode in layout.modes}
    counts = np.concatenate([table.sum(axis=1) for table in allowed.values()])
    first_pair = np.concatenate([[0], np.cumsum(counts)])
    cost, time = np.zeros((2, first_pair[-1]))
    measures: dict[str, Floats] = defaultdict(lambda: np.zeros(first_pair[-1]))
    names = np.empty(first_pair[-1], dtype=object)
    rows, pairs = _Rows(layout), {}
    for mode, actions in layout.modes.items():
        numbers = np.where(allowed[mode], first_pair[states[mode], None] + allowed[mode].cumsum(axis=1) - 1, -1)
        pairs[mode] = dict(zip(actions, numbers.T.astype(np.int32), strict=True))
        for (name, action), here in zip(actions.items(), allowed[mode].T, strict=True):
            for measure in action.measures:
                measures[measure]  # a measure that the rule never accrues is still reported
            if not here.any():
                continue
            own = pairs[mode][name][here]
            where = Where(mode, name, {axis: points[here] for axis, points in layout.points(mode).items()})
            taken = step(action, where, layout.grids, discount, power)
            cost[own], time[own], names[own] = taken.cost, taken.time, name
            for measure, amounts in taken.measures.items():
                measures[measure][own] = amounts
            for outcome in taken.outcomes:
                rows.add_outcome(own, outcome)
            rows.add_state(own, initial, taken.lost)
    state = np.arange(len(counts), dtype=np.int32)
    model = mdp.Model.from_pairs(
        np.repeat(state, counts),
        rows.transitions(len(cost)),
        None if maximise else cost,
        time,
        reward=-cost if maximise else None,
        measures=measures,
        state_labels=_StateLabels(layout),
        action_labels=names,
        labels={mode: (state >= block.start) & (state < block.stop) for mode, block in states.items()},
        initial=initial,
    )
    return Discretised(model, layout, pairs)


def _allowed(layout: Layout, mode: str, rule: Chooser | None) -> Any:
    """States by actions: is the action open there?"""
    points, actions = layout.points(mode), layout.modes[mode]
    table = np.column_stack([Where(mode, name, points).amount("where", a.where) > 0 for name, a in actions.items()])
    remedy = "widen some action's `where`"
    if rule is not None:
        chosen = np.ravel(rule(*np.meshgrid(*layout.places(mode), indexing="ij")))
        ruled = table & (chosen[:, None] == np.array(list(actions)))
        # A boundary found on a grid may lie a hair on the wrong side of a `where` that leaves no choice.
        forced = (table.sum(axis=1) == 1) & np.isin(chosen, list(actions))
        table = np.where(forced[:, None], table, ruled)
        remedy = f"the rule must choose one of {', '.join(actions)} that is allowed there"
    if len(stuck := np.flatnonzero(~table.any(axis=1))):
        at = ", ".join(f"{axis} = {values[stuck[0]]:.6g}" for axis, values in points.items())
        raise mdp.InputError(f'mode "{mode}" has no action at {at}; {remedy}')
    return table


class _Rows:
    """The entries of the pairs' rows, and the stages whose outputs they refer to."""

    def __init__(self, layout: Layout) -> None:
        self.shape, self.states = layout.shape, layout.states
        self.width = max(block.stop for block in self.states.values())
        self.stages: list[Any] = []
        self.entries: list[tuple[Ints, Ints, Floats]] = []

    def add(self, pairs: Ints, columns: Ints, weights: Floats) -> None:
        """Give each pair a row of `columns` and `weights`."""
        kept = np.flatnonzero(weights > 0)
        self.entries.append((pairs[kept // weights.shape[1]], columns.ravel()[kept], weights.ravel()[kept]))

    def add_state(self, pairs: Ints, state: int, probability: Floats | float) -> None:
        if np.any(probability):
            self.add(pairs, np.full(len(pairs), state, dtype=np.int32), np.full(len(pairs), probability)[:, None])

    def add_outcome(self, pairs: Ints, outcome: Outcome) -> None:
        target = self.states[outcome.mode]
        if target.stop - target.start == 1:
            self.add_state(
                pairs, target.start, outcome.probability * math.prod(way.probability for way in outcome.landings)
            )
            return
        for terms in product(*(landing.terms for landing in outcome.landings)):
            operators = [term.operator for term in terms]
            sizes = [nodes if op is None else op.shape[0] for op, nodes in zip(operators, self.shape, strict=True)]
            index, weight = terms[0].index, terms[0].weight * np.reshape(outcome.probability, (-1, 1))
            for term, size in zip(terms[1:], sizes[1:], strict=True):
                index = (index[:, :, None] * size + term.index[:, None, :]).reshape(len(pairs), -1)
                weight = (weight[:, :, None] * term.weight[:, None, :]).reshape(len(pairs), -1)
            if all(operator is None for operator in operators):
                self.add(pairs, target.start + index, weight)
            elif weight.any():
                self.add(pairs, self.width + index, weight)
                self.stages.append(_stage(operators, self.shape, target.start))
                self.width += math.prod(sizes)

    def transitions(self, pairs: int) -> mdp.Transitions:
        rows, columns, weights = map(np.concatenate, zip(*self.entries, strict=True))
        self.entries.clear()
        return mdp.Transitions(sparse.csr_array((weights, (rows, columns)), shape=(pairs, self.width)), self.stages)


def _stage(operators: Sequence[Any], shape: Sequence[int], start: int) -> Any:
    """The stage that applies one operator along each axis to the mode whose states begin at `start`."""
    if len(operators) > 1:
        return mdp.Product(list(map(_matrix, operators, shape)), start)
    (only,) = operators
    if isinstance(only, Shift):
        return mdp.Convolution(only.kernels, _from_column(only.source, start), only.shape[0], only.offset)
    return mdp.Reset(_from_column(only, start))


def _matrix(operator: Operator | None, nodes: int) -> Any:
    if isinstance(operator, Shift):
        return _stage([operator], [nodes], 0).matrix()
    return sparse.eye_array(nodes, format="csr") if operator is None else operator


def _from_column(matrix: Any, start: int) -> sparse.csr_array:
    rows, columns = matrix.shape
    return sparse.csr_array((matrix.data, matrix.indices + start, matrix.indptr), shape=(rows, start + columns))
