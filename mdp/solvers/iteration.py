"""The loop that every method shares: improve the policy, try to close the bounds, correct the values.

The methods differ only in the correction. Value iteration takes one sweep, modified policy iteration a few, policy
iteration solves the policy's equations, and `auto` solves them as closely as the policy's state of change deserves.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mdp.arrays import Floats
from mdp.errors import ConvergenceError
from mdp.solvers.bellman import EPSILON
from mdp.solvers.bounds import floor_width, likely_steps, proven_steps
from mdp.solvers.evaluation import Degenerate, Evaluator, Way
from mdp.solvers.problem import Problem, Step
from mdp.solvers.relaxation import relax, relax_clock
from mdp.solvers.run import Outcome, Run
from mdp.solvers.steering import steer
from mdp.transitions import Transitions

_MAX_SWEEPS, _MAX_EVALUATIONS = 1_000_000, 10_000
_EXPANDABLE = 2_000_000  # entries
_REBASES = 2


class Iteration:
    """One problem on its way to a solution. `run` raises `Degenerate` unless the problem is known to be `regular`.

    A regular problem has no free loop, and one optimal gain or a sure way to stop from every state.
    """

    def __init__(self, problem: Problem, run: Run, start: Floats | None, regular: bool) -> None:
        self.problem, self.settings, self.regular = problem, run, regular
        self.values = np.zeros(problem.n_states) if start is None else start.copy()
        self.gain = _first_gain(problem, self.values, start is not None)
        self.policy = problem.first_policy()
        self.evaluator = Evaluator(problem)
        self.base_values: Any = 0.0  # what has been moved out of the values and the gain, into the costs
        self.base_gain = 0.0
        self.loaded = False
        self.count = self.quiet = self.rebases = 0
        self.looseness = 0.0 if run.method in ("pi", "lp") else 0.03
        self.least_gap = self.checkpoint = np.inf

    def run(self) -> Outcome:
        switches = 0
        while True:
            step = self.problem.improve(self.values, self.gain, self.policy)
            step = step._replace(switches=step.switches + switches)
            self.loaded &= not step.switches
            self.count += 1
            try:
                if outcome := self._conclude(step):
                    return outcome
                if self.quiet < 0:  # rebased, so the step is out of date
                    self.quiet = switches = 0
                    continue
                self._correct(step)
            except Degenerate:
                if not self.regular:
                    raise
                self._recover(step)
            switches = 0
            if step.switches and self.count > 1 and self.evaluator.way > Way.SWEEPS and not self.settings.sweeping:
                self.values, switches = self.problem.look_ahead(self.values, self.gain, self.policy)

    def _conclude(self, step: Step) -> Outcome | None:
        """The outcome, if the bounds have closed or rounding keeps them from closing further."""
        if not np.isfinite(step.highest - step.lowest):
            raise ConvergenceError("the values overflow; give the costs in larger units")
        if not self.problem.uniform:
            self._load()
            relax_clock(self.evaluator, self.settings) if self.settings.sweeping else self.evaluator.set_clock()
        self.steps = low, high = likely_steps(step, self.evaluator)
        gap = (high - low) * (1.0 if self.problem.average else self.evaluator.potential.max())
        self.settings.report(gap if gap >= 0 else np.inf)
        self.quiet = self.quiet + 1 if max(step.highest, -step.lowest) <= step.noise else 0
        floored = self.quiet > (1 if not step.switches else 30 if self._can_rebase() else 3)
        if floored or self._closed(low, high):
            if self.problem.uniform:
                margin = 2 * step.noise / self.evaluator.pace[0]
                if self._closed(low - margin, high + margin):
                    return self._outcome(low - margin, high + margin)
            low, high = self._proven()
            if self._closed(low, high):
                return self._outcome(low, high)
        if floored:
            return self._rebase() if self._can_rebase() else self._at_floor(low, high)
        self._watch(step, gap)
        return None

    def _proven(self) -> tuple[float, float]:
        return proven_steps(self.problem, self.values, self.gain, self.policy, self.evaluator)

    def _target(self, low: float, high: float) -> float:
        """The gap between the steps that the tolerance allows."""
        middle = (low + high) / 2
        if self.problem.average:
            return self.settings.tolerance(self.base_gain + self.gain + middle)
        potential = self.evaluator.potential
        value = self.base_values + self.values + middle * potential if self.settings.rtol else 0.0
        return float(np.min(self.settings.tolerance(value) / potential))

    def _closed(self, low: float, high: float) -> bool:
        return bool(np.isfinite(high - low) and high - low <= 0.99 * self._target(low, high))

    def _outcome(self, low: float, high: float, width: Any = np.inf) -> Outcome:
        """Where the steps `low` and `high` lead, kept within `width` of the present estimate."""
        shift = 0.0 if low <= 0 <= high or not np.isfinite(high - low) else (low + high) / 2
        values, gain = self.base_values + self.values, self.base_gain + self.gain
        potential = self.evaluator.potential
        centre, scale = (gain, 1.0) if self.problem.average else (values, potential)
        if not np.isfinite(high - low):
            low, high, scale = low if np.isfinite(high) else -np.inf, high, np.where(scale > 0, scale, 1.0)
        rounding = 2 * EPSILON * abs(centre)
        lower = centre + (np.maximum(low * scale, -width) - rounding)
        upper = centre + (np.minimum(high * scale, width) + rounding)
        gain = gain + shift if self.problem.average else 0.0
        return Outcome(self.policy, values + shift * potential if shift else values, gain, lower, upper)

    def _at_floor(self, low: float, high: float) -> Outcome:
        self._load()
        potential = self.evaluator.potential
        width = floor_width(self.problem, self.values, self.gain, self.policy, self.evaluator)
        if self.evaluator.potential is not potential:
            low, high = self._proven()
        return self._outcome(min(low, 0.0), max(high, 0.0), width)

    def _can_rebase(self) -> bool:
        transitions = self.problem.transitions
        small = transitions.entries <= _EXPANDABLE and transitions.n_pairs * transitions.n_states <= 100 * _EXPANDABLE
        return self.rebases < _REBASES and (small or not transitions.stages)

    def _rebase(self) -> None:
        """Carry on with the residuals as costs, which gives the values as many digits again."""
        plain = replace(self.problem, transitions=Transitions(self.problem.transitions.matrix()))
        self.problem = self.evaluator.problem = plain.shaped(self.values, self.gain)
        self.base_values, self.base_gain = self.base_values + self.values, self.base_gain + self.gain
        self.values, self.gain, self.loaded = np.zeros_like(self.values), 0.0, False
        self.evaluator.forget_order()
        self.rebases, self.quiet = self.rebases + 1, -1

    def _watch(self, step: Step, gap: float) -> None:
        """Raise if the iterations have run out, or have stopped helping."""
        settings = self.settings
        size = step.highest - step.lowest if self.problem.uniform else max(step.highest, -step.lowest)
        if size > self.least_gap and self.count > 4:  # inexact evaluations can go round in circles
            self.looseness /= 2
        self.least_gap = min(self.least_gap, size)
        stalled = False
        if settings.sweeping and self.count & (self.count - 1) == 0:
            slow, stalled = not self.least_gap < self.checkpoint / 2, not self.least_gap < self.checkpoint * 0.999
            self.checkpoint = self.least_gap
            if slow and self.count >= 128 and self.problem.average and not self.regular:
                raise Degenerate
            stalled &= self.count >= (16384 if settings.method == "vi" else 2048)
        if settings.max_iterations is not None:
            spent = settings.iterations >= settings.max_iterations
        else:
            spent = stalled or self.count >= (_MAX_SWEEPS if settings.sweeping else _MAX_EVALUATIONS)
        if spent:
            outcome = self._outcome(*self._proven())
            advice = 'use method "auto", ' if settings.method != "auto" else ""
            raise ConvergenceError(
                f"{settings.method} stopped after {settings.iterations:,} iterations with the bounds "
                f"{np.max(outcome.upper - outcome.lower):.3g} apart; {advice}raise max_iterations, or loosen the tolerance",
                (outcome.lower, outcome.upper),
            )

    def _load(self) -> None:
        if not self.loaded:
            self.evaluator.load(self.policy)
            self.loaded = True

    def _correct(self, step: Step) -> None:
        if self.settings.method != "vi":
            self._load()
        if self.settings.sweeping:
            change, rise = relax(self.evaluator, self.settings, step, self.steps, self.gain)
        else:
            change, rise = self.evaluator.solve(step.residual, self._accuracy(step))
        change += self.values
        if self.problem.average:
            change -= change[0]
        if self.evaluator.exact and not self.settings.sweeping and abs(change).max() < 1e-6 * abs(self.values).max():
            return self._evaluate_afresh()  # the old values were so much larger that little but their rounding is left
        self.values, self.gain = change, self.gain + float(rise)
        return None

    def _accuracy(self, step: Step) -> float:
        """The residual to leave in this evaluation: loose while many states are still switching."""
        size = (step.highest - step.lowest) / 2 if self.problem.uniform else max(step.highest, -step.lowest)
        share = min(self.looseness, 0.3 * step.switches / self.problem.n_states) if self.count > 1 else self.looseness
        enough = self._target(*self.steps) * self.evaluator.pace.min() / 8 if np.isfinite(self.steps[1]) else 0.0
        return min(max(share * size, enough, step.noise / 10), size / 30)

    def _evaluate_afresh(self) -> None:
        chain = self.evaluator.chain.problem
        self.values, self.gain = self.evaluator.solve(chain.each(chain.cost).copy(), 0.0)

    def _recover(self, step: Step) -> None:
        """Replace a degenerate policy by one that is not, and evaluate that closely."""
        self._load()
        steer(self.problem, self.evaluator.chain.problem, self.policy, step.residual)
        self.evaluator.load(self.policy)
        self.evaluator.set_clock()
        self._evaluate_afresh()
        self.looseness = 0.0


def _first_gain(problem: Problem, values: Floats, warm: bool) -> float:
    """A guess at the gain. One that is too low would make loops that take no time look attractive."""
    if not problem.average or problem.uniform or not problem.weight.any():
        return 0.0
    rates = np.where(problem.weight > 0, problem.residuals(values, 0.0) / problem.weight, np.inf)
    rates = np.minimum.reduceat(rates, problem.first_pair[:-1])
    rates = rates[np.isfinite(rates)]
    place = int(len(rates) * (0.3 if warm else 0.7))
    return float(np.partition(rates, place)[place]) if len(rates) else 0.0
