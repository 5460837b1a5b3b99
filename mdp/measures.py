"""What can be measured in a model, by name, and the same model with one of those as its objective."""

from dataclasses import replace

import numpy as np

from mdp.arrays import Floats
from mdp.errors import InputError
from mdp.model import Model, quote


def require_model(model: object, task: str) -> None:
    if not isinstance(model, Model):
        raise InputError(f"{task} needs an mdp.Model, which lists its pairs, not a {type(model).__name__}")


def objective_name(model: Model) -> str:
    """The name that the model's own objective goes by, unless a measure has taken it."""
    name = "reward" if model.maximise else "cost"
    return "objective" if name in model.measures else name


def amount(model: Model, name: str) -> Floats:
    """What each pair adds to the objective, a measure, the time spent in a label, or time itself."""
    if name in model.measures:
        return model.measures[name]
    if name == objective_name(model):
        return -model.cost if model.maximise else model.cost
    if name in model.labels:
        return model.time * model.labels[name][model.states]
    if name == "time":
        return model.time
    known = ", ".join(map(quote, [objective_name(model), *model.measures, *model.labels]))
    raise InputError(f"there is no measure {quote(name)}; the model has {known}")


def is_maximised(name: str, sense: str | None) -> bool:
    return sense == "max" if sense else name not in ("cost", "time")


def with_cost(model: Model, cost: Floats) -> Model:
    """The model that minimises `cost` instead. It shares all else, so it takes no time to make."""
    cost = np.array(cost)
    cost.flags.writeable = False
    return replace(model, cost=cost, maximise=False, cost_rate=None)


def with_objective(model: Model, name: str | None, sense: str | None) -> Model:
    """The model that optimises `name`, and keeps its former objective as a measure."""
    own = objective_name(model)
    name = own if name is None else name
    maximise = model.maximise if name == own and sense is None else is_maximised(name, sense)
    if (name, maximise) == (own, model.maximise):
        return model
    amounts, rate = amount(model, name), None
    if name == own and model.cost_rate is not None:
        rate = -model.cost_rate if model.maximise else model.cost_rate
    elif name != own and name not in model.measures:
        rate = np.divide(amounts, model.time, out=np.zeros(model.n_pairs), where=model.time > 0)
    return Model.from_pairs(
        model.states,
        model.transitions,
        None if maximise else amounts,
        model.time,
        reward=amounts if maximise else None,
        measures={other: amount(model, other) for other in (own, *model.measures) if other != name},
        state_labels=model.state_labels,
        action_labels=model.action_labels,
        labels=model.labels,
        initial=model.initial,
        exponential=model.exponential,
        cost_rate=rate if model.exponential else None,
    )
