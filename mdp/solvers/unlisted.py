"""Policy iteration (Howard 1960) for optimality equations whose actions are too many to list.

The equations supply the rows of each improved policy. Their weights may be negative, as those of collocation are, so
no bounds are claimed: the error is the residual, plus what the last improvement gained.
"""

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from mdp.arrays import Bools, Floats, Ints
from mdp.linalg.signed import LEAK, Linear, closed_classes, row_products
from mdp.linalg.substitution import Structure

TIME, COST = 0, 1
"""The first two columns of a policy. Any measures follow them."""

_MAX_ITERATIONS = 120
_DEAD = 1e9
"""A state from which no time passes, or no goal is reached, costs this many times the largest cost."""


@dataclass(frozen=True)
class Policy:
    """For each state: its transitions, its expected time, cost and measures, and the label of its choice.

    A row that sums to less than 1 is discounted, or may end the process. State 0 is the start.
    """

    matrix: sparse.csr_array
    columns: Floats
    labels: Ints
    dead: Bools

    def updated(self, other: "Policy", where: Bools) -> "Policy":
        if where.all():
            return other
        matrix = _some(self.matrix, ~where) + _some(other.matrix, where)
        columns, labels = (
            np.where(where[:, None], other.columns, self.columns),
            np.where(where, other.labels, self.labels),
        )
        return Policy(matrix, columns, labels, np.where(where, other.dead, self.dead))


def _some(matrix: sparse.csr_array, rows: Bools) -> sparse.csr_array:
    counts = np.diff(matrix.indptr)
    kept = np.repeat(rows, counts)
    return sparse.csr_array(
        (matrix.data[kept], matrix.indices[kept], np.append(0, np.cumsum(counts * rows))), shape=matrix.shape
    )


class Unlisted(Protocol):
    """Optimality equations, under a `total` or else in the long run.

    `chooses` marks the states that have a choice.
    """

    total: bool
    chooses: Bools
    structure: Structure

    def improve(self, old: Policy | None, values: Floats, prices: Floats) -> tuple[Policy, Floats, Floats]:
        """The improved policy, what it gains at each state, and the values after the pass."""

    def waiting(self, policy: Policy) -> Policy:
        """The policy that takes no action wherever it need not."""

    def trapped(self, states: Bools) -> Exception:
        """The error to raise if the best policy visits `states` that it can never leave."""


E = TypeVar("E", covariant=True)


@dataclass(frozen=True, eq=False)
class Evaluation(Generic[E]):
    """A policy that minimises its columns at `weights`. `answer` is its gain or its total, within `error`.

    `visits` are per unit of time, or in all.
    """

    equations: E
    policy: Policy
    weights: Floats
    values: Floats
    answer: float
    visits: Floats
    error: float = 0.0
    linear: Any = None

    @property
    def prices(self) -> Floats:
        return priced(self.equations, self.weights, self.answer)

    @property
    def totals(self) -> Floats:
        """Each column per unit of time, or in all."""
        return self.visits @ self.policy.columns

    @property
    def magnitude(self) -> float:
        """What an error in the answer is relative to: the answer or, if costs and rewards cancel, 1% of them all."""
        return max(abs(self.answer), 0.01 * abs(float(self.visits @ np.abs(self.policy.columns @ self.weights))))

    @property
    def typical(self) -> float:
        """The size of the values and the costs where the process mostly is."""
        visits, sizes = np.abs(self.visits), np.abs(self.values) + np.abs(self.policy.columns * self.prices).sum(axis=1)
        return float(visits @ sizes / visits.sum()) or 1e-300


def priced(equations: Any, weights: Floats, answer: float) -> Floats:
    """The weights of the columns, with time charged at minus the gain."""
    prices = weights.copy()
    prices[TIME] = 0.0 if equations.total else -answer
    return prices


def iterate(
    equations: Unlisted, weights: Floats, values: Floats, answer: float, tolerance: float, start: Evaluation | None
) -> Evaluation:
    """The best policy, from guesses at its values and its answer, or from another policy on the same equations."""
    solved = _evaluate(equations, start.policy, weights, start, start.values) if start else None
    least, stalls = np.inf, 0
    for _ in range(_MAX_ITERATIONS):
        old, values, answer = (solved.policy, solved.values, solved.answer) if solved else (None, values, answer)
        policy, gained, improved = equations.improve(old, values, priced(equations, weights, answer))
        policy, blocked = _proper(equations, policy, old)
        before, solved = solved, _evaluate(equations, policy, weights, solved, improved)
        if not equations.chooses.any():
            break
        if before is None:
            continue
        sizes = np.abs(solved.values) + solved.typical
        weighted = float(np.abs(solved.visits) @ (gained * ~blocked)) / (solved.magnitude or 1.0)
        progress = max(1000 * weighted, 10 * float((gained * ~blocked / sizes).max()))
        advanced = progress < least * 0.9 or solved.answer < before.answer - tolerance * solved.magnitude
        least, stalls = min(least, progress), 0 if advanced else stalls + 1
        if progress <= tolerance or stalls > (4 if weighted < tolerance / 10 else 25):
            break
    assert solved is not None
    if (trapped := solved.policy.dead & (np.abs(solved.visits) > 1e-9 * np.abs(solved.visits).max())).any():
        raise equations.trapped(trapped)
    return replace(solved, error=solved.error + float(np.abs(solved.visits) @ gained))


def _usual_time(policy: Policy) -> float:
    time = policy.columns[:, TIME]
    return float(np.median(time[time > 0])) if (time > 0).any() else 1.0


def _improper(policy: Policy, total: bool) -> Bools:
    """The states of closed classes in which no time passes or, under a total, of any closed class."""
    label, closed = closed_classes(policy.matrix)
    return closed if total else closed & (np.bincount(label, np.abs(policy.columns[:, TIME]))[label] <= 1e-200)


def _proper(equations: Unlisted, policy: Policy, old: Policy | None) -> tuple[Policy, Bools]:
    """Revert improper actions, and return their mask. States that remain improper are marked dead."""
    reverted = np.zeros(len(policy.labels), bool)
    while (bad := _improper(policy, equations.total)).any():
        old = old or equations.waiting(policy)
        if (again := bad & ~reverted).any():
            policy, reverted = policy.updated(old, again), reverted | again
            continue
        bad = bad & equations.chooses if (bad & equations.chooses).any() else bad  # only a choice can revive a state
        columns = np.zeros(policy.columns.shape)
        columns[:, TIME] = not equations.total and _usual_time(policy)
        policy = policy.updated(Policy(sparse.csr_array(policy.matrix.shape), columns, np.full(len(bad), -2), bad), bad)
    policy.columns[policy.dead, COST] = _DEAD * (np.abs(policy.columns[~policy.dead]).max() or 1.0)
    return policy, reverted


def _evaluate(
    equations: Unlisted, policy: Policy, weights: Floats, before: Evaluation | None, guess: Floats
) -> Evaluation:
    total, cost, time = equations.total, policy.columns @ weights, policy.columns[:, TIME]
    sizes = np.abs(guess) + np.abs(cost)
    sizes = sizes + (before.typical if before else float(np.quantile(sizes[sizes > 0], 0.25)) if sizes.any() else 1.0)
    if not total:
        sizes[0] = sizes.min() / _usual_time(policy)
    inverse = before.linear.inverse if before else None
    linear = Linear(policy.matrix, None if total else time, sizes, equations.structure, inverse)
    found = linear.solve(cost, start=None if before is None else np.append(before.answer, before.values[1:]))
    visits, values = linear.visits(before.visits if before else None), np.append(found[0] * total, found[1:])
    terms = row_products(policy.matrix.indptr, policy.matrix.indices, np.abs(policy.matrix.data), np.abs(values))
    rounding = np.abs(cost - linear.times(found)) + (LEAK + 1.5e-15) * (
        terms + np.abs(cost) + np.abs(values) * bool(linear.structure.shared)
    )
    error = float(np.abs(visits) @ rounding)
    return Evaluation(equations, policy, weights, values, float(found[0]), visits, error, linear)
