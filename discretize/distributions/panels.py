"""A function as a polynomial on each of many panels, which are halved until it is right to rounding error.

Polynomials are in a coordinate that runs from -1 to 1 across the panel, with a row per power and a column per panel.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from mdp.arrays import Floats, Ints

DEGREE = 16
NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)[:, None]
MAX_PANELS = 50_000

_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES[:, 0], DEGREE))
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, DEGREE - k)) for k in range(DEGREE + 1)]).T
_CHUNK = 16_384  # points evaluated together, so that they stay in the cache


def nodes(left: Floats, right: Floats) -> Floats:
    """Where each panel is sampled. Its ends are among them, so no step of a monotone function is missed."""
    return left * (1 - NODES) / 2 + right * (1 + NODES) / 2


def interpolate(values: Floats) -> Floats:
    """The polynomials through values at the nodes."""
    # In two steps, since only the quick decay of the Chebyshev coefficients makes the second one accurate.
    return _TO_POWERS @ (_TO_CHEBYSHEV @ values)


def resolve(sample: Callable[[Floats], Floats], edges: Floats, noise: tuple[float, float]) -> tuple[Floats, Floats]:
    """Finer edges, and `sample` at their nodes, such that interpolation has a tiny relative error.

    An absolute error within the `noise` of the function's positive values, or of its negative ones, will do too.
    """
    left, right = edges[:-1], edges[1:]
    lefts: list[Floats] = []
    samples, before = [], None
    while len(left):
        values = sample(nodes(left, right))
        error = np.abs(_TO_CHEBYSHEV[-2:] @ (values - values[0])).max(axis=0)
        size = np.abs(values).max(axis=0)
        from_rounded_nodes = 4e-16 * np.ptp(values, axis=0) * (right / (right - left))
        floor = np.where(values[0] >= 0, *noise)
        rough = (error > 2e-14 * size + from_rounded_nodes + floor) & (right - left > 1e-15 * right + 1e-300)
        if before is not None:
            # A kink leaves one half smooth. A small error that stays in both is noise in the function itself.
            stays = (error > np.tile(before, 2) / 16).reshape(2, -1).all(axis=0)
            rough &= ~(np.tile(stays, 2) & (error < 1e-9 * size))
        if sum(map(len, lefts)) + len(left) > MAX_PANELS:
            rough[:] = False
        lefts.append(left[~rough])
        samples.append(values[:, ~rough])
        middle, before = (left[rough] + right[rough]) / 2, error[rough]
        left, right = np.append(left[rough], middle), np.append(middle, right[rough])
    order = np.argsort(left := np.concatenate(lefts))
    return np.append(left[order], edges[-1]), np.hstack(samples)[:, order]


def horner(polynomials: Floats, panel: Ints, position: Floats) -> Floats:
    """The polynomial of each `panel` at a `position` in it."""
    result = polynomials[-1].take(panel) * np.ones_like(position)
    for row in polynomials[-2::-1]:
        result *= position
        result += row.take(panel)
    return result


def evaluate(polynomials: Floats, edges: Floats, x: Floats) -> Floats:
    """The function at `x`, held constant outside the edges."""
    result, widths = np.empty(len(x)), np.diff(edges)
    for start in range(0, len(x), _CHUNK):
        part = x[start : start + _CHUNK].clip(edges[0], edges[-1])
        panel = np.searchsorted(edges[1:-1], part, side="right")
        result[start : start + _CHUNK] = horner(polynomials, panel, 2 * (part - edges[panel]) / widths[panel] - 1)
    return result


def integral(polynomials: Floats, start: int, constants: Floats | float = 0.0) -> Floats:
    """`constants` plus the area between each position and the end of its panel at `start`, which is -1 or 1."""
    powers = np.arange(1, len(polynomials) + 1)
    raised = -start * polynomials / powers[:, None]
    return np.vstack([constants - float(start) ** powers @ raised, raised])


def areas(polynomials: Floats) -> Floats:
    """The integral across each panel."""
    return 2 / np.arange(1, len(polynomials) + 1, 2) @ polynomials[::2]


def invert(polynomials: Floats, edges: Floats, levels: Floats, targets: Floats) -> Floats:
    """Where a rising function, which has `levels` at the edges, first reaches each of `targets`."""
    slopes = polynomials[1:] * np.arange(1, len(polynomials))[:, None]
    panel = np.searchsorted(levels[1:-1], targets)
    rise = np.maximum(np.diff(levels), 1e-300)[panel]
    position = (2 * (targets - levels[panel]) / rise - 1).clip(-1, 1)
    low, high = np.full(len(targets), -1.0), np.ones(len(targets))
    for start in range(0, len(targets), _CHUNK):
        todo = np.arange(start, min(start + _CHUNK, len(targets)))
        for _ in range(60):  # Newton's method, which bisects when it would leave the bracket
            now = position[todo]
            miss = horner(polynomials, panel[todo], now) - targets[todo]
            low[todo], high[todo] = np.where(miss < 0, now, low[todo]), np.where(miss < 0, high[todo], now)
            step = miss / np.maximum(horner(slopes, panel[todo], now), 1e-300)
            safe = (low[todo] <= now - step) & (now - step <= high[todo])
            position[todo] = np.where(safe, now - step, (low[todo] + high[todo]) / 2)
            todo = todo[np.abs(position[todo] - now) > np.where(safe, 1e-9, 1e-15)]
            if not len(todo):
                break
    return edges[panel] + np.diff(edges)[panel] * (position + 1) / 2
