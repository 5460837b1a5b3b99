"""What a chain's solution says at any states, for reading its rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from discretize.chain.solving import ChainSolved
from discretize.scheme.sampling import Sampler
from mdp.arrays import Floats
from mdp.solvers.unlisted import priced

_MOST_POINTS = 400
_GAINS = 50
"""Where the gain varies from state to state, time is charged at so many levels of it at most."""


@dataclass(frozen=True)
class ChainSampler(Sampler):
    solved: ChainSolved

    def best(self, block: Any, read: Any) -> Floats:
        solved = self.solved
        if solved.gains is None:
            return super().best(block, read)
        gains = block.improve(solved.gains, 0 * solved.prices).values
        level = np.rint((gains - solved.gains.min()) / np.ptp(solved.gains) * _GAINS)
        found = None
        for own in (level == each for each in np.unique(level)):
            gain = float(np.median(gains[own]))
            part = read(block.improve(solved.ranking(gain), priced(solved.equations, solved.weights, gain)))
            found = part if found is None else np.where(own, part, found)
        return np.asarray(found)

    def line(self, name: str) -> Floats:
        """A fine chain has more nodes than reading needs, but for those at which the policy changes."""
        nodes, mesh = super().line(name), self.solved.equations.scheme.meshes[name]
        if len(nodes) <= _MOST_POINTS:
            return nodes
        needed = np.isin(nodes, [*mesh.nodes[mesh.sharp], *self.switches(name)])
        needed[:: 1 + len(nodes) // _MOST_POINTS] = needed[-1] = True
        return nodes[needed]

    def blur(self, name: str, places: Floats) -> Floats:
        """A diffusion is stopped at nodes only."""
        if (nodes := self.lattice(name)) is None:
            return np.zeros(len(places))
        after = np.clip(np.searchsorted(nodes, places), 1, len(nodes) - 1)
        return (nodes[np.minimum(after + 1, len(nodes) - 1)] - nodes[np.maximum(after - 2, 0)]) / 2

    def lattice(self, name: str) -> Floats | None:
        scheme = self.solved.equations.scheme
        return scheme.meshes[name].nodes if scheme.graph.axes[name].diffuses else None
