"""Descriptions with two continuous variables at once, whose answers separate or come from a renewal function."""

from functools import partial

import numpy as np
from scipy import optimize, special

import policies
from discretize import Continuous, Process, exponential, gamma, normal
from experiments.benchmarks.campaign.cases import Case, Inputs, ages, exact, least
from experiments.benchmarks.campaign.events import replacement_figures


def _replaced_unit(plant: Process, name: str, draw: Inputs) -> float:
    """Add a unit that may be replaced at any age, and return its least cost per time."""
    life, failure = draw.law(draw.time * draw.between(0.5, 2)), draw.money * draw.between(2, 30)
    plant.event(name, after=life.given, cost=failure)
    plant.action(f"replace {name}", cost=draw.money, restarts=name)
    figures = replacement_figures(life, draw.money, failure)
    return least(lambda age: figures(age)["value"], ages(life))[0]


def age_beside_a_timer(draw: Inputs) -> Case:
    """The timer only costs, so it leaves the best age as it is."""
    plant, timer = Process(), draw.law(draw.time * draw.between(0.05, 1))
    value = _replaced_unit(plant, "failure", draw)
    plant.event("visit", after=timer.given, cost=draw.money / 10, measures={"visits": 1})
    return exact(plant, value + draw.money / 10 / timer.mean, visits=1 / timer.mean)


def separate_units(draw: Inputs) -> Case:
    plant = Process()
    value = _replaced_unit(plant, "pump", draw) + _replaced_unit(plant, "motor", draw)
    return Case(partial(policies.optimise, plant), value)


def block_replacement(draw: Inputs) -> Case:
    """The failures in a block follow the renewal function of a gamma life."""
    shape, block = draw.between(0.7, 8), draw.law(draw.time * draw.between(0.3, 3), but=["heavy", "lognormal"])
    unit = Process()
    unit.event(
        "failure", after=gamma(shape=shape, scale=draw.time / shape), cost=5 * draw.money, measures={"failed": 1}
    )
    unit.event("overhaul", after=block.given, restarts="failure", cost=draw.money)
    sums = shape * np.arange(1, 3 * block.edges[-1] / draw.time + 60)
    failures = block.expected(lambda t: special.gammainc(sums, t[..., None] * shape / draw.time).sum(axis=-1))
    return exact(unit, draw.money * (1 + 5 * failures) / block.mean, failed=failures / block.mean)


def renewal_arrivals(draw: Inputs) -> Case:
    """The workload of GI/M/1, in which an arrival waits with the probability p = E exp(-(1 - p) gap / job)."""
    gap, load = draw.law(draw.time, but=["heavy", "lognormal"]), draw.rng.uniform(0.05, 0.9)
    job = load * gap.mean
    queue = Process(work=Continuous(0, low=0))
    queue.drift(work=-1)
    queue.event(
        "arrival", after=gap.given, draws={"job": exponential(job)}, then={"work": lambda work, job: work + job}
    )
    queue.accrue(cost=lambda work: work)
    waits = optimize.brentq(lambda x: gap.expected(lambda t: np.exp((x - 1) * t / job)) - x, 0, 0.999, xtol=1e-15)
    return exact(queue, load * job / (1 - waits))


def wear_beside_a_timer(draw: Inputs) -> Case:
    """An overhaul costs the square of the gamma wear since the last."""
    timer, size = draw.law(draw.time, but=["heavy", "lognormal"]), draw.between(1e-3, 1e6)
    rate = draw.between(0.5, 10) / draw.time
    unit = Process(wear=0.0)
    unit.gamma_wear("wear", shape_rate=rate, scale=size)
    unit.event("overhaul", after=timer.given, then={"wear": 0}, cost=lambda wear: draw.money * (wear / size) ** 2)
    return exact(unit, draw.money * timer.expected(lambda t: rate * t * (rate * t + 1)) / timer.mean)


def two_series(draw: Inputs) -> Case:
    """The second of two series is the first a step later, plus a part of itself; the cost is its square."""
    memory, lag = draw.rng.uniform(-0.7, 0.7, 2)
    series = Process(x=0.0, y=0.0)
    after = {"x": lambda x, noise: memory * x + noise, "y": lambda x, y: x + lag * y}
    series.step("go", draws={"noise": normal(0, draw.money)}, then=after, cost=lambda y: y * y, time=draw.time)
    variance = (1 + memory * lag) / ((1 - memory**2) * (1 - lag**2) * (1 - memory * lag))
    return exact(series, variance * draw.money**2 / draw.time)
