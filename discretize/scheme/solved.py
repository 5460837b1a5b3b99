"""A scheme's solution, and what it says along an axis or on other meshes."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from discretize.scheme.equations import Equations
from discretize.scheme.tables import TIME, Scheme
from mdp.arrays import Floats
from mdp.solvers.unlisted import Evaluation

Solved: TypeAlias = Evaluation[Equations]


def quantiles(solved: Solved, axis: str, shares: Sequence[float]) -> list[float]:
    """Those of the visits along an axis; none if it is never visited where it varies."""
    scheme = solved.equations.scheme
    nodes = scheme.meshes[axis].nodes
    mass = np.zeros(len(nodes))
    for table in (table for table in scheme.tables.values() if axis in table.axes):
        own = np.abs(solved.visits[table.span]).reshape(table.shape)
        if scheme.graph.axes[axis].wears:  # by time, as small panels take many steps
            own = own * np.abs(solved.policy.columns[table.span, TIME]).reshape(table.shape)
        mass += np.moveaxis(own, table.axes.index(axis), 0).reshape(len(nodes), -1).sum(axis=1)
    return nodes[np.searchsorted(np.cumsum(mass), np.multiply(shares, mass.sum()))].tolist() if mass.any() else []


def carried_over(before: Solved, scheme: Scheme) -> Floats:
    """The values on other meshes, to start from."""
    old, values = before.equations.scheme, np.zeros(scheme.size)
    stencils = {
        axis: mesh.locate(np.clip(scheme.meshes[axis].nodes, mesh.edges[0], mesh.edges[-1]))
        for axis, mesh in old.meshes.items()
    }
    for key, table in scheme.tables.items():
        if (source := old.tables.get(key)) is None:
            continue
        own = before.values[source.span].reshape(source.shape)
        for axis in table.axes:
            mesh, (first, weights) = old.meshes[axis], stencils[axis]
            nodes = np.minimum(first[:, None] + np.arange(mesh.degree + 1), len(mesh.nodes) - 1)
            own = (np.moveaxis(own, 0, -1)[..., nodes] * weights).sum(axis=-1)
        values[table.span] = own.ravel()
    return values
