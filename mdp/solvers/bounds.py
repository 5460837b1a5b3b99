"""Bounds on the optimum, from the residuals of any values.

Add `shift` times the time potential to the values, and `shift` to the gain: each residual falls by `shift` times its
drift. If none is then negative, no policy does better. If none of the policy's is positive, the policy does no worse.
With one weight for all pairs, these are the bounds of MacQueen and of Odoni.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.canonical.bellman import EPSILON, largest, lower_shift
from mdp.canonical.problem import ZERO, Improvement, Problem, pick
from mdp.compiled import constant
from mdp.solvers.evaluation import Evaluator
from mdp.solvers.potential import Potential
from mdp.solvers.settings import Optimum, Settings
from mdp.transitions import Transitions

_EXPANDABLE = 2_000_000  # entries
_MAX_REFINEMENTS = 3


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
class Iterate:
    """The policy, values and gain so far. The base is the part of them that has been moved into the problem's costs."""

    problem: Problem
    policy: Ints
    values: Floats
    gain: float
    base_values: Any = 0.0
    base_gain: float = 0.0
    refinements: int = 0

    @classmethod
    def first(cls, problem: Problem, start: Floats | None, sweeping: bool = False) -> "Iterate":
        values, gain = np.zeros(problem.n_states) if start is None else start.copy(), 0.0
        if problem.average and not problem.uniform and problem.weight.any():
            # Good values give most states the true gain. Without them, guess high: then timeless loops look dear.
            # Sweeps would take for ever to leave one, so for them no timed step may raise a value.
            loops = sweeping and not problem.weight.all()
            gain = problem.likely_gain(values, 1.0 if loops else 0.7 if start is None else 0.3)
        return cls(problem, problem.first_policy(), values, gain)

    def refined(self) -> "Iterate":
        """The same with the residuals as costs and nothing yet in the values, which gives them as many digits again."""
        plain = replace(self.problem, transitions=Transitions(self.problem.transitions.matrix()))
        cost, cost_error = plain.residuals_and_errors(self.values, self.gain)
        base = self.base_values + self.values, self.base_gain + self.gain, self.refinements + 1
        return Iterate(
            replace(plain, cost=cost, cost_error=cost_error), self.policy, np.zeros_like(self.values), 0.0, *base
        )

    def likely(self, step: Improvement, potential: Potential, rounding: float = 0.0) -> Bracket:
        """The bracket that the policy's own residuals suggest. It is a proof if the problem's weights are uniform."""
        if self.problem.uniform:
            return Bracket(
                (step.lowest - rounding) / potential.drift[0], (step.highest + rounding) / potential.drift[0]
            )
        if not potential.positive:
            return Bracket()
        ratios = step.residual / potential.drift
        return Bracket(ratios.min(), ratios.max())

    def proven(self, step: Improvement, potential: Potential) -> Bracket:
        """The bracket from every pair's residual and rounding error."""
        if not self.problem.explicit:
            return self.likely(step, potential, 2 * step.noise)
        if not potential.positive:
            return Bracket()
        residual, errors = self.problem.residuals_and_errors(self.values, self.gain)
        high = ((residual[self.policy] + errors[self.policy]) / potential.drift).max()
        residual -= errors
        del errors
        drift = potential.drift if self.problem.uniform else self.problem.drift(potential.values)
        return Bracket(lower_shift(residual, constant(drift)), high)

    def closed(self, settings: Settings, step: Improvement, likely: Bracket, potential: Potential) -> Optimum | None:
        """The outcome, if bounds within the tolerance can be proved. The cheaper tests come first."""
        room = 0.99 * self.room(settings, likely, potential) if likely.finite else -1.0
        if not likely.high - likely.low <= room:
            return None
        bracket = (
            self.likely(step, potential, 2 * step.noise)
            if self.problem.uniform and self.problem.cost_error is ZERO
            else Bracket()
        )
        if bracket.high - bracket.low > room:
            bracket = self.proven(step, potential)
        return self.optimum(bracket, potential) if bracket.high - bracket.low <= room else None

    def at_precision(self, settings: Settings, step: Improvement, evaluator: Evaluator) -> Optimum | None:
        """The optimum with the bounds that rounding allows, or `None` if iterative refinement can give more digits."""
        problem, transitions, potential = self.problem, self.problem.transitions, evaluator.potential
        bracket = self.proven(step, potential)
        if transitions.structured or not problem.explicit:  # their rounding is relative to the largest value
            optimum = self.optimum(bracket, potential)
            scale = optimum.gain if problem.average else largest(optimum.values)
            if not problem.explicit or np.max(optimum.upper - optimum.lower) <= settings.tolerance(scale):
                return optimum
        expandable = max(transitions.entries, transitions.n_pairs * transitions.n_states / 100) <= _EXPANDABLE
        helpful = self.refinements < _MAX_REFINEMENTS and step.noise > pick(problem.cost_error, self.policy).max()
        if helpful and (expandable or not transitions.stages):
            return None
        return self.optimum(
            Bracket(min(bracket.low, 0.0), max(bracket.high, 0.0)), potential, self._rounding_width(evaluator)
        )

    def optimum(self, bracket: Bracket, potential: Potential, width: Any = np.inf) -> Optimum:
        """Where `bracket` leads, with neither bound further than `width` from the estimate."""
        values, gain = self.base_values + self.values if self.refinements else self.values, self.base_gain + self.gain
        centre, scale = (gain, 1.0) if self.problem.average else (values, potential.values)
        rounding = 2 * EPSILON * abs(centre)
        below, above = (shift * scale if np.isfinite(shift) else shift for shift in bracket)
        lower, upper = centre + (np.maximum(below, -width) - rounding), centre + (np.minimum(above, width) + rounding)
        del rounding
        if not bracket.low <= 0 <= bracket.high:
            values, gain = values + bracket.middle * potential.values, gain + bracket.middle
        return Optimum(self.policy, values, gain if self.problem.average else 0.0, lower, upper)

    def room(self, settings: Settings, bracket: Bracket, potential: Potential) -> float:
        """How wide the tolerance lets a bracket be."""
        if self.problem.average:
            return settings.tolerance(self.base_gain + self.gain + bracket.middle)
        value = self.base_values + self.values + bracket.middle * potential.values if settings.rtol else 0.0
        return float(np.where(self.problem.finished, np.inf, settings.tolerance(value) / potential.values).min())

    def gap(self, step: Improvement, bracket: Bracket, potential: Potential) -> float:
        """The gap between the bounds, for display: an estimate from the residuals while the potential is not set."""
        if not bracket.finite:
            return (step.highest - step.lowest) / (self.problem.weight.mean() if self.problem.average else 1.0)
        return (bracket.high - bracket.low) * (1.0 if self.problem.average else potential.values.max())

    def step_cost(self) -> float:
        """The scale against which one step's residual is small or large."""
        if self.problem.average:
            return abs(self.base_gain + self.gain) * self.problem.weight.max()
        return largest(self.values)

    def _rounding_width(self, evaluator: Evaluator) -> Floats | float:
        """How far the gain or the values may be off, once only rounding is left in the residuals.

        It is what the policy accumulates of them. That charges a large error in a state that is seldom visited at its
        true weight, and needs no drift on tied pairs; but it takes pairs that tie within rounding to tie exactly.
        """
        residual, errors = self.problem.residuals_and_errors(self.values, self.gain)
        least = np.minimum.reduceat(residual, self.problem.first_pair[:-1])
        charge = np.maximum(abs(residual[self.policy]), -least) + errors[self.policy]
        del residual, errors, least
        tolerance = 1e-3 * charge.max()
        (accumulated, rate), potential = evaluator.solve(charge, tolerance), evaluator.potential
        slack = 0.0 if evaluator.exact else tolerance / potential.drift.min() if potential.positive else np.inf
        return 2 * (abs(rate) + slack if self.problem.average else abs(accumulated) + slack * abs(potential.values))
