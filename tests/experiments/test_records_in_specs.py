"""Logs, readings and model files through the command and in specs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import experiments
from discretize import inspected
from experiments import sheets
from experiments.model_files import solve_file
from mdp import InputError

GAPS = {
    "A": [6.0, 7.141, 7.707, 8.065, 8.19, 8.471, 8.985, 9.38],
    "B": [6.0, 6.249, 6.833, 7.561, 8.025, 8.627, 9.043, 10.138],
    "C": [6.0, 6.402, 6.68, 7.383, 7.864, 7.924, 8.189, 8.717],
    "D": [6.0, 6.36, 6.825, 7.708, 8.215, 8.626, 9.238, 9.647],
    "E": [6.0, 6.515, 7.16, 7.327, 7.591, 7.715, 8.365, 8.476],
}
INSPECTED = {"system": "condition-based", "inspection_interval": 1, "preventive_cost": 1, "failure_cost": 5}
RISK = """@type: MDP
@reward_models
work
@nr_states
3
@model
state 0 [1] init
//[wear=4 & !lost]
action safe
2 : 1
action risky
1 : 0.25
2 : 0.75
state 1 [1] stuck
//[wear=5 & lost]
1 : 1
state 2 [0] done
//[wear=6 & !lost]
2 : 1
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, sign in (("gap.csv", 1), ("depth.csv", -1)):
        rows = [f"{unit},{time},{sign * level}\n" for unit, own in GAPS.items() for time, level in enumerate(own)]
        Path(name).write_text("unit,time,level\n" + "".join(rows))
    Path("log.csv").write_text("in,out,c\n2021-01-01,2021-01-31,0\n2021-01-01,2021-02-10,1\n2021-02-01,,1\n")
    Path("risk.drn").write_text(RISK)


def test_the_spec_that_fit_prints_reads_the_log_alike(sojourn):
    line = "fit log.csv --family weibull --start in --time out --today 2021-02-11 --event c --failed 0 --fix shape=2"
    result, shown = json.loads(sojourn(f"{line} --json")[1]), sojourn(line)[1]
    assert (result["scale"], result["failed_values"]) == (pytest.approx((30**2 + 40**2 + 10**2) ** 0.5), ["0"])
    assert 'Taken as failures: "0"; as censored: "1". Ages are in days.' in shown
    lifetime = shown.splitlines()[-1].replace('"2021-02-11"', "2021-02-11").replace('"0"', "0")
    Path("spec.toml").write_text(f'system = "age-replacement"\npreventive_cost = 1\nfailure_cost = 1.5\n{lifetime}')
    answer = experiments.solve("spec.toml")
    assert answer.extra["fitted"]["lifetime"]["scale"] == result["scale"]
    assert [warning for warning in answer.warnings if "the best age" in warning and "far beyond" in warning]


@pytest.mark.parametrize("line", ["gap.csv --family wiener-process", "depth.csv --family gamma-process"])
def test_fit_of_wear_names_the_level_of_new_units(sojourn, line):
    code, out, _ = sojourn(f"fit {line} --out here")
    assert code == 0 and f"new_level = {6.0 if 'gap' in line else -6.0}," in out
    assert json.loads(Path("here/fit.json").read_text())["mean_rate"] == pytest.approx(16.358 / 35)


@pytest.mark.parametrize(("data", "sign"), [("gap.csv", 1), ("depth.csv", -1)])
def test_new_units_that_do_not_read_zero(data, sign):
    spec = INSPECTED | {"wear": {"failure_level": 10 * sign, "data": data}, "tolerance": 1e-5}
    assert "new_level" in experiments.solve(spec).warnings[0]
    answer = experiments.solve(spec, {"wear.new_level": 6 * sign})
    assert (answer.value, answer.warnings) == (pytest.approx(0.151574, rel=2e-5), ())
    assert answer.policy["wear"].boundaries == pytest.approx([8.971 * sign], abs=1e-3)
    assert answer.policy["wear"].actions == ("run", "replace")[::sign]
    given = experiments.solve(spec, {"wear.new_level": 6 * sign, "rule.limit": 8.971 * sign})
    assert given.value == pytest.approx(answer.value, rel=2e-5)


@pytest.mark.filterwarnings("ignore:.*the grid stops")
def test_several_units_whose_measure_falls_mirror_those_whose_measure_rises(monkeypatch):
    monkeypatch.setattr(inspected, "MAX_STATES", 3000)
    spec = INSPECTED | {"units": 2, "setup_cost": 1, "wear": {"shape_rate": 2, "scale": 0.5, "failure_level": 5}}
    mirror = {"wear.new_level": 20, "wear.failure_level": 15}
    rising, falling = experiments.solve(spec), experiments.solve(spec, mirror)
    assert falling.value == pytest.approx(rising.value)
    assert falling.policy["unit_1_alone"].boundaries[0] == pytest.approx(
        20 - rising.policy["unit_1_alone"].boundaries[0]
    )
    maps = [np.array(a.policy["units_1_and_2"].actions)[a.policy["units_1_and_2"].choice] for a in (rising, falling)]
    assert (maps[0] == maps[1][::-1, ::-1]).mean() > 0.99
    assert (
        experiments.simulate(spec, 0, mirror, falling)["value"] == experiments.simulate(spec, 0, None, rising)["value"]
    )


def renewal_cost(limit, mean, spread, top, interval):
    """The cost per time of a limit, by Nyström's method on the renewal equations for failure and for length."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    half = (limit + 14 * spread**2 / mean + 5 * spread) / 2
    levels, weights = limit + half * (nodes - 1), half * weights
    starts = np.append(levels, 0.0)
    kernel = stats.norm.pdf(levels, starts[:, None] + mean, spread) * weights
    steps = np.column_stack([stats.norm.sf(top, starts + mean, spread), np.ones(len(starts))])
    failure, length = steps[-1] + kernel[-1] @ np.linalg.solve(np.eye(len(levels)) - kernel[:-1], steps[:-1])
    return (1 + 4 * failure) / (length * interval)


@pytest.mark.parametrize(
    ("rate", "deviation", "interval", "new", "failure"), [(0.5, 1, 1, 0, 10), (2, 0.6, 0.25, 9, 5)]
)
def test_wiener_wear_agrees_with_the_renewal_equations(rate, deviation, interval, new, failure):
    wear = {"process": "wiener", "mean_rate": rate, "deviation": deviation, "new_level": new, "failure_level": failure}
    spec = INSPECTED | {"wear": wear, "inspection_interval": interval, "tolerance": 1e-5}
    answer, step = experiments.solve(spec), (rate * interval, deviation * interval**0.5, abs(failure - new), interval)
    limit = abs(answer.policy["wear"].boundaries[0] - new)
    below, best, above = (renewal_cost(limit + shift, *step) for shift in (-0.01, 0, 0.01))
    assert abs(answer.value - best) <= answer.error and best < min(below, above)
    assert abs(answer.alternatives[0].value - renewal_cost(abs(failure - new), *step)) <= answer.alternatives[0].error
    simulated = experiments.simulate(spec, answer=answer)["value"]
    assert simulated.low < answer.value < simulated.high


def test_a_given_limit_on_wiener_wear():
    wear = {"process": "wiener", "mean_rate": 0.5, "deviation": 1, "failure_level": 10}
    answer = experiments.solve(INSPECTED | {"wear": wear, "rule": {"limit": 7}})
    assert abs(answer.value - renewal_cost(7, 0.5, 1, 10, 1)) <= answer.error < 1e-6 * answer.value


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wear": {"failure_level": 3, "data": "depth.csv"}}, "fall, so .* set new_level .* about -6"),
        ({"wear": {"failure_level": -3, "shape_rate": 1, "scale": 1}}, "must be above new_level"),
        ({"wear": {"process": "wiener", "failure_level": 3, "mean_rate": 1}}, "deviation is missing"),
        ({"wear": {"process": "wiener-process", "failure_level": 10, "data": "gap.csv"}, "units": 2}, "one unit only"),
        ({"wear": {"failure_level": 10, "new_level": 6, "data": "gap.csv"}, "rule": {"limit": 3}}, "short of a new"),
    ],
)
def test_wear_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        experiments.solve(INSPECTED | changes)


def solve(**keys):
    return experiments.solve({"system": "model", "file": "risk.drn", **keys})


@pytest.mark.parametrize(
    ("until", "sense", "chance"),
    [
        ("stuck", "max", 0.25),
        ("stuck", "min", 0),
        ("done", "min", 0.75),
        ("stuck, done", "min", 1),
        (["stuck", 2], "min", 1),
        ("stuck|done", "min", 1),
        ("wear>=5 & !lost", "min", 0.75),
        ("lost=true", "max", 0.25),
    ],
)
def test_the_probability_of_reaching_a_goal(until, sense, chance):
    answer = solve(criterion="reach", until=until, sense=sense)
    assert abs(answer.value - chance) <= answer.error + 1e-15 and not answer.warnings


def test_a_total_says_when_it_leaves_policies_out():
    best, infinite, sure = (solve(until=goal, sense="max") for goal in ("done", "stuck", "stuck,done"))
    assert best.value == pytest.approx(1) and "they are left out" in best.warnings[0]
    assert "infinite because" in infinite.warnings[0] and 'criterion = "reach"' in infinite.warnings[0]
    assert not sure.warnings


def test_an_answer_shows_the_variables_and_keeps_the_numbers_of_states():
    answer = solve(criterion="reach", until="stuck", sense="max")
    assert answer.extra["actions"]["0"] == "risky"
    assert answer.extra["variables"] == {"wear": [4, 5, 6], "lost": [False, True, False]}
    assert list(answer.tables["policy"].columns)[:4] == ["state", "wear", "lost", "action"]


def test_a_goal_includes_the_steps_that_end_there():
    rows = ["ice,go,ice,1/2,0,False", "ice,go,hole,1/8,0,True", "ice,go,gift,3/8,1,True", "gift,go,gift,1,0,True"]
    Path("lake.csv").write_text("\n".join(["state,action,next_state,probability,reward,done", *rows]))
    assert solve_file("lake.csv", criterion="reach", until="gift").value == pytest.approx(0.75)
    assert solve_file("lake.csv", until="done").value == pytest.approx(0.75)
    with pytest.warns(UserWarning, match="--until done"):
        assert solve_file("lake.csv").value == 0


def test_a_table_of_results_holds_nothing_for_a_spreadsheet_to_run():
    sheets.write({"-e5": ["+5V", "-", "-1e5", "'+1"]}, "t.csv")
    assert [*csv.reader(Path("t.csv").read_text().splitlines())] == [["'-e5"], ["'+5V"], ["'-"], ["-1e5"], ["''+1"]]


def test_the_rule_reads_in_the_variables_names():
    """Each step costs wear * price, and replacing costs 5 more than a step at wear 0. The colour changes nothing."""
    states = [(wear, price, red) for wear in range(6) for price in (1, 4) for red in (False, True)]
    lines = ["@type: MDP\n@reward_models\ncost\n@nr_states\n24\n@model"]
    for number, (wear, price, red) in enumerate(states):
        lines += [f"state {number}", f"//[wear={wear} & price={price} & {'!' * (not red)}red]"]
        for action, cost, then in (("keep", wear * price, min(wear + 1, 5)), ("replace", 5, 0)):
            lines += [f"action {action} [{cost}]", f"{states.index((then, price, not red))} : 1"]
    Path("wear.drn").write_text("\n".join(lines))
    answer = solve_file("wear.drn", horizon=2)
    rule = answer.policy["state"]
    # With two steps left, keeping costs wear * price and then the cheaper of the next wear and replacing.
    keeps = [[w * p + min((w + 1) * p, 5) < 5 for w in range(6)].index(False) for p in (1, 4)]
    assert keeps == [2, 1] and rule.ignored == ("red",)
    assert (rule.axis, rule.rows[1][0], rule.rows[1][1].boundaries) == ("wear", {"price": 4}, (1,))
    assert "replace when wear is at least 1" in answer.words[0]
