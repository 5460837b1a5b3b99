"""Models from plain functions over labelled states, from transition rates, and from other libraries' arrays."""

import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from mdp.arrays import Floats
from mdp.errors import InputError
from mdp.model import Model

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
        cost_rate=-running if maximise else running,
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
    return f'state "{state}", action "{action}"'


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
    owners, taken, instant = [], [], []
    ends, columns, weights = array("q", [0]), array("q"), array("d")
    for owner, state in enumerate(states):
        for action in _listed(offered(state), f'state "{state}"') if callable(offered) else offered:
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
                    f'more than {max_states:,} states can be reached, the latest being "{states[-1]}"; '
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
                f'{_place(state, action)}: the {kind} to "{target}" is {weight}, '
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


def from_arrays(
    transitions: Any,
    cost: Any = None,
    time: Any = 1.0,
    *,
    reward: Any = None,
    states: Any = None,
    actions: Any = None,
    layout: Literal["quantecon", "mdptoolbox"] | None = None,
) -> Model:
    """A model from arrays in QuantEcon's or pymdptoolbox's layout. Sparse input is never made dense.

    `transitions` is indexed `[state, action, next]` (QuantEcon), `[action][state, next]` (pymdptoolbox), or
    `[pair, next]` with each pair's `states` and `actions` (QuantEcon's `s_indices` and `a_indices`). `layout` is
    needed only when the shape fits both. `cost` (or `reward`) and `time` are indexed `[state, action]`, `[state]`,
    `[pair]`, or like `transitions`. A reward of minus infinity, or an infinite cost, forbids the action.
    """
    if (cost is None) == (reward is None):
        raise InputError("give either cost or reward")
    rows, shape = _stack(transitions, "transitions")
    if len(shape) == 2:
        if states is None:
            raise InputError(f"transitions has the shape {shape}, a row per pair; give each row's state in `states`")
        if np.shape(states) != shape[:1] or (actions is not None and np.shape(actions) != shape[:1]):
            raise InputError(f"states and actions need one entry for each of the {shape[0]} rows of transitions")
        grid = None
    else:
        if states is not None or actions is not None:
            raise InputError(f"states and actions go with a row per pair, but transitions has the shape {shape}")
        outer, inner = np.divmod(np.arange(rows.shape[0]), shape[1])
        by_state = _layout(transitions, shape, layout) == "quantecon"
        states, actions = (outer, inner) if by_state else (inner, outer)
        grid = (shape[2], rows.shape[0] // shape[2])

    def per_pair(amount: Any, name: str) -> Floats:
        values, given = _stack(amount, name)
        if given == shape:
            return _row_means(rows, values)
        values = values.toarray() if sparse.issparse(values) else values
        if given == () or (grid is None and given == shape[:1]):
            return np.broadcast_to(values, rows.shape[:1])
        if grid is not None and given in (grid, grid[:1]):
            return values[states, actions] if given == grid else values[states]
        raise InputError(f"{name} has the shape {given}, not {grid or shape[:1]} or {shape}")

    sense = "cost" if reward is None else "reward"
    amounts = per_pair(cost if reward is None else reward, sense)
    forbidden = amounts == (np.inf if reward is None else -np.inf)
    allowed = np.flatnonzero(~forbidden) if forbidden.any() else slice(None)
    objective: dict[str, Any] = {sense: amounts[allowed]}
    return Model.from_pairs(
        np.asarray(states)[allowed],
        rows[allowed] if forbidden.any() else rows,
        time=per_pair(time, "time")[allowed],
        action_labels=None if actions is None else np.asarray(actions)[allowed].tolist(),
        **objective,
    )


def _is_matrix_list(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object)
    return listed and any(sparse.issparse(item) or getattr(item, "ndim", 0) == 2 for item in value)


def _stack(value: Any, name: str) -> tuple[Any, tuple[int, ...]]:
    """`value` with the first two of three indices merged into one, and its shape before that."""
    try:
        if _is_matrix_list(value):
            blocks = [sparse.csr_array(block, dtype=float) for block in value]
            if len({block.shape for block in blocks}) > 1:
                raise ValueError(f"its matrices have the shapes {[block.shape for block in blocks]}")
            return sparse.vstack(blocks, format="csr"), (len(blocks), *blocks[0].shape)
        whole = value if sparse.issparse(value) else np.asarray(value, dtype=float)
        flat = whole.reshape((-1, whole.shape[2])) if whole.ndim == 3 else whole
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    return sparse.csr_array(flat) if sparse.issparse(flat) else flat, whole.shape


def _layout(transitions: Any, shape: tuple[int, ...], layout: str | None) -> str:
    axes = {"quantecon": 0, "mdptoolbox": 1} if len(shape) == 3 else {}
    fitting = [name for name, axis in axes.items() if shape[axis] == shape[2] and layout in (None, name)]
    if not fitting:
        raise InputError(
            f'transitions has the shape {shape}{f" and layout is {layout!r}" if layout else ""}; "quantecon" needs '
            '(states, actions, states) and "mdptoolbox" needs (actions, states, states)'
        )
    if len(fitting) > 1 and shape[0] > 1 and not _is_matrix_list(transitions):
        raise InputError(
            f"transitions has the shape {shape}, which does not show whether states or actions come first; "
            'give layout="quantecon" (states first) or layout="mdptoolbox" (actions first)'
        )
    return fitting[-1]


def _row_means(rows: Any, amounts: Any) -> Floats:
    """The expectation of amounts that depend on the next state. Those of impossible moves are not looked at."""
    entries = sparse.coo_array(rows)
    entries.eliminate_zeros()
    return np.bincount(entries.row, entries.data * amounts[entries.row, entries.col], rows.shape[0])
