"""From an optimum, in costs and pairs, back to the user's terms."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from mdp.arrays import Floats, repeated
from mdp.canonical.problem import Problem
from mdp.components import ComponentModel
from mdp.criteria import Average, Criterion, FiniteHorizon, Reach
from mdp.model import Model
from mdp.solution import Solution
from mdp.solvers.settings import Optimum, Settings

AnyModel = Model | ComponentModel
_Model = TypeVar("_Model", bound=AnyModel)
_PREVIEW = 12


class Preview(Sequence):
    """The labels of the first few states and, where the policy has one, of the action. Worked out when asked for."""

    def __init__(self, model: AnyModel, policy: Any) -> None:
        self._states, self._count = model.state_labels, min(model.n_states, _PREVIEW)
        named = policy.size and policy.dtype.kind != "f"
        self._actions = (model.first_pair, model.action_labels, policy) if named and isinstance(model, Model) else None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        state = range(self._count)[index]
        if isinstance(state, range):
            return tuple(self[each] for each in state)
        if self._actions is None:
            return str(self._states[state]), ""
        first_pair, labels, policy = self._actions
        return str(self._states[state]), str(labels[int(first_pair[state] + policy.flat[state])])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def oriented(model: _Model, criterion: Criterion) -> _Model:
    """Under `Reach` it is the criterion, and not the model, that says whether to maximise."""
    if not isinstance(criterion, Reach) or not isinstance(model, AnyModel):
        return model
    twin = copy.copy(model)
    object.__setattr__(twin, "maximise", bool(criterion.maximise))
    return twin


def solution_of(model: AnyModel, criterion: Criterion, settings: Settings, optimum: Optimum, policy: Any) -> Solution:
    """The solution for an optimum, with its `policy` as the user sees it."""
    values = optimum.values - optimum.values[model.initial] if isinstance(criterion, Average) else optimum.values
    return Solution(
        _per_state(model, optimum.gain),
        _per_state(model, values),
        policy,
        bounds_of(model, optimum.lower, optimum.upper),
        criterion,
        "backward induction" if isinstance(criterion, FiniteHorizon) else settings.method,
        settings.iterations,
        Preview(model, policy),
    )


def bounds_of(model: AnyModel, lower: Any, upper: Any) -> tuple[Floats, Floats]:
    """Bounds on costs as bounds in the user's sign."""
    lower, upper = (upper, lower) if model.maximise else (lower, upper)
    return _per_state(model, lower), _per_state(model, upper)


def warn_of_rounding(problem: Problem, settings: Settings, optimum: Optimum, statewise: bool) -> None:
    """Warn if rounding has left the answer much less accurate than anyone would expect."""
    if optimum.tight:
        return
    if statewise:
        gaps = np.where(optimum.upper - optimum.lower > max(settings.atol, 1e-290), optimum.upper - optimum.lower, 0.0)
        if count := np.count_nonzero(gaps > max(settings.rtol, 1e-6) * abs(optimum.values)):
            warnings.warn(f"in {count:,} states rounding keeps the bounds further apart than was asked", stacklevel=5)
        return
    value = optimum.gain if problem.average else optimum.values
    gap = np.fmax.reduce(optimum.upper - optimum.lower, axis=None)
    size = np.max(np.abs(value), where=np.isfinite(value), initial=0.0)
    if gap > settings.atol + max(settings.rtol, 1e-6) * size:
        usual = abs(problem.cost).mean() / (problem.weight.mean() if problem.average else 1.0)
        if problem.explicit and gap > 1e-9 * usual:
            warnings.warn(f"rounding keeps the bounds {gap:.2g} apart, which is more than was asked", stacklevel=5)


def _per_state(model: AnyModel, amounts: Any) -> Floats:
    amounts = 0.0 - amounts if model.maximise else amounts
    if isinstance(amounts, float):
        return repeated(amounts, model.n_states)
    return amounts if amounts.shape == (model.n_states,) else np.broadcast_to(amounts, model.n_states)
