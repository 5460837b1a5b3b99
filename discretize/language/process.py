"""One description for any model: a generalised semi-Markov process with decisions."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Never

import numpy as np
from numpy.typing import ArrayLike

import mdp
from discretize.chain.models import model_of
from discretize.embedding import checked_generator
from discretize.graph.exploration import explore
from discretize.graph.functions import nearest
from discretize.graph.nodes import WAIT
from discretize.language import declarations
from discretize.language.declarations import (
    ActionDeclaration,
    Changes,
    Condition,
    Continuous,
    Criterion,
    EventDeclaration,
    Number,
    Transition,
    Wear,
    checked_criterion,
)
from discretize.language.guesses import spelled, unknown_method
from discretize.language.translation import translate
from mdp.compiled import interruptible
from mdp.errors import InputError


class Process:
    """A system of named variables, with events that race one another and actions that can be chosen.

    Wherever a method takes a number or a condition, it also takes a function. The function names the variables that
    it needs as its arguments, and is written for one state, in plain Python.

    Parameters
    ----------
    criterion : mdp.Average, mdp.Discounted, mdp.Total, mdp.FiniteHorizon or TimeHorizon, optional
        What is optimised; by default the long-run average per time. A discount factor counts per unit of time.
    **variables
        Each variable's value at the start. A float or a `Continuous` makes it continuous. A list gives all the values
        that it can take, with the start first. Anything else, such as a count or a flag, is discrete.

    Raises
    ------
    mdp.InputError
        If a variable or the criterion is none of these.

    Examples
    --------
    >>> import policies
    >>> from discretize import Process, weibull
    >>> unit = Process()
    >>> unit.event("failure", after=weibull(shape=2, scale=100), cost=5, age="age")
    >>> unit.action("replace", cost=1, restarts="failure")
    >>> print(policies.optimise(unit).policy)
    wait when age is at most 51.066; replace when age is above 51.066
    """

    @spelled
    def __init__(self, criterion: Criterion | None = None, **variables: object) -> None:
        self.criterion = checked_criterion(criterion)
        self.variables = {name: declarations.variable(name, given) for name, given in variables.items()}
        self.events: dict[str, EventDeclaration] = {}
        self.actions: dict[str, ActionDeclaration] = {}
        self.speeds: dict[str, Number] = {}
        self.wears: list[Wear] = []
        self.rates: list[tuple[str, Number]] = []
        self.urgent: list[Condition] = []
        self.endings: list[Transition] = []
        self.bounds: dict[tuple[str, int], float] = {}

    def __getattr__(self, name: str) -> Never:
        raise AttributeError(name) if name.startswith("_") else unknown_method(name)

    @spelled
    def event(
        self,
        name: str,
        after: object = None,
        *,
        rate: Number | None = None,
        as_soon_as: Condition | None = None,
        when: Condition = True,
        then: Changes = None,
        draws: Mapping[str, object] | None = None,
        cost: Number = 0.0,
        reward: Number = 0.0,
        measures: Mapping[str, Number] | None = None,
        restarts: str | Collection[str] | None = None,
        age: str | None = None,
    ) -> None:
        """Add something that happens by itself. Give one of `after`, `rate` and `as_soon_as`.

        An event keeps its age through other events and actions. It starts anew when it happens, when `restarts` names
        it, or after a time in which `when` was false. Of events that are due together, the first declared comes first.

        Parameters
        ----------
        name : str
        after : distribution, float or function
            The time until it happens. A function of discrete variables gives the law that holds in each state, at the
            present age. A function of continuous variables is read once, when the event starts to run.
        rate : float or function
            Its hazard rate.
        as_soon_as : function
            It happens at the moment that this is true, as when wear reaches a level.
        when : function, optional
            It runs only while this is true.
        then : dict, function or list, optional
            The new values of some variables, each a value, a law or a function; or a function that returns such a
            dict; or a list of `(probability, dict)`, which a function may also return.
        draws : dict, optional
            Independent random numbers by name, for `then` and the money to take: each a law, `{value: probability}`,
            or a function that returns one. They may be negative.
        cost, reward : float or function, optional
            Lump sums. If the process has any reward, rewards less costs are maximised.
        measures : dict, optional
            Further lump amounts by name, which are reported beside the value.
        restarts : str or list of str, optional
            Events whose ages go back to 0.
        age : str, optional
            The name by which functions and rules know its age; by default its own name with `_age`.
        """
        place = f'event "{name}"'
        if sum(given is not None for given in (after, rate, as_soon_as)) != 1:
            raise InputError(f"{place}: say when it happens, by exactly one of after=, rate= and as_soon_as=")
        declared = EventDeclaration(
            place=place,
            name=name,
            after=after,
            rate=rate,
            as_soon_as=None if as_soon_as is None else declarations.condition(f"{place}, as_soon_as", as_soon_as),
            when=when,
            then=then,
            draws=draws or {},
            cost=cost,
            reward=reward,
            measures=measures or {},
            restarts=declarations.names(f"{place}: restarts", restarts),
            age=age or f"{declarations.identifier(name)}_age",
        )
        if self.events.setdefault(name, declared) is not declared:
            raise InputError(f"{place} is declared twice; give each event a name of its own")

    @spelled
    def action(
        self,
        name: str,
        *,
        when: Condition = True,
        at: str | Collection[str] | None = None,
        amount: Mapping[str, tuple[Number, Number]] | None = None,
        then: Changes = None,
        draws: Mapping[str, object] | None = None,
        time: object = 0.0,
        cost: Number = 0.0,
        reward: Number = 0.0,
        measures: Mapping[str, Number] | None = None,
        restarts: str | Collection[str] | None = None,
    ) -> None:
        """Add something that may be done. To wait is always another choice, unless `must_act` or `step` says not.

        Parameters
        ----------
        name : str
        when : function, optional
            It is allowed only where this is true.
        at : str or list of str, optional
            It is allowed only just after these events, or at `"start"`. By default it is allowed at any moment.
        amount : dict, optional
            `{name: (low, high)}`: a number that is chosen with the action, which its functions take by that name.
            The bounds may be functions, or infinite. Before a step, such an action is taken at most once.
        then, draws, cost, reward, measures, restarts : optional
            As for `event`.
        time : float, distribution, function or str, optional
            How long it takes; a name means that draw or amount. Lump sums fall at its start, and `then` at its end.
            Meanwhile events, drift and wear go on, nothing is decided, and the variable `doing` holds its name.
        """
        self._act(False, name, when, at, amount, then, draws, time, cost, reward, measures, restarts)

    @spelled
    def step(
        self,
        name: str,
        *,
        when: Condition = True,
        amount: Mapping[str, tuple[Number, Number]] | None = None,
        then: Changes = None,
        draws: Mapping[str, object] | None = None,
        time: object = 1.0,
        cost: Number = 0.0,
        reward: Number = 0.0,
        measures: Mapping[str, Number] | None = None,
        restarts: str | Collection[str] | None = None,
    ) -> None:
        """Add one way to spend a period. Wherever a step is allowed, a step or an action must be chosen.

        The parameters are those of `action`, but `time` is 1 by default. `mdp.FiniteHorizon` counts the steps that
        take time, and functions may then take their number so far as `step`.
        """
        self._act(True, name, when, None, amount, then, draws, time, cost, reward, measures, restarts)

    def _act(self, obligatory: bool, name: str, *given: object) -> None:
        place = f'{"step" if obligatory else "action"} "{name}"'
        keys = ("when", "at", "amount", "then", "draws", "time", "cost", "reward", "measures", "restarts")
        parts: dict = dict(zip(keys, given, strict=True))
        parts |= {key: declarations.names(f"{place}: {key}", parts[key]) for key in ("at", "restarts")}
        parts |= {key: parts[key] or {} for key in ("draws", "measures")}
        parts["amount"] = declarations.amount(place, parts["amount"])
        declared = ActionDeclaration(place=place, name=name, obligatory=obligatory, **parts)
        if isinstance(declared.time, Real) and not 0 <= float(declared.time) < math.inf:
            raise InputError(f"{place}: time is {declared.time}; it must be finite and at least 0")
        if name == WAIT and not obligatory:
            raise InputError(f'{place}: to wait is a choice already; leave it out, or make it a step("wait", time=...)')
        if self.actions.setdefault(name, declared) is not declared:
            raise InputError(f"{place} is declared twice; give each a name of its own, or make `then` a function")

    @spelled
    def drift(self, **speeds: Number) -> None:
        """Let continuous variables change steadily, each at a speed that is a number or a function of the state."""
        self.speeds |= {self._continuous("drift", name): speed for name, speed in speeds.items()}

    @spelled
    def gamma_wear(self, variable: str, *, shape_rate: Number, scale: Number, when: Condition = True) -> None:
        """Let a continuous variable grow, in each time t, by an independent gamma amount of shape `shape_rate * t`.

        `scale` and `when` may depend on discrete variables, and `shape_rate` on any.
        """
        self.wears.append(
            Wear(
                self._continuous("gamma_wear", variable),
                True,
                shape_rate,
                scale,
                declarations.condition("gamma_wear: when", when),
            )
        )

    @spelled
    def wiener_wear(self, variable: str, *, drift: Number = 0.0, deviation: Number, when: Condition = True) -> None:
        """Let a continuous variable move, in each time t, by a normal amount: mean `drift * t`, sd `deviation * √t`.

        `when` may depend on discrete variables, and the other two on any.
        """
        self.wears.append(
            Wear(
                self._continuous("wiener_wear", variable),
                False,
                drift,
                deviation,
                declarations.condition("wiener_wear: when", when),
            )
        )

    @spelled
    def chain_wear(self, variable: str, generator: ArrayLike, *, when: Condition = True) -> None:
        """Let a variable move among the levels 0.0, 1.0, 2.0, ... as a Markov chain with this `generator`.

        `when` may depend on discrete variables. The process must be one that reduces to a finite model.
        """
        name, rates = self._continuous("chain_wear", variable), checked_generator(generator)
        when = declarations.condition("chain_wear: when", when)
        if any(wear.variable == name for wear in self.wears):
            raise InputError(f'chain_wear: "{name}" wears already; give it one generator')
        self.wears.append(Wear(name, False, 0.0, 0.0, when, rates - np.diag(rates.diagonal())))

    def _continuous(self, place: str, name: str) -> str:
        if not isinstance(name, str) or name not in self.variables:
            raise InputError(f'{place}: there is no variable "{name}"; {nearest(name, self.variables, "variables")}')
        if not isinstance(self.variables[name], Continuous):
            raise InputError(f'{place}: "{name}" is discrete; declare it with a float, as in Process({name}=0.0)')
        return name

    @spelled
    def accrue(self, **rates: Number) -> None:
        """Add amounts per unit of time: `cost`, `reward`, or a measure under any other name. Calls add up."""
        if "when" in rates:
            raise InputError("accrue has no `when`; put the condition in the rate, as in cost=lambda down: 10 * down")
        self.rates += [
            (name.removesuffix("_rate") if name in ("cost_rate", "reward_rate") else name, rate)
            for name, rate in rates.items()
        ]

    @spelled
    def must_act(self, when: Condition = True) -> None:
        """Forbid waiting wherever `when` is true, as when a failed unit must be replaced."""
        self.urgent.append(declarations.condition("must_act: when", when))

    @spelled
    def end(self, when: Condition, *, cost: Number = 0.0, reward: Number = 0.0) -> None:
        """End the process as soon as `when` is true, with a last cost or reward. Nothing accrues after that.

        With no criterion given, a process that has an end is judged by its expected total.
        """
        self.endings.append(Transition(place="end", name="end", when=when, cost=cost, reward=reward))

    @spelled
    def constrain(
        self, *, at_most: Mapping[str, float] | None = None, at_least: Mapping[str, float] | None = None
    ) -> None:
        """Bound long-run measures, by name, under the average criterion. The result gives their shadow prices."""
        for side, bounds in ((1, at_most or {}), (-1, at_least or {})):
            if not (
                isinstance(bounds, Mapping) and all(isinstance(x, Real) and math.isfinite(x) for x in bounds.values())
            ):
                raise InputError(f'constrain: {bounds!r:.60} is no set of bounds; write at_most={{"downtime": 0.01}}')
            self.bounds |= {(name, side): float(level) for name, level in bounds.items()}

    def model(self, cells: int | None = None, criterion: Criterion | None = None) -> mdp.Model:
        """The finite semi-Markov decision process that stands for this one, as `policies.optimise` solves it.

        Coarser models are solved first, to find the ranges, where the cells are best placed, and which amounts to list.

        Parameters
        ----------
        cells : int, optional
            About so many along each continuous axis. A process that has an exact finite model needs none.
        criterion : optional
            In place of the process's own.

        Returns
        -------
        mdp.Model
            Solve it under `mdp.Average()` or `mdp.Discounted(rate=...)`, or for any total or horizon under
            `mdp.Total("end")`. A state's label is a named tuple of its `stage`, its variables, and the width of its
            cell along each axis. An action's label is its name, or `(name, amount)`.

        Raises
        ------
        mdp.InputError
            If the description is at fault, `cells` is needed, or the model would pass the memory budget.

        Examples
        --------
        >>> import mdp
        >>> from discretize import Process, weibull
        >>> unit = Process()
        >>> unit.event("failure", after=weibull(shape=2, scale=100), cost=5, age="age")
        >>> unit.action("replace", cost=1, restarts="failure")
        >>> round(float(mdp.solve(unit.model(200), mdp.Average(), "vi").gain[0]), 4)
        0.0409
        """
        explore(graph := translate(self, criterion))
        with interruptible():
            return model_of(graph, cells)
