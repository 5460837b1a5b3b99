"""The front end for finite models in files: `sojourn solve FILE`, and specs with `system = "model"`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import mdp
import policies
from experiments.answer import Answer
from experiments.model_files import answers
from experiments.model_files.goals import state_names
from experiments.model_files.question import Question, Spec
from mdp.measures import amount
from policies import Interval

__all__ = ["Spec", "simulate", "solve", "solve_file"]


def solve_file(path: Path, *, method: str = "auto", **options: Any) -> Answer:
    """What `sojourn solve FILE` answers. `options` are the command's, such as `criterion` and `discount_rate`."""
    return answers.optimum(Question(Path(path), **options), method, rtol=1e-8)


def solve(spec: Spec, method: str = "auto") -> Answer:
    question = spec.question()
    if spec.at_least or spec.at_most:
        answer = answers.constrained(question, spec.at_least, spec.at_most, method, spec.tolerance)
    else:
        answer = answers.optimum(question, method, spec.tolerance)
    if spec.frontier:
        curve = mdp.frontier(question.model, **spec.frontier.model_dump(), method=method, rtol=spec.tolerance)
        return answers.with_frontier(answer, curve)
    return answer


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, Interval]:
    """The model step by step, under the answer's policy."""
    question = spec.question()
    if question.kind != "average":
        raise mdp.InputError('simulation checks long-run figures; set criterion = "average"')
    model = question.model
    chances, names = np.zeros(model.n_pairs), state_names(model)
    for pair, (state, action) in enumerate(zip(model.states, model.action_labels, strict=True)):
        chosen = answer.extra["actions"][names[state]]
        chances[pair] = chosen.get(str(action), 0) if isinstance(chosen, dict) else chosen == str(action)
    measures = {name: amount(model, name) for name in answer.measures}
    return policies.simulate(replace(model, measures=measures), chances, seed)
