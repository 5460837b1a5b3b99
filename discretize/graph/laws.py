"""The laws of draws, which unlike durations may be negative."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from discretize.distributions import Distribution, distribution
from discretize.graph.branching import is_hashable
from mdp.arrays import Floats
from mdp.errors import InputError

_NO_ATOMS = np.empty(0), np.empty(0)


class Signed:
    """A law on the whole line, with the part of `Distribution`'s interface that a draw needs."""

    support: tuple[float, float]
    atoms: tuple[Floats, Floats] = _NO_ATOMS

    @property
    def continuous(self) -> "tuple[float, Signed | None]":
        return (0.0, None) if len(self.atoms[0]) else (1.0, self)

    def cdf(self, x: ArrayLike) -> Floats:
        raise NotImplementedError

    def sf(self, x: ArrayLike) -> Floats:
        raise NotImplementedError

    def quantile(self, p: ArrayLike) -> Floats:
        raise NotImplementedError

    def isf(self, p: ArrayLike) -> Floats:
        return self.quantile(1 - np.asarray(p))

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self.quantile(rng.random(size))


Law = Distribution | Signed


@dataclass(frozen=True)
class Normal(Signed):
    """The normal law with these parameters, conditioned to lie in `support`."""

    location: float
    deviation: float
    support: tuple[float, float]

    def _score(self, x: ArrayLike) -> Floats:
        return (np.clip(x, *self.support) - self.location) / self.deviation

    def _between(self, low: ArrayLike, high: ArrayLike) -> Floats:
        a, b = self._score(low), self._score(high)
        return np.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a))

    @cached_property
    def mass(self) -> float:
        return float(self._between(*self.support))

    def cdf(self, x: ArrayLike) -> Floats:
        return self._between(self.support[0], x) / self.mass

    def sf(self, x: ArrayLike) -> Floats:
        return self._between(x, self.support[1]) / self.mass

    def _inverse(self, p: ArrayLike, side: int) -> Floats:
        sign = 1 - 2 * side
        end, mass = sign * self._score(self.support[side]), np.asarray(p) * self.mass
        score = -special.ndtri(special.ndtr(-end) - mass) if end > 0 else special.ndtri(special.ndtr(end) + mass)
        return np.clip(self.location + sign * self.deviation * score, *self.support)

    def quantile(self, p: ArrayLike) -> Floats:
        return self._inverse(p, 0)

    def isf(self, p: ArrayLike) -> Floats:
        return self._inverse(p, 1)


class Atoms(Signed):
    """Finitely many values."""

    def __init__(self, values: Floats, probabilities: Floats) -> None:
        order = np.argsort(values)[probabilities[np.argsort(values)] > 0]
        self.atoms = values[order], probabilities[order] / probabilities.sum()
        self.support = float(values[order[0]]), float(values[order[-1]])

    def cdf(self, x: ArrayLike) -> Floats:
        return np.append(0.0, np.cumsum(self.atoms[1]))[np.searchsorted(self.atoms[0], x, side="right")]

    def quantile(self, p: ArrayLike) -> Floats:
        return self.atoms[0][np.searchsorted(np.cumsum(self.atoms[1])[:-1], p)]


class Foreign(Signed):
    """A continuous law of scipy.stats, in either of its two interfaces."""

    def __init__(self, source: Any) -> None:
        low, high = source.support()
        self.support = float(low), float(high)
        names = ("sf", "ppf", "isf") if hasattr(source, "ppf") else ("ccdf", "icdf", "iccdf")
        self._cdf, (self._sf, self._quantile, self._isf) = source.cdf, (getattr(source, name) for name in names)

    def cdf(self, x: ArrayLike) -> Floats:
        return self._cdf(x)

    def sf(self, x: ArrayLike) -> Floats:
        return self._sf(x)

    def quantile(self, p: ArrayLike) -> Floats:
        return self._quantile(p)

    def isf(self, p: ArrayLike) -> Floats:
        return self._isf(p)


def normal(mean: float = 0.0, deviation: float = 1.0, *, low: float = -math.inf, high: float = math.inf) -> Signed:
    """The normal law, for the draws of a `Process`.

    Parameters
    ----------
    mean, deviation : float
        The mean and the standard deviation, before any conditioning.
    low, high : float, optional
        The draw is conditioned to lie between these.

    Returns
    -------
    law
        An object with the methods `cdf`, `sf`, `quantile`, `isf` and `sample`.

    Raises
    ------
    mdp.InputError
        If the deviation is negative, or no probability lies between `low` and `high`.

    Examples
    --------
    >>> from discretize import normal
    >>> round(float(normal(100, 20, low=0).sf(120)), 4)
    0.1587
    """
    mean, deviation = float(mean), float(deviation)
    if not (math.isfinite(mean) and 0 <= deviation < math.inf):
        raise InputError(f"normal: the mean is {mean} and the deviation {deviation}; both must be finite, and it >= 0")
    law = Normal(mean, deviation or 1.0, (float(low), float(high)))
    if not (law.mass > 0 if deviation else low <= mean <= high):
        raise InputError(f"normal: no probability lies between low = {low} and high = {high}; widen them")
    return law if deviation else Atoms(np.array([mean]), np.ones(1))


def corners(of: Law) -> tuple[float, ...]:
    """The ends of the support, and the points inside it at which the density is known not to be smooth."""
    return (*of.support, *getattr(of, "_corners", ()))


def law(source: Any) -> Law:
    """Anything that `distribution` accepts, a signed law of scipy.stats, or `{value: probability}`."""
    if isinstance(source, Distribution | Signed):
        return source
    if isinstance(source, Real):
        source = {source: 1.0}
    if isinstance(source, Mapping):
        return _listed(source)
    return _converted(source) if is_hashable(source) else distribution(source)


@lru_cache(maxsize=256)
def _converted(source: Any) -> Law:
    if not (callable(getattr(source, "support", None)) and hasattr(source, "cdf")):
        return distribution(source)
    if hasattr(source, "pmf") and hasattr(source, "ppf"):
        if source.support()[0] >= 0:
            return distribution(source)
        values = np.arange(source.ppf(1e-15), source.isf(1e-15) + 1)
        return Atoms(values, source.pmf(values))
    return Foreign(source) if source.support()[0] < 0 else distribution(source)


def _listed(chances: Mapping[Any, Any]) -> Atoms:
    if not all(isinstance(x, Real) and math.isfinite(x) for pair in chances.items() for x in pair):
        raise InputError(
            f"the law {chances!r:.60} must map finite numbers to probabilities; for a random choice among categories, "
            "let `then` be a list of (probability, changes)"
        )
    values, probabilities = np.array(list(chances), float), np.array(list(chances.values()), float)
    if (probabilities < 0).any() or abs(probabilities.sum() - 1) > 1e-9:
        raise InputError(f"the probabilities of {chances!r:.60} sum to {probabilities.sum():.10g}; they must make 1")
    return Atoms(values, probabilities)


@dataclass(frozen=True)
class GammaJumps(Signed):
    """The jumps of a gamma process of shape rate 1, which come at `rate`.

    Above `least` their intensity is exp(-x / scale) / x. Jumps of the size `small` come at `small_rate`.
    """

    scale: float
    least: float
    small: float = 0.0
    small_rate: float = 0.0

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self.small if self.small_rate else self.least, math.inf

    @cached_property
    def rate(self) -> float:
        return float(special.exp1(self.least / self.scale)) + self.small_rate

    @property
    def atoms(self) -> tuple[Floats, Floats]:  # type: ignore[override]
        return (np.array([self.small]), np.array([self.small_rate / self.rate])) if self.small_rate else _NO_ATOMS

    @cached_property
    def continuous(self) -> tuple[float, Signed]:  # type: ignore[override]
        return 1 - self.small_rate / self.rate, GammaJumps(self.scale, self.least)

    def sf(self, x: ArrayLike) -> Floats:
        large = special.exp1(np.maximum(x, self.least) / self.scale)
        return (large + self.small_rate * (np.asarray(x) < self.small)) / self.rate

    def cdf(self, x: ArrayLike) -> Floats:
        return 1 - self.sf(x)

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        logs = np.linspace(math.log(self.least), math.log(600 * self.scale), 20_000)
        return -np.log(self.sf(np.exp(logs))), logs

    def isf(self, p: ArrayLike) -> Floats:
        return np.exp(np.interp(-np.log(p), *self._inverse, left=math.log(self.support[0])))

    def quantile(self, p: ArrayLike) -> Floats:
        return self.isf(1 - np.asarray(p))
