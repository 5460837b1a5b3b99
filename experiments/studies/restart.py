"""Bloch-Mercier: both examples with their figures, Table 1, the two propositions."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import experiments
from experiments.answer import Answer, Table
from experiments.studies import Comparison, Figure, Study
from experiments.systems import restart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SOURCE = 'Bloch-Mercier, "Optimal restarting distribution after repair for a Markov deteriorating system"'
TABLE_1 = "5 6 7 8 9 10 10 11 11 12 12 13 13 14 14 14 15 15 16 16 16 17 17 18 18 18 19 19 19"


def _standby_pair(repair_means: list[list[float]]) -> dict[str, Any]:
    rates = {"up_rates": [[0, 2.1], [20, 0]], "failure_rates": [[0.9, 0], [1, 15]]}
    return {"system": "restart", **rates, "repair_means": repair_means}


def _series_parallel(a: float, b: float, c: float, repair_means: list[list[float]]) -> dict[str, Any]:
    rates = {"up_rates": [[0, c, b], [0, 0, 0], [0, 0, 0]], "failure_rates": [[0, a], [b, a], [c, a]]}
    return {"system": "restart", **rates, "repair_means": repair_means}


SPECS = {
    (1, 1): _standby_pair([[0.01, 0.01], [0.01, 0.01]]),
    (1, 2): _standby_pair([[0.02, 0.01], [0.01, 0.01]]),
    (1, 3): _standby_pair([[0.015, 0.015], [0.025, 0.01]]),
    (2, 1): _series_parallel(1.8, 0.05, 1.85, [[0.005, 0.005, 0.005], [0.01, 0.01, 0.005]]),
    (2, 2): _series_parallel(5, 1, 4, [[0.021, 0.02, 0.001], [0.021, 0.02, 0.021]]),
}
PRINTED: dict[tuple[int, int], dict[str, str]] = {
    (1, 1): {"d": "1 0", "best": "0.9830", "H1": "holds", "second": "0.4773 0.6818"},
    (1, 2): {"d": "0.73 0.27", "best": "0.9746", "fixed": "0.9721 0.9743", "H1": "fails", "H2": "fails"},
    (1, 3): {"d": "0 1", "best": "0.9678", "H2": "holds"},
    (2, 1): {
        "d": "0.4202 0 0.5798",
        "best": "0.9836",
        "fixed": "0.9821 0.9821 0.9821",
        "H2": "fails",
        "second": "0.9796 0.9730 0.4932",
    },
    (2, 2): {"d": "0 0 1", "fixed": "0.8944 0.8929 0.9017", "H2": "holds", "second": "0.8889 0.8333 0.5556"},
}
# Where the printed figures are wrong, the true ones.
TRUE = {
    (1, 2): {"d": "0.6767 0.3233", "best": "0.97465", "fixed": "0.9743 0.9721"},
    (2, 1): {"d": "0.42002 0 0.57998"},
}


def run(quick: bool = False) -> Study:
    answers = {case: experiments.solve(spec) for case, spec in SPECS.items()}
    comparisons = {f"Example {case[0]}, case {case[1]}": _example(case, answer) for case, answer in answers.items()}
    comparisons["Table 1: the best number to install, with k = 5 and r = 0.1"] = _table_1(quick)
    comparisons["Propositions 3 and 4: components to repair, either side of each threshold"] = _propositions()
    comparisons["The matrix G of mean times in each up state"] = [_sign_of_g()]
    informed = {
        "example": [f"{example}, case {case}" for example, case in answers],
        "best fixed": [max(answer.extra["fixed_restarts"]) for answer in answers.values()],
        "best lottery": [answer.value for answer in answers.values()],
        "informed bound": [answer.to_json()["informed"]["value"] for answer in answers.values()],
    }
    tables = {f"figure_{case + 2}": _curve(case, 11 if quick else 101) for case in (1, 2, 3)}
    figures = {
        f"figure_{case + 6}": Figure(
            f"Figure {case + 6}: example 2, case {case}", partial(_surface, case, answers[2, case], 6 if quick else 40)
        )
        for case in (1, 2)
    }
    findings = [f"Example {e}, case {c}. {answer.words[0]}." for (e, c), answer in answers.items()]
    tables["informed"] = Table("Availability, beside the bound for a restart that may see the down state", informed)
    return Study(SOURCE, findings, comparisons, tables, figures)


def _chances(answer: Answer) -> list[float]:
    return answer.policy["restart"].to_json()["probabilities"]


def _example(case: tuple[int, int], answer: Answer) -> list[Comparison]:
    printed, chain = PRINTED[case], restart.Spec(**SPECS[case]).chain()
    at_printed = chain.availability(np.array(printed["d"].split(), dtype=float))
    computed = {
        "d": ("chance of a restart in state {}", _chances(answer)),
        "best": ("best availability", [answer.value]),
        "fixed": ("availability, always restarting in state {}", answer.extra["fixed_restarts"]),
        "second": ("chance of the second down state, from state {}", chain.until_failure[0][:, 1]),
    }
    reasons = {
        "d": f"The printed lottery is not the optimum: its availability is {answer.value - at_printed:.1e} lower.",
    }
    if case == (1, 2):
        reasons["fixed"] = "The two fixed restarts' figures are swapped."
        reasons["best"] = f"The printed lottery gives {at_printed:.6f}, which rounds to the printed figure."
    true = {(key, state): text for key, row in TRUE.get(case, {}).items() for state, text in enumerate(row.split(), 1)}
    rows = [
        Comparison(what.format(state), text, float(value), reasons.get(key, ""), true.get((key, state), ""))
        for key, (what, values) in computed.items()
        for state, (text, value) in enumerate(zip(printed.get(key, "").split(), values, strict=key in printed), 1)
    ]
    if case == (2, 1):
        mixed = chain.availability(np.array([0.5, 0.5, 0]))
        reason = f"An even lottery over states 1 and 2 gives {mixed:.6f}, less than always restarting in state 1."
        beats = "yes" if mixed > max(answer.extra["fixed_restarts"]) else "no"
        rows.append(Comparison("any lottery beats any fixed restart", "yes", beats, reason, "no"))
    return rows + [
        Comparison(f"condition {name}", printed[name], "holds" if holds else "fails")
        for name, holds in answer.extra["conditions"].items()
        if name in printed
    ]


def _components(**structure: Any) -> int:
    answer = experiments.solve({"system": "restart", "structure": {"failure_rate": 1, **structure}})
    return round(answer.measures["components_after_repair"])


def _table_1(quick: bool) -> list[Comparison]:
    """With more components than are worth repairing, the best restart is also the best number to install."""
    rows = list(enumerate(TABLE_1.split()))[:: 7 if quick else 1]
    structure = {"kind": "k-out-of-n", "k": 5, "n": 30, "component_time": 0.1}
    return [Comparison(f"c = {i / 20:g}", best, _components(callout_time=i / 20, **structure)) for i, best in rows]


def _propositions() -> list[Comparison]:
    k, n, miss = 3, 8, 0.25
    voting = partial(_components, kind="k-out-of-n", k=k, n=n, component_time=1)
    standby = partial(_components, kind="standby", n=n, start_failure=miss, callout_time=1)
    every, even = sum(n / j - 1 for j in range(k, n)), (1 - miss) / miss
    ratios = {0.99 / k: 1, 1.01 / k: 2, 0.99 * every: n - k, 1.01 * every: n - k + 1}
    return [
        Comparison(f"{k}-out-of-{n}, c/r = {ratio:.3f}", str(repaired), voting(callout_time=ratio) - k + 1)
        for ratio, repaired in ratios.items()
    ] + [
        Comparison(f"standby of {n}, start failure {miss}, r/c = {ratio:.2f}", str(good), standby(component_time=ratio))
        for ratio, good in {0.99 * even: n, 1.01 * even: 1}.items()
    ]


def _sign_of_g() -> Comparison:
    spec = SPECS[1, 1]
    rates = restart.Spec(**spec).chain().rates
    inverse = np.linalg.inv(rates[:, :2] - np.diag(rates.sum(axis=1)))
    up_time = experiments.solve(spec | {"rule": {"probabilities": [1, 0]}}).measures["mean_up_time"]
    reason = "The paper writes G as the inverse of the up block of the generator. It is minus that inverse."
    return Comparison("mean up time from state 1 in example 1", f"{inverse[0].sum():.4f}", up_time, reason, "0.5773")


def _curve(case: int, points: int) -> Table:
    chain = restart.Spec(**SPECS[1, case]).chain()
    shares = np.linspace(0, 1, points).tolist()
    availability = [chain.availability(np.array([a, 1 - a])) for a in shares]
    columns = {"chance of a restart in state 1": shares, "availability": availability}
    return Table(f"Figure {case + 2}: example 1, case {case}", columns, plot="availability")


def _surface(case: int, answer: Answer, steps: int, axes: "Axes") -> None:
    chain = restart.Spec(**SPECS[2, case]).chain()
    lotteries = np.array([(a, b, steps - a - b) for a in range(steps + 1) for b in range(steps + 1 - a)]) / steps
    availability = [chain.availability(chances) for chances in lotteries]
    shaded = axes.tricontourf(lotteries[:, 0], lotteries[:, 1], availability, levels=14, cmap="cividis")
    axes.figure.colorbar(shaded, label="availability", format="%.4f")
    axes.plot(*_chances(answer)[:2], "*", color="white", mec="black", ms=15, clip_on=False, zorder=3, label="optimum")
    axes.legend(frameon=False)
    axes.set(xlabel="chance of a restart in state 1", ylabel="chance of a restart in state 2")
