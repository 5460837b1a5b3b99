"""Total cost, where some states or actions may never reach the goal."""

import numpy as np

from mdp.arrays import Floats
from mdp.errors import ConvergenceError
from mdp.solvers.loops import without_free_loops
from mdp.solvers.problem import Problem, stops
from mdp.solvers.regular import attempt, solve_regular
from mdp.solvers.run import Outcome, Run

_REMEDY = "can be repeated before going to the goal, so the total has no optimum; remove the loop, or discount"


def towards_goal(problem: Problem, run: Run, start: Floats | None = None) -> Outcome:
    """Solve for the states that can be sure to stop, using only the pairs that keep them so. The rest are infinite."""
    if outcome := attempt(problem, run, start):
        return outcome
    safe = problem.graph.safe_pairs(problem.each(problem.weight) > 0)
    if safe.all():
        return without_free_loops(problem, run, start, solve_regular, _REMEDY)
    lost = ~problem.graph.having(safe)
    reduced, origin = problem.restricted(safe, stops(np.flatnonzero(lost)))
    try:
        outcome = without_free_loops(reduced, run, start, solve_regular, _REMEDY)
    except ConvergenceError as error:
        if error.bounds is not None:
            error.bounds = np.where(lost, np.inf, error.bounds[0]), np.where(lost, np.inf, error.bounds[1])
        raise
    values, lower, upper = (np.where(lost, np.inf, each) for each in (outcome.values, outcome.lower, outcome.upper))
    return Outcome(np.where(lost, problem.first_pair[:-1], origin[outcome.policy]), values, 0.0, lower, upper)
