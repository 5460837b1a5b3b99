"""The one interface through which solvers see where each state-action pair leads."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp.arrays import Floats, Ints
from mdp.compiled import csr
from mdp.convolution import Convolution
from mdp.errors import InputError
from mdp.limits import require_memory, require_size
from mdp.sparse import as_csr, assemble, multiply, scatter, take, widen
from mdp.stages import Product, Reset, Stage

__all__ = ["Convolution", "Product", "Reset", "Transitions"]


class Transitions:
    """Sparse `rows`, one for each pair, over the states and then the post-decision nodes of each stage in turn.

    Four pairs that all lead to one shared distribution over two states:

    >>> shared = Transitions([[0, 0, 1]] * 4, [Reset([[0.25, 0.75]])])
    >>> shared.expect(np.array([4.0, 8.0]))
    array([7., 7., 7., 7.])
    """

    def __init__(self, rows: Any, stages: Sequence[Stage] = ()) -> None:
        self.rows = as_csr(rows, "the transitions")
        self.stages, self.arrays = tuple(stages), csr(self.rows)
        self.n_pairs, self.width = self.rows.shape
        self.n_states = self.width - sum(stage.size for stage in self.stages)
        if self.n_states < 1:
            nodes = self.width - self.n_states
            raise InputError(
                f"the transitions have {self.width} columns; give one for each state and {nodes} for nodes"
            )
        for number, (stage, start) in enumerate(self.placed()):
            if stage.width > start:
                raise InputError(f"stage {number} reads {stage.width} columns, but only {start} come before it")

    def __repr__(self) -> str:
        forms = "".join(f", {type(stage).__name__}" for stage in self.stages)
        return f"<Transitions: {self.n_pairs:,} pairs, {self.n_states:,} states{forms}>"

    @property
    def entries(self) -> int:
        """At most this many non-zeros in the rows and the stages' matrices together."""
        return len(self.rows.data) + sum(stage.entries for stage in self.stages)

    @property
    def structured(self) -> bool:
        """Whether some stage would be far larger as a matrix than the rows are."""
        entries = sum(stage.entries for stage in self.stages if not isinstance(stage, Reset))
        return entries > 2 * len(self.rows.data) + 20_000

    def placed(self) -> Iterator[tuple[Stage, int]]:
        """Each stage with the column of its first node."""
        start = self.n_states
        for stage in self.stages:
            yield stage, start
            start += stage.size

    def extend(self, values: Floats) -> Floats:
        """The states' values followed by those of the nodes."""
        if not self.stages:
            return _vector(values, self.n_states, "states")
        vector = np.empty(self.width)
        vector[: self.n_states] = _vector(values, self.n_states, "states")
        for stage, start in self.placed():
            stage.apply(vector, vector[start : start + stage.size])
        return vector

    def rounding(self, values: Floats) -> Floats:
        """For each state and node, the magnitude that its rounding error in `extend(values)` is relative to."""
        vector = np.empty(self.width)
        np.abs(values, out=vector[: self.n_states])
        for stage, start in self.placed():
            stage.rounding(vector, vector[start : start + stage.size])
        return vector

    def expect(self, values: Floats) -> Floats:
        """For each pair, the expected value of the next state."""
        return multiply(self.arrays, self.extend(values))

    def flow(self, weights: Floats) -> Floats:
        """For each state, the weight that arrives there from pairs that hold `weights`."""
        vector = np.zeros(self.width)
        scatter(self.arrays, _vector(weights, self.n_pairs, "pairs"), vector)
        for stage, start in reversed(list(self.placed())):
            stage.spread(vector[start : start + stage.size], vector)
        return vector[: self.n_states]

    def take(self, pairs: Ints) -> "Transitions":
        """The transitions of the given pairs alone."""
        return Transitions(take(self.rows, pairs), self.stages)

    def trimmed(self) -> "Transitions":
        """The same without the shared rows that no pair uses, if those are all the nodes there are."""
        if len(self.stages) != 1 or not isinstance(stage := self.stages[0], Reset) or stage.entries < 2 * self.width:
            return self
        used = np.zeros(self.width, bool)
        used[: self.n_states + 1] = used[self.rows.indices] = True
        column = np.cumsum(used, dtype=np.int32) - 1
        rows = assemble(self.rows.indptr, column[self.rows.indices], self.rows.data, column[-1] + 1)
        return Transitions(rows, [stage.only(np.flatnonzero(used[self.n_states :]))])

    def nodes(self) -> sp.csr_array:
        """The stages as one sparse matrix, with a row for each node."""
        self._require(self.entries)
        blocks = [widen(stage.matrix(), self.width) for stage in self.stages]
        return sp.vstack(blocks, format="csr") if blocks else sp.csr_array((0, self.width))

    def matrix(self) -> sp.csr_array:
        """The expanded matrix, pairs by states. Refused if it would not fit in memory."""
        if not self.stages:
            return self.rows
        self._require(self.entries)
        reach = sp.eye_array(self.n_states, format="csr")
        for stage, start in self.placed():
            reach = sp.vstack([reach, self._compose(widen(stage.matrix(), start), reach)], format="csr")
        expanded = self._compose(self.rows, reach)
        expanded.sort_indices()
        return as_csr(expanded, "the transitions")

    def _compose(self, rows: sp.csr_array, reach: sp.csr_array) -> sp.csr_array:
        pattern = sp.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)
        self._require(int(np.minimum(pattern @ np.diff(reach.indptr), self.n_states).sum()))
        return rows @ reach

    def _require(self, entries: int) -> None:
        what = f"expanding the transitions of {self.n_states:,} states to {entries:,} non-zeros"
        require_memory(36 * entries, what, "use fewer states, or a method that needs no matrix, such as auto")
        require_size(entries, "non-zero probabilities when expanded")


def _vector(amounts: Any, count: int, kind: str) -> Floats:
    """`amounts` as the one type of array that the kernels are compiled for."""
    vector = np.ascontiguousarray(amounts, dtype=float)
    if vector.shape != (count,):
        raise InputError(f"the vector has shape {vector.shape}; give a number for each of {count} {kind}")
    return vector if vector.flags.writeable else vector.copy()
