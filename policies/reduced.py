"""Optimising and evaluating a process that reduces to a finite model: exactly, or on grids of its gamma wear."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

import mdp
from discretize import Estimate, Refined, Trial, extrapolate
from discretize.chain.assembly import criterion_of
from discretize.chain.embedded import Block, Finite, embedded_model
from discretize.chain.labels import END
from discretize.chain.levels import clocks_of, grids
from discretize.chain.ways import EXCESS, TIME
from discretize.graph.nodes import COST, WAIT, Chooser, Decision, Graph
from discretize.graph.points import Points
from discretize.refinement import doubled
from discretize.scheme.approximation import in_user_terms
from mdp.arrays import Floats
from mdp.measures import with_cost
from policies.continuous import MEASURES
from policies.finite import TOLERANCE, estimate
from policies.measures import long_run
from policies.reading.detection import regions, solver_noise
from policies.reading.tabulation import tabulate
from policies.result import Result, beside_limit, quantity, with_measures
from policies.routes import Asked, Derive, warned
from policies.rules import Lottery, Regions
from policies.rules.given import Following
from policies.rules.policy import Entry, Policy, constant, key_of, levels_in
from policies.rules.tables import where_text


def solve(graph: Graph, rule: Chooser | None, others: Sequence[Chooser], asked: Asked) -> Result:
    """The optimum or a given `rule`, and the values of the `others`. Raises `NotFiniteError` if it does not reduce."""
    levels, (tolerance, method, progress, *_) = {each.cells: each for each in grids(graph)}, asked
    model = cache(lambda cells: embedded_model(graph, graph.discount, levels[cells]))
    if 0 in levels:
        result = _on(graph, model(0), rule, method, accuracy := tolerance or TOLERANCE)
    else:
        tolerance = tolerance or graph.default_tolerance
        attempt = partial(_on, graph, rule=rule, method=method, accuracy=min(accuracy := tolerance / 100, TOLERANCE))
        if asked.cells:
            limit = _refined(model, partial(attempt, method="auto"), [*levels], tolerance, asked)
            own = attempt(embedded_model(graph, graph.discount, levels[min(levels)].with_cells(asked.cells)))
            result = _beside_limit(own, limit, tolerance, asked.derive)
        else:
            result = _refined(model, attempt, [*levels], tolerance, asked)
        result = warned(result, asked, tolerance)
    compared, models = [], [model(cells) for cells in [*levels][:4]]
    for count, other in enumerate(others, 1):
        found = [_value(graph, each, chances_of(each, other), accuracy)[0] for each in models]
        value, error = extrapolate([each.value for each in found]) if len(found) > 1 else (found[0].value, 0.0)
        compared.append(Estimate(value, error + found[-1].error))
        if progress and count % max(1 + len(others) // 20, 20_000 // models[-1].model.n_states) == 0:
            progress(models[-1].model.n_states, result.value, result.error)
    return replace(result, compared=tuple(compared))


def _on(graph: Graph, built: Finite, rule: Chooser | None, method: str, accuracy: float) -> Result:
    """The result on one model. On a grid, the measures have no errors yet."""
    if rule:
        chances = chances_of(built, rule)
        result, _, solution, base = _value(graph, built, chances, accuracy)
    else:
        result, solution, base = _optimum(graph, built, method, accuracy)
        chances = chances_of(built, rule := Following(result.policy))
    result = replace(result, model=built.model, solution=_as_published(graph, built, solution, base, accuracy))
    if graph.discount and graph.measures:
        chances = chances_of(built := embedded_model(graph, 0.0, built.levels), rule)
    if built.levels.cells and not graph.total:
        return replace(result, measures=long_run(built.renewing, chances) if graph.measures else {})
    measures = {}
    for name, amounts in built.renewing.measures.items():
        own = with_cost(built.renewing, amounts)
        solution = mdp.evaluate(own, chances, _criterion(graph), accuracy)
        value, error = estimate(own, solution)
        measures[name] = Estimate(value, error + _quadrature(built, name, solution))
    return with_measures(result, measures)


def _criterion(graph: Graph) -> mdp.Average | mdp.Total:
    return mdp.Total(END) if graph.total else mdp.Average()


def _value(
    graph: Graph, built: Finite, chances: Floats | None, accuracy: float, method: str = "auto"
) -> tuple[Result, mdp.Model, mdp.Solution, float]:
    """Of the optimum, or of given `chances`. If it is near the base rate, the excess over that gives more digits.

    Last come the model that was solved, its solution, and the rate that its costs leave out.
    """
    for base, cost in ((built.base, built.excess), (0.0, built.renewing.cost)):
        model, criterion = with_cost(built.renewing, cost), _criterion(graph)
        solution = (
            mdp.solve(model, criterion, method, accuracy)
            if chances is None
            else mdp.evaluate(model, chances, criterion, accuracy)
        )
        value, error = estimate(model, solution)
        if not math.isfinite(value):
            raise mdp.InputError("no policy is sure to reach the goal from the start; check `until` or `end`")
        if not base or abs(value) <= abs(value + base) / (1 if built.levels.axis else 4):
            break
    errors = {"solver": error + bool(base) * math.ulp(value + base) / 2}
    errors |= {"quadrature": _quadrature(built, EXCESS if base else COST, solution)} if built.changes else {}
    return _result(graph, value + base, errors), model, solution, base


def _as_published(graph: Graph, built: Finite, solution: mdp.Solution, base: float, accuracy: float) -> mdp.Solution:
    """A solution of the renewing model's costs, as one of the model that the user holds."""
    if built.model is not built.renewing:
        found = mdp.evaluate(built.model, solution.policy, criterion_of(graph), accuracy)
        return replace(found, method=solution.method, iterations=solution.iterations)
    sign, rounding = -1 if graph.maximise else 1, np.spacing(abs(base))
    low, high = (sign * (solution.bounds[side] + base + (2 * side - 1) * rounding) for side in (0, 1)[::sign])
    return replace(solution, gain=sign * (solution.gain + base), values=sign * solution.values, bounds=(low, high))


def _result(graph: Graph, value: float, errors: dict[str, float]) -> Result:
    name = quantity(graph.maximise, bool(graph.discount), graph.total)
    errors = {source: abs(in_user_terms(graph, error)) for source, error in errors.items()}
    return Result(in_user_terms(graph, value), errors, {}, quantity=name)


def _quadrature(built: Finite, column: str, solution: mdp.Solution) -> float:
    """How far the quadrature's last halving can have moved the answer, from what it did to each Bellman residual."""
    if built.changes is None:
        return 0.0
    (rows, columns), model = built.changes, built.renewing
    residuals = columns[column] + rows @ np.where(np.isfinite(solution.values), solution.values, 0.0)
    if isinstance(solution.criterion, mdp.Total):
        total = mdp.evaluate(with_cost(model, np.abs(residuals)), solution.policy, solution.criterion)
        return float(total.bounds[1][0])
    residuals, timed = np.abs(residuals - solution.gain[model.states] * columns[TIME]), model.time > 0
    return float(np.max(residuals[timed] / model.time[timed]) + np.abs(rows @ solution.gain).max())


def _optimum(graph: Graph, built: Finite, method: str, accuracy: float) -> tuple[Result, mdp.Solution, float]:
    if graph.bounds:
        sides = [{name: level for (name, own), level in graph.bounds.items() if own == side} for side in (-1, 1)]
        model = with_cost(built.model, built.model.cost)
        best = mdp.solve_constrained(model, at_least=sides[0], at_most=sides[1], method=method, rtol=accuracy)
        result = _result(graph, best.value, {"solver": max(best.bounds[1] - best.value, best.value - best.bounds[0])})
        prices = {name: in_user_terms(graph, price) for name, price in best.shadow_prices.items()}
        solution = mdp.evaluate(model, best.policy, mdp.Average(), accuracy)
        return replace(result, policy=_read(graph, built, best.policy), shadow_prices=prices), solution, 0.0
    result, model, solution, base = _value(graph, built, None, accuracy, method)
    chances, gaps = np.zeros(model.n_pairs), mdp.action_values(model, solution)
    chances[model.first_pair[:-1] + solution.policy] = 1.0
    policy = _read(graph, built, chances, gaps, solver_noise(model, solution))
    unseen = _unseen(built, solution, gaps) if built.levels.cells else 0.0
    errors = {"discretisation": abs(in_user_terms(graph, unseen))} if unseen else {}
    return replace(result, policy=policy, errors={**result.errors, **errors}), solution, base


def _read(graph: Graph, built: Finite, chances: Floats, gaps: Any = None, noise: Any = None) -> Policy:
    """Over the wear, the fewest regions within the solver's noise. Elsewhere, the solver's own choice."""
    levels, entries, lots = built.levels, [], {}
    siblings: dict[Any, list[Block]] = defaultdict(list)
    for block in built.blocks:
        if isinstance(block.node, Decision) and block.pairs.size:
            siblings[key_of(block.node.state), block.node.moment].append(block)
    for (_, moment), blocks in siblings.items():
        node: Any = blocks[0].node
        names = list(dict.fromkeys(name for block in blocks for name in block.node.names))  # type: ignore[attr-defined]
        if len(names) > 1 and levels.axis in node.axes:
            costs = {name: np.full(len(levels.points), np.inf) for name in sorted(names, key=WAIT.__ne__)}
            ties, seen = np.zeros(len(levels.points)), np.sort(np.concatenate([block.levels for block in blocks]))
            for block in blocks:
                ties[block.levels] = noise[block.states]
                for name, pairs in zip(block.node.names, block.pairs, strict=True):  # type: ignore[attr-defined]
                    costs[name][block.levels] = np.where(pairs < 0, np.inf, gaps[pairs])
            costs = {name: own[seen] for name, own in costs.items()}
            rule = regions(levels.axis, levels.points[seen], costs, discrete=not levels.cells, noise=ties[seen])
            entries.append(Entry(node.state, moment, rule, names))
        elif len(names) > 1:
            own = chances[pairs := blocks[0].pairs[:, 0]]
            advantage = {} if gaps is None else dict(zip(names, gaps[pairs, None], strict=True))
            rule = Regions("", (names[own.argmax()],), advantage=advantage)
            entries.append(Entry(node.state, moment, rule, names, tied=rule.actions))
            if np.count_nonzero(own) > 1:
                entries[-1].chances = tuple(own.tolist())
                lots[where_text(node.state) + f", at {moment}" * bool(moment)] = Lottery(
                    tuple(names), entries[-1].chances
                )
    states, shown = [block.node.state for block in built.blocks], [entry for entry in entries if not entry.chances]
    for node in graph.nodes:  # no action is ever open while an age runs, but a simulation may ask
        if clocks_of(node) and node.options and not any(entry.state == node.state for entry in shown):
            entries.append(Entry(node.state, None, constant(), [WAIT]))

    def tables() -> dict[str, Any]:
        return {**tabulate(shown, states), **lots}

    return Policy(entries, {}, tables, graph.variables, levels=levels_in(states))


def chances_of(built: Finite, rule: Chooser) -> Floats:
    """Each pair's probability under a rule.

    A level of a grid takes each action in the share of the wear around it that does: rounding would cost an order.
    """
    chances, levels = np.ones(built.renewing.n_pairs), built.levels
    for block, node in built.deciding:
        place, at, shares = np.arange(len(block.levels)), levels.at(block.levels), np.ones(len(block.levels))
        if levels.cells and levels.axis in node.axes:
            points = levels.points[:-1]
            edges = np.concatenate([[0.0], (points[:-1] + points[1:]) / 2, points[-1:]])
            cuts = np.union1d(edges, np.clip(rule.levels(node).get(levels.axis, ()), 0.0, points[-1]))
            place = np.searchsorted(edges, cuts[:-1], side="right") - 1
            at, shares = (
                Points(len(place), {levels.axis: (cuts[:-1] + cuts[1:]) / 2}),
                np.diff(cuts) / np.diff(edges)[place],
            )
        own = np.bincount(rule.choose(node, at) * len(block.levels) + place, shares, block.pairs.size)
        lots = rule.chances(node) if isinstance(rule, Following) else ()
        own = np.array(lots) if lots else np.minimum(own, 1.0)
        chances[block.pairs[block.pairs >= 0]] = own[block.pairs.ravel() >= 0]
    return chances


def _unseen(built: Finite, solution: mdp.Solution, gaps: Floats) -> float:
    """About twice what acting in a region too narrow for the grid, just below the threshold, would gain.

    Gamma wear at a distance d from a level passes it at a rate that grows as log(1 / d). So if passing is at all worse
    than some action, there is a d within which to act, though the grid's last level may still wait.
    """
    model, cell, gain = built.renewing, built.levels.points[1], 0.0
    visits = cache(partial(mdp.occupation, model, solution.policy))
    for block, _ in built.deciding:
        if block.gamma and block.failure is not None and (options := block.pairs[:-1, -1]).max() >= 0:
            top, waits, act = block.states[-1], block.pairs[-1], gaps[options[options >= 0]].min()
            if (penalty := solution.values[top + 1] - solution.values[top] - act) > 0:
                break_even = block.failure[-1] - (gaps[waits[-1]] - act) / (model.time[waits[-1]] * penalty)
                width = block.gamma.scale * math.exp(min(-np.euler_gamma - break_even / block.gamma.shape_rate, 700))
                if width < 2 * cell:
                    density = (visits()[waits[-4:]] * model.time[waits[-4:]]).max() / cell
                    gain += 2 * block.gamma.shape_rate * density * width * penalty
    return float(gain)


def _refined(
    model: Callable[[int], Finite],
    attempt: Callable[[Finite], Result],
    sizes: list[int],
    tolerance: float,
    asked: Asked,
) -> Result:
    def boundaries(entry: Entry) -> list[Any]:
        """Names that change with the structure, so that only like is extrapolated with like."""
        rule = entry.regions
        return (
            [((key_of(entry.state), entry.moment, rule.actions, n), x) for n, x in enumerate(rule.boundaries)]
            if rule
            else []
        )

    def trial(cells: int, _: object) -> Trial[Result]:
        result = attempt(model(cells))
        result = replace(
            result, measures={**result.measures, **(asked.derive(result.measures) if asked.derive else {})}
        )
        places = dict(each for entry in getattr(result.policy, "entries", ()) for each in boundaries(entry))
        return Trial(result.value, result.error, result, {**result.measures, **places})

    def report(cells: int, value: float, error: float) -> None:
        if asked.progress:
            asked.progress(model(cells).model.n_states, value, error)

    loose = MEASURES * max(len(model(sizes[0]).deciding), 1) * tolerance  # or the worst boundary would set the pace
    found: Refined[Result] = doubled(trial, tolerance, sizes[0], sizes[-1], 0.0, loose, report)
    result, cell = found.result, model(found.history[-1][0]).levels.points[1]
    for entry in getattr(result.policy, "entries", ()):
        if (rule := entry.regions) and rule.points is not None:
            # A boundary that was seen on too few grids is known only to within cells.
            moved = [found.figures[name].error + abs(found.figures[name].value - x) for name, x in boundaries(entry)]
            thin = slice(None, None, 1 + len(rule.points) // 2000)
            advantage, errors = {name: gaps[thin] for name, gaps in rule.advantage.items()}, np.minimum(moved, 2 * cell)
            entry.regions = replace(rule, errors=tuple(errors.tolist()), points=rule.points[thin], advantage=advantage)
    parts = {
        **result.errors,
        "discretisation": result.errors.get("discretisation", 0.0) + found.errors["discretisation"],
    }
    converged = found.error <= tolerance * abs(found.value)
    result = replace(result, value=found.value, errors=parts, convergence=found.history, converged=converged)
    return with_measures(result, {name: found.figures[name] for name in result.measures})


def _beside_limit(own: Result, limit: Result, tolerance: float, derive: Derive | None) -> Result:
    """The result on one grid, with its distance from the limit as its errors."""
    cell = own.model.state_labels.nodes  # type: ignore[union-attr]
    for entry in getattr(own.policy, "entries", ()):
        if (rule := entry.regions) and rule.points is not None:
            entry.regions = replace(rule, errors=(2 * float(cell[rule.axis][1]),) * len(rule.boundaries))
    derived = derive(own.measures) if derive else {}
    return beside_limit(replace(own, measures={**own.measures, **derived}), limit, tolerance)
