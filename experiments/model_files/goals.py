"""The states that `--until` names."""

import operator
import re

import numpy as np

import mdp
from experiments.wording import quoted, suggestion
from mdp.arrays import Bools
from mdp.files import valuations
from mdp.files.pairs import ended
from mdp.files.valuations import Valuations

_RELATIONS = {"<=": operator.le, ">=": operator.ge, "!=": operator.ne, "==": operator.eq}
_RELATIONS |= {"=": operator.eq, "<": operator.lt, ">": operator.gt}
_COMPARISON = re.compile(rf"([\w.]+)\s*({'|'.join(_RELATIONS)})\s*(\S+)")


def state_names(model: mdp.Model) -> list[str]:
    """What the states are called in options and in JSON. Those of Storm and PRISM go by their numbers."""
    if isinstance(model.state_labels, Valuations):
        return list(map(str, range(model.n_states)))
    names = [str(label) for label in model.state_labels]
    return names if len(set(names)) == len(names) else [repr(label) for label in model.state_labels]


def variables(model: mdp.Model) -> dict[str, np.ndarray]:
    """Each variable's value in each state, if the model's file gave them."""
    labels = model.state_labels
    return dict(zip(labels.names, labels.columns, strict=True)) if isinstance(labels, Valuations) else {}


def goal_states(model: mdp.Model, until: str, option: str) -> Bools:
    """A term is a label, a state or a comparison such as `wear>=3`. `!` negates, `&` is and, and `,` or `|` is or."""
    if until in model.labels:
        return model.labels[until]
    states, columns = state_names(model), variables(model)
    numbers = {name: number for number, name in enumerate(states)}

    def members(text: str) -> Bools:
        if text in model.labels:
            return model.labels[text]
        if found := [numbers[name] for name in (text, ended(text)) if name in numbers]:
            return np.isin(np.arange(model.n_states), found)
        for separators, combine in ((",", np.logical_or), ("[|]", np.logical_or), ("&", np.logical_and)):
            if len(terms := re.split(separators, text)) > 1:
                return combine.reduce([members(term.strip()) for term in terms])
        if (term := text.lstrip("!")) != text:
            return members(term.strip()) ^ bool((len(text) - len(term)) % 2)
        if (term := text.strip('"')) != text:
            return members(term)
        if text in columns and columns[text].dtype == bool:
            return columns[text]
        if (parts := _COMPARISON.fullmatch(text)) and parts[1] in columns:
            try:
                return _RELATIONS[parts[2]](columns[parts[1]], valuations.value(parts[3]))
            except ValueError:
                raise mdp.InputError(f"{option}: compare {parts[1]} with a number, not {quoted(parts[3])}") from None
        remedy = suggestion(text, [*model.labels] or states[:20], "labels" if model.labels else "first states")
        if columns:
            remedy += f"; a variable ({', '.join(list(columns)[:12])}) may be compared, as in {next(iter(columns))}>=1"
        raise mdp.InputError(f"{option}: there is no state or label {quoted(text)}; {remedy.replace('?;', '?')}")

    return members(until)
