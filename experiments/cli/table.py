"""`sojourn table`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from experiments.options import Memory, Method, Settings, Spec, Tolerance, limit_memory, overrides
from experiments.wording import with_error
from mdp import InputError

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 12


def command(
    spec: Spec,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUES", help="KEY=a,b,c or KEY=start:stop:count[:log]; may be repeated."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .csv, .parquet, .xlsx, .md or .tex.")],
    settings: Settings = None,
    pivot: Annotated[
        str | None, typer.Option(metavar="COLUMNS", help="Lay these columns out as in a paper, the last key across.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the structure over one key or two (.png, .svg, .pdf).")
    ] = None,
    locate: Annotated[bool, typer.Option(help="Over one key, find where the structure changes.")] = True,
    method: Method = "auto",
    tolerance: Tolerance = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local processes; by default one for each core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    threads: Annotated[int, typer.Option(min=1, metavar="N", help="Threads for each worker.")] = 1,
    memory: Memory = None,
) -> None:
    """Solve a spec or a model in Python over a grid of parameters. If it is stopped, the same command resumes."""
    from experiments import running, specs
    from experiments.sweeps.sweep import table

    limit_memory(memory)
    varied = [specs.assignment(text, "--vary") for text in vary]
    if len(dict(varied)) < len(varied):
        raise InputError(f"--vary names a key twice, among {', '.join(key for key, _ in varied)}; name each once")
    found = table(
        running.load(spec, overrides(settings), tolerance),
        dict(varied),
        out,
        pivot=pivot or (),
        plot=plot,
        locate=locate,
        method=method,
        workers=workers,
        scheduler=scheduler,
        threads=threads,
    )
    _show(found, out)
    if not (found["status"] == "ok").any():
        raise typer.Exit(1)


def _show(found: "pandas.DataFrame", out: Path) -> None:
    from experiments.output import layout, terminal
    from experiments.sweeps import analysis
    from experiments.wording import number

    keys = found.attrs["keys"]
    decisions = list(found.attrs["axes"])[:3]
    lines = [
        [
            *(number(row[key]) for key in keys),
            _value(row),
            *(analysis.structures(row).get(name, "") for name in decisions),
        ]
        for row in found.head(_MOST_ROWS).to_dict("records")
    ]
    title = f"{len(found):,} points, written to {out}"
    terminal.show_block(layout.Block(title, [*keys, found.attrs["quantity"], *decisions], lines))
    if len(found) > _MOST_ROWS:
        terminal.line(f"  and {len(found) - _MOST_ROWS:,} more rows", "dim")
    for change in found.attrs.get("changes", ()):
        terminal.line(analysis.describe(keys[0], change))


def _value(row: dict[str, Any]) -> str:
    if row["status"] != "ok":
        return row["status"]
    return with_error(row["value"], row["error"]) + (" (not converged)" if row.get("converged") is False else "")
