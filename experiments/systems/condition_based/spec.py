"""The spec of the condition-based system."""

from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, field_validator, model_validator
from scipy.sparse.csgraph import breadth_first_order

from discretize.embedding import square_matrix
from experiments.distributions import GammaWear
from experiments.schema import Count, NonNegative, Positive, Probability, Section, SystemSpec

MOST_UNITS = 24
ROW_SUM_TOLERANCE = 1e-9


class MatrixWear(Section):
    """Wear levels 0, 1, 2, ... from one inspection to the next. Level 0 is new and the last level is failure."""

    transition: Annotated[list[list[Probability]], Field(min_length=2, max_length=2000)]

    @property
    def failure_level(self) -> int:
        return len(self.transition) - 1

    @field_validator("transition")
    @classmethod
    def _wears_out(cls, rows: list[list[float]]) -> list[list[float]]:
        matrix = square_matrix(rows, "transition matrix")
        sums = matrix.sum(axis=1)
        for level in np.flatnonzero(np.abs(sums - 1) > ROW_SUM_TOLERANCE)[:1]:
            raise ValueError(f"the probabilities in row {level} sum to {sums[level]:.12g}, not 1")
        failing = breadth_first_order(matrix.T > 0, len(matrix) - 1, return_predecessors=False)
        for level in np.setdiff1d(np.arange(len(matrix)), failing)[:1]:
            raise ValueError(f"a unit at level {level} never fails; the last level, failure, must be within its reach")
        return (matrix / sums[:, None]).tolist()


def _kind(wear: Any) -> str:
    gamma = isinstance(wear, dict) and "transition" not in wear and wear.keys() & GammaWear.model_fields.keys()
    return "gamma process" if gamma or isinstance(wear, GammaWear) else "matrix"


Wear = Annotated[
    Annotated[MatrixWear, Tag("matrix")] | Annotated[GammaWear, Tag("gamma process")], Discriminator(_kind)
]


class Unit(Section):
    wear: Wear
    preventive_cost: NonNegative = 0.0
    failure_cost: NonNegative = 0.0


class Rule(Section):
    """Replace a unit from `limit` on, or from `opportunity_limit` on along with another. A list has one per unit."""

    limit: NonNegative | list[NonNegative]
    opportunity_limit: NonNegative | list[NonNegative] | None = None


class Spec(SystemSpec):
    inspection_interval: Positive
    setup_cost: NonNegative = 0.0
    units: (
        Annotated[Count, Field(le=MOST_UNITS)] | Annotated[list[Unit], Field(min_length=1, max_length=MOST_UNITS)]
    ) = 1
    wear: Wear | None = None
    preventive_cost: NonNegative = 0.0
    failure_cost: NonNegative = 0.0
    rule: Rule | None = None

    @cached_property
    def members(self) -> list[Unit]:
        """Every unit. A listed one that leaves out a cost has the spec's."""
        costs = {"preventive_cost": self.preventive_cost, "failure_cost": self.failure_cost}
        if isinstance(self.units, int):
            return [Unit.model_construct(None, wear=self.wear, **costs)] * self.units
        return [
            unit.model_copy(update={k: costs[k] for k in costs.keys() - unit.model_fields_set}) for unit in self.units
        ]

    @cached_property
    def limits(self) -> list[tuple[float, float]]:
        """Under a rule, each unit's limit and opportunity limit."""
        if self.rule is None:
            return []
        given = self.rule.limit, self.rule.limit if self.rule.opportunity_limit is None else self.rule.opportunity_limit
        count = len(self.members)
        for name, limits in zip(Rule.model_fields, given, strict=True):
            if isinstance(limits, list) and len(limits) != count:
                raise ValueError(f"rule.{name} holds {len(limits)} limits; give one number, or {count}, one per unit")
        return list(zip(*(np.broadcast_to(limits, count).tolist() for limits in given), strict=True))

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if isinstance(self.units, int) and self.wear is None:
            raise ValueError("wear is missing; add it to the spec, or list [[units]] that each have their own")
        if isinstance(self.units, list) and self.wear is not None:
            raise ValueError("wear stands beside [[units]], which each have their own; remove it")
        for unit, (limit, opportunity) in zip(self.members, self.limits, strict=False):
            if limit > unit.wear.failure_level:
                most = f"{unit.wear.failure_level:g}"
                raise ValueError(f"rule.limit = {limit:g} is beyond failure; give at most {most}, which means never")
            if opportunity > limit:
                raise ValueError(f"rule.opportunity_limit = {opportunity:g} must be at most rule.limit = {limit:g}")
            if isinstance(unit.wear, MatrixWear) and (limit % 1 or opportunity % 1):
                stray = limit if limit % 1 else opportunity
                raise ValueError(
                    f"the rule's limit {stray:g} is no level of the transition matrix; give a whole number"
                )
        return self
