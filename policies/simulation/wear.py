"""The long run of a process with wear and unseen ages, compiled. Times come from the true laws, and wear has no grid.

Each node's wear is cut into cells, in which the rule and all rates are constant. A cell has a row of moves for what
comes at a rate or at once, and one for each age. Lump sums count by their means, which narrows the intervals.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from discretize.chain.levels import NotFiniteError, clocks_of, levels_of
from discretize.chain.ways import TIME, Setting, Ways
from discretize.distributions import Distribution
from discretize.graph.nodes import SETTLING, Chooser, Decision, Graph, Jump, Node
from discretize.graph.points import Points
from discretize.graph.routes import Routes
from mdp.arrays import Floats
from mdp.compiled import kernel
from mdp.errors import InputError
from policies.rules.given import Calling, Following
from policies.simulation.finite import draw, running_sums
from policies.simulation.intervals import Interval, ratio, unmet

_BATCH = 10_000
_RESOLUTION = 1e-5
"""The moment at which gamma wear passes a level is found to this many times `1 / shape_rate`."""


def long_run(
    graph: Graph, rule: Chooser, rng: np.random.Generator, steps: int, runs: int, confidence: float, per_event: Any
) -> dict[str, Interval]:
    """Raises `NotFiniteError` if the graph or the rule is not of this kind."""
    tables = _Tables(graph, rule)
    arrays, sums = tables.arrays(), np.zeros((runs, 1 + len(graph.columns)))
    for own in sums:
        state, left = np.array([0.0, graph.origin[tables.levels.axis]]), np.full((2, len(tables.ages)), -1.0)
        for count in (steps // 10, steps):
            own[:] = 0.0
            while count > 0:
                times = np.array([law.sample(rng, _BATCH) for law in tables.laws]).reshape(-1, _BATCH)
                count = _advance(rng, arrays, times, state, left, own, count)
            if count < 0:
                raise NotFiniteError("a running age changes its law")
        if not own[0]:
            raise InputError("under this rule no time passes; it loops among instant actions and events")
    sums[:, 1] *= -1.0 if graph.maximise else 1.0
    missed, time = unmet(per_event, confidence), sums[:, 0]
    return {
        name: ratio(np.column_stack([own / time, np.ones(runs)]), confidence, missed.get(name, 0.0) / time.mean())
        for name, own in zip(["value", *graph.measures], sums.T[1:], strict=True)
    }


class _Tables:
    def __init__(self, graph: Graph, rule: Chooser) -> None:
        self.graph, self.rule, self.levels = graph, rule, levels_of(graph)
        self.setting, self.laws = Setting(graph, Routes(graph), self.levels, 0.0, 0.0), list[Distribution]()
        self.ages = [x for x in graph.axes if x != self.levels.axis and any(x in node.axes for node in graph.nodes)]
        if not self.levels.axis or (self.levels.cells and graph.origin[self.levels.axis]):
            raise NotFiniteError("nothing wears from new")
        for node in graph.nodes:
            self.check(node)

    def arrays(self) -> tuple[Any, ...]:
        """By node, its first cell. By cell, its upper end, wear and laws. By row, its amounts and moves."""
        nodes: list[Node | None] = [None]
        numbers, firsts, cells, amounts, moves = {None: 0}, [0], list[Floats](), [], []  # type: ignore[var-annotated]
        for node in nodes:
            found, count = list(self.cells(node)), len(cells)
            cells += sorted((own for group, _ in found for own in group), key=lambda own: own[0])
            uppers = [own[0] for own in cells[count:]]
            for group, rows in found:
                first = (count + np.searchsorted(uppers, group[:, 0])) * (1 + len(self.ages))
                for row, ways in rows.items():
                    amounts.append(
                        (first + row, np.array([ways.amounts[name] for name in (TIME, *self.graph.columns)]).T)
                    )
                    for source, chance, level, target, aged in ways.moves:
                        if numbers.setdefault(target, len(nodes)) == len(nodes):  # type: ignore[arg-type]
                            nodes.append(target)
                        wear = np.where(level > 0, np.nan, 0.0) if self.levels.cells else level
                        kept = sum(1 << self.ages.index(age) for age in aged)
                        moves.append(np.broadcast_arrays(first[source] + row, chance, numbers[target], wear, kept))  # type: ignore[index]
            firsts.append(len(cells))
        table = np.zeros((len(cells) * (1 + len(self.ages)), 1 + len(self.graph.columns)))
        for places, own in amounts:
            table[places] = own
        owner, chance, *effects = map(np.concatenate, zip(*moves, strict=True))
        order = np.argsort(owner, kind="stable")
        starts, effect = np.searchsorted(owner[order], np.arange(len(table) + 1)), np.column_stack(effects)[order] * 1.0
        return np.array(firsts), np.array(cells), table, starts, running_sums(starts, chance[order]), effect

    def cells(self, node: Node | None) -> Iterator[tuple[Floats, dict[int, Ways]]]:
        """Groups of a node's cells, with their rows. None stands for the start."""
        levels, gamma = self.levels, bool(self.levels.cells and node and self.levels.axis in node.axes)

        def group(uppers: Any, *rest: float) -> Floats:
            """Each cell's upper end, whether it waits, its shape rate and scale, and the number of each age's law."""
            return np.column_stack([uppers, np.tile(rest or [0.0] * 3 + [-1.0] * len(self.ages), (len(uppers), 1))])

        def ways(start: Any) -> Ways:
            return Ways(self.setting, np.asarray(start), self.ages)

        if not isinstance(node, Decision):
            only = ways(levels.numbers(0.0 if node else self.graph.origin[levels.axis], 1))
            yield group([np.inf]), {0: only.draw(node) if isinstance(node, Jump) else only.follow(self.graph.start)}
            return
        start = levels.of(node)
        uppers, at = np.where(levels.axis in node.axes, start + 0.5, np.inf), levels.at(start)
        if gamma:
            known = self.rule.levels(node).get(levels.axis, ()) if len(node.names) > 1 else ()
            uppers = np.union1d([x for x in known if 0 < x < levels.threshold], levels.threshold)
            start, at = (
                np.ones(len(uppers), np.intp),
                Points(len(uppers), {levels.axis: uppers - np.diff(uppers, prepend=0) / 2}),
            )
            if node.flow and any(event.gamma for event in node.events):
                yield group([np.inf]), {0: ways([2]).follow(node.flow.exit)}
        chosen = self.rule.choose(node, at) if len(node.names) > 1 else np.zeros(at.size, np.intp)
        for choice in np.unique(chosen):
            some = chosen == choice
            if choice < len(node.options):
                yield group(uppers[some]), {0: ways(start[some]).follow(node.options[choice].target)}
                continue
            rows, laws = {0: ways(start[some])}, [-1] * len(self.ages)
            rows[0].wait(node)
            for event in clocks_of(node):
                assert event.law and event.clock
                self.laws += [event.law] * all(law is not event.law for law in self.laws)
                laws[age := self.ages.index(event.clock)] = [law is event.law for law in self.laws].index(True)
                rows[1 + age] = ways(start[some]).follow(event.target)
            wear = next((event.gamma for event in node.events if event.gamma), (0.0, 0.0))
            yield group(uppers[some], 1.0, *wear, *laws), rows

    def check(self, node: Node) -> None:
        """The rule may not look at an age, and with gamma wear only conditions may look at the wear."""
        seen = node.reads if isinstance(node, Jump) and node.place != SETTLING and not node.moves else frozenset[str]()
        if isinstance(node, Decision):
            rates = [f for terms in node.flow.rates.values() for _, f in terms] if node.flow else []
            seen = seen.union(*(f.reads for f in [*rates, *(event.rate for event in node.events)] if f))
            if len(node.names) > 1 and isinstance(self.rule, Calling):
                seen |= self.rule.bound(node).reads - {self.levels.axis}
            elif isinstance(self.rule, Following):
                seen |= {x for own in self.rule.policy.entries_at(node.state, node.moment) for x in own.axes} - {
                    self.levels.axis
                }
        if seen - {self.levels.axis} or (seen and self.levels.cells):
            raise NotFiniteError("something changes within a cell", node)


@kernel
def _advance(
    rng: np.random.Generator, tables: tuple, times: Floats, state: Floats, left: Floats, totals: Floats, count: int
) -> int:
    """Take `count` steps, or fewer if the drawn `times` of a law run out, and return how many remain.

    `state` is the node and the wear. `left` holds each age's time to run and, below, its law or else -1.
    """
    firsts, cells, amounts, starts, sums, effects = tables
    node, wear, ages, used, most = int(state[0]), state[1], left.shape[1], np.zeros(len(times), np.int64), 0
    while count and most < _BATCH - ages:
        cell = firsts[node] + np.searchsorted(cells[firsts[node] : firsts[node + 1] - 1, 0], wear, side="right")
        row = following = cell * (1 + ages)
        count, time = count - 1, 1.0
        if cells[cell, 1]:
            moving = starts[row + 1] > starts[row]
            time, following = (rng.exponential() / sums[starts[row + 1] - 1], row) if moving else (1e30, -1)
            for age in range(ages):
                law = int(cells[cell, 4 + age])
                if law >= 0 and left[1, age] < 0:
                    left[0, age], left[1, age] = times[law, used[law]], law
                    used[law] += 1
                    most = max(most, used[law])
                if law != left[1, age]:
                    return -1
                if law >= 0 and left[0, age] < time * (1 - 1e-12):
                    time, following = left[0, age], row + 1 + age
            if cells[cell, 2]:
                wear, spent = _passage(rng, cells[cell, 2], cells[cell, 3], wear, cells[cell, 0], time)
                time, following = spent, -1 if spent < time else following
            for age in range(ages):
                left[0, age] = max(left[0, age] - time, 0.0)
        for column in range(len(totals)):
            totals[column] += time * amounts[row, column] + (amounts[following, column] if following > row else 0.0)
        if following >= 0:
            move = draw(rng, starts, sums, following)
            node, wear = int(effects[move, 0]), wear if np.isnan(effects[move, 1]) else effects[move, 1]
            for age in range(ages):
                left[1, age] = left[1, age] if int(effects[move, 2]) >> age & 1 else -1.0
    state[0], state[1] = node, wear
    return count


@kernel
def _passage(
    rng: np.random.Generator, shape_rate: float, scale: float, level: float, goal: float, most: float
) -> tuple[float, float]:
    """The gamma process for up to the time `most`, stopped if it passes `goal`: its level, and the time it ran.

    The passage is found by halving. Given its total over a span, the first half holds a beta share of it.
    """
    start, span = 0.0, min(most, ((goal - level) / scale + 2) / shape_rate)
    growth = scale * rng.standard_gamma(shape_rate * span)
    if level + growth < goal:
        return level + growth, span
    end = level + growth
    while shape_rate * span > _RESOLUTION:
        span /= 2
        middle = level + (end - level) * _symmetric_beta(rng, shape_rate * span)
        if middle < goal:
            level, start = middle, start + span
        else:
            end = middle
    return end, start + span / 2


@kernel
def _symmetric_beta(rng: np.random.Generator, shape: float) -> float:
    """One gamma draw over the sum of two, by their logarithms: with a tiny shape both would underflow."""
    apart = (rng.exponential() - rng.exponential()) / shape
    if abs(apart) > 100:
        return 1.0 * (apart < 0)
    return 1 / (1 + np.exp(apart) * rng.standard_gamma(shape + 1) / rng.standard_gamma(shape + 1))
