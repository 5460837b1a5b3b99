"""The limit of a graph's chains, with its error, by Richardson's extrapolation."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy

import numpy as np

from discretize.chain.refinement import ChainRound, Chains
from discretize.chain.sampling import ChainSampler
from discretize.graph.nodes import Chooser
from discretize.refinement import Estimate, extrapolate
from discretize.scheme.constraints import Optimum
from discretize.scheme.convergence import Figures, Progress, Refinement, measures_of
from mdp.errors import ConvergenceError
from mdp.limits import TooLargeError

ENOUGH = 4
"""The grids that extrapolation needs."""

_CHECK = 0.02
"""A chain is a check on another method once its relative error is less than this, or a finer one would be dear."""

_UNSEEN = 0.01
"""No chain is credited with less than this share of the tolerance. All miss what is far narrower than a cell."""


def limit(values: Sequence[float], noise: float = 0.0) -> Estimate:
    """The limit of some values on grids that double, whose error is of the second order or the first.

    It is of the first if each of the last changes is about half the one before. That is so while steps are shorter than
    cells, and ends at cells of their length, so the whole correction counts as error.

    If the changes shrink more slowly still, the error is the rest of their geometric series, unless they may be mere
    `noise`. With too few values to extrapolate it is twice the last change.
    """
    if len(values) < 2 or not all(map(math.isfinite, values[-ENOUGH:])):
        return Estimate(values[-1], 0.0 if len(values) > 1 and str(values[-1]) == str(values[-2]) else math.inf)
    changes = np.diff(values[-ENOUGH:])
    rounding = 1e-13 * abs(values[-1])
    if len(values) < ENOUGH:
        return Estimate(values[-1], float(max(2 * abs(changes[-1]), abs(changes[0]) / 2)) + rounding)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = changes[1:] / changes[:-1]
    if (np.abs(ratios - 0.5) < 0.1).all():
        first = np.array(values[1 - ENOUGH :]) + changes
        return Estimate(float(first[-1] + (first[-1] - first[-2]) / 3), float(abs(changes[-1])) + rounding)
    if (ratios > 0.5).all() and abs(changes[-1]) > 4 * noise + 1000 * rounding:
        return Estimate(
            values[-1], 2 * abs(float(changes[-1])) / (1 - ratio) if (ratio := ratios.max()) < 1 else math.inf
        )
    value, error = extrapolate(values)
    if ratios[-1] > max(ratios[0], 1.1 / 4):  # the order is falling, so the first order's limit must be covered too
        error = max(error, abs(values[-1] + float(changes[-1]) - value))
    grown = np.abs(changes[1:])[np.abs(ratios) > 1]  # these show noise of their own size
    return Estimate(value, max(error, 2 * float(grown.max(initial=0.0))) + rounding)


class Extrapolation(Refinement):
    """If the chains have `cells`, the value is that of the one chain, and its error is the distance from the limit."""

    rounds: Chains
    recent: list[ChainRound]  # type: ignore[assignment]
    sampler = ChainSampler

    def __init__(self, rounds: Chains, progress: Progress | None = None, figures: Figures = measures_of) -> None:
        super().__init__(rounds, progress, figures)
        self._rounds, self._values = iter(rounds), list[float]()
        self._figures_by_round: list[Mapping[str, float] | Optimum] = []
        self._last: ChainRound | None = None
        self._asked: tuple[ChainRound, Chains] | None = None
        self._earlier = Estimate(0.0, math.inf)

    def advance(self) -> bool:
        """Solve the next chain, if there is one."""
        if self.rounds.last is None:
            self.rounds.survey()
        before = self._last or ChainRound(self.rounds.last, 0.0, math.inf, series=-1)  # type: ignore[arg-type]
        if (found := next(self._rounds, None)) is None:
            if self._last is None:  # the survey is all that there is
                self._last, self.recent, self._values = before, [before, before], [before.optimum.value]
            return False
        if found.series != before.series:
            self._earlier = Estimate(self._limit.value, sum(self._parts.values())) if self._last else self._earlier
            self._values, self._figures_by_round = [], []
        self._last, self._values = found, [*self._values, found.optimum.value]
        self._figures_by_round.append(found.optimum)
        if self._asked is None:
            self.recent, self._grids = [before, found], copy(self.rounds)
            self._grids.layouts = dict(self.rounds.layouts)
            self.history.append((found.solved.chain.model.n_states, self.in_user_terms(found.optimum.value)))
        elif self.recent[0].series != self.recent[1].series:  # a finer grid shows the rule's doubt better
            self.recent[0] = found
        if found.splits == self.rounds.target and self._asked is None:
            self._asked, self._own_figures, self.rounds.method = (
                (found, self._grids),
                self._series()[-1],
                "auto",
            )
        self.report(found.solved.chain.model.n_states)
        return True

    def _series(self) -> list[Mapping[str, float]]:
        """Each round's figures, which take the place of its solution. A mere check does not need them."""
        found = [self._figures(each) if isinstance(each, Optimum) else each for each in self._figures_by_round]
        self._figures_by_round = [*found]
        return found

    @property
    def _limit(self) -> Estimate:
        """A new series is judged by the one before, for as long as that says more."""
        assert self._last is not None
        best = self._last.optimum
        found = limit(self._values, self._last.indicated * best.solved.magnitude + best.error)
        return Estimate(found.value, min(found.error, abs(found.value - self._earlier.value) + self._earlier.error))

    @property
    def _parts(self) -> dict[str, float]:
        assert self._last is not None
        size = self._last.optimum.solved.magnitude
        unseen = _UNSEEN * self.rounds.tolerance * size
        return {
            "solver": 2 * self._last.optimum.error,
            "discretisation": max(self._limit.error + self._last.indicated * size, unseen),
            "truncation": self._last.truncation * (size or 1.0),
        }

    @property
    def value(self) -> float:
        return self.in_user_terms(self._asked[0].optimum.value if self._asked else self._limit.value)

    @property
    def errors(self) -> dict[str, float]:
        parts = self._parts
        if self._asked:
            parts["discretisation"] += abs(self._asked[0].optimum.value - self._limit.value)
        found = {source: abs(self.in_user_terms(error)) for source, error in parts.items()}
        return found | {"truncation": found["truncation"] + self.in_tails + self.placing * self.magnitude}

    @property
    def extrapolates(self) -> bool:
        return len(self._values) >= ENOUGH

    @property
    def converged(self) -> bool:
        return self.extrapolates and super().converged

    @property
    def figures(self) -> dict[str, Estimate]:
        """Under the best policy, which changes at nodes only, they are of the first order and are not extrapolated."""
        series, found = self._series() or [self._figures(self.recent[-1].optimum)], {}
        for name in series[-1]:
            values = [own.get(name, math.nan) for own in series]
            value, error = limit(values if self.rounds.rule else values[-3:])
            own = self._own_figures.get(name, value) if self._asked else value
            found[name] = Estimate(
                own, error + abs(own - value) + self.doubt * abs(own) if math.isfinite(own) else error
            )
        return found

    def __iter__(self) -> Iterator["Extrapolation"]:
        shown = self._last is not None and self.rounds.cells is None and self.converged
        if shown:
            yield self
        while not (self._has_limit or self._is_cut_short) and self.advance():
            self._series()
            if shown := self.rounds.cells is None and self.converged:
                yield self
        stopped = self.rounds.stopped
        unused = self._last and (self.rounds.cells or not self._last.splits)  # the method has solved no chain
        if unused and self.rounds.method != "auto" and "memory" not in stopped:
            raise ConvergenceError(stopped)
        if not shown:
            yield self

    @property
    def _has_limit(self) -> bool:
        """Whether the chain that was asked for is solved, and enough others to tell its distance from the limit."""
        if not (self._asked and self._last and self.extrapolates):
            return False
        parts = self._parts
        return not (self._last.pending and parts["truncation"] > parts["discretisation"] / 10) and math.isfinite(
            sum(parts.values())
        )

    @property
    def _is_cut_short(self) -> bool:
        """Whether nearly all the error is that of an end or a tail which cannot be moved."""
        if self.rounds.cells or not (self._last and self.extrapolates) or self._last.pending:
            return False
        return self._parts["truncation"] > 10 * self._parts["discretisation"] and not self.converged

    def check(self) -> None:
        """Solve as many chains as it takes to tell a wrong answer of another method."""
        self.rounds.checks = True
        while self.advance() and self._last:
            known = sum(self.errors.values()) <= _CHECK * self.magnitude
            if len(self._values) > 1 and (known or not self._last.scheme.is_tiny):
                break
        self.rounds.checks = False

    def agrees(self, other: Refinement, rule: Chooser) -> bool:
        """Whether the two answers lie within their errors. Where they do not, finer chains have the last word.

        A better answer than the chain's counts too if its `rule` earns it there, with nodes at its boundaries.
        """
        while abs(self.value - other.value) > (errors := sum(self.errors.values()) + sum(other.errors.values())):
            better = self.rounds.rule is None and other.recent[-1].optimum.value < self.recent[-1].optimum.value
            if better and not self.graph.bounds and (earned := self.under(rule)):
                gain = self.in_user_terms(earned.value - self.recent[-1].optimum.value)
                if abs(self.value + gain - other.value) <= errors:
                    return True
            if self.extrapolates or not self.advance():
                return False
        return True

    def under(self, rule: Chooser) -> Optimum | None:
        try:
            return self._grids.under(rule, self.recent[-1]) if self.recent[-1].splits else None
        except TooLargeError:
            return None
