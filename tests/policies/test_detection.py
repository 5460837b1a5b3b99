import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdp
import policies

X = np.linspace(0, 10, 101)


def test_boundaries_fall_between_points_where_the_costs_cross():
    rule = policies.regions("wear", X, {"run": np.sin(X), "fix": np.zeros_like(X)})
    assert (rule.structure, rule.actions) == ("regions", ("fix", "run", "fix", "run"))
    assert rule.boundaries == pytest.approx([np.pi, 2 * np.pi, 3 * np.pi], abs=1e-4)


def test_rounding_noise_makes_no_regions():
    noise = np.random.default_rng(0).normal(size=X.size) * 1e-13
    rule = policies.regions(
        "wear", X, {"run": 1e3 + noise + np.maximum(X - 6, 0) + np.minimum(X - 2, 0), "fix": 1e3 + 0 * X}
    )
    assert rule.actions == ("run", "fix")
    assert rule.boundaries == pytest.approx([6.0])


def test_a_tie_everywhere_goes_to_the_first_action():
    assert policies.regions("wear", X, {"run": X, "fix": X}).actions == ("run",)


def test_a_discrete_boundary_is_the_first_level_of_the_next_region():
    rule = policies.regions("level", range(5), {"run": [0, 0, 0, 2, np.nan], "fix": [1] * 5}, discrete=True)
    assert (rule.structure, rule.boundaries, rule.where("fix")) == ("control-limit", (3,), "when level is at least 3")
    assert rule.region([2, 3]).tolist() == [0, 1]


def test_words():
    rule = policies.Regions("work", ("slow", "fast", "slow", "fast"), (98.957, 214.371, 261.397))
    assert rule.where("fast") == "when work is in (98.96, 214.37] or above 261.40"


@given(st.lists(st.tuples(*[st.integers(0, 1)] * 3), min_size=1, max_size=6))
def test_regions_are_optimal_and_as_few_as_brute_force_finds(rows):
    costs = np.array(rows, dtype=float)
    best = [np.flatnonzero(row == row.min()) for row in costs]
    fewest = min(len(list(itertools.groupby(choice))) for choice in itertools.product(*best))
    rule = policies.regions("x", range(len(rows)), dict(zip("012", costs.T, strict=True)), discrete=True)
    assert len(rule.actions) == fewest
    assert all(int(rule.actions[rule.region(x)]) in best[x] for x in range(len(rows)))


@pytest.mark.parametrize(
    ("curve", "trend"),
    [
        (lambda x: 8 - x / 2, "decreasing"),
        (lambda x: 1 + x / 2, "increasing"),
        (lambda x: 5 + np.sin(x), "not monotone"),
    ],
)
def test_switching_curve(curve, trend):
    lead = X[None, :] - curve(X)[:, None]
    rule = policies.plane(("x", "y"), (X, X), {"fix": 0 * lead, "run": lead})
    assert (rule.actions, rule.trend, rule.structure) == (("run", "fix"), trend, "control-limit")
    assert rule.curve == pytest.approx(curve(X))


def test_an_island_has_no_curve():
    ring = np.hypot(X[:, None] - 5, X[None, :] - 5) - 2
    rule = policies.plane(("x", "y"), (X, X), {"run": 0 * ring, "fix": ring})
    assert (rule.structure, rule.monotone, rule.actions[rule.choice[50, 50]]) == ("regions", False, "fix")


def machine():
    """Level x costs x a step and wears by one; a replacement costs 12. Limit n costs (n(n-1)/2 + 12)/n, least at 5."""
    return mdp.from_functions(
        0,
        lambda x: ["run", "replace"] if x < 9 else ["replace"],
        lambda x, action: {x + 1 if action == "run" else 1: 1.0},
        cost=lambda x, action: x if action == "run" else 12,
    )


def test_structure_of_a_solved_model():
    model = machine()
    rule = policies.structure(model, mdp.solve(model, mdp.Average()))
    assert (rule.actions, rule.boundaries) == (("run", "replace"), (5,))


def test_two_states_in_one_place_are_refused():
    model = machine()
    with pytest.raises(mdp.InputError, match="both stand at"):
        policies.structure(model, mdp.solve(model, mdp.Average()), lambda x: x // 2)
