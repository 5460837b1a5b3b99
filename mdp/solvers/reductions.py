"""From any problem to regular ones, and back.

Most problems are regular as they stand, and closing the bounds proves it. The graph is analysed only when that fails.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from mdp.arrays import Bools, Floats, Ints
from mdp.errors import ConvergenceError, InputError
from mdp.solvers.evaluation import Degenerate
from mdp.solvers.iteration import Iteration
from mdp.solvers.problem import ONE, Jumps, Problem, compact, pick, stops
from mdp.solvers.programme import programme_values
from mdp.solvers.run import Outcome, Run
from mdp.sparse import take
from mdp.transitions import Transitions


def optimise(problem: Problem, run: Run, start: Floats | None = None, goal: bool = False) -> Outcome:
    """Solve a problem. With `goal`, a state that cannot be sure to stop has an infinite value, and is not an error."""
    if problem.uniform and not problem.average:
        return _regular(problem, run, start)
    if not problem.listed:
        return Iteration(problem, run, start, regular=False).solve()
    if run.method in ("auto", "pi") or (run.sweeping and problem.uniform):
        with suppress(Degenerate):
            return Iteration(problem, run, start, regular=False).solve()
    weighty = problem.each(problem.weight) > 0
    if weighty.all():
        return _by_end_components(problem, run, start) if problem.average else _regular(problem, run, start)
    if goal:
        return _towards_goal(problem, run, start)
    if (stuck := problem.graph.routes(weighty, np.ones_like(weighty)) < 0).any():
        raise InputError(
            f"no time ever passes from {run.name(stuck)}: every action there takes zero time and leads to such a state; "
            "give one of them a positive time, or a way out"
        )
    return _without_free_loops(problem, run, start, goal)


def _regular(problem: Problem, run: Run, start: Floats | None) -> Outcome:
    return Iteration(problem, run, programme_values(problem) if run.method == "lp" else start, regular=True).solve()


def _towards_goal(problem: Problem, run: Run, start: Floats | None) -> Outcome:
    """Solve for the states that can be sure to stop, using only the pairs that keep them so."""
    safe = problem.graph.safe_pairs(problem.each(problem.weight) > 0)
    if safe.all():
        return _without_free_loops(problem, run, start, True)
    lost = ~problem.graph.having(safe)
    reduced, origin = problem.restricted(safe, stops(np.flatnonzero(lost)))
    with _bounds_moved(np.where(lost, np.inf, 0.0)) as infinite:
        outcome = _without_free_loops(reduced, run, start, True)
    policy = np.where(lost, problem.first_pair[:-1], origin[outcome.policy])
    return Outcome(policy, outcome.values + infinite, 0.0, outcome.lower + infinite, outcome.upper + infinite)


def _without_free_loops(problem: Problem, run: Run, start: Floats | None, goal: bool) -> Outcome:
    """Merge each set of states that can be toured at no cost and no weight into one, which has all their ways out."""
    proceed = _by_end_components if problem.average else _regular
    graph, states = problem.graph, np.arange(problem.n_states)
    free, height = _free_pairs(problem, run, goal)
    loop, inside = graph.end_components(free)
    if not inside.any():
        return proceed(problem, run, start)
    members = states[loop >= 0]
    head = states.copy()
    head[members] = members[np.unique(loop[members], return_index=True)[1]][loop[members]]
    # Where costs of both signs cancel round a loop, moving to or from its head costs the difference in height.
    climb, followers, exits = height - height[head], states[head != states], np.flatnonzero(~inside)
    lifted = replace(problem, cost=problem.each(problem.cost) - climb[graph.owners])
    jumps = Jumps(followers, head[followers], climb[followers])
    merged, origin = lifted.rebuilt(exits, head[graph.owners[exits]], jumps)
    outcome = proceed(merged, run, start)
    policy, taken = origin[outcome.policy], np.zeros_like(inside)
    taken[policy[head == states]] = True
    policy[members] = graph.routes(taken & (loop >= 0)[graph.owners], inside)[members]
    return replace(outcome, policy=policy)


def _free_pairs(problem: Problem, run: Run, goal: bool) -> tuple[Bools, Floats]:
    """Weightless pairs that cost just the fall in height along them, and each state's height. Refuses a gainful loop."""
    cost, instant = problem.each(problem.cost), problem.each(problem.weight) == 0
    free, height = instant & (cost == 0), np.zeros(problem.n_states)
    if not (instant & (cost < 0)).any():
        return free, height
    loop, inside = problem.graph.end_components(instant)
    suspects = np.isin(loop, loop[problem.graph.having(inside & (cost < 0))])
    per_step = replace(problem, weight=ONE, average=True)
    for states, pairs, part in _parts(per_step, np.where(suspects, loop, -1), inside):
        outcome = _regular(part, Run("auto", 1e-14, 0.0, run.labels), None)
        noise = 1e-14 * abs(part.each(part.cost)[outcome.policy]).max()
        if outcome.upper < -noise:
            chain = part.follow(outcome.policy)
            cycle = states[chain.graph.end_components(np.ones(len(states), bool))[0] >= 0]
            names = run.name(np.isin(np.arange(problem.n_states), cycle))
            raise InputError(
                f"a loop through {names} gains on every round, and the goal can wait for any length of time, so the "
                "total has no optimum; remove the loop, or discount"
                if goal
                else f"a loop through {names} gains on every round and takes no time, so there is no optimum; "
                "give one of its actions a positive time"
            )
        if outcome.lower <= noise:
            height[states] = outcome.values
            free[pairs] = part.residuals(outcome.values, 0.0) <= 10 * noise + 1e-14 * abs(outcome.values).max()
    return free, height


def _by_end_components(problem: Problem, run: Run, start: Floats | None) -> Outcome:
    """The average criterion where the gain may differ: solve each end component, then choose where to settle."""
    graph, weight = problem.graph, problem.each(problem.weight)
    component, inside = graph.end_components(np.ones(len(weight), bool))
    if component.max() == 0:
        return _regular(problem, run, start)
    component[~np.isin(component, component[graph.having(inside & (weight > 0))])] = -1
    run = run.tightened(1 / 4)
    with _bounds_moved(None):
        local = _within_components(problem, run, component, inside)
        homes = np.flatnonzero(component >= 0)
        reach = replace(problem, cost=np.zeros(1), weight=np.zeros(1), average=False)
        free = np.ones(len(weight), bool)
        lower, gain, upper = (
            optimise(reach.restricted(free, stops(homes, amount[homes]))[0], run, goal=True)
            for amount in (local.lower, local.gain, local.upper)
        )
        policy, bias = _best_bias(problem, run, component, local, gain)
    return Outcome(policy, bias, gain.values, lower.lower, upper.upper)


def _within_components(problem: Problem, run: Run, component: Ints, inside: Bools) -> Outcome:
    """The optimum of staying for ever in each end component."""
    cost, weight, count = problem.each(problem.cost), problem.each(problem.weight), problem.n_states
    # Components of one state can be legion, and need no iteration.
    rates = np.where(inside & (weight > 0), cost / weight, np.inf)
    policy = np.lexsort((rates, problem.graph.owners))[problem.first_pair[:-1]]
    gain = np.where(np.isfinite(rates[policy]), rates[policy], 0.0)
    local = Outcome(policy, np.zeros(count), gain, gain - abs(np.spacing(gain)), gain + abs(np.spacing(gain)))
    alone = np.bincount(component + 1)[component + 1] == 1
    for states, pairs, part in _parts(problem, np.where(alone, -1, component), inside):
        outcome = _regular(part, run, None)
        local.policy[states] = pairs[outcome.policy]
        for name in ("values", "gain", "lower", "upper"):
            getattr(local, name)[states] = getattr(outcome, name)
    return local


def _best_bias(problem: Problem, run: Run, component: Ints, local: Outcome, gain: Outcome) -> tuple[Ints, Floats]:
    """Among the policies that attain the gain, one that costs least on its way to the component where it settles."""
    graph, weight = problem.graph, problem.each(problem.weight)
    homes = np.flatnonzero(component >= 0)
    reach = replace(problem, cost=np.zeros(1), weight=np.zeros(1), average=False)
    planned = reach.restricted(np.ones(len(weight), bool), stops(homes))[1][gain.policy]
    settled = np.isin(component, component[planned < 0])
    worsening, errors = reach.residuals_and_errors(gain.values, 0.0)
    keeps_gain = worsening <= errors
    keeps_gain[planned[planned >= 0]] = True
    excess = replace(reach, cost=problem.each(problem.cost) - gain.values[graph.owners] * weight)
    ends = stops(np.flatnonzero(settled), local.values[settled])
    journey, origin = excess.restricted(keeps_gain & ~settled[graph.owners], ends)
    outcome = optimise(journey, run, goal=True)
    return np.where(settled, local.policy, origin[outcome.policy]), outcome.values


def _parts(problem: Problem, component: Ints, inside: Bools) -> Iterator[tuple[Ints, Ints, Problem]]:
    """The states, the pairs and the problem of each numbered end component."""
    owners = problem.graph.owners
    pairs = np.flatnonzero(inside & (component[owners] >= 0))
    if not len(pairs):
        return
    pairs = pairs[np.argsort(component[owners[pairs]], kind="stable")]
    rows = problem.transitions.take(pairs).matrix()
    for group in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(component[owners[pairs]])) + 1):
        own, moves = pairs[group], take(rows, group)
        states, first_pair = np.unique(owners[own], return_index=True)
        local = type(moves)((moves.data, np.searchsorted(states, moves.indices), moves.indptr), (len(own), len(states)))
        cost, weight = pick(problem.cost, own), compact(pick(problem.weight, own))
        yield states, own, Problem(np.append(first_pair, len(own)), Transitions(local), cost, weight, True)


@contextmanager
def _bounds_moved(shift: Floats | None) -> Iterator[Floats]:
    """Correct the bounds of a part that fails to converge by `shift`; if it is `None`, they say nothing of the whole."""
    try:
        yield shift  # type: ignore[misc]
    except ConvergenceError as error:
        if error.bounds is not None:
            lower, upper = error.bounds
            if shift is None:
                error.bounds = -np.inf, np.inf
            else:
                error.bounds = np.where(shift > 0, shift, lower), upper + shift
        raise
