"""The best state-blind lottery: a randomised decision that may not look at the state.

Tying several states to one lottery is what makes randomising pay, and it makes the problem non-convex. Both methods
here are global: they end with a proof that no lottery is better than a bound.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

import mdp
from mdp.arrays import Floats, Ints
from policies.rules import Lottery
from policies.tied import branching, quadratic


@dataclass(frozen=True)
class BestLottery:
    """What `best_lottery` found.

    Attributes
    ----------
    lottery : Lottery
    gain : float
        Its long-run average.
    bounds : tuple of float
        A lower and an upper bound on the gain of the best of all lotteries.
    fixed : mapping
        The gain of taking each action always.
    policy : ndarray
        A probability for each pair of the model, as `mdp.evaluate` and `policies.long_run` take it.
    """

    lottery: Lottery
    gain: float
    bounds: tuple[float, float]
    fixed: Mapping[Hashable, float]
    policy: Floats = field(repr=False, compare=False)

    @property
    def error(self) -> float:
        """How far `gain` may be from that of the best lottery."""
        return self.bounds[1] - self.bounds[0]


def best_lottery(
    model: mdp.Model, states: Iterable[Hashable] | Callable[..., bool] | None = None, *, rtol: float = 1e-6
) -> BestLottery:
    """The best long-run average when all of `states` must draw their action from one and the same lottery.

    If only those states have a choice, and the action drawn alone decides which of them comes next, as after a
    repair, the gain is a ratio of quadratic forms and dozens of actions take seconds. Any other model goes to branch
    and bound, which suits a few actions or a few tied states.

    Parameters
    ----------
    model : mdp.Model
    states : iterable or callable, optional
        Their labels, or a test of a label; by default every state with a choice. They need the same actions, and the
        process must keep coming back to them. Other states choose freely.
    rtol : float
        The relative gap that is allowed between the bounds.

    Returns
    -------
    BestLottery
        With the `lottery`, its `gain`, the `bounds`, the gain of each `fixed` action, and the `policy` by pair.

    Raises
    ------
    mdp.InputError
        If the states differ in their actions, or some policy stays away from them for ever.
    mdp.ConvergenceError
        If the bounds do not close to `rtol`.

    Examples
    --------
    >>> import mdp
    >>> model = mdp.from_functions(
    ...     "left",
    ...     ["left", "right"],
    ...     lambda state, action: {action: 1},
    ...     reward=lambda state, action: state != action,
    ... )
    >>> print(best_lottery(model).lottery)
    left with probability 0.5000, right with probability 0.5000
    """
    if not 0 < rtol < 1:
        raise mdp.InputError(f"rtol is {rtol:g}; give a relative tolerance between 0 and 1")
    tied = _tied_states(model, states)
    actions, pairs = _tied_pairs(model, tied)
    _check_return(model, tied)
    policy = np.ones(model.n_pairs)
    sign = -1.0 if model.maximise else 1.0
    if forms := quadratic.cycle_forms(model, tied, pairs):
        chances, gain, bound = quadratic.least_ratio(*forms, rtol)
        fixed = np.diag(forms[0]) / np.diag(forms[1])
        policy[pairs] = chances
    else:
        policy, gain, bound, fixed = branching.least_gain(model, pairs, rtol)
    low, high = sorted([sign * bound, sign * gain])
    if high - low > max(rtol, quadratic.FLOOR) * abs(gain) + branching.ZERO * np.abs(fixed).min() + quadratic.TINY:
        raise mdp.ConvergenceError(
            f"the best lottery's gain is between {low:.10g} and {high:.10g}, short of the relative tolerance "
            f"{rtol:g}; ask for a larger one, or tie fewer states or actions",
            (low, high),
        )
    lottery = Lottery(tuple(map(str, actions)), tuple(policy[pairs[0]].tolist()))
    return BestLottery(
        lottery, sign * gain, (low, high), dict(zip(actions, (sign * fixed).tolist(), strict=True)), policy
    )


def _tied_states(model: mdp.Model, states: Iterable[Hashable] | Callable[..., bool] | None) -> Ints:
    if states is None:
        tied = np.flatnonzero(np.diff(model.first_pair) > 1).tolist()
    elif callable(states):
        tied = [state for state, label in enumerate(model.state_labels) if states(label)]
    else:
        numbers = {label: state for state, label in enumerate(model.state_labels)}
        try:
            tied = [numbers[label] for label in dict.fromkeys(states)]
        except KeyError as error:
            raise mdp.InputError(f'there is no state "{error.args[0]}" to tie; give a list of state labels') from None
    if not tied:
        raise mdp.InputError("no state is tied; name the states that must share the lottery")
    return np.array(tied)


def _tied_pairs(model: mdp.Model, tied: Ints) -> tuple[list[Hashable], Ints]:
    """The shared actions, and the number of the pair for each tied state and each of them."""
    offers = [{model.action_labels[pair]: pair for pair in range(*model.first_pair[s : s + 2])} for s in tied]
    for state, offer in zip(tied, offers, strict=True):
        if odd := offer.keys() ^ offers[0].keys():
            raise mdp.InputError(
                f'only one of the states "{model.state_labels[tied[0]]}" and "{model.state_labels[state]}" has the '
                f'action "{min(map(str, odd))}"; states that share a lottery need the same actions'
            )
    return list(offers[0]), np.array([[offer[action] for action in offers[0]] for offer in offers])


def _check_return(model: mdp.Model, tied: Ints) -> None:
    """Refuse a model in which some policy stays away from the tied states for ever."""
    matrix = model.transitions.matrix()
    returns = np.isin(np.arange(model.n_states), tied)
    while not returns.all():
        wider = returns | np.logical_and.reduceat(matrix @ returns.astype(float) > 0, model.first_pair[:-1])
        if np.array_equal(wider, returns):
            raise mdp.InputError(
                f'from state "{model.state_labels[int(returns.argmin())]}" the process can stay away from the tied '
                "states for ever; give it a way back under every action"
            )
        returns = wider
