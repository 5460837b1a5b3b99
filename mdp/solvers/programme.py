"""The linear programme (Puterman 1994, sections 6.9, 8.8 and 9.3), formulated in cvxpy.

The optimal values are the greatest that satisfy, for every pair,

    v(i) ≤ c(i, a) + β(i, a) Pv(i, a)         under discounting or to a goal,
    v(i) ≤ c(i, a) - g τ(i, a) + Pv(i, a)     in the long run, where the gain g is what is made greatest.

The dual variables of these inequalities are the occupation measure.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from mdp.arrays import Floats
from mdp.canonical.problem import Problem
from mdp.errors import ConvergenceError
from mdp.linalg.highs import interruptible_highs
from mdp.model import owners
from mdp.sparse import selection

if TYPE_CHECKING:
    import cvxpy


def inequalities(problem: Problem, values: Any, amounts: Any, following: Any = None) -> list["cvxpy.Constraint"]:
    """`values` ≤ `amounts` plus the expectation of the `following` values, which by default are the same.

    Both have an entry for each state and then for each node of the transitions' stages, which are not expanded.
    """
    transitions, count, width = problem.transitions, problem.n_states, problem.transitions.width
    own, rows = selection(owners(problem.first_pair), width), transitions.rows
    if not problem.average:
        rows = sp.diags_array(1 - problem.each(problem.weight)) @ rows
    rises = (own - rows) @ values if following is None else own @ values - rows @ following
    nodes = selection(np.arange(count, width), width) - transitions.nodes()
    return [rises <= amounts, *([nodes @ (values if following is None else following) == 0] if width > count else [])]


def programme_values(problem: Problem) -> Floats:
    """The values of a regular problem, which the iteration then polishes and bounds."""
    cost, weight, count = problem.each(problem.cost), problem.each(problem.weight), problem.n_states
    unit = float(np.median(abs(cost[cost != 0]))) if cost.any() else 1.0  # HiGHS has absolute tolerances
    times = weight / np.median(weight[weight > 0]) if problem.average else np.zeros(len(cost))
    if (values := _greatest(problem, cost / unit, times)) is not None:
        return unit * values
    # Each inequality is divided by its largest amount, and each value is measured in the least of its pairs'.
    unit = float(abs(cost[cost != 0]).min(initial=unit))
    times = weight / weight[weight > 0].min() if problem.average else times
    rows, columns = np.maximum(np.maximum(abs(cost) / unit, times), 1.0), np.ones(problem.transitions.width)
    columns[:count] = np.minimum.reduceat(rows, problem.first_pair[:-1].astype(np.intp))
    if (values := _greatest(problem, cost / unit, times, (rows, columns))) is not None:
        return unit * values
    raise ConvergenceError(
        "HiGHS could not solve the linear programme, as happens when probabilities or times differ by many orders; "
        'use method "auto"'
    )


def _greatest(
    problem: Problem, cost: Floats, times: Floats, scales: tuple[Floats, Floats] | None = None
) -> Floats | None:
    """The programme's solution, if HiGHS finds it. `scales` are those of its rows and of its columns."""
    import cvxpy

    unknowns, gain, count = cvxpy.Variable(problem.transitions.width), cvxpy.Variable(), problem.n_states
    values = cvxpy.multiply(scales[1], unknowns) if scales else unknowns
    constraints = inequalities(problem, values, cost - gain * times if problem.average else cost)
    if scales:
        constraints[0] = cvxpy.multiply(1 / scales[0], constraints[0].expr) <= 0
    if problem.average:
        aim, constraints = gain, [*constraints, unknowns[0] == 0]
    else:
        aim = cvxpy.sum(unknowns[:count]) / count
    cvxpy.Problem(cvxpy.Maximize(aim), constraints).solve(solver=interruptible_highs())
    return None if values.value is None else values.value[:count]
