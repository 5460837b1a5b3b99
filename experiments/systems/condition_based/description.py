"""The units of a spec as `policies` takes them."""

from discretize import Continuous, GammaProcess, InspectedUnits, Process
from experiments.distributions import WearProcess
from experiments.systems.condition_based.spec import Spec, Unit, is_noisy


def describe(spec: Spec, members: list[Unit] | None = None) -> Process | InspectedUnits:
    """All the units or some, in amounts of wear and not in readings. One with continuous wear is a `Process`."""
    units = members or spec.members
    if len(units) == 1 and isinstance(units[0].wear, WearProcess):
        return _unit(spec, units[0], units[0].wear)
    wears = [
        GammaProcess(*wear.parameters, wear.failure_wear) if isinstance(wear, WearProcess) else wear.transition
        for wear in (unit.wear for unit in units)
    ]
    costs = [unit.preventive_cost for unit in units], [unit.failure_cost for unit in units]
    return InspectedUnits(
        [wears[units.index(unit)] for unit in units], spec.inspection_interval, *costs, spec.setup_cost
    )


def _unit(spec: Spec, unit: Unit, process: WearProcess) -> Process:
    """It has failed if an inspection finds it at the failure level or beyond. Wiener wear may pass that and return."""
    top, (rate, size) = process.failure_wear, process.parameters
    # Gamma wear stops well past the failure level, so that rounding cannot hold it short of that.
    one = Process(wear=0.0 if is_noisy(unit) else Continuous(0, 0, 2 * top), found=["new", "working", "failed"])
    if is_noisy(unit):
        one.wiener_wear("wear", drift=rate, deviation=size)
    else:
        one.gamma_wear("wear", shape_rate=rate, scale=size)
    one.step(
        "run",
        when=lambda found: found != "failed",
        time=spec.inspection_interval,
        then={"found": lambda wear: "failed" if wear >= top else "working"},
    )
    one.must_act(lambda found: found == "failed")
    one.action(
        "replace",
        when=lambda found: found != "new",
        then={"wear": 0, "found": "new"},
        cost=lambda found: spec.setup_cost + (unit.failure_cost if found == "failed" else unit.preventive_cost),
        measures={
            "preventive_rate": lambda found: found == "working",
            "setup_rate": 1,
            "failure_rate": lambda found: found == "failed",
        },
    )
    return one
