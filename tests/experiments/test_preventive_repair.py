import itertools

import numpy as np
import preventive_repair_reference as reference
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special

import discretize
import experiments
import policies
from experiments.output import layout
from experiments.systems.preventive_repair import Spec
from mdp import InputError

GAMMA = {"process": "gamma", "shape_rate": 2, "scale": 1, "failure_level": 6}


def erlang(phases, mean):
    return {"family": "erlang", "phases": phases, "mean": mean}


def spec(**changes):
    onward = np.array([0.98, 1.95, 2.9, 3.8, 4.7, 5.5, 6.3, 0])
    generator = np.diag(onward, 1)
    generator[:8, 8] = np.arange(1, 9) - onward
    generator -= np.diag(generator.sum(axis=1))
    repairs = {"preventive_repair": erlang(2, 0.5), "emergency_repair": erlang(2, 2)}
    return {"system": "preventive-repair", "wear": {"generator": generator.tolist()}, **repairs, **changes}


def renewal(means, down, before, emergency):
    """Availability from the chain on the kind of repair, given each kind's figures."""
    shares = np.array([1 - emergency[1], emergency[0]])
    return 1 - shares @ down / (shares @ (means + before))


def by_formula(generator, repairs, runs):
    """The availability when the levels in the mask `runs` are left to run."""
    rates, figures = np.array(generator), []
    for repair in repairs:
        end, time = discretize.during(rates, repair)
        stays = np.linalg.solve(-rates[:-1, :-1][runs][:, runs].T, end[0, :-1][runs])
        figures.append((repair.mean, time[0, -1], stays.sum(), end[0, -1] + stays @ rates[:-1, -1][runs]))
    return renewal(*np.array(figures).T)


def by_quadrature(limit, means=(0.5, 2), shape_rate=2, top=6):
    """The same for gamma wear of scale one and Erlang-2 repairs, under a control limit."""
    nodes, weights = special.roots_legendre(200)
    times, weights = 20 * (nodes + 1) ** 2, 40 * (nodes + 1) * weights
    shapes, failed, figures = shape_rate * times, special.gammaincc(shape_rate * times, top), []
    below = special.gammainc(shapes, limit)
    # The rate of failing from below the limit, integrated by parts to be rid of the density's pole.
    inner = integrate.quad_vec(lambda x: special.gammainc(shapes, x) * np.exp(x - top) / (top - x), 0, limit)[0]
    failing = shape_rate * (below * special.exp1(top - limit) - inner)
    for mean in means:
        ended, density = special.gammainc(2, 2 * times / mean), 4 * times / mean**2 * np.exp(-2 * times / mean)
        integrands = [(1 - ended) * failed, ended * below, density * failed + ended * failing]
        figures.append((mean, *(np.array(integrands) @ weights)))
    return renewal(*np.array(figures).T)


@pytest.mark.parametrize(
    ("changes", "value", "boundaries"),
    [
        ({"preventive_repair": erlang(1, 1 / 1.1), "emergency_repair": erlang(1, 1)}, 0.953502816048, (7,)),
        ({"preventive_repair": erlang(1, 1 / 1.1), "emergency_repair": erlang(2, 1)}, 0.969768863477, ()),
        (
            {
                "preventive_repair": {"family": "constant", "value": 0.5},
                "emergency_repair": {"family": "lognormal", "mean": 1, "cv2": 0.3},
            },
            0.99596671221,
            (2,),
        ),
    ],
)
@pytest.mark.parametrize("method", ["auto", "vi", "lp"])
def test_the_published_chain(changes, value, boundaries, method):
    answer = experiments.solve(spec(**changes), method=method)
    assert answer.value == pytest.approx(value, abs=answer.error + 1e-10)
    assert answer.policy["facility_free"].boundaries == boundaries


def test_two_facilities_stop_the_only_working_unit():
    answer = experiments.solve(spec(facilities=2, preventive_repair=erlang(2, 0.25), emergency_repair=erlang(2, 1)))
    assert answer.value == pytest.approx(0.997925785832, abs=1e-11)
    assert "repair" in answer.policy["emergency_phase_1"].actions
    assert max(answer.extra["limits"]["availability"]) < answer.value - 1e-5


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from([1e-5, 1.0, 1e5]))
def test_the_optimum_is_the_best_of_all_sets_of_levels(seed, unit):
    rng = np.random.default_rng(seed)
    rates = np.triu(rng.random((5, 5)) ** 3, 1) / unit
    rates -= np.diag(rates.sum(axis=1))
    given = {
        "preventive_repair": {"family": "uniform", "low": 0, "high": unit},
        "emergency_repair": {"family": "weibull", "mean": 3 * unit, "cv2": 2},
    }
    repairs = [discretize.uniform(0, unit), discretize.weibull(mean=3 * unit, cv2=2)]
    answer = experiments.solve(spec(wear={"generator": rates.tolist()}, **given))
    every = {runs: by_formula(rates, repairs, np.array(runs)) for runs in itertools.product([True, False], repeat=4)}
    assert answer.value == pytest.approx(max(every.values()), abs=1e-11)
    limits = [every[tuple(np.arange(4) < limit)] for limit in range(5)]
    assert answer.extra["limits"]["availability"] == pytest.approx(limits, abs=1e-11)


def test_a_safe_level_after_a_risky_one_breaks_the_control_limit():
    generator = [[-1, 0.5, 0.5, 0], [0, -2, 0, 2], [0, 0, -1e-5, 1e-5], [0, 0, 0, 0]]
    rule = experiments.solve(spec(wear={"generator": generator}, preventive_repair=erlang(2, 0.1))).policy
    assert (rule["facility_free"].actions, rule["facility_free"].boundaries) == (("run", "repair", "run"), (1, 2))


def test_gamma_wear_against_quadrature():
    answer = experiments.solve(spec(wear=GAMMA))
    best = optimize.minimize_scalar(lambda limit: -by_quadrature(limit), bounds=(1, 4), options={"xatol": 1e-6})
    rule, curve = answer.policy["facility_free"], answer.extra["limits"]
    assert abs(answer.value + best.fun) <= answer.error <= 1e-6
    assert abs(rule.boundaries[0] - best.x) <= rule.errors[0] < 1e-3
    for place in (1, 8, 15):
        assert abs(curve["availability"][place] - by_quadrature(curve["limit"][place])) <= curve["error"][place]


def test_a_measure_that_falls_gives_the_same_rule_in_its_own_readings():
    falling = spec(wear=GAMMA | {"new_level": 10, "failure_level": 4}, rule={"limit": 6.7})
    answer = experiments.solve(falling)
    assert abs(answer.value - by_quadrature(3.3)) <= answer.error
    assert answer.policy["facility_free"].actions == ("repair", "run")
    assert answer.policy["facility_free"].boundaries == pytest.approx((6.7,))
    assert answer.extra["limits"]["limit"][::16] == [10, 4]
    assert layout.agrees(answer, "value", experiments.simulate(falling, answer=answer)["value"])


def test_every_measure_of_a_chain_has_a_computed_error():
    answer = experiments.solve(spec())
    assert all(0 < answer.measure_errors[name] < 1e-9 * figure for name, figure in answer.measures.items())


def test_a_given_limit_on_gamma_wear_in_other_units():
    wear = {"process": "gamma", "shape_rate": 2e-4, "scale": 1e13, "failure_level": 6e13}
    repairs = {"preventive_repair": erlang(2, 5e3), "emergency_repair": erlang(2, 2e4)}
    answer = experiments.solve(spec(wear=wear, rule={"limit": 3.3e13}, **repairs))
    assert abs(answer.value - by_quadrature(3.3)) <= answer.error <= 1e-6


@pytest.mark.parametrize(
    "changes",
    [
        {"emergency_repair": {"family": "lognormal", "mean": 1, "cv2": 2}},
        {"facilities": 2, "rule": {"limit": 2, "stop_limit": 5}},
        {"preventive_repair": erlang(2, 1e-6), "emergency_repair": erlang(2, 1e-5)},
    ],
)
def test_simulation_agrees(changes):
    answer = experiments.solve(spec(**changes))
    intervals = experiments.simulate(spec(**changes), answer=answer)
    assert layout.agrees(answer, "value", intervals["value"])
    assert intervals["value"].half_width < 1e-3
    assert [name for name, found in intervals.items() if layout.agrees(answer, name, found) is False] == []


@pytest.mark.parametrize(
    "changes",
    [
        {"emergency_repair": {"family": "lognormal", "mean": 2, "cv2": 1}},
        {"facilities": 2, "emergency_repair": {"family": "coxian", "rates": [2, 0.5], "continue": [0.4]}},
        {"facilities": 2, "wear": GAMMA | {"failure_level": 2}, "tolerance": 1e-4},
    ],
)
def test_the_description_against_the_reference(changes):
    changes = spec(preventive_repair=erlang(2, 0.9), **changes)
    answer = experiments.solve(changes)
    computed = {"value": answer.value, **answer.measures}
    for name, interval in reference.simulate(Spec(**changes), answer).items():
        assert abs(computed[name] - interval.estimate) <= 1.5 * interval.half_width <= 0.3 * computed[name]


def test_the_description_takes_a_rule_of_ones_own():
    result = policies.evaluate(experiments.describe(spec()), lambda wear: "repair" if wear in (2, 5, 6) else None)
    repairs, runs = [discretize.erlang(2, 0.5), discretize.erlang(2, 2)], ~np.isin(np.arange(8), (2, 5, 6))
    assert result.value == pytest.approx(by_formula(spec()["wear"]["generator"], repairs, runs), abs=1e-12)


def test_a_fitted_repair_is_told_of_and_simulated_as_it_is():
    changes = spec(facilities=2, emergency_repair={"family": "constant", "value": 2}, rule={"limit": 8})
    answer = experiments.solve(changes)
    assert "emergency_repair" in answer.warnings[0] and "fitted" in answer.warnings[0]
    assert experiments.simulate(changes, answer=answer)["value"].low > answer.value


MANY = {"family": "erlang", "phases": 50, "mean": 1}
LONG = (np.eye(500, k=1) - np.diag([1] * 499 + [0])).tolist()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"wear": {"generator": [[-1, 0.9], [0, 0]]}}, "row 0 of the generator sums to -0.1"),
        ({"wear": {"generator": [[-1, 1, 0], [1, -2, 1], [0, 0, 0]]}}, "wear cannot improve"),
        ({"wear": {"generator": [[-1, 1, 0], [0, 0, 0], [0, 0, 0]]}}, "level 1 never fails"),
        ({"wear": {"generator": [[-1, 1, 0], [0, 0, 0]]}}, "2 by 3"),
        ({"wear": {"generater": [[-1, 1], [0, 0]]}}, 'did you mean "generator"'),
        ({"wear": GAMMA | {"scale": 1e-7}}, "60,000,000 times wear.scale"),
        ({"wear": GAMMA, "facilities": 2, "preventive_repair": MANY, "emergency_repair": MANY}, "100 phases"),
        (
            {"wear": {"generator": LONG}, "facilities": 2, "preventive_repair": MANY, "emergency_repair": MANY},
            "500 levels",
        ),
        ({"facilities": 3}, "facilities = 3"),
        ({"rule": {"limit": 9}}, "rule.limit = 9 is beyond failure"),
        ({"rule": {"limit": 2.5}}, "whole number"),
        ({"rule": {"limit": 2, "stop_limit": 3}}, "needs facilities = 2"),
        ({"preventive_repair": {"family": "constant", "value": 0}}, "preventive_repair takes no time"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        experiments.solve(spec(**changes))
