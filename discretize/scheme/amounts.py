"""The equation at a jump with an amount: the least of its expectations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from discretize.graph.exploration import amounts_between
from discretize.graph.functions import StateError, state_text
from discretize.graph.nodes import Jump
from discretize.graph.points import Points
from discretize.scheme.cells import Cuts
from discretize.scheme.jumps import Term, aligned, at_medians, expectation, rows_of
from discretize.scheme.tables import Rows, Scheme, worth
from mdp.arrays import Floats, Ints
from mdp.errors import ConvergenceError
from mdp.solvers.unlisted import COST

_ZOOM = np.linspace(0, 1, 7)
_MOST_POLISHED = 6
_SPREAD = np.array([0.0, 0.3, 0.4, 0.5, 0.6, 0.7])
_AIMS = 8
_ROUGH_POINTS = 40
_VAST = np.array([1e10, 1e11, 1e12, 1e13, 1e15, 1e17, 1e20, 1e24, 1e28, 1e30])
"""The last distances that are tried on the way to an infinite bound. Among them a gain is taken to go on for ever."""

_NOISE = 1e-12


def _listed(accuracy: float, bounded: bool) -> tuple[Floats, Floats]:
    """The coarse list, as shares of a range and as distances from one bound. It is finer, and other, in each round."""
    ends, more = 4.0 ** np.arange(-9, -3), 0 if bounded else len(_VAST) - 1
    count = min(int(6 * accuracy**-0.25), 96) + more
    shares = np.concatenate([[0.0], ends, np.arange(1, count) / count, 1 - ends[::-1], [1.0]])
    return shares, np.concatenate([[0.0], np.geomspace(1e-8, _VAST[0], len(shares) - 1 - more), _VAST[1 : more + 1]])


def _values(terms: list[Term], size: int, values: Floats, prices: Floats) -> Floats:
    total = np.zeros(size)
    with np.errstate(invalid="ignore"):
        for term in terms:
            own = term.weight * worth(term.links, values, prices)
            total += np.bincount(term.row, own + sum(prices[c] * x for c, x in term.columns.items() if prices[c]), size)
    return np.where(np.isfinite(total), total, np.inf)


def _escaping(terms: list[Term], size: int) -> Floats:
    """The probability of landing beyond an end at which an axis is cut off."""
    return np.sum([np.zeros(size), *(np.bincount(term.row, term.chance * term.beyond, size) for term in terms)], axis=0)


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

    Where the best lies towards a bound that cannot be taken, `falling` is what a further step towards that gains.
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
        """A message, if no amount is best at some state that is visited."""
        if not (gains := visits * self.falling).any() and not (gains := visits * self._recedes).any():
            return ""
        name, row = self.search.name, int(gains.argmax())
        fault = f'the amount "{name}" has no optimum: at {self.amounts[row]:.3g} the value still improves'
        remedy = "a finite bound, or a cost that grows faster" if abs(self.amounts[row]) >= _VAST[0] else "other bounds"
        return f"{self.search.fault(row, fault)}; give it {remedy}"

    @property
    def _recedes(self) -> Floats:
        """1 where a vast amount is best and twice that would leave the meshes, though they have widened to hold it."""
        found = np.zeros(len(self.amounts))
        some = np.flatnonzero(self.search.confined & (np.abs(self.amounts) >= _VAST[0]))
        found[some] = _escaping(self.search.terms(some, 2 * self.amounts[some], rough=True), len(some)) > 0.5
        return found

    @property
    def labels(self) -> Ints:
        return np.zeros(len(self.values), np.intp)

    def rows(self) -> Rows:
        search, found = self.search, np.flatnonzero(np.isfinite(self.values))
        rows = Rows(search.at.size, search.scheme.width)
        rows.include(rows_of(search.scheme, search.terms(found, self.amounts[found]), len(found)), found)
        return rows


class Search:
    """A jump with an amount. All of a coarse list is tried, and then the best local minima are polished.

    Beyond the end of a mesh every state counts as that end, which an amount without a bound could exploit without
    limit. So such an amount is confined to those that land within the meshes, if any does.
    """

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
        self._unbounded = np.isinf(self._bounds).any(axis=0)
        listed = _listed(self.scheme.accuracy, not self._unbounded.any())
        self.cuts = Cuts.tiled(index, amounts_between(low, high, *listed))
        if len(index) and not self.jump.draws:
            self.cuts = aligned(self.scheme, self.jump, self.at, self.name, self.cuts, self.scheme.meshes)
        elif len(index) == self.at.size and self._unbounded.any() and self._has_free_draws:
            # The list alone may step over all the amounts that land within the meshes.
            coarse = {axis: mesh.thinned(_AIMS) for axis, mesh in self.scheme.meshes.items()}
            usual = at_medians(self.jump.draws, self.at)
            self.cuts = aligned(self.scheme, self.jump, usual, self.name, self.cuts, coarse)
        # The list's points of integration are kept while they take a small part of the memory.
        scheme, work, kept = self.scheme, self.scheme.work, []
        escaping = np.zeros(len(self.cuts.row))
        for some in scheme.batches(len(self.cuts.row), _ROUGH_POINTS):
            terms = self.terms(self.cuts.row[some], self.cuts.at[some], rough=True)
            if fits := scheme.held + (scheme.work - work) * scheme.point_bytes < scheme.memory / 4:
                kept += [replace(term, row=term.row + some[0]) for term in terms]
            escaping[some] = _escaping(terms, len(some))
        self._listed, self._escapes = kept if not len(index) or fits else None, escaping > 0.5
        self.confined = self._unbounded & (np.bincount(self.cuts.row, ~self._escapes, self.at.size) > 0)
        scheme.hold((scheme.work - work) * scheme.point_bytes * bool(self._listed))

    @property
    def _has_free_draws(self) -> bool:
        return not any(self.name in draw.source.reads for draw in self.jump.draws)

    def release(self) -> None:
        self._listed = None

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
        found = _values(self._listed, len(self.cuts.row), values, prices)
        return np.where(self.confined[self.cuts.row] & self._escapes, np.inf, found)

    def _values(self, row: Ints, amounts: Floats, values: Floats, prices: Floats, rough: bool = False) -> Floats:
        found = np.empty(len(row))
        for some in self.scheme.batches(len(row), _ROUGH_POINTS if rough else None):
            terms = self.terms(row[some], amounts[some], rough)
            escapes = rough and self.confined[row[some]] & (_escaping(terms, len(some)) > 0.5)
            found[some] = np.where(escapes, np.inf, _values(terms, len(some), values, prices))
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
            falling[own] = self._falling(own, chosen[own], x[before[dips]], x[after[dips]], values, prices)
        self._require_some(best)
        return AmountPlan(self, best, chosen, beside, falling)

    def _falling(self, row: Ints, best: Floats, below: Floats, above: Floats, values: Floats, prices: Floats) -> Floats:
        """What going a thousand times nearer to a bound gains, where that is infinite or is itself a worse amount."""
        (low, high), falling = self._bounds[:, row], np.zeros(len(row))
        bound = np.where(below == low, low, np.where(above == high, high, np.nan))
        if len(some := np.flatnonzero(np.abs(best - bound) > 0)):
            tried = np.column_stack([best, bound + (best - bound) / 1000, bound])[some]
            here, nearer, at = self._values(row[some].repeat(3), tried.ravel(), values, prices, True).reshape(-1, 3).T
            with np.errstate(invalid="ignore"):
                falls = np.minimum(here, at) - nearer > _NOISE * np.abs(nearer)
                falling[some] = np.where(falls, here - nearer, 0.0)
        if len(some := np.flatnonzero((np.abs(best) >= _VAST[0]) & np.isinf(np.where(best > 0, high, low)))):
            sizes = np.abs(best)
            tried = np.column_stack([np.minimum(sizes, _VAST[-1]) / 1000, sizes, np.full(len(row), _VAST[-1])])
            tried = (np.sign(best)[:, None] * tried)[some].clip(low[some, None], high[some, None])
            before, here, last = self._values(row[some].repeat(3), tried.ravel(), values, prices, True).reshape(-1, 3).T
            goes_on = last <= here + _NOISE * np.abs(here)
            falling[some[goes_on]] = np.maximum(before[goes_on] - last[goes_on], 0.0)
        return falling

    def _polished(
        self, row: Ints, low: Floats, best: Floats, high: Floats, least: Floats, values: Floats, prices: Floats
    ) -> tuple[Floats, Floats]:
        """Narrow each bracket round its best point, by even trials and by the vertex that the last ones suggest."""
        best, least, vertex, going = best.copy(), least.copy(), best.copy(), np.arange(len(row))
        precision = self.scheme.accuracy**2 * (1e-2 if self.scheme.is_chain else 1e-5)  # well within the scheme's own
        precision = self.scheme.accuracy if self.scheme.surveys else precision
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
