"""Van der Duyn Schouten and Wartenhorst: the four-region example, its map, the theorems."""

from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import experiments
import mdp
from experiments.answer import Table
from experiments.studies import Comparison, Figure, Study
from experiments.studies._plant import SOURCE, Keys, gamma, limit, mixture, plant, regions
from mdp.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIFE, AMOUNTS = 100, (4, 104, 204, 1000)
RATES = {"slow": 1, "fast": 2}
DOWN_COST_RATE = 10


class Rule(NamedTuple):
    """The amounts of work that start fast, and those that start slow and switch at the breakdown."""

    fast: tuple[int, ...] = ()
    switch: tuple[int, ...] = ()

    @property
    def is_control_limit(self) -> bool:
        return self.fast == AMOUNTS[len(AMOUNTS) - len(self.fast) :]

    def __str__(self) -> str:
        parts = [f"{verb} at {', '.join(map(str, work))}" for verb, work in self._asdict().items() if work]
        return "; ".join(parts) or "always slow"


FOUR_REGIONS = Rule(fast=(104, 1000))


def run(quick: bool = False) -> Study:
    costs = {rule: _cost_terms(rule) for rule in _candidates()}
    fast_costs, down_costs = (np.linspace(0, most, 9 if quick else 51)[1:] for most in (600, 1500))
    found = [[_optimum(fast, down) for down in down_costs] for fast in fast_costs]
    worst = max(
        abs(gain / min(terms @ (1, fast, down) for terms in costs.values()) - 1)
        for fast, row in zip(fast_costs, found, strict=True)
        for down, (_, gain) in zip(down_costs, row, strict=True)
    )
    rules = [[rule for rule, _ in row] for row in found]
    intercept, slope = _even_line(costs, Rule())
    start = regions(experiments.solve(_example(200, 500)).policy)
    example = [
        Comparison("policies left to compare", "20", len(costs)),
        Comparison("bound (27) on the breakdown charge: constant", "13026", intercept),
        Comparison("bound (27): coefficient of the charge for going fast", "-27.08", slope),
        Comparison(
            "start at 4, 104, 204, 1000, with charges of 200 and 500",
            "slow, fast, slow, fast",
            ", ".join(start.actions[region] for region in start.region(AMOUNTS)),
        ),
    ]
    findings = [
        'Bound (27) is where the four-region rule starts to beat "always slow".',
        f"At all {fast_costs.size * down_costs.size:,} points of the map, the solver's cost is within {worst:.0e} "
        f"of the best of the {len(costs)} policies, relatively.",
        f"With charges of 200 and 500, over all amounts of work: start fast {start.where('fast')}.",
    ]
    cells = list(product(fast_costs, down_costs))
    tables = {
        "conditions": _conditions(costs),
        "map": Table(
            "The optimal rule over the two fixed costs",
            {
                "fast.fixed_cost": [fast for fast, _ in cells],
                "down.fixed_cost": [down for _, down in cells],
                "rule": [str(rule) for row in rules for rule in row],
                "cost per time": [gain for row in found for _, gain in row],
            },
            plot="cost per time",
        ),
    }
    figure = Figure("The optimal rule over the two fixed costs", partial(_draw, fast_costs, down_costs, rules, costs))
    comparisons = {"Section 2.3: the four-region example": example, "The theorems, on examples": _theorems()}
    return Study(SOURCE, findings, comparisons, tables, {"map": figure})


def _example(fast_cost: float, down_cost: float) -> Keys:
    work = {"family": "discrete", "values": list(AMOUNTS), "probabilities": [0.25] * 4}
    return plant({"family": "constant", "value": LIFE}, work, (2, 2, fast_cost), (DOWN_COST_RATE, down_cost))


def _model(fast_cost: float, down_cost: float) -> mdp.Model:
    """The example exactly, with no grid. A state is the amount of work, and the rate so far if the system is down."""
    fresh = {(work, None): 1 / len(AMOUNTS) for work in AMOUNTS}

    def step(state: tuple[int, str | None], action: str) -> dict[tuple[int, str | None], float]:
        work, so_far = state
        return {(work, action): 1.0} if so_far is None and work > RATES[action] * LIFE else dict(fresh.items())

    def time(state: tuple[int, str | None], action: str) -> float:
        work, so_far = state
        return LIFE if so_far is None else (work - RATES[so_far] * LIFE) / RATES[action]

    def cost(state: tuple[int, str | None], action: str) -> float:
        work, so_far = state
        charge = fast_cost * (action == "fast" and so_far != "fast")
        # A unit of work costs 1 at either rate, so it is all charged at the start.
        return charge + (work if so_far is None else down_cost + DOWN_COST_RATE * time(state, action))

    return mdp.from_functions(list(fresh), lambda state: ["fast"] if state[1] == "fast" else RATES, step, cost, time)


def _optimum(fast_cost: float, down_cost: float) -> tuple[Rule, float]:
    model = _model(fast_cost, down_cost)
    solution = mdp.solve(model, mdp.Average())
    taken = (model.action_labels[pair] for pair in model.first_pair[:-1] + solution.policy)
    fast = {state for state, action in zip(model.state_labels, taken, strict=True) if action == "fast"}
    started = tuple(work for work in AMOUNTS if (work, None) in fast)
    switched = tuple(work for work in AMOUNTS if (work, "slow") in fast and work not in started)
    return Rule(started, switched), float(solution.gain[0])


def _candidates() -> list[Rule]:
    """The paper's list: the least work always starts slow, and switches follow a control limit."""
    rules = []
    for choice in product((False, True), repeat=len(AMOUNTS) - 1):
        fast = tuple(work for work, chosen in zip(AMOUNTS[1:], choice, strict=True) if chosen)
        slow = tuple(work for work in AMOUNTS[1:] if work not in fast)
        rules += [Rule(fast, slow[first:]) for first in range(len(slow) + 1)]
    return rules


def _cost_terms(rule: Rule) -> Floats:
    """The rule's cost per time is these three numbers times 1, the charge for going fast, and that for a breakdown."""

    def action(state: Any) -> str:
        work, so_far = state
        return "fast" if work in rule.fast or so_far == "fast" or (so_far and work in rule.switch) else "slow"

    def cost(model: mdp.Model) -> float:
        policy = {state: action(state) for state in model.state_labels}
        return float(mdp.occupation(model, policy) @ model.cost)

    free, fast, down = (cost(_model(*charges)) for charges in ((0, 0), (1, 0), (0, 1)))
    return np.array([free, fast - free, down - free])


def _even_line(costs: dict[Rule, Floats], rival: Rule) -> tuple[float, float]:
    """The breakdown charge at which the rival and the four-region rule cost the same, as a line in the other charge."""
    free, fast, down = costs[rival] - costs[FOUR_REGIONS]
    return float(-free / down), float(-fast / down)


def _conditions(costs: dict[Rule, Floats]) -> Table:
    """The sides of the polygons in which the four-region rule beats all control limits, and all rules."""
    from scipy.optimize import linprog

    def sides(rivals: list[Rule]) -> list[Rule]:
        leads = np.array([costs[rival] - costs[FOUR_REGIONS] for rival in rivals])
        # A condition is needed if the others leave room for that rival to win.
        return [
            rival
            for place, (rival, lead) in enumerate(zip(rivals, leads, strict=True))
            for others in [np.delete(leads, place, axis=0)]
            if lead[0] + linprog(lead[1:], -others[:, 1:], others[:, 0], bounds=(0, 1e6)).fun < -1e-9
        ]

    rows = []
    for claim, rivals in (
        ("beats all control limits", [rule for rule in costs if rule.is_control_limit]),
        ("is optimal", [rule for rule in costs if rule != FOUR_REGIONS]),
    ):
        for rival in sides(rivals):
            intercept, slope = _even_line(costs, rival)
            side = ">" if costs[rival][2] > costs[FOUR_REGIONS][2] else "<"
            rows.append((claim, f"Kd {side} {intercept:.6g} {'+-'[slope < 0]} {abs(slope):.4g} K2", str(rival)))
    columns = dict(zip(("the four-region rule", "if", "against"), zip(*rows, strict=True), strict=True))
    return Table("Conditions on the charges for a breakdown (Kd) and for going fast (K2)", columns)


def _theorems() -> list[Comparison]:
    wearing = plant({"family": "weibull", "shape": 2, "scale": 100}, gamma(60, 1), (2, 3, 100), (20, 0))
    early = mixture([0.5, 0.5], [gamma(2, 1), gamma(100, 0.02)])
    cases = {
        "2.2: increasing hazard": wearing,
        "2.2: early failures, fast work no dearer": plant(early, gamma(50, 1), (4, 4, 3), (40, 0)),
        "2.3: early failures, dearer fast work, no switching": plant(early, gamma(50, 1), (4, 7, 3), (40, 0))
        | {"may_switch": False},
    }
    answers = {what: experiments.solve(spec) for what, spec in cases.items()}
    answer = answers["2.2: increasing hazard"]
    formula = 100 / ((1 + 20 - answer.value) / 1 - (3 + 20 - answer.value) / 2)
    switch = regions(answer.policy, "breakdown")
    return [
        Comparison("2.1: the switch at a breakdown", "control-limit", switch.structure),
        Comparison("2.1: its limit, by formula (8)", f"{formula:.3f}", limit(switch), within=1e-3),
        *(Comparison(what, "control-limit", regions(answer.policy).structure) for what, answer in answers.items()),
    ]


def _draw(fast: Floats, down: Floats, rules: list[list[Rule]], costs: dict[Rule, Floats], axes: "Axes") -> None:
    from policies import plots

    seen = list(dict.fromkeys(rule for row in rules for rule in row))
    names = [f"{rule}{' (four regions)' * (rule == FOUR_REGIONS)}" for rule in seen]
    plots.draw_map(
        axes, fast, down, np.array([[seen.index(rule) for rule in row] for row in rules]), plots.palette(names)
    )
    intercept, slope = _even_line(costs, Rule())
    axes.axline((0, intercept), slope=slope, color="black", lw=1, ls="--")
    axes.annotate("(27)", ((0.9 * down[-1] - intercept) / slope, 0.9 * down[-1]), (4, 0), textcoords="offset points")
    axes.set(
        xlabel="charge for going fast, K2", ylabel="charge for a breakdown, Kd", xlim=fast[[0, -1]], ylim=down[[0, -1]]
    )
