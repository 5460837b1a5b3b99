import numpy as np
import pytest
from scipy import integrate, optimize, stats

import experiments
import mdp


def spec(lifetime, **rest):
    return {"system": "age-replacement", "lifetime": lifetime, "preventive_cost": 1, "failure_cost": 5, **rest}


def renewal_cost(life, age, rate):
    failing = integrate.quad(lambda t: np.exp(-rate * t) * life.pdf(t), 0, age, epsabs=1e-13)[0]
    time = integrate.quad(lambda t: np.exp(-rate * t) * life.sf(t), 0, age, epsabs=1e-13)[0]
    return (5 * failing + np.exp(-rate * age) * life.sf(age)) / time


@pytest.mark.parametrize("rate", [0, 0.3])
@pytest.mark.parametrize(
    "life", [stats.weibull_min(2.5), stats.gamma(3, scale=0.4), stats.uniform(0, 2), stats.lognorm(0.4)]
)
def test_against_the_renewal_formula(life, rate):
    best = optimize.minimize_scalar(
        lambda age: renewal_cost(life, age, rate), bounds=(0.1, 1.9), options={"xatol": 1e-8}
    )
    answer = experiments.solve(spec(life, discount_rate=rate))
    rule = answer.policy["age"]
    assert abs(answer.value - best.fun) <= answer.error + 1e-11
    assert rule.actions == ("run", "replace")
    assert abs(rule.boundaries[0] - best.x) <= rule.errors[0] + 1e-6


@pytest.mark.parametrize("life", [stats.expon(scale=10), stats.weibull_min(0.5, scale=5)])
def test_never_replace_is_an_ordinary_answer(life):
    answer = experiments.solve(spec(life))
    assert (answer.policy["age"].actions, answer.words[0]) == (("run",), "never replace before failure")
    assert abs(answer.value - 0.5) <= answer.error + 1e-12


def test_replace_just_before_an_atom():
    life = {"family": "discrete", "values": [2, 10, 11], "probabilities": [0.1, 0.6, 0.3]}
    answer = experiments.solve(spec(life))
    assert 10 - 1e-6 < answer.policy["age"].boundaries[0] < 10
    assert answer.value == pytest.approx((0.5 + 0.9) / (0.2 + 9))
    assert answer.measures["failure_rate"] == pytest.approx(0.1 / 9.2)


def test_a_hazard_that_falls_again_spares_old_units():
    answer = experiments.solve(spec(stats.lognorm(0.5)))
    assert answer.extra["every_age"]["actions"] == ["run", "replace", "run"]
    assert answer.policy["age"].actions == ("run", "replace")


@pytest.mark.parametrize("failure_cost", [0, None])
def test_a_failure_that_costs_nothing_draws_a_warning(failure_cost):
    (warning,) = experiments.solve(spec(stats.weibull_min(2.5), failure_cost=failure_cost)).warnings
    assert "failure_cost" in warning


@pytest.mark.parametrize("rest", [{}, {"discount_rate": 0.5, "rule": {"limit": 0.8}}])
def test_simulation_agrees(rest):
    given = spec({"family": "weibull", "shape": 2.5, "scale": 1}, **rest)
    answer = experiments.solve(given)
    for name, interval in experiments.simulate(given, answer=answer).items():
        assert abs({"value": answer.value, **answer.measures}[name] - interval.estimate) <= interval.high - interval.low


def test_a_long_log_of_lives_is_solved_at_its_best_atom():
    lives = np.sort(np.random.default_rng(0).weibull(2, 600))
    failed = np.arange(len(lives)) / len(lives)
    rates = (1 + 4 * failed) / np.array([np.minimum(lives, age).mean() for age in lives])
    life = {"family": "empirical", "values": lives.tolist()}
    answer = experiments.solve({"system": "age-replacement", "lifetime": life, "preventive_cost": 1, "failure_cost": 5})
    assert abs(answer.value - rates.min()) <= answer.error
    assert answer.policy["age"].boundaries == pytest.approx([lives[rates.argmin()]], rel=1e-8)


def test_free_prevention_is_refused_only_if_no_age_is_best():
    with pytest.raises(mdp.InputError, match="preventive_cost is 0"):
        experiments.solve(spec({"family": "weibull", "shape": 6, "scale": 100}, preventive_cost=0))
    assert experiments.solve(spec({"family": "uniform", "low": 10, "high": 20}, preventive_cost=0)).value == 0
