import math
from fractions import Fraction

import numpy as np
import pytest
import restart_reference
from hypothesis import given, settings
from hypothesis import strategies as st

import experiments
import mdp
from experiments import specs

EXAMPLE = {
    "system": "restart",
    "up_rates": [[0, 2.1], [20, 0]],
    "failure_rates": [[0.9, 0], [1, 15]],
    "repair_means": [[0.02, 0.01], [0.01, 0.01]],
}
VOTING = {"kind": "k-out-of-n", "k": 5, "n": 30, "failure_rate": 1, "callout_time": 0.25, "component_time": 0.1}
STANDBY = {
    "kind": "standby",
    "n": 5,
    "failure_rate": 1,
    "start_failure": 0.2,
    "callout_time": 0.1,
    "component_time": 0.1,
}


def solve(spec, **changes):
    return experiments.solve(spec | changes).to_json()


def structure(keys, **changes):
    return {"system": "restart", "structure": keys | changes}


def random_spec(seed, up, down):
    rng = np.random.default_rng(seed)
    between = rng.exponential(0.3, (up, up)) * (rng.random((up, up)) < 0.2) * (1 - np.eye(up))
    failing, repairs = rng.dirichlet(np.full(down, 0.4), up), rng.uniform(0.005, 0.05, (down, up))
    return EXAMPLE | {"up_rates": between.tolist(), "failure_rates": failing.tolist(), "repair_means": repairs.tolist()}


def theorem_1(spec, lotteries):
    between, failing, repairs = (np.array(spec[key]) for key in ("up_rates", "failure_rates", "repair_means"))
    times = lotteries @ np.linalg.inv(np.diag(between.sum(axis=1) + failing.sum(axis=1)) - between)
    return 1 / (1 + (times @ failing @ repairs * lotteries).sum(axis=-1) / times.sum(axis=-1))


@pytest.mark.parametrize("unit", [1, 1e-9, 3.6e6])
def test_finds_the_randomised_restart_in_any_units(unit):
    powers = {"up_rates": -1, "failure_rates": -1, "repair_means": 1}
    found = solve(EXAMPLE, **{key: (np.array(EXAMPLE[key]) * unit**power).tolist() for key, power in powers.items()})
    assert found["policy"]["restart"]["structure"] == "randomised"
    assert found["policy"]["restart"]["probabilities"] == pytest.approx([0.6767242, 0.3232758], abs=1e-6)
    assert abs(found["value"] - 0.974651600796) <= found["error"] < 1e-9
    assert found["informed"]["value"] == pytest.approx(0.979507668514, abs=1e-11)
    assert found["conditions"] == {"H1": False, "H2": False}


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(1, 4))
def test_no_sampled_lottery_beats_the_answer_and_the_informed_rule_does(seed, up, down):
    spec = random_spec(seed, up, down)
    found = solve(spec)
    assert found["value"] == pytest.approx(
        theorem_1(spec, np.array(found["policy"]["restart"]["probabilities"])), 1e-12
    )
    assert found["fixed_restarts"] == pytest.approx(theorem_1(spec, np.eye(up)), rel=1e-12)
    sampled = theorem_1(spec, np.random.default_rng(0).dirichlet(np.full(up, 0.3), 5000))
    assert sampled.max() <= found["value"] + found["error"]
    assert found["value"] <= found["informed"]["value"] + 1e-12
    if any(found["conditions"].values()):
        assert found["value"] == pytest.approx(max(found["fixed_restarts"]), rel=1e-12)


def test_twenty_five_up_states():
    spec = random_spec(3, 25, 10)
    found = solve(spec)
    assert found["error"] < 1e-9
    assert found["value"] > max(found["fixed_restarts"])
    assert theorem_1(spec, np.random.default_rng(0).dirichlet(np.full(25, 0.05), 50_000)).max() < found["value"]


def test_rare_failures_keep_their_accuracy():
    rare = Fraction(1, 10**15)
    found = solve(
        EXAMPLE, up_rates=[[0, 1], [1000, 0]], failure_rates=[[0], [float(rare)]], repair_means=[[1e16, 1e17]]
    )
    up_time = (1001 + rare) / rare
    assert found["measures"]["mean_up_time"] == pytest.approx(float(up_time), rel=1e-12)
    assert found["value"] == pytest.approx(float(up_time / (up_time + 10**16)), rel=1e-12)


@pytest.mark.parametrize("longer", [1e-12, 1e14])
def test_the_lottery_is_found_with_availability_next_to_one_or_to_zero(longer):
    spec = EXAMPLE | {"repair_means": (np.array(EXAMPLE["repair_means"]) * longer).tolist()}
    found = solve(spec)
    assert found["policy"]["restart"]["probabilities"] == pytest.approx([0.6767242, 0.3232758], abs=1e-6)
    assert abs(found["value"] - theorem_1(spec, np.array([0.6767242, 0.3232758]))) <= found["error"]
    assert found["error"] < 1e-8 * found["value"]


def test_a_given_lottery_is_evaluated_beside_the_optimum():
    found = solve(EXAMPLE, rule={"probabilities": [0.73, 0.27]})
    assert found["value"] == pytest.approx(theorem_1(EXAMPLE, np.array([0.73, 0.27])), rel=1e-13)
    assert found["optimum"]["value"] == pytest.approx(0.974651600796, abs=1e-11)


@settings(max_examples=20)
@given(st.integers(1, 6), st.floats(0, 3), st.floats(1e-3, 1e3))
def test_best_number_to_install_is_the_best_restart_of_a_larger_system(k, callout, rate):
    found = solve(structure(VOTING, k=k, n=60, callout_time=callout, failure_rate=rate))
    assert found["best_to_install"]["value"] == pytest.approx(found["value"], rel=1e-7)
    assert found["fixed_restarts"][60 - found["best_to_install"]["components"]] == pytest.approx(found["value"], 1e-7)


@pytest.mark.parametrize(
    ("spec", "value", "after_repair", "install"),
    [
        (structure(VOTING), 0.498712848116, 10, 10),
        (structure(VOTING, n=5), 0.2 / 0.55, 5, 10),
        (structure(VOTING, n=6, component_time=0), (11 / 30) / (11 / 30 + 0.25), 6, None),
        (structure(VOTING, n=5, callout_time=1e300, component_time=1e-300), 2e-301, 5, None),
        (structure(STANDBY), 0.875, 5, None),
        (structure(STANDBY, start_failure=0), 5 / 5.6, 5, None),
        (structure(STANDBY, start_failure=0.6), 1 / 1.2, 1, 1),
    ],
)
def test_structures(spec, value, after_repair, install):
    found = solve(spec)
    assert found["value"] == pytest.approx(value, rel=1e-11)
    assert found["measures"]["components_after_repair"] == after_repair
    assert found["best_to_install"]["components"] == install


@pytest.mark.parametrize("k", [1, 5, 900])
def test_the_error_of_the_best_number_covers_its_exact_availability(k):
    best = solve(structure(VOTING, k=k, n=k))["best_to_install"]
    numbers = range(k, best["components"] + 1)
    down = (Fraction(0.25) + len(numbers) * Fraction(0.1)) / sum(Fraction(1, n) for n in numbers)
    assert abs(best["value"] - 1 / (1 + down)) <= best["error"] < 1e-12


def test_instant_repairs_give_full_availability():
    assert solve(EXAMPLE, repair_means=[[0, 0], [0, 0]])["value"] == 1


@pytest.mark.parametrize("spec", [EXAMPLE, structure(STANDBY)])
def test_simulation_agrees(spec):
    answer = experiments.solve(spec)
    computed = {"value": answer.value, **answer.measures}
    simulated = experiments.simulate(spec, seed=1)
    assert simulated.keys() == computed.keys()
    for name, interval in simulated.items():
        assert abs(computed[name] - interval.estimate) <= 1.5 * interval.half_width < 0.01 * computed[name]


@pytest.mark.parametrize("spec", [EXAMPLE, structure(STANDBY)])
def test_a_simulator_that_knows_only_the_rates_agrees(spec):
    answer = experiments.solve(spec)
    simulated = restart_reference.simulate(specs.load(spec).validated().chain(), answer.policy["restart"].probabilities)
    for name, interval in simulated.items():
        assert {"value": answer.value, **answer.measures}[name] in interval
    assert all(0 < answer.measure_errors[name] < 1e-11 * figure for name, figure in answer.measures.items())


def test_simulation_warns_when_it_sees_too_few_failures():
    with pytest.warns(UserWarning, match="too seldom"):
        experiments.simulate(EXAMPLE | {"failure_rates": [[1e-12, 0], [0, 1e-12]]})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (EXAMPLE | {"failure_rates": [[0, 0], [0, 0]]}, 'from "up state 1" the system never fails'),
        (EXAMPLE | {"up_rates": [[0, 1], [0, 0]], "failure_rates": [[1, 0], [0, 0]]}, '"up state 2" the system never'),
        (EXAMPLE | {"repair_means": [[1, 1]]}, "repair_means has 1 row; its shape must be 2 by 2"),
        (EXAMPLE | {"up_rates": [[0, 1], [1]]}, "row 2 of up_rates has length 1"),
        (EXAMPLE | {"up_rates": [[3, 1], [1, 0]]}, "up_rates has 3 on its diagonal"),
        (EXAMPLE | {"up_rates": [[-3, 1], [1, 0]]}, "up_rates.*-3"),
        (EXAMPLE | {"repair_means": [[1, math.nan], [1, 1]]}, "repair_means"),
        (EXAMPLE | {"up_states": ["a", "b"], "down_states": ["b", "c"]}, '"b" names two states'),
        (EXAMPLE | {"up_states": ["a"]}, "give 2 names"),
        (EXAMPLE | {"rule": {"probabilities": [0.5, 0.4]}}, "sum to 0.9, not 1"),
        (EXAMPLE | {"rule": {"probabilities": [1]}}, "one per up state"),
        (EXAMPLE | {"structure": VOTING}, "both given"),
        ({"system": "restart"}, "up_rates is missing"),
        (EXAMPLE | {"failure_rates": [[1] * 4000] * 2}, "at most 3162 down states"),
        (structure(VOTING, k=31), "k is 31, above n = 30"),
        (structure(STANDBY, k=2), "remove k"),
        (structure(VOTING, start_failure=0.1), "start_failure is for"),
    ],
)
def test_bad_input(spec, message):
    with pytest.raises(mdp.InputError, match=message):
        experiments.solve(spec)
