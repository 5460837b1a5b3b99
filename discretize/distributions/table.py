"""Any continuous distribution as a table of polynomials, for whatever has no closed form."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import boxcox

from discretize.distributions import panels
from discretize.distributions.atoms import sums_from
from discretize.distributions.base import MOST_CORNERS, Distribution, Function
from mdp.arrays import Floats
from mdp.errors import InputError

LADDER: Floats = np.ldexp(1.0, np.arange(-300, 301))
"""The first edges tried, above the least value: they cover any units, and suit a density that is singular there."""

_HEAD = 1e-20  # the probability in the first panel, which is taken as uniform
_TAIL = 1e-100  # the probability beyond the last panel
_DIVERGENT = 1e-3  # a moment this close to the tail's measured exponent counts as infinite


@dataclass(frozen=True, eq=False, repr=False)
class Table(Distribution):
    """A polynomial `density` in each panel's coordinate, then a `tail` of probability that falls as x**-exponent."""

    edges: Floats
    density: Floats
    tail: float
    exponent: float
    high: float

    def __repr__(self) -> str:
        return f"Table(mean={self.mean:.6g}, panels={len(self.edges) - 1})"

    @property
    def support(self) -> tuple[float, float]:
        return float(self.edges[0]), self.high

    @cached_property
    def _corners(self) -> tuple[float, ...]:
        """Tabulating halves the panels again and again towards a point at which the density jumps or bends."""
        widths = np.diff(self.edges)
        narrow = np.flatnonzero((widths < 1e-6 * self.edges[1:]) & (self._below[:-1] > 1e-6) & (self._above[1:] > 1e-6))
        runs = np.split(narrow, np.flatnonzero(np.diff(narrow) > 1) + 1) if len(narrow) else []
        inner = [float(self.edges[run[widths[run].argmin()]]) for run in runs]
        return (*self.support, *inner * (len(inner) <= MOST_CORNERS))

    @cached_property
    def mean(self) -> float:
        return float(self.edges[0] + self._areas.sum() + self._tail_area)

    def moment(self, order: float) -> float:
        if self.tail and self.exponent <= order + _DIVERGENT:
            return math.inf
        return self.weighted(lambda x: x**order)[0]

    def weighted(self, function: Function) -> tuple[float, "Table"]:
        def sample(x: Floats) -> Floats:
            return np.broadcast_to(function(x.ravel()), x.size).reshape(x.shape).astype(float)

        with np.errstate(all="ignore"):
            edges, values = panels.resolve(sample, self.edges[1:], (1e-280, 1e-280))
            # The first panel is too slight to matter, and the function may be singular at its left end.
            head = sample(np.full_like(panels.NODES, self.edges[:2].mean()))
            edges, values = np.append(self.edges[0], edges), np.hstack([head, values])
            density = panels.interpolate(values * self._density_on(edges))
            tail, exponent = self.tail * values[-1, -1], self.exponent
            if tail:
                exponent -= np.log(values[-1, -1] / values[0, -1]) / np.log(edges[-1] / edges[-2])
                tail *= self.exponent / exponent if exponent > _DIVERGENT else math.inf
            total = float(panels.areas(density).sum() + tail)
        if not 0 < total < math.inf:
            return (math.inf if total else 0.0), self
        return total, Table(edges, density / total, tail / total, exponent, self.high)

    def _density_on(self, edges: Floats) -> Floats:
        """The density at the nodes of finer panels, in their coordinates."""
        panel = np.searchsorted(self.edges[1:-1], edges[:-1], side="right")
        widths = np.diff(self.edges)[panel]
        start, share = (edges[:-1] - self.edges[panel]) / widths, np.diff(edges) / widths
        return share * panels.horner(self.density, panel, 2 * start - 1 + share * (panels.NODES + 1))

    @cached_property
    def masses(self) -> Floats:
        return panels.areas(self.density).clip(0.0)

    @cached_property
    def _below(self) -> Floats:
        return np.append(0.0, np.cumsum(self.masses))

    @cached_property
    def _above(self) -> Floats:
        return sums_from(self.masses) + self.tail

    @cached_property
    def _rising(self) -> Floats:
        return panels.integral(self.density, -1, self._below[:-1])

    @cached_property
    def _falling(self) -> Floats:
        return panels.integral(self.density, 1, self._above[1:])

    @cached_property
    def _areas(self) -> Floats:
        return panels.areas(self._falling) * np.diff(self.edges) / 2

    @cached_property
    def _tail_area(self) -> float:
        if self.tail and self.exponent <= 1 + _DIVERGENT:
            return math.inf
        return self.tail and self.tail * self.edges[-1] / (self.exponent - 1)

    def _cdf(self, x: Floats) -> Floats:
        found = self._with_tail(self._rising, x, lambda ratio: 1 - self.tail * ratio**-self.exponent)
        return found * (x > self.edges[0])  # rounding must not look like an atom

    def _sf(self, x: Floats) -> Floats:
        return self._with_tail(self._falling, x, lambda ratio: self.tail * ratio**-self.exponent)

    def _limited_mean(self, x: Floats) -> Floats:
        first, second, last = self.edges[[0, 1, -1]]
        levels = first + np.append(0.0, np.cumsum(self._areas))
        polynomials = panels.integral(self._falling * np.diff(self.edges) / 2, -1, levels[:-1])
        result = self._with_tail(polynomials, x, lambda r: levels[-1] + self.tail * last * boxcox(r, 1 - self.exponent))
        head = x < second  # a panel's own coordinate cannot tell a tiny x from zero
        result[head] = first + (x[head] - first) * (self._areas[0] / (second - first))
        return result

    def _excess_mean(self, x: Floats) -> Floats:
        if math.isinf(self.mean):
            return np.full(len(x), math.inf)
        levels = sums_from(self._areas) + self._tail_area
        polynomials = panels.integral(self._falling * np.diff(self.edges) / 2, 1, levels[1:])
        return self._with_tail(polynomials, x, lambda ratio: self._tail_area * ratio ** (1 - self.exponent))

    def _with_tail(self, polynomials: Floats, x: Floats, tail: Function) -> Floats:
        result = panels.evaluate(polynomials, self.edges, x)
        far = x > self.edges[-1]
        result[far] = tail(x[far] / self.edges[-1])
        return result

    def _quantile(self, p: Floats) -> Floats:
        return self._inverse(p, 1 - p)

    def _isf(self, p: Floats) -> Floats:
        return self._inverse(1 - p, p)

    def _inverse(self, below: Floats, above: Floats) -> Floats:
        result, early, far = np.empty(len(below)), below <= 0.5, above < self.tail
        result[early] = panels.invert(self._rising, self.edges, self._below, below[early])
        result[~early] = panels.invert(-self._falling, self.edges, -self._above, -above[~early])
        result[far] = self.edges[-1] * (self.tail / above[far]) ** (1 / self.exponent)
        return result.clip(*self.support)


def tabulate(cdf: Function, sf: Function, low: float = 0.0, high: float = math.inf) -> Table:
    """The table of the part above `low` of a continuous distribution, from its two functions of flat arrays.

    Each half is read from the function that is small there, so both tails are relatively accurate.
    """

    def sample(x: Floats) -> Floats:
        early = ~(cdf(x[0]) >= 0.5)
        values = np.empty_like(x)
        for chosen, function, sign in (early, cdf, 1), (~early, sf, -1):
            if chosen.any():
                values[:, chosen] = sign * function(x[:, chosen].ravel()).reshape(len(x), -1)
        return np.nan_to_num(values)

    with np.errstate(all="ignore"):
        edges = _ladder(cdf, sf, low, high)
        probes = np.geomspace(edges[0], edges[-1], 2 * len(edges) + 200)
        noise = _noise(cdf(probes)), _noise(sf(probes))
        edges, values = panels.resolve(sample, edges, noise)
        # Panels that hold only noise or underflow give way to a power tail.
        faint = (values[0] > -max(1e3 * noise[1], _TAIL)) & np.maximum.accumulate(np.abs(values[-1]) > 0.25)
        if (lost := faint & (values[-1] <= 0)).any():
            count = lost.argmax()
            edges, values = edges[: max(count, 1) + 1], values[:, : max(count, 1)]
        before, tail = np.nan_to_num(sf(edges[-2:])).clip(0.0) * (edges[-1] < high)
        exponent = np.log(before / tail) / np.log(edges[-1] / edges[-2]) if tail else 2.0
        head = np.diff(np.nan_to_num(cdf(np.array([low, edges[0]]))))[0]
    density = panels.interpolate(values - values[0])[1:] * np.arange(1, panels.DEGREE + 1)[:, None]
    density = np.hstack([np.eye(panels.DEGREE, 1) * max(head, 0.0) / 2, density])
    total = panels.areas(density).sum() + tail
    end = high if tail else float(edges[-1])
    return Table(np.append(low, edges), density / total, float(tail / total), float(exponent), end)


def tabulate_density(density: Function, low: float, high: float) -> Table | None:
    """The table from a density, or None if some of the probability escaped the nodes, as at a very narrow peak."""
    edges = np.unique(np.minimum(low + np.append(0.0, LADDER), high))
    # Length itself, to be weighted by the density. Beyond the last edge it is the power tail of exponent -1.
    length = Table(edges, np.diff(edges)[None] / 2, -edges[-1] if math.isinf(high) else 0.0, -1.0, high)
    total, table = length.weighted(lambda x: np.nan_to_num(density(x), posinf=0.0))
    return table if abs(total - 1) < 1e-11 else None


def _ladder(cdf: Function, sf: Function, low: float, high: float) -> Floats:
    """Edges that span all but the far ends of the distribution."""
    points = np.unique(np.minimum(low + LADDER, high))
    points = points[points > low]
    above = sf(points)
    if np.isnan(above).all():
        raise InputError("the distribution gives NaN everywhere; check its parameters")
    # Far out, other libraries' formulas overflow or their quadrature fails: stop where the survival stops falling.
    least = np.fmin.accumulate(above)
    broken = (least < 0.5) & ~(above <= least * (1 + 1e-9))
    stop = min([len(points), *np.flatnonzero(broken)[:1], *np.flatnonzero(above <= _TAIL)[:1] + 1])
    below = np.nan_to_num(cdf(np.append(low, points[:stop])))
    start = max([0, *np.flatnonzero(below[1:] - below[0] <= _HEAD)[-1:]])
    if stop - start < 2:
        raise InputError(f"the distribution must lie between {LADDER[0]:.0e} and {LADDER[-1]:.0e}; change the units")
    return points[start:stop]


def _noise(chances: Floats) -> float:
    """The absolute error of a function. If it gets small probabilities as one minus another, they have few digits."""
    small = chances[(chances > 0) & (chances < 1e-6)] * 2.0**53
    return 1e-15 if len(small) > 2 and np.allclose(small, small.round().clip(1), 0, 0.01) else 1e-14 * _TAIL


class Smooth(Distribution):
    """A continuous distribution that takes from its table whatever it has no formula for."""

    @cached_property
    def _table(self) -> Table:
        return tabulate(self.cdf, self.sf, *self.support)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def weighted(self, function: Function) -> tuple[float, Distribution]:
        return self._table.weighted(function)

    def _limited_mean(self, x: Floats) -> Floats:
        return self._table._limited_mean(x)

    def _excess_mean(self, x: Floats) -> Floats:
        return self._table._excess_mean(x)

    def _quantile(self, p: Floats) -> Floats:
        return self._table._quantile(p)

    def _isf(self, p: Floats) -> Floats:
        return self._table._isf(p)
