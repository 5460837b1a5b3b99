"""A model's linear programme, for the user to read, extend or give to another solver."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mdp.canonical.criteria import canonical_form
from mdp.canonical.problem import Problem, stops
from mdp.components import ComponentModel
from mdp.criteria import Criterion, FiniteHorizon, Reach, Total
from mdp.measures import require_model
from mdp.model import Model
from mdp.results import oriented
from mdp.solvers.horizon import terminal_cost
from mdp.solvers.programme import inequalities

if TYPE_CHECKING:
    import cvxpy

_Programme = tuple[Any, list["cvxpy.Constraint"]]
"""The cost from the initial state, and the constraints under which it is made greatest."""


def linear_programme(model: Model | ComponentModel, criterion: Criterion) -> "cvxpy.Problem":
    """The linear programme of a model: the greatest values that no action improves on.

    `solve(model, criterion, "lp")` solves the same inequalities, after it has scaled them and split a multichain
    model into its end components.

    Parameters
    ----------
    model : Model or ComponentModel
    criterion : Average, Discounted, FiniteHorizon, Total or Reach

    Returns
    -------
    cvxpy.Problem
        Its optimum is the gain, or the value, from the initial state. Its variables are "values" and, under
        `Average`, "gain", as rewards if the model has rewards. Its first constraint has a row for each pair, and the
        dual values of those are the occupation measure.

    Examples
    --------
    >>> import mdp
    >>> model = mdp.Model.from_pairs([0, 0, 1], [[0.9, 0.1], [1, 0], [1, 0]], cost=[0, 1, 5])
    >>> programme = mdp.linear_programme(model, mdp.Average())
    >>> round(float(programme.solve(solver="HIGHS")), 6)
    0.454545
    >>> (11 * programme.constraints[0].dual_value).round(6).tolist()
    [10.0, 0.0, 1.0]
    """
    import cvxpy

    listed = model.expand() if isinstance(model, ComponentModel) else model
    require_model(listed, "a linear programme")
    listed = oriented(listed, criterion)
    problem, sign, start = canonical_form(listed, criterion), -1 if listed.maximise else 1, listed.initial

    def costs(name: str, *shape: int) -> Any:
        return sign * cvxpy.Variable(shape, name=name)

    width = problem.transitions.width
    if isinstance(criterion, FiniteHorizon):
        terminal = terminal_cost(criterion, listed.n_states, listed.maximise)
        aim, constraints = _horizon(problem, costs("values", criterion.steps + 1, width), terminal, start)
    elif not problem.average:
        aim, constraints = _total(problem, criterion, costs("values", width), start)
    else:
        one_gain = problem.graph.end_components(np.ones(listed.n_pairs, bool))[0].max() == 0
        gain = costs("gain") if one_gain else costs("gain", width)
        aim, constraints = _average(problem, costs("values", width), gain, start)
    return cvxpy.Problem(cvxpy.Minimize(-aim) if listed.maximise else cvxpy.Maximize(aim), constraints)


def _average(problem: Problem, values: Any, gain: Any, start: int) -> _Programme:
    """With several end components each state has its own gain, which no action may lower."""
    import cvxpy

    cost, time = problem.each(problem.cost), problem.each(problem.weight)
    if not gain.shape:
        return gain, [*inequalities(problem, values, cost - gain * time), values[start] == 0]
    amounts = cost - cvxpy.multiply(gain[problem.graph.owners], time)
    return gain[start], [*inequalities(problem, values, amounts), *inequalities(problem, gain, 0.0)]


def _total(problem: Problem, criterion: Criterion, values: Any, start: int) -> _Programme:
    going = problem.each(problem.weight) == 0
    amounts, more = problem.each(problem.cost), []
    if isinstance(criterion, Reach):  # the process can stay away from the goal for ever in an end component
        staying = np.flatnonzero(problem.graph.end_components(going)[0] >= 0)
        more = [values[staying] <= 0] if len(staying) else []
    elif isinstance(criterion, Total):
        safe = problem.graph.sure_routes(~going)[0]
        if not safe.all() and problem.graph.having(safe)[start]:  # pairs that may miss the goal are left out
            problem = problem.restricted(safe, stops(np.flatnonzero(~problem.graph.having(safe))))[0]
            amounts = problem.each(problem.cost)
    return values[start], [*inequalities(problem, values, amounts), *more]


def _horizon(problem: Problem, values: Any, terminal: np.ndarray, start: int) -> _Programme:
    """`values` has a row for each number of steps taken."""
    cost, steps = problem.each(problem.cost), values.shape[0] - 1
    stages = (inequalities(problem, values[step], cost, values[step + 1]) for step in range(steps))
    return values[0, start], [*(each for stage in stages for each in stage), values[steps, : len(terminal)] == terminal]
