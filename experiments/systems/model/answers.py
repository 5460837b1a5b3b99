"""A solved model, told in its own labels."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

import mdp
import policies
from experiments.answer import Answer, Table
from experiments.systems.model.question import Question
from experiments.wording import number, quoted
from mdp.arrays import Floats, Ints
from mdp.measures import amount, objective_name, with_cost
from policies import Lottery, Regions

# Structure is read off a table of every action at every state.
_MOST_CELLS = 2_000_000
_MOST_IN_WORDS = 6


def optimum(question: Question, method: str, rtol: float) -> Answer:
    criterion, model = question.objective(), question.model
    solution = mdp.solve(model, criterion, method, rtol)
    figures = solution.gain if question.kind == "average" else solution.values
    value, states = float(figures[model.initial]), _states(model)
    policy, rule = _structured(question, solution)
    actions = ["(goal)" if ended else name for name, ended in zip(_actions(model, policy), question.goal, strict=True)]
    table: dict[str, Any] = {"state": states, "action": actions, _quantity(question): figures.tolist()}
    extra: dict[str, Any] = {
        "initial_state": states[model.initial],
        "values": dict(zip(states, figures.tolist(), strict=True)),
        "actions": dict(zip(states, _actions(model, policy), strict=True)),
    }
    words = _words(question, actions, rule)
    if question.kind == "average":
        table["relative value"] = solution.values.tolist()
        if solution.bounds[0].max() > solution.bounds[1].min():
            words.append(f"the long run depends on the start; this value is from state {quoted(states[model.initial])}")
    elif math.isinf(value):
        words = [f"no policy is sure to reach {quoted(question.until)} from state {quoted(states[model.initial])}"]
    tables = {"policy": Table("Policy" if question.horizon is None else "Policy at the first step", table)}
    if question.horizon is not None:
        tables["stages"], extra["stages"] = _stages(model, solution.policy)
    measures: dict[str, float] = {}
    errors: dict[str, float] = {}
    if model.measures and question.kind in ("average", "discounted"):
        plain = question.read() if question.discount_rate else model
        measures, errors = _long_run(plain, policy, list(model.measures), rtol)
    start = "" if question.kind == "average" else f" from state {quoted(states[model.initial])}"
    error = {"solver": _error(value, *(bound[model.initial] for bound in solution.bounds))}
    rules = {"state": rule} if rule else {}
    return Answer(_quantity(question) + start, value, error, words, rules, measures, errors, tables=tables, extra=extra)


def constrained(
    question: Question, at_least: Mapping[str, float], at_most: Mapping[str, float], method: str, rtol: float
) -> Answer:
    model, quantity = question.model, _quantity(question)
    best = mdp.solve_constrained(model, at_least=at_least, at_most=at_most, method=method, rtol=rtol)
    states, pairs = _states(model), np.flatnonzero(best.policy)
    table: dict[str, Any] = {
        "state": [states[state] for state in model.states[pairs]],
        "action": [str(model.action_labels[int(pair)]) for pair in pairs],
        "probability": best.policy[pairs].tolist(),
    }
    drawn = {str(state): {str(a): p for a, p in chances.items()} for state, chances in best.randomised.items()}
    lotteries = {state: Lottery(tuple(chances), tuple(chances.values())) for state, chances in drawn.items()}
    words = [f"in state {quoted(state)}, {lottery}" for state, lottery in lotteries.items()][:_MOST_IN_WORDS]
    words.append("elsewhere, act as the table says" if drawn else "act as the table says; no state needs to draw lots")
    bounds = [(name, f"at least {number(level, 12)}") for name, level in at_least.items()]
    bounds += [(name, f"at most {number(level, 12)}") for name, level in at_most.items()]
    prices: dict[str, Any] = {
        "measure": [name for name, _ in bounds],
        "bound": [bound for _, bound in bounds],
        "attained": [best.measures[name] for name, _ in bounds],
        "shadow price": [best.shadow_prices[name] for name, _ in bounds],
    }
    names = [name for name in best.measures if name != objective_name(model)]
    return Answer(
        quantity,
        best.value,
        {"solver": _error(best.value, *best.bounds)},
        words,
        lotteries,
        *_long_run(model, best.policy, names, rtol),
        tables={
            "constraints": Table(f"Constraints (price: change in {quantity} as the bound rises by 1)", prices),
            "policy": Table("Policy", table),
        },
        extra={
            "initial_state": states[model.initial],
            "actions": dict(zip(table["state"], table["action"], strict=True)) | drawn,
            "shadow_prices": best.shadow_prices,
        },
    )


def with_frontier(answer: Answer, curve: Any) -> Answer:
    (first, firsts), (second, seconds) = curve.measures.items()
    table = Table(f"Frontier of {first} and {second}", {second: seconds.tolist(), first: firsts.tolist()}, plot=first)
    extra = {"frontier": curve.measures, "frontier_errors": curve.errors}
    return replace(answer, tables={**answer.tables, "frontier": table}, extra={**answer.extra, **extra})


def _quantity(question: Question) -> str:
    name = question.reward or ("value" if question.sense else objective_name(question.model))
    if question.kind == "average":
        return f"{name} per time"
    if question.kind == "total":
        return f"{name} until {question.until}"
    discounted = "discounted " * (question.kind == "discounted" or question.discount is not None)
    return f"{discounted}{name}" + (f" over {question.horizon} steps" if question.horizon else "")


def _error(value: float, lower: float, upper: float) -> float:
    return float(max(upper - value, value - lower, 0.0)) if math.isfinite(value) else 0.0


def _states(model: mdp.Model) -> list[str]:
    states = [str(label) for label in model.state_labels]
    return states if len(set(states)) == len(states) else [repr(label) for label in model.state_labels]


def _actions(model: mdp.Model, policy: Ints) -> list[str]:
    return [str(model.action_labels[pair]) for pair in (model.first_pair[:-1] + policy).tolist()]


def _long_run(
    model: mdp.Model, policy: Any, names: list[str], rtol: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Each measure under the policy, and its error."""
    figures, errors = dict.fromkeys(names, math.nan), {}
    for name in names:
        try:
            found = mdp.evaluate(with_cost(model, amount(model, name)), policy, mdp.Average(), rtol)
        except mdp.InputError:  # Discounting by step can favour a loop that takes no time, which has no long run.
            break
        figures[name] = float(found.gain[model.initial])
        errors[name] = _error(figures[name], *(bound[model.initial] for bound in found.bounds))
    return figures, errors


def _stages(model: mdp.Model, policy: Ints) -> tuple[Table, list[dict[str, Any]]]:
    """The policy for each run of steps over which it stays the same."""
    firsts = [0, *(np.flatnonzero(np.diff(policy, axis=0).any(axis=1)) + 1).tolist()]
    states, stages = _states(model), []
    columns: dict[str, list[str]] = {"steps": [], "state": [], "action": []}
    for first, end in zip(firsts, [*firsts[1:], len(policy)], strict=True):
        actions = _actions(model, policy[first])
        stages.append({"first_step": first + 1, "last_step": end, "actions": dict(zip(states, actions, strict=True))})
        columns["steps"] += [f"{first + 1} to {end}" if end > first + 1 else str(end)] * len(states)
        columns["state"] += states
        columns["action"] += actions
    return Table("Policy at each step", columns), stages


def _levels(question: Question) -> Floats | None:
    """Each state's place on an axis, or NaN. None unless every state with a choice is labelled by its own number."""
    model, levels = question.model, np.full(question.model.n_states, np.nan)
    choices = (np.diff(model.first_pair) > 1) & ~question.goal
    # Storm and PRISM number their states in the order of exploration, which means nothing.
    if "init" in model.labels or {".drn", ".tra", ".pexp"} & set(getattr(question.source, "suffixes", ())):
        return None
    if not choices.any() or model.n_states * len(set(model.action_labels)) > _MOST_CELLS:
        return None
    for state in np.flatnonzero(~question.goal):
        with suppress(ValueError):
            levels[state] = float(str(model.state_labels[int(state)]))
    placed = np.isfinite(levels)
    return (
        np.where(placed, levels, np.nan) if placed[choices].all() and len(set(levels[placed])) == placed.sum() else None
    )


def _structured(question: Question, solution: mdp.Solution) -> tuple[Ints, Regions | None]:
    """The policy of the first step, with its regions if the states are numbers."""
    model, policy, levels = question.model, np.atleast_2d(solution.policy)[0], _levels(question)
    if levels is None:
        return policy, None
    placed = np.argsort(levels)[: np.isfinite(levels).sum()]
    # Where a loop can be free or take no time, an action that ties with the best may still be wrong to take.
    if question.kind in ("average", "discounted") and model.time.min() > 0:
        position = {model.state_labels[state]: levels[state] for state in placed}.get
        rule: Any = policies.structure(model, solution, position, axis="state")
        regular = policy.copy()
        for state, region in zip(placed, rule.region(levels[placed]), strict=True):
            own = model.action_labels[model.first_pair[state] : model.first_pair[state + 1]]
            regular[state] = list(map(str, own)).index(rule.actions[region])
        if np.array_equal(regular, policy) or _as_good(model, regular, solution):
            return regular, rule
    taken = np.array(_actions(model, policy))[placed]
    changes = np.flatnonzero(taken[1:] != taken[:-1]) + 1
    actions, boundaries = taken[[0, *changes]].tolist(), levels[placed[changes]].tolist()
    return policy, Regions("state", tuple(actions), tuple(boundaries), discrete=True)


def _as_good(model: mdp.Model, policy: Ints, solution: mdp.Solution) -> bool:
    """Whether a policy that breaks the ties another way keeps the solution's figures."""
    lower, upper = mdp.evaluate(model, policy, solution.criterion, rtol=1e-12).bounds
    return bool(((lower <= solution.bounds[1]) & (solution.bounds[0] <= upper)).all())


def _words(question: Question, actions: list[str], rule: Regions | None) -> list[str]:
    model, opening = question.model, "choose" if question.horizon is None else "at the first step, choose"
    if model.n_pairs == model.n_states:
        return ["no state has a choice of actions"]
    if rule and len(rule.actions) <= _MOST_IN_WORDS:
        return [f"{opening} {quoted(action)} {rule.where(action)}" for action in dict.fromkeys(rule.actions)]
    choosing = np.flatnonzero((np.diff(model.first_pair) > 1) & ~question.goal)
    if not 0 < len(choosing) <= _MOST_IN_WORDS:
        return [f"{opening} as the table says"]
    return [
        f"{opening} {quoted(actions[state])} in state {quoted(str(model.state_labels[state]))}"
        for state in choosing.tolist()
    ]
