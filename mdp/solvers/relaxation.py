"""The corrections of value iteration and modified policy iteration: a fixed number of sweeps.

Under the average criterion each sweep is damped, which is the data transformation that makes periodic chains converge.
Its usual scaling by the shortest time would stall on tiny times and fail on zero. So all steps are swept alike, at a trial
gain, and the gain follows the upper bound that the clock gives.
"""

from mdp.arrays import Floats
from mdp.solvers.bounds import Bracket
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.problem import ZERO, Step
from mdp.solvers.run import Run

_DAMPING = 0.7
_MODIFIED_SWEEPS = 30


def relax(clock: Evaluator, run: Run, step: Step, bracket: Bracket, gain: float) -> tuple[Floats, float]:
    """The changes to the values and to the gain."""
    problem, shift, rise = clock.problem, 0.0, 0.0
    if problem.uniform:
        shift = bracket.middle
    elif problem.average and bracket.finite and (bracket.high < 0 or step.lowest > 0):
        shift = bracket.high
    elif problem.average and step.lowest > 0:  # too low a gain, at which a loop that takes no time looks best
        rise = abs(gain) + step.highest / problem.weight.max()
    change = _sweeps(clock, run, step.residual - shift * clock.pace)
    change += shift * clock.potential
    return change, shift + rise if problem.average else 0.0


def relax_clock(clock: Evaluator, run: Run) -> None:
    """Move the clock towards an even pace."""
    if clock.problem.average:
        clock.potential = clock.potential + _sweeps(clock, run, -clock.pace)
        clock.potential -= clock.potential[0]
    else:
        clock.potential = clock.potential + _sweeps(clock, run, 1 - clock.pace)
    clock.pace = clock.chain.problem.pace(clock.potential)


def _sweeps(clock: Evaluator, run: Run, cost: Floats) -> Floats:
    damping = _DAMPING if clock.problem.average else 1.0
    values = damping * cost
    for _ in range(_MODIFIED_SWEEPS if run.method == "mpi" else 0):
        stepped = clock.chain.sweep(values, cost, ZERO, 0.0)[0]
        values = stepped if damping == 1 else values + damping * (stepped - values)
    return values
