"""Solving and simulating what a user's function built."""

from collections.abc import Callable
from typing import Any, NamedTuple

import mdp
import policies
from experiments.answer import Answer, Table
from experiments.runtime.modules import is_ours
from experiments.wording import quoted
from policies.optimum import AnyModel

KINDS = "a discretize.Process, a discretize.System, an mdp.Model or an mdp.ComponentModel"


class Built(NamedTuple):
    """A model and its criterion. With None the criterion is the model's own, or else the long-run average."""

    model: Any
    criterion: Any = None


def is_solvable(model: object) -> bool:
    return isinstance(model, AnyModel)


def check_criterion(criterion: object, place: str) -> None:
    if criterion is not None and (not is_ours(type(criterion)) or is_solvable(criterion)):
        shown = f"the class {criterion.__name__}" if isinstance(criterion, type) else quoted(criterion)
        raise mdp.InputError(f"{place} {shown}; give one such as mdp.Average() or mdp.Discounted(rate=0.05)")


def solve(
    built: Built,
    method: str,
    tolerance: float | None,
    progress: Callable[[int, float, float], None] | None = None,
    cells: int | None = None,
) -> Answer:
    return answer_of(policies.optimise(*built, tolerance=tolerance, method=method, progress=progress, cells=cells))


def simulate(built: Built, answer: Answer, seed: int) -> dict[str, policies.Interval]:
    return policies.simulate(built.model, answer.policy, seed, criterion=built.criterion)


def answer_of(result: policies.Result) -> Answer:
    prices = dict(result.shadow_prices)
    title = f"Shadow prices (change in {result.quantity} as the bound rises by 1)"
    table = Table(title, {"measure": list(prices), "shadow price": list(prices.values())})
    return Answer(
        result.quantity,
        result.value,
        result.errors,
        policy=result.policy,
        measures=result.measures,
        measure_errors=result.measure_errors,
        convergence=result.convergence,
        tables={"constraints": table} if prices else {},
        extra={"shadow_prices": prices} if prices else {},
        converged=result.converged,
        model=result.model,
    )
