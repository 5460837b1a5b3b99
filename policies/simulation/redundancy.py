"""The units of a `KOutOfN`, event by event, with the true distributions."""

import heapq
import math
from typing import Any

import numpy as np

import mdp
from discretize import KOutOfN
from mdp.arrays import Floats, Ints
from mdp.compiled import kernel
from policies.simulation.intervals import Interval, replicate
from policies.simulation.windows import Windows

MOST_LIVES = 2_000_000
WARM_UP = 0.05


def long_run(units: KOutOfN, steps: int, windows: Windows, *seeding: Any, progress: Any) -> dict[str, Interval]:
    """A run has at least `steps` lives: enough for every unit to turn over many times, and for several horizons."""
    k, n, life, repair = units.k, units.n, units.lifetime.mean, units.repair.mean
    per_horizon = windows.horizon * min(k / life, n / (life + repair))
    if 5 * per_horizon > MOST_LIVES:
        raise mdp.InputError(
            f"horizon = {windows.horizon:g} holds about {per_horizon:.3g} lives, and at most {MOST_LIVES // 5:,} can "
            "be simulated; give a shorter one, in the same unit as the lifetime"
        )
    lives = max(steps, 100 * n, math.ceil(5 * per_horizon))

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        lifetimes, repairs = units.lifetime.sample(rng, lives), units.repair.sample(rng, lives)
        lifetimes[:k] *= rng.random(k)  # units of constant life that started together would stay together
        times, short = _history(lifetimes, repairs, k, n, int(WARM_UP * lives))
        # Ends that are always at the same kind of event would bias a periodic system, whose runs hardly vary.
        kept = slice(rng.integers(len(times) // 1000 + 1), len(times) - rng.integers(len(times) // 1000 + 1))
        times, short = times[kept], short[kept]
        spells, down = np.diff(times), short[:-1] > 0
        lost = np.concatenate([[0.0], np.cumsum(spells * short[:-1] / k)])
        breakdowns = np.count_nonzero(~down & (short[1:] > 0))
        return {
            "value": (lost[-1], times[-1] - times[0]),
            "mean_up_time": (spells @ ~down, breakdowns),
            "mean_down_time": (spells @ down, breakdowns),
        } | windows.counts(times, lost, math.ceil(steps / 4), rng, times[[0, -1]])

    # A breakdown lasts about one repair at most, and it falls in every window that starts up to a horizon before it.
    struck = max(steps / 4 * windows.horizon * k / (lives * life), 1.0)
    return replicate(
        run, *seeding, per_event={"value": repair} | dict.fromkeys(windows.levels, struck), progress=progress
    )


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
