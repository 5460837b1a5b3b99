"""What the methods of a `Process` record, checked as far as it can be before the whole is known."""

import math
import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias

import numpy as np

import mdp
from discretize.graph.functions import is_function
from mdp.errors import InputError

Number: TypeAlias = float | Callable[..., Any]
"""A number, or a function that takes some of the variables by name."""

Condition: TypeAlias = bool | Callable[..., Any]
Changes: TypeAlias = Mapping[str, object] | Sequence[tuple[Number, Any]] | Callable[..., Any] | None


@dataclass(frozen=True)
class Continuous:
    """A continuous variable of a `Process` that cannot pass some value. One that can is declared by a plain float.

    Parameters
    ----------
    start : float
        Its value at the start.
    low, high : float, optional
        Its natural ends, as a workload has 0. A drift stops there, and a change that would pass one ends on it.

    Raises
    ------
    mdp.InputError
        If the start is not a finite number between the ends.

    Examples
    --------
    >>> from discretize import Continuous, Process
    >>> queue = Process(work=Continuous(0, low=0), fast=False)
    """

    start: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        numbers = all(isinstance(value, Real) for value in (self.start, self.low, self.high))
        if not (numbers and math.isfinite(self.start) and self.low <= self.start <= self.high and self.low < self.high):
            raise InputError(f"{self}: give numbers, with a finite start from low to high, as in Continuous(0, low=0)")


@dataclass(frozen=True)
class TimeHorizon:
    """The criterion of the expected total over a length of time. Functions may take the variable `time_left`.

    Parameters
    ----------
    time : float
        The length of the horizon. What would happen at its very end is not counted.
    terminal : float or function of the variables, optional
        Paid at the end; received, if the process has rewards.
    rate : float, optional
        The discount rate per unit of time.

    Raises
    ------
    mdp.InputError
        If the time is not positive, or the rate is negative.

    Examples
    --------
    >>> from discretize import Process, TimeHorizon
    >>> mission = Process(TimeHorizon(10, terminal=lambda wear: 2 * wear), wear=0.0)
    """

    time: float
    terminal: Number = 0.0
    rate: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.time, Real) and 0 < self.time < math.inf):
            raise InputError(f"TimeHorizon: time is {self.time!r}; give a finite number above 0")
        if not (isinstance(self.rate, Real) and 0 <= self.rate < math.inf):
            raise InputError(f"TimeHorizon: rate is {self.rate!r}; give a finite number, 0 or more")


Criterion = mdp.Average | mdp.Discounted | mdp.FiniteHorizon | mdp.Total | TimeHorizon


@dataclass(frozen=True)
class Discrete:
    """A count, a category or a flag. If its `values` are listed, it takes no others."""

    start: Hashable
    values: tuple[Hashable, ...] | None = None


def variable(name: str, given: Any) -> Continuous | Discrete:
    if isinstance(given, Continuous):
        return given
    if isinstance(given, Real) and not isinstance(given, Integral):
        return Continuous(float(given))
    if (isinstance(given, tuple) and any(isinstance(item, float) for item in given)) or given is float:
        raise InputError(
            f"Process: {name} is {given!r}; write {name}=0.0 for a continuous variable that starts at 0, "
            f"{name}=Continuous(0, low=0, high=1) for one with ends, or a list for one that takes those values only"
        )
    if isinstance(given, list | range | np.ndarray):
        values = tuple(map(plain, given))
        if not values:
            raise InputError(f"Process: {name} has no values; list them, with the one at the start first")
        return Discrete(values[0], values)
    if callable(given) or hasattr(given, "cdf") or isinstance(given, Mapping):
        raise InputError(
            f"Process: {name} is {given!r:.60}; give its value at the start, or a list of its values with that first"
        )
    return Discrete(plain(given))


def plain(value: Any) -> Hashable:
    """A discrete value in the hashable types of Python."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, set):
        return frozenset(value)
    return tuple(map(plain, value)) if type(value) in (list, tuple) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Transition:
    """What events and actions share."""

    place: str
    name: str
    when: Condition = True
    then: Changes = None
    draws: Mapping[str, object] = field(default_factory=dict)
    cost: Number = 0.0
    reward: Number = 0.0
    measures: Mapping[str, Number] = field(default_factory=dict)
    restarts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise InputError(f"{self.place}: its name is {self.name!r:.60}; give it a name first, as text")
        condition(f"{self.place}, when", self.when)
        for keyword, example in (("draws", '{"demand": normal(100, 20)}'), ("measures", '{"failures": 1}')):
            if not isinstance(given := getattr(self, keyword), Mapping):
                raise InputError(f"{self.place}: {keyword} is {given!r:.60}; give them by name, as in {example}")


@dataclass(frozen=True, eq=False, kw_only=True)
class EventDeclaration(Transition):
    after: object = None
    rate: Number | None = None
    as_soon_as: Condition | None = None
    age: str


@dataclass(frozen=True, eq=False, kw_only=True)
class ActionDeclaration(Transition):
    at: tuple[str, ...] = ()
    amount: tuple[str, Number, Number] | None = None
    time: object = 0.0
    obligatory: bool = False


@dataclass(frozen=True, eq=False)
class Wear:
    """A gamma process with a shape `rate` and a scale `size`, or a Wiener process with that drift and deviation.

    With `chain`, it is a Markov chain with those rates between its levels.
    """

    variable: str
    gamma: bool
    rate: Number
    size: Number
    when: Condition
    chain: Any = None


class Declared(Protocol):
    """All that a `Process` has recorded."""

    criterion: Criterion | None
    variables: dict[str, Continuous | Discrete]
    events: dict[str, EventDeclaration]
    actions: dict[str, ActionDeclaration]
    speeds: dict[str, Number]
    wears: list[Wear]
    rates: list[tuple[str, Number]]
    urgent: list[Condition]
    endings: list[Transition]
    bounds: dict[tuple[str, int], float]


def checked_criterion(criterion: object) -> Criterion | None:
    if not isinstance(criterion, Criterion | None):
        raise InputError(
            f"the criterion is {criterion!r:.60}; give mdp.Average(), mdp.Discounted(rate=...), mdp.Total(until=...), "
            "mdp.FiniteHorizon(steps) or TimeHorizon(time). Variables are keywords, as in Process(wear=0.0)"
        )
    return criterion


def condition(place: str, given: Any) -> Condition:
    """Text or a dict would count as true, whatever it says."""
    if not (isinstance(given, bool | np.bool_) or is_function(given)):
        raise InputError(f"{place} is {given!r:.60}; give a function of the variables, as in lambda wear: wear >= 10")
    return given


def identifier(name: object) -> str:
    return re.sub(r"\W+|^(?=\d)", "_", str(name))


def names(place: str, given: str | Collection[str] | None) -> tuple[str, ...]:
    listed = () if given is None else (given,) if isinstance(given, str) else given
    if not (isinstance(listed, Collection) and all(isinstance(name, str) for name in listed)):
        raise InputError(f"{place} is {given!r:.60}; give the name of an event, or a list of them")
    return tuple(listed)


def amount(place: str, given: Any) -> tuple[str, Number, Number] | None:
    if given is None:
        return None
    if isinstance(given, Mapping) and len(given) > 1:
        raise InputError(f"{place} has {len(given)} amounts; choose each in an action of its own, one after the other")
    name, bounds = next(iter(given.items()), ("", None)) if isinstance(given, Mapping) else ("", None)
    if not (
        isinstance(bounds, tuple | list)
        and len(bounds) == 2
        and all(isinstance(x, Real) or is_function(x) for x in bounds)
    ):
        raise InputError(
            f'{place}: amount is {given!r:.60}; give its name and bounds, as in {{"order": (0, math.inf)}}. '
            "Either bound may be a function of the variables"
        )
    return name, bounds[0], bounds[1]
