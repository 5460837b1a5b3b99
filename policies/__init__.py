"""What a solution means."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Regions": "rules",
    "Lottery": "rules",
    "Plane": "rules",
    "Rule": "rules",
    "regions": "detection",
    "plane": "detection",
    "structure": "detection",
    "long_run": "measures",
    "period_moments": "measures",
    "control_limit": "limits",
    "best_control_limit": "limits",
    "Result": "evaluation",
    "optimise": "optimum",
    "evaluate": "evaluation",
    "best_parameter": "search",
    "simulate": "simulation",
    "replicate": "simulation",
    "Interval": "simulation",
    "best_lottery": "tied",
    "loss_distribution": "loss",
    "plot": "plots",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
