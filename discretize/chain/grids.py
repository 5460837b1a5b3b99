"""The nodes of a chain along one axis, closest where linear interpolation would cost most.

A cell of width h that holds the mass m, and in which the value has the curvature v'', adds about m v'' h² to the
error. For a given number of cells the sum is least if each has an equal share of (m v'' h²)^(1/3) (de Boor 1973).
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from discretize.graph.nodes import Axis
from discretize.graph.paths import sliver
from discretize.scheme.mesh import Mesh
from discretize.scheme.ranges import Layout, resolvable
from mdp.arrays import Floats

_BY_ERROR, _BY_MASS, _BY_RANGE = 0.5, 0.25, 0.25
"""The shares of the cells that follow the error, the mass, and the layout's panels.

The last two cover what a coarse solution has not seen, at no more than twice the cells.
"""


@dataclass(frozen=True)
class Spacing:
    """At each of `nodes`, the share of the cells that a solution would place below it; and the `errors` between."""

    nodes: Floats
    shares: Floats
    errors: Floats

    @classmethod
    def of(cls, nodes: Floats, errors: Floats, losses: Floats, mass: Floats) -> "Spacing":
        """From each node's error of interpolation, its loss where the policy changes, and its mass."""
        errors, mass = ((each[1:] + each[:-1]) / 2 for each in (errors, mass))
        losses = np.convolve(losses, np.ones(4) / 4)[2:-2]  # a finer grid may move the change by a cell
        parts = (np.cbrt(errors + losses), _BY_ERROR), (np.sqrt(mass * np.diff(nodes)), _BY_MASS)
        shares = sum(share * part / (part.sum() or 1.0) for part, share in parts)
        return cls(nodes, np.append(0.0, np.cumsum(shares)), errors)

    def gain(self, nodes: Floats) -> float:
        """By what factor other nodes would lessen the error."""
        cells = np.maximum(np.diff(np.interp(self.nodes, nodes, np.arange(len(nodes)))), 1e-30)
        return float(self.errors.sum() / (self.errors / cells**2).sum()) if self.errors.any() else 1.0


def chain_mesh(
    axis: Axis, layout: Layout, spacing: Spacing | None, cells: int, splits: int, speed: float, boundaries: Floats
) -> Mesh:
    """About `cells` cells, each split into `splits`, with nodes at the layout's fixed edges and at the `boundaries`.

    With no splits, the layout's own panels. Meshes that differ only in their splits are similar, as Richardson's
    extrapolation needs. With a `speed`, each cell's width is a power of two times that.
    """
    plain = layout.mesh(1)
    nodes = plain.edges
    if splits:
        (low, high), places = nodes[[0, -1]], nodes
        fixed = np.union1d(layout.fixed[(layout.fixed > low) & (layout.fixed < high)], [low, high])
        shares = _BY_RANGE * np.append(0.0, np.cumsum(~plain.thin)) / np.sum(~plain.thin)
        if spacing is not None:
            places = np.union1d(places, np.clip(spacing.nodes, low, high))
            shares = np.interp(places, plain.edges, shares) + np.interp(places, spacing.nodes, spacing.shares)
        counted = (shares - shares[0]) * cells / np.ptp(shares)
        inner = (
            _dyadic(places, counted, splits, speed)
            if speed
            else resolvable(_between(places, counted, splits, Mesh(fixed, 1, layout.least)))
        )
        if len(inner) and len(inside := boundaries[(boundaries > low) & (boundaries < high)]):
            inner = np.append(np.delete(inner, np.abs(inner[:, None] - inside).argmin(axis=0)), inside)
        nodes = layout.with_edges(fixed).refined(inner).edges
    mesh = Mesh(nodes, 1, layout.least)
    mesh = _widened(mesh, axis.breaks) if axis.diffuses and len(mesh.jumps) else mesh
    mesh.sharp |= np.isin(mesh.nodes, layout.kinks)
    mesh.inner = plain.inner
    return mesh


def beside(axis: Axis, mesh: Mesh, places: Floats) -> Floats:
    """Nodes just below and above each place. A diffusion's are a small share of a cell away, and not a sliver."""
    widths = np.diff(mesh.nodes).take(np.searchsorted(mesh.nodes, places) - 1, mode="clip")
    margins = np.maximum([sliver(axis, x) for x in places], axis.diffuses * widths / 1000)
    return np.clip(np.append(places - margins, places + margins), mesh.nodes[0], mesh.nodes[-1])


def _between(places: Floats, counted: Floats, splits: int, fixed: Mesh) -> Floats:
    """A whole number of cells between each two fixed edges. `counted` is the number wanted up to each of `places`."""
    marks = np.interp(fixed.edges, places, counted)
    counts = np.where(fixed.thin, 1, splits * np.maximum(np.rint(np.diff(marks)), 1)).astype(int)
    even = np.interp(np.arange(counts.sum()), np.append(0, np.cumsum(counts)), marks)
    return np.delete(np.interp(even, counted, places), np.cumsum(counts) - counts)


def _dyadic(places: Floats, counted: Floats, splits: int, speed: float) -> Floats:
    edges = [float(places[0])]
    while edges[-1] < places[-1]:
        wanted = np.interp(np.interp(edges[-1], places, counted) + 1, counted, places) - edges[-1]
        last = edges[-1] + wanted >= places[-1] * (1 - 1e-9)
        edges.append(edges[-1] + speed * 2.0 ** (np.ceil if last else np.rint)(np.log2(wanted / speed)))
    nodes = np.linspace(edges[:-1], edges[1:], splits, endpoint=False).ravel()
    return nodes[nodes < places[-1]]


def _widened(mesh: Mesh, breaks: Collection[float]) -> Mesh:
    """With the cells round each discontinuity as wide as the square of their neighbours, relatively.

    A diffusion would cross a narrower one back and forth too often for value iteration. The error keeps its order.
    """
    joints, inside = mesh.joints.copy(), np.flatnonzero(np.isin(mesh.joints, mesh.jumps))
    for x in (x for x in [*breaks, *mesh.edges[[0, -1]]] if x in mesh.edges):  # each stays at its very number
        joints[np.abs(mesh.joints - x).argmin()] = x
    widths = np.diff(joints, prepend=-np.inf, append=np.inf)
    margin = np.minimum(widths[inside], widths[inside + 1]) / len(joints)
    sharp = np.clip([joints[inside] + side * margin for side in (-1, 0, 1)], joints[0], joints[-1])
    widened = Mesh(np.union1d(joints, sharp), 1, mesh.least)
    widened.sharp |= np.isin(widened.nodes, sharp)
    return widened
