"""Judging from the residuals so far how an iteration is going."""

import numpy as np

from mdp.canonical.bellman import EPSILON, largest
from mdp.canonical.problem import Improvement, Problem
from mdp.solvers.settings import Settings

_MAX_SWEEPS, _MAX_EVALUATIONS = 1_000_000, 10_000
_PATIENCE = 40


class History:
    """Takes each step in turn, and says how closely to evaluate and when to stop."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.count = 0
        self.unrecorded = 0  # sweeps made between the steps
        self.quiet = 0  # steps in a row with nothing but rounding in the residuals
        exact = settings.method in ("pi", "lp") or not problem.has_choices
        self.looseness = 0.0 if exact else 0.03  # the most of its residual that an evaluation may leave
        self._floor = self._contraction = self._loudest = 0.0
        self._least = self._checkpoint = np.inf

    def record(self, step: Improvement) -> Improvement:
        """Note `step`, and return it with its noise raised to the floor."""
        self.count, greatest = self.count + 1, max(step.highest, -step.lowest)
        if self.count == 1:  # values that tend to zero take their rounding with them, and need a floor of their own
            self._floor = greatest * EPSILON ** (1 if self.settings.sweeping else 2)
        step = step._replace(noise=max(step.noise, self._floor))
        self._loudest = max(self._loudest, step.noise)
        self.quiet = self.quiet + 1 if greatest <= step.noise else 0
        if self.size(step) > self._least and self.count > 4:  # loose evaluations can go round in circles
            self.looseness /= 2
        self._least = min(self._least, self.size(step))
        if self.settings.sweeping and self.count.bit_count() == 1:
            self._contraction, self._checkpoint = np.divide(self._least, self._checkpoint), self._least
        return step

    def size(self, step: Improvement) -> float:
        """The size of the residuals, less any constant that costs nothing to remove."""
        return (step.highest - step.lowest) / 2 if self.problem.uniform else max(step.highest, -step.lowest)

    def accuracy(self, step: Improvement, enough: float) -> float:
        """The residual to leave in this evaluation: large while many states switch, but `enough` near the end."""
        size, share = self.size(step), self.looseness
        if self.count > 1:
            share = min(share, 0.3 * step.switches / self.problem.n_states)
        loose = share * size if share * size > 300 * enough else 0.0
        return min(max(loose, enough, step.noise / 10), size / 30)

    def settling(self, step: Improvement, tolerance: float) -> bool:
        """Whether the policy has stopped changing, or its residuals are within `tolerance`."""
        return self.quiet > 0 or (self.count > 1 and (not step.switches or self.size(step) <= tolerance))

    def at_machine_precision(self, step: Improvement) -> bool:
        """Whether only rounding is left. Switches that go on at that level are probably ties flipping."""
        if self.problem.transitions.structured:
            return self.quiet > (3 if step.switches else 0)
        return self.quiet > (30 if step.switches else 1)

    def ill_conditioned(self, step: Improvement) -> bool:
        """Whether, after many steps, policies still trap the process so long that rounding hides the costs."""
        problem = self.problem
        if self.count != _PATIENCE or not step.switches or self.settings.sweeping or not problem.explicit:
            return False
        return (problem.average or not problem.weight.all()) and self._loudest > 1e-3 * largest(problem.cost)

    @property
    def suspect(self) -> bool:
        """Whether sweeps are so slow that the gain may differ between states."""
        return self.count >= 128 and self._contraction > 0.5

    @property
    def spent(self) -> bool:
        """Whether the iterations have run out, or the last half of them achieved nothing."""
        if self.settings.max_iterations is not None:
            return self.settings.iterations >= self.settings.max_iterations
        stalled = self._contraction > 0.999 and self.count >= (16384 if self.settings.method == "vi" else 2048)
        return stalled or self.count + self.unrecorded >= (_MAX_SWEEPS if self.settings.sweeping else _MAX_EVALUATIONS)
