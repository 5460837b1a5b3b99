"""The corrections of value iteration and modified policy iteration: a fixed number of sweeps.

Under the average criterion each sweep is damped, which is the data transformation that makes periodic chains converge.
Its usual scaling by the shortest time would stall on tiny times and fail on zero. So all steps are swept alike, at a
trial gain, and the gain follows the upper bound that the clock gives.
"""

import numpy as np

from mdp.arrays import Floats
from mdp.solvers.bounds import Bracket
from mdp.solvers.clock import Clock
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.linear import Chain
from mdp.solvers.problem import ONE, ZERO, Problem, Step
from mdp.solvers.run import Run

_DAMPING = 0.7
_MODIFIED_SWEEPS = 30
_SWEEPS_TO_STOP = 1000


def relax(evaluator: Evaluator, run: Run, step: Step, bracket: Bracket, gain: float) -> tuple[Floats, float]:
    """The changes to the values and to the gain."""
    problem, clock, shift, rise = evaluator.problem, evaluator.clock, 0.0, 0.0
    if problem.uniform:
        shift = bracket.middle
    elif problem.average and bracket.finite and (bracket.high < 0 or step.lowest > 0):
        shift = bracket.high
    elif problem.average and step.lowest > 0:  # too low a gain, at which a loop that takes no time looks best
        rise = abs(gain) + step.highest / problem.weight.max()
    change = _sweeps(evaluator, run, step.residual - shift * clock.pace)
    change += shift * clock.potential
    return change, shift + rise if problem.average else 0.0


def relaxed_clock(evaluator: Evaluator, run: Run) -> Clock:
    """The clock, moved towards an even pace."""
    chain, clock = evaluator.chain.problem, evaluator.clock
    return clock.advanced(chain, _sweeps(evaluator, run, clock.lack(chain)))


def values_above(problem: Problem) -> Floats | None:
    """Values no lower than the optimum, if sweeps find some. From below, cheap loops would hold the iteration back."""
    stopping = problem.each(problem.weight) > 0
    chain = Chain(problem.follow(problem.graph.routes(stopping, np.ones_like(stopping))))
    steps = np.zeros(problem.n_states)
    for _ in range(_SWEEPS_TO_STOP):
        steps, _, unfinished = chain.sweep(steps, ONE, ZERO, 0.0)
        if unfinished < 0.9:
            return max(chain.problem.cost.max(), 0.0) / (1 - unfinished) * steps
    return None


def _sweeps(evaluator: Evaluator, run: Run, cost: Floats) -> Floats:
    damping = _DAMPING if evaluator.problem.average else 1.0
    values = damping * cost
    for _ in range(_MODIFIED_SWEEPS if run.method == "mpi" else 0):
        stepped = evaluator.chain.sweep(values, cost, ZERO, 0.0)[0]
        values = stepped if damping == 1 else values + damping * (stepped - values)
    return values
