"""Finite semi-Markov decision processes: the model, its solvers and its files."""

from mdp.builders import Instant, from_arrays, from_functions, from_rates
from mdp.chains import occupation, stationary
from mdp.components import Component, ComponentModel, Intervention
from mdp.constraints import frontier, solve_constrained
from mdp.criteria import Average, Discounted, FiniteHorizon, Reach, Total
from mdp.errors import ConvergenceError, InputError
from mdp.files import load, read, save, write
from mdp.gaps import action_gaps, action_values
from mdp.linear_programmes import linear_programme
from mdp.model import Model
from mdp.solution import Solution
from mdp.solving import evaluate, solve
from mdp.transitions import Convolution, Product, Reset, Transitions

__all__ = [
    "Average",
    "Component",
    "ComponentModel",
    "ConvergenceError",
    "Convolution",
    "Discounted",
    "FiniteHorizon",
    "InputError",
    "Instant",
    "Intervention",
    "Model",
    "Product",
    "Reach",
    "Reset",
    "Solution",
    "Total",
    "Transitions",
    "action_gaps",
    "action_values",
    "evaluate",
    "from_arrays",
    "from_functions",
    "from_rates",
    "frontier",
    "linear_programme",
    "load",
    "occupation",
    "read",
    "save",
    "solve",
    "solve_constrained",
    "stationary",
    "write",
]
