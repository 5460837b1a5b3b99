"""Simulating a finite model."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import mdp
from mdp.arrays import Floats, Ints
from mdp.canonical.criteria import canonical_form, goal_states, step_weights
from mdp.canonical.policy import read_policy
from mdp.compiled import kernel
from policies.simulation.intervals import Interval, check_count, check_seeding, ratio, replicate

_MOST_STEPS = 1_000_000


def long_run(
    model: mdp.Model,
    policy: Any,
    seed: int = 0,
    *,
    steps: int = 100_000,
    replications: int = 40,
    confidence: float = 0.99,
) -> dict[str, Interval]:
    """The long-run cost or reward per time under `policy`, as "value", and each of the model's measures.

    Every run starts in the model's initial state, and warms up for a tenth of `steps` before it counts that many. A
    step is credited with its mean cost and time, which leaves long-run figures as they are and narrows the intervals.
    """
    check_count("steps", steps, 1)
    used, chances, moves = taken_pairs(model, policy)
    choices = np.searchsorted(used, model.first_pair)
    choice_sums, move_sums = running_sums(choices, chances), running_sums(moves.indptr, moves.data)
    amounts = {"value": -model.cost if model.maximise else model.cost, **model.measures}

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        visits = _walk(rng, model.initial, steps, choices, choice_sums, moves.indptr, move_sums, moves.indices)
        time = visits @ model.time[used]
        if time == 0:
            raise mdp.InputError(f"under this policy no time passed in {steps:,} steps; it loops among instant actions")
        # Each run has its own ratio, or a recurrent class with slow steps would count for more than its probability.
        return {name: (visits @ amount[used] / time, 1.0) for name, amount in amounts.items()}

    return replicate(run, seed, replications, confidence)


def totals(
    model: mdp.Model, policy: Any, criterion: Any, seed: int, runs: int, confidence: float
) -> dict[str, Interval]:
    """The expected sum from the initial state under any other criterion, and under a total or a horizon the measures'.

    Discounting appears as a chance of stopping, so every run ends.
    """
    check_seeding(seed, runs, confidence)
    rng, horizon = np.random.default_rng(seed), isinstance(criterion, mdp.FiniteHorizon)
    goal = goal_states(model, criterion.until) if hasattr(criterion, "until") else np.zeros(model.n_states, bool)
    cost, kept = model.cost, np.ones(model.n_pairs)
    if isinstance(criterion, mdp.Discounted | mdp.FiniteHorizon):
        kept = kept - step_weights(criterion, model.time, model.exponential)
    if isinstance(criterion, mdp.Discounted):
        cost = canonical_form(model, criterion).cost  # in which cost rates are discounted over the step
    cost = -cost if model.maximise else cost
    amounts = {"value": cost * (not isinstance(criterion, mdp.Reach))} | (
        {} if isinstance(criterion, mdp.Discounted | mdp.Reach) else dict(model.measures)
    )
    sums, state, weight = np.zeros((len(amounts), runs)), np.full(runs, model.initial), np.ones(runs)
    going, stage = np.flatnonzero(~goal[state]), None
    for step in range(criterion.steps if horizon else _MOST_STEPS):
        if not len(going):
            break
        if stage is None or np.ndim(policy) == 2:
            stage = taken_pairs(model, policy[step] if np.ndim(policy) == 2 else policy)
            used, chances, moves = stage
            choices = np.searchsorted(used, model.first_pair)
            choice_sums, move_sums = running_sums(choices, chances), running_sums(moves.indptr, moves.data)
            hopeless = _hopeless(model, used, moves, goal) if isinstance(criterion, mdp.Reach) else goal
        pair = _draw_each(rng, choices, choice_sums, state[going])
        gained = np.array([amount[used[pair]] for amount in amounts.values()])
        gained[0] *= weight[going]
        sums[:, going] += gained
        state[going], weight[going] = (
            moves.indices[_draw_each(rng, moves.indptr, move_sums, pair)],
            weight[going] * kept[used[pair]],
        )
        light = going[weight[going] < 0.02] if not horizon else going[:0]
        weight[light] *= 2 * (rng.random(len(light)) < 0.5)
        going = going[~goal[state[going]] & ~hopeless[state[going]] & (weight[going] > 0)]
    if len(going) and not horizon:
        raise mdp.InputError(
            f"some runs had not ended after {_MOST_STEPS:,} steps; check that the policy reaches the goal"
        )
    if horizon and criterion.terminal is not None:
        sums[0] += weight * np.broadcast_to(criterion.terminal, model.n_states)[state]
    sums[0] += goal[state] * isinstance(criterion, mdp.Reach)
    return {
        name: ratio(np.column_stack([own, np.ones(runs)]), confidence) for name, own in zip(amounts, sums, strict=True)
    }


def _hopeless(model: mdp.Model, used: Ints, moves: sparse.csr_array, goal: Any) -> Any:
    """The states from which the policy cannot reach the goal."""
    row, column = moves.nonzero()
    backwards = sparse.csr_array((np.ones(len(row)), (column, model.states[used][row])), shape=(model.n_states,) * 2)
    return np.isinf(csgraph.dijkstra(backwards, indices=np.flatnonzero(goal), min_only=True))


def taken_pairs(model: mdp.Model, policy: Any) -> tuple[Ints, Floats, sparse.csr_array]:
    """The pairs that `policy` takes, the chance of each in its state, and their transitions."""
    chosen = read_policy(model, policy)
    used = np.flatnonzero(chosen) if chosen.dtype.kind == "f" else chosen.astype(np.intp)
    chances = chosen[used].astype(float) if chosen.dtype.kind == "f" else np.ones(len(used))
    return used, chances, model.transitions.take(used).matrix()


@kernel
def running_sums(starts: Ints, chances: Floats) -> Floats:
    sums = np.empty(len(chances))
    for row in range(len(starts) - 1):
        sums[starts[row] : starts[row + 1]] = np.cumsum(chances[starts[row] : starts[row + 1]])
    return sums


@kernel
def draw(rng: np.random.Generator, starts: Ints, sums: Floats, row: int) -> int:
    first, last = starts[row], starts[row + 1] - 1
    if first == last:
        return first
    return first + np.searchsorted(sums[first:last], rng.random() * sums[last], side="right")


@kernel
def _draw_each(rng: np.random.Generator, starts: Ints, sums: Floats, rows: Ints) -> Ints:
    drawn = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        drawn[i] = draw(rng, starts, sums, rows[i])
    return drawn


@kernel
def _walk(
    rng: np.random.Generator,
    state: int,
    steps: int,
    choices: Ints,
    choice_sums: Floats,
    moves: Ints,
    move_sums: Floats,
    targets: Ints,
) -> Floats:
    """How often each pair is taken."""
    visits = np.zeros(len(choice_sums))
    for step in range(-(steps // 10), steps):
        pair = draw(rng, choices, choice_sums, state)
        visits[pair] += step >= 0
        state = targets[draw(rng, moves, move_sums, pair)]
    return visits
