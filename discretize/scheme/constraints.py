"""The optimum on one scheme, with any bounds on long-run measures priced in."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from discretize.scheme.solved import Solved
from discretize.scheme.tables import Scheme
from mdp.arrays import Floats
from mdp.constraints.priced import OutOfReachError, best_within
from mdp.constraints.vertices import Vertex
from mdp.errors import InputError
from mdp.solvers.unlisted import COST

Solver = Callable[[Floats, Solved | None], Solved]
"""The best policy at some weights of the columns, given that at the weights before."""

_NEAR = 1e-3
"""One policy stands for a mixture if it is this near to each bound that binds, relatively."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """The least cost, within `error`, with the `totals` of all columns, and the policy that is best at the `prices`.

    `mixture` holds the policies, with their probabilities, if no single one meets the bounds at that cost.
    """

    solved: Solved
    value: float
    error: float
    totals: Floats
    prices: Floats = field(default_factory=lambda: np.empty(0))
    mixture: tuple[tuple[float, Solved], ...] = ()


def optimum(scheme: Scheme, solve: Solver, before: Optimum | None, precision: float) -> Optimum:
    """`precision` is the relative gap at which column generation stops."""
    cost, bounds = np.eye(scheme.width)[COST], {} if scheme.rule else scheme.graph.bounds
    if not bounds:
        solved = solve(cost, None)
        return Optimum(solved, solved.answer, solved.error, solved.totals)
    signs = np.array([side * np.eye(scheme.width)[scheme.columns[name]] for name, side in bounds])
    levels, tried = np.array([side * level for (_, side), level in bounds.items()]), list[Vertex]()

    def best(prices: Floats) -> Vertex:
        solved = solve(cost + prices @ signs, tried[-1].policy[1] if tried else None)
        figures = np.append(signs @ solved.totals, cost @ solved.totals)
        tried.append(Vertex((prices.copy(), solved), figures, np.abs(figures)))
        return tried[-1]

    prices = before.prices if before and len(before.prices) == len(bounds) else np.zeros(len(bounds))
    try:
        mixture = best_within(best, levels, prices, precision)
    except OutOfReachError as fault:
        (name, side), level = list(bounds.items())[fault.row]
        raise InputError(
            f'no policy keeps "{name}" at {"most" if side > 0 else "least"} {level:.7g} within the other bounds; '
            f"the nearest is {side * fault.reached:.7g}, so ease the bound"
        ) from None
    sizes = np.where(levels != 0, np.abs(levels), np.maximum(np.abs(tried[0].figures[:-1]), 1e-9))
    candidates = [max(tried, key=lambda each: each.figures[-1] + each.policy[0] @ (each.figures[:-1] - levels))]
    if len(mixture.vertices) > 1:  # where the policy moves smoothly with the prices, their mixture meets the bounds
        candidates.append(best(mixture.weights @ np.array([each.policy[0] for each in mixture.vertices])))
    nearest = min(candidates, key=lambda each: np.abs((each.figures - mixture.figures)[:-1] / sizes).max())
    (prices, solved), slack = nearest.policy, (nearest.figures[:-1] - levels) / sizes
    parts = tuple((float(share), each.policy[1]) for share, each in zip(mixture.weights, mixture.vertices, strict=True))
    meets = np.all((slack <= _NEAR) & ((slack >= -_NEAR) | (prices == 0)))
    value, totals = float(mixture.figures[-1]), sum(share * part.totals for share, part in parts)
    lottery = () if meets else tuple(part for part in parts if part[0] > 1e-9)
    return Optimum(solved, value, abs(value - mixture.floor) + solved.error, np.asarray(totals), prices, lottery)
