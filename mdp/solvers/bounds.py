"""Bounds on the optimum, from the residuals of any values.

Add `step` times the clock's potential to the values, and `step` to the gain: each residual falls by `step` times its pace.
If none is then negative, no policy does better. If none of the policy's is positive, the policy does no worse. With one
weight for all pairs, these are the bounds of MacQueen and of Odoni.
"""

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.compiled import constant
from mdp.solvers import bellman
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.problem import Problem, Step


def likely_steps(step: Step, clock: Evaluator) -> tuple[float, float]:
    """The two steps as the policy's own residuals suggest them, with no allowance for rounding."""
    if clock.problem.uniform:
        return step.lowest / clock.pace[0], step.highest / clock.pace[0]
    if not clock.keeps_time:
        return -np.inf, np.inf
    ratios = step.residual / clock.pace
    return ratios.min(), ratios.max()


def proven_steps(problem: Problem, values: Floats, gain: float, policy: Ints, clock: Evaluator) -> tuple[float, float]:
    """The two steps, from every pair's residual and rounding error."""
    if not clock.keeps_time:
        return -np.inf, np.inf
    residual, errors = problem.residuals_and_errors(values, gain)
    upper = ((residual[policy] + errors[policy]) / clock.pace).max()
    pace = clock.pace if problem.uniform else problem.pace(clock.potential)
    return bellman.lower_step(residual, errors, constant(pace)), upper


def floor_width(problem: Problem, values: Floats, gain: float, policy: Ints, evaluator: Evaluator) -> Floats | float:
    """How far the gain or the values may be off, once only rounding is left in the residuals.

    It is what the policy accumulates of them. That charges a large error in a state that is seldom visited at its true
    weight, and needs no pace on tied pairs; but it takes pairs that tie within rounding to tie exactly.
    """
    residual, errors = problem.residuals_and_errors(values, gain)
    least = np.minimum.reduceat(residual, problem.first_pair[:-1])
    charge = np.maximum(abs(residual[policy]), -least) + errors[policy]
    del residual, errors
    evaluator.set_clock()
    tolerance = 1e-3 * charge.max()
    accumulated, rate = evaluator.solve(charge, tolerance)
    slack = 0.0 if evaluator.exact else tolerance / evaluator.pace.min() if evaluator.keeps_time else np.inf
    return 2 * (abs(rate) + slack if problem.average else abs(accumulated) + slack * evaluator.potential)
