"""Solving a system under a criterion on one grid, and finding how far its unbounded axes must be modelled."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

import mdp
from discretize import extents
from discretize.assembly import Chooser, Discretised, assemble
from discretize.grids import Extent, Grid
from discretize.layout import Layout
from discretize.refinement import Refined, Trial, refine
from discretize.system import Places, System, initial_state, lay_out
from mdp.arrays import Floats

MAX_CELLS = {1: 2**20, 2: 512}
"""The most cells that refinement puts on an axis, by the number of axes."""

MAX_LP_CELLS = {1: 300, 2: 32}
"""The linear programme writes every convolution out, so on finer grids policy iteration takes over from it."""

_LONGEST_ELASTIC = 1e12
_SCOUTING_CELLS = {1: 4096, 2: 64}


@dataclass(frozen=True, eq=False)
class GridSolution:
    """The solution on one grid. `value` is the criterion at the start, and `error` the solver's bound on it."""

    discretised: Discretised
    solution: mdp.Solution
    value: float
    error: float

    @property
    def layout(self) -> Layout:
        return self.discretised.layout

    def by_mode(self, per_state: Floats, mode: str) -> Floats:
        """One mode's part of an array over all states, with a dimension for each axis."""
        own = per_state[self.layout.states[mode]]
        return own.reshape(self.layout.shape if len(own) > 1 else (1,) * len(self.layout.shape))

    @cached_property
    def _regret(self) -> Floats:
        return np.append(mdp.action_values(self.discretised.model, self.solution), np.inf)

    def regret(self, mode: str) -> dict[str, Floats]:
        """How much worse than the best each action is at each node; infinite where it is not allowed."""
        pairs = self.discretised.pairs[mode]
        shape = self.by_mode(self.solution.values, mode).shape
        return {name: self._regret[own].reshape(shape) for name, own in pairs.items()}

    def values_on(self, layout: Layout) -> Floats:
        """The values carried over to another grid, to start its solve from."""
        values = np.nan_to_num(self.solution.values, posinf=0.0, neginf=0.0)
        parts = [resample(self.by_mode(values, mode), self.layout.grids, layout.grids) for mode in layout.modes]
        return np.concatenate([part.ravel() for part in parts])


def resample(values: Floats, source: Mapping[str, Grid], target: Mapping[str, Grid]) -> Floats:
    """A function on the nodes of one grid, interpolated at those of another."""
    if values.size == 1:
        return values
    for axis in source:
        index, share = source[axis].between(target[axis].nodes)
        values = (np.moveaxis(values, 0, -1)[..., index] * share).sum(axis=-1)
    return values


@dataclass(frozen=True, eq=False)
class Problem:
    """A system, a criterion and the extent of each axis. A mode in `rules` does not choose freely."""

    system: System
    criterion: Any
    spans: Mapping[str, Extent]
    tolerance: float
    method: str = "auto"
    rules: Mapping[str, Chooser] = field(default_factory=dict)
    jumps: Places = field(default_factory=dict)
    kinks: Places = field(default_factory=dict)

    @property
    def cells(self) -> int:
        """The cells of the coarsest grid, on the axis that has most."""
        return max(span.total_cells for span in self.spans.values())

    @property
    def discount(self) -> float:
        """The discount rate. A factor counts per unit of time, so that steps which take none are not discounted."""
        if not isinstance(self.criterion, mdp.Discounted):
            return 0.0
        return self.criterion.rate or -math.log(self.criterion.factor or 1e-300)

    @property
    def measured(self) -> bool:
        """Whether there are long-run measures to report."""
        named = any(action.measures for actions in self.system.modes.values() for action in actions.values())
        return (named or bool(self.system.periods)) and not isinstance(self.criterion, mdp.Total)

    def layout(self, cells: int) -> Layout:
        return lay_out(self.system, self.spans, cells / self.cells, self.jumps, self.kinks)

    def discretised(self, layout: Layout, **options: Any) -> Discretised:
        return assemble(layout, initial_state(self.system, layout), self.rules, **options)

    def solve(self, cells: int, previous: GridSolution | None = None) -> GridSolution:
        discretised = self.discretised(self.layout(cells), discount=self.discount)
        criterion, scale = (mdp.Average(), self.discount) if self.discount else (self.criterion, 1.0)
        method = self.method
        if method == "lp" and cells > max(self.cells, MAX_LP_CELLS[len(self.spans)]):
            warnings.warn("the LP solved the coarse grids, and policy iteration refined its answer", stacklevel=2)
            method = "pi"
        start = previous.values_on(discretised.layout) if previous else None
        solution = mdp.solve(discretised.model, criterion, method, rtol=self.tolerance / 100, start=start)
        found = solution.gain if isinstance(criterion, mdp.Average) else solution.values
        value, lower, upper = (float(array[discretised.model.initial]) / scale for array in (found, *solution.bounds))
        if not math.isfinite(value):
            raise mdp.InputError("no policy is sure to reach the goal from the start; check the modes in `until`")
        return GridSolution(discretised, solution, value, max(value - lower, upper - value))

    def reaching(self, cells: int) -> "Problem":
        """The problem with a coarsest grid of about `cells` cells, or as it is if that has more."""
        times = max(cells // self.cells, 1)
        return replace(self, spans={axis: replace(s, cells=times * s.cells) for axis, s in self.spans.items()})

    def widened(self) -> "Problem | None":
        """The problem with its unbounded axes modelled further, if it has any."""
        if not any(any(span.open_ends) for span in self.spans.values()):
            return None
        return replace(self, spans={axis: span.widened() for axis, span in self.spans.items()})

    def stretched(self, first: Mapping[str, Extent]) -> "Problem":
        """The problem with as few cells as at `first` on its elastic axes, unless they have grown beyond reason."""
        coarse = {
            axis: replace(span, cells=first[axis].cells)
            for axis, span in self.spans.items()
            if span.elastic and any(span.open_ends) and span.high - span.low < _LONGEST_ELASTIC
        }
        return replace(self, spans={**self.spans, **coarse}) if coarse else self

    def floor(self, solved: GridSolution) -> float:
        """An error small enough to accept when the value is near zero, because it is zero or costs cancel."""
        model = solved.discretised.model
        if not isinstance(solved.solution.criterion, mdp.Average):
            return 1e-12 * float(np.abs(model.cost).max())
        scale = 1e-12 * float(np.abs(model.cost).sum() / model.time.sum())
        if model.cost.min() < 0 < model.cost.max():
            turnover = mdp.occupation(model, solved.solution.policy) @ np.abs(model.cost)
            scale = max(scale, 0.01 * self.tolerance * float(turnover))
        return scale / (self.discount or 1.0)


@dataclass(frozen=True)
class Cut:
    """A problem whose axes reach far enough, its coarsest solution, and what cutting them off may cost.

    Near the end of an axis that drifts on, the cut bends the policy. `trusted` is the part clear of that.
    """

    problem: Problem
    coarsest: GridSolution
    error: float
    trusted: Mapping[str, Extent]

    def refine(self, attempt: Callable[[int, Any], Trial[Any]], figure_tolerance: float = math.inf) -> Refined[Any]:
        return refine(
            attempt,
            0.8 * self.problem.tolerance,  # the rest is allowed to the cut
            cells=self.problem.cells,
            max_cells=MAX_CELLS[len(self.problem.spans)],
            floor=self.problem.floor(self.coarsest),
            figure_tolerance=figure_tolerance,
        )


def cut_off(problem: Problem) -> Cut:
    """Widen the unbounded axes until that leaves the value as it is."""
    solved = problem.solve(problem.cells)
    drifting = any(
        np.logical_and(span.open_ends, extents.drifts(problem.system.modes, axis)).any()
        for axis, span in problem.spans.items()
    )
    first = problem.spans
    while wider := problem.widened():
        further = wider.solve(wider.cells, solved)
        error = 2 * abs(further.value - solved.value)
        if _agree(problem, solved, further):
            if not drifting:
                return Cut(problem, solved, error, problem.spans)
            if not (news := _look_beyond(wider, further)):
                return Cut(wider, further, error, problem.spans)
            wider, further = news
        elif (coarser := wider.stretched(first)) is not wider:
            wider, further = coarser, coarser.solve(coarser.cells, further)
        elif not _within(wider, MAX_CELLS[len(problem.spans)] // 16, extents.MAX_LATTICES + 8):
            ends = ", ".join(f"{axis} in ({span.low:.4g}, {span.high:.4g})" for axis, span in wider.spans.items())
            raise mdp.ConvergenceError(
                f"with {ends} the value is {further.value:.7g}, and it still moves by {error / 2:.2g} as the range "
                "widens; check that a policy keeps the system stable, give the axis ends, or raise the tolerance"
            )
        problem, solved = wider, further
    return Cut(problem, solved, 0.0, problem.spans)


def _look_beyond(problem: Problem, solved: GridSolution) -> tuple[Problem, GridSolution] | None:
    """The first much wider problem with another value: an action may pay only far out, as felling a tree does."""
    if not (any(span.lattices > 1 for span in problem.spans.values()) or _runs_off(problem, solved)):
        return None  # an even grid is dear to widen, and is worth it only for a process that heads out of it
    wider, further = problem, solved
    with suppress(mdp.InputError, mdp.ConvergenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so far out, the user's functions may overflow
        while _within(wider, _SCOUTING_CELLS[len(wider.spans)], extents.MAX_LATTICES) and (step := wider.widened()):
            wider, further = step, step.solve(step.cells, further)
            if not _agree(problem, solved, further):
                return wider, further
    return None


def _runs_off(problem: Problem, solved: GridSolution) -> bool:
    """Whether the process makes a good share of its steps, in the long run, at a cut-off end."""
    model = solved.discretised.model
    if not isinstance(solved.solution.criterion, mdp.Average):
        return False
    visits = np.bincount(model.states, mdp.occupation(model, solved.solution.policy)).astype(float)
    at_ends = sum(
        own.take([0, -1], axis).compress(span.open_ends, axis).sum()
        for mode in solved.layout.modes
        if (own := solved.by_mode(visits, mode)).size > 1
        for axis, span in enumerate(problem.spans.values())
    )
    return bool(at_ends > 1e-6 * visits.sum())


def _agree(problem: Problem, solved: GridSolution, further: GridSolution) -> bool:
    allowed = problem.tolerance * abs(solved.value) / 5 + problem.floor(solved) + 2 * (solved.error + further.error)
    return 2 * abs(further.value - solved.value) <= allowed


def _within(problem: Problem, cells: int, lattices: int) -> bool:
    return problem.cells <= cells and all(span.lattices <= lattices for span in problem.spans.values())
