"""Units that wear independently and are inspected together, as models in product form on ever finer grids."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

import mdp
from discretize.gamma_process import GammaProcess
from mdp.arrays import Floats

MAX_STATES = 2_000_000
MAX_WORK = 4e8
"""Gamma wear is refined until a grid would have more states, or more multiplications in a sweep, than these."""


class InspectedUnits:
    """Units of which any set may be replaced at each inspection, for one set-up cost. A failed one must be.

    A `Process` takes three continuous variables at most. This form lists neither the joint transitions nor the sets of
    replacements, so it takes more units. `policies.optimise`, `evaluate` and `simulate` accept it.

    Parameters
    ----------
    wear : sequence of GammaProcess or array
        One for each unit. A matrix gives the chances of each level at the next inspection; its first level is new and
        its last is failure. Units that share one object and their costs are alike, and their rule is told once.
    interval : float
        The time between inspections.
    preventive_cost, failure_cost : float or array
        For replacing a working unit and a failed one: one number, or one for each unit.
    setup_cost : float

    Examples
    --------
    >>> import policies
    >>> from discretize import InspectedUnits
    >>> pump = [[0.6, 0.3, 0.1, 0], [0, 0.6, 0.3, 0.1], [0, 0, 0.6, 0.4], [0, 0, 0, 1]]
    >>> pumps = InspectedUnits([pump] * 3, interval=1, preventive_cost=1, failure_cost=6, setup_cost=2)
    >>> print(policies.optimise(pumps).policy["unit_1_alone"])
    run when wear is below 2; replace when wear is at least 2
    """

    def __init__(
        self,
        wear: Sequence[GammaProcess | ArrayLike],
        interval: float,
        preventive_cost: ArrayLike = 0.0,
        failure_cost: ArrayLike = 0.0,
        setup_cost: float = 0.0,
    ) -> None:
        self.wear = [each if isinstance(each, GammaProcess) else np.array(each, float, ndmin=2) for each in wear]
        self.interval, self.setup_cost = interval, setup_cost
        self.costs = self.each(preventive_cost=preventive_cost, failure_cost=failure_cost)
        self.discrete = [not isinstance(each, GammaProcess) for each in self.wear]
        self.tops = [each.failure_level if isinstance(each, GammaProcess) else len(each) - 1 for each in self.wear]
        traits = list(zip(map(id, wear), self.costs.tolist(), strict=True))
        self.kinds = [traits.index(own) for own in traits]

    def each(self, **given: ArrayLike) -> Floats:
        """The named numbers in columns, with a row for each unit."""
        try:
            return np.column_stack([np.broadcast_to(np.array(x, float), len(self.wear)) for x in given.values()])
        except (TypeError, ValueError):
            raise mdp.InputError(f"{' and '.join(given)} must each be one number, or one for each unit") from None

    def cell_range(self, edges: int = 0) -> tuple[int, int]:
        """The cells of the first grid, and of the last that can be afforded by doubling, with so many more edges."""
        fixed = [top + 1 for top, discrete in zip(self.tops, self.discrete, strict=True) if discrete]
        gammas = [wear for wear in self.wear if isinstance(wear, GammaProcess)]
        # A life of many inspections takes more sweeps, so less is spent on each.
        lives = max(wear.failure_level / wear.increment(self.interval).mean for wear in gammas)
        share = min(max(100 / lives, 0.1), 1.0)
        for count, firsts in [(6, range(16, 31)), (5, range(12, 32)), (4, range(2, 24)), (3, (2, 3)), (2, (2, 3))]:
            for first in reversed(firsts):
                shape = fixed + [(first << count - 1) + 2 + edges] * len(gammas)
                if math.prod(shape) <= min(MAX_STATES, MAX_WORK / sum(shape)) * (share if count > 2 else 1):
                    return first, first << count - 1
        raise mdp.InputError(
            f"{len(self.wear)} units are too many for gamma wear, as even 4 cells each would pass "
            f"{MAX_STATES:,} states; give fewer units, or describe their wear by a small transition matrix"
        )

    def levels(self, unit: int, cells: int, split: int = 1, edges: Sequence[float] = ()) -> Floats:
        """A unit's working levels: about `cells` cells, each `split`. An edge comes twice, for its two sides."""
        top = self.tops[unit]
        if self.discrete[unit]:
            return np.arange(float(top))
        spans = pairwise(sorted({0.0, top, *(edge for edge in edges if 0 < edge < top)}))
        return np.concatenate([np.linspace(a, b, split * max(round(cells * (b - a) / top), 1) + 1) for a, b in spans])

    def components(self, levels: Sequence[Floats]) -> list[mdp.Component]:
        """Each unit on its working `levels` and then failure, for an `mdp.ComponentModel`."""
        found = []
        for wear, own, (preventive, failure) in zip(self.wear, levels, self.costs, strict=True):
            matrix = wear.inspected(self.interval, own) if isinstance(wear, GammaProcess) else wear
            failed = np.arange(len(own) + 1) == len(own)
            counted = {"preventive_rate": ~failed, "failure_rate": failed}
            replace = mdp.Intervention(0, np.where(failed, failure, preventive), measures=counted)
            found.append(mdp.Component(matrix, {"replace": replace}, must_act=failed))
        return found
