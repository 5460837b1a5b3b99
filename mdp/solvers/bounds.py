"""Bounds on the optimum, from the residuals of any values.

Add `step` times the clock's potential to the values, and `step` to the gain: each residual falls by `step` times its
pace. If none is then negative, no policy does better. If none of the policy's is positive, the policy does no worse.
With one weight for all pairs, these are the bounds of MacQueen and of Odoni.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.compiled import constant
from mdp.solvers import bellman
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.problem import Problem, Step
from mdp.solvers.run import Outcome, Run


class Bracket(NamedTuple):
    """The steps that lead to the lower bound and to the upper."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.high - self.low))

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2 if self.finite else 0.0


@dataclass
class Estimate:
    """The policy, values and gain so far. The base is the part of them that has been moved into the problem's costs."""

    problem: Problem
    policy: Ints
    values: Floats
    gain: float
    base_values: Any = 0.0
    base_gain: float = 0.0

    def room(self, run: Run, bracket: Bracket, clock: Evaluator) -> float:
        """How wide the tolerance lets a bracket be."""
        if self.problem.average:
            return run.tolerance(self.base_gain + self.gain + bracket.middle)
        value = self.base_values + self.values + bracket.middle * clock.potential if run.rtol else 0.0
        return float(np.where(self.problem.finished, np.inf, run.tolerance(value) / clock.potential).min())

    def meets(self, run: Run, bracket: Bracket, clock: Evaluator) -> bool:
        return bracket.finite and bracket.high - bracket.low <= 0.99 * self.room(run, bracket, clock)

    def outcome(self, bracket: Bracket, clock: Evaluator, width: Any = np.inf) -> Outcome:
        """Where `bracket` leads, with neither bound further than `width` from the estimate."""
        values, gain = self.base_values + self.values, self.base_gain + self.gain
        centre, scale = (gain, 1.0) if self.problem.average else (values, clock.potential)
        rounding = 2 * bellman.EPSILON * abs(centre)
        below, above = (step * scale if np.isfinite(step) else step for step in bracket)
        lower, upper = centre + (np.maximum(below, -width) - rounding), centre + (np.minimum(above, width) + rounding)
        if not bracket.low <= 0 <= bracket.high:
            values, gain = values + bracket.middle * clock.potential, gain + bracket.middle
        return Outcome(self.policy, values, gain if self.problem.average else 0.0, lower, upper)

    def proven(self, step: Step, clock: Evaluator) -> Bracket:
        """The bracket from every pair's residual and rounding error."""
        if not self.problem.listed:
            return likely(step, clock, 2 * step.noise)
        if not clock.keeps_time:
            return Bracket()
        residual, errors = self.problem.residuals_and_errors(self.values, self.gain)
        high = ((residual[self.policy] + errors[self.policy]) / clock.pace).max()
        residual -= errors
        del errors
        pace = clock.pace if self.problem.uniform else self.problem.pace(clock.potential)
        return Bracket(bellman.lower_step(residual, constant(pace)), high)

    def floor_width(self, evaluator: Evaluator) -> Floats | float:
        """How far the gain or the values may be off, once only rounding is left in the residuals.

        It is what the policy accumulates of them. That charges a large error in a state that is seldom visited at its
        true weight, and needs no pace on tied pairs; but it takes pairs that tie within rounding to tie exactly.
        """
        residual, errors = self.problem.residuals_and_errors(self.values, self.gain)
        least = np.minimum.reduceat(residual, self.problem.first_pair[:-1])
        charge = np.maximum(abs(residual[self.policy]), -least) + errors[self.policy]
        del residual, errors, least
        tolerance = 1e-3 * charge.max()
        accumulated, rate = evaluator.solve(charge, tolerance)
        slack = 0.0 if evaluator.exact else tolerance / evaluator.pace.min() if evaluator.keeps_time else np.inf
        return 2 * (abs(rate) + slack if self.problem.average else abs(accumulated) + slack * evaluator.potential)


def likely(step: Step, clock: Evaluator, rounding: float = 0.0) -> Bracket:
    """The bracket that the policy's own residuals suggest. It is a proof if the problem's weights are uniform."""
    if clock.problem.uniform:
        return Bracket((step.lowest - rounding) / clock.pace[0], (step.highest + rounding) / clock.pace[0])
    if not clock.keeps_time:
        return Bracket()
    ratios = step.residual / clock.pace
    return Bracket(ratios.min(), ratios.max())
