"""The physical system: it jumps from state to state until it fails, is repaired, and restarts by the lottery."""

import warnings

import numba
import numpy as np

import policies
from experiments.answer import Answer
from experiments.systems.restart.spec import Spec
from mdp.arrays import Floats

JUMPS = 300_000
FEW_FAILURES = 30


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, policies.Interval]:
    """Only the mean repair times are known, and only they matter, so repairs are drawn as exponential."""
    chain, lottery = spec.chain(), answer.policy["restart"]
    assert isinstance(lottery, policies.Lottery)
    rates, chances = chain.rates.cumsum(axis=1), np.cumsum(lottery.probabilities)
    failures = []

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        up, down, restarts = _operate(rng, rates, chain.repair_means, chances, JUMPS)
        failures.append(count := restarts.sum())
        figures = {
            "value": (up, up + down),
            "mean_up_time": (up, count),
            "mean_down_time": (down, count),
            "breakdown_rate": (count, up + down),
        }
        if spec.structure is not None:
            figures["components_after_repair"] = (restarts @ spec.structure.components, count)
        return figures

    intervals = policies.replicate(run, seed)
    if np.mean(failures) < FEW_FAILURES:
        warnings.warn(
            f"the system failed only {sum(failures):.0f} times in {len(failures) * JUMPS:,} jumps, "
            "too seldom for these intervals to be trusted",
            stacklevel=2,
        )
    return intervals


@numba.njit(cache=True)
def _operate(
    rng: np.random.Generator, rates: Floats, repair_means: Floats, chances: Floats, jumps: int
) -> tuple[float, float, Floats]:
    """The up time, the down time and the restarts in each state. `rates` and `chances` are running sums."""
    size = len(chances)
    up = down = 0.0
    restarts = np.zeros(size)
    state = np.searchsorted(chances, rng.random() * chances[-1], side="right")
    # The run ends with a repair, since a cycle cut short would bias it; but a system that hardly fails must end too.
    for jump in range(2 * jumps):
        leaving = rates[state, -1]
        up += rng.exponential() / leaving
        state = np.searchsorted(rates[state], rng.random() * leaving, side="right")
        if state >= size:
            failure = state - size
            state = np.searchsorted(chances, rng.random() * chances[-1], side="right")
            down += rng.exponential() * repair_means[failure, state]
            restarts[state] += 1
            if jump >= jumps:
                break
    return up, down, restarts
