import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import experiments
import policies
from experiments.output import layout
from experiments.systems import interval_availability
from mdp import InputError

WEIBULL = {"family": "weibull", "mean": 1, "cv2": 0.5}
MEANS = ("mean_up_time", "mean_down_time")


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(interval_availability, "LIVES", 20_000)


def coxian(*rates, proceed=1):
    return {"family": "coxian", "rates": list(rates), "continue": [proceed] * (len(rates) - 1)}


def constant(value):
    return {"family": "constant", "value": value}


def discrete(values, probabilities):
    return {"family": "discrete", "values": values, "probabilities": probabilities}


def spec(lifetime=WEIBULL, repair=WEIBULL, k=1, n=2, **more):
    return {"system": "interval-availability", "k": k, "n": n, "lifetime": lifetime, "repair": repair, **more}


def test_two_out_of_three_exactly():
    given = spec(coxian(2, 2), coxian(4, 1, proceed=0.25), 2, 3, horizon=5, fractions=[0.2, 0, 0.1])
    result = experiments.solve(given).to_json()
    assert result["value"] == pytest.approx(0.122372547778, rel=1e-10)
    assert [result["measures"][name] for name in MEANS] == pytest.approx([1.06416614705, 0.292328073464], rel=1e-10)
    assert result["distribution"] == pytest.approx([0.817809, 0.013005, 0.493932], abs=1e-6)
    assert set(result["methods"].values()) == {"exact"}
    assert result["approximation"]["value"] == pytest.approx(result["value"])


@settings(max_examples=10)
@given(st.integers(1, 6), st.integers(0, 8), st.floats(1e-3, 3))
def test_exponential_lives_give_the_birth_death_chain_whatever_the_repair(k, spares, mean):
    weights = [1.0]
    for failed in range(k + spares):
        weights.append(weights[-1] * min(k, k + spares - failed) * mean / (failed + 1))
    loss = sum(weight * max(failed - spares, 0) / k for failed, weight in enumerate(weights)) / sum(weights)
    for repair in (constant(mean), {"family": "erlang", "phases": 2, "mean": mean}):
        assert experiments.solve(spec(coxian(1), repair, k, k + spares)).value == pytest.approx(loss, rel=1e-9, abs=0)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_collocation_agrees_with_the_phases(unit):
    def near(mean):
        return {"family": "gamma", "mean": mean * unit, "cv2": 0.5 + 1e-8}

    answer = experiments.solve(spec(near(1), near(0.25)))
    assert answer.extra["methods"]["value"] == "discretised"
    assert abs(answer.value - 0.01168358552) <= answer.error + 1e-9 <= 2e-8
    assert [answer.measures[name] / unit for name in MEANS] == pytest.approx([9.92307692, 0.11730769], rel=1e-6)


def test_breakdowns_from_the_far_tail_of_the_repair():
    answer = experiments.solve(spec(constant(1), coxian(30), tolerance=0.05))
    assert answer.measures["mean_up_time"] == pytest.approx(math.exp(30), rel=1e-6)
    assert abs(answer.value - math.exp(-30) / 60) <= answer.error


@pytest.mark.parametrize(
    ("repair", "horizon", "expected"),
    [
        (constant(0.25), 1, [9.49334011823, 0.104915499356, 0.890183, 0.933039]),
        ({"family": "weibull", "mean": 0.25, "cv2": 0.75}, 10, [8.327281873, 0.123005872126, 0.296551, 0.942808]),
        ({"family": "lognormal", "mean": 0.25, "cv2": 4}, 10, [7.81987949128, 0.11785096548, 0.27424, 0.943559]),
    ],
)
def test_the_papers_approximation(repair, horizon, expected):
    result = experiments.solve(spec(repair=repair, horizon=horizon, fractions=[0, 0.05], tolerance=1e-3)).to_json()
    found = result["approximation"]
    assert [*(found[name] for name in MEANS), *found["distribution"]] == pytest.approx(expected, abs=1e-6)
    assert result["methods"]["distribution"] == "simulated"
    assert 0 < min(result["distribution_errors"]) <= max(result["distribution_errors"]) < 0.01


@pytest.mark.parametrize(
    ("given", "method"),
    [
        (spec(coxian(2, 2), coxian(12, 4, proceed=0.25), 10, 12, horizon=10, fractions=[0.02]), "exact"),
        (spec(repair={"family": "lognormal", "mean": 0.25, "cv2": 4}, tolerance=1e-4), "discretised"),
        (spec(discrete([0.1, 0.3, 2], [0.1, 0.4, 0.5]), discrete([0.1, 0.35, 1], [0.5, 0.4, 0.1])), "exact"),
        (spec(repair=discrete([0.1, 0.35, 1], [0.5, 0.4, 0.1])), "discretised"),
        (spec(constant(1), constant(1.5)), "exact"),
        (spec(k=3, n=3), "exact"),
    ],
)
def test_simulation_agrees(given, method):
    answer = experiments.solve(given)
    assert answer.extra["methods"]["value"] == method
    assert all(layout.agrees(answer, *each) for each in experiments.simulate(given, answer=answer).items())


def test_the_description_simulated_as_any_process_has_the_exact_distribution():
    given = spec(coxian(1), coxian(3), 2, 3, horizon=5, fractions=[0, 0.1, 0.2])
    exact = experiments.solve(given)
    found = policies.simulate(
        experiments.describe(given), None, steps=3000, precision=0.05, horizon=5, levels=given["fractions"]
    )
    assert exact.value in found["value"]
    for name in ("P(loss <= 0)", "P(loss <= 0.1)", "P(loss <= 0.2)"):
        assert exact.measures[name] in found[name]
        assert found[name].half_width < 0.02


def test_the_grid_for_a_repair_of_several_atoms_agrees_with_the_description():
    given = spec(repair=discrete([0.1, 0.35], [0.6, 0.4]))
    answer, general = experiments.solve(given), policies.evaluate(experiments.describe(given), None, tolerance=1e-4)
    assert abs(answer.value - general.value) <= answer.error + general.error
    assert answer.converged


def test_what_has_no_method_is_simulated_and_marked():
    answer = experiments.solve(spec({"family": "gamma", "mean": 1, "cv2": 0.50001}, coxian(4, 1, proceed=0.25), 2, 3))
    assert list(answer.errors) == ["simulation"]
    assert abs(answer.value - 0.12237) <= answer.error < 2e-3


def test_an_inversion_that_would_take_too_long_gives_way_to_simulation(monkeypatch):
    given = spec(coxian(2, 2), coxian(8, 8), horizon=2000, fractions=[0.012])
    exact = experiments.solve(given)
    monkeypatch.setattr(interval_availability, "MOST_WORK", 1000)
    rough = experiments.solve(given)
    assert [each.extra["methods"]["distribution"] for each in (exact, rough)] == ["exact", "simulated"]
    assert abs(rough.extra["distribution"][0] - exact.extra["distribution"][0]) < rough.extra["distribution_errors"][0]


def test_a_loss_that_the_simulation_never_met_is_not_claimed_to_be_zero():
    answer = experiments.solve(spec(repair=constant(1e-3), k=2, n=6))
    assert answer.value == 0 < answer.error
    assert "few breakdowns or none" in answer.warnings[0]


def test_a_system_that_cannot_go_down():
    result = experiments.solve(spec(constant(1), constant(0.5), horizon=3)).to_json()
    assert (result["value"], result["measures"]["mean_up_time"], {*result["distribution"]}) == (0, None, {1})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"k": 3}, "k = 3 is above n = 2"),
        ({"horizon": 1, "fractions": [0, 5]}, "must be at most 1"),
        ({"fractions": [0]}, "horizon is missing"),
        ({"horizon": 1e9, "k": 2, "n": 3}, "give a shorter one"),
        ({"repair": constant(0)}, "repair takes no time"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        experiments.solve(spec(**changes))
