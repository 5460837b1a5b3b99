"""The unknowns, which are values on tensor grids, and the linear expressions in them that make the equations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from discretize.graph.functions import state_text
from discretize.graph.nodes import Chooser, Graph, Node, UnexploredError
from discretize.graph.points import Points, product
from discretize.graph.routes import Routes
from discretize.scheme.mesh import Mesh, Stencil
from mdp.arrays import Floats, Ints
from mdp.compiled import kernel
from mdp.errors import InputError

TIME = 0
"""The column of the time. The cost and the measures follow it."""

Key = tuple[Node, tuple[tuple[str, float], ...]]
_UNUSED = Stencil(np.zeros(1, np.int32), np.ones((1, 1)))


class TooLargeError(Exception):
    """The discretisation would need more work than it is allowed."""


@dataclass(frozen=True, eq=False)
class Table:
    """The values at a node with some coordinates `fixed`, on the grid of the other `axes`, from position `start`."""

    node: Node
    fixed: Mapping[str, float]
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    start: int

    @property
    def key(self) -> Key:
        return self.node, tuple(self.fixed.items())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def strides(self) -> Ints:
        return np.array([*(math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))), 0, 0, 0][:3])


@dataclass(frozen=True)
class Link:
    """From each of some points, with `probability`: pay `amounts`, and take the value that `stencils` read in `table`.

    Without a table the process has ended. A table that is `missing` was not known when the values were computed.
    """

    table: Table | None
    stencils: tuple[Stencil, ...]
    probability: float
    amounts: Floats
    missing: bool = False

    def take(self, index: Ints) -> "Link":
        return replace(self, stencils=tuple(stencil.take(index) for stencil in self.stencils))

    def arguments(self) -> tuple[Any, ...]:
        assert self.table is not None
        return (
            self.table.start,
            self.table.strides,
            *(array for s in (*self.stencils, _UNUSED, _UNUSED)[:3] for array in s),
        )

    def value(self, values: Floats, prices: Floats) -> Floats | float:
        found = float(self.amounts @ prices)
        if self.table is not None:
            found = found + (_interpolate(values, *self.arguments()) if self.stencils else values[self.table.start])
        return math.inf if self.missing else self.probability * found


def worth(links: list[Link], values: Floats, prices: Floats) -> Floats | float:
    return sum(link.value(values, prices) for link in links)


class Rows:
    """For each of `size` states, expected amounts in `columns` and the weights of the values that follow.

    With a `power`, each weight is multiplied by that power of the time which has passed, for the moments of periods.
    """

    def __init__(self, size: int, width: int, power: int = 0) -> None:
        self.size, self.power, self.columns = size, power, np.zeros((size, width))
        self.entries: list[tuple[Ints, Ints, Any]] = []

    def accrue(self, column: int, row: Ints, amounts: Floats) -> None:
        self.columns[:, column] += np.bincount(row, amounts, self.size)

    def follow(self, links: list[Link], row: Ints, weights: Floats, time: Floats | float = 0.0) -> None:
        """Add the links with these weights. `row` says, in increasing order, to which state each point belongs."""
        if self.power and not np.any(time):
            return
        weights = weights * time**self.power if self.power else weights
        mass = (
            np.bincount(row, weights, self.size)
            if any(link.amounts.any() or not link.stencils for link in links)
            else None
        )
        for link in links:
            if mass is not None:
                self.columns += link.probability * np.outer(mass, link.amounts)
            if link.stencils:
                assert link.table is not None
                rows, columns, entries = _collect(
                    row.astype(np.int32), weights * link.probability, link.table.size, *link.arguments()
                )
                self.entries.append((rows, columns, entries))
            elif link.table is not None and mass is not None:
                some = np.flatnonzero(mass)
                self.entries.append((some, np.full(len(some), link.table.start), link.probability * mass[some]))

    def include(self, other: "Rows", position: Ints, wanted: Any = None) -> None:
        """Add the rows of `other`, or those that are `wanted`, at their positions among these."""
        wanted = np.ones(other.size, bool) if wanted is None else wanted
        self.columns[position[wanted]] += other.columns[wanted]
        for row, column, entries in other.entries:
            kept = slice(None) if wanted.all() else wanted[row]
            self.entries.append((position[row[kept]], column[kept], entries[kept]))

    def matrix(self, width: int) -> sparse.csr_array:
        if not self.entries:
            return sparse.csr_array((self.size, width))
        row, column, entries = map(np.concatenate, zip(*self.entries, strict=True))
        return sparse.csr_array(
            _compressed(row.astype(np.int32), column.astype(np.int32), entries, self.size, width), (self.size, width)
        )


@dataclass(eq=False)
class Scheme:
    """A graph on some meshes. Tables are made as links to them are asked for, until the scheme is `closed`.

    Integrals use `order` Gauss points in cells that resolve their integrands to `accuracy`, and leave out tails of
    less probability than `depth`. Tails down to `rare` are resolved to relative accuracy. With a `rule` nothing is
    optimised. `work` counts the points of all integrals.
    """

    graph: Graph
    meshes: Mapping[str, Mesh]
    order: int
    accuracy: float
    depth: float
    rule: Chooser | None = None
    max_work: float = math.inf
    rare: float = 1.0
    tables: dict[Key, Table] = field(default_factory=dict)
    wanted: dict[Key, None] = field(default_factory=dict)
    closed: bool = False
    size: int = 1  # the first unknown is the start
    work: int = 0

    def __post_init__(self) -> None:
        self.routes, self._explored = Routes(self.graph), set(self.graph.nodes)
        self.columns = {name: number for number, name in enumerate(self.graph.columns, TIME + 1)}
        self.stops_freely = self.rule is None and self.graph.stops_freely
        self.width = len(self.columns) + 1

    @property
    def meshes_are_linear(self) -> bool:
        """Then interpolation has no negative weights, and the scheme is a Markov chain approximation."""
        return all(mesh.degree == 1 for mesh in self.meshes.values())

    @property
    def is_tiny(self) -> bool:
        return self.work < 100_000 and self.size < 2000

    @property
    def is_small(self) -> bool:
        """Whether another round would cost little."""
        return self.work < 400_000 and self.size < 6000

    def afford(self, points: int) -> None:
        if self.work + points * (not self.closed) > self.max_work:
            raise TooLargeError

    def spend(self, points: int) -> None:
        self.afford(points)
        self.work += points * (not self.closed)

    def points(self, table: Table) -> Points:
        return product({axis: self.meshes[axis].nodes for axis in table.axes}, table.fixed)

    def table(self, key: Key) -> Table | None:
        if key not in self.tables:
            if self.closed:
                self.wanted[key] = None
                return None
            node, fixed = key[0], dict(key[1])
            axes = tuple(axis for axis in node.axes if axis not in fixed)
            if len(axes) > 3:
                raise InputError(
                    f"{node.place}, at {state_text(node.state)}: it depends on {len(axes)} continuous numbers "
                    f"({', '.join(axes)}), and the limit is 3; split it, or make one of them discrete"
                )
            self.tables[key] = Table(node, fixed, axes, tuple(len(self.meshes[axis].nodes) for axis in axes), self.size)
            self.size += self.tables[key].size
            self.spend(8 * self.tables[key].size)
        return self.tables[key]

    def links(self, node: Node | None, at: Points, located: dict[str, Stencil] | None = None) -> list[Link]:
        """The value of entering a node at some points. `located` keeps their stencils for further calls."""
        located, found = {} if located is None else located, []
        for route in self.routes[node]:
            amounts = np.array([0.0, *(route.amounts.get(name, 0.0) for name in self.columns)])
            if route.node is None:
                found.append(Link(None, (), route.probability, amounts))
                continue
            coordinates = {**at.coordinates, **route.sets}
            if route.node not in self._explored or not coordinates.keys() >= set(route.node.axes):
                raise UnexploredError
            fixed = tuple(
                (axis, coordinates[axis]) for axis in route.node.axes if not isinstance(coordinates[axis], np.ndarray)
            )
            table = self.table((route.node, fixed))  # type: ignore[arg-type]
            for axis in table.axes if table else ():
                if axis not in located:
                    located[axis] = self.meshes[axis].locate(at[axis])
            stencils = tuple(located[axis] for axis in table.axes) if table else ()
            found.append(Link(table, stencils, route.probability, amounts, table is None))
        return found


@kernel
def _compressed(row: Ints, column: Ints, entries: Floats, size: int, width: int) -> tuple[Floats, Ints, Ints]:
    """The arrays of a compressed sparse row matrix, with repeats summed. Unlike scipy, it does not sort the columns."""
    ends, order = np.zeros(size + 1, np.int64), np.empty(len(row), np.int64)
    for each in row:
        ends[each + 1] += 1
    for each in range(size):
        ends[each + 1] += ends[each]
    for i in range(len(row)):
        order[ends[row[i]]] = i
        ends[row[i]] += 1
    data, columns, starts = np.empty(len(row)), np.empty(len(row), np.int32), np.zeros(size + 1, np.int32)
    place, count = np.full(width, -1), 0
    for each in range(size):
        for i in order[ends[each - 1] if each else 0 : ends[each]]:
            if place[column[i]] < starts[each]:
                place[column[i]], columns[count], data[count] = count, column[i], 0.0
                count += 1
            data[place[column[i]]] += entries[i]
        starts[each + 1] = count
    return data[:count], columns[:count], starts


@kernel
def _interpolate(
    values: Floats, start: int, strides: Ints, f0: Ints, w0: Floats, f1: Ints, w1: Floats, f2: Ints, w2: Floats
) -> Floats:
    found, last = np.empty(len(f0)), np.uint64(len(values) - 1)  # a thin panel's unused weights may reach past the end
    s0, s1, s2 = np.uint64(strides[0]), np.uint64(strides[1]), np.uint64(strides[2])
    for i in range(len(f0)):
        j, k, total = i if s1 else 0, i if s2 else 0, 0.0
        corner = np.uint64(start + f0[i] * strides[0] + f1[j] * strides[1] + f2[k] * strides[2])
        for c in range(np.uint64(w2.shape[1])):
            for b in range(np.uint64(w1.shape[1])):
                line, inner = corner + b * s1 + c * s2, 0.0
                for a in range(np.uint64(w0.shape[1])):
                    inner += w0[i, a] * values[min(line + a * s0, last)]
                total += w2[k, c] * w1[j, b] * inner
        found[i] = total
    return found


@kernel
def _collect(
    row: Ints,
    weights: Floats,
    size: int,
    start: int,
    strides: Ints,
    f0: Ints,
    w0: Floats,
    f1: Ints,
    w1: Floats,
    f2: Ints,
    w2: Floats,
) -> tuple[Ints, Ints, Floats]:
    """The transpose of `_interpolate`, row by row, as the entries of a sparse matrix.

    Neighbouring points mostly share their panels, so each run of them is summed before it is stored.
    """
    corners, runs = np.empty(len(row), np.int64), 0
    for i in range(len(row)):
        corners[i] = f0[i] * strides[0] + f1[i if strides[1] else 0] * strides[1]
        corners[i] += f2[i if strides[2] else 0] * strides[2]
        runs += i == 0 or row[i] != row[i - 1] or corners[i] != corners[i - 1]
    na, nb, nc = w0.shape[1], w1.shape[1], w2.shape[1]
    most = min(runs * na * nb * nc, (row[-1] + 1) * size) if len(row) else 0
    rows, columns, entries = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    place, sums, count, row_start = np.full(size, -1), np.zeros((nc, nb, na)), 0, 0
    for i in range(len(row)):
        j, k = i if strides[1] else 0, i if strides[2] else 0
        for c in range(nc if weights[i] else 0):
            for b in range(nb):
                weight = weights[i] * w2[k, c] * w1[j, b]
                for a in range(na):
                    sums[c, b, a] += weight * w0[i, a]
        ends_row = i + 1 == len(row) or row[i + 1] != row[i]
        for c in range(nc if ends_row or corners[i + 1] != corners[i] else 0):
            for b in range(nb):
                for a in range(na):
                    if not sums[c, b, a]:
                        continue
                    node = corners[i] + a * strides[0] + b * strides[1] + c * strides[2]
                    if place[node] < row_start:
                        rows[count], columns[count], entries[count] = row[i], start + node, 0.0
                        place[node], count = count, count + 1
                    entries[place[node]] += sums[c, b, a]
                    sums[c, b, a] = 0.0
        row_start = count if ends_row else row_start
    return rows[:count], columns[:count], entries[:count]
