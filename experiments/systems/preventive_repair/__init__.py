"""Two units in cold standby, with wear watched continuously: when to take the working one out for repair."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

import policies
from discretize import Estimate
from experiments.answer import Alternative, Answer, Table
from experiments.runtime.progress import refinement_progress
from experiments.systems.preventive_repair.description import Job, describe, phase_forms, phases, plant
from experiments.systems.preventive_repair.spec import ChainWear, Spec, check_size
from policies import Interval, Regions

__all__ = ["Spec", "describe", "simulate", "solve"]

FREE = "facility_free"
RATES = ("breakdown_rate", "preventive_rate", "emergency_rate")
MEASURES = ("unavailability", *RATES, "mean_up_time", "mean_down_time", "facility_use")
CURVE_STEPS = 16
LIVES = 20_000


def solve(spec: Spec, method: str = "auto", cells: int | None = None) -> Answer:
    pair, wear, chain = describe(spec), spec.wear, isinstance(spec.wear, ChainWear)
    jobs = {
        job: f"phase {number} of " * (len(form.initial) > 1) + f"{kind} repair"
        for kind, (form, _) in phase_forms(spec).items()
        for number, job in enumerate(phases(kind, form), 1)
    }
    check_size(spec, 1 + len(jobs))
    limits = range(int(wear.failure_wear) + 1) if chain else np.linspace(0, wear.failure_wear, CURVE_STEPS + 1).tolist()
    run = partial(policies.optimise, pair, method=method, cells=cells)
    if spec.rule:
        given = {FREE: spec.rule.limit} | dict.fromkeys(jobs, spec.rule.stop_limit)
        rules = {name: _control_limit(spec, None if x is None else wear.wear_at(x)) for name, x in given.items()}
        run = partial(policies.evaluate, pair, _following(rules), method=method, cells=cells)
    with refinement_progress() as progress:
        tolerance = min(spec.tolerance / 100, 1e-9) if chain else spec.tolerance
        others = [_following({FREE: _control_limit(spec, limit)}) for limit in limits]
        result = run(tolerance=tolerance, progress=progress, compare=others, derive=_periods)
    if not spec.rule:
        rules = {job or FREE: _renamed(result.policy.at(first=job, second=None)) for job in (None, *jobs)}
    rules, curve = (
        {name: wear.in_readings(rule) for name, rule in rules.items()},
        dict(zip(limits, result.compared, strict=True)),
    )
    columns = {"limit": list(map(wear.reading_at, curve)), "availability": [point.value for point in curve.values()]}
    measures = {"availability": result.value, **result.measures}
    return Answer(
        "availability",
        result.value,
        {"solver": 0.0, "discretisation": 0.0, **result.errors},
        words=_words(rules, jobs),
        policy=rules,
        measures={name: measures[name] for name in ("availability", *MEASURES)},
        measure_errors={"availability": result.error, **result.measure_errors},
        alternatives=_alternatives(spec, curve, rules),
        convergence=result.convergence,
        model=result.model,
        tables={"limits": Table("availability against the limit (the last means never)", columns, "availability")},
        extra={"limits": columns | {"error": [point.error for point in curve.values()]}},
    )


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, Interval]:
    forms, longest = phase_forms(spec), max(time.mean for time in spec.repairs.values())
    pair = plant(spec, {kind: form for kind, (form, _) in forms.items()}, [kind for kind in forms if forms[kind][1]])
    rule = _following({name: _in_wear(spec, rule) for name, rule in answer.policy.items()})
    steps = LIVES * (4 + len(getattr(spec.wear, "generator", ())) // 2 + len(answer.policy) // 2)
    found = policies.simulate(
        pair, rule, seed, steps=steps, per_event=dict.fromkeys(RATES, 1.0) | {"unavailability": longest}
    )
    down, count = found["unavailability"], found["breakdown_rate"]
    found["value"] = up = Interval(1 - down.estimate, 1 - down.high, 1 - down.low, down.confidence)
    for name, share in (("mean_up_time", up), ("mean_down_time", down)):
        longest = share.high / count.low if count.low > 0 else math.inf
        span = (share.estimate / count.estimate, share.low / count.high, longest) if down.estimate else (math.nan,) * 3
        found[name] = Interval(*span, down.confidence)
    return {name: found[name] for name in ("value", *MEASURES)}


def _control_limit(spec: Spec, limit: float | None) -> Regions:
    discrete = isinstance(spec.wear, ChainWear)
    if limit is None or limit >= spec.wear.failure_wear:
        return Regions("wear", ("run",), discrete=discrete)
    if limit == 0:
        return Regions("wear", ("repair",), discrete=discrete)
    return Regions("wear", ("run", "repair"), (limit,), (0.0,), discrete)


def _following(rules: Mapping[str, Regions]) -> Callable[[float, Job, Job], str | None]:
    """The decisions' rules as one function of the variables. A decision with no rule runs."""

    def follow(wear: float, first: Job, second: Job) -> str | None:
        if rule := rules.get(first or second or FREE):
            passed = sum(bool(wear >= limit if rule.discrete else wear > limit) for limit in rule.boundaries)
            return "repair" if rule.actions[passed] == "repair" else None
        return None

    return follow


def _renamed(rule: Regions) -> Regions:
    names = {"wait": "run", "repair": "repair"}
    advantage = {names[action]: gaps for action, gaps in rule.advantage.items()}
    return replace(rule, actions=tuple(map(names.__getitem__, rule.actions)), advantage=advantage)


def _in_wear(spec: Spec, rule: policies.Rule) -> Regions:
    assert isinstance(rule, Regions)
    order = slice(None, None, -1 if getattr(spec.wear, "falls", False) else 1)
    return replace(rule, actions=rule.actions[order], boundaries=tuple(map(spec.wear.wear_at, rule.boundaries))[order])


def _periods(rates: Mapping[str, float]) -> dict[str, float]:
    down, breakdowns = rates["unavailability"], rates["breakdown_rate"]
    return {
        "mean_up_time": (1 - down) / breakdowns if breakdowns else math.inf,
        "mean_down_time": down / breakdowns if breakdowns else math.nan,
    }


def _alternatives(spec: Spec, curve: Mapping[float, Estimate], rules: Mapping[str, Regions]) -> list[Alternative]:
    others = [Alternative("never", "Repair only at failure", *curve[spec.wear.failure_wear])]
    if rules[FREE].discrete:
        best = max(reversed(list(curve)), key=lambda limit: curve[limit].value)
        named = "never" if best == spec.wear.failure_wear else f"level {best}"
        stopping = ", never stopping the last unit" if spec.facilities == 2 else ""
        described = f"The best control limit ({named}){stopping}"
        others.insert(0, Alternative("best_control_limit", described, *curve[best], {"limit": best}))
    return others


def _words(rules: Mapping[str, Regions], phases: Mapping[str, str]) -> list[str]:
    free = "the other unit stands by" if phases else "the facility is free"
    words = [
        {
            "never": f"Never repair preventively while {free}",
            "always": f"Start a preventive repair as soon as {free}",
        }.get(when := rules[FREE].where("repair"), f"While {free}, start a preventive repair {when}")
    ]
    stops = {phase: rules[name].where("repair") for name, phase in phases.items() if "repair" in rules[name].actions}
    words += [
        f"While the other is in {phase}, stop the working unit for repair {when}" for phase, when in stops.items()
    ]
    if len(stops) < len(phases):
        words.append(f"{'Otherwise never' if stops else 'Never'} stop the only working unit")
    return words
