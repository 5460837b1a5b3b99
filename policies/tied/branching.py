"""The best lottery in any model, by spatial branch and bound on the linear programme of visit frequencies.

The tie says that the frequency of a tied pair is its state's share of the draws times its action's chance. On a box
of shares and chances, McCormick's inequalities relax each such product, with an error of second order in the box.
"""

import heapq
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np
from scipy import sparse

import mdp
from mdp.arrays import Floats, Ints

MAX_BOXES = 20_000
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
ZERO = 1e-9
"""A gain this small beside those of the fixed actions is zero, as far as the linear programmes can tell."""


def least_gain(model: mdp.Model, pairs: Ints, rtol: float) -> tuple[Floats, float, float, Floats]:
    """The best policy found, its cost per time, a lower bound on that, and the cost per time of each fixed action."""
    n_tied, n_actions = pairs.shape
    owners = np.repeat(np.arange(model.n_states), np.diff(model.first_pair))
    tried = [_best_response(model, owners, pairs, chances) for chances in np.eye(n_actions)]
    fixed = np.array([gain for gain, _ in tried])
    gain, policy = tried[int(fixed.argmin())]
    relax = _relaxation(model, owners, pairs)
    order = count()
    sides = n_tied + n_actions
    boxes: list[tuple[float, int, Floats, Floats]] = [(-np.inf, next(order), np.zeros(sides), np.ones(sides))]
    for _ in range(MAX_BOXES):
        if not boxes or boxes[0][0] >= gain - rtol * abs(gain) - ZERO * np.abs(fixed).min():
            break
        _, _, low, high = heapq.heappop(boxes)
        if (relaxed := relax(low, high, gain)) is None:
            continue
        bound, draws = relaxed
        shares, chances = draws.sum(axis=1), draws.sum(axis=0)
        gain, policy = min((gain, policy), _best_response(model, owners, pairs, chances), key=lambda found: found[0])
        state, action = np.unravel_index(np.abs(draws - np.outer(shares, chances)).argmax(), draws.shape)
        side = max(state, n_tied + action, key=lambda index: high[index] - low[index])
        halved = np.arange(sides) == side
        for part in ((low, np.where(halved, (low + high) / 2, high)), (np.where(halved, (low + high) / 2, low), high)):
            heapq.heappush(boxes, (bound, next(order), part[0], part[1]))
    return policy, gain, min(gain, boxes[0][0]) if boxes else gain, fixed


def _best_response(model: mdp.Model, owners: Ints, pairs: Ints, chances: Floats) -> tuple[float, Floats]:
    """The cost per time under one lottery, and the policy, when the other states choose their best."""
    chances = np.where(chances > 1e-9, chances, 0)
    policy = np.ones(model.n_pairs)
    policy[pairs] = chances / chances.sum()
    merged = np.arange(model.n_pairs)
    merged[pairs] = pairs[:, :1]
    kept, merged = np.unique(merged, return_inverse=True)
    mix = sparse.csr_array((policy, (merged, np.arange(model.n_pairs))))
    reduced = mdp.Model.from_pairs(owners[kept], mix @ model.transitions.matrix(), mix @ model.cost, mix @ model.time)
    solution = mdp.solve(reduced, mdp.Average(), rtol=1e-10)
    chosen = np.isin(merged, reduced.first_pair[:-1] + solution.policy)
    return float(solution.gain[model.initial]), policy * chosen


def _relaxation(
    model: mdp.Model, owners: Ints, pairs: Ints
) -> Callable[[Floats, Floats, float], tuple[float, Floats] | None]:
    """A function from a box and the best gain so far to a bound on the box and the relaxed draws; None if it loses."""
    import cvxpy as cp

    n_tied, n_actions = pairs.shape
    visits = cp.Variable(model.n_pairs, nonneg=True)
    leaving = sparse.csr_array((np.ones(model.n_pairs), (owners, np.arange(model.n_pairs))))
    draws = cp.reshape(visits[pairs.ravel()], pairs.shape, order="C")
    shares = cp.sum(draws, axis=1, keepdims=True) @ np.ones((1, n_actions))
    chances = np.ones((n_tied, 1)) @ cp.sum(draws, axis=0, keepdims=True)
    corners = [[cp.Parameter(pairs.shape) for _ in range(3)] for _ in range(4)]
    gaps = [draws - cp.multiply(share, chances) - cp.multiply(chance, shares) + both for share, chance, both in corners]
    balance = [(leaving - model.transitions.matrix().T) @ visits == 0, cp.sum(draws) == 1]
    prices = cp.Parameter(model.n_pairs)
    problem = cp.Problem(
        cp.Minimize(prices @ visits), [*balance, gaps[0] >= 0, gaps[1] >= 0, gaps[2] <= 0, gaps[3] <= 0]
    )

    def cheapest(price: Floats) -> Floats | None:
        prices.value = price / (np.abs(price).max() or 1)
        for presolve in ("off", "on"):
            # cvxpy raises ValueError when HiGHS ends without a verdict, as it may on a box that is barely feasible.
            with suppress(ValueError, cp.SolverError):
                problem.solve(cp.HIGHS, warm_start=False, presolve=presolve, **TOLERANCES)
                if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
                    return visits.value
        raise mdp.ConvergenceError("a linear programme for the best lottery failed; ask for a larger tolerance")

    def relax(low: Floats, high: Floats, gain: float) -> tuple[float, Floats] | None:
        for parameters, (one, other) in zip(corners, ((low, low), (high, high), (low, high), (high, low)), strict=True):
            share, chance = np.meshgrid(one[:n_tied], other[n_tied:], indexing="ij")
            for parameter, value in zip(parameters, (share, chance, share * chance), strict=True):
                parameter.value = value
        best = None
        while (found := cheapest(model.cost - gain * model.time)) is not None and found @ model.time > 0:
            ratio = float(found @ model.cost / (found @ model.time))
            if ratio >= gain - 1e-12 * abs(gain):
                break
            gain, best = ratio, (ratio, found[pairs])
        return best

    return relax
