"""The structured forms of a transition: reset, convolution and product.

A stage appends post-decision nodes to a vector that starts with the states' values, and computes them from the part of
the vector before it. Its weights are non-negative, but need not sum to one: only whole rows of a model do.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from mdp.arrays import Floats, Ints
from mdp.errors import InputError
from mdp.limits import require_memory, require_size
from mdp.sparse import as_csr, checked_copy, freeze, multiply, selection

_DIRECT_TAPS = 64  # a kernel this short is quicker, and more accurate, without the FFT
_DENSE_FACTOR = 128


class Stage(Protocol):
    """What `Transitions` asks of a stage."""

    size: int  # the nodes that it appends
    width: int  # how much of the vector it reads
    entries: int  # at most this many non-zeros in `matrix()`

    def apply(self, vector: Floats, out: Floats) -> None:
        """Write the nodes' values to `out`."""

    def spread(self, weights: Floats, vector: Floats) -> None:
        """Add to `vector` the flow from nodes that hold `weights`: the transpose of `apply`."""

    def matrix(self) -> sp.csr_array:
        """The stage as a sparse matrix, `size` by `width`."""

    def links(self) -> list[sp.csr_array]:
        """Small matrices whose product, the last leftmost, is non-zero exactly where `matrix()` is.

        One that is wider than the one before is tall also links its own rows, in the columns beyond.
        """

    def rounding(self, vector: Floats, out: Floats) -> None:
        """Write the magnitude that each node's rounding error is relative to, given those of `vector`."""


class Reset:
    """Rows that many pairs share, such as the distribution of a new unit's state: one node for each row."""

    def __init__(self, distributions: Any) -> None:
        self.distributions = _weights(distributions, "the distributions of a Reset")
        self.size, self.width = self.distributions.shape
        self.entries = self.distributions.nnz

    def apply(self, vector: Floats, out: Floats) -> None:
        multiply(self.distributions, vector, out)

    def spread(self, weights: Floats, vector: Floats) -> None:
        vector[: self.width] += weights @ self.distributions

    def matrix(self) -> sp.csr_array:
        return self.distributions

    def links(self) -> list[sp.csr_array]:
        return [self.distributions]

    def rounding(self, vector: Floats, out: Floats) -> None:
        self.apply(vector, out)
        out *= np.sqrt(1 + np.diff(self.distributions.indptr) / 16)


class Convolution:
    """A random step along a grid: node `i` is `sum(kernel[k] * x[i + k + offset])`, where `x = source @ vector`.

    Terms that fall outside `x` count as zero.
    """

    def __init__(self, kernel: Any, source: Any, size: int, offset: int = 0) -> None:
        self.kernel = np.array(kernel, dtype=float)
        if self.kernel.ndim != 1 or not self.kernel.size or not np.all(np.isfinite(self.kernel) & (self.kernel >= 0)):
            raise InputError("the kernel of a Convolution must be a list of finite numbers, none of them negative")
        self.kernel.flags.writeable = False
        self.source = _weights(source, "the source of a Convolution")
        self.size, self.offset, self.width = int(size), int(offset), self.source.shape[1]
        if self.size < 1 or self.source.shape[0] < 1:
            raise InputError(f"a Convolution has size {size} and {self.source.shape[0]} source rows; give 1 or more")
        taps = int(np.count_nonzero(self.kernel))
        self.entries = self.size * min(taps * int(np.diff(self.source.indptr).max()), self.source.nnz)
        self._direct = len(self.kernel) <= _DIRECT_TAPS or self.source.shape[0] * len(self.kernel) <= 100_000

    def apply(self, vector: Floats, out: Floats) -> None:
        line = multiply(self.source, vector)
        if self._direct:
            _window(np.correlate(line, self.kernel, "full"), self.offset + len(self.kernel) - 1, out)
        else:
            _window(self._convolve(line[::-1])[::-1], self.offset + len(self.kernel) - 1, out)

    def spread(self, weights: Floats, vector: Floats) -> None:
        line = np.empty(self.source.shape[0])
        _window(np.convolve(weights, self.kernel) if self._direct else self._convolve(weights), -self.offset, line)
        vector[: self.width] += line @ self.source

    def matrix(self) -> sp.csr_array:
        length = self.source.shape[0]
        taps = [tap for tap in np.flatnonzero(self.kernel) if -self.size < tap + self.offset < length]
        if not taps:
            return sp.csr_array((self.size, self.width))
        band = sp.diags_array(list(self.kernel[taps]), offsets=np.add(taps, self.offset), shape=(self.size, length))
        return as_csr(band.tocsr() @ self.source, "a Convolution")

    def links(self) -> list[sp.csr_array]:
        taps = np.flatnonzero(self.kernel)
        runs = np.split(taps, np.flatnonzero(np.diff(taps) > 1) + 1)
        block = max(len(run) for run in runs)
        # The line is cut into blocks as long as the longest run of taps. A window of that length is the end of one
        # block and the start of the next, so two links reach it however long it is. Shorter runs link tap by tap.
        length, nodes = self.source.shape[0], np.arange(self.size)
        require_memory(40 * self.size * (len(taps) - block + 8), "the graph of a Convolution", "use fewer states")
        place = np.arange(length)
        onward, backward = place[:-1][place[1:] % block > 0], place[place % block > 0]
        chains = _pattern(
            [place, length + place, 2 * length + place, length + onward, 2 * length + backward],
            [place, place, place, 2 * length + onward + 1, 3 * length + backward - 1],
            (3 * length, 4 * length),
        )
        rows, columns = [], []
        for run in runs:
            if len(run) == block > 0:
                first, last = nodes + run[0] + self.offset, nodes + run[-1] + self.offset
                end = np.minimum(last, length - 1)
                heads, tails = (first >= 0) & (first < length), (last >= 0) & (end // block == last // block)
                rows += [nodes[heads], nodes[tails]]
                columns += [length + first[heads], 2 * length + end[tails]]
                continue
            for tap in run + self.offset:
                rows.append(nodes[max(-tap, 0) : max(length - tap, 0)])
                columns.append(rows[-1] + tap)
        return [self.source, chains, _pattern(rows, columns, (self.size, 3 * length))]

    def rounding(self, vector: Floats, out: Floats) -> None:
        if self._direct:
            self.apply(vector, out)
        else:  # the FFT spreads the error of the largest values over all nodes
            line = multiply(self.source, vector)
            out[:] = 2 * self.kernel.sum() * np.sqrt(line @ line / len(line)) + line.max() * self.kernel.max()

    @cached_property
    def _spectrum(self) -> tuple[int, Any]:
        from scipy import fft

        length = fft.next_fast_len(max(self.size, self.source.shape[0]) + len(self.kernel) - 1, real=True)
        return length, fft.rfft(self.kernel, length)

    def _convolve(self, line: Floats) -> Floats:
        from scipy import fft

        length, spectrum = self._spectrum
        product = fft.rfft(line, length)
        product *= spectrum
        return fft.irfft(product, length, overwrite_x=True)[: len(line) + len(self.kernel) - 1]


class Product:
    """Independent moves along several axes: the nodes are `kron(*factors) @ vector[start:]`, one axis at a time."""

    def __init__(self, factors: Sequence[Any], start: int = 0) -> None:
        self.factors = tuple(_weights(factor, "a factor of a Product") for factor in factors)
        if not self.factors or start < 0:
            raise InputError(f"a Product has {len(self.factors)} factors and starts at {start}; give 1 or more, from 0")
        self.start = int(start)
        self.size = math.prod(factor.shape[0] for factor in self.factors)
        self.width = self.start + math.prod(factor.shape[1] for factor in self.factors)
        self.entries = math.prod(factor.nnz for factor in self.factors)
        require_size(max(self.size, self.width), "states")
        self._operators = [
            factor.toarray() if math.prod(factor.shape) <= max(_DENSE_FACTOR**2, 16 * factor.nnz) else factor
            for factor in self.factors
        ]

    def apply(self, vector: Floats, out: Floats) -> None:
        out[:] = _along_axes(self._operators, vector[self.start : self.width])

    def spread(self, weights: Floats, vector: Floats) -> None:
        vector[self.start : self.width] += _along_axes([operator.T for operator in self._operators], weights)

    def matrix(self) -> sp.csr_array:
        product = reduce(lambda left, right: sp.kron(left, right, format="csr"), self.factors)
        return as_csr(product @ selection(np.arange(self.start, self.width), self.width), "a Product")

    def links(self) -> list[sp.csr_array]:
        links = [selection(np.arange(self.start, self.width), self.width)]
        before, after = 1, self.width - self.start
        for factor in self.factors:
            after //= factor.shape[1]
            require_memory(40 * before * factor.nnz * after, "the graph of a Product", "use fewer states")
            links.append(sp.kron(sp.kron(sp.eye_array(before), factor, "csr"), sp.eye_array(after), "csr"))
            before *= factor.shape[0]
        return links

    def rounding(self, vector: Floats, out: Floats) -> None:
        self.apply(vector, out)
        out *= math.sqrt(len(self.factors))


def _along_axes(operators: Sequence[Any], vector: Floats) -> Floats:
    """Each product acts on the leading axis and leaves it last, so that after all of them the order is restored."""
    for operator in operators:
        vector = vector.reshape(operator.shape[1], -1).T @ operator.T
    return vector.ravel()


def _window(line: Floats, start: int, out: Floats) -> None:
    """Fill `out` from `line[start:]`, with zeros where that lies outside the line."""
    low, high = max(start, 0), min(start + len(out), len(line))
    out[:] = 0
    if low < high:
        out[low - start : high - start] = line[low:high]


def _pattern(rows: list[Ints], columns: list[Ints], shape: tuple[int, int]) -> sp.csr_array:
    row, column = (np.concatenate([np.empty(0, int), *parts]).astype(np.int32) for parts in (rows, columns))
    return sp.csr_array((np.ones(len(row), bool), (row, column)), shape=shape)


def _weights(matrix: Any, name: str) -> sp.csr_array:
    copy, sums = checked_copy(as_csr(matrix, name))
    if not np.isfinite(sums).all():
        row = np.flatnonzero(~np.isfinite(sums))[0]
        raise InputError(f"row {row} of {name} has an entry that is negative or not finite")
    return freeze(copy)
