"""From a chain's pairs to an `mdp.Model`, and from its solution back to every table.

Vanishing states, which have one pair and only pass the process on, are eliminated where that adds few weights.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import mdp
from discretize.chain.labels import END, ActionLabels, Group, StateLabels, start_and_end
from discretize.chain.pairs import ChainEquations, Pairs
from discretize.graph.nodes import Decision, Graph
from discretize.scheme.decisions import OUTSIDE
from discretize.scheme.tables import TIME, Rows
from mdp import graphs
from mdp.arrays import Bools, Floats, Ints
from mdp.solvers.unlisted import COST

_SHORT_ROW = 4
_NOTHING = 1e-200
"""A smaller time or weight stands for 0, and its products would underflow."""


def criterion_of(graph: Graph) -> mdp.Average | mdp.Discounted | mdp.Total:
    """A horizon is a total, with the steps so far or the time left in the state."""
    return mdp.Total(END) if graph.total else mdp.Discounted(rate=graph.discount) if graph.discount else mdp.Average()


def finite_model(
    graph: Graph, transitions: mdp.Transitions, columns: Floats, states: StateLabels, actions: ActionLabels
) -> mdp.Model:
    """State 0 is the start, and state 1 the end. The rows sum to 1, and `columns` hold discounted amounts.

    Under discounting, a step's time is the constant one that has its expected discount factor.
    """
    time = columns[:, TIME]
    if graph.discount and not graph.total:
        time = -np.log1p(-np.minimum(graph.discount * time, 1 - 2.0**-53)) / graph.discount
    return mdp.Model.from_pairs(
        actions.owners,
        transitions,
        None if graph.maximise else columns[:, COST],
        time,
        reward=-columns[:, COST] if graph.maximise else None,
        measures=dict(zip(graph.measures, columns.T[COST + 1 :], strict=True)),
        state_labels=states,
        action_labels=actions,
        labels={END: np.arange(len(states)) == 1} if graph.total else {},
    )


class Chain:
    """The `matrix` and `columns` of all pairs, in the order of their `owners`, and the `model` of those `kept`.

    A row sums to the expected discount factor of its step. `usable` marks the states from which some policy lets time
    pass or, under a total, is sure to end. The others have no pairs.
    """

    def __init__(self, equations: ChainEquations) -> None:
        self.equations, self.scheme, self.graph = equations, equations.scheme, equations.scheme.graph
        self._gather([pairs for block in equations.blocks.values() for pairs in block.pairs])
        for block in () if equations.has_amounts else equations.blocks.values():
            block.pairs = []
        self._normalise()
        self._drop_trapped()
        self._eliminate()

    def _gather(self, listed: list[Pairs]) -> None:
        scheme, ending = self.scheme, Rows(1, self.scheme.width)
        ending.entries.append((np.zeros(1, int), np.full(1, int(self.graph.total)), np.ones(1)))
        parts = [Pairs(np.zeros(1, np.int32), 0, self.equations.start), Pairs(np.ones(1, np.int32), 0, ending), *listed]
        sizes, owners = [len(part.states) for part in parts], np.concatenate([part.states for part in parts])
        labels = np.repeat([part.label for part in parts], sizes)
        amounts = np.concatenate([np.full(len(p.states), np.nan) if p.amounts is None else p.amounts for p in parts])
        order = np.lexsort((labels, owners))
        position, rows = np.empty(len(order), np.int32), Rows(len(order), scheme.width)
        position[order] = np.arange(len(order))
        for part, own in zip(parts, np.split(position, np.cumsum(sizes)[:-1]), strict=True):
            rows.include(part.rows, own)
        self.owners, self.labels, self.amounts = owners[order], labels[order], amounts[order]
        self.matrix, self.columns, self.tails = rows.matrix(scheme.size), rows.columns, rows.tails

    def _keep(self, pairs: Bools) -> None:
        if not pairs.all():
            for name in ("matrix", "columns", "owners", "labels", "amounts", "tails"):
                setattr(self, name, getattr(self, name)[pairs])

    def _normalise(self) -> None:
        """Leave out what is undefined, and give the quadrature's remainder to the other weights in proportion.

        A weight can be negative, or a row fall short, only by the error of the quadrature and the tails left out.
        """
        self._keep(np.isfinite(self.columns.sum(axis=1)))
        self.columns[:, TIME] *= self.columns[:, TIME] > _NOTHING
        while True:
            defined = np.bincount(self.owners, minlength=self.scheme.size) > 0
            self.matrix.data *= (self.matrix.data > _NOTHING) & defined[self.matrix.indices]
            sums, going = self.matrix.sum(axis=1), np.maximum(1 - self.graph.discount * self.columns[:, TIME], 0.0)
            if (empty := (sums == 0) & (going > max(2 * self.scheme.depth, 1e-9))).any():
                self._keep(~empty)
            else:
                break
        self.matrix.data *= np.repeat(going / np.where(sums > 0, sums, 1.0), np.diff(self.matrix.indptr))
        self.matrix.eliminate_zeros()

    def _drop_trapped(self) -> None:
        first_pair = np.searchsorted(self.owners, np.arange(self.scheme.size + 1)).astype(np.int32)
        ending = self.owners == 1 if self.graph.total and not self.graph.discount else self.columns[:, TIME] > 0
        listed = np.diff(first_pair) > 0
        graph = graphs.Graph(first_pair, mdp.Transitions(self.matrix))
        targets = ending | ((self.owners == 1) & self.graph.total)
        while (targets & ~(safe := graph.sure_routes(targets, listed)[0])).any():  # a step into a trap is no way out
            targets &= safe
        self.usable = graph.having(safe)
        if not self.usable[0]:
            stuck = listed & (graph.routes(ending, np.ones(len(ending), bool)) < 0)
            raise self.equations.trapped(stuck if stuck[2:].any() else ~self.usable)
        self._keep(safe)

    def _vanishing(self) -> Bools:
        """Of the states with one pair, those with a short row, and those that one pair of another state leads to."""
        size, matrix = self.scheme.size, self.matrix
        self.first_pair = np.searchsorted(self.owners, np.arange(size + 1))
        pair, passing = np.minimum(self.first_pair[:-1], len(self.owners) - 1), np.zeros(size, bool)
        for table in self.equations.blocks:
            passing[table.span] = not isinstance(table.node, Decision)
        passing = (passing | (self.labels[pair] == OUTSIDE)) & (np.diff(self.first_pair) == 1)
        passing[:2] = False
        short = passing & (np.diff(matrix.indptr)[pair] <= _SHORT_ROW) & (self.columns[pair, TIME] == 0)
        lengths = np.diff(matrix.indptr)
        entries = np.bincount(matrix.indices, np.repeat(np.where(passing[self.owners], 2, lengths), lengths), size)
        gone = np.flatnonzero(short | (passing & (entries <= 1)))
        among = matrix[pair[gone]][:, gone]
        component = csgraph.connected_components(among, connection="strong")[1]
        vanishing = np.zeros(size, bool)
        vanishing[gone[(np.bincount(component)[component] == 1) & (among.diagonal() == 0)]] = True
        return vanishing

    def _eliminate(self) -> None:
        """Each state's value is `self._paid @ prices + self._onward @ (the values of the kept states)`."""
        size, vanishing = self.scheme.size, self._vanishing()
        self.kept = np.flatnonzero(self.usable & ~vanishing | (np.arange(size) == 1))
        gone, self.pairs = np.flatnonzero(vanishing), np.flatnonzero(~vanishing[self.owners])
        step = _placed(gone, size) @ self.matrix[self.first_pair[gone]]
        self._onward, self._paid = _placed(self.kept, size), np.zeros((size, self.scheme.width))
        self._paid[gone] = self.columns[self.first_pair[gone]]
        onward, paid = self._onward, self._paid
        while onward.nnz or paid.any():  # the vanishing states form no cycle
            onward, paid = step @ onward, step @ paid
            self._onward, self._paid = self._onward + onward, self._paid + paid
        own = self.matrix[self.pairs] if len(gone) else self.matrix
        self.reduced = self.columns[self.pairs] + own @ self._paid
        self.model = self._model(own @ self._onward, np.searchsorted(self.kept, self.owners[self.pairs]))

    def _model(self, rows: sparse.csr_array, owners: Ints) -> mdp.Model:
        """Under a total, discounting is a chance of ending."""
        sums = rows.sum(axis=1)
        if self.graph.discount:
            ending = np.maximum(1 - sums, 0.0) * (self.reduced[:, TIME] > 0) if self.graph.total else 1.0 * (sums == 0)
            rows = rows + sparse.csr_array((ending, np.ones(len(sums), np.int32), np.arange(len(sums) + 1)), rows.shape)
            sums = sums + ending
        rows.data /= np.repeat(sums, np.diff(rows.indptr))
        rows.eliminate_zeros()
        rows.sort_indices()
        states = self._labels()
        actions = ActionLabels(states, owners, self.labels[self.pairs], self.amounts[self.pairs])
        return finite_model(self.graph, mdp.Transitions(rows), self.reduced, states, actions)

    def _labels(self) -> StateLabels:
        nodes = {axis: mesh.nodes for axis, mesh in self.scheme.meshes.items()}
        groups = start_and_end(self.graph, nodes)
        for table, block in self.equations.blocks.items():
            groups[table.start] = Group.of(table.node, table.fixed, {axis: nodes[axis] for axis in table.axes})
            groups |= {
                ray.table.start: Group.of(table.node, ray.points.coordinates, {})
                for ray in block.rays
                if ray.table.size
            }
        return StateLabels.of(groups, self.kept, nodes)

    def everywhere(self, values: Floats, prices: Floats) -> Floats:
        """The values of all states, from those of the model's."""
        return self._onward @ values + self._paid @ prices

    def chosen(self, policy: Ints) -> Ints:
        """Each state's pair under a policy of the model. One that is not usable has that of the end."""
        pairs = np.where(self.usable, self.first_pair[:-1], self.first_pair[1])
        pairs[self.kept] += policy
        return pairs


def _placed(states: Ints, size: int) -> sparse.csr_array:
    """The matrix that puts a vector's entries at `states`."""
    starts = np.searchsorted(states, np.arange(size + 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(states)), np.arange(len(states), dtype=np.int32), starts), (size, len(states)))
