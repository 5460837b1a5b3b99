"""A deteriorating system that can be repaired more or less thoroughly: the state in which to restart it."""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

import mdp
import policies
from discretize import Estimate
from experiments.answer import Alternative, Answer, Table
from experiments.systems.restart.spec import Chain, Spec, Structure, availability_of

__all__ = ["Spec", "simulate", "solve"]

SAME = 1e-9
STEPS, RUNS = 300_000, 40
FEW_FAILURES = 30


def solve(spec: Spec, method: str = "auto") -> Answer:
    chain = spec.chain()
    model = decision_model(chain)
    best = policies.best_lottery(model, chain.down, rtol=min(spec.tolerance, 1e-8))
    value, error = availability_of(best.gain, best.error)
    fixed = [1 / (1 + best.fixed[state]) for state in chain.up]
    lottery, others = best.lottery, []
    if spec.rule is not None:
        lottery = policies.Lottery(tuple(chain.up), tuple(spec.rule.probabilities))
        others.append(Alternative("optimum", f"The best restart: {best.lottery}", value, error))
    chances = np.array(lottery.probabilities)
    measures = _with_errors(model, chances)
    availability = measures.pop("availability")
    if spec.rule is not None:
        value, error = availability
    if lottery.structure == "randomised":
        place = int(np.argmax(fixed))
        always, state = _with_errors(model, np.eye(len(fixed))[place])["availability"], chain.up[place]
        others.append(Alternative("best_fixed", f"Always in {state}", *always, {"state": state}))
    others.append(_informed(model, chain, method))
    if spec.structure is not None:
        mean = float(chances @ spec.structure.components)
        measures["components_after_repair"] = Estimate(mean, math.ulp(mean))
        others.append(_installed(spec.structure))
    holds = conditions(chain)
    return Answer(
        "availability",
        value,
        {"solver": error},
        words=[_in_words(lottery, "with" if spec.structure else "in"), _verdict(holds)],
        policy={"restart": lottery},
        measures={name: figure.value for name, figure in measures.items()},
        measure_errors={name: figure.error for name, figure in measures.items() if math.isfinite(figure.error)},
        alternatives=others,
        tables=_tables(spec, chain, lottery, fixed),
        extra={"fixed_restarts": fixed, "conditions": holds},
    )


def decision_model(chain: Chain) -> mdp.Model:
    """The up states, and then the down states, each of which may restart the system in any up state.

    Its clock runs only while the system is up, so the gain is the down time per up time. A relative tolerance on that
    holds for availability and for unavailability alike, however close to zero either is.
    """
    n_down, n_up = chain.repair_means.shape
    leaving = chain.rates.sum(axis=1)
    restarts = sparse.vstack([sparse.eye_array(n_up, n_up + n_down)] * n_down)
    up_time = np.append(1 / leaving, np.zeros(n_down * n_up))
    down_time = np.append(np.zeros(n_up), chain.repair_means)
    return mdp.Model.from_pairs(
        np.append(np.arange(n_up), n_up + np.arange(n_down).repeat(n_up)),
        sparse.vstack([sparse.csr_array(chain.rates / leaving[:, None]), restarts]),
        down_time,
        up_time,
        measures={"down_time": down_time, "failures": 1.0 * (up_time == 0)},
        state_labels=chain.up + chain.down,
        action_labels=["run"] * n_up + chain.up * n_down,
        initial=n_up,
    )


def _policy(model: mdp.Model, chances: np.ndarray) -> np.ndarray:
    return np.append(np.ones(len(chances)), np.tile(chances, model.n_states - len(chances)))


def _with_errors(model: mdp.Model, chances: np.ndarray) -> dict[str, Estimate]:
    """The long-run figures when every repair restarts the system by these chances."""
    found = policies.evaluate(model, _policy(model, chances), tolerance=1e-10, derive=lambda rates: _figures(**rates))
    errors = found.measure_errors
    return {
        name: Estimate(x, errors.get(name, math.nan))
        for name, x in found.measures.items()
        if name not in model.measures
    }


def _figures(down_time: float, failures: float) -> dict[str, float]:
    """From the down time and the failures per up time."""
    return {
        "availability": 1 / (1 + down_time),
        "mean_up_time": 1 / failures,
        "mean_down_time": down_time / failures,
        "breakdown_rate": failures / (1 + down_time),
    }


def simulate(spec: Spec, answer: Answer, seed: int) -> dict[str, policies.Interval]:
    """The same runs on two clocks: one counts all time, for the rates, and one counts failures, for the means."""
    model, lottery = decision_model(spec.chain()), answer.policy["restart"]
    assert isinstance(lottery, policies.Lottery)
    chances, up, down, failures = np.array(lottery.probabilities), model.time, *model.measures.values()

    def per(clock: np.ndarray, **amounts: np.ndarray) -> dict[str, policies.Interval]:
        timed = replace(model, cost=up, time=clock, measures=amounts)
        return policies.simulate(timed, _policy(model, chances), seed, steps=STEPS, replications=RUNS)

    found = per(up + down, breakdown_rate=failures)
    jumps = float(np.sum(mdp.occupation(model, _policy(model, chances))))
    if (expected := STEPS / (jumps * answer.measures["mean_up_time"])) < FEW_FAILURES:
        warnings.warn(
            f"the system fails only about {expected:.2g} times in a run of {STEPS:,} jumps, too seldom for these "
            "intervals to be trusted; the mean times are left out",
            stacklevel=2,
        )
        return found
    means = {"mean_down_time": down}
    if spec.structure is not None:
        means["components_after_repair"] = failures * np.resize(spec.structure.components, model.n_pairs)
    per_failure = per(failures, **means)
    return found | {"mean_up_time": per_failure.pop("value"), **per_failure}


def conditions(chain: Chain) -> dict[str, bool]:
    """Bloch-Mercier's two conditions, either of which makes some fixed restart optimal."""
    if len(chain.down) == 1:
        return {"H1": True, "H2": True}
    extra_repair = np.diff(np.diff(chain.repair_means, axis=0), axis=1)
    extra_repair[np.abs(extra_repair) <= SAME * chain.repair_means.max()] = 0
    worse_failure = np.diff(chain.until_failure[0][:, :0:-1].cumsum(axis=1)[:, ::-1].T, axis=1)
    worse_failure[np.abs(worse_failure) <= SAME] = 0
    opposed = [(way * extra_repair >= 0).all(axis=1) & (way * worse_failure <= 0).all(axis=1) for way in (1, -1)]
    return {"H1": not extra_repair.any(), "H2": bool((opposed[0] | opposed[1]).all())}


def _informed(model: mdp.Model, chain: Chain, method: str) -> Alternative:
    best = policies.optimise(replace(model, measures={}), method=method)
    restarts = {down: best.policy(state=down) or chain.up[0] for down in chain.down}
    described = "Upper bound: the restart may depend on the down state"
    return Alternative("informed", described, *availability_of(best.value, best.error), {"restarts": restarts})


def _installed(structure: Structure) -> Alternative:
    number, availability = structure.best_to_install()
    advice = "as many as possible" if math.isinf(number) else f"{number:,}"
    description = f"Best number to install, with complete repairs: {advice}"
    return Alternative("best_to_install", description, *availability, {"components": number})


def _in_words(lottery: policies.Lottery, preposition: str) -> str:
    drawn = [(state, p) for state, p in zip(lottery.actions, lottery.probabilities, strict=True) if p]
    if len(drawn) == 1:
        return f"After every repair, restart {preposition} {drawn[0][0]}"
    options = [f"{preposition} {state} with probability {p:.4g}" for state, p in drawn]
    return f"After a repair, restart {', '.join(options[:-1])} or {options[-1]}"


def _verdict(holds: dict[str, bool]) -> str:
    if not any(holds.values()):
        return "Neither of the conditions H1 and H2 holds, so a lottery can beat every fixed restart"
    which = (
        "Conditions H1 and H2 hold" if all(holds.values()) else f"Condition {max(holds, key=holds.__getitem__)} holds"
    )
    return f"{which}, so no lottery beats the best fixed restart"


def _tables(spec: Spec, chain: Chain, lottery: policies.Lottery, fixed: list[float]) -> dict[str, Table]:
    if spec.structure is not None:
        counts = spec.structure.components[::-1].astype(int).tolist()
        columns = {"components after repair": counts, "availability": fixed[::-1]}
        return {"fixed_restarts": Table("Each fixed restart", columns, plot="availability")}
    tables = {"fixed_restarts": Table("Each fixed restart", {"state": lottery.actions, "availability": fixed})}
    if len(fixed) > 1:
        tables["mixing"] = _mixing(chain, lottery, fixed)
    return tables


def _mixing(chain: Chain, lottery: policies.Lottery, fixed: list[float]) -> Table:
    """Availability along the line from the lottery's likeliest state, through the lottery, to its other states."""
    rest = np.array(lottery.probabilities)
    likeliest = int(rest.argmax())
    always = np.eye(1, len(rest), likeliest)[0]
    rest[likeliest] = 0
    if not rest.any():
        rest[np.argmax(np.where(always, -np.inf, fixed))] = 1
    shares = np.linspace(0, 1, 21).tolist()
    curve = [chain.availability(share * always + (1 - share) * rest / rest.sum()) for share in shares]
    partners = " and ".join(np.array(lottery.actions)[rest > 0])
    return Table(
        f"Mixing {lottery.actions[likeliest]} with {partners}",
        {f"probability of {lottery.actions[likeliest]}": shares, "availability": curve},
        plot="availability",
    )
