"""Ready-made systems and the means to run them."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Answer": "answer",
    "solve": "running",
    "simulate": "running",
    "structure_map": "sweeps",
    "table": "sweeps",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
