"""From continuous to finite, and back."""

from importlib import import_module
from typing import Any

_HOMES = {
    "refine": "refinement",
    "Trial": "refinement",
    "Estimate": "refinement",
    "Distribution": "distributions",
    "distribution": "distributions",
    "constant": "distributions",
    "exponential": "distributions",
    "gamma": "distributions",
    "weibull": "distributions",
    "erlang": "distributions",
    "lognormal": "distributions",
    "uniform": "distributions",
    "discrete": "distributions",
    "coxian": "distributions",
    "mixture": "distributions",
    "empirical": "distributions",
    "PhaseType": "phase_type",
    "phase_type": "phase_type",
    "fit_two_moments": "phase_type",
    "fit_three_moments": "phase_type",
    "fit": "fitting",
    "fit_gamma_process": "fitting",
    "during": "embedding",
    "GammaProcess": "gamma_process",
    "System": "system",
    "Action": "actions",
    "Move": "actions",
    "Reset": "actions",
    "Run": "actions",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
