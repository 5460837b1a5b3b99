"""Solving and simulating a spec, or a model written in Python."""

import inspect
import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from discretize.chain.models import check_cells
from experiments import specs
from experiments.answer import Answer
from experiments.own_models import file as model_file
from experiments.own_models import solving
from experiments.own_models.file import ModelFile
from experiments.own_models.tracebacks import located
from experiments.runtime.capture import captured_warnings
from experiments.runtime.progress import refinement_progress
from experiments.specs import Source, SpecLike
from experiments.wording import quoted, suggestion
from mdp import InputError

if TYPE_CHECKING:
    from discretize import Process, System
    from policies import Interval

METHODS = ("auto", "vi", "pi", "mpi", "lp")

Loaded = Source | ModelFile


def solve(
    spec: SpecLike | Loaded,
    overrides: Mapping[str, Any] | None = None,
    method: str = "auto",
    *,
    tolerance: float | None = None,
    cells: int | None = None,
) -> Answer:
    """Find the optimal rule of a spec or of a model written in Python, with its value and its error.

    Parameters
    ----------
    spec : path or mapping
        A spec, as a TOML file or a dictionary. Or a file whose name ends in ``.py``: it is run, and its function
        ``model`` is called.
    overrides : mapping, optional
        New values for the spec's dotted keys, or for the keywords of ``model``.
    method : {"auto", "vi", "pi", "mpi", "lp"}
        The solver: value iteration, policy iteration, modified policy iteration or a linear programme.
    tolerance : float, optional
        The relative error allowed in the value, in place of the spec's own or of the default of `policies.optimise`.
    cells : int, optional
        Solve the one finite model with about so many cells along each continuous axis, as `policies.optimise` does.

    Returns
    -------
    Answer
        Its `converged` is False if the finest grid left more error than the tolerance.

    Raises
    ------
    mdp.InputError
        If the input is wrong, or the user's code raises. The message names the key or the line.
    mdp.ConvergenceError
        If no answer was reached.

    Examples
    --------
    >>> life = {"family": "uniform", "low": 0, "high": 1}
    >>> spec = {"system": "age-replacement", "lifetime": life, "preventive_cost": 1, "failure_cost": 5}
    >>> answer = solve(spec)
    >>> round(answer.value, 4), round(answer.policy["age"].boundaries[0], 3), answer.converged
    (8.0, 0.5, True)
    """
    check_method(method)
    check_cells(cells)

    def compute() -> Answer:
        source = load(spec, overrides, tolerance)
        if isinstance(source, Source):
            return _solve_spec(source, method, cells)
        with refinement_progress() as progress:
            return solve_model_file(source, method, progress, cells)

    return with_warnings(compute)


def simulate(
    spec: SpecLike | Loaded, seed: int = 0, overrides: Mapping[str, Any] | None = None, answer: Answer | None = None
) -> "dict[str, Interval]":
    """Run the physical system, with its true laws and no grid, under the optimal rule or the spec's own.

    Parameters
    ----------
    spec : path or mapping
        A spec or a ``.py`` file, as for `solve`.
    seed : int
        The same seed gives the same intervals.
    overrides : mapping, optional
        As for `solve`.
    answer : Answer, optional
        What `solve` gave for the same input, to save solving again.

    Returns
    -------
    dict of str to policies.Interval
        A confidence interval for "value" and for each measure.

    Raises
    ------
    mdp.InputError
        If the input is wrong, or its system has no simulator.

    Examples
    --------
    >>> life = {"family": "uniform", "low": 0, "high": 1}
    >>> spec = {"system": "age-replacement", "lifetime": life, "preventive_cost": 1, "failure_cost": 5}
    >>> abs(simulate(spec, seed=1)["value"].estimate - 8) < 0.1
    True
    """
    source = load(spec, overrides)
    if isinstance(source, ModelFile):
        answer = answer or solve(source)
        with located(source.changes()):
            return solving.simulate(source.build(), answer, seed)
    if not hasattr(source.system, "simulate"):
        raise InputError(f"system {quoted(source.data['system'])} has no simulator")
    return source.system.simulate(source.validated(), answer or solve(source), seed)


def describe(spec: SpecLike | Loaded, overrides: Mapping[str, Any] | None = None) -> "Process | System":
    """The description behind a spec, for `policies` to optimise, or to evaluate under a rule of your own.

    Parameters
    ----------
    spec : path or mapping
        A spec or a ``.py`` file, as for `solve`.
    overrides : mapping, optional
        As for `solve`.

    Returns
    -------
    discretize.Process or discretize.System
        For a ``.py`` file, the model that its function returns, of whichever kind.

    Raises
    ------
    mdp.InputError
        If the input is wrong, or its system is not one description.

    Examples
    --------
    >>> import policies
    >>> life = {"family": "uniform", "low": 0, "high": 1}
    >>> unit = describe({"system": "age-replacement", "lifetime": life, "preventive_cost": 1, "failure_cost": 5})
    >>> round(policies.optimise(unit).value, 4)
    8.0
    """
    source = load(spec, overrides)
    if isinstance(source, ModelFile):
        return source.build().model
    if not hasattr(source.system, "describe"):
        raise InputError(f"system {quoted(source.data['system'])} is not one continuous system; use solve")
    return source.system.describe(source.validated())


def load(spec: SpecLike | Loaded, overrides: Mapping[str, Any] | None = None, tolerance: float | None = None) -> Loaded:
    """A spec or a Python file, with `overrides` and the tolerance applied."""
    if isinstance(spec, str | os.PathLike) and Path(spec).suffix.lower() == ".py":
        spec = model_file.load(Path(spec))
    if not isinstance(spec, ModelFile):
        return specs.load(spec, {**(overrides or {}), **({} if tolerance is None else {"tolerance": tolerance})})
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError(f"the tolerance is {quoted(tolerance)}; give a relative error between 0 and 1, such as 1e-4")
    return replace(spec.changed(overrides), tolerance=tolerance or spec.tolerance)


def solve_model_file(
    source: ModelFile,
    method: str,
    progress: Callable[[int, float, float], None] | None = None,
    cells: int | None = None,
) -> Answer:
    built = source.build()
    with located(source.changes()):
        return solving.solve(built, method, source.tolerance, progress, cells)


def _solve_spec(source: Source, method: str, cells: int | None) -> Answer:
    checked, solver = source.validated(), source.system.solve
    if cells and "cells" not in inspect.signature(solver).parameters:
        raise InputError(f"system {quoted(source.data['system'])} has no continuous state; leave out the cells")
    with warnings.catch_warnings() if cells else nullcontext():
        if cells and "tolerance" not in checked.model_fields_set:  # one who chooses the cells alone has asked for none
            warnings.filterwarnings("ignore", "the value is .* short of the relative tolerance .* cells")
        answer = judged(solver(checked, method, cells) if cells else solver(checked, method), checked.tolerance)
    if not source.files():
        return answer
    from experiments.fits.inputs import with_fitted_inputs

    return with_fitted_inputs(checked, answer)


def judged(answer: Answer, tolerance: float) -> Answer:
    """The answer with `converged` set from its error and the relative tolerance, unless it is set already."""
    if answer.converged is not None or math.isnan(answer.error):
        return answer
    # No relative error can be had of a value of zero. The solver has then met its own absolute criterion.
    zero = abs(answer.value) <= answer.error == answer.errors.get("solver")
    return replace(answer, converged=bool(zero or answer.error <= tolerance * abs(answer.value)))


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"there is no method {quoted(method)}; {suggestion(method, METHODS, 'methods')}")


def with_warnings(compute: Callable[[], Answer]) -> Answer:
    """The answer, with the warnings raised on the way to it among its own."""
    with captured_warnings() as raised:
        answer = compute()
    return replace(answer, warnings=tuple(dict.fromkeys([*answer.warnings, *raised])))
