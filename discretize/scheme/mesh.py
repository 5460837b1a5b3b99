"""Continuous piecewise polynomials along one axis, held by their values at each panel's Lobatto points."""

from typing import NamedTuple

import numpy as np

from discretize.graph.points import SLIVER
from discretize.graph.polynomials import lobatto
from mdp.arrays import Floats, Ints
from mdp.compiled import kernel, uint64

THIN = 64 * SLIVER
"""A panel that is no wider, relative to its distance from 0, holds a discontinuity."""


class Stencil(NamedTuple):
    """For each point, the first node of its panel, and the weights of that node and the following ones."""

    first: Ints
    weights: Floats

    def take(self, index: Ints) -> "Stencil":
        return Stencil(self.first[index], self.weights[index])


class Mesh:
    """Panels between `edges`. A `thin` one, which holds a discontinuity, is linear; the others have this `degree`.

    `joints` are the edges with one place for each run of thin panels, and `jumps` those places alone.
    The value may jump or bend at a `sharp` node. `inner` are the edges next to the ends, within which cutting the axis
    off has little effect. `exceeded` records whether any point was asked for beyond the low and the high end.
    """

    def __init__(self, edges: Floats, degree: int, least: float) -> None:
        self.edges, self.degree, self.least = edges, degree, least
        widths = np.diff(edges)
        self.thin = widths <= np.maximum(THIN * np.maximum(np.abs(edges[1:]), np.abs(edges[:-1])), least)
        self.first = np.append(0, np.cumsum(np.where(self.thin, 1, degree))).astype(np.int32)
        inner = edges[:-1, None] + widths[:, None] * lobatto(degree)[:-1]
        self.nodes = np.append(inner[~self.thin[:, None] | (np.arange(degree) == 0)], edges[-1])
        gaps = lobatto(degree)[:, None] - lobatto(degree) + np.eye(degree + 1)
        self._barycentric = 1 / gaps.prod(axis=1)
        self.exceeded = [False, False]
        first, last = ~np.append(False, self.thin), ~np.append(self.thin, False)
        self.joints = (edges[first] + edges[last]) / 2
        self.jumps = self.joints[edges[first] < edges[last]]
        self.sharp = np.zeros(len(self.nodes), bool)
        self.sharp[self.first[~(first & last)]] = True
        self.inner = (edges[1], edges[-2]) if len(edges) > 3 else (edges[0], edges[-1])

    def within(self, low: float, high: float) -> "Mesh":
        """The same panels, cut short to a range."""
        mesh = Mesh(np.unique(np.clip(self.edges, low, high)), self.degree, self.least)
        mesh.sharp |= np.isin(mesh.nodes, self.nodes[self.sharp])
        return mesh

    def thinned(self, panels: int) -> "Mesh":
        """With about so many of the edges, and both ends."""
        return Mesh(np.unique(self.edges[np.linspace(0, len(self.edges) - 1, panels + 1).astype(int)]), 1, self.least)

    def locate(self, x: Floats) -> Stencil:
        """The interpolation at `x`. A point beyond an end counts as that end."""
        if len(x):
            slack = 1e-9 * (self.edges[-1] - self.edges[0])
            self.exceeded[0] |= bool(x.min() < self.edges[0] - min(slack, 1e-9 * abs(self.edges[0]) + self.least))
            self.exceeded[1] |= bool(x.max() > self.edges[-1] + min(slack, 1e-9 * abs(self.edges[-1]) + self.least))
        points = np.require(x, float, ["C", "W"])
        return Stencil(*_locate(self.edges, self.first, lobatto(self.degree), self._barycentric, points))

    def panels(self) -> tuple[Ints, Ints]:
        """The panels that are not thin, and the nodes of each."""
        wide = np.flatnonzero(~self.thin)
        return wide, self.first[wide, None] + np.arange(self.degree + 1)


@kernel
def _locate(edges: Floats, firsts: Ints, shares: Floats, barycentric: Floats, x: Floats) -> tuple[Ints, Floats]:
    count, panel, before = len(shares), 0, np.empty(len(shares))
    first, weights = np.empty(len(x), np.int32), np.empty((len(x), count))
    for i in range(len(x)):
        if not edges[panel] <= x[i] < edges[panel + 1]:
            panel = min(max(np.searchsorted(edges, x[i], side="right") - 1, 0), len(edges) - 2)
        first[i], width = firsts[panel], edges[panel + 1] - edges[panel]
        share = min(max((x[i] - edges[panel]) / width, 0.0), 1.0)
        if firsts[panel + 1] - firsts[panel] == 1 and (count > 2 or width <= THIN * abs(x[i])):
            share = 0.0 if share < 0.25 else 1.0 if share > 0.75 else share  # rounding must not mix the two sides
            weights[i] = 0.0
            weights[i, 0], weights[i, 1] = 1 - share, share
            continue
        # Each Lagrange polynomial is the product of the factors before and after its own.
        product, nearest = 1.0, 1.0
        for k in range(uint64(count)):
            before[k], product = barycentric[k] * product, product * (share - shares[k])
            nearest = min(nearest, abs(share - shares[k]))
        product, total = 1.0, 0.0
        for turn in range(count):
            k = uint64(count - 1 - turn)
            before[k], product = before[k] * product, product * (share - shares[k])
            total += before[k]
        at_node = nearest * width <= 4e-16 * (width + abs(x[i]))
        for k in range(uint64(count)):  # a sum that is not quite 1 would tell over the many small jumps of wear
            weights[i, k] = 1.0 * (abs(share - shares[k]) == nearest) if at_node else before[k] * (2 - total)
    return first, weights
