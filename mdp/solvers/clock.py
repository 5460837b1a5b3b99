"""Spreading time evenly over a policy's steps, however unlike their weights."""

from dataclasses import dataclass

import numpy as np

from mdp.arrays import Floats
from mdp.solvers.bellman import EPSILON, largest
from mdp.solvers.problem import ONE, ZERO, Problem


@dataclass(frozen=True)
class Clock:
    """A `potential` on the states, and the `pace` that it gives to each state's step (see `Problem.pace`).

    A potential moves weight between steps without changing its total over any cycle, so steps that take little or no
    time can borrow from their neighbours. With one weight for all pairs there is nothing to move.
    """

    potential: Floats
    pace: Floats

    @classmethod
    def first(cls, problem: Problem) -> "Clock":
        if not problem.uniform:
            return cls(np.zeros(problem.n_states), ZERO)
        return cls(ZERO, problem.weight) if problem.average else cls(1 / problem.weight, ONE)

    @classmethod
    def of(cls, chain: Problem, potential: Floats) -> "Clock":
        return cls(potential, chain.pace(potential))

    @property
    def runs(self) -> bool:
        """Whether every pace is positive beyond rounding, which proves that time passes or the goal is reached."""
        return self.pace.min() > (1000 * EPSILON * largest(self.potential) if len(self.pace) > 1 else 0)

    @property
    def even(self) -> bool:
        return self.runs and self.pace.min() > self.pace.max() / 2

    def lack(self, chain: Problem) -> Floats:
        """The costs whose values, added to the potential, would make the pace of `chain` even."""
        return -self.pace if chain.average else 1 - self.pace

    def advanced(self, chain: Problem, change: Floats) -> "Clock":
        change += self.potential
        change -= change[0] if chain.average else 0.0
        return Clock.of(chain, change)
