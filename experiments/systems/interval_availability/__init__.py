"""k units out of n work, with ample repair: the distribution of the capacity that is lost in an interval."""

import math
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import mdp
import policies
from discretize import KOutOfN, Process
from experiments.answer import Alternative, Answer, Table
from experiments.runtime.progress import counted_progress, refinement_progress
from experiments.systems.interval_availability import approximation
from experiments.systems.interval_availability.spec import Spec

__all__ = ["Spec", "describe", "simulate", "solve"]

MEANS = ("value", "mean_up_time", "mean_down_time")
MOST_TRANSIENT_STATES = 3_000
MOST_WORK = 1.2e11
"""The multiplications, of about a minute, past which the distribution is simulated and not inverted."""
LIVES = 200_000
CONFIDENCE = 0.999
SEED = 2**40 + 1987
"""Unlike any that a user would give, so that `sojourn simulate` stays an independent check."""

SOURCES = {"exact": "solver", "discretised": "discretisation", "simulated": "simulation"}
METHODS = {
    "exact": "Exact",
    "discretised": "From a discretisation of the running times",
    "simulated": f"Simulated, with {CONFIDENCE:.1%} intervals",
}


class Found(NamedTuple):
    """A figure, how far it may be off, and how it was come by: "exact", "discretised" or "simulated"."""

    value: float
    error: float
    method: str


def _units(spec: Spec) -> KOutOfN:
    return KOutOfN(spec.k, spec.n, spec.lifetime.distribution, spec.repair.distribution)


def describe(spec: Spec) -> Process:
    return _units(spec).process()


def simulate(spec: Spec, answer: Answer | None, seed: int, confidence: float = 0.99) -> dict[str, policies.Interval]:
    with counted_progress("simulating", "runs") as progress:
        asked: dict[str, Any] = {"horizon": spec.horizon, "levels": [*spec.chances.values()], "progress": progress}
        return policies.simulate(_units(spec), None, seed, steps=LIVES, confidence=confidence, **asked)


def solve(spec: Spec, method: str = "auto", cells: int | None = None) -> Answer:
    units, found, history = _units(spec), dict[str, Found](), tuple[tuple[int, float], ...]()
    model = None
    # What has no deterministic method, or none that converges, is simulated.
    with suppress(mdp.InputError, mdp.ConvergenceError), refinement_progress() as progress:
        result = policies.evaluate(units, None, tolerance=spec.tolerance, method=method, progress=progress, cells=cells)
        model = result.model
        history, how = result.convergence, "discretised" if result.convergence else "exact"
        found = {name: Found(x, result.measure_errors.get(name, math.nan), how) for name, x in result.measures.items()}
        found["value"] = Found(result.value, result.error, how)
    found |= _exact_chances(spec, units)
    if missing := [name for name in (*MEANS, *spec.chances) if name not in found]:
        simulated = _simulated(spec, "value" in missing)
        found |= {name: simulated[name] for name in missing}
    loss, measures = found["value"], {name: found[name] for name in (*MEANS[1:], *spec.chances)}
    on_off = approximation.on_off(spec, *(found[name].value for name in MEANS))
    details: dict[str, Any] = {
        "mean_up_time": on_off.up,
        "mean_down_time": on_off.down,
        "loss_while_down": on_off.depth,
    }
    extra: dict[str, Any] = {"methods": {name: found[name].method for name in MEANS}}
    tables = {}
    if spec.horizon:
        by_fraction = {fraction: found[name] for name, fraction in spec.chances.items()}
        chances = [by_fraction[fraction] for fraction in spec.fractions]
        details["distribution"] = on_off.distribution(spec.horizon, spec.fractions)
        extra["methods"]["distribution"] = chances[0].method
        extra |= {
            "horizon": spec.horizon,
            "fractions": spec.fractions,
            "distribution": [chance.value for chance in chances],
            "distribution_errors": [chance.error for chance in chances],
        }
        rising = sorted(by_fraction)
        columns = {
            "fraction": rising,
            chances[0].method: [by_fraction[fraction].value for fraction in rising],
            "on-off approximation": on_off.distribution(spec.horizon, rising),
        }
        title = f"chance that at most a fraction is lost in a time of {spec.horizon:g}"
        tables["distribution"] = Table(title, columns, "probability")
    error = None if (spec.k, spec.n) == (1, 2) else loss.error  # any other has the system's own loss
    described = f"The on-off approximation (up {on_off.up:.4g}, down {on_off.down:.4g})"
    return Answer(
        "long-run loss of capacity",
        loss.value,
        {SOURCES[loss.method]: loss.error},
        words=_words(spec, found),
        measures={name: figure.value for name, figure in measures.items()},
        measure_errors={name: figure.error for name, figure in measures.items() if math.isfinite(figure.error)},
        alternatives=[Alternative("approximation", described, on_off.loss, error, details)],
        convergence=history,
        tables=tables,
        extra=extra,
        model=model,
    )


def _exact_chances(spec: Spec, units: KOutOfN) -> dict[str, Found]:
    if not (spec.horizon and (chain := units.chain(MOST_TRANSIENT_STATES))):
        return {}
    try:
        with counted_progress("inverting", "fractions") as progress:
            levels = [*spec.chances.values()]
            found = policies.loss_distribution(
                chain, [0] * chain.n_states, spec.horizon, levels, max_work=MOST_WORK, progress=progress
            )
    except mdp.ConvergenceError:
        warnings.warn(
            "the chain is too stiff or large for an exact distribution over this horizon, so it is simulated",
            stacklevel=2,
        )
        return {}
    chances = zip(spec.chances, found.probabilities.tolist(), strict=True)
    return {name: Found(chance, found.error, "exact") for name, chance in chances}


def _simulated(spec: Spec, for_means: bool) -> dict[str, Found]:
    intervals = simulate(spec, None, SEED, CONFIDENCE)
    up = intervals["mean_up_time"]
    if for_means and not up.half_width < up.estimate / 4:
        warnings.warn(
            "the simulation met few breakdowns or none, so its intervals are rough; "
            "with phase-type lives and repairs the answer is exact however rare they are",
            stacklevel=2,
        )
    return {name: Found(interval.estimate, interval.half_width, "simulated") for name, interval in intervals.items()}


def _words(spec: Spec, found: dict[str, Found]) -> list[str]:
    up, down = found["mean_up_time"].value, found["mean_down_time"].value
    spells = f"runs at full capacity for {up:.4g} on average, then below it for {down:.4g}"
    words = [f"The {spec.k}-out-of-{spec.n} system {spells if math.isfinite(up) else 'was never found short'}"]
    parts = {found["value"].method: ["the long-run loss and the mean times"]}
    if spec.chances:
        parts.setdefault(found[next(iter(spec.chances))].method, []).append("the distribution over the horizon")
    return words + [f"{METHODS[method]}: {', and '.join(what)}" for method, what in parts.items()]
