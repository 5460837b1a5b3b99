"""Optimising and evaluating an `mdp.Model` or an `mdp.ComponentModel`, with its rule read by its variables."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mdp
from discretize import Estimate
from discretize.graph.functions import Function, nearest, state_text
from mdp.measures import with_cost
from policies.reading.detection import solver_noise
from policies.reading.tabulation import tabulate
from policies.result import Result, quantity, with_measures
from policies.rules.policy import Entry, Policy, constant, levels_in

TOLERANCE = 1e-9
MAX_STATES_READ = 300_000
"""The most states, times steps under a finite horizon, whose rule is put in tables."""


def estimate(model: Any, solution: mdp.Solution) -> Estimate:
    figures = solution.gain if isinstance(solution.criterion, mdp.Average) else solution.values
    value, low, high = (float(each[model.initial]) for each in (figures, *solution.bounds))
    return Estimate(value, max(high - value, value - low, 0.0) if np.isfinite(value) else 0.0)


def _measures(model: Any, policy: Any, criterion: Any, tolerance: float) -> dict[str, Estimate]:
    """In the long run or, under a total or a horizon, in all."""
    if isinstance(criterion, mdp.FiniteHorizon):
        criterion = mdp.FiniteHorizon(criterion.steps)
    elif not isinstance(criterion, mdp.Total):
        criterion = mdp.Average()
    found = {}
    for name, amounts in model.measures.items() if isinstance(model, mdp.Model) else ():
        own = with_cost(model, amounts)
        found[name] = estimate(own, mdp.evaluate(own, policy, criterion, tolerance))
    return found


def _tied(model: mdp.Model, solution: mdp.Solution) -> list[tuple[str, ...]]:
    """For each state the action that is taken, and then any that are as good. With free loops, ties are not safe."""
    names, taken = [str(label) for label in model.action_labels], model.first_pair[:-1] + solution.policy
    if model.time.min() <= 0 or not isinstance(solution.criterion, mdp.Average | mdp.Discounted):
        return [(names[pair],) for pair in taken.tolist()]
    good = mdp.action_values(model, solution) <= solver_noise(model, solution)[model.states]
    spans = zip(taken.tolist(), model.first_pair[:-1].tolist(), model.first_pair[1:].tolist(), strict=True)
    return [
        tuple(dict.fromkeys([names[own], *(names[pair] for pair in range(a, b) if good[pair])])) for own, a, b in spans
    ]


def variables_of(model: Any) -> list[dict[str, Hashable]]:
    """Each state as variables: a named tuple's fields, a plain tuple's `state_0`, `state_1`, ..., or else `state`."""
    labels = list(model.state_labels)
    if all(isinstance(label, tuple) and len(label) == len(labels[0]) for label in labels):
        names = getattr(labels[0], "_fields", None) or [f"state_{place}" for place in range(len(labels[0]))]
        return [dict(zip(names, label, strict=True)) for label in labels]
    return [{"state": label.item() if isinstance(label, np.generic) else label} for label in labels]


def optimise_model(model: Any, criterion: Any, tolerance: float | None, method: str) -> Result:
    criterion, tolerance = criterion or mdp.Average(), tolerance or TOLERANCE
    solution = mdp.solve(model, criterion, method, tolerance)
    steps = (
        np.atleast_2d(solution.policy) if isinstance(model, mdp.Model) else solution.policy.reshape(-1, model.n_states)
    )
    if steps.size > MAX_STATES_READ:
        raise mdp.InputError(
            f"the rule has {steps.size:,} entries, and at most {MAX_STATES_READ:,} are put in tables; use mdp.solve"
        )
    states, entries, horizon = variables_of(model), [], isinstance(criterion, mdp.FiniteHorizon)
    for step, policy in enumerate(steps):
        if isinstance(model, mdp.Model):
            tied = _tied(model, replace(solution, policy=policy))
            names = [
                [str(label) for label in model.action_labels[a:b]]
                for a, b in zip(model.first_pair[:-1], model.first_pair[1:], strict=True)
            ]
        else:
            tied = [(str(model.actions[action]),) for action in policy.tolist()]
            names = [list(map(str, model.actions))] * model.n_states
        for state, best, own in zip(states, tied, names, strict=True):
            entries.append(
                Entry({"step": step, **state} if horizon else state, None, constant(best[0]), own, tied=best)
            )
    seen = [entry.state for entry in entries]
    rules = tabulate([entry for entry in entries if len(entry.names) > 1], seen)
    policy = Policy(entries, {}, partial(dict, rules), list(seen[0]) if seen else [], levels=levels_in(seen))
    result = _result(model, solution, policy)
    return (
        with_measures(result, _measures(model, numbered(model, policy, criterion), criterion, tolerance))
        if getattr(model, "measures", None) and isinstance(model, mdp.Model) and not isinstance(criterion, mdp.Reach)
        else result
    )


def _result(model: Any, solution: mdp.Solution, policy: Any) -> Result:
    criterion, (value, error) = solution.criterion, estimate(model, solution)
    name = quantity(model.maximise, isinstance(criterion, mdp.Discounted), not isinstance(criterion, mdp.Average))
    return Result(
        value,
        {"solver": error},
        policy,
        quantity="probability" if isinstance(criterion, mdp.Reach) else name,
        model=model,
        solution=solution,
    )


def numbered(model: Any, rule: Any, criterion: Any) -> Any:
    """A policy that is called by the variables' names, as the engine takes it. Any other comes back as it is."""
    rule = rule.policy if isinstance(rule, Result) else rule
    if not callable(rule):
        return rule
    states, horizon = variables_of(model), isinstance(criterion, mdp.FiniteHorizon)
    function = None if isinstance(rule, Policy) else Function(rule, "the rule", [*states[0], *["step"] * horizon])
    found = np.zeros((criterion.steps if horizon else 1, model.n_states), np.intp)
    for (step, number), _ in np.ndenumerate(found):
        state = {"step": step, **states[number]} if horizon else states[number]
        own = (
            model.action_labels[int(model.first_pair[number]) : int(model.first_pair[number + 1])]
            if isinstance(model, mdp.Model)
            else model.actions
        )
        if len(names := list(map(str, own))) > 1:
            wished = str(function.bind(state).value if function else rule(**state))
            if wished not in names:
                raise mdp.InputError(
                    f'at {state_text(state)} the rule chose "{wished}"; {nearest(wished, names, "actions there")}'
                )
            found[step, number] = names.index(wished)
    return found if horizon else found[0]


def evaluate_model(model: Any, rule: Any, criterion: Any, tolerance: float | None) -> Result:
    criterion, tolerance = criterion or mdp.Average(), tolerance or TOLERANCE
    policy = numbered(model, rule, criterion)
    result = _result(model, mdp.evaluate(model, policy, criterion, tolerance), rule if isinstance(rule, Policy) else {})
    return with_measures(result, _measures(model, policy, criterion, tolerance))
