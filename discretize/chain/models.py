"""The finite model of a graph, for the user to hold."""

from contextlib import suppress
from numbers import Integral

import mdp
from discretize.chain.embedded import embedded_model
from discretize.chain.levels import NotFiniteError, grids
from discretize.chain.refinement import Chains
from discretize.graph.nodes import Graph
from mdp.errors import InputError


def check_cells(cells: object) -> None:
    if cells is not None and (isinstance(cells, bool) or not isinstance(cells, Integral) or int(cells) < 2):
        raise InputError(f"cells is {cells!r}; give a whole number, 2 or more, such as 100")


def model_of(graph: Graph, cells: int | None) -> mdp.Model:
    """The embedded model if the graph has one, and else the chain. It is the one that `optimise` solves."""
    check_cells(cells)
    with suppress(*[NotFiniteError] * (not graph.has_chain_wear)):
        levels = grids(graph)[0]
        if cells or not levels.cells:
            return embedded_model(graph, graph.discount, levels.with_cells(cells)).model
    if cells is None:
        names = dict.fromkeys(axis for node in graph.nodes for axis in node.axes)
        raise InputError(
            f"the process has continuous state ({', '.join(names) or 'a draw or an amount'}), so its finite model "
            "needs a grid; give the number of cells along each axis, as in model(100)"
        )
    chains = Chains(graph, graph.default_tolerance, cells=cells)
    for found in chains:
        if found.splits == chains.target:
            return found.solved.chain.model
    raise InputError(f"there is no model of {cells:,} cells, since {chains.stopped}")
