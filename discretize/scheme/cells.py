"""Cutting many intervals of integration at once into cells, on each of which the integrand is smooth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from discretize.graph.paths import bracket
from discretize.graph.points import SLIVER
from mdp.arrays import Bools, Floats, Ints
from mdp.compiled import kernel

_LONG_ROW = 2000

Along = Callable[[Ints, Floats], np.ndarray]
"""A function of a row and a place in it, for many of each."""


class Cuts(NamedTuple):
    """Places, in order of their rows and within each row increasing."""

    row: Ints
    at: Floats

    @classmethod
    def tiled(cls, rows: Ints, places: Floats) -> "Cuts":
        return cls(np.repeat(rows, places.shape[-1]), np.broadcast_to(places, (len(rows), places.shape[-1])).flatten())

    def merged(self, *others: tuple[Ints, Floats]) -> "Cuts":
        row, at = (np.concatenate(parts) for parts in zip(self, *others, strict=True))
        if len(row) > 10 * _LONG_ROW and np.bincount(row).max() > _LONG_ROW:  # too long to sort by insertion
            order = np.lexsort((at, row))
            row, at = row[order], at[order]
        return Cuts(*_sorted(row.astype(np.int64), at)) if len(row) else self

    def cells(self) -> Ints:
        """The position of the cut at which each cell starts."""
        return np.flatnonzero(self.row[1:] == self.row[:-1])

    def at_changes(self, label: Along, labels: np.ndarray, bits: int = 40) -> "Cuts":
        """With a cut on either side of each change of `label`, whose values at these cuts are `labels`."""
        cell = self.cells()
        cell = cell[labels[cell] != labels[cell + 1]]
        row, low, high, before, last = self.row[cell], self.at[cell], self.at[cell + 1], labels[cell], labels[cell + 1]
        found: list[tuple[Ints, Floats]] = []
        while len(row) and len(found) < 16:
            low, past = bracket(lambda i, x, row=row, before=before: label(row[i], x) != before[i], low, high, bits)  # type: ignore[misc]
            found += [(row, low), (row, past)]
            before = label(row, past)
            more = before != last
            row, low, high, before, last = row[more], past[more], high[more], before[more], last[more]
        return self.merged(*found) if found else self

    def crossings(self, values: Floats, levels: Floats, function: Along | None = None) -> tuple[Ints, Floats, Ints]:
        """Where a quantity with these values at the cuts crosses levels, and which; `function` if it bends."""
        cell, which = _crossed(self.row.astype(np.int64), values, levels)
        level = levels[which]
        row, low, high, below, above = (
            self.row[cell],
            self.at[cell],
            self.at[cell + 1],
            values[cell] - level,
            values[cell + 1] - level,
        )
        guess, size = _secant(low, high, below, above), np.maximum(np.abs(level), 1e-4 * np.abs(above - below))
        active = np.arange(len(row) if function else 0)
        for _ in range(12):  # the Illinois method
            if not len(active):
                break
            miss = function(row[active], guess[active]) - level[active]  # type: ignore[misc]
            active, miss = (each[np.abs(miss) > SLIVER / 8 * size[active]] for each in (active, miss))
            same = np.sign(miss) == np.sign(above[active])
            shrink = np.where(same, np.maximum(1 - miss / above[active], 0.1), 1.0)
            low[active], below[active] = (
                np.where(same, low[active], high[active]),
                np.where(same, shrink * below[active], above[active]),
            )
            high[active], above[active] = guess[active], miss
            guess[active] = _secant(low[active], high[active], below[active], above[active])
        return row, guess, which

    def apart(self, row: Ints, at: Floats, slack: Floats) -> tuple[Ints, Floats]:
        """Those of some ordered places that lie further than their slack from these cuts and from one another."""
        kept = _apart(self.row.astype(np.int64), self.at, row.astype(np.int64), at, np.nan_to_num(slack))
        return row[kept], at[kept]


def _secant(low: Floats, high: Floats, below: Floats, above: Floats) -> Floats:
    share = below / (below - above)
    return np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (above / (above - below)))


@kernel
def _sorted(row: Ints, at: Floats) -> tuple[Ints, Floats]:
    """In order, without repeats."""
    ends = np.zeros(row.max() + 2, np.int64)
    for each in row:
        ends[each + 1] += 1
    for each in range(1, len(ends)):
        ends[each] += ends[each - 1]
    places, filled = np.empty(len(at)), ends.copy()
    for i in range(len(at)):  # insertion, since each part comes sorted
        j = filled[row[i]]
        filled[row[i]] += 1
        while j > ends[row[i]] and places[j - 1] > at[i]:
            places[j], j = places[j - 1], j - 1
        places[j] = at[i]
    rows, count = np.empty(len(at), np.int64), 0
    for each in range(len(ends) - 1):
        for j in range(ends[each], ends[each + 1]):
            if j == ends[each] or places[j] != places[count - 1]:
                rows[count], places[count], count = each, places[j], count + 1
    return rows[:count], places[:count]


@kernel
def _apart(rows: Ints, cuts: Floats, row: Ints, at: Floats, slack: Floats) -> Bools:
    kept, cut, last = np.zeros(len(row), np.bool_), 0, -np.inf
    for i in range(len(row)):
        last = last if i and row[i] == row[i - 1] else -np.inf
        while rows[cut] < row[i] or (cut + 2 < len(rows) and rows[cut + 2] == row[i] and cuts[cut + 1] < at[i]):
            cut += 1
        kept[i] = not slack[i] or min(at[i] - max(cuts[cut], last), cuts[cut + 1] - at[i]) > slack[i]
        last = at[i] if kept[i] else last
    return kept


@kernel
def _crossed(row: Ints, values: Floats, levels: Floats) -> tuple[Ints, Ints]:
    """Each cell and level such that the level lies strictly between the values at the cell's ends."""
    first, last = np.zeros(len(row), np.int64), np.zeros(len(row), np.int64)
    for i in range(len(row) - 1):
        if row[i] == row[i + 1] and np.isfinite(values[i] - values[i + 1]) and values[i] != values[i + 1]:
            first[i] = np.searchsorted(levels, min(values[i], values[i + 1]), side="right")
            last[i] = np.searchsorted(levels, max(values[i], values[i + 1]))
    cell, level, count = np.empty((last - first).sum(), np.int64), np.empty((last - first).sum(), np.int64), 0
    for i in range(len(row) - 1):
        for k in range(first[i], last[i]):
            cell[count], level[count] = i, k if values[i] < values[i + 1] else first[i] + last[i] - 1 - k
            count += 1
    return cell, level
