"""The preventive-repair pair, event by event. It shares nothing with the description that the product solves."""

import numpy as np
from scipy.linalg import block_diag

from discretize import phase_type
from experiments.systems.preventive_repair.spec import ChainWear
from policies import Regions, replicate

LIVES = 600
WARM_UP = 20
RESOLUTION = 1e-2
"""The moment at which a gamma process passes a level is found to this many times `1 / shape_rate`."""


def simulate(spec, answer):
    """With two facilities the repairs must be phase-type."""
    times = spec.repairs
    forms = {kind: phase_type(time) for kind, time in times.items() if spec.facilities == 2}
    ends, repairs = _tabulated([*answer.policy.values(), *[Regions("wear", ("run",))] * (not forms)], spec)
    if isinstance(spec.wear, ChainWear):
        wear = np.cumsum(np.triu(spec.wear.generator, 1), axis=1), 0.0, 0.0
    else:
        wear = np.empty((0, 0)), *spec.wear.parameters

    def run(rng):
        jobs = _jobs(rng, times, forms)
        up, down, breakdowns, preventive, work = _run(rng, wear, ends, repairs, jobs, spec.facilities)
        return {
            "value": (up, up + down),
            "unavailability": (down, up + down),
            "breakdown_rate": (breakdowns, up + down),
            "preventive_rate": (preventive, up + down),
            "emergency_rate": (LIVES - WARM_UP - preventive, up + down),
            "mean_up_time": (up, breakdowns),
            "mean_down_time": (down, breakdowns),
            "facility_use": (work / spec.facilities, up + down),
        }

    return replicate(run, 1, replications=20)


def _tabulated(rules, spec):
    """For each decision, the wear at which each region ends, and whether it repairs."""
    ends = np.full((len(rules), max(len(rule.actions) for rule in rules)), float(spec.wear.failure_wear))
    repairs = np.zeros(ends.shape, dtype=bool)
    order = slice(None, None, -1 if getattr(spec.wear, "falls", False) else 1)
    for row, rule in enumerate(rules):
        ends[row, : len(rule.boundaries)] = spec.wear.wear_at(np.array(rule.boundaries, float))[order]
        repairs[row, : len(rule.actions)] = np.array(rule.actions)[order] == "repair"
    return ends, repairs


def _jobs(rng, times, forms):
    """For each kind of repair and each life, the time that the job would spend in each phase."""
    if not forms:
        return np.array([time.sample(rng, LIVES) for time in times.values()])[:, :, None]
    return block_diag(*(_paths(rng, form) for form in forms.values())).reshape(2, LIVES, -1)


def _paths(rng, form):
    """The time in each phase, for a form whose phases come in order, as those of every spec and fit do."""
    count, rates = len(form.initial), -form.generator.diagonal()
    onward = np.column_stack([np.triu(form.generator, 1), form.exit_rates]) / rates[:, None]
    at, paths = rng.choice(count, LIVES, p=form.initial), np.zeros((LIVES, count))
    for phase in range(count):
        here = np.flatnonzero(at == phase)
        paths[here, phase] = rng.exponential(1 / rates[phase], len(here))
        at[here] = rng.choice(count + 1, len(here), p=onward[phase])
    return paths


def _run(rng, wear, ends, repairs, jobs, facilities):
    """The up time, the down time, the breakdowns, the preventive repairs and the repair work in one run."""
    other = np.zeros(jobs.shape[2])
    for life in range(jobs.shape[1]):
        if life in (0, WARM_UP):
            up, down, breakdowns, preventive, work = 0.0, 0.0, 0, 0, 0.0
        worked, failed = _work(rng, wear, ends, repairs, other)
        job, waiting = jobs[int(failed), life].copy(), other.sum()
        up, preventive, work = up + worked, preventive + (not failed), work + job.sum()
        if waiting > 0 and facilities == 2:
            if job.sum() < waiting:
                job, waiting = other, job.sum()
            done = np.cumsum(job)
            job = np.minimum(job, np.maximum(done - waiting, 0.0))
        other, down, breakdowns = job, down + waiting, breakdowns + (waiting > 0)
    return up, down, breakdowns, preventive, work


def _work(rng, wear, ends, repairs, other):
    """How long a new unit works, and whether it ends by failing. The time is taken off the `other` unit's job."""
    chain, shape_rate, scale = wear
    level, worked, phase = 0.0, 0.0, 0
    while level < ends[0, -1]:
        while phase < len(other) and other[phase] == 0:
            phase += 1
        decision, most = (phase + 1, other[phase]) if phase < len(other) else (0, np.inf)
        region = np.searchsorted(ends[decision], level, side="right")
        if repairs[decision, region]:
            return worked, False
        if len(chain):
            level, time = _jump(rng, chain[int(level)], level, most)
        else:
            level, time = _passage(rng, shape_rate, scale, level, ends[decision, region], most)
        worked += time
        if decision:
            other[phase] -= time
    return worked, True


def _jump(rng, running_rates, level, most):
    """The chain's next level and the time until then, unless the time `most` comes first."""
    time = rng.exponential() / running_rates[-1]
    if time >= most:
        return level, most
    return float(np.searchsorted(running_rates, rng.random() * running_rates[-1], side="right")), time


def _passage(rng, shape_rate, scale, level, goal, most):
    """The gamma process for up to the time `most`, stopped if it passes `goal`: its level, and the time it ran.

    It goes forward in small steps, where the product bisects a bridge.
    """
    span = min(most, ((goal - level) / scale + 2) / shape_rate)
    count = 1 + int(shape_rate * span / RESOLUTION)
    path = level + scale * np.cumsum(rng.standard_gamma(shape_rate * span / count, count))
    first = np.searchsorted(path, goal)
    return (path[-1], span) if first == count else (path[first], (first + 0.5) * span / count)
