"""The value and the measures of a graph, with their errors, from successive rounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from discretize.graph.laws import corners
from discretize.graph.nodes import Chooser
from discretize.graph.points import SLIVER
from discretize.refinement import Estimate
from discretize.scheme import remainders
from discretize.scheme.amounts import Search
from discretize.scheme.approximation import Approximation, Round, in_user_terms
from discretize.scheme.constraints import Optimum
from discretize.scheme.quadrature import NARROWEST
from discretize.scheme.ranges import misplacing
from discretize.scheme.sampling import Sampler
from discretize.scheme.tables import TIME
from mdp.errors import ConvergenceError
from mdp.limits import TooLargeError

_ASTRAY = 0.01
"""A relative error that three rounds of collocation leave only where the value is not smooth."""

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


class Refinement(ABC):
    """Iterating yields after each round in which the value is within the tolerance, or else once, after the last.

    The caller stops when the rule and the other `figures` are accurate enough too. Values are in the user's terms.
    The rule is read from the last of the two `recent` rounds, and the other shows its doubt.
    """

    sampler: type[Sampler] = Sampler

    def __init__(self, rounds: Approximation, progress: Progress | None = None, figures: Figures = measures_of) -> None:
        self.rounds, self.graph, self.progress, self._figures = rounds, rounds.graph, progress, figures
        self.history: list[tuple[int, float]] = []
        self.recent: list[Round] = []

    @abstractmethod
    def __iter__(self) -> Iterator[Self]: ...

    @property
    @abstractmethod
    def value(self) -> float: ...

    @property
    @abstractmethod
    def errors(self) -> dict[str, float]: ...

    @property
    @abstractmethod
    def figures(self) -> dict[str, Estimate]: ...

    @abstractmethod
    def under(self, rule: Chooser) -> Optimum | None:
        """A rule's value on the last round's meshes; None if that is too large."""

    def in_user_terms(self, answer: float) -> float:
        return in_user_terms(self.graph, answer)

    def report(self, unknowns: int) -> None:
        if self.progress:
            self.progress(unknowns, self.value, sum(self.errors.values()))

    @property
    def in_tails(self) -> float:
        """What a value of 0 could be, from the tails that were left out."""
        solved = self.recent[-1].optimum.solved
        if solved.magnitude or not self.graph.dimension:
            return 0.0
        return abs(self.in_user_terms(solved.equations.scheme.depth * float(remainders.ceilings(solved)[0])))

    @property
    def placing(self) -> float:
        """The relative error of placing jumps, atoms and the ages at which laws begin, which is alike in each round.

        A probability p in an exponential tail moves by log(1 / p) times the relative shift of where that begins.
        """
        laws, scheme = [law for axis in self.graph.axes.values() for law in axis.laws.values()], self.recent[-1].scheme
        begins = any(0 < x < math.inf for law in laws if law.continuous[0] for x in corners(law))
        narrow = (begins and scheme.stops_freely) or any(mesh.thin.any() for mesh in scheme.meshes.values())
        far = sum(misplacing(name, self.graph.axes[name], self.graph.dimension)[0] for name in scheme.meshes)
        atoms = sum(len(law.atoms[0]) for law in laws) * (1 - math.log(scheme.rare))
        return 2 * SLIVER * atoms + NARROWEST * narrow + far

    @property
    def magnitude(self) -> float:
        """What the tolerance is relative to. A value of 0 needs only to be within the tails that were left out."""
        best = self.recent[-1].optimum
        size = max(best.solved.magnitude * (not self.graph.bounds), abs(best.value))
        return 2 * self.in_tails / self.rounds.tolerance or abs(self.in_user_terms(size))

    @property
    def doubt(self) -> float:
        """The value's relative error, up to the tolerance."""
        if self.graph.bounds:  # the prices are found to the square root of the value's precision
            return self.rounds.tolerance
        return min(sum(self.errors.values()) / (self.magnitude or 1.0), self.rounds.tolerance)

    @property
    def converged(self) -> bool:
        return sum(self.errors.values()) <= 0.9 * self.rounds.tolerance * self.magnitude

    def figures_within(self, tolerance: float) -> bool:
        return all(not error > tolerance * abs(value) for value, error in self.figures.values() if value)


class Convergence(Refinement):
    """The rounds of collocation. Each is several times as accurate as the last, and nothing is extrapolated.

    It has `gave_up` if three rounds left a larger error than the `rival` that a coarse chain has.
    """

    def __init__(
        self,
        rounds: Approximation,
        progress: Progress | None = None,
        figures: Figures = measures_of,
        rival: float = math.inf,
    ) -> None:
        super().__init__(rounds, progress, figures)
        self.rival, self.gave_up = rival, False
        self._known: dict[Round, Mapping[str, float]] = {}
        self._measure_errors: dict[Round, Mapping[str, float]] = {}
        self._wears = self.graph.dimension > 1 and any(axis.wears for axis in self.graph.axes.values())

    @property
    def value(self) -> float:
        return self.history[-1][1]

    @property
    def errors(self) -> dict[str, float]:
        last = self.recent[-1]
        # With two rounds only, nothing but the indicators would show that they agree by chance.
        unseen = max(last.indicated * (5 if len(self.history) < 3 else 1), self.placing) * self.magnitude
        changed = settled([value for _, value in self.history], 1 / 50 if self._wears else 1 / 2000)
        return {
            "solver": abs(self.in_user_terms(last.optimum.error)),
            "discretisation": max(changed.error, unseen),
            "truncation": (last.truncation + 64 * SLIVER * self.graph.total) * self.magnitude + self.in_tails,
        }

    @property
    def _unexplained(self) -> float:
        """The error that the last two rounds show, less what the earlier one's ranges account for."""
        return 2 * abs(self.history[-1][1] - self.history[-2][1]) - self.recent[0].truncation * self.magnitude

    @property
    def figures(self) -> dict[str, Estimate]:
        """No figure is credited with more accuracy than the value."""
        last, doubt = self.recent[-1], self.doubt
        if any(isinstance(block, Search) for block in last.optimum.solved.equations.blocks.values()):
            # A best amount, which the figures depend on, is found to the square root of the value's precision.
            doubt = max(
                doubt, min(5 * math.sqrt(self.errors["solver"] / (self.magnitude or 1.0)), self.rounds.tolerance)
            )
        if last not in self._measure_errors:
            errors = remainders.measure_errors(last.optimum.solved)
            self._measure_errors = {last: dict(zip(self.graph.measures, errors.tolist(), strict=True))}
        self._known = {each: self._known.get(each) or self._figures(each.optimum) for each in self.recent}
        found = {name: settled([own[name] for own in self._known.values()]) for name in self._known[last]}
        unseen = self._measure_errors[last]
        return {
            name: Estimate(x, max(error, doubt * abs(x), unseen.get(name, 0.0)) if math.isfinite(x) else error)
            for name, (x, error) in found.items()
        }

    def __iter__(self) -> Iterator[Self]:
        shown = False
        for found in self.rounds:
            self.recent = [*self.recent[-1:], found]
            self.history.append((found.scheme.size, self.in_user_terms(found.optimum.value)))
            self.report(found.scheme.size)
            # Two rounds can agree by chance, so a third is made wherever it costs little, or wear converges slowly.
            third = self._wears or found.scheme.is_tiny
            if shown := self.converged and (len(self.history) > 2 or not third):
                yield self
            self.rounds.polishing = shown
            if len(self.history) > 2 and self._unexplained > max(self.rival, _ASTRAY * self.magnitude):
                self.gave_up = True
                raise ConvergenceError("collocation does not converge")
        if not shown:
            yield self

    def under(self, rule: Chooser) -> Optimum | None:
        last, scheme = self.recent[-1].optimum, self.recent[-1].scheme
        layouts = {axis: layout.with_edges(scheme.meshes[axis].edges) for axis, layout in self.rounds.layouts.items()}
        graph = replace(self.graph, roots=())
        rounds = self.rounds.changed(graph=graph, rule=rule, layouts=layouts, last=last, depth=scheme.depth)
        try:
            degree = max((mesh.degree for mesh in scheme.meshes.values()), default=scheme.order - 1)
            return rounds.solve(degree, None if scheme.rule else last.solved.equations)
        except TooLargeError:
            return None
