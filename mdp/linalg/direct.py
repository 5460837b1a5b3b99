"""Solving a chain's equations by elimination: the choice of order and of anchors."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mdp.arrays import Floats, Ints
from mdp.errors import ConvergenceError
from mdp.linalg.elimination import Factors, eliminate
from mdp.linalg.ordering import depth_first_order

SMALL = 120  # states and nodes: so few that elimination is cheap in any order
FULL_BUDGET = 1e11  # steps of work
MAX_ENTRIES = 3e7  # in a chain that is expanded to be factored
_EXCESS = 1e4  # values lose as many digits as an anchor is rarer than its class's likeliest state
_RESTART = 1e-10
_JUNCTION_WORK = 300  # for each entry, on the states at which long paths meet: about what a Krylov method would take


@dataclass(frozen=True)
class Direct:
    """A chain's exact factors and, if it has closed classes, its visits to each state for one to each anchor."""

    factors: Factors
    visits: Floats | None

    def solve(self, cost: Floats, time: Floats) -> tuple[Floats, float]:
        """The values and, if there is one, the gain."""
        if self.visits is None:
            return self.factors.solve(cost), 0.0
        visits = self.visits[: len(cost)]
        gain = float(visits @ cost / (visits.sum() * time[0] if len(time) == 1 else visits @ time))
        return self.factors.solve(cost - gain * time), gain

    def restarted(self, moves: sp.csr_array, leak: Floats, average: bool) -> "Direct":
        """Factors of the same chain very rarely restarted, to stand in for those of one whose values overflow.

        Some set of states then takes longer to leave than can be counted. Its values need only be large enough for the
        next policy to leave it sooner.
        """
        if (factors := eliminate(moves, leak + _RESTART, self.factors.order, np.inf)) is None:
            raise ConvergenceError("the factors of a policy's equations do not fit in memory")
        start = np.zeros(len(leak))
        start[self.factors.anchors[:1]] = 1.0
        return Direct(factors, factors.spread(start)[0] if average else None)


def factorise(moves: sp.csr_array, leak: Floats, budget: float, like: Factors | None = None) -> Direct | None:
    """Factor a chain in the order of one that it is `like`, or a quick order, or a good one within `budget` steps.

    Depth-first order leaves chains, trees, bands and renewals as sparse as they were. `None` if nothing serves.
    """
    thin, direct = 3 * moves.nnz + SMALL**3 / 2, None
    if like is not None and len(like.order) == len(leak):
        direct = _anchored(moves, leak, like.order, max(thin, 1.5 * like.work if budget else 0))
    if direct is None:
        quick = depth_first_order(moves.indptr, moves.indices)
        direct = _anchored(moves, leak, quick, thin)
        if direct is None and (order := _paths_first(moves, quick)) is not None:
            direct = _anchored(moves, leak, order, thin + _JUNCTION_WORK * moves.nnz)
    if direct is None and budget and (order := minimum_degree_order(moves, budget)) is not None:
        return _anchored(moves, leak, order, budget)
    return direct


def _paths_first(moves: sp.csr_array, depth_first: Ints) -> Ints | None:
    """If most states have one predecessor at most, as running ages do, an order that begins with those.

    Taken from the head of their path on, they add no entry to the factors.
    """
    on_a_path = np.bincount(moves.indices, minlength=len(depth_first))[depth_first] <= 1
    if on_a_path.mean() < 0.8:
        return None
    return np.concatenate([depth_first[on_a_path][::-1], depth_first[~on_a_path]])


def _anchored(moves: sp.csr_array, leak: Floats, order: Ints, budget: float) -> Direct | None:
    """Factor in `order`, moving to its end any state that would make a much better anchor."""
    for attempts_left in reversed(range(20)):
        if (factors := eliminate(moves, leak, order, budget)) is None:
            return None
        visits = factors.visits(np.ones(len(factors.anchors))) if len(factors.anchors) else None
        if visits is None or visits.max() <= (_EXCESS if len(factors.anchors) == 1 else 1e100) or not attempts_left:
            return Direct(factors, visits)
        state = visits.argmax() if np.isfinite(visits.max()) else factors.likeliest()
        order = np.append(order[order != state], np.uint32(state))
    return None


def minimum_degree_order(moves: sp.csr_array, budget: float) -> Ints | None:
    """An order that keeps the factors sparse, or `None` if the chain is too entangled to factor within `budget`."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import spilu

    pattern = sp.csr_array((np.ones(moves.nnz), moves.indices, moves.indptr), shape=moves.shape)
    pattern = (pattern + pattern.T).tocsr()
    hubs = np.diff(pattern.indptr) > 10 * np.sqrt(moves.shape[0])  # they go last, and would slow the search
    rest = np.flatnonzero(~hubs)
    if len(rest):
        pattern = pattern[rest][:, rest]
        place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        rows, columns = pattern.nonzero()
        if float(np.abs(place[rows] - place[columns]).max(initial=0) + hubs.sum()) ** 3 > budget:
            return None
        # SuperLU offers its ordering only with a factorisation, so ask for one that keeps nothing.
        dominant = (pattern + sp.diags_array(10 * pattern.sum(axis=1) + 1)).tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(dominant, drop_tol=1.0, fill_factor=1, **options).perm_c)]
    return np.concatenate([rest, np.flatnonzero(hubs)]).astype(np.uint32)
