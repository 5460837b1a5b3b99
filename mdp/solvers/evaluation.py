"""Evaluating policies, by the cheapest way that is seen to work on this model."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.errors import ConvergenceError
from mdp.graphs import depth_first_order
from mdp.solvers.bellman import EPSILON, largest
from mdp.solvers.elimination import Factors, eliminate, minimum_degree_order, with_last
from mdp.solvers.linear import Chain, Direct, by_krylov, by_sweeps, factorise
from mdp.solvers.problem import ONE, ZERO, Problem

ELIMINATION_BUDGET = 1e11
_SMALL = 120  # states and nodes: so few that elimination is cheap in any order
_RESTART = 1e-10


class Degenerate(Exception):
    """The policy has several closed classes, or one in which no time passes; or it may have."""


class Way(IntEnum):
    """From the cheapest to the surest."""

    SWEEPS = 0
    THIN_ELIMINATION = 1
    KRYLOV = 2
    PRECONDITIONED = 3
    ELIMINATION = 4
    PATIENT_KRYLOV = 5


class Evaluator:
    """Evaluates one policy after another, and remembers which way worked, the ordering and the anchor.

    It also keeps a clock: a `potential` on the states under which the policy's steps all have about the same `pace`,
    however unlike their weights. That shifts time onto the steps that have little or none.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.way = Way.THIN_ELIMINATION if problem.transitions.width <= _SMALL else Way.SWEEPS
        self.way = Way.KRYLOV if problem.transitions.structured else self.way
        self.potential, self.pace = ZERO, problem.weight
        if problem.uniform and not problem.average:
            self.potential, self.pace = 1 / problem.weight, ONE
        elif not problem.uniform:
            self.potential = np.zeros(problem.n_states)
        self._order: Ints | None = None
        self._anchor: int | None = None
        self._direct: Direct | None = None
        self._incomplete: Factors | None = None
        self._work = 0

    @property
    def exact(self) -> bool:
        return self.way in (Way.THIN_ELIMINATION, Way.ELIMINATION)

    def load(self, policy: Ints, similar: bool = False) -> None:
        """Turn to another policy. The last one's preconditioner is tried on one that is `similar`."""
        self._incomplete, self._stale = self._incomplete if similar else None, similar
        self.chain = self._direct = None  # type: ignore[assignment]  # frees them before the next are built
        self.chain = Chain(self.problem.follow(policy, priced=False))
        self._checked, self._timed = False, self.problem.uniform
        if not self.problem.uniform:
            self.pace = self.chain.problem.pace(self.potential)

    def set_clock(self) -> None:
        """Even out the pace of the policy in hand."""
        if self._timed:
            return
        chain = self.chain.problem
        for _ in range(20):
            slowest, fastest = self.pace.min(), self.pace.max()
            if slowest > fastest / 2 and self.keeps_time:
                break
            if (direct := self._factors()) is not None:
                lack = -chain.each(chain.weight) if chain.average else np.ones(chain.n_states)
                self.potential = direct.solve(lack, ONE)[0]
                self.pace = chain.pace(self.potential)
                break
            if chain.average and fastest <= 1e-12 * (largest(self.potential) + chain.weight.max()):
                self._escalate()
                continue
            lack, tolerance = (-self.pace, (fastest - slowest) / 50) if chain.average else (1 - self.pace, 0.1)
            if solved := self._iterate(lack, ONE if chain.average else ZERO, tolerance):
                self.potential = self.potential + solved[0]
                self.potential -= self.potential[0] if chain.average else 0
                self.pace = chain.pace(self.potential)
        self._timed = True

    @property
    def keeps_time(self) -> bool:
        """Whether every step's pace is positive beyond rounding, which proves that time passes or the goal is reached."""
        return self.problem.uniform or self.pace.min() > 1000 * EPSILON * largest(self.potential)

    def solve(self, cost: Floats, tolerance: float) -> tuple[Floats, float]:
        """The values and the gain of the policy under `cost`, with no residual above `tolerance`."""
        chain = self.chain.problem
        while (direct := self._factors()) is None:
            if chain.average and not self._timed and (self.way == Way.SWEEPS or not self.pace.mean() > 0):
                self.set_clock()
                continue
            if solved := self._iterate(cost, self.pace if chain.average or self.problem.uniform else ZERO, tolerance):
                values, shift = solved
                values += shift * self.potential
                return values, shift if chain.average else 0.0
        values, gain = direct.solve(cost, chain.weight)
        return (values, gain) if np.isfinite(values.sum()) else self._restarted().solve(cost, chain.weight)

    def _iterate(self, cost: Floats, pace: Floats, tolerance: float) -> tuple[Floats, float] | None:
        if self.way == Way.SWEEPS:
            solved = by_sweeps(self.chain, cost, pace, tolerance)
        elif self.way == Way.KRYLOV:
            solved = by_krylov(self.chain, cost, pace, tolerance, 30 if self.problem.transitions.structured else 12)
        elif self._stale and (solved := by_krylov(self.chain, cost, pace, tolerance, 8, self._incomplete)):
            pass
        else:
            self._incomplete, self._stale = None, False
            self._incomplete, patience = self.chain.preconditioner(), 100 if self.way == Way.PRECONDITIONED else 2000
            solved = by_krylov(self.chain, cost, pace, tolerance, patience, self._incomplete)
        if solved is None:
            self._escalate()
        return solved

    def _escalate(self) -> None:
        if self.way >= Way.PRECONDITIONED:
            self._check()
        if self.way == Way.PATIENT_KRYLOV:
            raise ConvergenceError("the equations of a policy are too large to factor and too stiff to iterate on")
        self.way = Way(self.way + 1)

    def _check(self) -> None:
        """Raise `Degenerate` if the chain's graph shows that its equations have no one solution."""
        chain = self.chain.problem
        if self._checked or (self.problem.uniform and not chain.average):
            return
        timed = chain.each(chain.weight) > 0
        classes, _ = chain.graph.end_components(np.ones_like(timed) if chain.average else ~timed)
        if classes.max() > 0 or (classes.max() == 0 and not timed[classes == 0].any()):
            raise Degenerate
        self._checked = True

    def _factors(self) -> Direct | None:
        """The exact factors, if that is the way in use and they can be had."""
        while self.exact and self._direct is None:
            if (direct := self._factorise()) is None:
                self._escalate()
                continue
            chain, anchors = self.chain.problem, direct.factors.anchors
            if len(anchors) != chain.average or (
                chain.average and not direct.cycle_time(chain.weight, chain.n_states) > 0
            ):
                self._check()
                direct = self._restarted(direct)
            self._direct, self._anchor = direct, int(anchors[0]) if len(anchors) else None
        return self._direct

    def _factorise(self) -> Direct | None:
        transitions, thin = self.chain.problem.transitions, self.way == Way.THIN_ELIMINATION
        if transitions.structured if thin else transitions.entries > 3e7:
            return None
        moves, leak = self.chain.square
        budget = thin_budget(moves.nnz) if thin else ELIMINATION_BUDGET
        if thin:
            order = depth_first_order(moves.indptr, moves.indices)
        else:
            if self._order is not None and len(self._order) == len(
                leak
            ):  # the last policy's ordering serves unless it now fills in far more
                direct = factorise(moves, leak, self._anchored(self._order), self._work, 1e4)
                if direct is not None:
                    return direct
            if (order := minimum_degree_order(moves, budget)) is None:
                return None
            self._order = order
        direct = factorise(moves, leak, self._anchored(order), budget, 1e4)
        self._work = 2 * direct.factors.work if direct else 0
        return direct

    def _anchored(self, order: Ints) -> Ints:
        return order if self._anchor is None or self._anchor >= len(order) else with_last(order, self._anchor)

    def _restarted(self, direct: Direct | None = None) -> Direct:
        """Factors for a chain that is very rarely restarted, to stand in for one whose values overflow.

        Some set of states then takes longer to leave than can be counted. Its values need only be large enough for the
        next policy to leave it sooner.
        """
        direct = direct or self._direct
        assert direct is not None
        (moves, leak), order = self.chain.square, direct.factors.order
        factors = eliminate(moves, leak + _RESTART, order, np.inf)
        if factors is None:
            raise ConvergenceError("the factors of a policy's equations do not fit in memory")
        start = np.zeros(len(order))
        start[direct.factors.anchors[:1]] = 1.0
        return replace(direct, factors=factors, visits=factors.spread(start)[0] if self.problem.average else None)


def thin_budget(entries: int) -> float:
    """The work allowed to an elimination that should fill in little."""
    return 3 * entries + _SMALL**3 / 2
