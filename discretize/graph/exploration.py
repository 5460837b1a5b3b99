"""Finding a graph's reachable nodes, the axes that are live at each, and the values that each axis takes."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from discretize.graph.breaks import find_breaks
from discretize.graph.functions import Bound, StateError, state_text
from discretize.graph.kinks import find_kinks
from discretize.graph.nodes import COST, STEP, Decision, Graph, Jump, Node, Outcome
from discretize.graph.paths import sliver
from discretize.graph.points import Points, groups
from discretize.graph.routes import Routes
from mdp.arrays import Floats
from mdp.errors import InputError

MAX_AXES = 3
MAX_STATES = 30_000
"""The most discrete states of a process without continuous variables."""

MAX_STATES_WITH_AXES = 1_000

_QUANTILES = np.array([0.5, 0.25, 0.75, 0.02, 0.98, 1e-10, 1 - 1e-10, 1e-18])
MAX_SHIFTS = 600
_MANY_PERIODS = 8
_PROBES = 160
_MOST_EXAMINED = 100
_TIMES = 2.0 ** np.arange(-36, 44)

Successors = dict[tuple[Node, frozenset[str]], None]
"""The nodes that can follow one, each with the axes that are set on the way, in the order in which they were met."""


def explore(graph: Graph) -> None:
    """Fill in the graph's `nodes`, their `axes`, and what is known of each axis."""
    for name, value in graph.origin.items():
        graph.axes[name].marks.add(value)
    explorer = _Explorer(graph)
    for sweep in range(4):
        known = explorer.knowledge()
        explorer.sweep(widen=sweep < 2)
        if known == explorer.knowledge():
            break
    graph.nodes = explorer.postorder()
    _find_live_axes(graph, explorer.successors)
    _find_hidden_breaks(graph)
    _note_meeting_timers(graph)
    for name, axis in graph.axes.items():
        axis.generations = explorer.generations(name) if axis.shifts else math.inf
    _fold_idle_events(graph)
    for node in graph.nodes:
        if isinstance(node, Decision) and len(node.axes) > MAX_AXES:
            raise InputError(
                f"at {state_text(node.state)}, {len(node.axes)} continuous variables matter at once "
                f"({', '.join(node.axes)}), and the limit is {MAX_AXES}; make a duration exponential, which has no "
                "age, "
                "or a variable discrete"
            )


def _find_hidden_breaks(graph: Graph) -> None:
    functions = (function for node in graph.nodes for function in functions_of(node) if len(function.reads) == 1)
    for function in list(dict.fromkeys(functions))[:_MOST_EXAMINED]:
        (name,) = function.reads
        if name in graph.axes and not graph.axes[name].wears:
            axis = graph.axes[name]
            fresh = {x for x in find_kinks(function, name, axis) if not _among(x, axis.breaks)}
            axis.breaks |= fresh
            axis.inferred |= fresh


def _note_meeting_timers(graph: Graph) -> None:
    """The value jumps where two sure times would end together.

    A free moment of action blurs those places, but for a long time that spans many short ones.
    """
    free = graph.stops_freely
    for node in graph.nodes:
        events = node.events if isinstance(node, Decision) else []
        timers = {event.clock: event.law.atoms[0] for event in events if event.clock and event.law}
        for name in (name for name, atoms in timers.items() if len(atoms)):
            others = [x for own, atoms in timers.items() if own != name for x in atoms[:24].tolist() if x]
            others = [x for x in others if not free or x < timers[name][-1] / _MANY_PERIODS]
            graph.axes[name].shifts.update(others)
            graph.axes[name].timed |= bool(others)


def _among(x: float, others: Iterable[float]) -> bool:
    return any(math.isclose(x, other, rel_tol=1e-9) for other in others)


def _fold_idle_events(graph: Graph) -> None:
    """An event at a rate that only costs, as a minimal repair does, is the same in the mean as a cost rate."""
    routes = Routes(graph)
    for node in (node for node in graph.nodes if isinstance(node, Decision) and node.flow and node.axes):
        assert node.flow is not None
        events, rates = [], {name: list(terms) for name, terms in node.flow.rates.items()}
        for event in node.flow.events:
            ways = routes[event.target]
            if not (event.rate and all(way.node is node and not way.sets.keys() & set(node.axes) for way in ways)):
                events.append(event)
                continue
            for way in ways:
                for name, amount in way.amounts.items():
                    rates.setdefault(name, []).append((way.probability * amount, event.rate))
            rates.setdefault(COST, []).append((0.0, event.rate))  # so that it is still checked
            event.rate.least = 0.0
        node.rebuild(replace(node.flow, events=events, rates=rates))


def functions_of(node: Node) -> list[Bound]:
    """What the node itself evaluates, but for speeds."""
    if isinstance(node, Jump):
        return [*node.functions, *filter(None, [node.allowed])]
    assert isinstance(node, Decision)
    found = [option.allowed for option in node.options] + [condition for condition, _ in node.domain]
    if node.flow:
        found += [event.rate for event in node.flow.events] + [node.flow.pace, node.flow.allowed]
        found += [function for terms in node.flow.rates.values() for _, function in terms]
    return [function for function in found if function is not None]


class _Explorer:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.successors = graph, defaultdict[Node, Successors](dict)
        self.rng, self.moves = np.random.default_rng(0), set[tuple[Node, Node, str]]()

    def knowledge(self) -> list[object]:
        return [(len(a.marks), len(a.breaks), a.hull) for a in self.graph.axes.values()]

    def sweep(self, widen: bool) -> None:
        queue, states, continuous = [self.graph.start, *self.graph.roots], set(), False
        seen, with_axes = set(queue), set[object]()
        for axis in self.graph.axes.values():
            axis.open_ends = [False, False]
        for node in queue:
            states.add(tuple(node.state.items()))
            if (crowded := continuous and len(with_axes) > MAX_STATES_WITH_AXES) or len(
                states
            ) > MAX_STATES + self.graph.steps * min(len(with_axes), 10):
                raise _endless(states, crowded)
            speeds = node.flow.speeds if isinstance(node, Decision) and node.flow else {}
            timed = bool(speeds) and any(event.clock for event in node.flow.events)  # type: ignore[attr-defined]
            functions, continuous = [*functions_of(node), *speeds.values()], continuous or timed
            if timed or any(function.reads for function in functions):  # the steps of a horizon count as one
                with_axes.add(tuple({**node.state, STEP: 0}.items() if self.graph.steps else node.state.items()))
            for function in functions:
                for name, places in find_breaks(function, self.graph.axes).items():
                    self.graph.axes[name].breaks.update(places)
                    continuous = True
            if isinstance(node, Decision):
                self.decide(node)
            elif isinstance(node, Jump) and not (node.static and node in self.successors):
                self.jump(node, widen)
            for target, _ in self.successors[node]:
                if target not in seen:
                    seen.add(target)
                    queue.append(target)

    def postorder(self) -> list[Node]:
        """The nodes, each after those that follow it as far as cycles allow."""
        order: list[Node] = []
        seen: set[Node] = set()
        stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter([self.graph.start, *self.graph.roots]))]
        while stack:
            if (node := next((n for n in stack[-1][1] if n not in seen), None)) is not None:
                seen.add(node)
                stack.append((node, iter([target for target, _ in self.successors[node]])))
            elif (done := stack.pop()[0]) is not None:
                order.append(done)
        return order

    def generations(self, name: str) -> float:
        """The most times that an axis can move before it is set afresh or no longer matters."""
        nodes = [node for node in self.graph.nodes if name in node.axes]
        most = dict.fromkeys(nodes, 0)
        for _ in range(8):
            before = dict(most)
            for node in nodes:
                drifts = isinstance(node, Decision) and node.flow is not None and name in node.flow.speeds
                for target, sets in self.successors[node]:
                    moved = drifts or (node, target, name) in self.moves
                    most[node] = max(most[node], moved + most.get(target, 0) * (moved or name not in sets))
            if most == before:
                return max(most.values(), default=0)
        return math.inf

    def decide(self, node: Decision) -> None:
        flow, targets = node.flow, [option.target for option in node.options]
        if flow:
            targets += [*(event.target for event in flow.events), *flow.limits.values()]
            targets += [flow.exit] if flow.exit and node.watches else []
            clocks = {event.clock: event.law for event in flow.events if event.clock and event.law}
            for name, speed in flow.speeds.items():
                if name in clocks:
                    axis, others = self.graph.axes[name], [law.mean for own, law in clocks.items() if own != name]
                    axis.laws[id(clocks[name])] = clocks[name]
                    axis.briefest = min([axis.briefest, *filter(None, others)])
                else:
                    self.drift(node, name, speed)
        self.successors[node] = dict.fromkeys((target, frozenset()) for target in targets)

    def drift(self, node: Decision, name: str, speed: Bound) -> None:
        """Note which way the axis drifts, and how far it gets in the time that an event takes."""
        assert node.flow is not None
        axis = self.graph.axes[name]
        with suppress(StateError):
            at = self.probes(speed.reads)
            speeds = np.nan_to_num(np.broadcast_to(speed.numbers(at, lenient=True), at.size), posinf=0, neginf=0)
            axis.open_ends = [axis.open_ends[0] or bool(speeds.min() < 0), axis.open_ends[1] or bool(speeds.max() > 0)]
            if not speeds.any():
                return
            typical = float(np.sort(speeds[speeds != 0])[np.count_nonzero(speeds) // 2])
            if not speed.reads:
                sure = [event.law.atoms[0] for event in node.flow.events if event.law and event.clock != name]
                axis.shifts.update(typical * time for atoms in sure for time in atoms[:MAX_SHIFTS].tolist())
                axis.timed |= any(map(len, sure))
            times = [event.law.mean for event in node.flow.events if event.law]
            for rate in (
                event.rate for event in node.flow.events if event.rate and not getattr(event.target, "moves", 0)
            ):
                start = {other: self.graph.axes[other].hull[0] for other in rate.reads}
                line = np.clip(self.graph.origin.get(name, 0.0) + typical * _TIMES, axis.low, axis.high)
                hazard = _TIMES * rate.numbers(Points(len(line), start | {name: line}), lenient=True)
                times += _TIMES[hazard >= 1][:1].tolist()
            if time := min(times, default=0.0):
                axis.steps.append(abs(typical) * time)

    def probes(self, names: Iterable[str]) -> Points:
        lines = {}
        for name in sorted(names):
            axis, (low, high) = self.graph.axes[name], self.graph.axes[name].hull
            if axis.chain is not None:
                lines[name] = np.arange(len(axis.chain), dtype=float)
                continue
            near = [x + side * sliver(axis, x) for x in axis.breaks for side in (-1, 0, 1)]
            ages = [x for law in axis.laws.values() for x in law.quantile(_QUANTILES[:5])]
            fixed = np.unique([low, high, *sorted(axis.marks)[:20], *near, *ages])
            spread = np.concatenate([fixed, (fixed[1:] + fixed[:-1]) / 2, np.linspace(low, high, 8)])
            further = [
                x + way * (high - low or 1.0) * 0.37
                for x, way, on in zip((low, high), (-1, 1), axis.open_ends, strict=True)
                if on
            ]
            lines[name] = np.unique(np.clip([*spread, *further], axis.low, axis.high))
        size = max(map(len, lines.values()), default=1) if len(lines) < 2 else _PROBES
        return Points(size, {name: np.resize(x, size)[self.rng.permutation(size)] for name, x in lines.items()})

    def jump(self, node: Jump, widen: bool) -> None:
        at = self.probes(node.reads | (node.allowed.reads if node.allowed else set()))
        with suppress(StateError):
            at = at.part(np.flatnonzero(node.possible(at)))
        batches, faults, found = [at] if at.size else [], [], 0
        for batch in batches:
            try:
                tried, usual = self.spread(node, batch) if not node.static else (batch, np.ones(1, bool))
                outcomes = node.outcomes(tried)
            except StateError as fault:  # the state may be unreachable; if not, solving meets the fault again
                faults.append(fault)
                batches += [batch.take(np.array([i])) for i in range(min(batch.size, 24))] if batch.size > 1 else []
                continue
            found += 1
            laws = [law for draw in node.draws if not draw.source.reads for _, law in draw.laws(Points(1, {}))]
            sure = not (node.amount or node.moves or node.adds) and all(
                len(getattr(law, "atoms", [[]])[0]) for law in laws
            )
            smooth = any(not isinstance(law, np.ndarray) and law.continuous[0] for law in laws)
            for outcome in outcomes:
                if outcome.target is not None and np.any(outcome.probability):
                    self.successors[node][outcome.target, frozenset(outcome.sets)] = None
                    for name in outcome.sets.keys() & at.coordinates.keys():
                        if isinstance(outcome.sets[name], np.ndarray) or self.graph.axes[name].wears:
                            self.moves.add((node, outcome.target, name))
                            self.graph.axes[name].convolved |= smooth
                    self.land(
                        outcome, tried, usual, widen and not (node.moves and self.graph.axes[node.moves].wears), sure
                    )
        for probe in node.probes:
            for outcome in node.outcomes(Points(1, {name: np.array([x]) for name, x in probe.items()})):
                if outcome.target is not None:
                    self.successors[node][outcome.target, frozenset(outcome.sets)] = None
        if faults and not found and not self.successors[node]:
            raise faults[0]

    def spread(self, node: Jump, at: Points) -> tuple[Points, np.ndarray]:
        """The points with some amounts and draws, and which of them are usual rather than extreme."""
        usual = np.ones(at.size, bool)
        if node.amount:
            low, high = node.amount.bounds(at)
            amounts = amounts_between(
                low, high, np.array([0.02, 0.3, 0.5, 0.7, 0.98]), np.array([1e-9, 1e-3, 1, 1e3, 1e9])
            )
            row = np.repeat(np.arange(at.size), amounts.shape[1])
            at, usual = at.take(row).updated({node.amount.name: amounts.ravel()}), np.isfinite(high - low)[row]
        for draw in node.draws:
            rows, values, common = [], [], []
            for index, law in draw.laws(at):
                if isinstance(law, np.ndarray):
                    drawn, typical = law[:, None], np.ones(1, bool)
                else:
                    smooth = law.quantile(_QUANTILES) if law.continuous[1] else np.empty(0)
                    drawn = np.tile(np.append(smooth, law.atoms[0][:2000]), (len(index), 1))
                    typical = np.append(np.arange(len(smooth)) < 5, law.atoms[1][:2000] > 1e-4)
                rows.append(np.repeat(index, drawn.shape[1]))
                values.append(drawn.ravel())
                common.append(np.tile(typical, len(index)))
            row = np.concatenate(rows)
            at, usual = at.take(row).updated({draw.name: np.concatenate(values)}), usual[row] & np.concatenate(common)
        return at, usual

    def land(self, outcome: Outcome, at: Points, usual: np.ndarray, widen: bool, sure: bool) -> None:
        for name, values in outcome.sets.items():
            if (axis := self.graph.axes[name]).chain is not None:
                continue
            if not isinstance(values, np.ndarray):
                axis.marks.add(values)
                continue
            (low, high), kept = self.graph.axes[name].hull, usual[outcome.index] & np.isfinite(values)
            slack = 1e-9 * (high - low)
            axis.open_ends[0] |= bool((values < low - slack).any())
            axis.open_ends[1] |= bool((values > high + slack).any())
            if not (widen and kept.any()):
                continue
            if name in at.coordinates:
                moves = np.abs(values - at[name][outcome.index])[kept]
                axis.steps += [float(np.median(moves[moves > 0]))] if moves.any() else []
                axis.shifts.update(
                    _sure_shifts(values - at[name][outcome.index], at[name][outcome.index]) if sure else ()
                )
            if name not in at.coordinates or low == high:
                axis.reach += [float(values[kept].min()), float(values[kept].max())]


def _sure_shifts(moves: Floats, origins: Floats) -> list[float]:
    """The changes that are the same from several places."""
    rounded = np.array([float(f"{move:.13g}") for move in moves[:20_000].tolist()])
    found = [move for move, same in groups(rounded) if move and len(set(origins[same].tolist())) > 2]
    return found if len(found) <= MAX_SHIFTS else []


def amounts_between(low: Floats, high: Floats, shares: Floats, distances: Floats) -> Floats:
    """For each pair of bounds, in order: `shares` of the way between them, or `distances` from the one that is finite.

    There are as many distances as shares.
    """
    low, high = low[:, None], high[:, None]
    both = np.sort(np.concatenate([-distances[::2], distances[1::2]]))
    with np.errstate(invalid="ignore"):
        ways = [low + (high - low) * shares, low + distances, high - distances[::-1]]
        return np.select([np.isfinite(high - low), np.isfinite(low), np.isfinite(high)], ways, both)


def _find_live_axes(graph: Graph, successors: Mapping[Node, Successors]) -> None:
    """An axis is live at a node if a function reads it before it is next set."""
    live: dict[Node, frozenset[str]] = {}
    for node in graph.nodes:
        own = set().union(*(function.reads for function in functions_of(node)))
        if isinstance(node, Jump):
            own = (node.reads | (node.allowed.reads if node.allowed else set())) - {node.moves}  # type: ignore[assignment]
        elif isinstance(node, Decision) and node.flow:
            own |= {event.clock for event in node.flow.events if event.clock} | {name for name, _ in node.flow.limits}
        chooses = len(node.names) > 1 if isinstance(node, Decision) else getattr(node, "amount", None)
        running = node.flow.speeds.keys() if isinstance(node, Decision) and node.flow else set()
        seen = (
            {name for name in graph.watched(node) if name in running or name in graph.origin}
            if chooses and graph.watched
            else set()
        )
        live[node] = frozenset(own | seen)
    changed = any(live.values())
    while changed:
        changed = False
        for node in graph.nodes:
            moves = getattr(node, "moves", None)
            found = live[node].union(*(live[target] - (sets - {moves}) for target, sets in successors[node]))
            if isinstance(node, Decision) and node.flow:
                found = found.union(*(speed.reads for name, speed in node.flow.speeds.items() if name in found))
            changed |= found != live[node]
            live[node] = found
    for node in graph.nodes:
        node.axes = tuple(name for name in graph.axes if name in live[node])


def _endless(states: set[tuple[tuple[str, object], ...]], continuous: bool) -> InputError:
    name, count = Counter(name for name, _ in {item for state in states for item in state}).most_common(1)[0]
    limit = f"{MAX_STATES_WITH_AXES:,} with continuous variables" if continuous else f"{MAX_STATES:,}"
    return InputError(
        f'exploration does not end: there are more discrete states than the limit of {limit}, and "{name}" has taken '
        f"{count:,} values; bound it by `when` or `min`, or make it continuous"
        + ("" if continuous else ". For larger finite models, use mdp.from_functions")
    )
