"""The programme that users get, solved by cvxpy itself, against brute force and the other methods."""

import math

import cvxpy
import numpy as np
import pytest
from brute_force import optimum, random_model

import mdp


def solved(model, criterion):
    return mdp.linear_programme(model, criterion).solve(solver="HIGHS")


@pytest.mark.parametrize("zero_time", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_its_optimum_is_the_best_of_all_policies_from_the_start(seed, zero_time):
    model = random_model(seed, zero_time=zero_time)
    for criterion in (mdp.Average(), mdp.Discounted(0.9), mdp.Discounted(rate=0.2), mdp.Total([model.n_states - 1])):
        if (best := optimum(model, criterion)) is not None:
            assert solved(model, criterion) == pytest.approx(float(best[0]), abs=1e-7), criterion


@pytest.mark.parametrize("seed", range(12))
def test_rewards_horizons_and_probabilities_agree_with_the_iteration(seed):
    costs = random_model(seed)
    model = mdp.Model.from_pairs(costs.states, costs.transitions, time=costs.time, reward=costs.cost)
    goal, terminal = [model.n_states - 1], np.arange(model.n_states)
    for criterion in (
        mdp.Discounted(0.5),
        mdp.FiniteHorizon(3, terminal, 0.9),
        mdp.Reach(goal),
        mdp.Reach(goal, maximise=False),
    ):
        assert solved(model, criterion) == pytest.approx(mdp.solve(model, criterion).values[0], abs=1e-7), criterion
    assert solved(model, mdp.Average()) == pytest.approx(mdp.solve(model, mdp.Average()).gain[0], abs=1e-7)


def test_stages_are_variables_of_their_own():
    shared = mdp.Transitions([[0, 0, 1], [1, 0, 0], [0, 0, 1]], [mdp.Reset([[0.25, 0.75]])])
    model = mdp.Model.from_pairs([0, 0, 1], shared, cost=[0, 4, 4])
    assert solved(model, mdp.Average()) == pytest.approx(3)
    assert solved(model, mdp.FiniteHorizon(2)) == pytest.approx(3)


def test_a_goal_that_cannot_be_reached_costs_infinitely_much():
    assert solved(mdp.Model.from_pairs([0, 1], [[1, 0], [0, 1]], cost=1), mdp.Total([1])) == math.inf


def test_the_method_goes_through_cvxpy(monkeypatch):
    problems, solve = [], cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda self, **how: (problems.append(self), solve(self, **how)))
    model = mdp.Model.from_pairs([0, 0, 1], [[0.9, 0.1], [1, 0], [1, 0]], cost=[0, 1, 5])
    assert mdp.solve(model, mdp.Average(), "lp").gain[0] == pytest.approx(5 / 11)
    assert [problem.status for problem in problems] == ["optimal"]
