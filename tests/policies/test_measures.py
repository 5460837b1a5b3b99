import math

import numpy as np
import pytest

import mdp
import policies


def standby(exponential):
    """Two units up, one up, none up: failures at rate 1, repairs at rate 4."""
    return mdp.Model.from_pairs(
        [0, 1, 2],
        [[0, 1, 0], [0.8, 0, 0.2], [0, 1, 0]],
        cost=0,
        time=[1, 0.2, 0.25],
        measures={"availability": [1, 0.2, 0]},
        labels={"up": np.array([True, True, False])},
        exponential=exponential,
    )


def test_availability_is_the_birth_and_death_formula():
    assert policies.long_run(standby(True), [0, 0, 0]) == pytest.approx({"availability": 20 / 21})


def test_up_time_of_a_chain_is_phase_type():
    inverse = np.linalg.inv([[1, -1], [-4, 5]])
    exact = [math.factorial(k) * np.linalg.matrix_power(inverse, k)[1].sum() for k in (1, 2, 3)]
    assert policies.period_moments(standby(True), [0, 0, 0], "up", 3) == pytest.approx(exact)


def test_up_time_with_constant_sojourns_is_geometric():
    rounds = np.arange(400)
    exact = [(0.2 * 0.8**rounds) @ (0.2 + 1.2 * rounds) ** k for k in (1, 2, 3)]
    assert policies.period_moments(standby(False), [0, 0, 0], "up", 3) == pytest.approx(exact)


def test_a_stay_that_never_ends_or_never_starts():
    model = standby(True)
    assert policies.period_moments(model, [0, 0, 0], np.ones(3, dtype=bool), 1) == [math.inf]
    assert math.isnan(policies.period_moments(model, [0, 0, 0], np.zeros(3, dtype=bool), 1)[0])


def test_an_unknown_label_lists_the_known():
    with pytest.raises(mdp.InputError, match=r'"upp".*up'):
        policies.period_moments(standby(True), [0, 0, 0], "upp")
