"""Solving one chain by a method of `mdp`, with its amounts found by column generation."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

import mdp
from discretize.chain.assembly import Chain, criterion_of
from discretize.chain.pairs import ChainEquations, ListedAmounts
from discretize.scheme.amounts import AmountPlan
from discretize.scheme.solved import Solved, carried_over
from discretize.scheme.tables import TIME
from mdp.arrays import Floats
from mdp.chains import renewal_visits, total_visits
from mdp.linalg.signed import closed_classes
from mdp.measures import with_cost
from mdp.solvers.unlisted import COST, Evaluation, Policy, priced

_MOST_GENERATIONS = 40
_MOST_SWEPT = 1e10
"""The weights that value iteration may read in all, on one chain: about a minute's work."""

_OVERHEAD = {"vi": 100, "mpi": 30_000}
"""What an iteration takes beside its sweeps, in weights."""

_LARGEST_PROGRAMME = 1_000_000
"""The most weights of a linear programme: also about a minute's work."""

_DOMINANT = 1e6
"""Where gains differ, their range counts for this many times the usual bias or cost, so that the gain decides first."""

_UNUSABLE = 1e9
"""A state from which no time passes, or the end is not reached, costs this many times the largest value."""


class GaveUpError(mdp.ConvergenceError):
    """A chain is too large or too stiff for the method."""


@dataclass(frozen=True, eq=False)
class ChainSolved(Evaluation[ChainEquations]):
    """`pairs` are those of the `chain` that the `solution` takes. `gains` has each state's, unless all have one.

    `unattained` says which amount, if any, comes to the optimum only as it grows without bound.
    """

    chain: Any = None
    solution: Any = None
    pairs: Any = None
    gains: Floats | None = None
    unattained: str = ""

    @cached_property
    def on_the_way(self) -> Floats:
        """The expected visits to each state before the process settles in a recurrent class."""
        matrix = self.policy.matrix
        passing = sparse.diags_array(1.0 * ~closed_classes(matrix)[1]) @ matrix
        return total_visits(passing, 1.0 * (np.diff(passing.indptr) == 0), 0)

    @property
    def has_several_gains(self) -> bool:
        """Whether the policy can take the process to recurrent classes whose gains differ."""
        spread = 0.0 if self.gains is None else float(np.ptp(self.gains[self.visits > 0]))
        return spread > 4 * self.error + 1e-12 * abs(self.answer)

    def ranking(self, gain: float) -> Floats:
        """Values by which a state of about this `gain` chooses: the bias, with differences in the gain before it."""
        if self.gains is None:
            return self.values
        apart = self.gains - gain
        return self.values + self._precedence * np.where(np.abs(apart) > 1e-12 * abs(gain), apart, 0.0)

    @cached_property
    def _precedence(self) -> float:
        passed = (self.on_the_way > 1e-6)[self.chain.owners]
        lumps = np.abs(self.chain.columns[passed] @ self.weights).max(initial=0.0)
        return _DOMINANT * max(self.typical, lumps) / float(np.ptp(self.gains))  # type: ignore[arg-type]


def solve_chain(
    equations: ChainEquations, weights: Floats, guide: Solved | None, method: str, precision: float
) -> ChainSolved:
    """The optimum at these weights of the columns, to a relative `precision`. `guide` is that of a like problem."""
    blocks = [block for block in equations.blocks.values() if isinstance(block, ListedAmounts)]
    same = isinstance(guide, ChainSolved) and guide.equations is equations
    values = None if guide is None else guide.values if same else carried_over(guide, equations.scheme)
    answer, size = (guide.answer, guide.magnitude) if guide else (0.0, 0.0)
    if not blocks:
        chain = guide.chain if same else Chain(equations)  # type: ignore[union-attr]
        return _solved(chain, weights, values, answer, method, precision, size)
    for block in () if same else blocks:
        if values is None:
            block.start()
        else:
            block.renew(block.search.improve(values, priced(equations, weights, answer)), None)
    found, plans, gained = _generated(equations, blocks, weights, values, answer, precision)
    ends = [(plan, found.visits[block.table.span]) for block, plan in zip(blocks, plans, strict=True)]
    gained += sum(plan.beyond(visits, precision * found.magnitude) for plan, visits in ends)
    unattained = max(plan.unattained(visits * (visits > 1e-6 * found.visits.max())) for plan, visits in ends)
    if method != "auto":
        found = _solved(found.chain, weights, values, answer, method, precision, found.magnitude)
    return replace(found, error=found.error + gained, unattained=unattained)


def _generated(
    equations: ChainEquations,
    blocks: list[ListedAmounts],
    weights: Floats,
    values: Floats | None,
    answer: float,
    precision: float,
) -> tuple[ChainSolved, list[AmountPlan], float]:
    """Solve, and list better amounts, until those gain next to nothing. Also returns them, and what they would gain."""
    least = math.inf
    for _ in range(_MOST_GENERATIONS):
        found = _solved(Chain(equations), weights, values, answer, "auto", precision, 0.0)
        values, answer = found.values, found.answer
        plans, gains = [], np.zeros(len(values))
        for block in blocks:
            span = block.table.span
            gain = answer if found.gains is None else float(np.median(found.gains[span]))
            plans.append(block.search.improve(ranking := found.ranking(gain), priced(equations, weights, gain)))
            gains[span] = np.maximum(ranking[span] - plans[-1].values, 0.0) * found.chain.usable[span]
        gained = float(found.visits @ gains)
        # A state that is not visited must be near its best too, or the policy might never learn to go there.
        unseen = float((gains / (np.abs(values) + found.typical)).max())
        progress = max(
            gained / (found.magnitude or 1.0) / equations.scheme.accuracy**2 / 10, unseen / equations.scheme.accuracy
        )
        if progress <= 1 or (progress > least / 2 and unseen < 0.01):
            break
        least = min(least, progress)
        for block, plan in zip(blocks, plans, strict=True):
            block.renew(plan, found.chain.amounts[found.pairs[block.table.span]])
    return found, plans, gained


def _solved(
    chain: Chain, weights: Floats, values: Floats | None, answer: float, method: str, precision: float, size: float
) -> ChainSolved:
    """Under discounting at the rate r, the answer is r times the value at the start, and the values are relative."""
    graph, model, rate = chain.graph, chain.model, 0.0 if chain.graph.total else chain.graph.discount
    if weights[COST + 1 :].any():
        model = with_cost(model, chain.reduced @ weights)
    sign = -1.0 if model.maximise else 1.0
    start = None if values is None else sign * (values[chain.kept] + (answer / rate if rate else 0.0))
    most = (
        max(int(_MOST_SWEPT / (model.transitions.entries + _OVERHEAD[method])), 1000) if method in _OVERHEAD else None
    )
    atol = precision * size / (rate or 1.0)
    try:
        if method == "lp" and model.transitions.entries > _LARGEST_PROGRAMME:
            raise mdp.ConvergenceError("too large")
        with warnings.catch_warnings():  # the width of the bounds counts in the result's error
            warnings.filterwarnings("ignore", ".*rounding keeps the bounds")
            solution = mdp.solve(model, criterion_of(graph), method, precision, atol, start=start, max_iterations=most)
    except mdp.ConvergenceError:
        raise GaveUpError(
            f'method "{method}" cannot solve the chain of {model.n_states:,} states; use another'
        ) from None
    own, gains = sign * solution.values, sign * solution.gain
    centre = float((solution.values if graph.total or rate else solution.gain)[0])
    error = max(centre - float(solution.bounds[0][0]), float(solution.bounds[1][0]) - centre) * (rate or 1.0)
    answer = sign * centre * (rate or 1.0)
    prices = priced(chain.equations, weights, answer)
    found = chain.everywhere(own - own[0] * bool(rate), prices)
    varied = np.ptp(gains) > 2 * np.max(solution.bounds[1] - solution.bounds[0])
    by_state = chain.everywhere(gains, 0 * prices) if varied else None
    if by_state is not None:  # the time in vanishing states is charged at their own gain
        found -= (by_state - answer) * chain.everywhere(0 * gains, np.eye(len(prices))[TIME])
        by_state[~chain.usable] = answer
    found[~chain.usable] = _UNUSABLE * (np.abs(found).max() or 1.0)
    found[1] = 0.0
    pairs = chain.chosen(solution.policy)
    policy = Policy(chain.matrix[pairs], chain.columns[pairs], chain.labels[pairs], ~chain.usable)
    visits = _policy_visits(policy, graph.total, graph.discount)
    if by_state is None and error > 10 * precision * max(size, abs(answer)):
        error = min(error, _rounding(policy, found, prices, visits))
    if method in _OVERHEAD and size and error > size:
        raise GaveUpError(
            f'method "{method}" cannot solve the chain of {model.n_states:,} states, since rounding in its remotest '
            "states swamps the bounds that it steers by; use another"
        )
    return ChainSolved(
        chain.equations, policy, weights, found, answer, visits, error, None, chain, solution, pairs, by_state
    )


def _rounding(policy: Policy, values: Floats, prices: Floats, visits: Floats) -> float:
    """The residuals and their rounding, by the visits. Bounds take the worst, which far states can make useless."""
    residuals = policy.columns @ prices + policy.matrix @ values - values
    sizes = np.abs(policy.columns) @ np.abs(prices) + policy.matrix @ np.abs(values)
    return float(visits @ (np.abs(residuals) + 1e-14 * sizes))


def _policy_visits(policy: Policy, total: bool, discount: float) -> Floats:
    """In all or, but for a total, per unit of time. Under discounting they are discounted too."""
    time, going = policy.columns[:, TIME], np.arange(len(policy.labels)) != 1
    if total:
        return total_visits(sparse.diags_array(1.0 * going) @ policy.matrix, discount * time + ~going, 0) * going
    return (
        discount * total_visits(policy.matrix, discount * time, 0)
        if discount
        else renewal_visits(policy.matrix, time, 0)
    )
