"""Wear that grows as a gamma process: between inspections, during a random time, and watched continuously."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exp1, gammaincc, gammaln, xlogy

from discretize.distributions import Distribution, distribution, gamma
from discretize.expectation import with_change
from mdp import InputError
from mdp.arrays import Floats


@dataclass(frozen=True)
class GammaProcess:
    """Wear with independent increments: over a time `t` it grows by a gamma amount of shape `shape_rate * t`.

    Its methods give the parts of a finite model on a grid of your own. A `Process` needs only `gamma_wear`.
    A grid has `levels` from new to `failure_level`, at all of which the unit still works; after them comes failure.
    Every form on it is second-order accurate, so `refine` can extrapolate it.

    Parameters
    ----------
    shape_rate, scale : float
        The mean wear per unit of time is their product.
    failure_level : float

    Raises
    ------
    mdp.InputError
        If any of them is not positive and finite.

    Examples
    --------
    >>> from discretize import GammaProcess
    >>> wear = GammaProcess(shape_rate=2, scale=0.5, failure_level=10)
    >>> wear.increment(3).mean, round(float(wear.failed_by(10)), 4)
    (3.0, 0.4703)
    >>> wear.inspected(1.0, wear.levels(20)).shape
    (22, 22)
    """

    shape_rate: float
    scale: float
    failure_level: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 < value < math.inf:
                raise InputError(f"gamma process: {name} is {value}; give a positive, finite number")

    def levels(self, cells: int) -> Floats:
        """The `cells + 1` evenly spaced levels from 0 to the failure level."""
        return np.linspace(0.0, self.failure_level, cells + 1)

    def increment(self, time: float) -> Distribution:
        """The wear that is added in `time`."""
        return gamma(shape=self.shape_rate * time, scale=self.scale)

    def failed_by(self, time: Floats | float) -> Floats:
        """The chance that a new unit has failed by `time`."""
        return gammaincc(self.shape_rate * time, self.failure_level / self.scale)

    def inspected(self, interval: float, levels: Floats) -> Floats:
        """The transition matrix from one inspection to the next.

        Parameters
        ----------
        interval : float
            The time between inspections.
        levels : array
            Any that rise from new to the failure level. One given twice stands for the two sides of a jump.

        Returns
        -------
        array
            A row and a column for each level, and last for failure.
        """
        means, beyond = self._survival(interval, levels - levels[:, None])
        working = -np.diff(np.column_stack([means, beyond[:, -1]]), prepend=1.0, append=0.0)
        return np.vstack([np.maximum(working, 0.0), np.eye(1, len(levels) + 1, len(levels))])

    def after(self, duration: Distribution | float, cells: int) -> Floats:
        """Where a new unit stands after it has worked for a random time.

        Parameters
        ----------
        duration : distribution or float
        cells : int

        Returns
        -------
        array
            The probability of each of `levels(cells)`, and last of failure.
        """
        return np.maximum(ends_after(self, distribution(duration), cells)[0], 0.0)

    def time_failed(self, duration: Distribution | float) -> float:
        """The mean part of a random `duration` that is left when a new unit fails in it."""
        return float(time_failed_in(self, distribution(duration))[0])

    def watched(self, cells: int) -> tuple[Floats, Floats]:
        """A continuous-time Markov chain for the process.

        A jump that lands on the last level fails half the time, as that level stands for wear on both sides of it.
        The rates are the trapezoidal rule for the Lévy measure. Its infinitely many small jumps are a drift of one
        cell at a time, at the rate that keeps the mean.

        Parameters
        ----------
        cells : int

        Returns
        -------
        jumps : array
            The rate of a jump of 0, 1, 2, ... cells.
        failures : array
            The rate of failure from each of `levels(cells)`.
        """
        width = self.failure_level / cells / self.scale
        sizes = np.arange(1, cells + 1)
        jumps = np.concatenate([[0.0], np.exp(-width * sizes) / sizes])
        longer = _tail(width, cells + 1) + np.append(np.cumsum(jumps[:0:-1])[::-1], 0.0)
        drift = 1 / width - math.exp(-width) / -math.expm1(-width)
        jumps[1] += drift
        longer[0] += drift
        return self.shape_rate * jumps, self.shape_rate * (longer + jumps / 2)[::-1]

    def _survival(self, time: Floats | float, amounts: Floats) -> tuple[Floats, Floats]:
        """The chance of wearing more than `amounts` in `time`: its mean between each two of them, and at each."""
        shapes, points = np.maximum(self.shape_rate * time, 1e-300), np.maximum(amounts, 0.0) / self.scale
        beyond, widths = gammaincc(shapes, points), np.diff(points)
        excess = (shapes - points) * beyond + np.exp(xlogy(shapes, points) - points - gammaln(shapes))
        areas = -np.diff(excess)
        means = np.divide(areas, widths, out=beyond[:, 1:].copy(), where=widths > 0)
        return np.clip(means, beyond[:, 1:], beyond[:, :-1]), beyond


def ends_after(process: GammaProcess, duration: Distribution, cells: int) -> Floats:
    """What `after` gives, and below it what the quadrature's last halving added."""

    def above(times: Floats) -> Floats:
        means, beyond = process._survival(times[:, None], process.levels(cells))
        return np.column_stack([means, beyond[:, -1]])

    return -np.diff(with_change(above, duration, rtol=1e-7, atol=1e-18), prepend=[[1.0], [0.0]], append=0.0)


def time_failed_in(process: GammaProcess, duration: Distribution) -> Floats:
    """The same for `time_failed`."""
    # By this time the unit has failed, to rounding error.
    levels = process.failure_level / process.scale
    end = (levels + 10 * math.sqrt(levels) + 40) / process.shape_rate
    nodes, weights = np.polynomial.legendre.leggauss(32)
    panels = max(4, math.ceil(math.sqrt(levels)))
    shares = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    weights = np.tile(weights / (2 * panels), panels)

    def idle(times: Floats) -> Floats:
        within = np.minimum(times, end)
        return within * (process.failed_by(within[:, None] * shares) @ weights)

    return with_change(idle, duration, atol=1e-20 * duration.mean) + np.array([duration.excess_mean(end), 0.0])


def _tail(width: float, first: int) -> float:
    """The sum of `exp(-width * j) / j` from `first` on: many terms, and an integral for the rest."""
    sizes = np.arange(first, first + 1000)
    rest = first + 1000 - 0.5
    return float(np.sum(np.exp(-width * sizes) / sizes) + exp1(width * rest))
