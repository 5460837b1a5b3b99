"""The verbs that every kind of model shares: optimise, and evaluate a given rule."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

import mdp
from discretize import Estimate, InspectedUnits, KOutOfN, Process, System, TimeHorizon
from discretize.chain.models import check_cells
from discretize.graph.functions import nearest
from discretize.scheme.convergence import Progress
from mdp.compiled import interruptible
from mdp.limits import budgeted
from mdp.solvers.progress import refinement_line
from policies import finite, inspected, processes, redundancy, systems
from policies.result import Result, with_measures
from policies.routes import Asked, Derive

AnyModel = Process | System | InspectedUnits | KOutOfN | mdp.Model | mdp.ComponentModel
Criterion = mdp.Average | mdp.Discounted | mdp.Total | mdp.FiniteHorizon | mdp.Reach | TimeHorizon
METHODS = ("auto", "vi", "pi", "mpi", "lp")


def optimise(
    system: AnyModel,
    criterion: Criterion | None = None,
    *,
    tolerance: float | None = None,
    method: str = "auto",
    order: int = 2,
    progress: Callable[[int, float, float], None] | None = None,
    compare: Sequence[Any] = (),
    derive: Derive | None = None,
    cells: int | None = None,
    memory: float | None = None,
) -> Result:
    """The optimal policy, found with every state free to choose, and refined until its value is within `tolerance`.

    The rule that is reported has been evaluated as it stands, and what it misses counts in the error.

    Parameters
    ----------
    system : Process, System, InspectedUnits, KOutOfN, mdp.Model or mdp.ComponentModel
    criterion : optional
        By default a process's own, or else `mdp.Average()`.
    tolerance : float, optional
        The relative error of the value. By default 1e-6, but 1e-4 with three continuous variables at once or for a
        `System` of two, and 1e-9 with none.
    method : {"auto", "vi", "pi", "mpi", "lp"}
        Value iteration, policy iteration, its modified form or the linear programme, on finer and finer finite models
        whose values are extrapolated. "auto" takes the quickest route, which is collocation where the value is smooth
        and a finite model agrees.
    order : int
        For a `System`, the highest moment of its periods; 0 skips all measures.
    progress : callable, optional
        Called with the number of unknowns, the value and its error after each round of refinement.
    compare : sequence, optional
        Other rules, as `evaluate` takes them, whose values are wanted in `compared`. For a process that reduces to a
        finite model, functions share that model, which is much quicker. With gamma wear they share its first four
        grids only, so their errors may exceed the tolerance.
    derive : callable, optional
        From the measures by name to further ones, such as ratios, which then get their own errors.
    cells : int, optional
        Solve the one finite model that `Process.model` gives for so many cells along each axis. The value is that
        model's, and the error is its distance from the continuous optimum.
    memory : float, optional
        The gigabytes that one grid may take; by default `SOJOURN_MEMORY` in the environment, or else 2. A grid that
        would need more is not solved, and the best answer so far is returned.

    Returns
    -------
    Result
        If the tolerance was not met, `converged` is false and a warning says so.

    Raises
    ------
    mdp.InputError
        If the description is at fault, or past the limits on size.
    mdp.ConvergenceError
        If there is no finite optimum. The message gives the cause.

    Examples
    --------
    >>> import policies
    >>> from experiments.gallery import standby_pair
    >>> best = policies.optimise(standby_pair.model())
    >>> print(best.policy)
    shop = idle, down = False: wait when age is at most 4882.9; service when age is above 4882.9
    >>> round(best.value, 9), best.policy(shop="idle", age=5000)
    (0.000426461, 'service')
    """
    _check(system, tolerance, method, cells)
    with _running(progress, memory) as shown:
        asked = Asked(tolerance, method, shown, cells, compare, derive)
        if isinstance(system, Process):
            result = processes.optimise(system, criterion, asked)
        elif isinstance(system, System):
            result = systems.optimise(system, criterion, order, asked)
        elif isinstance(system, InspectedUnits | KOutOfN):
            result = _special(system, None, criterion, asked)
        else:
            result = finite.optimise_model(system, criterion, tolerance, method)
        return _beside(result, system, criterion, asked)


def evaluate(
    system: AnyModel,
    rules: Callable[..., object] | Mapping[str, object] | ArrayLike | None,
    criterion: Criterion | None = None,
    *,
    tolerance: float | None = None,
    method: str = "auto",
    order: int = 2,
    progress: Callable[[int, float, float], None] | None = None,
    compare: Sequence[Any] = (),
    derive: Derive | None = None,
    cells: int | None = None,
    memory: float | None = None,
) -> Result:
    """The value and the measures of a given rule, to set beside the optimum.

    Parameters
    ----------
    system : Process, System, InspectedUnits, KOutOfN, mdp.Model or mdp.ComponentModel
    rules : function, Policy or dict
        A function takes variables by name, and returns an action's name, `(name, amount)`, or None for waiting. An
        action that is not allowed in a state means waiting there. For a `System`, give a dict with a rule for each
        mode that has a choice: a `Regions`, a `Plane`, an action's name, or a function from the axes to one. For
        `InspectedUnits`, give `{"limit": x, "opportunity_limit": y}`: a unit is replaced from a wear of x on, or from y
        on along with another. Each is one number or one for each unit, and y may be left out.
    criterion, tolerance, method, order, progress, compare, derive, cells, memory : optional
        As for `optimise`.

    Returns
    -------
    Result

    Raises
    ------
    mdp.InputError
        If the rule names an unknown action or variable, or waits where that is not allowed.

    Examples
    --------
    >>> import policies
    >>> from experiments.gallery import standby_pair
    >>> habit = policies.evaluate(standby_pair.model(), lambda age: "service" if age > 8000 else None)
    >>> round(habit.value, 7)
    0.0004662
    """
    _check(system, tolerance, method, cells)
    with _running(progress, memory) as shown:
        asked = Asked(tolerance, method, shown, cells, compare, derive)
        if isinstance(system, Process):
            result = processes.evaluate(system, rules, criterion, asked)
        elif isinstance(system, System):
            result = systems.evaluate(system, rules, criterion, order, asked)  # type: ignore[arg-type]
        elif isinstance(system, InspectedUnits | KOutOfN):
            result = _special(system, {} if rules is None else rules, criterion, asked)
        else:
            result = finite.evaluate_model(system, rules, criterion, tolerance)
        return _beside(result, system, criterion, asked)


@contextmanager
def _running(progress: Progress | None, memory: float | None) -> Iterator[Progress]:
    """Within the memory budget, and with a line on the terminal unless the caller follows the progress."""
    with budgeted(memory), interruptible(), nullcontext(progress) if progress else refinement_line() as shown:
        yield shown


def _beside(result: Result, system: AnyModel, criterion: Criterion | None, asked: Asked) -> Result:
    """With the rules that are compared and the measures that are derived, where solving has not given them."""
    found = (evaluate(system, rule, criterion, tolerance=asked.tolerance, order=0) for rule in asked.compare)
    result = replace(result, compared=result.compared or tuple(Estimate(each.value, each.error) for each in found))
    if asked.derive is None:
        return result
    derive, measures, errors = asked.derive, dict(result.measures), result.measure_errors
    moved = [
        [derive(measures | {name: x + side * errors.get(name, math.nan)}) for side in (-1, 1)]
        for name, x in measures.items()
    ]
    derived = {
        name: Estimate(x, math.ulp(x) + sum(max(abs(own[name] - x) for own in pair) for pair in moved))
        for name, x in derive(measures).items()
    }
    return with_measures(
        result, derived | {name: Estimate(x, errors.get(name, math.nan)) for name, x in measures.items()}
    )


def _special(units: InspectedUnits | KOutOfN, rule: object, criterion: object, asked: Asked) -> Result:
    check_average(units, criterion)
    if isinstance(units, KOutOfN):
        return redundancy.evaluate(units, asked._replace(tolerance=asked.tolerance or 1e-6))
    return inspected.solve(units, rule, asked)


def check_average(model: object, criterion: object) -> None:
    if not (criterion is None or isinstance(criterion, mdp.Average)):
        raise mdp.InputError(f"{type(model).__name__} takes the long-run average only; leave out the criterion")


def _check(system: object, tolerance: float | None, method: str, cells: int | None) -> None:
    if not isinstance(system, AnyModel):
        hint = (
            "call it first, and pass what it returns"
            if callable(system)
            else "give a Process, a System or a finite model"
        )
        raise mdp.InputError(f"the model is {system!r:.60}; {hint}")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise mdp.InputError(f"tolerance is {tolerance!r}; give a relative error between 0 and 1, such as 1e-6")
    check_cells(cells)
    if cells and not isinstance(system, Process | System | InspectedUnits | KOutOfN):
        raise mdp.InputError(f"cells is {cells}, but a finite model has no grid to choose; leave it out")
    if method not in METHODS:
        raise mdp.InputError(f'there is no method "{method}"; {nearest(method, METHODS, "methods")}')
