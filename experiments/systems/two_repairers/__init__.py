"""A unit with cold spares, a regular repairer, and an expert who costs more: when to call her, and when to keep her."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import policies
from experiments.answer import Alternative, Answer
from experiments.runtime.progress import refinement_progress
from experiments.systems._shared import PRECISION
from experiments.systems.two_repairers import patience
from experiments.systems.two_repairers.description import describe, under_rule
from experiments.systems.two_repairers.patience import KINDS, Progress, figures
from experiments.systems.two_repairers.spec import Rule, Spec

__all__ = ["Spec", "describe", "figures", "simulate", "solve", "under_rule"]

AXIS = "the number of failed units"
MAX_SPARES_COMPARED = (1000, 10, 3)
"""By the number of ages that run at once: up to how many spares a rule is shown beside the best of all rules."""


def solve(spec: Spec, method: str = "auto", cells: int | None = None) -> Answer:
    with refinement_progress() as progress:
        if spec.rule is None:
            return _free(spec, method, cells, progress)
        return _given(spec, spec.rule, method, cells, progress)


def _tolerance(spec: Spec, rule: Rule | None) -> float:
    """As for any process, the default is looser for an optimum over three ages. Without any, accuracy costs nothing."""
    ages = spec.ages(rule)
    if ages == 3 and rule is None and "tolerance" not in spec.model_fields_set:
        return 1e-4
    return spec.tolerance if ages else min(spec.tolerance, 1e-9)


def _answer(result: policies.Result, tolerance: float) -> Answer:
    return Answer(
        "profit per time",
        result.value,
        result.errors,
        measures=result.measures,
        measure_errors=result.measure_errors,
        convergence=result.convergence,
        converged=result.converged or result.error <= tolerance * abs(result.value),
        model=result.model,
    )


def _free(spec: Spec, method: str, cells: int | None, progress: Progress) -> Answer:
    tolerance = _tolerance(spec, None)
    result = policies.optimise(describe(spec), tolerance=tolerance, method=method, progress=progress, cells=cells)
    answer = _answer(result, tolerance)
    if spec.ages(None):
        return replace(answer, policy=result.policy)
    call = _regions(result.policy, "away", ("wait", "call"), spec.spares + 1)
    keep = _regions(result.policy, "done", ("dismiss", "keep"), spec.spares)
    only_when_down = call.actions == ("wait", "call") and call.boundaries[0] > spec.spares
    words = [
        f"Call the expert {'only when the system is down' if only_when_down else call.where('call')}",
        {
            "always": "Keep her until nothing is left to repair",
            "never": "Send her away after each job",
        }.get(keep.where("keep"), f"After each of her jobs, keep her {keep.where('keep')}"),
    ]
    answer = replace(answer, words=words, policy={"call": call, "keep": keep})
    if spec.facilities == 2:
        return answer
    classes, others = list(product((True, False), KINDS)), []
    for stays, kind in classes:
        mean, found = patience.best(spec, stays, kind)
        if spec.spares > patience.MANY_SPARES:
            progress(2 * spec.spares + 2, result.value, result.error)
        shown = {0: "none", math.inf: "unlimited"}.get(mean, f"{mean:.4g}")
        key, text = f"best_{'stays' if stays else 'leaves'}_{kind}", patience.name(stays, kind).capitalize()
        others.append(Alternative(key, f"{text} (best: {shown})", found.value, found.error, {"patience": mean}))
    curves = patience.curves(spec, classes, others[0].details["patience"])
    return replace(answer, alternatives=others, tables={"patience": curves})


def _regions(policy: policies.Policy, expert: str, actions: tuple[str, str], most: int) -> policies.Regions:
    """One decision over the number of failed units. Where the policy has no choice, she must come."""
    levels, forced = range(1, most + 1), {"wait": [math.inf], "call": [0.0]}
    rules = [policy.at(failed=failed, expert=expert) for failed in levels]
    gaps = {action: [(rule.advantage if rule else forced)[action][0] for rule in rules] for action in actions}
    return policies.regions(AXIS, levels, gaps, discrete=True)


def _given(spec: Spec, rule: Rule, method: str, cells: int | None, progress: Progress) -> Answer:
    stays, kind, tolerance = rule.expert_stays, rule.kind, _tolerance(spec, rule)
    if searched := rule.patience == "optimal":
        mean, result = patience.best(spec, stays, kind, progress)
        result = replace(result, converged=False)  # `_answer` judges it again, with the search's error
    else:
        mean = math.inf if isinstance(rule.patience, str) else rule.patience.distribution.mean
        if kind in KINDS:
            result = patience.worth(spec, stays, kind, mean, tolerance, progress)
        else:
            result = patience.worth_of_any(spec, stays, rule.patience.distribution, tolerance, progress)
    if spec.ages(rule) and (cells or method != "auto"):
        time = mean if kind == "constant" or math.isinf(mean) else rule.patience.distribution  # type: ignore[union-attr]
        how: dict[str, Any] = {"tolerance": tolerance, "method": method, "progress": progress, "cells": cells}
        result = policies.evaluate(under_rule(spec, stays, time), None, **how)
    words = [
        f"Call the expert {_when(kind, mean)}{'. No constant patience time is better' if searched else ''}",
        f"She stays {'until nothing is left to repair' if stays else 'for one job'}",
    ]
    answer = _answer(result, max(tolerance, spec.tolerance))
    answer = replace(answer, words=words, extra={"rule": {"expert_stays": stays, "patience": mean}})
    if spec.spares <= MAX_SPARES_COMPARED[spec.ages(None)]:
        free = policies.optimise(describe(spec), tolerance=_tolerance(spec, None), progress=progress)
        answer = replace(answer, alternatives=[Alternative("optimum", "The best of all rules", free.value, free.error)])
    if spec.ages(None):
        return answer
    return replace(answer, tables={"patience": patience.curves(spec, [(stays, kind) for kind in KINDS], mean)})


def _when(kind: str, mean: float) -> str:
    if mean in (0, math.inf):
        return "only when the system is down" if mean else "at once"
    lasted = f"{mean:.4g}" if kind == "constant" else f"a random time of mean {mean:.4g}"
    return f"when the regular repairer has spent {lasted} on a job, or the system is down"


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, policies.Interval]:
    if spec.rule is not None:
        time = answer.extra["rule"]["patience"] if spec.rule.kind == "constant" else spec.rule.patience.distribution
        return policies.simulate(under_rule(spec, spec.rule.expert_stays, time), None, seed, precision=PRECISION)
    if isinstance(answer.policy, policies.Policy):
        return policies.simulate(describe(spec), answer.policy, seed, precision=PRECISION)

    def rule(failed: int, expert: str) -> str:
        regions = answer.policy["keep" if expert == "done" else "call"]
        assert isinstance(regions, policies.Regions)
        return regions.actions[int(regions.region(failed))]

    return policies.simulate(describe(spec), rule, seed, precision=PRECISION)
