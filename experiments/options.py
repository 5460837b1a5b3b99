"""The arguments that several subcommands share."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

Spec = Annotated[
    Path, typer.Argument(metavar="FILE", help="A spec (.toml) or a model in Python (.py).", show_default=False)
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key of the spec, or a keyword of model(); may be repeated."
    ),
]
Method = Annotated[str, typer.Option(metavar="M", help="auto, vi, pi, mpi or lp.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same random numbers.")]
Tolerance = Annotated[float | None, typer.Option(metavar="T", help="The relative error allowed in the value.")]
Memory = Annotated[float | None, typer.Option(metavar="GB", help="The gigabytes that one grid may take; by default 2.")]
Threads = Annotated[int | None, typer.Option(min=1, metavar="N", help="Use at most this many threads.")]


def limit_memory(gigabytes: float | None) -> None:
    """In the environment, so that a table's workers keep to it too."""
    if gigabytes is not None:
        from mdp.limits import BUDGET_VARIABLE, checked_budget

        os.environ[BUDGET_VARIABLE] = repr(checked_budget(gigabytes, "--memory"))


def overrides(settings: list[str] | None) -> dict[str, Any]:
    from experiments.specs import assignment, literal

    return {key: literal(value) for key, value in (assignment(text, "--set") for text in settings or ())}
