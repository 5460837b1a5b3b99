"""A queue with a slow, cheap server and a fast, dear one. The level at which to switch is found, not assumed."""

import mdp
import policies

SPEED = {"slow": 1.0, "fast": 2.0}
WAGE = {"slow": 0.0, "fast": 10.0}


def controlled_queue(arrival_rate: float = 0.9, holding: float = 1.0, room: int = 200) -> mdp.Model:
    def rates(jobs: int, service: str) -> dict[int, float]:
        # A rate of zero leads nowhere, so the queue stays between empty and full.
        return {jobs + 1: arrival_rate * (jobs < room), jobs - 1: SPEED[service] * (jobs > 0)}

    def cost_rate(jobs: int, service: str) -> float:
        return holding * jobs + WAGE[service]

    return mdp.from_rates(0, list(SPEED), rates, cost_rate, measures={"queue_length": lambda jobs, _: jobs})


if __name__ == "__main__":
    model = controlled_queue()
    solution = mdp.solve(model, mdp.Average())
    print(policies.structure(model, solution, axis="the queue"))
    print(solution, policies.long_run(model, solution.policy), sep="\n")
