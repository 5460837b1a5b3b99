"""One out of two where collocation does badly: a chain on the repair time left when a unit starts to work.

If the unit's life L outlasts the remaining repair r, the next one starts beside a whole repair R. If not, the system is
down for the shorter of r - L and R, and their difference remains. Either way the system was up for L.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from discretize.distributions import Distribution, discrete
from discretize.expectation import expectation
from discretize.refinement import Estimate
from mdp.arrays import Floats

FEWEST_CELLS, MOST_CELLS = 64, 2048
MOST_BREAKS = 48


def reach(life: Distribution, repair: Distribution, tolerance: float) -> float:
    """A repair time whose excess is a negligible part of the time by which repairs outlast lives.

    Cutting a repair short by some time saves at most that much down time.
    """
    if math.isfinite(repair.support[1]):
        return repair.support[1]
    overrun = float(expectation(lambda times: repair.excess_mean(times) / repair.mean, life, 1e-3)) * repair.mean
    candidates = repair.mean * 1.25 ** np.arange(400)
    enough = repair.excess_mean(candidates) <= tolerance * overrun / 1000
    return float(candidates[enough.argmax() if enough.any() else -1])


def on_grid(life: Distribution, repair: Distribution, top: float, cells: int) -> Floats:
    """The loss and the mean up and down times to second order, with repairs cut at `top`. One law must have no atoms.

    The nodes crowd at zero, the more so where a density has a pole, and thin out geometrically in the tail.
    """
    few = repair.atoms[0] if len(repair.atoms[0]) < MOST_BREAKS else ()
    breaks = np.unique(np.minimum([0.0, top, *life.atoms[0], *life.support, *repair.support, *few], top))
    with np.errstate(divide="ignore", invalid="ignore"):
        rise = sum(1 / np.log10(time.quantile(0.01) / time.quantile(0.001)) for time in (life, repair))
    power, unit = np.fmin(np.fmax(3 / rise, 3), 30), min(life.mean, repair.mean)
    places = np.arcsinh((breaks / unit) ** (1 / power))
    counts = np.maximum(np.rint(FEWEST_CELLS * np.diff(places) / places[-1]), 1).astype(int) * (cells // FEWEST_CELLS)
    inner = [np.linspace(places[i], places[i + 1], count + 1)[1:-1] for i, count in enumerate(counts)]
    above = (1 + 1e-12) * np.intersect1d(breaks, life.atoms[0])  # a jump gets a node on either side
    return _solved(life, repair, np.unique([*breaks, *above, *unit * np.sinh(np.concatenate(inner)) ** power]))


def on_lattice(life: Distribution, repair: Distribution) -> list[Estimate]:
    """When both times are discrete, the remaining repair stays on the lattice of their values, if there is one."""
    if life.continuous[0] or repair.continuous[0]:
        return []
    top = repair.support[1]
    values = np.concatenate([np.minimum(life.atoms[0], top), repair.atoms[0]]) / top
    steps = math.lcm(*(Fraction(value).limit_denominator(MOST_CELLS).denominator for value in values))
    if steps > MOST_CELLS or not np.allclose(values * steps, np.rint(values * steps), rtol=0, atol=1e-9):
        return []

    def in_steps_of(step: float) -> Floats:
        whole = [discrete(step * np.round(t.atoms[0] * (steps / top), 8), t.atoms[1]) for t in (life, repair)]
        unit = top / (steps * step)
        return _solved(whole[0], whole[1], step * np.arange(steps + 1.0)) * [1.0, unit, unit]

    # The lattice is exact in any unit, so two of them differ by rounding alone.
    figures, again = in_steps_of(1.0), in_steps_of(3.0)
    errors = np.abs(figures - again) + steps * np.spacing(figures)
    return list(map(Estimate, figures.tolist(), errors.tolist()))


def _solved(life: Distribution, repair: Distribution, nodes: Floats) -> Floats:
    """The loss and the mean up and down times, with every remaining time shared between the nodes around it."""
    outlasted = life.cdf(np.nextafter(nodes, -np.inf))
    gaps = nodes[:, None] - nodes
    overrun = _shares(outlasted, _cell_means(life.cdf, lambda x: x - life.limited_mean(x), gaps))
    shorter = _cell_means(repair.cdf, lambda x: x - repair.limited_mean(x), gaps)
    after = _shares(1.0, shorter + _cell_means(repair.sf, lambda x: -repair.excess_mean(x), nodes[:, None] + nodes))
    # The visits between two fresh starts. A closed class that no fresh start reaches must not make the matrix singular.
    visits = np.linalg.solve((1 + 1e-15) * np.eye(len(nodes)) - (overrun @ after).T, after[0])
    up, breakdowns, down = life.mean * visits.sum(), visits @ outlasted, visits @ overrun @ repair.limited_mean(nodes)
    with np.errstate(divide="ignore", invalid="ignore"):  # a breakdown may be too rare for a float
        return np.array([down / (up + down), up / breakdowns, down / breakdowns])


def _cell_means(chance: Callable[[Floats], Floats], integrated: Callable[[Floats], Floats], points: Floats) -> Floats:
    """The mean of a monotone `chance` between each two neighbours in a row of `points`. Below zero it is zero.

    Where it hardly changes over a cell, the difference of two integrals would be noise, and Simpson's rule serves.
    """
    inside = points >= 0
    integral, ends = np.zeros_like(points), np.zeros_like(points)
    integral[inside], ends[inside] = integrated(points[inside]), chance(points[inside])
    low, high, widths = np.minimum(ends[:, 1:], ends[:, :-1]), np.maximum(ends[:, 1:], ends[:, :-1]), np.diff(points)
    clear = (high - low) * np.abs(widths) > 1e-11 * np.abs(points[:, 1:])
    means, faint = np.divide(np.diff(integral), widths, out=low.copy(), where=clear), ~clear & (high > low)
    means[faint] = (low[faint] + high[faint] + 4 * chance(points[:, 1:][faint] - widths[faint] / 2)) / 6
    return np.clip(means, low, high)


def _shares(total: Floats | float, beyond: Floats) -> Floats:
    """Each node's probability, from the total and from the mean, over each cell, of the chance of lying beyond."""
    padded = np.column_stack([np.broadcast_to(total, len(beyond)), beyond, np.zeros(len(beyond))])
    return -np.diff(np.minimum.accumulate(np.maximum(padded, 0.0), axis=1))
