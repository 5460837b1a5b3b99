"""Solving a graph on ever better meshes.

A survey with linear interpolation finds the ranges and a first policy. Each later round splits the worst panels,
changes the polynomials' degree, which moves every node, and tightens the quadrature. So two rounds share no error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from discretize.graph.exploration import explore
from discretize.graph.functions import StateError
from discretize.graph.nodes import Chooser, Graph, UnexploredError
from discretize.scheme import adaptation, remainders
from discretize.scheme.amounts import Search
from discretize.scheme.constraints import Optimum, optimum
from discretize.scheme.equations import Equations
from discretize.scheme.iteration import Solved
from discretize.scheme.ranges import Layout, drawn_in, first_layout, first_layouts
from discretize.scheme.switches import Switches, bracketed, switches
from discretize.scheme.tables import Key, Scheme, TooLargeError
from mdp.arrays import Floats
from mdp.errors import ConvergenceError, InputError

MAX_WORK = 8_000_000
"""The most points of integration in one round; twice as many with one axis, where each needs less memory."""

MAX_ROUNDS = 24


def next_degree(last: int, dimension: int, tolerance: float, polishing: bool, crowded: bool) -> int:
    """The polynomials' degree after a round of degree `last`: lower where tables have more axes, and never the same."""
    if dimension < 2:
        lowest, highest = (3, 4) if crowded else (4, 6 if polishing else 7)
    else:
        lowest = 3 + (tolerance < 1e-5) if dimension == 2 else 2
        highest = lowest + 1
    return max(last + 1, lowest) if last < highest else highest - 1


@dataclass(frozen=True, eq=False)
class Round:
    """One solution, what its panels' coefficients say of its relative error, and the part of the cut-off ends."""

    optimum: Optimum
    indicated: float
    truncation: float

    @cached_property
    def measure_errors(self) -> Floats:
        return remainders.measure_errors(self.optimum.solved)


@dataclass(eq=False)
class Rounds:
    """Iterating gives one `Round` after another, until they grow too large.

    `accuracy` is that of the quadrature. With `widen`, the next round reaches further at every open end. While
    `polishing`, the value is good enough, and further rounds are for the boundaries and the measures.
    """

    graph: Graph
    tolerance: float
    rule: Chooser | None = None
    layouts: dict[str, Layout] = field(default_factory=dict)
    last: Optimum | None = None
    wanted: dict[Key, None] = field(default_factory=dict)
    fault: StateError | None = None
    accuracy: float = 3e-3
    rare: float = 1.0
    widen: bool = False
    polishing: bool = False

    def __post_init__(self) -> None:
        self.depth = float(np.clip(self.tolerance ** (2.5 if self.graph.dimension < 3 else 1.75), 1e-20, 1e-7))
        self._usual_depth, self._shrunk, self._probed, self._walked = self.depth, 1.0, False, False
        self.layouts = self.layouts or first_layouts(self.graph, self.depth)

    @property
    def max_work(self) -> int:
        return MAX_WORK * (2 if self.graph.dimension < 2 else 1)

    @property
    def missed_states(self) -> bool:
        """Whether reading the rule met states that the last round had no values for."""
        return bool(self.last and self.last.solved.equations.scheme.wanted)

    def solve(self, degree: int, twin: Equations | None = None) -> Optimum:
        """The optimum on the present layouts, which are drawn in if a function fails far out."""
        for _ in range(60):
            meshes = {axis: layout.mesh(degree) for axis, layout in self.layouts.items()}
            for axis, mesh in meshes.items():  # between linear panels, a diffusion moves from node to node
                self.graph.axes[axis].lattice = mesh.edges.tolist() if degree == 1 else ()
            scheme = Scheme(
                self.graph, meshes, max(degree + 1, 3), self.accuracy, self.depth, self.rule, self.max_work, self.rare
            )
            try:
                equations = Equations(scheme, self.wanted, twin)
                before = self.last.solved if self.last else None
                values = adaptation.carried_over(before, scheme) if before else np.zeros(scheme.size)
                found = optimum(equations, values, self.last, self.tolerance if degree > 1 else 1e-3)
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
                if not scheme.wanted:
                    return found
                self.wanted |= scheme.wanted
        raise self.fault or InputError(
            "new discrete states keep appearing as the continuous variables grow; bound them"
        )

    def survey(self) -> None:
        """Find the scale of the axes that have none, and widen the ranges until the process keeps within them."""
        self.graph.grain = 1e-2
        if self.graph.dimension == 1:
            self.layouts = {axis: layout.halved() for axis, layout in self.layouts.items()}
        try:
            self.solve(1)
            if self._rescale():
                self.solve(1)
            while self._extend()[0]:
                self.solve(4 if self._walked else 1)
        except TooLargeError:
            raise self.too_large() from None
        assert self.last is not None
        if self.graph.dimension < 2:
            self._deepen(self.last.solved)
        for name in (name for name in self.layouts if self.graph.axes[name].wears):
            self.graph.axes[name].spread = float(np.ptp(self.last.solved.quantiles(name, [0.05, 0.95]) or [0.0]))

    def too_large(self) -> InputError:
        states = len({tuple(node.state.items()) for node in self.graph.nodes})
        return InputError(
            f"the model is too large: with {states:,} discrete states and up to {self.graph.dimension} continuous "
            f"variables at once, even a coarse grid needs more than {self.max_work:,} points of integration; "
            "use fewer discrete states or draws, or make a duration exponential"
        )

    def _rescale(self) -> bool:
        """Lay out anew each axis that had no scale, by where the survey found the process. A cheap one needs none."""
        assert self.last is not None
        equations, found = self.last.solved.equations, False
        dear = not equations.scheme.is_tiny or any(isinstance(block, Search) for block in equations.blocks.values())
        for name, layout in self.layouts.items():
            axis, seen = self.graph.axes[name], self.last.solved.quantiles(name, [0.1, 0.9])
            distance = max((abs(x - axis.hull[0]) for x in seen), default=0.0)
            if distance and not layout.scale and (self.graph.dimension > 1 or axis.wears or dear):
                axis.steps.append(distance / 4)
                self.layouts[name], found = first_layout(axis, self.graph.dimension, self.depth), True
        return found

    def _extend(self) -> tuple[bool, float]:
        """Widen each end that the process reaches. Returns whether any was, and the ends' relative error."""
        assert self.last is not None
        widened, truncation = False, 0.0
        for (axis, side), (part, share) in remainders.overflow(self.last.solved).items():
            layout = self.layouts[axis]
            # Linear interpolation on widening panels makes tails heavier than they are, so a survey asks less.
            surveying = self.last.solved.equations.scheme.meshes_are_linear
            if share < 1e-3 if surveying else part < self.tolerance / 100 and share < 1e-6:
                truncation += part
            elif layout.can_extend(side):
                self.layouts[axis], widened, truncation = self._further(axis, side), True, truncation + part
            elif self.fault and layout.edges[-side] == layout.limits[side]:
                if share > 1e-3 if surveying else part > self.tolerance * 1e3 or share > 1e-4:
                    raise self.fault
                truncation += part
            else:
                truncation += self._at_infinity(axis, side)
        return widened, truncation

    def _further(self, name: str, side: int) -> Layout:
        """A random walk near to instability seems to reach any end over panels much wider than its steps.

        So its panels are made even before the end is moved, and then by little.
        """
        assert self.last is not None
        layout, axis, solved = self.layouts[name], self.graph.axes[name], self.last.solved
        lines = all(len(table.axes) < 2 for table in solved.equations.blocks)
        if not (lines and layout.scale and (axis.convolved or axis.shifts) and not axis.wears):
            return layout.extended(side)
        self._walked, even = True, layout.evened()
        return even if len(even.edges) > len(layout.edges) else layout.extended(side, 1).evened()

    def _at_infinity(self, axis: str, side: int) -> float:
        """The process runs off the end however far that is. The answer must then have a limit as the end recedes."""
        assert self.last is not None
        full, edges = self.last, self.layouts[axis].edges
        near = edges[np.abs(edges - edges[-side] - (edges[side - 1] - edges[-side]) * 63 / 64).argmin()]
        nearer = replace(
            self,
            layouts={**self.layouts, axis: self.layouts[axis].ending_at(side, float(near))},
            wanted={},
        )
        change = abs(nearer.solve(full.solved.equations.scheme.meshes[axis].degree).value - full.value)
        scale = full.solved.magnitude
        if change > 0.5 * scale and change > 1e-9 * float(np.median(np.abs(full.solved.policy.columns[:, 1]))):
            raise ConvergenceError(
                f"with {axis} modelled out to {edges[-side]:.4g} the value is {full.value:.7g}, and it still moves "
                "as the range widens; check that a policy keeps the system stable, or give the variable an end"
            )
        return change / (scale or 1.0) if change < 0.5 * scale else 1.0

    def _grain(self, number: int) -> float:
        """The jumps of wear shrink in each round, until there are so many that their rounding errors tell."""
        if number == 0:
            return 3e-3
        assert self.last is not None
        rounding = self.last.error / (self.last.solved.magnitude or 1.0)
        return self.graph.grain * (0.5 if rounding < self.tolerance / 30 and self.graph.grain > 1e-4 else 1.6)

    def _deepen(self, solved: Solved) -> None:
        """The tails that are left out must be small beside the rarest cost or measure.

        One that is 0 may lie wholly in them, so one round looks far deeper.
        """
        rarities = remainders.rarities(solved)
        self._shrunk /= 3  # so that no two rounds leave out the same tails
        rarest = 10.0 ** math.floor(math.log10(max(rarities[rarities > 0].min(initial=1), 1e-50)))
        self.depth = min(self._usual_depth, 3e-4 * self.tolerance * rarest) * self._shrunk
        self.rare = rarest / 1000 if rarest < 1e-2 else 1.0
        if (rarities == 0).any() and solved.equations.scheme.is_tiny and not self._probed:
            self.depth, self._probed = min(self.depth, 1e-40), True

    def _goal(self, total: float, rises: bool, dimension: int) -> float:
        """What the next round's panels should bring the indicators down to. With several axes, panels are dear."""
        if dimension < 2:
            return max(total / 300, min(total / 4, self.tolerance))
        goal = max(total / 60, min(total / 3, 3 * self.tolerance))
        return min(5 * goal, total) if rises else goal

    def __iter__(self) -> Iterator[Round]:
        axes = [self.graph.axes[name] for name in self.layouts]
        if self.last is None and not (self.rule and len(axes) == 1 and axes[0].laws and not any(axes[0].open_ends)):
            self.survey()  # under a given rule, an age needs neither a range nor a first policy
        before: Switches = {}
        best, setbacks, degree = math.inf, 0, 1
        crowded = any(layout.crowded for layout in self.layouts.values())
        for number in range(MAX_ROUNDS):
            dimension = max(len(table.axes) for table in self.last.solved.equations.blocks) if self.last else 1
            self.graph.grain, degree = (
                self._grain(number),
                next_degree(degree, dimension, self.tolerance, self.polishing, crowded),
            )
            try:
                found = self.solve(degree)
            except TooLargeError:
                if number < 2:
                    raise self.too_large() from None
                return
            indicated = adaptation.indicated(found.solved, found.solved.values) / (found.solved.magnitude or 1.0)
            truncation = self._extend()[1]
            yield Round(found, indicated, truncation)
            hopeful = indicated < best or found.solved.equations.scheme.is_tiny
            best, setbacks = min(best, indicated), 0 if hopeful else setbacks + 1
            if setbacks > 4:  # rounding has the upper hand
                return
            now, near = switches(found.solved, 44 if self.rule else min(12 + 4 * number, 24))
            indicators = adaptation.indicators(found.solved, near)
            self.wanted |= found.solved.equations.scheme.wanted
            for axis, side in remainders.overflow(found.solved) if self.widen else ():
                self.layouts[axis] = (
                    self.layouts[axis].extended(side, 2) if self.layouts[axis].can_extend(side) else self.layouts[axis]
                )
            total = sum(float(shares.sum()) for shares in indicators.shares.values())
            if dimension > 1:  # states that are never seen must not take the refinement from those that are
                total = min(total, max(300 * indicated, 100 * self.tolerance))
            rises = next_degree(degree, dimension, self.tolerance, self.polishing, crowded) > degree
            goal, gain = self._goal(total, rises, dimension), 5.0 if rises and dimension < 2 else 1.0
            layouts = (
                adaptation.refined(found.solved, self.layouts, indicators, goal, gain)
                if self.layouts and math.isfinite(total)
                else self.layouts
            )
            self.layouts, before = bracketed(self.graph, layouts, now, before, self.rule is not None), now
            if dimension < 2:
                self._deepen(found.solved)
            self.accuracy = max(self.accuracy / (4 if dimension < 2 else 2), self.tolerance / 10)
