"""The embedding technique: a Markov chain that runs during a time of any distribution, as one semi-Markov step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import gammainc

from discretize.distributions import Distribution, distribution
from discretize.expectation import TAIL, with_change
from mdp import InputError
from mdp.arrays import Floats

MOST_STATES = 500
ROW_SUM_TOLERANCE = 1e-9
TERMS = 20
"""Jumps of the uniformised chain that are followed in a time that holds at most one on average."""


class Embedded(NamedTuple):
    """From state `i`, the chain ends in `j` with probability `end[i, j]`, after a mean time `time[i, j]` there."""

    end: Floats
    time: Floats


def during(generator: ArrayLike, duration: Distribution | float) -> Embedded:
    """What a continuous-time Markov chain does during an independent, random time.

    Nothing is subtracted on the way, so rates may differ by many orders. Each probability is good to about eleven
    digits or to 1e-20, and each time likewise, in units of the duration's mean.

    Parameters
    ----------
    generator : array or sparse matrix
        The chain's rates, with rows that sum to zero.
    duration : distribution or float

    Returns
    -------
    end : array
        `end[i, j]` is the probability of ending in state `j`, from state `i`.
    time : array
        `time[i, j]` is the mean time spent in `j`, from `i`.

    Raises
    ------
    mdp.InputError
        If the matrix is no generator, or has more than 500 states.

    Examples
    --------
    >>> from discretize import during
    >>> end, time = during([[-2, 2], [0, 0]], 1.0)
    >>> end[0].round(4), time[0].round(4)
    (array([0.1353, 0.8647]), array([0.4323, 0.5677]))
    """
    rates, duration = checked_generator(generator), distribution(duration)
    if len(rates) > MOST_STATES:
        raise InputError(f"the generator has {len(rates):,} states, and at most {MOST_STATES} can be embedded")
    return Embedded(*embed(rates, np.eye(len(rates)), duration)[0])


def embed(rates: Floats, starts: Floats, duration: Distribution, rtol: float = 1e-11) -> Floats:
    """`end` and `time` from each row of `starts`, and below them what the quadrature's last halving added to each."""
    if not rates.any() or duration.mean == 0:
        return np.multiply.outer([[1.0, duration.mean], [0.0, 0.0]], starts)
    speed = -rates.diagonal().min()
    transient, means = _transient(np.eye(len(rates)) + rates / speed, starts), np.array([1.0, duration.mean])
    floors = 1e-20 * np.array([1.0, speed * duration.mean])[:, None, None]
    found = with_change(lambda times: transient(speed * times), duration, rtol, floors)
    found[:, 1] /= speed
    weight, smooth = duration.continuous
    if smooth is not None:
        # A heavy tail holds part of the mean beyond any quantile. That part is spent where the chain then stands.
        last = float(smooth.isf(TAIL))
        stands, spent = transient(np.array([speed * last]))[0]
        found[0, 1] += weight * (TAIL * spent / speed + smooth.excess_mean(last) * stands)
    fine, rough = (x * (means[:, None, None] / x.sum(axis=2, keepdims=True)) for x in (found[0], found[0] - found[1]))
    return np.array([fine, fine - rough])


def _transient(jumps: Floats, starts: Floats) -> Callable[[Floats], Floats]:
    """For a chain that `jumps` at rate one: from times to the distributions at each, and their integrals.

    A time is a fraction, for which the jumps are summed, plus powers of two, whose matrices are found by squaring.
    """
    counts, powers = np.arange(TERMS + 1), [np.eye(len(jumps))]
    for _ in range(TERMS):
        powers.append(powers[-1] @ jumps)
    factorials, early = np.cumprod(np.maximum(counts, 1.0)), (starts @ np.array(powers)).reshape(len(counts), -1)

    def weights(short: Floats) -> Floats:
        return np.stack([np.exp(-short) * short**counts / factorials, gammainc(counts + 1, short)], axis=1)

    doubled = [np.tensordot(weights(np.ones((1, 1)))[0], powers, 1)]

    def at(times: Floats) -> Floats:
        found = (weights(times[:, None] % 1) @ early).reshape(len(times), 2, *starts.shape)
        digits = np.floor(np.ldexp(times, -np.arange(math.frexp(times.max())[1])[:, None])) % 2 == 1
        while len(doubled) < len(digits):
            end, time = doubled[-1][0] @ doubled[-1]
            # Unless it is normalised, the rounding in each row's sum doubles with the time.
            doubled.append(np.array([end / end.sum(axis=1, keepdims=True), time + doubled[-1][1]]))
        for digit in np.flatnonzero(digits.any(axis=1)):
            some = np.flatnonzero(digits[digit])
            end, time = (found[some, 0].reshape(-1, len(jumps)) @ doubled[digit]).reshape(2, -1, *starts.shape)
            found[some, 0] = end
            found[some, 1] += time
        return found

    return at


def square_matrix(rows: Any, name: str) -> Floats:
    """A copy of `rows` as a square array of finite numbers."""
    try:
        matrix = np.array(rows.toarray() if sparse.issparse(rows) else rows, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be a square matrix of numbers; give every row the same length") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        shape = " by ".join(map(str, matrix.shape)) if matrix.ndim == 2 else matrix.shape
        raise InputError(f"the {name} has the shape {shape}; it must be square, with a row and a column for each state")
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise InputError(f"row {row} of the {name} has {matrix[row, column]} in column {column}; give a finite number")
    return matrix


def checked_generator(rows: Any) -> Floats:
    """`rows` as a generator, with the diagonal set so that each row sums to zero to the last digit."""
    rates = square_matrix(rows, "generator")
    given = rates.diagonal().copy()
    np.fill_diagonal(rates, 0.0)
    for row, column in np.argwhere(rates < 0)[:1]:
        raise InputError(
            f"row {row} of the generator has the negative rate {rates[row, column]:g} in column {column}; "
            "only the diagonal may be negative"
        )
    leaving = rates.sum(axis=1)
    for row in np.flatnonzero(np.abs(leaving + given) > ROW_SUM_TOLERANCE * leaving)[:1]:
        raise InputError(
            f"row {row} of the generator sums to {leaving[row] + given[row]:.6g}, not zero; "
            f"with these rates its diagonal entry is {0.0 - leaving[row]:.12g}"
        )
    return rates - np.diag(leaving)
