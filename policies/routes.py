"""Choosing between the chain and collocation.

The chain is monotone, so it converges whatever the value is like (Barles and Souganidis 1991). Collocation is much
quicker where the value is smooth, but nothing keeps it near the truth elsewhere. So its answer counts only where the
chain agrees.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mdp
from discretize.chain.extrapolation import Extrapolation
from discretize.chain.indicators import tail_part
from discretize.chain.refinement import Chains
from discretize.graph.functions import StateError
from discretize.graph.loops import LoopError
from discretize.graph.nodes import Chooser, Graph
from discretize.scheme.approximation import AT_THE_LIMIT
from discretize.scheme.convergence import Convergence, Figures, Progress, Refinement
from discretize.scheme.ends import UnboundedError
from discretize.scheme.rounds import Rounds
from mdp.limits import TooLargeError
from policies.result import Result

Derive = Callable[[Mapping[str, float]], Mapping[str, float]]

_LARGE_PART = 0.01
"""A chain agrees that the value has no limit if it finds that the ends bring this share of it."""

_REACH = {0: 0.0, 1: 0.0, 2: 2e-5, 3: 1e-2}
"""By the number of continuous variables at once, a relative error that no chain within the budget is likely to beat."""


class Asked(NamedTuple):
    """The keywords of `optimise` and `evaluate`."""

    tolerance: float | None
    method: str = "auto"
    progress: Progress | None = None
    cells: int | None = None
    compare: Sequence[Any] = ()
    derive: Derive | None = None


class Found(NamedTuple):
    """A result, the rounds that led to it, its rule as they ask it, and why they `stopped` if it did not converge."""

    result: Result
    refinement: Refinement
    rule: Chooser
    stopped: str = ""


Refine = Callable[[Refinement], Found]


def routed(graph: Graph, rule: Chooser | None, asked: Asked, figures: Figures, refined: Refine) -> Found:
    """What `refined` makes of collocation, if that may be used and holds, or else of the chains."""
    tolerance = asked.tolerance or graph.default_tolerance
    chains = Chains(graph, tolerance, rule, method=asked.method, cells=asked.cells)
    chains.survey()
    limit, found, unfinished = Extrapolation(chains, None, figures), list[Found](), False
    collocated = partial(_collocated, chains.changed(layouts=dict(chains.layouts)), limit, asked, figures, refined)

    def suffices() -> bool:
        reach = _REACH[graph.dimension]
        return any(each.result.converged or each.result.error < reach * limit.magnitude for each in found)

    if asked.method == "auto" and asked.cells is None and _is_smooth(chains):
        limit.check()
        found, unfinished = collocated(patient=False)
    if not suffices():
        limit.progress = asked.progress
        found.insert(0, refined(limit))
    if unfinished and not suffices():
        found += collocated(patient=True)[0]
    return _finished(min(found, key=lambda each: (not each.result.converged, each.result.error)), limit, tolerance)


def _collocated(
    survey: Chains, limit: Extrapolation, asked: Asked, figures: Figures, refined: Refine, patient: bool
) -> tuple[list[Found], bool]:
    """Collocation's answer, if the chains agree; and whether it was given up while more rounds might have helped."""
    chains = limit.rounds
    rounds = Rounds(survey.graph, survey.tolerance, survey.rule, dict(survey.layouts), survey.last, fault=survey.fault)
    rounds.follow_tails(*chains.tails_to_follow())
    if stinted := not patient and _bends_in_a_plane(survey):
        rounds.memory /= 4
    convergence = Convergence(rounds, asked.progress, figures, math.inf if patient else sum(limit.errors.values()))
    try:
        found = refined(convergence)
        return [found] * limit.agrees(convergence, found.rule), stinted
    except UnboundedError:
        if limit.errors["truncation"] > _LARGE_PART * limit.magnitude:
            raise
    except StateError as fault:
        if fault is not rounds.fault:
            raise
    except (TooLargeError, LoopError, mdp.ConvergenceError):
        pass
    return [], stinted or convergence.gave_up


def _finished(best: Found, limit: Extrapolation, tolerance: float) -> Found:
    """With the last chain, and judged by the tolerance that was asked for."""
    solved, result, stopped = limit.recent[-1].solved, best.result, best.refinement.rounds.stopped
    if solved.unattained:
        warnings.warn(f"{solved.unattained}. The value given is the limit.", stacklevel=6)
    if result.converged and result.error > tolerance * best.refinement.magnitude:
        result = replace(result, converged=False)
    if limit.rounds.eased and result.error < 10 * limit.rounds.tolerance * best.refinement.magnitude:
        stopped = limit.rounds.eased
    elif result.errors.get("rule", 0.0) > 0.9 * result.error:
        stopped = "the rule that was read off does not earn it more closely"
    return best._replace(result=replace(result, model=solved.chain.model, solution=solved.solution), stopped=stopped)


def _bends_in_a_plane(survey: Chains) -> bool:
    """Whether the policy changes inside a plane. The value then bends along a curve, which no panel's edge follows."""
    solved = survey.solved
    planes = (table for table in solved.equations.blocks if len(table.axes) == 2 == survey.graph.dimension)
    choices = (solved.policy.labels[table.span][solved.visits[table.span] > 0] for table in planes)
    return any(np.ptp(labels[labels >= 0]) for labels in choices if (labels >= 0).any())


def _is_smooth(survey: Chains) -> bool:
    """Collocation has one gain for all states, and stands for a diffusion by jumps that a stopping rule can exploit.

    Nor can it reach beyond the last amount, or the last of the tails.
    """
    graph = survey.graph
    if survey.solved.unattained or tail_part(survey.solved) > survey.tolerance / 10:
        return False
    alone = graph.dimension == 1 and any(axis.diffuses for axis in graph.axes.values())  # its chain is quick
    return not (graph.steers_a_diffusion or alone or survey.solved.has_several_gains)


def warned(result: Result, asked: Asked, tolerance: float, why: str = AT_THE_LIMIT) -> Result:
    """The result, with a warning if it misses the tolerance. One who chooses the cells alone has not asked for any."""
    if not result.converged and (asked.cells is None or asked.tolerance):
        known = f"known to ± {result.error:.2g}" if result.error < float("inf") else "of unknown accuracy"
        cause = f"on {asked.cells:,} cells; ask for more" if asked.cells else f"since {why}"
        warnings.warn(f"the value is {known}, short of the relative tolerance {tolerance:g}, {cause}", stacklevel=5)
    return result
