"""Sparse LU of a Markov chain by state elimination, without subtraction.

Each pivot is the sum of what leaves its state, never one minus what stays (Grassmann, Taksar and Heyman), so the
factors keep their relative accuracy however rare a transition is. A pivot of zero marks the last state of a closed
class: its anchor. No library's LU does either.

The kernels take a chain in block triangular form. They eliminate within each block, and substitute between blocks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp.arrays import Floats, Ints
from mdp.compiled import csr, inlined, int64, lean_kernel, uint64
from mdp.limits import MAX_SIZE, free_memory

_NEGLIGIBLE = 1e-200
_DROPPED_LEAK = 0.1  # the rest of a dropped flow stays put, which keeps the slow modes (modified ILU)
_WORK_PER_CALL = 50_000_000  # then back to Python, which notices Ctrl-C
_ONE = np.uint64(1)


class Triangles(NamedTuple):
    """The factors, as two sparse matrices whose rows and columns count states by their place in the order."""

    lower_ptr: Ints
    lower_to: Ints
    lower_flow: Floats  # into each earlier state
    upper_ptr: Ints
    upper_to: Ints
    upper_chance: Floats  # of going on to each later state
    stay: Floats  # one over the pivot: visits before leaving for a later state; zero at an anchor
    lost: Floats  # the chance of leaving the block instead

    @classmethod
    def empty(cls, count: int, size: int) -> "Triangles":
        pointers, to, amounts = np.zeros((2, count + 1), np.uint32), np.empty((2, size), np.uint32), np.empty((2, size))
        return cls(pointers[0], to[0], amounts[0], pointers[1], to[1], amounts[1], np.empty(count), np.empty(count))

    def grown(self, rows: int, size: int) -> "Triangles":
        """The same first `rows`, with room for `size` entries in each matrix."""
        grown = Triangles.empty(len(self.stay), size)
        lower, upper = self.lower_ptr[rows], self.upper_ptr[rows]
        for new, old, used in zip(
            grown, self, (rows + 1, lower, lower, rows + 1, upper, upper, rows, rows), strict=True
        ):
            new[:used] = old[:used]
        return grown


@dataclass(frozen=True)
class Factors:
    """The chain with its states eliminated in `order`, in the blocks between its `cuts`."""

    order: Ints
    triangles: Triangles
    work: int
    cuts: Ints

    @property
    def stay(self) -> Floats:
        return self.triangles.stay

    @cached_property
    def anchors(self) -> Ints:
        """One state of each closed class."""
        return self.order[self.stay == 0]

    def solve(self, cost: Floats) -> Floats:
        """The expected total of `cost` until the chain leaks away or reaches an anchor. Nodes may be left off."""
        out = self._padded(cost)
        _solve(self.order, self.cuts, self.triangles, np.empty(len(out)), out)
        return out[: len(cost)]

    def visits(self, cycles: Floats) -> Floats:
        """The expected visits to each state during the given numbers of returns to each of the `anchors`."""
        seeds = np.zeros(len(self.order))
        seeds[self.stay == 0] = cycles
        return self._transposed(np.zeros(len(seeds)), seeds)[0]

    def spread(self, start: Floats) -> tuple[Floats, Floats]:
        """From the weights `start`: the visits to each state before any anchor, and what each anchor gets."""
        visits, arrivals = self._transposed(self._padded(start)[self.order], np.zeros(len(self.order)))
        return visits[: len(start)], arrivals[self.stay == 0]

    def likeliest(self) -> int:
        """A state visited about as often as any, beside its anchor."""
        return int(self.order[likeliest_row(0, len(self.order), self.triangles, np.empty(len(self.order)))])

    def _padded(self, amounts: Floats) -> Floats:
        return np.concatenate([amounts, np.zeros(len(self.order) - len(amounts))])

    def _transposed(self, arrivals: Floats, seeds: Floats) -> tuple[Floats, Floats]:
        out = np.empty(len(seeds))
        _solve_transposed(self.order, self.cuts, self.triangles, arrivals, seeds, out)
        return out, arrivals


def eliminate(
    moves: sp.csr_array, leak: Floats, order: Ints, budget: float, drop: float = 0.0, cuts: Ints | None = None
) -> Factors | None:
    """Factor the chain that makes `moves` or else leaks away; `None` if that takes over `budget` steps or all memory.

    The diagonal of `moves` is ignored, and columns beyond its rows count as leaks. Flows below the share
    `drop` of all that leaves a state are left out, which gives incomplete factors to precondition a Krylov method.
    If there are `cuts` in the order, no move may lead to a later block.
    """
    count, (indptr, indices, data) = len(order), csr(moves)
    position = np.empty(count, np.uint32)
    position[order] = np.arange(count, dtype=np.uint32)
    triangles = Triangles.empty(count, len(data) + 2 * count + (min(8 * len(data), 2**22) if drop else 0))
    chain, cuts = (
        (indptr[:-1], indptr[1:], indices, data, leak),
        np.array([0, count] if cuts is None else cuts, np.uint32),
    )
    scratch = np.zeros(count), np.empty(count, np.uint32), np.empty(count, np.uint32)
    row = spent = 0
    while True:
        allowance = int(min(budget - spent + 1, _WORK_PER_CALL))
        row, work = eliminate_rows(row, count, allowance, drop, chain, order, position, cuts, triangles, *scratch)
        spent += work
        if row == count:
            return Factors(order, triangles, spent, cuts)
        if spent >= budget:
            return None
        if work < allowance:
            size = 2 * len(triangles.lower_to)
            if size > MAX_SIZE or (size > 2**22 and 24 * size > free_memory()):
                return None
            triangles = triangles.grown(row, size)


@lean_kernel
def eliminate_rows(
    row: int,
    count: int,
    allowance: int,
    drop: float,
    chain: tuple,
    order: Ints,
    position: Ints,
    cuts: Ints,
    triangles: Triangles,
    flow: Floats,
    heap: Ints,
    later: Ints,
) -> tuple[int, int]:
    """Factor rows from `row` on, until the work allowed or the room runs out. Returns the next row and the work done.

    `flow` holds the row in hand, and is zero between rows. Flow into an earlier state of the same block, smallest place
    first, is passed on along that state's row.
    """
    begin, end, indices, data, leak = chain
    lower_ptr, lower_to, lower_flow, upper_ptr, upper_to, upper_chance, stay, lost = triangles
    here, room, block, work = uint64(row), uint64(len(lower_to) - count), uint64(0), 0
    n_lower, n_upper = uint64(lower_ptr[here]), uint64(upper_ptr[here])
    while here > cuts[block + _ONE]:  # the work may be taken up again in any block
        block += _ONE
    while here < uint64(count) and work < allowance and n_lower <= room and n_upper <= room:
        block += uint64(here == cuts[block + _ONE])
        state, n_heap, n_later = order[here], uint64(0), uint64(0)
        gone = least = leak[state]
        for entry in range(uint64(begin[state]), uint64(end[state])):
            amount, inside = data[entry], indices[entry] < count
            to = uint64(position[indices[entry]]) if inside else here
            least += amount if to != here or not inside else 0.0
            if not inside:
                gone += amount
            elif to < cuts[block]:
                lower_to[n_lower], lower_flow[n_lower] = to, amount
                n_lower, gone = n_lower + _ONE, gone + amount
            else:
                if flow[to] == 0 and amount > 0:
                    n_heap, n_later = _note(to, here, heap, n_heap, later, n_later)
                flow[to] += amount
        least *= drop
        work += int64(end[state] - begin[state])
        while n_heap:
            n_heap -= _ONE
            earlier = _pop(heap, n_heap)
            scale, flow[earlier] = flow[earlier], 0.0
            if scale < least:
                gone += scale * _DROPPED_LEAK
                continue
            lower_to[n_lower], lower_flow[n_lower] = earlier, scale
            n_lower, gone = n_lower + _ONE, gone + scale * lost[earlier]
            work += 1 + int64(upper_ptr[earlier + _ONE] - upper_ptr[earlier])
            for entry in range(uint64(upper_ptr[earlier]), uint64(upper_ptr[earlier + _ONE])):
                to, amount = uint64(upper_to[entry]), scale * upper_chance[entry]
                if flow[to] == 0 and amount > 0:
                    n_heap, n_later = _note(to, here, heap, n_heap, later, n_later)
                flow[to] += amount
        pivot, flow[here] = gone, 0.0
        for place in range(n_later):
            pivot += flow[later[place]]
        stay[here] = visits = 1 / pivot if pivot > _NEGLIGIBLE else 0.0
        for place in range(n_later):
            to = uint64(later[place])
            if flow[to] < least or visits == 0:
                gone += flow[to] * _DROPPED_LEAK
            else:
                upper_to[n_upper], upper_chance[n_upper] = to, flow[to] * visits
                n_upper += _ONE
            flow[to] = 0.0
        lost[here] = gone * visits if visits else 1.0
        here += _ONE
        lower_ptr[here], upper_ptr[here] = n_lower, n_upper
    return int64(here), work


@inlined
def _note(to: int, here: int, heap: Ints, n_heap: int, later: Ints, n_later: int) -> tuple[int, int]:
    """Add a new entry of the row `here` to the heap of earlier states or the list of later ones."""
    if to >= here:
        later[n_later] = to
        return n_heap, n_later + uint64(to > here)
    place = uint64(n_heap)
    while place and heap[(place - _ONE) >> _ONE] > to:
        heap[place] = heap[(place - _ONE) >> _ONE]
        place = (place - _ONE) >> _ONE
    heap[place] = to
    return n_heap + uint64(1), n_later


@inlined
def _pop(heap: Ints, size: int) -> int:
    """Take the least item from a heap, which is left with `size` items."""
    least, item, place, child = heap[0], heap[size], uint64(0), uint64(1)
    while child < size:
        child += uint64(heap[child + _ONE] < heap[child])  # one past the end is the item itself
        if heap[child] >= item:
            break
        heap[place], place, child = heap[child], child, child + child + _ONE
    heap[place] = item
    return uint64(least)


@inlined
def substitute(first: int, last: int, triangles: Triangles, total: Floats) -> float:
    """Turn the costs of the block `first:last` in `total` into its values, given those of the earlier blocks.

    If the block is closed, its last state has the value zero, and the cost of one cycle through that is returned.
    """
    lower_ptr, lower_to, lower_flow, upper_ptr, upper_to, upper_chance, stay, _ = triangles
    row, cycle = uint64(first), 0.0
    while row < uint64(last):
        cycle = total[row]
        for entry in range(uint64(lower_ptr[row]), uint64(lower_ptr[row + _ONE])):
            cycle += lower_flow[entry] * total[lower_to[entry]]
        total[row] = cycle * stay[row] if stay[row] else 0.0
        row += _ONE
    row -= _ONE
    while row > uint64(first):
        row -= _ONE
        value = total[row]
        for entry in range(uint64(upper_ptr[row]), uint64(upper_ptr[row + _ONE])):
            value += upper_chance[entry] * total[upper_to[entry]]
        total[row] = value
    return cycle


@lean_kernel
def likeliest_row(first: int, last: int, triangles: Triangles, scores: Floats) -> int:
    """The row of a block that is visited about as often as any. Logarithms find it where visits overflow."""
    indptr, to, flow, stay = triangles.lower_ptr, triangles.lower_to, triangles.lower_flow, triangles.stay
    for row in range(first, last):
        scores[row] = -np.inf if stay[row] else 0.0
    best = row = last - 1
    while row >= first:
        best = row if scores[row] > scores[best] else best
        for entry in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            score = scores[row] + np.log(flow[entry] * stay[to[entry]])
            if score > scores[to[entry]]:
                scores[to[entry]] = score
        row -= 1
    return best


@lean_kernel
def _solve(order: Ints, cuts: Ints, triangles: Triangles, total: Floats, out: Floats) -> None:
    for row in range(uint64(len(order))):
        total[row] = out[order[row]]
    for block in range(len(cuts) - 1):
        substitute(uint64(cuts[block]), uint64(cuts[block + 1]), triangles, total)
    for row in range(uint64(len(order))):
        out[order[row]] = total[row]


@lean_kernel
def _solve_transposed(
    order: Ints, cuts: Ints, triangles: Triangles, arrivals: Floats, seeds: Floats, out: Floats
) -> None:
    lower_ptr, lower_to, lower_flow, upper_ptr, upper_to, upper_chance, stay, _ = triangles
    for block in range(len(cuts) - 2, -1, -1):
        first, last = int64(cuts[block]), int64(cuts[block + 1])
        for row in range(first, last):
            if arrivals[row]:
                for entry in range(upper_ptr[row], upper_ptr[row + 1]):
                    arrivals[upper_to[entry]] += arrivals[row] * upper_chance[entry]
        for row in range(last - 1, first - 1, -1):
            out[order[row]] = visits = arrivals[row] * stay[row] if stay[row] else seeds[row]
            if visits:
                for entry in range(lower_ptr[row], lower_ptr[row + 1]):
                    arrivals[lower_to[entry]] += visits * lower_flow[entry]
