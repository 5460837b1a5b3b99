"""Other libraries' distributions, known by their methods so that no library is imported."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np

from discretize.distributions.atoms import Discrete, constant
from discretize.distributions.base import Distribution
from discretize.distributions.families import Gamma, finite
from discretize.distributions.table import tabulate
from mdp.errors import InputError

NEGLIGIBLE = 1e-6
MAX_ATOMS = 2**20


def distribution(source: Any) -> Distribution:
    """`source` as a Distribution."""
    if isinstance(source, Distribution):
        return source
    if isinstance(source, Real):
        return constant(source)
    if not hasattr(source, "cdf"):
        raise InputError(f"{source!r} is not a distribution")
    low, high = map(float, source.support())
    if source.cdf(-1e-300) > NEGLIGIBLE:
        raise InputError("the distribution can be negative")
    sf = getattr(source, "sf", None) or source.ccdf
    return finite(tabulate(source.cdf, sf, max(low, 0.0), high))
