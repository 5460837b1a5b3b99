"""A solved model, told in its own labels."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import mdp
from experiments.answer import Answer, Table
from experiments.model_files.goals import state_names, variables
from experiments.model_files.question import Question
from experiments.model_files.structure import MAX_IN_WORDS, by_variables, chosen_actions, in_words, structured
from experiments.wording import number, quoted
from mdp.arrays import Ints
from mdp.measures import amount, objective_name, with_cost
from policies import Lottery


def optimum(question: Question, method: str, rtol: float) -> Answer:
    model, solution = question.model, _solve(question, method, rtol)
    figures = solution.gain if question.kind == "average" else solution.values
    value, states = float(figures[model.initial]), state_names(model)
    policy, regions = structured(question, solution)
    actions = [
        "(goal)" if ended else name for name, ended in zip(chosen_actions(model, policy), question.goal, strict=True)
    ]
    table: dict[str, Any] = {"state": states, "action": actions, _quantity(question): figures.tolist()}
    values = {name: column.tolist() for name, column in variables(model).items()}
    table = {"state": states} | {name + " (variable)" * (name in table): each for name, each in values.items()} | table
    extra: dict[str, Any] = {
        "initial_state": states[model.initial],
        "values": dict(zip(states, figures.tolist(), strict=True)),
        "actions": dict(zip(states, chosen_actions(model, policy), strict=True)),
    }
    extra |= {"variables": values} if values else {}
    rule = regions or by_variables(question, actions, figures)
    words = in_words(question, actions, rule)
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


def _solve(question: Question, method: str, rtol: float) -> mdp.Solution:
    """The solution, with a warning where the criterion may not be the one that was meant."""
    model, criterion = question.model, question.objective()
    remedy = f"{question.setting('criterion', 'reach')} gives the probability of reaching it"
    try:
        solution = mdp.solve(model, criterion, method, rtol)
    except mdp.InputError as error:
        if question.kind == "total" and _may_miss(question):
            raise mdp.InputError(f"{error}; some policies may miss the goal, and {remedy}") from None
        raise
    if question.until is not None and not question.goal.any():
        warnings.warn(f"no state is in the goal {quoted(question.until)}", stacklevel=3)
    elif question.kind == "total" and math.isinf(solution.values[model.initial]):
        warnings.warn(f"the total is infinite because every policy may miss the goal; {remedy}", stacklevel=3)
    elif question.kind == "total" and _may_miss(question):
        warnings.warn(
            "some policies may miss the goal, and they are left out: this is the best of those that are sure to reach "
            f"it; {remedy}, and with {question.setting('sense', 'min')} the least",
            stacklevel=3,
        )
    elif question.kind == "reach" and question.sense is None and model.n_pairs > model.n_states:
        warnings.warn(f"the probability is maximised; {question.setting('sense', 'min')} gives the least", stacklevel=3)
    elif question.kind == "average" and question.criterion is None and model.labels and question.is_table:
        (ended,) = model.labels
        warnings.warn(
            "once the process has ended it earns nothing, and that is its long run; for the total until then, give "
            f"{question.setting('until', ended)}, or discount",
            stacklevel=3,
        )
    return solution


def _may_miss(question: Question) -> bool:
    """Whether some policy is not sure to reach the goal. The graph decides that, so a rough solve is enough."""
    try:
        least = mdp.solve(question.model, mdp.Reach(question.goal, maximise=False), rtol=0.1)
    except mdp.ConvergenceError:
        return True
    return bool(least.values[question.model.initial] < 1)


def constrained(
    question: Question, at_least: Mapping[str, float], at_most: Mapping[str, float], method: str, rtol: float
) -> Answer:
    model, quantity = question.model, _quantity(question)
    best = mdp.solve_constrained(model, at_least=at_least, at_most=at_most, method=method, rtol=rtol)
    states, pairs = state_names(model), np.flatnonzero(best.policy)
    table: dict[str, Any] = {
        "state": [states[state] for state in model.states[pairs]],
        "action": [str(model.action_labels[int(pair)]) for pair in pairs],
        "probability": best.policy[pairs].tolist(),
    }
    named = dict(zip(model.state_labels, states, strict=True))
    drawn = {named[state]: {str(a): p for a, p in chances.items()} for state, chances in best.randomised.items()}
    lotteries = {state: Lottery(tuple(chances), tuple(chances.values())) for state, chances in drawn.items()}
    words = [f"in state {quoted(state)}, {lottery}" for state, lottery in lotteries.items()][:MAX_IN_WORDS]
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
    if question.kind == "reach":
        choice = ("least " if question.sense == "min" else "greatest ") * (
            question.model.n_pairs > question.model.n_states
        )
        return f"{choice}probability of reaching {question.until}"
    name = str(question.reward or ("value" if question.sense else objective_name(question.model)))
    name = f"reward {name}" if name.isdecimal() else name
    if question.kind == "average":
        return f"{name} per time"
    if question.kind == "total":
        return f"{name} until {question.until}"
    discounted = "discounted " * (question.kind == "discounted" or question.discount is not None)
    return f"{discounted}{name}" + (f" over {question.horizon} steps" if question.horizon else "")


def _error(value: float, lower: float, upper: float) -> float:
    return float(max(upper - value, value - lower, 0.0)) if math.isfinite(value) else 0.0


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
    states, stages = state_names(model), []
    columns: dict[str, list[str]] = {"steps": [], "state": [], "action": []}
    for first, end in zip(firsts, [*firsts[1:], len(policy)], strict=True):
        actions = chosen_actions(model, policy[first])
        stages.append({"first_step": first + 1, "last_step": end, "actions": dict(zip(states, actions, strict=True))})
        columns["steps"] += [f"{first + 1} to {end}" if end > first + 1 else str(end)] * len(states)
        columns["state"] += states
        columns["action"] += actions
    return Table("Policy at each step", columns), stages
