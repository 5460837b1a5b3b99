"""One unit, replaced when it fails or, more cheaply, before: at what age to replace it."""

import math
import warnings
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AliasChoices, Field, model_validator

import mdp
import policies
from discretize import Action, Reset, Run, System
from experiments.answer import Alternative, Answer
from experiments.distributions import DistributionSpec
from experiments.runtime.progress import refinement_progress
from experiments.schema import NonNegative, Section, SystemSpec
from experiments.systems._shared import PRECISION
from policies import Interval, Regions


class Rule(Section):
    limit: Annotated[float, Field(strict=True, gt=0, validation_alias=AliasChoices("limit", "age"))]


class Spec(SystemSpec):
    lifetime: DistributionSpec
    preventive_cost: NonNegative = 0.0
    failure_cost: NonNegative = 0.0
    discount_rate: NonNegative = 0.0
    rule: Rule | None = None

    @model_validator(mode="after")
    def _lives(self) -> Self:
        if self.lifetime.distribution.mean == 0:
            raise ValueError("lifetime is always 0, so the unit never works; give it a positive mean")
        return self


def describe(spec: Spec) -> System:
    """The system for `policies.optimise` and `policies.evaluate`."""

    def renew(cost: float, measure: str) -> Action:
        return Action(Reset("age", 0), to="age", time=0, cost=cost, measures={measure: 1})

    run = Action(Run("age", lifetime=spec.lifetime.distribution, event="failed"))
    modes = {
        "age": {"run": run, "replace": renew(spec.preventive_cost, "preventive_rate")},
        "failed": {"replace": renew(spec.failure_cost, "failure_rate")},
    }
    return System({"age": (0, math.inf)}, modes)


def _criterion(spec: Spec) -> mdp.Discounted | mdp.Average:
    return mdp.Discounted(rate=spec.discount_rate) if spec.discount_rate else mdp.Average()


def solve(spec: Spec, method: str = "auto", cells: int | None = None) -> Answer:
    system, criterion, scale = describe(spec), _criterion(spec), spec.discount_rate or 1.0
    if not spec.failure_cost:
        warnings.warn(
            "failure_cost is 0 or missing, so a failure costs nothing; give the whole cost of replacing a failed unit",
            stacklevel=2,
        )

    def worth(limit: float, **how: Any) -> policies.Result:
        rules = {"age": policies.control_limit("age", "run", "replace", limit)}
        return policies.evaluate(system, rules, criterion, tolerance=spec.tolerance, **how)

    if spec.rule:
        result = worth(spec.rule.limit, method=method, cells=cells)
    elif _has_no_best_age(spec):
        raise mdp.InputError("preventive_cost is 0, so ever earlier is ever better; give it a positive value")
    else:
        with refinement_progress() as progress:
            result = policies.optimise(
                system, criterion, tolerance=spec.tolerance, method=method, progress=progress, cells=cells
            )
    every_age = result.policy["age"]
    rule = _from_new(every_age)
    never = worth(math.inf, order=0)
    return Answer(
        "discount rate times present cost" if spec.discount_rate else "cost per time",
        scale * result.value,
        {source: scale * error for source, error in result.errors.items()},
        _words(spec, rule, every_age),
        {"age": rule},
        result.measures,
        result.measure_errors,
        alternatives=[Alternative("run_to_failure", "run to failure", scale * never.value, scale * never.error)],
        convergence=[(cells, scale * value) for cells, value in result.convergence],
        extra={"every_age": every_age.to_json()},
        converged=result.converged,
        model=result.model,
    )


def _has_no_best_age(spec: Spec) -> bool:
    """If prevention is free, the cost goes with the failures per time, which may be least as the age tends to 0."""
    life = spec.lifetime.distribution
    if spec.preventive_cost or not spec.failure_cost or life.support[0] > 0 or life.cdf(0.0) > 0:
        return False
    ages = life.quantile(np.append(1e-12, np.linspace(0.001, 0.999, 200)))
    rates = life.cdf(ages) / life.limited_mean(ages)
    return bool(rates[0] < (1 - 1e-6) * rates[1:].min())


def _words(spec: Spec, rule: Regions, every_age: Regions) -> list[str]:
    if not rule.boundaries:
        return ["never replace before failure"]
    (limit,), sure_ages = rule.boundaries, spec.lifetime.distribution.atoms[0]
    just_before = np.any((sure_ages > limit) & (sure_ages < limit * (1 + 1e-7)))
    age = rule.where("replace").split()[-1]
    words = [f"replace at failure, or {'just before' if just_before else 'at'} age {age}"]
    if 2 < len(every_age.actions) < 8:
        words.append(f"for a unit that is older already, the rule is to run {every_age.where('run')}")
    return words


def _from_new(rule: Regions) -> Regions:
    """The regions that a new unit can reach: none lies past its first replacement."""
    kept = rule.actions.index("replace") if "replace" in rule.actions else len(rule.boundaries)
    return replace(rule, actions=rule.actions[: kept + 1], boundaries=rule.boundaries[:kept], errors=rule.errors[:kept])


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, Interval]:
    found = policies.simulate(describe(spec), answer.policy, seed, criterion=_criterion(spec), precision=PRECISION)
    value, scale = found["value"], spec.discount_rate or 1.0
    return found | {"value": Interval(scale * value.estimate, scale * value.low, scale * value.high, value.confidence)}
