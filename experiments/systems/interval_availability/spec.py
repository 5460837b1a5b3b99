"""The spec of the interval-availability system."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from experiments.distributions import DistributionSpec
from experiments.schema import Count, Positive, Probability, SystemSpec


class Spec(SystemSpec):
    k: Count
    n: Annotated[Count, Field(le=10_000)]
    lifetime: DistributionSpec
    repair: DistributionSpec
    horizon: Positive | None = None
    fractions: Annotated[tuple[Probability, ...], Field(min_length=1, max_length=200)] = (0, 0.01, 0.02, 0.05, 0.1, 0.2)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.k > self.n:
            raise ValueError(f"k = {self.k} is above n = {self.n}; no more units can work than there are")
        if self.horizon is None and "fractions" in self.model_fields_set:
            raise ValueError("horizon is missing; the fractions are shares of the capacity over that time")
        for name in ("lifetime", "repair"):
            if getattr(self, name).distribution.mean == 0:
                raise ValueError(f"{name} takes no time; give it a positive mean")
        return self

    @property
    def chances(self) -> dict[str, float]:
        """The name of each probability that is asked for, and its fraction."""
        return {f"P(loss <= {fraction:.15g})": fraction for fraction in self.fractions} if self.horizon else {}
