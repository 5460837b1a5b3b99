"""Two units and one repairer: when to repair fast, given the work to be done.

After Van der Duyn Schouten and Wartenhorst, Naval Research Logistics 40 (1993).
"""

import math
import warnings
from collections import defaultdict
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

import policies
from discretize import Action, Move, Reset, System
from experiments.answer import Alternative, Answer
from experiments.distributions import DistributionSpec
from experiments.runtime.progress import refinement_progress
from experiments.schema import Flag, NonNegative, Positive, Section, SystemSpec
from policies import Interval, Regions

Limit = Annotated[float, Field(strict=True, ge=0)]

NEVER = Regions("work", ("slow",))
PER_REPAIR = ("fast_start_share", "switch_share")


class Slow(Section):
    rate: Positive
    cost_rate: NonNegative = 0.0


class Fast(Slow):
    fixed_cost: NonNegative = 0.0


class Down(Section):
    cost_rate: NonNegative = 0.0
    fixed_cost: NonNegative = 0.0


class Rule(Section):
    start_limit: Limit = math.inf
    switch_limit: Limit = math.inf


class Spec(SystemSpec):
    lifetime: DistributionSpec
    work: DistributionSpec
    slow: Slow
    fast: Fast
    down: Down = Down()
    may_switch: Flag = True
    rule: Rule | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.lifetime.distribution.mean == 0:
            raise ValueError("lifetime is always 0, so the system never works; give it a positive mean")
        if self.rule and not self.may_switch and math.isfinite(self.rule.switch_limit):
            raise ValueError(
                f"rule.switch_limit is {self.rule.switch_limit:g}, but may_switch is false; drop one of them"
            )
        return self


def describe(spec: Spec) -> System:
    """The system for `policies.optimise` and `policies.evaluate`. Its axis is the work still to do."""
    life = spec.lifetime.distribution

    def start(speed: str, repair: Slow, fixed_cost: float, then: str) -> Action:
        """Repair while the other unit works. The step ends when that unit fails, with the work done or not."""

        def busy(work: Any) -> Any:
            return life.limited_mean(work / repair.rate)

        return Action(
            Move("work", life, scale=-repair.rate, beyond="repaired"),
            to=then,
            time=life,
            cost=lambda work: fixed_cost + repair.cost_rate * busy(work),
            measures={
                "availability": life.mean,
                "repair_rate": 1,
                "fast_start_share": speed == "fast",
                f"{speed}_share": busy,
            },
        )

    def finish(speed: str, repair: Slow, switch: bool = False) -> Action:
        """Do the rest of the work while the system is down."""

        def duration(work: Any) -> Any:
            return work / repair.rate

        return Action(
            Reset("work", 0),
            to="repaired",
            time=duration,
            cost=spec.down.fixed_cost + switch * spec.fast.fixed_cost,
            cost_rate=spec.down.cost_rate + repair.cost_rate,
            measures={"breakdown_rate": 1, "switch_share": switch, f"{speed}_share": duration},
        )

    switch = {"fast": finish("fast", spec.fast, switch=True)} if spec.may_switch else {}
    modes = {
        "repaired": {"inspect": Action(Reset("work", spec.work.distribution), to="start", time=0)},
        "start": {
            "slow": start("slow", spec.slow, 0.0, "breakdown"),
            "fast": start("fast", spec.fast, spec.fast.fixed_cost, "breakdown while fast"),
        },
        "breakdown": {"slow": finish("slow", spec.slow), **switch},
        "breakdown while fast": {"fast": finish("fast", spec.fast)},
    }
    periods = {"up": ["repaired", "start"], "down": ["breakdown", "breakdown while fast"]}
    return System({"work": (0, math.inf)}, modes, periods=periods)


def solve(spec: Spec, method: str = "auto", cells: int | None = None) -> Answer:
    system, alternatives = describe(spec), []
    if spec.rule:
        limits = {"start": spec.rule.start_limit, "breakdown": spec.rule.switch_limit}
        rules = {mode: policies.control_limit("work", "slow", "fast", limit) for mode, limit in limits.items()}
        result = policies.evaluate(system, rules, tolerance=spec.tolerance, method=method, cells=cells)
    else:
        with refinement_progress() as progress:
            result = policies.optimise(system, tolerance=spec.tolerance, method=method, progress=progress, cells=cells)
        alternatives.append(
            _alternative(policies.best_control_limit(system, result, tolerance=spec.tolerance, order=0))
        )
    if result.value >= spec.down.cost_rate and result.value > 0:
        warnings.warn(
            f"the cost per time, {result.value:.6g}, is at least down.cost_rate, {spec.down.cost_rate:g}: "
            "closing the plant would be cheaper",
            stacklevel=2,
        )
    if spec.fast.rate < spec.slow.rate:
        warnings.warn(f"fast.rate, {spec.fast.rate:g}, is below slow.rate, {spec.slow.rate:g}", stacklevel=2)
    policy = {mode: result.policy.get(mode, NEVER) for mode in ("start", "breakdown")}
    return Answer(
        "cost per time",
        result.value,
        result.errors,
        _words(policy),
        policy,
        *_measures(result),
        alternatives=alternatives,
        convergence=result.convergence,
        converged=result.converged,
        model=result.model,
    )


def _words(policy: dict[str, Any]) -> list[str]:
    start, switch = (policy[mode].where("fast") for mode in ("start", "breakdown"))
    return [
        f"{start} start fast" if start in ("never", "always") else f"start fast {start}",
        f"at a breakdown, {switch} switch to fast"
        if switch in ("never", "always")
        else f"at a breakdown, switch to fast {switch.replace('work', 'the work left')}",
    ]


def _alternative(best: policies.Result) -> Alternative:
    rules: dict[str, Any] = {mode: best.policy.get(mode, NEVER) for mode in ("start", "breakdown")}
    start, switch = (
        r.boundaries[0] if r.boundaries else math.inf if r.actions == ("slow",) else 0.0 for r in rules.values()
    )
    description = (
        f"best control limit (start fast {rules['start'].where('fast')}; switch {rules['breakdown'].where('fast')})"
    )
    return Alternative(
        "best_control_limit", description, best.value, best.error, {"start_limit": start, "switch_limit": switch}
    )


def _measures(result: policies.Result) -> tuple[dict[str, float], dict[str, float]]:
    """The measures and their errors, with the shares of repairs and the idle time, which follow from the others."""
    values, errors = dict(result.measures), defaultdict(lambda: math.inf, result.measure_errors)
    for name in PER_REPAIR:
        values[name] /= values["repair_rate"]
        errors[name] = (errors[name] + values[name] * errors["repair_rate"]) / values["repair_rate"]
    values["idle_share"] = max(1 - values["slow_share"] - values["fast_share"], 0.0)
    errors["idle_share"] = errors["slow_share"] + errors["fast_share"]
    periods = ("mean_up_time", "up_time_std", "mean_down_time", "down_time_std")
    order = (
        "availability",
        "breakdown_rate",
        *periods,
        "repair_rate",
        *PER_REPAIR,
        "slow_share",
        "fast_share",
        "idle_share",
    )
    return {name: values[name] for name in order}, {name: errors[name] for name in order if math.isfinite(errors[name])}


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, Interval]:
    """Each ratio of two rates gets the widest interval that theirs allow."""
    rules = {mode: rule for mode, rule in answer.policy.items() if mode == "start" or spec.may_switch}
    found = policies.simulate(describe(spec), rules, seed, precision=0.004)
    up, breakdowns, repairs = found["availability"], found["breakdown_rate"], found["repair_rate"]
    return found | {
        "idle_share": _rest(found["slow_share"], found["fast_share"]),
        "mean_up_time": _ratio(up, breakdowns),
        "mean_down_time": _ratio(_rest(up), breakdowns),
        **{name: _ratio(found[name], repairs) for name in PER_REPAIR},
    }


def _rest(*shares: Interval) -> Interval:
    estimate, high, low = (1 - sum(getattr(share, end) for share in shares) for end in ("estimate", "low", "high"))
    return Interval(estimate, max(low, 0.0), high, shares[0].confidence)


def _ratio(above: Interval, below: Interval) -> Interval:
    if not below.estimate:
        return Interval(math.nan, math.nan, math.nan, above.confidence)
    high = above.high / below.low if below.low > 0 else math.inf
    return Interval(above.estimate / below.estimate, max(above.low, 0.0) / below.high, high, above.confidence)
