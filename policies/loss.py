"""The distribution of the loss that a continuous-time model accrues over a horizon."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

import mdp
from mdp.arrays import Floats, Ints
from policies.occupancy import RewardChain, by_inversion, by_uniformisation, uniformisation_work
from policies.simulation.finite import taken_pairs

AFFORDABLE = 1e9
"""The multiplications that are spent on a proven bound before a faster method, with an estimate, takes over."""

SAME_RATE = 1e-12


@dataclass(frozen=True, eq=False)
class LossDistribution:
    """What `loss_distribution` found.

    Attributes
    ----------
    levels, probabilities : ndarray
        `probabilities[i]` is the chance that the loss per time over the horizon is at most `levels[i]`.
    error : float
        No probability is off by more than this.
    proven : bool
        Whether the error is a bound. If not, it is an estimate.
    """

    levels: Floats
    probabilities: Floats
    error: float
    proven: bool


def loss_distribution(
    model: mdp.Model,
    policy: ArrayLike,
    horizon: float,
    levels: ArrayLike,
    *,
    measure: str | None = None,
    start: Literal["steady", "initial"] = "steady",
    tolerance: float = 1e-6,
    max_work: float = math.inf,
    progress: Callable[[int, int], None] | None = None,
) -> LossDistribution:
    """The chance that the cumulative loss over `horizon`, divided by `horizon`, is at most each of `levels`.

    Uniformisation gives a proven bound, at a cost that grows as the square of the number of jumps in the horizon.
    Where that is too dear the Laplace transform is inverted, which costs the same for any horizon.

    Parameters
    ----------
    model : mdp.Model
        A model in continuous time, from `mdp.from_rates`.
    policy : array
        As for `mdp.evaluate`.
    horizon : float
    levels : array
    measure : str, optional
        The measure that is the loss, taken to accrue evenly over each sojourn. By default the cost or reward rate.
    start : {"steady", "initial"}
        Whether the horizon begins in steady state, or in the model's initial state.
    tolerance : float
        The absolute error that is sought in each probability.
    max_work : float
        About the most multiplications to spend on the inversion, which stops as soon as it is seen to need more.
    progress : callable, optional
        While the transform is inverted, called with the levels done and their number.

    Returns
    -------
    LossDistribution
        With the `levels`, their `probabilities`, the `error`, and whether that is `proven`.

    Raises
    ------
    mdp.InputError
        If the model is not in continuous time, or some of the loss falls as a lump sum.
    mdp.ConvergenceError
        If the inversion does not reach the tolerance, or not within `max_work`.

    Examples
    --------
    A unit that fails at rate 1 loses nothing in a time of 1 with probability 1/e.

    >>> import mdp, policies
    >>> rates = {"up": {"down": 1}, "down": {"up": 9}}
    >>> unit = mdp.from_rates("up", ["run"], lambda state, _: rates[state], cost_rate=lambda state, _: state == "down")
    >>> policies.loss_distribution(unit, [0, 0], 1, [0], start="initial").probabilities.round(4)
    array([0.3679])
    """
    wanted = np.atleast_1d(np.asarray(levels, dtype=float))
    if not 0 < horizon < math.inf:
        raise mdp.InputError(f"horizon is {horizon}; give a positive, finite time")
    if wanted.ndim != 1 or np.isnan(wanted).any():
        raise mdp.InputError(f"levels is {levels!r}; give a list of numbers")
    if not 0 < tolerance < 1:
        raise mdp.InputError(f"tolerance is {tolerance}; give a number between 0 and 1")
    if start not in ("steady", "initial"):
        raise mdp.InputError(f'start is {start!r}; give "steady" or "initial"')
    generator, initial, rates = _chain(model, policy, _amounts(model, measure), start)
    distinct, ranks, points = _ranked(rates, wanted)
    inside = (points >= distinct[0]) & (points < distinct[-1])
    probabilities, error, proven = (points >= distinct[-1]).astype(float), 0.0, True
    if inside.any():
        chain = RewardChain(generator * horizon, initial, distinct - distinct[0], ranks)
        proven = uniformisation_work(chain) <= AFFORDABLE
        method = by_uniformisation if proven else partial(by_inversion, max_work=max_work, progress=progress)
        probabilities[inside], error = method(chain, points[inside] - distinct[0], tolerance)
    return LossDistribution(wanted, np.clip(probabilities, 0.0, 1.0), error, proven)


def _amounts(model: mdp.Model, measure: str | None) -> tuple[Floats, Floats]:
    """For each pair, the loss in a step, and the part of it that falls at once."""
    if not getattr(model, "exponential", False):
        raise mdp.InputError(
            "the loss distribution needs a continuous-time model; build it with mdp.from_rates, or "
            "give policies.simulate a horizon"
        )
    if measure is None:
        accrued = 0.0 if model.cost_rate is None else model.cost_rate * model.time
        lumps = np.where(np.isclose(model.cost, accrued, rtol=SAME_RATE, atol=0.0), 0.0, model.cost - accrued)
        return (-model.cost if model.maximise else model.cost), lumps
    if measure not in model.measures:
        raise mdp.InputError(f"there is no measure {measure!r}; the model has {', '.join(model.measures) or 'none'}")
    return model.measures[measure], np.where(model.time == 0, model.measures[measure], 0.0)


def _chain(
    model: mdp.Model, policy: ArrayLike, losses: tuple[Floats, Floats], start: str
) -> tuple[sparse.csr_array, Floats, Floats]:
    """The generator, the start and the loss rates of the chain on those of the policy's pairs that take time."""
    amounts, lumps = losses
    used, chances, moves = taken_pairs(model, policy)
    if lumps[used].any():
        pair = used[np.flatnonzero(lumps[used])[0]]
        raise mdp.InputError(
            f"{model.place(pair)}: a loss of {abs(lumps[pair]):g} falls at once; "
            "give the loss as a cost rate, or name a measure that accrues over time"
        )
    choose = sparse.csr_array((chances, (model.states[used], np.arange(len(used)))), shape=(model.n_states, len(used)))
    # The last row is the start, which passes through the instant steps as any other row does.
    moves = sparse.vstack([moves @ choose, choose[[model.initial]]], format="csr")
    steady = mdp.occupation(model, policy)  # it also refuses a loop in which no time passes
    timed, instant = np.flatnonzero(model.time[used] > 0), np.flatnonzero(model.time[used] == 0)
    jumps = moves[:, timed]
    if len(instant):
        loops = sparse.eye_array(len(instant)) - moves[instant][:, instant]
        jumps = jumps + moves[:, instant] @ sparse.csr_array(spsolve(loops.tocsc(), jumps[instant].tocsc()))
    times = model.time[used[timed]]
    flows = sparse.diags_array(1 / times) @ (jumps[timed] - sparse.diags_array(jumps[timed].diagonal()))
    initial = steady[used[timed]] * times if start == "steady" else jumps[[-1]].toarray()[0]
    return sparse.csr_array(flows - sparse.diags_array(flows.sum(axis=1))), initial, amounts[used[timed]] / times


def _ranked(rates: Floats, levels: Floats) -> tuple[Floats, Ints, Floats]:
    """The distinct rates, each state's place among them, and the levels; all that differs by rounding made equal.

    The distribution jumps at each rate, so a level that is a hair below one would miss an atom.
    """
    slack, ordered = SAME_RATE * np.abs(rates).max(), np.sort(rates)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > slack]
    nearest = distinct[np.abs(levels[:, None] - distinct).argmin(axis=1)]
    snapped = np.where(np.abs(levels - nearest) <= slack, nearest, levels)
    return distinct, np.searchsorted(distinct, rates, side="right") - 1, snapped
