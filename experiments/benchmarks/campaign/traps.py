"""Descriptions that mislead a grid: best limits far out, costs that jump or bend unannounced, and long queues."""

import bisect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

import mdp
import policies
from discretize import Action, Continuous, Process, Reset, Run, System, exponential
from experiments.benchmarks.campaign import laws
from experiments.benchmarks.campaign.cases import Case, Figures, Inputs, by_limit, exact, least
from mdp.arrays import Floats


def forest(draw: Inputs) -> Case:
    """Faustmann's rotation with Reed's risk of fire, on an axis with no end and no scale of its own."""
    fire, rate, fee, power = draw.between(0.003, 1), draw.between(0.003, 0.5), draw.between(1e-3, 0.3), draw.count(2, 6)

    def timber(age: Floats) -> Floats:
        return draw.money * ((1 - np.exp(-age / draw.time)) ** power - fee)

    def figures(age: Floats) -> Figures:
        return {"value": timber(age) / np.expm1((fire + rate) * age / draw.time) * (fire + rate) / rate}

    grow = Action(Run("age", rate=fire / draw.time, event="burnt"))
    modes = {
        "stand": {"grow": grow, "fell": Action(Reset("age", 0), time=0, reward=timber)},
        "burnt": {"sow": Action(Reset("age", 0), to="stand", time=0)},
    }
    solve = partial(policies.optimise, System({"age": (0, math.inf)}, modes), mdp.Discounted(rate=rate / draw.time))
    return by_limit(solve, "fell", figures, draw.time * np.geomspace(1e-2, 1e2, 200), maximise=True)


def far_limit(draw: Inputs) -> Case:
    """The best age is up to thousands of times the only time that the description mentions."""
    best = draw.between(3, 3e3)
    unit = Process(age=0.0, odd=False)
    unit.drift(age=1)
    unit.event("tick", rate=1 / draw.time, then=lambda odd: {"odd": not odd})
    unit.accrue(cost=lambda age, odd: age / draw.time + odd)
    unit.action("renew", then={"age": 0}, cost=best**2 * draw.time / 2)
    return exact(unit, best + 0.5, best * draw.time)


def price_bands(draw: Inputs) -> Case:
    """The price of replacing jumps with the age, by a look-up that may show no comparison."""
    life, failure = laws.weibull(draw.between(1.5, 4), draw.time), draw.money * draw.between(3, 20)
    edges, prices = draw.time * np.sort(draw.rng.uniform(0.1, 1.2, 3)), draw.money * draw.rng.uniform(0.5, 2, 4)
    ways: list[Callable[[float], Any]] = [
        lambda age: prices[bisect.bisect_left(edges.tolist(), float(age))],
        lambda age: prices[np.digitize(age, edges, right=True)],
    ]
    unit = Process()
    unit.event("failure", after=life.given, cost=failure, age="age")
    unit.action("replace", cost=ways[draw.count(0, 1)], restarts="failure")

    def cost(band: int, age: Floats) -> Floats:
        return (failure * life.cdf(age) + prices[band] * life.sf(age)) / life.limited_mean(age)

    ends = [1e-3 * draw.time, *edges, 9 * draw.time]
    value = min(least(partial(cost, band), np.linspace(ends[band], ends[band + 1], 50))[0] for band in range(4))
    return Case(partial(policies.optimise, unit), value)


def tabulated_cost(draw: Inputs) -> Case:
    """A cost rate is read from a table by another library, over a cycle of fixed length."""
    ages = draw.time * np.concatenate([[0.0], np.sort(draw.rng.uniform(0, 1, draw.count(1, 6))), [1.0]])
    rates = draw.money * draw.rng.uniform(0, 1, len(ages))
    table = interpolate.make_interp_spline(ages, rates, k=1)
    unit = Process(age=Continuous(0, low=0, high=draw.time))
    unit.drift(age=1)
    unit.accrue(cost=lambda age: table(age))
    unit.event("end", as_soon_as=lambda age: age >= draw.time, then={"age": 0})
    return exact(unit, float(np.diff(ages) @ (rates[1:] + rates[:-1]) / 2 / draw.time))


def late_start(draw: Inputs) -> Case:
    """Balachandran's D-policy for M/M/1: the server starts once the work has passed a limit."""
    load, fee = draw.rng.uniform(0.2, 0.95), draw.between(30, 1000)
    queue = Process(on=False, work=Continuous(0, low=0))
    queue.drift(work=lambda on: -1.0 * on)
    job = {"job": exponential(draw.time)}
    queue.event("arrival", rate=load / draw.time, draws=job, then={"work": lambda work, job: work + job})
    queue.event("empty", as_soon_as=lambda on, work: on and work <= 0, then={"on": False})
    queue.action("start", when=lambda on, work: not on and work > 0, then={"on": True}, cost=fee * draw.time)
    queue.accrue(cost=lambda work: work / draw.time)
    limit = math.sqrt(1 + 2 * fee * load * (1 - load)) - 1
    return exact(queue, load / (1 - load) + limit, limit * draw.time)


def many_shocks(draw: Inputs) -> Case:
    """Exponential shocks add up to a failure that takes up to hundreds of them."""
    size, level, failure = draw.between(1e-3, 1e6), draw.between(5, 400), draw.between(2, 50)
    unit = Process(damage=0.0)
    more = {"damage": lambda damage, blow: damage + blow}
    unit.event("shock", rate=1 / draw.time, draws={"blow": exponential(size)}, then=more)
    unit.event("failure", as_soon_as=lambda damage: damage >= level * size, then={"damage": 0}, cost=failure)
    unit.action("renew", then={"damage": 0}, cost=1)

    def figures(limit: Floats) -> Figures:
        return {"value": (1 + (failure - 1) * np.exp(limit / size - level)) / (1 + limit / size) / draw.time}

    return by_limit(partial(policies.optimise, unit), "renew", figures, np.linspace(0, level * size, 200))
