"""What a solution leaves out, beyond the ends of its meshes and in the tails of its laws."""

import numpy as np

from discretize.graph.points import SLIVER
from discretize.scheme.adaptation import MEASURE_SLACK, indicated
from discretize.scheme.solved import Solved
from discretize.scheme.switches import switches_at_a_jump
from discretize.scheme.tables import TIME
from mdp.arrays import Floats


def overflow(solved: Solved) -> dict[tuple[str, int], tuple[float, float]]:
    """For each end of a mesh that was passed: its relative part in the answer, and its share of the visits or time."""
    scheme, visits, found = solved.equations.scheme, np.abs(solved.visits), {}
    times = visits * np.abs(solved.policy.columns[:, TIME])
    measures = [
        np.abs(column / total)
        for column, total in zip(solved.policy.columns.T[TIME + 2 :], solved.totals[TIME + 2 :], strict=True)
        if total
    ]
    parts = visits * np.max(
        [np.abs(solved.values) / (solved.magnitude or 1.0), *(m / MEASURE_SLACK for m in measures)], axis=0
    )
    for axis, mesh in scheme.meshes.items():
        for side in (
            side
            for side in (0, 1)
            if mesh.exceeded[side]
            and mesh.edges[-side] not in (scheme.graph.axes[axis].low, scheme.graph.axes[axis].high)
        ):
            at = [
                np.arange(table.start, table.start + table.size)
                for table in scheme.tables.values()
                if table.fixed.get(axis) == mesh.edges[-side]
            ]
            at += [
                np.arange(table.start, table.start + table.size)
                .reshape(table.shape)
                .take(-side, table.axes.index(axis))
                .ravel()
                for table in scheme.tables.values()
                if axis in table.axes
            ]
            ends = np.concatenate([np.zeros(0, np.intp), *at])
            found[axis, side] = (
                float(parts[ends].sum()),
                float(max(visits[ends].sum() / visits.sum(), times[ends].sum() / (times.sum() or 1.0))),
            )
    return found


def measure_errors(solved: Solved) -> Floats:
    """What comparing rounds may not show of each measure's error: the indicators, and what is left out or misplaced."""
    scheme = solved.equations.scheme
    found = (SLIVER if switches_at_a_jump(solved) else scheme.depth) * ceilings(solved)[1:]
    if max(len(table.axes) for table in scheme.tables.values()) == 1:
        for number, column in enumerate(solved.policy.columns.T[TIME + 2 :]):
            if column.any():
                values = solved.linear.solve(column, rtol=1e-9)
                found[number] += 4 * indicated(solved, np.append(0.0, values[1:]))  # its visits are less even
    return found


def rarities(solved: Solved) -> Floats:
    """For the cost and each measure, the share of the steps that bring most of it.

    It is 0 if only steps that are never taken bring any, and NaN if none does.
    """
    amounts, visits = np.abs(solved.policy.columns[:, TIME + 1 :]), np.abs(solved.visits) / np.abs(solved.visits).sum()
    with np.errstate(invalid="ignore"):
        amounts = amounts / amounts.max(axis=0)
        means = visits @ amounts
        return np.where(means > 0, means * (means / (visits @ amounts**2)), means)


def ceilings(solved: Solved) -> Floats:
    """The cost and each measure, if every step brought the largest amount that any does."""
    return np.abs(solved.policy.columns[:, TIME + 1 :]).max(axis=0) * np.abs(solved.visits).sum()
