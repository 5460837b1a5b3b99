import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import mdp

HEADER = "state,action,next_state,probability,cost,time,up\n"
# Running to failure: 15 up, 2 down, cost 20. Overhauling: 10 up, 0.25 down, cost 30.
MACHINE = """good,run,good,0.9,0,1,1
good,run,worn,0.1,0,1,1
worn,run,worn,0.8,0,1,1
worn,run,failed,0.2,0,1,1
worn,overhaul,good,1,30,0.25,0
failed,repair,good,1,20,2,0
"""
CORNERS = np.array([[20 / 17, 15 / 17], [30 / 10.25, 10 / 10.25]])
SLOPE = np.diff(CORNERS[:, 0])[0] / np.diff(CORNERS[:, 1])[0]


def table(rows):
    return mdp.read(io.StringIO(HEADER + rows))


def test_the_optimum_draws_lots_in_one_state():
    best = mdp.solve_constrained(table(MACHINE), at_least={"up": 0.95})
    value = np.interp(0.95, CORNERS[:, 1], CORNERS[:, 0])
    assert best.bounds[0] <= value <= best.bounds[1] <= best.bounds[0] + 1e-8
    assert best.measures == pytest.approx({"cost": value, "up": 0.95}, rel=1e-12)
    assert best.shadow_prices == pytest.approx({"up": SLOPE})
    # A cycle ends in an overhaul with the chance q at which 0.05 up = 0.95 down.
    q = (0.95 * 2 - 0.05 * 15) / (0.95 * 1.75 - 0.05 * 5)
    overhaul = 0.2 * q / (1 - 0.8 * q)
    assert best.randomised == {"worn": pytest.approx({"run": 1 - overhaul, "overhaul": overhaul})}


def test_a_slack_bound_has_no_price_and_the_roles_can_be_swapped():
    slack = mdp.solve_constrained(table(MACHINE), at_least={"up": 0.5}, at_most={"up": 0.99})
    assert (slack.value, slack.randomised, slack.shadow_prices) == (pytest.approx(20 / 17), {}, {"up": 0})
    budget = mdp.solve_constrained(table(MACHINE), maximise="up", at_most={"cost": 2})
    assert budget.value == pytest.approx(np.interp(2, *CORNERS.T))
    assert budget.shadow_prices["cost"] == pytest.approx(1 / SLOPE)


def test_a_bound_at_the_very_edge_is_met():
    assert mdp.solve_constrained(table(MACHINE), at_least={"up": 10 / 10.25}).value == pytest.approx(30 / 10.25)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"at_least": {"up": 0.99}}, "the most that can be attained is 0.97560975"),
        ({"at_least": {"up": 0.95}, "at_most": {"cost": 2}}, r'is 2.446\d+ with "up" at least 0.95, and 1.17647'),
        ({"at_least": {"upp": 0.5}}, 'no measure "upp"'),
        ({"at_least": {"up": np.nan}}, "finite"),
    ],
)
def test_a_refusal_says_what_can_be_had(bounds, message):
    with pytest.raises(mdp.InputError, match=message):
        mdp.solve_constrained(table(MACHINE), **bounds)


APART = "poor,stay,poor,1,0,1,0\nrich,stay,rich,1,8,2,2\n"


def test_a_lottery_at_the_start_chooses_between_classes():
    best = mdp.solve_constrained(table("s,left,poor,1,0,1,0\ns,right,rich,1,0,1,0\n" + APART), at_least={"up": 0.25})
    assert (best.value, best.randomised) == (pytest.approx(1), {"s": pytest.approx({"left": 0.75, "right": 0.25})})


def test_classes_that_can_be_joined_are_joined_rarely():
    model = table(APART + "poor,move,rich,1,50,1,0\nrich,move,poor,1,50,1,0\n")
    with pytest.warns(UserWarning, match="very rarely"):
        best = mdp.solve_constrained(model, at_least={"up": 0.25})
    assert mdp.evaluate(model, best.policy, mdp.Average()).gain == pytest.approx(1, rel=1e-8)
    assert best.measures["up"] == pytest.approx(0.25, rel=1e-8)


def test_an_optimum_that_no_stationary_policy_attains_is_refused():
    with pytest.raises(mdp.ConvergenceError, match="the optimum is 1, but no stationary policy"):
        mdp.solve_constrained(table(APART + "poor,move,rich,1,0,1,0\n"), at_least={"up": 0.25})


def test_a_class_that_cannot_be_reached_is_of_no_help():
    with pytest.raises(mdp.InputError, match="attained is 0;"):
        mdp.solve_constrained(table(APART), at_least={"up": 0.25})


def test_ties_leave_no_more_lotteries_than_bounds():
    rows = "".join(f"{n},idle,{(n + 1) % 6},1,0,1,0\n{n},work,{(n + 1) % 6},1,2,1,1\n" for n in range(6))
    best = mdp.solve_constrained(table(rows), at_least={"up": 0.4})
    assert (best.value, len(best.randomised)) == (pytest.approx(0.8), 1)


@pytest.mark.parametrize("limit", [1e-4, 1e-9])
def test_a_bound_on_a_rare_event(limit):
    def rates(jobs, speed):
        return {jobs + 1: 1.0 * (jobs < 20), jobs - 1: speed * (jobs > 0)}

    model = mdp.from_rates(0, [1.2, 4.0], rates, lambda _, speed: speed**2, labels={"full": lambda jobs: jobs == 20})
    best = mdp.solve_constrained(model, at_most={"full": limit})
    corners = []
    for level in range(1, 22):
        speeds = np.where(np.arange(21) >= level, 4.0, 1.2)
        shares = np.cumprod(1 / speeds) / np.cumprod(1 / speeds).sum()
        corners.append((shares[-1], shares @ speeds**2))
    assert best.value == pytest.approx(np.interp(limit, *np.transpose(corners)), rel=1e-8)
    assert (best.measures["full"], len(best.randomised)) == (pytest.approx(limit, rel=1e-8, abs=0), 1)


def random_model(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    states = np.repeat(np.arange(5), 3)
    time = rng.choice([0, 0.5, 2], 15) + (states == 0)
    measures = {"a": rng.random(15) * scale, "b": rng.normal(size=15)}
    return mdp.Model.from_pairs(states, rng.dirichlet(np.ones(5), 15), rng.random(15) / scale, time, measures=measures)


def programme(model, limits):
    """The textbook linear programme over the visits to each pair."""
    balance = np.eye(model.n_states)[model.states] - model.transitions.matrix().toarray()
    equalities, totals = np.vstack([balance.T, model.time]), np.eye(model.n_states + 1)[-1]
    return linprog(model.cost, [model.measures[name] for name in limits], list(limits.values()), equalities, totals)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([1e-9, 1.0, 1e9]))
def test_agrees_with_the_textbook_programme_in_any_units(seed, scale):
    plain = random_model(seed)
    visits = mdp.occupation(plain, np.full(15, 1 / 3))
    limits = {name: 0.9 * visits @ amounts for name, amounts in plain.measures.items()}
    reference = programme(plain, limits)
    try:
        best = mdp.solve_constrained(random_model(seed, scale), at_most=limits | {"a": limits["a"] * scale})
    except mdp.InputError:
        assert reference.status == 2
        return
    assert best.value * scale == pytest.approx(reference.fun, rel=1e-7)
    prices = [best.shadow_prices["a"] * scale**2, best.shadow_prices["b"] * scale]
    assert prices == pytest.approx(reference.ineqlin.marginals, rel=1e-5, abs=1e-9)
    assert len(best.randomised) <= 2


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_frontier_is_the_optimum_at_every_bound(seed):
    model = random_model(seed)
    curve = mdp.frontier(model, minimise=["a", "cost"])
    levels, costs = curve.measures["a"], curve.measures["cost"]
    for level in np.linspace(levels[0] + 1e-9, levels[-1] + 1, 25):
        assert np.interp(level, levels, costs) == pytest.approx(programme(model, {"a": level}).fun, rel=1e-6)
    assert programme(model, {"a": levels[0] - 1e-5}).status == 2
    assert [mdp.evaluate(model, policy, mdp.Average()).gain[0] for policy in curve.policies] == pytest.approx(costs)


def test_the_frontier_has_neither_dominated_nor_needless_corners():
    points = [(0, 0), (0, 1), (2, 3), (1, 2), (3, 4), (9, 5), (7, 5), (6, 4)]
    model = table("".join(f"s,{cost}-{up},s,1,{cost},1,{up}\n" for cost, up in points))
    curve = mdp.frontier(model, minimise="cost", maximise="up")
    assert np.column_stack(list(curve.measures.values())) == pytest.approx(np.array([(0, 1), (3, 4), (7, 5)]))
