"""Open question: when is the optimal repair rule no control limit, although a breakdown costs nothing extra?"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import experiments
from experiments.answer import Answer, Table
from experiments.studies import Figure, Study, _plant
from experiments.studies._plant import SOURCE, Keys, gamma, mixture, plant, regions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHARE, COST_RATE = "share of early failures", "cost rate of fast repair"
LIMITS = ("slow", "fast", "slow, fast")
TWO_EXPONENTIALS = plant(mixture([0.7, 0.3], [gamma(1, 1), gamma(100, 1)]), gamma(40, 1), (2, 4, 1), (20, 0))


def early_failures(share: float = 0.5, cost_rate: float = 7) -> Keys:
    """Some units fail almost at once, and the rest wear out. Fast work is dearer per unit above a cost rate of 4."""
    lifetime = mixture([share, 1 - share], [gamma(2, 1), gamma(100, 0.02)])
    return plant(lifetime, gamma(50, 1), (4, cost_rate, 3), (40, 0))


def _at(**point: float) -> Answer:
    return _plant.screen(early_failures(point[SHARE], point[COST_RATE]))


def _instance(instance: int) -> Answer:
    spec = _plant.random_plant(instance)
    answer = _plant.screen(spec)
    return answer if ", ".join(regions(answer.policy).actions) in LIMITS else _plant.optimum(spec)


def run(quick: bool = False) -> Study:
    findings, tables = [], {}
    for name, spec in (("early failures and wear-out", early_failures()), ("a decreasing hazard", TWO_EXPONENTIALS)):
        answer, checked = experiments.solve(spec), _plant.confirm(spec, quick)
        findings.append(
            f"With {name}, start fast {regions(answer.policy).where('fast')}. The best control limit costs "
            f"{100 * (answer.alternatives[0].value / answer.value - 1):.2g}% more. {checked.sentence()}"
        )
        tables[f"example_{len(findings)}"] = checked.table(f"The example with {name}")
    steps = 3 if quick else 21
    mapped = _plant.sweep(_at, {SHARE: np.linspace(0.05, 0.95, steps), COST_RATE: np.linspace(2, 12, steps)}, quick)
    failing = mapped[~mapped["start.actions"].isin(LIMITS)]
    tables["families"] = _counts(_plant.sweep(_instance, {"instance": range(10 if quick else 1000)}, quick), quick)
    tables["map"] = Table(
        "The map", {key: mapped[key].tolist() for key in (SHARE, COST_RATE, "start.actions")}, "start"
    )
    findings += [
        f"On the map round the first example, {len(failing)} of {len(mapped)} points have no optimal control limit. "
        f"The least {COST_RATE} among them is {failing[COST_RATE].min():g}; Theorem 2.2 rules out 4 and below.",
        "Where the random plants of a family never fail, that is numerical evidence and not a proof.",
    ]
    return Study(SOURCE, findings, tables=tables, figures={"map": Figure("The optimal start", partial(_draw, mapped))})


def _counts(rows: Any, quick: bool) -> Table:
    """Plants that would be cheaper closed are left out, as the paper's Assumption 4 does."""
    kept = rows[rows["value"] < [_plant.random_plant(instance)["down"]["cost_rate"] for instance in rows["instance"]]]
    failed = kept["instance"][~kept["start.actions"].isin(LIMITS)].tolist()
    checked = {instance: _plant.confirm(_plant.random_plant(instance), quick) for instance in failed}
    groups = {
        "plants": kept["instance"],
        "no optimal control limit": failed,
        "same on a fine grid": [instance for instance in failed if checked[instance].is_stable],
        "simulation resolves every region": [instance for instance in failed if checked[instance].holds],
        "contradicts one": [instance for instance in failed if any(s.high < 0 for s in checked[instance].swaps)],
    }
    columns: dict[str, list[Any]] = {"lifetime": list(_plant.FAMILIES)}
    for title, instances in groups.items():
        columns[title] = [list(map(_plant.family, instances)).count(name) for name in _plant.FAMILIES]
    return Table("Random plants with no breakdown charge, whose fast work is dearer per unit", columns)


def _draw(rows: Any, axes: "Axes") -> None:
    from policies import plots

    names, choice = np.unique(rows["start.actions"].tolist(), return_inverse=True)
    shares, costs = rows[SHARE].unique(), rows[COST_RATE].unique()
    plots.draw_map(axes, shares, costs, choice.reshape(len(shares), -1), plots.palette(names))
    axes.set(xlabel=SHARE, ylabel=COST_RATE)
