"""The loop that every method shares: improve the policy, try to close the bounds, correct the values.

The methods differ only in the correction. Value iteration takes one sweep, modified policy iteration a few, policy
iteration solves the policy's equations, and `auto` solves them loosely while the policy is still changing much.
"""

from dataclasses import replace

import numpy as np

from mdp.arrays import Floats
from mdp.errors import ConvergenceError
from mdp.solvers.bellman import EPSILON, largest
from mdp.solvers.bounds import Bracket, Estimate, likely
from mdp.solvers.evaluation import Degenerate, Evaluator, Way
from mdp.solvers.problem import NO_LEAD, Problem, Step, pick
from mdp.solvers.relaxation import relax, relax_clock
from mdp.solvers.run import Outcome, Run
from mdp.solvers.steering import steer
from mdp.transitions import Transitions

_MAX_SWEEPS, _MAX_EVALUATIONS = 1_000_000, 10_000
_EXPANDABLE = 2_000_000  # entries
_REBASES = 3


class Iteration:
    """One problem on its way to a solution. `solve` may raise `Degenerate` unless the problem is known to be `regular`.

    A regular problem has no free loop, and one optimal gain or a sure way to stop from every state.
    """

    def __init__(self, problem: Problem, run: Run, start: Floats | None, regular: bool) -> None:
        values = np.zeros(problem.n_states) if start is None else start.copy()
        self.run, self.regular = run, regular
        self.now = Estimate(problem, problem.first_policy(), values, _first_gain(problem, values, start is not None))
        self.evaluator = Evaluator(problem)
        self.unloaded = len(values)  # switches since the evaluator was given the policy
        self.count = self.rebases = 0
        # With one weight for all, two pairs' residuals move apart by no more than the span of the change in values.
        choosy = problem.uniform and problem.transitions.n_pairs > 2 * len(values)
        self.lead, self.moved = np.zeros(len(values)) if choosy else NO_LEAD, np.inf
        self.floor: float | None = None
        self.quiet = 0  # iterations in a row with nothing but rounding in the residuals
        self.looseness = 0.0 if run.method in ("pi", "lp") or problem.transitions.n_pairs == len(values) else 0.03
        self.least_size = self.checkpoint = np.inf

    def solve(self) -> Outcome:
        step = self._improve(look_ahead=False)
        while True:
            try:
                bracket = self._measure(step)
                if outcome := self._closed(step, bracket):
                    return outcome
                if not self._floored(step):
                    self._watch(step)
                    self._correct(step, bracket)
                elif outcome := self._at_floor(step):
                    return outcome
                else:
                    self._rebase()
            except Degenerate:
                if not (self.regular and self.now.problem.listed):
                    raise
                self._recover(step)
            slow_mixing = self.evaluator.way > Way.SWEEPS and not self.run.sweeping
            step = self._improve(look_ahead=slow_mixing and step.switches > 0 and self.count > 1)

    def _improve(self, look_ahead: bool) -> Step:
        now, earlier = self.now, 0
        if look_ahead:
            now.values, earlier = now.problem.look_ahead(now.values, now.gain, now.policy)
        step = now.problem.improve(now.values, now.gain, now.policy, self.lead, np.inf if earlier else self.moved)
        self.moved = np.inf
        if not np.isfinite(step.residual.sum()):
            raise ConvergenceError("the values overflow; give the costs in larger units")
        # Values that tend to zero take their rounding with them, so the first residuals set a floor as well.
        if self.floor is None:
            self.floor = max(step.highest, -step.lowest) * EPSILON ** (1 if self.run.sweeping else 2)
        step = step._replace(noise=max(step.noise, self.floor))
        self.count += 1
        self.unloaded += step.switches + earlier
        self.quiet = self.quiet + 1 if max(step.highest, -step.lowest) <= step.noise else 0
        return step._replace(switches=step.switches + earlier)

    def _measure(self, step: Step) -> Bracket:
        if not self.now.problem.uniform:
            self._load()
            if self.run.sweeping:
                relax_clock(self.evaluator, self.run)
            elif self._nearly_done(step):
                self.evaluator.set_clock()
        bracket = likely(step, self.evaluator)
        scale = 1.0 if self.now.problem.average or not bracket.finite else self.evaluator.potential.max()
        self.run.report((bracket.high - bracket.low) * scale)
        return bracket

    def _nearly_done(self, step: Step) -> bool:
        """Whether the bounds might close, and so be worth setting the clock for."""
        now = self.now
        scale = abs(now.base_gain + now.gain) * now.problem.weight.max() if now.problem.average else largest(now.values)
        return self.count > 1 and (not step.switches or self._size(step) <= self.run.tolerance(scale)) or self.quiet > 0

    def _closed(self, step: Step, bracket: Bracket) -> Outcome | None:
        """The outcome, if bounds within the tolerance can be proved."""
        now, clock = self.now, self.evaluator
        if not now.meets(self.run, bracket, clock):
            return None
        bracket = likely(step, clock, 2 * step.noise) if now.problem.uniform and not self.rebases else Bracket()
        if not now.meets(self.run, bracket, clock):
            bracket = now.proven(step, clock)
        return now.outcome(bracket, clock) if now.meets(self.run, bracket, clock) else None

    def _floored(self, step: Step) -> bool:
        """Whether only rounding is left. Switches that go on at that level are probably ties flipping."""
        if self.now.problem.transitions.structured:
            return self.quiet > (3 if step.switches else 0)
        return self.quiet > (30 if step.switches else 1)

    def _at_floor(self, step: Step) -> Outcome | None:
        """The outcome with the bounds that rounding allows, or `None` if more digits can be had."""
        now, evaluator, transitions = self.now, self.evaluator, self.now.problem.transitions
        if not now.problem.listed:
            return now.outcome(now.proven(step, evaluator), evaluator)
        self._load()
        evaluator.set_clock()
        bracket = now.proven(step, evaluator)
        if transitions.structured:  # an FFT's rounding is relative to the largest value, and so is the tolerance
            outcome = now.outcome(bracket, evaluator)
            scale = outcome.gain if now.problem.average else largest(outcome.values)
            if np.max(outcome.upper - outcome.lower) <= self.run.tolerance(scale):
                return outcome
        small = transitions.entries <= _EXPANDABLE and transitions.n_pairs * transitions.n_states <= 100 * _EXPANDABLE
        if (
            (small or not transitions.stages)
            and self.rebases < _REBASES
            and step.noise > pick(now.problem.doubt, now.policy).max()
        ):
            return None
        return now.outcome(
            Bracket(min(bracket.low, 0.0), max(bracket.high, 0.0)), evaluator, now.floor_width(evaluator)
        )

    def _rebase(self) -> None:
        """Carry on with the residuals as costs, which gives the values as many digits again."""
        now = self.now
        plain = replace(now.problem, transitions=Transitions(now.problem.transitions.matrix()))
        base = now.base_values + now.values, now.base_gain + now.gain
        self.now = Estimate(plain.shaped(now.values, now.gain), now.policy, np.zeros_like(now.values), 0.0, *base)
        self.evaluator.problem = self.now.problem
        self.rebases, self.quiet, self.unloaded = self.rebases + 1, 0, len(now.policy)
        self.floor, self.least_size = None, np.inf
        self.run = replace(self.run, method="pi") if self.run.sweeping else self.run  # sweeps have done all they can

    def _size(self, step: Step) -> float:
        """The size of the residuals, less any constant that costs nothing to remove."""
        return (step.highest - step.lowest) / 2 if self.now.problem.uniform else max(step.highest, -step.lowest)

    def _watch(self, step: Step) -> None:
        """Raise if the iterations have run out, or have stopped helping."""
        run, stalled = self.run, False
        if self._size(step) > self.least_size and self.count > 4:  # loose evaluations can go round in circles
            self.looseness /= 2
        self.least_size = min(self.least_size, self._size(step))
        if run.sweeping and self.count.bit_count() == 1:
            contraction, self.checkpoint = np.divide(self.least_size, self.checkpoint), self.least_size
            if contraction > 0.5 and self.count >= 128 and not self.regular:
                raise Degenerate
            stalled = contraction > 0.999 and self.count >= (16384 if run.method == "vi" else 2048)
        if run.max_iterations is not None:
            spent = run.iterations >= run.max_iterations
        else:
            spent = stalled or self.count >= (_MAX_SWEEPS if run.sweeping else _MAX_EVALUATIONS)
        if spent:
            reached = self.now.outcome(self.now.proven(step, self.evaluator), self.evaluator)
            advice = 'use method "auto", ' if run.method != "auto" else ""
            raise ConvergenceError(
                f"{run.method} stopped after {run.iterations:,} iterations with the bounds "
                f"{np.max(reached.upper - reached.lower):.3g} apart; {advice}raise max_iterations or loosen the tolerance",
                (reached.lower, reached.upper),
            )

    def _load(self) -> None:
        if self.unloaded:
            self.evaluator.load(self.now.policy, similar=self.unloaded < len(self.now.policy) / 500)
            self.unloaded = 0

    def _correct(self, step: Step, bracket: Bracket) -> None:
        now, run = self.now, self.run
        if run.method != "vi":
            self._load()
        if run.sweeping:
            values, rise = relax(self.evaluator, run, step, bracket, now.gain)
        else:
            values, rise = self.evaluator.solve(step.residual, self._accuracy(step, bracket))
        moved = np.ptp(values) + 4 * step.noise if len(self.lead) else np.inf
        values += now.values
        if now.problem.average:
            values -= values[0]
        if self.evaluator.exact and not run.sweeping and largest(values) < 1e-6 * largest(now.values):
            self._evaluate_afresh()  # the old values were so much larger that little but their rounding is left
        else:
            now.values, now.gain, self.moved = values, now.gain + float(rise), moved

    def _accuracy(self, step: Step, bracket: Bracket) -> float:
        """The residual to leave in this evaluation: loose while many states are still switching."""
        size, share = self._size(step), self.looseness
        if self.count > 1:
            share = min(share, 0.3 * step.switches / self.now.problem.n_states)
        enough = (
            self.now.room(self.run, bracket, self.evaluator) * self.evaluator.pace.min() / 8 if bracket.finite else 0
        )
        loose = share * size if share * size > 300 * enough else 0.0  # so near the end, go all the way
        return min(max(loose, enough, step.noise / 10), size / 30)

    def _evaluate_afresh(self) -> None:
        chain = self.now.problem.follow(self.now.policy)
        self.now.values, self.now.gain = self.evaluator.solve(chain.each(chain.cost).copy(), 0.0)

    def _recover(self, step: Step) -> None:
        """Replace a degenerate policy by one that is not, and evaluate closely from now on."""
        steer(self.now.problem, self.evaluator.chain.problem, self.now.policy, step.residual)
        self.evaluator.load(self.now.policy)
        self.evaluator.set_clock()
        self._evaluate_afresh()
        self.looseness = 0.0


def _first_gain(problem: Problem, values: Floats, warm: bool) -> float:
    """A guess at the gain. One that is too low would make loops that take no time look attractive."""
    if not problem.average or problem.uniform or not problem.weight.any():
        return 0.0
    rates = problem.residuals(values, 0.0)
    rates /= problem.weight
    rates[problem.weight == 0] = np.inf
    rates = np.minimum.reduceat(rates, problem.first_pair[:-1])
    rates = rates[np.isfinite(rates)]
    place = int(len(rates) * (0.3 if warm else 0.7))
    return float(np.partition(rates, place)[place]) if len(rates) else 0.0
