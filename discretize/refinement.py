"""Doubling a grid until the numbers computed on it settle."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from mdp import ConvergenceError

T = TypeVar("T")


class Estimate(NamedTuple):
    """A number and how far it may be from the truth.

    Attributes
    ----------
    value, error : float

    Examples
    --------
    >>> from discretize import Estimate
    >>> value, error = Estimate(2.5, 1e-6)
    """

    value: float
    error: float


@dataclass(frozen=True)
class Trial(Generic[T]):
    """What one grid gave, for `refine`, which has an example.

    Parameters
    ----------
    value : float
    error : float
        The solver's bound on `value`.
    result : object
        Whatever the caller wants back from the finest grid.
    figures : dict, optional
        Further numbers to extrapolate, such as boundaries and measures. One may be missing on some grids.
    """

    value: float
    error: float
    result: T
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Refined(Generic[T]):
    """The limit of ever finer grids, as `refine` returns it.

    Attributes
    ----------
    value : float
    errors : dict
        The parts of `error`: "solver" and "discretisation".
    figures : dict of Estimate
    history : tuple
        `(cells, value)` for each grid that was tried.
    result : object
        That of the finest grid's `Trial`.
    """

    value: float
    errors: Mapping[str, float]
    figures: Mapping[str, Estimate]
    history: tuple[tuple[int, float], ...]
    result: T

    @property
    def error(self) -> float:
        """How far the value may be from the limit."""
        return sum(self.errors.values())


def extrapolate(values: Sequence[float]) -> Estimate:
    """The limit of a second-order method from its values on grids that double.

    Richardson's step removes the smooth part of the error. A kink between two nodes leaves a part that varies
    erratically, so the error is taken from the last two changes, which are unlikely both to be small by chance.
    Even so, the step is never credited with removing more than 99% of the error.

    Parameters
    ----------
    values : sequence of float
        From the coarsest grid to the finest.

    Returns
    -------
    Estimate
        Its error is infinite with fewer than four values.

    Examples
    --------
    >>> from discretize import extrapolate
    >>> extrapolate([1 + 1 / cells**2 for cells in (2, 4, 8, 16)]).value
    1.0
    """
    if len(values) < 4:
        return Estimate(values[-1], math.inf)
    if not all(map(math.isfinite, values[-4:])):
        return Estimate(values[-1], 0.0 if values[-1] == values[-2] else math.inf)
    older, old, new = (fine + (fine - coarse) / 3 for coarse, fine in zip(values[-4:-1], values[-3:], strict=True))
    return Estimate(new, max(2 * abs(new - old), abs(old - older) / 2, abs(new - values[-1]) / 100))


def refine(
    attempt: Callable[[int, T | None], Trial[T]],
    tolerance: float = 1e-6,
    *,
    cells: int = 32,
    max_cells: int = 2**20,
    floor: float = 0.0,
    figure_tolerance: float | None = None,
) -> Refined[T]:
    """Double a grid of your own until the value is within a tolerance, with Richardson's extrapolation.

    The method on each grid should be of second order. A `Process` does not need this: it refines itself.

    Parameters
    ----------
    attempt : callable
        From the number of cells and the last grid's `result`, or None at first, to a `Trial`.
    tolerance : float
        The relative error allowed in the value.
    cells, max_cells : int
        The sizes of the first grid and of the largest.
    floor : float
        An absolute error that is accepted too, for values near zero.
    figure_tolerance : float, optional
        Once the value has settled, up to three more grids go to bringing the figures within this, relatively; by
        default ten times `tolerance`. One that stays short of it comes back with the error that it has.

    Returns
    -------
    Refined
        The extrapolated value and figures, with their errors.

    Raises
    ------
    mdp.ConvergenceError
        If the largest grid does not meet the tolerance.

    Examples
    --------
    >>> import numpy as np
    >>> from discretize import Trial, refine
    >>> def area(cells, previous):
    ...     x = np.linspace(0, np.pi, cells + 1)
    ...     return Trial(float(np.trapezoid(np.sin(x), x)), 0.0, None)
    >>> found = refine(area)
    >>> abs(found.value - 2) <= found.error <= 2e-6
    True
    """
    found = doubled(attempt, tolerance, cells, max_cells, floor, figure_tolerance)
    if not found.error <= max(tolerance * abs(found.value), floor):
        raise ConvergenceError(
            f"on the finest grid, of {found.history[-1][0]:,} cells, the value is {found.value:.10g} ± "
            f"{found.error:.2g}, short of the relative tolerance {tolerance:g}; ask for a larger tolerance",
            (found.value - found.error, found.value + found.error),
        )
    return found


def doubled(
    attempt: Callable[[int, T | None], Trial[T]],
    tolerance: float,
    cells: int,
    max_cells: int,
    floor: float,
    figure_tolerance: float | None,
    progress: Callable[[int, float, float], None] | None = None,
) -> Refined[T]:
    """What `refine` finds, whether or not the largest grid meets the tolerance."""
    wanted = 10 * tolerance if figure_tolerance is None else figure_tolerance
    history: list[tuple[int, float]] = []
    series: dict[str, list[float]] = {}
    result, spare = None, 3
    while True:
        trial = attempt(cells, result)
        result = trial.result
        history.append((cells, trial.value))
        series = {name: [*series.get(name, []), figure] for name, figure in trial.figures.items()}
        value, error = extrapolate([value for _, value in history])
        figures = {name: extrapolate(values) for name, values in series.items()}
        if progress:
            progress(cells, value, error + trial.error)
        met = error + trial.error <= max(tolerance * abs(value), floor)
        settled = not spare or all(f.error <= wanted * abs(f.value) for f in figures.values())
        if (met and settled) or 2 * cells > max_cells:
            return Refined(value, {"solver": trial.error, "discretisation": error}, figures, tuple(history), result)
        spare = max(spare - met, 0)
        cells *= 2
