"""Reading a spec, changing its keys, and checking it against its system."""

import codecs
import glob
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from pydantic import ValidationError

from experiments import systems
from experiments.mistakes import explain
from experiments.schema import SystemSpec
from experiments.wording import quoted
from mdp import InputError

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 32

SpecLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Source:
    """A spec as it was written, not yet checked. Paths in it are relative to `folder`."""

    data: Mapping[str, Any]
    folder: Path = Path()

    @property
    def system(self) -> ModuleType:
        if "system" not in self.data:
            raise InputError(f'the spec names no system; add system = "NAME", one of {", ".join(systems.names())}')
        return systems.find(self.data["system"])

    def changed(self, overrides: Mapping[str, Any] | None) -> "Source":
        """The spec with the value of each dotted key replaced. An item of a list is named by its number, from 0."""
        data = _plain(self.data)
        for key, value in (overrides or {}).items():
            _assign(data, key, _plain(value))
        return replace(self, data=_plain(data))

    def validated(self) -> SystemSpec:
        schema = self.system.Spec
        try:
            return schema.model_validate(self.data, context={"folder": self.folder})
        except ValidationError as error:
            raise explain(error, schema, self.data) from None

    def takes_counts(self, key: str, value: float) -> bool:
        """Whether a key, of which `value` is one value, takes whole numbers only."""
        try:
            self.changed({key: value + 1e-9 * max(abs(value), 1)}).validated()
        except InputError as error:
            return "whole number" in str(error)
        return False

    def files(self) -> dict[str, list[Path]]:
        """Each file that the spec names, by that name, with the files that are read along with it."""
        texts = [(key, text) for key, text in leaves(self.data) if isinstance(text, str)]
        names = [text for key, text in texts if "." in text or key.endswith(("data", "file"))]
        return {name: with_companions(self.folder / name) for name in names if os.path.isfile(self.folder / name)}  # noqa: PTH113

    def toml(self) -> str:
        """The spec as text that reads back the same."""
        return "".join(f"{_toml_key(key)} = {as_toml(value)}\n" for key, value in self.data.items())


def load(spec: SpecLike | Source, overrides: Mapping[str, Any] | None = None) -> Source:
    """A spec from a TOML file or a dictionary, with `overrides` applied."""
    if isinstance(spec, Mapping):
        spec = Source(spec)
    elif not isinstance(spec, Source):
        spec = Source(_parse(Path(spec)), Path(spec).parent)
    return spec.changed(overrides)


def with_companions(path: Path) -> list[Path]:
    """A file and, if it is PRISM's, the label and reward files beside it. Any of them may be compressed."""
    stem, ending, _ = path.name.lower().rpartition(".tra")
    beside = sorted(path.parent.glob(f"{glob.escape(path.name[: len(stem)])}*")) if ending else []
    return [path, *(other for other in beside if {".lab", ".srew", ".trew"} & set(map(str.lower, other.suffixes)))]


def assignment(text: str, option: str) -> tuple[str, str]:
    """The two sides of `KEY=VALUE` on a command line."""
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(f"{option} {quoted(text)}: write KEY=VALUE, as in {option} down.cost_rate=20")
    return key.strip(), value.strip()


def literal(text: str) -> Any:
    """A value on a command line: what it means in TOML, or else a number such as `.5`, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except (ValueError, RecursionError):
        if text.startswith(("[", "{")):
            raise InputError(f"{quoted(text)} is not a TOML list or table, such as [1, 2] or {{mean = 3}}") from None
    try:
        return float(text)
    except ValueError:
        return text


def leaves(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every single value in `data`, with its dotted key."""
    if isinstance(data, Mapping | list):
        for name, item in data.items() if isinstance(data, Mapping) else enumerate(data):
            yield from leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, data


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".drn", ".tra"):
        raise InputError(f"{path} is not a spec; `sojourn new model` prints a spec in which to name a model file")
    text = _text(path)
    # The parser takes quadratic time over the parts of one dotted key.
    too_deep = InputError(f"{path}: tables and lists are nested more than {MAX_DEPTH} deep; flatten them")
    if re.search(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""", text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        shown = f" in `{line[:80]}`" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}; {_toml_remedy(line)}") from None


def _toml_remedy(line: str) -> str:
    if line.startswith("```"):
        return "remove the lines of backticks that were copied along"
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return 'use straight quotes (")'
    if re.search(r"=\s*-?\d+,\d", line):
        return "write numbers with a decimal point and no separators"
    if "\\" in line:
        return "write a path with / or between single quotes"
    return 'write each key once, as in rate = 0.5, family = "gamma" or may_switch = true'


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; `sojourn new` prints a spec to start from") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MB, the limit for a spec; put data in a file")
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        # Another code page does no harm in comments, which is where it usually shows.
        text = raw.decode("utf-8-sig", errors="replace")
        for row, line in enumerate(text.splitlines(), 1):
            if "\ufffd" in line.partition("#")[0]:
                raise InputError(f"{path}, line {row}: this is not UTF-8 text; save the spec as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text; save the spec as UTF-8")
    # Text pasted from a page or a document has spaces that TOML does not know. Inside quotes they are left alone.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u2009\u202f]""", lambda found: found[1] or " ", text)
    return re.sub(r"\r+\n?", "\n", text)


def _plain(data: Any, depth: int = 0) -> Any:
    """A copy in the types that TOML has, so that a caller may use tuples, arrays and paths. None removes a key."""
    if depth > MAX_DEPTH:
        raise InputError(f"the spec's tables and lists are nested more than {MAX_DEPTH} deep; flatten them")
    if isinstance(data, np.ndarray | np.generic):
        return data.tolist()
    if isinstance(data, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in data.items() if item is not None}
    if isinstance(data, list | tuple):
        return [_plain(item, depth + 1) for item in data]
    return os.fspath(data) if isinstance(data, os.PathLike) else data


def _assign(data: Any, key: str, value: Any) -> None:
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if len(parts) > MAX_DEPTH or not all(parts):
        raise InputError(f"{quoted(key)} is not a key; join the names of tables with dots, as in down.cost_rate")
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        place: Any = part
        if isinstance(data, list):
            if not (part.isdecimal() and int(part) < len(data)):
                raise InputError(f"{key}: {above} is a list of {len(data)}; name an item by its number, from 0")
            place = int(part)
        elif not isinstance(data, dict):
            raise InputError(f"{key}: {above} is {quoted(data)}, which has no keys; set {above} itself")
        if depth == len(parts) - 1:
            data[place] = value
        else:
            data = data[place] if isinstance(data, list) else data.setdefault(place, {})


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else as_toml(key)


def as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(key)} = {as_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if isinstance(value, int | float):
        return repr(value).lower()
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda found: f"\\u{ord(found[0]):04x}", str(value)) + '"'
