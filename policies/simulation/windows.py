"""The distribution of the loss over a horizon, from windows on simulated paths."""

import math
from collections.abc import Sequence

import numpy as np

from mdp import InputError
from mdp.arrays import Floats


class Windows:
    """A horizon, which is 0 if none is wanted, and the levels of the loss per time by the names of their chances."""

    def __init__(self, horizon: float | None, levels: Sequence[float]) -> None:
        if (horizon is None) != (len(levels) == 0) or not (horizon is None or 0 < horizon < math.inf):
            raise InputError("give a positive, finite horizon together with levels, or neither")
        self.horizon, self.levels = horizon or 0.0, {f"P(loss <= {level:.15g})": level for level in levels}

    def counts(
        self, times: Floats, lost: Floats, count: int, rng: np.random.Generator, span: Floats | tuple[float, float]
    ) -> dict[str, tuple[int, int]]:
        """How many of `count` windows spread over `span` keep within each level. The loss is linear between `times`."""
        if not self.horizon:
            return {}
        starts = span[0] + (np.arange(count) + rng.random(count)) / count * (span[1] - span[0] - self.horizon)
        shares = (np.interp(starts + self.horizon, times, lost) - np.interp(starts, times, lost)) / self.horizon
        rounding = 16 * np.spacing(max(times[-1] * np.abs(shares).max(), np.abs(lost).max())) / self.horizon
        within = np.searchsorted(np.sort(shares), np.add([*self.levels.values()], rounding), side="right")
        return {name: (own, count) for name, own in zip(self.levels, within.tolist(), strict=True)}
