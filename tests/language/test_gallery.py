"""Each model of the gallery against figures from separate programs, and against the simulator."""

from functools import cache
from importlib import import_module

import pytest
from language.known import assert_simulated, limits_of

import mdp
import policies
from experiments import gallery

# The value, how far that figure may be off, and boundaries that the policy must hold.
FIGURES = {
    "growth": (-27.028750375, 1e-9, ()),
    "hidden-fault": (49.604352047, 1e-8, (0.218003168, 0.849101134)),
    "lead-time": (0.1771731449, 1e-9, (16.0444622,)),
    "next-inspection": (7.35174008, 1e-7, (7.71278,)),
    "opportunistic": (6.3580643, 2e-6, ()),
    "proportional-hazards": (8.1320314486, 1e-10, (1.2330816,)),
    "seasons-stock": (1558.874908, 1e-6, (110.2606, 111.6657)),
    "standby-pair": (0.00042646086492, 1e-14, (4882.9326,)),
    "two-speeds": (1.604175208, 1e-9, (4.263674, 1.2862421)),
    "two-workshops": (4.0887775, 1e-6, (0.441253,)),
    "unlike-units": (0.82961197418, 1e-11, ()),
    "virtual-age": (3.3436470839, 1e-10, (1.10806717, 1.49301643)),
    "wiener-wear": (22.512590111, 1e-9, (7.69293402,)),
}


def described(name):
    return import_module(f"experiments.gallery.{name.replace('-', '_')}").model()


@cache
def solved(name):
    return policies.optimise(described(name))


@pytest.mark.parametrize("name", gallery.names())
def test_value_and_boundaries(name):
    (value, doubt, limits), best = FIGURES[name], solved(name)
    assert best.converged and abs(best.value - value) <= best.error + doubt
    assert best.error <= 1e-6 * abs(value)
    for limit in limits:
        found, error = min(limits_of(best.policy), key=lambda pair: abs(pair[0] - limit))
        assert abs(found - limit) <= min(error + 3e-6 * limit, 1e-2 * limit)


@pytest.mark.parametrize(
    "name", [name for name in gallery.names() if not described(name).wears and name != "standby-pair"]
)
def test_simulated(name):
    """Wear takes too long to simulate here; the tests of flows do it for smaller models.

    So does the standby pair, 4% of whose cost comes from one cycle in 200,000.
    """
    assert_simulated(described(name), solved(name).policy, {"value": FIGURES[name][0]})


@pytest.mark.parametrize("name", gallery.names())
def test_every_method_solves_the_chain(name):
    (value, doubt, _), best = FIGURES[name], policies.optimise(described(name), method="pi", cells=12)
    assert abs(best.value - value) <= best.error + doubt and best.error < 0.5 * abs(value)
    for method in ("vi", "pi", "mpi", "lp"):
        solution = mdp.solve(best.model, best.solution.criterion, method, 1e-6)
        found = solution.gain if isinstance(solution.criterion, mdp.Average) else solution.values
        assert found[0] == pytest.approx(best.value, rel=2e-6), method


def test_a_rare_measure_has_a_relative_accuracy():
    best = solved("standby-pair")
    assert abs(best.measures["unavailability"] - 1.7590678e-08) <= best.measure_errors["unavailability"] + 1e-15
    assert best.measure_errors["unavailability"] < 1.8e-11
