"""The equation at a jump with an amount: the least of its expectations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from discretize.graph.exploration import amounts_between
from discretize.graph.functions import StateError, state_text
from discretize.graph.nodes import Jump
from discretize.graph.points import Points
from discretize.scheme.cells import Cuts
from discretize.scheme.jumps import Term, aligned, expectation, rows_of
from discretize.scheme.tables import Rows, Scheme, worth
from mdp.arrays import Floats, Ints
from mdp.errors import ConvergenceError
from mdp.solvers.unlisted import COST

_ZOOM = np.linspace(0, 1, 7)
_MOST_POLISHED = 6
_SPREAD = np.array([0.0, 0.3, 0.4, 0.5, 0.6, 0.7])
_ROUGH_POINTS = 40
_FURTHEST = 1e10
"""The greatest distance from a bound that is tried."""


def _listed(accuracy: float) -> tuple[Floats, Floats]:
    """The coarse list, as shares of a range and as distances from one bound. It is finer, and other, in each round."""
    count, ends = min(int(6 * accuracy**-0.25), 96), 4.0 ** np.arange(-9, -3)
    shares = np.concatenate([[0.0], ends, np.arange(1, count) / count, 1 - ends[::-1], [1.0]])
    return shares, np.append(0.0, np.geomspace(1e-8, _FURTHEST, len(shares) - 1))


def _values(terms: list[Term], size: int, values: Floats, prices: Floats) -> Floats:
    total = np.zeros(size)
    with np.errstate(invalid="ignore"):
        for term in terms:
            own = term.weight * worth(term.links, values, prices)
            total += np.bincount(term.row, own + sum(prices[c] * x for c, x in term.columns.items() if prices[c]), size)
    return np.where(np.isfinite(total), total, np.inf)


def _vertex(found: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row of values at even steps: how many steps along the least lies, and the bend there.

    The least is that of a parabola or, at a kink, where the lines from both sides meet. Last comes their value
    there, which is NaN for a parabola.
    """
    rows, middle = np.arange(len(found))[:, None], np.clip(found.argmin(axis=1), 1, len(_ZOOM) - 2)
    wide = np.clip(middle, 2, len(_ZOOM) - 3)
    (left, centre, right), five = (
        found[rows, middle[:, None] + np.arange(-1, 2)].T,
        found[rows, wide[:, None] + np.arange(-2, 3)],
    )
    with np.errstate(all="ignore"):
        bend, slopes = left - 2 * centre + right, np.diff(five)
        smooth = ~(np.abs(np.diff(five, 4)[:, 0]) > 0.3 * np.abs(bend) + 1e-13 * np.abs(centre))
        meeting = wide + (five[:, 1] + slopes[:, 0] - five[:, 3] + slopes[:, 3]) / (slopes[:, 3] - slopes[:, 0])
        place = np.where(smooth, middle + (left - right) / (2 * bend), meeting)
        floor = np.where(
            middle == wide,
            five[:, 1] + slopes[:, 0] * (meeting - wide + 1),
            centre - np.abs(bend) - np.abs(right - left),
        )
    return np.where(np.isfinite(place), place, middle), bend, np.where(smooth, np.nan, floor)


@dataclass(frozen=True)
class AmountPlan:
    """The best `amounts` and their `values`. `beside` are the listed amounts below and above them, or NaN.

    Where the best is the last on the way to an infinite bound, `falling` is by how much it beats the one before.
    """

    search: "Search"
    values: Floats
    amounts: Floats
    beside: Floats
    falling: Floats

    def beyond(self, visits: Floats, allowed: float) -> float:
        """What amounts beyond the list might gain. If that is more than is `allowed`, there is no optimum."""
        if (gain := float(visits @ self.falling)) > allowed:
            raise ConvergenceError(self.unattained(visits))
        return gain

    def unattained(self, visits: Floats) -> str:
        """A message, if the best amount is infinite at some state that is visited."""
        if not (gains := visits * self.falling).any():
            return ""
        name, row = self.search.name, int(gains.argmax())
        fault = f'the amount "{name}" has no optimum: at {self.amounts[row]:.3g} the value still improves'
        return f"{self.search.fault(row, fault)}; give it a finite bound, or a cost that grows faster"

    @property
    def labels(self) -> Ints:
        return np.zeros(len(self.values), np.intp)

    def rows(self) -> Rows:
        search, found = self.search, np.flatnonzero(np.isfinite(self.values))
        rows = Rows(search.at.size, search.scheme.width)
        rows.include(rows_of(search.scheme, search.terms(found, self.amounts[found]), len(found)), found)
        return rows


class Search:
    """A jump with an amount. All of a coarse list is tried, and then the best local minima are polished."""

    chooses = True

    def __init__(self, scheme: Scheme, jump: Jump, at: Points) -> None:
        assert jump.amount is not None
        self.scheme, self.jump, self.name, self.at = scheme, jump, jump.amount.name, at
        self.allowed = jump.possible(at)
        try:
            self._list(np.arange(at.size))
        except StateError:
            if not (jump.allowed or jump.never):
                raise
            self._list(np.flatnonzero(self.allowed))

    def _list(self, index: Ints) -> None:
        assert self.jump.amount is not None
        low, high = self.jump.amount.bounds(self.at.take(index))
        self._bounds = np.zeros((2, self.at.size))
        self._bounds[:, index] = low, high
        self.cuts = Cuts.tiled(index, amounts_between(low, high, *_listed(self.scheme.accuracy)))
        if len(index) and not self.jump.draws:
            self.cuts = aligned(self.scheme, self.jump, self.at, self.name, self.cuts, self.scheme.meshes)
        # The list's points of integration are kept while they take a small part of the memory.
        scheme, work, listed = self.scheme, self.scheme.work, []
        for some in scheme.batches(len(self.cuts.row), _ROUGH_POINTS):
            terms = self.terms(self.cuts.row[some], self.cuts.at[some], rough=True)
            if fits := scheme.held + (scheme.work - work) * scheme.point_bytes < scheme.memory / 4:
                listed += [replace(term, row=term.row + some[0]) for term in terms]
        self._listed = listed if not len(index) or fits else None
        scheme.hold((scheme.work - work) * scheme.point_bytes * bool(self._listed))

    def terms(self, row: Ints, amounts: Floats, rough: bool = False) -> list[Term]:
        return (
            expectation(self.scheme, self.jump, self.at.take(row).updated({self.name: amounts}), rough)
            if len(row)
            else []
        )

    @cached_property
    def _ends(self) -> tuple[Ints, Ints]:
        """For each listed amount, its neighbours in its row. Those that only bracket a break are passed over."""
        row, x = self.cuts
        position = np.arange(len(row))
        apart = np.append(True, (np.diff(row) != 0) | (np.diff(x) > 1e-9 * np.abs(x[1:])))
        first = np.maximum.accumulate(np.where(apart, position, 0))
        last = np.minimum.accumulate(np.where(np.roll(apart, -1), position, len(row))[::-1])[::-1]
        before, after = np.maximum(first - 1, 0), np.minimum(last + 1, len(row) - 1)
        return np.where(row[before] == row, before, first), np.where(row[after] == row, after, last)

    def spread(self) -> list[Floats]:
        """Some amounts from all over each state's list, among those of finite cost; NaN where it has none."""
        costs = self._listed_values(np.zeros(self.scheme.size), np.eye(self.scheme.width)[COST])
        finite, found = np.flatnonzero(np.isfinite(costs)), np.full((len(_SPREAD), self.at.size), np.nan)
        row, first, count = np.unique(self.cuts.row[finite], return_index=True, return_counts=True)
        found[:, row] = self.cuts.at[finite[first + (_SPREAD[:, None] * count).astype(int)]]
        self._require_some(np.where(np.isnan(found[0]), np.inf, 0.0))
        return list(found)

    def _require_some(self, best: Floats) -> None:
        if (lost := self.allowed & np.isinf(best)).any() and not self.scheme.wanted:
            raise self.fault(int(lost.argmax()), f'no "{self.name}" has a finite cost')

    def fault(self, row: int, text: str) -> StateError:
        state = self.at.one(row)
        return StateError(f"{self.jump.place}, at {state_text({**self.jump.state, **state})}: {text}", state)

    def _listed_values(self, values: Floats, prices: Floats) -> Floats:
        if self._listed is None:
            return self._values(*self.cuts, values, prices, rough=True)
        return _values(self._listed, len(self.cuts.row), values, prices)

    def _values(self, row: Ints, amounts: Floats, values: Floats, prices: Floats, rough: bool = False) -> Floats:
        found = np.empty(len(row))
        for some in self.scheme.batches(len(row), _ROUGH_POINTS if rough else None):
            found[some] = _values(self.terms(row[some], amounts[some], rough), len(some), values, prices)
        return found

    def improve(self, values: Floats, prices: Floats) -> AmountPlan:
        (row, x), best, chosen = self.cuts, np.full(self.at.size, np.inf), np.zeros(self.at.size)
        beside, falling = np.full((2, self.at.size), np.nan), np.zeros(self.at.size)
        if len(row):
            listed, (before, after) = self._listed_values(values, prices), self._ends
            dips = np.flatnonzero((listed <= listed[before]) & (listed <= listed[after]) & np.isfinite(listed))
            dips = dips[np.lexsort((listed[dips], row[dips]))]
            dips = (
                dips[np.append(True, before[dips[1:]] != before[dips[:-1]]) | np.append(True, np.diff(row[dips]) != 0)]
                if len(dips)
                else dips
            )
            rank = np.arange(len(dips)) - np.searchsorted(row[dips], row[dips])
            rise = np.maximum(listed[before[dips]], listed[after[dips]]) - listed[dips]
            dips = dips[
                (rank == 0)
                | ((rank < _MOST_POLISHED) & (listed[dips] - rise < listed[dips[np.arange(len(dips)) - rank]]))
            ]
            amounts, found = self._polished(
                row[dips], x[before[dips]], x[dips], x[after[dips]], listed[dips], values, prices
            )
            order = np.lexsort((-found, row[dips]))
            own, dips = row[dips][order], dips[order]
            best[own], chosen[own] = found[order], amounts[order]
            for side, next_to in enumerate((before[dips], after[dips])):
                beside[side, own] = np.where(np.isfinite(listed[next_to]), x[next_to], np.nan)
            last = np.abs(x[dips]) >= _FURTHEST / 2
            last &= np.isinf(np.where(x[dips] > 0, self._bounds[1][own], self._bounds[0][own]))
            falling[own] = np.where(last, np.maximum(listed[before[dips]], listed[after[dips]]) - listed[dips], 0.0)
        self._require_some(best)
        return AmountPlan(self, best, chosen, beside, falling)

    def _polished(
        self, row: Ints, low: Floats, best: Floats, high: Floats, least: Floats, values: Floats, prices: Floats
    ) -> tuple[Floats, Floats]:
        """Narrow each bracket round its best point, by even trials and by the vertex that the last ones suggest."""
        best, least, vertex, going = best.copy(), least.copy(), best.copy(), np.arange(len(row))
        precision = self.scheme.accuracy**2 * (1e-2 if self.scheme.is_chain else 1e-5)  # well within the scheme's own
        for _ in range(2 + self.scheme.order // 2 + int(-3 * np.log10(self.scheme.accuracy))):
            if not len(going):
                break
            tried = np.column_stack([low[:, None] + (high - low)[:, None] * _ZOOM, vertex[going]])
            found = self._values(np.repeat(row[going], tried.shape[1]), tried.ravel(), values, prices, rough=True)
            found, index = found.reshape(tried.shape), np.arange(len(going))
            better = found.min(axis=1) < least[going]
            best[going[better]], least[going[better]] = (
                tried[index, found.argmin(axis=1)][better],
                found.min(axis=1)[better],
            )
            place, bend, floor = _vertex(found[:, :-1])
            start, step = tried[:, 0], (high - low) * _ZOOM[1]
            with np.errstate(all="ignore"):
                low, high = np.maximum(low, best[going] - step), np.minimum(high, best[going] + step)
                vertex[going] = np.clip(start + step * place, low, high)
                gain = bend * ((vertex[going] - best[going]) / step) ** 2
                gain = np.where(np.isnan(floor), gain, np.abs(least[going] - floor))
                unsettled = ~(gain <= precision * np.abs(bend + abs(least[going])))
            going, low, high = going[unsettled & (step > 0)], low[unsettled & (step > 0)], high[unsettled & (step > 0)]
        return best, self._values(row, best, values, prices) if self.jump.draws else least
