import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import mdp
import policies
from policies.occupancy import RewardChain, by_inversion, by_uniformisation


def chain(rates, losses):
    rates = np.array(rates, dtype=float)
    time = 1 / rates.sum(axis=1)
    return mdp.Model.from_pairs(
        range(len(rates)), rates * time[:, None], losses * time, time, exponential=True, cost_rate=losses
    )


def on_off(failure, repair, horizon, level):
    """From an up start and from a down start."""
    lead = stats.skellam(repair * horizon * level, failure * horizon * (1 - level))
    return lead.sf(-1), lead.sf(0)


@pytest.mark.parametrize(
    ("failure", "repair", "horizon", "levels", "proven"),
    [
        (1, 4, 3, [0.01, 0.2, 0.9], True),
        (1e-6, 4e-6, 3e6, [0.01, 0.2, 0.9], True),
        (1, 4, 5e3, [0.1, 0.198, 0.21], False),
        (1e-3, 1e4, 1e3, [1e-8, 1e-7, 5e-7, 0.5], False),
    ],
)
def test_two_states_against_the_closed_form(failure, repair, horizon, levels, proven):
    model = chain([[0, failure], [repair, 0]], np.array([0.0, 1.0]))
    up, down = on_off(failure, repair, horizon, np.array(levels))
    for start, share in [("initial", 0), ("steady", failure / (failure + repair))]:
        found = policies.loss_distribution(model, [0, 0], horizon, levels, start=start)
        assert found.proven == proven
        assert np.abs(found.probabilities - up - share * (down - up)).max() <= found.error <= 1e-6


def test_the_atoms_at_either_end():
    model = chain([[0, 1], [4, 0]], np.array([-2.0, 0.3]))
    found = policies.loss_distribution(model, [0, 0], 0.5, [-3, -2, 0.3 - 1e-9, 0.1 + 0.2, np.inf])
    assert found.probabilities == pytest.approx([0, 0.8 * np.exp(-0.5), 1 - 0.2 * np.exp(-2), 1, 1], abs=1e-8)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(4, 30))
def test_the_two_methods_agree(seed, size):
    rng = np.random.default_rng(seed)
    rates = 40 * rng.dirichlet(np.full(size, 0.3), size)
    generator = sparse.csr_array(rates - np.diag(rates.sum(axis=1)))
    rewarded = RewardChain(generator, rng.dirichlet(np.ones(size)), np.array([0, 0.2, 0.3, 1]), np.arange(size) % 4)
    points = np.array([0, 0.25, 0.4])
    (exact, bound), (inverted, error) = (each(rewarded, points, 1e-5) for each in (by_uniformisation, by_inversion))
    assert np.abs(exact - inverted).max() <= bound + error


def test_many_rates_give_the_right_mean():
    rates, losses = np.array([[0, 2, 1, 0], [1, 0, 3, 1], [0, 2, 0, 2], [5, 0, 1, 0]]), np.array([0, 1, 2.5, 4])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    widths = np.diff(losses)[:, None] / 2
    found = policies.loss_distribution(
        chain(rates, losses), [0] * 4, 2, (losses[:-1, None] + widths * (nodes + 1)).ravel()
    )
    mean = mdp.stationary(rates - np.diag(rates.sum(axis=1))) @ losses
    assert (1 - found.probabilities) @ (widths * weights).ravel() == pytest.approx(mean, rel=1e-8)


def test_instant_steps_lotteries_and_measures():
    # Half of the failures are put right at once, by lottery, so the rest come at rate 1.
    rows = [[0, 1, 0], [1, 0, 0], [0, 0, 1], [1, 0, 0]]
    model = mdp.Model.from_pairs(
        [0, 1, 1, 2], rows, [0, 7, 0, 0], [0.5, 0, 0, 0.25], exponential=True, measures={"down": [0, 0, 0, 0.25]}
    )
    policy = np.array([1, 0.5, 0.5, 1])
    found = policies.loss_distribution(model, policy, 3, [0.2], measure="down", start="initial")
    assert found.probabilities[0] == pytest.approx(on_off(1, 4, 3, 0.2)[0], abs=1e-8)
    with pytest.raises(mdp.InputError, match="state 1, action 0: a loss of 7 falls at once"):
        policies.loss_distribution(model, policy, 3, [0.2])


def test_bad_input_is_named():
    with pytest.raises(mdp.InputError, match="continuous-time"):
        policies.loss_distribution(mdp.Model.from_pairs([0], [[1]], [1]), [0], 1, [0.5])
    model = chain([[0, 1], [4, 0]], np.array([0.0, 1.0]))
    with pytest.raises(mdp.InputError, match="horizon is 0"):
        policies.loss_distribution(model, [0, 0], 0, [0.5])
    with pytest.raises(mdp.InputError, match="no measure 'dwon'"):
        policies.loss_distribution(model, [0, 0], 1, [0.5], measure="dwon")
