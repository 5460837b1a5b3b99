"""Distributions against scipy.stats, quadrature and closed forms."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from discretize import distributions as d
from mdp import InputError

FAMILIES = {
    "exponential": lambda u: (d.exponential(rate=0.5 / u), stats.expon(scale=2 * u)),
    "singular gamma": lambda u: (d.gamma(shape=0.3, scale=u), stats.gamma(0.3, scale=u)),
    "narrow gamma": lambda u: (d.gamma(u, 1e-6), stats.gamma(1e6, scale=1e-6 * u)),
    "erlang": lambda u: (d.erlang(3, 6 * u), stats.gamma(3, scale=2 * u)),
    "singular weibull": lambda u: (d.weibull(shape=0.3, scale=u), stats.weibull_min(0.3, scale=u)),
    "narrow weibull": lambda u: (d.weibull(shape=1200, scale=u), stats.weibull_min(1200, scale=u)),
    "heavy lognormal": lambda u: (d.lognormal(u, 25), stats.lognorm(math.log(26) ** 0.5, scale=u / 26**0.5)),
    "uniform": lambda u: (d.uniform(u, 3 * u), stats.uniform(u, 2 * u)),
    "coxian": lambda u: (d.coxian([2 / u] * 4, [1, 1, 1]), stats.gamma(4, scale=u / 2)),
}
LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.999])
MIXED = d.mixture([0.2, 0.3, 0.5], [0, d.discrete([1, 4], [0.5, 0.5]), d.uniform(2, 6)])


@pytest.mark.parametrize("tabulated", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_and_its_table_agree_with_scipy_in_any_units(name, unit, tabulated):
    ours, theirs = FAMILIES[name](unit)
    ours = d.distribution(theirs) if tabulated else ours
    x = theirs.isf(LEVELS)
    assert ours.mean == pytest.approx(theirs.mean(), rel=1e-13, abs=0)
    assert ours.cv2 == pytest.approx(theirs.var() / theirs.mean() ** 2, rel=1e-7)
    np.testing.assert_allclose(ours.sf(x), LEVELS, rtol=1e-10, atol=1e-15)  # x itself is rounded
    np.testing.assert_allclose(ours.cdf(x), 1 - LEVELS, rtol=1e-10)
    np.testing.assert_allclose(ours.isf(LEVELS), x, rtol=1e-11)
    np.testing.assert_allclose(ours.quantile(LEVELS), theirs.ppf(LEVELS), rtol=1e-8)
    np.testing.assert_allclose(ours.limited_mean(x) + ours.excess_mean(x), ours.mean, rtol=1e-13)
    assert ours.limited_mean(1e-70 * unit) == pytest.approx(1e-70 * unit, rel=1e-13, abs=0)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_excess_mean_is_the_area_under_the_survival(name):
    ours, theirs = FAMILIES[name](1.0)
    for level in 0.5, 1e-4:
        ends = theirs.isf(level * 10.0 ** -np.arange(30))
        area = sum(integrate.fixed_quad(theirs.sf, *ends[i : i + 2], n=60)[0] for i in range(29))
        assert ours.excess_mean(ends[0]) == pytest.approx(area, rel=1e-9, abs=0)


def test_the_table_is_relatively_accurate_far_into_the_tail():
    table, x = d.distribution(stats.gamma(2)), np.array([30.0, 100.0, 200.0])
    np.testing.assert_allclose(table.sf(x), (1 + x) * np.exp(-x), rtol=1e-11)
    np.testing.assert_allclose(table.excess_mean(x), (2 + x) * np.exp(-x), rtol=1e-11)


@pytest.mark.parametrize("shape", [1e-4, 0.3, 2.5, 1e6])
def test_many_points_at_once_give_what_a_few_do(shape):
    gamma = d.gamma(shape=shape, scale=3)
    x = np.linspace(0, gamma.isf(1e-12), 60_000)
    for function in gamma.limited_mean, gamma.excess_mean:
        np.testing.assert_allclose(function(x)[::500], function(x[::500]), rtol=0, atol=2e-13 * gamma.mean)


@given(st.floats(-1.5, 5), st.floats(-9, 9), st.floats(0, 3), st.floats(-3, 1))
def test_weighting_a_gamma_gives_another(log_shape, log_scale, power, log_discount):
    shape, scale = 10**log_shape, 10**log_scale
    tilt = 10**log_discount / max(shape, 1)
    total, weighted = d.gamma(shape=shape, scale=scale).weighted(lambda x: x**power * np.exp(-tilt * x / scale))
    exact = d.gamma(shape=shape + power, scale=scale / (1 + tilt))
    expected = special.poch(shape, power) * scale**power * math.exp(-(shape + power) * math.log1p(tilt))
    assert total == pytest.approx(expected, rel=1e-10, abs=0)
    x = exact.isf(LEVELS[:4])
    np.testing.assert_allclose(weighted.sf(x), LEVELS[:4], rtol=1e-8)
    np.testing.assert_allclose(weighted.limited_mean(x), exact.limited_mean(x), rtol=1e-10)


def test_a_power_tail_keeps_its_moments_and_knows_which_diverge():
    pareto = d.distribution(stats.pareto(1.1))
    assert pareto.mean == pytest.approx(11, rel=1e-11)
    assert pareto.excess_mean(1e120) == pytest.approx(1e-11, rel=1e-9, abs=0)
    assert pareto.limited_mean(1e120) == pytest.approx(11 - 1e-11, rel=1e-11)
    assert pareto.isf(1e-110) == pytest.approx(1e100, rel=1e-9)
    assert pareto.moment(2) == pareto.cv2 == pareto.weighted(np.square)[0] == math.inf
    total, biased = pareto.weighted(lambda x: x)
    assert (total, biased.sf(1e10), biased.mean) == pytest.approx((11, 0.1, math.inf))
    assert d.distribution(stats.pareto(2.5)).moment(2) == pytest.approx(5, rel=1e-11)


def test_a_mixture_keeps_its_atoms():
    np.testing.assert_allclose(MIXED.atoms, [[0, 1, 4], [0.2, 0.15, 0.15]])
    assert MIXED.continuous == (0.5, d.uniform(2, 6))
    assert MIXED.sf([-1, 0, 1, 3, 4, 6]) == pytest.approx([1, 0.8, 0.65, 0.525, 0.25, 0])
    assert MIXED.quantile([0.1, 0.3, 0.65]).tolist() == [0, 1, 4]
    assert MIXED.isf([0.9, 0.3, 0.125]) == pytest.approx([0, 4, 5])
    total, biased = MIXED.weighted(lambda x: x)
    assert total == pytest.approx(2.75)
    np.testing.assert_allclose(biased.atoms, [[1, 4], [0.15 / 2.75, 0.6 / 2.75]])


def test_a_mixture_of_narrow_parts_far_apart_is_inverted():
    two = d.mixture([0.3, 0.7], [d.gamma(40, 1e-4), d.uniform(1e6, 2e6)])
    np.testing.assert_allclose(two.isf([0.85, 0.35]), [d.gamma(40, 1e-4).isf(0.5), 1.5e6], rtol=1e-12)


@given(st.lists(st.integers(0, 20), min_size=1, max_size=12), st.integers(-2, 44))
def test_an_empirical_distribution_averages_over_its_values(values, halves):
    found, values, x = d.empirical(values), np.array(values), halves / 2
    assert found.sf(x) == pytest.approx(np.mean(values > x))
    assert found.limited_mean(x) == pytest.approx(np.minimum(values, x).mean())
    assert found.excess_mean(x) == pytest.approx(np.maximum(values - x, 0).mean())
    shares = np.arange(1, len(values) + 1) / len(values)
    assert found.quantile(shares).tolist() == found.isf(1 - shares).tolist() == sorted(values)


@pytest.mark.parametrize("found", [MIXED, d.weibull(2, 3), d.gamma(2, 3), d.coxian([4, 1], [0.25]), d.constant(2)])
def test_samples_follow_the_distribution_and_shapes_are_kept(found):
    draws = pickle.loads(pickle.dumps(found)).sample(np.random.default_rng(0), (200, 100))
    x = found.quantile([[0.1, 0.4], [0.7, 0.95]])
    assert draws.shape == (200, 100)
    np.testing.assert_allclose((draws.ravel() <= x[..., None]).mean(axis=-1), found.cdf(x), atol=0.012)
    assert isinstance(found.sf(1), float)
    assert found.limited_mean([-1, math.inf]).tolist() == [-1, found.mean]
    assert np.isnan(found.sf(math.nan))


@given(st.sampled_from([d.gamma, d.weibull, d.lognormal]), st.floats(-9, 9), st.floats(-7, 3))
def test_mean_and_cv2_are_met(family, log_mean, log_cv2):
    found = family(10**log_mean, 10**log_cv2)
    assert found.mean == pytest.approx(10**log_mean, rel=1e-12, abs=0)
    assert found.moment(2) / found.mean**2 - 1 == pytest.approx(10**log_cv2, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: d.constant(-1), "value must be finite and at least 0, not -1"),
        (lambda: d.exponential(1, rate=1), "either mean or rate"),
        (lambda: d.gamma(mean=1, shape=2), "found mean, shape"),
        (lambda: d.weibull(shape=1e-3, scale=1), "no finite mean"),
        (lambda: d.lognormal(math.nan, 1), "mean must be finite"),
        (lambda: d.erlang(2.5, 1), "whole number"),
        (lambda: d.uniform(3, 1), r"high \(1\) must not be below low \(3\)"),
        (lambda: d.discrete([1, 2], [0.5, 0.49]), "probabilities sum to 0.99, not 1"),
        (lambda: d.discrete([1, -2], [0.5, 0.5]), "values: entry 2"),
        (lambda: d.mixture([1], [1, 2]), "2 parts but 1 weights"),
        (lambda: d.coxian([1, 2], [0.5, 0.5]), "each phase but the last"),
        (lambda: d.empirical([]), "at least one value"),
        (lambda: d.exponential(1).quantile(50), "between 0 and 1, not 50"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
