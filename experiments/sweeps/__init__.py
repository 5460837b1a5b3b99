"""Tables of optimal policies over a grid of parameters."""

from importlib import import_module
from typing import Any

_HOMES = {"table": "sweep", "structure_map": "maps"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
