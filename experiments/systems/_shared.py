"""What several systems need."""

import policies
from experiments.distributions import Level
from experiments.schema import Section

PRECISION = 0.003
"""The relative half-width of the value's interval at which a simulation may stop."""


class WearLevels(Section):
    """Wear in levels 0, 1, 2, ..., of which the last is failure. A level is both the wear and the reading of it."""

    @property
    def failure_level(self) -> int:
        raise NotImplementedError

    @property
    def failure_wear(self) -> int:
        return self.failure_level

    def wear_at(self, reading: Level) -> Level:
        return reading

    def reading_at(self, wear: Level) -> Level:
        return wear

    def in_readings(self, rule: policies.Regions) -> policies.Regions:
        return rule
