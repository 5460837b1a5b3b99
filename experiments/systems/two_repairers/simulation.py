"""The physical system, with a clock for the working unit, the repair and the patience time."""

import math

import numba
import numpy as np

import policies
from experiments.answer import Answer
from experiments.systems.two_repairers.spec import Spec
from mdp.arrays import Bools, Floats

JOBS = 100_000


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, policies.Interval]:
    levels = np.arange(spec.spares + 2)
    if spec.rule is None:
        call, keep = (_takes(answer.policy[action], action, levels) for action in ("call", "keep"))
    else:
        call, keep = levels > spec.spares, np.full(len(levels), spec.rule.expert_stays)

    def patience(rng: np.random.Generator) -> Floats:
        if spec.rule is None:
            return np.full(JOBS + 1, math.inf)
        if isinstance(spec.rule.patience, str):
            return np.full(JOBS + 1, answer.extra["rule"]["patience"])
        return spec.rule.patience.distribution.sample(rng, JOBS + 1)

    def run(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
        lives, regular, expert = (
            time.distribution.sample(rng, JOBS + len(levels))
            for time in (spec.lifetime, spec.regular.repair, spec.expert.repair)
        )
        time, *totals = _operate(lives, regular, expert, patience(rng), call, keep)
        amounts = dict(zip(("availability", "regular_busy", "expert_busy", "trip_rate"), totals, strict=True))
        return {name: (amount, time) for name, amount in {"value": spec.profit(amounts), **amounts}.items()}

    return policies.replicate(run, seed)


def _takes(rule: policies.Rule, action: str, levels: np.ndarray) -> Bools:
    assert isinstance(rule, policies.Regions)
    return np.array(rule.actions)[rule.region(levels)] == action


@numba.njit(cache=True)
def _operate(lives: Floats, regular: Floats, expert: Floats, patience: Floats, call: Bools, keep: Bools) -> Floats:
    """The time in all, up, and with each repairer at work, and the trips, over the last nine tenths of the jobs."""
    totals = np.zeros(5)
    units, jobs = len(call) - 1, len(patience) - 1
    failed = repaired = 0
    hers = False
    life, repair, clock = lives[0], math.inf, math.inf
    while repaired < jobs:
        step = min(life, repair, clock)
        counted = repaired >= jobs // 10
        if counted:
            totals[0] += step
            totals[1] += step * (failed < units)
            totals[3 if hers else 2] += step * (failed > 0)
        life, repair, clock = life - step, repair - step, clock - step
        dismissed = False
        if life == 0:
            failed += 1
            life = lives[repaired + failed] if failed < units else math.inf
            fresh = failed == 1
        elif repair == 0:
            if failed == units:
                life = lives[repaired + failed]
            failed, repaired, fresh = failed - 1, repaired + 1, True
            dismissed = hers and not (failed > 0 and keep[failed])
            hers = hers and not dismissed
        else:
            fresh = False
        if fresh and failed == 0:
            repair = clock = math.inf
        elif fresh:
            repair, clock = (expert[repaired], math.inf) if hers else (regular[repaired], patience[repaired])
        if failed > 0 and not hers and (clock == 0 or (call[failed] and not dismissed)):
            hers, repair, clock = True, expert[repaired], math.inf
            totals[4] += counted
    return totals
