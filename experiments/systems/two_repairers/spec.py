"""The keys of a two-repairers spec."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidatorFunctionWrapHandler, WrapValidator, model_validator

import discretize
from experiments.distributions import DistributionSpec
from experiments.schema import Count, Finite, Flag, NonNegative, Section, SystemSpec

MOST_SPARES = 1000
MOST_SPARES_EMBEDDED = 499


def is_exponential(distribution: discretize.Distribution) -> bool:
    """Whether it is exponential under any name, such as a Weibull of shape 1."""
    mean = distribution.mean
    return mean > 0 and all(math.isclose(distribution.sf(x * mean), math.exp(-x)) for x in (0.1, 0.5, 1, 2, 5))


def _exponential(given: Any) -> Any:
    if not is_exponential(given.distribution):
        mean = given.distribution.mean or 1
        raise ValueError(f'this system needs an exponential time; give {{ family = "exponential", mean = {mean:g} }}')
    return given


def _word_or_distribution(given: Any, as_distribution: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(given, str):
        return as_distribution(given)
    if given not in ("optimal", "unlimited"):
        raise ValueError(f'"{given}" is not a patience time; give "optimal", "unlimited" or a distribution')
    return given


Exponential = Annotated[DistributionSpec, AfterValidator(_exponential)]


class Repairer(Section):
    repair: Exponential
    cost_rate: NonNegative = 0.0

    @property
    def rate(self) -> float:
        return 1 / self.repair.distribution.mean


class Expert(Repairer):
    trip_cost: NonNegative = 0.0


class Rule(Section):
    expert_stays: Flag
    patience: Annotated[DistributionSpec, WrapValidator(_word_or_distribution)]

    @property
    def kind(self) -> str:
        """Whether the patience time is "constant", "exponential", or "random" in another way."""
        if isinstance(self.patience, str) or len(set(self.patience.distribution.support)) == 1:
            return "constant"
        return "exponential" if is_exponential(self.patience.distribution) else "random"


class Spec(SystemSpec):
    spares: Annotated[Count, Field(le=MOST_SPARES)]
    lifetime: Exponential
    revenue_rate: Finite = 0.0
    regular: Repairer
    expert: Expert
    rule: Rule | None = None

    @model_validator(mode="after")
    def _can_be_embedded(self) -> Self:
        if self.rule and self.rule.kind == "random" and self.spares > MOST_SPARES_EMBEDDED:
            raise ValueError(
                f"spares is {self.spares}; give at most {MOST_SPARES_EMBEDDED}, "
                "or a rule.patience that is constant or exponential"
            )
        return self

    @property
    def failure_rate(self) -> float:
        return 1 / self.lifetime.distribution.mean

    def profit(self, amounts: dict[str, Any]) -> Any:
        """The profit that goes with these amounts of up time, busy time and trips."""
        return (
            self.revenue_rate * amounts["availability"]
            - self.regular.cost_rate * amounts["regular_busy"]
            - self.expert.cost_rate * amounts["expert_busy"]
            - self.expert.trip_cost * amounts["trip_rate"]
        )
