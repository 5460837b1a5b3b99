"""Polynomials on the interval from 0 to 1, held by their values at Gauss's or Lobatto's points."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from mdp.arrays import Floats


@dataclass(frozen=True)
class Gauss:
    """Gauss's rule, with matrices that act on a function's values at its `points`.

    `powers` gives the coefficients of 1, x, x², ..., and `integral` the integrals from 0 to each point. `tail` gives
    the two highest Legendre coefficients, which measure what the polynomial misses. Row j of `by_parts` integrates the
    j-th Lagrange polynomial against dF, from F at the points and at 1, if F(0) = 0.
    """

    points: Floats
    weights: Floats
    powers: Floats
    integral: Floats
    tail: Floats
    by_parts: Floats

    def basis(self, x: Floats) -> Floats:
        """Each Lagrange polynomial at each x."""
        return np.vander(x, len(self.points), increasing=True) @ self.powers

    def primitive(self, x: Floats) -> Floats:
        """The integral of each Lagrange polynomial from 0 to each x."""
        orders = np.arange(1, len(self.points) + 1)
        return (x[:, None] ** orders / orders) @ self.powers


@cache
def gauss(count: int) -> Gauss:
    roots, weights = legendre.leggauss(count)
    points, weights, orders = (roots + 1) / 2, weights / 2, np.arange(1, count + 1)
    powers = np.linalg.inv(np.vander(points, increasing=True)).astype(float)
    slopes = (points[:, None] ** (orders[:-1] - 1) * orders[:-1]) @ powers[1:]
    by_parts = np.column_stack([-(slopes * weights[:, None]).T, powers.sum(axis=0)])
    return Gauss(points, weights, powers, (points[:, None] ** orders / orders) @ powers, tail(points), by_parts)


@cache
def lobatto(degree: int) -> Floats:
    inner = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    return np.concatenate([[0.0], (inner + 1) / 2, [1.0]])


@cache
def lobatto_tail(degree: int, count: int = 2) -> Floats:
    return tail(lobatto(degree), count)


def tail(points: Floats, count: int = 2) -> Floats:
    return np.linalg.inv(legendre.legvander(2 * points - 1, len(points) - 1))[-count:].astype(float)


def unresolved(values: Floats, matrix: Floats) -> Floats:
    """The size of what a polynomial misses, from its values along the last axis and their `tail` matrix.

    The highest coefficient may vanish by symmetry or by chance, so the one before it counts too.
    """
    coefficients = np.abs(values @ matrix.T)
    return np.maximum(coefficients[..., 1], coefficients[..., 0] / 30)
