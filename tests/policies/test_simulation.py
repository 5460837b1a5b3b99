import numpy as np
import pytest
from scipy import linalg, stats

import mdp
import policies
from discretize import Process


def random_model(seed, states=5, actions=2):
    rng = np.random.default_rng(seed)
    pairs = states * actions
    rows, reward, time = rng.dirichlet(np.ones(states), pairs), rng.normal(size=pairs), rng.random(pairs)
    time[1] = 0
    return rows, mdp.Model.from_pairs(
        np.repeat(np.arange(states), actions), rows, time=time, reward=reward, measures={"steps": 1.0}
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_randomised_policy_against_linear_algebra(seed):
    rows, model = random_model(seed)
    chances = np.tile([0.3, 0.7], 5)
    choose = linalg.block_diag(*chances.reshape(5, 2))
    visits = linalg.null_space((choose @ rows).T - np.eye(5))[:, 0] @ choose
    found = policies.simulate(model, chances, seed, steps=20_000, confidence=0.999)
    assert -(visits @ model.cost) / (visits @ model.time) in found["value"]
    assert visits.sum() / (visits @ model.time) in found["steps"]
    assert found["value"].half_width < 0.02


def test_the_seed_fixes_the_result():
    _, model = random_model(0)
    first, again, other = (policies.simulate(model, np.zeros(5, int), seed, steps=500) for seed in (1, 1, 2))
    assert first == again != other


def test_recurrent_classes_count_by_their_probability_and_not_by_their_time():
    rows = [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    model = mdp.Model.from_pairs([0, 1, 2], rows, cost=[0, 0, 100], time=[1, 1, 100])
    found = policies.simulate(model, [0, 0, 0], steps=20, replications=400)["value"]
    assert 0.5 in found
    assert found.half_width < 0.1


def test_staged_transitions_are_followed():
    shared = mdp.Transitions([[0, 0, 1]] * 2, [mdp.Reset([[0.25, 0.75]])])
    assert 0.75 in policies.simulate(mdp.Model.from_pairs([0, 1], shared, [0, 1]), [0, 0], steps=5000)["value"]


def test_intervals_cover_as_often_as_they_claim():
    def run(rng):
        times = rng.exponential(2, 50)
        return {"rate": (len(times), times.sum())}

    covered = [0.5 in policies.replicate(run, seed, 10, confidence=0.8)["rate"] for seed in range(500)]
    assert np.mean(covered) == pytest.approx(0.8, abs=0.05)


def test_an_event_that_was_never_met_is_bounded_by_its_poisson_limit():
    found = policies.replicate(lambda rng: {"cost": (0, 10)}, replications=5, confidence=0.9, per_event={"cost": 2})
    assert np.exp(-found["cost"].high * 50 / 2) == pytest.approx(0.05)


def test_a_ratio_with_nothing_below_is_undefined():
    assert np.isnan(policies.replicate(lambda rng: {"mean": (1, 0)})["mean"].estimate)


@pytest.mark.parametrize("given", [{"seed": -1}, {"replications": 1}, {"confidence": 99}, {"steps": 0.5}])
def test_bad_settings_are_named(given):
    with pytest.raises(mdp.InputError, match=next(iter(given))):
        policies.simulate(random_model(0)[1], np.zeros(5, int), **given)


def test_lump_sums_over_a_horizon_are_poisson():
    shocks = Process()
    shocks.event("shock", rate=0.5, cost=3)
    found = policies.simulate(shocks, None, steps=2000, precision=0.05, horizon=4, levels=[0, 1.5, 1.6])
    for level, most in [(0, 0), (1.5, 2), (1.6, 2)]:
        assert abs(found[f"P(loss <= {level})"].estimate - stats.poisson.cdf(most, 2)) < 0.01
    with pytest.raises(mdp.InputError, match="raise steps"):
        policies.simulate(shocks, None, steps=100, horizon=1e6, levels=[0])
    shocks.event("service", after=2, age="age")
    shocks.accrue(cost=lambda age: age)
    with pytest.raises(mdp.InputError, match="discrete variables only"):
        policies.simulate(shocks, None, horizon=4, levels=[0])
