import math

import numpy as np
import pytest
import repair_rate_reference as reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import experiments
import mdp
import policies
from experiments.specs import load
from experiments.systems import repair_rate


def gamma(mean, cv2):
    return {"family": "gamma", "mean": mean, "cv2": cv2}


def spec(lifetime, work, fast=(2, 2, 300), down=(10, 700), **rest):
    return {
        "system": "repair-rate",
        "lifetime": lifetime,
        "work": work,
        "slow": {"rate": 1, "cost_rate": 1},
        "fast": dict(zip(("rate", "cost_rate", "fixed_cost"), fast, strict=True)),
        "down": dict(zip(("cost_rate", "fixed_cost"), down, strict=True)),
        **rest,
    }


AMOUNTS = {"family": "discrete", "values": [4, 104, 204, 1000], "probabilities": [0.25] * 4}
TWO_LIVES = {"family": "mixture", "weights": [0.5, 0.5], "parts": [gamma(40, 0.0025), gamma(160, 0.0025)]}
LIMIT = spec({"family": "weibull", "shape": 2, "scale": 100}, gamma(60, 1), (2, 3, 100), (20, 0))
FOUR = spec(gamma(100, 0.0025), gamma(200, 0.5))


def assert_optimal(given_spec):
    answer, checked = experiments.solve(given_spec), load(given_spec).validated()
    gain = reference.optimal_gain(checked)
    assert abs(answer.value - gain) <= answer.error + 1e-8 * gain
    assert answer.error <= 1e-6 * gain
    rule = answer.policy["start"]
    for boundary, error, above in zip(rule.boundaries, rule.errors, rule.actions[1:], strict=True):
        slow, fast = reference.start_costs(checked, gain, boundary + np.array([-1, 1]) * (error + 1e-7 * boundary))
        assert (fast < slow).tolist() == [above == "slow", above == "fast"]
    return answer


@pytest.mark.parametrize(
    ("given_spec", "regions"),
    [
        (LIMIT, 2),
        (LIMIT | {"may_switch": False}, 2),
        (FOUR, 4),
        (spec(100, AMOUNTS, (2, 2, 200), (10, 500)), 4),
        (spec(100, gamma(150, 1)), 2),
        (spec(TWO_LIVES, gamma(200, 1), down=(10, 900)), 6),
        (spec(gamma(100, 3), {"family": "lognormal", "mean": 60, "cv2": 6}, down=(30, 100)), 2),
        (spec(gamma(100, 0.5), gamma(60, 1), (2, 30, 100), (20, 0)), 1),
    ],
)
def test_the_same_code_finds_every_structure(given_spec, regions):
    assert len(assert_optimal(given_spec).policy["start"].actions) == regions


@settings(max_examples=8)
@given(st.floats(0.01, 3), st.floats(0.05, 3), st.floats(10, 400), st.floats(0, 900))
def test_random_systems_agree_with_quadrature(life_cv2, work_cv2, fixed_cost, breakdown_cost):
    assert_optimal(spec(gamma(100, life_cv2), gamma(80, work_cv2), (2, 3, fixed_cost), (25, breakdown_cost)))


def test_units_do_not_matter():
    time, work, money = 1e-6, 1e5, 1e3
    scaled = spec(
        {"family": "weibull", "shape": 2, "scale": 100 * time},
        gamma(60 * work, 1),
        (2 * work / time, 3 * money / time, 100 * money),
        (20 * money / time, 0),
        slow={"rate": work / time, "cost_rate": money / time},
    )
    plain, other = experiments.solve(LIMIT), experiments.solve(scaled)
    assert other.value * time / money == pytest.approx(plain.value, rel=1e-9)
    assert other.policy["start"].boundaries[0] / work == pytest.approx(plain.policy["start"].boundaries[0], rel=1e-7)


@pytest.mark.parametrize("method", ["vi", "pi", "mpi", "lp"])
def test_every_method(method):
    assert experiments.solve(LIMIT, method=method).value == pytest.approx(2.16037119046, rel=1e-6)


def test_a_tie_between_the_speeds_makes_no_regions():
    """Below 100 nothing can break down, and both speeds cost the same for each unit of work."""
    answer = experiments.solve(spec(100, gamma(150, 1), (2, 2, 0), (10, 0)))
    assert answer.policy["start"].actions == ("fast",)


def test_best_control_limit_against_a_search_by_quadrature():
    checked, work = load(FOUR).validated(), np.linspace(0, 3000, 300_001)
    weights = -np.diff(checked.work.distribution.sf(work))

    def least_surplus(gain):
        slow, fast = reference.start_costs(checked, gain, (work[1:] + work[:-1]) / 2)
        return weights @ fast + np.cumsum(weights * (slow - fast)).min()

    answer = experiments.solve(FOUR)
    (best,) = answer.alternatives
    assert best.value == pytest.approx(optimize.brentq(least_surplus, 7, 9), rel=1e-7)
    assert answer.words[0] == "start fast when work is in (98.96, 214.37] or above 261.40"


def test_moments_of_periods_when_all_is_exponential():
    """Always slow: the down time is exponential, and the up time is phase-type."""
    system = repair_rate.describe(load(spec(gamma(100, 1), gamma(50, 1))).validated())
    result = policies.evaluate(system, {"start": "slow", "breakdown": "slow"}, order=3)
    inverse = np.linalg.inv([[0.01, -0.01], [-0.02, 0.03]])
    up = [math.factorial(k) * np.linalg.matrix_power(inverse, k)[1].sum() for k in (1, 2, 3)]
    exact = {"mean_up_time": up[0], "up_time_std": math.sqrt(up[1] - up[0] ** 2), "up_time_moment_3": up[2]}
    for name, truth in (exact | {"mean_down_time": 50, "down_time_std": 50, "down_time_moment_3": 6 * 50**3}).items():
        assert abs(result.measures[name] - truth) <= result.measure_errors[name] <= 1e-5 * truth, name


def test_a_system_that_never_breaks_down_has_no_down_time():
    amounts = {"family": "discrete", "values": [4, 150], "probabilities": [0.5, 0.5]}
    measures = experiments.solve(spec(100, amounts, (2, 2, 1))).to_json()["measures"]
    assert (measures["breakdown_rate"], measures["mean_up_time"], measures["mean_down_time"]) == (0, None, None)


@pytest.mark.parametrize("given_spec", [FOUR, LIMIT | {"rule": {"start_limit": 70, "switch_limit": 25}}])
def test_simulation_agrees(given_spec):
    answer = experiments.solve(given_spec)
    for name, interval in experiments.simulate(given_spec, answer=answer).items():
        computed = answer.value if name == "value" else answer.measures[name]
        assert abs(computed - interval.estimate) <= interval.high - interval.low, name


def test_warns_when_closing_is_cheaper():
    assert "closing the plant" in experiments.solve(LIMIT, {"down.cost_rate": 0.1}).warnings[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"slow.rate": -1}, r"slow\.rate.*-1"),
        ({"lifetime": 0}, "lifetime"),
        ({"may_switch": False, "rule.switch_limit": 3}, "may_switch"),
        ({"rule.start_limit": math.nan}, "start_limit"),
    ],
)
def test_bad_specs(change, words):
    with pytest.raises(mdp.InputError, match=words):
        experiments.solve(LIMIT, change)
