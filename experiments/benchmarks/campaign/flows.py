"""Descriptions with drift and wear, whose answers have closed forms or need one integral."""

import math
from functools import partial

import numpy as np
from scipy import special

import policies
from discretize import Continuous, Process, TimeHorizon, exponential
from experiments.benchmarks.campaign.cases import Case, Figures, Inputs, by_limit, exact, first_limit
from experiments.benchmarks.campaign.laws import over_panels
from mdp.arrays import Floats

_TIMES = np.concatenate([[0.0], np.geomspace(1e-3, 1, 12)[:-1], np.arange(1.0, 120)])


def workload(draw: Inputs) -> Case:
    """M/G/1, by Pollaczek and Khinchine."""
    job, load = draw.law(draw.time, but=["heavy", "lognormal"]), 1 / (1 + draw.between(0.03, 1e3))
    queue = Process(work=Continuous(0, low=0))
    queue.drift(work=-1)
    queue.event("arrival", rate=load / job.mean, draws={"job": job.given}, then={"work": lambda work, job: work + job})
    queue.accrue(cost=lambda work: work, busy=lambda work: work > 0)
    return exact(queue, load / job.mean * job.expected(np.square) / (2 * (1 - load)), busy=load)


def ruin(draw: Inputs) -> Case:
    """The chance that exponential claims exhaust a fund before it reaches a target."""
    load, start = draw.between(0.2, 0.9), draw.between(0.2, 8)
    target = start + draw.between(0.5, 8)
    fund = Process(surplus=start * draw.money)
    fund.drift(surplus=draw.money / draw.time)
    claim = {"surplus": lambda surplus, size: surplus - size}
    fund.event("claim", rate=load / draw.time, draws={"size": exponential(draw.money)}, then=claim)
    fund.end(lambda surplus: surplus < 0, cost=1)
    fund.end(lambda surplus: surplus >= target * draw.money)
    ever, later = (load * math.exp((load - 1) * level) for level in (start, target))
    return exact(fund, (ever - later) / (1 - later))


def piecewise_drift(draw: Inputs) -> Case:
    knee, level, faster = draw.money * draw.between(0.1, 0.9), draw.money, draw.between(0.1, 30)
    speed = draw.money / draw.time
    unit = Process(wear=0.0)
    unit.drift(wear=lambda wear: speed if wear < knee else faster * speed)
    unit.event("failure", as_soon_as=lambda wear: wear >= level, then={"wear": 0}, cost=1)
    unit.accrue(late=lambda wear: wear >= knee)
    early, late = knee / speed, (level - knee) / (faster * speed)
    return exact(unit, 1 / (early + late), late=late / (early + late))


def nonlinear_drift(draw: Inputs) -> Case:
    """A crack grows by Paris's law until it is critical."""
    power, start, growth = draw.between(1.1, 2), draw.money, draw.between(2, 30)
    part = Process(crack=start)
    part.drift(crack=lambda crack: start / draw.time * (crack / start) ** power)
    part.event("failure", as_soon_as=lambda crack: crack >= growth * start, then={"crack": start}, cost=1)
    return exact(part, (power - 1) / (draw.time * (1 - growth ** (1 - power))))


def order_quantity(draw: Inputs) -> Case:
    size, penalty = draw.between(1e-3, 1e6), draw.between(0.5, 30)
    store = Process(stock=0.0)
    store.drift(stock=-size / draw.time)
    more = {"stock": lambda stock, quantity: stock + quantity}
    store.action("order", amount={"quantity": (0, math.inf)}, then=more, cost=draw.money)
    store.accrue(cost=lambda stock: max(stock, -penalty * stock) * draw.money / (size * draw.time))
    value = math.sqrt(2 * penalty / (1 + penalty))
    return exact(store, value * draw.money / draw.time, -value * size / penalty)


def time_horizon(draw: Inputs) -> Case:
    """A repair is worth its price while enough time is left."""
    price, horizon = draw.between(0.02, 0.9), draw.between(2.5, 20)
    unit = Process(TimeHorizon(horizon * draw.time), up=False)
    unit.event("failure", rate=1 / draw.time, when=lambda up: up, then={"up": False})
    unit.action("repair", when=lambda up: not up, then={"up": True}, cost=price * draw.money)
    unit.accrue(reward=lambda up: up * draw.money / draw.time)

    def figures(left: Floats) -> Figures:
        last = left / draw.time
        return {"value": draw.money * ((1 - price) * (horizon - last) - price - np.expm1(-last))}

    limits = np.linspace(0, horizon * draw.time, 50)
    return by_limit(partial(policies.optimise, unit), "repair", figures, limits, maximise=True)


def _until_passage(level: Floats, power: int) -> Floats:
    """The mean integral of Xᵖ, for p = 0 or 1, until the standard gamma process X passes each level."""
    flat = np.reshape(level, (-1, 1, 1))
    pieces = over_panels(lambda t: t**power * special.gammainc(t + power, flat), _TIMES[:-1], _TIMES[1:])
    return pieces.sum(axis=-1).reshape(np.shape(level))


def gamma_wear_to_a_level(draw: Inputs) -> Case:
    level, size = draw.between(0.5, 30), draw.between(1e-3, 1e6)
    unit = Process(wear=0.0)
    unit.gamma_wear("wear", shape_rate=1 / draw.time, scale=size)
    unit.event("failure", as_soon_as=lambda wear: wear >= level * size, then={"wear": 0}, cost=draw.money)
    return exact(unit, draw.money / draw.time / float(_until_passage(np.array(level), 0)))


def gamma_wear_watched(draw: Inputs) -> Case:
    """The running cost is the wear, so the best limit equals the least cost per time."""
    price, size = draw.between(1, 100), draw.between(1e-3, 1e6)
    unit = Process(wear=0.0)
    unit.gamma_wear("wear", shape_rate=1 / draw.time, scale=size)
    unit.accrue(cost=lambda wear: wear / size * draw.money / draw.time)
    unit.action("replace", then={"wear": 0}, cost=price * draw.money)

    def cost(limit: float) -> float:
        return float((price + _until_passage(np.array(limit), 1)) / _until_passage(np.array(limit), 0))

    limit = 10.0
    for _ in range(12):
        limit = cost(limit)
    return Case(
        partial(policies.optimise, unit),
        limit * draw.money / draw.time,
        lambda policy: {"value": cost(first_limit(policy, "replace") / size) * draw.money / draw.time},
        [(limit * size, 1e-11 * limit * size)],
    )


def gamma_wear_over_a_step(draw: Inputs) -> Case:
    shape, size = draw.between(0.5, 6), draw.between(1e-3, 1e6)
    level = shape * draw.between(1, 12)
    unit = Process(wear=0.0)
    unit.gamma_wear("wear", shape_rate=shape / draw.time, scale=size)
    unit.step("run", time=draw.time, when=lambda wear: wear < level * size)
    unit.action("replace", when=lambda wear: wear >= level * size, then={"wear": 0}, cost=draw.money)
    unit.must_act()
    return exact(unit, draw.money / draw.time / (1 + special.gammainc(shape * np.arange(1, 400), level).sum()))


def wiener_wear_to_a_level(draw: Inputs) -> Case:
    level, noise = draw.between(1e-3, 1e6), draw.between(0.1, 1)
    unit = Process(wear=0.0)
    unit.wiener_wear("wear", drift=level / draw.time, deviation=noise * level / math.sqrt(draw.time))
    unit.event("failure", as_soon_as=lambda wear: wear >= level, then={"wear": 0}, cost=draw.money)
    return exact(unit, draw.money / draw.time)


def wiener_wear_watched(draw: Inputs) -> Case:
    """With a quadratic loss, a setting that wanders is put right at ±(6 K σ²)^¼."""
    size, price = draw.between(1e-3, 1e6), draw.between(0.1, 100)
    tool = Process(offset=0.0)
    tool.wiener_wear("offset", deviation=size / math.sqrt(draw.time))
    tool.accrue(cost=lambda offset: (offset / size) ** 2 * draw.money / draw.time)
    tool.action("adjust", then={"offset": 0}, cost=price * draw.money)
    limit = (6 * price) ** 0.25
    return exact(tool, limit**2 / 3 * draw.money / draw.time, -limit * size, limit * size)
