"""An optimal policy: its rules to read, by name, and its action in any state."""

import pickle
import textwrap
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from discretize.graph.functions import Bound, nearest, state_text
from discretize.graph.nodes import WAIT
from discretize.graph.points import Points
from mdp.arrays import Bools, Floats, Ints
from mdp.compiled import kernel
from mdp.errors import InputError
from policies.rules.basic import Drawn, Regions

State = Mapping[str, Hashable]


@dataclass(frozen=True, eq=False)
class Surface:
    """Functions on a grid, `values[k, i, j, ...]`, that are linear along each axis between its points."""

    lines: Mapping[str, Floats]
    values: Floats

    def at(self, points: Points) -> Floats:
        lines = [*self.lines.values()] or [np.zeros(1)]
        places = np.array([points[axis] for axis in self.lines] or [np.zeros(points.size)], dtype=float)
        firsts = np.append(0, np.cumsum([len(line) for line in lines]))
        return _multilinear(np.concatenate(lines), firsts, self._by_node, places).T

    @cached_property
    def _by_node(self) -> Floats:
        return np.ascontiguousarray(self.values.reshape(len(self.values), -1).T)


@kernel
def _multilinear(lines: Floats, firsts: Ints, values: Floats, places: Floats) -> Floats:
    found, left, share = (
        np.zeros((places.shape[1], values.shape[1])),
        np.empty(len(places), np.int64),
        np.empty(len(places)),
    )
    for i in range(places.shape[1]):
        for axis in range(len(places)):
            line, x = lines[firsts[axis] : firsts[axis + 1]], places[axis, i]
            left[axis] = k = max(min(np.searchsorted(line, x, side="right") - 1, len(line) - 2), 0)
            share[axis] = min(max((x - line[k]) / (line[k + 1] - line[k]), 0.0), 1.0) if len(line) > 1 else 0.0
        for corner in range(1 << len(places)):
            node, weight = 0, 1.0
            for axis in range(len(places)):
                side = (corner >> axis) & 1
                node = node * (firsts[axis + 1] - firsts[axis]) + left[axis] + side
                weight *= share[axis] if side else 1 - share[axis]
            for k in range(values.shape[1] if weight else 0):
                found[i, k] += weight * values[node, k]
    return found


@dataclass(eq=False)
class Entry:
    """The rule in one discrete state, at one `moment`, where each condition of `domain` has its truth.

    It is `regions` over one variable or none. Over more, it takes the one of `names` whose gap is least.
    `tied` are the actions that are as good as a constant rule's. `shown` holds the regions on some lines of a surface.
    A state that draws lots has `chances` for its names, and `regions` holds the likeliest.
    """

    state: State
    moment: str | None
    regions: Regions | None = None
    names: Sequence[str] = ()
    gaps: Surface | None = None
    domain: Sequence[tuple[Bound, bool]] = ()
    tied: tuple[str, ...] = ()
    shown: Sequence[tuple[Mapping[str, float], Regions]] = ()
    ignored: tuple[str, ...] = ()
    chances: tuple[float, ...] = ()

    @property
    def axes(self) -> tuple[str, ...]:
        return (
            tuple(self.gaps.lines) if self.gaps else (self.regions.axis,) if self.regions and self.regions.axis else ()
        )

    def holds(self, at: Points) -> Bools:
        """Whether each state is in the domain, as far as its coordinates tell."""
        known = [c.holds(at) == truth for c, truth in self.domain if c.reads <= at.coordinates.keys()]
        return np.all([np.ones(at.size, bool), *known], axis=0)

    def __getstate__(self) -> bytes:
        import cloudpickle  # the domain holds the user's own functions

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def choose(self, at: Points) -> tuple[Sequence[str], Ints]:
        """Some names, and the position among them of what is chosen at each state."""
        if self.gaps is not None:
            return self.names, self.gaps.at(at).argmin(axis=0)
        assert self.regions is not None
        return self.regions.actions, self.regions.region(at[self.regions.axis]) if self.axes else np.zeros(
            at.size, np.intp
        )


def key_of(state: State) -> frozenset[tuple[str, Hashable]]:
    return frozenset(state.items())


@dataclass(frozen=True, eq=False)
class Policy(Drawn, Mapping[str, Any]):
    """A policy, as a mapping from the name of each decision to its rule, and as a function of the variables.

    Printing it gives the rules in words and tables. Calling it with the variables by name, and with `moment` for a
    decision that follows an event, gives the action's name, or `(name, amount)`. Where there is no choice it gives
    None.

    Examples
    --------
    >>> import policies
    >>> from experiments.gallery import two_speeds
    >>> policy = policies.optimise(two_speeds.model()).policy
    >>> policy(fast=False, work=5.0), policy(fast=True, work=5.0)
    ('speed up', 'wait')
    """

    entries: Sequence[Entry] = field(repr=False)
    amounts: Mapping[tuple[Hashable, str], Surface] = field(repr=False)
    tabulate: Callable[[], Mapping[str, Any]] = field(repr=False)
    variables: Sequence[str] = ()
    lottery: Sequence[tuple[float, "Policy"]] = ()
    levels: Mapping[str, Collection[Hashable]] = field(default_factory=dict, repr=False)

    @cached_property
    def rules(self) -> Mapping[str, Any]:
        return self.tabulate()

    @cached_property
    def _by_state(self) -> dict[tuple[Hashable, str | None], list[Entry]]:
        found: dict[tuple[Hashable, str | None], list[Entry]] = {}
        for entry in self.entries:
            found.setdefault((key_of(entry.state), entry.moment), []).append(entry)
        return found

    def entries_at(self, state: State, moment: str | None) -> list[Entry]:
        return self._by_state.get((key_of(state), moment), [])

    def at(self, moment: str | None = None, **state: Hashable) -> Regions | None:
        """The rule, with its action gaps, where all the discrete variables have these values.

        It is over the one continuous variable that matters there, or else constant. It is None if there is no choice,
        or if it depends on several.
        """
        return next((entry.regions for entry in self.entries_at(state, moment)), None)

    def __getitem__(self, name: str) -> Any:
        if name not in self.rules:
            raise KeyError(f'there is no decision "{name}"; {nearest(name, self.rules, "decisions")}')
        return self.rules[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.rules)

    def __len__(self) -> int:
        return len(self.rules)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "rules": self.rules, "tabulate": dict}

    def __str__(self) -> str:
        if len(self.rules) < 2 and not any(" = " in name or ", at " in name for name in self.rules):
            return next(map(str, self.rules.values()), "there is nothing to choose")
        texts = ((name, str(rule)) for name, rule in self.rules.items())
        return "\n".join(
            f"{name}:\n{textwrap.indent(text, '  ')}" if "\n" in text else f"{name}: {text}" for name, text in texts
        )

    def __call__(self, moment: str | None = None, **variables: Any) -> str | tuple[str, float] | None:
        if self.lottery:
            raise InputError("this policy draws one of several at the start; call one of those in `policy.lottery`")
        if isinstance(moment, Mapping):
            return self(**moment, **variables)
        if listed := [name for name, x in variables.items() if isinstance(x, list | np.ndarray | dict)]:
            raise InputError(f"a policy takes one state at a time; give {listed[0]} as one value")
        if stray := [name for name in variables if name not in self.variables]:
            raise InputError(f'there is no variable "{stray[0]}"; {nearest(stray[0], self.variables, "variables")}')
        given = {name: frozenset(x) if isinstance(x, set) else x for name, x in variables.items()}
        at = Points(1, _Needed({name: float(x) for name, x in given.items() if isinstance(x, int | float | np.number)}))
        answers = set()
        for name, x in given.items():
            if name in self.levels and x not in self.levels[name]:
                raise InputError(f"{name} is never {x!r}; {nearest(x, list(self.levels[name])[:20], 'values')}")
        for entry in self._matching(given, moment):
            if entry.holds(at)[0]:
                names, (chosen,) = entry.choose(at)
                amount = self.amounts.get((key_of(entry.state), names[chosen]))
                answers.add((names[chosen], float(amount.at(at)[0, 0])) if amount else names[chosen])
        if len(answers) > 1:
            missing = dict.fromkeys(
                name for entry in self._matching(given, moment) for name in entry.state if name not in given
            )
            raise InputError(
                f"at {state_text(given)} the action depends on more; give {', '.join(missing) or 'every variable'} too"
            )
        return answers.pop() if answers else None

    def _matching(self, given: State, moment: str | None) -> list[Entry]:
        """The entries that agree with the given values. Without a moment, those at any moment come first."""
        state = {name: x for name, x in given.items() if self.entries and name in self.entries[0].state}
        if found := self.entries_at(state, moment):
            return found
        found = [entry for entry in self.entries if all(given.get(name, x) == x for name, x in entry.state.items())]
        return [e for e in found if e.moment == moment] or [e for e in found if moment is None or e.moment is None]


class _Needed(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise InputError(f"here the rule depends on {name}; give it too, as in policy({name}=...)")


def levels_in(states: Iterable[State]) -> dict[str, dict[Hashable, None]]:
    """The values that each discrete variable takes."""
    found: dict[str, dict[Hashable, None]] = {}
    for state in states:
        for name, value in state.items():
            found.setdefault(name, {})[value] = None
    return found


def constant(action: str = WAIT) -> Regions:
    return Regions("", (action,))
