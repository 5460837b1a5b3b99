"""A unit with cold spares, a regular repairer, and an expert who costs more: when to call her, and when to keep her."""

import math
from dataclasses import replace

import numpy as np

import mdp
import policies
from experiments.answer import Alternative, Answer, Table
from experiments.systems.two_repairers import models
from experiments.systems.two_repairers.simulation import simulate
from experiments.systems.two_repairers.spec import Rule, Spec

__all__ = ["Spec", "simulate", "solve"]

SEARCH_TOLERANCE = 1e-9
JOBS = {"constant": models.constant_job, "exponential": models.exponential_job}
CLASSES = [(stays, kind) for stays in (True, False) for kind in JOBS]


def solve(spec: Spec, method: str = "auto") -> Answer:
    optimum = _free_optimum(spec, method)
    if spec.rule is None:
        others = [_best_of_class(spec, stays, kind) for stays, kind in CLASSES]
        curves = _curves(spec, CLASSES, others[0].details["patience"])
        return replace(optimum, alternatives=others, tables={"patience": curves})
    free = Alternative("optimum", "The best of all rules", optimum.value, optimum.error)
    answer = _under_rule(spec, spec.rule, method)
    curves = _curves(spec, [(spec.rule.expert_stays, kind) for kind in JOBS], answer.extra["rule"]["patience"])
    return replace(answer, alternatives=[free], tables={"patience": curves})


def _solved(spec: Spec, model: mdp.Model, method: str) -> tuple[Answer, mdp.Solution]:
    solution = mdp.solve(model, mdp.Average(), method, rtol=min(spec.tolerance, 1e-9))
    value, low, high = (float(figures[model.initial]) for figures in (solution.gain, *solution.bounds))
    measures = policies.long_run(model, solution.policy)
    return Answer("profit per time", value, {"solver": max(high - value, value - low)}, measures=measures), solution


def _free_optimum(spec: Spec, method: str) -> Answer:
    model = models.free_model(spec)
    answer, solution = _solved(spec, model, method)

    def decision(expert: str) -> policies.Regions:
        found = policies.structure(
            model,
            solution,
            lambda state: state.failed if state.failed and state.expert == expert else None,
            axis="the number of failed units",
        )
        assert isinstance(found, policies.Regions)
        return found

    call, keep = decision("away"), decision("done")
    only_when_down = call.actions == ("wait", "call") and call.boundaries[0] > spec.spares
    words = [
        f"Call the expert {'only when the system is down' if only_when_down else call.where('call')}",
        {
            "always": "Keep her until nothing is left to repair",
            "never": "Send her away after each job",
        }.get(keep.where("keep"), f"After each of her jobs, keep her {keep.where('keep')}"),
    ]
    return replace(answer, words=words, policy={"call": call, "keep": keep})


def _under_rule(spec: Spec, rule: Rule, method: str) -> Answer:
    kind, searched = rule.kind, rule.patience == "optimal"
    if searched:
        mean = _best_of_class(spec, rule.expert_stays, kind).details["patience"]
    else:
        mean = math.inf if isinstance(rule.patience, str) else rule.patience.distribution.mean
    job = JOBS[kind](spec, mean) if kind in JOBS else models.general_job(spec, rule.patience.distribution)
    answer, _ = _solved(spec, models.rule_model(spec, job, rule.expert_stays), method)
    errors = dict(answer.errors)
    if searched:
        errors["search"] = SEARCH_TOLERANCE * abs(answer.value)
    elif kind == "random":
        errors["quadrature"] = 1e-9 * abs(answer.value)
    words = [
        f"Call the expert {_when(kind, mean)}{'. No constant patience time is better' if searched else ''}",
        f"She stays {'until nothing is left to repair' if rule.expert_stays else 'for one job'}",
    ]
    return replace(
        answer, errors=errors, words=words, extra={"rule": {"expert_stays": rule.expert_stays, "patience": mean}}
    )


def _when(kind: str, mean: float) -> str:
    if mean in (0, math.inf):
        return "only when the system is down" if mean else "at once"
    lasted = f"{mean:.4g}" if kind == "constant" else f"a random time of mean {mean:.4g}"
    return f"when the regular repairer has spent {lasted} on a job, or the system is down"


def figures(spec: Spec, stays: bool, kind: str, patience: float) -> dict[str, float]:
    """The profit and the measures of a rule from one of the four classes, with this mean patience time."""
    model = models.rule_model(spec, JOBS[kind](spec, patience), stays)
    measures = policies.long_run(model, np.zeros(model.n_states, dtype=int))
    return {"profit": spec.profit(measures), **measures}


def _name(stays: bool, kind: str) -> str:
    return f"expert {'stays' if stays else 'leaves'}, {kind} patience"


def _time_scale(spec: Spec) -> float:
    return 1 / (spec.failure_rate + spec.regular.rate)


def _best_of_class(spec: Spec, stays: bool, kind: str) -> Alternative:
    best = policies.best_parameter(
        lambda patience: figures(spec, stays, kind, patience)["profit"],
        maximise=True,
        scale=_time_scale(spec),
        rtol=SEARCH_TOLERANCE,
        per_decade=4,
    )
    found = {0: "none", math.inf: "unlimited"}.get(best.parameter, f"{best.parameter:.4g}")
    return Alternative(
        f"best_{'stays' if stays else 'leaves'}_{kind}",
        f"{_name(stays, kind).capitalize()} (best: {found})",
        best.value,
        SEARCH_TOLERANCE * abs(best.value),
        {"patience": best.parameter},
    )


def _curves(spec: Spec, classes: list[tuple[bool, str]], of_interest: float) -> Table:
    step = max(_time_scale(spec), of_interest / 3 if math.isfinite(of_interest) else 0)
    times = (np.linspace(0, 6, 25) * float(f"{step:.1g}")).tolist()
    curves = {_name(*rules): [figures(spec, *rules, time)["profit"] for time in times] for rules in classes}
    return Table("Profit against the patience time", {"mean patience time": times, **curves}, plot="profit per time")
