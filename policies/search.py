"""The best value of a rule's one parameter, such as a patience time or a replacement age."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mdp import InputError
from mdp.arrays import Floats

MAX_DECADES = 30
MAX_POLISHED = 8


@dataclass(frozen=True)
class BestParameter:
    """The best parameter found and its value. `points` and `values` hold all that were tried, in order."""

    parameter: float
    value: float
    points: Floats = field(repr=False, compare=False)
    values: Floats = field(repr=False, compare=False)


def best_parameter(
    objective: Callable[[float], float],
    low: float = 0.0,
    high: float = math.inf,
    *,
    maximise: bool = False,
    scale: float = 1.0,
    rtol: float = 1e-9,
    per_decade: int = 12,
) -> BestParameter:
    """Search `objective` from `low` to `high`, both included: it is called with infinity if `high` is infinite.

    The scan widens by powers of ten until the values reach those at the two ends, so the units do not matter, and
    `scale`, a typical parameter, only saves calls. It takes `per_decade` points to each power of ten, and then
    polishes the local optima. An end that is within `rtol` of the best wins, so "at once" and "never" come back as
    such. This is a search and not a proof: a dip that is narrower than the scan's step can be missed.

    >>> best = best_parameter(lambda age: age + 4e6 / age if age else math.inf)
    >>> round(best.parameter), round(best.value)
    (2000, 4000)
    """
    from scipy.optimize import minimize_scalar

    if not (math.isfinite(low) and low < high):
        raise InputError(f"the search runs from {low:g} to {high:g}; give a finite low end below the high end")
    if not 0 < scale < math.inf:
        raise InputError(f"scale is {scale:g}; give a typical size of the parameter, above zero")
    sign = -1.0 if maximise else 1.0
    tried: dict[float, float] = {}

    def parameter(decade: float) -> float:
        if math.isinf(high):
            return low + scale * 10.0**decade
        return high if decade > 15 else low + (high - low) / (1 + 10.0**-decade)

    def loss(decade: float) -> float:
        point = parameter(float(decade))
        if point not in tried:
            tried[point] = sign * float(objective(point))
            if math.isnan(tried[point]):
                raise InputError(f"the objective is NaN at {point:g}; return its limit there, which may be infinite")
        return tried[point]

    decades = _scan(loss, rtol, per_decade)
    for left, right in _dips(decades, [loss(decade) for decade in decades], rtol):
        with np.errstate(invalid="ignore"):
            minimize_scalar(loss, bounds=(left, right), method="bounded", options={"xatol": 1e-7})
    least = min(tried.values())
    best = next(point for point in (low, high, *tried) if math.isclose(tried[point], least, rel_tol=rtol))
    if best not in (low, high):
        best = min(tried, key=tried.__getitem__)
    points = sorted(tried)
    return BestParameter(best, sign * tried[best], np.array(points), sign * np.array([tried[p] for p in points]))


def _scan(loss: Callable[[float], float], rtol: float, per_decade: int) -> list[float]:
    """Logarithms of the points to try: evenly spaced, and far enough out to meet the loss at both ends."""
    ends = loss(-math.inf), loss(math.inf)
    seen = {decade: loss(decade) for decade in (-1, 0, 1)}

    def reached(decade: int, end: float) -> bool:
        if all(math.isclose(value, end, rel_tol=rtol) for value in seen.values()):
            return False  # Nothing has moved yet, so all that matters may lie further out.
        if math.isfinite(end):
            return abs(seen[decade] - end) <= rtol * (
                abs(end) or max(filter(math.isfinite, map(abs, seen.values())), default=0)
            )
        least = min(seen.values())
        return seen[decade] - least > 1e3 * abs(least)

    for distance in range(1, MAX_DECADES):
        for side, end in zip((-1, 1), ends, strict=True):
            if side * distance in seen and not reached(side * distance, end):
                seen[side * (distance + 1)] = loss(side * (distance + 1))
    return [step / per_decade for step in range(min(seen) * per_decade, max(seen) * per_decade + 1)]


def _dips(decades: list[float], losses: list[float], rtol: float) -> list[tuple[float, float]]:
    """Brackets round the lowest local minima of a scan, but for those that are only rounding noise."""
    dips = [
        (losses[i], decades[i - 1], decades[i + 1])
        for i in range(1, len(decades) - 1)
        if losses[i] <= min(losses[i - 1], losses[i + 1])
        and not math.isclose(losses[i], max(losses[i - 1], losses[i + 1]), rel_tol=rtol)
    ]
    return [(left, right) for _, left, right in sorted(dips)[:MAX_POLISHED]]
