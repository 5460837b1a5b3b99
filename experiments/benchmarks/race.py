"""One case, solved by sojourn and by each peer at each of its settings, with every answer checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import mdp
from experiments.benchmarks.contenders import PEERS, TOLERANCE, Contender, Reply, sojourn, solved
from experiments.benchmarks.families import Instance, garnet
from experiments.benchmarks.measuring import measure, resident

_LIMITS = (2.0, 8.0, 40.0)  # seconds for one setting; a longer one is tried only if no peer has finished
_NOT_REPEATABLE = {"mdpsolver"}  # a second solve starts from the answer of the first


@dataclass(frozen=True)
class Entry:
    """A solver's best correct run."""

    solver: str
    setting: str
    seconds: float
    memory: int
    error: float


@dataclass(frozen=True)
class Race:
    """Sojourn's entry, those of the peers that gave a right answer in time, and the time that they were allowed."""

    ours: Entry
    peers: dict[str, Entry]
    limit: float

    @property
    def fastest_peer(self) -> float:
        """Its time; or the limit, which is less, if none finished."""
        return min((entry.seconds for entry in self.peers.values()), default=self.limit)

    @property
    def ratio(self) -> float:
        return self.fastest_peer / self.ours.seconds


def race(instance: Instance, factor: float | None) -> Race:
    """Race on `instance`, discounted by `factor` or else on average cost."""
    error_of, peers = checker(instance, factor), {}
    ours = _best_entry("sojourn", sojourn, instance, factor, error_of, None)
    if ours is None:
        raise RuntimeError("sojourn's answer failed the check")
    for limit in _LIMITS:
        for name, contender in PEERS.items():
            if entry := _best_entry(name, contender, instance, factor, error_of, limit):
                peers[name] = entry
        if peers:
            break
    return Race(ours, peers, limit)


def checker(instance: Instance, factor: float | None) -> Callable[[Reply], float]:
    """A function that gives a reply's error, by Bellman residuals that scipy computes from the arrays."""

    def implied(values: np.ndarray) -> tuple[np.ndarray | float, float]:
        """The gain or the values that one Bellman step on `values` points to, and how far off they can be."""
        ahead = instance.cost + (factor or 1.0) * (instance.transitions @ values)
        residual = np.minimum.reduceat(ahead, instance.first_pair[:-1]) - values
        middle, radius = (residual.max() + residual.min()) / 2, np.ptp(residual) / 2
        if factor is None:
            return middle, radius
        return values + residual + middle * factor / (1 - factor), radius * factor / (1 - factor)

    truth, doubt = implied(solved(mdp.Model.from_pairs(*instance), factor, TOLERANCE / 100).values)
    if doubt > TOLERANCE / 10:
        raise RuntimeError(f"the reference is only good to {doubt:.1g}")

    def error_of(reply: Reply) -> float:
        readings: list = [] if reply.gain is None else [reply.gain]
        if reply.values is not None:  # a solver that stops on the span may leave its values a constant off
            values = np.asarray(reply.values)
            readings += [implied(values)[0]] + ([] if factor is None else [values])
        return min(float(np.max(abs(reading - truth))) for reading in readings)

    return error_of


def _best_entry(
    name: str,
    contender: Contender,
    instance: Instance,
    factor: float | None,
    error_of: Callable[[Reply], float],
    limit: float | None,
) -> Entry | None:
    warm_ups, best = contender(garnet(200), factor), None
    if name == "QuantEcon":  # compile here once, and not in each child
        for warm_up in warm_ups.values():
            warm_up()
    before = resident()
    calls = contender(instance, factor)
    model_size = max(resident() - before, 0)
    for setting, call in calls.items():
        run = measure(call, warm_ups[setting], 1.5 * best.seconds if best else limit, name not in _NOT_REPEATABLE)
        if run and (error := error_of(run.result)) <= TOLERANCE and not (best and best.seconds < run.seconds):
            best = Entry(name, setting, run.seconds, model_size + run.memory, error)
    return best
