"""The ready-made systems, through their specs, against renewal formulas and small Markov chains."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import experiments
from experiments.benchmarks.campaign.cases import Case, Figures, Inputs, ages, by_limit, least
from experiments.benchmarks.campaign.events import replacement_figures, replacement_inputs
from experiments.benchmarks.campaign.laws import over_panels
from mdp.arrays import Floats

_GRADED = special.expit(np.arange(-50.0, 32, 1.5))


def _solver(system: str, **spec: Any) -> Callable[[], Any]:
    return partial(experiments.solve, {"system": system, **spec})


def _exponential(rate: float) -> dict[str, Any]:
    return {"family": "exponential", "rate": rate}


def stationary(rates: Mapping[tuple[Hashable, Hashable], float]) -> dict[Hashable, float]:
    """By the elimination of Grassmann, Taksar and Heyman, which never subtracts. Every state leads to the first."""
    states = list(dict.fromkeys(state for pair in rates for state in pair))
    matrix = np.array([[rates.get((origin, target), 0.0) for target in states] for origin in states])
    for last in range(len(states) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
    chances = np.ones(len(states))
    for last in range(1, len(states)):
        chances[last] = chances[:last] @ matrix[:last, last]
    return dict(zip(states, chances / chances.sum(), strict=True))


def age_replacement(draw: Inputs) -> Case:
    life, preventive, failure, rate = replacement_inputs(draw)
    present = replacement_figures(life, preventive, failure, rate)

    def figures(age: Floats) -> Figures:
        found = present(age)
        return {**found, "value": found["value"] * (rate or 1.0)}

    spec = {"lifetime": life.given, "preventive_cost": preventive, "failure_cost": failure}
    solve = _solver("age-replacement", **spec, **({"discount_rate": rate} if rate else {}))
    return by_limit(solve, "replace", figures, ages(life))


def repair_rate(draw: Inputs) -> Case:
    """A cycle is one repair, and lasts the longer of it and a life."""
    life, work = draw.law(draw.time), draw.law(draw.time * draw.between(0.003, 1))
    unit, speed = draw.money / draw.time, draw.between(1.3, 6)
    slow = {"rate": 1.0, "cost_rate": unit}
    fast = {"rate": speed, "cost_rate": unit * speed * draw.between(0.8, 3)}
    fast["fixed_cost"] = unit * work.mean * draw.between(0.01, 2)
    down = {"cost_rate": unit * draw.between(10, 1e4), "fixed_cost": draw.money * draw.between(0.1, 100)}

    switching, gained = draw.chance(0.5), 1 - 1 / speed

    def cycle(repair: Mapping[str, float], amount: Floats, switch: float = np.inf) -> Floats:
        """Its cost, its time down and its chance of a breakdown, if it goes fast with more than `switch` left."""
        time = amount / repair["rate"]
        lost, breaks = life.shortfall(time), life.cdf(time)
        cost = repair.get("fixed_cost", 0.0) + repair["cost_rate"] * time
        if np.isfinite(switch):
            switches = life.cdf(np.maximum(amount - switch, 0.0))
            hurried = life.shortfall(np.maximum(amount - switch, 0.0)) + switch * switches
            cost += fast["fixed_cost"] * switches + (fast["cost_rate"] / speed - unit) * hurried
            lost -= gained * hurried
        return np.array([cost + down["cost_rate"] * lost + down["fixed_cost"] * breaks, lost, breaks])

    def best_switch(gain: float) -> float:
        saved = unit - fast["cost_rate"] / speed + gained * (down["cost_rate"] - gain)
        return fast["fixed_cost"] / saved if switching and saved > 0 else np.inf

    def kinks(switch: float) -> Floats:
        found = np.concatenate([life.edges, speed * life.edges, switch + life.edges])
        return found[found < work.edges[-1]]

    def figures(is_fast: Callable[[Floats], Any], limits: Any, switch: float) -> Figures:
        cost, lost, breaks = work.expected(
            lambda w: np.where(is_fast(w), cycle(fast, w), cycle(slow, w, switch)), np.append(kinks(switch), limits)
        )
        time = life.mean + lost
        rare = {} if 0 < breaks < 1e-20 else {"breakdown_rate": breaks / time}  # `expected` leaves out such tails
        return {"value": cost / time, "availability": life.mean / time, **rare}

    def saving(gain: float, amount: Any) -> Any:
        return np.tensordot([1, -gain, 0], cycle(slow, amount, best_switch(gain)) - cycle(fast, amount), 1)

    gain = 0.0
    for _ in range(20):  # Dinkelbach's iteration
        amounts = np.unique(np.append(work.edges, kinks(best_switch(gain))))
        amounts = np.unique(np.append(amounts, amounts * (1 - 1e-14)))
        limits = [
            optimize.brentq(partial(saving, gain), amounts[at], amounts[at + 1], xtol=1e-14 * amounts[at + 1])
            for at in np.flatnonzero(np.diff(saving(gain, amounts) > 0))
        ]
        before, gain = gain, figures(lambda w, gain=gain: saving(gain, w) > 0, limits, best_switch(gain))["value"]  # type: ignore[misc]
        if abs(gain - before) < 1e-11 * gain:
            break

    def earned(policy: Mapping[str, Any]) -> Figures:
        rule, late = policy["start"], policy["breakdown"]
        switch = (0.0, *late.boundaries)[late.actions.index("fast")] if "fast" in late.actions else np.inf
        return figures(lambda w: np.array(rule.actions)[rule.region(w)] == "fast", rule.boundaries, switch)

    spec = {"lifetime": life.given, "work": work.given, "slow": slow, "fast": fast, "down": down}
    met = [x for x in limits if all(part.law for part in work.parts) and 1e-4 < work.cdf(x) < 1 - 1e-4]
    return Case(_solver("repair-rate", **spec, may_switch=switching), gain, earned, [(x, 1e-9 * x) for x in met], 1e-10)


def preventive_repair(draw: Inputs) -> Case:
    """With exponential repairs, each set of levels at which to repair gives a Markov chain. All sets are tried."""
    levels, emergency = draw.count(2, 4), draw.between(1, 1e3) / draw.time
    repairs = {"emergency": emergency, "preventive": emergency * draw.between(1.2, 20)}
    generator = np.zeros((levels + 1, levels + 1))
    for level in range(levels):
        generator[level, level + 1] += draw.between(0.5, 3) / draw.time
        generator[level, levels] += draw.between(0.01, 0.3) * (level + 1) / draw.time
        generator[level, level] = -generator[level].sum()

    def availability(repairing: tuple[bool, ...]) -> float:
        def free(level: int) -> tuple[int, str]:
            return (0, "emergency") if level == levels else (0, "preventive") if repairing[level] else (level, "free")

        rates: dict[tuple[Hashable, Hashable], float] = {}
        for shop, level in product([*repairs, "free"], range(levels + 1)):
            moves = [(free(level), repairs[shop])] if shop in repairs else []
            moves += [
                (free(worse) if shop == "free" else (worse, shop), generator[level, worse])
                for worse in range(level + 1, levels + 1)
            ]
            for target, rate in moves:
                rates[(level, shop), target] = rates.get(((level, shop), target), 0.0) + rate
        chances = stationary(rates)
        return 1 - sum(chances[levels, shop] for shop in repairs)

    def earned(policy: Mapping[str, Any]) -> Figures:
        rule = policy["facility_free"]
        return {"value": availability(tuple(rule.actions[at] == "repair" for at in rule.region(range(levels))))}

    spec = {f"{kind}_repair": _exponential(rate) for kind, rate in repairs.items()}
    best = max(availability((False, *rest)) for rest in product([False, True], repeat=levels - 1))
    return Case(
        _solver("preventive-repair", wear={"generator": generator.tolist()}, facilities=1, **spec), best, earned
    )


def restart(draw: Inputs) -> Case:
    """With two up states, the restart is one probability."""
    up, failing, repair = (np.exp(draw.rng.uniform(-2, 2, (2, 2))) for _ in range(3))
    up, failing, repair = (up - np.diag(up.diagonal())) / draw.time, failing / draw.time, repair * draw.time
    repair *= draw.between(1e-4, 1)
    stays = np.linalg.inv(np.diag(up.sum(axis=1) + failing.sum(axis=1)) - up)

    def availability(first: Floats) -> Floats:
        chances = np.stack([first, 1 - first], axis=-1)
        return 1 / (1 + np.sum(chances @ stays @ failing @ repair * chances, axis=-1) / (chances @ stays.sum(axis=1)))

    return Case(
        _solver("restart", up_rates=up.tolist(), failure_rates=failing.tolist(), repair_means=repair.tolist()),
        -least(lambda x: -availability(x), np.linspace(0, 1, 50))[0],
        lambda policy: {"value": float(availability(np.array(policy["restart"].probabilities[0])))},
    )


def two_repairers(draw: Inputs) -> Case:
    """Exponential times, an exponential patience, and an expert who stays."""
    spares, failure, regular = draw.count(1, 3), 1 / draw.time, draw.between(0.5, 1e3) / draw.time
    expert, patience, unit = regular * draw.between(1, 5), regular * draw.between(0.1, 5), draw.money / draw.time
    rates: dict[tuple[Hashable, Hashable], float] = {("idle", (1, "regular")): failure}
    for failed in range(1, spares + 2):
        rates[(failed, "expert"), (failed - 1, "expert") if failed > 1 else "idle"] = expert
        if failed <= spares:
            rates[(failed, "expert"), (failed + 1, "expert")] = failure
            rates[(failed, "regular"), (failed + 1, "regular" if failed < spares else "expert")] = failure
            rates[(failed, "regular"), (failed - 1, "regular") if failed > 1 else "idle"] = regular
            rates[(failed, "regular"), (failed, "expert")] = patience
    chances = stationary(rates)
    busy = {who: sum(chances.get((n, who), 0.0) for n in range(1, spares + 2)) for who in ("regular", "expert")}
    up, trips = 1 - chances[spares + 1, "expert"], patience * busy["regular"] + failure * chances[spares, "regular"]
    solve = _solver(
        "two-repairers",
        spares=spares,
        lifetime=_exponential(failure),
        revenue_rate=50 * unit,
        regular={"repair": _exponential(regular), "cost_rate": unit},
        expert={"repair": _exponential(expert), "cost_rate": 5 * unit, "trip_cost": 3 * draw.money},
        rule={"expert_stays": True, "patience": _exponential(patience)},
    )
    value = unit * (50 * up - busy["regular"] - 5 * busy["expert"]) - 3 * draw.money * trips
    return Case(solve, value, lambda policy: {"availability": up, "trip_rate": trips})


def interval_availability(draw: Inputs) -> Case:
    """With exponential lives, the number in repair has a product form that depends on the mean repair alone."""
    working, load = draw.count(1, 3), draw.between(1e-4, 0.5)
    units = working + draw.count(1, 2)
    active = np.minimum(working, units - np.arange(units + 1))
    chances = np.cumprod([1.0, *(load * active[:-1] / np.arange(1, units + 1))])
    chances /= chances.sum()
    breakdowns = chances[units - working] * working / draw.time
    measures = {"mean_up_time": chances[active == working].sum(), "mean_down_time": chances[active < working].sum()}
    repair = {"family": "erlang", "phases": draw.count(1, 3), "mean": load * draw.time}
    spec = {"lifetime": _exponential(1 / draw.time), "repair": repair, "horizon": load * draw.time, "fractions": [0.1]}
    return Case(
        _solver("interval-availability", k=working, n=units, **spec),
        chances @ (1 - active / working),
        lambda policy: {name: share / breakdowns for name, share in measures.items()},
    )


def condition_based(draw: Inputs) -> Case:
    """Gamma wear. The readings below the limit have the renewal density, and a failure follows one of them."""
    shape, size, failure = draw.between(0.7, 5), draw.between(1e-3, 1e6), draw.between(2, 100)
    level = shape * draw.between(3, 12)
    shapes = shape * np.arange(1, (level + 9 * np.sqrt(level) + 25) / shape)

    def failing(x: Floats) -> Floats:
        return stats.gamma.pdf(x[..., None], shapes).sum(axis=-1) * special.gammaincc(shape, level - x)

    edges = level * np.unique(np.append(_GRADED, np.linspace(0, 1, 40)))
    sums = np.append(0.0, np.cumsum(over_panels(failing, edges[:-1], edges[1:]))) + special.gammaincc(shape, level)

    def figures(limit: Floats) -> Figures:
        x = np.minimum(limit / size, level)
        panel = np.searchsorted(edges, x, "right") - 1
        failed = sums[panel] + over_panels(failing, edges[panel], x)
        time = draw.time * (1 + special.gammainc(shapes, x[..., None]).sum(axis=-1))
        return {"value": draw.money * (1 + (failure - 1) * failed) / time}

    wear = {"process": "gamma", "shape_rate": shape / draw.time, "scale": size, "failure_level": level * size}
    spec = {"inspection_interval": draw.time, "preventive_cost": draw.money, "failure_cost": failure * draw.money}
    return by_limit(
        _solver("condition-based", wear=wear, **spec), "replace", figures, size * np.linspace(1e-9, level, 30)
    )
