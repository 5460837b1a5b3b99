"""Like units with cold spares and ample repair, and their chain on the number of units in each phase."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np

import mdp
from discretize.distributions import PhaseType, distribution
from discretize.language.process import Process
from discretize.phase_type import phase_type

MAX_STATES = 20_000
MAX_NAMED_UNITS = 6

Counts = tuple[int, ...]


class State(NamedTuple):
    working: Counts
    in_repair: Counts


class KOutOfN:
    """Of `n` like units at most `k` work, and the rest wait cold. Every failed unit goes into repair at once.

    With i < k working, the share 1 - i/k of the capacity is lost, and that is the cost rate. A `Process` needs an event
    for each unit. This form counts them, so it takes thousands. `policies.evaluate` and `simulate` accept it, with
    None for the rule.

    Parameters
    ----------
    k, n : int
    lifetime, repair : distribution

    Examples
    --------
    >>> import policies
    >>> from discretize import KOutOfN, erlang
    >>> round(policies.evaluate(KOutOfN(1, 2, erlang(2, 1), erlang(2, 0.25)), None).measures["mean_up_time"], 6)
    9.923077
    """

    def __init__(self, k: int, n: int, lifetime: object, repair: object) -> None:
        self.k, self.n, self.lifetime, self.repair = k, n, distribution(lifetime), distribution(repair)
        if not (isinstance(k, Integral) and isinstance(n, Integral) and 1 <= k <= n):
            raise mdp.InputError(f"k is {k!r} and n is {n!r}; give whole numbers with 1 <= k <= n")
        if not all(0 < time.mean < math.inf for time in (self.lifetime, self.repair)):
            raise mdp.InputError("the lifetime and the repair must each have a positive, finite mean")

    def process(self) -> Process:
        """The same as a `Process`, for up to six units. Its state is the `busy` shops and the `empty` posts."""
        k, n = self.k, self.n
        if n > MAX_NAMED_UNITS:
            raise mdp.InputError(f"a Process with an event for each of {n:,} units has too many states; use fewer")
        plant = Process(busy=frozenset(), empty=frozenset())
        for shop in range(n):  # declared first, so that a repair that ends as a life does is in time
            plant.event(
                f"repair {shop + 1}",
                after=self.repair,
                when=lambda busy, shop=shop: shop in busy,
                then=lambda busy, empty, shop=shop: {"busy": busy - {shop}, "empty": frozenset(sorted(empty)[1:])},
            )
        for post in range(k):
            plant.event(
                f"failure {post + 1}",
                after=self.lifetime,
                when=lambda empty, post=post: post not in empty,
                then={
                    "busy": lambda busy: busy | {min({*range(n)} - busy)},
                    "empty": lambda busy, empty, post=post: empty | {post} if len(busy) >= n - k else empty,
                },
                measures={"breakdowns": lambda busy: len(busy) == n - k},
            )
        plant.accrue(cost=lambda empty: len(empty) / k, up=lambda empty: not empty, down=lambda empty: bool(empty))
        return plant

    def chain(self, max_states: int = MAX_STATES) -> mdp.Model | None:
        """The Markov chain on counts per phase. None unless both laws are phase-type and it is within `max_states`."""
        return self._chain if self._states <= max_states else None

    @cached_property
    def _forms(self) -> list[PhaseType]:
        return [form for time in (self.lifetime, self.repair) if (form := phase_type(time))]

    @cached_property
    def _states(self) -> float:
        if len(self._forms) < 2:
            return math.inf
        life, mend = (len(form.initial) - 1 for form in self._forms)
        return sum(math.comb(i + mend, i) * math.comb(min(self.k, self.n - i) + life, life) for i in range(self.n + 1))

    @cached_property
    def _chain(self) -> mdp.Model:
        return _count_chain(self.k, self.n, *self._forms)


def _count_chain(k: int, n: int, life: PhaseType, mend: PhaseType) -> mdp.Model:
    def rates(state: State, _: str) -> dict[State, float]:
        working, in_repair = state
        moves: dict[State, float] = defaultdict(float)
        for counts, rate in _progress(working, life):
            moves[State(counts, in_repair)] += rate
        for counts, rate in _progress(in_repair, mend):
            moves[State(working, counts)] += rate
        for left, rate in _finish(working, life):
            for repairing, chance in _start(in_repair, mend):
                for counts, share in _start(left, life) if sum(in_repair) < n - k else [(left, 1.0)]:
                    moves[State(counts, repairing)] += rate * chance * share
        for left, rate in _finish(in_repair, mend):
            for counts, share in _start(working, life) if sum(working) < k else [(working, 1.0)]:
                moves[State(counts, left)] += rate * share
        return moves

    def breakdowns(state: State, _: str) -> float:
        return float(life.exit_rates @ state.working) if sum(state.in_repair) == n - k else 0.0

    # The chain starts with every unit in repair, a state to which it always returns.
    phases = np.arange(len(mend.initial))
    return mdp.from_rates(
        State((0,) * len(life.initial), tuple((n * (phases == mend.initial.argmax())).tolist())),
        lambda _: ["run"],
        rates,
        cost_rate=lambda state, _: 1 - sum(state.working) / k,
        measures={
            "up": lambda state, _: float(sum(state.working) == k),
            "down": lambda state, _: float(sum(state.working) < k),
            "breakdowns": breakdowns,
        },
    )


def _changed(counts: Counts, phase: int, by: int) -> Counts:
    return (*counts[:phase], counts[phase] + by, *counts[phase + 1 :])


def _progress(counts: Counts, form: PhaseType) -> Iterator[tuple[Counts, float]]:
    for phase, count in enumerate(counts):
        for onward in np.flatnonzero(form.generator[phase] > 0).tolist() if count else ():
            yield _changed(_changed(counts, phase, -1), onward, 1), count * form.generator[phase, onward]


def _finish(counts: Counts, form: PhaseType) -> Iterator[tuple[Counts, float]]:
    for phase, (count, rate) in enumerate(zip(counts, form.exit_rates, strict=True)):
        if count and rate:
            yield _changed(counts, phase, -1), count * rate


def _start(counts: Counts, form: PhaseType) -> list[tuple[Counts, float]]:
    return [(_changed(counts, phase, 1), chance) for phase, chance in enumerate(form.initial) if chance]
