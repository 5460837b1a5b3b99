"""Deterministic policies as vertices of the polytope of long-run figures, and the linear programme over them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mdp.arrays import Floats, Ints, Matrix
from mdp.chains import occupation
from mdp.criteria import Average
from mdp.errors import ConvergenceError
from mdp.linalg.highs import LinearOptimum, minimise
from mdp.measures import with_cost
from mdp.model import Model
from mdp.solving import solve

MAX_ROUNDS = 2000
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Vertex:
    """A deterministic policy and its long-run `figures`. `sizes` is what their rounding errors are relative to."""

    policy: Any
    figures: Floats
    sizes: Floats


class Pricing(Protocol):
    """What column generation asks of a problem."""

    @property
    def rtol(self) -> float: ...

    def lowest(self, weights: Floats, levels: Floats | float = 0.0) -> tuple[Vertex, float]: ...


@dataclass(frozen=True)
class Polytope:
    """What the policies of `model` attain from its initial state. Each row of `amounts` is wanted small."""

    model: Model
    amounts: Floats
    method: str
    rtol: float

    def vertex(self, policy: Ints) -> Vertex:
        visits = occupation(self.model, policy)
        return Vertex(policy, self.amounts @ visits, np.abs(self.amounts) @ visits)

    def lowest(self, weights: Floats, levels: Floats | float = 0.0) -> tuple[Vertex, float]:
        """The vertex that minimises `weights @ (figures - levels)`, with a lower bound on that."""
        # Taking the levels off first keeps a large price on "availability 0.99999" from drowning the cost.
        cost = weights @ (self.amounts - np.outer(levels, self.model.time))
        solution = solve(with_cost(self.model, cost), Average(), self.method, rtol=self.rtol / 8)
        return self.vertex(solution.policy), float(solution.bounds[0][self.model.initial])


@dataclass(frozen=True)
class Mixture:
    """Vertices with weights that sum to one, and the price of each limit. No policy does better than `floor`."""

    vertices: Sequence[Vertex]
    weights: Floats
    prices: Floats
    floor: float = -np.inf
    priced_policy: Any = field(default=None, repr=False)

    @property
    def figures(self) -> Floats:
        return self.weights @ np.array([vertex.figures for vertex in self.vertices])

    @property
    def sizes(self) -> Floats:
        return self.weights @ np.array([vertex.sizes for vertex in self.vertices])


def best_mixture(vertices: Sequence[Vertex], limits: Floats) -> Mixture | None:
    """Keep the first figures within their `limits` and minimise the next one. None if that cannot be done."""
    objective = len(limits)
    figures, sizes = np.array([(vertex.figures, vertex.sizes) for vertex in vertices]).transpose(1, 2, 0)
    regret = figures[objective] - figures[objective].min()
    excess = figures[: len(limits)] - limits[:, None]
    excess[np.abs(excess) <= ROUNDING * sizes[: len(limits)]] = 0
    if (free := np.flatnonzero((regret == 0) & (excess <= 0).all(axis=0))).size:
        return Mixture([vertices[free[0]]], np.ones(1), np.zeros(len(limits)))

    # The solver's tolerances are absolute, so each row is measured in the room that there is under its limit.
    units = np.array([_unit(-row.min(), row) for row in excess])
    unit = _unit(min(regret.max(), sizes[objective, regret.argmin()]), regret)
    rows, nought = np.vstack([excess / units[:, None], np.ones(len(vertices))]), np.zeros(len(limits))
    if (found := basic_optimum(regret / unit, rows, np.append(nought - np.inf, 1), np.append(nought, 1))) is None:
        return None
    shares, prices = found.variables, np.maximum(-found.duals[:-1], 0) * unit / units
    used = np.flatnonzero(shares > 0)
    return Mixture([vertices[at] for at in used.tolist()], shares[used] / shares[used].sum(), prices)


def _unit(preferred: float, row: Floats) -> float:
    """`preferred`, unless that would give `row` entries too large for the solver."""
    return max(preferred, 1e-9 * np.abs(row).max()) if preferred > 0 else np.abs(row[row != 0]).min(initial=1.0)


def basic_optimum(cost: Floats, rows: Matrix, lower: Floats, upper: Floats) -> LinearOptimum | None:
    """Minimise over variables that are not negative, by the simplex method, whose solutions are basic."""
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "small_matrix_value": 1e-12}
    return minimise(cost, rows, lower, upper, solver="simplex", **tight)


def optimum(polytope: Pricing, known: list[Vertex], limits: Floats) -> Mixture:
    """Solve the occupation-measure programme by column generation (Dantzig and Wolfe).

    The programme over the `known` vertices, of which some mixture must be feasible, prices the limits. The model's own
    solver then finds the best vertex at those prices, which joins `known`, and its bound proves when to stop.
    """
    rows, objective = len(known[0].figures), len(limits)
    weights, levels = np.zeros(rows), np.zeros(rows)
    weights[objective], levels[:objective] = 1, limits
    floor, value = -np.inf, np.inf
    for _ in range(MAX_ROUNDS):
        if (mixture := best_mixture(known, limits)) is None:
            break
        weights[:objective], value = mixture.prices, mixture.figures[objective]
        vertex, lower = polytope.lowest(weights, levels)
        floor = max(floor, lower)
        tolerance = polytope.rtol / 8 * abs(value) + ROUNDING * weights @ (mixture.sizes + vertex.sizes)
        settled = value - weights @ (vertex.figures - levels) <= tolerance
        if settled or any(
            (abs(vertex.figures - other.figures) <= ROUNDING / 100 * vertex.sizes).all() for other in known
        ):
            return replace(mixture, floor=floor, priced_policy=vertex.policy)
        known.append(vertex)
    raise ConvergenceError(
        "the linear programme for the constraints could not be solved; "
        "loosen a bound that is at the very edge of what can be attained",
        (floor, value),
    )
