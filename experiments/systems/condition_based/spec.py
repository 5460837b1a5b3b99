"""The spec of the condition-based system."""

import math
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, field_validator, model_validator
from scipy.sparse.csgraph import breadth_first_order

from experiments.distributions import WearProcess
from experiments.schema import Count, Finite, NonNegative, Positive, Probability, Section, SystemSpec
from experiments.systems._shared import WearLevels

MAX_UNITS = 24
MAX_WORK = 5e7
"""States times units, of which those past eight count for more, and 300 levels for one. It takes a minute or so."""
ROW_SUM_TOLERANCE = 1e-9


class MatrixWear(WearLevels):
    """Wear levels 0, 1, 2, ... from one inspection to the next. Level 0 is new and the last level is failure."""

    transition: Annotated[list[list[Probability]], Field(min_length=2, max_length=2000)]

    @property
    def failure_level(self) -> int:
        return len(self.transition) - 1

    @field_validator("transition")
    @classmethod
    def _wears_out(cls, rows: list[list[float]]) -> list[list[float]]:
        if odd := [len(row) for row in rows if len(row) != len(rows)]:
            raise ValueError(
                f"the transition matrix is {len(rows)} by {odd[0]}; it must be square, with a row and a column for "
                "each level"
            )
        matrix = np.array(rows, dtype=float)
        sums = matrix.sum(axis=1)
        if (off := np.flatnonzero(np.abs(sums - 1) > ROW_SUM_TOLERANCE)).size:
            raise ValueError(f"the probabilities in row {off[0]} sum to {sums[off[0]]:.12g}, not 1")
        failing = breadth_first_order(matrix.T > 0, len(matrix) - 1, return_predecessors=False)
        if (safe := np.setdiff1d(np.arange(len(matrix)), failing)).size:
            raise ValueError(
                f"a unit at level {safe[0]} never fails; the last level, failure, must be within its reach"
            )
        return (matrix / sums[:, None]).tolist()


def _kind(wear: Any) -> str:
    process = isinstance(wear, dict) and "transition" not in wear and wear.keys() & WearProcess.model_fields.keys()
    return "wear process" if process or isinstance(wear, WearProcess) else "matrix"


Wear = Annotated[
    Annotated[MatrixWear, Tag("matrix")] | Annotated[WearProcess, Tag("wear process")], Discriminator(_kind)
]


class Unit(Section):
    wear: Wear
    preventive_cost: NonNegative = 0.0
    failure_cost: NonNegative = 0.0


def is_noisy(unit: Unit) -> bool:
    """Whether its wear is a Wiener process, which may go back, even to before new."""
    return isinstance(unit.wear, WearProcess) and unit.wear.process == "wiener"


class Rule(Section):
    """Replace a unit from `limit` on, or from `opportunity_limit` on along with another. A list has one per unit."""

    limit: Finite | list[Finite]
    opportunity_limit: Finite | list[Finite] | None = None


class Spec(SystemSpec):
    inspection_interval: Positive
    setup_cost: NonNegative = 0.0
    units: Annotated[Count, Field(le=MAX_UNITS)] | Annotated[list[Unit], Field(min_length=1, max_length=MAX_UNITS)] = 1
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
        """Under a rule, each unit's limit and opportunity limit, as amounts of wear."""
        if self.rule is None:
            return []
        given = self.rule.limit, self.rule.limit if self.rule.opportunity_limit is None else self.rule.opportunity_limit
        count = len(self.members)
        for name, limits in zip(Rule.model_fields, given, strict=True):
            if isinstance(limits, list) and len(limits) != count:
                raise ValueError(f"rule.{name} holds {len(limits)} limits; give one number, or {count}, one per unit")
        readings = zip(self.members, *(np.broadcast_to(limits, count).tolist() for limits in given), strict=True)
        return [(unit.wear.wear_at(limit), unit.wear.wear_at(other)) for unit, limit, other in readings]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if isinstance(self.units, int) and self.wear is None:
            raise ValueError("wear is missing; add it to the spec, or list [[units]] that each have their own")
        if isinstance(self.units, list) and self.wear is not None:
            raise ValueError("wear stands beside [[units]], which each have their own; remove it")
        if len(self.members) > 1 and any(map(is_noisy, self.members)):
            raise ValueError("a Wiener process is solved for one unit only; set units = 1, or use a gamma process")
        sizes = [unit.wear.failure_level + 1 for unit in self.members if isinstance(unit.wear, MatrixWear)]
        if math.prod(sizes) * (max(len(sizes), len(sizes) ** 2 / 8) + sum(sizes) / 300) > MAX_WORK:
            raise ValueError(
                f"the transition matrices make {math.prod(sizes):,} states, too many to solve in a minute or so; "
                "give fewer units or fewer levels"
            )
        for unit, (limit, opportunity) in zip(self.members, self.limits, strict=False):
            wear, falls = unit.wear, unit.wear.reading_at(1.0) < unit.wear.reading_at(0.0)
            given, other, most = wear.reading_at(limit), wear.reading_at(opportunity), "least" if falls else "most"
            if limit > wear.failure_wear:
                raise ValueError(
                    f"rule.limit = {given:g} is beyond failure; give at {most} {wear.failure_level:g}, "
                    "which means never"
                )
            if opportunity > limit:
                raise ValueError(f"rule.opportunity_limit = {other:g} must be at {most} rule.limit = {given:g}")
            if opportunity < 0 and not is_noisy(unit):
                raise ValueError(
                    f"the rule's limit {other:g} is short of a new unit; give at {'most' if falls else 'least'} "
                    f"{wear.reading_at(0.0):g}, which means every time"
                )
            if isinstance(unit.wear, MatrixWear) and (limit % 1 or opportunity % 1):
                stray = limit if limit % 1 else opportunity
                raise ValueError(
                    f"the rule's limit {stray:g} is no level of the transition matrix; give a whole number"
                )
        return self
