"""Time and weigh the solving of the gallery beside another checkout, and of a horizon as it grows, in Markdown."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from experiments import gallery

_HERE = Path(__file__).parents[2]
_TURNS = 3  # the two checkouts take turns, since the machine's speed drifts
_STEPS = (52, 104, 208, 416)

_PROGRAM = """
import json, resource, sys, time
import mdp, policies
from discretize import Process, gamma
{build}
times = []
while len(times) < 2 or sum(times[1:]) < 1:
    start = time.perf_counter()
    policies.optimise(model, progress=lambda *_: None)
    times.append(time.perf_counter() - start)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(json.dumps([min(times[1:]), peak]))
"""

_HORIZON = """
model = Process(mdp.FiniteHorizon({steps}), x=0.0)
model.step("run", draws={{"d": gamma(mean=1, cv2=0.5)}}, then=lambda x, d: {{"x": x + d}}, cost=lambda x: x)
model.step("renew", then={{"x": 0}}, cost=10)
"""


class Cost(NamedTuple):
    """The quickest warm solve, and the peak memory of the whole process."""

    seconds: float
    megabytes: float


def _measured(build: str, checkout: Path) -> Cost:
    """In a process of its own, which imports the packages from its working folder."""
    command = [sys.executable, "-c", _PROGRAM.format(build=build)]
    return Cost(*json.loads(subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout))


def gallery_lines(names: list[str], other: Path | None) -> Iterator[str]:
    yield "| Model | Time | Memory |" + " Time over the other's | Its memory |" * bool(other)
    yield "|---|--:|--:|" + "--:|--:|" * bool(other)
    for name in names:
        build = f"from experiments.gallery.{name.replace('-', '_')} import model\nmodel = model()"
        turns = [[_measured(build, each) for each in (_HERE, other) if each] for _ in range(_TURNS)]
        own, theirs = min(turn[0] for turn in turns), other and min(turn[-1] for turn in turns)
        beside = f" {own.seconds / theirs.seconds:.2f} | {theirs.megabytes:.0f} MB |" if theirs else ""
        yield f"| `{name}` | {own.seconds:.2g} s | {own.megabytes:.0f} MB |{beside}"


def horizon_lines() -> Iterator[str]:
    yield "| Steps | Time | For each step | Memory |"
    yield "|--:|--:|--:|--:|"
    for steps in _STEPS:
        own = _measured(_HORIZON.format(steps=steps), _HERE)
        yield f"| {steps} | {own.seconds:.2g} s | {1000 * own.seconds / steps:.0f} ms | {own.megabytes:.0f} MB |"


def main() -> None:
    known = [*gallery.names(), "horizon"]
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.continuous", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="a checkout of another version")
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(known):
        parser.error(f"there is no model {unknown.pop()}; choose from {', '.join(known)}")
    if asked.against and not (asked.against / "policies").is_dir():
        parser.error(f"{asked.against} is no checkout of sojourn")
    names = asked.names or known
    for line in gallery_lines(models, asked.against) if (models := [x for x in names if x != "horizon"]) else ():
        print(line, flush=True)
    for line in ("", *horizon_lines()) if "horizon" in names else ():
        print(line)


if __name__ == "__main__":
    main()
