"""Optimising and evaluating a `System`, whose policy has a rule for each mode."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mdp
from discretize import Distribution, System
from discretize.graph.breaks import find_breaks
from discretize.graph.exploration import explore
from discretize.graph.functions import Function, StateError, state_text
from discretize.graph.nodes import Decision, Graph, Jump
from discretize.graph.paths import root
from discretize.graph.points import Points, product
from discretize.language.modes import MODE, translate_system
from discretize.scheme.constraints import Optimum
from discretize.scheme.convergence import measures_of
from discretize.scheme.periods import stay_moments
from discretize.scheme.sampling import Sampler
from mdp.arrays import Floats, Ints
from policies import continuous
from policies.reading.continuous import Samplers
from policies.reading.detection import plane
from policies.reading.lines import gaps_and_noise, read_lines
from policies.result import Result, with_measures
from policies.routes import Asked, warned
from policies.rules import Plane, Regions
from policies.rules.given import allowed_choice, positions

Given = Regions | Plane | str | Callable[..., Any]
_PLANE_POINTS = 41


class ByMode:
    """A rule for each mode, as the discretisation and the simulator ask it."""

    def __init__(self, system: System, rules: Mapping[str, Given]) -> None:
        self.axes, self.modes, self.rules = list(system.axes), system.modes, rules
        choices = [mode for mode, actions in system.modes.items() if len(actions) > 1]
        if not isinstance(rules, Mapping):
            raise mdp.InputError(f"the rules are {rules!r:.60}; give a dict with one for each of {', '.join(choices)}")
        if stray := sorted({*rules} - {*system.modes}) or sorted({*choices} - {*rules}):
            raise mdp.InputError(f'mode "{stray[0]}": give one rule for each of the modes {", ".join(choices)}')
        for mode, rule in rules.items():
            axes = [rule.axis] if isinstance(rule, Regions) else rule.axes if isinstance(rule, Plane) else self.axes
            if sorted(axes) != sorted(self.axes):
                raise mdp.InputError(
                    f'mode "{mode}": its rule is over {", ".join(axes)}; the axes are {", ".join(self.axes)}'
                )
        self.functions = {
            mode: Function(rule, f'the rule of mode "{mode}"', self.axes, positional=True).bind({})
            for mode, rule in rules.items()
            if not isinstance(rule, Regions | Plane)
        }
        self.known: dict[str, Mapping[str, Sequence[float]]] = {}

    def choose(self, decision: Decision, at: Points) -> Ints:
        mode = decision.state[MODE]
        rule = self.rules[mode]
        wished: Ints = np.empty(at.size, np.intp)
        at = at.updated({axis: 0.0 for axis in self.axes if axis not in at.coordinates})

        def fault(_: str, state: Mapping[str, float]) -> StateError:
            remedy = f"the rule must choose one of {', '.join(self.modes[mode])} that is allowed there"
            return StateError(f'mode "{mode}" has no action at {state_text(state)}; {remedy}', state)

        if isinstance(rule, Regions | Plane):
            wished = positions(decision, rule.actions)[
                rule.region(at[rule.axis]) if isinstance(rule, Regions) else _on_plane(rule, at)
            ]
        for index, answer in self.functions[mode].branches(at) if mode in self.functions else ():
            names, which = np.unique(answer, return_inverse=True)
            wished[index] = positions(decision, names.tolist())[which]
        if (wished < 0).any():
            raise mdp.InputError(str(fault("", at.one(int(wished.argmin())))))
        return allowed_choice(decision, at, wished, fault)

    def amount(self, jump: Jump, at: Points) -> Floats:
        raise AssertionError("a System has no amounts")

    def levels(self, decision: Decision) -> Mapping[str, Sequence[float]]:
        return self.known.get(decision.state[MODE], {})

    def is_exact(self, decision: Decision) -> bool:
        return isinstance(self.rules[decision.state[MODE]], Regions | str) and not any(
            o.allowed for o in decision.options
        )


def _on_plane(rule: Plane, at: Points) -> Ints:
    """The nearest point's choice or, along a switching curve, the side of that."""
    x, y = (at[axis] for axis in rule.axes)
    nearest = rule.choice[
        tuple(np.searchsorted((line[1:] + line[:-1]) / 2, z) for line, z in zip(rule.points, (x, y), strict=True))
    ]
    if rule.curve is None:
        return nearest
    limit = np.interp(x, rule.points[0], np.where(np.isfinite(rule.curve), rule.curve, np.nan))
    return np.where(np.isnan(limit), nearest, y > limit)


def graph_of(system: System, criterion: Any, order: int, rules: Mapping[str, Given] | None = None) -> tuple[Graph, Any]:
    """The explored graph, and any rules as they are asked there, with edges at their boundaries."""
    graph = translate_system(system, criterion, bool(order))
    chooser = None if rules is None else ByMode(system, rules)
    if chooser is not None:
        chooser.known = {mode: find_breaks(function, graph.axes) for mode, function in chooser.functions.items()}
        chooser.known |= {
            mode: {rule.axis: rule.boundaries} for mode, rule in chooser.rules.items() if isinstance(rule, Regions)
        }
        for name, levels in (item for own in chooser.known.values() for item in own.items()):
            graph.axes[name].breaks.update(x for x in levels if graph.axes[name].low <= x <= graph.axes[name].high)
    graph.watched = lambda _: frozenset(system.axes)
    explore(graph)
    return graph if rules is None else replace(graph, roots=()), chooser


def figures(system: System, order: int, optimum: Optimum) -> dict[str, float]:
    """The measures, and the mean, the deviation and any higher moments of each period."""
    found = measures_of(optimum)
    for name, moments in stay_moments(optimum.solved, order).items():
        times = [action.time for mode in system.periods[name] for action in system.modes[mode].values()]
        for power in range(2, order + 1):  # a quadrature gives a number even where the moment is infinite
            if any(isinstance(time, Distribution) and math.isinf(time.moment(power)) for time in times):
                moments[power - 1] = math.inf
        found[f"mean_{name}_time"] = moments[0]
        if order > 1:
            variance = moments[1] - moments[0] ** 2 if math.isfinite(moments[0]) else moments[0]
            found[f"{name}_time_std"] = math.sqrt(max(variance, 0.0))
        found |= {f"{name}_time_moment_{power}": moments[power - 1] for power in range(3, order + 1)}
    return found


def default_tolerance(system: System) -> float:
    return 1e-6 if len(system.axes) == 1 else 1e-4


def optimise(system: System, criterion: Any, order: int, asked: Asked) -> Result:
    tolerance, discounted = asked.tolerance or default_tolerance(system), isinstance(criterion, mdp.Discounted)
    graph, own = graph_of(system, criterion, order * (not discounted))[0], partial(figures, system, order)
    read = partial(_read, system, graph)
    result, refinement, rule, stopped = continuous.optimum(graph, read, asked._replace(tolerance=tolerance), own)
    if discounted and _measured(system, order):
        coarser = read(continuous.samplers(refinement, refinement.recent[0].optimum.solved), 1).rule
        plain = graph_of(system, None, order, result.policy)[0]
        result = with_measures(result, continuous.long_run_measures(plain, rule, coarser, tolerance, own))
    return _reliable(warned(replace(result, quantity="value"), asked, tolerance, stopped))


def evaluate(system: System, rules: Mapping[str, Given], criterion: Any, order: int, asked: Asked) -> Result:
    tolerance, discounted = asked.tolerance or default_tolerance(system), isinstance(criterion, mdp.Discounted)
    graph, chooser = graph_of(system, criterion, order * (not discounted), rules)
    shown = {mode: rule for mode, rule in rules.items() if isinstance(rule, Regions | Plane)}
    own = partial(figures, system, order)
    result, _, _, stopped = continuous.evaluation(graph, chooser, shown, asked._replace(tolerance=tolerance), own)
    if discounted and _measured(system, order):
        plain, chooser = graph_of(system, None, order, rules)
        result = with_measures(result, continuous.long_run_measures(plain, chooser, None, tolerance, own))
    return _reliable(warned(replace(result, quantity="value"), asked, tolerance, stopped))


def _measured(system: System, order: int) -> bool:
    return bool(
        order and (system.periods or any(action.measures for own in system.modes.values() for action in own.values()))
    )


def _reliable(result: Result) -> Result:
    """Without the moments of periods that end too seldom for any digit to be known."""
    means = [name for name in result.measures if name.startswith("mean_") and name.endswith("_time")]
    vague = [
        name[5:]
        for name in means
        if math.isfinite(result.measures[name])
        and result.measure_errors.get(name, math.inf) > abs(result.measures[name])
    ]
    lost = [name for name in result.measures if any(name.removeprefix("mean_").startswith(period) for period in vague)]
    if lost:
        warnings.warn(
            f"{', '.join(lost)} could not be computed to one digit, as the period ends too seldom", stacklevel=4
        )
    errors = {name: error for name, error in result.measure_errors.items() if name not in lost}
    return replace(result, measures={**result.measures, **dict.fromkeys(lost, math.nan)}, measure_errors=errors)


def _read(system: System, graph: Graph, samplers: Samplers, density: int) -> continuous.Reading:
    rules: dict[str, Any] = {}
    for decision in graph.roots:
        assert isinstance(decision, Decision)
        mode = decision.state[MODE]
        if len(system.axes) == 1:
            (axis,) = system.axes
            (rules[mode],) = read_lines(
                samplers, decision, axis, samplers[0].line(axis), [{}], {}, list(system.modes[mode])
            )
        else:
            rules[mode] = _read_plane(system, samplers, decision, density)
    doubts = [
        e / (abs(x) or 1.0)
        for rule in rules.values()
        if isinstance(rule, Regions)
        for x, e in zip(rule.boundaries, rule.errors, strict=True)
    ]
    goals = {mode: next(iter(own)) for mode, own in system.modes.items() if len(own) > 1 and mode not in rules}
    constants = {
        mode: Regions(next(iter(system.axes)), (name,)) if len(system.axes) == 1 else name
        for mode, name in goals.items()
    }
    return continuous.Reading(
        {**rules, **{m: r for m, r in constants.items() if isinstance(r, Regions)}},
        ByMode(system, rules | constants),
        max(doubts, default=0.0),
        len(system.axes) > 1,
    )


def _read_plane(system: System, samplers: Samplers, decision: Decision, density: int) -> Plane:
    """The curve's error is its largest difference from that of the coarser solution on every other point."""
    lines = {}
    for axis, ends in system.axes.items():
        nodes, (low, high) = samplers[0].line(axis), samplers[0].usual(axis)
        low, high = (
            end if math.isfinite(end) else float(np.clip(x, nodes[0], nodes[-1]))
            for end, x in zip(ends, (low - (high - low) / 2, high + (high - low) / 2), strict=True)
        )
        lines[axis] = np.linspace(max(low, nodes[0]), min(high, nodes[-1]), (_PLANE_POINTS - 1) * density + 1)
    axes, (first, second) = (*lines,), lines.values()
    at = product(lines, {})
    order = [decision.names.index(name) for name in system.modes[decision.state[MODE]]]

    def read(sampler: Sampler, gaps: Floats, noise: Floats, every: int) -> Plane:
        gaps, noise = (each[order].reshape(-1, len(first), len(second))[:, ::every, ::every] for each in (gaps, noise))
        costs = dict(zip(system.modes[decision.state[MODE]], gaps, strict=True))
        rule = plane(axes, (first[::every], second[::every]), costs, noise=noise)  # type: ignore[arg-type]
        return rule if rule.curve is None else replace(rule, curve=_crossings(sampler, decision, rule))

    rule, rough = (
        read(samplers[0], *gaps_and_noise(samplers, decision, at), 1),
        read(samplers[1], *gaps_and_noise(samplers[::-1], decision, at), 2),
    )
    if rule.curve is None:
        return rule
    error = float(np.diff(rule.points[1]).max())
    if rough.curve is not None and (rough.axes, rough.actions) == (rule.axes, rule.actions):
        with np.errstate(invalid="ignore"):
            moves = np.abs(rule.curve - np.interp(rule.points[0], rough.points[0], rough.curve))
        error = float(moves[np.isfinite(moves)].max()) * 2 + 1e-6 * error if np.isfinite(moves).any() else error
    return replace(rule, curve_error=error)


def _crossings(sampler: Sampler, decision: Decision, rule: Plane) -> Floats:
    """The curve, found between the points on each line on which the two actions' costs cross there."""
    assert rule.curve is not None
    curve, (across, along), (below, above) = rule.curve.copy(), rule.points, map(decision.names.index, rule.actions)

    def lead(line: Ints, x: Floats) -> Floats:
        costs = sampler.costs(decision, Points(len(x), {rule.axes[0]: across[line], rule.axes[1]: x}))
        with np.errstate(invalid="ignore"):
            return costs[below] - costs[above]

    line = np.flatnonzero(np.isfinite(curve))
    cut = rule.choice[line].argmax(axis=1)
    ends = lead(np.tile(line, 2), along[np.append(cut - 1, cut)]).reshape(2, -1)
    line, cut = (each[(ends[0] <= 0) & (ends[1] > 0)] for each in (line, cut))
    curve[line] = root(lambda which, x: lead(line[which], x), along[cut - 1], along[cut], 20)[0]
    return curve
