"""All the equations of a scheme, one block for each table that can be reached."""

from collections.abc import Hashable, Iterable

import numpy as np

from discretize.graph.loops import LoopError, loop_error
from discretize.graph.nodes import Decision, Jump, Node
from discretize.graph.points import Points, product
from discretize.scheme.amounts import Search
from discretize.scheme.chance import Chance
from discretize.scheme.decisions import Choice, Forced
from discretize.scheme.tables import Key, Rows, Scheme, Table
from mdp.arrays import Bools, Floats
from mdp.linalg.signed import row_products
from mdp.linalg.substitution import SharedRows, Structure
from mdp.solvers.unlisted import Evaluation, Policy

_TIE = 1e-12

Block = Choice | Forced | Chance | Search


class Equations:
    """`blocks` are in an order in which each comes after those that it leads to, as far as cycles allow.

    `decisions` holds each node that has a choice, with the coordinates that are the same whenever it is reached.
    The quadrature that does not depend on the policy is reused from a `twin`, on the same meshes and with no rule.
    """

    def __init__(self, scheme: Scheme, wanted: Iterable[Key] = (), twin: "Equations | None" = None) -> None:
        self.scheme, graph, self.total = scheme, scheme.graph, scheme.graph.total
        self._alike: dict[Hashable, Chance] = {}
        scheme.install()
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
        self.chooses, ranks, steps = np.zeros(scheme.size, bool), *np.zeros((2, scheme.size), np.intp)
        self._shared: dict[Table, list[SharedRows]] = {}
        for table, block in blocks.items():  # a horizon has no renewals
            self.chooses[table.span], ranks[table.span] = block.chooses, 0 if graph.steps else len(table.axes)
            steps[table.span] = step = graph.step(table.node)
            if isinstance(block, Chance) and block.jump.kind and all(graph.step(t.node) > step for t in block.targets):
                self._shared[table] = block.shared()
        self.structure = Structure(ranks, steps, [part for parts in self._shared.values() for part in parts])
        scheme.closed = True

    def improve(self, old: Policy | None, values: Floats, prices: Floats) -> tuple[Policy, Floats, Floats]:
        """A Gauss-Seidel pass over the tables, so that a finite horizon takes one."""
        scheme, values = self.scheme, values.copy()
        rows, labels = Rows(scheme.size, scheme.width), np.zeros(scheme.size, np.intp)
        changed, gained = np.full(scheme.size, old is None), np.zeros(scheme.size)
        if old is None:
            rows.include(self.start, np.zeros(1, np.intp))
        for table, block in self.blocks.items():
            own = table.span
            if old is not None:
                starts = old.matrix.indptr[own.start : own.stop + 1]
                present = row_products(starts, old.matrix.indices, old.matrix.data, values) + old.columns[own] @ prices
            elif not block.chooses:
                fixed = block.rows(weights=False) if table in self._shared else block.rows()  # type: ignore[union-attr,call-arg]
                rows.include(fixed, table.states)
                present = fixed.matrix(scheme.size) @ values + fixed.columns @ prices
                labels[own] = getattr(block, "default", 0)
            for part in self._shared.get(table, ()):
                present += part.matrix @ values[part.columns]
            if block.chooses:
                plan = block.improve(values, prices)  # type: ignore[union-attr]
                labels[own], best = plan.labels, np.where(np.isfinite(plan.values), plan.values, 0.0)
                if old is not None:
                    tie = _TIE * (np.abs(present) + np.abs(old.columns[own] * prices).sum(axis=1))
                    gained[own] = np.where(present - best > tie, present - best, 0.0)
                    # The same choice with a better time or amount cannot start a loop, so it need not clear a tie.
                    changed[own] = (gained[own] > 0) | ((plan.labels == old.labels[own]) & (present - best > tie / 100))
                present = best if old is None else np.where(changed[own], best, present)
                if changed[own].any():
                    rows.include(plan.rows(), table.states, changed[own])
            values[own] = present
        scheme.afford_weights(rows.count)
        new = Policy(rows.matrix(scheme.size), rows.columns, labels, np.zeros(scheme.size, bool))
        return old.updated(new, changed) if old else new, gained, values

    def waiting(self, policy: Policy) -> Policy:
        rows, labels = Rows(self.scheme.size, self.scheme.width), policy.labels.copy()
        for table, block in self.blocks.items():
            if isinstance(block, Choice) and block.chooses:
                rows.include(block.rows(), table.states)
                labels[table.span] = block.default
        waiting = Policy(rows.matrix(self.scheme.size), rows.columns, labels, np.zeros(len(labels), bool))
        return policy.updated(waiting, labels != policy.labels)

    def timed_rows(self, solved: Evaluation, power: int) -> Rows:
        """A solution's transitions, each weighted by that power of the time that it takes."""
        rows = Rows(self.scheme.size, self.scheme.width)
        for table, block in self.blocks.items():
            if isinstance(block, Choice) and block.ways:
                rows.include(block.improve(solved.values, solved.prices).rows(power), table.states)
            elif isinstance(block, Chance | Forced):
                rows.include(block.rows(power), table.states)
        return rows

    def trapped(self, states: Bools, gains: bool = False) -> LoopError:
        """For a loop through `states` that cannot be left, or else that `gains` on every round."""
        tables = [table for table in self.blocks if states[table.span].any()] or list(self.blocks)
        table = next((table for table in tables if isinstance(table.node, Decision)), tables[0])
        point = self.scheme.points(table).one(int(states[table.span].argmax()))
        return loop_error([table.node for table in tables], {**table.node.state, **point}, self.total, gains)

    def _block(self, table: Table) -> Block:
        node = table.node
        if isinstance(node, Jump) and not (node.amount and self.scheme.rule is None):
            return self.chance(node, table)
        if isinstance(node, Decision) and (self.scheme.rule or len(node.names) == 1):
            return Forced(self.scheme, node, self.scheme.points(table))
        return self._equation(node, self.scheme.points(table))

    def release(self) -> None:
        """Let go of the integrals that serve only while the policy is being improved."""
        for block in self.blocks.values():
            if isinstance(search := getattr(block, "search", block), Search):
                search.release()

    def chance(self, jump: Jump, table: Table) -> Chance:
        """A horizon applies one operator many times, so its steps share their integrals where they can."""
        if jump.kind is None or jump.amount:
            return Chance(self.scheme, jump, table)
        key = jump.kind, jump.reads, table.axes, table.key[1]
        if key not in self._alike or (found := self._alike[key].at_another_step(jump, table)) is None:
            found = self._alike[key] = Chance(self.scheme, jump, table)
        return found

    def at(self, node: Node, points: Points) -> Choice | Search:
        """A node's equation at any states, with a free choice there even if the scheme has a rule."""
        self.scheme.install()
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
