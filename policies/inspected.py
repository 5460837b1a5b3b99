"""Optimising and evaluating `InspectedUnits`, whose rule is a table, with limits and maps read off it."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

import mdp
from discretize import InspectedUnits, Trial
from discretize.refinement import doubled
from discretize.scheme.convergence import Progress
from mdp.arrays import Bools, Floats, Ints
from policies import finite
from policies.limits import control_limit
from policies.reading.detection import plane, regions
from policies.result import Result, beside_limit
from policies.routes import Asked, warned
from policies.rules import Plane, Regions

MAX_MAPS = 6
SMALL = 100_000
"""Up to this many states of transition matrices, the value is taken to ten digits and the measures get errors."""


class Replacements(dict[str, Regions | Plane]):
    """The rules by name, which hold while the other units are new, and the whole table.

    `sets` has an axis for each unit, over its working `levels` and then failure. An entry has a bit for each unit that
    is replaced, the first unit's highest.
    """

    def __init__(self, rules: Mapping[str, Regions | Plane], levels: Sequence[Floats], sets: Ints) -> None:
        super().__init__(rules)
        self.levels, self.sets = levels, sets.reshape([len(own) + 1 for own in levels])


def solve(units: InspectedUnits, rule: Any, asked: Asked) -> Result:
    """The optimum, or else the figures of a rule of limits."""
    tolerance = asked.tolerance or 1e-6
    if not asked.cells or all(units.discrete):
        return _refined(units, rule, tolerance, asked.method, asked.progress)
    with warnings.catch_warnings(action="ignore"):  # its error counts in that of the one grid
        limit = _refined(units, rule, max(tolerance, asked.cells**-3), "auto", asked.progress)
    own = _on_grid(units, rule, asked.cells, 1, tolerance, asked.method, None)
    return warned(beside_limit(own, limit, tolerance), asked, tolerance)


def _refined(units: InspectedUnits, rule: Any, tolerance: float, method: str, progress: Progress | None) -> Result:
    exact, edges = all(units.discrete), 0 if rule is None else len({*_limits(units, rule)[0]})
    first, last = (1, 1) if exact else units.cell_range(edges)
    results: list[Result] = []

    def attempt(cells: int, _: object) -> Trial[None]:
        results.append(_on_grid(units, rule, first, cells // first, tolerance, method, progress if exact else None))
        return Trial(results[-1].value, results[-1].error, None)

    def report(_: int, value: float, error: float) -> None:
        if progress and not exact:
            progress(results[-1].policy.sets.size, value, error)

    found = doubled(attempt, tolerance, first, last, 0.0, None, report)
    if exact:
        return results[0]
    errors = dict(found.errors)
    if len(results) < 4:  # too few to extrapolate
        errors["discretisation"] = 2 * float(np.abs(np.diff([each.value for each in results])).max())
    converged = sum(errors.values()) <= tolerance * abs(found.value)
    if not converged:
        warnings.warn(
            f"with {len(units.wear)} units the grid stops at {last} cells for each, where the relative error is "
            f"about {errors['discretisation'] / (found.value or 1):.1g}, not the tolerance of {tolerance:g}",
            stacklevel=3,
        )
    # The rule changes only at the levels of the grid, so its measures settle to first order, and not smoothly.
    changes = {name: np.abs(np.diff([each.measures[name] for each in results[-3:]])) for name in results[0].measures}
    return replace(
        results[-1],
        value=found.value,
        errors=errors,
        measure_errors={name: float(max(2 * change[-1], change[0])) for name, change in changes.items()},
        convergence=found.history,
        converged=converged,
    )


def _on_grid(
    units: InspectedUnits, rule: Any, cells: int, split: int, tolerance: float, method: str, progress: Progress | None
) -> Result:
    given = None if rule is None else by_limits(units, rule, cells, split)
    levels = given.levels if given else [units.levels(unit, cells, split) for unit in range(len(units.wear))]
    components: list[Any] = units.components(levels)
    model = mdp.ComponentModel(components, units.setup_cost, time=units.interval)
    small = model.n_states <= SMALL and all(units.discrete)
    accuracy = min(tolerance, 1e-10) if small else tolerance / 20
    # One unit has no product to keep, and is solved to rounding error as the plain model that it is.
    solved: Any = _explicit(model.expand()) if len(levels) == 1 else model
    offset = components[0].must_act if len(levels) == 1 else 0  # at failure its only action has the code 1
    if given:
        solution = mdp.evaluate(solved, given.sets.ravel() - offset, mdp.Average(), accuracy)
    else:
        solution = mdp.solve(solved, mdp.Average(), method, accuracy)
    (value, error), sets = finite.estimate(solved, solution), solution.policy + offset
    if progress:  # the measures take about as long again
        progress(model.n_states, value, error)
    policy = given or Replacements(_read(units, levels, components, solution, 2 * error * units.interval), levels, sets)
    if small:
        chain = model.under(sets)
        listed = math.prod(np.count_nonzero(own.transition) for own in components) <= SMALL or len(levels) == 1
        found = finite.evaluate_model(_explicit(chain) if listed else chain, np.zeros(len(sets), int), None, accuracy)
    figures = [found.measures, found.measure_errors] if small else [model.long_run(sets), {}]
    measures, errors = ({name.replace("setups", "setup_rate"): x for name, x in own.items()} for own in figures)
    converged = error <= tolerance * abs(value) or abs(value) <= error
    return Result(
        value,
        {"solver": error},
        policy,
        measures,
        errors,
        (),
        "cost per time",
        converged,
        model=solved,
        solution=solution,
    )


def _explicit(model: mdp.Model) -> mdp.Model:
    return replace(model, transitions=mdp.Transitions(model.transitions.matrix()))


def _limits(units: InspectedUnits, rule: Any) -> list[list[float]]:
    if not (isinstance(rule, Mapping) and {*rule} - {"opportunity_limit"} == {"limit"}):
        raise mdp.InputError(f'the rule is {rule!r:.60}; give a dict with "limit", and perhaps "opportunity_limit"')
    limits = units.each(limit=rule["limit"], opportunity_limit=rule.get("opportunity_limit", rule["limit"]))
    if not (limits[:, 1] <= limits[:, 0]).all():
        raise mdp.InputError("each opportunity_limit must be a number that is at most its unit's limit")
    return limits.tolist()


def by_limits(units: InspectedUnits, rule: Any, cells: int = 1, split: int = 1) -> Replacements:
    """Replace a unit from its limit on, or from its opportunity limit on along with another."""
    limits = _limits(units, rule)
    levels = [units.levels(unit, cells, split, own) for unit, own in enumerate(limits)]
    kinds, rules = list(zip(units.kinds, limits, strict=True)), {}
    reached: list[list[Bools]] = [[], []]
    for unit, (own, discrete) in enumerate(zip(levels, units.discrete, strict=True)):
        for name, limit, masks in zip(("alone", "with_another"), limits[unit], reached, strict=True):
            limit = math.inf if limit >= units.tops[unit] else limit if limit > 0 else -math.inf
            # On a grid the limit is a level twice, and the second stands for above it.
            first = np.searchsorted(own, limit) + (math.isfinite(limit) and not discrete)
            masks.append(np.arange(len(own) + 1) >= first)
            if kinds.index(kinds[unit]) == unit:
                found = control_limit("wear", "run", "replace", limit)
                rules[f"unit_{unit + 1}_{name}"] = replace(
                    found, errors=(0.0,) * len(found.boundaries), discrete=discrete
                )
    sets = reduce(lambda sets, bit: np.add.outer(2 * sets, bit), (mask.astype(np.uint32) for mask in reached[1]))
    return Replacements(rules, levels, sets * reduce(np.logical_or.outer, reached[0]))


def _read(
    units: InspectedUnits, levels: Sequence[Floats], components: list[Any], solution: mdp.Solution, noise: float
) -> dict[str, Regions | Plane]:
    """For each kind of unit and each pair of kinds, the rule while all other units are new."""
    setup, costs = units.setup_cost, [component.actions["replace"].cost for component in components]

    def ahead(*free: int) -> Floats:
        """The cost to go after the replacements, over the `free` units' levels."""
        values = solution.values.reshape([len(own) + 1 for own in levels])
        for unit, component in enumerate(components):
            values = np.tensordot(values, component.transition[slice(None) if unit in free else 0], (0, -1))
        return values

    rules: dict[str, Regions | Plane] = {}
    for unit in sorted({*units.kinds}):
        values, discrete = ahead(unit), units.discrete[unit]
        for name, shared in (("alone", setup), ("with_another", 0.0)):
            options = {"run": values[:-1], "replace": shared + costs[unit][:-1] + values[0]}
            rule = regions("wear", levels[unit], options, discrete=discrete, noise=noise)
            errors = () if discrete else (float(levels[unit][1]),) * len(rule.boundaries)
            rules[f"unit_{unit + 1}_{name}"] = replace(rule, errors=errors)
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    for pair in itertools.combinations(range(len(levels)), 2):
        pairs.setdefault(frozenset(units.kinds[unit] for unit in pair), pair)
    for one, two in itertools.islice(pairs.values(), MAX_MAPS):
        values, first, second = ahead(one, two), costs[one][:, None], costs[two]
        keep_one, keep_two = (np.where(components[unit].must_act, math.inf, 0.0) for unit in (one, two))
        options = {
            "run": values + keep_one[:, None] + keep_two,
            f"replace unit {one + 1}": setup + first + values[:1] + keep_two,
            f"replace unit {two + 1}": setup + second + values[:, :1] + keep_one[:, None],
            "replace both": setup + first + second + values[0, 0],
        }
        # A matrix's failure is a level, and is shown. Gamma wear has no place for it on the axis.
        x, y = (np.arange(len(costs[unit])) if units.discrete[unit] else levels[unit] for unit in (one, two))
        options = {name: cost[: len(x), : len(y)] for name, cost in options.items()}
        axes, discrete = (
            (f"wear of unit {one + 1}", f"wear of unit {two + 1}"),
            units.discrete[one] & units.discrete[two],
        )
        found = plane(axes, (x, y), options, discrete=discrete, noise=noise)
        cell = 0.0 if discrete else float(found.points[1][1])
        rules[f"units_{one + 1}_and_{two + 1}"] = replace(found, curve_error=cell)
    return rules
