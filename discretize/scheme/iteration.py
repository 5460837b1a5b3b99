"""Policy iteration on a scheme's equations, with every state free to choose.

Each improvement is a Gauss-Seidel pass over the tables, so a finite horizon takes one. It stops when a pass gains
next to nothing, and what it last gained counts in the solver's error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from discretize.graph.functions import state_text
from discretize.graph.nodes import Decision
from discretize.scheme.amounts import Search
from discretize.scheme.equations import Equations
from discretize.scheme.linear import LEAK, Linear, closed_classes
from discretize.scheme.tables import TIME, Rows
from mdp.arrays import Bools, Floats, Ints
from mdp.compiled import kernel
from mdp.errors import InputError

_MAX_ITERATIONS = 120
_TIE = 1e-12
_DEAD = 1e9
"""A state from which no time passes, or no goal is reached, costs this many times the largest cost."""


class LoopError(InputError):
    """A policy loops without time passing, or without reaching the goal."""


@dataclass(frozen=True)
class Policy:
    """For each unknown: its transitions, its expected time, cost and measures, and the label of its choice."""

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


@dataclass(frozen=True, eq=False)
class Solved:
    """A policy that minimises its columns at `weights`. `answer` is its gain or its total, within `error`."""

    equations: Equations
    policy: Policy
    weights: Floats
    values: Floats
    answer: float
    linear: Linear
    visits: Floats
    error: float = 0.0

    @property
    def prices(self) -> Floats:
        return priced(self.equations, self.weights, self.answer)

    @property
    def totals(self) -> Floats:
        """Each column per unit of time, or in all."""
        return self.visits @ self.policy.columns

    def quantiles(self, axis: str, shares: Sequence[float]) -> list[float]:
        """Those of the visits along an axis; none if it is never visited where it varies."""
        nodes = self.equations.scheme.meshes[axis].nodes
        mass = np.zeros(len(nodes))
        for table in (table for table in self.equations.blocks if axis in table.axes):
            own = np.abs(self.visits[table.span]).reshape(table.shape)
            if self.equations.scheme.graph.axes[axis].wears:  # by time, as small panels take many steps
                own = own * np.abs(self.policy.columns[table.span, TIME]).reshape(table.shape)
            mass += np.moveaxis(own, table.axes.index(axis), 0).reshape(len(nodes), -1).sum(axis=1)
        return nodes[np.searchsorted(np.cumsum(mass), np.multiply(shares, mass.sum()))].tolist() if mass.any() else []

    @property
    def magnitude(self) -> float:
        """What an error in the answer is relative to: the answer or, if costs and rewards cancel, 1% of them all."""
        return max(abs(self.answer), 0.01 * abs(float(self.visits @ np.abs(self.policy.columns @ self.weights))))


def priced(equations: Equations, weights: Floats, answer: float) -> Floats:
    prices = weights.copy()
    prices[TIME] = 0.0 if equations.scheme.graph.total else -answer
    return prices


def iterate(
    equations: Equations, weights: Floats, values: Floats, answer: float, tolerance: float, start: Solved | None = None
) -> Solved:
    """The best policy, from guesses at its values and its answer, or from another policy on the same equations."""
    solved = _evaluate(equations, start.policy, weights, start) if start else None
    least, stalls = np.inf, 0
    for _ in range(_MAX_ITERATIONS):
        if solved:
            values, answer = solved.values, solved.answer
        old = solved.policy if solved else None
        policy, gained, improved = _improve(equations, old, values, priced(equations, weights, answer))
        earns = policy.columns @ weights < 0  # a loop can gain only by some such step
        policy, blocked = _proper(equations, policy, old)
        before, solved = solved, _evaluate(equations, policy, weights, solved, improved)
        if not any(block.chooses for block in equations.blocks.values()):
            gained = np.zeros(len(values))
            break
        if before is None:
            continue
        sizes = np.abs(solved.values) + typical(solved)
        if (
            (blocked & (gained > 1e-6 * sizes)).any()
            and (blocked & earns).any()
            and equations.scheme.meshes_are_linear
            and not (gained[~blocked] > 1e-9 * sizes[~blocked]).any()
        ):
            raise _loop(equations, blocked & (gained > 1e-6 * sizes), "gains without end")
        weighted = float(np.abs(solved.visits) @ (gained * ~blocked)) / (solved.magnitude or 1.0)
        progress = max(1000 * weighted, 10 * float((gained * ~blocked / sizes).max()))
        least, stalls = (
            min(least, progress),
            0 if progress < least * 0.9 or solved.answer < before.answer - tolerance * solved.magnitude else stalls + 1,
        )
        if progress <= tolerance or stalls > (
            4 if weighted < tolerance / 10 and not equations.scheme.meshes_are_linear else 25
        ):
            break
    assert solved is not None
    if (trapped := solved.policy.dead & (np.abs(solved.visits) > 1e-9 * np.abs(solved.visits).max())).any():
        raise _loop(equations, trapped, "cannot be left")
    return replace(solved, error=solved.error + float(np.abs(solved.visits) @ gained))


def typical(solved: Solved) -> float:
    """The size of the values and the costs where the process mostly is."""
    visits = np.abs(solved.visits)
    return (
        float(
            visits @ (np.abs(solved.values) + np.abs(solved.policy.columns * solved.prices).sum(axis=1)) / visits.sum()
        )
        or 1e-300
    )


def _improve(equations: Equations, old: Policy | None, values: Floats, prices: Floats) -> tuple[Policy, Floats, Floats]:
    """The improved policy, what it gains at each state, and the values after the pass."""
    scheme, values = equations.scheme, values.copy()
    rows, labels = Rows(scheme.size, scheme.width), np.zeros(scheme.size, np.intp)
    changed, gained = np.full(scheme.size, old is None), np.zeros(scheme.size)
    if old is None:
        rows.include(equations.start, np.zeros(1, np.intp))
    for table, block in equations.blocks.items():
        own, position = table.span, np.arange(table.start, table.start + table.size)
        if old is not None:
            present = _product(old.matrix.indptr[own.start : own.stop + 1], old.matrix.indices, old.matrix.data, values)
            present += old.columns[own] @ prices
        elif not block.chooses:
            fixed = block.rows()  # type: ignore[union-attr]
            rows.include(fixed, position)
            present, labels[own] = (
                fixed.matrix(scheme.size) @ values + fixed.columns @ prices,
                getattr(block, "default", 0),
            )
        if block.chooses:
            cold = old is None and isinstance(block, Search) and not prices[TIME] and scheme.meshes_are_linear
            plan = (block.middling if cold else block.improve)(values, prices)  # type: ignore[union-attr]
            labels[own], best = plan.labels, np.where(np.isfinite(plan.values), plan.values, 0.0)
            if old is not None:
                tie = _TIE * (np.abs(present) + np.abs(old.columns[own] * prices).sum(axis=1))
                gained[own] = np.where(present - best > tie, present - best, 0.0)
                # The same choice with a better time or amount cannot start a loop, so it need not clear a tie.
                changed[own] = (gained[own] > 0) | ((plan.labels == old.labels[own]) & (present - best > tie / 100))
            present = best if old is None else np.where(changed[own], best, present)
            if changed[own].any():
                rows.include(plan.rows(), position, changed[own])
        values[own] = present
    new = Policy(rows.matrix(scheme.size), rows.columns, labels, np.zeros(scheme.size, bool))
    return old.updated(new, changed) if old else new, gained, values


@kernel
def _product(starts: Ints, columns: Ints, entries: Floats, values: Floats) -> Floats:
    """Some rows of a sparse matrix times the values. Slicing the matrix would copy them."""
    found = np.zeros(len(starts) - 1)
    for row in range(len(found)):
        for entry in range(starts[row], starts[row + 1]):
            found[row] += entries[entry] * values[columns[entry]]
    return found


def _usual_time(policy: Policy) -> float:
    time = policy.columns[:, TIME]
    return float(np.median(time[time > 0])) if (time > 0).any() else 1.0


def _improper(equations: Equations, policy: Policy) -> Bools:
    """The states of closed classes in which no time passes or, under a total, of any closed class."""
    label, closed = closed_classes(policy.matrix)
    if equations.scheme.graph.total:
        return closed
    time = np.abs(policy.columns[:, TIME])
    return closed & (np.bincount(label, time)[label] <= 1e-200)


def _proper(equations: Equations, policy: Policy, old: Policy | None) -> tuple[Policy, Bools]:
    """The policy with its improper choices taken back, and where that was. Those that remain are marked dead."""
    scheme, undone = equations.scheme, np.zeros(len(policy.labels), bool)
    while (bad := _improper(equations, policy)).any():
        if old is None:
            rows, labels = Rows(scheme.size, scheme.width), policy.labels.copy()
            for table, block in equations.blocks.items():
                if not isinstance(block, Search) and block.chooses:
                    rows.include(block.rows(), np.arange(table.start, table.start + table.size))
                    labels[table.span] = block.default  # type: ignore[union-attr]
            waiting = Policy(rows.matrix(scheme.size), rows.columns, labels, undone.copy())
            old = policy.updated(waiting, labels != policy.labels)
        if (again := bad & ~undone).any():
            policy, undone = policy.updated(old, again), undone | again
            continue
        chooses = np.concatenate(
            [[False], *(np.full(t.size, equations.blocks[t].chooses) for t in scheme.tables.values())]
        )
        bad = bad & chooses if (bad & chooses).any() else bad  # only a choice can bring a state back
        columns = np.zeros(policy.columns.shape)
        columns[:, TIME] = not scheme.graph.total and _usual_time(policy)
        policy = policy.updated(Policy(sparse.csr_array(policy.matrix.shape), columns, np.full(len(bad), -2), bad), bad)
    policy.columns[policy.dead, TIME + 1] = _DEAD * (np.abs(policy.columns[~policy.dead]).max() or 1.0)
    return policy, undone


def _evaluate(
    equations: Equations, policy: Policy, weights: Floats, before: Solved | None, guess: Floats | None = None
) -> Solved:
    total, cost, time = equations.scheme.graph.total, policy.columns @ weights, policy.columns[:, TIME]
    guess = before.values if guess is None and before else guess
    assert guess is not None
    sizes = np.abs(guess) + np.abs(cost)
    sizes = sizes + (typical(before) if before else float(np.quantile(sizes[sizes > 0], 0.25)) if sizes.any() else 1.0)
    if not total:
        sizes[0] = sizes.min() / _usual_time(policy)
    axes = np.concatenate([[0], *(np.full(t.size, len(t.axes)) for t in equations.scheme.tables.values())])
    linear = Linear(policy.matrix, None if total else time, sizes, axes, before.linear.inverse if before else None)
    start: Any = None if before is None else np.append(before.answer, before.values[1:])
    found = linear.solve(cost, start=start)
    visits, values = linear.visits(before.visits if before else None), np.append(found[0] * total, found[1:])
    terms = _product(policy.matrix.indptr, policy.matrix.indices, np.abs(policy.matrix.data), np.abs(values))
    rounding = np.abs(cost - linear.times(found)) + (LEAK + 1.5e-15) * (terms + np.abs(cost))
    return Solved(equations, policy, weights, values, float(found[0]), linear, visits, float(np.abs(visits) @ rounding))


def _loop(equations: Equations, states: Bools, fault: str) -> LoopError:
    tables = [table for table in equations.blocks if states[table.span].any()]
    decisions = [table for table in tables if isinstance(table.node, Decision)]
    table = (decisions or tables or list(equations.blocks))[0]
    through = ", ".join(
        dict.fromkeys(
            each.node.place for each in tables if not isinstance(each.node, Decision) and '"' in each.node.place
        )
    )
    point = equations.scheme.points(table).one(int(states[table.span].argmax()))
    at = state_text({**table.node.state, **point}) + f" ({through})" * bool(through)
    if not equations.scheme.graph.total:
        return LoopError(
            f"there is a loop through {at} in which no time passes, and it {fault}; give one of its actions or "
            "events a time, or a `when` that ends it"
        )
    if fault == "cannot be left":
        return LoopError(
            f"no policy is sure to reach the goal from the start, since none does from {at}; check `until` or `end`"
        )
    return LoopError(
        f"there is a loop through {at} that {fault}, so the total has no optimum; give it a cost, or discount"
    )
