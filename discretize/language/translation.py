"""From a `Process` to its graph. Nodes are made when they are first asked for, so only reachable ones exist.

After every change the process settles: it ends, or an event that is due happens, or else it comes to a decision, at
which the running events, the drift and the wear make the flow.
"""

import math
from collections.abc import Collection, Hashable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from discretize.graph.functions import Bound, Function, state_text
from discretize.graph.nodes import (
    SETTLING,
    STEP,
    WAIT,
    Amount,
    Decision,
    Draw,
    Flow,
    Graph,
    Jump,
    Node,
    Option,
    Outcome,
    summed,
)
from discretize.graph.points import Points, groups
from discretize.language.declarations import Criterion, Declared
from discretize.language.effects import Binder
from discretize.language.transitions import Running, State, Transitions, shown, terms_of, updated
from discretize.language.vocabulary import DOING, TIME_LEFT, ActionWords, EventWords, Vocabulary
from mdp.errors import InputError

_NOWHERE = Points(1, {})
_ONE, _MINUS_ONE = (Function(speed, "a clock").bind({}) for speed in (1.0, -1.0))


class Regime(NamedTuple):
    """The truth of each of the vocabulary's conditions in a state, and what follows from that."""

    truths: tuple[bool, ...]
    ending: int | None
    due: str | None
    running: Running
    urgent: bool


def translate(process: Declared, criterion: Criterion | None = None, watched: Collection[str] = ()) -> Graph:
    """The process's graph, not yet explored, under its own criterion unless another is given."""
    return _Translation(Vocabulary(process, criterion, watched)).graph


class _Translation(Transitions):
    def __init__(self, words: Vocabulary) -> None:
        super().__init__(words)
        self.settle, self.decision = cache(self._settle), cache(self._decision)
        self.happen, self.take, self.ending = cache(self._happen), cache(self._take), cache(self._ending)
        self.finish, self.chained = cache(self._finish), cache(self._chained)
        self.rest = Decision("the end", {}, lambda: ((), Flow({}, (), {})))
        self.graph = Graph(
            self.settle(tuple(words.start.items()), frozenset(), words.moment("start")),
            words.origin,
            words.axes,
            words.measures,
            words.discount,
            words.total,
            words.maximise,
            bounds=words.bounds,
            variables=words.known,
            steps=words.steps or 0,
        )

    def _settle(self, state: State, kept: Running, moment: str | None) -> Jump:
        """`kept` are the events that keep their ages if they go on running."""
        bind = self.binder(state, kept)
        conditions = self.words.conditions(dict(state), bind)

        def outcomes(at: Points) -> list[Outcome]:
            found = []
            for index, truths in _truths(conditions, at):
                regime = Regime(truths, *self.words.meaning(truths))
                fresh = [event for name, event in self.words.events.items() if name in regime.running - kept]
                if regime.ending is not None:
                    found.append(Outcome(index, self.ending(state, kept, regime.ending)))
                elif regime.due is not None:
                    found.append(Outcome(index, self.happen(state, kept & regime.running, regime.due, moment)))
                else:
                    target = self.chained(self.decision(state, regime, moment), state, regime.running, tuple(fresh))
                    found.append(Outcome(index, target, {event.age: 0.0 for event in fresh if event.has_age}))
            return found

        return Jump(SETTLING, shown(state), outcomes, conditions)

    def _chained(self, target: Node, state: State, running: Running, fresh: tuple[EventWords, ...]) -> Node:
        """The target, after each new event whose time depends on continuous variables has had that time set."""
        for event in fresh:
            if event.left is not None:
                assert event.after is not None
                duration = Draw("duration", self.binder(state, running)(event.after))
                target = Jump(
                    event.effect.place,
                    shown(state),
                    partial(_set_timer, target, event.left, duration),
                    draws=[duration],
                )
        return target

    def _ending(self, state: State, running: Running, number: int) -> Jump:
        lumps = self.money(self.words.endings[number].lumps, self.binder(state, running), state)
        target = None if self.words.total else self.rest
        return Jump(
            "the end",
            shown(state),
            lambda at: [Outcome(np.arange(at.size), target, amounts=summed(lumps, at))],
            terms_of(lumps),
        )

    def _decision(self, state: State, regime: Regime, moment: str | None) -> Decision:
        bind, busy = self.binder(state, regime.running), dict(state).get(DOING)
        conditions = self.words.conditions(dict(state), bind)
        domain = [
            (condition, truth) for condition, truth in zip(conditions, regime.truths, strict=True) if condition.reads
        ]
        offered = [
            (action, bind(action.when))
            for action in self.words.actions.values()
            if busy is None
            and (not action.at or moment in action.at)
            and (bind(action.when).reads or bind(action.when).value)
        ]
        others = [(action, when) for action, when in offered if moment != _just_taken(action.name)]
        if len(others) < len(offered) and any(action.obligatory and not when.reads for action, when in others):
            offered = others  # an amount is chosen once before a step, or its bounds would bind nothing
        elif moment is not None and not any(action.at for action, _ in offered):
            return self.decision(state, regime, None)

        def build() -> tuple[list[Option], Flow | None]:
            options = [
                Option(
                    action.name,
                    self.take(state, regime.running, action.name),
                    when if when.reads else None,
                    instant=not action.timed,
                )
                for action, when in offered
            ]
            flow = None if regime.urgent else self.flow(state, regime, bind)
            if moment is not None and flow is not None:
                return [*options, Option(WAIT, self.decision(state, regime, None))], None
            if flow is None and not (regime.urgent or self.words.total or any(a.obligatory for a, _ in offered)):
                resting = Flow(
                    {}, (), self.money(self.words.rates, bind, state), exit=self.settle(state, regime.running, None)
                )
                if options:
                    decision.resting = resting
                elif any(rate.reads or rate.value for rate in terms_of(resting.rates)):
                    flow = resting
            if not options and flow is None:
                why = (
                    "it must act, and no action is allowed"
                    if regime.urgent
                    else "no event runs and no action is allowed"
                )
                raise InputError(
                    f"there is nothing to do at {state_text(shown(state))}: {why}; widen some `when`, or if the "
                    "process stops there, say so by end(when=...)"
                )
            return options, flow

        decision = Decision("the decision", shown(state), build, moment, domain)
        return decision

    def flow(self, state: State, regime: Regime, bind: Binder) -> Flow | None:
        """What goes on while one waits; None if nothing does."""
        words, running, busy = self.words, regime.running, dict(state).get(DOING)
        speeds = {name: bind(speed) for name, speed in words.speeds.items() if bind(speed).reads or bind(speed).value}
        events, limits = [], dict[tuple[str, int], Node]()
        if words.horizon:
            speeds[TIME_LEFT], limits[TIME_LEFT, 0] = _MINUS_ONE, self.ending(state, running, len(words.endings) - 1)
        for name, event in words.events.items():
            if name in running:
                target = self.finish(state, running, busy) if event.ends else self.happen(state, running, name, None)
                speeds |= {event.age: _ONE} if event.has_age else {}
                if event.countdown is not None:
                    speeds[event.countdown], limits[event.countdown, 0] = _MINUS_ONE, target
                elif (timed := event.timing(bind, target)) is not None:
                    events.append(timed)
        for wear in words.wears:
            if wear.active(bind):
                again = self.settle(state, running, None)
                speed = speeds.pop(wear.name, None) if wear.diffuses else None
                events += wear.events(bind, shown(state), again, lambda: self.graph.grain, speed)
        if not (events or limits or speeds.keys() & words.speeds.keys()):
            return None
        return Flow(speeds, events, self.money(words.rates, bind, state), limits, self.settle(state, running, None))

    def _happen(self, state: State, running: Running, name: str, moment: str | None) -> Jump:
        effect = self.words.events[name].effect
        kept, moment = running - effect.restarts - {name}, self.words.moment(name) or moment
        return self.jump(effect, state, running, lambda after: self.settle(after, kept, moment))

    def _take(self, state: State, running: Running, name: str) -> Jump:
        jump, bind = self.act(state, running, name), self.binder(state, running)
        jump.never = [condition for condition in self.words.interruptions(bind) if condition.reads]
        return jump

    def act(self, state: State, running: Running, name: str) -> Jump:
        action, bind = self.words.actions[name], self.binder(state, running)
        time, when = bind(action.time), bind(action.when)
        amount = Amount(name, action.amount[0], *map(bind, action.amount[1:])) if action.amount else None
        allowed, kept = when if when.reads else None, running - action.effect.restarts
        if not action.timed or not (running or self.changing(state, bind)):
            counted = self.counted(state) if action.timed else {}
            moment = _just_taken(name) if amount and not action.timed else None
            rates = (
                self.money(self.words.rates, self.binder(updated(state, {DOING: name}), running), state)
                if action.timed
                else {}
            )
            onward = partial(
                self.jump,
                action.effect,
                state,
                running,
                lambda after: self.settle(updated(after, counted), kept, moment),
                time=time,
                rates=rates,
            )
            if amount and action.carries_amount:  # so that laws which depend on it are made on a mesh of amounts only
                carry = partial(_carry, onward(), amount.name)
                return Jump(action.effect.place, shown(state), carry, amount=amount, allowed=allowed)
            return onward(amount=amount, allowed=allowed)
        return self.begin(action, state, running, amount, allowed)

    def counted(self, state: State) -> dict[str, Hashable]:
        return {} if self.words.steps is None else {STEP: dict(state)[STEP] + 1}  # type: ignore[operator]

    def changing(self, state: State, bind: Binder) -> bool:
        """Whether time alone changes the state, during some action."""
        busy = [self.binder(updated(state, {DOING: name}), frozenset()) for name in self.words.actions]
        return self.words.horizon or any(
            any(each(speed).reads or each(speed).value for speed in self.words.speeds.values())
            or any(wear.active(each) for wear in self.words.wears)
            or any(
                each(e.when).reads or each(e.when).value
                for e in self.words.events.values()
                if not (e.ends or e.as_soon_as)
            )
            for each in [bind, *busy]
        )

    def begin(
        self, action: ActionWords, state: State, running: Running, amount: Amount | None, allowed: Bound | None
    ) -> Jump:
        """The start of an action during which the state changes: its lump sums, and the setting of its timer."""
        bind, effect, busy = self.binder(state, running), action.effect, updated(state, {DOING: action.name})
        lumps, time = self.money(effect.lumps, bind, state), bind(action.time)
        timer, rates = self.words.events[action.timer], dict[str, Any]()
        target: Node = self.settle(busy, running, None)
        if self.blind(action, busy, running):
            rates = self.money(self.words.rates, self.binder(busy, running), state)
            target = self.finish(busy, frozenset(), action.name)
            for wear in self.words.wears:
                if wear.active(during := self.binder(busy, running)):
                    jump = wear.over(float(time.numbers(_NOWHERE, 0)), during, shown(busy), target)
                    target = self.of_a_kind(jump, busy, wear, time, during(wear.rate), during(wear.size))
            passes, timed = True, False
        else:
            passes, timed = False, timer.countdown is not None

        def outcomes(at: Points) -> list[Outcome]:
            sets: dict[str, Any] = {name: at[name] for name in action.carried}
            sets |= (
                {
                    timer.countdown: np.broadcast_to(time.numbers(at, 0), at.size) * 1.0
                    if time.reads
                    else time.numbers(at, 0)
                }
                if timed and timer.countdown
                else {}
            )
            lenient, duration = amount is not None, time.numbers(at, 0) if passes else 0.0
            return [
                Outcome(np.arange(at.size), target, sets, 1.0, summed(lumps, at, lenient), duration, summed(rates, at))
            ]

        draws = [Draw(name, bind(effect.draws[name])) for name in action.early_draws]
        functions = [*terms_of(lumps), *terms_of(rates), *[time] * timed]
        return Jump(effect.place, shown(state), outcomes, functions, draws, amount, allowed)

    def blind(self, action: ActionWords, busy: State, running: Running) -> bool:
        """Whether only wear goes on during a sure time, and nothing looks at it, so that it is one draw."""
        words, bind = self.words, self.binder(busy, running)
        wears = [wear for wear in words.wears if wear.active(bind)]
        rates = terms_of(self.money(words.rates, bind, busy))
        watching = [
            *rates,
            *words.conditions(dict(busy), bind),
            *(bind(f) for wear in wears for f in (wear.rate, wear.size)),
        ]
        others = any(
            bind(e.when).reads or bind(e.when).value for e in words.events.values() if not (e.ends or e.as_soon_as)
        )
        drifting = words.horizon or any(bind(speed).reads or bind(speed).value for speed in words.speeds.values())
        bounded = any(not wear.gamma and math.isfinite(max(wear.axis.low, -wear.axis.high)) for wear in wears)
        sure = (
            not action.early_draws
            and not action.random_time
            and not bind(action.time).reads
            and bind(action.time).value
        )
        return bool(sure) and not (others or drifting or bounded or any(function.reads for function in watching))

    def _finish(self, state: State, running: Running, name: str) -> Jump:
        """The end of an action during which the state has changed."""
        action = self.words.actions[name]
        kept, done = running - action.effect.restarts - {action.timer}, {DOING: None} | self.counted(state)
        return self.jump(
            action.effect, state, running, lambda after: self.settle(updated(after, done), kept, None), late=action
        )


def _just_taken(action: str) -> str:
    return f"the end of {action}"


def _truths(conditions: Sequence[Bound], at: Points) -> list[tuple[Any, tuple[bool, ...]]]:
    """The states at which each combination of the conditions holds."""
    found = [(np.arange(at.size), ())]
    for condition in conditions:
        truth = condition.holds(at) if condition.reads else None
        found = [
            (index[some], (*truths, bool(holds)))  # type: ignore[misc]
            for index, truths in found
            for holds, some in ([(condition.value, slice(None))] if truth is None else groups(truth[index]))
        ]
    return found  # type: ignore[return-value]


def _set_timer(target: Node, axis: str, duration: Draw, at: Points) -> list[Outcome]:
    if (negative := at[duration.name] < 0).any():
        raise duration.source.fault(
            f"the time is {at[duration.name][negative.argmax()]:g}; it must be at least 0", at.one(negative.argmax())
        )
    return [Outcome(np.arange(at.size), target, {axis: at[duration.name]})]


def _carry(target: Node, name: str, at: Points) -> list[Outcome]:
    return [Outcome(np.arange(at.size), target, {name: at[name]})]
