"""The parts of the scheme, each against a closed form."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from discretize import Process, gamma, lognormal, uniform, weibull
from discretize.chain.extrapolation import limit
from discretize.chain.grids import Spacing
from discretize.graph.nodes import Decision
from discretize.graph.points import Points
from discretize.scheme.convergence import settled
from discretize.scheme.equations import Equations
from discretize.scheme.mesh import Mesh
from discretize.scheme.quadrature import draw_cuts, weights
from discretize.scheme.ranges import Layout
from discretize.scheme.tables import TIME, Rows, Scheme
from mdp.limits import TooLargeError
from mdp.solvers.unlisted import COST, iterate
from policies.processes import graph_of

EDGES = st.lists(st.integers(-50, 50), min_size=2, max_size=8, unique=True).map(lambda x: np.sort(x) / 10)


@given(EDGES, st.integers(1, 7))
def test_a_mesh_reproduces_polynomials_of_its_degree(edges, degree):
    mesh, x = Mesh(edges, degree, 1e-20), np.linspace(edges[0], edges[-1], 37)
    first, shares = mesh.locate(x)
    found = (shares * mesh.nodes[first[:, None] + np.arange(degree + 1)] ** degree).sum(axis=1)
    assert found == pytest.approx(x**degree, abs=1e-12 * 5**degree)
    assert degree > 1 or shares.min() >= 0
    assert mesh.exceeded == [False, False]


def test_a_mesh_notes_points_beyond_its_ends():
    mesh = Mesh(np.array([0.0, 1.0, 2.0]), 1, 1e-20)
    first, shares = mesh.locate(np.array([3.0]))
    assert (first.tolist(), shares.tolist(), mesh.exceeded) == ([1], [[0, 1]], [False, True])


def test_a_thin_panel_keeps_the_two_sides_of_a_jump_apart():
    mesh = Mesh(np.array([0.0, 1.0, 1 + 1e-12, 2.0]), 4, 1e-20)
    first, shares = mesh.locate(np.array([1 - 1e-9, 1 + 1e-9]))
    assert (shares * (mesh.nodes > 1)[first[:, None] + np.arange(5)]).sum(axis=1) == pytest.approx([0, 1])


@pytest.mark.parametrize("law", [gamma(mean=3, cv2=4), lognormal(mean=1e-3, cv2=2), uniform(2, 5), weibull(8, 1e4)])
def test_the_quadrature_gives_a_laws_moments(law):
    cuts = draw_cuts(law, 5, 1e-4, 1e-18, 1.0)
    points, chances = weights(law, cuts[:-1], cuts[1:], 5)
    found = [(chances * points**power).sum() for power in range(3)]
    assert found == pytest.approx([1, law.mean, law.moment(2)], rel=1e-7)


@given(st.lists(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5), st.integers(-9, 9)), min_size=1), max_size=3))
def test_rows_sum_their_repeats(parts):
    rows, expected = Rows(4, 2), np.zeros((4, 6))
    for row, column, entries in (np.array(part).T for part in parts):
        rows.entries.append((row, column, 1.0 * entries))
        expected += sparse.coo_array((entries, (row, column)), (4, 6)).toarray()
    assert (rows.matrix(6).toarray() == expected).all()


def test_a_layout_is_not_extended_past_its_limits():
    wider = Layout(np.array([0.0, 1.0]), (0.0, 10.0), 1.0, 1e-20).extended(1)
    assert wider.edges.tolist() == [0, 1, 4, 10] and not wider.can_extend(0) and not wider.can_extend(1)


def uniform_life(degree, memory=math.inf):
    unit = Process()
    unit.event("failure", after=uniform(0, 2), age="age", cost=13)
    unit.action("replace", restarts="failure", cost=1)
    graph = graph_of(unit, None)[0]
    meshes = {"age": Mesh(np.linspace(0, 2 - 1e-9, 9), degree, 1e-20)}
    return Equations(Scheme(graph, meshes, 5, 1e-4, 1e-15, memory=memory))


def test_the_rows_of_waiting_for_ever():
    """From the age a, the rest of a life that is uniform on (0, 2) has the mean 1 - a / 2."""
    equations, ages = uniform_life(3), np.array([0.0, 0.3, 1.7])
    (decision,) = (node for node in equations.decisions if isinstance(node, Decision))
    rows = equations.at(decision, Points(3, {"age": ages})).rows()
    assert rows.columns[:, TIME] == pytest.approx(1 - ages / 2, rel=1e-8)
    assert rows.columns[:, COST] == pytest.approx([13] * 3, rel=1e-8)
    assert rows.matrix(equations.scheme.size).sum(axis=1) == pytest.approx([1] * 3, rel=1e-8)


def test_policy_iteration_stops_between_the_nodes():
    """The cost (1 + 6 t) / (t - t² / 4) is least at t = 2 / 3, which is no node."""
    equations = uniform_life(3)
    solved = iterate(equations, np.eye(2)[COST], np.zeros(equations.scheme.size), 0.0, 1e-10, None)
    assert solved.answer == pytest.approx(9, rel=1e-9)


def test_a_scheme_keeps_to_its_memory():
    with pytest.raises(TooLargeError):
        uniform_life(3, memory=1000)


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2, 3])
def test_the_limit_covers_any_order(order):
    value, error = limit([1 + cells**-order + cells ** -(order + 1) for cells in (32, 64, 128, 256)])
    assert abs(value - 1) <= error < 4 * 256.0 ** -min(order, 2) * (1 if order in (1, 2) else 3)


def test_a_limit_covers_an_order_that_is_falling():
    """The chains of a saver with log utility, whose steps are shorter than the far cells."""
    value, error = limit([48.69370142, 48.64194129, 48.62903668, 48.62513385])
    assert abs(value - 48.62168088) <= error


def test_a_change_that_grows_counts_as_noise():
    assert limit([1.0, 1.0 + 1e-9, 1.0 - 3e-8, 1.0 - 3.5e-8]).error > 6e-8


def test_values_that_diverge_have_no_limit():
    assert limit([1.0, 2.0, 3.0, 4.0]).error == math.inf


def test_rounds_that_agree_by_chance_are_not_believed():
    assert settled([2.0, 1.0, 1.0]).error >= 1 / 2000


def test_cells_go_where_the_error_is():
    nodes = np.linspace(0, 1, 101)
    spacing = Spacing.of(nodes, np.exp(-30 * nodes), np.zeros(101), np.ones(101))
    assert spacing.gain(nodes) == pytest.approx(1)
    assert spacing.gain(np.interp(np.linspace(0, spacing.shares[-1], 101), spacing.shares, nodes)) > 10
