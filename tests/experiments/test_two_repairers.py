import itertools
import math

import numpy as np
import pytest
import two_repairers_reference as reference
from hypothesis import given, settings
from hypothesis import strategies as st

import discretize
import experiments
import mdp
import policies
from experiments.systems.two_repairers import Spec, figures, under_rule

CLASSES = [f"best_{expert}_{kind}" for expert in ("stays", "leaves") for kind in ("constant", "exponential")]


def plant(spares=2, regular=0.35, expert=0.75, wage=5, trip=3, unit=1, **rule):
    def exponential(rate):
        return {"family": "exponential", "rate": rate / unit}

    return {
        "system": "two-repairers",
        "spares": spares,
        "lifetime": exponential(0.5),
        "revenue_rate": 20 / unit,
        "regular": {"repair": exponential(regular), "cost_rate": 1 / unit},
        "expert": {"repair": exponential(expert), "cost_rate": wage / unit, "trip_cost": trip},
    } | ({"rule": rule} if rule else {})


def solve(**keys):
    return experiments.solve(plant(**keys)).to_json()


def by_enumeration(spares, regular, expert, wage, trip):
    """The best profit over every table of calls and keeps, each from its own continuous-time chain."""
    states = [(n, False) for n in range(spares + 1)] + [(n, True) for n in range(1, spares + 2)]
    best = -math.inf
    for bits in itertools.product([False, True], repeat=2 * spares):
        call, keep = [False, *bits[:spares], True], [False, *bits[spares:]]
        rates, profit = np.zeros((len(states),) * 2), np.zeros(len(states))
        for row, (n, hers) in enumerate(states):
            profit[row] = 20 * (n <= spares) - (wage if hers else n > 0)
            for after, rate in ((n + 1, 0.5), (n - 1, expert if hers else regular)):
                if 0 <= after <= spares + 1:
                    then = (after > n or keep[after]) if hers else call[after]
                    rates[row, states.index((after, then))] += rate
                    profit[row] -= trip * rate * (then and not hers)
        balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(len(states))])
        best = max(best, np.linalg.lstsq(balance, np.eye(len(states) + 1)[-1])[0] @ profit)
    return best


@settings(max_examples=5)
@given(st.integers(1, 3), st.floats(0.1, 2), st.floats(0.1, 3), st.floats(0, 20), st.floats(0, 10))
def test_free_optimum_matches_enumeration_and_beats_each_class(spares, regular, expert, wage, trip):
    found = solve(spares=spares, regular=regular, expert=expert, wage=wage, trip=trip)
    assert found["value"] == pytest.approx(by_enumeration(spares, regular, expert, wage, trip), abs=1e-8)
    assert all(found[key]["value"] <= found["value"] + 1e-8 for key in CLASSES)


@pytest.mark.parametrize("unit", [1, 1e-7, 3.6e6])
def test_the_papers_plant_in_any_units(unit):
    found = solve(unit=unit)
    assert found["value"] * unit == pytest.approx(14.2689850958, rel=1e-10)
    for key, patience, profit in (("stays", 1.2338, 14.1138472134), ("leaves", 0.4011, 13.3324406154)):
        assert found[f"best_{key}_constant"]["patience"] / unit == pytest.approx(patience, abs=1e-3)
        assert found[f"best_{key}_constant"]["value"] * unit == pytest.approx(profit, rel=1e-9)


@pytest.mark.parametrize("method", ["vi", "pi", "mpi", "lp"])
def test_every_method(method):
    answer = experiments.solve(plant(expert_stays=False, patience="optimal"), method=method)
    assert answer.value == pytest.approx(13.3324406154, rel=1e-8)
    assert answer.to_json()["optimum"]["value"] == pytest.approx(14.2689850958, rel=1e-8)


@pytest.mark.parametrize(
    ("stays", "patience", "profit", "availability", "trips"),
    [
        (True, {"family": "exponential", "rate": 0.3}, 14.0683967675, 0.84439289265, 0.102556912331),
        (False, {"family": "weibull", "shape": 1, "scale": 10 / 3}, 13.1899575865, 0.800136817622, 0.245204542345),
        (True, {"family": "constant", "value": 2.19}, 14.0959744264, 0.842732363217, 0.0920040319441),
        (False, {"family": "constant", "value": 2.19}, 13.179307561, 0.792558335153, 0.22609994356),
    ],
)
def test_given_rules(stays, patience, profit, availability, trips):
    found = solve(expert_stays=stays, patience=patience)
    assert found["value"] == pytest.approx(profit, rel=1e-10)
    assert found["measures"]["availability"] == pytest.approx(availability, rel=1e-10)
    assert found["measures"]["trip_rate"] == pytest.approx(trips, rel=1e-10)


@pytest.mark.parametrize("stays", [True, False])
@pytest.mark.parametrize("kind", ["constant", "exponential"])
def test_the_embedded_chain_matches_the_description(stays, kind):
    spec = Spec(**plant(spares=4))
    result = policies.optimise(under_rule(spec, stays, getattr(discretize, kind)(1.7)))
    assert figures(spec, stays, kind, 1.7) == pytest.approx({"profit": result.value, **result.measures}, rel=1e-7)


def test_any_patience_in_the_embedded_chain_matches_the_description():
    spec = plant(spares=4, expert_stays=False, patience={"family": "lognormal", "mean": 2, "cv2": 3})
    result = policies.optimise(under_rule(Spec(**spec), False, discretize.lognormal(2, 3)))
    assert abs(experiments.solve(spec).value - result.value) <= result.error


def test_every_measure_has_an_error():
    for keys in ({}, {"expert_stays": True, "patience": "optimal"}):
        found = solve(**keys)
        assert found["measure_errors"].keys() == found["measures"].keys()
        assert all(0 < error < 1e-12 for error in found["measure_errors"].values())


def test_the_free_optimum_has_its_action_gaps():
    """Calling her a second time, which is what dismissing her at two failed units leads to, wastes one trip."""
    policy = experiments.solve(plant(spares=2)).policy
    assert policy["keep"].advantage["dismiss"][1] == pytest.approx(3)
    assert (policy["call"].advantage["wait"] > 0).tolist() == [False, True, True]


def general(**keys):
    spec = plant(**keys) | {"lifetime": {"family": "weibull", "shape": 2, "scale": 2.256758334191025}}
    spec["regular"]["repair"] = {"family": "lognormal", "mean": 1 / 0.35, "cv2": 1}
    spec["expert"]["repair"] = {"family": "gamma", "shape": 2, "scale": 2 / 3}
    return spec


def assert_agrees(result, simulated):
    computed = {"value": result.value, **result.measures}
    assert simulated.keys() == computed.keys()
    for name, interval in simulated.items():
        assert abs(computed[name] - interval.estimate) <= 1.5 * interval.half_width
        assert interval.half_width <= 0.07 * computed[name] or computed[name] == interval.estimate == 0


def test_with_other_laws_the_optimum_is_no_patience_rule():
    answer = experiments.solve(general())
    assert abs(answer.value - 15.490758666) <= answer.error <= 1e-6 * answer.value
    taken = [answer.policy(failed=1, expert="away", age=age, job_time=job) for age, job in ((3, 0), (3, 1), (0.1, 0))]
    assert taken == ["call", "wait", "wait"]


@pytest.mark.parametrize(("stays", "profit"), [(True, 15.306782522), (False, 13.643830869)])
def test_a_constant_patience_with_other_laws(stays, profit):
    answer = experiments.solve(general(expert_stays=stays, patience={"family": "constant", "value": 1.5}))
    assert abs(answer.value - profit) <= answer.error + 1e-9 * profit  # the figure has ten digits
    assert answer.error <= 1e-6 * profit


def test_a_random_patience_with_other_laws_against_the_reference():
    spec = general(spares=1, expert_stays=False, patience={"family": "uniform", "low": 0.5, "high": 4})
    simulated = reference.simulate(Spec(**spec), lambda _: False, lambda _: False, discretize.uniform(0.5, 4))
    assert_agrees(experiments.solve(spec, tolerance=1e-3), simulated)


def test_the_best_patience_is_just_long_enough_for_a_quick_job():
    spec = plant(spares=1, expert_stays=True, patience="optimal")
    spec["regular"]["repair"] = {"family": "discrete", "values": [0.3, 30], "probabilities": [0.7, 0.3]}
    answer = experiments.solve(spec, tolerance=1e-4)
    assert 0.3 <= answer.extra["rule"]["patience"] < 0.301
    assert answer.converged


def test_two_facilities():
    assert experiments.solve(plant() | {"facilities": 2}).value == pytest.approx(15.67381789, abs=1e-8)


def test_two_facilities_with_other_repair_laws_against_the_reference():
    spec = plant() | {"facilities": 2, "regular": general()["regular"], "expert": general()["expert"]}

    def rule(failed, expert):
        return ("keep" if expert == "done" else "call") if failed > 1 else "dismiss"

    result = policies.evaluate(experiments.describe(spec), rule, tolerance=1e-3)
    assert_agrees(result, reference.simulate(Spec(**spec), lambda failed: failed > 1, lambda failed: failed > 1))


def test_the_optimum_of_two_facilities_with_three_other_laws_is_what_it_earns_in_simulation():
    spec = general(spares=1) | {"facilities": 2, "tolerance": 1e-3}
    answer = experiments.solve(spec)
    assert_agrees(answer, experiments.simulate(spec, answer=answer))


def test_with_no_patience_a_staying_expert_makes_a_birth_and_death_chain():
    weights = (0.5 / 0.75) ** np.arange(52)
    found = figures(Spec(**plant(spares=50)), True, "constant", 0)
    assert found["expert_busy"] == pytest.approx(1 - 1 / weights.sum(), rel=1e-12)
    assert found["trip_rate"] == pytest.approx(0.5 / weights.sum(), rel=1e-12)


def test_the_best_patience_may_be_none_or_unlimited():
    assert solve(wage=0, trip=0, expert_stays=True, patience="optimal")["rule"]["patience"] == 0
    never = solve(wage=100, expert_stays=True, patience="optimal")
    assert never["rule"]["patience"] is None
    assert never["value"] == pytest.approx(solve(wage=100, expert_stays=True, patience="unlimited")["value"])


@pytest.mark.parametrize(
    "spec",
    [
        plant(spares=12),
        plant(expert_stays=False, patience="optimal"),
        plant(wage=0, trip=0, expert_stays=False, patience="optimal"),
        plant(spares=3, expert_stays=True, patience={"family": "uniform", "low": 0.5, "high": 4}),
    ],
)
def test_simulation_agrees(spec):
    answer = experiments.solve(spec)
    assert_agrees(answer, experiments.simulate(spec, seed=1, answer=answer))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (plant(spares=0), "spares"),
        (plant(spares=10**6), "spares"),
        (general(spares=4) | {"facilities": 2, "lifetime": plant()["lifetime"]}, "at most 3"),
        (plant(trip=-1), "expert.trip_cost"),
        (plant() | {"lifetime": {"family": "constant", "value": 0}}, "lifetime.*takes no time"),
        (general(spares=100), "spares is 100; with these distributions give at most"),
        (plant(expert_stays=True, patience="optimal") | {"facilities": 2}, "facilities = 1"),
        (plant(expert_stays=True, patience="best"), 'rule.patience.*"optimal"'),
        (plant(patience="optimal"), "expert_stays"),
    ],
)
def test_bad_input(spec, message):
    with pytest.raises(mdp.InputError, match=message):
        experiments.solve(spec)
