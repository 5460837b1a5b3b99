"""Stationary distributions and occupation against closed forms and exact arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
from brute_force import policy_value, random_model

import mdp


def birth_and_death(up, down):
    moves = sp.diags_array([up, down], offsets=[1, -1])
    logs = np.r_[0, np.cumsum(np.log(up) - np.log(down))]
    weights = np.exp(logs - logs.max())
    return moves - sp.diags_array(moves.sum(axis=1)), weights / weights.sum()


@pytest.mark.parametrize("seed", range(5))
def test_rates_thirty_orders_apart_keep_their_relative_accuracy(seed):
    rng = np.random.default_rng(seed)
    generator, truth = birth_and_death(*10.0 ** rng.uniform(-15, 15, (2, 11)))
    order = rng.permutation(12)
    np.testing.assert_allclose(mdp.stationary(generator.toarray()[order][:, order]), truth[order], rtol=1e-12)


@pytest.mark.parametrize("up", [0.5, 2.0])
def test_probabilities_too_small_for_a_float_do_no_harm(up):
    generator, truth = birth_and_death(np.full(5000, up), np.ones(5000))
    np.testing.assert_allclose(mdp.stationary(generator), truth, rtol=1e-8, atol=1e-290)


def test_a_grid_with_product_form():
    (first, across), (second, down) = (birth_and_death(np.full(59, up), np.ones(59)) for up in (1e-3, 0.7))
    np.testing.assert_allclose(mdp.stationary(sp.kronsum(1e-9 * second, first)), np.kron(across, down), rtol=1e-11)


def test_a_large_entangled_chain():
    rng, size = np.random.default_rng(0), 8000
    shuffles = sum(sp.eye_array(size, format="csr")[rng.permutation(size)] for _ in range(4)) / 4
    speed = rng.uniform(1, 100, size)
    generator = sp.diags_array(speed) @ (shuffles - sp.eye_array(size))
    np.testing.assert_allclose(mdp.stationary(generator), 1 / speed / (1 / speed).sum(), rtol=1e-10)


def test_a_stochastic_matrix_with_a_period_and_a_transient_state():
    assert mdp.stationary([[0, 1, 0], [0, 0, 1], [0, 1, 0]]).tolist() == [0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(2), "2 closed classes"),
        ([[-1, 1], [2, -1.5]], "row 1 of the matrix sums to 0.5, not 0"),
        ([[0.5, 0.5], [0.5, 0.4]], "sums to 0.9, not 1"),
        ([[1, -1], [1, -1]], "negative"),
        ([[1, 0]], "square"),
    ],
)
def test_bad_matrices_are_named(matrix, message):
    with pytest.raises(mdp.InputError, match=message):
        mdp.stationary(matrix)


@pytest.mark.parametrize("seed", range(40))
def test_occupation_gives_the_gain_from_the_initial_state(seed):
    model = random_model(seed, rare=seed % 2, zero_time=seed % 4 == 0)
    policy = np.random.default_rng(seed).integers(np.diff(model.first_pair))
    gain = policy_value(model, policy, mdp.Average())[0]
    if gain == np.inf:
        with pytest.raises(mdp.InputError, match="no time passes"):
            mdp.occupation(model, policy)
    else:
        visits = mdp.occupation(model, policy)
        assert [visits @ model.cost, visits @ model.time] == pytest.approx([float(gain), 1], rel=1e-12, abs=0)
