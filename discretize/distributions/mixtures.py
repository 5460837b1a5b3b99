"""A random choice among distributions."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discretize.distributions.atoms import Discrete
from discretize.distributions.base import MOST_CORNERS, Distribution, Function, Size
from discretize.distributions.table import Smooth
from mdp.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Mixture(Smooth):
    """Two or more `parts`, with positive `weights` that sum to one."""

    weights: tuple[float, ...]
    parts: tuple[Distribution, ...]

    @property
    def support(self) -> tuple[float, float]:
        return min(part.support[0] for part in self.parts), max(part.support[1] for part in self.parts)

    @cached_property
    def mean(self) -> float:
        return float(np.dot(self.weights, [part.mean for part in self.parts]))

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        values, index = np.unique(np.concatenate([part.atoms[0] for part in self.parts]), return_inverse=True)
        chances = np.concatenate([weight * part.atoms[1] for weight, part in self._each])
        return values, np.bincount(index, chances).astype(float)

    @cached_property
    def continuous(self) -> tuple[float, Distribution | None]:
        if not len(self.atoms[0]):
            return 1.0, self
        rests = [(weight * part.continuous[0], part.continuous[1]) for weight, part in self._each]
        total = sum(weight for weight, _ in rests)
        return total, blend((weight, rest) for weight, rest in rests if rest) if total else None

    @property
    def _corners(self) -> tuple[float, ...]:
        return tuple(sorted({x for part in self.parts if part.continuous[0] for x in part._corners}))[:MOST_CORNERS]

    def moment(self, order: float) -> float:
        return sum(weight * part.moment(order) for weight, part in self._each)

    def weighted(self, function: Function) -> tuple[float, Distribution]:
        means, parts = zip(*(part.weighted(function) for part in self.parts), strict=True)
        weights = np.multiply(self.weights, means)
        total = float(weights.sum())
        return total, blend(zip(weights, parts, strict=True)) if 0 < total < math.inf else self

    def sample(self, rng: np.random.Generator, size: Size) -> Floats:
        chosen = rng.choice(len(self.parts), size, p=self.weights)
        draws = np.empty(chosen.shape)
        for index, part in enumerate(self.parts):
            draws[chosen == index] = part.sample(rng, int(np.count_nonzero(chosen == index)))
        return draws

    @property
    def _each(self) -> Iterable[tuple[float, Distribution]]:
        return zip(self.weights, self.parts, strict=True)

    def _average(self, name: str, x: Floats) -> Floats:
        return sum((weight * getattr(part, name)(x) for weight, part in self._each), np.zeros(len(x)))

    def _cdf(self, x: Floats) -> Floats:
        return self._average("cdf", x)

    def _sf(self, x: Floats) -> Floats:
        return self._average("sf", x)

    def _limited_mean(self, x: Floats) -> Floats:
        return self._average("limited_mean", x)

    def _excess_mean(self, x: Floats) -> Floats:
        return self._average("excess_mean", x)

    def _quantile(self, p: Floats) -> Floats:
        return least(lambda x: self.cdf(x) >= p, len(p)) if len(self.atoms[0]) else super()._quantile(p)

    def _isf(self, p: Floats) -> Floats:
        return least(lambda x: self.sf(x) <= p, len(p)) if len(self.atoms[0]) else super()._isf(p)


def least(holds: Callable[[Floats], Bools], count: int) -> Floats:
    """The least floats at which `holds`. Bisecting their bit patterns needs no scale, and lands on an atom exactly."""
    low, high = np.full(count, -1), np.full(count, math.inf).view(np.int64)
    while (high - low > 1).any():
        middle = high - (high - low) // 2
        reached = holds(middle.view(np.float64))
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high.view(np.float64)


def blend(choices: Iterable[tuple[float, Distribution]]) -> Distribution:
    """The plainest form of a mixture of (weight, part) pairs, whose weights may have any sum."""
    weights, parts = zip(*((weight, part) for weight, part in choices if weight > 0), strict=True)
    if len(parts) == 1:
        return parts[0]
    mixed = Mixture(tuple(float(weight / sum(weights)) for weight in weights), parts)
    return mixed if any(part.continuous[0] for part in parts) else Discrete.of(*mixed.atoms)
