import math

import numpy as np
import pytest

import experiments
import mdp
import policies
from experiments import systems
from experiments.benchmarks import agreement
from experiments.examples.controlled_queue import controlled_queue
from experiments.model_files import solve_file

# Replacing at wear k costs 5.5 + (0 + 1 + ... + (k - 1)) in k + 1 steps, which is least for k = 3.
WEAR = "state,action,next_state,probability,cost,time,swaps\n" + "".join(
    f"{wear},keep,{min(wear + 1, 9)},1,{wear},1,0\n{wear},replace,0,1,5.5,1,1\n" for wear in range(10)
)


@pytest.fixture
def wear(tmp_path):
    (tmp_path / "wear.csv").write_text(WEAR)
    return tmp_path / "wear.csv"


def test_a_table_gets_its_value_structure_and_measures(wear):
    result = solve_file(wear).to_json()
    assert abs(result["value"] - 8.5 / 4) <= result["error"] < 1e-9
    assert result["policy"]["state"]["actions"] == ["keep", "replace"]
    assert result["policy"]["state"]["boundaries"] == [3]
    assert result["actions"] == {str(level): "keep" if level < 3 else "replace" for level in range(10)}
    assert result["measures"] == pytest.approx({"swaps": 1 / 4})


def test_a_finite_horizon_has_a_policy_for_each_step(wear):
    result = solve_file(wear, horizon=2).to_json()
    assert result["values"]["4"] == 5.5
    assert [list(stage["actions"].values()).index("replace") for stage in result["stages"]] == [3, 6]


def test_a_goal_is_a_state_or_several(wear):
    assert solve_file(wear, until="4").value == pytest.approx(6)
    assert solve_file(wear, until="4, 3").value == pytest.approx(3)


def test_a_goal_that_cannot_be_reached_is_said_so():
    table = "state,action,next_state,probability,cost\na,stay,a,1,1\nb,stay,b,1,1"
    answer = experiments.solve({"system": "model", "table": table, "until": "b"})
    assert (answer.value, answer.to_json()["values"]) == (math.inf, {"a": None, "b": 0})
    assert "no policy is sure to reach" in answer.words[0]


def test_a_saved_model_is_solved_for_any_of_its_measures(wear):
    mdp.save(wear.with_suffix(".npz"), mdp.read(wear))
    answer = solve_file(wear.with_suffix(".npz"), reward="swaps")
    assert (answer.value, answer.measures) == (pytest.approx(1), pytest.approx({"cost": 5.5}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "avrage"}, 'did you mean "average"'),
        ({"criterion": "average", "discount": 0.9}, "--discount goes with the discounted or finite"),
        ({"criterion": "discounted"}, "either --discount F or --discount-rate R"),
        ({"discount": 0.9, "discount_rate": 0.1}, "either"),
        ({"discount": 1.5}, "discount factor is 1.5"),
        ({"discount_rate": -1.0}, "discount rate is -1"),
        ({"criterion": "finite"}, "needs --horizon N"),
        ({"horizon": 0}, "--horizon is 0"),
        ({"criterion": "total"}, "needs --until"),
        ({"until": "end"}, 'no state or label "end"'),
        ({"sense": "most"}, '"min" or "max"'),
        ({"reward": "swops"}, '"swaps"'),
    ],
)
def test_options_that_do_not_fit_are_named(wear, options, message):
    with pytest.raises(mdp.InputError, match=message):
        solve_file(wear, **options)


def test_a_spec_names_a_file_beside_it(wear):
    wear.with_name("spec.toml").write_text('system = "model"\nfile = "wear.csv"\nat_most = { swaps = 0.2 }\n')
    assert experiments.solve(wear.with_name("spec.toml")).value == pytest.approx(11.5 / 5)
    with pytest.raises(mdp.InputError, match="long-run"):
        experiments.solve(wear.with_name("spec.toml"), {"discount": 0.9})


def test_the_example_agrees_with_its_closed_form_and_its_simulation(tmp_path):
    (tmp_path / "spec.toml").write_text(systems.example("model"))
    answer = experiments.solve(tmp_path / "spec.toml")
    costs, availabilities = [20 / 17, 30 / 10.25], [15 / 17, 10 / 10.25]
    assert answer.value == pytest.approx(np.interp(0.95, availabilities, costs))
    assert answer.to_json()["frontier"] == {"cost": pytest.approx(costs), "availability": pytest.approx(availabilities)}
    assert answer.policy["worn"].structure == "randomised"
    intervals = experiments.simulate(tmp_path / "spec.toml", answer=answer)
    assert intervals["value"].low < answer.value < intervals["value"].high
    assert intervals["availability"].low < 0.95 < intervals["availability"].high


@pytest.mark.parametrize("holding", [0.1, 1.0])
def test_the_controlled_queue_finds_the_best_threshold(holding):
    """A threshold is known to be optimal, and under one the queue is a birth-and-death process."""
    jobs, costs = np.arange(201), {}
    for level in range(1, 60):
        shares = np.cumprod(0.9 / np.where(jobs >= level, 2.0, 1.0))
        costs[level] = shares @ (holding * jobs + 10 * (jobs >= level)) / shares.sum()
    best = min(costs, key=costs.get)
    model = controlled_queue(holding=holding)
    solution = mdp.solve(model, mdp.Average())
    rule = policies.structure(model, solution)
    assert solution.gain[0] == pytest.approx(costs[best], rel=1e-9)
    assert (rule.actions, rule.boundaries) == (("slow", "fast"), (best,))


def test_storm_agrees_on_a_few_random_models():
    pytest.importorskip("stormpy")
    counts = agreement.compare(9, seed=0)
    assert counts["comparisons"] >= 9
    assert counts["decided against sojourn"] == counts["decided against Storm"] == 0


def test_a_plainer_rule_is_not_bought_with_a_worse_value(tmp_path):
    """Rare switches make the relative values so large that the two actions of state 1 tie within their rounding."""
    rows = ["state,action,next_state,probability,cost"]
    for state, action, cost in [(0, "a", 0), (0, "b", 9), (1, "a", 1), (1, "b", 0.9)]:
        rows += [f"{state},{action},{state},{1 - 1e-13},{cost}", f"{state},{action},{1 - state},1e-13,{cost}"]
    (tmp_path / "rare.csv").write_text("\n".join(rows))
    answer = solve_file(tmp_path / "rare.csv")
    assert (answer.value, answer.extra["actions"]) == (pytest.approx(0.45), {"0": "a", "1": "b"})
    assert answer.policy["state"].actions == ("a", "b")
