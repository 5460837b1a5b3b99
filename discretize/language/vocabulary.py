"""A `Process` and its criterion checked as a whole, with every function bound to the names that it may take."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, cast

import numpy as np

import mdp
from discretize.distributions import Distribution, distribution
from discretize.graph.branching import is_hashable
from discretize.graph.functions import Bound, Function, is_function, nearest
from discretize.graph.nodes import COST, STEP, Axis, Event, Node
from discretize.graph.points import SLIVER
from discretize.language.declarations import (
    ActionDeclaration,
    Condition,
    Continuous,
    Criterion,
    Declared,
    Discrete,
    EventDeclaration,
    TimeHorizon,
    Transition,
    checked_criterion,
    identifier,
)
from discretize.language.effects import Binder, Effect, functions_in
from discretize.language.wear import Wearing
from mdp.errors import InputError

DOING, TIME_LEFT = "doing", "time_left"
_TRUE, _FALSE = (Function(truth, "a condition").bind({}) for truth in (True, False))


@dataclass(eq=False)
class EventWords:
    """An event, or the timer that `ends` an action.

    A time that depends on continuous variables runs down on the axis `countdown`. `left` is that axis if it is set
    from `after` when the event starts.
    """

    effect: Effect
    when: Function
    age: str
    after: Function | None = None
    rate: Function | None = None
    as_soon_as: Function | None = None
    ends: str | None = None
    countdown: str | None = None
    left: str | None = None
    has_age: bool = False

    def timing(self, bind: Binder, target: Node) -> Event | None:
        """How the event comes in a state; None if it cannot."""
        if self.rate is not None:
            hazard = bind(self.rate)
            return Event(target, hazard) if hazard.reads or hazard.value else None
        assert self.after is not None
        after = bind(self.after)
        if isinstance(after.value, Real) and not 0 <= float(after.value) < math.inf:
            if after.value == math.inf:
                return None
            raise after.fault(f"the time is {after.value:g}; it must be at least 0", {})
        try:
            law, rate = _duration(after.value) if is_hashable(after.value) else _duration.__wrapped__(after.value)
        except InputError as error:
            raise after.fault(str(error), {}) from None
        return Event(target, rate) if rate else Event(target, clock=self.age, law=law)


@lru_cache(maxsize=256)
def _duration(given: Any) -> tuple[Distribution, Bound | None]:
    """The law, and its rate if it is exponential."""
    law, multiples = distribution(given), np.array([1e-3, 0.3, 1.0, 3.0, 10.0])
    memoryless = law.mean > 0 and np.allclose(law.sf(law.mean * multiples), np.exp(-multiples), rtol=1e-10, atol=0)
    return law, Function(1 / law.mean, "a rate").bind({}) if memoryless else None


@dataclass(eq=False)
class ActionWords:
    """An action. If the state changes while it lasts, the event `timer` ends it, its `early_draws` are made at the
    start, and what is `carried` is remembered until the end."""

    name: str
    effect: Effect
    when: Function
    at: tuple[str, ...]
    obligatory: bool
    amount: tuple[str, Function, Function] | None
    time: Function
    timed: bool
    random_time: bool
    timer: str
    early_draws: tuple[str, ...]
    carried: tuple[str, ...]
    carries_amount: bool


class Vocabulary:
    def __init__(self, process: Declared, criterion: Criterion | None, watched: Collection[str] = ()) -> None:
        """`watched` are the names that a given rule takes."""
        if not (process.events or process.actions or process.speeds or process.wears):
            raise InputError("nothing happens in the process; add an event, an action or a step")
        self.variables = dict(process.variables)
        endings = self._read_criterion(process, checked_criterion(criterion) or process.criterion)
        self.start = {name: v.start for name, v in self.variables.items() if isinstance(v, Discrete)} | {DOING: None}
        self.axes = {
            name: Axis(float(v.low), float(v.high)) for name, v in self.variables.items() if isinstance(v, Continuous)
        }
        self.origin = {name: float(v.start) for name, v in self.variables.items() if isinstance(v, Continuous)}
        ages = [event.age for event in process.events.values() if event.as_soon_as is None]
        self.known = [*self.variables, *ages, DOING]
        if twice := [name for name in self.known if self.known.count(name) > 1]:
            raise InputError(f'the name "{twice[0]}" is taken: it is an age or is built in; choose another')
        self.events = {name: self._event(declared) for name, declared in process.events.items()}
        self.actions = {name: self._action(declared) for name, declared in process.actions.items()}
        self.endings = [Effect(ending, self.variables, self.known) for ending in endings]
        self._ends_when = [Function(ending.when, "end, when", self.known) for ending in endings]
        self._urgent = [Function(when, "must_act", self.known) for when in process.urgent]
        self._urgent += [action.when for action in self.actions.values() if action.obligatory]
        self.speeds = {
            name: Function(speed, f'the drift of "{name}"', self.known) for name, speed in process.speeds.items()
        }
        self.wears = [Wearing(wear, self.axes[wear.variable], self.known) for wear in process.wears]
        self.rates: dict[str, list[tuple[float, Function]]] = {}
        for name, rate in process.rates:
            term = -1.0 if name == "reward" else 1.0, Function(rate, f"accrue({name}=...)", self.known)
            self.rates.setdefault(COST if name == "reward" else name, []).append(term)
        effects = [event.effect for event in self.events.values()] + [each.effect for each in self.actions.values()]
        self.measures = [
            name for name in dict.fromkeys([*self.rates, *(m for e in effects for m in e.lumps)]) if name != COST
        ]
        self.bounds = dict(process.bounds)
        self._check(process)
        self._find_ages(effects, watched)

    def _read_criterion(self, process: Declared, criterion: Criterion | None) -> list[Transition]:
        """Take the criterion in, and return the ways in which the process ends."""
        endings = list(process.endings)
        declared = [*process.events.values(), *process.actions.values(), *endings]
        self.maximise = any(each.reward for each in declared) or any(name == "reward" for name, _ in process.rates)
        self.total = isinstance(criterion, mdp.Total | mdp.FiniteHorizon | TimeHorizon) or (
            criterion is None and bool(endings)
        )
        self.discount, self.step_factor, self.steps, self.horizon = 0.0, 1.0, None, isinstance(criterion, TimeHorizon)
        terminal: dict[str, Any] = {"reward" if self.maximise else "cost": getattr(criterion, "terminal", None) or 0.0}
        if isinstance(criterion, mdp.Discounted):
            self.discount = criterion.rate or -math.log(criterion.factor or 1e-300)
        elif isinstance(criterion, mdp.Total) and (criterion.until is not None or not endings):
            if not is_function(criterion.until):
                raise InputError(
                    f"Total: until is {criterion.until!r:.60}; give a function, as in until=lambda sold: sold"
                )
            endings.append(Transition(place="Total", name="end", when=cast(Condition, criterion.until)))
        elif isinstance(criterion, mdp.FiniteHorizon):
            if not any(action.time for action in process.actions.values()):
                raise InputError(
                    "FiniteHorizon counts steps, and the process has none; for a length of time use TimeHorizon"
                )
            self.steps, self.step_factor = criterion.steps, criterion.factor
            self._build_in(STEP, Discrete(0))
            endings.append(
                Transition(
                    place="the terminal amount", name="end", when=lambda step: step >= criterion.steps, **terminal
                )
            )
        elif isinstance(criterion, TimeHorizon):
            self.discount = criterion.rate
            # A hair short, so that sure times which add up to the horizon fall beyond it whatever their rounding.
            self._build_in(TIME_LEFT, Continuous(criterion.time * (1 - 24 * SLIVER), 0.0, criterion.time))
            endings.append(Transition(place="the terminal amount", name="end", when=False, **terminal))
        return endings

    def _build_in(self, name: str, variable: Continuous | Discrete) -> None:
        if name in self.variables:
            raise InputError(f'the horizon keeps the variable "{name}" by itself; leave it out of Process(...)')
        self.variables = {name: variable, **self.variables}

    def _event(self, declared: EventDeclaration) -> EventWords:
        def function(what: str) -> Function | None:
            given = getattr(declared, what)
            return None if given is None else Function(given, f"{declared.place}, {what}", self.known)

        effect = Effect(declared, self.variables, self.known)
        when = Function(declared.when, f"{declared.place}, when", self.known)
        event = EventWords(effect, when, declared.age, function("after"), function("rate"), function("as_soon_as"))
        if event.after is not None and self._continuous(event.after):
            event.countdown = event.left = f"{identifier(declared.name)}_left"
            self.axes[event.left] = Axis(0.0, hidden=True)
        return event

    def _continuous(self, function: Function) -> bool:
        return any(name != DOING and not isinstance(self.variables.get(name), Discrete) for name in function.names)

    def _action(self, declared: ActionDeclaration) -> ActionWords:
        place, amount, known = declared.place, None, self.known
        if declared.amount:
            name, *bounds = declared.amount
            if name in known:
                raise InputError(
                    f'{place}: the amount "{name}" has the name of a variable; give it another, and set the variable '
                    "by `then`"
                )
            low, high = (Function(bound, f'{place}, a bound of "{name}"', known) for bound in bounds)
            amount, known = (name, low, high), [*known, name]
        effect, given = Effect(declared, self.variables, known), declared.time
        if isinstance(given, str):
            if given not in effect.known:
                raise InputError(
                    f'{place}: time is "{given}", which is no draw or amount; {nearest(given, effect.known, "names")}'
                )
            time = Function(lambda value: value, f"{place}, time", [given], positional=True)
        else:
            time = effect.function(given, "time")
        random_time, timer = (
            time.given is not given
            and not isinstance(given, str)
            and not self._continuous(Function(given, place, known)),
            f"the end of {declared.name}",
        )
        paid = [time] * (not random_time) + [function for terms in effect.lumps.values() for _, function in terms]
        early = tuple(draw for draw in effect.draws if any(draw in function.names for function in paid))
        late = [*functions_in(effect.then), *(law for draw, law in effect.draws.items() if draw not in early)]
        carried = tuple(
            name for name in (*early, *(amount or ())[:1]) if any(name in function.names for function in late)
        )
        through_laws = amount is not None and any(amount[0] in law.names for law in effect.draws.values())
        timed = bool(is_function(given) or random_time or given)
        for name in [*carried * timed, *([amount[0]] if amount and through_laws else [])]:
            self.axes[name] = Axis()
        if timed:
            ends = Effect(Transition(place=place, name=timer), self.variables, self.known)
            busy = Function(lambda doing: doing == declared.name, place, [DOING])
            event = self.events[timer] = EventWords(ends, busy, f"{identifier(declared.name)}_time", ends=declared.name)
            if random_time or not is_function(time.given):
                event.after = Function(given, f"{place}, time", self.known)
            else:
                event.countdown = f"{identifier(declared.name)}_left"
                self.axes[event.countdown] = Axis(0.0)
        when = Function(declared.when, f"{place}, when", self.known)
        return ActionWords(
            declared.name,
            effect,
            when,
            declared.at,
            declared.obligatory,
            amount,
            time,
            timed,
            random_time,
            timer,
            early,
            carried,
            through_laws,
        )

    def _check(self, process: Declared) -> None:
        for declared in (*process.events.values(), *process.actions.values()):
            moments = [("at", name) for name in getattr(declared, "at", ()) if name != "start"]
            for keyword, name in [*moments, *(("restarts", name) for name in declared.restarts)]:
                if name not in process.events:
                    raise InputError(
                        f'{declared.place}: {keyword} names "{name}", which is no event; '
                        f"{nearest(name, process.events, 'events')}"
                    )
            if {"cost", "reward", "value"} & declared.measures.keys():
                raise InputError(f"{declared.place}: cost, reward and value are not measures; choose another name")
        for name, _ in self.bounds:
            if name not in self.measures:
                raise InputError(f'constrain: there is no measure "{name}"; {nearest(name, self.measures, "measures")}')
        if self.bounds and (self.total or self.discount):
            raise InputError(
                "constrain bounds long-run measures, so it needs the average criterion; drop one of the two"
            )

    def _find_ages(self, effects: list[Effect], watched: Collection[str]) -> None:
        """Give an axis to each event that is not exponential, or whose age some function takes."""
        functions = [*self._ends_when, *self._urgent, *self.speeds.values()]
        functions += [
            f
            for terms in (self.rates, *(e.lumps for e in (*effects, *self.endings)))
            for parts in terms.values()
            for _, f in parts
        ]
        functions += [f for effect in effects for f in (*functions_in(effect.then), *effect.draws.values())]
        functions += [
            f
            for each in (*self.events.values(), *self.actions.values(), *self.wears)
            for f in vars(each).values()
            if isinstance(f, Function)
        ]
        functions += [f for action in self.actions.values() for f in (action.amount or ())[1:]]  # type: ignore[misc]
        read = {name for function in functions for name in function.names}.union(watched)
        idle = {"discount", "discount_rate", "horizon", "steps", "tolerance", "objective"} & self.variables.keys()
        if idle := idle - read:
            raise InputError(
                f'Process: "{idle.pop()}" would be a variable that nothing takes; give the criterion first, as in '
                "Process(mdp.Discounted(0.9), ...), and a tolerance to optimise"
            )
        for event in self.events.values():
            event.has_age = event.age in read or (event.after is not None and event.countdown is None)
            if event.has_age:
                self.axes[event.age] = Axis(0.0, marks={0.0})

    def moment(self, event: str) -> str | None:
        """The event's name, if some action waits for it."""
        return event if any(event in action.at for action in self.actions.values()) else None

    def conditions(self, state: dict[str, Any], bind: Binder) -> list[Bound]:
        """All that decides what goes on in a state, in the order in which `meaning` reads it."""
        found = [bind(when) for when in self._ends_when]
        if any(not condition.reads and condition.value for condition in found):
            return found
        for event in self.events.values():
            when = bind(event.when)
            found += [
                when,
                _FALSE if event.as_soon_as is None or not (when.reads or when.value) else bind(event.as_soon_as),
            ]
        urgent = [bind(when) for when in self._urgent] if state[DOING] is None else []
        return found + ([when for when in urgent if not when.reads and when.value][:1] or urgent)

    def interruptions(self, bind: Binder) -> list[Bound]:
        """Conditions under which the process ends or an event is due, so that no action can be taken."""
        sure = [e for e in self.events.values() if e.as_soon_as and not bind(e.when).reads and bind(e.when).value]
        return [bind(when) for when in (*self._ends_when, *(event.as_soon_as for event in sure)) if when]

    def meaning(self, truths: tuple[bool, ...]) -> tuple[int | None, str | None, frozenset[str], bool]:
        """The ending that applies, the event that is due, the events that run, and whether waiting is forbidden."""
        count = len(self._ends_when)
        if any(truths[:count]):
            return truths.index(True), None, frozenset(), False
        enabled = {name: truths[count + 2 * i + 1] for i, name in enumerate(self.events) if truths[count + 2 * i]}
        running = frozenset(name for name in enabled if self.events[name].as_soon_as is None)
        due = next((name for name, reached in enabled.items() if reached), None)
        return None, due, running, any(truths[count + 2 * len(self.events) :])
