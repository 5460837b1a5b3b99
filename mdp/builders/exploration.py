"""Models from plain functions over labelled states, by exploring what can be reached."""

import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdp.arrays import Floats
from mdp.errors import InputError
from mdp.model import Model, quote

MAX_STATES = 2_000_000

Targets = Mapping[Any, float] | Iterable[tuple[Any, float]]
Actions = Callable[[Any], Iterable[Hashable]] | Iterable[Hashable]
Amount = Callable[[Any, Any], float] | float
Labels = Mapping[str, Callable[[Any], bool]]


@dataclass(frozen=True)
class Instant:
    """What `rates` returns for an action that takes no time: `Instant({next state: probability})`."""

    probabilities: Targets


def from_functions(
    start: Any,
    actions: Actions,
    transitions: Callable[[Any, Any], Targets],
    cost: Amount | None = None,
    time: Amount = 1.0,
    *,
    reward: Amount | None = None,
    measures: Mapping[str, Amount] | None = None,
    labels: Labels | None = None,
    max_states: int = MAX_STATES,
) -> Model:
    """The model of every state that can be reached from `start`, which is one state or a list of them.

    `actions(state)` lists what may be done; a plain list serves for all states. `transitions(state, action)` gives
    `{next state: probability}`, or a list of such pairs in which a state may repeat. `cost` (or `reward`), `time`
    and each of `measures` is an amount per step: a function of the state and the action, or a number. Each of
    `labels` is a test of the state that names a set, such as the goal of `Total`.

    >>> model = from_functions(
    ...     "up",
    ...     lambda state: ["run"] if state == "up" else ["repair"],
    ...     lambda state, action: {"up": 0.9, "down": 0.1} if action == "run" else {"up": 1},
    ...     cost=lambda state, action: 5 if action == "repair" else 0,
    ... )
    >>> list(model.state_labels)
    ['up', 'down']
    """
    found = _explore(start, actions, transitions, "probability", max_states)
    return Model.from_pairs(
        found.owners,
        found.rows,
        None if cost is None else found.amounts(cost, "cost"),
        found.amounts(time, "time"),
        reward=None if reward is None else found.amounts(reward, "reward"),
        measures={name: found.amounts(amount, name) for name, amount in (measures or {}).items()},
        **found.names(labels),
    )


def from_rates(
    start: Any,
    actions: Actions,
    rates: Callable[[Any, Any], Targets | Instant],
    cost_rate: Amount | None = None,
    cost: Amount | None = None,
    *,
    reward_rate: Amount | None = None,
    reward: Amount | None = None,
    measures: Mapping[str, Amount] | None = None,
    counts: Mapping[str, Amount] | None = None,
    labels: Labels | None = None,
    max_states: int = MAX_STATES,
) -> Model:
    """As `from_functions`, in continuous time: `rates(state, action)` gives `{next state: rate}` or an `Instant`.

    `cost_rate` and `measures` accrue per unit of time. `cost` and `counts` are lump sums, due each time the action
    is chosen; a rate from a state to itself is an event like any other, after which it is chosen again. With no
    positive rate the process stays where it is for ever.
    """
    maximise = reward is not None or reward_rate is not None
    if maximise == (cost is not None or cost_rate is not None):
        raise InputError("give either costs (cost_rate, cost) or rewards (reward_rate, reward)")
    if shared := set(measures or ()) & set(counts or ()):
        raise InputError(f'"{min(shared)}" is in both measures and counts; rename one')
    found = _explore(start, actions, rates, "rate", max_states)
    sense = "reward" if maximise else "cost"
    running = found.amounts((reward_rate if maximise else cost_rate) or 0, f"{sense}_rate")
    lump = found.amounts((reward if maximise else cost) or 0, sense)
    counted = {name: found.amounts(amount, name) for name, amount in (counts or {}).items()}
    rows, time = _embed(found, {sense: lump, **counted})
    objective: dict[str, Any] = {sense: lump + running * time}
    return Model.from_pairs(
        found.owners,
        rows,
        time=time,
        measures={name: found.amounts(rate, name) * time for name, rate in (measures or {}).items()} | counted,
        exponential=True,
        cost_rate=running,
        **objective,
        **found.names(labels),
    )


@dataclass(frozen=True)
class _Explored:
    """The reachable states, and for each pair its state's number, its action and its probabilities or rates."""

    states: list[Any]
    owners: list[int]
    actions: list[Any]
    rows: sparse.csr_array
    instant: list[int]

    def place(self, pair: int) -> str:
        return _place(self.states[self.owners[pair]], self.actions[pair])

    def amounts(self, amount: Amount, name: str) -> Floats:
        values = np.empty(len(self.owners))
        for pair, (owner, action) in enumerate(zip(self.owners, self.actions, strict=True)):
            value = amount(self.states[owner], action) if callable(amount) else amount
            if not _is_finite(value):
                raise InputError(f"{self.place(pair)}: {name} is {value!r}, not a finite number")
            values[pair] = value
        return values

    def names(self, labels: Labels | None) -> dict[str, Any]:
        sets = {name: np.array([bool(test(state)) for state in self.states]) for name, test in (labels or {}).items()}
        return {"state_labels": self.states, "action_labels": self.actions, "labels": sets}


def _place(state: Any, action: Any) -> str:
    return f"state {quote(state)}, action {quote(action)}"


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


def _explore(start: Any, actions: Actions, step: Callable[[Any, Any], Any], kind: str, max_states: int) -> _Explored:
    """Search breadth first, following positive weights only."""
    starts = list(start) if isinstance(start, list | range) else [start]
    try:
        numbers = {state: number for number, state in enumerate(dict.fromkeys(starts))}
    except TypeError:
        raise InputError(f"start: {start!r} cannot be a state; use a number, text or a tuple of them") from None
    if not numbers:
        raise InputError("start is an empty list; give at least one state")
    states = list(numbers)
    offered = actions if callable(actions) else _listed(actions, "every state")
    owners: list[int] = []
    taken, instant = [], []
    ends, columns, weights = array("q", [0]), array("q"), array("d")
    for owner, state in enumerate(states):
        for action in _listed(offered(state), f"state {quote(state)}") if callable(offered) else offered:
            targets, weight_kind = step(state, action), kind
            if isinstance(targets, Instant) and kind == "rate":
                instant.append(len(owners))
                targets, weight_kind = targets.probabilities, "probability"
            for target, weight in _positive(targets, weight_kind, state, action):
                columns.append(numbers.setdefault(target, len(states)))
                weights.append(weight)
                if len(numbers) > len(states):
                    states.append(target)
            owners.append(owner)
            taken.append(action)
            ends.append(len(columns))
            if len(states) > max_states:
                raise InputError(
                    f"more than {max_states:,} states can be reached, the latest being {quote(states[-1])}; "
                    "put a cap on what grows, or raise max_states"
                )
    rows = sparse.csr_array((np.array(weights), np.array(columns), np.array(ends)), shape=(len(owners), len(states)))
    rows.sum_duplicates()
    return _Explored(states, owners, taken, rows, instant)


def _listed(actions: Any, place: str) -> list[Any]:
    if isinstance(actions, str) or not isinstance(actions, Iterable):
        raise InputError(f"{place}: actions gave {actions!r}, not a list of actions")
    listed = list(actions)
    if not listed:
        raise InputError(f"{place} has no action; to end there, give it one that stays put at no cost")
    return listed


def _positive(targets: Any, kind: str, state: Any, action: Any) -> Iterable[tuple[Any, float]]:
    """The entries of positive weight in what the user's function returned."""
    try:
        entries = list(targets.items() if hasattr(targets, "items") else targets)
        for target, _ in entries:
            hash(target)
    except (TypeError, ValueError) as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise  # It arose inside the user's generator, and its own traceback says more.
        raise InputError(
            f"{_place(state, action)}: got {targets!r:.80}, not {{next state: {kind}}} "
            "with states that are numbers, text or tuples of them"
        ) from None
    for target, weight in entries:
        if not _is_finite(weight) or weight < 0:
            remedy = "; return Instant({...}) for a step that takes no time" if weight == math.inf else ""
            raise InputError(
                f"{_place(state, action)}: the {kind} to {quote(target)} is {weight}, "
                f"not a finite number of at least 0{remedy if kind == 'rate' else ''}"
            )
        if weight:
            yield target, weight


def _embed(found: _Explored, lumps: Mapping[str, Floats]) -> tuple[sparse.csr_array, Floats]:
    """The jump probabilities and the mean sojourn times."""
    outflow = found.rows.sum(axis=1)
    outflow[found.instant] = 1
    stuck = np.flatnonzero(outflow == 0)
    for name, lump in lumps.items():
        if lump[stuck].any():
            raise InputError(
                f"{found.place(stuck[np.flatnonzero(lump[stuck])[0]])}: there is no rate out, so the lump sum {name} "
                "has no step to belong to; put it on an Instant action that leads here"
            )
    # Staying for ever is a loop at any rate. The slowest in the model adds no new time scale.
    timed = np.delete(outflow, [*found.instant, *stuck])
    outflow[stuck] = timed.min() if timed.size else 1
    loops = sparse.csr_array((outflow[stuck], (stuck, np.asarray(found.owners)[stuck])), shape=found.rows.shape)
    rows = found.rows + loops
    rows.data /= np.repeat(outflow, np.diff(rows.indptr))
    time = 1 / outflow
    time[found.instant] = 0
    return rows, time
