"""Confidence intervals from independent runs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.special import gammaincinv, stdtrit

import mdp
from mdp.arrays import Floats


@dataclass(frozen=True)
class Interval:
    """An estimate from simulation, and the interval that holds the true figure with probability `confidence`.

    Attributes
    ----------
    estimate, low, high, confidence : float
        `high` is infinite for an amount that no run met.

    Examples
    --------
    >>> import policies
    >>> interval = policies.Interval(2.0, 1.9, 2.1, 0.99)
    >>> print(interval, 2.05 in interval)
    2 ± 0.1 (99%) True
    """

    estimate: float
    low: float
    high: float
    confidence: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def __str__(self) -> str:
        return f"{self.estimate:.5g} ± {self.half_width:.2g} ({self.confidence:.0%})".replace(
            "100%", f"{100 * self.confidence:g}%"
        )

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high


def replicate(
    run: Callable[[np.random.Generator], Mapping[str, tuple[float, float]]],
    seed: int = 0,
    replications: int = 40,
    confidence: float = 0.99,
    *,
    per_event: Mapping[str, float] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Interval]:
    """Estimate ratios from independent runs of a simulator of your own.

    The estimate is the ratio of the sums, and its interval is Student's, by the delta method. One whose numerator was
    seldom other than 0 is widened as for a Poisson count. If it never was, the interval has no upper end.

    Parameters
    ----------
    run : callable
        From a numpy generator to `{name: (numerator, denominator)}`.
    seed, replications : int
    confidence : float
    per_event : dict, optional
        How much one rare event adds to a numerator. The interval then allows for as many as could have been missed.
    progress : callable, optional
        Called with the runs done and their number.

    Returns
    -------
    dict of Interval
        A ratio whose denominator is always zero is NaN.

    Examples
    --------
    >>> import policies
    >>> 0.5 in policies.replicate(lambda rng: {"mean": (rng.random(100).sum(), 100)})["mean"]
    True
    """
    check_seeding(seed, replications, confidence)
    runs = []
    for rng in np.random.default_rng(seed).spawn(replications):
        runs.append(run(rng))
        if progress:
            progress(len(runs), replications)
    missed = unmet(per_event, confidence)
    totals = {name: np.array([each[name] for each in runs], dtype=float) for name in runs[0]}
    return {name: ratio(totals[name], confidence, missed.get(name, 0.0)) for name in totals}


def unmet(per_event: Mapping[str, float] | None, confidence: float) -> dict[str, float]:
    """What the most events that could all have been missed would add."""
    return {name: -math.log((1 - confidence) / 2) * amount for name, amount in (per_event or {}).items()}


def check_seeding(seed: int, replications: int, confidence: float) -> None:
    check_count("seed", seed, 0)
    check_count("replications", replications, 2)
    if not 0 < confidence < 1:
        raise mdp.InputError(f"confidence is {confidence!r}; give a number between 0 and 1, such as 0.99")


def check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise mdp.InputError(f"{name} is {value!r}; give a whole number, {least} or more")


def ratio(runs: Floats, confidence: float, missed: float = 0.0) -> Interval:
    numerators, denominators = runs.T
    if not denominators.any():
        return Interval(math.nan, math.nan, math.nan, confidence)
    estimate = float(numerators.sum() / denominators.sum())
    spread = np.std((numerators - estimate * denominators) / denominators.mean(), ddof=1) / math.sqrt(len(runs))
    seen = np.abs(numerators[numerators != 0])
    if not len(seen) and not missed:
        return Interval(0.0, 0.0, math.inf, confidence)
    if len(seen) and len(seen) < min(30, len(runs) / 2):  # too few for Student's interval, so count them as Poisson
        count = gammaincinv(len(seen) + 1, (1 + confidence) / 2) - len(seen)
        missed = max(missed, count * float(np.sqrt(np.mean(seen**2))))
    half_width = float(max(stdtrit(len(runs) - 1, (1 + confidence) / 2) * spread, missed / denominators.sum()))
    return Interval(estimate, estimate - half_width, estimate + half_width, confidence)
