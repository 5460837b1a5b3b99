"""A graph as a finite model for the engine in `mdp`, if it reduces to one: `levels` says when.

A state is a node at a level of the wear. All that happens while a clock runs is a Markov chain, so it is one
semi-Markov step from the state at which the clock starts. A step's probabilities and amounts are those of the chain's
events, weighted by the mean time in each of its states, and those of the clock's own, weighted by where it ends.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

import mdp
from discretize.chain.assembly import finite_model
from discretize.chain.labels import ActionLabels, Group, StateLabels, start_and_end
from discretize.chain.levels import Levels, NotFiniteError, clocks_of
from discretize.chain.ways import EXCESS, TIME, Setting, Ways
from discretize.embedding import embed
from discretize.gamma_process import GammaProcess, ends_after, time_failed_in
from discretize.graph.nodes import COST, Decision, Graph, Jump, Node
from discretize.graph.routes import Routes
from mdp.arrays import Floats, Ints

MOST_EMBEDDED = 2_000_000
"""The states in which a clock starts, times the square of those through which it runs."""


@dataclass(eq=False)
class Block:
    """A node's `states`, at its `levels`. `pairs` has a row for each of its names, with -1 where that is not allowed.

    Gamma wear passes its threshold at the rates `failure`, which leads to the state after the last.
    """

    node: Node
    levels: Ints
    states: Ints
    pairs: Ints = field(default_factory=lambda: np.empty((0, 0), np.intp))
    gamma: GammaProcess | None = None
    failure: Floats | None = None


@dataclass(frozen=True)
class Finite:
    """State 0 is the start and state 1 the goal. Each pair's cost is its `excess` plus its time at the `base` rate.

    In `renewing`, discounting at the rate r is a chance of starting afresh. The gain is then r times the present cost,
    and keeps its digits however small r is. Without discounting it is the `model` itself.
    `changes` holds what the quadrature's last halving added to the transitions and to each column.
    """

    model: mdp.Model
    renewing: mdp.Model
    levels: Levels
    blocks: list[Block]
    base: float
    excess: Floats
    changes: tuple[sparse.csr_array, dict[str, Floats]] | None

    @cached_property
    def deciding(self) -> list[tuple[Block, Decision]]:
        return [(own, own.node) for own in self.blocks if isinstance(own.node, Decision) and len(own.pairs) > 1]


class _Table:
    """Entries of the transitions and of the columns, which add up."""

    def __init__(self) -> None:
        self.entries: list[tuple[Ints, Ints, Floats]] = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        self.columns: dict[str, list[tuple[Ints, Floats]]] = defaultdict(list)

    def arrays(self, names: Sequence[str], place: Ints, width: int) -> tuple[sparse.csr_array, dict[str, Floats]]:
        rows, states, chances = map(np.concatenate, zip(*self.entries, strict=True))
        columns = dict[str, Any]((name, np.zeros(len(place))) for name in names)
        for name, own in self.columns.items():
            pairs, amounts = map(np.concatenate, zip(*own, strict=True))
            columns[name] = np.bincount(place[pairs], amounts, len(place))
        return sparse.csr_array((chances, (place[rows], states)), shape=(len(place), width)), columns


def embedded_model(graph: Graph, discount: float, levels: Levels) -> Finite:
    """The base is the least constant cost rate. The excess over it keeps its digits when the value is close to that."""
    flows = [node.flow for node in graph.nodes if isinstance(node, Decision) and node.flow and not graph.total]
    terms = [flow.rates.get(COST, ()) for flow in flows]
    at = levels.at(np.zeros(1, np.intp))
    rates = [sum(k * f.numbers(at) for k, f in own) for own in terms if not any(f.reads for _, f in own)]
    return _Builder(Setting(graph, Routes(graph), levels, discount, float(min(rates, default=0.0)))).built()


def _without_restarts(rows: sparse.csr_array) -> sparse.csr_array:
    """Given that the process does not start afresh. A step that is sure to may as well go to the start."""
    others = rows @ (np.arange(rows.shape[1]) > 0)
    owners = np.repeat(np.arange(len(others)), np.diff(rows.indptr))
    found = sparse.csr_array(rows, copy=True)
    found.data *= np.divide(rows.indices > 0, others[owners], out=np.ones(rows.nnz), where=others[owners] > 0)
    found.eliminate_zeros()
    return found


class _Builder:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.graph, self.levels = setting, setting.graph, setting.levels
        self.table, self.changes, self.size, self.count = _Table(), _Table(), 2, 0
        self.numbers: dict[Node, Ints] = {}
        self.blocks: list[Block] = []
        self.waiting: list[Block] = []
        self.timed: dict[tuple[str | None, int], list[Block]] = defaultdict(list)
        self.owners: list[tuple[Ints, Ints]] = []
        self.lines: list[tuple[Ints, Floats, Ints, Floats]] = []
        self.domain, self.events = cache(self.levels.of), cache(self._events)

    def built(self) -> Finite:
        graph, start = self.graph, self.levels.numbers(self.graph.origin.get(self.levels.axis, 0.0), 1)
        for state, target in enumerate((graph.start, None if graph.total else graph.start)):
            self.add(self.pairs(np.array([state]), 0), Ways(self.setting, start).follow(target))
        while self.waiting or self.timed:
            if self.waiting:
                self.expand(self.waiting.pop())
            elif self.levels.cells:
                for block in self.timed.popitem()[1]:
                    self.embed_gamma(block)
            else:
                self.embed(self.timed.popitem()[1])
        width, stages = self.size, []
        if self.lines:
            pairs, chances, states, kernels = map(np.array, zip(*self.lines, strict=True))
            width, kept = width + states.size, np.ones(states.shape)
            kept[:, -1] = 0.5  # the last level stands for both sides of the threshold
            self.table.entries.append((pairs.ravel(), np.arange(self.size, width), chances.ravel()))
            source = sparse.csr_array(
                (kept.ravel(), states.ravel(), np.arange(states.size + 1)), (states.size, self.size)
            )
            stages.append(mdp.Convolution(kernels, source, states.size))
        owners = np.concatenate([states for states, _ in self.owners])
        order, place, names = np.argsort(owners, kind="stable"), np.empty_like(owners), [TIME, EXCESS, *graph.columns]
        place[order] = np.arange(len(order))
        rows, columns = self.table.arrays(names, place, width)
        labels = self.labels()
        actions = ActionLabels(labels, owners[order], np.concatenate([own for _, own in self.owners])[order])
        amounts, discount = np.column_stack([columns[name] for name in (TIME, *graph.columns)]), self.setting.discount
        model = renewing = finite_model(
            replace(graph, discount=0.0), mdp.Transitions(rows, stages), amounts, labels, actions
        )
        if discount and not graph.total:
            model = finite_model(graph, mdp.Transitions(_without_restarts(rows), stages), amounts, labels, actions)
        for block in self.blocks:
            block.pairs = np.where(block.pairs < 0, -1, place[block.pairs])
        changes = self.changes.arrays(names, place, self.size) if self.changes.columns else None
        return Finite(model, renewing, self.levels, self.blocks, self.setting.base, columns[EXCESS], changes)

    def labels(self) -> StateLabels:
        axis, points = self.levels.axis, self.levels.points
        nodes = {axis: points} if axis else {}
        groups = start_and_end(self.graph, nodes)
        for block in self.blocks:
            ages = dict.fromkeys(block.node.axes, 0.0)
            groups[block.states[0]] = Group.of(
                block.node, ages | {axis: points[block.levels]} if axis in ages else ages, {}
            )
            if block.gamma:
                groups[block.states[-1] + 1] = Group("past the level", block.node.state, ["go on"], {axis: points[-1]})
        return StateLabels.of(groups, np.arange(self.size), nodes)

    def states(self, node: Node | None, levels: Ints) -> Ints:
        """Their numbers. A node gets all its levels at once, but a clock only those at which it starts."""
        if node is None:
            return np.ones(len(levels), np.intp)
        if node not in self.numbers:
            self.numbers[node] = np.full(self.domain(node)[-1] + 1, -1)
        if len(new := levels[self.numbers[node][levels] < 0]):
            new = np.unique(new) if (clocks := clocks_of(node)) else self.domain(node)
            block = Block(node, new, self.size + np.arange(len(new)))
            self.numbers[node][new], self.size = block.states, self.size + len(new)
            self.blocks.append(block)
            (self.timed[clocks[0].clock, id(clocks[0].law)] if clocks else self.waiting).append(block)
            if not clocks and (gamma := self.gamma(node)):
                block.gamma, self.size = gamma, self.size + 1
        return self.numbers[node][levels]

    def gamma(self, node: Node) -> GammaProcess | None:
        found = (event.gamma for event in getattr(node, "events", ()) if event.gamma)
        return next((GammaProcess(own[0], own[1], self.levels.threshold) for own in found), None)

    def pairs(self, states: Ints, label: int | Ints) -> Ints:
        """New pairs. A `label` is the choice's place among its decision's names."""
        self.owners.append((states, np.broadcast_to(label, len(states))))
        self.count += len(states)
        return np.arange(self.count - len(states), self.count)

    def add(self, pairs: Ints, ways: Ways, weights: Floats | None = None, table: _Table | None = None) -> None:
        """Add the ways to pairs, one for each source, with these `weights`, or else by a matrix of them."""
        table, weights = table or self.table, np.ones(len(pairs)) if weights is None else weights
        for source, chance, level, node, aged in ways.moves:
            if weights.ndim == 1:
                table.entries.append((pairs[source], self.states(node, level), weights[source] * chance))
            elif not aged:
                row, way = np.nonzero(weights[:, source])
                if len(row):
                    table.entries.append(
                        (pairs[row], self.states(node, level[way]), weights[row, source[way]] * chance[way])
                    )
        for name, amounts in ways.amounts.items():
            table.columns[name].append((pairs, own := weights * amounts if weights.ndim == 1 else weights @ amounts))
            if name == TIME and self.setting.discount:
                table.entries.append((pairs, np.full(len(pairs), int(self.graph.total)), self.setting.discount * own))

    def _events(self, node: Decision) -> Ways:
        ages = {*node.axes} - {self.levels.axis}
        (ways := Ways(self.setting, self.domain(node), ages)).wait(node)
        return ways

    def expand(self, block: Block) -> None:
        node, at = block.node, self.levels.at(block.levels)
        if isinstance(node, Jump):
            return self.add(self.pairs(block.states, 0), Ways(self.setting, block.levels).draw(node))
        assert isinstance(node, Decision)
        block.pairs = np.full((len(node.names), at.size), -1)
        for label, (pairs, option) in enumerate(zip(block.pairs, node.options, strict=False)):
            some = option.open(at)
            pairs[some] = self.pairs(block.states[some], label)
            self.add(pairs[some], Ways(self.setting, block.levels[some]).follow(option.target))
        if node.flow is None:
            return None
        ways, pairs = Ways(self.setting, block.levels), self.pairs(block.states, len(node.options))
        leaving = ways.wait(node) + self.setting.discount
        if block.gamma:
            jumps, block.failure = block.gamma.watched(self.levels.cells)
            leaving, failed = leaving + block.failure[-1], block.states[-1:] + 1
            self.lines.append((pairs, block.failure[-1] / leaving, block.states, jumps / block.failure[-1]))
            self.table.entries.append((pairs, failed.repeat(at.size), block.failure / leaving))
            self.add(self.pairs(failed, 0), Ways(self.setting, block.levels[-1:] + 1).follow(node.flow.exit))
        if (idle := leaving == 0).any():
            self.table.entries.append((pairs[idle], block.states[idle], np.ones(idle.sum())))
        block.pairs[-1] = pairs
        return self.add(pairs, ways, 1 / (leaving + idle))

    def step(self, pairs: Ints, node: Decision, ends: Floats, times: Floats) -> None:
        """Add a node's part in some embedded steps. The `ends` and `times` at its levels have their changes below."""
        ended = Ways(self.setting, self.domain(node)).follow(clocks_of(node)[0].target)
        for table, end, time in zip((self.table, self.changes), ends, times, strict=True):
            self.add(pairs, ended, end, table)
            self.add(pairs, self.events(node), time, table)

    def embed(self, blocks: list[Block]) -> None:
        clock, first, size = clocks_of(blocks[0].node)[0], dict[Node, int](), 0
        nodes: list = list(dict.fromkeys(block.node for block in blocks))
        starts = sum(len(block.levels) for block in blocks)
        assert clock.law is not None
        for node in nodes:
            first[node], size = size, size + len(self.domain(node))
            if clocks_of(node)[0].law is not clock.law or starts * size**2 > MOST_EMBEDDED:
                raise NotFiniteError("a running age changes its law, or runs through too many states", node)
            nodes += [
                new for new in {move.node: 0 for move in self.events(node).moves if move.aged} if new not in nodes
            ]

        def inner(node: Any, levels: Ints) -> Any:
            return first[node] + np.searchsorted(self.domain(node), levels)

        rates = np.zeros((size + 1, size + 1))  # the last state is that the clock has been stopped
        rates[:size, size] = self.setting.discount
        for node in nodes:
            for source, rate, level, target, aged in self.events(node).moves:
                columns: Any = inner(target, level) if aged else size
                np.add.at(rates, (first[node] + source, columns), rate)
        np.fill_diagonal(rates, 0.0)
        entries = np.concatenate([inner(block.node, block.levels) for block in blocks])
        found = embed(rates - np.diag(rates.sum(axis=1)), np.eye(size + 1)[entries], clock.law, 1e-14)
        pairs = np.concatenate([self.pairs(own.states, len(own.node.options)) for own in list[Any](blocks)])
        for node in nodes:
            own = found[..., inner(node, self.domain(node))]
            self.step(pairs, node, own[:, 0], own[:, 1])

    def embed_gamma(self, block: Block) -> None:
        """In closed form, if new wear is all that runs beside the clock, and nothing does once it has passed."""
        node, clock, gamma = block.node, clocks_of(block.node)[0], self.gamma(block.node)
        assert isinstance(node, Decision) and node.flow and clock.law
        passed = Ways(self.setting, np.array([self.levels.cells + 1]), [str(clock.clock)]).follow(
            node.flow.exit, bool(gamma)
        )
        after: list = [(move.node, move.chance[0]) for move in passed.moves if move.aged]
        if (
            self.setting.discount
            or block.levels.any()
            or len(node.events) > 1 + bool(gamma)
            or any(function.reads for terms in node.flow.rates.values() for _, function in terms)
            or any(len(own.events) > 1 or own.events[0].law is not clock.law or len(own.axes) > 1 for own, _ in after)
        ):
            raise NotFiniteError("more than new wear runs beside an age", node)
        pairs, new = self.pairs(block.states, len(node.options)), np.eye(1, len(self.domain(node)) + 1)
        ends = ends_after(gamma, clock.law, self.levels.cells) if gamma else np.vstack([new, 0 * new])
        failed = time_failed_in(gamma, clock.law) if gamma else np.zeros(2)
        ends[0] = np.maximum(ends[0], 0.0)
        ends, failed = ends[:, None, :], failed[:, None, None]
        self.step(pairs, node, ends[..., :-1], ([[[clock.law.mean]], [[0.0]]] - failed) * new[:, :-1])
        for table, chance in zip((self.table, self.changes), ends[..., -1:], strict=True):
            self.add(pairs, passed, chance, table)
        for own, chance in after:
            self.step(pairs, own, chance * ends[..., -1:], chance * failed)
