"""The two units as a process. `first` and `second` are the jobs in the workshop, if any; with both, it is down."""

import warnings
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

import discretize
import mdp
from discretize import Continuous, Distribution, PhaseType, Process, exponential, fit_three_moments, fit_two_moments
from experiments.systems.preventive_repair.spec import ChainWear, Spec

MOST_FITTED_PHASES = 10
MOST_PHASES = 50

Job = str | None


def describe(spec: Spec) -> Process:
    """With one facility a job is a whole repair, named by its kind. With two it is a phase, as `phases` names them."""
    forms = phase_forms(spec)
    for kind, (form, kept) in forms.items():
        if kept:
            warnings.warn(
                f"{kind}_repair: two facilities need phase-type repairs of at most {MOST_PHASES} phases, so "
                f"{len(form.initial)} phases were fitted to {kept}. The error shown leaves the fit out; "
                "`sojourn simulate` runs the true distribution",
                stacklevel=2,
            )
    return plant(spec, {kind: form for kind, (form, _) in forms.items()})


def plant(spec: Spec, forms: Mapping[str, PhaseType], true: Collection[str] = ()) -> Process:
    """The repairs in `forms` go phase by phase, and the others whole.

    Those named in `true` end by their true law, and seem to spend the mean time in each of the form's phases in turn.
    """
    laws: dict[Job, Distribution] = {**spec.repairs}  # type: ignore[dict-item]
    onward: dict[Job, list[tuple[float, Job]]] = {kind: [(1.0, None)] for kind in laws}
    starts = {kind: [(1.0, kind)] for kind in spec.repairs}
    seeming: dict[Job, tuple[float, str]] = {}
    for kind, form in forms.items():
        starts[kind] = list(zip(form.initial.tolist(), names := phases(kind, form), strict=True))
        for job, rates, own in zip(
            names, np.c_[form.generator, form.exit_rates], form.generator.diagonal(), strict=True
        ):
            laws[job] = exponential(mean=-1 / own)
            onward[job] = [
                (rate / -own, then) for rate, then in zip(rates.tolist(), [*names, None], strict=True) if rate > 0
            ]
        if kind in true:
            seeming |= {job: (laws[job].mean, then) for job, then in pairwise(names)}
            starts[kind] = [(1.0, names[0])]
            laws, onward = laws | dict.fromkeys(names, laws[kind]), onward | dict.fromkeys(names, onward[kind])

    def up(first: Job, second: Job) -> bool:
        return not (first and second)

    def busy(first: Job, second: Job) -> bool:
        return bool(first or second)

    def holding(first: Job, second: Job, renewed: bool) -> dict[str, Any]:
        """Jobs move up in the queue, or are put in order, unless each has a facility and an age of its own."""
        if not true:
            jobs = [job for job in (first, second) if job]
            first, second, *_ = *(sorted(jobs) if forms else jobs), None, None
        return {"first": first, "second": second} | ({"wear": 0} if renewed else {})

    def taken_out(kind: str) -> dict[str, Any]:
        def then(first: Job, second: Job) -> list[tuple[float, dict[str, Any]]]:
            return [(p, holding(first or job, job if first else second, True)) for p, job in starts[kind]]

        return {"then": then, "measures": {"breakdown_rate": busy, f"{kind}_rate": 1}}

    failure_wear = spec.wear.failure_wear
    pair = Process(wear=Continuous(0, 0, 2 * failure_wear), first=None, second=None)
    if isinstance(spec.wear, ChainWear):
        pair.chain_wear("wear", spec.wear.generator, when=up)
    else:
        pair.gamma_wear("wear", shape_rate=spec.wear.parameters[0], scale=spec.wear.parameters[1], when=up)
    pair.action("repair", when=up if spec.facilities == 2 else lambda first: not first, **taken_out("preventive"))
    pair.event("failure", as_soon_as=lambda wear: wear >= failure_wear, when=up, **taken_out("emergency"))
    pair.event(
        "first",
        after=lambda first: laws[first],
        when=lambda first: bool(first),
        then=lambda first, second: [(p, holding(job, second, bool(second))) for p, job in onward[first]],
    )
    pair.event(
        "second",
        after=lambda second: laws[second],
        when=lambda second: bool(second) and spec.facilities == 2,
        then=lambda first, second: [(p, holding(first, job, bool(first))) for p, job in onward[second]],
    )
    if true:
        pair.event(
            "phase",
            after=lambda first, second: seeming[first or second][0],
            when=lambda first, second: up(first, second) and (first or second) in seeming,
            then=lambda first, second: {"first" if first else "second": seeming[first or second][1]},
        )
    pair.accrue(reward=up, unavailability=lambda first, second: not up(first, second))
    pair.accrue(facility_use=lambda first, second: min((bool(first) + bool(second)) / spec.facilities, 1))
    return pair


def phases(kind: str, form: PhaseType) -> list[str]:
    return [f"{kind}_phase_{number}" for number in range(1, len(form.initial) + 1)]


def phase_forms(spec: Spec) -> dict[str, tuple[PhaseType, str]]:
    return {kind: phase_form(kind, time) for kind, time in spec.repairs.items() if spec.facilities == 2}


def phase_form(kind: str, repair: Distribution) -> tuple[PhaseType, str]:
    """The repair's own phases, or else a fit and what that keeps."""
    exact = discretize.phase_type(repair)
    if exact is not None and len(exact.initial) <= MOST_PHASES:
        return exact, ""
    if not np.isfinite(repair.cv2):
        raise mdp.InputError(f"{kind}_repair has no finite variance, so no phases fit it; use facilities = 1")
    if repair.cv2 > 1 and np.isfinite(repair.moment(3)):
        form, kept = fit_three_moments(*(repair.moment(order) for order in (1, 2, 3))), "its first three moments"
    elif repair.cv2 >= 1 / MOST_FITTED_PHASES:
        form, kept = fit_two_moments(repair.mean, repair.cv2), "its mean and variance"
    else:
        form = fit_two_moments(repair.mean, 1 / MOST_FITTED_PHASES)
        kept = f"its mean, but with cv2 = {form.cv2:.3g} in place of {repair.cv2:.3g}"
    return form, kept
