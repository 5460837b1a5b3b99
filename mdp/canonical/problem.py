"""A model and a criterion reduced to what the iteration needs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mdp.arrays import Bools, Floats, Ints
from mdp.canonical import bellman
from mdp.compiled import constant, in_parallel, unsigned
from mdp.dense import row_products
from mdp.graphs import Graph
from mdp.linalg.ordering import depth_first_order
from mdp.model import owners
from mdp.transitions import Transitions

ZERO = constant(np.zeros(1))
ONE = constant(np.ones(1))
NO_GAPS = np.empty(0)
ANY_ORDER = unsigned(np.empty(0, np.int32))


class Improvement(NamedTuple):
    """What one improvement of the policy found."""

    residual: Floats  # of each state's chosen pair
    switches: int
    lowest: float
    highest: float
    noise: float  # a residual below this may be rounding


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise cost per unit of weight if `average`; otherwise total cost, where weight is the chance of stopping.

    A discount is such a chance, and so is being at the goal. `cost`, `weight` and `cost_error`, the rounding error
    already in the cost, each hold a number for every pair or one for all. A policy here is each state's pair.
    """

    explicit: ClassVar[bool] = True  # whether each pair has a row of its own
    first_pair: Ints
    transitions: Transitions
    cost: Floats
    weight: Floats
    average: bool
    cost_error: Floats = field(default_factory=lambda: ZERO)
    discount: Floats | None = None  # one minus the weight, if it is known more accurately than that

    @property
    def n_states(self) -> int:
        return self.transitions.n_states

    @property
    def uniform(self) -> bool:
        """Whether all pairs have one positive weight, so that no loop is free and the plain bounds are tight."""
        return len(self.weight) == 1 and self.weight[0] > 0

    @property
    def has_choices(self) -> bool:
        return self.transitions.n_pairs != self.n_states

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.first_pair, self.transitions)

    @cached_property
    def finished(self) -> Bools:
        """The states whose value is known to be zero: their one pair stops for nothing."""
        first = self.first_pair[:-1]
        if self.average or len(self.weight) == 1:
            return np.zeros(1, bool)
        free = (pick(self.cost, first) == 0) & (pick(self.cost_error, first) == 0)
        return free & (self.weight[first] == 1) & (np.diff(self.first_pair) == 1)

    def each(self, amounts: Floats) -> Floats:
        """`amounts` with an entry for every pair."""
        return np.broadcast_to(amounts, self.transitions.n_pairs)

    def first_policy(self) -> Ints:
        return self.first_pair[:-1].astype(np.uint32)

    def improve(
        self, values: Floats, gain: float, policy: Ints, gaps: Floats = NO_GAPS, moved: float = 0.0
    ) -> Improvement:
        """Make `policy` greedy for `values`, in place. `gaps` and `moved` are as in `bellman.improve`."""
        residual, vector = np.empty(self.n_states), self._extended(values, policy)
        arguments = self.arrays, self.average, vector, gain, ANY_ORDER, policy, gaps, moved, residual
        switches, lowest, highest, noise = zip(*self._run(bellman.improve, *arguments), strict=True)
        return Improvement(residual, sum(switches), min(lowest), max(highest), max(noise) * self.rounding_factor)

    def gauss_seidel(self, values: Floats, gain: float, policy: Ints, gaps: Floats) -> tuple[Floats, int, float]:
        """Improve each state after its successors, so that a change crosses a long chain in one pass.

        Returns the values, the number of switches, and how far the residuals can have moved since `gaps` was written.
        """
        vector = self.transitions.extend(values.copy())
        arguments = self.arrays, self.average, vector, gain, self._successors_first, policy, gaps, np.inf
        switches, lowest, highest, noise = bellman.improve(0, self.n_states, *arguments, np.empty(self.n_states))
        moved = max(highest, 0.0) - min(lowest, 0.0) + 4 * noise * self.rounding_factor
        return vector[: self.n_states] if switches else values, switches, moved

    def residuals(self, values: Floats, gain: float) -> Floats:
        """Each pair's residual."""
        return self._residuals(self.arrays, values, gain, np.empty(0))[0]

    def residuals_and_errors(self, values: Floats, gain: float) -> tuple[Floats, Floats]:
        """Each pair's residual, and how far rounding may have moved it."""
        return self._residuals(self.arrays, values, gain, self.transitions.rounding(values))

    def drift(self, potential: Floats) -> Floats:
        """How far each residual falls when `potential` is added to the values and, if there is a gain, 1 to that."""
        if self.average and not potential.any():
            return self.each(self.weight)
        rise = self._residuals((*self.arrays[:4], ZERO, *self.arrays[5:]), potential, 1.0, np.empty(0))[0]
        return np.negative(rise, out=rise)

    def likely_gain(self, values: Floats, share: float) -> float:
        """The gain that would make `values` exact in each state, at the quantile `share` over the states."""
        rates = self.residuals(values, 0.0)
        rates /= self.weight
        rates[self.each(self.weight) == 0] = np.inf
        rates = np.minimum.reduceat(rates, self.first_pair[:-1])
        rates = rates[np.isfinite(rates)]
        place = min(int(len(rates) * share), len(rates) - 1)
        return float(np.partition(rates, place)[place]) if len(rates) else 0.0

    def follow(self, policy: Ints, priced: bool = True) -> "Problem":
        """The chain of `policy`: the problem in which each state has that one pair, at no cost unless `priced`."""
        first_pair = np.arange(self.n_states + 1, dtype=np.int32)
        transitions, weight = self.transitions.take(policy).trimmed(), pick(self.weight, policy)
        cost, error = (pick(self.cost, policy), pick(self.cost_error, policy)) if priced else (ZERO, ZERO)
        discount = None if self.discount is None else pick(self.discount, policy)
        return Problem(first_pair, transitions, cost, weight, self.average, error, discount)

    def rebuilt(self, pairs: Ints, states: Ints, jumps: "Jumps") -> tuple["Problem", Ints]:
        """A problem in which `states` own `pairs`, beside new ones; and each pair's number here, or -1 if it is new."""
        everyone, count = np.concatenate([states, jumps.states]), self.transitions.n_pairs
        order = np.argsort(everyone, kind="stable")
        rows = np.concatenate([pairs, np.add(jumps.targets, count, dtype=np.int64)])[order]
        new = np.flatnonzero(order >= len(pairs))
        origin, jump = rows.copy(), order[new] - len(pairs)
        origin[new] = -1

        def joined(old: Floats, amount: Any) -> Floats:
            if len(old) == 1 and np.ndim(amount) == 0 and amount == old[0]:
                return old
            amounts = old.take(origin) if len(old) > 1 else np.full(len(origin), old[0])
            amounts[new] = amount[jump] if np.ndim(amount) else amount
            return amounts

        first_pair = np.zeros(self.n_states + 1, np.int32)
        np.cumsum(np.bincount(everyone, minlength=self.n_states), out=first_pair[1:])
        problem = Problem(
            first_pair,
            self.transitions.take(rows),
            joined(self.cost, jumps.cost),
            compact(joined(self.weight, jumps.weight)),
            self.average,
            joined(self.cost_error, jumps.cost_error),
            None if self.discount is None else joined(self.discount, 1 - jumps.weight),
        )
        return problem, origin

    def restricted(self, allowed: Bools, jumps: "Jumps") -> tuple["Problem", Ints]:
        """As `rebuilt`, with the allowed pairs left to their own states."""
        return self.rebuilt(np.flatnonzero(allowed), owners(self.first_pair)[allowed], jumps)

    @property
    def arrays(self) -> tuple:
        """The problem as kernels take it."""
        amounts = map(constant, (self.cost, self.weight, self.cost_error))
        return unsigned(self.first_pair), *self.transitions.arrays, *amounts

    @cached_property
    def rounding_factor(self) -> float:
        """How many times more rounding there is in a residual than in one term of it."""
        transitions = self.transitions
        terms = transitions.n_states if transitions.dense else len(transitions.arrays[2]) / transitions.n_pairs
        return 2 + np.sqrt(terms) / 4 + np.sqrt(len(transitions.stages))

    @cached_property
    def _successors_first(self) -> Ints:
        rows = self.transitions.rows
        return unsigned(depth_first_order(rows.indptr[self.first_pair], rows.indices))

    def _extended(self, values: Floats, policy: Ints) -> Floats:
        """The values of the states and the nodes. A dense row that cannot be best is not read, and gets a lower bound.

        That is a row whose cost exceeds the least in its state by more than the span of the values (MacQueen's test).
        """
        if not (self.uniform and (stage := self.transitions.dense) and (span := np.ptp(values)) > 0):
            return self.transitions.extend(values)
        cost = self.each(self.cost)
        limit = np.minimum.reduceat(cost, self.first_pair[:-1]) + span + 1e-9 * bellman.largest(values)
        needed = cost <= np.repeat(limit, np.diff(self.first_pair))
        needed[policy] = True
        nodes = self.transitions.arrays[1][needed]
        if 2 * len(nodes) > stage.size:
            return self.transitions.extend(values)
        vector = self.transitions.extend(np.full(self.n_states, values.min()))
        vector[: self.n_states], vector[nodes] = (
            values,
            row_products(stage.distributions, nodes - self.n_states, values),
        )
        return vector

    def _residuals(self, arrays: tuple, values: Floats, gain: float, sizes: Floats) -> tuple[Floats, Floats]:
        count = self.transitions.n_pairs
        vector = self.transitions.extend(values)
        outputs = np.empty(count), np.empty(count if len(sizes) else 0)
        self._run(bellman.residuals, arrays, self.average, vector, float(gain), sizes, *outputs)
        return outputs

    def _run(self, function: Any, *arguments: Any) -> list[Any]:
        work = len(self.transitions.arrays[2]) + 3 * self.transitions.n_pairs  # a pair costs as much as three entries
        return in_parallel(function, self.n_states, work, *arguments)


class Jumps(NamedTuple):
    """New pairs, each of which takes one of `states` straight to its target."""

    states: Ints
    targets: Ints
    cost: Any = 0.0
    weight: Any = 0.0
    cost_error: Any = 0.0

    def joined(self, other: "Jumps") -> "Jumps":
        """These and then the `other` ones."""
        sizes = len(self.states), len(other.states)
        return Jumps(*(np.concatenate([*map(np.broadcast_to, both, sizes)]) for both in zip(self, other, strict=True)))


def stops(states: Ints, cost: Any = 0.0, cost_error: Any = 0.0) -> Jumps:
    """New pairs that end the process in `states`."""
    return Jumps(states, states, cost, 1.0, cost_error)


def compact(amounts: Floats) -> Floats:
    """One number in place of many that are all the same."""
    return amounts[:1].copy() if amounts.strides == (0,) or amounts.min() == amounts.max() else amounts


def pick(amounts: Floats, pairs: Ints) -> Floats:
    """The amounts of the given pairs, where one number may stand for all."""
    return amounts if len(amounts) == 1 else amounts[pairs]
