"""The value and the measures of a graph, with their errors, from successive rounds."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from discretize.graph.laws import corners
from discretize.graph.nodes import Chooser, Graph
from discretize.graph.points import SLIVER
from discretize.refinement import Estimate
from discretize.scheme.amounts import Search
from discretize.scheme.constraints import Optimum
from discretize.scheme.quadrature import NARROWEST
from discretize.scheme.remainders import ceilings
from discretize.scheme.rounds import Round, Rounds
from discretize.scheme.tables import TIME, TooLargeError

Progress = Callable[[int, float, float], None]
Figures = Callable[[Optimum], Mapping[str, float]]


def measures_of(optimum: Optimum) -> dict[str, float]:
    """The measures, and the shadow price of each bound under the key ("price", measure)."""
    graph = optimum.solved.equations.scheme.graph
    found: dict = dict(zip(graph.measures, optimum.totals[TIME + 2 :].tolist(), strict=True))
    for (name, side), price in zip(graph.bounds, optimum.prices.tolist(), strict=False):
        found["price", name] = found.get(("price", name), 0.0) + (side if graph.maximise else -side) * price
    return found


def settled(series: list[float], share: float = 1 / 2000) -> Estimate:
    """The last of some rounds' figures. Its error is twice the last change, and at least a `share` of the one before.

    Rounds share no nodes and each is several times as accurate as the last, so a change is about the earlier error.
    """
    if len(series) < 2 or not all(map(math.isfinite, series[-2:])):
        return Estimate(series[-1], 0.0 if len(series) > 1 and str(series[-1]) == str(series[-2]) else math.inf)
    changes = np.abs(np.diff(series[-3:]))
    earlier = changes[0] * share if len(changes) > 1 and math.isfinite(changes[0]) else 0.0
    return Estimate(series[-1], float(max(2 * changes[-1], earlier) + 4 * SLIVER * abs(series[-1])))


class Convergence:
    """Iterating yields after each round in which the value is within the tolerance, or else once, after the last.

    The caller stops when the rule and the other `figures` are accurate enough too. Values are in the user's terms.
    """

    def __init__(self, rounds: Rounds, progress: Progress | None = None, figures: Figures = measures_of) -> None:
        self.rounds, self.graph, self.progress, self._figures = rounds, rounds.graph, progress, figures
        self.history: list[tuple[int, float]] = []
        self._known: dict[Round, Mapping[str, float]] = {}
        self.recent: list[Round] = []
        self._wears = self.graph.dimension > 1 and any(axis.wears for axis in self.graph.axes.values())

    def in_user_terms(self, answer: float) -> float:
        return in_user_terms(self.graph, answer)

    @property
    def value(self) -> float:
        return self.history[-1][1]

    @property
    def _in_tails(self) -> float:
        """What a value of 0 could be, from the tails that were left out."""
        solved = self.recent[-1].optimum.solved
        if solved.magnitude or not self.graph.dimension:
            return 0.0
        return abs(self.in_user_terms(solved.equations.scheme.depth * float(ceilings(solved)[0])))

    @property
    def magnitude(self) -> float:
        """What the tolerance is relative to. A value of 0 needs only to be within the tails that were left out."""
        return 2 * self._in_tails / self.rounds.tolerance or abs(
            self.in_user_terms(
                max(
                    self.recent[-1].optimum.solved.magnitude * (not self.graph.bounds),
                    abs(self.recent[-1].optimum.value),
                )
            )
        )

    @property
    def errors(self) -> dict[str, float]:
        last = self.recent[-1]
        # Every round places jumps, atoms and the ages at which laws begin alike; comparing rounds does not show that.
        laws = [law for axis in self.graph.axes.values() for law in axis.laws.values()]
        placing = 2 * SLIVER * sum(len(law.atoms[0]) for law in laws)
        scheme = last.optimum.solved.equations.scheme
        begins = any(0 < x < math.inf for law in laws if law.continuous[0] for x in corners(law))
        placing += NARROWEST * ((begins and scheme.stops_freely) or any(m.thin.any() for m in scheme.meshes.values()))
        # With two rounds only, nothing but the indicators would show that they agree by chance.
        unseen = max(last.indicated * (5 if len(self.history) < 3 else 1), placing) * self.magnitude
        changed = settled([value for _, value in self.history], 1 / 50 if self._wears else 1 / 2000)
        return {
            "solver": abs(self.in_user_terms(last.optimum.error)),
            "discretisation": max(changed.error, unseen),
            "truncation": (last.truncation + 64 * SLIVER * self.graph.total) * self.magnitude + self._in_tails,
        }

    @property
    def doubt(self) -> float:
        """The value's relative error, up to the tolerance."""
        if self.graph.bounds:  # the prices are found to the square root of the value's precision
            return self.rounds.tolerance
        return min(sum(self.errors.values()) / (self.magnitude or 1.0), self.rounds.tolerance)

    @property
    def converged(self) -> bool:
        return sum(self.errors.values()) <= 0.9 * self.rounds.tolerance * self.magnitude

    @property
    def figures(self) -> dict[str, Estimate]:
        """No figure is credited with more accuracy than the value."""
        solved, doubt = self.recent[-1].optimum.solved, self.doubt
        if any(isinstance(block, Search) for block in solved.equations.blocks.values()):
            # A best amount, which the figures depend on, is found to the square root of the value's precision.
            doubt = max(
                doubt, min(5 * math.sqrt(self.errors["solver"] / (self.magnitude or 1.0)), self.rounds.tolerance)
            )
        unseen = dict(zip(self.graph.measures, self.recent[-1].measure_errors, strict=True))
        self._known = {each: self._known.get(each) or self._figures(each.optimum) for each in self.recent}
        found = {name: settled([own[name] for own in self._known.values()]) for name in self._known[self.recent[-1]]}
        return {
            name: Estimate(x, max(error, doubt * abs(x), float(unseen.get(name, 0.0))) if math.isfinite(x) else error)
            for name, (x, error) in found.items()
        }

    def figures_within(self, tolerance: float) -> bool:
        return all(not error > tolerance * abs(value) for value, error in self.figures.values() if value)

    def __iter__(self) -> Iterator["Convergence"]:
        shown = False
        for found in self.rounds:
            self.recent = [*self.recent[-1:], found]
            self.history.append((found.optimum.solved.equations.scheme.size, self.in_user_terms(found.optimum.value)))
            if self.progress:
                self.progress(*self.history[-1], sum(self.errors.values()))
            # Two rounds can agree by chance, so a third is made wherever it costs little, or wear converges slowly.
            third = self._wears or found.optimum.solved.equations.scheme.is_tiny
            if shown := self.converged and (len(self.history) > 2 or not third):
                yield self
            self.rounds.polishing = shown
        if not shown:
            yield self

    def under(self, rule: Chooser) -> Optimum | None:
        """A rule's value on the last round's meshes; None if that is too large."""
        solved = self.recent[-1].optimum.solved
        meshes = solved.equations.scheme.meshes
        layouts = {
            axis: replace(layout, edges=meshes[axis].edges, brackets=np.empty(0))
            for axis, layout in self.rounds.layouts.items()
        }
        rounds = replace(
            self.rounds,
            graph=replace(self.graph, roots=()),
            rule=rule,
            layouts=layouts,
            last=self.recent[-1].optimum,
            wanted={},
        )
        rounds.depth = solved.equations.scheme.depth
        try:
            degree = max((mesh.degree for mesh in meshes.values()), default=solved.equations.scheme.order - 1)
            return rounds.solve(degree, None if solved.equations.scheme.rule else solved.equations)
        except TooLargeError:
            return None


def in_user_terms(graph: Graph, answer: float) -> float:
    """A gain or a total cost as the value that the user asked for."""
    return (-answer if graph.maximise else answer) / (1.0 if graph.total else graph.discount or 1.0) + 0.0
