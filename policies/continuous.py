"""The one loop for a description with continuous state: discretise, solve, read, verify, estimate, refine."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from discretize import Estimate
from discretize.graph.loops import LoopError
from discretize.graph.nodes import Chooser, Graph
from discretize.scheme.convergence import Figures, Refinement, measures_of
from discretize.scheme.sampling import Sampler
from discretize.scheme.solved import Solved
from mdp.solvers.unlisted import COST
from policies.result import Result, quantity, with_measures
from policies.routes import Asked, Found, routed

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


def optimum(graph: Graph, read: Reader, asked: Asked, figures: Figures = measures_of) -> Found:
    """The best rule, with its value and its measures."""
    return routed(graph, None, asked, figures, lambda refinement: _refined(refinement, read))


def _refined(refinement: Refinement, read: Reader) -> Found:
    """Refine until the value, the rule that is read off and what that rule earns are all within the tolerance."""
    tolerance, density, spare, read_at = refinement.rounds.tolerance, 1, SPARE_ROUNDS, None
    loss: float | None = math.inf
    for _ in refinement:
        before = loss or math.inf
        cheap, spare = spare > 0 and refinement.converged and refinement.recent[-1].scheme.is_small, spare - 1
        if cheap and not refinement.figures_within(MEASURES * tolerance):
            continue
        (reading, loss, density), read_at = _verified(refinement, read, density), refinement.recent[-1]
        earned = loss is None or sum(refinement.errors.values()) + loss <= tolerance * refinement.magnitude
        vague = cheap and reading.doubt > BOUNDARIES * tolerance
        stalled = spare < -1 and not (loss or 0.0) < 0.6 * before
        if (earned or stalled) and not vague and not refinement.rounds.missed_states:
            break
        refinement.rounds.widen = not earned
    if read_at is not refinement.recent[-1]:
        reading, loss, _ = _verified(refinement, read, density)
    result = concluded(refinement, reading.policy, {} if loss is None else {"rule": loss})
    errors = {
        name: error + 2 * abs(reading.measures.get(name, result.measures[name]) - result.measures[name])
        for name, error in result.measure_errors.items()
        if math.isfinite(result.measures[name])
    }
    return Found(replace(result, measure_errors={**result.measure_errors, **errors}), refinement, reading.rule)


def samplers(refinement: Refinement, finest: Solved | None = None, caution: float = 0.0) -> tuple[Sampler, Sampler]:
    """`caution` is the margin for options that take no time, relative to the usual values."""
    if finest:
        return refinement.sampler(finest), refinement.sampler(finest)
    coarse, fine = (each.optimum.solved for each in refinement.recent)
    margin = caution * fine.typical
    doubt = max(refinement.doubt, 100 * caution)
    return refinement.sampler(fine, doubt, margin), refinement.sampler(coarse, 0.0, margin)


def _verified(refinement: Refinement, read: Reader, density: int) -> tuple[Reading, float | None, int]:
    """The rule, and by how much it misses the value when it is evaluated as it stands. More points may lessen that."""
    best, previous, caution = refinement.recent[-1].optimum, math.inf, 0.0
    while True:
        reading = read(samplers(refinement, caution=caution), density)
        try:
            earned = refinement.under(reading.rule)
        except LoopError:
            if caution > 1e-3:
                raise
            caution = 30 * caution or refinement.rounds.tolerance
            continue
        if earned is None:
            return reading, None, density
        # One of a mixture is best for the cost with the bounded measures priced in, and is judged by that.
        reference = best.solved.answer if best.mixture else best.value
        weights = best.solved.weights if best.mixture else np.eye(len(earned.totals))[COST]
        loss = abs(refinement.in_user_terms(float(earned.totals @ weights) - reference))
        spent = sum(refinement.errors.values())
        enough = max(refinement.rounds.tolerance * refinement.magnitude - spent, spent / 10)
        if loss <= enough or loss > previous / 2 or density == 4 or not reading.interpolates:
            return replace(reading, measures={} if best.mixture else measures_of(earned)), loss, density
        density, previous = 2 * density, loss


def evaluation(graph: Graph, rule: Chooser, shown: Any, asked: Asked, figures: Figures = measures_of) -> Found:
    """The value and the measures of a rule, which the result has as the policy `shown`."""

    def refined(refinement: Refinement) -> Found:
        for spare, _ in zip(range(SPARE_ROUNDS, -1, -1), refinement, strict=False):
            small = spare and refinement.recent[-1].scheme.is_small
            if not small or refinement.figures_within(10 * refinement.rounds.tolerance):
                break
        return Found(concluded(refinement, shown, {}), refinement, rule)

    return routed(graph, rule, asked, figures, refined)


def concluded(refinement: Refinement, policy: Any, more_errors: Mapping[str, float]) -> Result:
    graph, errors, figures = refinement.graph, {**refinement.errors, **more_errors}, refinement.figures
    result = Result(
        refinement.value,
        errors,
        policy,
        convergence=tuple(refinement.history),
        quantity=quantity(graph.maximise, bool(graph.discount), graph.total),
        converged=sum(errors.values()) <= refinement.rounds.tolerance * refinement.magnitude,
        shadow_prices={name[1]: figure.value for name, figure in figures.items() if isinstance(name, tuple)},
    )
    return with_measures(result, {name: figure for name, figure in figures.items() if isinstance(name, str)})


def long_run_measures(
    graph: Graph, rule: Chooser, other: Chooser | None, tolerance: float, figures: Figures = measures_of
) -> dict[str, Estimate]:
    """A rule's measures on a graph without discounting. The `other` rule, from a coarser round, shows its doubt."""
    refinement = evaluation(graph, rule, {}, Asked(10 * tolerance), figures).refinement
    moved, same = (refinement.under(each) if other else None for each in (other or rule, rule))
    changed, own = (figures(each) if each else {} for each in (moved, same))
    return {
        name: Estimate(x, error + (2 * abs(changed.get(name, x) - own.get(name, x)) if math.isfinite(x) else 0.0))
        for name, (x, error) in refinement.figures.items()
    }
