"""Seeded random descriptions: the solver and the simulator share no grid, and must agree."""

import numpy as np
import pytest
from language.known import simulated

import mdp
import policies
from discretize import Continuous, Process, TimeHorizon, discrete, erlang, lognormal, uniform, weibull


def law(rng):
    size = rng.uniform(0.5, 2)
    laws = [
        weibull(shape=rng.uniform(0.8, 4), scale=size),
        erlang(3, size),
        lognormal(size, rng.uniform(0.1, 1)),
        uniform(size / 2, 2 * size),
        discrete([size / 2, 2 * size], [0.3, 0.7]),
        size,
    ]
    return laws[rng.integers(len(laws))]


def effect(rng):
    first, second = ({"mode": int(mode)} for mode in rng.integers(3, size=2))
    return [(0.3, first), (0.7, second)] if rng.random() < 0.5 else first


def by_mode(values):
    return lambda mode: values[mode]


def description(seed):
    """Three modes, with either a timed event or a level that drains. Chance can lead from any mode to any other."""
    rng = np.random.default_rng(seed)
    criterion = [None, None, mdp.Discounted(rate=0.3), TimeHorizon(3)][rng.integers(3 + (seed % 8 == 0))]
    process = Process(criterion, mode=[0, 1, 2], level=Continuous(0, low=0, high=4))
    process.event("change", rate=by_mode(rng.uniform(0.2, 1, 3)), then={"mode": lambda mode: (mode + 1) % 3})
    process.accrue(cost=by_mode(rng.uniform(0, 2, 3)), first=lambda mode: mode == 0)
    options = {"then": effect(rng), "cost": rng.uniform(0.2, 1), "at": "change" if rng.random() < 0.3 else None}
    if seed % 2 == 0:
        runs = by_mode([True, *(rng.random(2) < 0.7)])
        process.event(
            "timer", after=by_mode([law(rng)] * 2 + [weibull(shape=2, scale=1)]), when=runs, then=effect(rng), cost=4
        )
        process.action("renew", restarts="timer", **options)
    else:
        process.drift(level=by_mode(rng.uniform(-2, 0.7, 3)))
        process.event("load", rate=0.7, draws={"size": law(rng)}, then={"level": lambda level, size: level + size})
        process.accrue(cost=lambda level: level)
        process.action(
            "drain", then={"level": lambda level: level / 2}, cost=2, time=rng.choice([0, 0.5]) * (seed % 4 == 1)
        )
        process.action("switch", **options)
    return process


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_simulator_agrees(seed):
    process = description(seed)
    best = policies.optimise(process, tolerance=1e-3)
    assert best.converged
    found = simulated(process, best.policy, 0.02)
    for name, figure, error in (
        ("value", best.value, best.error),
        ("first", best.measures["first"], best.measure_errors["first"]),
    ):
        assert abs(found[name].estimate - figure) <= found[name].half_width + error, (name, found[name], figure, error)
    assert found["value"].half_width < 0.03 * best.value
    idle = policies.evaluate(process, "wait", tolerance=1e-3)
    assert best.value <= idle.value + idle.error + best.error
