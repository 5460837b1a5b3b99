"""The one path for a description with continuous state: discretise, solve, read, verify, refine."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from discretize import Estimate
from discretize.graph.nodes import Chooser, Graph
from discretize.scheme.convergence import Convergence, Figures, Progress, measures_of
from discretize.scheme.iteration import LoopError, Solved, typical
from discretize.scheme.rounds import Rounds
from discretize.scheme.sampling import Sampler
from discretize.scheme.tables import TIME
from policies.result import Result, quantity

SPARE_ROUNDS = 3
"""Once the value is within the tolerance, at most this many more go to the boundaries and the measures."""

BOUNDARIES, MEASURES = 20, 100
"""Those are wanted within these multiples of the tolerance, relatively."""


@dataclass(frozen=True)
class Reading:
    """A policy as the user gets it, the same as a rule to follow, and the largest relative error of its boundaries.

    If it `interpolates` between points, more of them may make it better. `measures` are those under the rule, once it
    has been evaluated.
    """

    policy: Any
    rule: Chooser
    doubt: float
    interpolates: bool = False
    measures: Mapping[str, float] = field(default_factory=dict)


Reader = Callable[[tuple[Sampler, Sampler], int], Reading]
"""From the last two solutions, the finer first, and a density of points."""


def default_tolerance(graph: Graph) -> float:
    return 1e-6 if graph.dimension < 3 else 1e-4


def optimum(
    graph: Graph, read: Reader, tolerance: float, method: str, progress: Progress | None, figures: Figures = measures_of
) -> tuple[Result, Convergence, Reading]:
    """Refine until the value, the rule that is read off and what that rule earns are all within the tolerance."""
    if method not in ("auto", "pi"):
        warnings.warn(
            f'continuous state is solved by policy iteration; "{method}" applies to finite models', stacklevel=4
        )
    convergence, density, spare = (
        Convergence(Rounds(graph, tolerance), progress, figures),
        1,
        SPARE_ROUNDS,
    )
    reading, loss, read_at = None, None, 0
    for _ in convergence:
        cheap = spare > 0 and convergence.converged and convergence.recent[-1].optimum.solved.equations.scheme.is_small
        spare -= 1
        if cheap and not convergence.figures_within(MEASURES * tolerance):
            continue
        reading, loss, density = _verified(convergence, read, density)
        read_at, earned = (
            len(convergence.history),
            loss is None or sum(convergence.errors.values()) + loss <= tolerance * convergence.magnitude,
        )
        if (
            (earned or spare < -1)
            and not (cheap and reading.doubt > BOUNDARIES * tolerance)
            and not convergence.rounds.missed_states
        ):
            break
        convergence.rounds.widen = not earned
    if reading is None or read_at < len(convergence.history):
        reading, loss, _ = _verified(convergence, read, density)
    result = concluded(convergence, reading.policy, {} if loss is None else {"rule": loss})
    errors = {
        name: error + 2 * abs(reading.measures.get(name, result.measures[name]) - result.measures[name])
        for name, error in result.measure_errors.items()
        if math.isfinite(result.measures[name])
    }
    return replace(result, measure_errors={**result.measure_errors, **errors}), convergence, reading


def samplers(convergence: Convergence, finest: Solved | None = None, caution: float = 0.0) -> tuple[Sampler, Sampler]:
    """`caution` is the margin for options that take no time, relative to the usual values."""
    if finest:
        return Sampler(finest), Sampler(finest)
    coarse, fine = (each.optimum.solved for each in convergence.recent)
    margin = caution * typical(fine)
    return Sampler(fine, max(convergence.doubt, 100 * caution), margin), Sampler(coarse, 0.0, margin)


def _verified(convergence: Convergence, read: Reader, density: int) -> tuple[Reading, float | None, int]:
    """The rule, and by how much it misses the value when it is evaluated as it stands. More points may lessen that."""
    best, previous, caution = convergence.recent[-1].optimum, math.inf, 0.0
    while True:
        reading = read(samplers(convergence, caution=caution), density)
        try:
            earned = convergence.under(reading.rule)
        except LoopError:
            if caution > 1e-3:
                raise
            caution = 30 * caution or convergence.rounds.tolerance
            continue
        if earned is None:
            return reading, None, density
        # One of a mixture is best for the cost with the bounded measures priced in, and is judged by that.
        reference = best.solved.answer if best.mixture else best.value
        weights = best.solved.weights if best.mixture else np.eye(len(earned.totals))[TIME + 1]
        loss = abs(convergence.in_user_terms(float(earned.totals @ weights) - reference))
        spent = sum(convergence.errors.values())
        enough = max(convergence.rounds.tolerance * convergence.magnitude - spent, spent / 10)
        if loss <= enough or loss > previous / 2 or density == 4 or not reading.interpolates:
            return replace(reading, measures={} if best.mixture else measures_of(earned)), loss, density
        density, previous = 2 * density, loss


def evaluation(
    graph: Graph, rule: Chooser, tolerance: float, progress: Progress | None = None, figures: Figures = measures_of
) -> Convergence:
    convergence, spare = Convergence(Rounds(graph, tolerance, rule), progress, figures), SPARE_ROUNDS
    for _ in convergence:
        small = convergence.recent[-1].optimum.solved.equations.scheme.is_small
        if not (spare and small) or convergence.figures_within(10 * tolerance):
            break
        spare -= 1
    return convergence


def warn_unless(error: float, tolerance: float, magnitude: float) -> bool:
    """Whether the error is within the relative tolerance, with a warning if it is not."""
    if not (converged := error <= tolerance * magnitude):
        warnings.warn(
            f"the value is known to ± {error:.2g}, short of the relative tolerance {tolerance:g}, when the grid "
            "reaches its limit; ask for a larger tolerance to stop sooner",
            stacklevel=5,
        )
    return converged


def concluded(convergence: Convergence, policy: Any, more_errors: Mapping[str, float]) -> Result:
    graph, errors = convergence.graph, {**convergence.errors, **more_errors}
    converged = warn_unless(sum(errors.values()), convergence.rounds.tolerance, convergence.magnitude)
    figures = convergence.figures
    result = Result(
        convergence.value,
        errors,
        policy,
        convergence=tuple(convergence.history),
        quantity=quantity(graph.maximise, bool(graph.discount), graph.total),
        converged=converged,
        shadow_prices={name[1]: figure.value for name, figure in figures.items() if isinstance(name, tuple)},
    )
    return with_measures(result, {name: figure for name, figure in figures.items() if isinstance(name, str)})


def with_measures(result: Result, measures: Mapping[str, Estimate]) -> Result:
    errors = {name: measure.error for name, measure in measures.items() if math.isfinite(measure.error)}
    return replace(result, measures={name: measure.value for name, measure in measures.items()}, measure_errors=errors)


def long_run_measures(
    graph: Graph, rule: Chooser, other: Chooser | None, tolerance: float, figures: Figures = measures_of
) -> dict[str, Estimate]:
    """A rule's measures on a graph without discounting. The `other` rule, from a coarser round, shows its doubt."""
    convergence = evaluation(graph, rule, 10 * tolerance, figures=figures)
    moved = convergence.under(other) if other else None
    changes = figures(moved) if moved else {}
    return {
        name: Estimate(value, error + (2 * abs(changes.get(name, value) - value) if math.isfinite(value) else 0.0))
        for name, (value, error) in convergence.figures.items()
    }
