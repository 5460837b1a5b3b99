"""The n units, event by event, with the true distributions."""

import heapq
import math

import numpy as np

import mdp
from experiments.answer import Answer
from experiments.systems.interval_availability.spec import Spec
from mdp.arrays import Floats, Ints
from mdp.compiled import kernel
from policies import Interval, replicate

RUNS = 40
LIVES = 200_000
MOST_LIVES = 2_000_000
WINDOWS = 50_000
WARM_UP = 0.05


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, Interval]:
    return observe(spec, seed)


def _lives_per_run(spec: Spec) -> int:
    """Enough for every unit to turn over many times, and for several horizons."""
    life, repair = spec.lifetime.distribution.mean, spec.repair.distribution.mean
    per_horizon = (spec.horizon or 0) * min(spec.k / life, spec.n / (life + repair))
    if 5 * per_horizon > MOST_LIVES:
        raise mdp.InputError(
            f"horizon = {spec.horizon:g} holds about {per_horizon:.3g} lives, and at most {MOST_LIVES // 5:,} can be "
            "simulated; give a shorter one, in the same unit as the lifetime"
        )
    return max(LIVES, 100 * spec.n, math.ceil(5 * per_horizon))


def observe(spec: Spec, seed: int, confidence: float = 0.99) -> dict[str, Interval]:
    lives = _lives_per_run(spec)

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        lifetimes, repairs = spec.lifetime.distribution.sample(rng, lives), spec.repair.distribution.sample(rng, lives)
        lifetimes[: spec.k] *= rng.random(spec.k)  # units of constant life that started together would stay together
        times, short = _history(lifetimes, repairs, spec.k, spec.n, int(WARM_UP * lives))
        # Ends that are always at the same kind of event would bias a periodic system, whose runs hardly vary.
        kept = slice(rng.integers(len(times) // 1000 + 1), len(times) - rng.integers(len(times) // 1000 + 1))
        times, short = times[kept], short[kept]
        spells, down = np.diff(times), short[:-1] > 0
        lost = np.concatenate([[0.0], np.cumsum(spells * short[:-1] / spec.k)])
        breakdowns = np.count_nonzero(~down & (short[1:] > 0))
        totals = {
            "value": (lost[-1], times[-1] - times[0]),
            "mean_up_time": (spells @ ~down, breakdowns),
            "mean_down_time": (spells @ down, breakdowns),
        }
        if spec.horizon:
            places = (np.arange(WINDOWS) + rng.random(WINDOWS)) / WINDOWS
            starts = times[0] + places * (times[-1] - times[0] - spec.horizon)
            shares = (np.interp(starts + spec.horizon, times, lost) - np.interp(starts, times, lost)) / spec.horizon
            rounding = 16 * np.spacing(times[-1]) / spec.horizon
            for name, fraction in spec.chances.items():
                totals[name] = np.count_nonzero(shares <= fraction + rounding), WINDOWS
        return totals

    # A breakdown lasts about one repair at most, and it falls in every window that starts up to a horizon before it.
    life, repair = spec.lifetime.distribution.mean, spec.repair.distribution.mean
    windows = max(WINDOWS * (spec.horizon or 0) * spec.k / (lives * life), 1.0)
    return replicate(run, seed, RUNS, confidence, per_event={"value": repair} | dict.fromkeys(spec.chances, windows))


@kernel
def _history(lifetimes: Floats, repairs: Floats, k: int, n: int, warm_up: int) -> tuple[Floats, Ints]:
    """The times at which the number of units short of `k` changes, and that number, until the lifetimes run out."""
    events = [(lifetime, True) for lifetime in lifetimes[:k]]
    heapq.heapify(events)
    times, short = np.empty(2 * len(lifetimes)), np.empty(2 * len(lifetimes), dtype=np.int32)
    started, failures, in_repair, count = k, 0, 0, 0
    while started < len(lifetimes):
        now, failure = heapq.heappop(events)
        if failure and events and not events[0][1] and events[0][0] <= now * (1 + 2e-15):
            # A repair that ends as a life does, but for rounding, comes first.
            failure = heapq.heapreplace(events, (now, True))[1]
        if failure:
            heapq.heappush(events, (now + repairs[failures], False))
            failures += 1
        in_repair += 1 if failure else -1
        if failure == (in_repair + (not failure) <= n - k):  # a spare takes over, or a mended unit is needed at once
            heapq.heappush(events, (now + lifetimes[started], True))
            started += 1
        lacking = max(in_repair - (n - k), 0)
        if failures >= warm_up and (not count or lacking != short[count - 1] or started == len(lifetimes)):
            times[count], short[count] = now, lacking
            count += 1
    return times[:count], short[:count]
