"""Bounds on long-run figures, for any problem that can be solved at given prices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mdp.arrays import Floats
from mdp.constraints.vertices import Mixture, Vertex, optimum

_DEAREST = 1e7
"""A limit that is not met at this many times the objective, for each of its own size, counts as out of reach."""


class OutOfReachError(Exception):
    """No mixture keeps within the limit numbered `row`. The nearest figure was `reached`."""

    def __init__(self, row: int, reached: float) -> None:
        super().__init__()
        self.row, self.reached = row, reached


@dataclass(frozen=True)
class _Oracle:
    best: Callable[[Floats], Vertex]
    rtol: float

    def lowest(self, weights: Floats, levels: Floats | float = 0.0) -> tuple[Vertex, float]:
        vertex = self.best(weights[:-1])
        return vertex, float(weights @ (vertex.figures - levels))


def best_within(best: Callable[[Floats], Vertex], limits: Floats, prices: Floats, rtol: float) -> Mixture:
    """The mixture with the least last figure, among those that keep the others within their `limits`.

    `best` gives the policy that is optimal at some prices, of which `prices` are a first guess. Column generation
    starts from an artificial policy that meets every limit, and is made dearer until the mixture does without it.
    """
    known = [best(prices)]
    unit, sizes = abs(known[0].figures[-1]) or 1.0, np.abs(np.where(limits != 0, limits, known[0].figures[:-1]))
    sizes = np.maximum(sizes, 1e-9 * (limits == 0))
    penalty = 2 * max(float(prices @ sizes), 0.05 * unit)
    while True:
        figures = np.append(limits - sizes, max(each.figures[-1] for each in known) + penalty)
        known = [Vertex(None, figures, np.abs(figures)), *known]
        mixture = optimum(_Oracle(best, rtol), known, limits)
        real = np.array([each.policy is not None for each in mixture.vertices])
        if mixture.weights[~real].sum() <= 1e-10:
            vertices = [each for each in mixture.vertices if each.policy is not None]
            return replace(mixture, vertices=vertices, weights=mixture.weights[real] / mixture.weights[real].sum())
        known, penalty = known[1:], 8 * penalty
        if penalty > _DEAREST * unit:
            row = int(np.argmax((known[-1].figures[:-1] - limits) / sizes))
            raise OutOfReachError(row, float(known[-1].figures[row]))
