"""Reading the regions of a decision off its actions' costs. Nothing here knows which structure to expect."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from itertools import pairwise, permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mdp
from mdp.arrays import Bools, Floats, Ints
from policies.rules import Plane, Regions

ROUNDING = 256 * np.finfo(float).eps
JUMP = 1e-8
"""Two points closer than this, relatively, stand on the two sides of a jump."""


def regions(
    axis: str, points: ArrayLike, costs: Mapping[str, ArrayLike], *, discrete: bool = False, noise: ArrayLike = 0.0
) -> Regions:
    """The fewest regions along one variable in which one action is always within `noise` of the best.

    A stretch on which two actions are equally good goes to the one listed first.

    Parameters
    ----------
    axis : str
        The variable's name.
    points : array
        Its values, in rising order.
    costs : dict of array
        Each action's cost-to-go at each point; infinite or NaN where it is not allowed.
    discrete : bool
        If so, a boundary is the first point of a region. If not, it is where the two actions' costs cross.
    noise : float or array
        The difference in cost that counts as a tie.

    Returns
    -------
    Regions

    Raises
    ------
    mdp.InputError
        If no action has a finite cost at some point.

    Examples
    --------
    >>> import policies
    >>> print(policies.regions("wear", [0, 1, 2], {"run": [0, 1, 4], "replace": [2, 2, 2]}))
    run when wear is at most 1.3333; replace when wear is above 1.3333
    """
    names, where = list(costs), np.asarray(points, dtype=float)
    regret, good = _regret(costs, noise)
    runs = _longest_runs(good)
    boundaries, cut = [], 0
    for (below, _, end), (above, first, _) in pairwise(runs):
        lead = _lead(regret[below], regret[above])
        cut = _cut(lead, max(first, cut + 1), end, below_preferred=below < above)
        boundaries.append(where[cut] if discrete else crossing(where, lead, cut))
    return Regions(
        axis,
        tuple(names[action] for action, _, _ in runs),
        tuple(map(float, boundaries)),
        discrete=discrete,
        points=where,
        advantage=dict(zip(names, regret, strict=True)),
    )


def _regret(costs: Mapping[str, ArrayLike], noise: ArrayLike) -> tuple[Floats, Bools]:
    """How much worse than the best each action is, and where that is too little to tell."""
    table = np.array(list(costs.values()), dtype=float)
    table[np.isnan(table)] = np.inf
    best = table.min(axis=0)
    if not np.isfinite(best).all():
        raise mdp.InputError(f"no action has a finite cost at point {np.argwhere(~np.isfinite(best))[0].tolist()}")
    regret = table - best
    return regret, regret <= np.asarray(noise) + ROUNDING * np.abs(best)


def _longest_runs(good: Bools) -> list[tuple[int, int, int]]:
    """Cover the axis by the fewest runs `(action, first, end)`, by always taking the action that lasts longest."""
    size = good.shape[1]
    stops = [np.concatenate([[-1], np.flatnonzero(~row), [size]]) for row in good]
    runs, at = [], 0
    while at < size:
        places = [int(np.searchsorted(stop, at)) for stop in stops]
        action = int(np.argmax([stop[place] for stop, place in zip(stops, places, strict=True)]))
        first, at = int(stops[action][places[action] - 1]) + 1, int(stops[action][places[action]])
        runs.append((action, first, at))
    return runs


def _lead(below: Floats, above: Floats) -> Floats:
    """By how much the upper region's action beats the lower one's; NaN where neither is allowed."""
    with np.errstate(invalid="ignore"):
        return below - above


def _cut(lead: Floats, low: int, high: int, below_preferred: bool) -> int:
    """The first point of the upper region, given that any from `low` to `high` would do."""
    tied = lead[low:high]
    if np.all(np.diff(lead[low - 1 : high + 1]) > 0):  # a clean crossing, merely too shallow to be sure of
        return low + int(np.searchsorted(tied, 0.0, side="right" if below_preferred else "left"))
    return high if below_preferred else low


def crossing(points: Floats, lead: Floats, cut: int) -> float:
    left, right = points[cut - 1 : cut + 1]
    before, after = lead[cut - 1 : cut + 1]
    if right - left <= JUMP * abs(right) or not np.isfinite(after - before) or after <= before:
        return left
    share = np.clip(before / (before - after), 0.0, 1.0)
    return min(left + share * (right - left), np.nextafter(right, left))


def plane(
    axes: tuple[str, str],
    points: tuple[ArrayLike, ArrayLike],
    costs: Mapping[str, ArrayLike],
    *,
    discrete: bool = False,
    noise: ArrayLike = 0.0,
) -> Plane:
    """The map of a decision over two variables, with its switching curve if two actions and one curve describe it.

    The curve is a function of the first variable if it can be, and otherwise the two are swapped.

    Parameters
    ----------
    axes : (str, str)
        The variables' names.
    points : (array, array)
        The values of each, in rising order.
    costs : dict of array
        Each action's cost-to-go, with a row for each value of the first variable.
    discrete, noise : optional
        As for `regions`.

    Returns
    -------
    Plane

    Raises
    ------
    mdp.InputError
        If no action has a finite cost at some point.

    Examples
    --------
    >>> import numpy as np
    >>> import policies
    >>> x = np.linspace(0, 4, 5)
    >>> costs = {"run": x[:, None] + x, "replace": np.full((5, 5), 4.5)}
    >>> print(policies.plane(("seal", "bearing"), (x, x), costs))
    replace when bearing is above a curve that is decreasing in seal
    """
    names = list(costs)
    grid = (np.asarray(points[0], dtype=float), np.asarray(points[1], dtype=float))
    regret, good = _regret(costs, noise)
    for name, fine in zip(names, good, strict=True):
        if fine.all():
            return Plane(axes, (name,), grid, np.zeros(fine.shape, dtype=np.intp))
    used, choice = np.unique(good.argmax(axis=0), return_inverse=True)
    found = []
    views = [(axes, grid, regret, good), (axes[::-1], grid[::-1], regret.swapaxes(1, 2), good.swapaxes(1, 2))]
    for (named, lines, regrets, fine), (below, above) in (
        (view, pair) for view in views for pair in permutations(used, 2)
    ):
        size = len(lines[1])
        low, high = size - _prefix(fine[above][:, ::-1]), _prefix(fine[below])
        if np.all(low <= high) and np.any((low > 0) & (high < size)):
            lead = _lead(regrets[below], regrets[above])
            cuts, trend = _trend(np.clip(_prefix(lead <= 0), low, high), low, high)
            curve = np.where(cuts > 0, np.inf, -np.inf)
            for line in np.flatnonzero((cuts > 0) & (cuts < size)):
                curve[line] = lines[1][cuts[line]] if discrete else crossing(lines[1], lead[line], cuts[line])
            upper = (np.arange(size) >= cuts[:, None]).astype(np.intp)
            rule = Plane(named, (names[below], names[above]), lines, upper, curve, trend)
            if discrete or np.count_nonzero((cuts > 1) & (cuts < size - 1)) > min(2, size - 4):
                return rule
            found.append(rule)  # a boundary that runs along these lines is better read across them
    if found:
        return found[0]
    return Plane(axes, tuple(names[action] for action in used), grid, choice.reshape(good.shape[1:]))


def _prefix(holds: Bools) -> Ints:
    return np.logical_and.accumulate(holds, axis=1).sum(axis=1)


def _trend(cuts: Ints, low: Ints, high: Ints) -> tuple[Ints, str]:
    """Move the cuts, each within its ties from `low` to `high`, so that they are monotone if they can be."""
    if low.max() <= high.min():
        return np.full_like(cuts, np.clip(cuts[0], low.max(), high.min())), "flat"
    for trend, way in (("increasing", slice(None)), ("decreasing", slice(None, None, -1))):
        ceiling = np.minimum.accumulate(high[way][::-1])[::-1]
        if np.all(low[way] <= ceiling):
            return np.minimum(np.maximum.accumulate(cuts[way]), ceiling)[way], trend
    return cuts, "not monotone"


def solver_noise(model: mdp.Model, solution: mdp.Solution) -> Floats:
    """For each state, the action gap below which a solution cannot tell two actions apart.

    Parameters
    ----------
    model : mdp.Model
    solution : mdp.Solution

    Returns
    -------
    array
        It covers the width of the bounds and rounding. It serves as `noise` for `regions` and `plane`.

    Examples
    --------
    >>> import mdp, policies
    >>> model = mdp.Model.from_pairs([0, 0, 1], [[0.9, 0.1], [1, 0], [1, 0]], cost=[0, 1, 5])
    >>> bool(policies.solver_noise(model, mdp.solve(model, mdp.Average())).max() < 1e-9)
    True
    """
    lower, upper = solution.bounds
    starts = model.first_pair[:-1]
    finite = np.isfinite(solution.values)
    gap = np.subtract(upper, lower, out=np.zeros(model.n_states), where=finite)
    size = np.abs(model.cost) + model.transitions.expect(np.where(finite, np.abs(solution.values), 0.0))
    if isinstance(solution.criterion, mdp.Average):
        gap *= np.maximum.reduceat(model.time, starts) - np.minimum.reduceat(model.time, starts)
        size += np.abs(solution.gain).max() * model.time
    return gap + ROUNDING * size[starts + np.atleast_2d(solution.policy)[0]]


def structure(
    model: mdp.Model,
    solution: mdp.Solution,
    position: Callable[[Any], ArrayLike | None] = lambda state: state,
    *,
    axis: str | tuple[str, str] = "level",
    discrete: bool = True,
) -> Regions | Plane:
    """The regions of one decision of a solved finite model.

    Parameters
    ----------
    model : mdp.Model
    solution : mdp.Solution
    position : callable, optional
        From a state's label to its place on the axis, or to None if the state is no part of this decision. By
        default the label is the place.
    axis : str or (str, str)
        The variable's name. With two names, `position` gives a pair.
    discrete : bool
        As for `regions`.

    Returns
    -------
    Regions or Plane
        Over one variable, or over two.

    Raises
    ------
    mdp.InputError
        If a place is no number, two states have the same place, or none has one.

    Examples
    --------
    >>> import mdp, policies
    >>> model = mdp.from_functions(
    ...     0,
    ...     actions=["run", "replace"],
    ...     transitions=lambda wear, action: {min(wear + 1, 9) if action == "run" else 0: 1},
    ...     cost=lambda wear, action: wear if action == "run" else 8,
    ... )
    >>> print(policies.structure(model, mdp.solve(model, mdp.Average()), axis="wear"))
    run when wear is below 3; replace when wear is at least 3
    """
    names = (axis,) if isinstance(axis, str) else axis
    placed = _placed(model, position, len(names))
    found = [np.unique(column, return_inverse=True) for column in np.array(list(placed), dtype=float).T]
    points = [levels for levels, _ in found]
    shape = tuple(map(len, points))
    regret, unsure = mdp.action_values(model, solution), solver_noise(model, solution)
    costs: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.inf))
    noise, present = np.zeros(shape), np.zeros(shape, dtype=bool)
    for state, place in zip(placed.values(), zip(*(index for _, index in found), strict=True), strict=True):
        noise[place], present[place] = unsure[state], True
        for pair in range(model.first_pair[state], model.first_pair[state + 1]):
            cost = costs[str(model.action_labels[pair])]
            cost[place] = min(cost[place], regret[pair])
    if isinstance(axis, str):
        return regions(axis, points[0], costs, discrete=discrete, noise=noise)
    for cost in costs.values():
        cost[~present] = 0.0  # no state stands here, so any action fits
    return plane(axis, (points[0], points[1]), costs, discrete=discrete, noise=noise)


def _placed(model: mdp.Model, position: Callable[[Any], Any], axes: int) -> dict[tuple[Hashable, ...], int]:
    """The states of a decision by their places."""
    placed: dict[tuple[Hashable, ...], int] = {}
    for state, label in enumerate(model.state_labels):
        if (place := position(label)) is None:
            continue
        try:
            key = tuple(np.asarray(place, dtype=float).reshape(axes).tolist())
        except (TypeError, ValueError):
            wanted = "a number" if axes == 1 else "a pair of numbers"
            raise mdp.InputError(f"state {label!r}: its position is {place!r}; make `position` give {wanted}") from None
        if placed.setdefault(key, state) != state:
            raise mdp.InputError(
                f"states {model.state_labels[placed[key]]!r} and {label!r} both stand at {place!r}; "
                "make `position` give None for the states of other decisions"
            )
    if not placed:
        raise mdp.InputError("`position` gave None for every state; it must place the states of one decision")
    return placed
