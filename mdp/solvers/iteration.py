"""The loop that every method shares: improve the policy, try to close the bounds, correct the values.

The methods differ only in the correction. Value iteration takes one sweep, modified policy iteration a few, policy
iteration solves the policy's equations, and `auto` solves them loosely while the policy is still changing much.
"""

from dataclasses import replace

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.canonical.bellman import largest
from mdp.canonical.problem import NO_GAPS, Improvement, Problem
from mdp.errors import ConvergenceError
from mdp.solvers.bounds import Bracket, Iterate
from mdp.solvers.evaluation import Degenerate, Evaluator, LinearSolver
from mdp.solvers.history import History
from mdp.solvers.repair import repair_policy
from mdp.solvers.settings import Optimum, Settings
from mdp.solvers.sweeps import sweep_corrections, swept_on, swept_potential

_SLIGHT = 1e-10


class Iteration:
    """One problem on its way to a solution. `solve` may raise `Degenerate` unless the problem is known to be `regular`.

    A regular problem has no free loop, and one optimal gain or a sure way to stop from every state.
    """

    def __init__(self, problem: Problem, settings: Settings, start: Floats | None, regular: bool) -> None:
        self.settings, self.regular = settings, regular
        self.now, self.evaluator, self.history = (
            Iterate.first(problem, start, settings.sweeping),
            Evaluator(problem),
            History(problem, settings),
        )
        self.unloaded = problem.n_states  # switches since the evaluator was given the policy
        # With one weight for all, two pairs' residuals move apart by no more than the span of the change in values.
        choosy = problem.uniform and problem.transitions.n_pairs > 2 * problem.n_states
        self.gaps, self.moved = np.zeros(problem.n_states) if choosy else NO_GAPS, np.inf
        self._step: Improvement | None = None

    def begin_with(self, policy: Ints) -> None:
        """Evaluate `policy` first, rather than the greedy one. Its chain is known to be costly to factor."""
        self.now.policy, self.evaluator.solver = policy, LinearSolver.COARSE_ILU
        self._step = self.history.record(self._policy_residuals()._replace(switches=len(policy)))

    def solve(self) -> Optimum:
        step = self._step = self._step or self._improve(gauss_seidel=False)
        while True:
            try:
                bracket = self._measure(step)
                if optimum := self.now.closed(self.settings, step, bracket, self.evaluator.potential):
                    return optimum
                if self.history.ill_conditioned(step):
                    self._start_again()
                elif not self.history.at_machine_precision(step):
                    self._check_progress(step)
                    self._correct(step, bracket)
                elif optimum := self._at_precision(step):
                    return optimum
                else:
                    self._refine()
            except Degenerate:
                if not self.regular:
                    raise
                self._recover(step)
            slow_mixing = self.evaluator.solver > LinearSolver.SWEEPS and not self.settings.sweeping
            # The first improvement is made before any evaluation, so that it switches nothing is no sign of an optimum.
            unsettled = step.switches > 0 or (self.history.count == 1 and self.now.problem.has_choices)
            step = self._step = self._improve(gauss_seidel=slow_mixing and unsettled)

    def _improve(self, gauss_seidel: bool) -> Improvement:
        now, switches = self.now, 0
        if gauss_seidel:
            now.values, switches, self.moved = now.problem.gauss_seidel(now.values, now.gain, now.policy, self.gaps)
        if switches:
            step = self._policy_residuals()._replace(switches=switches)
        else:
            step = now.problem.improve(now.values, now.gain, now.policy, self.gaps, self.moved)
        if not np.isfinite(step.residual.sum()):
            raise ConvergenceError("the values overflow; give the costs in larger units")
        self.unloaded, self.moved = self.unloaded + step.switches, np.inf
        return self.history.record(step)

    def _policy_residuals(self) -> Improvement:
        """The residuals of the policy that a Gauss-Seidel pass chose, with the lowest that any policy has.

        The policy must stand as it is. After a Gauss-Seidel pass, new values feed back through cycles and flatter the
        replaced actions, so another improvement would go back to them.
        """
        now, greedy = self.now, self.now.policy.copy()
        step = now.problem.improve(now.values, now.gain, greedy, self.gaps, self.moved)
        if not step.switches:
            return step
        if len(self.gaps):
            self.gaps[greedy != now.policy] = 0.0
        held = now.problem.improve(now.values, now.gain, now.policy, np.full(len(greedy), np.inf))
        return held._replace(lowest=step.lowest)

    def _measure(self, step: Improvement) -> Bracket:
        """Report the gap, and return the likely bracket. The potential is fitted only when the bounds might close."""
        now, evaluator = self.now, self.evaluator
        if not now.problem.uniform:
            self._load()
            if self.settings.sweeping:
                evaluator.potential = swept_potential(evaluator, self.settings)
            elif self.history.settling(step, self.settings.tolerance(now.step_cost())):
                evaluator.fit_potential()
        bracket = now.likely(step, evaluator.potential)
        self.settings.report(now.gap(step, bracket, evaluator.potential))
        return bracket

    def _check_progress(self, step: Improvement) -> None:
        """Raise if the iterations have run out or have stopped helping."""
        settings, potential = self.settings, self.evaluator.potential
        if self.history.suspect and not self.regular:
            raise Degenerate
        if self.history.spent:
            reached = self.now.optimum(self.now.proven(step, potential), potential)
            gap, advice = np.max(reached.upper - reached.lower), 'use method "auto", ' * (settings.method != "auto")
            raise ConvergenceError(
                f"{settings.method} stopped after {settings.iterations:,} iterations with the bounds {gap:.3g} apart; "
                f"{advice}raise max_iterations or loosen the tolerance",
                (reached.lower, reached.upper),
            )

    def _correct(self, step: Improvement, bracket: Bracket) -> None:
        now, settings, evaluator = self.now, self.settings, self.evaluator
        if settings.method != "vi":
            self._load()
        if settings.sweeping:
            values, rise = sweep_corrections(evaluator, settings, step, bracket, now.gain)
        else:
            enough = (
                now.room(settings, bracket, evaluator.potential) * evaluator.potential.drift.min() / 8
                if bracket.finite
                else 0
            )
            values, rise = evaluator.solve(step.residual, self.history.accuracy(step, enough))
        moved = np.ptp(values) + 4 * step.noise if len(self.gaps) else np.inf
        values += now.values
        values -= values[0] if now.problem.average else 0.0
        if evaluator.exact and not settings.sweeping and largest(values) < 1e-6 * largest(now.values):
            self._evaluate_afresh()  # the old values were so much larger that little but their rounding is left
        else:
            now.values, now.gain, self.moved = values, now.gain + float(rise), moved
        if settings.method == "vi":
            now.values, sweeps = swept_on(evaluator, settings, now.values, now.gain)
            self.history.unrecorded += sweeps
            self.moved = np.inf if sweeps else self.moved
            settings.count(sweeps)

    def _at_precision(self, step: Improvement) -> Optimum | None:
        if self.now.problem.explicit:
            self._load()
            self.evaluator.fit_potential()
        return self.now.at_precision(self.settings, step, self.evaluator)

    def _refine(self) -> None:
        self.now = self.now.refined()
        self.settings = (
            replace(self.settings, method="pi") if self.settings.sweeping else self.settings
        )  # sweeps have done all they can
        self.evaluator.problem, self.unloaded = self.now.problem, self.now.problem.n_states
        self.history = History(self.now.problem, self.settings)

    def _recover(self, step: Improvement) -> None:
        """Replace a degenerate policy by one that is not, and evaluate closely from now on."""
        repair_policy(self.now.problem, self.evaluator.chain.problem, self.now.policy, step.residual)
        self.evaluator.load(self.now.policy)
        self._evaluate_afresh()
        self.history.looseness = 0.0

    def _start_again(self) -> None:
        """Go on from the policy that is best under a slight discount, which keeps all values within reach."""
        problem = self.now.problem
        leak = _SLIGHT * (problem.weight / problem.weight.mean() + 1e-3) if problem.average else problem.weight
        discounted = replace(problem, weight=np.clip(leak, _SLIGHT / 1000, 1.0), average=False)
        self.now.policy = Iteration(discounted, replace(self.settings, rtol=1e-6), None, regular=True).solve().policy
        self.evaluator.load(self.now.policy)
        self._evaluate_afresh()

    def _evaluate_afresh(self) -> None:
        chain = self.now.problem.follow(self.now.policy)
        self.now.values, self.now.gain = self.evaluator.solve(chain.each(chain.cost).copy(), 0.0)

    def _load(self) -> None:
        if self.unloaded:
            self.evaluator.load(self.now.policy, similar=self.unloaded < len(self.now.policy) / 500)
            self.unloaded = 0
