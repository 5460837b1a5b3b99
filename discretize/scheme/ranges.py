"""The first panels of each axis, from what exploration found, and how far its open ends are modelled."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np

from discretize.distributions import Distribution
from discretize.graph.laws import corners
from discretize.graph.nodes import Axis, Graph
from discretize.graph.paths import sliver
from discretize.graph.points import SLIVER
from discretize.scheme.mesh import THIN, Mesh
from discretize.scheme.quadrature import tail_depth
from mdp.arrays import Floats, Ints
from mdp.errors import ConvergenceError

FARTHEST = 2.0**30
"""An open end is modelled out to this many times the axis's scale, before the value must show that it has a limit."""

_NARROWEST = 2 * THIN
"""The least width of a cell, relative to its distance from 0. A narrower one would be taken for a discontinuity."""

_EVEN_PANELS = 12
_MOST_IN_ORBIT = 1000
_MOST_PERIODS = 10_000, 400
"""Of a short timer within a long one, that get edges: with two axes at once, and with three."""

_AGES = np.array([0.9, 0.6, 0.3, 0.1, 1e-2, 1e-4, 1e-7])


@dataclass(frozen=True)
class Layout:
    """The panels of one axis. `fixed` edges hold breaks, marks and the `kinks` of laws, and `brackets` the places where
    the policy changes.

    `limits` are the furthest that it may be extended, and `scale` is 0 while nothing tells it. It is `crowded` if
    breaks alone make so many panels that a low degree will do.
    """

    edges: Floats
    limits: tuple[float, float]
    scale: float
    least: float
    crowded: bool = False
    brackets: Floats = field(default_factory=lambda: np.empty(0))
    fixed: Floats = field(default_factory=lambda: np.empty(0))
    kinks: Sequence[float] = ()
    farthest: float = FARTHEST

    def mesh(self, degree: int) -> Mesh:
        inside = self.brackets[(self.brackets > self.edges[0]) & (self.brackets < self.edges[-1])]
        return Mesh(self._distinct(inside), degree, self.least)

    def _distinct(self, more: Floats) -> Floats:
        """The edges, and those of `more` that are not within rounding of one."""
        more = np.unique(more)
        near = np.maximum(SLIVER / 2 * np.abs(more), self.least / 16)
        fenced = np.concatenate([[-np.inf], self.edges, [np.inf]])
        after = np.searchsorted(fenced, more)
        clear = (np.minimum(fenced[after] - more, more - fenced[after - 1]) > near) & (
            np.diff(more, prepend=-np.inf) > near
        )
        return np.union1d(self.edges, more[clear])

    def refined(self, more: Iterable[float]) -> "Layout":
        return replace(self, edges=self._distinct(np.fromiter(more, float)))

    def with_edges(self, edges: Floats) -> "Layout":
        return replace(self, edges=edges, brackets=np.empty(0))

    def halved(self) -> "Layout":
        """With each panel split in two. If they are `crowded`, only the wide ones are split, and further."""
        low, widths, wide = self.edges[:-1], np.diff(self.edges), ~Mesh(self.edges, 1, self.least).thin
        if not self.crowded:
            return self.refined((low + widths / 2)[wide])
        return self._split(low, widths, np.clip(widths // np.quantile(widths[wide], 0.9), 1, 12).astype(int))

    def can_extend(self, side: int) -> bool:
        return bool(self.edges[-side] != self.limits[side] and np.ptp(self.edges) < self.farthest * (self.scale or 1e4))

    def extended(self, side: int, times: int = 3) -> "Layout":
        end, way = self.edges[-side], 2 * side - 1
        further = np.clip(end + way * np.ptp(self.edges) * (4.0 ** np.arange(1, times + 1) - 1), *self.limits)
        return self.refined(further)

    def evened(self) -> "Layout":
        """With no panel wider than a small share of the whole."""
        low, widths = self.edges[:-1], np.diff(self.edges)
        return self._split(low, widths, np.ceil(widths / np.ptp(self.edges) * _EVEN_PANELS * 0.999).astype(int))

    def _split(self, low: Floats, widths: Floats, pieces: Ints) -> "Layout":
        return self.refined(a + w * k / n for a, w, n in zip(low, widths, pieces, strict=True) for k in range(1, n))

    def ending_at(self, side: int, end: float) -> "Layout":
        """With that end drawn in for good."""
        kept = self.edges[self.edges < end] if side else self.edges[self.edges > end]
        limits = (self.limits[0], end) if side else (end, self.limits[1])
        return replace(self, edges=np.union1d(kept, [end]), limits=limits)


def first_layouts(graph: Graph, depth: float) -> dict[str, Layout]:
    live = {
        name: max(len(node.axes) for node in nodes)
        for name in graph.axes
        if (nodes := [n for n in graph.nodes if name in n.axes])
    }
    return {name: first_layout(graph.axes[name], dimension, depth) for name, dimension in live.items()}


def first_layout(axis: Axis, dimension: int, depth: float) -> Layout:
    """`dimension` is the largest in which this axis occurs; the larger, the fewer panels it gets."""
    laws = list(axis.laws.values())
    ages = [x for law in laws for x in ages_of(law, depth)]
    scale = max([axis.scale, *(law.mean for law in laws)])
    low, high = axis.hull
    if laws and not axis.open_ends[1]:
        high = min(max(ages), axis.high) if max(ages) > low else low + 1
        edges = [low, high, *_thinned(ages, 24)]
        young = axis.briefest * 5.0 ** np.arange(-1, 12)  # where the age is when a much shorter time ends
        edges += young[(young < min(ages) / 3) & (axis.briefest < min(ages) / 3) & (dimension < 3)].tolist()
    else:
        outwards = [
            axis.open_ends[0],
            axis.open_ends[1] or (low == high and not axis.open_ends[0]),
        ]
        edges = [*ages, *_spread(axis, scale, outwards, dimension)]
        low, high = min(edges), max(edges)
    least = 4 * sliver(axis, 0.0) if scale else 1e-20
    atoms = [atom for law in laws for atom in law.atoms[0][: 20_000 if dimension == 1 else 300].tolist() if atom > 0]
    most, sure = _most_carried(axis, dimension), set(atoms)
    ends = [x for x in (axis.low, axis.high) if math.isfinite(x)]
    breaks = _carried([*axis.breaks - axis.inferred, *atoms], ends, axis.shifts, (low, high), most, axis.generations)
    placed = np.array([*breaks, np.inf])
    breaks += [x for x in axis.inferred if not np.isclose(placed, x, rtol=1e-9, atol=0).any()]
    exact = [x + side * sliver(axis, x) for x in breaks for side in (-1, 0, 1) if side or x not in sure]
    if axis.timed:  # a sure time ends within a sliver of its own, so the jumps that it carries are less sharply placed
        exact += [x + side * 16 * SLIVER * max(abs(x), *map(abs, axis.shifts)) for x in breaks for side in (-1, 1)]
    orbit = _carried(axis.marks, (), [-shift for shift in axis.shifts], (low, high), most // 4, axis.generations)
    base = Layout(np.unique([low, high]), (axis.low, axis.high), scale, least, dimension == 1 and len(breaks) > 120)
    layout = base.refined(x for x in exact if low < x < high).refined(
        x for x in _thinned(orbit, most) if low < x < high
    )
    # Panels that only spread the nodes need not crowd those that stand for a reason.
    edges += _layers(axis, sorted({*axis.breaks, *ends}), np.union1d(edges, layout.edges), dimension)
    spare = np.unique([x for x in edges if low < x < high])
    after, room = np.searchsorted(layout.edges, spare), np.diff(np.concatenate([[low], spare, [high]]))
    gap = np.minimum(layout.edges[after] - spare, spare - layout.edges[after - 1])
    kinks = [end for law in laws for end in corners(law) if low < end < high and end not in sure]
    fixed, layout = layout.refined(kinks).edges, layout.refined(kinks)
    return replace(layout.refined(spare[gap > np.minimum(room[1:], room[:-1]) / 4]), fixed=fixed[1:-1], kinks=kinks)


def _layers(axis: Axis, places: list[float], edges: Floats, dimension: int) -> list[float]:
    """Edges that close in on each place, if its panels are many steps wide.

    Within a few steps of a level, the value bends by about the cost of one step. On wide panels that goes unseen.
    """
    step, found = min(axis.steps, default=0.0), list[float]()
    for x, side in product(places if step and len(places) <= 8 and not axis.wears else (), (-1, 1)):
        distances = side * (edges - x)
        if (width := distances[distances > 1e-9 * abs(x)].min(initial=math.inf)) < math.inf and width > 30 * step:
            count = min(int(math.log(width / step, 5)), 8 // dimension)
            found += (x + side * np.geomspace(max(step, 1e-9 * width), width, count + 1)[:-1]).tolist()
    return found


def _periods(axis: Axis) -> float:
    """For the age of a sure time, how often the shortest sure time beside it can end meanwhile."""
    sure = [law.support[1] for law in axis.laws.values() if len(law.atoms[0]) and not law.continuous[0]]
    return max(sure) / min(map(abs, axis.shifts)) if sure and axis.timed and axis.shifts else 0.0


def resolvable(places: Floats) -> Floats:
    """The places, rounded so that no cell between them is too narrow for its distance from 0."""
    step = np.ldexp(_NARROWEST, np.frexp(places)[1])
    return np.rint(places / step) * step


def _distance(axis: Axis) -> float:
    """How far from 0 an axis lies, in its own scale."""
    return max(map(abs, axis.hull)) / axis.scale if axis.scale else 0.0


def require_resolved(name: str, axis: Axis) -> None:
    if _NARROWEST * _distance(axis) > 1 / 2:
        raise ConvergenceError(
            f"{name} is too far from 0: it lies near {axis.hull[0]:.12g} and moves by about {axis.scale:.1g}, which no "
            f"grid of floats resolves; measure it from {axis.hull[0]:.12g}, so that it starts near 0"
        )


def misplacing(name: str, axis: Axis, dimension: int) -> tuple[float, str]:
    """The relative error of placing the value's jumps along an axis, which no grid removes; and its main cause.

    Far from 0 a sliver is wide, and so is the narrowest cell. Among too many periods of a short timer, one more or less
    goes unseen.
    """
    far = 2 * SLIVER * _distance(axis) + (_NARROWEST * _distance(axis)) ** 2
    if (periods := _periods(axis)) > _MOST_PERIODS[dimension > 2]:
        return far + 2 / periods, f"{name} spans {periods:,.0f} periods of a short timer; make that one exponential"
    return far, f"{name} is too far from 0 for a finer grid; measure it from {axis.hull[0]:.12g}"


def _most_carried(axis: Axis, dimension: int) -> int:
    if dimension > 1 and 0 < _periods(axis) <= _MOST_PERIODS[dimension > 2]:
        return 24 + int(_periods(axis))
    return 24 if dimension > 1 else 60 if axis.convolved else 300 if axis.generations > 1 else 1300


def with_orbit(axis: Axis, layout: Layout, shift: float) -> Layout:
    """With fixed edges at the values to which a sure shift takes the axis from its marks."""
    span = layout.edges[0], layout.edges[-1]
    layout = layout.refined(orbit := _carried(axis.marks, (), [-shift], span, _MOST_IN_ORBIT, math.inf))
    return replace(layout, fixed=np.union1d(layout.fixed, layout.edges[np.isin(layout.edges, orbit)]))


def carried_back(axis: Axis, layout: Layout, places: list[float], dimension: int) -> list[float]:
    """The other values from which sure shifts lead to some places."""
    span, most = (layout.edges[0], layout.edges[-1]), _most_carried(axis, dimension)
    return _carried(places, (), axis.shifts, span, most, axis.generations)[len(set(places)) :]


def ages_of(law: Distribution, depth: float) -> list[float]:
    top = float(law.isf(tail_depth(law, depth)))
    if math.isfinite(law.support[1]):
        top = law.support[1] * (1 - SLIVER * bool(len(law.atoms[0])) - 1e-9 * (not len(law.atoms[0])))
        return [top, *np.linspace(0, top, 5)[1:-1], *(x for x in law.isf(_AGES[:4]) if x < top * 0.99)]
    found = np.append(law.isf(_AGES), top)
    found = found[found > 0]
    return [x for a, b in pairwise(found) for x in np.geomspace(a, b, 2 + int(math.log(b / a, 5))).tolist()]


def _spread(axis: Axis, scale: float, outwards: list[bool], dimension: int) -> list[float]:
    """Even panels over the values that are known to occur, and widening ones beyond them."""
    low, high = axis.hull
    edges = [
        low,
        high,
        *(np.linspace(low, high, 7 if dimension < 3 else 4).tolist() if high - low > scale / 50 else ()),
    ]
    if not scale:
        ladder = 4.0 ** np.arange(-14, 19) if dimension == 1 else 8.0 ** np.arange(-9, 12)
    elif dimension == 1:
        ladder = scale * np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16, 64, 256])
    else:
        ladder = scale * np.array([1 / 8, 1 / 3, 1, 3, 12])
    for side, end in enumerate((low, high)):
        if outwards[side]:
            steps = np.maximum(ladder, _NARROWEST * abs(end))
            edges += np.clip(end + (2 * side - 1) * steps, axis.low, axis.high).tolist()
            if math.isfinite(bound := (axis.low, axis.high)[side]):
                edges += np.linspace(end, bound, 4).tolist() if abs(bound - end) > scale / 4 else [bound]
    if min(edges) == max(edges):
        edges.append(low - 1.0 if math.isinf(axis.low) else axis.low)
    return edges


def _thinned(values: Iterable[float], most: int) -> list[float]:
    distinct = np.unique(list(values))
    return distinct[:: 1 + len(distinct) // most].tolist()


def _carried(
    places: Iterable[float],
    ends: Iterable[float],
    shifts: Iterable[float],
    span: tuple[float, float],
    most: int,
    turns: float,
) -> list[float]:
    """The places, and up to `most` others from which some `turns` of sure shifts lead to one or to an end."""
    found, steps = dict.fromkeys(places), np.array(list(shifts))
    fresh, seen = np.array([*found, *ends]), {f"{x:.12g}" for x in (*found, *ends)}
    while len(fresh) and len(steps) and (turns := turns - 1) >= 0:
        reached = np.unique(fresh[:, None] - steps)
        reached = reached[(reached >= span[0]) & (reached <= span[1]) & (np.abs(reached) > 1e-12 * np.abs(steps).min())]
        new = {f"{x:.12g}": x for x in reached.tolist() if f"{x:.12g}" not in seen}
        if len(found) + len(new) > most:
            break
        found |= dict.fromkeys(new.values())
        fresh, seen = np.array(list(new.values())), seen | new.keys()
    return list(found)


def drawn_in(graph: Graph, layouts: Mapping[str, Layout], state: Mapping[str, float]) -> dict[str, Layout] | None:
    """The layouts without a state at which a function fails; None if it lies among the values known to occur."""
    worst, found = 0.0, None
    for name, x in state.items():
        if name not in layouts:
            continue
        layout, (low, high) = layouts[name], graph.axes[name].hull
        scale, side = layout.scale or 1.0, int(x > (low + high) / 2)
        known, way = (low, high)[side], 2 * side - 1
        if (
            x == layout.edges[-side] == layout.limits[side]
            and x in (graph.axes[name].low, graph.axes[name].high)
            and x != graph.origin.get(name)
        ):
            near = x - way * scale * 8.0 ** np.arange(-11, 0)  # a natural end at which a function is singular
            if worst < 1e-3:
                worst, found = 1e-3, {name: layout.refined(near).ending_at(side, float(near[0]))}
        elif (
            way * (x - known) > 1e-9 * scale and abs(x - known) / scale > worst and way * (layout.edges[-side] - x) >= 0
        ):
            worst, end = abs(x - known) / scale, known + (x - known) / (2 if abs(x - known) < 2 * scale else 4)
            found = (
                {name: layout.ending_at(side, known if worst < 1e-3 else end)}
                if layout.edges[side - 1] != known or worst >= 1e-3
                else None
            )
    return {**layouts, **found} if found else None
