"""The expectation of an array-valued function of a random time."""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from discretize.distributions import Distribution
from mdp import ConvergenceError
from mdp.arrays import Floats

TAIL = 1e-24
"""The probability that is left out at each end of a density."""

MOST_PANELS = 20_000
BATCH = 24
TOGETHER = 1000
"""Panels are evaluated together until their results hold this many numbers."""


def expectation(
    function: Callable[[Floats], Floats], amount: Distribution, rtol: float = 1e-11, atol: float | Floats = 1e-20
) -> Floats:
    """E function(X), with every entry within about `atol + rtol * |entry|`.

    Atoms are summed. A density is integrated over the logarithm of the probability in each tail, where neither units,
    poles nor long tails show.

    Parameters
    ----------
    function : callable
        From a vector of values to an array whose first axis runs over them.
    amount : Distribution
    rtol, atol : float

    Returns
    -------
    ndarray

    Raises
    ------
    mdp.ConvergenceError
        If the integral does not settle.

    Examples
    --------
    >>> from discretize import expectation, uniform
    >>> expectation(lambda x: x[:, None] ** [1, 2], uniform(0, 3)).round(9)
    array([1.5, 3. ])
    """
    return np.asarray(with_change(function, amount, rtol, atol)[0])


def with_change(
    function: Callable[[Floats], Floats], amount: Distribution, rtol: float = 1e-11, atol: float | Floats = 1e-20
) -> Floats:
    """The expectation, and below it what the last halving of the panels added, which exceeds the error that is left."""
    values, probabilities = amount.atoms
    batches = (slice(first, first + BATCH) for first in range(0, len(values), BATCH))
    total = sum(np.tensordot(probabilities[batch], function(values[batch]), 1) for batch in batches)
    found, (weight, smooth) = np.array([total, 0 * total]), amount.continuous
    if smooth is None:
        return found
    return np.array([a + weight * b for a, b in zip(found, _integral(function, smooth, rtol, atol), strict=True)])


@cache
def _lobatto() -> tuple[Floats, Floats]:
    legendre = np.polynomial.Legendre.basis(11)
    nodes = np.concatenate([[-1.0], np.sort(legendre.deriv().roots().real), [1.0]])
    weights = 1 / legendre(nodes) ** 2
    return nodes, weights / weights.sum()


def _integral(function: Callable[[Floats], Floats], amount: Distribution, rtol: float, atol: float | Floats) -> Floats:
    """Lobatto's rule on halving panels. Unlike Gauss's it has nodes at a panel's ends, so no step can hide there."""
    nodes, weights = _lobatto()

    def panels(spans: list[tuple[bool, float, float]]) -> Floats:
        upper, low, high = (np.array(own) for own in zip(*spans, strict=True))
        tail = np.exp(low[:, None] + np.outer(high - low, (nodes + 1) / 2))
        x = np.empty(tail.shape)
        for some, inverse in ((upper, amount.isf), (~upper, amount.quantile)):
            x[some] = inverse(tail[some]) if some.any() else 0.0
        values = function(x.ravel())
        return np.einsum(
            "pn,pn...->p...", np.outer(high - low, weights) * tail, values.reshape(*x.shape, *values.shape[1:])
        )

    ends = np.log([TAIL, 1e-16, 1e-10, 1e-6, 1e-3, 0.05, 0.5]).tolist()
    spans = [(upper, low, high) for low, high in pairwise(ends) for upper in (False, True)]
    rough = list(panels(spans[:1]))
    together = max(TOGETHER // rough[0].size, 1)
    for first in range(1, len(spans), together):
        rough += list(panels(spans[first : first + together]))
    waiting, total, done = list(zip(spans, rough, strict=True)), np.sum(rough, axis=0), 0
    last = np.zeros_like(total)
    while done < MOST_PANELS:
        if not waiting:
            return np.array([total, last])
        waiting, taken = waiting[:-together], waiting[-together:]
        spans = [(upper, *half) for (upper, a, b), _ in taken for half in pairwise((a, (a + b) / 2, b))]
        halves, done = panels(spans), done + len(taken)
        for number, ((_, low, high), before) in enumerate(taken):
            own = slice(2 * number, 2 * number + 2)
            total = total + (change := halves[own].sum(axis=0) - before)
            wanted = rtol if done < 200 else max(rtol, 1e-11)  # further digits may be the quantile function's noise
            if np.any(np.abs(change) > atol + wanted * np.abs(total)) and not math.isclose(low, high, rel_tol=1e-14):
                waiting += zip(spans[own], halves[own], strict=True)
            else:
                last += change
    raise ConvergenceError(f"an expectation over {amount} did not settle to {rtol:g}; is its quantile function noisy?")
