"""What chains and collocation share: how far the axes and the laws' tails are modelled, and solving within that."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from discretize.graph.exploration import explore
from discretize.graph.functions import StateError
from discretize.graph.nodes import Chooser, Graph, UnexploredError
from discretize.scheme import remainders
from discretize.scheme.constraints import Optimum
from discretize.scheme.mesh import Mesh
from discretize.scheme.ranges import Layout, drawn_in, first_layouts
from discretize.scheme.tables import Key, Scheme
from mdp.errors import ConvergenceError, InputError
from mdp.limits import TooLargeError, budget
from mdp.solvers.unlisted import COST

End = tuple[str, int]
"""An axis, and 0 for its low end or 1 for its high end."""

FIRST_ACCURACY = 3e-3
"""That of the quadrature on the first grid."""

_NEARER = 64
"""By this factor an end is drawn in, to see whether the value has a limit as it recedes."""

_UTMOST = 1e30
"""If it has one but comes to it slowly, the end may recede further, and at last to the square of this."""


@dataclass(frozen=True, eq=False)
class Round:
    """One solution, the relative error that it shows by itself, and that of the cut-off ends and tails."""

    optimum: Optimum
    indicated: float
    truncation: float

    @property
    def scheme(self) -> Scheme:
        return self.optimum.solved.equations.scheme


@dataclass(eq=False)
class Approximation(ABC):
    """Iterating gives one `Round` after another, until they would pass the `memory` budget, in bytes.

    `accuracy`, `depth` and `rare` are as in `Scheme`. A function raised the `fault` beyond the end of some layout.
    With `widen`, the next round reaches further at every open end. While `polishing`, the value is good enough, and
    further rounds are for the boundaries and the measures. `stopped` says why there are no more rounds.
    """

    graph: Graph
    tolerance: float
    rule: Chooser | None = None
    layouts: dict[str, Layout] = field(default_factory=dict)
    last: Optimum | None = None
    wanted: dict[Key, None] = field(default_factory=dict)
    fault: StateError | None = None
    accuracy: float = FIRST_ACCURACY
    depth: float = 0.0
    rare: float = 1.0
    memory: float = field(default_factory=budget)
    widen: bool = False
    polishing: bool = False
    stopped: str = "the grid reaches its limit"

    def __post_init__(self) -> None:
        usual = float(np.clip(self.tolerance ** (2.5 if self.graph.dimension < 3 else 1.75), 1e-20, 1e-7))
        self.depth, self._ends_seen = self.depth or usual, dict[End, tuple[float, float, float, float]]()
        self.layouts = self.layouts or first_layouts(self.graph, self.depth)

    @abstractmethod
    def __iter__(self) -> Iterator[Round]: ...

    @abstractmethod
    def _optimum(self, fineness: int, twin: Any) -> Optimum:
        """On the present layouts. A `twin` is a solution's equations on the same meshes, whose integrals may serve."""

    def scheme(self, meshes: Mapping[str, Mesh], order: int, max_work: float) -> Scheme:
        return Scheme(self.graph, meshes, order, self.accuracy, self.depth, self.rule, max_work, self.rare, self.memory)

    def out_of_memory(self) -> None:
        self.stopped = f"a finer grid would pass the memory budget of {self.memory / 1e9:.3g} GB"

    @property
    def missed_states(self) -> bool:
        """Whether reading the rule met states that the last round had no values for."""
        return bool(self.last and self.last.solved.equations.scheme.wanted)

    def changed(self, **fields: Any) -> Self:
        other = copy(self)
        vars(other).update({"wanted": {}, **fields})
        return other

    def solve(self, fineness: int, twin: Any = None) -> Optimum:
        """The optimum on the present layouts, which are drawn in if a function fails far out."""
        for _ in range(60):
            try:
                found = self._optimum(fineness, twin)
            except MemoryError:
                raise TooLargeError from None
            except StateError as fault:
                if (layouts := drawn_in(self.graph, self.layouts, fault.coordinates)) is None:
                    raise
                self.layouts, self.fault, twin = layouts, self.fault or fault, None
            except UnexploredError:
                explore(self.graph)
                twin = None
                self.layouts, self.last, self.wanted = first_layouts(self.graph, self.depth) | self.layouts, None, {}
            else:
                self.last = found
                if not (wanted := found.solved.equations.scheme.wanted):
                    return found
                self.wanted |= wanted
        raise self.fault or InputError(
            "new discrete states keep appearing as the continuous variables grow; bound them"
        )

    def overflow(self) -> dict[End, tuple[float, float]]:
        """As `remainders.overflow`. An end's part counts for more if its last move changed the value by more."""
        assert self.last is not None
        solved, found = self.last.solved, {}
        for end, (part, share) in remainders.overflow(solved).items():
            place = solved.equations.scheme.meshes[end[0]].edges[-end[1]]
            old_place, old_part, old_value, factor = self._ends_seen.get(end, (place, 0.0, 0.0, 1.0))
            if place != old_place and part < old_part:
                factor = max(2 * abs(self.last.value - old_value) / (solved.magnitude or 1.0) / (old_part - part), 1.0)
            self._ends_seen[end], found[end] = (place, part, self.last.value, factor), (factor * part, share)
        return found

    def beyond(self, axis: str, side: int, part: float, share: float, fineness: int) -> float:
        """The relative error of an end that the process reaches, and that cannot be moved.

        `part` and `share` are as from `overflow`.
        """
        layout = self.layouts[axis]
        if self.fault and layout.edges[-side] == layout.limits[side]:
            if part > self.tolerance * 1e3 or share > 1e-4:
                raise self.fault
            return part
        error = self._at_infinity(axis, side, fineness)
        if self.tolerance / 10 < error < 1 and layout.farthest < _UTMOST:
            self.layouts[axis] = replace(layout, farthest=layout.farthest**2)
        return error

    def _at_infinity(self, axis: str, side: int, fineness: int) -> float:
        """The process runs off the end however far that is. The answer must then have a limit as the end recedes."""
        assert self.last is not None
        full, edges = self.last, self.layouts[axis].edges
        scale, centre, values = full.solved.magnitude, self.graph.axes[axis].hull[side], [full.value]
        rounding = 1e-9 * float(np.median(np.abs(full.solved.policy.columns[:, COST])))
        for share in (1 / _NEARER, 1 / _NEARER**2):
            near = float(edges[np.abs(edges - centre - (edges[-side] - centre) * share).argmin()])
            nearer = self.changed(layouts={**self.layouts, axis: self.layouts[axis].ending_at(side, near)})
            values.append(nearer.solve(fineness).value)
            if (change := abs(values[1] - values[0])) <= max(self.tolerance / 100 * scale, rounding):
                return change / (scale or 1.0) if change < 0.5 * scale else 1.0
        if change < 0.8 * (earlier := abs(values[2] - values[1])):  # the rest of a geometric series
            return change / (1 - change / earlier) / scale
        if change <= 1e-3 * scale:
            return change / scale
        raise ConvergenceError(
            f"{axis} grows without bound, and the value with it: with {axis} modelled out to {edges[-side]:.4g} it is "
            f"{in_user_terms(self.graph, full.value):.7g}, and still moves as the range widens; check that some policy "
            "keeps the system stable and that no cost outgrows a heavy tail, or give the variable an end"
        )


def in_user_terms(graph: Graph, answer: float) -> float:
    """A gain or a total cost as the value that the user asked for."""
    return (-answer if graph.maximise else answer) / (1.0 if graph.total else graph.discount or 1.0) + 0.0
