"""From continuous to finite, and back: distributions, systems with continuous state, and refinement."""

from discretize.distributions import (
    Distribution,
    constant,
    coxian,
    discrete,
    distribution,
    empirical,
    erlang,
    exponential,
    gamma,
    lognormal,
    mixture,
    uniform,
    weibull,
)
from discretize.embedding import during
from discretize.expectation import expectation
from discretize.fitting import fit, fit_gamma_process, fit_wiener_process
from discretize.gamma_process import GammaProcess
from discretize.graph.laws import normal
from discretize.inspected import InspectedUnits
from discretize.language.actions import Action, Move, Reset, Run
from discretize.language.declarations import Continuous, TimeHorizon
from discretize.language.process import Process
from discretize.language.system import System
from discretize.phase_type import PhaseType, fit_three_moments, fit_two_moments, phase_type
from discretize.redundancy import KOutOfN
from discretize.refinement import Estimate, Refined, Trial, extrapolate, refine

__all__ = [
    "Action",
    "Continuous",
    "Distribution",
    "Estimate",
    "GammaProcess",
    "InspectedUnits",
    "KOutOfN",
    "Move",
    "PhaseType",
    "Process",
    "Refined",
    "Reset",
    "Run",
    "System",
    "TimeHorizon",
    "Trial",
    "constant",
    "coxian",
    "discrete",
    "distribution",
    "during",
    "empirical",
    "erlang",
    "expectation",
    "exponential",
    "extrapolate",
    "fit",
    "fit_gamma_process",
    "fit_three_moments",
    "fit_two_moments",
    "fit_wiener_process",
    "gamma",
    "lognormal",
    "mixture",
    "normal",
    "phase_type",
    "refine",
    "uniform",
    "weibull",
]
