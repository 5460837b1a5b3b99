"""`InspectedUnits` from inspection to inspection, with their true wear, under a policy that is a table over a grid."""

from typing import Any

import numpy as np

from discretize import GammaProcess, InspectedUnits
from mdp.arrays import Floats, Ints
from mdp.compiled import kernel
from policies.inspected import Replacements, by_limits
from policies.simulation.intervals import Interval, replicate


def long_run(units: InspectedUnits, rule: Any, steps: int, *seeding: Any) -> dict[str, Interval]:
    """Each unit is taken to be at its nearest level in the table. `seeding` is as `replicate` takes it."""
    table, count = rule if isinstance(rule, Replacements) else by_limits(units, rule), len(units.wear)
    cuts = tuple(np.append((own[1:] + own[:-1]) / 2, top) for own, top in zip(table.levels, units.tops, strict=True))
    size = max((len(wear) for wear in units.wear if not isinstance(wear, GammaProcess)), default=0)
    gammas, chains, sets = np.zeros((count, 2)), np.ones((count, size, size)), table.sets.ravel().astype(np.uint32)
    for unit, wear in enumerate(units.wear):
        if isinstance(wear, GammaProcess):
            gammas[unit] = wear.shape_rate * units.interval, wear.scale
        else:
            chains[unit, : len(wear), : len(wear) - 1] = np.cumsum(wear, axis=1)[:, :-1]

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        setups, replaced = _inspect(rng, gammas, chains, cuts, sets, steps)
        totals = {
            "value": units.setup_cost * setups + np.sum(units.costs * replaced),
            "setup_rate": setups,
            "preventive_rate": replaced[:, 0].sum(),
            "failure_rate": replaced[:, 1].sum(),
        }
        return {name: (total, steps * units.interval) for name, total in totals.items()}

    rare = {"value": units.setup_cost + units.costs.max(), "preventive_rate": 1, "failure_rate": 1}
    return replicate(run, *seeding, per_event=rare)


@kernel
def _inspect(
    rng: np.random.Generator, gammas: Floats, chains: Floats, cuts: tuple[Floats, ...], sets: Ints, steps: int
) -> tuple[int, Floats]:
    """The set-ups, and each unit's preventive and failure replacements, after a tenth as many steps of warming up."""
    count = len(gammas)
    wear, setups, replaced = np.zeros(count), 0, np.zeros((count, 2))
    for step in range(-(steps // 10), steps):
        state = 0
        for unit in range(count):
            if gammas[unit, 0]:
                wear[unit] += rng.gamma(gammas[unit, 0], gammas[unit, 1])
            else:
                wear[unit] = np.searchsorted(chains[unit, int(wear[unit])], rng.random(), side="right")
            state = state * (len(cuts[unit]) + 1) + np.searchsorted(cuts[unit], wear[unit], side="right")
        setups += step >= 0 and sets[state] > 0
        for unit in range(count):
            if sets[state] >> (count - 1 - unit) & 1:
                replaced[unit, int(wear[unit] >= cuts[unit][-1])] += step >= 0
                wear[unit] = 0.0
    return setups, replaced
