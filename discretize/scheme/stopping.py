"""Optimal stopping along rays, by one backward pass over their cells.

On a cell, with x from 0 to 1, the cost of stopping at x by an option is J(x) = I(x) + S(x) ψ(x). I is what accrues
up to x, S the probability of getting that far, and ψ the option's cost. All three are polynomials, so J is minimised
between the points of integration as well as at them.
"""

import numpy as np

from mdp.arrays import Bools, Floats, Ints
from mdp.compiled import kernel


@kernel
def _horner(coefficients: Floats, x: float) -> float:
    total = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        total = total * x + coefficients[power]
    return total


@kernel
def best_stops(
    first: Ints,
    widths: Floats,
    thin: Bools,
    accrued: Floats,
    lost: Floats,
    kept: Floats,
    stops: Floats,
    final: Floats,
    powers: Floats,
    primitives: Floats,
) -> tuple[Floats, Ints, Floats, Ints, Floats]:
    """For each ray: the least cost among the local minima of J after its start, with their cell, x and option.

    Last comes J'(0) for each option and ray. Ray r has the cells from `first[r]`, and ends with the cost `final[r]`.
    `accrued` and `lost` hold each point's part of I and of 1 - S, and `kept` is S(1). `stops` is ψ, by option, and is
    infinite where that is closed. `powers` and `primitives` take values at the points to coefficients.
    """
    rays, order = len(first) - 1, accrued.shape[1]
    values, cells, shares, options = np.empty(rays), np.full(rays, -1), np.zeros(rays), np.zeros(rays, np.int64)
    slopes = np.full((len(stops), rays), np.nan)
    gained, gone, psi = np.empty(order + 1), np.empty(order + 1), np.empty(order)
    ahead = np.empty(len(stops))
    cost, slope = np.empty(2 * order), np.empty(2 * order - 1)
    for ray in range(rays):
        best, ahead[:] = final[ray], np.nan
        for cell in range(first[ray + 1] - 1, first[ray] - 1, -1):
            best = accrued[cell].sum() + (kept[cell] * best if kept[cell] else 0.0)
            if thin[cell] and kept[cell] < 1 - 1e-9:  # with an atom just ahead, no delay is small
                slopes[:, ray] = np.nan
            for option in range(len(stops) if thin[cell] else 0):
                if ahead[option] - stops[option, cell, 0] > 1e-7 * abs(ahead[option]):  # nor with a rise in ψ
                    slopes[option, ray] = np.nan
            if thin[cell] or not len(stops):
                continue
            gained[:], gone[:] = 0.0, 0.0
            for power in range(1, order + 1):
                for point in range(order):
                    gained[power] += primitives[power - 1, point] * accrued[cell, point]
                    gone[power] += primitives[power - 1, point] * lost[cell, point]
            for option in range(len(stops)):
                level = stops[option, cell, 0]  # taken out of ψ, to keep rounding small
                if not np.isfinite(level):
                    slopes[option, ray] = np.nan
                    continue
                bound = 0.0  # J cannot fall below its level by more than this
                for point in range(order):
                    bound += 2 * max(lost[cell, point] * level - accrued[cell, point], 0.0)
                    bound += abs(stops[option, cell, point] - level)
                if level - 2 * bound > best and cell > first[ray] + 3:
                    continue
                psi[:], cost[:] = 0.0, 0.0
                jumped = cell > first[ray]
                previous = 0.0
                for power in range(order):
                    for point in range(order):
                        psi[power] += powers[power, point] * (stops[option, cell, point] - level)
                        if jumped:
                            previous += powers[power, point] * (stops[option, cell - 1, point] - level)
                jumped = jumped and (thin[cell - 1] or not previous - psi[0] <= 1e-7 * abs(level))
                cost[:order], ahead[option] = psi, level + psi[0]
                for power in range(1, order + 1):
                    cost[power] += gained[power] - gone[power] * level
                    for other in range(order):
                        cost[power + other] -= gone[power] * psi[other]
                for power in range(1, 2 * order):
                    slope[power - 1] = power * cost[power]
                slopes[option, ray] = slope[0] / widths[cell]
                before = slope[0]
                for piece in range(order + 2):
                    x = -1.0
                    if piece == 0:
                        x = 0.0 if jumped else x
                    elif piece > order:
                        x = 1.0 if before < 0 else x
                    else:
                        low, high = (piece - 1) / order, piece / order
                        after = _horner(slope, high)
                        if before < 0 <= after:
                            for _ in range(36):
                                x = (low + high) / 2
                                low, high = (x, high) if _horner(slope, x) < 0 else (low, x)
                        before = after
                    if x >= 0 and level + _horner(cost, x) < best - 1e-14 * abs(level):
                        best, cells[ray], shares[ray], options[ray] = level + _horner(cost, x), cell, x, option
        values[ray] = best
    return values, cells, shares, options, slopes
