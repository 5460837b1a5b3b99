"""Units that wear and are inspected at intervals: which of them to replace, when a visit has a set-up cost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import policies
from discretize import Process
from experiments.answer import Alternative, Answer
from experiments.distributions import WearProcess
from experiments.own_models.solving import answer_of
from experiments.runtime.progress import refinement_progress
from experiments.systems._shared import PRECISION
from experiments.systems.condition_based.description import describe
from experiments.systems.condition_based.spec import Spec, Unit, is_noisy
from experiments.systems.condition_based.tables import tables
from policies import Interval, Plane, Regions, Result

__all__ = ["Spec", "describe", "simulate", "solve"]

MAX_JSON_ROWS = 10_000
SETUPS, MAX_DRAWS = 20_000, 2_000_000
"""A simulated run of the product form ends after about so many set-ups, or so many draws of wear."""


def solve(spec: Spec, method: str = "auto", cells: int | None = None) -> Answer:
    result = _solved(spec, spec.members, spec.limits, method, cells)
    rules = result.policy
    rules.update({name: _in_readings(spec, name, rule) for name, rule in rules.items()})
    if len(spec.members) == 1:
        never = _never(spec, spec.members[0])
        others = [Alternative("run_to_failure", "Run to failure", never.value, never.error)]
        return replace(answer_of(result), words=[f"Replace the unit {_when(rules['wear'])}"], alternatives=others)
    shown, extra = tables(spec, rules.levels, rules.sets), {}
    if rules.sets.size <= MAX_JSON_ROWS:
        extra["policy_table"] = {name: list(column) for name, column in shown["policy"].columns.items()}
    return replace(
        answer_of(result), words=_words(spec, rules), alternatives=_unshared(spec), tables=shown, extra=extra
    )


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, Interval]:
    model, wear, rule = describe(spec), spec.members[0].wear, answer.policy.get("wear")
    if isinstance(wear, WearProcess) and isinstance(rule, Regions):
        order = slice(None, None, -1 if wear.falls else 1)
        rule = Regions("wear", rule.actions[order], tuple(map(wear.wear_at, rule.boundaries))[order])
        return policies.simulate(model, rule, seed, precision=PRECISION)
    steps = min(SETUPS / (answer.measures["setup_rate"] * spec.inspection_interval), MAX_DRAWS / len(spec.members))
    return policies.simulate(model, answer.policy, seed, steps=int(steps))


def _solved(
    spec: Spec,
    units: list[Unit],
    limits: Sequence[tuple[float, float]] = (),
    method: str = "auto",
    cells: int | None = None,
) -> Result:
    """The optimum, or the figures under each unit's two limits. One unit's rule is called "wear"."""
    model = describe(spec, units)
    rule: Any = dict(zip(("limit", "opportunity_limit"), zip(*limits, strict=True), strict=False))
    if limits and isinstance(model, Process):
        ends = {units[0].wear.failure_wear: math.inf} | ({} if is_noisy(units[0]) else {0: -math.inf})
        rule = policies.control_limit("wear", "run", "replace", ends.get(limits[0][0], limits[0][0]))
        rule = replace(rule, errors=(0.0,) * len(rule.boundaries))
    with refinement_progress() as progress:
        how: dict[str, Any] = {"tolerance": spec.tolerance, "method": method, "progress": progress, "cells": cells}
        result = policies.evaluate(model, rule, **how) if limits else policies.optimise(model, **how)
    if len(units) > 1:
        return result
    rule, rules = next(iter(result.policy.values()), rule), {} if isinstance(model, Process) else result.policy
    rules.clear()  # the product form keeps its table, for the simulator
    rules["wear"] = _up_to(rule, units[0].wear.failure_wear)
    measures = {name: result.measures[name] for name in ("preventive_rate", "setup_rate", "failure_rate")}
    return replace(result, policy=rules, measures=measures)


def _up_to(rule: Regions, failure: float) -> Regions:
    """No working unit is found past the failure level."""
    kept = sum(x < failure for x in rule.boundaries)
    rule = replace(rule, actions=rule.actions[: kept + 1], boundaries=rule.boundaries[:kept], errors=rule.errors[:kept])
    if rule.points is None:
        return rule
    shown = rule.points <= failure * (1 + 1e-9)
    return replace(rule, points=rule.points[shown], advantage={key: gap[shown] for key, gap in rule.advantage.items()})


def _never(spec: Spec, unit: Unit) -> Result:
    return _solved(spec, [unit], [(unit.wear.failure_wear,) * 2])


def _in_readings(spec: Spec, name: str, rule: Regions | Plane) -> Regions | Plane:
    if isinstance(rule, Regions):
        return spec.members[0 if name == "wear" else int(name.split("_")[1]) - 1].wear.in_readings(rule)
    across, up = (spec.members[int(axis.split()[-1]) - 1].wear for axis in rule.axes)
    x, y = (-1 if wear.reading_at(1) < wear.reading_at(0) else 1 for wear in (across, up))
    points = across.reading_at(rule.points[0])[::x], up.reading_at(rule.points[1])[::y]
    rule = replace(rule, points=points, choice=rule.choice[::x, ::y])
    if rule.curve is None:
        return rule
    turned = {"increasing": "decreasing", "decreasing": "increasing"} if x != y else {}
    rule = replace(rule, curve=up.reading_at(rule.curve)[::x], trend=turned.get(rule.trend or "", rule.trend))
    return rule if y > 0 else replace(rule, actions=rule.actions[::-1], choice=1 - rule.choice)


def _unshared(spec: Spec) -> list[Alternative]:
    """Rules under which the units ignore one another, and share a set-up only when they happen to fall due together.

    The units are then independent in the long run, unless their cycles are periodic, when the start would matter.
    """
    if not all(isinstance(unit.wear, WearProcess) or unit.wear.transition[0][0] for unit in spec.members):
        return []
    others, interval = [], spec.inspection_interval
    kinds = [spec.members.index(unit) for unit in spec.members]
    for key, described in [
        ("separate", "Each unit by its best limit on its own"),
        ("run_to_failure", "Run to failure"),
    ]:
        units = {kind: spec.members[kind] for kind in kinds}
        alone = {k: _solved(spec, [unit]) if key == "separate" else _never(spec, unit) for k, unit in units.items()}
        results = [alone[kind] for kind in kinds]
        chances = [result.measures["setup_rate"] * interval for result in results]
        shared = sum(chances) - (1 - math.prod(1 - chance for chance in chances))
        value = sum(result.value for result in results) - spec.setup_cost * shared / interval
        error = sum(result.error + spec.setup_cost * result.measure_errors["setup_rate"] for result in results)
        others.append(Alternative(key, described, value, error))
    return others


def _when(rule: Any) -> str:
    where = rule.where("replace")
    return {"never": "only when it has failed", "always": "every time"}.get(where, where)


def _words(spec: Spec, rules: Mapping[str, Any]) -> list[str]:
    numbers = [number for number in range(1, len(spec.members) + 1) if f"unit_{number}_alone" in rules]
    words = []
    for number in numbers:
        alone, joined = (_when(rules[f"unit_{number}_{name}"]) for name in ("alone", "with_another"))
        opportunity = "" if joined == alone else f", or along with another unit {joined}"
        words.append(f"Replace {f'unit {number}' if len(numbers) > 1 else 'a unit'} {alone}{opportunity}")
    if spec.rule is None:
        words.append("Those limits hold while the remaining units are new; the tables show how their wear changes them")
    return words
