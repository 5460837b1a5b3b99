"""Drawing one system by its number, solving it, and setting each figure beside the truth."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from experiments.benchmarks.campaign import events, flows, general, planes, steps, systems, traps
from experiments.benchmarks.campaign.cases import Case, Inputs, regions_of

TOLERANCE = 1e-6
"""The product's default, which is left as it is."""

_SHARES: dict[Callable[[Inputs], Case], float] = {
    events.age_limit: 10,
    events.hazard_rate: 4,
    events.action_that_takes_time: 4,
    events.named_moment: 4,
    events.random_effect: 10,
    events.level_of_an_age: 12,
    events.restarted_timer: 12,
    events.reliable_pair: 6,
    events.rescaled_pair: 2,
    events.total_to_an_end: 10,
    events.bounded_measure: 1,
    events.counts_only: 10,
    flows.workload: 1,
    flows.ruin: 4,
    flows.piecewise_drift: 8,
    flows.nonlinear_drift: 2,
    flows.order_quantity: 0.5,
    flows.time_horizon: 4,
    flows.gamma_wear_to_a_level: 1,
    flows.gamma_wear_watched: 1,
    flows.gamma_wear_over_a_step: 2,
    flows.wiener_wear_to_a_level: 2,
    flows.wiener_wear_watched: 0.5,
    steps.signed_draws: 5,
    steps.drawn_time: 12,
    steps.stopping: 10,
    steps.horizon_in_steps: 6,
    steps.newsvendor: 6,
    steps.several_optima: 10,
    steps.inspection_delay: 2,
    planes.age_beside_a_timer: 1,
    planes.separate_units: 0.5,
    planes.block_replacement: 2,
    planes.renewal_arrivals: 1,
    planes.wear_beside_a_timer: 0.5,
    planes.two_series: 0.5,
    traps.forest: 3,
    traps.far_limit: 1,
    traps.price_bands: 3,
    traps.tabulated_cost: 2,
    traps.late_start: 1,
    traps.many_shocks: 2,
    events.system_that_runs: 4,
    events.system_with_a_kink: 1,
    steps.system_that_moves: 1,
    systems.age_replacement: 10,
    systems.repair_rate: 4,
    systems.preventive_repair: 8,
    systems.restart: 8,
    systems.two_repairers: 8,
    systems.interval_availability: 2,
    systems.condition_based: 2,
    general.general_repairs: 2,
    general.general_life: 2,
    general.general_standby: 2,
}
"""How often each kind is drawn. Slow kinds are drawn less."""

KINDS = {kind.__name__: kind for kind in _SHARES}


@dataclass(frozen=True)
class Check:
    """One figure: how far it is `off`, its `stated` error, and the `doubt` in the truth, all relative to the truth."""

    name: str
    off: float
    stated: float | None
    doubt: float

    @property
    def covered(self) -> bool:
        return self.stated is not None and self.off <= self.stated + self.doubt


@dataclass
class Trial:
    """What came of one system. `loss` is the share of the optimum that the reported rule truly loses."""

    seed: int
    number: int
    kind: str
    laws: list[str]
    seconds: float = 0.0
    refusal: str | None = None
    converged: bool = True
    loss: float | None = None
    checks: list[Check] = field(default_factory=list)

    def faults(self) -> list[str]:
        found = [f"refused: {self.refusal}"] * bool(self.refusal) + ["not converged"] * (not self.converged)
        found += [f"the rule loses {self.loss:.2g}"] if (self.loss or 0.0) > TOLERANCE else []
        for check in self.checks:
            if not check.covered:
                stated = "none" if check.stated is None else f"{check.stated:.2g}"
                found.append(f"{check.name} is off by {check.off:.2g}, with {stated} stated")
        return found


def drawn(seed: int, number: int, kind: str | None = None) -> tuple[str, Inputs, Case]:
    """A system depends on the seed, its number and its kind alone, so that slices can be run apart."""
    shares = np.array(list(_SHARES.values()))
    kind = kind or str(np.random.default_rng([seed, number, 0]).choice(list(KINDS), p=shares / shares.sum()))
    inputs = Inputs(np.random.default_rng([seed, number, 1]))
    return kind, inputs, KINDS[kind](inputs)


def run(seed: int, number: int, kind: str | None = None) -> Trial:
    kind, inputs, case = drawn(seed, number, kind)
    return judge(case, Trial(seed, number, kind, inputs.families))


def judge(case: Case, trial: Trial) -> Trial:
    """Solve the case, and fill in its trial. Any exception counts as a refusal, since every case is well posed."""
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = case.solve()
    except Exception as refusal:
        trial.refusal = f"{type(refusal).__name__}: {refusal}"
        return trial
    finally:
        trial.seconds = time.process_time() - start
    trial.converged = result.converged is not False
    trial.checks.append(_check("value", result.value, result.error, case.value, case.accuracy))
    reported = [
        pair
        for rule in regions_of(result.policy)
        for pair in zip(rule.boundaries, rule.errors or [None] * len(rule.boundaries), strict=True)
    ]
    for limit, doubt in case.limits:
        found, error = min(reported, key=lambda pair: abs(pair[0] - limit), default=(math.inf, None))
        trial.checks.append(_check("boundary", found, error, limit, doubt / abs(limit)))
    for name, truth in case.earned(result.policy).items():
        if name == "value":
            trial.loss = float(abs(truth / case.value - 1))
        else:
            found, error = result.measures.get(name, math.inf), result.measure_errors.get(name)
            trial.checks.append(_check(f"measure {name}", found, error, truth, 10 * case.accuracy))
    return trial


def _check(name: str, found: float, error: float | None, truth: float, doubt: float) -> Check:
    size = abs(truth) or 1.0
    stated = None if error is None or math.isnan(error) else float(error / size)
    return Check(name, float(abs(found - truth) / size), stated, float(doubt))
