"""Phase-type forms against the matrix exponential, and the fits against their moments."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from discretize import distributions as d
from discretize.phase_type import fit_three_moments, fit_two_moments, phase_type
from mdp import InputError


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_with_loops_agrees_with_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    moves, initial = rng.random((4, 4)) * (1 - np.eye(4)), rng.dirichlet(np.ones(4))
    generator = moves - np.diag(moves.sum(axis=1) + np.array([0, 0, 0.1, 2]))
    found = d.PhaseType(initial, generator)
    assert found.exit_rates == pytest.approx([0, 0, 0.1, 2])
    for x in 0.01, 1, 10, 100:
        phases = initial @ linalg.expm(generator * x)
        assert found.sf(x) == pytest.approx(phases.sum(), rel=1e-11, abs=0)
        assert found.excess_mean(x) == pytest.approx(np.linalg.solve(-generator.T, phases).sum(), rel=1e-11, abs=0)


def test_rates_twelve_orders_apart_lose_nothing():
    x = np.array([1e-12, 1e-3, 1, 50])
    exact = 0.999 * np.exp(-1e12 * x) + 0.001 * (np.exp(-x) - 1e-12 * np.exp(-1e12 * x)) / (1 - 1e-12)
    np.testing.assert_allclose(d.coxian([1e12, 1], [0.001]).sf(x), exact, rtol=1e-11)


@pytest.mark.parametrize(
    ("source", "phases"),
    [
        (d.exponential(3), 1),
        (d.weibull(2, 1), 1),
        (d.gamma(2, 1 / 3), 3),
        (stats.erlang(4, scale=1e-6), 4),
        (d.mixture([0.4, 0.6], [d.erlang(2, 1), d.coxian([3, 1], [0.5])]), 4),
    ],
)
def test_the_exact_form_is_found_under_any_name(source, phases):
    form, original = phase_type(source), d.distribution(source)
    assert len(form.initial) == phases
    assert form.sf(original.isf([0.9, 0.5, 0.01])) == pytest.approx([0.9, 0.5, 0.01], rel=1e-10)


@pytest.mark.parametrize(
    "source",
    [0, 2, d.gamma(1, 0.4), d.gamma(1, 1e-6), d.weibull(1, 0.5), d.lognormal(1, 1), stats.pareto(1.5),
     d.mixture([0.5, 0.5], [1, d.exponential(1)])],
)  # fmt: skip
def test_others_have_no_exact_form(source):
    assert phase_type(source) is None


@given(st.floats(-9, 9), st.floats(0.01, 1e4) | st.integers(1, 100).map(lambda k: 1 / k))
def test_two_moments_are_matched_with_the_fewest_phases(log_mean, cv2):
    found = fit_two_moments(10**log_mean, cv2)
    assert (found.mean / 10**log_mean, found.cv2 / cv2) == pytest.approx((1, 1), rel=1e-7)
    assert len(found.initial) <= max(2, 1 / cv2 + 1 - 1e-10)


@given(st.sampled_from([d.gamma, d.lognormal, d.weibull]), st.floats(-9, 9), st.floats(1.01, 100))
def test_three_moments_are_matched(family, log_mean, cv2):
    moments = [family(10**log_mean, cv2).moment(k) for k in (1, 2, 3)]
    np.testing.assert_allclose([fit_three_moments(*moments).moment(k) for k in (1, 2, 3)], moments, rtol=1e-10)


def test_a_hyperexponential_is_recovered_from_its_moments():
    original = d.mixture([0.9, 0.1], [d.exponential(rate=5), d.exponential(rate=0.5)])
    found = fit_three_moments(*map(original.moment, (1, 2, 3)))
    assert [*found.initial, *found.exit_rates] == pytest.approx([0.9, 0.1, 5, 0.5])


@pytest.mark.parametrize(("m2", "m3", "third"), [(4, 20, 24), (1.5, 9, 3), (4, math.inf, 36)])
def test_a_third_moment_out_of_reach_leaves_two_matched(m2, m3, third):
    found = fit_three_moments(1, m2, m3)
    assert (found.mean, found.moment(2)) == pytest.approx((1, m2), rel=1e-10)
    assert found.moment(3) == pytest.approx(third, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fit_two_moments(1, 0), "cv2 of at least 0.001"),
        (lambda: fit_three_moments(2, 3, 9), "at least the square"),
        (lambda: d.PhaseType([1, 0], [[-1, 2], [0, -1]]), "phase 1: rates"),
        (lambda: d.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never leads to an exit"),
        (lambda: d.coxian([1] * 1001, [1] * 1000), "may have 1000 phases"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
