"""What a solution says at any states, for reading its rule. Nothing else of a scheme leaves this package."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from discretize.graph.nodes import Decision, Jump, Node
from discretize.graph.points import Points
from discretize.scheme.solved import Solved, quantiles
from discretize.scheme.tables import TIME
from mdp.arrays import Floats

OLDEST = 1e-10
"""A rule is read up to the age that is reached with this probability."""

_SEARCHED = 128
"""The states whose lists of amounts are held at once."""


@dataclass(frozen=True)
class Sampler:
    """`doubt` is the relative error of the value, which no boundary is credited with beating.

    An option that takes no time must beat the rest by the `margin`. Where going there and
    back is free, ties would otherwise make a rule that loops.
    """

    solved: Solved
    doubt: float = 0.0
    margin: float = 0.0

    @property
    def choices(self) -> Mapping[Node, Mapping[str, float]]:
        """The nodes at which something is chosen, each with the coordinates that never vary there."""
        return self.solved.equations.decisions

    def costs(self, decision: Decision, at: Points) -> Floats:
        """For each of the decision's names, its cost at each state: infinite if closed, and NaN outside the domain."""
        parts = []
        for index in self.solved.equations.scheme.batches(at.size):
            some = at.part(index)
            gaps = self.best(self.solved.equations.at(decision, some), methodcaller("gaps", self._time(decision, some)))
            parts.append(np.where(decision.holds(some), gaps, np.nan))
        instant = [option.instant for option in decision.options] + [False] * bool(decision.flow)
        return np.hstack(parts) + np.array(instant)[:, None] * self.margin

    def best(self, block: Any, read: Callable[[Any], Floats]) -> Floats:
        """What `read` takes from the best plan for some states."""
        return read(block.improve(self.solved.values, self.solved.prices))

    def _time(self, decision: Decision, at: Points) -> Floats:
        """A time in which the flow changes the state markedly."""
        times, axes = np.full(at.size, np.inf), self.solved.equations.scheme.graph.axes
        for name, speed in decision.flow.speeds.items() if decision.flow else ():
            if name in decision.axes:
                scale = (
                    max([axes[name].scale / 4, *(law.mean for law in axes[name].laws.values())])
                    or np.abs(at[name]) + 1e-9
                )
                with np.errstate(divide="ignore"):
                    times = np.minimum(times, scale / np.abs(np.asarray(speed.numbers(at), dtype=float)))
        return np.where(np.isfinite(times), times, 1.0)

    def amounts(self, jump: Jump, at: Points) -> Floats:
        """The best amount at each state; NaN where there is none."""
        equations, found = self.solved.equations, np.empty(at.size)
        for start in range(0, at.size, _SEARCHED):
            search = equations.at(jump, at.part(index := np.arange(start, min(start + _SEARCHED, at.size))))
            found[index] = self.best(search, lambda plan: np.where(np.isfinite(plan.values), plan.amounts, np.nan))
        return found

    def line(self, name: str) -> Floats:
        """Points along an axis, closest where the value changes most, and clear of where its cut bends the policy."""
        scheme = self.solved.equations.scheme
        mesh, axis = scheme.meshes[name], scheme.graph.axes[name]
        low, high = (
            mesh.inner[side]
            if mesh.exceeded[side] and mesh.edges[-side] not in (axis.low, axis.high)
            else mesh.edges[-side]
            for side in (0, 1)
        )
        if axis.laws and not axis.open_ends[1]:
            high = max(
                float(law.isf(OLDEST)) if np.isinf(law.support[1]) else law.support[1] for law in axis.laws.values()
            )
        return mesh.nodes[(mesh.nodes >= low) & (mesh.nodes <= high)]

    def switches(self, name: str) -> Floats:
        """The nodes on either side of each change of the policy along the tables that have this axis alone."""
        solved, found = self.solved, [np.empty(0)]
        nodes = solved.equations.scheme.meshes[name].nodes
        for table in (table for table in solved.equations.blocks if table.axes == (name,)):
            if len(changes := np.flatnonzero(np.diff(solved.policy.labels[table.span]))) <= 6:  # more are ties
                found += [nodes[changes], nodes[changes + 1]]
        return np.unique(np.concatenate(found))

    def blur(self, name: str, places: Floats) -> Floats | float:
        """How far the jumps that stand for a diffusion can overshoot boundaries at these places."""
        graph = self.solved.equations.scheme.graph
        return graph.grain * (graph.axes[name].spread or graph.axes[name].scale) * graph.axes[name].diffuses

    def lattice(self, name: str) -> Floats | None:
        """The nodes of an axis, if it is a diffusion that moves from one to the next."""
        return None

    def atoms(self, name: str) -> Floats:
        """The ages at which an event has a probability of its own."""
        return np.concatenate(
            [[], *(law.atoms[0] for law in self.solved.equations.scheme.graph.axes[name].laws.values())]
        )

    def visits(self, node: Node, name: str) -> tuple[Floats, Floats]:
        """The points of `line`, and how often the process enters a node with one axis near each."""
        scheme, line = self.solved.equations.scheme, self.line(name)
        mass = np.zeros(len(line))
        for table in (table for table in scheme.tables.values() if table.node is node):
            places = np.clip(np.searchsorted(line, scheme.points(table)[name]), 0, len(line) - 1)
            np.add.at(mass, places, self.solved.visits[table.span])
        return line, mass

    def _drifted(self, name: str) -> list[float]:
        """For an axis that no table has: twice as far as it drifts in an average wait."""
        solved, found = self.solved, []
        for table in solved.equations.blocks:
            flow, visits = getattr(table.node, "flow", None), np.abs(solved.visits[table.span])
            if (
                flow
                and name in flow.speeds
                and name in table.fixed
                and visits.sum() > 1e-6 * np.abs(solved.visits).max()
            ):
                speed = np.mean(flow.speeds[name].numbers(solved.equations.scheme.points(table)))
                found.append(
                    float(
                        table.fixed[name]
                        + 2 * speed * (visits @ solved.policy.columns[table.span, TIME]) / visits.sum()
                    )
                )
        return found

    def usual(self, name: str) -> tuple[float, float]:
        """The stretch of an axis that the process mostly keeps to."""
        scheme = self.solved.equations.scheme
        nodes, axis = scheme.meshes[name].nodes, scheme.graph.axes[name]
        seen = quantiles(self.solved, name, [0.002, 0.998])
        seen = seen or self._drifted(name)
        lives = [float(law.isf(0.02)) for law in axis.laws.values()]
        places = np.clip([*seen, *axis.marks, *lives] or axis.hull, nodes[0], nodes[-1])
        low, high = float(places.min()), float(places.max())
        return (low, high) if high > low else (low, min(low + (axis.scale or 1.0), float(nodes[-1])))
