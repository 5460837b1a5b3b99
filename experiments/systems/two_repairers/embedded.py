"""Exponential times under a patience rule: the chain embedded at the start of each regular job, in closed form.

It is exact, and quick enough for the hundreds of rules that the searches and the curves evaluate.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import gammainc, gammaln, xlogy

import discretize
import mdp
from experiments.systems.two_repairers.spec import Spec


def job(spec: Spec, kind: str, patience: float) -> np.ndarray:
    """A regular job under a "constant" or an "exponential" patience time with this mean.

    By the number of failures since it began, the first row is the mean time spent on it, and the second the chance
    that patience runs out there.
    """
    failures, (life, repair, _) = np.arange(spec.spares), spec.times
    if patience == 0:
        return np.array([np.zeros(spec.spares), failures == 0])
    impatience = 1 / patience if kind == "exponential" else 0.0
    leaving = 1 / life.mean + 1 / repair.mean + impatience
    time = (life.mean * leaving) ** -(failures * 1.0) / leaving
    if kind == "exponential" or patience == math.inf:
        return np.array([time, time * impatience])
    expiry = np.exp(xlogy(failures, patience / life.mean) - gammaln(failures + 1) - leaving * patience)
    return np.array([time * gammainc(failures + 1, leaving * patience), expiry])


def mean_job(spec: Spec, patience: discretize.Distribution, rtol: float) -> np.ndarray:
    """The same under a patience time of any distribution."""
    floors = 1e-20 * np.array([[min(patience.mean, *(time.mean for time in spec.times))], [1.0]])
    return discretize.expectation(
        lambda times: np.array([job(spec, "constant", time) for time in times]), patience, rtol, floors
    )


def chain(spec: Spec, expert_stays: bool, regular_job: np.ndarray) -> mdp.Model:
    """The chain in which a whole regular job is one step, because its clock runs on through failures.

    With n units failed, state 2n is the start of a regular job, or for n = 0 no work, and state 2n - 1 is the expert
    at work.
    """
    spares, size = spec.spares, 2 * spec.spares + 2
    failure, regular_rate, expert_rate = (1 / time.mean for time in spec.times)
    regular, expert = np.arange(2, size, 2), np.arange(1, size, 2)
    time, expiry = regular_job
    sojourn = np.full(size, 1 / (failure + expert_rate))
    sojourn[[0, -1]], sojourn[regular] = (1 / failure, 1 / expert_rate), time.cumsum()[::-1]
    # Runs of failures whose chance is far below rounding are left out, which keeps the matrix banded.
    longest = np.flatnonzero((failure + regular_rate) * time + expiry > 1e-20).max() + 1
    level, further = np.nonzero(np.add.outer(np.arange(spares), np.arange(longest)) < spares)
    start, down = regular[level], failure * time[::-1]
    her_next = np.maximum(expert - (2 if expert_stays else 1), 0)
    steps = [
        ([0], [2], [1.0]),
        (start, start + 2 * further - 2, regular_rate * time[further]),
        (start, start + 2 * further - 1, expiry[further]),
        (regular[-longest:], np.full(longest, size - 1), down[-longest:]),
        (expert[:-1], expert[1:], failure * sojourn[expert[:-1]]),
        (expert, her_next, expert_rate * sojourn[expert]),
    ]
    rows, columns, chances = map(np.concatenate, zip(*steps, strict=True))
    moves, state = sparse.csr_array((chances, (rows, columns)), shape=(size, size)), np.arange(size)
    hers = state % 2 == 1
    measures = {
        "availability": sojourn * (state < size - 1),
        "regular_busy": sojourn * (~hers & (state > 0)),
        "expert_busy": sojourn * hers,
        "trip_rate": (moves @ hers) * ~hers,
    }
    return mdp.Model.from_pairs(state, moves, time=sojourn, reward=spec.profit(measures), measures=measures)
