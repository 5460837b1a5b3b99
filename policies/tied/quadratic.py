"""The best lottery where each draw starts afresh, so that the gain is a ratio of two quadratic forms.

No lottery beats a gain g exactly when `cost - g * time` is copositive. A mixed-integer programme either proves that
or gives a better lottery, which is Dinkelbach's iteration.
"""

import numpy as np

import mdp
from mdp.arrays import Floats, Ints

MAX_ENTRIES = 20_000_000
TIME_LIMIT = 600.0
FLOOR = 1e-7
"""The relative gap that is accepted when the solver's own tolerances hide a smaller one."""
TINY = 1e-200


def cycle_forms(model: mdp.Model, tied: Ints, pairs: Ints) -> tuple[Floats, Floats] | None:
    """Symmetric forms for the mean cost and time from one draw to the next; None if the model has no such forms."""
    size, others = model.n_states, np.setdiff1d(np.arange(model.n_states), tied)
    if model.n_pairs != pairs.size + len(others) or max(len(others) * size, pairs.size * len(tied)) > MAX_ENTRIES:
        return None
    matrix, amounts, own = (
        model.transitions.matrix(),
        np.column_stack([model.cost, model.time]),
        model.first_pair[others],
    )
    rows = np.column_stack([matrix[own].toarray(), amounts[own]])
    # The other states are folded in one by one. Nothing is subtracted, so rare failures keep their accuracy.
    for state, onward in zip(others, rows, strict=True):
        onward[state] = 0
        onward /= onward[:size].sum()
        entering = np.flatnonzero(rows[:, state])
        rows[entering] += np.outer(rows[entering, state], onward)
        rows[entering, state] = 0
    ends = np.zeros((size, len(tied) + 2))
    ends[tied, np.arange(len(tied))], ends[others] = 1, rows[:, [*tied, size, size + 1]]
    ends = (matrix[pairs.ravel()] @ ends).reshape(*pairs.shape, -1)
    arrival = ends[..., :-2]
    if not np.allclose(arrival, arrival[0], rtol=1e-13, atol=0):
        return None
    cost, time = (arrival[0] @ (ends[..., column] + amounts[pairs, column]) for column in (-2, -1))
    return ((cost + cost.T) / 2, (time + time.T) / 2) if np.diag(time).all() else None


def least_ratio(cost: Floats, time: Floats, rtol: float) -> tuple[Floats, float, float]:
    """The lottery d with the least `d cost d / d time d`, that ratio, and a proven lower bound on it."""
    best = np.eye(1, len(cost), int(np.argmin(np.diag(cost) / np.diag(time))))[0]
    margin = rtol / 2
    while True:
        gain = _ratio(cost, time, best)
        bound = gain - max(margin * abs(gain), 1e-14 * _ratio(np.abs(cost), time, best), TINY)
        if (found := _negative_direction(cost - bound * time)) is None:
            return best, gain, bound
        found = _polish(cost, time, found)
        if _ratio(cost, time, found) < (gain + bound) / 2:
            best = found
        else:
            margin *= 4


def _ratio(cost: Floats, time: Floats, chances: Floats) -> float:
    return float(chances @ cost @ chances / (chances @ time @ chances))


def _negative_direction(form: Floats) -> Floats | None:
    """A lottery on which a form with a positive diagonal is at most zero, or None if there is provably none."""
    # Copositivity survives a scaling to a unit diagonal, which makes the test the same in any units. It also survives
    # capping at 1: the form is then concave along that edge, so some minimiser does not use both its ends.
    unit = 1 / np.sqrt(np.diag(form))
    scaled = np.minimum(form * unit * unit[:, None], 1)
    useful = np.flatnonzero(scaled.min(axis=1) < 0)
    part = scaled[np.ix_(useful, useful)]
    if not useful.size or np.linalg.eigvalsh(part)[0] > 1e-12:
        return None
    weights = np.zeros(len(form))
    if scaled.min() < -1:
        weights[list(np.unravel_index(scaled.argmin(), scaled.shape))] = 1
    elif (found := _stationary_point(part)) is not None:
        weights[useful] = found
    else:
        return None
    return weights * unit / (weights @ unit)


def _stationary_point(form: Floats) -> Floats | None:
    """A point of the simplex that meets the first-order conditions with a value of at most zero, if there is one."""
    import cvxpy as cp

    chances, used, level = cp.Variable(len(form), nonneg=True), cp.Variable(len(form), boolean=True), cp.Variable()
    slack = form @ chances - level
    constraints = [
        cp.sum(chances) == 1,
        chances <= used,
        level <= 0,
        level >= form.min(),
        slack >= 0,
        slack <= cp.multiply(form.max(axis=1) - form.min(), 1 - used),
    ]
    first, second = np.nonzero(np.triu(form >= 1, 1))
    if first.size:
        constraints.append(used[first] + used[second] <= 1)
    problem = cp.Problem(cp.Minimize(level), constraints)
    problem.solve(cp.HIGHS, mip_feasibility_tolerance=1e-9, mip_rel_gap=0.5, time_limit=TIME_LIMIT)
    if problem.status == cp.INFEASIBLE:
        return None
    if problem.status != cp.OPTIMAL or chances.value is None:
        raise mdp.ConvergenceError(
            f"no proof for the best lottery over {len(form)} actions within {TIME_LIMIT:g} s "
            f"(the solver's status is {problem.status}); offer fewer actions"
        )
    return np.where(chances.value > 1e-8, chances.value, 0)


def _polish(cost: Floats, time: Floats, chances: Floats) -> Floats:
    """Dinkelbach's iteration on the face that holds `chances`, which takes them from solver accuracy to rounding."""
    for _ in range(50):
        gain, face = _ratio(cost, time, chances), np.flatnonzero(chances)
        form = (cost - gain * time)[np.ix_(face, face)] * chances[face] * chances[face, None]
        border = chances[face] * np.abs(form).max()
        system = np.block([[form, border[:, None]], [border, 0]])
        growth = np.linalg.lstsq(system, np.append(-form.sum(axis=1), 0))[0][:-1]
        moved = chances.copy()
        moved[face] *= 1 + growth / max(1, -growth.min())
        if not _ratio(cost, time, moved) < gain:
            break
        chances = moved / moved.sum()
    return chances
