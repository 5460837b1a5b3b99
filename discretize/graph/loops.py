"""Telling the user of a loop in which no time passes, or which never reaches the goal."""

from collections.abc import Iterable, Mapping
from typing import Any

from discretize.graph.functions import state_text
from discretize.graph.nodes import Decision, Node
from mdp.errors import InputError


class LoopError(InputError):
    """A policy loops without time passing, or without reaching the goal."""


def loop_error(nodes: Iterable[Node], state: Mapping[str, Any], total: bool, gains: bool) -> LoopError:
    """For a loop through `nodes` and one `state`, which `gains` on every round or else cannot be left."""
    places = (node.place for node in nodes if not isinstance(node, Decision) and '"' in node.place)
    through = ", ".join(dict.fromkeys(places))
    at = state_text(state) + f" ({through})" * bool(through)
    if not total:
        return LoopError(
            f"there is a loop through {at} in which no time passes, and it "
            f"{'gains without end' if gains else 'cannot be left'}; give one of its actions or events a time, or a "
            "`when` that ends it"
        )
    if not gains:
        return LoopError(
            f"no policy is sure to reach the goal from the start, since none does from {at}; check `until` or `end`"
        )
    return LoopError(
        f"there is a loop through {at} that gains without end, so the total has no optimum; give it a cost, or discount"
    )
