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
    import cvxpy

    cost, weight, count = problem.each(problem.cost), problem.each(problem.weight), problem.n_states
    unit = float(np.median(abs(cost[cost != 0]))) if cost.any() else 1.0  # HiGHS has absolute tolerances
    values, gain = cvxpy.Variable(problem.transitions.width), cvxpy.Variable()
    if problem.average:
        amounts = cost / unit - gain * (weight / np.median(weight[weight > 0]))
        aim, constraints = gain, [*inequalities(problem, values, amounts), values[0] == 0]
    else:
        aim, constraints = cvxpy.sum(values[:count]) / count, inequalities(problem, values, cost / unit)
    cvxpy.Problem(cvxpy.Maximize(aim), constraints).solve(solver=interruptible_highs())
    if values.value is None:
        raise ConvergenceError(
            "HiGHS could not solve the linear programme, as happens when probabilities or times differ by many orders; "
            'use method "auto"'
        )
    return unit * values.value[:count]
