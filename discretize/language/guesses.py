"""Answering a natural guess at the language with its right spelling."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from discretize.graph.functions import nearest
from mdp.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_KEYWORDS = {
    "after": "law distribution duration time delay lifetime dist every period",
    "rate": "hazard intensity hazard_rate",
    "as_soon_as": "at on level reaches threshold trigger until upon",
    "when": "condition guard enabled where allowed only_if while_ if_ precondition",
    "then": "effect to next next_state update sets set do outcome transition changes",
    "time": "duration after takes lasts delay",
    "at": "on upon moment moments only_at",
    "amount": "amounts choose control bounds between quantity",
    "draws": "draw shock shocks noise random",
    "restarts": "restart reset resets renews",
    "measures": "measure counts count",
}
_METHODS = {
    "event": "activity transition timer clock on",
    "action": "decision decide choice control",
    "step": "period epoch",
    "drift": "flow flows rate speed",
    "gamma_wear": "wear gamma gamma_process degrade",
    "wiener_wear": "wiener brownian diffuse diffusion",
    "chain_wear": "chain markov_chain generator",
    "accrue": "cost costs reward cost_rate reward_rate measure measures",
    "must_act": "require force must",
    "end": "goal stop terminal until absorb",
    "constrain": "constraint bound at_most at_least subject_to",
}
_ELSEWHERE = {
    "cost_rate": "money per time goes in accrue(cost=...), whose function may take `doing`, the action under way",
    "solve optimise optimize": "use policies.optimise(process)",
    "simulate": "use policies.simulate(process, policy)",
    "variable add_variable state continuous axis": "declare variables as keywords, as in Process(wear=0.0, up=True)",
    "probability chance": "for a random effect, let `then` be a list of (probability, changes)",
    "horizon discount": "give Process(criterion=...) an mdp.Discounted, an mdp.FiniteHorizon or a TimeHorizon",
}


class UnknownWord(InputError, AttributeError):
    """A method that a process does not have."""


def _hint(guess: str, synonyms: dict[str, str], known: list[str], kind: str) -> str:
    guess = guess.replace("reward_rate", "cost_rate") if kind == "keywords" else guess
    for word, others in synonyms.items():
        if word in known and guess in others.split():
            return f"write `{word}`"
    elsewhere = (hint for words, hint in _ELSEWHERE.items() if guess in words.split())
    return next(elsewhere, nearest(guess, known, kind))


def unknown_method(name: str) -> UnknownWord:
    hint = _hint(name.removeprefix("add_"), _METHODS, list(_METHODS), "methods")
    return UnknownWord(f'a Process has no "{name}"; {hint}')


def spelled(method: Callable[P, T]) -> Callable[P, T]:
    """The method, with an `InputError` in place of the `TypeError` for arguments that do not fit it."""
    signature = inspect.signature(method)
    keywords = [name for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD][1:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())

    @wraps(method)
    def checked(*arguments: Any, **options: Any) -> T:
        name = f'"{arguments[1]}"' if arguments[1:] and isinstance(arguments[1], str) else "..."
        place = f"{method.__name__.replace('__init__', 'Process')}({name})"
        if stray := [guess for guess in options if guess not in keywords and not takes_any]:
            raise InputError(
                f'{place}: there is no keyword "{stray[0]}"; {_hint(stray[0], _KEYWORDS, keywords, "keywords")}'
            )
        try:
            signature.bind(*arguments, **options)
        except TypeError as error:
            usage = ", ".join([*(f"{keyword}=..." for keyword in keywords), *["VARIABLE=..."] * takes_any])
            raise InputError(f"{place}: {error}; give keywords, from {usage}") from None
        return method(*arguments, **options)

    return checked
