"""A pump whose seal and bearing wear at random and waste energy. The overhaul rule is a curve over the two wears."""

from typing import Any

import policies
from discretize import Action, Move, Reset, System, exponential


def pump(overhaul_cost: float = 30) -> System:
    def waste(seal: Any, bearing: Any) -> Any:
        return seal + 2 * bearing

    week = Move("seal", exponential(mean=1)), Move("bearing", exponential(mean=0.5))
    actions = {
        "run": Action(*week, cost=waste),
        "overhaul": Action(Reset("seal", 0), Reset("bearing", 0), *week, cost=overhaul_cost),
    }
    return System({"seal": (0, 16), "bearing": (0, 8)}, {"inspection": actions})


if __name__ == "__main__":
    print(policies.optimise(pump()))
