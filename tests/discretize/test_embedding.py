import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import discretize
from discretize import during
from discretize.expectation import expectation
from mdp import InputError


def random_generator(seed, size, orders=0):
    rng = np.random.default_rng(seed)
    rates = rng.random((size, size)) * (rng.random((size, size)) < 0.6) * 10 ** rng.uniform(0, orders, (size, size))
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 4), st.sampled_from([1e-6, 1.0, 1e6]))
def test_an_erlang_time_is_a_power_of_the_resolvent(seed, size, phases, unit):
    generator = random_generator(seed, size)
    phase = np.linalg.inv(np.eye(size) - generator / phases)
    powers = [np.linalg.matrix_power(phase, power) for power in range(1, phases + 1)]
    end, time = during(generator / unit, discretize.erlang(phases, unit))
    assert end == pytest.approx(powers[-1], abs=1e-11)
    assert time / unit == pytest.approx(sum(powers) / phases, abs=1e-11)


def test_a_constant_time_is_the_matrix_exponential():
    generator = random_generator(3, 5)
    both = linalg.expm(2.5 * np.block([[generator, np.eye(5)], [np.zeros((5, 10))]]))
    end, time = during(generator, 2.5)
    assert end == pytest.approx(both[:5, :5], abs=1e-13)
    assert time == pytest.approx(both[:5, 5:], abs=1e-13)


def test_a_rare_exit_from_a_fast_loop_keeps_its_digits():
    fast, slow = 1e9, 1e-9
    end, time = during([[-fast, fast, 0], [fast, -fast - slow, slow], [0, 0, 0]], discretize.exponential(mean=1))
    chance = fast * slow / (1 + 2 * fast + slow + fast * slow)
    assert end[0, 2] == pytest.approx(chance, rel=1e-10, abs=0)
    assert time[0, 2] == pytest.approx(chance, rel=1e-10, abs=0)


@pytest.mark.parametrize("duration", [stats.lomax(1.1), stats.lognorm(3), stats.weibull_min(0.3), stats.uniform(1, 2)])
def test_heavy_tails_against_the_laplace_transform(duration):
    from scipy.integrate import quad

    alive = sum(
        quad(lambda t: np.exp(-2 * t) * duration.sf(t), *ends, epsabs=1e-13)[0] for ends in [(0, 1), (1, 3), (3, 30)]
    )
    end, time = during([[-2, 2], [0, 0]], duration)
    assert end[0] == pytest.approx([1 - 2 * alive, 2 * alive], rel=1e-9)
    assert time[0] == pytest.approx([alive, duration.mean() - alive], rel=1e-9)


def test_atoms_and_a_density_together():
    generator = random_generator(5, 4)
    parts = [discretize.discrete([0, 2], [0.5, 0.5]), discretize.uniform(4, 5)]
    mixed = during(generator, discretize.mixture([0.3, 0.7], parts))
    assert np.array(mixed) == pytest.approx(
        0.3 * np.array(during(generator, parts[0])) + 0.7 * np.array(during(generator, parts[1])), abs=1e-11
    )


@pytest.mark.parametrize("step", [0.01, 0.7, 0.6932, 25.0])
def test_an_expectation_finds_a_step_anywhere(step):
    beyond = expectation(lambda times: 1.0 * (times > step), discretize.exponential(mean=1))
    assert beyond == pytest.approx(np.exp(-step), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("generator", "words"),
    [
        ([[-1, 1.1], [0, 0]], "row 0 of the generator sums to 0.1, not zero"),
        ([[1, -1], [0, 0]], "negative rate -1"),
        ([[-1, 1, 0], [0, 0, 0]], "2 by 3"),
        ([[-1, 1], [0]], "same length"),
        ([[-1, np.nan], [0, 0]], "nan in column 1"),
    ],
)
def test_a_bad_generator_is_named(generator, words):
    with pytest.raises(InputError, match=words):
        during(generator, 1.0)
