"""Whether a graph reduces to a finite model, and the levels that its wear then takes.

It does if its continuous variables are at most one that wears, as a chain or as a gamma process, and ages that run one
at a time, unseen by any function, while nothing can be decided.
"""

import math
from dataclasses import dataclass

import numpy as np

from discretize.graph.exploration import functions_of
from discretize.graph.functions import state_text
from discretize.graph.laws import law
from discretize.graph.nodes import Decision, Event, Graph, Jump, Node
from discretize.graph.points import Points
from mdp.arrays import Floats, Ints
from mdp.errors import InputError

FEWEST_CELLS = 32
MOST_CELLS = 2**19
"""Over all the discrete states in which gamma wear runs."""


class NotFiniteError(InputError):
    """The graph does not reduce. That is the user's to mend only if it has a chain, which no other scheme takes."""

    def __init__(self, why: str, node: Node | None = None) -> None:
        super().__init__(
            f"chain_wear needs a process that reduces to a finite model, but {why}"
            f"{f' at {state_text(node.state)}' if node else ''}; make the wear a discrete variable, moved by an event"
        )


@dataclass(frozen=True)
class Levels:
    """The `points` of the wear, by number; with no wear there is one.

    Gamma wear has a grid of `cells` from 0 to just below its one threshold, and then a point for all that is beyond.
    """

    axis: str
    points: Floats
    cells: int = 0
    threshold: float = math.inf

    def at(self, levels: Ints) -> Points:
        return Points(len(levels), {self.axis: self.points[levels]} if self.axis else {})

    def with_cells(self, cells: int | None) -> "Levels":
        """Another grid of the same gamma wear. Exact levels stay as they are."""
        return _grid(self.axis, int(cells), self.threshold) if cells and self.cells else self

    def of(self, node: Node) -> Ints:
        """Those at which a node can be."""
        if self.axis not in node.axes or not isinstance(node, Decision):
            return np.zeros(1, np.intp)
        every = np.arange(len(self.points) - bool(self.cells))
        return every[node.holds(self.at(every))]

    def numbers(self, values: Floats | float, size: int) -> Ints:
        levels = np.full(size, values).astype(np.intp)
        if (levels != values).any() or not 0 <= levels.min() <= levels.max() < (1 if self.cells else len(self.points)):
            raise NotFiniteError(f"{self.axis} is set to a value that is none of its levels")
        return levels


def clocks_of(node: Node | None) -> list[Event]:
    return [event for event in node.events if event.clock] if isinstance(node, Decision) else []


def is_wear(event: Event) -> bool:
    return getattr(event.target, "moves", None) is not None


def levels_of(graph: Graph) -> Levels:
    """Those of a graph whose other continuous variables are all unseen ages. Gamma wear gets one cell."""
    live = {axis for node in graph.nodes for axis in node.axes}
    axis, *more = [axis for axis in live if graph.axes[axis].wears or graph.axes[axis].chain is not None] or [""]
    if more:
        raise NotFiniteError("a second variable wears")
    flows = [node.flow for node in graph.nodes if isinstance(node, Decision) and node.flow]
    wearing = {event.target: event for flow in flows for event in flow.events if is_wear(event)}
    for node in graph.nodes:
        if node not in wearing:
            _check(node, axis)
    if not axis:
        return Levels(axis, np.zeros(1))
    if (chain := graph.axes[axis].chain) is not None:
        return Levels(axis, np.arange(len(chain), dtype=float))
    tops = {x for node in graph.nodes for f in functions_of(node) for x in (f.breaks or {}).get(axis, ())}
    if len(tops) != 1 or min(tops) <= 0 or not all(event.gamma for event in wearing.values()):
        raise NotFiniteError(f"{axis} is not gamma wear with one threshold")
    return _grid(axis, 1, min(tops))


def _grid(axis: str, cells: int, top: float) -> Levels:
    return Levels(axis, top * np.append(np.arange(cells) / cells, [1 - 1e-13, 1 + 1e-13]), cells, top)


def _check(node: Node, axis: str) -> None:
    seen = frozenset().union(*(function.reads for function in functions_of(node)))
    if isinstance(node, Jump):
        if node.amount or any(draw.source.reads or law(draw.source.value).continuous[1] for draw in node.draws):
            raise NotFiniteError("there is an amount or a continuous draw", node)
        seen -= {draw.name for draw in node.draws}
    elif isinstance(node, Decision) and node.flow:
        seen |= {*node.axes} - {event.clock for event in clocks_of(node)}
        if axis in node.flow.speeds or sum(map(is_wear, node.events)) > 1:
            raise NotFiniteError(f"{axis} also drifts, or wears twice", node)
    if others := seen - {axis}:
        raise NotFiniteError(f"{min(others)} matters", node)


def _is_forced(node: Decision, levels: Levels) -> bool:
    if node.flow is None:
        return len(node.options) == 1 and node.options[0].allowed is None
    return not any(option.open(levels.at(levels.of(node))).any() for option in node.options)


def grids(graph: Graph) -> list[Levels]:
    """The exact levels or, for gamma wear, grids that double, as far as they may."""
    levels, decisions = levels_of(graph), [node for node in graph.nodes if isinstance(node, Decision)]
    if graph.bounds and graph.dimension:
        raise NotFiniteError("it has constraints")
    for node in decisions:
        if len(ages := {*node.axes} - {levels.axis}) > 1:
            raise NotFiniteError("two ages run", node)
        if ages and not _is_forced(node, levels):
            raise NotFiniteError("there is a choice while an age runs", node)
    if not levels.cells:
        return [levels]
    # A grid follows the process only once its cells are smaller than the typical jump.
    scales = {node: event.gamma[1] for node in decisions for event in node.events if event.gamma}
    first = max(
        FEWEST_CELLS, 2 ** math.ceil(math.log2(levels.threshold / min(scales.values(), default=levels.threshold)))
    )
    most = MOST_CELLS // max(sum(not clocks_of(node) for node in scales), 1)
    if 8 * first > most:
        raise NotFiniteError(f"{levels.axis} needs too many cells")
    return [_grid(levels.axis, first << k, levels.threshold) for k in range((most // first).bit_length())]
