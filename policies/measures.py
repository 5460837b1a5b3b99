"""Long-run figures under a policy, and the moments of its up and down times."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mdp
from mdp.arrays import Bools, Floats

Powers = Callable[[int], tuple[Floats, mdp.Transitions]]
"""For a power k: each pair's k-th moment of duration, and its transitions weighted by that power of the duration."""


def long_run(model: mdp.Model, policy: Any) -> dict[str, float]:
    """Each of the model's measures per unit of time, in the long run from its initial state."""
    visits = mdp.occupation(model, policy)
    return {name: float(visits @ amounts) for name, amounts in model.measures.items()}


def period_moments(model: mdp.Model, policy: Any, states: str | ArrayLike, order: int = 2) -> list[float]:
    """The raw moments, from the first to `order`, of an unbroken stay in `states`: a label or a mask over the states.

    Sojourn times are exponential in a model from rates and constant in any other. The moments are infinite if the
    long run never leaves the states, and NaN if it never sees them.
    """
    if isinstance(states, str) and states not in model.labels:
        raise mdp.InputError(f'the model has no label "{states}"; its labels are: {", ".join(model.labels) or "none"}')
    inside = np.asarray(model.labels[states] if isinstance(states, str) else states)
    if inside.dtype != bool or inside.shape != (model.n_states,):
        raise mdp.InputError(f"`states` must be a label, or one True or False for each of the {model.n_states} states")

    def powers(power: int) -> tuple[Floats, mdp.Transitions]:
        return model.time**power * (math.factorial(power) if model.exponential else 1), model.transitions

    return stay_moments(model, policy, mdp.occupation(model, policy), inside, order, powers)


def stay_moments(
    model: mdp.Model, policy: Any, visits: Floats, inside: Bools, order: int, powers: Powers, rarest: float = 0.0
) -> list[float]:
    """The moments of a stay, given the long-run `visits` to each pair. Stays rarer than `rarest` a step do not count.

    A stay is its first step plus the rest, so by the binomial theorem its k-th power is the rest's k-th power plus
    terms of lower order. Those terms are a cost per step, and the k-th moment is their total until the stay ends.
    """
    within = np.repeat(inside, np.diff(model.first_pair))
    exits = float((visits * within) @ model.transitions.expect((~inside).astype(float)))
    lingers = (visits * within) @ model.transitions.expect(inside.astype(float)) > 0
    if not exits > rarest * visits.sum():
        return [math.inf if visits @ within > visits @ ~within else math.nan] * order
    moments: list[float] = []
    rest: dict[int, Floats] = {}
    for power in range(1, order + 1):
        cost = powers(power)[0].copy()
        for lower, remaining in rest.items():
            moment, transitions = powers(power - lower)
            cost += math.comb(power, lower) * moment * transitions.expect(remaining)
        cost *= within
        moments.append(float(visits @ cost) / exits)
        if power < order and not lingers:
            rest[power] = np.zeros(model.n_states)
        elif power < order:
            costed = replace(model, cost=np.maximum(cost, 0.0), cost_rate=None, maximise=False)
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the floor, if stays are very long
                totals = mdp.evaluate(costed, policy, mdp.Total(until=~inside)).values
            rest[power] = np.where(inside & np.isfinite(totals), totals, 0.0)
    return moments
