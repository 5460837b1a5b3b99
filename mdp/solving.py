"""Solving a model, and evaluating a policy.

A solve passes through `canonical` (one form for all criteria), `reductions` (graph analysis), `topological` or
`solvers` (the algorithms, on top of `linalg`) and `results` (back to the user's terms).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp.arrays import Floats
from mdp.canonical.criteria import canonical_form, step_weights
from mdp.canonical.factored import FactoredProblem
from mdp.canonical.policy import Policy, read_policy, under_policy
from mdp.canonical.problem import Problem
from mdp.compiled import interruptible, serial_blas, using_threads
from mdp.components import ComponentModel
from mdp.criteria import Average, Criterion, FiniteHorizon, Reach, Total
from mdp.errors import ConvergenceError, InputError
from mdp.limits import require_memory
from mdp.model import Model
from mdp.reductions.optimum import optimise
from mdp.reductions.reachability import solve_reach
from mdp.results import AnyModel, Preview, bounds_of, oriented, solution_of, warn_of_rounding
from mdp.solution import Solution
from mdp.solvers import METHODS
from mdp.solvers.evaluation import Degenerate
from mdp.solvers.horizon import induct, induct_one, policy_table, terminal_cost
from mdp.solvers.progress import Progress, reporter
from mdp.solvers.settings import Optimum, Settings

_SMALL_STATES, _SMALL_ENTRIES = 500, 50_000
_SMALL_RTOL = 1e-12
_BYTES_PER_STATE = 160


def solve(
    model: Model | ComponentModel,
    criterion: Criterion,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float = 0.0,
    *,
    start: ArrayLike | Solution | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find an optimal policy, with proved bounds on the optimum.

    Parameters
    ----------
    model : Model or ComponentModel
    criterion : Average, Discounted, FiniteHorizon, Total or Reach
    method : {"auto", "pi", "mpi", "vi", "lp"}, default "auto"
        The others are policy iteration, its modified form, value iteration and the linear programme.
    rtol, atol : float
        Solving ends when the bounds are within `atol + rtol * abs(value)`, or as close as rounding allows.
    start : array or Solution, optional
        Values to begin from, such as those of a similar model.
    max_iterations : int, optional
        By default a million for "vi" and "mpi", and 10,000 for the others.
    threads : int, optional
        By default as many as numba is set to use. The answer does not depend on it.
    progress : callable, optional
        Called from time to time with the iteration and the gap between the bounds, which is infinite until known.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If there is no optimum: time cannot pass from some state, or a loop that takes none gains on every round.
    ConvergenceError
        If the iterations run out or stall. It holds the bounds so far.

    Examples
    --------
    >>> import mdp
    >>> model = mdp.Model.from_pairs([0, 0, 1], [[0.9, 0.1], [1, 0], [1, 0]], cost=[0, 1, 5])
    >>> solution = mdp.solve(model, mdp.Average())
    >>> solution.policy.tolist(), round(float(solution.gain[0]), 6)
    ([0, 0], 0.454545)
    """
    model = oriented(model, criterion)
    with _running(model, method, rtol, atol, max_iterations, threads, progress) as settings:
        values = _start(model, start)
        if isinstance(model, ComponentModel):
            return _solve_components(model, criterion, settings, values)
        return solution_of(
            model, criterion, settings, *_solve(model, canonical_form(model, criterion), criterion, settings, values)
        )


def evaluate(
    model: Model | ComponentModel, policy: Policy, criterion: Criterion, rtol: float = 1e-8, atol: float = 0.0
) -> Solution:
    """The value of a given policy, with proved bounds.

    Where the transitions are explicit and the chain can be factored, even a value of 1e-30 has its relative accuracy.

    Parameters
    ----------
    model : Model or ComponentModel
    policy : array or dict
        Each state's action number; or each pair's probability; or a dict from state labels to an action label or to a
        dict of their probabilities. Under `FiniteHorizon` it may also have a row for each step.
    criterion : Average, Discounted, FiniteHorizon, Total or Reach
    rtol, atol : float
        As for `solve`.

    Returns
    -------
    Solution
        For a randomised policy its `policy` holds the pairs' probabilities.

    Raises
    ------
    InputError
        If the policy does not fit the model, or no time passes under it.

    Examples
    --------
    >>> import mdp
    >>> model = mdp.Model.from_pairs([0, 0, 1], [[0.9, 0.1], [1, 0], [1, 0]], cost=[0, 1, 5])
    >>> float(mdp.evaluate(model, [1, 0], mdp.Average()).gain[0])
    1.0
    """
    if isinstance(model, ComponentModel):
        codes = np.array(policy).ravel()
        solution = evaluate(model.under(codes), np.zeros(model.n_states, np.int8), criterion, rtol, atol)
        return replace(solution, policy=codes, preview=Preview(model, codes))
    model = oriented(model, criterion)
    with _running(model, "auto", rtol, atol) as settings:
        problem = canonical_form(model, criterion)
        if isinstance(criterion, FiniteHorizon) and np.ndim(policy) == 2:  # type: ignore[arg-type]
            shown = np.array(policy)
            if len(shown) != criterion.steps:
                raise InputError(f"the policy has {len(shown)} rows; give one for each of {criterion.steps} steps")

            def stage(step: int) -> Problem:
                return under_policy(problem, read_policy(model, shown[step]))
        else:
            chosen = read_policy(model, policy)
            shown = chosen if chosen.dtype.kind == "f" else chosen.astype(np.int64) - model.first_pair[:-1]
            problem = under_policy(problem, chosen)

            def stage(step: int) -> Problem:
                return problem

        if isinstance(criterion, FiniteHorizon):
            optimum = induct(stage, criterion.steps, terminal_cost(criterion, model.n_states, model.maximise), settings)
        else:
            optimum = _optimise(problem, criterion, settings, None)
        return solution_of(model, criterion, settings, optimum, shown)


@contextmanager
def _running(
    model: AnyModel,
    method: str,
    rtol: float,
    atol: float,
    max_iterations: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Iterator[Settings]:
    if not isinstance(model, AnyModel):
        raise InputError(f"the model is a {type(model).__name__}; build one with Model.from_pairs or another builder")
    if method not in METHODS:
        raise InputError(f"the method is {method!r}; give one of {', '.join(METHODS)}")
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        if not (isinstance(tolerance, (float, int, Real)) and 0 <= tolerance < math.inf):
            raise InputError(f"{name} is {tolerance!r}; give a finite number, 0 or more")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations >= 1):
        raise InputError(f"max_iterations is {max_iterations!r}; give a whole number, 1 or more")
    small = isinstance(model, Model) and _is_small(model)
    if not small:
        require_memory(_BYTES_PER_STATE * model.n_states, f"solving {model.n_states:,} states", "use fewer states")
    report, finish = reporter(progress)
    try:
        with (
            nullcontext() if threads is None else using_threads(threads),
            nullcontext() if small else serial_blas(),
            np.errstate(all="ignore"),
            interruptible(),
        ):
            yield Settings(method, rtol, atol, model.state_labels, max_iterations, report)
    except ConvergenceError as error:
        if error.bounds is not None:
            error.bounds = bounds_of(model, *error.bounds)
        raise
    finally:
        finish()


def _solve(
    model: AnyModel, problem: Problem, criterion: Criterion, settings: Settings, start: Floats | None
) -> tuple[Optimum, Any]:
    """The optimum, and its policy counted within each state."""
    if isinstance(criterion, FiniteHorizon):
        terminal = terminal_cost(criterion, model.n_states, model.maximise)
        actions = policy_table(criterion.steps, model.n_states)
        return induct_one(problem, criterion.steps, terminal, settings, actions), actions
    optimum = _optimise(problem, criterion, settings, start)
    actions = optimum.policy.astype(np.int64)
    actions -= problem.first_pair[:-1] if problem.explicit else 0
    return optimum, actions


def _solve_components(
    model: ComponentModel, criterion: Criterion, settings: Settings, start: Floats | None
) -> Solution:
    """Solve axis by axis. The pairs are listed only for what needs them: a goal, the programme, or the graph."""
    if not isinstance(criterion, Total | Reach) and settings.method != "lp":
        weight = step_weights(criterion, np.array([model.time]), exponential=False)
        problem = FactoredProblem.of(model, weight, isinstance(criterion, Average))
        for method in dict.fromkeys([settings.method, settings.method if settings.sweeping else "mpi"]):
            with suppress(Degenerate):  # sweeps can pass through policies with several closed classes
                found = _solve(model, problem, criterion, replace(settings, method=method), start)
                return solution_of(model, criterion, settings, *found)
    listed = model.expand()
    optimum, actions = _solve(listed, canonical_form(listed, criterion), criterion, settings, start)
    codes = np.asarray(listed.action_labels)[listed.first_pair[:-1] + actions]
    return solution_of(model, criterion, settings, optimum, codes)


def _optimise(problem: Problem, criterion: Criterion, asked: Settings, start: Floats | None) -> Optimum:
    settings, goal = asked, isinstance(criterion, Total)
    if asked.method == "auto" and _is_small(problem):
        settings = asked.within(min(asked.rtol, _SMALL_RTOL), 0.0)
    if isinstance(criterion, Reach):
        optimum = solve_reach(problem, settings, start, criterion.maximise)
    else:
        optimum = optimise(problem, settings, start, goal)
    if goal:
        ended = problem.each(problem.weight).take(problem.first_pair[:-1]) > 0
        optimum.values[ended] = optimum.lower[ended] = optimum.upper[ended] = 0.0
    warn_of_rounding(problem, asked, optimum, statewise=isinstance(criterion, Reach))
    return optimum


def _is_small(model: Model | Problem) -> bool:
    """Whether the model is too small for threads or a loose tolerance to matter."""
    return model.transitions.n_states <= _SMALL_STATES and model.transitions.entries <= _SMALL_ENTRIES


def _start(model: AnyModel, start: ArrayLike | Solution | None) -> Floats | None:
    if start is None:
        return None
    values = np.asarray(start.values if isinstance(start, Solution) else start, dtype=float)
    if values.shape != (model.n_states,):
        raise InputError(f"start has shape {values.shape}; give a value for each of {model.n_states} states")
    return np.where(np.isfinite(values), -values if model.maximise else values, 0.0)
