"""The system as a decision process, and as a chain under a patience rule."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import gammainc, gammaln, xlogy

import discretize
import mdp
from experiments.systems.two_repairers.spec import Spec
from mdp.arrays import Floats


class State(NamedTuple):
    """The number of failed units, and whether the expert is "away", "busy", or just "done" with a job."""

    failed: int
    expert: str


def free_model(spec: Spec) -> mdp.Model:
    """Every choice that the system leaves open. With exponential times nothing is gained by acting between events."""

    def actions(state: State) -> list[str]:
        if state.failed == 0:
            return ["idle"]
        if state.failed > spec.spares and state.expert == "away":
            return ["call"]
        return {"away": ["wait", "call"], "busy": ["work"], "done": ["dismiss", "keep"]}[state.expert]

    def regular(_: State, action: str) -> bool:
        return action in ("wait", "dismiss")

    def expert(_: State, action: str) -> bool:
        return action in ("call", "work", "keep")

    def rates(state: State, action: str) -> dict[State, float]:
        failed, hers = state.failed, expert(state, action)
        repaired = State(failed - 1, "done" if hers and failed > 1 else "away")
        return {
            State(failed + 1, "busy" if hers else "away"): spec.failure_rate * (failed <= spec.spares),
            repaired: spec.expert.rate if hers else spec.regular.rate * (failed > 0),
        }

    shares = {
        "availability": lambda state, _: state.failed <= spec.spares,
        "regular_busy": regular,
        "expert_busy": expert,
    }
    return mdp.from_rates(
        State(0, "away"),
        actions,
        rates,
        reward_rate=lambda *pair: spec.profit(
            {name: share(*pair) for name, share in shares.items()} | {"trip_rate": 0}
        ),
        reward=lambda _, action: -spec.expert.trip_cost * (action == "call"),
        measures=shares,
        counts={"trip_rate": lambda _, action: action == "call"},
    )


class Job(NamedTuple):
    """One job of the regular repairer, by the number of further failures since he began it.

    `time` is the mean time that he works with that many, and `expiry` the chance that patience runs out there.
    """

    time: Floats
    expiry: Floats


def constant_job(spec: Spec, patience: float) -> Job:
    if patience in (0, math.inf):
        return exponential_job(spec, patience)
    failures = np.arange(spec.spares)
    events = (spec.failure_rate + spec.regular.rate) * patience
    return Job(
        exponential_job(spec, math.inf).time * gammainc(failures + 1, events),
        np.exp(xlogy(failures, spec.failure_rate * patience) - gammaln(failures + 1) - events),
    )


def exponential_job(spec: Spec, mean_patience: float) -> Job:
    if mean_patience == 0:
        return Job(np.zeros(spec.spares), np.eye(1, spec.spares)[0])
    leaving = spec.failure_rate + spec.regular.rate + 1 / mean_patience
    time = (spec.failure_rate / leaving) ** np.arange(spec.spares) / leaving
    return Job(time, time / mean_patience)


def general_job(spec: Spec, patience: discretize.Distribution) -> Job:
    rates = np.diag(np.full(spec.spares, spec.failure_rate), 1)
    rates[:-1, -1] += spec.regular.rate
    end, time = discretize.during(rates - np.diag(rates.sum(axis=1)), patience)
    return Job(time[0, :-1], end[0, :-1])


def rule_model(spec: Spec, job: Job, expert_stays: bool) -> mdp.Model:
    """The chain under a patience rule. A whole regular job is one step, because its clock runs on through failures.

    State n is the start of a regular job with n units failed, or for n = 0 no work. State spares + n is the expert
    at work with n failed.
    """
    spares = spec.spares
    size = 2 * spares + 2
    regular, expert = np.arange(1, spares + 1), np.arange(spares + 1, size)
    time, expiry = (np.triu(toeplitz(row)) for row in job)
    rates = np.zeros((size, size))
    rates[0, 1] = rates[expert[:-1], expert[1:]] = spec.failure_rate
    rates[expert, np.append(0, expert[:-1] if expert_stays else regular)] = spec.expert.rate
    sojourn = np.empty(size)
    sojourn[regular] = time.sum(axis=1)
    sojourn[[0, *expert]] = 1 / rates[[0, *expert]].sum(axis=1)
    moves = rates * sojourn[:, None]
    moves[regular] = np.column_stack(
        [spec.regular.rate * time, np.zeros(spares), expiry, spec.failure_rate * time[:, -1]]
    )
    state = np.arange(size)
    measures = {
        "availability": sojourn * (state < size - 1),
        "regular_busy": sojourn * np.isin(state, regular),
        "expert_busy": sojourn * (state > spares),
        "trip_rate": moves[:, expert].sum(axis=1) * (state <= spares),
    }
    return mdp.Model.from_pairs(state, moves, time=sojourn, reward=spec.profit(measures), measures=measures)
