import itertools
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import experiments
import mdp
import policies
from discretize import inspected
from experiments.output import layout
from mdp import InputError

GAMMA = {"process": "gamma", "shape_rate": 2, "scale": 0.5, "failure_level": 10}
STEPS = np.triu(sum(chance * np.eye(6, k=step) for step, chance in enumerate([0.6, 0.3, 0.1])))
STEPS[:, -1] = 1 - STEPS[:, :-1].sum(axis=1)
MATRIX = {"transition": STEPS.clip(0).tolist()}
ONE_UNIT = 0.132441287879


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    monkeypatch.setattr(inspected, "MAX_STATES", 20_000)


def spec(**changes):
    whole = {"system": "condition-based", "inspection_interval": 1, "preventive_cost": 1, "failure_cost": 5, **changes}
    return whole if isinstance(whole.get("units"), list) else {"wear": GAMMA, **whole}


def test_one_unit_with_gamma_wear_in_other_units():
    level = 3.3955349114055604  # to 15 digits it rounds down
    wear = {"process": "gamma", "shape_rate": 2 / 250, "scale": level / 20, "failure_level": level}
    answer = experiments.solve(spec(wear=wear, inspection_interval=250))
    assert abs(answer.value - ONE_UNIT / 250) <= answer.error <= 1e-6 * answer.value
    assert answer.policy["wear"].boundaries == pytest.approx([0.73807 * level], rel=1e-4)


@pytest.mark.parametrize(("setup", "value"), [(2, 1.03047932464), (0, 0.468292682927)])
@pytest.mark.parametrize("method", ["auto", "lp"])
def test_three_like_units(setup, value, method):
    answer = experiments.solve(spec(wear=MATRIX, units=3, failure_cost=6, setup_cost=setup), method=method)
    assert answer.value == pytest.approx(value, abs=1e-9)
    assert (answer.to_json()["separate"]["gap"] < 1e-9) == (setup == 0)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.lists(st.integers(2, 4), min_size=1, max_size=3))
def test_unlike_units_against_every_set_listed(seed, sizes):
    rng = np.random.default_rng(seed)
    matrices = [np.triu(rng.random((size, size)) + 0.01) for size in sizes]
    matrices = [matrix / matrix.sum(axis=1, keepdims=True) for matrix in matrices]
    prices, pairs = rng.random((len(sizes), 2)) * [2, 8], []
    for state, levels in enumerate(np.ndindex(*sizes)):
        failed = np.array(levels) + 1 == sizes
        for chosen in map(np.array, itertools.product([False, True], repeat=len(sizes))):
            if chosen[failed].all():
                row = reduce(np.kron, (matrix[at] for matrix, at in zip(matrices, levels * ~chosen, strict=True)))
                pairs.append((state, row, 1.5 * chosen.any() + np.where(failed, prices[:, 1], prices[:, 0]) @ chosen))
    listed = mdp.solve(mdp.Model.from_pairs(*map(np.array, zip(*pairs, strict=True)), time=0.5), mdp.Average())
    units = [
        {"wear": {"transition": matrix.tolist()}, "preventive_cost": price[0], "failure_cost": price[1]}
        for matrix, price in zip(matrices, prices.tolist(), strict=True)
    ]
    answer = experiments.solve(spec(units=units, setup_cost=1.5, inspection_interval=0.5))
    assert answer.value == pytest.approx(listed.gain[0], rel=1e-9)


def test_the_map_and_the_table_say_the_same():
    answer = experiments.solve(spec(wear=MATRIX, units=3, setup_cost=2))
    plane, table = answer.policy["units_1_and_2"], answer.extra["policy_table"]
    names = {"none": "run", "1": "replace unit 1", "2": "replace unit 2", "1 & 2": "replace both"}
    assert np.array(plane.actions)[plane.choice].ravel().tolist() == [names[each] for each in table["replace"][::6]]
    assert [table[f"unit {number}"][-2] for number in (1, 2, 3)] == ["failed", "failed", 4]


def test_a_grid_that_cannot_grow_says_what_error_it_reached():
    answer = experiments.solve(spec(units=2))
    assert abs(answer.value - 2 * ONE_UNIT) <= answer.error < abs(answer.convergence[0][1] - 2 * ONE_UNIT)
    assert "not the tolerance of 1e-06" in answer.warnings[0]
    assert answer.converged is False


def test_a_switching_curve_is_mirrored_with_the_readings():
    units = [{"wear": GAMMA, "preventive_cost": 0}, {"wear": GAMMA | {"failure_level": 8}, "preventive_cost": 0}]
    falling = [units[0], units[1] | {"wear": GAMMA | {"new_level": 20, "failure_level": 12}}]
    up, down = (
        experiments.solve(spec(units=each, setup_cost=2, tolerance=0.01)).policy["units_1_and_2"]
        for each in (units, falling)
    )
    assert (up.actions, up.trend) == (("run", "replace both"), "decreasing")
    assert (down.actions, down.trend) == (("replace both", "run"), "increasing")
    assert down.curve == pytest.approx(20 - up.curve)
    assert (np.array(down.actions)[down.choice] == np.array(up.actions)[up.choice[:, ::-1]]).all()


def test_a_wiener_unit_that_is_never_worth_replacing_has_no_limit():
    wear = {"process": "wiener", "mean_rate": 1, "deviation": 0.7, "failure_level": 10}
    answer = experiments.solve(spec(wear=wear, failure_cost=1.105, tolerance=1e-3))
    assert answer.words == ["Replace the unit only when it has failed"]


def test_the_product_form_takes_limits_from_python():
    units, rule = experiments.describe(spec(wear=MATRIX, units=2, setup_cost=2)), {"limit": 4, "opportunity_limit": 2}
    assert policies.evaluate(units, rule).value in policies.simulate(units, rule, steps=5000)["value"]
    with pytest.raises(InputError, match='give a dict with "limit"'):
        policies.evaluate(units, None)
    with pytest.raises(InputError, match="long-run average only"):
        policies.optimise(units, mdp.Discounted(0.9))


@pytest.mark.parametrize(
    "changes",
    [
        {"setup_cost": 0.5, "tolerance": 1e-4},
        {"wear": MATRIX, "rule": {"limit": 4}},
        {"units": [{"wear": GAMMA, "failure_cost": 9}, {"wear": MATRIX}], "setup_cost": 2, "tolerance": 1e-4},
        {"units": 2, "setup_cost": 2, "rule": {"limit": [8.1, 10], "opportunity_limit": 5}, "tolerance": 1e-3},
    ],
)
def test_simulation_agrees(changes):
    answer = experiments.solve(spec(**changes))
    intervals = experiments.simulate(spec(**changes), answer=answer)
    assert all(layout.agrees(answer, *each) for each in intervals.items())
    assert intervals["value"].half_width < 0.005 * answer.value


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"wear": {"transition": [[0.5, 0.4], [0, 1]]}}, "row 0 sum to 0.9, not 1"),
        ({"wear": {"transition": [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]]}}, "never fails"),
        ({"wear": {"transition": [[0.5, 0.5, 0], [0, 0, 1]]}}, "2 by 3"),
        ({"units": [{"wear": GAMMA}], "wear": GAMMA}, "wear stands beside"),
        ({"units": [{"wear": GAMMA, "failure_cots": 1}]}, 'did you mean "failure_cost"'),
        ({"units": 0}, "must be at least 1"),
        ({"units": 12}, "too many for gamma wear"),
        ({"units": 20, "wear": MATRIX}, "fewer"),
        ({"units": 9, "wear": MATRIX}, "10,077,696 states, too many"),
        ({"units": 2, "rule": {"limit": [1, 2, 3]}}, "holds 3 limits"),
        ({"rule": {"limit": 11}}, "beyond failure"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        experiments.solve(spec(**changes))
