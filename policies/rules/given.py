"""Any rule, the user's own function among them, in the form in which the discretisation and the simulator ask it."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from discretize.graph.breaks import find_breaks
from discretize.graph.functions import Bound, Function, nearest, state_text
from discretize.graph.nodes import WAIT, Decision, Graph, Jump, Node
from discretize.graph.points import Points
from mdp.arrays import Floats, Ints
from mdp.errors import InputError
from policies.rules.policy import Entry, Policy, key_of

MOMENT = "moment"
_NONE = -1


def allowed_choice(decision: Decision, at: Points, wished: Ints, fault: Any) -> Ints:
    """The wishes where they are open. Elsewhere one waits, or takes the only option, or else `fault` is raised."""
    open_ = np.array(
        [
            *(option.open(at) for option in decision.options),
            *(
                [decision.flow.allowed.holds(at) if decision.flow.allowed else np.ones(at.size, bool)]
                if decision.flow
                else []
            ),
        ]
    )
    refused = (wished < 0) | ~open_[wished, np.arange(at.size)]
    if not refused.any():
        return wished
    if decision.names[-1] == WAIT and open_[-1].all():
        return np.where(refused, len(decision.names) - 1, wished)
    if (unclear := refused & (open_.sum(axis=0) > 1)).any() and fault:
        first = int(unclear.argmax())
        names = [name for name, is_open in zip(decision.names, open_[:, first], strict=True) if is_open]
        raise fault(f"waiting is not allowed there, so the rule must choose one of {', '.join(names)}", at.one(first))
    return np.where(refused, open_.argmax(axis=0), wished)


def positions(decision: Decision, names: Sequence[str]) -> Ints:
    return np.array([decision.names.index(name) if name in decision.names else _NONE for name in names])


class Following:
    """A policy that was found for this process, or for one with the same states."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def _entry(self, decision: Decision) -> Entry | None:
        truths = [truth for _, truth in decision.domain]
        entries = self.policy.entries_at(decision.state, decision.moment)
        return next(
            (entry for entry in entries if [truth for _, truth in entry.domain] == truths), next(iter(entries), None)
        )

    def choose(self, decision: Decision, at: Points) -> Ints:
        if (entry := self._entry(decision)) is None:
            raise InputError(
                f"the policy has no rule at {state_text(decision.state)}; it was found for another process"
            )
        names, chosen = entry.choose(at)
        return allowed_choice(decision, at, positions(decision, names)[chosen], None)

    def chances(self, decision: Decision) -> tuple[float, ...]:
        """Those of the decision's names, if lots are drawn there."""
        return entry.chances if (entry := self._entry(decision)) else ()

    def amount(self, jump: Jump, at: Points) -> Floats:
        assert jump.amount is not None
        if (surface := self.policy.amounts.get((key_of(jump.state), jump.amount.action))) is None:
            raise InputError(
                f"the policy has no amount for {jump.place} at {state_text(jump.state)}; it was found for another "
                "process"
            )
        return surface.at(at)[0]

    def levels(self, decision: Decision) -> Mapping[str, Sequence[float]]:
        entry = self._entry(decision)
        return {entry.regions.axis: entry.regions.boundaries} if entry and entry.regions else {}

    def is_exact(self, decision: Decision) -> bool:
        entry = self._entry(decision)
        return bool(entry and entry.regions) and not any(option.allowed for option in decision.options)


class Calling:
    """A function of the variables by name that returns an action's name, `(name, amount)`, or None for waiting.

    A name that is not allowed in a state means waiting there. The function may take `moment`, the event just past.
    """

    def __init__(self, rule: Any, graph: Graph, variables: Sequence[str], actions: Sequence[str]) -> None:
        self.graph, self.actions = graph, [*actions, WAIT]
        self.function = Function(rule, "the rule", [*variables, MOMENT])

    def bound(self, node: Node) -> Bound:
        idle = {name: 0.0 for name in self.function.names if name not in node.state and name not in self.graph.axes}
        return self.function.bind(
            {**idle, "doing": None, **node.state, MOMENT: getattr(node, MOMENT, None)}, node.state
        )

    def _answers(self, node: Node, at: Points) -> list[tuple[Ints, str, Any]]:
        rule, found = self.bound(node), []
        at = at.updated({name: 0.0 for name in rule.reads if name not in at.coordinates})
        for index, answer in rule.branches(at):
            name, amount = answer if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, None)
            for each in np.unique(name) if isinstance(name, np.ndarray) else [WAIT if name is None else name]:
                if not isinstance(each, str) or each not in self.actions:
                    hint = nearest(each, dict.fromkeys(self.actions), "actions")
                    raise rule.fault(
                        f"it returned {answer!r:.60}; return an action's name, (name, amount) or None: {hint}",
                        at.one(index[0]),
                    )
                own = name == each if isinstance(name, np.ndarray) else slice(None)
                found.append((index[own], str(each), amount[own] if isinstance(amount, np.ndarray) else amount))
        return found

    def choose(self, decision: Decision, at: Points) -> Ints:
        wished = np.empty(at.size, np.intp)
        for index, name, _ in self._answers(decision, at):
            wished[index] = positions(decision, [name])[0]
        return allowed_choice(decision, at, wished, self.bound(decision).fault)

    def amount(self, jump: Jump, at: Points) -> Floats:
        """Where the rule does not take the action, the amount of the nearest state at which it does."""
        assert jump.amount is not None
        amounts = np.full(at.size, np.nan)
        for index, name, amount in self._answers(jump, at):
            if name == jump.amount.action:
                if not (isinstance(amount, Real | np.ndarray) and np.isfinite(np.asarray(amount)).all()):
                    raise self.bound(jump).fault(
                        f'"{name}" needs its {jump.amount.name}; return ("{name}", a finite number)', at.one(index[0])
                    )
                amounts[index] = amount
        if len(taken := np.flatnonzero(~np.isnan(amounts))):
            return amounts[taken[np.rint(np.interp(np.arange(at.size), taken, np.arange(len(taken)))).astype(int)]]
        low, high = jump.amount.bounds(at)
        return np.where(np.isfinite(low + high), (low + high) / 2, np.clip(0.0, low + 1, high - 1))

    def levels(self, decision: Decision) -> Mapping[str, Sequence[float]]:
        return find_breaks(self.bound(decision), self.graph.axes)

    def is_exact(self, decision: Decision) -> bool:
        return not self.bound(decision).reads and not any(option.allowed for option in decision.options)
