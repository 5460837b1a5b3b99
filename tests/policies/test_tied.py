import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdp
from policies import best_lottery, long_run
from policies.tied import branching, quadratic


def blind_model(moves, cost, time):
    """Every state is tied; the arrays are indexed by state and action."""
    states, actions = cost.shape
    return mdp.Model.from_pairs(
        np.arange(states).repeat(actions), moves.reshape(-1, states), cost.ravel(), time.ravel()
    )


def renewal_arrays(seed, states, actions):
    rng = np.random.default_rng(seed)
    moves = np.broadcast_to(rng.dirichlet(np.full(states, 0.3), actions), (states, actions, states))
    return moves, rng.normal(1, 1, (states, actions)), rng.uniform(0.5, 2, (states, actions))


def gain_of(chances, moves, cost, time):
    size = len(cost)
    balance = np.vstack([np.einsum("a,sat->ts", chances, moves) - np.eye(size), np.ones(size)])
    share = np.linalg.lstsq(balance, np.eye(size + 1)[-1])[0]
    return share @ cost @ chances / (share @ time @ chances)


def by_every_face(cost, time):
    """A minimiser is a positive generalised eigenvector of the two forms on some face."""
    from scipy.linalg import eig

    best = np.inf
    for size in range(1, len(cost) + 1):
        for face in itertools.combinations(range(len(cost)), size):
            top, bottom = cost[np.ix_(face, face)], time[np.ix_(face, face)]
            for vector in np.abs(eig(top, bottom)[1].T):
                best = min(best, vector @ top @ vector / (vector @ bottom @ vector))
    return best


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(2, 7))
def test_renewal_models_match_an_enumeration_of_faces(seed, states, actions):
    moves, cost, time = arrays = renewal_arrays(seed, states, actions)
    best = best_lottery(blind_model(*arrays), rtol=1e-8)
    truth = by_every_face(*(moves[0] @ amount + (moves[0] @ amount).T for amount in (cost, time)))
    assert best.bounds[0] <= truth <= best.bounds[1] + 1e-12
    assert best.gain == pytest.approx(truth, rel=1e-8)
    assert best.gain == pytest.approx(gain_of(np.array(best.lottery.probabilities), *arrays), rel=1e-10)
    assert list(best.fixed.values()) == pytest.approx([gain_of(always, *arrays) for always in np.eye(actions)])


def test_finds_the_largest_clique_among_many_local_optima():
    """By Motzkin and Straus, the best chance of drawing two neighbours is 1 - 1 / (size of the largest clique)."""
    edges = np.triu(np.random.default_rng(3).random((16, 16)) < 0.5, 1)
    edges |= edges.T
    largest = max(
        size
        for size in range(2, 8)
        for nodes in itertools.combinations(range(16), size)
        if edges[np.ix_(nodes, nodes)].sum() == size * (size - 1)
    )
    model = mdp.from_functions(0, range(16), lambda _, node: {node: 1}, reward=lambda a, b: float(edges[a, b]))
    best = best_lottery(model)
    assert best.gain == pytest.approx(1 - 1 / largest, rel=1e-9)
    assert best.gain == best.bounds[0] < best.bounds[1] <= best.gain * (1 + 1e-6)


@pytest.mark.parametrize(("money", "clock"), [(1e-12, 1), (1e9, 1e-6), (1, 1e12)])
def test_units_and_a_ruinous_action_change_nothing(money, clock):
    moves, cost, time = renewal_arrays(11, 4, 5)
    plain = best_lottery(blind_model(moves[:, :4], cost[:, :4], time[:, :4]))
    cost[:, 4] = 1e12
    scaled = best_lottery(blind_model(moves, cost * money, time * clock))
    assert scaled.lottery.probabilities == pytest.approx((*plain.lottery.probabilities, 0), abs=1e-7)
    assert scaled.gain == pytest.approx(plain.gain * money / clock, rel=1e-10)


@pytest.mark.parametrize("seed", [2, 3])
def test_the_two_methods_agree(seed, monkeypatch):
    model = blind_model(*renewal_arrays(seed, 3, 3))
    exact = best_lottery(model)
    monkeypatch.setattr(quadratic, "MAX_ENTRIES", 0)
    branched = best_lottery(model, rtol=1e-4)
    assert branched.bounds[0] - 1e-9 <= exact.gain <= branched.bounds[1] + 1e-9
    assert branched.gain == pytest.approx(exact.gain, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_any_blind_model_matches_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    arrays = rng.dirichlet(np.full(3, 0.3), (3, 2)), rng.normal(1, 1, (3, 2)), rng.uniform(0.5, 2, (3, 2))
    best = best_lottery(blind_model(*arrays))
    grid = min(gain_of(np.array([p, 1 - p]), *arrays) for p in np.linspace(0, 1, 1001))
    assert best.bounds[0] <= grid + 1e-9
    assert best.gain == pytest.approx(grid, rel=1e-4)
    assert best.gain == pytest.approx(gain_of(np.array(best.lottery.probabilities), *arrays))


def corridor():
    """Sutton and Barto's short corridor, whose middle cell swaps left and right, with a free choice of way back."""

    def step(cell, action):
        if cell == "goal":
            return {0: 1}
        moved = cell + (1 if (action == "right") != (cell == 1) else -1)
        return {"goal" if moved == 3 else max(moved, 0): 1}

    return mdp.from_functions(
        0,
        lambda cell: ["walk", "ride"] if cell == "goal" else ["left", "right"],
        step,
        reward=lambda cell, _: cell == "goal",
        time=lambda _, action: {"walk": 5, "ride": 2}.get(action, 1),
        measures={"rides": lambda _, action: action == "ride"},
    )


def test_other_states_choose_freely():
    model = corridor()
    best = best_lottery(model, lambda cell: cell != "goal")
    assert best.lottery.probabilities[1] == pytest.approx(2 - np.sqrt(2), abs=2e-3)
    assert best.gain == pytest.approx(1 / (6 + 4 * np.sqrt(2) + 2), rel=1e-6)
    assert long_run(model, best.policy)["rides"] == pytest.approx(best.gain)
    assert best.fixed == {"left": 0, "right": 0}


def test_running_out_of_boxes_raises_with_the_bounds(monkeypatch):
    monkeypatch.setattr(branching, "MAX_BOXES", 3)
    with pytest.raises(mdp.ConvergenceError) as raised:
        best_lottery(corridor(), [0, 1, 2])
    assert raised.value.bounds[0] < 1 / (8 + 4 * np.sqrt(2)) < raised.value.bounds[1]


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (None, 'states "0" and "goal" has the action "left"'),
        (["exit"], 'no state "exit"'),
        ([], "no state is tied"),
        (["goal"], 'from state "0" the process can stay away'),
    ],
)
def test_refusals(states, message):
    with pytest.raises(mdp.InputError, match=message):
        best_lottery(corridor(), states)
