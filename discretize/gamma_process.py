"""Wear that grows as a gamma process: between inspections, during a random time, and watched continuously."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exp1, gammainc, gammaincc

from discretize.distributions import Distribution, distribution, gamma
from discretize.expectation import expectation
from mdp import InputError
from mdp.arrays import Floats


@dataclass(frozen=True)
class GammaProcess:
    """Wear with independent increments: over a time `t` it grows by a gamma amount of shape `shape_rate * t`.

    The grids of `inspected` and `watched` have `cells + 1` equally spaced levels, from new to `failure_level`, at which
    the unit still works; after them comes failure. Both are second-order accurate, so `refine` can extrapolate them.
    """

    shape_rate: float
    scale: float
    failure_level: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 < value < math.inf:
                raise InputError(f"gamma process: {name} is {value}; give a positive, finite number")

    def levels(self, cells: int) -> Floats:
        return np.linspace(0.0, self.failure_level, cells + 1)

    def increment(self, time: float) -> Distribution:
        """The wear that is added in `time`."""
        return gamma(shape=self.shape_rate * time, scale=self.scale)

    def failed_by(self, time: Floats | float) -> Floats:
        """The chance that a new unit has failed by `time`."""
        return gammaincc(self.shape_rate * time, self.failure_level / self.scale)

    def inspected(self, interval: float, cells: int) -> Floats:
        """The transition matrix from one inspection to the next."""
        means, beyond = (part[0] for part in self._survival(np.array([interval]), cells))
        above = np.insert(means, 0, 1.0)
        beyond[0] = 1.0
        matrix = np.zeros((cells + 2, cells + 2))
        for level, room in enumerate(range(cells, -1, -1)):
            matrix[level, level:] = -np.diff([*above[: room + 1], beyond[room], 0.0])
        matrix[-1, -1] = 1.0
        return np.maximum(matrix, 0.0)

    def after(self, duration: Any, cells: int) -> Floats:
        """The chance of each level, and last of failure, when a new unit has worked for a random `duration`."""

        def above(times: Floats) -> Floats:
            means, beyond = self._survival(times, cells)
            return np.column_stack([means, beyond[:, -1]])

        survival = expectation(above, distribution(duration), rtol=1e-9, atol=1e-18)
        return np.maximum(-np.diff(survival, prepend=1.0, append=0.0), 0.0)

    def time_failed(self, duration: Any) -> float:
        """The mean part of a random `duration` that is left when a new unit fails in it."""
        duration = distribution(duration)
        # By this time the unit has failed, to rounding error.
        levels = self.failure_level / self.scale
        end = (levels + 10 * math.sqrt(levels) + 40) / self.shape_rate
        nodes, weights = np.polynomial.legendre.leggauss(32)
        panels = max(4, math.ceil(math.sqrt(levels)))
        shares = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
        weights = np.tile(weights / (2 * panels), panels)

        def idle(times: Floats) -> Floats:
            within = np.minimum(times, end)
            return within * (self.failed_by(within[:, None] * shares) @ weights)

        return float(expectation(idle, duration, atol=1e-20 * duration.mean) + duration.excess_mean(end))

    def watched(self, cells: int) -> tuple[Floats, Floats]:
        """A Markov chain for the process: the rate of a jump of 0, 1, 2, ... cells, and each level's rate of failure.

        A jump that lands on the last level fails half the time, as that level stands for wear on both sides of it.
        The rates are the trapezoidal rule for the Lévy measure. Its infinitely many small jumps are a drift of one
        cell at a time, at the rate that keeps the mean.
        """
        width = self.failure_level / cells / self.scale
        sizes = np.arange(1, cells + 1)
        jumps = np.concatenate([[0.0], np.exp(-width * sizes) / sizes])
        longer = _tail(width, cells + 1) + np.append(np.cumsum(jumps[:0:-1])[::-1], 0.0)
        drift = 1 / width - math.exp(-width) / -math.expm1(-width)
        jumps[1] += drift
        longer[0] += drift
        return self.shape_rate * jumps, self.shape_rate * (longer + jumps / 2)[::-1]

    def _survival(self, times: Floats, cells: int) -> tuple[Floats, Floats]:
        """For each time, the survival function of a new unit's wear: its mean over each cell, and at each level."""
        shapes = np.maximum(self.shape_rate * times[:, None], 1e-300)
        levels = self.levels(cells) / self.scale
        beyond = gammaincc(shapes, levels)
        # Each of the two integrals of the survival function is the accurate one on its own side of the mean.
        limited = shapes * gammainc(shapes + 1, levels) + levels * beyond
        excess = shapes * gammaincc(shapes + 1, levels) - levels * beyond
        areas = np.where(levels[1:] < shapes, np.diff(limited), -np.diff(excess))
        return np.clip(areas / levels[1], beyond[:, 1:], beyond[:, :-1]), beyond


def _tail(width: float, first: int) -> float:
    """The sum of `exp(-width * j) / j` from `first` on: many terms, and an integral for the rest."""
    sizes = np.arange(first, first + 1000)
    rest = first + 1000 - 0.5
    return float(np.sum(np.exp(-width * sizes) / sizes) + exp1(width * rest))
