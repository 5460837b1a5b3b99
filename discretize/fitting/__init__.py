"""Maximum-likelihood fits to failure logs and inspection readings."""

from discretize.fitting.families import FAMILIES, LifetimeFit, fit, fit_lifetimes
from discretize.fitting.lifetimes import Lifetimes
from discretize.fitting.likelihood import Fit
from discretize.fitting.wear import Increments, WearFit, fit_gamma_process, fit_increments

__all__ = [
    "FAMILIES",
    "Fit",
    "Increments",
    "LifetimeFit",
    "Lifetimes",
    "WearFit",
    "fit",
    "fit_gamma_process",
    "fit_increments",
    "fit_lifetimes",
]
