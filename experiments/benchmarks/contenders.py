"""How each solver is called, at every setting that is its best on some family.

A contender takes an instance and a discount factor (`None` for average cost), builds its own model, and returns a call
for each setting. Only that call is timed, so the peers' building is free, while sojourn's is inside its call.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

import mdp
from experiments.benchmarks.families import Instance

TOLERANCE = 1e-6


class Reply(NamedTuple):
    """What a solver gives, in costs: the values or the bias, the gain, or both."""

    values: Any = None
    gain: float | None = None


Calls = dict[str, Callable[[], Reply]]
Contender = Callable[[Instance, float | None], Calls]


def solved(model: Any, factor: float | None, tolerance: float = TOLERANCE) -> Reply:
    """Sojourn's reply for a model."""
    solution = mdp.solve(model, mdp.Average() if factor is None else mdp.Discounted(factor), rtol=0, atol=tolerance)
    return Reply(solution.values, solution.gain[0] if factor is None else None)


def sojourn(instance: Instance, factor: float | None) -> Calls:
    return {"auto": lambda: solved(mdp.Model.from_pairs(*instance), factor)}


def quantecon(instance: Instance, factor: float | None) -> Calls:
    if factor is None:
        return {}
    from quantecon.markov import DiscreteDP

    actions = np.arange(len(instance.states)) - instance.first_pair[instance.states]
    model = DiscreteDP(-instance.cost, instance.transitions, factor, instance.states, actions)

    def call(method: str, sweeps: int) -> Reply:
        return Reply(-model.solve(method, epsilon=TOLERANCE, k=sweeps, max_iter=10**6).v)

    return {f"MPI {k}": partial(call, "mpi", k) for k in (20, 200, 5, 50)} | {"PI": partial(call, "pi", 0)}


def storm(instance: Instance, factor: float | None) -> Calls:
    import stormpy

    model = _storm_model(instance, factor)
    formula = stormpy.parse_property("Rmin=? [ LRA ]" if factor is None else 'Rmin=? [ F "end" ]')

    def call(options: str) -> Reply:
        values = stormpy.model_checking(
            model, formula, environment=_storm_environment(options)
        ).get_finite_value_vector()
        return Reply(gain=values[0]) if factor is None else Reply(values[:-1])

    if factor is None:
        common = f"--lra:absolute --lra:precision {TOLERANCE} --lra:nondetmethod"
        return {"VI": partial(call, f"{common} vi"), "LP": partial(call, f"{common} lp")}
    return {"PI": partial(call, "--minmax:method pi --eqsolver gmm++ --precision 1e-10")}


def mdpsolver(instance: Instance, factor: float | None) -> Calls:
    import mdpsolver

    def nested(items: list, cuts: Any) -> list:
        return [items[begin:end] for begin, end in pairwise(cuts.tolist())]

    matrix, first_pair, model = instance.transitions, instance.first_pair, mdpsolver.model()
    model.mdp(
        discount=factor or 0.5,
        rewards=nested((-instance.cost).tolist(), first_pair),
        tranMatProbs=nested(nested(matrix.data.tolist(), matrix.indptr), first_pair),
        tranMatColumns=nested(nested(matrix.indices.tolist(), matrix.indptr), first_pair),
    )

    def call(sweeps: int) -> Reply:
        criterion = "average" if factor is None else "discounted"
        model.solve("mpi", TOLERANCE, criterion=criterion, parIterLim=sweeps, parallel=True)
        return Reply(-np.array(model.getValueVector()))

    return {f"MPI {sweeps}": partial(call, sweeps) for sweeps in (10, 100, 3)}


def pymdptoolbox(instance: Instance, factor: float | None) -> Calls:
    if factor is not None:  # its discounted solvers make the matrices dense
        return {}
    from mdptoolbox import mdp as toolbox

    # It wants every action in every state, so states with fewer repeat their last.
    first_pair = instance.first_pair
    pairs = np.minimum(first_pair[:-1] + np.arange(np.diff(first_pair).max())[:, None], first_pair[1:] - 1)
    matrices, rewards = [instance.transitions[rows] for rows in pairs], -instance.cost[pairs].T

    def call() -> Reply:
        with mock.patch.object(toolbox._util, "check"):  # its check of the input makes the matrices dense
            solver = toolbox.RelativeValueIteration(matrices, rewards, TOLERANCE, 10**7)
        solver.run()
        return Reply(-np.array(solver.V), -solver.average_reward)

    return {"RVI": call}


PEERS: dict[str, Contender] = {
    "QuantEcon": quantecon,
    "Storm": storm,
    "mdpsolver": mdpsolver,
    "pymdptoolbox": pymdptoolbox,
}


def _storm_model(instance: Instance, factor: float | None) -> Any:
    """Storm discounts fastest when the discount is written as a chance of moving to an end state."""
    import stormpy

    matrix, cost, groups = instance.transitions, instance.cost, instance.first_pair[:-1]
    if factor is not None:
        ending = np.full((len(cost), 1), 1 - factor)
        matrix = sp.bmat([[factor * matrix, ending], [None, np.ones((1, 1))]], format="csr")
        cost, groups = np.append(cost, 0.0), np.append(groups, len(cost))
    builder = stormpy.datastructures.SparseMatrixBuilder[float](*matrix.shape, matrix.nnz, True, True, len(groups))
    entries = matrix.tocoo()
    builder.add_next_values(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), groups.tolist())
    labels = stormpy.models.StateLabeling(len(groups))
    for label, state in (("init", 0), ("end", len(groups) - 1)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    rewards = {"cost": stormpy.models.SparseRewardModel[float](None, cost.tolist())}
    return stormpy.models.SparseMdp[float](
        stormpy.models.SparseModelComponents[float](builder.build(), labels, rewards)
    )


@cache
def _storm_environment(options: str) -> Any:
    """Storm takes its options once in the life of a process."""
    from stormpy import developer

    developer.set_from_exploded_string(options.split())
    return developer.EnvironmentBuilder.build_environment()
