"""The names of a chain's states and actions, made when they are asked for."""

from collections import Counter, namedtuple
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from discretize.graph.functions import StateError
from discretize.graph.nodes import COST, Decision, Graph, Node, summed
from discretize.graph.points import Points, product
from mdp.arrays import Floats, Ints

END = "end"
"""The label of the state in which the process has ended."""


@cache
def _label_type(fields: tuple[str, ...]) -> Any:
    class State(namedtuple("State", fields, rename=True)):  # type: ignore[misc]
        __slots__ = ()

        def __str__(self) -> str:
            stage, *values = list[Any](self)
            known = {name: x for name, x in zip(fields[1:], values, strict=True) if x is not None}
            shown = {name: x for name, x in known.items() if name.removesuffix("_width") not in known.keys() - {name}}
            listed = ", ".join(f"{name} = {x!r}" for name, x in shown.items())  # in full, as a file needs them apart
            return f"[{stage}: {listed}]" if shown else f"[{stage}]"

        def __reduce__(self) -> tuple[Any, ...]:
            return _label, (fields, tuple(self))

    return State


def _label(fields: tuple[str, ...], values: Sequence[Hashable]) -> Any:
    return _label_type(fields)(*values)


@dataclass(frozen=True)
class Group:
    """States that share their stage and their discrete variables. `coordinates` have an entry for each, or one for all.

    If there are `lines`, the states are the points of that grid, with the last axis varying fastest. If they must
    act only because nothing else would happen, `resting` is the cost rate of staying in each.
    """

    stage: str
    variables: Mapping[str, Hashable]
    actions: Sequence[str]
    coordinates: Mapping[str, Any] = field(default_factory=dict)
    lines: Mapping[str, Floats] = field(default_factory=dict)
    resting: Floats | None = None

    @classmethod
    def of(cls, node: Node, coordinates: Mapping[str, Any], lines: Mapping[str, Floats]) -> "Group":
        if isinstance(node, Decision):
            stage = "decision" + f" at {node.moment}" * bool(node.moment)
            return cls(stage, node.state, node.names, coordinates, lines, _resting(node, coordinates, lines))
        amount = getattr(node, "amount", None)
        return cls(node.place, node.state, [amount.action if amount else "go on"], coordinates, lines)

    def point(self, number: int) -> dict[str, float]:
        place = np.unravel_index(number, [len(line) for line in self.lines.values()]) if self.lines else ()
        found = {axis: float(x[number] if np.ndim(x) else x) for axis, x in self.coordinates.items()}
        return found | {axis: float(line[k]) for (axis, line), k in zip(self.lines.items(), place, strict=True)}


def _resting(node: Decision, coordinates: Mapping[str, Any], lines: Mapping[str, Floats]) -> Floats | None:
    if node.resting is None:
        return None
    at = product(lines, coordinates) if lines else Points(max(map(np.size, [0, *coordinates.values()])), coordinates)
    terms = node.resting.rates.get(COST, ())
    forgotten = {name: 0.0 for _, function in terms for name in function.reads - at.coordinates.keys()}
    with suppress(StateError):  # the rates have never been asked for there
        return np.zeros(at.size) + summed({COST: terms}, at.updated(forgotten), lenient=True)[COST]
    return None


def start_and_end(graph: Graph, axes: Collection[str]) -> dict[int, Group]:
    """The groups of the first two states."""
    origin = {axis: x for axis, x in graph.origin.items() if axis in axes}
    return {0: Group("start", graph.start.state, ["go on"], origin), 1: Group(END, {}, ["go on"])}


class StateLabels(Sequence[Any]):
    """Named tuples of the stage, each variable, and the width of the cell round the state along each axis.

    State `i` is number `members[i]` of the group `group_of[i]`. A variable that does not matter there is None.
    """

    def __init__(self, groups: Sequence[Group], group_of: Ints, members: Ints, nodes: Mapping[str, Floats]) -> None:
        self.groups, self.group_of, self.members, self.nodes = groups, group_of, members, nodes
        self._stages: dict[int, str] = {}
        self.names = [*dict.fromkeys(name for group in groups for name in group.variables), *nodes]
        fields = [*self.names, *(_unused(f"{axis}_width", self.names) for axis in nodes)]
        self.fields = (_unused("stage", fields), *fields)

    @classmethod
    def of(cls, groups: Mapping[int, Group], states: Ints, nodes: Mapping[str, Floats]) -> "StateLabels":
        """Of some `states`, from the groups by their first states."""
        starts = np.array(sorted(groups))
        group_of = np.searchsorted(starts, states, "right") - 1
        return cls([groups[start] for start in starts.tolist()], group_of, states - starts[group_of], nodes)

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(state := range(len(self))[index], range):
            return [self[each] for each in state]
        group = self.groups[self.group_of[state]]
        point = group.point(int(self.members[state]))
        widths = [_width(nodes, point[axis]) if axis in point else None for axis, nodes in self.nodes.items()]
        values = [point.get(name, group.variables.get(name)) for name in self.names]
        return _label(self.fields, [self.stages[self.group_of[state]], *values, *widths])

    @property
    def stages(self) -> Mapping[int, str]:
        """A stage gets a number where it would not tell two groups apart, which differ in how they are entered."""
        seen: Counter[Hashable] = Counter()
        for number in () if self._stages else np.unique(self.group_of).tolist():
            group = self.groups[number]
            seen[key := (group.stage, *group.variables.items())] += 1
            self._stages[number] = group.stage + f" ({seen[key]})" * (seen[key] > 1)
        return self._stages


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _width(nodes: Floats, x: float) -> float:
    """Half way to the node on either side; or, between two nodes, their distance."""
    below, above = int(np.searchsorted(nodes, x)) - 1, int(np.searchsorted(nodes, x, "right"))
    return float(nodes[min(above, len(nodes) - 1)] - nodes[max(below, 0)]) / max(above - below, 1)


class ActionLabels(Sequence[Any]):
    """Each pair's name, or `(name, amount)`."""

    def __init__(self, states: StateLabels, owners: Ints, labels: Ints, amounts: Floats | None = None) -> None:
        self.states, self.owners, self.labels, self.amounts = states, owners, labels, amounts

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(pair := range(len(self))[index], range):
            return [self[each] for each in pair]
        label, names = self.labels[pair], self.states.groups[self.states.group_of[self.owners[pair]]].actions
        name = names[label] if label >= 0 else "go on"
        return name if self.amounts is None or np.isnan(self.amounts[pair]) else (name, float(self.amounts[pair]))
