import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import discretize
import experiments
import mdp
from experiments.systems.two_repairers import Spec, figures, models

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


def test_the_closed_forms_of_a_job_match_the_embedding():
    spec = Spec(**plant(spares=6))
    for job, patience in ((models.constant_job, discretize.constant), (models.exponential_job, discretize.exponential)):
        np.testing.assert_allclose(job(spec, 1.7), models.general_job(spec, patience(1.7)), rtol=1e-9)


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
    computed = {"value": answer.value, **answer.measures}
    simulated = experiments.simulate(spec, seed=1, answer=answer)
    assert simulated.keys() == computed.keys()
    for name, interval in simulated.items():
        assert abs(computed[name] - interval.estimate) <= 1.5 * interval.half_width <= 0.02 * computed[name]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (plant(spares=0), "spares"),
        (plant(spares=10**6), "spares"),
        (plant(spares=600, expert_stays=True, patience={"family": "erlang", "phases": 2, "mean": 1}), "at most 499"),
        (plant(trip=-1), "expert.trip_cost"),
        (plant() | {"lifetime": {"family": "weibull", "shape": 2, "scale": 1}}, "lifetime.*needs an exponential"),
        (plant(expert_stays=True, patience="best"), 'rule.patience.*"optimal"'),
        (plant(patience="optimal"), "expert_stays"),
    ],
)
def test_bad_input(spec, message):
    with pytest.raises(mdp.InputError, match=message):
        experiments.solve(spec)
