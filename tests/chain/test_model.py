"""A description's finite model: what it holds, its order of convergence, and the methods on it."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from language.known import assert_within_error, least
from scipy import special

import mdp
import policies
from discretize import Continuous, Process, TimeHorizon, exponential, gamma, uniform, weibull

METHODS = ("vi", "pi", "mpi", "lp")


def ageing(criterion=None):
    unit = Process(criterion)
    unit.event("failure", after=weibull(shape=2, scale=1), age="age", cost=5, measures={"failures": 1})
    unit.action("replace", restarts="failure", cost=1)
    return unit


AGEING, BEST_AGE = least(lambda t: (5 - 4 * math.exp(-t * t)) / (math.sqrt(math.pi) / 2 * special.erf(t)), 0.1, 2)


def halving(criterion=None):
    """x' = x / 2 + U, with U uniform on (0, 1), has the mean 1 and the variance 1 / 9."""
    level = Process(criterion, x=Continuous(0, low=0, high=2))
    level.step("go", draws={"u": uniform(0, 1)}, then=lambda x, u: {"x": x / 2 + u}, cost=lambda x: x * x)
    return level, 10 / 9


def workload():
    """By Pollaczek and Khinchine, at the load 1 / 2 with exponential work."""
    server = Process(work=Continuous(0, low=0))
    server.drift(work=-1)
    server.event("job", rate=0.5, draws={"size": exponential(mean=1)}, then=lambda work, size: {"work": work + size})
    server.accrue(cost=lambda work: work)
    return server, 1.0


def reflected():
    """Its stationary density is in proportion to exp(-2 x)."""
    level = Process(x=Continuous(0, low=0, high=1))
    level.wiener_wear("x", drift=-1, deviation=1)
    level.accrue(cost=lambda x: x)
    return level, 0.5 - 1 / math.expm1(2)


def value_of(model, criterion, method="auto"):
    solution = mdp.solve(model, criterion, method, 1e-9)
    return (solution.gain if isinstance(criterion, mdp.Average) else solution.values)[0]


@pytest.mark.parametrize("build", [halving, workload, reflected])
def test_the_error_is_of_the_second_order(build):
    process, truth = build()
    errors = np.array([value_of(process.model(cells), mdp.Average()) - truth for cells in (64, 128, 256)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_refines_its_own_grid(method):
    best = policies.optimise(ageing(), method=method)
    assert_within_error(best, AGEING)
    assert best.solution.method == method and best.convergence[-1][0] == best.model.n_states
    rule = best.policy["replace"]
    assert abs(rule.boundaries[0] - BEST_AGE) <= rule.errors[0] + 1e-7 < 1e-3


def test_a_stop_between_the_nodes_of_an_interpolated_reward():
    """Faustmann's rotation. Interpolating the timber's worth makes the nodes themselves look best."""
    stand = Process(mdp.Discounted(rate=0.03), age=0.0)
    stand.drift(age=1)
    stand.action("fell", then={"age": 0}, reward=lambda age: (1 - math.exp(-age / 40)) ** 3 - 0.02)
    value, _ = least(lambda t: -((1 - math.exp(-t / 40)) ** 3 - 0.02) / math.expm1(0.03 * t), 10, 200)
    assert_within_error(policies.optimise(stand, method="pi"), -value)


@pytest.mark.parametrize(
    ("criterion", "of_the_chain"),
    [
        (None, mdp.Average()),
        (mdp.Discounted(0.9), mdp.Discounted(rate=-math.log(0.9))),
        (mdp.FiniteHorizon(5, terminal=lambda x: x, factor=0.8), mdp.Total("end")),
    ],
)
def test_the_model_is_the_one_that_is_solved(criterion, of_the_chain):
    process, _ = halving(criterion)
    model, best = process.model(20), policies.optimise(process, cells=20)
    assert best.model.n_states == model.n_states
    assert [value_of(model, of_the_chain, method) for method in METHODS] == pytest.approx([best.value] * 4, rel=1e-7)
    assert mdp.linear_programme(model, of_the_chain).solve() == pytest.approx(best.value, rel=1e-5)
    exact = policies.optimise(process)
    assert 1e-6 < abs(best.value - exact.value) <= best.error < 0.02 * exact.value


def test_a_time_horizon_is_a_total():
    lamp = Process(TimeHorizon(2), lit=True)
    lamp.event("failure", rate=1, when=lambda lit: lit, then={"lit": False})
    lamp.accrue(reward=lambda lit: lit)
    assert value_of(lamp.model(64), mdp.Total("end")) == pytest.approx(1 - math.exp(-2), rel=1e-3)


@pytest.mark.parametrize("method", ["pi", "lp"])
def test_a_constraint(method):
    unit = ageing()
    unit.constrain(at_most={"failures": 0.2})
    best, smooth = policies.optimise(unit, method=method, tolerance=1e-4), policies.optimise(unit)
    assert best.converged and abs(best.value - smooth.value) <= best.error + smooth.error
    assert best.measures["failures"] == pytest.approx(0.2, rel=1e-3)


def test_a_given_rule():
    found = policies.evaluate(ageing(), lambda age: "replace" if age > 1 else None, method="vi", cells=16)
    assert abs(found.value - (5 - 4 / math.e) / (math.sqrt(math.pi) / 2 * special.erf(1))) <= found.error < 1e-3


def test_states_are_labelled_by_their_variables_and_widths():
    labels = [state for state in halving()[0].model(16).state_labels if state.x_width]
    assert len(set(labels)) == len(labels) and pickle.loads(pickle.dumps(labels)) == labels
    assert sum({state.x: state.x_width for state in labels}.values()) == pytest.approx(2)


def test_a_finite_process_needs_no_cells():
    lamp = Process(lit=True)
    lamp.event("flip", rate=lambda lit: 1 if lit else 3, then=lambda lit: {"lit": not lit})
    lamp.accrue(reward=lambda lit: lit)
    assert value_of(lamp.model(), mdp.Average()) == pytest.approx(0.75, rel=1e-12)


@pytest.mark.parametrize(("cells", "words"), [(None, "continuous state .age."), (1, "2 or more"), (2.5, "whole")])
def test_bad_cells(cells, words):
    with pytest.raises(mdp.InputError, match=words):
        ageing().model(cells)


@settings(max_examples=10)
@given(st.floats(-0.9, 0.9), st.floats(0.1, 3), st.floats(-3, 3), st.integers(8, 40))
def test_a_chain_keeps_the_mean_of_every_step(slope, cv2, exponent, cells):
    """So a linear cost under a linear law of motion is exact on any grid."""
    level, mean = Process(x=0.0), 10.0**exponent
    level.step("go", draws={"d": gamma(mean=mean, cv2=cv2)}, then=lambda x, d: {"x": slope * x + d}, cost=lambda x: x)
    model = level.model(cells)
    assert model.transitions.rows.data.min() > 0
    assert value_of(model, mdp.Average()) == pytest.approx(mean / (1 - slope), rel=1e-4)
