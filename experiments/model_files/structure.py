"""A solved model's policy as a rule over its states' numbers or its variables, and in words."""

import textwrap
from contextlib import suppress
from typing import Any

import numpy as np

import mdp
import policies
from experiments.model_files.goals import variables
from experiments.model_files.question import Question
from experiments.wording import quoted
from mdp.arrays import Bools, Floats, Ints
from mdp.files.actions import Actions
from policies import Limits, Regions, Rule
from policies.reading.tabulation import tabulate
from policies.rules.policy import Entry, constant

# Structure is read off a table of every action at every state.
_MAX_CELLS = 2_000_000
# Tabulating passes over every state with a choice about twice for each variable.
_MAX_VALUES = 400_000
MAX_IN_WORDS = 6


def chosen_actions(model: mdp.Model, policy: Ints) -> list[str]:
    return [str(model.action_labels[pair]) for pair in (model.first_pair[:-1] + policy).tolist()]


def _levels(question: Question) -> Floats | None:
    """Each state's place on an axis, or NaN. None unless every state with a choice is labelled by its own number."""
    model, levels = question.model, np.full(question.model.n_states, np.nan)
    choices = _choosing(question)
    # Storm and PRISM number their states in the order of exploration, which means nothing.
    if "init" in model.labels or isinstance(model.action_labels, Actions) or variables(model):
        return None
    if not choices.any() or model.n_states * len(set(model.action_labels)) > _MAX_CELLS:
        return None
    for state in np.flatnonzero(~question.goal):
        with suppress(ValueError):
            levels[state] = float(str(model.state_labels[int(state)]))
    placed = np.isfinite(levels)
    distinct = placed[choices].all() and len(set(levels[placed])) == placed.sum()
    return np.where(placed, levels, np.nan) if distinct else None


def _choosing(question: Question) -> Bools:
    return (np.diff(question.model.first_pair) > 1) & ~question.goal


def by_variables(question: Question, actions: list[str], figures: Floats) -> Rule | None:
    """The policy as a table of limits over the file's variables, where there is a choice and the value is finite."""
    model, names = question.model, list(variables(question.model))
    choosing = np.flatnonzero(_choosing(question) & np.isfinite(figures)).tolist()
    if not 0 < len(choosing) * len(names) <= _MAX_VALUES:
        return None
    entries = []
    for state in choosing:
        own = model.action_labels[model.first_pair[state] : model.first_pair[state + 1]]
        values = dict(zip(names, model.state_labels[state], strict=True))
        entries.append(Entry(values, None, constant(actions[state]), own, tied=(actions[state],)))
    (rule,) = tabulate(entries, []).values()
    return rule


def structured(question: Question, solution: mdp.Solution) -> tuple[Ints, Regions | None]:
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
    taken = np.array(chosen_actions(model, policy))[placed]
    changes = np.flatnonzero(taken[1:] != taken[:-1]) + 1
    actions, boundaries = taken[[0, *changes]].tolist(), levels[placed[changes]].tolist()
    return policy, Regions("state", tuple(actions), tuple(boundaries), discrete=True)


def _as_good(model: mdp.Model, policy: Ints, solution: mdp.Solution) -> bool:
    """Whether a policy that breaks the ties another way keeps the solution's figures."""
    lower, upper = mdp.evaluate(model, policy, solution.criterion, rtol=1e-12).bounds
    return bool(((lower <= solution.bounds[1]) & (solution.bounds[0] <= upper)).all())


def in_words(question: Question, actions: list[str], rule: Rule | None) -> list[str]:
    model, opening = question.model, "choose" if question.horizon is None else "at the first step, choose"
    if model.n_pairs == model.n_states:
        return ["no state has a choice of actions"]
    if isinstance(rule, Limits) and len(rule.actions) == 1:
        return [f"{opening} {quoted(rule.actions[0])} wherever there is a choice"]
    if isinstance(rule, Limits):
        return [f"{opening} by the variables:\n{textwrap.indent(str(rule), '  ')}"]
    if isinstance(rule, Regions) and len(rule.actions) <= MAX_IN_WORDS:
        return [f"{opening} {quoted(action)} {rule.where(action)}" for action in dict.fromkeys(rule.actions)]
    choosing = np.flatnonzero(_choosing(question))
    if not 0 < len(choosing) <= MAX_IN_WORDS:
        return [f"{opening} as the table says"]
    labels = [model.state_labels[state] for state in choosing.tolist()]
    places = [f"when {label}" if variables(model) else f"in state {quoted(str(label))}" for label in labels]
    return [f"{opening} {quoted(actions[state])} {place}" for state, place in zip(choosing, places, strict=True)]
