"""Ready-made systems in which one time has any law, against chains that are embedded where that time starts."""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg

import experiments
from experiments.benchmarks.campaign.cases import Case, Inputs
from experiments.benchmarks.campaign.laws import Law
from mdp.arrays import Floats


def _during(generator: Floats, time: Law) -> tuple[Floats, Floats]:
    """Where a Markov chain is at the end of a random time, and how long it has been in each state (Van Loan, 1978)."""
    size = len(generator)
    doubled = np.block([[generator, np.eye(size)], [np.zeros((size, 2 * size))]])
    found = time.expected(lambda t: np.moveaxis(linalg.expm(t[..., None, None] * doubled), (-2, -1), (0, 1)))
    return found[:size, :size], found[:size, size:]


def general_repairs(draw: Inputs) -> Case:
    """Preventive repair with one facility. A cycle runs from one repair to the next, and all rules are tried."""
    levels, emergency = draw.count(2, 3), draw.between(1e-3, 1)
    times = [draw.law(draw.time * size, but=["heavy"]) for size in (emergency / draw.between(1.2, 20), emergency)]
    generator = np.zeros((levels + 1, levels + 1))
    for level in range(levels):
        generator[level, level + 1] += draw.between(0.5, 3) / draw.time
        generator[level, levels] += draw.between(0.01, 0.3) * (level + 1) / draw.time
        generator[level, level] = -generator[level].sum()
    ends, stays = np.array([[each[0] for each in _during(generator, time)] for time in times]).swapaxes(0, 1)

    def availability(repairing: tuple[bool, ...]) -> float:
        wait, failing = np.zeros(levels + 1), np.eye(levels + 1)[levels]
        for level in (level for level in reversed(range(levels)) if not repairing[level]):
            onward = generator[level] / -generator[level, level]
            wait[level], failing[level] = onward @ wait - 1 / generator[level, level], onward @ failing
        to_emergency = ends @ failing
        chances = np.array([1 - to_emergency[1], to_emergency[0]])
        return float(1 - chances @ stays[:, -1] / (chances @ (stays.sum(axis=1) + ends @ wait)))

    def earned(policy: Mapping[str, Any]) -> dict[str, float]:
        rule = policy["facility_free"]
        return {"value": availability(tuple(rule.actions[at] == "repair" for at in rule.region(range(levels))))}

    spec = {"wear": {"generator": generator.tolist()}, "preventive_repair": times[0].given}
    solve = partial(experiments.solve, {"system": "preventive-repair", **spec, "emergency_repair": times[1].given})
    return Case(solve, max(map(availability, product([False, True], repeat=levels))), earned)


def general_life(draw: Inputs) -> Case:
    """Two repairers, one spare and an expert who stays. A life starts beside a job of his, or of hers."""
    life, regular = draw.law(draw.time, but=["heavy"]), draw.between(0.5, 30) / draw.time
    expert, patience, unit = regular * draw.between(1, 5), regular * draw.between(0.1, 5), draw.money / draw.time
    ends, stays = _during(np.array([[-regular - patience, patience, regular], [0, -expert, expert], [0, 0, 0]]), life)
    breaks = ends[:2, :2].sum(axis=1)
    chances = np.array([ends[1, 2], breaks[0]]) / (ends[1, 2] + breaks[0])
    his, hers, down = chances @ stays[:2, 0], chances @ stays[:2, 1], chances @ breaks / expert
    trips, time = patience * his + chances @ ends[:2, 0], life.mean + down

    def exponential(rate: float) -> dict[str, Any]:
        return {"family": "exponential", "rate": rate}

    spec = {
        "system": "two-repairers",
        "spares": 1,
        "lifetime": life.given,
        "revenue_rate": 500 * unit,
        "regular": {"repair": exponential(regular), "cost_rate": unit},
        "expert": {"repair": exponential(expert), "cost_rate": 5 * unit, "trip_cost": 3 * draw.money},
        "rule": {"expert_stays": True, "patience": exponential(patience)},
    }
    value = (unit * (500 * life.mean - his - 5 * (hers + down)) - 3 * draw.money * trips) / time
    measures = {"availability": life.mean / time, "trip_rate": trips / time}
    return Case(partial(experiments.solve, spec), value, lambda policy: measures)


def general_standby(draw: Inputs) -> Case:
    """One out of two with exponential repairs, so that every life starts beside a repair that is as good as new."""
    life, repair = draw.law(draw.time), draw.time * draw.between(0.1, 2)
    breaks = life.expected(lambda t: np.exp(-t / repair), repair * np.arange(40))
    spec = {"k": 1, "n": 2, "lifetime": life.given, "repair": {"family": "exponential", "mean": repair}}
    return Case(
        partial(experiments.solve, {"system": "interval-availability", **spec}),
        breaks * repair / (2 * life.mean + breaks * repair),
        lambda policy: {"mean_up_time": life.mean / breaks, "mean_down_time": repair / 2},
    )
