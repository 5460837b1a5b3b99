"""Bounds on the optimum, from the residuals of any values.

Add `shift` times the clock's potential to the values, and `shift` to the gain: each residual falls by `shift` times its
pace. If none is then negative, no policy does better. If none of the policy's is positive, the policy does no worse.
With one weight for all pairs, these are the bounds of MacQueen and of Odoni.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.compiled import constant
from mdp.solvers.bellman import EPSILON, largest, lower_shift
from mdp.solvers.clock import Clock
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.problem import Problem, Step, pick
from mdp.solvers.run import Outcome, Run
from mdp.transitions import Transitions

_EXPANDABLE = 2_000_000  # entries
_REBASES = 3


class Bracket(NamedTuple):
    """The shifts that lead to the lower bound and to the upper."""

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
    rebases: int = 0

    @classmethod
    def first(cls, problem: Problem, start: Floats | None) -> "Estimate":
        values, gain = np.zeros(problem.n_states) if start is None else start.copy(), 0.0
        if problem.average and not problem.uniform and problem.weight.any():
            # Good values give most states the true gain. Without them, guess high: then timeless loops look dear.
            rates = problem.residuals(values, 0.0)
            rates /= problem.weight
            rates[problem.weight == 0] = np.inf
            rates = np.minimum.reduceat(rates, problem.first_pair[:-1])
            rates = rates[np.isfinite(rates)]
            place = int(len(rates) * (0.7 if start is None else 0.3))
            gain = float(np.partition(rates, place)[place]) if len(rates) else 0.0
        return cls(problem, problem.first_policy(), values, gain)

    def rebased(self) -> "Estimate":
        """The same with the residuals as costs and nothing yet in the values, which gives them as many digits again."""
        plain = replace(self.problem, transitions=Transitions(self.problem.transitions.matrix()))
        cost, doubt = plain.residuals_and_errors(self.values, self.gain)
        base = self.base_values + self.values, self.base_gain + self.gain, self.rebases + 1
        return Estimate(replace(plain, cost=cost, doubt=doubt), self.policy, np.zeros_like(self.values), 0.0, *base)

    def likely(self, step: Step, clock: Clock, rounding: float = 0.0) -> Bracket:
        """The bracket that the policy's own residuals suggest. It is a proof if the problem's weights are uniform."""
        if self.problem.uniform:
            return Bracket((step.lowest - rounding) / clock.pace[0], (step.highest + rounding) / clock.pace[0])
        if not clock.runs:
            return Bracket()
        ratios = step.residual / clock.pace
        return Bracket(ratios.min(), ratios.max())

    def proven(self, step: Step, clock: Clock) -> Bracket:
        """The bracket from every pair's residual and rounding error."""
        if not self.problem.listed:
            return self.likely(step, clock, 2 * step.noise)
        if not clock.runs:
            return Bracket()
        residual, errors = self.problem.residuals_and_errors(self.values, self.gain)
        high = ((residual[self.policy] + errors[self.policy]) / clock.pace).max()
        residual -= errors
        del errors
        pace = clock.pace if self.problem.uniform else self.problem.pace(clock.potential)
        return Bracket(lower_shift(residual, constant(pace)), high)

    def closed(self, run: Run, step: Step, likely: Bracket, clock: Clock) -> Outcome | None:
        """The outcome, if bounds within the tolerance can be proved. The cheaper tests come first."""
        room = 0.99 * self.room(run, likely, clock) if likely.finite else -1.0
        if not likely.high - likely.low <= room:
            return None
        bracket = self.likely(step, clock, 2 * step.noise) if self.problem.uniform and not self.rebases else Bracket()
        if bracket.high - bracket.low > room:
            bracket = self.proven(step, clock)
        return self.outcome(bracket, clock) if bracket.high - bracket.low <= room else None

    def at_floor(self, run: Run, step: Step, evaluator: Evaluator) -> Outcome | None:
        """The outcome with the bounds that rounding allows, or `None` if more digits can be had by rebasing."""
        problem, transitions, clock = self.problem, self.problem.transitions, evaluator.clock
        bracket = self.proven(step, clock)
        if transitions.structured or not problem.listed:  # their rounding is relative to the largest value
            outcome = self.outcome(bracket, clock)
            scale = outcome.gain if problem.average else largest(outcome.values)
            if not problem.listed or np.max(outcome.upper - outcome.lower) <= run.tolerance(scale):
                return outcome
        expandable = max(transitions.entries, transitions.n_pairs * transitions.n_states / 100) <= _EXPANDABLE
        helpful = self.rebases < _REBASES and step.noise > pick(problem.doubt, self.policy).max()
        if helpful and (expandable or not transitions.stages):
            return None
        return self.outcome(Bracket(min(bracket.low, 0.0), max(bracket.high, 0.0)), clock, self._floor_width(evaluator))

    def outcome(self, bracket: Bracket, clock: Clock, width: Any = np.inf) -> Outcome:
        """Where `bracket` leads, with neither bound further than `width` from the estimate."""
        values, gain = self.base_values + self.values if self.rebases else self.values, self.base_gain + self.gain
        centre, scale = (gain, 1.0) if self.problem.average else (values, clock.potential)
        rounding = 2 * EPSILON * abs(centre)
        below, above = (shift * scale if np.isfinite(shift) else shift for shift in bracket)
        lower, upper = centre + (np.maximum(below, -width) - rounding), centre + (np.minimum(above, width) + rounding)
        del rounding
        if not bracket.low <= 0 <= bracket.high:
            values, gain = values + bracket.middle * clock.potential, gain + bracket.middle
        return Outcome(self.policy, values, gain if self.problem.average else 0.0, lower, upper)

    def room(self, run: Run, bracket: Bracket, clock: Clock) -> float:
        """How wide the tolerance lets a bracket be."""
        if self.problem.average:
            return run.tolerance(self.base_gain + self.gain + bracket.middle)
        value = self.base_values + self.values + bracket.middle * clock.potential if run.rtol else 0.0
        return float(np.where(self.problem.finished, np.inf, run.tolerance(value) / clock.potential).min())

    def gap(self, step: Step, bracket: Bracket, clock: Clock) -> float:
        """The gap between the bounds, for display: an estimate from the residuals while the clock is not set."""
        if not bracket.finite:
            return (step.highest - step.lowest) / (self.problem.weight.mean() if self.problem.average else 1.0)
        return (bracket.high - bracket.low) * (1.0 if self.problem.average else clock.potential.max())

    def step_cost(self) -> float:
        """The scale against which one step's residual is small or large."""
        if self.problem.average:
            return abs(self.base_gain + self.gain) * self.problem.weight.max()
        return largest(self.values)

    def _floor_width(self, evaluator: Evaluator) -> Floats | float:
        """How far the gain or the values may be off, once only rounding is left in the residuals.

        It is what the policy accumulates of them. That charges a large error in a state that is seldom visited at its
        true weight, and needs no pace on tied pairs; but it takes pairs that tie within rounding to tie exactly.
        """
        residual, errors = self.problem.residuals_and_errors(self.values, self.gain)
        least = np.minimum.reduceat(residual, self.problem.first_pair[:-1])
        charge = np.maximum(abs(residual[self.policy]), -least) + errors[self.policy]
        del residual, errors, least
        tolerance = 1e-3 * charge.max()
        (accumulated, rate), clock = evaluator.solve(charge, tolerance), evaluator.clock
        slack = 0.0 if evaluator.exact else tolerance / clock.pace.min() if clock.runs else np.inf
        return 2 * (abs(rate) + slack if self.problem.average else abs(accumulated) + slack * abs(clock.potential))
