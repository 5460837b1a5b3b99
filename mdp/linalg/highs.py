"""Linear programmes by HiGHS, in a way that Ctrl-C can stop."""

from functools import cache
from threading import Event, Thread
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp.arrays import Floats, Matrix

_QUICK = 5_000  # non-zeros; a smaller programme is solved before anyone could interrupt it
_WAYS: list[dict[str, Any]] = [
    {"simplex_dual_edge_weight_strategy": 1},  # on long chains, steepest edges cost more than they save
    {"simplex_strategy": 4},  # the primal method
    {"presolve": "off"},  # presolving multiplies small probabilities into ones that HiGHS cannot hold
    {"presolve": "off", "solver": "ipm"},
]
"""The options that are tried in turn, since each may lose its way among coefficients of many orders."""


class LinearOptimum(NamedTuple):
    """The variables, and for each row how much the minimum rises with its bound."""

    variables: Floats
    duals: Floats


def minimise(
    cost: Floats, rows: Matrix, lower: ArrayLike, upper: ArrayLike, least: ArrayLike = 0.0, **options: float | str
) -> LinearOptimum | None:
    """Minimise `cost @ x` with `lower <= rows @ x <= upper` and `x >= least`. `None` if no optimum is found."""
    import highspy

    matrix, programme, solver = sp.csc_array(rows), highspy.HighsLp(), highspy.Highs()
    programme.num_row_, programme.num_col_ = height, width = matrix.shape
    programme.col_cost_, programme.col_lower_, programme.col_upper_ = (
        cost,
        np.full(width, least),
        np.full(width, np.inf),
    )
    programme.row_lower_, programme.row_upper_ = np.full(height, lower), np.full(height, upper)
    entries = programme.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    for name, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, value)
    if solver.passModel(programme) == highspy.HighsStatus.kError:
        return None
    if matrix.nnz < _QUICK:
        solver.run()
    else:
        _run_interruptibly(solver)
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    found = solver.getSolution()
    return LinearOptimum(np.array(found.col_value), np.array(found.row_dual))


@cache
def interruptible_highs() -> Any:
    """A solver for `cvxpy.Problem.solve`. cvxpy's own interface to HiGHS cannot be stopped once it runs."""
    from cvxpy import settings
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.highs_conif import HIGHS

    class Interruptible(HIGHS):
        def name(self) -> str:
            return "INTERRUPTIBLE_HIGHS"

        def solve_via_data(self, data: Any, *_: Any, **__: Any) -> Any:
            upper = data[settings.B]
            lower = np.where(np.arange(len(upper)) < data[settings.DIMS].zero, upper, -np.inf)
            tries = (minimise(data[settings.C], data[settings.A], lower, upper, -np.inf, **way) for way in _WAYS)
            return data[settings.C], next(filter(None, tries), None)

        def invert(self, results: Any, inverse_data: Any) -> Any:
            cost, found = results
            if found is None:
                return failure_solution(settings.INFEASIBLE)
            value = cost @ found.variables + inverse_data[settings.OFFSET]
            return Solution(settings.OPTIMAL, value, {inverse_data[self.VAR_ID]: found.variables}, {}, {})

    return Interruptible()


def _run_interruptibly(solver: Any) -> None:
    """Python notices Ctrl-C only between its own steps, so HiGHS runs on another thread, which is then told to stop."""
    done = Event()

    def run() -> None:
        try:
            solver.run()
        finally:
            done.set()

    solver.HandleUserInterrupt = True
    Thread(target=run, name="sojourn-highs", daemon=True).start()
    try:
        while not done.wait(0.1):
            pass
    except BaseException:
        solver.cancelSolve()
        done.wait(0.5)
        raise
