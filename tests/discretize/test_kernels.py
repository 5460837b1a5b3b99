import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import discretize
import mdp
from discretize import Action, Move, Reset, System

AMOUNTS = st.one_of(
    st.builds(discretize.constant, st.floats(0.01, 2)),
    st.builds(discretize.gamma, mean=st.floats(0.01, 2), cv2=st.floats(1e-4, 4)),
    st.builds(discretize.uniform, st.floats(0, 1), st.floats(1.1, 2)),
    st.just(discretize.mixture([0.3, 0.7], [discretize.constant(0.5), discretize.exponential(mean=1)])),
)


def after(model, function):
    """The expectation of `function` one step after each state, and the states' places."""
    places = np.array([label[1] for label in model.state_labels])
    return places, model.transitions.expect(function(places))


@settings(max_examples=40)
@given(AMOUNTS, st.sampled_from([1, -1, 0.3]), st.integers(8, 200))
def test_a_move_keeps_mass_and_mean(amount, scale, cells):
    model = System({"x": (0, 7)}, {"on": {"go": Action(Move("x", amount, scale))}}).model(cells)
    matrix = model.transitions.matrix()
    assert matrix.min() >= 0
    assert matrix.sum(axis=1) == pytest.approx(1, abs=1e-12)
    if not len(amount.atoms[0]) or amount.continuous[1] is None:  # jump nodes among lattice points cost the exactness
        places, expected = after(model, lambda x: x)
        room = 7 - places if scale > 0 else places
        assert expected == pytest.approx(places + scale * amount.limited_mean(room / abs(scale)), abs=1e-9)


def test_a_move_is_second_order():
    def error(cells):
        system = System({"x": (0, 8)}, {"on": {"go": Action(Move("x", discretize.gamma(shape=2, scale=0.5)))}})
        exact = integrate.quad(lambda y: np.sin(min(y, 8)) * stats.gamma.pdf(y, 2, scale=0.5), 0, 60, points=[8])[0]
        return after(system.model(cells), np.sin)[1][0] - exact

    assert error(64) / error(128) == pytest.approx(4, rel=0.01)


@settings(max_examples=25)
@given(AMOUNTS)
def test_a_draw_keeps_its_mean_however_long_its_tail(amount):
    action = Action(Reset("x", amount), cost=lambda x: x)
    model = System({"x": (0, np.inf)}, {"on": {"go": action}}).model(100)
    assert mdp.solve(model, mdp.Average()).gain[0] == pytest.approx(amount.mean, rel=1e-9)


def test_reaching_the_end_exactly_counts_as_beyond_despite_rounding():
    modes = {
        "new": {"load": Action(Reset("x", 0.3), to="busy", time=0)},
        "busy": {"work": Action(Move("x", 0.1, scale=-3, beyond="new"), cost=lambda x: 1.0 * (x < 0.2))},
    }
    assert mdp.solve(System({"x": (0, 1)}, modes).model(50), mdp.Average()).gain[0] == pytest.approx(0, abs=1e-12)
