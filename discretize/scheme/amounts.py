"""The equation at a jump with an amount: the least of its expectations."""

from dataclasses import dataclass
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

_ZOOM = np.linspace(0, 1, 7)
_MOST_POLISHED = 6


def _listed(accuracy: float) -> tuple[Floats, Floats]:
    """The coarse list, as shares of a range and as distances from one bound. It is finer, and other, in each round."""
    count, ends = min(int(6 * accuracy**-0.25), 96), 4.0 ** np.arange(-9, -3)
    shares = np.concatenate([[0.0], ends, np.arange(1, count) / count, 1 - ends[::-1], [1.0]])
    return shares, np.append(0.0, np.geomspace(1e-8, 1e10, len(shares) - 1))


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
    search: "Search"
    values: Floats
    amounts: Floats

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
        self.cuts = Cuts.tiled(index, amounts_between(low, high, *_listed(self.scheme.accuracy)))
        if len(index) and not self.jump.draws:
            self.cuts = aligned(self.scheme, self.jump, self.at, self.name, self.cuts)
        self.listed = self.terms(*self.cuts, rough=True)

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

    def middling(self, values: Floats, prices: Floats) -> AmountPlan:
        """A plan to start from, before there are values: the middle of each list, among the amounts of finite cost."""
        listed, best, chosen = (
            _values(self.listed, len(self.cuts.row), values, prices),
            np.full(self.at.size, np.inf),
            np.zeros(self.at.size),
        )
        finite = np.flatnonzero(np.isfinite(listed))
        row, first, count = np.unique(self.cuts.row[finite], return_index=True, return_counts=True)
        best[row], chosen[row] = listed[finite[first + count // 2]], self.cuts.at[finite[first + count // 2]]
        return AmountPlan(self, best, chosen)

    def improve(self, values: Floats, prices: Floats) -> AmountPlan:
        (row, x), best, chosen = self.cuts, np.full(self.at.size, np.inf), np.zeros(self.at.size)
        if len(row):
            listed, (before, after) = _values(self.listed, len(row), values, prices), self._ends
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
            best[row[dips][order]], chosen[row[dips][order]] = found[order], amounts[order]
        if (lost := self.allowed & np.isinf(best)).any() and not self.scheme.wanted:
            state = self.at.one(int(lost.argmax()))
            raise StateError(
                f'{self.jump.place}, at {state_text({**self.jump.state, **state})}: no "{self.name}" has a finite cost',
                state,
            )
        return AmountPlan(self, best, chosen)

    def _polished(
        self, row: Ints, low: Floats, best: Floats, high: Floats, least: Floats, values: Floats, prices: Floats
    ) -> tuple[Floats, Floats]:
        """Narrow each bracket round its best point, by even trials and by the vertex that the last ones suggest."""
        best, least, vertex, going = best.copy(), least.copy(), best.copy(), np.arange(len(row))
        for _ in range(2 + self.scheme.order // 2 + int(-3 * np.log10(self.scheme.accuracy))):
            if not len(going):
                break
            tried = np.column_stack([low[:, None] + (high - low)[:, None] * _ZOOM, vertex[going]])
            terms = self.terms(np.repeat(row[going], tried.shape[1]), tried.ravel(), rough=True)
            found, index = _values(terms, tried.size, values, prices).reshape(tried.shape), np.arange(len(going))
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
                unsettled = ~(gain <= 1e-5 * self.scheme.accuracy**2 * np.abs(bend + abs(least[going])))
            going, low, high = going[unsettled & (step > 0)], low[unsettled & (step > 0)], high[unsettled & (step > 0)]
        return best, _values(self.terms(row, best), len(row), values, prices) if self.jump.draws else least
