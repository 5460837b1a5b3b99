"""The loop that every method shares: improve the policy, try to close the bounds, correct the values.

The methods differ only in the correction. Value iteration takes one sweep, modified policy iteration a few, policy
iteration solves the policy's equations, and `auto` solves them loosely while the policy is still changing much.
"""

from dataclasses import replace

import numpy as np

from mdp.arrays import Floats
from mdp.errors import ConvergenceError
from mdp.solvers.bellman import largest
from mdp.solvers.bounds import Bracket, Estimate
from mdp.solvers.evaluation import Degenerate, Evaluator, Way
from mdp.solvers.history import History
from mdp.solvers.problem import NO_LEAD, Problem, Step
from mdp.solvers.relaxation import relax, relaxed_clock
from mdp.solvers.run import Outcome, Run
from mdp.solvers.steering import steer

_SLIGHT = 1e-10


class Iteration:
    """One problem on its way to a solution. `solve` may raise `Degenerate` unless the problem is known to be `regular`.

    A regular problem has no free loop, and one optimal gain or a sure way to stop from every state.
    """

    def __init__(self, problem: Problem, run: Run, start: Floats | None, regular: bool) -> None:
        self.run, self.regular = run, regular
        self.now, self.evaluator, self.history = (
            Estimate.first(problem, start),
            Evaluator(problem),
            History(problem, run),
        )
        self.unloaded = problem.n_states  # switches since the evaluator was given the policy
        # With one weight for all, two pairs' residuals move apart by no more than the span of the change in values.
        choosy = problem.uniform and problem.transitions.n_pairs > 2 * problem.n_states
        self.lead, self.moved = np.zeros(problem.n_states) if choosy else NO_LEAD, np.inf

    def solve(self) -> Outcome:
        step = self._improve(look_ahead=False)
        while True:
            try:
                bracket = self._measure(step)
                if outcome := self.now.closed(self.run, step, bracket, self.evaluator.clock):
                    return outcome
                if self.history.swamped(step):
                    self._start_again()
                elif not self.history.floored(step):
                    self._check_progress(step)
                    self._correct(step, bracket)
                elif outcome := self._at_floor(step):
                    return outcome
                else:
                    self._rebase()
            except Degenerate:
                if not self.regular:
                    raise
                self._recover(step)
            slow_mixing = self.evaluator.way > Way.SWEEPS and not self.run.sweeping
            # The first improvement is made before any evaluation, so that it switches nothing is no sign of an optimum.
            unsettled = step.switches > 0 or (self.history.count == 1 and self.now.problem.has_choices)
            step = self._improve(look_ahead=slow_mixing and unsettled)

    def _improve(self, look_ahead: bool) -> Step:
        now, switches = self.now, 0
        if look_ahead:
            now.values, switches, self.moved = now.problem.look_ahead(now.values, now.gain, now.policy, self.lead)
        if switches:
            step = self._appraise()._replace(switches=switches)
        else:
            step = now.problem.improve(now.values, now.gain, now.policy, self.lead, self.moved)
        if not np.isfinite(step.residual.sum()):
            raise ConvergenceError("the values overflow; give the costs in larger units")
        self.unloaded, self.moved = self.unloaded + step.switches, np.inf
        return self.history.record(step)

    def _appraise(self) -> Step:
        """The residuals of the policy that a look-ahead chose, with the lowest that any policy has.

        The policy must stand as it is. Where the news has come round a cycle, the old actions share in a gain that is
        not theirs, and another improvement would go back to them.
        """
        now, greedy = self.now, self.now.policy.copy()
        step = now.problem.improve(now.values, now.gain, greedy, self.lead, self.moved)
        if not step.switches:
            return step
        if len(self.lead):
            self.lead[greedy != now.policy] = 0.0
        held = now.problem.improve(now.values, now.gain, now.policy, np.full(len(greedy), np.inf))
        return held._replace(lowest=step.lowest)

    def _measure(self, step: Step) -> Bracket:
        """Report the gap, and return the likely bracket. A clock is worth setting only when the bounds might close."""
        now, evaluator = self.now, self.evaluator
        if not now.problem.uniform:
            self._load()
            if self.run.sweeping:
                evaluator.clock = relaxed_clock(evaluator, self.run)
            elif self.history.settling(step, self.run.tolerance(now.step_cost())):
                evaluator.set_clock()
        bracket = now.likely(step, evaluator.clock)
        self.run.report(now.gap(step, bracket, evaluator.clock))
        return bracket

    def _check_progress(self, step: Step) -> None:
        """Raise if the iterations have run out or have stopped helping."""
        run, clock = self.run, self.evaluator.clock
        if self.history.suspect and not self.regular:
            raise Degenerate
        if self.history.spent:
            reached = self.now.outcome(self.now.proven(step, clock), clock)
            gap, advice = np.max(reached.upper - reached.lower), 'use method "auto", ' * (run.method != "auto")
            raise ConvergenceError(
                f"{run.method} stopped after {run.iterations:,} iterations with the bounds {gap:.3g} apart; "
                f"{advice}raise max_iterations or loosen the tolerance",
                (reached.lower, reached.upper),
            )

    def _correct(self, step: Step, bracket: Bracket) -> None:
        now, run, evaluator = self.now, self.run, self.evaluator
        if run.method != "vi":
            self._load()
        if run.sweeping:
            values, rise = relax(evaluator, run, step, bracket, now.gain)
        else:
            enough = now.room(run, bracket, evaluator.clock) * evaluator.clock.pace.min() / 8 if bracket.finite else 0
            values, rise = evaluator.solve(step.residual, self.history.accuracy(step, enough))
        moved = np.ptp(values) + 4 * step.noise if len(self.lead) else np.inf
        values += now.values
        values -= values[0] if now.problem.average else 0.0
        if evaluator.exact and not run.sweeping and largest(values) < 1e-6 * largest(now.values):
            self._evaluate_afresh()  # the old values were so much larger that little but their rounding is left
        else:
            now.values, now.gain, self.moved = values, now.gain + float(rise), moved

    def _at_floor(self, step: Step) -> Outcome | None:
        if self.now.problem.listed:
            self._load()
            self.evaluator.set_clock()
        return self.now.at_floor(self.run, step, self.evaluator)

    def _rebase(self) -> None:
        self.now = self.now.rebased()
        self.run = replace(self.run, method="pi") if self.run.sweeping else self.run  # sweeps have done all they can
        self.evaluator.problem, self.unloaded = self.now.problem, self.now.problem.n_states
        self.history = History(self.now.problem, self.run)

    def _recover(self, step: Step) -> None:
        """Replace a degenerate policy by one that is not, and evaluate closely from now on."""
        steer(self.now.problem, self.evaluator.chain.problem, self.now.policy, step.residual)
        self.evaluator.load(self.now.policy)
        self._evaluate_afresh()
        self.history.looseness = 0.0

    def _start_again(self) -> None:
        """Go on from the policy that is best under a slight discount, which keeps all values within reach."""
        problem = self.now.problem
        leak = _SLIGHT * (problem.weight / problem.weight.mean() + 1e-3) if problem.average else problem.weight
        discounted = replace(problem, weight=np.clip(leak, _SLIGHT / 1000, 1.0), average=False)
        self.now.policy = Iteration(discounted, replace(self.run, rtol=1e-6), None, regular=True).solve().policy
        self.evaluator.load(self.now.policy)
        self._evaluate_afresh()

    def _evaluate_afresh(self) -> None:
        chain = self.now.problem.follow(self.now.policy)
        self.now.values, self.now.gain = self.evaluator.solve(chain.each(chain.cost).copy(), 0.0)

    def _load(self) -> None:
        if self.unloaded:
            self.evaluator.load(self.now.policy, similar=self.unloaded < len(self.now.policy) / 500)
            self.unloaded = 0
