"""Passing through the nodes at which nothing is chosen, drawn or timed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from discretize.graph.nodes import Decision, Graph, Jump, Node
from discretize.graph.points import Points

_ANYWHERE = Points(1, {})
_DEEPEST = 40


@dataclass(frozen=True)
class Route:
    """With `probability`, pay `amounts`, fix the coordinates in `sets`, and arrive at `node`."""

    node: Node | None
    sets: Mapping[str, float] = field(default_factory=dict)
    probability: float = 1.0
    amounts: Mapping[str, float] = field(default_factory=dict)

    def is_like(self, other: "Route", ratio: float) -> bool:
        """Whether the other differs only in a node with the same axes, and in a `ratio` of the amounts."""
        alike = all(math.isclose(ratio * x, other.amounts.get(name, math.nan)) for name, x in self.amounts.items())
        mine, theirs = (
            (each.sets, each.probability, len(each.amounts), each.node and each.node.axes) for each in (self, other)
        )
        return alike and mine == theirs


class Routes(dict[Node | None, list[Route]]):
    """For each node, where a visit to it first does something that depends on the coordinates or takes time."""

    def __init__(self, graph: Graph) -> None:
        super().__init__({None: [Route(None)]})
        self._keep_decisions = bool(graph.periods)  # even an instant in another state ends a period
        self._on_the_way: set[Node] = set()

    def __missing__(self, node: Node) -> list[Route]:
        if node in self._on_the_way or len(self._on_the_way) > _DEEPEST:
            return [Route(node)]
        self._on_the_way.add(node)
        try:
            self[node] = self._through(node)
        finally:
            self._on_the_way.remove(node)
        return self[node]

    def _through(self, node: Node) -> list[Route]:
        if isinstance(node, Decision):
            forced = not node.flow and len(node.options) == 1 and node.options[0].allowed is None
            kept = self._keep_decisions or node.resting  # its value shows whether resting would be better
            return self[node.options[0].target] if forced and not kept else [Route(node)]
        assert isinstance(node, Jump)
        if not node.static or any(np.any(outcome.time) for outcome in node.outcomes(_ANYWHERE)):
            return [Route(node)]
        return [
            Route(
                route.node,
                {**outcome.sets, **route.sets},  # type: ignore[dict-item]
                _one(outcome.probability) * route.probability,
                {
                    name: _one(outcome.amounts.get(name, 0.0)) + route.amounts.get(name, 0.0)
                    for name in {*outcome.amounts, *route.amounts}
                },
            )
            for outcome in node.outcomes(_ANYWHERE)
            if np.any(outcome.probability)
            for route in self[outcome.target]
        ]


def _one(value: object) -> float:
    return float(np.ravel(value)[0])  # type: ignore[call-overload]
