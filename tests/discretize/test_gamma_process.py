import numpy as np
import pytest
from scipy import integrate, linalg, special

import discretize
from discretize import GammaProcess
from mdp import InputError

WEAR = GammaProcess(shape_rate=2, scale=0.7, failure_level=6)


def mean_life(cells):
    jumps, failure = WEAR.watched(cells)
    onward = np.triu(linalg.toeplitz(jumps))
    onward[:, -1] /= 2
    assert onward.sum(axis=1) + failure == pytest.approx(failure[-1])
    return np.linalg.solve(failure[-1] * np.eye(cells + 1) - onward, np.ones(cells + 1))[0]


def test_the_watched_chain_has_the_mean_life_to_second_order():
    exact = integrate.quad(lambda time: special.gammainc(2 * time, 6 / 0.7), 0, 50, epsabs=1e-12)[0]
    errors = np.array([mean_life(cells) - exact for cells in (64, 128, 256)])
    assert errors[:-1] / errors[1:] == pytest.approx(4, rel=0.05)
    assert abs(4 * errors[-1] - errors[-2]) / 3 < 1e-6 * exact


def test_two_inspections_are_like_one_of_twice_the_interval():
    errors = []
    for cells in (64, 128):
        matrix = WEAR.inspected(1.5, WEAR.levels(cells))
        assert matrix.sum(axis=1) == pytest.approx(1, abs=1e-14)
        errors.append((matrix @ matrix)[0, -1] - WEAR.failed_by(3.0))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_a_level_given_twice_splits_the_mass_exactly():
    matrix = GammaProcess(0.1, 0.7, 6).inspected(1.0, np.array([0, 1, 2.5, 2.5, 6]))
    assert matrix[0, 3:].sum() == pytest.approx(special.gammaincc(0.1, 2.5 / 0.7), rel=1e-12)
    assert matrix[2, :3].sum() == 0


def test_wear_after_a_random_time_keeps_its_mean():
    far = GammaProcess(2, 0.7, 200)
    chances = far.after(discretize.gamma(mean=1.5, cv2=0.5), 100)
    assert chances.sum() == pytest.approx(1)
    assert chances[:-1] @ far.levels(100) == pytest.approx(2 * 0.7 * 1.5, rel=1e-9)


@pytest.mark.parametrize("mean", [0.05, 2, 300])
def test_the_time_failed_in_an_exponential_time_is_its_mean_times_the_chance(mean):
    duration = discretize.exponential(mean=mean)
    assert WEAR.time_failed(duration) == pytest.approx(mean * WEAR.after(duration, 4)[-1], rel=1e-8)


def test_a_bad_parameter_is_named():
    with pytest.raises(InputError, match="scale is -1"):
        GammaProcess(1, -1, 5)
