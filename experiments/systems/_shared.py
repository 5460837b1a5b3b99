"""What several systems need, such as the long-run figures of a finite model with their errors."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np

import mdp
import policies
from discretize import Estimate
from experiments.answer import Answer
from experiments.distributions import Level
from experiments.schema import Section

PRECISION = 0.003
"""The relative half-width of the value's interval at which a simulation may stop."""

Rates = Mapping[str, float]


def long_run(model: mdp.Model, policy: Any, derive: Callable[[Rates], Rates] = dict) -> dict[str, Estimate]:
    """Figures that `derive` makes from the model's measures, none of which is negative. An unknown error is NaN.

    The stationary distribution gives the measures, as it keeps the digits of a tiny one, and the solver bounds them.
    Each figure must be monotone in each measure, so that it is bounded by its values at the corners of those bounds.
    """
    rates = policies.long_run(model, policy)
    figures = derive(rates)
    try:
        solved = policies.evaluate(model, policy, tolerance=1e-10)
    except mdp.ConvergenceError:
        return {name: Estimate(float(figure), math.nan) for name, figure in figures.items()}
    ends = [np.maximum(solved.measures[name] + np.array([-1, 1]) * solved.measure_errors[name], 0.0) for name in rates]
    with np.errstate(all="ignore"):
        corners = [derive(dict(zip(rates, corner, strict=True))) for corner in product(*ends)]
        errors = {name: np.ptp([figure, *(each[name] for each in corners)]) for name, figure in figures.items()}
    return {name: Estimate(float(figure), float(errors[name]) + math.ulp(figure)) for name, figure in figures.items()}


def as_measures(figures: Mapping[str, Any]) -> dict[str, Any]:
    """The `measures` and `measure_errors` of an answer, from figures that have a `value` and an `error`."""
    return {
        "measures": {name: figure.value for name, figure in figures.items()},
        "measure_errors": {name: figure.error for name, figure in figures.items() if math.isfinite(figure.error)},
    }


def answer_of(result: policies.Result, **wording: Any) -> Answer:
    """A result with the other fields of an answer, such as its `words`."""
    shared = ("quantity", "value", "errors", "policy", "measures", "measure_errors", "convergence", "converged")
    return Answer(**{name: getattr(result, name) for name in shared} | wording)


class WearLevels(Section):
    """Wear in levels 0, 1, 2, ..., of which the last is failure. A level is both the wear and the reading of it."""

    @property
    def failure_level(self) -> int:
        raise NotImplementedError

    @property
    def failure_wear(self) -> int:
        return self.failure_level

    def wear_at(self, reading: Level) -> Level:
        return reading

    def reading_at(self, wear: Level) -> Level:
        return wear

    def in_readings(self, rule: policies.Regions) -> policies.Regions:
        return rule
