"""Solving a graph's chains on finer and finer grids.

A survey on wide, coarse grids finds the scales and the ranges. Then each round doubles the cells. If a round shows that
the range is too short, a tail matters, or the cells would be much better placed, a new series of grids begins.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from discretize.chain import indicators
from discretize.chain.grids import Spacing, beside, chain_mesh
from discretize.chain.pairs import ChainEquations
from discretize.chain.solving import ChainSolved, GaveUpError, solve_chain
from discretize.graph.functions import StateError
from discretize.graph.nodes import Decision, Jump
from discretize.scheme import remainders
from discretize.scheme.approximation import DEEPEST, FIRST_ACCURACY, Approximation, Round, in_user_terms
from discretize.scheme.constraints import Optimum, optimum
from discretize.scheme.ends import Cut, End, Ends
from discretize.scheme.mesh import Mesh
from discretize.scheme.quadrature import tail_depth
from discretize.scheme.ranges import first_layout, misplacing, require_resolved, resolvable, with_orbit
from discretize.scheme.solved import Solved, quantiles
from discretize.scheme.tables import Scheme, Table
from discretize.scheme.timing import follows_rays
from mdp.arrays import Floats
from mdp.errors import ConvergenceError, InputError
from mdp.limits import TooLargeError

SURVEY = 0
"""In place of the number of parts into which each first cell is split: the layouts' own panels."""

FIRST_CELLS = {0: 1, 1: 32, 2: 16, 3: 8}
"""By the number of continuous variables at once."""

_FINEST = 2**13
"""The most parts of a first cell. Past that, rounding in the many short steps outweighs what is gained."""

_GRADES = 3.3 ** -np.arange(2.0, 9.0)
_RESOLVED = 0.02
"""A grid that changes the value by less than this share can be trusted to show what an end does."""

_OLD = 10.0 ** -np.arange(8.0, 83.0, 2.0)
"""The probabilities of the ages that get edges. From one to the next, a cost of finite mean grows 100 times at most."""

_HEAVY = 1e-4
"""If the least likely outcomes that can be followed bring this share of the value, the rest may bring any."""

_MOST_RESPACINGS = 8
_WORK_PER_BYTE = 1 / 100
"""The points of integration in one round, for each byte of the budget and each step of a horizon."""

_END = Jump("the end", {}, lambda at: [])


@dataclass(frozen=True, eq=False)
class ChainRound(Round):
    """Its grid has `splits` times the first cells. Those of one `series` differ in nothing else.

    It is `pending` if an end or a tail matters, and may yet be moved.
    """

    splits: int = SURVEY
    series: int = 0
    pending: bool = False

    @property
    def solved(self) -> ChainSolved:
        assert isinstance(self.optimum.solved, ChainSolved)
        return self.optimum.solved


@dataclass(eq=False)
class Chains(Approximation):
    """With `cells`, the chain of that many is among the rounds, and the `method` is used on it alone.

    `breaks` are further nodes for the next solve. Unless it only `checks` another method, each grid has nodes where the
    policy changed on the one before. If no grid could meet the tolerance, the survey raises that, and `eased` says why.
    """

    method: str = "auto"
    cells: int | None = None
    checks: bool = False
    eased: str = ""
    spacings: Mapping[str, Spacing] = field(default_factory=dict)
    breaks: Mapping[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.first_cells, self.target, self._respacings = FIRST_CELLS[min(self.graph.dimension, 3)], SURVEY, 0
        self._speeds: dict[str, float] = {}
        self._ends, self._tails = Ends(), dict[float, float]()
        self._boundaries: Collection[tuple[str, float]] = ()
        if self.cells is not None:
            self.target = 2 ** max(int(np.ceil(np.log2(self.cells / self.first_cells))), 0) if self.layouts else 1
            self.first_cells = round(self.cells / self.target)

    @property
    def solved(self) -> ChainSolved:
        assert self.last is not None and isinstance(self.last.solved, ChainSolved)
        return self.last.solved

    def _mesh(self, name: str, spacings: Mapping[str, Spacing], splits: int) -> Mesh:
        layout = self.layouts[name]
        speed, places = self._speeds.get(name, 0.0), np.array([x for axis, x in self._boundaries if axis == name])
        mesh = chain_mesh(self.graph.axes[name], layout, spacings.get(name), self.first_cells, splits, speed, places)
        if name in self.breaks:
            return Mesh(layout.with_edges(mesh.edges).refined(self.breaks[name]).edges, 1, layout.least)
        return mesh

    def _optimum(self, fineness: int, twin: Any) -> Optimum:
        meshes = {name: self._mesh(name, self.spacings, fineness) for name in self.layouts}
        finer = max(self.first_cells * fineness / FIRST_CELLS[1], 1.0)
        self.graph.grain = 0.08 / finer**0.5
        # With no axis, the quadrature is all that there is to refine.
        self.accuracy = max(FIRST_ACCURACY / (finer if meshes else max(fineness, 1) ** 3), self.tolerance / 10)
        scheme = self.scheme(meshes, 3, self.memory * _WORK_PER_BYTE * max(self.graph.steps, 1))
        scheme.goal, scheme.size, scheme.stride = Table(_END, {}, (), (), 1), 2, max(fineness, 1)
        scheme.surveys = fineness == SURVEY and bool(meshes)
        equations, guide = ChainEquations(scheme, self.wanted), self.last.solved if self.last else None
        method = self.method if fineness and (self.cells is None or fineness == self.target) else "auto"
        precision = min(self.tolerance / 100, 1e-8 if method in ("auto", "pi", "lp") else 1e-7 if self.cells else 1.0)

        def solve(weights: Floats, before: Solved | None) -> Solved:
            return solve_chain(equations, weights, before or guide, method, precision)

        return optimum(scheme, solve, self.last, max(precision, 1e-3 * self.accuracy**2))

    def survey(self) -> None:
        """Find the scale of the axes that have none, and widen the ranges until the process keeps within them.

        A random walk seems to reach any end over cells much wider than its steps, so it is left to later rounds.
        """
        if self.graph.dimension == 1:
            self.layouts = {axis: layout.halved() for axis, layout in self.layouts.items()}
        try:
            grades = self._grade()
            self.solve(SURVEY)
            if self._rescale():
                grades = grades | self._grade()
                self.solve(SURVEY)
            while True:
                ends = [end for end, (_, share) in remainders.overflow(self.solved).items() if share > 1e-3]
                cuts = {end: Cut(1.0, 3) for end in ends if not self.graph.axes[end[0]].walks}
                if not (self._widen(cuts) | self._deepen()):
                    break
                self.solve(SURVEY)
            if self._look_further():
                self.solve(SURVEY)
        except TooLargeError:
            raise self.too_large() from None
        for name, layout in self.layouts.items():
            require_resolved(name, self.graph.axes[name])
            floor, cause = misplacing(name, self.graph.axes[name], self.graph.dimension)
            if (within_reach := min(3 * floor, 0.1)) > self.tolerance:
                self.tolerance, self.eased = within_reach, cause
            if name in grades:  # they would make every chain stiff, and the survey has shown where cells are needed
                self.layouts[name] = layout.with_edges(
                    np.union1d(np.setdiff1d(layout.edges, grades[name]), layout.edges[[0, -1]])
                )
        for name, shift in _periodic_shifts(self.solved).items():
            self.layouts[name] = with_orbit(self.graph.axes[name], self.layouts[name], shift)
        self._speeds = _joint_speeds(self.solved.equations.scheme)
        for name in (name for name in self.layouts if self.graph.axes[name].wears):
            self.graph.axes[name].spread = float(np.diff(quantiles(self.solved, name, [0.05, 0.95])).sum())

    def too_large(self) -> InputError:
        states = len({tuple(node.state.items()) for node in self.graph.nodes})
        return InputError(
            f"the model is too large: with {states:,} discrete states and up to {self.graph.dimension} continuous "
            f"variables at once, even a coarse grid needs more than the {self.memory / 1e9:.3g} GB of the memory "
            "budget; raise that with memory= or --memory, use fewer discrete states or draws, or make a duration "
            "exponential"
        )

    def _grade(self) -> dict[str, Floats]:
        """On wide cells a diffusion is best stopped at once. So add edges ever nearer to the start and the kinks."""
        added = {}
        for name, layout in self.layouts.items() if self.graph.steers_a_diffusion else ():
            if (axis := self.graph.axes[name]).diffuses and layout.scale:
                centres = np.array([self.graph.origin.get(name, axis.hull[0]), *axis.hull])
                places = resolvable((centres[:, None] + layout.scale * np.append(-_GRADES, _GRADES)).ravel())
                self.layouts[name] = layout.refined(places[(places > layout.edges[0]) & (places < layout.edges[-1])])
                added[name] = np.setdiff1d(self.layouts[name].edges, layout.edges)
        return added

    def _rescale(self) -> bool:
        """Lay out anew each axis that had no scale, by where the survey found the process."""
        found = False
        for name, layout in self.layouts.items():
            axis, seen = self.graph.axes[name], quantiles(self.solved, name, [0.1, 0.9])
            if not layout.scale and (distance := max((abs(x - axis.hull[0]) for x in seen), default=0.0)):
                axis.steps.append(distance / 4)
                self.layouts[name], found = first_layout(axis, self.graph.dimension, self.depth), True
        return found

    def _widen(self, cuts: Mapping[End, Cut]) -> bool:
        movable = {end: cut for end, cut in cuts.items() if self.layouts[end[0]].can_extend(end[1])}
        for (axis, side), cut in movable.items():
            self.layouts[axis] = self.layouts[axis].extended(side, cut.moves)
            if cut.measured:
                self.depth = self.rare = DEEPEST
        return bool(movable)

    def _look_further(self) -> bool:
        """Widen the ranges if a better policy goes beyond them, though the best one within keeps away from the ends.

        That is tried once, on the widest ranges, wherever the value still improves at an end.
        """
        if self.rule is not None or not any(block.chooses for block in self.solved.equations.blocks.values()):
            return False
        ends = {end: Cut(1.0, 3) for end in remainders.overflow(self.solved) if indicators.improves(self.solved, *end)}
        wide, widened = self.changed(layouts=dict(self.layouts)), False
        if not wide._widen(ends):
            return False
        while wide._widen(ends):
            pass
        try:
            found = wide.solve(SURVEY).solved
        except (TooLargeError, StateError, ConvergenceError):
            return False
        for axis, side in ends if found.answer < self.solved.answer - self.tolerance * self.solved.magnitude else ():
            for reached in quantiles(found, axis, [0.999 if side else 0.001]):
                while (2 * side - 1) * (reached - self.layouts[axis].edges[-side]) > 0:
                    self.layouts[axis], widened = self.layouts[axis].extended(side, 1), True
        self.last = wide.last if widened else self.last
        return widened

    def _deepen(self) -> bool:
        """Follow the laws' tails further, if a cost grows so fast that the last of them still matters."""
        if self.depth <= DEEPEST or (part := indicators.tail_part(self.solved)) <= self.tolerance / 10:
            return False
        self.depth = self.rare = max(self.depth ** (1.5 if part < 1e-3 else 2), DEEPEST)
        for name, layout in self.layouts.items():
            laws = [law for law in self.graph.axes[name].laws.values() if math.isinf(law.support[1])]
            ages = (x for law in laws for x in law.isf(_OLD[tail_depth(law, self.depth) / 100 <= _OLD]))
            self.layouts[name] = layout.refined(x for x in ages if x <= layout.limits[1])
        return True

    def tails_to_follow(self) -> tuple[float, float, float]:
        """The `depth` and the `rare` that the last chain shows to be needed, and the relative error that they leave."""
        if (part := indicators.tail_part(self.solved)) <= self.tolerance / 10 or self.depth <= DEEPEST:
            return self.depth, self.rare, 2 * part
        return (depth := max(self.depth**2, DEEPEST)), depth, 0.0

    def _in_tails(self, resolved: bool) -> float:
        """The relative error of the tails that are left out. It is unknown if the last that can be followed matter."""
        if (part := indicators.tail_part(self.solved)) < _HEAVY or self.depth > DEEPEST:
            if part <= self.tolerance / 10:  # a finer grid sees less of the same tails, so its part is no bound
                part = self._tails[self.depth] = max(part, self._tails.get(self.depth, 0.0))
            return 2 * part
        if not resolved:
            return math.inf
        raise ConvergenceError(
            f"a cost grows faster than a heavy tail falls: outcomes with a probability of about {self.depth:.0e} "
            f"still bring {min(part, 1):.2%} of the value, {in_user_terms(self.graph, self.solved.answer):.4g} so "
            "far, which is then infinite or beyond reach; bound that cost, or choose a law with a lighter tail"
        )

    def _respace(self, latest: ChainRound, lost: Floats) -> bool:
        """Place the cells anew if that lessens the error by more than a doubling would; at most a few times in all."""
        if self.checks and self.graph.dimension > 1:
            return False
        better = indicators.spacings(self.solved, lost)
        gains = [better[name].gain(self._mesh(name, better, latest.splits).nodes) for name in self.layouts]
        if self._respacings == _MOST_RESPACINGS or not gains or max(gains) < 4 or min(gains) < 0.5:
            return False
        self.spacings, self._respacings = better, self._respacings + 1
        return True

    def __iter__(self) -> Iterator[ChainRound]:
        if self.last is None:
            self.survey()
        self.spacings = indicators.spacings(self.solved, indicators.rounding_of_choices(self.solved, {})[0])
        splits, series, cuts = 1, 0, dict[End, Cut]()
        self._boundaries = () if self.checks else indicators.boundaries(self.solved).values()
        while splits <= max(_FINEST, self.target):
            try:
                before, earlier, found = cuts, self.solved.answer, self.solve(splits)
                size = found.solved.magnitude or 1.0
                resolved = abs(found.solved.answer - earlier) < _RESOLVED * size
                cuts = self._ends.cuts(self.changed(method="auto"), splits, resolved)
            except TooLargeError:
                self.out_of_memory()
                return
            except GaveUpError as fault:
                self.stopped = str(fault)
                return
            tails, boundaries = self._in_tails(resolved), {} if self.checks else indicators.boundaries(self.solved)
            pending = any(cut.is_pending(self.tolerance) for cut in cuts.values()) or not resolved
            pending |= tails > self.tolerance and self.depth > DEEPEST
            lost, erratic = indicators.rounding_of_choices(self.solved, {} if self.graph.bounds else boundaries)
            truncation = tails + sum(cut.error for cut in cuts.values())
            truncation = truncation if truncation < 1 else math.inf
            yield (latest := ChainRound(found, erratic / size, truncation, splits, series, pending))
            self.wanted, self._boundaries = self.wanted | latest.scheme.wanted, boundaries.values()
            moving, self.widen = dict.fromkeys(cuts if self.widen else (), Cut(0.0, 1)), False
            if self._widen(moving | _moving(cuts, before, resolved)) | self._deepen() | self._respace(latest, lost):
                splits, series, cuts = max(splits // 4, 1), series + 1, {}
            elif 2 * latest.scheme.peak > self.memory and latest.scheme.held > latest.scheme.peak / 2:
                self.out_of_memory()
                return
            else:
                splits *= 2

    def under(self, rule: Any, latest: ChainRound) -> Optimum:
        """A rule's value on the grid of a round, with nodes on both sides of its boundaries."""
        levels: dict[str, set[float]] = {}
        for node in (node for node in latest.optimum.solved.equations.decisions if isinstance(node, Decision)):
            for name, own in rule.levels(node).items():
                levels.setdefault(name, set()).update(own)
        meshes = latest.scheme.meshes
        breaks = {
            name: beside(self.graph.axes[name], meshes[name], np.array([*own]))
            for name, own in levels.items()
            if name in self.layouts and len(own) < len(meshes[name].nodes)
        }
        return self.changed(rule=rule, graph=replace(self.graph, roots=()), breaks=breaks, method="auto").solve(
            latest.splits
        )


def _moving(cuts: Mapping[End, Cut], before: Mapping[End, Cut], resolved: bool) -> dict[End, Cut]:
    """Coarse cells make tails heavier than they are. So an end moves only if finer ones did not lighten it or, once the
    value is `resolved`, by no more than they narrowed its cell.
    """
    share = 0.4 if resolved else 0.9
    known = {end: cut for end, cut in cuts.items() if cut.moves and end in before}
    return {end: cut for end, cut in known.items() if cut.measured or cut.error > share * before[end].error}


def _periodic_shifts(solved: ChainSolved) -> dict[str, float]:
    """For an axis that is seen only as a short timer ends, how far it moves in one period of that.

    The value bends wherever a whole number of periods leads to a change of the policy, which is at too many places to
    follow. The process itself keeps to the multiples of the period.
    """
    graph, blocks, found = solved.chain.graph, solved.equations.blocks, {}
    if graph.dimension < 2 or graph.stops_freely or any(len(table.axes) > 1 for table in blocks):
        return {}
    for name in {axis for table, block in blocks.items() if block.chooses for axis in table.axes}:
        laws = [law for other, axis in graph.axes.items() if other != name for law in axis.laws.values()]
        periods = {float(law.atoms[0][0]) for law in laws if len(law.atoms[0]) == 1 and not law.continuous[0]}
        if len(shifts := periods if graph.axes[name].laws else graph.axes[name].shifts) == 1 == len(periods):
            found[name] = min(shifts)
    return found


def _joint_speeds(scheme: Scheme) -> dict[str, float]:
    """The constant speeds of the axes that move together from node to node of a plane."""
    found: dict[str, float] = {}
    for table in (table for table in scheme.tables.values() if len(table.axes) > 1):
        if isinstance(node := table.node, Decision) and node.flow:
            speeds = {axis: speed for axis, speed in node.flow.speeds.items() if axis in node.axes}
            if len(speeds) > 1 and not follows_rays(scheme, node, scheme.points(table)):
                found = {axis: abs(float(speed.value)) for axis, speed in speeds.items() if not speed.reads} | found
    return found
