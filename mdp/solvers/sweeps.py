"""The corrections of value iteration and modified policy iteration: a fixed number of sweeps.

Under the average criterion each sweep is damped, which is the data transformation that makes periodic chains converge.
Its usual scaling by the shortest time would stall on tiny times and fail on zero. So all steps are swept alike, at a
trial gain, and the gain follows the upper bound that the potential gives.
"""

import math

import numpy as np

from mdp.arrays import Floats
from mdp.canonical import bellman
from mdp.canonical.problem import ONE, ZERO, Improvement, Problem
from mdp.solvers.bounds import Bracket
from mdp.solvers.chain import PolicyChain
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.potential import Potential
from mdp.solvers.settings import Settings

_DAMPING = 0.7
_MODIFIED_SWEEPS = 30
_SWEEPS_TO_STOP = 1000
_FIRST_RUN = 256  # iterations
_RUN_ENTRIES = 1_000_000  # enough that the steps in Python count for little


def sweep_corrections(
    evaluator: Evaluator, settings: Settings, step: Improvement, bracket: Bracket, gain: float
) -> tuple[Floats, float]:
    """The changes to the values and to the gain."""
    problem, potential, shift, rise = evaluator.problem, evaluator.potential, 0.0, 0.0
    if problem.uniform:
        shift = bracket.middle
    elif problem.average and bracket.finite and (bracket.high < 0 or step.lowest > 0):
        shift = bracket.high
    elif problem.average and step.lowest > 0:  # too low a gain, at which a loop that takes no time looks best
        rise = abs(gain) + step.highest / problem.weight.max()
    change = _sweeps(evaluator, settings, step.residual - shift * potential.drift)
    change += shift * potential.values
    return change, shift + rise if problem.average else 0.0


def swept_potential(evaluator: Evaluator, settings: Settings) -> Potential:
    """The potential, moved towards an even drift."""
    chain, potential = evaluator.chain.problem, evaluator.potential
    return potential.advanced(chain, _sweeps(evaluator, settings, potential.lack(chain)))


def swept_on(evaluator: Evaluator, settings: Settings, values: Floats, gain: float) -> tuple[Floats, int]:
    """The values after a run of plain sweeps, with no look at the bounds between them; and the number of those.

    Runs grow with the iterations so far, so few sweeps are wasted. The evaluator's potential keeps pace.
    """
    problem, left = evaluator.problem, (settings.max_iterations or math.inf) - settings.iterations - 1
    if not problem.explicit or problem.transitions.stages or settings.iterations < _FIRST_RUN:
        return values, 0
    sweeps = int(min(settings.iterations // 16, _RUN_ENTRIES // problem.transitions.entries, left))
    if sweeps < 4:
        return values, 0
    now = np.array([values] if problem.uniform else [values, evaluator.potential.values])
    damping = _DAMPING if problem.average else 1.0
    bellman.iterate(sweeps, problem.arrays, problem.average, float(gain), damping, now, np.empty_like(now))
    if not problem.uniform:
        evaluator.potential = Potential.of(evaluator.chain.problem, now[1])
    return now[0], sweeps


def values_above(problem: Problem) -> Floats | None:
    """Values no lower than the optimum, if sweeps find some. From below, cheap loops would hold the iteration back."""
    stopping = problem.each(problem.weight) > 0
    chain = PolicyChain(problem.follow(problem.graph.routes(stopping, np.ones_like(stopping))))
    steps = np.zeros(problem.n_states)
    for _ in range(_SWEEPS_TO_STOP):
        steps, _, unfinished = chain.sweep(steps, ONE, ZERO, 0.0)
        if unfinished < 0.9:
            return max(chain.problem.cost.max(), 0.0) / (1 - unfinished) * steps
    return None


def _sweeps(evaluator: Evaluator, settings: Settings, cost: Floats) -> Floats:
    damping = _DAMPING if evaluator.problem.average else 1.0
    values = damping * cost
    for _ in range(_MODIFIED_SWEEPS if settings.method == "mpi" else 0):
        stepped = evaluator.chain.sweep(values, cost, ZERO, 0.0)[0]
        values = stepped if damping == 1 else values + damping * (stepped - values)
    return values
