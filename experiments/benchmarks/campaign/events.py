"""Descriptions with events and actions, whose answers come from the renewal-reward theorem."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

import mdp
import policies
from discretize import Action, Continuous, Process, Reset, Run, System
from experiments.benchmarks.campaign import laws
from experiments.benchmarks.campaign.cases import Case, Figures, Inputs, ages, by_limit, exact, regions_of
from experiments.benchmarks.campaign.laws import Law
from experiments.gallery import standby_pair
from mdp.arrays import Floats


def replacement_figures(life: Law, preventive: float, failure: float, rate: float = 0.0) -> Callable[[Floats], Figures]:
    """For replacement at each age: the cost per time, or the present cost at a discount rate, and failures per time."""
    discounted_time, overdue = life.discounted_time(rate), life.discounted_time(rate, ended=True)

    def figures(age: Floats) -> Figures:
        time, planned = discounted_time(age), np.exp(-rate * age) * life.sf(age)
        failed = np.exp(-rate * age) * life.cdf(age) + rate * overdue(age)  # by parts, so that nothing cancels
        return {
            "value": (failure * failed + preventive * planned) / (time * (rate or 1.0)),
            "failure_rate": life.cdf(age) / life.limited_mean(age),
        }

    return figures


def replacement_inputs(draw: Inputs) -> tuple[Law, float, float, float]:
    """A life, the two costs, and a discount rate that is mostly 0."""
    rate = draw.between(0.01, 1) / draw.time * draw.chance(0.3)
    return draw.law(draw.time), draw.money, draw.money * draw.between(1.5, 300), rate


def age_limit(draw: Inputs) -> Case:
    life, preventive, failure, rate = replacement_inputs(draw)
    unit = Process(mdp.Discounted(rate=rate) if rate else None)
    unit.event("failure", after=life.given, cost=failure, measures={"failure_rate": 1})
    unit.action("replace", cost=preventive, restarts="failure")
    figures = replacement_figures(life, preventive, failure, rate)
    return by_limit(partial(policies.optimise, unit), "replace", figures, ages(life))


def system_that_runs(draw: Inputs) -> Case:
    life, preventive, failure, rate = replacement_inputs(draw)
    renew = partial(Action, Reset("age", 0), to="up", time=0)
    modes = {
        "up": {"run": Action(Run("age", lifetime=life.given, event="failed")), "replace": renew(cost=preventive)},
        "failed": {"renew": renew(cost=failure, measures={"failure_rate": 1})},
    }
    solve = partial(policies.optimise, System({"age": (0, np.inf)}, modes), mdp.Discounted(rate=rate) if rate else None)
    return by_limit(solve, "replace", replacement_figures(life, preventive, failure, rate), ages(life))


def system_with_a_kink(draw: Inputs) -> Case:
    """Renewing costs more past a due age, so steeply that the due age is best."""
    due, slope = draw.time * draw.between(0.2, 0.95), draw.between(1.5, 50)
    renew = Action(
        Reset("age", 0), to="up", time=0, cost=lambda age: draw.money * (1 + slope * np.maximum(age / due - 1, 0))
    )
    modes = {"up": {"run": Action(Run("age", beyond="end")), "renew": renew}, "end": {"renew": renew}}
    return exact(System({"age": (0, draw.time)}, modes), draw.money / due, due)


def hazard_rate(draw: Inputs) -> Case:
    """Periodic replacement with minimal repair."""
    shape, ratio, scale = draw.between(1.3, 6), draw.between(0.02, 30), draw.time
    unit = Process(age=Continuous(0, low=0))
    unit.drift(age=1)
    unit.event("failure", rate=lambda age: shape / scale * (age / scale) ** (shape - 1), cost=draw.money)
    unit.action("replace", then={"age": 0}, cost=ratio * draw.money)

    def figures(age: Floats) -> Figures:
        return {"value": draw.money * (ratio + (age / scale) ** shape) / age}

    return by_limit(partial(policies.optimise, unit), "replace", figures, scale * np.geomspace(1e-3, 1e3, 100))


def action_that_takes_time(draw: Inputs) -> Case:
    life, repair = draw.law(draw.time), draw.law(draw.time * draw.between(1e-4, 0.5))
    service = repair.mean / draw.between(1.5, 50)
    unit = Process(failed=False)
    unit.event("failure", after=life.given, when=lambda doing, failed: not (doing or failed), then={"failed": True})
    unit.action("service", when=lambda failed: not failed, time=service, restarts="failure")
    unit.action("repair", when=lambda failed: failed, time=repair.given, then={"failed": False})
    unit.must_act(lambda failed: failed)
    unit.accrue(cost=lambda doing: doing is not None)

    def figures(age: Floats) -> Figures:
        down = service * life.sf(age) + repair.mean * life.cdf(age)
        return {"value": down / (down + life.limited_mean(age))}

    return by_limit(partial(policies.optimise, unit), "service", figures, ages(life))


def named_moment(draw: Inputs) -> Case:
    """Replacement at periodic visits only."""
    life, period = laws.weibull(draw.between(1.5, 5), draw.time), draw.time * draw.between(0.15, 0.8)
    failure = draw.money * draw.between(3, 50)
    unit = Process()
    unit.event("failure", after=life.given, cost=failure, restarts="visit")
    unit.event("visit", after=period)
    unit.action("replace", at="visit", cost=draw.money, restarts="failure")
    visits = np.linspace(period, 200 * period, 200)
    values = replacement_figures(life, draw.money, failure)(visits)["value"]

    def earned(policy: policies.Policy) -> Figures:
        taken = (n for n, age in enumerate(visits) if policy("visit", failure_age=age, visit_age=0) == "replace")
        return {"value": values[next(taken, -1)]}

    return Case(partial(policies.optimise, unit), values.min(), earned)


def random_effect(draw: Inputs) -> Case:
    """A failure is major by chance, and the law of the repair depends on that."""
    life, major = draw.law(draw.time), draw.between(1e-4, 0.9)
    repairs = {kind: draw.law(draw.time * draw.between(1e-5, 1)) for kind in ("minor", "major")}
    unit = Process(state=["up", "minor", "major"])
    effect = [(1 - major, {"state": "minor"}), (major, {"state": "major"})]
    unit.event("failure", after=life.given, when=lambda state: state == "up", then=effect, cost=draw.money)
    unit.event(
        "repair", after=lambda state: repairs[state].given, when=lambda state: state != "up", then={"state": "up"}
    )
    unit.accrue(major=lambda state: state == "major")
    cycle = life.mean + (1 - major) * repairs["minor"].mean + major * repairs["major"].mean
    return exact(unit, draw.money / cycle, major=major * repairs["major"].mean / cycle)


def level_of_an_age(draw: Inputs) -> Case:
    life, age = draw.law(draw.time), draw.time * draw.between(0.05, 2)
    unit = Process()
    unit.event("failure", after=life.given, cost=7 * draw.money, measures={"failure_rate": 1})
    unit.event("overhaul", as_soon_as=lambda failure_age: failure_age >= age, restarts="failure", cost=draw.money)
    figures = replacement_figures(life, draw.money, 7 * draw.money)(np.array(age))
    return exact(unit, float(figures["value"]), failure_rate=float(figures["failure_rate"]))


def restarted_timer(draw: Inputs) -> Case:
    """A job starts anew at each interruption."""
    job, rate = draw.law(draw.time), draw.between(0.01, 4) / draw.time
    shop = Process()
    shop.event("done", after=job.given, reward=draw.money)
    shop.event("interruption", rate=rate, restarts="done")
    time = float(job.discounted_time(rate)(job.edges[-1:])[0])
    return exact(shop, draw.money * (1 - rate * time) / time)


def reliable_pair(draw: Inputs) -> Case:
    """Two units in cold standby: a cycle lasts max(life, repair), and is down for what the repair outlasts the life."""
    life = draw.law(draw.time, but=["atoms", "kinked", "steps", "threshold", "two modes"])
    repair = draw.law(draw.time * draw.between(1e-3, 0.3))
    pair = Process(failed=0)
    pair.event("failure", after=life.given, when=lambda failed: failed < 2, then={"failed": lambda failed: failed + 1})
    pair.event("repair", after=repair.given, when=lambda failed: failed > 0, then={"failed": lambda failed: failed - 1})
    pair.accrue(cost=draw.money / draw.time, down=lambda failed: failed == 2)
    pair.accrue(cost=lambda failed: 1e4 * draw.money / draw.time * (failed == 2))
    down = repair.expected(life.shortfall, life.edges)
    share = down / (life.mean + down)
    measures = {"down": share} if share > 1e-20 else {}  # a rarer one lies in the tails that `expected` leaves out
    return exact(pair, draw.money / draw.time * (1 + 1e4 * share), **measures)


def rescaled_pair(draw: Inputs) -> Case:
    """The gallery's standby pair in other units. In its own, the figures come from the paper's renewal equations."""
    time, money = draw.time / 1e4, draw.money
    pair = standby_pair.model(2, 1e4 * time, money, 5 * money, 4 * time, 24 * time, 1, 1000 * money / time)
    value, limit = 0.00042646086492 * money / time, (4882.9326 * time, 1e-3 * time)
    return Case(partial(policies.optimise, pair), value, limits=[limit], accuracy=1e-10)


def total_to_an_end(draw: Inputs) -> Case:
    """A job may be started anew, for a fee, until it is done."""
    length, fee = draw.law(draw.time), draw.time * draw.between(0.003, 0.5)
    job = Process(done=False)
    job.event("finish", after=length.given, then={"done": True})
    job.action("restart", restarts="finish", cost=fee, measures={"restarts": 1})
    job.accrue(cost=1)
    job.end(lambda done: done)

    def figures(age: Floats) -> Figures:
        with np.errstate(divide="ignore", over="ignore"):
            done, left = length.cdf(age), length.sf(age) * (age <= length.edges[-1])
            return {"value": (length.limited_mean(age) + fee * left) / done, "restarts": left / done}

    return by_limit(partial(policies.optimise, job), "restart", figures, ages(length))


def bounded_measure(draw: Inputs) -> Case:
    """Failures may be no more frequent than under replacement at some age that is earlier than the best."""
    life, failure = laws.weibull(draw.between(1.8, 5), draw.time), draw.money * draw.between(2, 8)
    figures = replacement_figures(life, draw.money, failure)
    free = optimize.minimize_scalar(lambda x: figures(np.array(x * draw.time))["value"], bounds=(0.01, 3))
    age = draw.time * free.x * draw.between(0.4, 0.9)
    truth = {name: float(figure) for name, figure in figures(np.array(age)).items()}
    unit = Process()
    unit.event("failure", after=life.given, cost=failure, measures={"failure_rate": 1})
    unit.action("replace", cost=draw.money, restarts="failure")
    unit.constrain(at_most={"failure_rate": truth["failure_rate"]})
    return Case(
        partial(policies.optimise, unit),
        truth["value"],
        lambda policy: figures(np.array(regions_of(policy)[0].boundaries[0])),
        [(age, 1e-11 * age)],
    )


def counts_only(draw: Inputs) -> Case:
    """Naor's queue, in which it is best to admit up to some length."""
    load, room, reward = draw.between(1e-3, 3), draw.count(3, 12), draw.between(2, 30)
    queue = Process(jobs=0)
    queue.event("arrival", rate=load / draw.time)
    queue.event("service", rate=1 / draw.time, when=lambda jobs: jobs > 0, then={"jobs": lambda jobs: jobs - 1})
    more = {"jobs": lambda jobs: jobs + 1}
    queue.action("admit", at="arrival", when=lambda jobs: jobs < room, then=more, reward=reward * draw.money)
    queue.accrue(cost=lambda jobs: jobs * draw.money / draw.time, length=lambda jobs: jobs)

    def figures(limit: int) -> Figures:
        chances = load ** np.arange(limit + 1) / np.sum(load ** np.arange(limit + 1))
        length = chances @ np.arange(limit + 1)
        return {"value": (reward * load * chances[:-1].sum() - length) * draw.money / draw.time, "length": length}

    return Case(
        partial(policies.optimise, queue),
        max(figures(limit)["value"] for limit in range(room + 1)),
        lambda policy: figures(next((n for n in range(room) if policy(jobs=n) != "admit"), room)),
    )
