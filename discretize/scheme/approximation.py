"""What chains and collocation share: how far the axes and the laws' tails are modelled, and solving within that."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from discretize.graph.exploration import explore
from discretize.graph.functions import StateError
from discretize.graph.nodes import Chooser, Graph, UnexploredError
from discretize.scheme.constraints import Optimum
from discretize.scheme.mesh import Mesh
from discretize.scheme.ranges import Layout, drawn_in, first_layouts
from discretize.scheme.tables import Key, Scheme
from mdp.errors import InputError
from mdp.limits import TooLargeError, budget

FIRST_ACCURACY = 3e-3
"""That of the quadrature on the first grid."""

AT_THE_LIMIT = "the grid reaches its limit; ask for a larger tolerance"

DEEPEST = 1e-80
"""The least probability of a tail that is followed."""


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
    further rounds are for the boundaries and the measures. `stopped` says why there are no more rounds, with a remedy.
    The meshes are cut short to lie `within` any ranges given there.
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
    stopped: str = AT_THE_LIMIT
    within: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        usual = float(np.clip(self.tolerance ** (2.5 if self.graph.dimension < 3 else 1.75), 1e-20, 1e-7))
        self.depth, self.budget = self.depth or usual, self.memory
        self.layouts = self.layouts or first_layouts(self.graph, self.depth)

    @abstractmethod
    def __iter__(self) -> Iterator[Round]: ...

    @abstractmethod
    def _optimum(self, fineness: int, twin: Any) -> Optimum:
        """On the present layouts. A `twin` is a solution's equations on the same meshes, whose integrals may serve."""

    def scheme(self, meshes: Mapping[str, Mesh], order: int, max_work: float) -> Scheme:
        meshes = {**meshes, **{axis: meshes[axis].within(*ends) for axis, ends in self.within.items()}}
        return Scheme(self.graph, meshes, order, self.accuracy, self.depth, self.rule, max_work, self.rare, self.memory)

    def out_of_memory(self) -> None:
        self.stopped = (
            f"a finer grid would take too much of the memory budget of {self.budget / 1e9:.3g} GB; raise that with "
            "memory= or --memory, or ask for less"
        )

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
                found.solved.equations.release()
                if not (wanted := found.solved.equations.scheme.wanted):
                    return found
                self.wanted |= wanted
        raise self.fault or InputError(
            "new discrete states keep appearing as the continuous variables grow; bound them"
        )


def in_user_terms(graph: Graph, answer: float) -> float:
    """A gain or a total cost as the value that the user asked for."""
    return (-answer if graph.maximise else answer) / (1.0 if graph.total else graph.discount or 1.0) + 0.0
