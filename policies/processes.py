"""Optimising and evaluating a `Process`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import Parameter, Signature, isfunction
from typing import Any

import mdp
from discretize import Process
from discretize.chain.levels import NotFiniteError
from discretize.graph.exploration import explore
from discretize.graph.functions import Function, nearest
from discretize.graph.nodes import WAIT, Chooser, Decision, Graph, Jump
from discretize.language.translation import translate
from discretize.language.vocabulary import DOING
from discretize.scheme.sampling import Sampler
from policies import continuous, reduced
from policies.reading.continuous import Samplers, read_amount, read_decision, show_surface, stretches
from policies.reading.tabulation import joined, order, shortest_axis, tabulate, varying
from policies.resting import warn_of_forced_actions
from policies.result import Result, with_measures
from policies.routes import Asked, warned
from policies.rules import Curve, Lottery, Regions
from policies.rules.given import MOMENT, Calling, Following
from policies.rules.policy import Entry, Policy, Surface, constant, key_of, levels_in
from policies.rules.tables import Stretch


def graph_of(process: Process, criterion: Any, rule: Any = None) -> tuple[Graph, Any]:
    """The explored graph, and any rule as it is asked there. Its variables stay live, and its limits get edges."""
    graph = translate(process, criterion)
    if rule is None:
        explore(graph)
        return graph, None
    if isinstance(rule, Result):
        rule = rule.policy
    if isinstance(rule, Regions):
        rule = _as_function(rule, graph)
    if isinstance(rule, Policy):
        explore(graph)
        chooser: Any = Following(rule)
    elif isinstance(rule, str) or callable(rule):
        graph = translate(process, criterion, Function(rule, "the rule", [*graph.variables, MOMENT]).names)
        chooser = Calling(rule, graph, graph.variables, list(process.actions))
        graph.watched = lambda node: chooser.bound(node).reads
        explore(graph)
    else:
        raise mdp.InputError(
            f"the rule is {rule!r:.60}; give a result's policy, or a function of the variables that returns an "
            "action's name"
        )
    for node in graph.nodes:
        for axis, levels in chooser.levels(node).items() if isinstance(node, Decision) and len(node.names) > 1 else ():
            if axis in graph.axes:
                graph.axes[axis].breaks.update(levels)
    return graph, chooser


def _as_function(rule: Regions, graph: Graph) -> Callable[..., str]:
    if rule.axis not in graph.variables:
        raise mdp.InputError(f'the rule is over "{rule.axis}"; {nearest(rule.axis, graph.variables, "variables")}')

    def choose(**state: float) -> str:
        x = state[rule.axis]
        return rule.actions[sum(bool(x >= limit if rule.discrete else x > limit) for limit in rule.boundaries)]

    choose.__signature__ = Signature([Parameter(rule.axis, Parameter.KEYWORD_ONLY)])  # type: ignore[attr-defined]
    return choose


def optimise(process: Process, criterion: Any, asked: Asked) -> Result:
    graph, _ = graph_of(process, criterion)
    result = _reduced(process, graph, None, asked) or _optimum(process, graph, asked)
    warn_of_forced_actions(graph, result)
    return result


def _optimum(process: Process, graph: Graph, asked: Asked) -> Result:
    result, refinement, _, stopped = continuous.optimum(graph, partial(_read, graph), asked)
    tolerance = asked.tolerance or graph.default_tolerance
    if mixture := refinement.recent[-1].optimum.mixture:
        parts = [
            (chance, _read(graph, continuous.samplers(refinement, solved), 1).policy) for chance, solved in mixture
        ]
        result = replace(result, policy=_drawn(parts, graph))
    elif graph.measures and graph.discount and not graph.total:
        coarser = _read(graph, continuous.samplers(refinement, refinement.recent[0].optimum.solved), 1).rule
        plain, rule = graph_of(process, mdp.Average(), result.policy)
        result = with_measures(result, continuous.long_run_measures(plain, rule, coarser, tolerance))
    result = warned(result, asked, tolerance, stopped)
    len(result.policy)  # tabulated now, so that the solutions can be let go
    return replace(result, policy=replace(result.policy, tabulate=partial(dict, result.policy.rules)))


def _reduced(process: Process, graph: Graph, rule: Chooser | None, asked: Asked) -> Result | None:
    """The result, if the graph reduces to a finite model. That serves other rules too, unless they look at more."""
    others = [
        Calling(other, graph, graph.variables, list(process.actions)) for other in asked.compare if isfunction(other)
    ]
    taken = {name for other in others for name in other.function.names} - {MOMENT, DOING}
    deciding = (node for node in graph.nodes if isinstance(node, Decision) and len(node.names) > 1)
    fitting = len(others) == len(asked.compare) and all(taken <= {*node.state, *node.axes} for node in deciding)
    try:
        return reduced.solve(graph, rule, others if fitting else [], asked)
    except NotFiniteError:
        if graph.has_chain_wear:
            raise
        return None


def evaluate(process: Process, rule: Any, criterion: Any, asked: Asked) -> Result:
    if lottery := getattr(getattr(rule, "policy", rule), "lottery", ()):
        return _mixed(
            [(chance, evaluate(process, part, criterion, Asked(*asked[:4]))) for chance, part in lottery], rule
        )
    graph, chooser = graph_of(process, criterion, WAIT if rule is None else rule)
    shown = chooser.policy if isinstance(chooser, Following) else {}
    if result := _reduced(process, graph, chooser, asked):
        return replace(result, policy=shown)
    result, _, _, stopped = continuous.evaluation(graph, chooser, shown, asked)
    result = warned(result, asked, tolerance := asked.tolerance or graph.default_tolerance, stopped)
    if graph.measures and graph.discount and not graph.total:
        plain = evaluate(process, rule, mdp.Average(), Asked(10 * tolerance))
        return replace(result, measures=plain.measures, measure_errors=plain.measure_errors)
    return result


def _mixed(parts: Sequence[tuple[float, Result]], policy: Any) -> Result:
    def mean(field: Callable[[Result], Mapping[str, float]]) -> dict[str, float]:
        return {
            name: sum(chance * field(part)[name] for chance, part in parts)
            for name in field(parts[0][1])
            if all(name in field(part) for _, part in parts)
        }

    value, converged = sum(chance * part.value for chance, part in parts), all(part.converged for _, part in parts)
    return Result(
        value,
        mean(lambda r: r.errors),
        getattr(policy, "policy", policy),
        mean(lambda r: r.measures),
        mean(lambda r: r.measure_errors),
        (),
        parts[0][1].quantity,
        converged,
    )


def _drawn(parts: Sequence[tuple[float, Policy]], graph: Graph) -> Policy:
    """The policy that draws one of several at the start, and keeps to it."""
    names = [f"policy {number}" for number in range(1, len(parts) + 1)]
    rules: dict[str, Any] = {"at the start": Lottery(tuple(names), tuple(chance for chance, _ in parts))}
    rules |= {
        f"{name}, {decision}": rule
        for name, (_, part) in zip(names, parts, strict=True)
        for decision, rule in part.items()
    }
    return Policy(
        (),
        {},
        partial(dict, rules),
        graph.variables,
        [(chance, replace(part, tabulate=partial(dict, part.rules))) for chance, part in parts],
    )


def _read(graph: Graph, samplers: Samplers, density: int) -> continuous.Reading:
    choices = samplers[0].choices
    entries = {
        node: read_decision(samplers, graph, node, fixed, density)
        for node, fixed in choices.items()
        if isinstance(node, Decision)
    }
    amounts = {
        node: read_amount(samplers, graph, node, fixed, density)
        for node, fixed in choices.items()
        if isinstance(node, Jump)
    }
    # Where an action with an amount is the only choice, the policy must still be able to say so.
    alone = [
        Entry(node.state, node.moment, constant(node.names[0]), node.names, domain=node.domain)
        for node in graph.nodes
        if isinstance(node, Decision)
        and len(node.names) == 1
        and any(option.target in amounts for option in node.options)
    ]
    forced = [
        Entry(node.state, node.moment, Regions(axis, (node.names[0],)), node.names, domain=node.domain)
        for node in graph.nodes
        if isinstance(node, Decision) and len(node.names) == 1 and node.domain
        for axis in {
            axis
            for entry in entries.values()
            if entry.state == node.state and len(entry.axes) == 1
            for axis in entry.axes
        }
    ]

    def tables() -> dict[str, Any]:
        surfaces = [entry for entry in entries.values() if entry.gaps]
        for node, entry in entries.items():
            if entry.gaps:
                diffusing = (axis for axis in entry.axes if graph.axes[axis].diffuses and graph.steers_a_diffusion)
                axis = next(diffusing, None) or shortest_axis([own for own in surfaces if own.axes == entry.axes])
                show_surface(samplers, node, choices[node], entry, axis)
        states = [node.state for node in graph.nodes if isinstance(node, Decision)]
        shown = [entry for entry in joined([*entries.values(), *forced]) if len(entry.names) > 1]
        return tabulate(shown, states) | _curves(samplers[0], amounts, [*entries.values(), *alone])

    by_state: dict[tuple[Hashable, str], Surface] = {
        (key_of(jump.state), jump.amount.action): own for jump, own in amounts.items() if jump.amount
    }
    policy = Policy(
        [*entries.values(), *alone],
        by_state,
        tables,
        graph.variables,
        levels=levels_in(node.state for node in graph.nodes),
    )
    rules = [entry.regions for entry in entries.values() if entry.regions]
    doubt = max(
        (error / (abs(x) or 1.0) for rule in rules for x, error in zip(rule.boundaries, rule.errors, strict=True)),
        default=0.0,
    )
    rule: Chooser = Following(policy)
    return continuous.Reading(policy, rule, doubt, any(entry.gaps for entry in entries.values()) or bool(amounts))


def _curves(sampler: Sampler, amounts: Mapping[Jump, Surface], entries: list[Entry]) -> dict[str, Curve]:
    found: dict[tuple[str, str, tuple[str, ...]], list[Stretch]] = {}
    for jump, surface in amounts.items():
        assert jump.amount is not None
        deciding = [entry for entry in entries if entry.state == jump.state]
        own = stretches(sampler, jump, surface, deciding, sampler.choices[jump])
        found.setdefault((jump.amount.action, jump.amount.name, tuple(surface.lines)), []).extend(own)
    curves = {}
    for (action, amount, axes), own in found.items():
        names = varying([stretch.where for stretch in own])
        rows = sorted(
            (replace(each, where={name: each.where.get(name) for name in names}) for each in own),
            key=lambda each: order(each.where),
        )
        title = f"{action}, {amount}"
        if rows:
            curves[title if title not in curves else f"{title}, over {', '.join(axes)}"] = Curve(
                action, amount, axes[0] if axes else "", tuple(rows)
            )
    return curves
