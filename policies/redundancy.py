"""The long-run loss of a `KOutOfN` and its mean up and down times, by the first method that applies."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

import mdp
from discretize import Estimate, KOutOfN, Trial, exponential, phase_type, remaining_repair
from discretize.refinement import doubled
from discretize.remaining_repair import FEWEST_CELLS, MOST_BREAKS, MOST_CELLS
from discretize.scheme.convergence import Progress, measures_of
from policies import continuous, finite, processes
from policies.result import Result, with_measures
from policies.routes import Asked, warned

MEANS = ("mean_up_time", "mean_down_time")
QUANTITY = "long-run loss of capacity"
SMALL_CHAIN = 3_000
ROUGHEST = 0.05
"""A grid that misses the tolerance still beats a simulation, up to this relative error."""
MARGIN = 30
"""The mean times are ratios and settle after the loss, so that is taken this much further, down to 1e-9."""


def evaluate(units: KOutOfN, asked: Asked) -> Result:
    """With exponential lives, or with no standby, the long-run number of failed units depends on the means alone."""
    assert asked.tolerance
    tolerance, life, repair, chain = asked.tolerance, units.lifetime, units.repair, units.chain(SMALL_CHAIN)
    if not chain and (units.k == units.n or ((form := phase_type(life)) and len(form.initial) == 1)):
        chain = KOutOfN(units.k, units.n, exponential(mean=life.mean), exponential(mean=repair.mean)).chain(units.n + 1)
    if chain := chain or units.chain():
        return _of_chain(chain)
    if (units.k, units.n) == (1, 2):
        if asked.cells or asked.method != "auto":
            return _on_chains(units, asked)
        atoms = len(life.atoms[0]), len(repair.atoms[0])
        if repair.support[1] <= life.support[0]:
            return _result([Estimate(figure, 0.0) for figure in (0.0, math.inf, math.nan)])
        if all(atoms) and (figures := remaining_repair.on_lattice(life, repair)):
            return _result(figures)
        if not all(atoms) and atoms[0] <= MOST_BREAKS:
            # The collocation gives every atom an edge, and with a few in the repair it is already the slower way.
            found = None if atoms[1] > 1 else _by_collocation(units, tolerance, asked.progress)
            return found or _by_remaining_repair(units, tolerance)
    raise mdp.InputError(
        f"{units.k} out of {units.n} units with these laws can only be simulated; use policies.simulate"
    )


def _mean_times(rates: Mapping[str, float]) -> dict[str, float]:
    with np.errstate(all="ignore"):  # a breakdown may be too rare for a float
        return {f"mean_{state}_time": float(np.divide(rates[state], rates["breakdowns"])) for state in ("up", "down")}


def _of_chain(chain: mdp.Model) -> Result:
    found = finite.evaluate_model(chain, np.zeros(chain.n_states, int), None, 1e-10)
    rates, errors = found.measures, found.measure_errors
    means = _mean_times(rates)
    most = _mean_times({name: rates[name] + errors[name] * (-1 if name == "breakdowns" else 1) for name in rates})
    figures = [Estimate(means[name], abs(most[name] - means[name]) + math.ulp(means[name])) for name in MEANS]
    return replace(_result([Estimate(found.value, found.error), *figures]), model=chain, solution=found.solution)


def _on_chains(units: KOutOfN, asked: Asked) -> Result:
    graph, rule = processes.graph_of(units.process(), None, "wait")
    result, _, _, stopped = continuous.evaluation(graph, rule, {}, asked, lambda own: _mean_times(measures_of(own)))
    return warned(replace(result, quantity=QUANTITY), asked, asked.tolerance or graph.default_tolerance, stopped)


def _by_collocation(units: KOutOfN, tolerance: float, progress: Progress | None) -> Result | None:
    """None if breakdowns are so rare that they may come from the tail of the repair, which the scheme cuts off."""
    graph, rule = processes.graph_of(units.process(), None, "wait")
    finer = max(tolerance / MARGIN, min(tolerance, 1e-9))
    asked = Asked(finer, progress=progress)
    found = continuous.evaluation(graph, rule, {}, asked, lambda own: _mean_times(measures_of(own))).refinement
    if not found.rounds.depth * found.figures["mean_up_time"].value < finer * units.lifetime.mean:
        return None
    loss = Estimate(found.value, sum(found.errors.values()))
    return _result([loss, *found.figures.values()], found.history, tolerance)


def _by_remaining_repair(units: KOutOfN, tolerance: float) -> Result:
    cut = tolerance / 100
    top = remaining_repair.reach(units.lifetime, units.repair, cut)

    def attempt(cells: int, _: None) -> Trial[None]:
        loss, *means = remaining_repair.on_grid(units.lifetime, units.repair, top, cells).tolist()
        return Trial(loss, cut * loss, None, dict(zip(MEANS, means, strict=True)))

    found = doubled(attempt, tolerance, FEWEST_CELLS, MOST_CELLS, 0.0, 100 * tolerance)
    return _result([Estimate(found.value, found.error), *found.figures.values()], found.history, tolerance)


def _result(figures: Sequence[Estimate], grids: Sequence[tuple[int, float]] = (), tolerance: float = 0.0) -> Result:
    (loss, error), *means = figures
    if missed := bool(grids) and not error <= tolerance * loss:
        reached = (
            f"the finest grid, of {grids[-1][0]:,} cells, reached a relative error of {error / (loss or error):.1g}"
        )
        if not error <= ROUGHEST * loss:
            raise mdp.ConvergenceError(f"{reached}; use policies.simulate", (loss - error, loss + error))
        warnings.warn(f"{reached}, not the tolerance of {tolerance:g}", stacklevel=5)
    errors = {"discretisation" if grids else "solver": error}
    result = Result(loss, errors, {}, {}, {}, tuple(grids), QUANTITY, not missed)
    return with_measures(result, dict(zip(MEANS, means, strict=True)))
