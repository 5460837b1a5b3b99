"""What every distribution offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mdp.arrays import Floats
from mdp.errors import InputError

Function = Callable[[Floats], Floats]
Size = int | tuple[int, ...]

MOST_CORNERS = 40


class Distribution(ABC):
    """The distribution of a non-negative amount X. Its functions take a number or an array of any shape.

    Make one with a family such as `weibull`, or from another library's object with `distribution`.

    Examples
    --------
    >>> from discretize import weibull
    >>> life = weibull(shape=2, scale=100)
    >>> life.sf([50, 100]).round(3)
    array([0.779, 0.368])
    """

    # A subclass sees only flat arrays of points inside its support, or of probabilities strictly between 0 and 1.

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The least and the greatest value, which may be infinite."""

    @abstractmethod
    def moment(self, order: float) -> float:
        """E X**order, which is infinite if it diverges."""

    @abstractmethod
    def weighted(self, function: Function) -> tuple[float, "Distribution"]:
        """E f(X) for f >= 0, and the distribution proportional to f(x) dP(x): this one if E f(X) is 0 or infinite."""

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def cv2(self) -> float:
        """The squared coefficient of variation: the variance over the squared mean."""
        return max(self.moment(2) / self.mean**2 - 1, 0.0) if self.mean else 0.0

    @property
    def atoms(self) -> tuple[Floats, Floats]:
        """The values that have a probability of their own, in order, and those probabilities."""
        return np.empty(0), np.empty(0)

    @property
    def continuous(self) -> tuple[float, "Distribution | None"]:
        """The probability that is not in atoms, and its distribution."""
        return 1.0, self

    @property
    def _corners(self) -> tuple[float, ...]:
        """The points at which the density is known not to be smooth."""
        return self.support

    def cdf(self, x: ArrayLike) -> Floats:
        """P(X <= x)."""
        return _piecewise(x, self.support, 0.0, self._cdf, 1.0).clip(0.0, 1.0)

    def sf(self, x: ArrayLike) -> Floats:
        """P(X > x)."""
        return _piecewise(x, self.support, 1.0, self._sf, 0.0).clip(0.0, 1.0)

    def limited_mean(self, x: ArrayLike) -> Floats:
        """E min(X, x)."""
        return _piecewise(x, self.support, x, self._limited_mean, self.mean)

    def excess_mean(self, x: ArrayLike) -> Floats:
        """E max(X - x, 0)."""
        x = np.asarray(x, dtype=float)
        return _piecewise(x, self.support, self.mean - x, self._excess_mean, 0.0).clip(0.0)

    def quantile(self, p: ArrayLike) -> Floats:
        """The least x with P(X <= x) >= p."""
        return _piecewise(_chances(p), (_ABOVE_ZERO, 1.0), self.support[0], self._quantile, self.support[1])

    def isf(self, p: ArrayLike) -> Floats:
        """The least x with P(X > x) <= p."""
        return _piecewise(_chances(p), (_ABOVE_ZERO, 1.0), self.support[1], self._isf, self.support[0])

    def sample(self, rng: np.random.Generator, size: Size) -> Floats:
        """Independent draws."""
        return self.quantile(rng.random(size))

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _limited_mean(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _excess_mean(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _quantile(self, p: Floats) -> Floats: ...

    @abstractmethod
    def _isf(self, p: Floats) -> Floats: ...


_ABOVE_ZERO = float(np.nextafter(0.0, 1.0))


def _piecewise(x: ArrayLike, span: tuple[float, float], before: ArrayLike, within: Function, after: float) -> Floats:
    x = np.asarray(x, dtype=float)
    result = np.where(x < span[0], np.asarray(before), np.where(x >= span[1], after, np.nan))
    inside = (x >= span[0]) & (x < span[1])
    if inside.any():
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            result[inside] = within(x[inside])
    return result[()]


def _chances(p: ArrayLike) -> Floats:
    p = np.asarray(p, dtype=float)
    if (wrong := p[(p < 0) | (p > 1)]).size:
        raise InputError(f"a probability must be between 0 and 1, not {wrong[0]:g}")
    return p
