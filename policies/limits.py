"""The best rule within the class of control limits, to set beside the free optimum."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

import mdp
from discretize import System
from discretize.chain.refinement import Chains
from discretize.graph.nodes import Decision
from discretize.graph.paths import root
from discretize.graph.points import SLIVER, Points
from discretize.language.modes import MODE
from discretize.scheme.approximation import Round
from discretize.scheme.constraints import Optimum
from discretize.scheme.convergence import Convergence
from discretize.scheme.equations import Equations
from discretize.scheme.rounds import Rounds
from discretize.scheme.sampling import Sampler
from policies import continuous, systems
from policies.result import Result
from policies.routes import Asked, warned
from policies.rules import Regions

Choices = Mapping[str, tuple[str, ...]]
Limits = Mapping[str, float]
_MOST_STEPS = 12


def control_limit(axis: str, below: str, above: str, limit: float) -> Regions:
    """The rule "`above` when the axis is above `limit`, else `below`".

    Parameters
    ----------
    axis, below, above : str
    limit : float
        If it is infinite, one action is left.

    Returns
    -------
    Regions

    Examples
    --------
    >>> import policies
    >>> print(policies.control_limit("age", "run", "replace", 5))
    run when age is at most 5.0000; replace when age is above 5.0000
    """
    if math.isinf(limit):
        return Regions(axis, (below if limit > 0 else above,))
    return Regions(axis, (below, above), (limit,))


def best_control_limit(
    system: System,
    optimum: Result,
    criterion: mdp.Average | mdp.Discounted | None = None,
    *,
    tolerance: float | None = None,
    order: int = 2,
) -> Result:
    """The best rule that, in each mode, takes the first of two actions up to a limit and the second above it.

    Policy iteration runs within the class: each step sets every limit where it saves most, weighing states by how
    often they are seen. That finds the class's global best when a decision's limit does not change where that decision
    arises, as with freshly drawn work; in other systems it finds the best of the local optima that it reaches from
    the free optimum's boundaries and from the two constant rules.

    Parameters
    ----------
    system : discretize.System
        With one axis, and at most two actions in a mode.
    optimum : Result
        That of `optimise`. It comes back as it is if it lies in the class.
    criterion, tolerance, order : optional
        As for `optimise`.

    Returns
    -------
    Result

    Raises
    ------
    mdp.InputError
        If the system has more axes or actions, or the criterion is a total.

    Examples
    --------
    >>> import experiments, policies
    >>> life = {"family": "weibull", "shape": 2, "scale": 100}
    >>> spec = {"system": "age-replacement", "lifetime": life, "preventive_cost": 1, "failure_cost": 5}
    >>> unit = experiments.describe(spec)
    >>> print(policies.best_control_limit(unit, policies.optimise(unit)).policy["age"])
    run when age is at most 51.066; replace when age is above 51.066
    """
    choices = {mode: tuple(actions) for mode, actions in system.modes.items() if len(actions) > 1}
    if len(system.axes) > 1 or any(len(pair) > 2 for pair in choices.values()) or isinstance(criterion, mdp.Total):
        raise mdp.InputError(
            "a control limit needs one axis, at most two actions in a mode, and average or discounted cost"
        )
    if all(optimum.policy[mode].actions in (pair, pair[:1], pair[1:]) for mode, pair in choices.items()):
        return optimum
    tolerance = tolerance or systems.default_tolerance(system)
    graph = systems.graph_of(system, criterion, 0)[0]
    first = {mode: (*optimum.policy[mode].boundaries, math.inf)[0] for mode in choices}
    starts = [first, *(dict.fromkeys(choices, end) for end in (math.inf, -math.inf))]
    (survey := Chains(graph, tolerance, systems.ByMode(system, optimum.policy))).survey()
    search = _Search(
        graph, tolerance, survey.rule, survey.layouts, survey.last, system=system, choices=choices, starts=starts
    )
    convergence = Convergence(search)
    next(iter(convergence))
    rules = search.rules(search.limits, search.better)
    if order and any(action.measures or system.periods for own in system.modes.values() for action in own.values()):
        return systems.evaluate(system, rules, criterion, order, Asked(tolerance))
    return warned(replace(continuous.concluded(convergence, rules, {}), quantity="value"), Asked(tolerance), tolerance)


@dataclass(eq=False, kw_only=True)
class _Search(Rounds):
    """Rounds of refinement, between which the `limits` move to the `better` ones that the last round suggests."""

    system: System
    choices: Choices
    starts: Sequence[Limits]
    _pending: Sequence[Limits] = ()
    limits: Limits = field(default_factory=dict)
    better: Limits = field(default_factory=dict)
    _moved: Limits = field(default_factory=dict)

    @property
    def axis(self) -> str:
        return next(iter(self.system.axes))

    def rules(self, limits: Limits, better: Limits | None = None) -> dict[str, Regions]:
        """With errors, if `better` limits are given to compute them from."""
        rules = {
            mode: control_limit(self.axis, below, above, limits[mode]) for mode, (below, above) in self.choices.items()
        }
        for mode, other in (better or {}).items():
            if math.isfinite(change := abs(limits[mode] - other) + abs(self._moved.get(mode, 0.0))):
                rules[mode] = replace(rules[mode], errors=(2 * change + 2.0**-30 * abs(other),))
        return rules

    def __iter__(self) -> Iterator[Round]:
        """The first round, under the free optimum, only finds panels that suit it and its neighbours."""
        for found in super().__iter__():
            if not self.limits:
                self._pending = self.starts
                continue
            self.better = self._improved(found.optimum)
            yield found
            self._follow(self.better)

    def solve(self, degree: int, twin: Equations | None = None) -> Optimum:
        starts, self._pending = self._pending, ()
        if starts:
            self._follow(min(self._descents(starts, degree - 1), key=lambda each: each[0])[1])
        return super().solve(degree, twin)

    def _descents(self, starts: Sequence[Limits], degree: int) -> Iterator[tuple[float, Limits]]:
        """Each value met on the way down from each start, with the limits that improve on it."""

        def near(limits: Limits, others: Iterable[Limits], share: float) -> bool:
            return any(all(math.isclose(limits[m], own[m], rel_tol=share) for m in limits) for own in others)

        earlier: list[Limits] = []
        for limits in starts:
            path: list[Limits] = []
            while len(path) < _MOST_STEPS and not (near(limits, path, 1e-3) or near(limits, earlier, 1e-2)):
                self._follow(limits)
                found = super().solve(degree)
                path.append(limits)
                yield found.value, (limits := self._improved(found))
            earlier += path

    def _follow(self, limits: Limits) -> None:
        edges = [x * (1 + side * 4 * SLIVER) for x in limits.values() if math.isfinite(x) for side in (-1, 1)]
        self._moved = {
            mode: x - self.limits[mode] for mode, x in limits.items() if mode in self.limits and x != self.limits[mode]
        }
        self.limits, self.rule = limits, systems.ByMode(self.system, self.rules(limits))
        self.layouts[self.axis] = replace(self.layouts[self.axis], brackets=np.array(edges))

    def _improved(self, found: Optimum) -> Limits:
        decisions = [root for root in self.graph.roots if isinstance(root, Decision)]
        return {decision.state[MODE]: self._best_limit(Sampler(found.solved), decision) for decision in decisions}

    def _best_limit(self, sampler: Sampler, decision: Decision) -> float:
        """The limit that saves most, if states go on being seen as often as now."""
        below, above = map(decision.names.index, self.choices[decision.state[MODE]])

        def lead(x: np.ndarray) -> np.ndarray:
            costs = sampler.costs(decision, Points(len(x), {self.axis: x}))
            with np.errstate(invalid="ignore"):
                return np.nan_to_num(costs[below] - costs[above], posinf=0.0, neginf=0.0)

        nodes, visits = sampler.visits(decision, self.axis)
        leads = lead(nodes)
        weights = visits + 1e-9 * (visits.mean() or 1.0) / (1 + np.abs(leads) / (np.median(np.abs(leads)) or 1.0))
        rises = np.flatnonzero((leads[:-1] <= 0) & (leads[1:] > 0)) + 1
        cuts = np.array([0, *rises, len(nodes)])
        cut = int(cuts[np.append(0.0, np.cumsum(weights * leads))[cuts].argmin()])
        if cut in (0, len(nodes)):
            return math.inf if cut else -math.inf
        return float(root(lambda _, x: lead(x), nodes[cut - 1 : cut], nodes[cut : cut + 1], 30)[0][0])
