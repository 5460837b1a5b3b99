"""Refining the meshes where they matter most.

A panel's highest Legendre coefficients measure what its polynomial misses. Weighted by how often the process is
there, that is the panel's part in the error of the answer. The panels with the largest parts are split.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from discretize.graph.polynomials import lobatto, lobatto_tail, unresolved
from discretize.scheme.ranges import Layout
from discretize.scheme.solved import Solved
from discretize.scheme.tables import TIME, Table
from mdp.arrays import Floats, Ints

_SHARES_IN_A_PLANE = 1 / 50, 1 / 10

MEASURE_SLACK = 30
"""Measures are resolved to this many times the tolerance."""


@dataclass(frozen=True)
class Indicators:
    """By axis: each panel's share in the relative error, and the weighted curvature at each of its inner nodes."""

    shares: Mapping[str, Floats]
    curvature: Mapping[str, Floats]


def _importance(solved: Solved) -> Floats:
    """The visits, in which a run of the small jumps of wear counts as a few. Beyond an axis's core there are none."""
    visits, axes = np.abs(solved.visits), solved.equations.scheme.graph.axes
    for table, (axis, (low, high)) in product(solved.equations.blocks, solved.equations.scheme.cores.items()):
        x = solved.equations.scheme.points(table).coordinates.get(axis, math.nan)
        visits[table.span] *= ~np.logical_or(x < low, x > high)
    wearing = [table for table in solved.equations.blocks if any(axes[axis].wears for axis in table.axes)]
    others = (
        max([visits[table.span].sum() for table in solved.equations.blocks if table not in wearing], default=0.0)
        if wearing
        else 0.0
    )
    if wearing and (most := max(visits[table.span].sum() for table in wearing)) > 8 * others > 0:
        for table in wearing:
            visits[table.span] *= 8 * others / most
    return visits


def indicated(solved: Solved, values: Floats) -> float:
    """The error in the answer, or in a measure with these values, that the panels' coefficients suggest.

    The highest are those of a polynomial of one degree less, and their errors mostly cancel in an integral. So only a
    share counts, which is larger where the coefficients fall slowly, as they do at a singularity. Watched wear
    has logarithmic ones, at which it is larger still.
    """
    scheme, total = solved.equations.scheme, 0.0
    importance, lines = _importance(solved), scheme.graph.dimension < 2
    for_wear = 6 if lines and any(axis.wears for axis in scheme.graph.axes.values()) else 1
    for table in (table for table in scheme.tables.values() if importance[table.span].any()):
        for axis in table.axes:
            own, weight = _by_panel(solved, table, axis, values[None, table.span], importance[None, table.span])
            if len(table.axes) == 1:
                share = _share(own, weight) * for_wear
            else:
                slow = _share(own, weight) if scheme.meshes[axis].degree > 3 else np.zeros(1)
                share = np.clip(slow / 5, *_SHARES_IN_A_PLANE)
            total += float(np.sum(share * _missed(own, weight, _rounding(solved, axis))))
    return total


def indicators(solved: Solved, near: Floats) -> Indicators:
    """`near` marks the states next to a change of the policy, whose values are wanted even if they are seldom seen."""
    scheme, visits = solved.equations.scheme, _importance(solved)
    busiest, spread = max(visits[table.span].sum() for table in solved.equations.blocks), near.copy()
    forwards = abs(solved.policy.matrix).T
    for _ in range(4):
        spread = near + np.minimum(forwards @ spread, 4.0)
    magnitude = solved.magnitude or 1.0
    usual = float(visits @ np.abs(solved.values) / visits.sum()) + magnitude / busiest
    floor = np.concatenate(
        [
            [0.0],
            *(
                np.full(table.size, 1e-3 / table.size / 30 ** max(len(table.axes) - 1, 0))
                for table in scheme.tables.values()
            ),
        ]
    )
    aims = [
        (solved.values, visits / magnitude, 3),
        (
            solved.values,
            (floor + spread / 200) * min(1.0, 15 / len(scheme.tables)) / (np.abs(solved.values) + usual),
            3,
        ),
    ]
    for column, amount in list(enumerate(solved.totals))[TIME + 2 :]:
        if abs(amount) > 1e-100 and any(len(table.axes) == 1 for table in scheme.tables.values()):
            relative = solved.linear.solve(solved.policy.columns[:, column], rtol=1e-9) / amount
            aims.append((relative, visits / MEASURE_SLACK, 1))
    shares = {axis: np.zeros(len(mesh.thin)) for axis, mesh in scheme.meshes.items()}
    curvature = {axis: np.zeros((len(mesh.thin), mesh.degree - 1)) for axis, mesh in scheme.meshes.items()}
    values, weights, most_axes = map(np.array, zip(*aims, strict=True))
    for table in scheme.tables.values():
        own = most_axes >= len(table.axes)
        for axis in table.axes:
            panels, missed, bent = _along(solved, table, axis, values[own, table.span], weights[own, table.span])
            shares[axis][panels] += missed.sum(axis=0)
            curvature[axis][panels] += bent
    return Indicators(shares, curvature)


def _by_panel(solved: Solved, table: Table, axis: str, *arrays: Floats) -> list[Floats]:
    """Rows of figures on a table, by row, line along the axis, panel and node. Thin panels are left out."""
    mesh, place = solved.equations.scheme.meshes[axis], 1 + table.axes.index(axis)
    return [
        np.moveaxis(each.reshape(-1, *table.shape), place, -1).reshape(len(each), -1, len(mesh.nodes))[
            ..., mesh.panels()[1]
        ]
        for each in arrays
    ]


def _share(own: Floats, weight: Floats) -> Floats:
    """The ratio of the error to the Legendre tail, as measured. It is far larger close to a singular end."""
    highest = np.abs((own - own[..., :1]) @ lobatto_tail(own.shape[-1] - 1, 4).T)
    decay = highest[..., 2:].sum(axis=-1) / (highest[..., :2].sum(axis=-1) + 1e-300)
    crowded = np.maximum(weight[..., 0], weight[..., -1]) > 0.4 * weight[..., 1:-1].sum(axis=-1)
    return np.where(crowded & (decay > 0.04), 100 * np.minimum(decay, 0.2), np.clip(1.5 * decay, 1 / 30, 1 / 2))


def _rounding(solved: Solved, axis: str) -> Floats | float:
    """The relative noise of the values on each panel. Far out in a tail it adds up over the many steps back."""
    scheme = solved.equations.scheme
    mesh, known = scheme.meshes[axis], scheme.graph.axes[axis]
    if axis not in scheme.cores or not known.walks:
        return 1e-14
    steps = np.abs(mesh.nodes[mesh.panels()[1]] - known.hull[0]).max(axis=-1) / known.scale
    return np.maximum(np.finfo(float).eps * steps, 1e-14)


def _missed(own: Floats, weight: Floats, rounding: Floats | float) -> Floats:
    missed = unresolved(own - own[..., :1], lobatto_tail(own.shape[-1] - 1)) - rounding * np.abs(own).max(axis=-1)
    return np.maximum(missed, 0.0) * 1.3 * weight[..., 1:-1].sum(axis=-1)  # landing on an edge needs no polynomial


def _along(solved: Solved, table: Table, axis: str, values: Floats, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """The panels; for each row of values, what each of them misses; and where in each the values bend."""
    mesh = solved.equations.scheme.meshes[axis]
    own, weight = _by_panel(solved, table, axis, values, weights)
    panels, points, missed = mesh.panels()[0], lobatto(mesh.degree), _missed(own, weight, _rounding(solved, axis))
    missed *= np.maximum(_share(own, weight), 1.0) if len(table.axes) == 1 else 1.0
    bent = np.abs(np.diff(np.diff(own) / np.diff(points)))
    bent = bent / np.maximum(bent.sum(axis=-1, keepdims=True), 1e-300)
    return panels, missed.sum(axis=1), (bent * missed[..., None]).sum(axis=(0, 1))


def refined(
    solved: Solved, layouts: Mapping[str, Layout], found: Indicators, goal: float, gain: float
) -> dict[str, Layout]:
    """The layouts with panels split, so that the indicators should sum to about `goal`.

    The next degree alone divides that of a smooth panel by `gain`.
    """
    meshes = solved.equations.scheme.meshes
    smooth = {axis: bent.max(axis=1) <= 0.5 * bent.sum(axis=1) for axis, bent in found.curvature.items()}
    found = replace(found, shares={axis: own / np.where(smooth[axis], gain, 1) for axis, own in found.shares.items()})
    every = np.sort(np.concatenate(list(found.shares.values())))
    allowed = every[np.searchsorted(np.cumsum(every[:-1]), goal / 2)] * (1 - 1e-9)
    gentle = max(len(table.axes) for table in solved.equations.blocks) > 1
    result = {}
    for axis, layout in layouts.items():
        mesh, more = meshes[axis], []
        for panel in np.flatnonzero(found.shares[axis] > max(allowed, goal / len(every) / 4)):
            low, high = mesh.edges[panel : panel + 2]
            bent, excess = found.curvature[axis][panel], found.shares[axis][panel] / max(allowed, goal / len(every))
            if bent[[0, -1]].max() > 0.55 * bent.sum():  # a singularity at one end
                shares = 4.0 ** -np.arange(1, 2 + min(int(math.log(max(excess, 1), 8)), 2 if gentle else 3))
                more += (low + (high - low) * (shares if bent[0] > bent[-1] else 1 - shares)).tolist()
            else:
                pieces = np.clip(
                    math.ceil(excess ** (1 / (2.5 if bent.max() > 0.45 * bent.sum() else mesh.degree))),
                    2,
                    4 if gentle else 8,
                )
                more += np.linspace(low, high, pieces + 1)[1:-1].tolist()
        result[axis] = layout.refined(more)
    return result
