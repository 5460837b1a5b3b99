"""Restarted GMRES that watches its own progress.

scipy's cannot be stopped for stalling, and its loops in Python cost more than the products on all but large models.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from mdp.arrays import Floats

Operator = Callable[[Floats], Floats]
_BASIS_BYTES = 200e6


def gmres(
    operator: Operator,
    target: Floats,
    tolerance: float,
    patience: int,
    precondition: Operator | None = None,
    restart: int = 30,
) -> tuple[Floats, bool]:
    """Solve `operator(x) = target` until no entry of the true residual is above `tolerance`, and say if that was met.

    It gives up when `patience` products in a row fail to shrink the residual tenfold.
    """
    restart = min(restart, len(target), max(int(_BASIS_BYTES / 8 / len(target)), 6))
    basis = np.empty((restart + 1, len(target)))
    solution, residual = np.zeros(len(target)), target
    mark, idle = math.inf, 0
    product = operator if precondition is None else lambda vector: operator(precondition(vector))
    while (largest := max(residual.max(), -residual.min())) > tolerance:
        np.divide(residual, largest, out=basis[0])
        length = math.sqrt(basis[0] @ basis[0])
        if length * largest < mark / 10:
            mark, idle = length * largest, 0
        if idle >= patience or not math.isfinite(length):
            break
        basis[0] /= length
        weights = _cycle(product, basis, min(restart, max(patience - idle, 10)), tolerance / largest / 2)
        idle += len(weights)
        step = (weights * (length * largest)) @ basis[: len(weights)]
        solution += step if precondition is None else precondition(step)
        residual = target - operator(solution)
    return solution, bool(largest <= tolerance)


def _cycle(product: Operator, basis: Floats, steps: int, reduction: float) -> Floats:
    """Grow `basis` from its first vector, and return the combination whose product comes closest to that vector."""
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
        if abs(closest[-1]) <= max(reduction, 1e-14):
            break
        np.divide(vector, length, out=basis[step + 1])
    size = len(rotations)
    return solve_triangular(triangle[:size, :size], closest[:size], check_finite=False)
