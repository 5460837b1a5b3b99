"""The equations v = c - g τ + P v, with v = 0 at the start, or v = c + P v for a total, where P may be negative.

Discounting at the rate r takes probability out of P. The same equations then give g = r V(start) and v = V - V(start),
and stay well conditioned however small r is.
"""

import weakref
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres, splu

from mdp.arrays import Bools, Floats, Ints
from mdp.compiled import kernel
from mdp.errors import ConvergenceError
from mdp.limits import TooLargeError
from mdp.linalg.substitution import Structure, block_substitution

LEAK = 2.0**-50
"""The probability, in each step, of starting afresh. It keeps the equations regular under any policy."""

Inverse = Callable[[Floats, bool], Floats]
"""An approximate solve, of the equations or of their transpose."""

_ALWAYS_DENSE = 400
_FEW_ENTRIES = 200_000
_MOST_FACTORED = 6_000_000
_KRYLOV_STEPS = 40


def closed_classes(matrix: sparse.csr_array) -> tuple[Ints, Bools]:
    """Each state's communicating class, and whether the chain stays in that class for good."""
    count, label = csgraph.connected_components(matrix, connection="strong")
    source = np.repeat(label, np.diff(matrix.indptr))
    left = np.zeros(count, bool)
    left[source[source != label[matrix.indices]]] = True
    left[label[matrix.sum(axis=1) < 1 - 1e-12]] = True
    return label, ~left[label]


@kernel
def row_products(starts: Ints, columns: Ints, entries: Floats, values: Floats) -> Floats:
    """Some rows of a sparse matrix times the values. Slicing the matrix would copy them."""
    found = np.zeros(len(starts) - 1)
    for row in range(len(found)):
        for entry in range(starts[row], starts[row + 1]):
            found[row] += entries[entry] * values[columns[entry]]
    return found


class Linear:
    """The equations of one policy, solved by GMRES with the cheapest preconditioner that works, or else by LU.

    `sizes` are the values' rough magnitudes. `inverse` served an earlier policy.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        time: Floats | None,
        sizes: Floats,
        structure: Structure,
        inverse: Inverse | None = None,
    ) -> None:
        size, self.transitions, self.sizes, self.structure = len(sizes), matrix, sizes, structure
        self._backwards = matrix.T
        # The gain takes the place of the start's value, so its column is added to the first.
        self._first = np.zeros(size) if time is None else time - np.eye(1, size)[0]
        self.release()
        self.inverse: Inverse | None = inverse
        if (
            size <= _ALWAYS_DENSE
            or structure.shared
            or (inverse is None and structure.ranks.max() < 2 and matrix.nnz < _FEW_ENTRIES)
        ):
            self.inverse = next(self._better)

    def release(self) -> None:
        """Let go of the preconditioner. A further solve makes one anew."""
        # A generator that held this object would keep it, and its matrices, until the next garbage collection.
        self.inverse, self._exact, self._better = None, False, Linear._inverses(weakref.proxy(self))

    def step(self, x: Floats, transposed: bool = False) -> Floats:
        """P, or its transpose, times x."""
        found = (self._backwards if transposed else self.transitions) @ x
        for part in self.structure.shared:
            part.add_product(x, found, transposed)
        return found

    def times(self, x: Floats, transposed: bool = False) -> Floats:
        """The left side of the equations, or of their transpose."""
        if not transposed:
            return x - (1 - LEAK) * self.step(x) + self._first * x[0]
        found = x - (1 - LEAK) * self.step(x, True)
        found[0] += self._first @ x
        return found

    def _inverses(self) -> Iterator[Inverse]:
        size, matrix = len(self.sizes), self.transitions
        ranks, _, shared = self.structure
        one_way = shared or ranks.max() > 1 or (not ranks.any() and matrix.nnz >= _FEW_ENTRIES)
        if one_way and size > _ALWAYS_DENSE and (blocks := block_substitution(matrix, self.structure)):
            yield blocks
        self._exact = True
        if shared:
            if sum(part.matrix.nnz for part in shared) > _MOST_FACTORED:
                raise TooLargeError
            parts = [
                (own.data, own.row + rows.start, own.col + columns.start)
                for rows, columns, x in shared
                for own in [x.tocoo()]
            ]
            entries, *places = map(np.concatenate, zip(*parts, strict=True))
            matrix = matrix + sparse.csr_array((entries, tuple(places)), matrix.shape)
        if size <= _ALWAYS_DENSE or matrix.nnz > 0.1 * size**2:
            system = (LEAK - 1) * matrix.toarray(order="F")
            system[np.diag_indices(size)] += 1.0
            system[:, 0] += self._first
            dense = linalg.lu_factor(system, overwrite_a=True, check_finite=False)
            yield lambda right, transposed: linalg.lu_solve(dense, right, int(transposed), check_finite=False)
        if matrix.nnz > _MOST_FACTORED:
            raise TooLargeError
        first = sparse.csr_array((self._first, np.zeros(size, np.int32), np.arange(size + 1)), shape=matrix.shape)
        system = sparse.eye_array(size, format="csr") - (1 - LEAK) * matrix + first
        try:
            factors = splu(system.tocsc(), diag_pivot_thresh=0.01, relax=1)
        except RuntimeError as error:  # SuperLU has one type for a singular matrix and for a lack of memory
            if "singular" in str(error):
                raise ConvergenceError("the equations of a policy are singular") from None
            raise TooLargeError from None
        yield lambda right, transposed: factors.solve(right, "T" if transposed else "N")

    def solve(
        self, right: Floats, transposed: bool = False, start: Floats | None = None, rtol: float = 1e-13
    ) -> Floats:
        while not self._exact:
            if (found := self._iterate(right, transposed, start, rtol)) is not None:
                return found
            self.inverse = next(self._better)
        assert self.inverse is not None
        found = self.inverse(right, transposed)
        return found + self.inverse(right - self.times(found, transposed), transposed)

    @np.errstate(all="ignore")  # a step that overflows fails the test of its residual
    def _iterate(self, right: Floats, transposed: bool, start: Floats | None, rtol: float) -> Floats | None:
        """GMRES, on unknowns scaled to like sizes; None if it is slow."""
        rows = self.sizes if transposed else 1 / self.sizes
        found = np.zeros(len(right)) if start is None else start

        def change(y: Floats) -> Floats:
            return y / rows if self.inverse is None else self.inverse(y / rows, transposed)

        operator = LinearOperator(
            self.transitions.shape, lambda y: rows * self.times(change(y), transposed), dtype=float
        )
        residual = rows * (right - self.times(found, transposed))
        for _ in range(10):
            size = np.linalg.norm(residual)
            if size <= (goal := rtol * (np.linalg.norm(rows * right) + np.linalg.norm(rows * found))):
                return found
            step = gmres(operator, residual, rtol=0.0, atol=goal / 2, restart=_KRYLOV_STEPS, maxiter=1)[0]
            found = found + change(step)
            residual = rows * (right - self.times(found, transposed))
            if not np.linalg.norm(residual) <= max(size / (300 if len(found) < 8000 else 20), 30 * goal):
                return None
        return found if np.linalg.norm(residual) <= 30 * goal else None

    def visits(self, start: Floats | None = None) -> Floats:
        """The weight of each state's equation in the answer: its visits per unit of time, or in all.

        Passing them on through the chain gives rare states relative accuracy, which the solve alone does not.
        """
        visits = self.solve(np.eye(1, len(self.sizes))[0], True, start).copy()
        for _ in range(0 if self.structure.shared else 12):  # substitution through a horizon has that already
            visits[1:] = (1 - LEAK) * self.step(visits, True)[1:]
        return visits
