"""Processes that reduce to finite models, against closed forms and against collocation."""

import math

import numpy as np
import pytest
from language.known import assert_simulated, integral
from scipy import special, stats

import mdp
import policies
from discretize import Process, constant, discrete, erlang, lognormal, uniform, weibull
from discretize.chain.ways import Ways
from policies import continuous, processes
from policies.routes import Asked

RATES = np.array([[-1, 0.7, 0.2, 0.1], [0.3, -2, 1.2, 0.5], [0, 0, -3, 3], [0, 0, 0, 0]])


def assert_exact(result, value):
    assert not result.convergence and "quadrature" in result.errors
    assert abs(result.value - value) <= result.error + 4 * math.ulp(value) <= 1e-11 * abs(value)


def queue(service, room, criterion=None):
    line = Process(criterion, waiting=0)
    line.event("arrival", rate=0.4, when=lambda waiting: waiting < room, then=lambda waiting: {"waiting": waiting + 1})
    line.event(
        "service",
        after=service,
        when=lambda waiting: waiting > 0,
        then=lambda waiting: {"waiting": waiting - 1},
        measures={"served": 1},
    )
    line.accrue(cost=lambda waiting: waiting)
    return line


@pytest.mark.parametrize("service", [constant(1), erlang(3, 1), uniform(0, 2), discrete([0, 2], [0.5, 0.5])])
def test_the_formula_of_pollaczek_and_khinchine(service):
    result = policies.optimise(queue(service, 50))
    assert_exact(result, 0.4 + 0.4**2 * (1 + service.cv2) / 1.2)
    assert abs(result.measures["served"] - 0.4) <= result.measure_errors["served"] + 1e-16


@pytest.mark.parametrize("service", [lognormal(2, 30), weibull(shape=0.4, scale=1), stats.lomax(1.5)])
def test_a_loss_system_takes_only_the_mean(service):
    load = 0.4 * (service.mean() if callable(service.mean) else service.mean)
    assert_exact(policies.optimise(queue(service, 1)), load / (1 + load))


def test_a_clock_that_is_stopped_under_a_total():
    """A job of constant length starts again at each shock."""
    job = Process(done=False)
    job.event("work", after=3, then={"done": True})
    job.event("shock", rate=0.5, restarts="work", measures={"shocks": 1})
    job.accrue(cost=1)
    job.end(lambda done: done)
    result = policies.optimise(job)
    assert_exact(result, math.expm1(1.5) / 0.5)
    assert result.measures["shocks"] == pytest.approx(math.expm1(1.5), rel=1e-13)


@pytest.mark.parametrize("criterion", [None, mdp.Discounted(rate=0.3)])
def test_choices_between_the_clocks_against_collocation(criterion):
    def worked(waiting):
        return {"waiting": waiting - 1, "speed": None}

    line, times = Process(criterion, waiting=0, speed=None), {"slow": erlang(2, 2), "fast": weibull(shape=3, scale=0.8)}
    line.event("arrival", rate=0.6, when=lambda waiting: waiting < 3, then=lambda waiting: {"waiting": waiting + 1})
    line.event("service", after=lambda speed: times[speed], when=lambda speed: bool(speed), then=worked)
    for name, price in (("slow", 0), ("fast", 1.5)):
        line.action(name, when=lambda waiting, speed: waiting and not speed, then={"speed": name}, cost=price)
    line.must_act(lambda waiting, speed: waiting and not speed)
    line.accrue(cost=lambda waiting: waiting)
    best = policies.optimise(line)
    graph, rule = processes.graph_of(line, None, best.policy)
    other = continuous.evaluation(graph, rule, {}, Asked(1e-7)).result
    assert not best.convergence
    assert abs(best.value - other.value) <= sum(other.errors.values()) + best.error


def test_the_simulated_check_catches_a_fault_in_the_solvers_rows(monkeypatch):
    lamp, pay = Process(lit=True), Ways.pay
    lamp.event("flip", rate=1, then=lambda lit: {"lit": not lit}, cost=1)
    assert 1 in policies.simulate(lamp, None, steps=1000)["value"]
    monkeypatch.setattr(
        Ways,
        "pay",
        lambda self, source, weight, amounts, timed=False: pay(
            self, source, weight, {name: 2 * x for name, x in amounts.items()}, timed
        ),
    )
    faulty = policies.optimise(lamp).value
    assert faulty == pytest.approx(2)
    with pytest.raises(AssertionError, match="simulated"):
        assert_simulated(lamp, None, {"value": faulty})


def test_a_choice_while_an_age_runs_is_left_to_collocation():
    line = queue(erlang(2, 1), 2)
    line.action("abandon", when=lambda waiting: waiting > 0, then={"waiting": 0}, cost=1)
    assert policies.optimise(line, tolerance=1e-3).convergence


def worn(chain, criterion=None):
    """The same machine with its wear as a chain, or as a count that an event moves."""
    unit = Process(criterion, wear=0.0 if chain else 0, crew=False)
    if chain:
        unit.chain_wear("wear", RATES)
    else:
        unit.event(
            "worse",
            rate=lambda wear: -RATES[wear, wear],
            then=lambda wear: [(r / -RATES[wear, wear], {"wear": to}) for to, r in enumerate(RATES[wear]) if r > 0],
        )
    unit.action("call", when=lambda crew: not crew, then={"crew": True}, cost=1)
    unit.action("patch", when=lambda wear, crew: wear == 2 and not crew, then={"wear": lambda wear: wear - 1}, cost=0.4)
    unit.must_act(lambda wear, crew: wear == 3 and not crew)
    unit.event(
        "visit", after=uniform(0.2, 1), when=lambda crew: crew, then={"wear": 0, "crew": False}, cost=lambda wear: wear
    )
    unit.accrue(cost=lambda wear: 5 * (wear == 3), failed=lambda wear: wear == 3)
    return unit


@pytest.mark.parametrize("criterion", [None, mdp.Discounted(rate=1)])
def test_chain_wear_is_a_count_that_an_event_moves(criterion):
    best, counted = (policies.optimise(worn(chain, criterion)) for chain in (True, False))
    assert_exact(best, counted.value)
    assert best.measures == pytest.approx(counted.measures, rel=1e-12)
    assert all(best.policy(wear=level, crew=False) == counted.policy(wear=level, crew=False) for level in range(3))
    assert_simulated(worn(True, criterion), best.policy, {"value": best.value, **best.measures})


def test_gamma_wear_beside_a_timer_that_its_threshold_restarts():
    unit = Process(wear=0.0)
    unit.gamma_wear("wear", shape_rate=2, scale=0.5)
    unit.event("failure", as_soon_as=lambda wear: wear >= 3, then={"wear": 0}, restarts="overhaul", cost=5)
    unit.event("overhaul", after=2.5, then={"wear": 0}, cost=1)
    value = (1 + 4 * special.gammaincc(5, 6)) / integral(lambda t: special.gammainc(2 * t, 6), 0, 2.5)
    assert policies.optimise(unit).value == pytest.approx(value, rel=1e-11)
    assert_simulated(unit, None, {"value": value})


@pytest.mark.parametrize("other", [lambda wear: "call" if wear else None, "call"])
def test_rules_are_compared_and_measures_derived(other):
    result = policies.optimise(worn(True), compare=[other], derive=lambda found: {"odds": 1 / found["failed"] - 1})
    assert result.compared[0].value == pytest.approx(policies.evaluate(worn(False), other).value, rel=1e-12)
    assert result.measures["odds"] == 1 / result.measures["failed"] - 1
    slope = result.measures["failed"] ** -2
    assert slope / 2 < result.measure_errors["odds"] / result.measure_errors["failed"] < 2 * slope


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda unit: unit.event("storm", after=weibull(shape=2, scale=9), then={"wear": 3}),
            "a choice while an age runs",
        ),
        (lambda unit: unit.event("knock", rate=1, then={"wear": 1.5}), "none of its levels"),
        (lambda unit: unit.constrain(at_most={"failed": 0.5}), "constraints"),
        (lambda unit: unit.chain_wear("wear", RATES), "wears already"),
    ],
)
def test_a_chain_that_does_not_reduce_is_refused(change, words):
    with pytest.raises(mdp.InputError, match=words):
        change(unit := worn(True))
        policies.optimise(unit)
