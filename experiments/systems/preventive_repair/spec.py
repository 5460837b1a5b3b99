"""The spec of the preventive-repair system."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, field_validator, model_validator

import discretize
import mdp
from experiments.distributions import DistributionSpec, WearProcess
from experiments.schema import Count, Finite, Section, SystemSpec
from experiments.systems._shared import WearLevels

MAX_LEVELS = 500

MAX_CHAIN_WORK, MAX_JUMPS = 2e8, 2560
"""What is solved in about a minute: a chain's rates under all its limits, or gamma wear's jumps in all decisions."""


class ChainWear(WearLevels):
    """Wear levels 0, 1, 2, ... of a Markov chain. Level 0 is new and the last level is failure."""

    generator: Annotated[list[list[Finite]], Field(min_length=2, max_length=MAX_LEVELS)]

    @property
    def failure_level(self) -> int:
        return len(self.generator) - 1

    @field_validator("generator")
    @classmethod
    def _wears_out(cls, rows: list[list[float]]) -> list[list[float]]:
        discretize.during(rows, 0)  # refuses what is no generator
        rates = np.array(rows) - np.diag(np.diag(rows))
        rates -= np.diag(rates.sum(axis=1))
        if len(below := np.argwhere(np.tril(rates, -1))):
            level, lower = below[0]
            raise ValueError(
                f"wear cannot improve, but level {level} moves to level {lower} at rate {rates[level, lower]:g}; "
                "the generator must be upper triangular"
            )
        if not rates.diagonal()[:-1].all():
            level = rates.diagonal().argmax()
            raise ValueError(
                f"a unit at level {level} never fails, as row {level} of the generator is all zero; only the last "
                "level, which is failure, may be absorbing"
            )
        return rates.tolist()


class GammaWear(WearProcess):
    process: Literal["gamma"] = "gamma"


def _kind(wear: Any) -> str:
    gamma = isinstance(wear, dict) and "generator" not in wear and wear.keys() & GammaWear.model_fields.keys()
    return "gamma process" if gamma or isinstance(wear, GammaWear) else "chain"


class Rule(Section):
    """Repair from `limit` on while the other unit stands by, and from `stop_limit` on while it is under repair."""

    limit: Finite
    stop_limit: Finite | None = None


class Spec(SystemSpec):
    wear: Annotated[
        Annotated[ChainWear, Tag("chain")] | Annotated[GammaWear, Tag("gamma process")], Discriminator(_kind)
    ]
    facilities: Annotated[Count, Field(le=2)] = 1
    preventive_repair: DistributionSpec
    emergency_repair: DistributionSpec
    rule: Rule | None = None

    @property
    def repairs(self) -> dict[str, discretize.Distribution]:
        return {"preventive": self.preventive_repair.distribution, "emergency": self.emergency_repair.distribution}

    @model_validator(mode="after")
    def _repairs_take_time(self) -> Self:
        for kind, time in self.repairs.items():
            if time.mean == 0:
                raise ValueError(f"{kind}_repair takes no time; give it a positive mean")
        return self

    @model_validator(mode="after")
    def _rule_fits(self) -> Self:
        limits = self.rule.model_dump(exclude_none=True) if self.rule else {}
        if "stop_limit" in limits and self.facilities == 1:
            raise ValueError("rule.stop_limit needs facilities = 2, as the one facility is busy with the other unit")
        for name, limit in limits.items():
            wear, (new, failed) = self.wear.wear_at(limit), (self.wear.reading_at(0.0), self.wear.failure_level)
            if wear > self.wear.failure_wear:
                raise ValueError(
                    f"rule.{name} = {limit:g} is beyond failure; give from {new:g} to {failed:g}, which means never"
                )
            if wear < 0 or (wear == 0 and name == "stop_limit"):
                raise ValueError(f"rule.{name} = {limit:g} is no wear at all; give one between {new:g} and {failed:g}")
            if isinstance(self.wear, ChainWear) and limit % 1:
                raise ValueError(f"rule.{name} = {limit:g} is no level of the generator; give a whole number")
        return self


def check_size(spec: Spec, decisions: int) -> None:
    """With two facilities, each phase of a repair is one more of the `decisions`."""
    fewer = ", or repairs with fewer phases" * (decisions > 1)
    if isinstance(spec.wear, ChainWear):
        levels, rates = len(spec.wear.generator), np.count_nonzero(spec.wear.generator)
        if levels * decisions * (rates + 10 * (levels + decisions)) > MAX_CHAIN_WORK:
            raise mdp.InputError(
                f"wear.generator has {levels} levels and {rates:,} rates, and the repairs have {decisions - 1} phases, "
                f"which would take minutes to solve; give fewer levels{fewer}"
            )
        return
    jumps, most = spec.wear.failure_wear / spec.wear.parameters[1], 2 ** int(math.log2(MAX_JUMPS / decisions))
    if most < 32:
        raise mdp.InputError(
            f"the repairs have {decisions - 1} phases; with gamma wear give at most {MAX_JUMPS // 32 - 1}"
        )
    if jumps > most:
        raise mdp.InputError(
            f"failure lies at {jumps:,.0f} times wear.scale, and at most {most:,} times can be resolved; give a "
            f"larger scale with the same mean rate{fewer}, or describe such steady wear by a generator"
        )
