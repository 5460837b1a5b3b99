"""The shapes that discretised models have: long paths, diffusions, layers, and loops that take no time."""

import numpy as np
import pytest
import scipy.sparse as sp

import mdp
from mdp.chains import total_visits
from mdp.linalg.direct import factorise


def test_long_paths_between_few_junctions_are_factored_cheaply():
    """Each junction starts a path, from any step of which the chain may go to some junction."""
    junctions, length, rng = 150, 150, np.random.default_rng(0)
    states = np.arange(junctions * length)
    landing, going = length * rng.integers(junctions, size=len(states)), 0.99 * (states % length < length - 1)
    entries = np.append(going, 1 - going), (np.tile(states, 2), np.append((states + 1) % len(states), landing))
    moves = sp.csr_array(entries)
    moves.eliminate_zeros()
    visits = factorise(moves, np.zeros(len(states)), 0).visits
    assert visits @ moves == pytest.approx(visits, rel=1e-11)


def test_total_visits_through_layers():
    rng, layers, width = np.random.default_rng(1), 7, 9
    onward = np.kron(np.eye(layers) + np.eye(layers, k=1), sum(np.eye(width, k=k) for k in (-1, 0, 1)))
    moves = onward * rng.random(onward.shape) / 6
    expected = np.linalg.inv(np.eye(len(moves)) - moves)[3]
    assert total_visits(sp.csr_array(moves), 1 - moves.sum(axis=1), 3) == pytest.approx(expected, rel=1e-11, abs=1e-15)


@pytest.mark.parametrize("criterion", [mdp.Average(), mdp.Discounted(rate=1e-3)])
def test_value_iteration_on_a_diffusion(criterion):
    size = 60
    moves = (np.eye(size, k=1) + np.eye(size, k=-1)) / 2
    moves[0, 0] = moves[-1, -1] = 0.5
    cost, time = np.arange(size) ** 2.0, np.linspace(0.5, 2, size)
    model = mdp.Model.from_pairs(np.arange(size), moves, cost, time)
    found = mdp.solve(model, criterion, "vi", 1e-7)
    if isinstance(criterion, mdp.Average):
        assert found.gain[0] == pytest.approx(cost.sum() / time.sum(), rel=1e-7)
    else:
        exact = np.linalg.solve(np.eye(size) - np.exp(-1e-3 * time)[:, None] * moves, cost)
        assert found.values == pytest.approx(exact, rel=1e-7)
    assert found.iterations > 1000


@pytest.mark.parametrize("method", ["vi", "mpi"])
def test_sweeps_are_not_held_by_a_cheap_loop_that_takes_no_time(method):
    """States 8 and 9 may swap for 1, or pay 1e9 to reach the cycle of the others."""
    owners, targets = [*range(8), 8, 8, 9, 9], [*range(1, 8), 0, 9, 0, 8, 0]
    cost, time = [1] * 8 + [1, 1e9] * 2, [1, 2] * 4 + [0, 1] * 2
    found = mdp.solve(mdp.Model.from_pairs(owners, np.eye(10)[targets], cost, time), mdp.Average(), method, 1e-5)
    assert found.gain == pytest.approx(2 / 3, rel=1e-5)
