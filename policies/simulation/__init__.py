"""Seeded simulation of a model of any kind, under any rule and criterion, with confidence intervals."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

import mdp
from discretize import InspectedUnits, KOutOfN, Process, System
from discretize.chain.embedded import embedded_model
from discretize.chain.levels import NotFiniteError, grids
from discretize.graph.exploration import explore
from discretize.graph.nodes import Chooser, Graph, UnexploredError
from mdp.compiled import interruptible
from policies import processes, systems
from policies.finite import numbered
from policies.optimum import AnyModel, Criterion, check_average
from policies.reduced import chances_of
from policies.simulation import finite, inspected, redundancy, runs, wear
from policies.simulation.intervals import Interval, check_count, check_seeding, replicate
from policies.simulation.windows import Windows

__all__ = ["Interval", "replicate", "simulate"]

_GRAIN = 0.04


@interruptible()
def simulate(
    model: AnyModel,
    policy: object,
    seed: int = 0,
    *,
    steps: int = 100_000,
    replications: int = 40,
    confidence: float = 0.99,
    criterion: Criterion | None = None,
    precision: float = 0.006,
    horizon: float | None = None,
    levels: Sequence[float] = (),
    progress: Callable[[int, int], None] | None = None,
    per_event: Mapping[str, float] | None = None,
) -> dict[str, Interval]:
    """Run a model under a policy, with its true laws and no grid, as an independent check of the computed figures.

    A description is run until the value's interval is within `precision` of it, or about `steps * replications`
    transitions are used up. For the long run of a finite model, or of wear beside ages that nothing looks at, each
    replication warms up for a tenth of `steps` and then counts that many.

    Parameters
    ----------
    model : Process, System, InspectedUnits, KOutOfN, mdp.Model or mdp.ComponentModel
    policy : Policy, function, dict or array
        Whatever `evaluate` takes for that model; for a finite one also whatever `mdp.evaluate` takes.
    seed : int
        The same seed gives the same intervals.
    steps, replications : int
    confidence : float
    criterion : optional
        By default a process's own, or else `mdp.Average()`.
    precision : float
        The relative half-width at which a description's runs may stop; 0 uses all the transitions.
    horizon, levels : float and sequence of float, optional
        Also give the chance, in steady state, that the cost or reward per time over the horizon is at most each level,
        as "P(loss <= level)". This is for a `Process`, a `System` or a `KOutOfN`.
    progress : callable, optional
        For a `KOutOfN`, called with the replications done and their number.
    per_event : dict, optional
        For a process with continuous variables, in the long run: how much one rare event adds to a measure. Its
        interval then allows for as many as could have been missed, and has an upper end even if no run met one.

    Returns
    -------
    dict of Interval
        For "value" and for each measure.

    Raises
    ------
    mdp.InputError
        If no time passes under the policy, or it never reaches the goal.

    Examples
    --------
    >>> import policies
    >>> from experiments.gallery import opportunistic
    >>> parts = opportunistic.model()
    >>> best = policies.optimise(parts)
    >>> best.value in policies.simulate(parts, best.policy)["value"]
    True
    """
    check_count("steps", steps, 1)
    check_seeding(seed, replications, confidence)
    windows, seeding = Windows(horizon, levels), (seed, replications, confidence)
    if horizon and (bool(getattr(policy, "lottery", None)) or not isinstance(model, Process | System | KOutOfN)):
        raise mdp.InputError("a horizon needs one rule for a Process, a System or a KOutOfN; see loss_distribution")
    if isinstance(model, InspectedUnits | KOutOfN):
        check_average(model, criterion)
        if isinstance(model, KOutOfN):
            return redundancy.long_run(model, steps, windows, *seeding, progress=progress)
        return inspected.long_run(model, getattr(policy, "policy", policy), steps, *seeding)
    if isinstance(model, mdp.Model | mdp.ComponentModel):
        chosen = numbered(model, policy, criterion)
        if isinstance(model, mdp.ComponentModel):
            model, chosen = model.under(chosen), np.zeros(model.n_states, np.intp)
        if criterion is None or isinstance(criterion, mdp.Average):
            return finite.long_run(model, chosen, seed, steps=steps, replications=replications, confidence=confidence)
        found = finite.totals(model, chosen, criterion, seed, max(steps * replications // 100, 100), confidence)
        if isinstance(criterion, mdp.Discounted) and model.measures:
            return (
                finite.long_run(model, chosen, seed, steps=steps, replications=replications, confidence=confidence)
                | found
            )
        return found
    if lottery := getattr(policy, "lottery", ()):
        level = 1 - (1 - confidence) / len(lottery)
        parts = [
            (
                p,
                simulate(
                    model, own, seed, steps=steps, replications=replications, confidence=level, criterion=criterion
                ),
            )
            for p, own in lottery
        ]
        return {name: _mean([(p, part[name]) for p, part in parts], confidence) for name in parts[0][1]}
    if isinstance(model, System):
        graph, rule = systems.graph_of(model, criterion, 1, getattr(policy, "policy", policy))  # type: ignore[arg-type]
        return _run(graph, rule, np.random.default_rng(seed), steps * replications, confidence, precision, windows)
    if not isinstance(model, Process):
        raise mdp.InputError(f"the model is {model!r:.60}; give a Process, a System or a finite model")
    graph, rule = processes.graph_of(model, criterion, "wait" if policy is None else policy)
    rng = np.random.default_rng(seed)
    if not (graph.total or graph.discount or horizon):
        with suppress(NotFiniteError):
            if graph.dimension:
                return wear.long_run(graph, rule, rng, steps, replications, confidence, per_event)
            built = embedded_model(graph, 0.0, *grids(graph))
            chances = chances_of(built, rule)
            return finite.long_run(
                built.model, chances, seed, steps=steps, replications=replications, confidence=confidence
            )
    return _run(graph, rule, rng, steps * replications, confidence, precision, windows, per_event)


def _run(
    graph: Graph,
    rule: Chooser,
    rng: Any,
    most: int,
    confidence: float,
    precision: float,
    windows: Windows,
    per_event: Any = None,
) -> dict[str, Interval]:
    graph.grain = _GRAIN
    while True:
        try:
            chances = runs.chances(graph, rule, rng, most, confidence, windows) if windows.horizon else {}
            return _explored_run(graph, rule, rng, most, confidence, precision, per_event) | chances
        except UnexploredError:
            explore(graph)


def _explored_run(
    graph: Graph, rule: Chooser, rng: Any, most: int, confidence: float, precision: float, per_event: Any = None
) -> dict[str, Interval]:
    if not (graph.total or graph.discount):
        return runs.long_run(graph, rule, rng, most, confidence, precision, per_event)
    found = runs.totals(graph, rule, rng, most, confidence, precision)
    if graph.total or not graph.measures:
        return found
    return runs.long_run(graph, rule, rng, most, confidence, precision) | {"value": found["value"]}


def _mean(parts: list[tuple[float, Interval]], confidence: float) -> Interval:
    estimate, *ends = (
        sum(weight * getattr(part, key) for weight, part in parts) for key in ("estimate", "low", "high")
    )
    return Interval(estimate, min(ends), max(ends), confidence)
