"""The keys of a restart spec, and the chain that they describe."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import digamma

from discretize import Estimate
from experiments.schema import Count, NonNegative, Positive, Probability, Section, SystemSpec

MOST_STATES = 1000
MOST_ENTRIES = 20_000_000
ROUNDING = 4 * math.ulp(1.0)
Matrix = Annotated[list[Annotated[list[NonNegative], Field(min_length=1)]], Field(min_length=1, max_length=MOST_STATES)]
Names = list[Annotated[str, Field(strict=True, min_length=1)]]


def availability_of(down: float, error: float) -> Estimate:
    """The availability that goes with a down time per up time, and its error."""
    value = 1 / (1 + down)
    return Estimate(value, value * error / (1 + max(down - error, 0)) + 2 * math.ulp(value))


@dataclass(frozen=True)
class Chain:
    """`rates` runs from each up state to the up states and then the down states; `repair_means` from down to up."""

    rates: np.ndarray
    repair_means: np.ndarray
    up: list[str]
    down: list[str]

    @cached_property
    def until_failure(self) -> tuple[np.ndarray, np.ndarray]:
        """From each up state, the chance of failing into each down state, and the mean time. Nothing is subtracted."""
        rows = np.column_stack([self.rates, np.ones(len(self.up))])
        for state, own in enumerate(rows):
            own[state] = 0
            own /= own[:-1].sum()
            entering = np.flatnonzero(rows[:, state])
            rows[entering, state + 1 :] += np.outer(rows[entering, state], own[state + 1 :])
            rows[entering, state] = 0
        return rows[:, len(self.up) : -1], rows[:, -1]

    def availability(self, chances: np.ndarray) -> float:
        """Bloch-Mercier's theorem 1, for a given lottery."""
        failures, times = self.until_failure
        return float(1 / (1 + chances @ failures @ self.repair_means @ chances / (chances @ times)))


class Structure(Section):
    """Like components, none of which is repaired while the system works."""

    kind: Literal["k-out-of-n", "standby"]
    n: Annotated[Count, Field(le=MOST_STATES)]
    k: Count | None = None
    start_failure: Annotated[Probability, Field(lt=1)] | None = None
    failure_rate: Positive
    callout_time: NonNegative = 0.0
    component_time: NonNegative = 0.0

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if self.kind == "standby" and self.k is not None:
            raise ValueError('k is for kind = "k-out-of-n"; in standby one component works at a time, so remove k')
        if self.kind == "k-out-of-n" and self.start_failure is not None:
            raise ValueError('start_failure is for kind = "standby"; in k-out-of-n all components run, so remove it')
        if self.kind == "k-out-of-n" and self.k is None:
            raise ValueError("k is missing; give the number of components that the system needs")
        if self.needed > self.n:
            raise ValueError(f"k is {self.k}, above n = {self.n}; the system cannot need more components than it has")
        return self

    @property
    def needed(self) -> int:
        return self.k or 1

    @property
    def components(self) -> np.ndarray:
        """The number of good components in each up state, from all of them down to the fewest that will do."""
        return np.arange(self.n, self.needed - 1, -1, dtype=float)

    def chain(self) -> Chain:
        good = self.components
        if self.kind == "k-out-of-n":
            rates = np.diag(good, 1)[:-1]
        else:
            miss = self.start_failure or 0.0
            skipped = np.arange(self.n + 1) - np.arange(self.n)[:, None] - 1
            rates = np.triu(miss ** skipped.clip(0), 1)
            rates[:, :-1] *= 1 - miss
        up = [f"{count:.0f} good component{'s' * int(count > 1)}" for count in good]
        return Chain(self.failure_rate * rates, self._repair_time(good)[None], up, ["down"])

    def _repair_time(self, good: np.ndarray) -> np.ndarray:
        return self.callout_time + (good - self.needed + 1) * self.component_time

    def best_to_install(self) -> tuple[float, Estimate]:
        """The best n if every repair is complete, and its availability; infinite if each further component helps."""
        callout, each, miss = self.callout_time, self.component_time, self.start_failure or 0.0
        if self.kind == "standby":
            endless = each * miss < callout * (1 - miss)
            down = self.failure_rate * (each / (1 - miss) if endless else callout + each)
            return math.inf if endless else 1, availability_of(down, ROUNDING * down)
        if each == 0:
            return math.inf if callout else self.needed, availability_of(0.0, 0.0)

        def lives(n: float) -> float:
            return float(digamma(float(n + 1)) - digamma(self.needed))

        def repair(n: int) -> float:
            return callout + (n - self.needed + 1) * each

        def availability(n: int, least: float) -> Estimate:
            """No larger number has less than `least` repair time per life. The difference in `lives` loses digits."""
            down, digits = repair(n) / lives(n), 2 + 2 * math.log(n + 1) / lives(n)
            error = max(down - least, 0.0) + ROUNDING * digits * down
            return availability_of(self.failure_rate * down, self.failure_rate * error)

        # Each component adds the same repair time and less life than the last, so after one is no help, none is.
        def helps(n: int) -> bool:
            return each * lives(n) * (n + 1) < repair(n) * (1 - 1e-12)

        low, high = self.needed - 1, self.needed
        while helps(high):
            if high > 2**53:
                # The best number is below callout / each, which may be too large for a float.
                most_lives = lives(high) + math.log(callout / high) - math.log(each)
                return math.inf, availability(high, callout / most_lives)
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if helps(middle) else (low, middle)
        return high, availability(high, repair(high + 1) / lives(high + 1))


class Rule(Section):
    probabilities: list[Probability]


class Spec(SystemSpec):
    up_rates: Matrix | None = None
    failure_rates: Matrix | None = None
    repair_means: Matrix | None = None
    up_states: Names | None = None
    down_states: Names | None = None
    structure: Structure | None = None
    rule: Rule | None = None

    @model_validator(mode="after")
    def _describes_a_chain(self) -> Self:
        chain = self.chain()
        if self.rule is not None:
            given = self.rule.probabilities
            if len(given) != len(chain.up):
                raise ValueError(f"rule.probabilities has {len(given)} entries; give {len(chain.up)}, one per up state")
            if abs(sum(given) - 1) > 1e-9:
                raise ValueError(f"rule.probabilities sum to {sum(given):.10g}, not 1")
        return self

    def chain(self) -> Chain:
        keys = ("up_rates", "failure_rates", "repair_means", "up_states", "down_states")
        if self.structure is not None:
            if given := [key for key in keys if getattr(self, key) is not None]:
                raise ValueError(f"{given[0]} and structure are both given; give the matrices or the structure")
            return self.structure.chain()
        if self.up_rates is None or self.failure_rates is None or self.repair_means is None:
            missing = next(key for key in keys if getattr(self, key) is None)
            raise ValueError(f"{missing} is missing; give up_rates, failure_rates and repair_means, or a [structure]")
        sizes = {"up": len(self.up_rates), "down": len(self.failure_rates[0])}
        if sizes["up"] * sizes["down"] ** 2 > MOST_ENTRIES:
            most = math.isqrt(MOST_ENTRIES // sizes["up"])
            raise ValueError(f"with {sizes['up']} up states at most {most} down states can be solved; merge like ones")
        between = _matrix("up_rates", self.up_rates, "up", "up", sizes)
        failing = _matrix("failure_rates", self.failure_rates, "up", "down", sizes)
        repairs = _matrix("repair_means", self.repair_means, "down", "up", sizes)
        up, down = _names("up", self.up_states, sizes), _names("down", self.down_states, sizes)
        if len({*up, *down}) < len(up) + len(down):
            twice = next(name for name in up + down if (up + down).count(name) > 1)
            raise ValueError(f'"{twice}" names two states; make all of up_states and down_states differ')
        if (loops := np.flatnonzero(between.diagonal())).size:
            rate = between.diagonal()[loops[0]]
            raise ValueError(f'up_rates has {rate:g} on its diagonal, in the row of "{up[loops[0]]}"; make it 0')
        exits = np.flatnonzero(failing.any(axis=1))
        steps = dijkstra(sparse.csr_array(between.T > 0), indices=exits, min_only=True)
        if np.isinf(steps).any():
            raise ValueError(
                f'from "{up[int(np.isinf(steps).argmax())]}" the system never fails; give it a positive entry in '
                "failure_rates, or a path in up_rates to a state that has one"
            )
        return Chain(np.hstack([between, failing]), repairs, up, down)


def _matrix(key: str, rows: list[list[float]], row_kind: str, column_kind: str, sizes: dict[str, int]) -> np.ndarray:
    height, width = sizes[row_kind], sizes[column_kind]
    wanted = f"its shape must be {height} by {width}, a row per {row_kind} state and a column per {column_kind} state"
    if len(rows) != height:
        raise ValueError(f"{key} has {len(rows)} row{'s' * (len(rows) > 1)}; {wanted}")
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise ValueError(f"row {number} of {key} has length {len(row)}; {wanted}")
    return np.array(rows, dtype=float)


def _names(kind: str, given: list[str] | None, sizes: dict[str, int]) -> list[str]:
    if given is not None and len(given) != sizes[kind]:
        raise ValueError(f"{kind}_states has length {len(given)}; give {sizes[kind]} names, one per {kind} state")
    return given or [f"{kind} state {number}" for number in range(1, sizes[kind] + 1)]
