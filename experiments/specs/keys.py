"""Nested tables and lists, addressed by dotted keys such as `down.cost_rate` or `work.values.2`."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from experiments.specs.toml import MAX_DEPTH
from experiments.wording import quoted
from mdp import InputError


def leaves(data: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every single value in `data`, with its dotted key."""
    if isinstance(data, Mapping | list):
        for name, item in data.items() if isinstance(data, Mapping) else enumerate(data):
            yield from leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, data


def toml_types(data: Any, depth: int = 0) -> Any:
    """A copy in the types that TOML has, so that a caller may use tuples, arrays and paths. None removes a key."""
    if type(data) in (float, int):  # quickly, as a matrix may hold millions
        return data
    if depth > MAX_DEPTH:
        raise InputError(f"the spec's tables and lists are nested more than {MAX_DEPTH} deep; flatten them")
    if isinstance(data, np.ndarray | np.generic):
        return data.tolist()
    if isinstance(data, Mapping):
        return {str(key): toml_types(item, depth + 1) for key, item in data.items() if item is not None}
    if isinstance(data, list | tuple):
        return [toml_types(item, depth + 1) for item in data]
    return os.fspath(data) if isinstance(data, os.PathLike) else data


def assign(data: Any, key: str, value: Any) -> None:
    """Set a dotted key, in place."""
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
