"""A preconditioner for chains that move one way through their states, as ages and wear do.

Without the transitions that lead to states of a lower rank, the equations are block triangular, with a small block for
each strongly connected component. Substitution solves them exactly, and what is left out has a low rank.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdp.arrays import Floats, Ints
from mdp.compiled import kernel

_MOST_ENTRIES, _AT_ONCE = 30_000_000, 1_000_000


class SharedRows(NamedTuple):
    """The weights that lead from some `rows` to some `columns`, as a `matrix` that other rows have too."""

    rows: slice
    columns: slice
    matrix: sparse.csr_array

    def add_product(self, x: Floats, total: Floats, transposed: bool = False) -> None:
        """Add to `total` these weights, or their transpose, times `x`."""
        own, matrix = (self.columns, self.rows)[:: -1 if transposed else 1], self.matrix
        _add_product(matrix.indptr, matrix.indices, matrix.data, x[own[0]], total[own[1]], transposed)


class Structure(NamedTuple):
    """What is known of every policy's transitions.

    Those to a state of a lower rank are few and much alike, as renewals are. None leads to an earlier step. The
    `shared` rows, which lead to later steps, are left out of the policy's own matrix.
    """

    ranks: Ints
    steps: Ints
    shared: Sequence[SharedRows] = ()


def block_substitution(matrix: sparse.csr_array, structure: Structure) -> Callable[[Floats, bool], Floats] | None:
    """An approximate inverse of I - P, and of its transpose; None if the blocks are too large."""
    ranks, steps, shared = structure
    if np.ptp(ranks):
        kept = ranks[matrix.indices] >= np.repeat(ranks, np.diff(matrix.indptr))
        starts = np.append(0, np.cumsum(kept, dtype=np.int32))[matrix.indptr].astype(np.int32)
        matrix = sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape)
    # The components come numbered so that each leads only to lower ones.
    label = csgraph.connected_components(matrix, connection="strong")[1]
    if shared:
        label = np.unique((steps.max() - steps) * len(label) + label, return_inverse=True)[1].astype(np.int32)
    sizes, order = np.bincount(label), np.argsort(label, kind="stable")
    if (sizes**2).sum() > _MOST_ENTRIES or sizes.max() > min(1500, len(ranks) / 8):
        return None
    firsts, offsets = np.append(0, np.cumsum(sizes)), np.append(0, np.cumsum(sizes**2))
    place = np.empty(len(label), np.int64)
    place[order] = np.arange(len(label)) - firsts[label[order]]
    rows = matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data
    blocks = _diagonal_blocks(offsets[label] + place * sizes[label], place, offsets[-1], label, *rows)
    for size in np.unique(sizes).tolist():
        alike = offsets[:-1][sizes == size]
        for some in np.array_split(alike, min(len(alike), 1 + len(alike) * size**2 // _AT_ONCE)):
            own = some[:, None] + np.arange(size * size)
            inverses = np.linalg.inv(np.eye(size) * (1 + 1e-9) - blocks[own].reshape(-1, size, size))
            blocks[own] = inverses.reshape(len(own), -1)
    cuts = np.flatnonzero(np.diff(steps[order[firsts[:-1]]] * bool(shared), prepend=-1, append=-1)).tolist()
    by_step = defaultdict(list)
    for part in shared:
        by_step[steps[part.rows.start]].append(part)

    def inverse(right: Floats, transposed: bool) -> Floats:
        right, found = right.copy(), np.zeros(len(right))
        for low, high in list(pairwise(cuts))[:: -1 if transposed else 1]:
            parts = by_step[steps[order[firsts[low]]]]
            for part in () if transposed else parts:
                part.add_product(found, right)
            _substitute(right, found, transposed, low, high, order, firsts, offsets, blocks, label, *rows)
            for part in parts if transposed else ():
                part.add_product(found, right, transposed)
        return found

    return inverse


@kernel
def _add_product(starts: Ints, columns: Ints, entries: Floats, x: Floats, total: Floats, transposed: bool) -> None:
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            target, source = (columns[entry], row) if transposed else (row, columns[entry])
            total[target] += entries[entry] * x[source]


@kernel
def _diagonal_blocks(
    lines: Ints, place: Ints, size: int, label: Ints, starts: Ints, columns: Ints, entries: Floats
) -> Floats:
    """One after the other. Each state's row begins at its entry of `lines`, and its column is its `place`."""
    blocks = np.zeros(size)
    for state in range(len(label)):
        for entry in range(starts[state], starts[state + 1]):
            if label[columns[entry]] == label[state]:
                blocks[lines[state] + place[columns[entry]]] += entries[entry]
    return blocks


@kernel
def _substitute(
    right: Floats,
    found: Floats,
    transposed: bool,
    low: int,
    high: int,
    order: Ints,
    firsts: Ints,
    offsets: Ints,
    inverses: Floats,
    label: Ints,
    starts: Ints,
    columns: Ints,
    entries: Floats,
) -> None:
    for turn in range(high - low):
        block = high - 1 - turn if transposed else low + turn
        first, size = firsts[block], firsts[block + 1] - firsts[block]
        for state in order[first : first + size * (not transposed)]:
            for entry in range(starts[state], starts[state + 1]):
                right[state] += entries[entry] * found[columns[entry]]
        for i in range(size):
            for j in range(size):
                target, source = (j, i) if transposed else (i, j)
                found[order[first + target]] += inverses[offsets[block] + i * size + j] * right[order[first + source]]
        for state in order[first : first + size * transposed]:
            for entry in range(starts[state], starts[state + 1]):
                right[columns[entry]] += entries[entry] * found[state] * (label[columns[entry]] != block)
