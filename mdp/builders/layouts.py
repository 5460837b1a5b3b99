"""Models from arrays as other libraries lay them out."""

from typing import Any, Literal

import numpy as np
from scipy import sparse

from mdp.arrays import Floats
from mdp.errors import InputError
from mdp.model import Model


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
    return np.bincount(entries.row, entries.data * amounts[entries.row, entries.col], rows.shape[0]).astype(float)
