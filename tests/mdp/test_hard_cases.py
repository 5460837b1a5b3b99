"""Models on which solvers are known to go quietly wrong, and how a solve stops."""

import numpy as np
import pytest
import scipy.sparse as sp

import mdp
from mdp.solvers import METHODS
from mdp.solvers.progress import watching


def table(*pairs, **options):
    """A model from `(state, {next state: probability}, cost, time)`."""
    states, moves, cost, time = zip(*pairs, strict=True)
    rows = [[row.get(state, 0) for state in range(max(states) + 1)] for row in moves]
    return mdp.Model.from_pairs(states, rows, cost, time, state_labels=list("abcdefgh"[: max(states) + 1]), **options)


def birth_and_death(size, choices, cost):
    """Each choice is the chances of moving up and down."""
    state, choice = np.divmod(np.arange(size * len(choices)), len(choices))
    chances = np.array(choices)[choice]
    targets = np.clip(state[:, None] + [1, -1], 0, size - 1)
    rows = sp.csr_array((chances.ravel(), (np.arange(len(state)).repeat(2), targets.ravel())))
    return mdp.Model.from_pairs(state, rows, cost(state, choice))


@pytest.mark.parametrize("method", METHODS)
def test_a_periodic_chain(method):
    model = table((0, {1: 1}, 0, 1), (1, {2: 1}, 0, 1), (2, {0: 1}, 1, 1))
    assert mdp.solve(model, mdp.Average(), method).gain == pytest.approx(1 / 3, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_tie_within_rounding(method):
    model = table((0, {0: 1}, 0.1 + 0.2, 1), (0, {1: 1}, 0.3, 1), (1, {0: 1}, 0.3, 1))
    assert mdp.solve(model, mdp.Average(), method).gain == pytest.approx(0.3, rel=1e-14)


@pytest.mark.parametrize("rare", [1e-13, 1e-20])
def test_groups_that_mix_fast_and_switch_rarely(rare):
    model = table(
        (0, {1: 1 - rare, 2: rare}, 0.1, 1),
        (1, {0: 1}, 0.3, 1),
        (2, {3: 1 - 3 * rare, 0: 3 * rare}, 1.1, 1),
        (3, {2: 1}, 1.3, 1),
    )
    solution = mdp.solve(model, mdp.Average())
    assert solution.gain == pytest.approx(0.75 * 0.2 + 0.25 * 1.2, rel=1e-11)
    assert np.ptp(solution.bounds) < 1e-10


@pytest.mark.parametrize("method", ["auto", "pi", "vi", "mpi"])
def test_an_advantage_below_rounding_that_is_collected_very_often(method):
    stop, wait = (0, {2: 1}, 1.0, 1), (0, {0: 1 - 1e-13, 1: 1e-13}, 0, 1)
    model = table(stop, wait, (1, {2: 1}, 0.9999, 1), (2, {2: 1}, 0, 1))
    solution = mdp.solve(model, mdp.Total("c"), method, start=[1.0, 0.9999, 0.0])
    assert solution.policy[0] == 1 and solution.values[0] == pytest.approx(0.9999, rel=1e-12)


def test_value_iteration_gives_up_on_rare_switches_with_true_bounds():
    model = table((0, {0: 1 - 1e-13, 1: 1e-13}, 0, 1), (1, {1: 1 - 3e-13, 0: 3e-13}, 1, 1))
    with pytest.raises(mdp.ConvergenceError, match='use method "auto"') as caught:
        mdp.solve(model, mdp.Average(), "vi")
    assert caught.value.bounds[0][0] < 0.25 < caught.value.bounds[1][0]


@pytest.mark.parametrize("method", METHODS)
def test_times_twelve_orders_apart_and_a_dear_loop_that_takes_none(method):
    model = table((0, {0: 1}, 1, 0), (0, {1: 1}, 2, 1e-10), (1, {2: 1}, 5, 100), (2, {0: 1}, 3, 0))
    solution = mdp.solve(model, mdp.Average(), method)
    assert solution.gain == pytest.approx(10 / (100 + 1e-10), rel=1e-8) and np.ptp(solution.bounds) <= 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("there_and_back", [(0, 0), (2, -2), (0.1 + 0.2, -0.3)])
def test_a_free_loop_does_not_count_as_reaching_the_goal(method, there_and_back):
    there, back = there_and_back
    model = table((0, {1: 1}, there, 1), (0, {2: 1}, 9, 1), (1, {0: 1}, back, 1), (1, {2: 1}, 4, 1), (2, {2: 1}, 7, 1))
    solution = mdp.solve(model, mdp.Total("c"), method)
    assert solution.policy.tolist() == [0, 1, 0] and solution.values == pytest.approx([4 + there, 4, 0])


def test_a_gamble_that_may_miss_the_goal_is_infinitely_bad():
    model = table((0, {1: 1e-13, 2: 1 - 1e-13}, 0, 1), (0, {2: 1}, 5, 1), (1, {1: 1}, 0, 1), (2, {2: 1}, 0, 1))
    solution = mdp.solve(model, mdp.Total("c"))
    assert solution.values.tolist() == [5, np.inf, 0]
    assert mdp.action_values(model, solution).tolist() == [np.inf, 0, 0, 0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("criterion", [mdp.Average(), mdp.Discounted(rate=1)])
def test_loops_that_take_no_time_are_refused_by_name(method, criterion):
    with pytest.raises(mdp.InputError, match=r'states "a", "b" gains on every round and takes no time'):
        mdp.solve(table((0, {1: 1}, 1, 0), (0, {0: 1}, 1, 1), (1, {0: 1}, -2, 0)), criterion, method)
    with pytest.raises(mdp.InputError, match=r'no time ever passes from state "b"'):
        mdp.solve(table((0, {0: 1}, 1, 1), (1, {1: 1}, 1, 0)), criterion, method)


def test_a_queue_whose_poor_policies_have_values_that_overflow():
    model = birth_and_death(
        4000, [(0.8, 0.2), (0.2, 0.8)], lambda state, choice: (state > 0) + 0.5 * choice * (state < 2000)
    )
    assert mdp.solve(model, mdp.Average()).gain == pytest.approx(0.75, rel=1e-8)


def test_news_travels_down_a_long_chain_in_few_iterations():
    size = 20_000
    state, stop = np.divmod(np.arange(2 * size), 2)
    targets = np.where(stop, size - 1, np.minimum(state + 1, size - 1))
    rows = sp.csr_array((np.ones(2 * size), (np.arange(2 * size), targets)))
    model = mdp.Model.from_pairs(state, rows, np.where(stop, 1.0 * (state < size - 2), 2 / size))
    solution = mdp.solve(model, mdp.Total(size - 1), start=np.ones(size))
    assert solution.values[:-1] == pytest.approx(np.minimum(1, 2 * np.arange(size - 1)[::-1] / size))
    assert solution.iterations < 10


def test_thousands_of_closed_classes():
    size = 3000
    state, move = np.divmod(np.arange(2 * size), 2)
    rows = sp.csr_array((np.ones(2 * size), (np.arange(2 * size), np.minimum(state + move, size - 1))))
    rate = np.random.default_rng(0).random(size)
    solution = mdp.solve(mdp.Model.from_pairs(state, rows, rate[state]), mdp.Average())
    assert solution.gain == pytest.approx(np.minimum.accumulate(rate[::-1])[::-1])


@pytest.mark.parametrize("method", ["auto", "vi", "pi", "mpi"])
def test_an_iteration_limit_raises_with_the_bounds_so_far(method):
    model = birth_and_death(50, [(0.5, 0.5), (0.3, 0.7)], lambda state, choice: 0.1 * state + choice)
    truth = mdp.solve(model, mdp.Discounted(0.99), "lp").values
    with pytest.raises(mdp.ConvergenceError, match="max_iterations") as caught:
        mdp.solve(model, mdp.Discounted(0.99), method, max_iterations=2)
    assert (caught.value.bounds[0] <= truth).all() and (truth <= caught.value.bounds[1]).all()


def test_progress_reports_a_falling_gap_and_can_interrupt():
    model, gaps = birth_and_death(50, [(0.5, 0.5)], lambda state, choice: state), []
    with watching(lambda iteration, gap: gaps.append(gap)):
        solution = mdp.solve(model, mdp.Discounted(0.9), "vi", rtol=0, atol=1e-6)
    assert len(gaps) == solution.iterations and gaps == sorted(gaps, reverse=True) and gaps[-1] <= 1e-6 < gaps[-2]

    def interrupt(iteration, gap):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mdp.solve(model, mdp.Average(), progress=interrupt)
