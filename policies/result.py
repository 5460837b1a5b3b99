"""What optimising or evaluating gives, for a model of any kind."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import mdp
from discretize import Estimate

NO_RULE = "no rule is shown, since the error is larger than the value"


@dataclass(frozen=True)
class Result:
    """A policy, its value and its measures, each with how far it may be off.

    Attributes
    ----------
    value : float
        The criterion at the start: `quantity` says which.
    errors : dict
        The parts of `error`, by source.
    policy : mapping
        The rule of each decision, by name. For a `Process` or a finite model it is a `Policy`, which can be called.
    measures, measure_errors : dict
        Long-run amounts per time or, under a total or a horizon, expected totals. An unknown error is absent.
    convergence : tuple
        The number of unknowns and the value in each round of refinement.
    quantity : str
        The value's name, such as "cost per time".
    converged : bool
        Whether the error is within the tolerance.
    shadow_prices : dict
        For each bounded measure, the change in the value per unit by which its bound is raised.
    compared : tuple of discretize.Estimate
        The value and the error of each rule in `compare`.
    model : mdp.Model, mdp.ComponentModel or None
        The finite model that was solved last. Where collocation gave the answer, it is the chain that confirmed it.
    solution : mdp.Solution or None
        That model's solution. With constraints it is that of the cost with the bounded measures priced in.

    Examples
    --------
    >>> import policies
    >>> from experiments.gallery import virtual_age
    >>> best = policies.optimise(virtual_age.model())
    >>> best.quantity, round(best.value, 5), best.converged
    ('cost per time', 3.34365, True)
    """

    value: float
    errors: Mapping[str, float]
    policy: Any
    measures: Mapping[str, float] = field(default_factory=dict)
    measure_errors: Mapping[str, float] = field(default_factory=dict)
    convergence: tuple[tuple[int, float], ...] = ()
    quantity: str = "value"
    converged: bool = True
    shadow_prices: Mapping[str, float] = field(default_factory=dict)
    compared: tuple[Estimate, ...] = ()
    model: Any = field(default=None, repr=False, compare=False)
    solution: mdp.Solution | None = field(default=None, repr=False, compare=False)

    @property
    def error(self) -> float:
        """How far the value may be from the truth."""
        return sum(self.errors.values())

    @property
    def _is_vague(self) -> bool:
        return not self.converged and self.error > abs(self.value)

    def __str__(self) -> str:
        lines = (
            [str(self.policy)] if callable(self.policy) else [f"{mode}: {rule}" for mode, rule in self.policy.items()]
        )
        lines = [NO_RULE] if any(lines) and self._is_vague else lines
        missed = "" if self.converged else " (NOT CONVERGED: the tolerance was not met)"
        lines.append(f"{self.quantity}: {self.value:.9g} ± {self.error:.2g}{missed}")
        for name, figure in self.measures.items():
            lines.append(
                f"{name}: {figure:.7g}" + (f" ± {self.measure_errors[name]:.2g}" if name in self.measure_errors else "")
            )
        lines += [f"shadow price of {name}: {price:.5g}" for name, price in self.shadow_prices.items()]
        return "\n".join(filter(None, lines))

    def _repr_html_(self) -> str:
        rules = () if self._is_vague else self.policy.values()
        return f"<pre>{html.escape(str(self))}</pre>" + "".join(rule._repr_html_() for rule in rules)


def with_measures(result: Result, measures: Mapping[str, Estimate]) -> Result:
    errors = {name: measure.error for name, measure in measures.items() if math.isfinite(measure.error)}
    return replace(result, measures={name: measure.value for name, measure in measures.items()}, measure_errors=errors)


def beside_limit(own: Result, limit: Result, tolerance: float) -> Result:
    """The result on one grid, with errors that cover its distance from the limit of all grids."""
    errors = {**own.errors, "discretisation": abs(own.value - limit.value) + limit.error}
    measures = {
        name: Estimate(x, abs(x - limit.measures[name]) + limit.measure_errors.get(name, math.inf))
        for name, x in own.measures.items()
    }
    converged = sum(errors.values()) <= tolerance * abs(own.value)
    return with_measures(replace(own, errors=errors, converged=converged), measures)


def quantity(maximise: bool, discounted: bool, total: bool) -> str:
    money = "reward" if maximise else "cost"
    return f"discounted {money}" if discounted else f"total {money}" if total else f"{money} per time"
