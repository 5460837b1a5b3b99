"""What was asked of a solve, and what each part of it hands back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdp.arrays import Bools, Floats, Ints
from mdp.model import quote
from mdp.solvers.progress import Progress


@dataclass(slots=True)
class Settings:
    """The settings of one solve, and its count of iterations, which the solves of its parts share."""

    method: str
    rtol: float
    atol: float
    labels: Sequence[Hashable]
    max_iterations: int | None = None
    progress: Progress = lambda iteration, gap: None
    statewise: bool = False  # whether even the smallest values are wanted to relative accuracy
    _count: list[int] = field(default_factory=lambda: [0])

    @property
    def iterations(self) -> int:
        return self._count[0]

    @property
    def sweeping(self) -> bool:
        """Whether the method never solves a policy's equations."""
        return self.method in ("vi", "mpi")

    def count(self, iterations: int) -> None:
        self._count[0] += iterations

    def report(self, gap: float, iterations: int = 1) -> None:
        self.count(iterations)
        self.progress(self._count[0], gap)

    def tolerance(self, value: Any) -> Any:
        return self.atol + self.rtol * abs(value) if self.rtol else self.atol

    def tightened(self, share: float) -> "Settings":
        return self.within(self.rtol * share, self.atol * share)

    def within(self, rtol: float, atol: float) -> "Settings":
        rest = self.labels, self.max_iterations, self.progress, self.statewise, self._count
        return Settings(self.method, rtol, atol, *rest)

    def name(self, states: Bools) -> str:
        """Some of `states` in the user's labels, for a message."""
        numbers = np.flatnonzero(states)
        names = ", ".join(quote(self.labels[state]) for state in numbers[:5].tolist())
        more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
        return f"state{'s' * (len(numbers) > 1)} {names}{more}"


@dataclass(slots=True)
class Optimum:
    """A policy of pairs, its values and gain, and bounds on the gain or the values. A number stands for all states."""

    policy: Ints
    values: Floats
    gain: Any
    lower: Any
    upper: Any
    tight: bool = False  # whether the bounds are known to be as close as was asked, or as rounding allows
