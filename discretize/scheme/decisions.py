"""The equation at a decision: the least of its options' costs and of the cost of waiting."""

from dataclasses import dataclass

import numpy as np

from discretize.graph.functions import StateError, state_text
from discretize.graph.nodes import Decision
from discretize.graph.paths import Paths
from discretize.graph.points import Points
from discretize.scheme.mesh import Stencil
from discretize.scheme.rays import Race, Rays, Waiting
from discretize.scheme.tables import ENTRY_BYTES, Link, Rows, Scheme, worth
from discretize.scheme.timing import ends_of
from mdp.arrays import Floats, Ints

ROUNDING = 1e-13
"""Costs that differ by less than this share of their size are tied."""

OUTSIDE = -1
"""The label of a state that lies outside its decision's domain."""


@dataclass(frozen=True)
class Plan:
    """What is chosen at each state, by its place in the decision's `names`, and the cost of each choice."""

    choice: "Choice"
    labels: Ints
    values: Floats
    costs: Floats
    waiting: list[Waiting | None]

    def rows(self, power: int = 0) -> Rows:
        choice = self.choice
        rows = Rows(choice.size, choice.scheme.width, power)
        for label, (index, links) in choice.options.items():
            rows.follow(links, index, 1.0 * (self.labels[index] == label))
        for (index, way), plan in zip(choice.ways, self.waiting, strict=True):
            if (wanted := self.labels[index] == len(choice.decision.options)).any():
                rows.include(way.rows(plan, power), index, wanted)
        return rows

    def gaps(self, time: Floats | float) -> Floats:
        """The costs, with that of waiting made to cross the best option's where the choice changes, not just touch it.

        Where one stops at the best moment the two are tangent, so waiting also counts as putting off for `time`.
        """
        costs, count = self.costs.copy(), len(self.choice.decision.options)
        for (index, _), plan in zip(self.choice.ways if count else (), self.waiting, strict=False):
            assert plan is not None
            best = costs[:count, index].argmin(axis=0)
            later = (
                costs[best, index]
                + np.broadcast_to(time, len(self.labels))[index] * plan.slopes[best, np.arange(len(index))]
            )
            costs[count, index] = np.fmin(costs[count, index], later)
        return costs


class Choice:
    """A decision at some states. Under a given rule, only what that chooses is prepared.

    When `listing` the pairs of a chain, waiting is a short step, and every option is taken at once or not at all.
    """

    def __init__(self, scheme: Scheme, decision: Decision, at: Points, listing: bool = False) -> None:
        self.scheme, self.decision, self.size = scheme, decision, at.size
        self.chooses = scheme.rule is None and len(decision.names) > 1
        self.inside, count = decision.holds(at), len(decision.options)
        considered = self.inside if decision.flow else np.ones(at.size, bool)
        table = np.array(
            [
                *(
                    option.open(at) & considered & (not option.later or bool(scheme.rule) or listing)
                    for option in decision.options
                ),
                decision.may_wait(at),
            ]
        )
        for label, option in enumerate(decision.options):  # where the flow is closed, even those are open
            if option.later:
                table[label] |= option.open(at) & ~table[count]
        if (stuck := self.inside & ~table.any(axis=0)).any():
            state = at.one(int(stuck.argmax()))
            raise StateError(
                f"there is nothing to do at {state_text({**decision.state, **state})}: no action is allowed; widen "
                "some `when` or `where`",
                state,
            )
        if scheme.rule and len(asked := np.flatnonzero(self.inside & (table.sum(axis=0) > 1))):
            table[:, asked] = np.arange(count + 1)[:, None] == scheme.rule.choose(decision, at.part(asked))
        self.default = np.where(table.any(axis=0), np.where(table[count], count, table.argmax(axis=0)), OUTSIDE)
        self.options: dict[int, tuple[Ints, list[Link]]] = {}
        located: dict[str, Stencil] = {}
        for label, option in enumerate(decision.options):
            if len(index := np.flatnonzero(table[label])):
                self.options[label] = (
                    index,
                    scheme.links(option.target, at.part(index), located if len(index) == at.size else None),
                )
        self.ways: list[tuple[Ints, Race | Rays]] = []
        if decision.flow is None:
            return
        if len(index := np.flatnonzero(~self.inside)):
            self.options[OUTSIDE] = index, scheme.links(decision.flow.exit, at.part(index))
        if len(index := np.flatnonzero(table[count])):
            paths = Paths(decision, at.part(index), scheme.graph.axes, ends_of(scheme, decision), np.zeros(len(index)))
            for axis, side in paths.halted:
                scheme.meshes[axis].exceeded[side] = True
            moves = np.any([np.zeros(len(index)), *paths.speeds.values()], axis=0)
            if len(own := index[~moves]):
                self.ways.append((own, Race(scheme, decision, at.part(own))))
            if len(own := index[moves]):
                self.ways.append((own, Rays(scheme, decision, at.part(own), listing)))

    def rows(self, power: int = 0) -> Rows:
        """Those of the only choice, or else of waiting for ever wherever that is allowed."""
        return Plan(self, self.default, np.empty(0), np.empty(0), [None] * len(self.ways)).rows(power)

    def improve(self, values: Floats, prices: Floats) -> Plan:
        count = len(self.decision.options)
        costs = np.full((count + 2, self.size), np.inf)
        for label, (index, links) in self.options.items():
            costs[label, index] = worth(links, values, prices)
        waiting = [way.improve(values, prices) for _, way in self.ways]
        for (index, _), plan in zip(self.ways, waiting, strict=True):
            costs[count, index] = plan.values
        least = costs.min(axis=0)
        tied = costs <= least + ROUNDING * np.abs(least)
        labels = np.where(tied[count], count, tied.argmax(axis=0))
        labels[(self.default == OUTSIDE) | np.isinf(least)] = OUTSIDE
        return Plan(
            self, labels, np.where(np.isfinite(least), least, 0.0), costs[: len(self.decision.names)], list(waiting)
        )


class Forced:
    """A decision at which nothing is left to choose. Its rows are kept, and not their far larger integrals."""

    chooses = False

    def __init__(self, scheme: Scheme, decision: Decision, at: Points) -> None:
        self.scheme, self.decision, self.at = scheme, decision, at
        self.default = np.empty(at.size, np.intp)
        self._rows = self._integrated(0)

    def _integrated(self, power: int) -> Rows:
        rows = Rows(self.at.size, self.scheme.width, power)
        for some in self.scheme.batches(self.at.size):
            choice = Choice(self.scheme, self.decision, self.at.part(some))
            self.default[some] = choice.default
            rows.include(part := choice.rows(power), some)
            self.scheme.hold(ENTRY_BYTES * part.count)
        return rows

    def rows(self, power: int = 0) -> Rows:
        return self._integrated(power) if power else self._rows
