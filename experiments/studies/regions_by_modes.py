"""Open question: how many regions can an optimal repair rule have as the lifetime gains modes?"""

from functools import cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from experiments.answer import Table
from experiments.studies import Figure, Study
from experiments.studies._plant import SOURCE, Keys, confirm, gamma, mixture, plant, regions, screen
from policies import Regions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SPEED, SPACING, CHARGE = 1.2, 1.45, 100


@cache
def comb(modes: int) -> Keys:
    """A plant whose lifetime has narrow modes, further apart than the fast rate can bridge.

    Just above each mode, going fast avoids that mode's breakdowns, whose charge is set to outweigh the charge for it.
    The down cost rate is set so that the longest repairs pay to go fast for their own sake.
    """
    from scipy.optimize import brentq

    lives = [100 * SPACING**mode for mode in range(modes)]
    lifetime = mixture([1 / modes] * modes, [gamma(life, 0.0004) for life in lives])
    work = {"family": "uniform", "low": 0, "high": 4 * lives[-1]}

    def with_down_cost(rate: float) -> Keys:
        return plant(lifetime, work, (SPEED, SPEED, CHARGE), (rate, 2 * modes * CHARGE))

    # By the paper's formula (8), this margin over the cost per time puts the switch limit at twice the longest life.
    margin = CHARGE / (1 - 1 / SPEED) / (2 * lives[-1])
    return with_down_cost(round(brentq(lambda rate: rate - screen(with_down_cost(rate)).value - margin, 1, 100), 2))


def run(quick: bool = False) -> Study:
    checked = {modes: confirm(comb(modes), quick) for modes in range(1, 3 if quick else 7)}
    rules = {modes: regions(check.fine.policy) for modes, check in checked.items()}
    columns: dict[str, list[Any]] = {
        "modes": list(rules),
        "regions": [len(rule.actions) for rule in rules.values()],
        "cost per time": [check.fine.value for check in checked.values()],
        "down cost rate": [comb(modes)["down"]["cost_rate"] for modes in rules],
        "cells of the fine grid": [check.cells for check in checked.values()],
        "confirmed": [check.holds for check in checked.values()],
    }
    most = max(checked)
    findings = [
        f"Lifetimes with 1 to {most} modes give optimal rules with {', '.join(map(str, columns['regions']))} regions.",
        f"With {most} modes: {checked[most].sentence()}",
        "These are examples, which show what is possible. They put no upper bound on the number of regions.",
    ]
    tables = {
        "regions": Table("Regions of the starting decision", columns),
        "most_regions": checked[most].table(f"The rule with {most} modes"),
    }
    return Study(SOURCE, findings, tables=tables, figures={"rules": Figure("The optimal start", partial(_draw, rules))})


def _draw(rules: dict[int, Regions], axes: "Axes") -> None:
    from policies import plots

    colours, bars = plots.palette(["slow", "fast"]), {}
    for modes, rule in rules.items():
        ends = [60, *rule.boundaries, comb(modes)["work"]["high"]]
        for action, (low, high) in zip(rule.actions, pairwise(ends), strict=True):
            bars[f"start {action}"] = axes.barh(modes, high - low, left=low, height=0.6, color=colours[action])
    plots.legend(axes, bars)
    axes.set(xscale="log", xlabel="work", ylabel="modes of the lifetime", yticks=list(rules))
