"""Binding a process's functions in a discrete state, and making a jump of an effect."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from discretize.graph.functions import Bound, Function
from discretize.graph.nodes import (
    STEP,
    Amount,
    Draw,
    Jump,
    Node,
    Outcome,
    summed,
)
from discretize.graph.points import Points
from discretize.language.effects import Binder, Effect, functions_in, pick
from discretize.language.vocabulary import DOING, ActionWords, Vocabulary

State = tuple[tuple[str, Hashable], ...]
Running = frozenset[str]


class Transitions:
    def __init__(self, words: Vocabulary) -> None:
        self.words = words

    def binder(self, state: State, running: Running) -> Binder:
        """Binds functions in a state. The age of an event that is not running is 0."""
        known = dict(state) | {event.age: 0.0 for name, event in self.words.events.items() if name not in running}
        return partial(Function.bind, values=known, shown=shown(state))

    def factor(self, state: State) -> float:
        """The discount for the steps of a horizon so far."""
        return self.words.step_factor ** dict(state).get(STEP, 0) if self.words.steps is not None else 1.0  # type: ignore[operator]

    def money(
        self, terms: Mapping[str, Sequence[tuple[float, Function]]], bind: Binder, state: State
    ) -> dict[str, Any]:
        factor = self.factor(state)
        bound = {
            name: [(sign * factor, bind(f)) for sign, f in parts if f.given is not None and (f.names or f.given)]
            for name, parts in terms.items()
        }
        return {name: parts for name, parts in bound.items() if parts}

    def jump(
        self,
        effect: Effect,
        state: State,
        running: Running,
        following: Callable[[State], Node],
        *,
        late: ActionWords | None = None,
        time: Bound | None = None,
        rates: Mapping[str, Any] | None = None,
        amount: Amount | None = None,
        allowed: Bound | None = None,
    ) -> Jump:
        """An effect. If it is `late`, at the end of an action, the lump sums and the early draws are past."""
        bind, rates = self.binder(state, running), rates or {}
        lumps = {} if late else self.money(effect.lumps, bind, state)
        early = late.early_draws if late else ()
        apart = {
            name: draw
            for name, draw in effect.separable().items()
            if draw not in early and not (time and draw in time.reads)
        }
        assignments = effect.then if isinstance(effect.then, dict) else {}
        then = (
            {name: f for name, f in effect.then.items() if name not in apart}
            if isinstance(effect.then, dict)
            else effect.then
        )

        def changed(part: Any, onward: Callable[[State], Node], at: Points) -> list[Outcome]:
            found = []
            for case in effect.cases(part, bind, at):
                blame = functions_in(part)
                discrete, sets = effect.checked(case, bind(blame[0]), at) if blame else ({}, {})
                found.append(Outcome(case.index, onward(updated(state, discrete)), sets, case.probability))
            return found

        @cache
        def target(after: State) -> Node:
            node = following(after)
            for name, draw in apart.items():
                part = {name: assignments[name]}
                draws = [Draw(draw, bind(effect.draws[draw]))]
                node = Jump(
                    effect.place,
                    shown(state),
                    partial(changed, part, partial(_always, node)),
                    [bind(part[name])],
                    draws,
                )
                onward = updated(after, {STEP: 0}) if self.words.steps else ()
                self.of_a_kind(node, state, effect, name, running, *node.functions, draws[0].source, onward)
            return node

        def outcomes(at: Points) -> list[Outcome]:
            amounts, accruing = summed(lumps, at, lenient=amount is not None), summed(rates, at)
            duration = time.numbers(at, 0) if time else 0.0
            return [
                Outcome(
                    o.index,
                    o.target,
                    o.sets,
                    o.probability,
                    _picked(amounts, o.index),
                    pick(duration, o.index),
                    _picked(accruing, o.index),
                )
                for o in changed(then, target, at)
            ]

        draws = [Draw(name, bind(law)) for name, law in effect.draws.items() if name not in (*early, *apart.values())]
        changes, pays = [*map(bind, functions_in(then))], (*terms_of(lumps), *terms_of(rates))
        functions = [*changes, *pays, *filter(None, [time])]
        jump = Jump(effect.place, shown(state), outcomes, functions, draws, amount, allowed, pays=pays)
        laws = (draw.source for draw in draws)
        return self.of_a_kind(jump, state, effect, bool(late), running, allowed, time, *changes, *laws)

    def of_a_kind(self, jump: Jump, state: State, *marks: Hashable) -> Jump:
        """The jump, with the `kind` that it shares with those of a horizon's other steps that have the same marks."""
        if self.words.steps:
            jump.kind, jump.factor = (updated(state, {STEP: 0}), *marks), self.factor(state)
        return jump


def _always(node: Node, _: State) -> Node:
    return node


def _picked(amounts: Mapping[str, Any], index: Any) -> dict[str, Any]:
    return {name: pick(value, index) for name, value in amounts.items()}


def terms_of(terms: Mapping[str, Sequence[tuple[float, Bound]]]) -> list[Bound]:
    return [function for parts in terms.values() for _, function in parts]


def updated(state: State, changes: Mapping[str, Hashable]) -> State:
    return tuple({**dict(state), **changes}.items()) if changes else state


def shown(state: State) -> dict[str, Any]:
    return {name: value for name, value in state if name != DOING or value is not None}
