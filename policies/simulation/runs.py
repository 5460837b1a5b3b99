"""Many independent runs of a graph, advanced together, and the intervals that they give under each criterion."""

import warnings
from typing import Any

import numpy as np

from discretize.graph.functions import state_text
from discretize.graph.nodes import COST, Chooser, Decision, Graph, Jump, Node, UnexploredError
from discretize.graph.points import Points, groups
from discretize.graph.routes import Routes
from mdp.arrays import Floats, Ints
from mdp.errors import InputError
from policies.rules.given import Following
from policies.simulation import motion
from policies.simulation.intervals import Interval, ratio, unmet
from policies.simulation.windows import Windows

_RUNS = 2000
_ENDED = -1
_MOST_AT_AN_INSTANT = 2000


class Runs:
    """Each run's node, coordinates, time and sums. `weight` is what discounting has left of it."""

    def __init__(self, graph: Graph, rule: Chooser, count: int, discount: float, rng: np.random.Generator) -> None:
        self.graph, self.rule, self.discount, self.rng, self.routes = graph, rule, discount, rng, Routes(graph)
        self.nodes: list[Node] = []
        self.explored = {None, *graph.nodes}
        self.numbers: dict[Node | None, int] = {None: _ENDED}
        self.waiting: dict[Node, motion.Waiting] = {}
        self.node, self.instant = np.zeros(count, np.intp), np.zeros(count, np.intp)
        self.place = {axis: np.full(count, graph.origin.get(axis, 0.0)) for axis in graph.axes}
        self.sums = {name: np.zeros(count) for name in graph.columns}
        self.time, self.weight, self.reach, self.transitions = np.zeros(count), np.ones(count), np.ones(count), 0
        self.lump = np.zeros(count)  # the part of the last transition's cost that fell at its end
        self._apply(np.arange(count), motion.Move(np.arange(count), graph.start))

    def _apply(self, runs: Ints, move: motion.Move) -> None:
        runs = runs[move.index]
        for name, amount in move.amounts.items():
            self.sums[name][runs] += self.weight[runs] * amount
        for axis, x in move.sets.items():
            self.place[axis][runs] = x
        if np.any(move.time):
            self.time[runs] += move.time
            self.instant[runs] *= np.asarray(move.time) == 0
            self.weight[runs] *= np.exp(-self.discount * np.asarray(move.time)) if self.discount else 1.0
        routes = self.routes[move.target]
        taken = (
            self.rng.choice(len(routes), len(runs), p=[route.probability for route in routes])
            if len(routes) > 1
            else None
        )
        for number, route in enumerate(routes):
            own = runs if taken is None else runs[taken == number]
            if route.node not in self.numbers:
                self.numbers[route.node] = len(self.nodes)
                self.nodes.append(route.node)  # type: ignore[arg-type]
            self.node[own], self.lump[own] = self.numbers[route.node], route.amounts.get(COST, 0.0)
            for name, amount in route.amounts.items():
                self.sums[name][own] += self.weight[own] * amount
            for axis, x in route.sets.items():
                self.place[axis][own] = x

    def advance(self, runs: Ints) -> None:
        """One transition of each of these runs."""
        self.instant[runs] += 1
        if self.instant[runs].max() > _MOST_AT_AN_INSTANT:
            state = self.nodes[self.node[runs[self.instant[runs].argmax()]]].state
            raise InputError(
                f"under this rule no time passes at {state_text(state)}; it loops among instant actions and events"
            )
        for number, some in groups(self.node[runs]):
            node, own = self.nodes[number], runs[some]
            at = Points(len(own), {axis: self.place[axis][own] for axis in node.axes})
            if isinstance(node, Jump):
                for move in motion.jump(node, at, self.rule, self.discount, self.rng):
                    if not self.explored.issuperset(route.node for route in self.routes[move.target]):
                        node.probes.append(move.example)
                        raise UnexploredError
                    self._apply(own, move)
                self.transitions += len(own) * (node.moves is None)
            elif isinstance(node, Decision):
                self._decide(node, own, at)

    def _decide(self, node: Decision, runs: Ints, at: Points) -> None:
        chosen = self.rule.choose(node, at) if len(node.names) > 1 else np.zeros(len(runs), np.intp)
        if isinstance(self.rule, Following) and (chances := self.rule.chances(node)):
            chosen = self.rng.choice(len(chances), len(runs), p=np.divide(chances, sum(chances)))
        for choice, some in groups(chosen):
            if choice < len(node.options):
                self._apply(runs, motion.Move(some, node.options[choice].target))
                continue
            if node not in self.waiting:
                self.waiting[node] = motion.Waiting(node, self.graph, self.rule)
            moves, self.reach[runs[some]] = self.waiting[node].moves(
                at.part(some), self.reach[runs[some]], self.discount, self.rng
            )
            for move in moves:
                self._apply(runs[some], move)
            self.transitions += len(some)

    def until(self, times: Floats, most: float) -> Floats:
        """Advance each run to its first transition after its time. Returns the time and the sums, in rows."""
        while len(runs := np.flatnonzero(self.time < times)) and self.transitions < most:
            self.advance(runs)
        return np.array([self.time, *self.sums.values()])


def _intervals(
    graph: Graph, sums: Floats, lengths: Floats, confidence: float, per_event: Any = None
) -> dict[str, Interval]:
    sums = np.vstack([-sums[0] if graph.maximise else sums[0], sums[1:]])
    names = ["value" if name == COST else name for name in graph.columns]
    missed = unmet(per_event, confidence)
    return {
        name: ratio(np.column_stack([own, lengths]), confidence, missed.get(name, 0.0))
        for name, own in zip(names, sums, strict=True)
    }


def _narrow(interval: Interval, precision: float) -> bool:
    return interval.half_width <= precision * abs(interval.estimate)


def _length(graph: Graph) -> int:
    """Every run must be long enough to forget its start, and wear takes many small steps to get anywhere."""
    return 4000 if any(axis.wears for axis in graph.axes.values()) else 800


def long_run(
    graph: Graph,
    rule: Chooser,
    rng: np.random.Generator,
    most: int,
    confidence: float,
    precision: float,
    per_event: Any = None,
) -> dict[str, Interval]:
    """Amounts per time over the last three quarters of runs whose length doubles.

    Each run has its own length, so that a periodic process is not always cut in the same phase.
    """
    count = int(np.clip(most // _length(graph), 30, 3 * _RUNS))
    runs = Runs(graph, rule, count, 0.0, rng)
    while runs.transitions < 12 * count or not np.median(runs.time):
        runs.advance(np.arange(count))
    lengths, marks = float(np.median(runs.time)) * rng.uniform(1, 2, count), list[Floats]()
    while True:
        marks.append(runs.until(lengths * 2 ** len(marks), max(4 * most, 2000 * count)))
        if len(marks) < 4:
            continue
        whole, early, late = (
            _intervals(graph, (b - a)[1:], (b - a)[0], confidence, per_event)
            for a, b in ((marks[-3], marks[-1]), marks[-3:-1], marks[-2:])
        )
        drift = (
            abs(early["value"].estimate - late["value"].estimate) > early["value"].half_width + late["value"].half_width
        )
        if (_narrow(whole["value"], precision) and not drift) or runs.transitions > most:
            if drift:
                warnings.warn(
                    "the runs had not forgotten their start when `steps` were used up; raise it", stacklevel=4
                )
            return late if drift else whole


def chances(
    graph: Graph, rule: Chooser, rng: np.random.Generator, most: int, confidence: float, windows: Windows
) -> dict[str, Interval]:
    """From windows on the last three quarters of a common time. A step's own lump sums are spread over its time."""
    flows = [node.flow for node in graph.nodes if isinstance(node, Decision) and node.flow]
    if graph.total or any(rate.reads for flow in flows for _, rate in flow.rates.get(COST, ())):
        raise InputError("a horizon needs a process without end, whose cost rate takes discrete variables only")
    pilot = Runs(graph, rule, 100, 0.0, rng)
    for _ in range(40):
        pilot.advance(np.arange(100))
    length = max(_length(graph), 8 * 40 * windows.horizon / (pilot.time.mean() or np.inf))
    if most < 30 * length:
        raise InputError(
            f"30 runs that are long enough for this horizon take {30 * length:.2g} transitions; raise steps"
        )
    runs, path = Runs(graph, rule, int(most / length), 0.0, rng), list[Floats]()
    while len(path) < 2 * length or (end := runs.time.min()) < 2 * windows.horizon:
        runs.advance(np.arange(len(runs.time)))
        path += [np.array([runs.time, runs.sums[COST] - before]) for before in (runs.lump, 0.0)]
    counted = []
    for times, lost in np.transpose(path, (2, 1, 0)):
        counted.append(windows.counts(times, -lost if graph.maximise else lost, len(path) // 4, rng, (end / 4, end)))
    return {name: ratio(np.array([own[name] for own in counted], float), confidence) for name in windows.levels}


def totals(
    graph: Graph, rule: Chooser, rng: np.random.Generator, most: int, confidence: float, precision: float
) -> dict[str, Interval]:
    """Expected sums. A run that discounting has made light is ended, or doubled in weight, by the toss of a coin."""
    batches, used, count = [], 0, _RUNS
    while True:
        runs = Runs(graph, rule, count, graph.discount, rng)
        while len(going := np.flatnonzero((runs.node != _ENDED) & (runs.weight > 0))):
            runs.advance(going)
            light = going[runs.weight[going] < 0.1]
            runs.weight[light] *= 2 * (rng.random(len(light)) < 0.5)
            if runs.transitions > 25 * most:
                raise InputError(
                    f"{len(going):,} runs had not ended after {runs.transitions:,} transitions; check that the rule "
                    "reaches the goal"
                )
        batches.append(np.array(list(runs.sums.values())))
        sums, used = np.hstack(batches), used + runs.transitions
        found = _intervals(graph, sums, np.ones(sums.shape[1]), confidence)
        if _narrow(found["value"], precision) or used > most or sums.shape[1] > most:
            return found
        count = int(np.clip(sums.shape[1] * (most / max(used, 1) - 1), _RUNS, min(4 * sums.shape[1], 200_000)))
