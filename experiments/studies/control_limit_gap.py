"""Open question: how does the best control limit's gap to the optimum fall as the lifetime's variance grows?"""

import math
from typing import Any

import experiments
import policies
from experiments.answer import Answer, Table
from experiments.studies import Study, _plant
from experiments.studies._plant import SOURCE, Keys, gamma, mixture, plant, regions

FAMILIES = ("gamma", "weibull", "lognormal", "two narrow modes")
SPREAD = "standard deviation of the lifetime, over its mean"


def spread_out(family: str, spread: float) -> Keys:
    """The paper's example with continuous work, and a lifetime of mean 100 with this coefficient of variation."""
    lifetime: Keys = {"family": family, "mean": 100, "cv2": spread**2}
    if family == "two narrow modes":
        narrow = 0.02
        apart = math.sqrt(max(spread**2 - narrow**2, 0) / (1 + narrow**2))
        lifetime = mixture([0.5, 0.5], [gamma(100 * (1 + side * apart), narrow**2) for side in (-1, 1)])
    return plant(lifetime, gamma(200, 0.5), (2, 2, 300), (10, 700))


def _solve(family: str, spread: float) -> Answer:
    return experiments.solve(spread_out(family, spread) | {"tolerance": 1e-5})


def run(quick: bool = False) -> Study:
    spreads = [0.05, 0.6] if quick else [0.02, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    rows = _plant.sweep(_solve, {"family": FAMILIES[::3] if quick else FAMILIES, "spread": spreads}, quick)
    rows["gap"] = 100 * rows["best_control_limit.gap"] / rows["value"]
    families = {family: rows[rows["family"] == family] for family in rows["family"].unique()}
    findings = [_finding(family, found) for family, found in families.items()]
    wide = rows[(rows["spread"] >= 0.3) & (rows["start.structure"] == "regions")]
    widest = wide.loc[wide.groupby("family")["gap"].idxmax()]
    tables = {
        "gap": Table(
            "The best control limit's gap, in per cent",
            {SPREAD: spreads} | {family: found["gap"].round(4).tolist() for family, found in families.items()},
            plot="gap to the optimum, %",
        )
    }
    for family, spread in zip(widest["family"], widest["spread"], strict=True):
        spec = spread_out(family, spread)
        checked = _plant.confirm(spec, quick)
        findings.append(
            f"{family.capitalize()}, with a spread as large as {spread:g}: start fast "
            f"{regions(checked.fine.policy).where('fast')}. {checked.sentence()} {_simulated_gap(spec, quick)}"
        )
        tables[family.replace(" ", "_")] = checked.table(f"{family.capitalize()}, spread {spread:g}")
    findings.append("This is numerical evidence, for one set of costs.")
    return Study(SOURCE, findings, tables=tables)


def _finding(family: str, rows: Any) -> str:
    worst = rows.loc[rows["gap"].idxmax()]
    closed = rows["spread"][rows["start.structure"] != "regions"]
    again = rows["spread"][(rows["start.structure"] == "regions") & (rows["spread"] > closed.min())]
    end = f"it closes at {closed.min():g}" if len(closed) else "it closes at no spread tried"
    end += f", and opens again at {again.min():g}" if len(again) else ""
    return f"{family.capitalize()}: the gap is largest, {worst['gap']:.2f}%, at a spread of {worst['spread']:g}; {end}."


def _simulated_gap(spec: Keys, quick: bool) -> str:
    answer = experiments.solve(spec)
    best = answer.alternatives[0]
    rival = {
        decision: policies.control_limit("work", "slow", "fast", best.details[key])
        for decision, key in (("start", "start_limit"), ("breakdown", "switch_limit"))
    }
    excess = _plant.excess(spec, answer.policy, rival, quick)
    return (
        f"The best control limit costs {best.value - answer.value:.4f} more per time; "
        f"simulation gives {excess.low:.4f} to {excess.high:.4f}."
    )
