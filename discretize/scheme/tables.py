"""The unknowns, which are values on tensor grids, and the linear expressions in them that make the equations."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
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
from mdp.limits import TooLargeError
from mdp.solvers.unlisted import COST, TIME

POINT_BYTES, ENTRY_BYTES = 100, 60
"""What a point of integration takes for each axis, and what a weight takes until its equations are solved."""

Key = tuple[Node, tuple[tuple[str, float], ...]]
DEAR = 1e3
"""An unlikely outcome counts as dear if it costs this many times the usual."""

_BATCH = 300_000  # points of integration
_UNUSED = Stencil(np.zeros(1, np.int32), np.ones((1, 1)))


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
    def states(self) -> Ints:
        return np.arange(self.start, self.start + self.size, dtype=np.int32)

    @cached_property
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
        self.tails = np.zeros(size)

    def note_tails(self, row: Ints, chances: Floats, costs: Floats, faint: float) -> None:
        """Record in `tails` the expected `costs` of outcomes that have a `faint` chance and are dear."""
        if len(some := np.flatnonzero(np.abs(chances) <= faint)):
            usual = DEAR * np.abs(self.columns[row[some], COST] * chances[some])
            self.tails += np.bincount(row[some], np.maximum(np.abs(costs[some]) - usual, 0.0), self.size)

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
        self.tails[position[wanted]] += other.tails[wanted]
        for row, column, entries in other.entries:
            kept = slice(None) if wanted.all() else wanted[row]
            self.entries.append((position[row[kept]], column[kept], entries[kept]))

    @property
    def count(self) -> int:
        return sum(len(row) for row, _, _ in self.entries)

    def matrix(self, width: int) -> sparse.csr_array:
        """With repeats summed. Unlike scipy, it sorts no columns, and holds each weight once only."""
        parts = [
            [np.require(each, kind, ["C", "W"]) for each, kind in zip(part, (np.int32, np.int32, float), strict=True)]
            for part in self.entries
            if len(part[0])
        ]
        if not parts:
            return sparse.csr_array((self.size, width))
        starts = np.zeros(self.size + 1, np.int32)
        for row, _, _ in parts:
            _count(row, starts)
        filled, columns, data = (
            np.cumsum(starts, out=starts).copy(),
            np.empty(self.count, np.int32),
            np.empty(self.count),
        )
        for part in parts:
            _fill(*part, filled, columns, data)
        count = _sum_repeats(starts, columns, data)
        return sparse.csr_array((data[:count], columns[:count], starts), (self.size, width))


@dataclass(eq=False)
class Scheme:
    """A graph on some meshes. Tables are made as links to them are asked for, until the scheme is `closed`.

    Integrals use `order` Gauss points in cells that resolve their integrands to `accuracy`, and leave out tails of
    less probability than `depth`. Tails down to `rare` are resolved to relative accuracy. With a `rule` nothing is
    optimised. `grain` is the graph's. `work` counts the points of all integrals, and `held` the bytes of weights.
    Their `peak` in bytes must stay within `memory`. If there is a `goal`, the end of the process is that state.
    A chain's `stride` is the number of its cells in one of its first grid's, and if it `surveys` it only finds scales.
    Cutting an axis down to its range in `cores` has been found to change next to nothing.
    """

    graph: Graph
    meshes: Mapping[str, Mesh]
    order: int
    accuracy: float
    depth: float
    rule: Chooser | None = None
    max_work: float = math.inf
    rare: float = 1.0
    memory: float = math.inf
    goal: Table | None = None
    stride: int = 1
    surveys: bool = False
    tables: dict[Key, Table] = field(default_factory=dict)
    wanted: dict[Key, None] = field(default_factory=dict)
    cores: dict[str, list[float]] = field(default_factory=dict)
    closed: bool = False
    size: int = 1  # the first unknown is the start
    work: int = 0
    held: float = 0.0
    peak: float = 0.0
    _points: int = 0
    _batching: int = 0

    def __post_init__(self) -> None:
        self.routes, self._explored = Routes(self.graph), set(self.graph.nodes)
        self.columns = {name: number for number, name in enumerate(self.graph.columns, TIME + 1)}
        self.stops_freely = self.rule is None and self.graph.stops_freely
        self.width, self.grain = len(self.columns) + 1, self.graph.grain
        self.point_bytes = POINT_BYTES * min(max(self.graph.dimension, 1), 2)

    @property
    def is_chain(self) -> bool:
        """Whether interpolation is linear. It then has no negative weights, and the scheme is a Markov chain."""
        return self.goal is not None

    @property
    def faint(self) -> float:
        """A probability near to that of the tails that are left out."""
        return 300 * self.depth

    def install(self) -> None:
        """Size the jumps of wear for these meshes. In a chain, a diffusion moves from node to node."""
        if self.is_chain or not self.closed:
            self.graph.grain = self.grain
        for axis, mesh in self.meshes.items():
            self.graph.axes[axis].lattice = mesh.edges if self.is_chain else None

    @property
    def is_tiny(self) -> bool:
        return self.work < 100_000 and self.size < 2000

    @property
    def is_small(self) -> bool:
        """Whether another round would cost little."""
        return self.work < 400_000 and self.size < 6000

    def afford(self, points: int) -> None:
        """Raise `TooLargeError` unless so many more points of integration can be had at once."""
        size = self.held + (self._points + points) * self.point_bytes
        self.peak = max(self.peak, size * (not self.closed))
        if not self.closed and (self.work + points > self.max_work or size > self.memory):
            raise TooLargeError

    def spend(self, points: int) -> None:
        """Count points of integration. They stay in memory, unless they belong to one of some `batches`."""
        self.afford(points)
        self._points += points * (not self.closed or bool(self._batching))
        self.work += points * (not self.closed)

    def hold(self, size: float) -> None:
        self.held += size * (not self.closed) * (1.5 if self.is_chain else 1)  # a chain is copied into its model
        self.afford(0)

    def afford_weights(self, count: int) -> None:
        """Raise `TooLargeError` unless a policy with so many weights can be evaluated."""
        self.peak = max(self.peak, size := max(self.held, ENTRY_BYTES * count) + self._points * self.point_bytes)
        if size > self.memory:
            raise TooLargeError

    def batches(self, size: int, points: int | None = None) -> Iterator[Ints]:
        """The numbers up to `size`, in runs that take little memory. Each has about so many `points` of integration."""
        most = min(_BATCH, self.memory / self.point_bytes / 4)
        done, count = 0, most / (points or 4 * sum(len(mesh.nodes) for mesh in self.meshes.values()) + 100)
        while done < size:
            index, before = np.arange(done, min(done + math.ceil(count), size)), self._points
            try:
                self._batching += 1
                yield index
                done, count = done + len(index), len(index) * most / max(self._points - before, len(index))
            finally:
                self._points, self._batching = before, self._batching - 1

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
            self.work += 8 * self.tables[key].size
            self.hold(8 * ENTRY_BYTES * self.tables[key].size)
        return self.tables[key]

    def links(self, node: Node | None, at: Points, located: dict[str, Stencil] | None = None) -> list[Link]:
        """The value of entering a node at some points. `located` keeps their stencils for further calls."""
        located, found = {} if located is None else located, []
        for route in self.routes[node]:
            amounts = np.array([0.0, *(route.amounts.get(name, 0.0) for name in self.columns)])
            if route.node is None:
                found.append(Link(self.goal, (), route.probability, amounts))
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
def _count(row: Ints, starts: Ints) -> None:
    for each in row:
        starts[each + 1] += 1


@kernel
def _fill(row: Ints, column: Ints, entries: Floats, filled: Ints, columns: Ints, data: Floats) -> None:
    for i in range(len(row)):
        columns[filled[row[i]]], data[filled[row[i]]] = column[i], entries[i]
        filled[row[i]] += 1


@kernel
def _sum_repeats(starts: Ints, columns: Ints, data: Floats) -> int:
    """In place, in a compressed sparse row matrix. Returns the number of entries left."""
    least, count, done = columns.min(), 0, 0
    place = np.full(columns.max() + 1 - least, -1, np.int32)
    for row in range(len(starts) - 1):
        for i in range(done, starts[row + 1]):
            if place[columns[i] - least] < starts[row]:
                place[columns[i] - least], columns[count], data[count] = count, columns[i], data[i]
                count += 1
            else:
                data[place[columns[i] - least]] += data[i]
        done, starts[row + 1] = starts[row + 1], count
    return count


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
    return rows[:count].copy(), columns[:count].copy(), entries[:count].copy()
