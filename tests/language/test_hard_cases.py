"""Models on which successive grids would agree with each other and not with the truth."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from language.known import assert_within_error, integral
from scipy import interpolate, stats

import policies
from discretize import Action, Continuous, Process, Reset, Run, System, discrete, exponential, lognormal, weibull
from discretize.graph.functions import Function
from discretize.graph.kinks import find_kinks
from discretize.graph.nodes import Axis
from discretize.graph.paths import root


def test_a_process_that_would_rest_at_the_end_of_the_first_range():
    unit = Process(age=0.0, odd=False)
    unit.drift(age=1)
    unit.event("tick", rate=1, then=lambda odd: {"odd": not odd})
    unit.accrue(cost=lambda age, odd: age + odd)
    unit.action("renew", then={"age": 0}, cost=2100**2 / 2)
    assert_within_error(policies.optimise(unit), 2100.5)


@pytest.mark.parametrize("job", [exponential(1), lognormal(1, 2), discrete([0.5, 1.5], [0.5, 0.5])])
def test_a_queue_close_to_instability(job):
    queue = Process(work=Continuous(0, low=0))
    queue.drift(work=-1)
    queue.event("arrival", rate=0.96, draws={"job": job}, then={"work": lambda work, job: work + job})
    queue.accrue(cost=lambda work: work)
    assert_within_error(policies.optimise(queue), 0.96 * job.moment(2) / (2 * 0.04))


@pytest.mark.parametrize("top", [0.1 + 0.2, 5.878901234567891, math.pi, math.e * 1e5])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_state_that_is_clipped_to_a_threshold_of_many_digits_meets_it(top, bounded):
    tank = Process(level=Continuous(0, 0, top) if bounded else 0.0)
    fill = {"level": lambda level, rain: min(level + rain, top)}
    tank.step("fill", when=lambda level: level < top, draws={"rain": exponential(top / 3)}, then=fill)
    tank.step("empty", when=lambda level: level >= top, then={"level": 0}, cost=1)
    assert_within_error(policies.optimise(tank), 1 / 5)


@pytest.mark.parametrize(
    "late", [lambda x: x > 7.3, lambda x: np.searchsorted([7.3], x), lambda x: np.asarray(x).tolist() > 7.3]
)
def test_it_is_best_to_stop_just_before_the_price_jumps(late):
    renew = Action(Reset("age", 0), to="up", time=0, cost=lambda x: 1 + 20 * late(x))
    modes = {"up": {"run": Action(Run("age", beyond="end")), "renew": renew}, "end": {"renew": renew}}
    assert_within_error(policies.optimise(System({"age": (0, 10)}, modes)), 1 / 7.3)


@given(st.lists(st.integers(1, 99), min_size=1, max_size=8, unique=True), st.floats(1e-3, 1e6), st.integers(0, 1))
def test_the_knots_of_another_librarys_table_are_found_from_its_values(knots, unit, degree):
    knots = unit * np.array([0, *sorted(knots), 100])
    table = interpolate.make_interp_spline(knots, 1 + np.arange(len(knots)) % 2, k=degree)
    function = Function(lambda x: table(x), "cost", ["x"]).bind({})
    found = find_kinks(function, "x", Axis(0.0, knots[-1], reach=[0.0, knots[-1]]))
    assert found == pytest.approx(knots[1:-1], rel=1e-10)


@pytest.mark.parametrize("smooth", [np.exp, np.sqrt, lambda x: np.cos(40 * x), lambda x: x**2.5, lambda x: 1 / x])
def test_a_smooth_function_has_no_kinks(smooth):
    assert find_kinks(Function(lambda x: smooth(x), "cost", ["x"]).bind({}), "x", Axis(0.0, 9.0, reach=[0, 9])) == []


@given(st.floats(0.001, 0.999), st.sampled_from([np.expm1, np.sign, np.cbrt, lambda x: np.maximum(x, 9 * x)]))
def test_a_root_is_bracketed_whether_the_function_is_smooth_or_not(place, shape):
    (low,), (high,) = root(lambda _, x: shape(x - place), np.zeros(1), np.ones(1), 30)
    assert low - 1e-15 <= place <= high + 1e-15
    assert high - low < 2e-9


def test_a_best_age_just_past_the_start_of_a_life():
    """To first order in the excess d over the threshold, the cost is (1 + 299 d^1.3) / (1 + d)."""
    unit = Process()
    unit.event("failure", after=stats.weibull_min(1.3, loc=1), cost=300)
    unit.action("replace", cost=1, restarts="failure")
    excess, best = (1.3 * 299) ** (-1 / 0.3), policies.optimise(unit)
    assert abs(best.value - (1 + 299 * excess**1.3) / (1 + excess)) <= best.error < 1e-10


def test_a_measure_that_lies_wholly_in_the_tails_has_relative_accuracy():
    life, repair = lognormal(1, 0.02), weibull(shape=2, scale=0.06)
    pair = Process(failed=0)
    pair.event("failure", after=life, when=lambda failed: failed < 2, then={"failed": lambda failed: failed + 1})
    pair.event("repair", after=repair, when=lambda failed: failed > 0, then={"failed": lambda failed: failed - 1})
    pair.accrue(cost=1, down=lambda failed: failed == 2)
    down, found = integral(lambda t: life.cdf(t) * repair.sf(t), 0.05, 0.8), policies.optimise(pair)
    assert down < 1e-20
    assert abs(found.measures["down"] - down) <= found.measure_errors["down"] < 0.01 * down


def test_a_best_amount_at_a_kink_is_found_exactly():
    stall = Process()
    demand = discrete([3.7, 11.3, 19.1], [0.3, 0.4, 0.3])
    stall.step("buy", amount={"n": (0, math.inf)}, draws={"d": demand}, reward=lambda n, d: 2 * min(n, d) - n)
    assert policies.optimise(stall).value == pytest.approx(2 * (0.3 * 3.7 + 0.7 * 11.3) - 11.3, rel=1e-12)


def test_a_steep_cost_beside_an_idle_axis_gets_a_rule_that_earns_the_value():
    more = Action(Run("s"), time=0, where=lambda s, _: s < 1)
    stop = Action(Reset("s", 0), cost=lambda s, _: 1 + 1e4 * np.abs(s - 0.378) ** 1.5)
    best = policies.optimise(System({"s": (0, 1), "idle": (0, 1)}, {"choose": {"more": more, "stop": stop}}))
    assert_within_error(best, 1.0)


@pytest.mark.parametrize("rate", [60, 200])
def test_a_cost_that_lies_wholly_in_the_tails_is_found_or_bounded(rate):
    """With a constant life of 1, the pair is down for exp(-rate) / rate in each."""
    pair = Process(failed=0)
    pair.event("failure", after=1, when=lambda failed: failed < 2, then={"failed": lambda failed: failed + 1})
    repair = weibull(shape=1 + 1e-12, scale=1 / rate)
    pair.event("repair", after=repair, when=lambda failed: failed > 0, then={"failed": lambda failed: failed - 1})
    pair.accrue(cost=lambda failed: failed == 2)
    found = policies.optimise(pair)
    assert abs(found.value - math.exp(-rate) / rate) <= found.error + 1e-8 * found.value
    assert found.error < (1e-5 * found.value if rate == 60 else 1e-14)


def test_in_a_plane_it_may_be_best_to_act_just_before_an_atom():
    """The other life is a table whose distribution function is 0 at the start only up to rounding."""
    plant = Process()
    for name, life in (("pump", discrete([1, 3], [0.5, 0.5])), ("motor", stats.uniform(0, 2))):
        plant.event(name, after=life, cost=5)
        plant.action(f"replace {name}", cost=1, restarts=name)
    assert_within_error(policies.optimise(plant), 1 + 4)
