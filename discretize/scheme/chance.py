"""The rows of a jump at which nothing is left to choose. The steps of a horizon share them."""

from bisect import bisect_right
from collections.abc import Mapping
from copy import copy
from itertools import zip_longest

import numpy as np
from scipy import sparse

from discretize.graph.functions import StateError, state_text
from discretize.graph.nodes import Jump, Node, Outcome
from discretize.graph.points import Points, product
from discretize.scheme.jumps import expectation, rows_of
from discretize.scheme.tables import ENTRY_BYTES, TIME, Rows, Scheme, Table
from mdp.linalg.substitution import SharedRows


class Chance:
    """A jump on a table's grid. Each part of its entries leads to one of `targets`, and counts columns within that.

    Axes that it neither reads nor sets pass through, so it is integrated once for all their values.
    """

    chooses = False

    def __init__(self, scheme: Scheme, jump: Jump, table: Table) -> None:
        read = jump.reads | (jump.allowed.reads if jump.allowed else set())
        self.scheme, self.jump, self.table = scheme, jump, table
        self.passing = [axis for axis in table.axes if axis not in read and not (jump.amount and scheme.rule)]
        self.at = product(
            {axis: scheme.meshes[axis].nodes[: 1 if axis in self.passing else None] for axis in table.axes}, table.fixed
        )
        self.index, self._examples = np.arange(self.at.size), dict[Node | None, Mapping[str, float]]()
        self._outcomes, self._matrices = list[Outcome](), list[sparse.csr_array]()
        try:
            self._rows, self.targets = self._integrated(0)
        except StateError:
            if not (jump.allowed or jump.never):
                raise
            # Where the action is ruled out its values only smooth the interpolation, and can be done without.
            self.index = np.flatnonzero(jump.possible(self.at))
            self._rows, self.targets = self._integrated(0)

    def _integrated(self, power: int, onward: bool = True) -> tuple[Rows, list[Table]]:
        jump, scheme, at, tables = self.jump, self.scheme, self.at.part(self.index), dict[int, Table]()
        if jump.amount and scheme.rule and at.size:
            at = at.updated({jump.amount.name: np.clip(scheme.rule.amount(jump, at), *jump.amount.bounds(at))})
        rows = Rows(self.at.size, scheme.width, power)
        for some in scheme.batches(at.size):
            terms = expectation(scheme, jump, at.part(some), onward=onward)
            tables |= {link.table.start: link.table for term in terms for link in term.links if link.table}
            self._examples |= {term.target: term.example for term in terms if term.example and onward}
            rows.include(part := rows_of(scheme, terms, len(some), power), self.index[some])
            scheme.hold(ENTRY_BYTES * part.count * (self.table.size // self.at.size))
        if not (finite := np.isfinite(rows.columns).all(axis=1)).all():  # as a rule's amount may be at an axis's end
            state = self.at.one(finite.argmin())
            raise StateError(f"{jump.place}, at {state_text({**jump.state, **state})}: its cost is not finite", state)
        starts, parts = sorted(tables), [part for part in rows.entries if len(part[0])]
        targets = [tables[starts[bisect_right(starts, column[0]) - 1]] for _, column, _ in parts]
        rows.entries = [(row, column - own.start, x) for (row, column, x), own in zip(parts, targets, strict=True)]
        return (self._repeated(rows, targets) if self.passing else rows), targets

    def _repeated(self, rows: Rows, targets: list[Table]) -> Rows:
        table = self.table
        position = np.arange(table.size, dtype=np.int32).reshape(table.shape)
        own = position[tuple(slice(1) if axis in self.passing else slice(None) for axis in table.axes)].ravel()
        copies = position[tuple(slice(None) if axis in self.passing else slice(1) for axis in table.axes)].ravel()
        whole = Rows(table.size, self.scheme.width, rows.power)
        whole.columns[own[:, None] + copies] = rows.columns[:, None, :]
        whole.tails[own[:, None] + copies] = rows.tails[:, None]
        levels = dict(zip(table.axes, np.unravel_index(copies, table.shape), strict=True))
        for (row, column, entries), target in zip(rows.entries, targets, strict=True):
            strides = zip(target.axes, target.strides, strict=False)
            shift = sum((levels[axis] * stride for axis, stride in strides if axis in self.passing), 0 * copies)
            columns = (column[:, None] + shift).astype(np.int32).ravel()
            whole.entries.append(((own[row, None] + copies).ravel(), columns, np.repeat(entries, len(copies))))
        return whole

    def rows(self, power: int = 0, weights: bool = True) -> Rows:
        """Without `weights`, the columns alone."""
        own, targets = self._integrated(power) if power else (self._rows, self.targets)
        rows, parts = copy(own), zip(own.entries, targets, strict=True) if weights else ()
        rows.entries = [(row, column + target.start, entries) for (row, column, entries), target in parts]
        return rows

    def shared(self) -> list[SharedRows]:
        """The weights, as matrices that are not copied for the other steps."""
        for (row, column, entries), target in (
            zip(self._rows.entries, self.targets, strict=True) if not self._matrices else ()
        ):
            self._matrices.append(sparse.csr_array((entries, (row, column)), (self.table.size, target.size)))
        return [SharedRows(self.table.span, own.span, x) for own, x in zip(self.targets, self._matrices, strict=True)]

    def moved(self, scheme: Scheme, table: Table, nodes: Mapping[Node, Node] | None = None) -> "Chance":
        """The same integrals for another table on the same meshes. They lead to other `nodes`, if those are given."""
        other = copy(self)
        other.scheme, other.table, other.targets = scheme, table, []
        for before in self.targets:
            node = (nodes or {}).get(before.node, before.node)
            target = before if before is scheme.goal else scheme.table((node, before.key[1]))
            assert target is not None
            other.targets.append(target)
        scheme.hold(ENTRY_BYTES * self._rows.count * scheme.is_chain)
        return other

    def at_another_step(self, jump: Jump, table: Table) -> "Chance | None":
        """The same integrals for a jump of this kind, if it leads on in the same way."""
        if not (self._examples and self.jump.factor and len(self.index) == self.at.size):
            return None
        routes, nodes, examples = self.scheme.routes, dict[Node, Node](), self._examples.values()
        at = Points(len(examples), {name: np.array([x[name] for x in examples]) for name in next(iter(examples))})
        self._outcomes, ratio = self._outcomes or self.jump.outcomes(at), jump.factor / self.jump.factor
        for mine, theirs in zip(self._outcomes, jump.outcomes(at), strict=True):
            for one, other in zip_longest(routes[mine.target], routes[theirs.target]):
                if not (one and other and one.is_like(other, ratio)):
                    return None
                nodes |= {one.node: other.node} if one.node and other.node else {}
        found = self.moved(self.scheme, table, nodes)
        found.jump, found._rows = jump, copy(self._rows)
        if jump.pays == self.jump.pays:
            found._rows.columns = self._rows.columns * np.where(np.arange(self.scheme.width) == TIME, 1.0, ratio)
            found._rows.tails = ratio * self._rows.tails
            return found
        try:
            paid = found._integrated(0, onward=False)[0]
        except StateError:
            return None
        found._rows.columns, found._rows.tails = paid.columns, paid.tails
        return found
