"""Random laws, each held twice: as the input that a user would give, and in scipy's terms for the true answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

import discretize
from mdp.arrays import Floats

_NODES, _WEIGHTS = special.roots_sh_legendre(10)
_LOWER_TAIL = special.expit(np.arange(-36, 0, 0.6))
_UPPER_TAIL = special.expit(-np.arange(0, 72, 0.6))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(math.log(low), math.log(high))))


def over_panels(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """The integral from each `low` to its `high`, by Gauss and Legendre's rule."""
    width = high - low
    return function(low[..., None] + width[..., None] * _NODES) @ _WEIGHTS * width


@dataclass(frozen=True)
class Part:
    """With probability `weight`, the time is `shift` plus a draw Y from `law`, whose size-biased law is `biased`.

    The size-biased law gives partial means: E[Y; Y ≤ y] = E[Y] biased.cdf(y). An atom has neither law.
    """

    weight: float
    shift: float = 0.0
    law: Any = None
    biased: Any = None

    @cached_property
    def excess(self) -> float:
        return float(self.law.mean()) if self.law else 0.0

    def cdf(self, t: Floats) -> Floats:
        return self.law.cdf(t - self.shift) if self.law else (t >= self.shift).astype(float)

    def sf(self, t: Floats) -> Floats:
        return self.law.sf(t - self.shift) if self.law else (t < self.shift).astype(float)

    def partial_mean(self, t: Floats) -> Floats:
        return self.shift * self.cdf(t) + (self.excess * self.biased.cdf(t - self.shift) if self.law else 0.0)


@dataclass(frozen=True)
class Law:
    """A mixture of `parts`. `given` is the same law for the product."""

    given: Any
    parts: tuple[Part, ...]

    def _mixed(self, method: Callable[[Part, Floats], Floats], t: ArrayLike) -> Floats:
        with np.errstate(over="ignore"):
            return np.sum([part.weight * method(part, np.asarray(t, float)) for part in self.parts], axis=0)

    def cdf(self, t: ArrayLike) -> Floats:
        return self._mixed(Part.cdf, t)

    def sf(self, t: ArrayLike) -> Floats:
        return self._mixed(Part.sf, t)

    def limited_mean(self, t: ArrayLike) -> Floats:
        """E min(X, t)."""
        return self._mixed(Part.partial_mean, t) + np.asarray(t) * self.sf(t)

    def shortfall(self, t: ArrayLike) -> Floats:
        """E max(t − X, 0), to relative accuracy where it is small."""
        return np.asarray(t) * self.cdf(t) - self._mixed(Part.partial_mean, t)

    @cached_property
    def mean(self) -> float:
        return sum(part.weight * (part.shift + part.excess) for part in self.parts)

    @cached_property
    def edges(self) -> Floats:
        """Points from 0 to where less than 1e-31 of the mass is left, between which the law is smooth."""
        found = [np.zeros(1)]
        for part in self.parts:
            inner = [*part.law.ppf(_LOWER_TAIL), *part.law.isf(_UPPER_TAIL)] if part.law else []
            found.append(part.shift + np.array([0.0, *inner]))
        return np.unique(np.concatenate(found))

    def expected(self, function: Callable[[Floats], Floats], kinks: ArrayLike = ()) -> Any:
        """E function(X), for a function that is smooth between `kinks`. It may return several figures, in rows."""
        total: Any = 0.0
        for part in self.parts:
            if part.law is None:
                total += part.weight * function(np.array([part.shift]))[..., 0]
                continue
            edges = np.concatenate([[0.0], part.law.ppf(_LOWER_TAIL), part.law.isf(_UPPER_TAIL)])
            edges = np.unique(np.append(edges, np.clip(np.asarray(kinks) - part.shift, 0, edges[-1])))
            pieces = over_panels(
                lambda y, part=part: function(part.shift + y) * part.law.pdf(y),  # type: ignore[misc]
                edges[:-1],
                edges[1:],
            )
            total += part.weight * pieces.sum(axis=-1)
        return total

    def discounted_time(self, rate: float, ended: bool = False) -> Callable[[Floats], Floats]:
        """The function t → ∫ exp(−rate u) P(X > u) du, from 0 to t; or with P(X ≤ u), if `ended`."""
        if not rate:
            return self.shortfall if ended else self.limited_mean

        def integrand(u: Floats) -> Floats:
            return np.exp(-rate * u) * (self.cdf(u) if ended else self.sf(u))

        edges = np.unique(np.append(self.edges, np.arange(60) / rate))
        sums = np.append(0.0, np.cumsum(over_panels(integrand, edges[:-1], edges[1:])))

        def up_to(t: Floats) -> Floats:
            t = np.minimum(t, edges[-1])
            panel = np.searchsorted(edges, t, "right") - 1
            return sums[panel] + over_panels(integrand, edges[panel], t)

        return up_to


def weibull(shape: float, scale: float) -> Law:
    part = Part(1, 0, stats.weibull_min(shape, scale=scale), stats.gengamma(1 + 1 / shape, shape, scale=scale))
    return Law(discretize.weibull(shape=shape, scale=scale), (part,))


def gamma(shape: float, mean: float) -> Law:
    part = Part(1, 0, stats.gamma(shape, scale=mean / shape), stats.gamma(shape + 1, scale=mean / shape))
    return Law(discretize.gamma(shape=shape, scale=mean / shape), (part,))


def _lognormal(rng: np.random.Generator, size: float) -> Law:
    cv2 = log_uniform(rng, 0.02, 8)
    sigma, median = math.sqrt(math.log1p(cv2)), size / math.sqrt(1 + cv2)
    part = Part(1, 0, stats.lognorm(sigma, scale=median), stats.lognorm(sigma, scale=median * (1 + cv2)))
    return Law(discretize.lognormal(size, cv2), (part,))


def _kinked(rng: np.random.Generator, size: float) -> Law:
    low, width = size * max(rng.uniform(-0.4, 1), 0.0), size * rng.uniform(0.2, 2)
    part = Part(1, low, stats.uniform(0, width), stats.powerlaw(2, scale=width))
    return Law(discretize.uniform(low, low + width) if rng.random() < 0.6 else stats.uniform(low, width), (part,))


def _atoms(rng: np.random.Generator, size: float) -> Law:
    count = int(rng.integers(1, 6))
    values, chances = size * np.sort(rng.uniform(0.1, 2, count)), rng.dirichlet(np.full(count, 2.0))
    return Law(discretize.discrete(values, chances), tuple(map(Part, chances.tolist(), values.tolist())))


def _threshold(rng: np.random.Generator, size: float) -> Law:
    shape, shift = rng.uniform(1, 3), size * rng.uniform(0.05, 1)
    (part,) = weibull(shape, size).parts
    return Law(stats.weibull_min(shape, loc=shift, scale=size), (Part(1, shift, part.law, part.biased),))


def _heavy(rng: np.random.Generator, size: float) -> Law:
    """Pareto's law of the second kind."""
    power = rng.uniform(2.5, 5)
    law = stats.lomax(power, scale=size * (power - 1))
    return Law(law, (Part(1, 0, law, stats.betaprime(2, power - 1, scale=size * (power - 1))),))


def _two_modes(rng: np.random.Generator, size: float) -> Law:
    share, early = rng.uniform(0.05, 0.6), size * rng.uniform(0.02, 0.4)
    first = _atoms(rng, early) if rng.random() < 0.3 else gamma(log_uniform(rng, 1, 20), early)
    second = weibull(rng.uniform(3, 9), size)
    parts = [
        Part(weight * part.weight, part.shift, part.law, part.biased)
        for weight, law in ((share, first), (1 - share, second))
        for part in law.parts
    ]
    return Law(discretize.mixture([share, 1 - share], [first.given, second.given]), tuple(parts))


def _steps(rng: np.random.Generator, size: float) -> Law:
    """A density with jumps inside its range: as a mixture, or as a histogram, which does not say where they are."""
    count = int(rng.integers(2, 5))
    edges, chances = size * np.sort(rng.uniform(0, 2, count + 1)), rng.dirichlet(np.full(count, 2.0))
    parts = tuple(
        Part(chance, low, stats.uniform(0, high - low), stats.powerlaw(2, scale=high - low))
        for chance, low, high in zip(chances.tolist(), edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    )
    if rng.random() < 0.5:
        return Law(stats.rv_histogram((chances, edges), density=False)(), parts)
    return Law(discretize.mixture(chances, list(map(discretize.uniform, edges[:-1], edges[1:]))), parts)


FAMILIES: dict[str, Callable[[np.random.Generator, float], Law]] = {
    "weibull": lambda rng, size: weibull(log_uniform(rng, 0.7, 8), size),
    "gamma": lambda rng, size: gamma(log_uniform(rng, 0.6, 30), size),
    "lognormal": _lognormal,
    "kinked": _kinked,
    "steps": _steps,
    "atoms": _atoms,
    "threshold": _threshold,
    "heavy": _heavy,
    "two modes": _two_modes,
}
