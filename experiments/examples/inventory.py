"""Periodic-review inventory with continuous demand and backlogs. The (s, S) rule is found, not assumed."""

import math
from typing import Any

import policies
from discretize import Action, Distribution, Move, Run, System, exponential


def inventory(demand: Distribution, order_cost: float = 32, holding: float = 1, backlog: float = 9) -> System:
    def period_cost(stock: Any) -> Any:
        short = demand.excess_mean(stock)
        return holding * (stock - demand.mean + short) + backlog * short

    sell = Action(Move("stock", demand, scale=-1), to="review", cost=period_cost)
    modes = {
        "review": {"order": Action(to="ordering", cost=order_cost, time=0), "wait": sell},
        # The amount is a stopping decision: the order grows, in no time, until it is big enough.
        "ordering": {"add": Action(Run("stock"), time=0), "stop": sell},
    }
    return System({"stock": (-math.inf, math.inf)}, modes)


if __name__ == "__main__":
    print(policies.optimise(inventory(exponential(mean=10))))
