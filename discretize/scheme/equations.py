"""All the equations of a scheme, one block for each table that can be reached."""

from collections.abc import Iterable

import numpy as np

from discretize.graph.nodes import Decision, Jump, Node
from discretize.graph.points import Points, product
from discretize.scheme.amounts import Search
from discretize.scheme.decisions import Choice
from discretize.scheme.jumps import Chance
from discretize.scheme.tables import Key, Rows, Scheme, Table

Block = Choice | Chance | Search


class Equations:
    """`blocks` are in an order in which each comes after those that it leads to, as far as cycles allow.

    `decisions` holds each node that has a choice, with the coordinates that are the same whenever it is reached.
    A `twin` on the same meshes, with no rule, lends the integrals in which nothing is chosen.
    """

    def __init__(self, scheme: Scheme, wanted: Iterable[Key] = (), twin: "Equations | None" = None) -> None:
        self.scheme, graph = scheme, scheme.graph
        known = {t.key: block for t, block in twin.blocks.items() if isinstance(block, Chance)} if twin else {}
        self.start = Rows(1, scheme.width)
        origin = dict.fromkeys(graph.axes, 0.0) | dict(graph.origin)
        self.start.follow(scheme.links(graph.start, Points(1, origin)), np.zeros(1, np.intp), np.ones(1))
        for key in wanted:
            scheme.table(key)
        blocks: dict[Table, Block] = {}
        self.decisions: dict[Node, dict[str, float]] = {}
        while len(blocks) < len(scheme.tables):
            for table in list(scheme.tables.values())[len(blocks) :]:
                blocks[table] = known[table.key].moved(scheme, table) if table.key in known else self._block(table)
            if len(blocks) == len(scheme.tables):
                self._prepare_reading(blocks)
        place = {node: number for number, node in enumerate(graph.nodes)}
        self.blocks: dict[Table, Block] = dict(
            sorted(blocks.items(), key=lambda item: (place[item[0].node], -len(item[0].axes)))
        )
        scheme.closed = True

    def _block(self, table: Table) -> Block:
        node = table.node
        if isinstance(node, Jump) and not (node.amount and self.scheme.rule is None):
            return Chance(self.scheme, node, table)
        return self._equation(node, self.scheme.points(table))

    def at(self, node: Node, points: Points) -> Choice | Search:
        """A node's equation at any states, with a free choice there even if the scheme has a rule."""
        rule, self.scheme.rule = self.scheme.rule, None
        try:
            return self._equation(node, points)
        finally:
            self.scheme.rule = rule

    def _equation(self, node: Node, points: Points) -> Choice | Search:
        return Choice(self.scheme, node, points) if isinstance(node, Decision) else Search(self.scheme, node, points)  # type: ignore[arg-type]

    def _prepare_reading(self, blocks: dict[Table, Block]) -> None:
        """A rule is read at states that the tables leave out, such as those inside a plane; make what these lead to."""
        common: dict[Node, dict[str, float]] = {root: {} for root in self.scheme.graph.roots}
        for table in (table for table, block in blocks.items() if block.chooses):
            moving = table.node.flow.speeds if isinstance(table.node, Decision) and table.node.flow else ()
            before = common.get(table.node, table.fixed)
            common[table.node] = {
                axis: x for axis, x in table.fixed.items() if before.get(axis) == x and axis not in moving
            }
        for node, fixed in common.items():
            if len(node.axes) == 1 and self.scheme.graph.total and fixed.items() <= self.scheme.graph.origin.items():
                fixed = {}  # the first step's rule is wanted for any start
            if self.decisions.get(node) == fixed:
                continue
            self.decisions[node] = fixed
            if len(free := [axis for axis in node.axes if axis not in fixed]) < 2:
                self.scheme.table((node, tuple(fixed.items())))
            if self.scheme.rule or (len(free) > 1 and (node, tuple(fixed.items())) not in self.scheme.tables):
                edges = {axis: self.scheme.meshes[axis].edges for axis in free}
                self.at(
                    node,
                    product({axis: x[np.linspace(0, len(x) - 1, 4).astype(int)] for axis, x in edges.items()}, fixed),
                )
