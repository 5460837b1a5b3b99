"""An answer as files: the JSON, the policy and tables as CSV, the plots, and one page that holds it all."""

import itertools
import json
import platform
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from experiments import sheets
from experiments.output import folder as results
from experiments.output import layout
from experiments.output.content import Content, plain
from experiments.specs import Source, leaves, with_companions
from experiments.wording import number, printable
from mdp import InputError
from policies import Lottery, Plane, Regions, plots

MOST_ROWS = 200
MOST_PANELS = 12
_USUAL_FILES = ("policy.csv", "policy.png", "regions.csv", "convergence.png")


@dataclass(frozen=True)
class Origin:
    """What reproduces an answer: the command, the spec or the code that was solved, and each input file's SHA-256."""

    title: str
    command: str
    spec: str = ""
    files: Mapping[Path, str] = field(default_factory=dict)
    code: str = ""


def origin(file: Path, source: Source | None, arguments: Sequence[str]) -> Origin:
    """The origin of an answer for `file`, which is the spec `source`, or else a model file or a Python file."""
    command = shlex.join(["sojourn", *arguments])
    if source is None:
        code = file.read_text(encoding="utf-8-sig", errors="replace") if file.suffix.lower() == ".py" else ""
        files = {path: results.digest(path) for path in with_companions(file)}
        return Origin(file.name, command, files=files, code=code if "\0" not in code else "")
    files = {path: results.digest(path) for paths in source.files().values() for path in paths}
    return Origin(f"{file.name} ({source.data['system']})", command, source.toml(), files)


def write(answer: Content, folder: Path, origin: Origin) -> None:
    """Write everything into `folder`, making it if need be, in place of any earlier answer."""
    files = {"result.json": results.text(json.dumps(answer.to_json(), indent=2, allow_nan=False) + "\n")}
    files |= {f"{name}.csv": partial(sheets.write, columns) for name, columns in _tables(answer)}
    for path in origin.files:
        if any((folder / name).exists() and (folder / name).samefile(path) for name in files):
            raise InputError(f"--out {folder} would overwrite the input {path}; choose another folder")
    pictures = _pictures(answer)
    files |= {f"{name}.png": partial(plots.save, picture) for name, picture in pictures.items()}
    versions = {"Python": platform.python_version()} | {n: version(n) for n in ("sojourn", "numpy", "scipy", "numba")}
    page = _render("report.html", answer, pictures, MOST_ROWS, origin=origin, versions=versions)
    unrecorded = [
        name for name in _USUAL_FILES if name not in files and not results.is_recorded(folder, "answer", name)
    ]
    results.write(folder, files | {"report.html": results.text(page)}, "answer", origin.files)
    for path in (folder / name for name in unrecorded):
        if path.exists() and not any(map(path.samefile, origin.files)):
            warnings.warn(f"{path} is not part of this answer, and is left as it is", stacklevel=2)


def fragment(answer: Content) -> str:
    """The answer as a notebook shows it."""
    pictures = {"policy": _policy_picture(answer)} if answer.policy and not answer.is_vague else {}
    return _render("answer.html", answer, pictures, 10)


def _render(template: str, answer: Content, pictures: Mapping[str, plots.Picture], most_rows: int, **more: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("experiments.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["printable"] = printable
    images = {name: picture.uri() for name, picture in pictures.items()}
    return pages.get_template(template).render(
        answer=answer,
        layout=layout,
        summary=layout.summary(answer),
        tables=[
            (layout.table_block(t, most_rows), t.plot and images.get(_file_name(k))) for k, t in answer.tables.items()
        ],
        images=images,
        convergence=_convergence(answer),
        **more,
    )


def _convergence(answer: Content) -> layout.Block:
    rows = [(f"{cells:,}", number(value, 10), f"{value - answer.value:+.2g}") for cells, value in answer.convergence]
    return layout.Block("Convergence of the grid", ("cells", answer.quantity, "from the answer"), rows)


def _pictures(answer: Content) -> dict[str, plots.Picture]:
    pictures = {"policy": _policy_picture(answer)} if answer.policy and not answer.is_vague else {}
    for key, table in answer.tables.items():
        if table.plot:
            pictures[_file_name(key)] = plots.curves(table.columns, table.plot)
    apart = [(cells, abs(value - answer.value)) for cells, value in answer.convergence]
    apart = [(cells, distance) for cells, distance in apart if 1e-13 * abs(answer.value) < distance < np.inf]
    if len(apart) > 1:
        pictures["convergence"], (axes,) = plots.canvas(height=2.8)
        axes.loglog(*zip(*apart, strict=True), color=plots.COLOURS[0], marker="o")
        axes.set(xlabel="cells in the grid", ylabel="distance from the answer")
        shown = [cells for cells, _ in apart][:: 1 + len(apart) // 8]
        axes.set_xticks(shown, [f"{cells:,}" for cells in shown])
        axes.set_xticks([], minor=True)
    return pictures


def _policy_picture(answer: Content) -> plots.Picture:
    return plots.plot(dict(list(answer.policy.items())[:MOST_PANELS]))


def _tables(answer: Content) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if rows := list(_policy_rows(answer)):
        names = dict.fromkeys(name for row in rows for name in row)
        yield (
            "regions" if "policy" in answer.tables else "policy",
            {name: [row.get(name) for row in rows] for name in names},
        )
    for key, table in answer.tables.items():
        yield _file_name(key), table.columns


def _policy_rows(answer: Content) -> Iterator[dict[str, Any]]:
    """A row for each region. A map over two axes is cut along its second axis, at each point of its first."""
    for name, rule in answer.policy.items():
        if isinstance(rule, Regions):
            ends = [None, *rule.boundaries, None]
            errors = [*(rule.errors or [0.0 if rule.discrete else None] * len(rule.boundaries)), None]
            for i, action in enumerate(rule.actions):
                where = {"axis": rule.axis, "from": ends[i], "to": ends[i + 1], "to_error": errors[i]}
                yield {"decision": name, "action": action, **where}
        elif isinstance(rule, Lottery):
            for action, probability in zip(rule.actions, rule.probabilities, strict=True):
                yield {"decision": name, "action": action, "probability": probability}
        elif isinstance(rule, Plane):
            yield from ({"decision": name, **row} for row in _plane_rows(rule))
        else:
            yield from ({"decision": name, **row} for row in _json_rows(plain(rule.to_json())))


def _json_rows(rule: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """For each value of the other variables: a row for each region of a table, or each point of an amount's curve."""
    if not (rule.get("rows") and all("where" in row for row in rule["rows"])):
        yield from ({"entry": key, "value": cell} for key, cell in leaves(rule))
        return
    for row in rule["rows"]:
        where = {f"where.{variable}": value for variable, value in row["where"].items()}
        if "amounts" in row:
            for at, amount, error in itertools.zip_longest(row["points"], row["amounts"], row["errors"]):
                curve = {"axis": rule["axis"], "at": at, "amount": amount, "amount_error": error}
                yield {**where, "action": rule["action"], **curve}
        else:
            ends = row["boundaries"]
            for action, low, high, error in itertools.zip_longest(
                row["actions"], [None, *ends], ends, row["boundary_errors"]
            ):
                yield {**where, "action": action, "axis": rule["axis"], "from": low, "to": high, "to_error": error}


def _plane_rows(rule: Plane) -> Iterator[dict[str, Any]]:
    for point, line in zip(rule.points[0], rule.choice, strict=True):
        starts = [0, *(np.flatnonzero(np.diff(line)) + 1)]
        for start, stop in zip(starts, [*starts[1:], len(line)], strict=True):
            if line[start] >= 0:
                where = {"axis": rule.axes[1], "first": rule.points[1][start], "last": rule.points[1][stop - 1]}
                yield {"action": rule.actions[line[start]], "at_axis": rule.axes[0], "at": point, **where}


def _file_name(key: str) -> str:
    name = re.sub(r"[^\w-]", "_", key)
    return f"{name}-table" if name in ("convergence", "regions") else name
