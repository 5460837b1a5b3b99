"""From a `System` to its graph: a decision for each mode, and for each action a jump followed by its draws."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

import mdp
from discretize.distributions import Distribution
from discretize.graph.exploration import MAX_SHIFTS
from discretize.graph.functions import Bound, Function, StateError
from discretize.graph.nodes import COST, Axis, Decision, Draw, Event, Flow, Graph, Jump, Node, Option, Outcome, summed
from discretize.graph.points import SLIVER, Points
from discretize.language.actions import Move, Reset, Run
from discretize.language.system import System

MODE = "mode"


def translate_system(system: System, criterion: Any, measures: bool = True) -> Graph:
    """The system's graph, not yet explored. Without `measures` it leaves those and the periods out."""
    if not isinstance(criterion, mdp.Average | mdp.Discounted | mdp.Total | None):
        raise mdp.InputError(
            f"the criterion is {criterion!r}; a System takes Average, Discounted or Total (for a horizon, use a "
            "Process)"
        )
    return _Translation(system, criterion, measures and not isinstance(criterion, mdp.Total)).graph


def _goals(system: System, criterion: Any) -> set[str]:
    if not isinstance(criterion, mdp.Total):
        return set()
    until: Any = criterion.until
    goals = {until} if isinstance(until, str) else set(until)
    if stray := goals - system.modes.keys():
        raise mdp.InputError(f'until: there is no mode "{stray.pop()}"; choose from {", ".join(system.modes)}')
    return goals


class _Translation:
    def __init__(self, system: System, criterion: Any, measures: bool) -> None:
        self.system, self.measures, self.goals = system, measures, _goals(system, criterion)
        self.discount = 0.0
        if isinstance(criterion, mdp.Discounted):
            self.discount = criterion.rate or -math.log(criterion.factor or 1e-300)
        self.mode, self.step, self.drawing = cache(self._mode), cache(self._step), cache(self._drawing)
        self.running = cache(self._running)
        self.axes = {
            name: Axis(
                float(low), float(high), breaks={float(x) for x in system.breaks.get(name, ()) if low <= x <= high}
            )
            for name, (low, high) in system.axes.items()
        }
        for axis in self.axes.values():  # the rule is wanted between any ends that are given
            axis.reach += filter(math.isfinite, (axis.low, axis.high))
        actions = [action for own in system.modes.values() for action in own.values()]
        choices = [mode for mode, own in system.modes.items() if len(own) > 1 and mode not in self.goals]
        self.graph = Graph(
            self.mode(system.start or next(iter(system.modes))),
            {name: float(x) for name, x in system.origin.items()},
            self.axes,
            list(dict.fromkeys(name for action in actions for name in action.measures if measures)),
            self.discount,
            isinstance(criterion, mdp.Total),
            any(action.reward or action.reward_rate for action in actions),
            [self.mode(mode) for mode in choices],
            {name: partial(_among, set(modes)) for name, modes in system.periods.items() if measures},
        )

    def bound(self, given: Any, mode: str, name: str, what: str) -> Bound:
        return Function(given, f'mode "{mode}", action "{name}", {what}', list(self.axes), positional=True).bind({})

    def allowed(self, mode: str, name: str) -> Bound | None:
        where = self.system.modes[mode][name].where
        return None if not callable(where) and where else self.bound(where, mode, name, "where")

    def terms(self, mode: str, name: str, *words: str) -> dict[str, list[tuple[float, Bound]]]:
        action = self.system.modes[mode][name]
        given = [(sign, word) for sign, word in zip((1.0, -1.0), words, strict=True) if getattr(action, word)]
        found = {COST: [(sign, self.bound(getattr(action, word), mode, name, word)) for sign, word in given]}
        if self.measures and words[0] == "cost":
            found |= {key: [(1.0, self.bound(x, mode, name, f'measure "{key}"'))] for key, x in action.measures.items()}
        return {key: parts for key, parts in found.items() if parts}

    def _mode(self, mode: str) -> Node:
        if mode in self.goals:
            return Jump("the goal", {MODE: mode}, lambda at: [Outcome(np.arange(at.size), None)])
        runs = self.runs(mode)
        if len(runs) == 1:
            return self.running(mode, runs[0], frozenset())
        return Decision(f'mode "{mode}"', {MODE: mode}, lambda: (self.options(mode, None), None))

    def runs(self, mode: str) -> list[str]:
        """The actions that run on in the mode. One that goes to another mode at once is a step of no length."""
        return [
            name
            for name, action in self.system.modes[mode].items()
            if action.runs and set(action.targets(mode)) == {mode}
        ]

    def options(self, mode: str, going: str | None) -> list[Option]:
        runs = self.runs(mode)
        return [
            Option(
                name,
                self.running(mode, name, frozenset()) if name in runs else self.step(mode, name),
                self.allowed(mode, name),
                name in runs and going is not None,
                name not in runs and self.system.modes[mode][name].time == 0,
            )
            for name in self.system.modes[mode]
            if name != going
        ]

    def _running(self, mode: str, name: str, stopped: frozenset[str]) -> Decision:
        """The mode while one action runs. An age that has `stopped` at the end of its axis keeps its last hazard."""
        action, bound = self.system.modes[mode][name], partial(self.bound, mode=mode, name=name)

        def build() -> tuple[list[Option], Flow]:
            speeds, events, limits = dict[str, Bound](), [], dict[tuple[str, int], Node]()
            for run in action.runs:
                axis, side = self.axes[run.axis], int(run.speed > 0)
                speeds |= {} if run.axis in stopped else {run.axis: bound(run.speed, what="speed")}
                if run.rate:
                    events.append(Event(self.mode(run.event), bound(run.rate, what="rate")))
                if run.lifetime is not None and run.axis in stopped:
                    events.append(Event(self.mode(run.event), bound(_last_hazard(run, axis.high), what="lifetime")))
                elif run.lifetime is not None:
                    events.append(Event(self.mode(run.event), clock=run.axis, law=run.lifetime))
                if run.beyond is not None:
                    limits[run.axis, side] = self.mode(run.beyond)
                elif run.lifetime is not None and run.axis not in stopped and run.lifetime.sf(axis.high) > 0:
                    limits[run.axis, 1] = self.running(mode, name, stopped | {run.axis})
            pace, rates = bound(action.time, what="time"), self.terms(mode, name, "cost", "reward")
            for sign, rate in self.terms(mode, name, "cost_rate", "reward_rate").get(COST, ()):
                timed = (
                    (sign * pace.value, rate) if not pace.reads else (sign, bound(_times(rate, pace), what="cost_rate"))
                )
                rates.setdefault(COST, []).append(timed)
            flow = Flow(
                speeds,
                events,
                rates,
                limits,
                decision,
                None if action.time == 1 else pace,
                name,
                self.allowed(mode, name),
            )
            return self.options(mode, name), flow

        decision = Decision(f'mode "{mode}"', {MODE: mode}, build)
        return decision

    def _step(self, mode: str, name: str) -> Jump:
        action, bound = self.system.modes[mode][name], partial(self.bound, mode=mode, name=name)
        lumps, rates = (self.terms(mode, name, *words) for words in (("cost", "reward"), ("cost_rate", "reward_rate")))
        resets = {
            c.axis: bound(c.to, what=f"the new {c.axis}")
            for c in action.changes
            if isinstance(c, Reset) and not isinstance(c.to, Distribution)
        }
        chances = {target: bound(p, what=f'the chance of "{target}"') for target, p in action.targets(mode).items()}
        drawn = isinstance(action.time, Distribution)
        time = bound(0.0 if drawn or action.runs else action.time, what="time")
        if action.runs:
            lumps, rates = {}, {}
        elif drawn:  # the rates are those of the state at the start, so they are paid here
            lasting = _discounted_mean(action.time, self.discount)
            lumps[COST], rates = (
                [*lumps.get(COST, ()), *((sign * lasting, rate) for sign, rate in rates.get(COST, ()))],
                {},
            )

        def outcomes(at: Points) -> list[Outcome]:
            sets = {
                axis: np.clip(to.numbers(at), self.axes[axis].low, self.axes[axis].high) for axis, to in resets.items()
            }
            sets = {axis: x if isinstance(x, np.ndarray) else float(x) for axis, x in sets.items()}
            found = {target: chance.numbers(at, 0) for target, chance in chances.items()}
            if (wrong := np.broadcast_to(np.abs(sum(found.values()) - 1) > 1e-9, at.size)).any():
                total = np.broadcast_to(sum(found.values()), at.size)[wrong.argmax()]
                raise StateError(
                    f'mode "{mode}", action "{name}": the probabilities in `to` sum to {total:.10g}, not 1',
                    at.one(wrong.argmax()),
                )
            amounts, passed, accruing = summed(lumps, at), time.numbers(at, 0), summed(rates, at)
            return [
                Outcome(
                    np.arange(at.size),
                    self.drawing(mode, name, 0, target, False),
                    sets,
                    chance,
                    amounts,
                    passed,
                    accruing,
                )
                for target, chance in found.items()
            ]

        functions = [
            *resets.values(),
            *chances.values(),
            time,
            *(f for terms in (lumps, rates) for parts in terms.values() for _, f in parts),
        ]
        return Jump(
            f'mode "{mode}", action "{name}"', {MODE: mode}, outcomes, functions, allowed=self.allowed(mode, name)
        )

    def _drawing(self, mode: str, name: str, turn: int, target: str, forced: bool) -> Node:
        """The action's draws from the `turn`-th axis on, and last any of its time. The first end met names the mode."""
        action, place, axes = self.system.modes[mode][name], f'mode "{mode}", action "{name}"', list(self.axes)
        onward = partial(self.drawing, mode, name, turn + 1)
        if turn > len(axes):
            return self.mode(target)
        if turn == len(axes):
            if not isinstance(action.time, Distribution) or any(
                getattr(c, "by", None) is action.time for c in action.changes
            ):
                return onward(target, forced)
            return self._passing(place, mode, action.time, onward(target, forced))
        change = action.draws.get(axes[turn])
        if change is None:
            return onward(target, forced)
        law = Function(change.by if isinstance(change, Move) else change.to, place).bind({})
        if isinstance(change, Reset):
            self.axes[change.axis].marks.update(
                change.to.atoms[0][:300].clip(self.axes[change.axis].low, self.axes[change.axis].high).tolist()
            )
            land = partial(_reset, change.axis, self.axes[change.axis], onward(target, forced))
            return Jump(place, {MODE: mode}, land, draws=[Draw("draw", law)], adds=(change.axis, 1.0, False))
        if len(change.by.atoms[0]) <= MAX_SHIFTS:
            self.axes[change.axis].shifts.update((change.scale * change.by.atoms[0][change.by.atoms[0] > 0]).tolist())
        ended = onward(target, forced) if forced or change.beyond is None else onward(change.beyond, True)
        land = partial(_move, change, self.axes[change.axis], change.by is action.time, onward(target, forced), ended)
        reading = Function(lambda _: 0.0, place, [change.axis], positional=True).bind({})
        return Jump(place, {MODE: mode}, land, [reading], [Draw("draw", law)], adds=(change.axis, change.scale, True))

    def _passing(self, place: str, mode: str, time: Distribution, target: Node) -> Jump:
        if not (self.discount or (self.measures and self.system.periods)):
            return Jump(place, {MODE: mode}, lambda at: [Outcome(np.arange(at.size), target, time=time.mean)])
        draw = Draw("draw", Function(time, place).bind({}))
        return Jump(
            place, {MODE: mode}, lambda at: [Outcome(np.arange(at.size), target, time=at["draw"])], draws=[draw]
        )


def _among(modes: set[str], state: Mapping[str, Any]) -> bool:
    return state.get(MODE) in modes


def _times(rate: Bound, pace: Bound) -> Callable[..., Any]:
    return lambda *at: (rate.function.given(*at) if rate.reads else rate.value) * pace.function.given(*at)


def _discounted_mean(duration: Distribution, rate: float) -> float:
    return duration.weighted(lambda x: -np.expm1(-rate * x) / rate)[0] if rate else duration.mean


def _last_hazard(run: Run, end: float) -> float:
    return float(run.speed * np.log(run.lifetime.sf(end * (1 - 1e-7)) / run.lifetime.sf(end)) / (1e-7 * end))


def _reset(name: str, axis: Axis, target: Node, at: Points) -> list[Outcome]:
    return [Outcome(np.arange(at.size), target, {name: np.clip(at["draw"], axis.low, axis.high)})]


def _move(move: Move, axis: Axis, timed: bool, within: Node, ended: Node, at: Points) -> list[Outcome]:
    step, end = move.scale * at["draw"], axis.high if move.scale > 0 else axis.low
    landed = at[move.axis] + step
    over = (landed - end) * math.copysign(1, move.scale) >= -SLIVER / 4 * np.maximum(np.abs(step), np.abs(landed))
    parts: list[tuple[Any, ...]] = [(np.flatnonzero(~over), within, landed[~over]), (np.flatnonzero(over), ended, end)]
    return [
        Outcome(index, target, {move.axis: x}, time=at["draw"][index] if timed else 0.0)
        for index, target, x in parts
        if len(index)
    ]
