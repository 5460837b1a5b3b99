"""The system as one component with exponential on and off times (van der Heijden, 1987)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_sylvester
from scipy.special import chndtr, gammaln, xlogy

import discretize
from discretize import Distribution, constant, fit_three_moments
from experiments.systems.interval_availability.spec import Spec

CONSTANT = 1e-3
"""A repair time with a smaller cv2 than this is fitted by a constant."""


@dataclass(frozen=True)
class OnOff:
    """The mean on and off times, and the share of the capacity that is lost while off."""

    up: float
    down: float
    depth: float = 1.0

    @property
    def off_share(self) -> float:
        return 0.0 if math.isinf(self.up) else self.down / (self.up + self.down)

    @property
    def loss(self) -> float:
        return self.depth * self.off_share

    def distribution(self, horizon: float, fractions: Sequence[float]) -> list[float]:
        """The chance, in steady state, of losing at most each fraction: Takács's formula, the paper's 2.

        The allowance of off time suffices if the repairs that fit into it keep up with the failures in the rest of the
        horizon; from an off start one more repair is needed. Both counts are Poisson, and the chance that one exceeds
        the other is a non-central chi-squared probability.
        """
        if self.loss == 0:
            return [1.0] * len(fractions)
        allowed = np.minimum(np.array(fractions) / self.depth, 1.0)
        failures, repairs = (1 - allowed) * horizon / self.up, allowed * horizon / self.down
        from_on, from_off = 1 - chndtr(2 * failures, 2, 2 * repairs), chndtr(2 * repairs, 2, 2 * failures)
        return np.where(allowed >= 1, 1.0, from_on + self.off_share * (from_off - from_on)).tolist()


def on_off(spec: Spec, loss: float, up: float, down: float) -> OnOff:
    """For one out of two, the paper's. For any other, the component with the system's own loss and mean times."""
    if (spec.k, spec.n) == (1, 2):
        return one_out_of_two(spec.lifetime.distribution, spec.repair.distribution)
    if not math.isfinite(up):
        return OnOff(math.inf, math.nan)
    return OnOff(up, down, 1.0 if spec.k == 1 else loss * (up + down) / down)


def one_out_of_two(life: Distribution, repair: Distribution) -> OnOff:
    """Formula 16 with the true repair time, and formula 6 with its fit."""
    outlasts, shorter = _against(life, repair)
    if outlasts == 0:
        return OnOff(math.inf, math.nan)
    return OnOff(life.mean * (1 + shorter / (repair.mean * outlasts)), _down_time(life, repair))


def _against(life: Distribution, repair: Distribution) -> tuple[float, float]:
    """The chance that a repair outlasts a life, and the mean of the shorter. Atoms are summed, not integrated."""
    unit = min(life.mean, repair.mean)
    over, chance, other = (life, repair.sf, repair) if len(life.atoms[0]) else (repair, life.cdf, life)
    both = discretize.expectation(
        lambda times: np.column_stack([chance(times), other.limited_mean(times) / unit]), over, 1e-10
    )
    return float(both[0]), float(both[1] * unit)


def _down_time(life: Distribution, repair: Distribution) -> float:
    """The mean of the shorter of a new repair and what a life has left of the one that began with it."""
    if not math.isfinite(repair.cv2):
        return math.nan
    if repair.cv2 < CONSTANT:
        outlasts, shorter = _against(life, constant(repair.mean))
        return (repair.mean - shorter) / outlasts if outlasts else math.nan
    fit = fit_three_moments(*(repair.moment(order) for order in (1, 2, 3)))
    rates = -fit.generator.diagonal()
    reached = np.linalg.solve(-fit.generator.T, fit.initial) * rates
    # The fit's phases stand side by side, or else in a row with one rate.
    before = np.arange(len(rates)) * np.any(np.triu(fit.generator, 1))

    def in_phase(times: np.ndarray) -> np.ndarray:
        mean = times[:, None] * rates
        return reached * np.exp(xlogy(before, mean) - mean - gammaln(before + 1))

    interrupted = discretize.expectation(in_phase, life, 1e-10)
    shorter_from = solve_sylvester(-fit.generator, -fit.generator.T, np.ones_like(fit.generator))
    return float(interrupted @ shorter_from @ fit.initial / interrupted.sum()) if interrupted.any() else math.nan
