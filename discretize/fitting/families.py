"""Fitting a family of lifetime distributions to a failure log."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from discretize import distributions
from discretize.distributions import Distribution
from discretize.fitting.lifetimes import Lifetimes
from discretize.fitting.likelihood import Fit, gamma_log_density, maximise
from mdp.arrays import Floats
from mdp.errors import InputError


@dataclass(frozen=True)
class LifetimeFit(Fit):
    """A fit to lifetimes. It serves wherever its `distribution` does."""

    distribution: Distribution = field(repr=False)
    data: Lifetimes = field(repr=False, compare=False)


@dataclass(frozen=True)
class _Family:
    """The functions take times over the family's size, and its spread. `figures` lists the parameters first."""

    log_density: Callable[[Floats, float], Floats]
    log_survival: Callable[[Floats, float], Floats]
    figures: Callable[[float, float], dict[str, float]]
    parameters: int = 2


FAMILIES = {
    "exponential": _Family(lambda x, _: -x, lambda x, _: -x, lambda size, _: {"mean": size, "rate": 1 / size}, 1),
    "weibull": _Family(
        lambda x, spread: (1 / spread - 1) * np.log(x) - np.log(spread) - x ** (1 / spread),
        lambda x, spread: -(x ** (1 / spread)),
        lambda size, spread: {"shape": 1 / spread, "scale": size, "mean": size * special.gamma(1 + spread)},
    ),
    "gamma": _Family(
        lambda x, spread: gamma_log_density(x, 1.0, spread**-2),
        lambda x, spread: np.log(special.gammaincc(spread**-2, x * spread**-2)),
        lambda size, spread: {"shape": spread**-2, "scale": size * spread**2, "mean": size},
    ),
    "lognormal": _Family(
        lambda x, spread: -((np.log(x) / spread) ** 2) / 2 - np.log(x * spread * np.sqrt(2 * np.pi)),
        lambda x, spread: special.log_ndtr(-np.log(x) / spread),
        lambda size, spread: {
            "mean": size * np.exp(spread**2 / 2),
            "cv2": np.expm1(spread**2),
            "median": size,
            "sigma": spread,
        },
    ),
}


def fit(
    family: str,
    time: ArrayLike,
    event: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    count: ArrayLike | None = None,
) -> LifetimeFit:
    """Fit "exponential", "weibull", "gamma" or "lognormal" by maximum likelihood.

    Each row is `count` units, watched from age `entry` until age `time`. `event` says whether they failed then (1,
    True, "yes", "failed") or were still working (0, False, "no", "censored", "suspended").

    >>> found = fit("weibull", [3, 5, 6, 8, 8], event=[1, 1, 1, 1, 0])
    >>> found.parameters, found.standard_errors, found.distribution
    """
    return fit_lifetimes(family, Lifetimes.of(time, event, entry, count))


def fit_lifetimes(family: str, data: Lifetimes) -> LifetimeFit:
    """`fit`, for records that are already checked."""
    if family not in FAMILIES:
        raise InputError(f'cannot fit the family "{family}"; the families to fit are {", ".join(FAMILIES)}')
    form = FAMILIES[family]
    _check_enough(family, data)
    failures, failure_counts = data.time[data.failed], data.count[data.failed]
    # Surviving to a censoring time adds to the likelihood; having survived to entry was a given, and divides it.
    ages, index = np.unique(np.append(data.time[~data.failed], data.entry), return_inverse=True)
    weights = np.bincount(index, np.append(data.count[~data.failed], -data.count))[ages > 0]
    ages = ages[ages > 0]

    def log_likelihood(size: float, spread: float) -> float:
        failing = failure_counts @ (form.log_density(failures / size, spread) - np.log(size))
        return failing + weights @ form.log_survival(ages / size, spread)

    logs = np.log(data.time[data.time > 0])
    start = (data.time.max(), max(logs.std(), np.ptp(logs) / 10) if form.parameters == 2 else 1.0)
    estimates, errors, peak = maximise(log_likelihood, form.figures, start, family, form.parameters == 1)
    parameters = dict(list(estimates.items())[: form.parameters])
    return LifetimeFit(family, parameters, estimates, errors, peak, getattr(distributions, family)(**parameters), data)


def _check_enough(family: str, data: Lifetimes) -> None:
    times = np.unique(data.time[data.failed])
    if not len(times):
        raise InputError(
            f"too little data: there are no failures among the {data.units:,} units, so nothing can be fitted"
        )
    if times[0] == 0 and (family != "exponential" or not data.time.any()):
        raise InputError(
            f"a unit failed at time 0, which a {family} lifetime cannot do; give the small time that it lasted, "
            "or leave out units that never worked"
        )
    if len(times) < FAMILIES[family].parameters:
        raise InputError(
            f"too little data: a {family} fit needs failures at two or more different times, and the only failure time "
            f"is {times[0]:g}; add records, or fit an exponential"
        )
