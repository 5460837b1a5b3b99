"""Warning of an action that is taken only because nothing would happen without it."""

import warnings

import numpy as np

import mdp
from discretize.chain.labels import StateLabels
from discretize.graph.functions import state_text
from discretize.graph.nodes import Graph
from policies.result import Result

_CLEARLY = 0.01
"""The share by which resting must be cheaper. The chain that confirms collocation may be off by about that."""


def warn_of_forced_actions(graph: Graph, result: Result) -> None:
    """If staying for ever in such a state would be better, the user may have meant that as a choice."""
    labels, solution = result.model.state_labels, result.solution
    if not (isinstance(labels, StateLabels) and solution is not None) or graph.bounds:
        return
    sign = -1 if graph.maximise else 1
    rates = sign * (solution.gain if isinstance(solution.criterion, mdp.Average) else graph.discount * solution.values)
    for number, group in enumerate(labels.groups):
        if group.resting is None:
            continue
        states = np.flatnonzero(labels.group_of == number)
        if (group.resting[labels.members[states]] < rates[states] - _CLEARLY * np.abs(rates[states])).any():
            warnings.warn(
                f"at {state_text(group.variables)} no event runs and nothing drifts, so an action must be taken, "
                "though staying there for ever would be better; if that is meant, say so by must_act, and if not, "
                'allow waiting by an event that changes nothing, such as event("tick", rate=1)',
                stacklevel=4,
            )
            return
