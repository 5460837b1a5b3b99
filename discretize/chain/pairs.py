"""The state-action pairs of a chain, table by table.

To wait is one pair, which follows the flow to the next node and spreads each event's landing over the nodes around
it. With one moving axis, that next node is met exactly. With more, the others are interpolated, which is of the first
order only. So where a plane is entered along its edge, each ray has states of its own, and nothing is interpolated
until an event ends it.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from discretize.graph.nodes import Decision, Jump
from discretize.graph.points import Points
from discretize.scheme.amounts import AmountPlan, Search
from discretize.scheme.decisions import Choice
from discretize.scheme.equations import Equations
from discretize.scheme.jumps import rows_of
from discretize.scheme.rays import Rays
from discretize.scheme.tables import ENTRY_BYTES, Rows, Scheme, Table
from discretize.scheme.timing import follows_rays
from mdp.arrays import Floats, Ints
from mdp.solvers.unlisted import Evaluation


@dataclass(frozen=True)
class Pairs:
    """One pair for each of `states`. `label` is the choice's place among its decision's names."""

    states: Ints
    label: int
    rows: Rows
    amounts: Floats | None = None


@dataclass(frozen=True)
class RayStates:
    """The states along some rays, as a `table` with no grid. Each of `before` is followed smoothly by its `after`."""

    table: Table
    points: Points
    before: Ints
    after: Ints


@dataclass(eq=False)
class Listed:
    """The pairs of a table, and of any `rays` that start from it."""

    chooses: bool
    pairs: list[Pairs] = field(default_factory=list)
    rays: list[RayStates] = field(default_factory=list)


class ChainEquations(Equations):
    """Equations in which every choice is listed."""

    blocks: dict[Table, Listed]  # type: ignore[assignment]

    @cached_property
    def has_amounts(self) -> bool:
        """If not, the pairs are listed once, and are let go when they have been assembled."""
        return any(isinstance(block, ListedAmounts) for block in self.blocks.values())

    def timed_rows(self, solved: Evaluation, power: int) -> Rows:
        rows = Rows(self.scheme.size, self.scheme.width)
        for pairs in (pairs for table in self.blocks for pairs in self._listed(table, power).pairs):
            rows.include(pairs.rows, pairs.states, solved.policy.labels[pairs.states] == pairs.label)
        return rows

    def _block(self, table: Table) -> Listed:  # type: ignore[override]
        if isinstance(table.node, Jump) and table.node.amount and self.scheme.rule is None:
            return ListedAmounts(self.scheme, table)
        return self._listed(table)

    def _listed(self, table: Table, power: int = 0) -> Listed:
        """With a `power`, the weights are as in `Rows`."""
        scheme, node = self.scheme, table.node
        if isinstance(node, Jump):
            return Listed(False, [Pairs(table.states, 0, self.chance(node, table).rows(power))])
        assert isinstance(node, Decision)
        found, points = Listed(scheme.rule is None and len(node.names) > 1), scheme.points(table)
        for index in scheme.batches(table.size):
            choice, states, count = (
                Choice(scheme, node, points.part(index), True),
                table.states[index],
                len(found.pairs),
            )
            for label, (some, links) in choice.options.items():
                (rows := Rows(len(some), scheme.width, power)).follow(links, np.arange(len(some)), np.ones(len(some)))
                found.pairs.append(Pairs(states[some], label, rows))
            for some, way in choice.ways:
                if isinstance(way, Rays) and found.chooses and follows_rays(scheme, node, points):
                    _along_rays(scheme, node, states[some], way, found)
                else:
                    found.pairs.append(Pairs(states[some], len(node.options), way.rows(None, power)))
            scheme.hold(ENTRY_BYTES * sum(each.rows.count + len(each.states) for each in found.pairs[count:]))
        return found


def _along_rays(scheme: Scheme, decision: Decision, starts: Ints, rays: Rays, found: Listed) -> None:
    """Make a state of the start of each cell, with a pair that goes on to the next and one for each option."""
    rows, later = rays.cell_rows(), np.delete(np.arange(len(rays.ray)), rays.first[:-1])
    table, states = Table(decision, {}, (), (len(later),), scheme.size), np.empty(len(rays.ray), np.int32)
    scheme.size += table.size
    states[rays.first[:-1]], states[later] = starts, table.states
    rows.entries.append((later - 1, states[later], rays.kept[later - 1]))
    found.pairs.append(Pairs(states, len(decision.options), rows))
    points = rays.cell_starts(later)
    for label, option in enumerate(decision.options):
        if len(some := np.flatnonzero(option.open(points))):
            rows = Rows(len(some), scheme.width)
            rows.follow(scheme.links(option.target, points.part(some)), np.arange(len(some)), np.ones(len(some)))
            found.pairs.append(Pairs(table.states[some], label, rows))
    smooth = later[~(rays.thin[later] | rays.thin[later - 1])]
    found.rays.append(RayStates(table, points, states[smooth - 1], states[smooth]))


class ListedAmounts(Listed):
    """The pairs of a jump with an amount. The list changes with the values, as in column generation.

    Each state has the best amount that a search over its whole range finds, the two listed amounts beside that, and
    the amount that was chosen last.
    """

    def __init__(self, scheme: Scheme, table: Table) -> None:
        super().__init__(True)
        assert isinstance(table.node, Jump)
        self.scheme, self.table, self.search = scheme, table, Search(scheme, table.node, scheme.points(table))

    def start(self) -> None:
        """Before there are values: amounts from all over the range."""
        self._list(self.search.spread())

    def renew(self, plan: AmountPlan, chosen: Floats | None) -> None:
        best = np.where(np.isfinite(plan.values), plan.amounts, np.nan)
        self._list([best, *plan.beside, *([] if chosen is None else [chosen])])

    def _list(self, candidates: list[Floats]) -> None:
        """`candidates` have an amount for each state, or NaN."""
        table, self.pairs = np.sort(candidates, axis=0), []
        table[1:][table[1:] == table[:-1]] = np.nan
        label, index = np.nonzero(~np.isnan(table))
        order = np.argsort(index, kind="stable")
        index, amounts = index[order], table[label, index][order]
        for some in self.scheme.batches(len(index)):
            rows = rows_of(self.scheme, self.search.terms(index[some], amounts[some]), len(some))
            self.pairs.append(Pairs(self.table.states[index[some]], 0, rows, amounts[some]))
