"""The subcommands `solve`, `simulate` and `new`, and how the command ends."""

import json
import os
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from experiments.options import Json, Memory, Method, Seed, Settings, Spec, Threads, Tolerance, limit_memory, overrides
from experiments.wording import printable, quoted, suggestion

if TYPE_CHECKING:
    from experiments.answer import Answer
    from experiments.running import Loaded

_ELSEWHERE = {"table": "experiments.cli.table", "fit": "experiments.fits", "study": "experiments.studies"}
_MODEL_ENDINGS = (".csv", ".tsv", ".drn", ".npz")
_MODEL_FILES = "For a model file"


class _Commands(TyperGroup):
    """Loads the subcommands that live in other modules only when they are asked for."""

    def list_commands(self, ctx: Any) -> list[str]:
        return [*super().list_commands(ctx), *_ELSEWHERE]

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _ELSEWHERE:
            return super().get_command(ctx, cmd_name)
        single = typer.Typer(add_completion=False)
        single.command(cmd_name)(import_module(_ELSEWHERE[cmd_name]).command)
        return typer.main.get_command(single)


app = typer.Typer(cls=_Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _for_models(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=_MODEL_FILES)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sojourn {version('sojourn')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    threads: Threads = None,
) -> None:
    """Optimal policies of semi-Markov decision processes, with their structure and their error."""
    _limit_threads(threads)


@app.command()
def solve(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A spec (.toml), a model in Python (.py), or a model file (.csv, .xlsx, .drn, .tra, .umb).",
        ),
    ],
    settings: Settings = None,
    method: Method = "auto",
    tolerance: Tolerance = None,
    cells: Annotated[
        int | None, typer.Option(metavar="N", help="Solve the one finite model with about N cells along each axis.")
    ] = None,
    memory: Memory = None,
    as_json: Json = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="A folder for JSON, CSV, plots and a report; or a .csv, .tsv, .drn or .npz for the finite model.",
        ),
    ] = None,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Add the value's derivative by each number of the spec or of model().")
    ] = False,
    bootstrap: Annotated[
        int | None, typer.Option(min=2, metavar="N", help="Resample fitted data N times, for intervals.")
    ] = None,
    seed: Seed = 0,
    threads: Threads = None,
    criterion: Annotated[str | None, _for_models("average, discounted, finite, total or reach.", "C")] = None,
    discount: Annotated[float | None, _for_models("The discount factor per step.", "F")] = None,
    discount_rate: Annotated[float | None, _for_models("The discount rate per time.", "R")] = None,
    horizon: Annotated[int | None, _for_models("The number of steps, for a finite horizon.", "N")] = None,
    until: Annotated[str | None, _for_models("The goal, for the total and reach criteria.", "LABEL")] = None,
    reward: Annotated[
        str | None, _for_models("A reward structure, by name or by number from 1; a label; or time.", "NAME")
    ] = None,
    sense: Annotated[str | None, _for_models("Whether to minimise or maximise.", "min|max")] = None,
) -> None:
    """Find the optimal policy, its structure, its value and how far that may be off."""
    _limit_threads(threads)
    limit_memory(memory)
    if cells is not None:
        _refuse(
            {"sensitivity": sensitivity or None, "bootstrap": bootstrap}, "refines its own grids; leave out --cells"
        )
    from experiments import running, specs
    from experiments.schema import SystemSpec

    running.check_method(method)
    options = {
        "criterion": criterion,
        "discount": discount,
        "discount_rate": discount_rate,
        "horizon": horizon,
        "until": until,
        "reward": reward,
        "sense": sense,
    }
    spec = None
    if file.suffix.lower() == ".py":
        _refuse(options, f"is for a model file; in {file.name}, set `criterion` or return it from model()")
        _refuse({"bootstrap": bootstrap}, "is for a spec, whose name ends in .toml")
        with _only_json(as_json):
            source = running.load(file, overrides(settings), tolerance)
            answer = _solved(source, method, cells, sensitivity)
    elif not file.suffix or ".toml" in map(str.lower, file.suffixes):
        _refuse(options, "is for a model file; change a spec with --set KEY=VALUE")
        spec = specs.load(file, overrides(settings) | ({} if tolerance is None else {"tolerance": tolerance}))
        answer = _solved(spec, method, cells, sensitivity)
        if bootstrap:
            from experiments import fits

            answer = fits.bootstrap(spec, answer, bootstrap, seed, method)
    else:
        _refuse({"cells": cells}, f"is for continuous state, and {file.name} is a finite model already")
        others = {"set": settings or None, "sensitivity": sensitivity or None, "bootstrap": bootstrap}
        _refuse(
            others | {"tolerance": tolerance}, "is for a spec; `sojourn new model` prints one that names a model file"
        )
        from experiments.model_files import solve_file

        answer = running.with_warnings(lambda: solve_file(file, method=method, **options))
        answer = running.judged(answer, SystemSpec.model_fields["tolerance"].default)
    try:
        _print_answer(answer, as_json)
    finally:  # the files are still wanted if the output went to a pipe that closed
        if out is not None and out.suffix.lower() in _MODEL_ENDINGS and not out.is_dir():
            _write_model(answer, out, file)
        elif out is not None:
            from experiments.output import report

            report.write(answer, out, report.origin(file, spec, context.obj))
            print(printable(f"Wrote {out / 'report.html'} and the files beside it."), file=sys.stderr)


@app.command()
def simulate(
    spec: Spec,
    settings: Settings = None,
    tolerance: Tolerance = None,
    seed: Seed = 0,
    as_json: Json = False,
    threads: Threads = None,
    memory: Memory = None,
) -> None:
    """Check the computed value by running the physical system, event by event."""
    limit_memory(memory)
    _limit_threads(threads)
    from experiments import running
    from experiments.answer import plain
    from experiments.output import layout, terminal

    with _only_json(as_json):
        source = running.load(spec, overrides(settings), tolerance)
        answer = running.solve(source)
        for message in answer.warnings:
            _say("warning", message)
        intervals = running.simulate(source, seed, answer=answer)
    if as_json:
        simulated = {
            name: {key: getattr(interval, key) for key in ("estimate", "low", "high", "confidence")}
            | {"agrees": layout.agrees(answer, name, interval)}
            for name, interval in intervals.items()
        }
        _print_json(answer.to_json() | plain({"seed": seed, "simulated": simulated}))
    else:
        terminal.show_simulation(answer, intervals)


@app.command()
def new(name: Annotated[str | None, typer.Argument(metavar="NAME", help="Leave out to list them.")] = None) -> None:
    """Print a system's commented spec, or a model of the gallery, to start from."""
    from experiments import gallery, systems
    from experiments.output import layout, terminal
    from mdp import InputError

    if name is None:
        rows = [(each, systems.summary(each)) for each in systems.names()]
        terminal.show_block(layout.Block("Systems, for `sojourn new NAME > spec.toml`", (), rows))
        if rows := [(each, gallery.summary(each)) for each in gallery.names()]:
            terminal.line("")
            terminal.show_block(layout.Block("Models in Python, for `sojourn new NAME > model.py`", (), rows))
    elif name in systems.names():
        _print_file(systems.example(name))
    elif name in gallery.names():
        _print_file(gallery.source(name))
    else:
        remedy = suggestion(name, [*systems.names(), *gallery.names()], "names")
        raise InputError(f"there is no system or model {quoted(name)}; {remedy}")


def _write_model(answer: "Answer", out: Path, source: Path) -> None:
    import mdp

    if answer.model is None:
        raise mdp.InputError(f"--out {out}: this answer comes from no one finite model; give a folder for its report")
    if out.exists() and out.samefile(source):
        raise mdp.InputError(f"--out {out} would overwrite the input; choose another name")
    model = answer.model if isinstance(answer.model, mdp.Model) else answer.model.expand()
    out.parent.mkdir(parents=True, exist_ok=True)
    mdp.write(model, out)
    print(printable(f"Wrote the finite model, of {model.n_states:,} states, to {out}."), file=sys.stderr)


def _print_file(text: str) -> None:
    """Output that goes to a file is UTF-8 whatever the locale, since Python and TOML read it so."""
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="")


def _solved(source: "Loaded", method: str, cells: int | None, sensitivity: bool) -> "Answer":
    from experiments import running
    from experiments.analysis.sensitivity import with_sensitivities

    answer = running.solve(source, method=method, cells=cells)
    return with_sensitivities(source, answer, method) if sensitivity else answer


def _only_json(as_json: bool) -> AbstractContextManager[object]:
    """What the user's code prints goes to standard error, if standard output is for a program."""
    return redirect_stdout(sys.stderr) if as_json else nullcontext()


def _refuse(options: dict[str, Any], reason: str) -> None:
    from mdp import InputError

    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def _limit_threads(threads: int | None) -> None:
    if threads:
        from experiments.runtime.threads import limit_threads

        limit_threads(threads)


def _print_answer(answer: "Answer", as_json: bool) -> None:
    for message in answer.warnings:
        _say("warning", message)
    if as_json:
        _print_json(answer.to_json())
    else:
        from experiments.output import terminal

        terminal.show(answer)


def _print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


def _say(kind: str, message: object) -> None:
    print(printable(f"{kind}: {message}"), file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. It exits with 2 for bad input, and with 1 for a failure to reach or to write an answer."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            try:
                app(arguments, prog_name="sojourn", obj=sys.argv[1:] if arguments is None else arguments)
            finally:
                _flush()
    except (ValueError, RuntimeError) as error:
        from mdp import ConvergenceError, InputError

        if not isinstance(error, InputError | ConvergenceError):
            raise
        _say("error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _say("error", "out of memory; make the model smaller or the tolerance larger")
        sys.exit(1)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
        sys.exit(1)


def _flush() -> None:
    """Fail now if the output cannot be written, and not again when Python exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise
