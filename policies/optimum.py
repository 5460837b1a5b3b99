"""The optimal rule of a system with continuous state, and the worth of a given rule, on grids that refine themselves."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import mdp
from discretize import System, Trial, refine
from discretize.problem import MAX_CELLS, Cut, GridSolution, Problem, cut_off
from discretize.refinement import Estimate, Refined
from discretize.system import first_extents
from policies.reading import read_measures, read_rules
from policies.rules import Plane, Regions

DEFAULT_TOLERANCE = {1: 1e-6, 2: 1e-4}

Given = Regions | Plane | str | Callable[..., Any]


@dataclass(frozen=True)
class Result:
    """A rule for each decision, its value, and its long-run measures, each with how far it may be off.

    `errors` splits the value's error into the solver's bound and the estimates for the grid and for cutting off
    unbounded axes. `convergence` holds `(cells, value)` for each grid.
    """

    value: float
    errors: Mapping[str, float]
    policy: Mapping[str, Regions | Plane]
    measures: Mapping[str, float] = field(default_factory=dict)
    measure_errors: Mapping[str, float] = field(default_factory=dict)
    convergence: tuple[tuple[int, float], ...] = ()

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    def __str__(self) -> str:
        lines = [f"{mode}: {rule}" for mode, rule in self.policy.items()]
        lines.append(f"value: {self.value:.9g} ± {self.error:.2g}")
        lines += [f"{name}: {figure:.7g} ± {self.measure_errors[name]:.2g}" for name, figure in self.measures.items()]
        return "\n".join(lines)


def optimise(
    system: System, criterion: Any = None, *, tolerance: float | None = None, method: str = "auto", order: int = 2
) -> Result:
    """The optimal rule, found with every state free to choose, and refined until the value is within `tolerance`.

    The criterion is `mdp.Average()` unless given. The tolerance is relative: by default 1e-6 on one axis and 1e-4 on
    two. `order` is the highest moment of the system's periods that is reported; 0 saves time by skipping all measures.
    """
    cut = cut_off(pose(system, criterion, tolerance, method))
    problem, one_axis = cut.problem, len(system.axes) == 1

    def attempt(cells: int, last: Any) -> Trial[Any]:
        solved = problem.solve(cells, last[0]) if last else cut.coarsest
        rules = read_rules(solved, last and last[0], cut.trusted)
        if one_axis:
            figures = {key: boundary for mode in rules for key, boundary in _boundaries(mode, rules[mode]).items()}
        else:
            rules = {mode: _with_curve_error(rule, last and last[1][mode]) for mode, rule in rules.items()}
            figures = read_measures(problem, solved, order)
        return Trial(solved.value, solved.error, (solved, rules), figures)

    refined = _refined(cut, attempt, 20 * problem.tolerance if one_axis else math.inf)
    solved, rules = refined.result
    if one_axis:
        rules = {mode: _extrapolated(mode, rule, refined.figures, solved) for mode, rule in rules.items()}
    measures = _measures_of(problem, rules, order) if one_axis else refined.figures
    return _result(refined, cut, rules, measures)


def evaluate(
    system: System,
    rules: Mapping[str, Given],
    criterion: Any = None,
    *,
    tolerance: float | None = None,
    method: str = "auto",
    order: int = 2,
) -> Result:
    """The value and measures of given rules, one for each mode that has a choice.

    A rule is a `Regions`, a `Plane`, the name of an action, or a function from the state to one.
    """
    choices = [mode for mode, actions in system.modes.items() if len(actions) > 1]
    if stray := sorted({*rules} - {*system.modes}) or sorted({*choices} - {*rules}):
        raise mdp.InputError(f'mode "{stray[0]}": give one rule for each of the modes {", ".join(choices)}')
    cut = cut_off(_ruled(pose(system, criterion, tolerance, method), rules))
    refined, measures = _evaluated(cut, order, cut.problem.tolerance if len(system.axes) == 1 else math.inf)
    shown = {mode: rule for mode, rule in rules.items() if isinstance(rule, Regions | Plane)}
    return _result(refined, cut, shown, measures)


def pose(system: System, criterion: Any, tolerance: float | None, method: str = "auto") -> Problem:
    if not isinstance(criterion, mdp.Average | mdp.Discounted | mdp.Total | None):
        raise mdp.InputError(
            f"the criterion is {criterion!r}; a continuous system takes Average, Discounted or Total "
            "(for a horizon, make the time left an axis, or solve `system.model(cells)`)"
        )
    if tolerance is not None and not 0 < tolerance < 1:
        raise mdp.InputError(f"tolerance is {tolerance}; give a relative error between 0 and 1, such as 1e-6")
    tolerance = tolerance or DEFAULT_TOLERANCE[len(system.axes)]
    return Problem(system, criterion or mdp.Average(), first_extents(system), tolerance, method)


def _refined(cut: Cut, attempt: Callable[[int, Any], Trial[Any]], figure_tolerance: float) -> Refined[Any]:
    problem = cut.problem
    return refine(
        attempt,
        0.8 * problem.tolerance,  # the rest is the cut's
        cells=problem.cells,
        max_cells=MAX_CELLS[len(problem.spans)],
        floor=problem.floor(cut.coarsest),
        figure_tolerance=figure_tolerance,
    )


def _result(refined: Refined[Any], cut: Cut, rules: Mapping[str, Any], measures: Mapping[str, Estimate]) -> Result:
    return Result(
        refined.value,
        {**refined.errors, "truncation": cut.error},
        rules,
        {name: measure.value for name, measure in measures.items()},
        {name: measure.error for name, measure in measures.items()},
        refined.history,
    )


def _boundaries(mode: str, rule: Any) -> dict[str, float]:
    """The boundaries under names that change with the structure, so that only like is compared with like."""
    return {f"{mode} {rule.actions} {number}": boundary for number, boundary in enumerate(rule.boundaries)}


def _extrapolated(mode: str, rule: Regions, figures: Mapping[str, Estimate], solved: GridSolution) -> Regions:
    """The rule with its boundaries' limits and errors. One seen on too few grids is known only to within cells."""
    nodes = solved.layout.grids[rule.axis].nodes
    estimates = []
    for key, boundary in _boundaries(mode, rule).items():
        node = int(np.searchsorted(nodes, boundary))
        near = float(np.ptp(nodes[max(node - 4, 0) : node + 4]))
        estimates.append(figures[key] if math.isfinite(figures[key].error) else Estimate(boundary, near))
    limits = tuple(estimate.value for estimate in estimates)
    ordered = bool(np.all(np.diff(limits) > 0))
    return replace(rule, boundaries=limits if ordered else rule.boundaries, errors=tuple(e.error for e in estimates))


def _with_curve_error(rule: Any, coarser: Plane | None) -> Plane:
    """The curve's error is its largest move since the coarser grid; failing that, the height of a cell."""
    if rule.curve is None:
        return rule
    error = float(np.diff(rule.points[1]).max())
    if coarser and coarser.curve is not None and (coarser.axes, coarser.actions) == (rule.axes, rule.actions):
        with np.errstate(invalid="ignore"):
            moves = np.abs(np.interp(coarser.points[0], rule.points[0], rule.curve) - coarser.curve)
        error = float(moves[np.isfinite(moves)].max()) if np.isfinite(moves).any() else error
    return replace(rule, curve_error=error)


def _ruled(problem: Problem, rules: Mapping[str, Given]) -> Problem:
    for mode, rule in rules.items():
        if isinstance(rule, Regions | Plane):
            axes = [rule.axis] if isinstance(rule, Regions) else rule.axes
            if sorted(axes) != sorted(problem.spans):
                raise mdp.InputError(
                    f'mode "{mode}": its rule is over {", ".join(axes)}; the axes are {", ".join(problem.spans)}'
                )
    return replace(
        problem,
        rules={mode: _chooser(rule, list(problem.spans)) for mode, rule in rules.items()},
        boundaries={mode: rule.boundaries for mode, rule in rules.items() if isinstance(rule, Regions)},
    )


def _chooser(rule: Given, axes: list[str]) -> Callable[..., Any]:
    if isinstance(rule, Regions):
        return lambda points: np.array(rule.actions)[rule.region(points)]
    if isinstance(rule, Plane):
        halves = [(line[1:] + line[:-1]) / 2 for line in rule.points]
        taken = np.array(rule.actions)[rule.choice]
        return lambda *at: taken[
            tuple(np.searchsorted(half, at[axes.index(a)]) for half, a in zip(halves, rule.axes, strict=True))
        ]
    return np.vectorize((lambda *_: rule) if isinstance(rule, str) else rule, otypes=[object])


def _measures_of(problem: Problem, rules: Mapping[str, Regions], order: int) -> dict[str, Estimate]:
    """The measures of a rule that was found, with errors that cover the doubt in its boundaries."""
    actions = [action for actions in problem.system.modes.values() for action in actions.values()]
    if not (order and (problem.system.periods or any(a.measures for a in actions))) or isinstance(
        problem.criterion, mdp.Total
    ):
        return {}
    problem = replace(problem, criterion=mdp.Average(), method="auto")
    ruled = _ruled(problem, rules)
    nudged = [_ruled(problem, {**rules, mode: other}) for mode, rule in rules.items() for other in _nudges(rule)]
    return _evaluated(Cut(ruled, ruled.solve(ruled.cells), 0.0, ruled.spans), order, 10 * problem.tolerance, nudged)[1]


def _nudges(rule: Regions) -> Iterator[Regions]:
    """The rule with its boundaries moved by their errors: one at a time, or every sixth if there are many."""
    for first in range(min(len(rule.boundaries), 6)):
        moved = np.array(rule.boundaries)
        moved[first::6] += rule.errors[first::6]
        if np.any(moved != rule.boundaries):
            yield replace(rule, boundaries=tuple(np.sort(moved)))


def _evaluated(
    cut: Cut, order: int, figure_tolerance: float, nudged: Sequence[Problem] = ()
) -> tuple[Refined[Any], dict[str, Estimate]]:
    """Refine a problem whose rules are all given.

    Its grids have nodes at the boundaries, so the measures stay second-order accurate although they jump there. Their
    errors also cover what changes on wider axes and in the `nudged` problems.
    """
    problem = cut.problem
    first = read_measures(problem, cut.coarsest, order)

    def attempt(cells: int, last: GridSolution | None) -> Trial[GridSolution]:
        solved = problem.solve(cells, last) if last else cut.coarsest
        return Trial(solved.value, solved.error, solved, read_measures(problem, solved, order) if last else first)

    refined = _refined(cut, attempt, figure_tolerance)
    measures = dict(refined.figures)
    for other, weight in [(problem.widened(), 2.0), *((each, 1.0) for each in nudged)]:
        if other and first:
            for name, figure in read_measures(other, other.solve(other.cells, cut.coarsest), order).items():
                change = abs(figure - first[name]) if math.isfinite(first[name]) else 0.0
                measures[name] = Estimate(measures[name].value, measures[name].error + weight * change)
    return refined, measures
