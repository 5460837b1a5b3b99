"""What the studies of the repair-rate system share: specs in brief, quick solves, and checks of a counterexample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import experiments
import policies
from experiments.answer import Answer, Table
from experiments.systems import repair_rate
from policies import Interval, Regions

SOURCE = "Van der Duyn Schouten and Wartenhorst, Naval Research Logistics 40 (1993)"
FINE = 1e-8

Keys = dict[str, Any]


def gamma(mean: float, cv2: float) -> Keys:
    return {"family": "gamma", "mean": mean, "cv2": cv2}


def mixture(weights: list[float], parts: list[Keys]) -> Keys:
    return {"family": "mixture", "weights": weights, "parts": parts}


def plant(lifetime: Keys, work: Keys, fast: tuple[float, float, float], down: tuple[float, float]) -> Keys:
    """A spec whose slow repair sets the units: it does one unit of work per time, at a cost of one."""
    return {
        "system": "repair-rate",
        "lifetime": lifetime,
        "work": work,
        "slow": {"rate": 1, "cost_rate": 1},
        "fast": dict(zip(("rate", "cost_rate", "fixed_cost"), fast, strict=True)),
        "down": dict(zip(("cost_rate", "fixed_cost"), down, strict=True)),
    }


def regions(policy: Mapping[str, Any], decision: str = "start") -> Regions:
    return policy.get(decision, repair_rate.NEVER)


def limit(rule: Regions, which: int = -1) -> float:
    """The last boundary, above which all work is done fast, or with `which = 0` the first."""
    if len(rule.actions) == 1:
        return math.inf if rule.actions == ("slow",) else 0.0
    return math.inf if which and rule.actions[-1] == "slow" else rule.boundaries[which]


def excess(spec: Keys, policy: Mapping[str, Any], rival: Mapping[str, Any], quick: bool) -> Interval:
    """How much more the rival rule costs per time in the physical system, when both meet the same lives and work."""
    checked = repair_rate.Spec(**spec)

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        seed = rng.integers(2**63)
        costs = [repair_rate.operate(checked, rule, np.random.default_rng(seed))["value"] for rule in (policy, rival)]
        return {"excess": (costs[1][0] / costs[1][1] - costs[0][0] / costs[0][1], 1.0)}

    return policies.replicate(run, replications=5 if quick else 10)["excess"]


@dataclass(frozen=True)
class Confirmation:
    """A rule solved twice, and what simulation says it costs to take the other action in each of its regions."""

    coarse: Answer
    fine: Answer
    swaps: list[Interval]

    @property
    def holds(self) -> bool:
        same = regions(self.coarse.policy).actions == regions(self.fine.policy).actions
        return same and all(swap.low > 0 for swap in self.swaps)

    def sentence(self) -> str:
        cells = [answer.convergence[-1][0] for answer in (self.coarse, self.fine)]
        if not self.holds:
            return "A finer grid and simulation do NOT both confirm it."
        return (
            f"The regions are the same on {cells[0]:,} and {cells[1]:,} cells, and in simulation the other action "
            "costs more in every one of them."
        )

    def table(self, title: str) -> Table:
        rule = regions(self.fine.policy)
        columns: dict[str, list[Any]] = {
            "work above": [0.0, *rule.boundaries],
            "start": list(rule.actions),
            "the other action costs more, from": [swap.low for swap in self.swaps],
            "to": [swap.high for swap in self.swaps],
        }
        return Table(f"{title} (simulated, with 99% intervals)", columns)


def confirm(spec: Keys, quick: bool) -> Confirmation:
    coarse, fine = (experiments.solve(spec | {"tolerance": tolerance}) for tolerance in (1e-4, 1e-6 if quick else FINE))
    rule = regions(fine.policy)

    def swapped(region: int) -> Regions:
        other = "slow" if rule.actions[region] == "fast" else "fast"
        return replace(rule, actions=(*rule.actions[:region], other, *rule.actions[region + 1 :]))

    rivals = [{**fine.policy, "start": swapped(region)} for region in range(len(rule.actions))]
    return Confirmation(coarse, fine, [excess(spec, fine.policy, rival, quick) for rival in rivals])
