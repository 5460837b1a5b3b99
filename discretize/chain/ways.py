"""Eliminating the vanishing states that follow some levels of the wear."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from discretize.chain.levels import Levels, NotFiniteError, is_wear
from discretize.graph.laws import law
from discretize.graph.nodes import COST, SETTLING, Decision, Graph, Jump, Node
from discretize.graph.routes import Routes
from mdp.arrays import Floats, Ints

TIME, EXCESS = "the time", "the excess"
"""Columns beside the graph's own. The excess is the cost less what accrues at the base rate."""


class Move(NamedTuple):
    """Each `source` comes to `node` at a `level`, with a `chance` or a rate. The ages in `aged` have run on."""

    source: Ints
    chance: Floats
    level: Ints
    node: Node | None
    aged: frozenset[str]


class Setting(NamedTuple):
    graph: Graph
    routes: Routes
    levels: Levels
    discount: float
    base: float


class Ways:
    """The `moves` from the levels `start`, and the expected `amounts` on the way, while these `ages` run."""

    def __init__(self, setting: Setting, start: Ints, ages: Iterable[str] = ()) -> None:
        self.setting, self.start, self.ages = setting, start, frozenset(ages)
        self.moves: list[Move] = []
        self.amounts: dict[str, Floats] = defaultdict(lambda: np.zeros(len(start)))

    def follow(self, target: Node | None, chance: Floats | float = 1.0) -> "Ways":
        self.lead(Move(np.arange(len(self.start)), np.full(len(self.start), chance), self.start, target, self.ages))
        return self

    def draw(self, node: Jump) -> "Ways":
        """From a jump that is itself a state."""
        self.jump(Move(np.zeros(1, np.intp), np.ones(1), self.start, node, frozenset()))
        return self

    def wait(self, node: Decision) -> Floats:
        """Add a flow's rates, but for its clocks' and its gamma wear's. Returns the rate of leaving each level."""
        assert node.flow is not None
        at, leaving = self.setting.levels.at(self.start), np.zeros(len(self.start))
        self.pay(np.arange(at.size), np.ones(at.size), node.flow.accruing(at), timed=True)
        for event in node.events:
            if event.rate and not event.gamma:
                leaving += (rate := event.rate.numbers(at, 0))
                if is_wear(event):
                    rates = np.asarray(self.setting.graph.axes[self.setting.levels.axis].chain)[self.start]
                    source, level = np.nonzero(rates)
                    self.lead(Move(source, rates[source, level], level, node.flow.exit, self.ages))
                else:
                    self.follow(event.target, rate)
        return leaving

    def pay(self, source: Ints, weight: Floats, amounts: dict, timed: bool = False) -> None:
        """Add lump sums or, if the weights are `timed`, rates."""
        if timed or COST in amounts:
            amounts = {**amounts, TIME: timed, EXCESS: amounts.get(COST, 0.0) - timed * self.setting.base}
        for name, amount in amounts.items():
            if isinstance(amount, np.ndarray) or amount:
                np.add.at(self.amounts[name], source, weight * amount)

    def lead(self, move: Move, passed: tuple[Node, ...] = ()) -> None:
        levels = self.setting.levels
        if not (some := move.chance > 0).all():
            move = Move(move.source[some], move.chance[some], move.level[some], move.node, move.aged)
        for route in self.setting.routes[move.node] if len(move.source) else ():
            node, chance, level = route.node, move.chance * route.probability, move.level
            self.pay(move.source, chance, route.amounts)  # type: ignore[arg-type]
            if node is None or levels.axis not in node.axes:
                level = 0 * level
            elif levels.axis in route.sets:
                level = levels.numbers(route.sets[levels.axis], len(level))
            onward = Move(move.source, chance, level, node, move.aged.difference(route.sets))
            if node and levels.cells and level.max() > levels.cells and node.place != SETTLING:
                raise NotFiniteError("the wear matters beyond its threshold", node)
            if not (isinstance(node, Jump) and node.axes):
                self.moves.append(onward._replace(aged=onward.aged.intersection(node.axes if node else ())))
            elif node in passed:
                raise NotFiniteError("steps follow one another with no waiting", node)
            else:
                self.jump(onward, (*passed, node))

    def jump(self, move: Move, passed: tuple[Node, ...] = ()) -> None:
        node, (_, _, levels, discount, _) = move.node, self.setting
        assert isinstance(node, Jump)
        atoms = [law(draw.source.value).atoms for draw in node.draws]
        drawn, weights = (np.array(list(product(*(own[part] for own in atoms)))) for part in (0, 1))
        which, draw = np.divmod(np.arange(len(move.source) * len(drawn)), len(drawn))
        at = levels.at(move.level[which]).updated(
            {own.name: x[draw] for own, x in zip(node.draws, drawn.T, strict=True)}
        )
        for outcome in node.outcomes(at):
            own = which[outcome.index]
            source, level = move.source[own], move.level[own]
            chance = move.chance[own] * weights.prod(axis=1)[draw[outcome.index]] * outcome.probability
            self.pay(source, chance, outcome.amounts)  # type: ignore[arg-type]
            if np.any(time := outcome.time):
                lasting = -np.expm1(-discount * time) / discount if discount else time
                self.pay(source, chance * lasting, outcome.rates, timed=True)  # type: ignore[arg-type]
                chance = chance * np.exp(-discount * time)
            if levels.axis in outcome.sets:
                level = levels.numbers(outcome.sets[levels.axis], len(own))
            self.lead(Move(source, chance, level, outcome.target, move.aged.difference(outcome.sets)), passed)
