"""The best rule within the class of control limits, to set beside the free optimum."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import mdp
from discretize import System
from discretize.problem import GridSolution, cut_off
from mdp.arrays import Floats, Ints
from policies.detection import crossing
from policies.evaluation import Result, evaluate, pose
from policies.rules import Regions


def control_limit(axis: str, below: str, above: str, limit: float) -> Regions:
    """The rule "`above` when the axis is above `limit`, else `below`". An infinite limit leaves one action."""
    if math.isinf(limit):
        return Regions(axis, (below if limit > 0 else above,))
    return Regions(axis, (below, above), (limit,))


def best_control_limit(
    system: System, optimum: Result, criterion: Any = None, *, tolerance: float | None = None, order: int = 2
) -> Result:
    """The best rule that, in each mode, takes the first of two actions up to a limit and the second above it.

    `optimum` is the result of `optimise`, and comes back as it is if it lies in the class. Otherwise policy iteration
    runs within the class: each step sets every limit where it saves most, weighing states by how often they are seen.
    That finds the class's global best when a decision's limit does not change where that decision arises, as with
    freshly drawn work; in other systems it finds the best of the local optima that it reaches from three starts.
    """
    choices = {mode: tuple(actions) for mode, actions in system.modes.items() if len(actions) > 1}
    if len(system.axes) > 1 or any(len(pair) > 2 for pair in choices.values()) or isinstance(criterion, mdp.Total):
        raise mdp.InputError(
            "a control limit needs one axis, at most two actions in a mode, and average or discounted cost"
        )
    if all(optimum.policy[mode].actions in (pair, pair[:1], pair[1:]) for mode, pair in choices.items()):
        return optimum
    problem = cut_off(pose(system, criterion, tolerance)).problem
    coarse, fine = (_search(problem.solve(cells), choices) for cells, _ in optimum.convergence[-4:-2])
    (axis,) = system.axes
    rules = {mode: control_limit(axis, below, above, fine[mode]) for mode, (below, above) in choices.items()}
    rules = {
        mode: replace(r, errors=tuple(abs(limit - coarse[mode]) for limit in r.boundaries)) for mode, r in rules.items()
    }
    return evaluate(system, rules, criterion, tolerance=tolerance, order=order)


def _search(free: GridSolution, choices: Mapping[str, tuple[str, ...]]) -> dict[str, float]:
    model, layout = free.discretised.model, free.layout
    options = {mode: np.array(list(free.discretised.pairs[mode].values())) for mode in choices}
    seen: set[bytes] = set()
    best, best_limits = math.inf, {}
    for policy in (free.solution.policy, np.zeros(model.n_states, dtype=np.intp), np.diff(model.first_pair) - 1):
        in_class = False
        while not (in_class and policy.tobytes() in seen):
            if in_class:
                seen.add(policy.tobytes())
            worth = mdp.evaluate(model, policy, mdp.Average())
            regret = np.append(mdp.action_values(model, worth), np.inf)
            visits = np.add.reduceat(mdp.occupation(model, policy), model.first_pair[:-1])
            policy, limits = np.zeros(model.n_states, dtype=np.intp), {}
            for mode, pairs in options.items():
                states = layout.states[mode]
                chosen, limits[mode] = _best_limit(layout.places(mode)[0], pairs, regret, visits[states])
                policy[states] = chosen - model.first_pair[states]
            cost = worth.gain[model.initial] * (-1 if model.maximise else 1)
            if in_class and cost < best:
                best, best_limits = cost, limits
            in_class = True
    return best_limits


def _best_limit(points: Floats, pairs: Ints, regret: Floats, visits: Floats) -> tuple[Ints, float]:
    """The pairs of the limit that saves most, and the limit. Where one action is not allowed the other is taken."""
    lead = np.where((pairs >= 0).all(axis=0), regret[pairs[0]] - regret[pairs[1]], 0.0)
    weights = visits + 1e-9 * (visits.mean() or 1.0)  # among states never seen, the limit still goes where it saves
    cut = int(np.argmin(np.concatenate([[0.0], np.cumsum(weights * lead)])))
    chosen = np.where(np.arange(len(lead)) < cut, *pairs)
    limit = -math.inf if cut == 0 else math.inf if cut == len(lead) else float(crossing(points, lead, cut))
    return np.where(chosen < 0, pairs.max(axis=0), chosen), limit
