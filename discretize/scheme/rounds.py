"""Collocation on ever better meshes.

It starts from a chain's survey, which has found the ranges and a first policy. Each round splits the worst panels,
changes the polynomials' degree, which moves every node, and tightens the quadrature. So two rounds share no error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from discretize.scheme import adaptation, remainders
from discretize.scheme.approximation import DEEPEST, Approximation, Round
from discretize.scheme.constraints import Optimum, optimum
from discretize.scheme.ends import Cut, End, Ends
from discretize.scheme.equations import Equations
from discretize.scheme.ranges import Layout
from discretize.scheme.solved import Solved, carried_over
from discretize.scheme.switches import Switches, bracketed, switches
from mdp.arrays import Floats
from mdp.limits import TooLargeError
from mdp.solvers.unlisted import iterate

MAX_ROUNDS = 24


def next_degree(last: int, dimension: int, tolerance: float, polishing: bool, crowded: bool) -> int:
    """The polynomials' degree after a round of degree `last`: lower where tables have more axes, and never the same."""
    if dimension < 2:
        lowest, highest = (3, 4) if crowded else (4, 6 if polishing else 7)
    else:
        lowest = 3 + (tolerance < 1e-5) if dimension == 2 else 2
        highest = lowest + 1
    return max(last + 1, lowest) if last < highest else highest - 1


@dataclass(eq=False)
class Rounds(Approximation):
    """`last` is at first the survey's solution."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._usual_depth, self._usual_rare, self._shrunk, self._probed = self.depth, self.rare, 1.0, False
        self._in_tails, self._ends = 0.0, Ends()

    def _optimum(self, fineness: int, twin: Any) -> Optimum:
        meshes = {axis: layout.mesh(fineness) for axis, layout in self.layouts.items()}
        scheme = self.scheme(meshes, max(fineness + 1, 3), math.inf)
        scheme.max_work = self.memory / scheme.point_bytes * max(self.graph.steps, 1)
        equations, guide = Equations(scheme, self.wanted, twin), self.last.solved if self.last else None
        values, answer = (carried_over(guide, scheme), guide.answer) if guide else (np.zeros(scheme.size), 0.0)

        def solve(weights: Floats, before: Solved | None) -> Solved:
            return iterate(equations, weights, values, answer, self.tolerance / (1e4 if before else 1), before)

        found = optimum(scheme, solve, self.last, 8 * max(self.tolerance**2, 1e-11))
        if not self.graph.measures:  # only their errors need the equations solved again
            found.solved.linear.release()
        return found

    def follow_tails(self, depth: float, rare: float, error: float) -> None:
        """Reach at least as far into the laws' tails as a chain had to, which left this relative `error`."""
        self._in_tails = error
        self.depth, self.rare = self._usual_depth, self._usual_rare = min(self.depth, depth), min(self.rare, rare)

    def _follow_walks(self) -> None:
        """Widen the ranges that the survey left, on panels that can tell whether the process keeps within them."""
        assert self.last is not None
        ends = remainders.overflow(self.last.solved).items()
        reached = [end for end, (_, share) in ends if share > 1e-3 and self.layouts[end[0]].can_extend(end[1])]
        for axis, side in reached:
            self.layouts[axis] = self._further(axis, side, Cut(1.0, 3))
        while reached:
            self.solve(4)
            reached = [end for end, cut in self._extend(4).items() if cut.moves]

    def _extend(self, degree: int) -> dict[End, Cut]:
        """Move each end that matters."""
        for (axis, side), cut in (cuts := self._ends.cuts(self, degree)).items():
            if cut.moves:
                self.layouts[axis] = self._further(axis, side, cut)
            if cut.moves and cut.measured:
                self.follow_tails(DEEPEST, DEEPEST, self._in_tails)
        return cuts

    def _in_range(self, degree: int) -> tuple[Optimum, float]:
        """The optimum and the relative error of the ends, once no distant one is measured to be too near."""
        while True:
            found, cuts = self.solve(degree), self._extend(degree).values()
            if not any(cut.moves and cut.measured for cut in cuts):
                return found, sum(cut.error for cut in cuts)

    def _further(self, name: str, side: int, cut: Cut) -> Layout:
        """A random walk near to instability seems to reach any end over panels much wider than its steps.

        So its panels are made even before the end is moved, and then by little.
        """
        assert self.last is not None
        layout, tables = self.layouts[name], self.last.solved.equations.blocks
        if not (self.graph.axes[name].walks and all(len(table.axes) < 2 for table in tables)):
            return layout.extended(side, cut.moves)
        for _ in range(min(cut.moves, 3) - 1 if cut.measured else 0):
            layout = layout.extended(side, 1).evened()
        even = layout.evened()
        return even if len(even.edges) > len(layout.edges) else layout.extended(side, 1).evened()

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
        self.rare = min(rarest / 1000 if rarest < 1e-2 else 1.0, self._usual_rare)
        if (rarities == 0).any() and solved.equations.scheme.is_tiny and not self._probed:
            self.depth, self._probed = min(self.depth, 1e-40), True

    def _goal(self, total: float, rises: bool, dimension: int) -> float:
        """What the next round's panels should bring the indicators down to. With several axes, panels are dear."""
        if dimension < 2:
            return max(total / 300, min(total / 4, self.tolerance))
        goal = max(total / 60, min(total / 3, 3 * self.tolerance))
        return min(5 * goal, total) if rises else goal

    def __iter__(self) -> Iterator[Round]:
        assert self.last is not None
        self._follow_walks()
        if self.graph.dimension < 2:
            self._deepen(self.last.solved)
        before: Switches = {}
        best, setbacks, degree = math.inf, 0, 1
        crowded = any(layout.crowded for layout in self.layouts.values())
        for number in range(MAX_ROUNDS):
            dimension = max(len(table.axes) for table in self.last.solved.equations.blocks)
            self.graph.grain, degree = (
                self._grain(number),
                next_degree(degree, dimension, self.tolerance, self.polishing, crowded),
            )
            try:
                found, truncation = self._in_range(degree)
            except TooLargeError:
                if number < 2:
                    raise
                self.out_of_memory()
                return
            indicated = adaptation.indicated(found.solved, found.solved.values) / (found.solved.magnitude or 1.0)
            yield Round(found, indicated, truncation + self._in_tails)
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
