"""Finite semi-Markov decision processes and their solvers."""

from importlib import import_module
from typing import Any

_HOMES = {
    "InputError": "errors",
    "ConvergenceError": "errors",
    "Model": "model",
    "Transitions": "transitions",
    "Reset": "transitions",
    "Convolution": "transitions",
    "Product": "transitions",
    "Average": "criteria",
    "Discounted": "criteria",
    "FiniteHorizon": "criteria",
    "Total": "criteria",
    "Solution": "solution",
    "solve": "solvers",
    "evaluate": "solvers",
    "action_values": "solvers",
    "occupation": "chains",
    "stationary": "chains",
    "Component": "components",
    "ComponentModel": "components",
    "from_functions": "builders",
    "Instant": "builders",
    "from_rates": "builders",
    "from_arrays": "builders",
    "solve_constrained": "constraints",
    "frontier": "constraints",
    "read": "files",
    "write": "files",
    "save": "files",
    "load": "files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
