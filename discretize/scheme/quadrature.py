"""Integrating against a law: the cells on which its distribution function is smooth, and the weights in each."""

import math
from functools import lru_cache

import numpy as np

from discretize.graph.laws import Law, corners
from discretize.graph.points import SLIVER
from discretize.graph.polynomials import gauss, unresolved
from discretize.scheme.tabulated import cell_shares
from mdp.arrays import Floats

FITTED_ORDER = 5
"""Cells are chosen as for at most this many Gauss points, so that each further point makes every cell more accurate."""

NARROWEST = 16 * SLIVER
"""The least width of a cell, relative to its place."""

_TAILS = np.array([0.5, 0.1, 1e-2, 1e-4, *10.0 ** -np.arange(6.5, 120, 2.5)])
_PROBE = 13
_MOST_CELLS = 400
_MOST_KINKS = 8


@lru_cache(maxsize=512)
def tail_depth(law: Law, depth: float) -> float:
    """The probability of a tail that holds less than `depth` of the probability, and next to none of the mean."""
    if not hasattr(law, "excess_mean") or math.isfinite(law.support[1]):
        return depth
    tails = np.append(depth, _TAILS[(depth > _TAILS) & (_TAILS > 1e-50)])
    light = law.excess_mean(law.isf(tails)) <= 1e3 * depth * law.mean  # type: ignore[union-attr]
    return float(tails[light.argmax() if light.any() else -1])


@lru_cache(maxsize=512)
def draw_cuts(law: Law, order: int, accuracy: float, depth: float, rare: float) -> Floats:
    """The cells of a draw with no atoms. A long stretch at its low end that holds less than `depth` is left out."""
    cuts = _partition(law, order, accuracy, tail_depth(law, depth), rare, stopping=False)
    least, median = law.quantile(np.array([depth, 0.5]))
    return np.append(least, cuts[cuts > least]) if least - cuts[0] > (median - cuts[0]) / 100 else cuts


@lru_cache(maxsize=512)
def age_cuts(law: Law, order: int, accuracy: float, depth: float, rare: float, stopping: bool) -> Floats:
    """The cells of an event's age, far enough out for one that is already old. An atom lies in a sliver of its own."""
    smooth, atoms = law.continuous[1], law.atoms[0]
    cuts = [atoms * (1 - SLIVER), atoms * (1 + SLIVER) + (atoms == 0) * SLIVER * (atoms.max(initial=0) or 1)]
    if smooth is not None:
        cuts.append(_partition(smooth, order, accuracy, max(depth**2, 1e-100), rare, stopping))
    return np.unique(np.concatenate(cuts))


def _partition(law: Law, order: int, accuracy: float, depth: float, rare: float, stopping: bool) -> Floats:
    """Cuts between which the distribution function is close to a polynomial, out to tails of `depth`.

    Tails down to the probability `rare` are resolved to relative accuracy.
    A higher order does little where the function is not smooth, so a cell there shrinks quickly with the `accuracy`.
    A best moment for `stopping` may lie ever so close to where a law begins, and the cells there shrink at once.
    """
    (low, high), tails = law.support, np.append(_TAILS[depth < _TAILS], depth)
    lower = law.quantile(tails[tails > 1e-60]) if math.isinf(low) else [low, *law.quantile(tails[1:2])]
    ends = np.array(corners(law))
    cuts = np.concatenate([lower, ends, law.isf(tails if math.isinf(high) else tails[:2])])
    cuts = np.unique(cuts[np.isfinite(cuts)])
    spread = float(np.diff(law.quantile(np.array([0.1, 0.9])))[0]) or 1.0
    found, left, right = [cuts], cuts[:-1], cuts[1:]
    for _ in range(48):
        (missed, mass), width = _missed(law, left, right, min(order, FITTED_ORDER)), (right - left) / spread
        coarse = missed * width**0.5 > 0.055 * accuracy**0.5 * np.maximum(mass, 1e-12) ** 0.7
        coarse &= (mass > depth) | (missed > accuracy * 1e-9)
        coarse |= (missed > accuracy**0.5 / 2 * mass) & (mass > rare) & (mass < 1e-3)
        starts, finishes = np.isin(left, ends), np.isin(right, ends)
        matters = ~coarse & (width > 1e3 * accuracy**2) & (missed * width > (0.0 if stopping else 1e-14))
        coarse |= matters & (starts | finishes) & (missed > 1e-6 * mass)
        still, slip = _probed(law, left, right, order)
        coarse |= (slip * width > 1e-5 * accuracy**2) & (slip > 1e-11 * mass)
        kinked = np.flatnonzero(matters & (still > 2e-3 * missed) & (missed > 1e-9 * mass))
        coarse[kinked[np.argsort(-still[kinked])[:_MOST_KINKS]]] = True
        coarse |= starts & (missed > 1e-6 * mass) & (mass > 1e5 * accuracy**2 * rare) & (rare < 1)
        coarse |= stopping & starts & (left > 0) & (missed > 1e-9 * mass)
        coarse &= right - left > NARROWEST * np.abs(right)
        if not coarse.any() or len(left) > _MOST_CELLS:
            break
        left, right, share = left[coarse], right[coarse], (0.5 + (1.0 * finishes - starts) / 4)[coarse]
        middle = np.where((left > 0) & (right > 4 * left), np.sqrt(np.abs(left * right)), left + share * (right - left))
        found.append(middle)
        left, right = np.append(left, middle), np.append(middle, right)
    return np.unique(np.concatenate(found))


def _missed(law: Law, left: Floats, right: Floats, order: int) -> tuple[Floats, Floats]:
    """What a polynomial misses of the distribution function in each cell, and the mass of the tail that holds it."""
    rule = gauss(order)
    share, mass = cell_shares(law, left, right, rule.points)
    at_ends = share[:, :-1] @ rule.basis(np.array([0.0, 1.0])).T - np.outer(share[:, -1], [0, 1])
    return np.maximum(unresolved(share[:, :-1], rule.tail), np.abs(at_ends).max(axis=1) / 8), mass


def _probed(law: Law, left: Floats, right: Floats, order: int) -> tuple[Floats, Floats]:
    """What a polynomial of a much higher degree still misses, and the error of Gauss's rule in the function's mean."""
    rule, probe = gauss(order), gauss(_PROBE)
    share = cell_shares(law, left, right, np.append(probe.points, rule.points))[0]
    fine, own = share[:, :_PROBE], share[:, _PROBE:-1]
    return unresolved(fine, probe.tail), np.abs(fine @ probe.weights - own @ rule.weights)


def quantile_cuts(law: Law, accuracy: float, depth: float) -> Floats:
    """Cuts at fixed probabilities, for when there are too many laws to fit a partition to each."""
    tails = _tail_ladder(accuracy, depth)
    cuts = np.concatenate([law.quantile(tails), law.isf(tails), corners(law)])
    return np.unique(cuts[np.isfinite(cuts)])


@lru_cache(maxsize=32)
def _tail_ladder(accuracy: float, depth: float) -> Floats:
    return np.exp(-(np.linspace(math.log(2) ** 0.5, (-math.log(depth)) ** 0.5, int(2.5 * accuracy**-0.15)) ** 2))


def weights(law: Law, left: Floats, right: Floats, order: int) -> tuple[Floats, Floats]:
    """Gauss's points in each cell, and weights that integrate against the law. They need no density."""
    rule = gauss(order)
    points = left[:, None] + (right - left)[:, None] * rule.points
    return points, cell_shares(law, left, right, rule.points)[0] @ rule.by_parts.T
