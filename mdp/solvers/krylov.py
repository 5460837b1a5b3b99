"""Restarted GMRES that watches its own progress.

scipy's cannot be stopped for stalling, and its loops in Python cost more than the products on all but large models.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from mdp.arrays import Floats
from mdp.solvers.bellman import largest

Operator = Callable[[Floats], Floats]
_BASIS_BYTES = 200e6
_ROUNDING = 1e-14


def gmres(
    operator: Operator, target: Floats, tolerance: float, patience: int, precondition: Operator | None = None
) -> Floats | None:
    """Solve `operator(x) = target` until no entry of the true residual is above `tolerance`, or rounding beside `x`.

    Returns `None` if `patience` products in a row fail to shrink the residual tenfold.
    """
    restart = min(max(30, patience // 2), len(target), max(int(_BASIS_BYTES / 8 / len(target)), 6))
    basis = np.empty((restart + 1, len(target)))
    solution, residual, first = np.zeros(len(target)), target, largest(target)
    mark, idle = math.inf, 0
    product = operator if precondition is None else lambda vector: operator(precondition(vector))
    # A singular system gets a small residual beside a huge solution, so rounding excuses only so much.
    while not (size := largest(residual)) <= max(tolerance, min(_ROUNDING * (largest(solution) + first), 1e-7 * first)):
        np.divide(residual, size, out=basis[0])
        length = math.sqrt(basis[0] @ basis[0])
        if length * size < mark * 0.1 ** max(idle / patience, 1):
            mark, idle = length * size, 0
        if idle >= patience or not math.isfinite(length):
            return None
        basis[0] /= length
        weights = _cycle(product, basis, patience, tolerance / size / 2)
        idle += len(weights)
        step = (weights * (length * size)) @ basis[: len(weights)]
        solution += step if precondition is None else precondition(step)
        residual = target - operator(solution)
    return solution


def _cycle(product: Operator, basis: Floats, patience: int, reduction: float) -> Floats:
    """Grow `basis` from its first vector, and return the combination whose product comes closest to that vector."""
    steps = len(basis) - 1
    triangle, rotations, closest = np.zeros((steps, steps)), [], [1.0]
    for step in range(steps):
        vector, known = product(basis[step]), basis[: step + 1]
        overlaps = known @ vector
        vector -= overlaps @ known
        length = math.sqrt(vector @ vector)
        if length < 1e-3 * math.sqrt(overlaps @ overlaps):  # so much cancelled that it is no longer orthogonal
            again = known @ vector
            vector -= again @ known
            overlaps, length = overlaps + again, math.sqrt(vector @ vector)
        column = overlaps.tolist()
        for place, (cosine, sine) in enumerate(rotations):
            upper, lower = column[place : place + 2]
            column[place : place + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        if not (diagonal := math.hypot(column[-1], length)) > 0:
            return np.zeros(step + 1)
        rotations.append((column[-1] / diagonal, length / diagonal))
        triangle[: step + 1, step] = [*column[:-1], diagonal]
        closest[-1:] = closest[-1] * rotations[-1][0], -closest[-1] * rotations[-1][1]
        if abs(closest[-1]) <= max(reduction, _ROUNDING) or (step + 1 >= patience and abs(closest[-1]) > 0.1):
            break
        np.divide(vector, length, out=basis[step + 1])
    size = len(rotations)
    return dtrsv(triangle[:size, :size], closest[:size])
