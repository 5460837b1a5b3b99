"""The two kinds of wear as the model sees them: working levels, jumps between them, and failure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

import mdp
from discretize import Distribution, GammaProcess, during
from mdp.arrays import Floats
from policies import Regions


@dataclass(frozen=True, eq=False)
class Chain:
    """Wear that is a Markov chain already."""

    generator: Floats
    discrete = True

    @property
    def levels(self) -> Floats:
        return np.arange(len(self.generator) - 1.0)

    @property
    def leaving(self) -> Floats:
        return -self.generator.diagonal()[:-1]

    @property
    def failure(self) -> Floats:
        return self.generator[:-1, -1]

    def jumps(self, source: sparse.csr_array) -> mdp.Reset:
        """Where a jump from each level leads short of failure, given the states that stand for the levels."""
        return mdp.Reset(sparse.csr_array(np.triu(self.generator[:-1, :-1], 1) / self.leaving[:, None]) @ source)

    def meanwhile(self, repair: Distribution) -> tuple[Floats, float]:
        """For a unit that is new when a repair starts: its level when that ends, and how long it has been failed."""
        end, time = during(self.generator, repair)
        return end[0], time[0, -1]

    def repaired(self, rule: Regions) -> Floats:
        """The chance that the rule repairs at each level."""
        return (np.array(rule.actions) == "repair")[rule.region(self.levels)].astype(float)


@dataclass(frozen=True, eq=False)
class Grid:
    """A gamma process on a grid. Its methods mean what a chain's do."""

    process: GammaProcess
    cells: int
    discrete = False

    @cached_property
    def _rates(self) -> tuple[Floats, Floats]:
        return self.process.watched(self.cells)

    @property
    def levels(self) -> Floats:
        return self.process.levels(self.cells)

    @property
    def leaving(self) -> Floats:
        return np.full(self.cells + 1, self.failure[-1])

    @property
    def failure(self) -> Floats:
        return self._rates[1]

    def jumps(self, source: sparse.csr_array) -> mdp.Convolution:
        survives = sparse.diags_array(np.append(np.ones(self.cells), 0.5))
        return mdp.Convolution(self._rates[0] / self.leaving, sparse.csr_array(survives @ source), self.cells + 1)

    def meanwhile(self, repair: Distribution) -> tuple[Floats, float]:
        return self.process.after(repair, self.cells), self.process.time_failed(repair)

    def repaired(self, rule: Regions) -> Floats:
        """A level repairs in the share of the wear around it that does. Rounding the boundary would cost an order."""
        top = self.process.failure_level
        edges = np.concatenate([[0.0], (self.levels[:-1] + self.levels[1:]) / 2, [top]])
        ends, shares = [0.0, *rule.boundaries, top], np.zeros(self.cells + 1)
        for region in np.flatnonzero(np.array(rule.actions) == "repair"):
            shares += np.diff(np.clip(edges, ends[region], ends[region + 1])) / np.diff(edges)
        return np.minimum(shares, 1.0)


Wear = Chain | Grid
