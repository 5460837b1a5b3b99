"""The moments of an unbroken stay in a set of states, such as the up states.

A stay is its first step plus the rest. By the binomial theorem its k-th power is the rest's k-th power plus terms of
lower order, which are a cost per step, so the k-th moment is their total until the stay ends. The equations for that
total are nearly singular when stays are long; written for its difference from the mean total, they are not.
"""

import math

import numpy as np
from scipy import sparse

from discretize.scheme.solved import Solved
from discretize.scheme.tables import TIME
from mdp.arrays import Bools, Floats
from mdp.linalg.signed import Linear, closed_classes
from mdp.linalg.substitution import Structure


def stay_moments(solved: Solved, order: int) -> dict[str, list[float]]:
    """For each period, the raw moments up to `order`: infinite if it is never left, and NaN if never entered."""
    equations, scheme = solved.equations, solved.equations.scheme
    powers = range(1, order + 1) if order > 1 and scheme.graph.periods else ()
    timed = [equations.timed_rows(solved, power).matrix(scheme.size) for power in powers]
    found = {}
    for name, holds in scheme.graph.periods.items():
        inside = np.zeros(scheme.size, bool)
        for table in scheme.tables.values():
            inside[table.span] = holds(table.node.state)
        found[name] = _moments(solved, inside, timed, order)
    return found


def _moments(solved: Solved, inside: Bools, timed: list[sparse.csr_array], order: int) -> list[float]:
    matrix, visits, time = solved.policy.matrix, solved.visits, solved.policy.columns[:, TIME] * inside
    visits = np.where(_recurrent(solved), visits, 0.0)
    leaving = inside * (matrix @ (1.0 * ~inside))
    exits = float(visits @ leaving)
    if not exits > 0:
        return [math.inf if visits @ time > 0.5 else math.nan] * order
    moments = [float(visits @ time) / exits]
    if order == 1:
        return moments
    mask, entering = sparse.diags_array(1.0 * inside), inside * ((visits * ~inside) @ matrix)
    within = sparse.vstack(
        [sparse.csr_array(entering[None, :] / entering.sum()), (mask @ matrix @ mask)[1:]], format="csr"
    )
    share = exits / float(visits @ inside)
    linear = Linear(within, leaving / share, np.ones(len(time)), Structure(*np.ones((2, len(time)), np.intp)))
    cost, rest = time, dict[int, Floats]()
    for power in range(2, order + 1):
        scale = float(np.abs(visits) @ np.abs(cost) / (visits @ inside)) or 1.0
        solution = linear.solve(cost / scale, rtol=1e-12) * scale
        rest[power - 1] = inside * (np.append(0.0, solution[1:]) + solution[0] / share)
        cost = timed[power - 1].sum(axis=1) + sum(
            math.comb(power, k) * (timed[power - k - 1] @ own) for k, own in rest.items()
        )
        cost = cost * inside
        moments.append(float(visits @ cost) / exits)
    return moments


def _recurrent(solved: Solved) -> Bools:
    """A transient state keeps a trace of visits from the chance of starting afresh, which is no real stay."""
    closed = closed_classes(solved.policy.matrix)[1]
    return closed if closed.any() else np.ones(len(closed), bool)
