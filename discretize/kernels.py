"""Where one change takes one axis, as probabilities on its grid.

A landing point gives its probability to the two nodes around it, in the shares that keep its mean. So every kernel
keeps mass, is exact for linear functions, and is second-order accurate for smooth ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from discretize.distributions import Distribution
from discretize.grids import Grid
from mdp.arrays import Floats, Ints

MAX_ATOMS = 300
"""A move with more atoms than this is spread on the lattice like a density, and its jumps get no nodes."""


@dataclass(frozen=True, eq=False)
class Shift:
    """A convolution on one lattice: `out[i] = sum(kernel[k] * (source @ values)[i + k + offset])`."""

    kernel: Floats
    offset: int
    source: sparse.csr_array

    def dense(self) -> Floats:
        lattice = np.arange(self.source.shape[0])
        padded = np.concatenate([[0.0], self.kernel, [0.0]])
        return padded[np.clip(lattice - lattice[:, None] - self.offset + 1, 0, len(padded) - 1)] @ self.source


Operator = sparse.csr_array | tuple[Shift, ...]


@dataclass(frozen=True, eq=False)
class Term:
    """From point `i`, go with probability `weight[i, k]` to row `index[i, k]` of `operator`, or with none that node."""

    index: Ints
    weight: Floats
    operator: Operator | None = None


@dataclass(frozen=True, eq=False)
class Landing:
    """Part of a kernel: its terms, their total probability from each point, and the mode that it forces, if any."""

    terms: Sequence[Term]
    probability: Floats | float = 1.0
    mode: str | None = None


def stay(grid: Grid, points: Floats) -> Landing:
    """Land exactly at `points`."""
    return Landing([Term(*grid.between(points))])


def draw(grid: Grid, amount: Distribution, count: int) -> Landing:
    """Land, from each of `count` points, at a draw from `amount`."""
    weight, smooth = amount.continuous
    masses = np.zeros(len(grid.nodes))
    if smooth is not None:
        masses -= weight * np.diff(_mean_survival(smooth, grid.nodes), prepend=1.0, append=0.0)
    values, probabilities = amount.atoms
    index, share = grid.between(values)
    np.add.at(masses, index, share * probabilities[:, None])
    row = sparse.csr_array(masses[None, :] / masses.sum())
    return Landing([Term(np.zeros((count, 1), dtype=np.int32), np.ones((count, 1)), row)])


def move(grid: Grid, points: Floats, amount: Distribution, scale: float, beyond: str | None) -> list[Landing]:
    """Land at `points` plus `scale` times a draw: first short of the end of the axis, then at the end."""
    values, probabilities = amount.atoms
    weight, smooth = amount.continuous
    if len(values) > MAX_ATOMS:
        values, weight, smooth = values[:0], 1.0, amount
    terms, ended = [], np.zeros(len(points))
    if len(values):
        landed = points[:, None] + scale * values
        over = landed >= grid.high - grid.snap if scale > 0 else landed <= grid.low + grid.snap
        index, share = grid.between(landed)
        share *= np.where(over, 0.0, probabilities)[:, :, None]
        terms.append(Term(index.reshape(len(points), -1), share.reshape(len(points), -1)))
        ended += over @ probabilities
    if smooth is not None:
        index, share = grid.between_lattice_points(points)
        share *= weight
        shifts, edges, last_cell, past = zip(
            *(_shift(grid, level, smooth, scale) for level in range(len(grid.widths))), strict=True
        )
        near = (share * np.concatenate(last_cell)[index]).sum(axis=1, keepdims=True)
        terms.append(Term(index, share, shifts))
        terms.append(Term(index[:, :1] // (grid.cells + 1), near, sparse.vstack(edges, format="csr")))
        ended += (share * np.concatenate(past)[index]).sum(axis=1)
    end = np.full((len(points), 1), len(grid.nodes) - 1 if scale > 0 else 0, dtype=np.int32)
    return [Landing(terms, np.maximum(1 - ended, 0.0)), Landing([Term(end, ended[:, None])], ended, beyond)]


def _shift(
    grid: Grid, level: int, amount: Distribution, scale: float
) -> tuple[Shift, sparse.csr_array, Floats, Floats]:
    """A move on one lattice.

    The point at the end has only half a hat function, so it is left out of the convolution. Beside that come its row
    of the projection, and from each lattice point the probabilities of landing on its half hat and of passing it.
    """
    distances = np.arange(grid.cells + 1) * (grid.widths[level] / grid.cells / abs(scale))
    past = amount.sf(distances)
    means = np.insert(_mean_survival(amount, distances, past), 0, 1.0)
    past[0] = 1.0
    kernel = -np.diff(means[: max(2, np.count_nonzero(means > 1e-18) + 1)])
    projection = grid.projections[level]
    end = grid.cells if scale > 0 else 0
    row = slice(*projection.indptr[end : end + 2])
    edge = sparse.csr_array(
        (projection.data[row], projection.indices[row], [0, row.stop - row.start]), shape=(1, projection.shape[1])
    )
    source = projection.copy()
    source.data[row] = 0.0
    if scale > 0:
        return Shift(kernel, 0, source), edge, (means - past)[::-1], past[::-1]
    return Shift(kernel[::-1].copy(), 1 - len(kernel), source), edge, means - past, past


def _mean_survival(amount: Distribution, points: Floats, survival: Floats | None = None) -> Floats:
    """The mean of the survival function over each cell. Its drop from one cell to the next is a node's probability."""
    survival = amount.sf(points) if survival is None else survival
    # Below the mean the integral from zero is the smaller number, and above it the integral to infinity.
    split = min(int(np.searchsorted(points, amount.mean)), len(points) - 1)
    head = amount.limited_mean(np.maximum(points[: split + 1], 0.0)) + np.minimum(points[: split + 1], 0.0)
    areas = np.concatenate([np.diff(head), -np.diff(amount.excess_mean(np.maximum(points[split:], 0.0)))])
    return np.minimum.accumulate(np.clip(areas / np.diff(points), survival[1:], survival[:-1]))
