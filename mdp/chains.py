"""Where a chain spends its time in the long run."""

import numpy as np
import scipy.sparse as sp

from mdp.arrays import Floats, Matrix
from mdp.canonical.criteria import canonical_form
from mdp.canonical.policy import Policy, read_policy, under_policy
from mdp.canonical.problem import ONE, ZERO, Problem
from mdp.compiled import serial_blas
from mdp.criteria import Average
from mdp.errors import ConvergenceError, InputError
from mdp.linalg.direct import FULL_BUDGET, MAX_ENTRIES, Direct, factorise
from mdp.linalg.elimination import eliminate
from mdp.linalg.krylov import gmres
from mdp.linalg.ordering import depth_first_order, strong_components
from mdp.model import ROW_SUM_TOLERANCE, Model, quote
from mdp.solvers.chain import PolicyChain, by_krylov
from mdp.sparse import as_csr
from mdp.transitions import Transitions

_RARE = 1e-5  # a Krylov method leaves some nine digits of a share this small beside the largest
_RARE_ROUNDS = 6
_THIN = 20  # steps of elimination for each entry, if the components are no more than bands
_QUICK_BUDGET = 2e9  # elimination is the more accurate, so it is preferred up to this much work


def occupation(model: Model, policy: Policy) -> Floats:
    """For each pair, the long-run number of times that it is taken per unit time, starting from `model.initial`.

    So `occupation(model, policy) @ model.measures[name]` is a long-run figure, and `occupation(...) * model.time` is
    the share of time. Where the transitions are explicit, rare pairs have relative accuracy.

    Parameters
    ----------
    model : Model
    policy : array or dict
        In any form that `evaluate` takes.

    Returns
    -------
    array

    Raises
    ------
    InputError
        If the policy does not fit the model, or ends in a loop that takes no time.
    ConvergenceError
        If the chain is too large to factor and too stiff to iterate on.

    Examples
    --------
    >>> import mdp
    >>> model = mdp.Model.from_pairs([0, 0, 1], [[0.9, 0.1], [1, 0], [1, 0]], cost=[0, 1, 5])
    >>> (11 * mdp.occupation(model, [0, 0])).round(6).tolist()
    [10.0, 0.0, 1.0]
    """
    chosen = read_policy(model, policy)
    rates, _ = long_run_visits(under_policy(canonical_form(model, Average()), chosen), model.initial)
    if not np.isfinite(rates).all():
        state = quote(model.state_labels[int(np.argmin(np.isfinite(rates)))])
        raise InputError(f"the policy loops through state {state} for ever and no time passes; give it a way out")
    if chosen.dtype.kind == "f":
        return rates[model.states] * chosen
    visits = np.zeros(model.n_pairs)
    visits[chosen] = rates
    return visits


def stationary(matrix: Matrix) -> Floats:
    """The stationary distribution of a Markov chain with one closed class.

    Nothing is subtracted, so even the smallest probabilities are accurate when rates differ by many orders.

    Parameters
    ----------
    matrix : array or sparse matrix
        A stochastic matrix or a generator.

    Returns
    -------
    array

    Raises
    ------
    InputError
        If the matrix is neither, or the chain has several closed classes.

    Examples
    --------
    >>> import mdp
    >>> f"{mdp.stationary([[-1e-12, 1e-12], [3.0, -3.0]])[1]:.6e}"
    '3.333333e-13'
    """
    given = as_csr(matrix, "the matrix")
    count, diagonal = given.shape[0], given.diagonal()
    if given.shape != (count, count) or not count:
        raise InputError(f"the matrix has shape {given.shape}; it must be square")
    moves = as_csr(sp.triu(given, 1) + sp.tril(given, -1), "the matrix")
    if not (np.isfinite(given.data).all() and (moves.data >= 0).all()):
        raise InputError("the matrix has an entry that is not finite, or a negative one off the diagonal")
    leaving = moves.sum(axis=1)
    total = float(np.median(leaving + diagonal) > 0.5 and diagonal.min() > -ROW_SUM_TOLERANCE)
    if (wrong := abs(leaving + diagonal - total) > ROW_SUM_TOLERANCE * np.maximum(leaving, total)).any():
        row = int(wrong.argmax())
        raise InputError(f"row {row} of the matrix sums to {leaving[row] + diagonal[row]:.12g}, not {total:g}")
    # The chain of jumps, with the mean stay in each state as its time.
    rate = np.where(leaving > 0, leaving, 1.0)
    jumps = as_csr(sp.diags_array(1 / rate) @ moves + sp.diags_array((leaving == 0) * 1.0), "the matrix")
    jumps.sort_indices()
    visits, classes = long_run_visits(Problem(np.arange(count + 1), Transitions(jumps), ZERO, 1 / rate, True), 0)
    if classes > 1:
        raise InputError(f"the chain has {classes} closed classes, so its long settings depends on where it starts")
    return visits / rate


def long_run_visits(problem: Problem, initial: int) -> tuple[Floats, int]:
    """A chain's visits to each state per unit time, infinite where time stops; and its number of closed classes."""
    chain = PolicyChain(problem)
    with np.errstate(all="ignore"), serial_blas():
        direct = None if problem.transitions.structured else factorise(*chain.square, _QUICK_BUDGET)
        for patience in (30, 120, 2000):
            if direct is None and (visits := _iterated(chain, patience)) is not None:
                time = visits @ problem.each(problem.weight)
                return np.where(visits > 0, visits / time if time > 1e-14 * problem.weight.max() else np.inf, 0.0), 1
            if direct is None and patience == 120 and problem.transitions.entries <= MAX_ENTRIES:
                direct = factorise(*chain.square, FULL_BUDGET)
        if direct is None:
            raise ConvergenceError("the chain is too large to factor, and too stiff or divided to iterate on")
        return _eliminated(chain, direct, initial), len(direct.factors.anchors)


def total_visits(moves: sp.csr_array, leak: Floats, initial: int) -> Floats:
    """The expected visits to each state until the chain leaks away, as it is sure to from `initial`."""
    count, start = len(leak), np.eye(1, len(leak), initial)[0]
    order, _, cuts = strong_components(moves.indptr[:-1], moves.indptr[1:], moves.indices)
    if factors := eliminate(moves, leak, order.copy(), _THIN * moves.nnz, cuts=cuts):
        return factors.spread(start)[0]
    restarts = sp.csr_array(
        (leak, np.full(count, initial, np.int32), np.arange(count + 1, dtype=np.int32)), moves.shape
    )
    return renewal_visits(moves + restarts, leak, initial)


def renewal_visits(moves: sp.csr_array, time: Floats, initial: int) -> Floats:
    """The visits to each state of a stochastic matrix, per unit of `time`."""
    moves.sort_indices()
    problem = Problem(np.arange(len(time) + 1, dtype=np.int32), Transitions(moves), ZERO, np.array(time), True)
    return long_run_visits(problem, initial)[0]


def _eliminated(chain: PolicyChain, direct: Direct, initial: int) -> Floats:
    """Each class's visits per unit of its own time, weighted by the chance of ending in it."""
    moves, factors, count = chain.square[0], direct.factors, chain.problem.n_states
    time, start = np.zeros(moves.shape[0]), np.zeros(moves.shape[0])
    time[:count], start[initial] = chain.problem.weight, 1.0
    cycle = (time + moves @ factors.solve(time))[factors.anchors]
    chance = factors.spread(start)[1] if len(cycle) > 1 else np.ones(1)
    return factors.visits(np.where(chance > 0, chance / cycle, 0.0))[:count]


def _iterated(chain: PolicyChain, patience: int) -> Floats | None:
    """The share of steps in each state, or `None` if GMRES stalls or there may be several closed classes."""
    transitions, factors = chain.problem.transitions, chain.preconditioner() if patience > 30 else None
    count = transitions.n_states
    # Random costs have one gain only if there is one class.
    if by_krylov(chain, np.random.default_rng(0).random(count), ONE, 1e-3 / count, patience, factors) is None:
        return None
    if chain.triangular and (shares := chain.triangular.shares(patience)) is not None:
        return shares
    even = np.full(count, 1 / count)

    def operator(shares: Floats) -> Floats:
        return shares - transitions.flow(shares) + shares.sum() / count

    precondition = None if factors is None else lambda shares: factors.spread(shares)[0]
    shares = gmres(operator, even, 0.0, patience, precondition)
    if shares is None:
        return None
    for _ in range(3):  # plain steps flush the solver's noise out of states that are seldom or never entered
        shares = np.maximum(transitions.flow(np.maximum(shares, 0.0)), 0.0)
    return shares if transitions.structured else _with_rare_states(chain, shares)


def _with_rare_states(chain: PolicyChain, shares: Floats) -> Floats:
    """Solve again for the states that are too rare to be accurate beside the others, from what flows into them."""
    moves, count = chain.square[0], len(shares)
    visits = np.append(shares, np.zeros(moves.shape[0] - count))
    for _ in chain.problem.transitions.stages:
        visits[count:] = (visits @ moves)[count:]
    rare = np.flatnonzero(visits < _RARE * visits.max())
    for _ in range(_RARE_ROUNDS):
        common = np.ones(len(visits))
        common[rare] = 0.0
        inflow, rows = ((visits * common) @ moves)[rare], moves[rare]
        if not inflow.any():
            visits[rare] = 0.0
            break
        among, leak = as_csr(rows[:, rare], "the chain"), rows @ common
        if direct := factorise(among, leak, _QUICK_BUDGET):
            visits[rare] = direct.factors.spread(inflow)[0]
            break
        if (found := _visits_until_leaving(among, leak, inflow)) is None:
            break
        visits[rare] = np.maximum(found, 0.0)
        rare = rare[found < _RARE * found.max()]
    return visits[:count]


def _visits_until_leaving(moves: sp.csr_array, leak: Floats, start: Floats) -> Floats | None:
    factors = eliminate(moves, leak, depth_first_order(moves.indptr, moves.indices), 500 * moves.nnz + 1e6, 1e-2)
    precondition = None if factors is None else lambda weights: factors.spread(weights)[0]
    return gmres(lambda visits: visits - visits @ moves, start, 0.0, 60, precondition)
