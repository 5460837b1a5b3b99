"""What the tests of the language share: a model with its known answer, and the two ways to hold it to that."""

from dataclasses import dataclass, field
from functools import wraps
from itertools import zip_longest
from unittest import mock

import numpy as np
import pytest
from scipy import integrate, optimize

import policies
from discretize import Process
from discretize.chain.levels import NotFiniteError
from policies import simulation

REFERENCE_ERROR = 1e-10
"""The relative error of a value from quadrature or from a search."""


@dataclass
class Known:
    process: Process
    value: float
    limits: tuple = ()
    measures: dict = field(default_factory=dict)


def integral(function, low, high, **options):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-12, limit=200, **options)[0]


def least(function, low, high):
    """The least value on an interval, and its place."""
    points = np.linspace(low, high, 41)
    at = int(np.argmin([function(x) for x in points]))
    bounds = points[max(at - 1, 0)], points[min(at + 1, 40)]
    found = optimize.minimize_scalar(function, bounds=bounds, method="bounded", options={"xatol": 1e-11 * (high - low)})
    return found.fun, found.x


def limits_of(policy):
    """Every boundary of a policy with its error."""
    tables = [getattr(rule, "rows", None) or [({}, rule)] for rule in policy.values()]
    rules = [rule for rows in tables for _, rule in rows if isinstance(rule, policies.Regions)]
    return [pair for rule in rules for pair in zip_longest(rule.boundaries, rule.errors, fillvalue=0)]


def assert_within_error(result, value):
    assert abs(result.value - value) <= result.error + REFERENCE_ERROR * abs(value), (result.value, result.error, value)
    assert result.converged


def assert_solved(known):
    best = policies.optimise(known.process)
    assert_within_error(best, known.value)
    for limit in known.limits:
        found, _ = min(limits_of(best.policy), key=lambda pair: abs(pair[0] - limit))
        assert found == pytest.approx(limit, rel=2e-4)
    for name, figure in known.measures.items():
        off = abs(best.measures[name] - figure)
        assert off <= best.measure_errors[name] + 1e-7 * abs(figure), (name, best.measures[name], figure)
        assert off <= 1e-3 * abs(figure)
    return best


def simulated(process, rule, precision, **options):
    """On the graph. A finite process would else be run on the solver's own model, and share any fault in that."""
    with mock.patch.object(simulation, "embedded_model", side_effect=NotFiniteError("it is to be checked")):
        return policies.simulate(process, rule, steps=25_000, precision=precision, confidence=0.9999, **options)


def assert_simulated(process, rule, figures, **options):
    """The intervals hold the figures, and are narrow enough for that to mean something."""
    found = simulated(process, rule, 0.03, **options)
    for name, figure in figures.items():
        rounding = 1e-6 * abs(figure)
        assert found[name].low - rounding <= figure <= found[name].high + rounding, (
            "simulated",
            name,
            found[name],
            figure,
        )
        assert found[name].half_width <= 0.2 * abs(figure), (name, found[name])


def solved_and_simulated(build):
    """The test that the solver and the simulator both find the answer of the `Known` that `build` returns."""

    @wraps(build)
    def test(*arguments, **options):
        known = build(*arguments, **options)
        best = assert_solved(known)
        assert_simulated(known.process, best.policy, {"value": known.value, **known.measures})

    return test
