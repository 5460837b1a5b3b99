"""The best long-run figure subject to bounds on others."""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from mdp.arrays import Floats
from mdp.chains import occupation
from mdp.constraints import mixtures
from mdp.constraints.vertices import ROUNDING, Mixture, Polytope, Vertex, optimum
from mdp.criteria import Average
from mdp.errors import ConvergenceError, InputError
from mdp.measures import amount, objective_name, require_model, with_cost
from mdp.model import Model, quote
from mdp.solving import evaluate


@dataclass(frozen=True, eq=False)
class ConstrainedSolution:
    """A stationary policy that is optimal from the model's initial state, as a probability for each pair.

    `bounds` holds both the optimum and the policy's own `value`. `randomised` gives `{state: {action: probability}}`
    where the policy draws lots. `measures` are its long-run figures. `shadow_prices` says, for each bounded measure,
    how much the value rises per unit by which that bound is raised; it is 0 where the bound does not bind.
    """

    value: float
    bounds: tuple[float, float]
    policy: Floats = field(repr=False)
    randomised: Mapping[Hashable, Mapping[Hashable, float]]
    measures: Mapping[str, float]
    shadow_prices: Mapping[str, float]


@dataclass(frozen=True)
class _Bound:
    """`sign` times the measure must be at most `sign` times the level."""

    name: str
    sign: int
    level: float

    def __str__(self) -> str:
        return f"{quote(self.name)} at {'most' if self.sign > 0 else 'least'} {self.level:.12g}"


def solve_constrained(
    model: Model,
    *,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    minimise: str | None = None,
    maximise: str | None = None,
    method: str = "auto",
    rtol: float = 1e-8,
) -> ConstrainedSolution:
    """Optimise the long-run cost or reward per time, with other long-run figures kept within bounds.

    A name is one of the model's measures, one of its labels (for the share of time spent there), or "cost" or "reward"
    for its own objective.

    Parameters
    ----------
    model : Model
    at_least, at_most : dict, optional
        Bounds on long-run figures per unit time, by name.
    minimise, maximise : str, optional
        The name of another objective than the model's own.
    method : str, default "auto"
        As for `solve`, which is called at each set of prices.
    rtol : float, default 1e-8

    Returns
    -------
    ConstrainedSolution
        Its `policy` is a probability for each pair, optimal from the initial state. It also has the `value`, its
        `bounds`, the `measures`, the states where the policy is `randomised`, and each bound's `shadow_prices`.

    Raises
    ------
    InputError
        If no policy meets the bounds. It says what can be attained.
    ConvergenceError
        If no stationary policy attains the optimum.

    Examples
    --------
    >>> import mdp
    >>> up = {"up": [1, 0, 0]}  # run, service, or be repaired
    >>> model = mdp.Model.from_pairs([0, 0, 1], [[0.5, 0.5], [1, 0], [1, 0]], cost=[0, 0, 6], measures=up)
    >>> best = mdp.solve_constrained(model, at_least={"up": 0.5})
    >>> round(best.value, 6), round(best.shadow_prices["up"], 6)
    (1.5, 3.0)
    """
    require_model(model, "a constraint")
    if minimise is not None and maximise is not None:
        raise InputError("give either minimise or maximise; `frontier` trades one measure against another")
    name = minimise or maximise or objective_name(model)
    sign = -1 if maximise or (model.maximise and not minimise) else 1
    bounds = [*_bounds(at_least, -1), *_bounds(at_most, 1)]
    amounts = np.array([*(bound.sign * amount(model, bound.name) for bound in bounds), sign * amount(model, name)])
    polytope = Polytope(model, amounts, method, rtol)
    known = [polytope.lowest(np.eye(len(amounts))[0])[0]]
    limits = _attainable_limits(polytope, known, bounds)
    mixture = optimum(polytope, known, limits)
    policy, visits = _attaining_policy(polytope, mixture, limits, sign)

    own = evaluate(with_cost(model, amounts[-1]), policy, Average(), rtol=rtol / 8)
    value, (lower, upper) = own.gain[model.initial], (bound[model.initial] for bound in own.bounds)
    # What the policy gains by overstepping a limit, within the tolerance, is not the optimum's to keep.
    upper += mixture.prices @ np.maximum(amounts[:-1] @ visits - limits, 0)
    low, high = sorted(float(sign * end) + 0.0 for end in (min(lower, mixture.floor), upper))
    prices = dict.fromkeys((bound.name for bound in bounds), 0.0)
    for bound, price in zip(bounds, mixture.prices, strict=True):
        prices[bound.name] -= float(sign * bound.sign * price)
    names = dict.fromkeys([objective_name(model), *model.measures, *prices, name])
    measures = {each: float(visits @ amount(model, each)) for each in names}
    policy.flags.writeable = False
    return ConstrainedSolution(
        float(sign * value) + 0.0, (low, high), policy, _lotteries(model, policy), measures, prices
    )


def _bounds(levels: Mapping[str, float] | None, sign: int) -> Iterator[_Bound]:
    for name, level in (levels or {}).items():
        if not isinstance(level, Real) or not math.isfinite(level):
            raise InputError(f"the bound on {quote(name)} is {level!r}; give a finite number")
        yield _Bound(name, sign, float(level))


def _attainable_limits(polytope: Polytope, known: list[Vertex], bounds: Sequence[_Bound]) -> Floats:
    """Take each measure as far as the bounds before it allow. This leaves a feasible mixture in `known`."""
    limits = np.array([bound.sign * bound.level for bound in bounds])
    for row, bound in enumerate(bounds):
        best = optimum(polytope, known, limits[:row])
        reached = best.figures[row]
        if limits[row] < min(best.floor, reached) - ROUNDING * best.sizes[row]:
            extreme = "least" if bound.sign > 0 else "most"
            message = f"no policy has {bound}: the {extreme} that can be attained is {bound.sign * reached + 0.0:.10g}"
            if best.prices.any():
                alone = polytope.lowest(np.eye(len(polytope.amounts))[row])[0].figures[row]
                others = " and ".join(map(str, bounds[:row]))
                message += f" with {others}, and {bound.sign * alone + 0.0:.10g} with no other bound"
            raise InputError(f"{message}; loosen a bound")
        limits[row] = max(limits[row], reached)
    return limits


def _attaining_policy(polytope: Polytope, mixture: Mixture, limits: Floats, sign: int) -> tuple[Floats, Floats]:
    """A stationary policy, and its visits, that is shown by evaluation to attain what the programme promises."""
    model, targets = polytope.model, np.append(limits, mixture.figures[-1])
    scales = np.where(targets != 0, np.abs(targets), np.abs(polytope.amounts).sum(axis=1) / model.time.sum())
    slack = polytope.rtol / 2 * scales + ROUNDING * mixture.sizes

    def candidates() -> Iterator[tuple[Floats, bool]]:
        for each in filter(None, (mixtures.purified(polytope, mixture, limits), mixture)):
            yield from ((policy, False) for policy in mixtures.stationary_policies(model, each))
        yield mixtures.linked_policy(polytope, mixture, slack), True

    shares = " and ".join(f"{weight:.4g}" for weight in mixture.weights)
    for policy, linked in candidates():
        visits = occupation(model, policy)
        if (polytope.amounts @ visits <= targets + slack).all():
            if linked:
                warnings.warn(
                    f"the optimum shares its time, as {shares}, between policies that keep to separate states; the "
                    "policy given passes between them very rarely, so only a very long run shows these figures",
                    stacklevel=3,
                )
            return policy, visits
    low, high = sorted((sign * mixture.floor, sign * targets[-1]))
    raise ConvergenceError(
        f"the optimum is {sign * targets[-1]:.10g}, but no stationary policy was found that attains it: it draws lots "
        f"once, with the chances {shares}, between policies that end in separate states; "
        "let the states remember that choice, or use a bound at a corner of the frontier",
        (low, high),
    )


def _lotteries(model: Model, policy: Floats) -> dict[Hashable, dict[Hashable, float]]:
    drawn: dict[Hashable, dict[Hashable, float]] = {}
    mixed = mixtures.by_state(model, np.sign(policy)) > 1
    for pair in np.flatnonzero((policy > 0) & mixed[model.states]).tolist():
        drawn.setdefault(model.state_labels[model.states[pair]], {})[model.action_labels[pair]] = float(policy[pair])
    return drawn
