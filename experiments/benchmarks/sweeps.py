"""How fast a table is made, how it scales with workers, and whether memory stays flat.

Run `python -m experiments.benchmarks.sweeps` on a quiet machine. Each table is made by the command, start-up included.
"""

import contextlib
import csv
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import typer

from experiments import systems

_SMALL_SPEC = 'system = "model"\nfile = "small.csv"\ncriterion = "discounted"\ndiscount = 0.9\n'
_SMALL_MODEL = """state,action,next_state,probability,cost
good,run,good,0.9,0
good,run,worn,0.1,0
worn,run,worn,1,1
worn,replace,good,1,5
"""


@dataclass(frozen=True)
class Run:
    """The time, and the peak resident megabytes of the command itself and of its largest worker."""

    seconds: float
    parent: float
    worker: float


def measure(folder: Path, spec: str, vary: list[str], workers: int) -> Run:
    (folder / "spec.toml").write_text(spec)
    command = [sys.executable, "-c", "from experiments.cli import main; main()", "table", "spec.toml"]
    options = [*(f"--vary={each}" for each in vary), "--out=table.csv", f"--workers={workers}", "--no-locate"]
    parent = worker = 0
    started = time.perf_counter()
    with psutil.Popen([*command, *options], cwd=folder, stdout=subprocess.DEVNULL) as sweep:
        while sweep.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                parent = max(parent, sweep.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in sweep.children())])
            time.sleep(0.1)
    seconds = time.perf_counter() - started
    with (folder / "table.csv").open(encoding="utf-8") as table:
        if sweep.returncode or any(row["status"] != "ok" for row in csv.DictReader(table)):
            raise RuntimeError("some points failed, so the time would mean nothing")
    return Run(seconds, parent / 2**20, worker / 2**20)


def main(side: int = 20, points: int = 10_000) -> None:
    """Time a SIDE by SIDE table of repair-rate optima, and weigh sweeps of up to POINTS small models."""
    spec = systems.example("repair-rate")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure(folder, spec, ["fast.fixed_cost=300"], 1)  # compiles the kernels, if they are not yet cached
        vary = [f"fast.fixed_cost=20:400:{side}", f"down.fixed_cost=0:1900:{side}"]
        two, one = (measure(folder, spec, vary, workers) for workers in (2, 1))
        print(f"{side} by {side} repair-rate table: {two.seconds:.1f} s on two workers, {one.seconds:.1f} s on one")
        print(f"two workers are {one.seconds / two.seconds:.2f} times as fast as one")
        (folder / "small.csv").write_text(_SMALL_MODEL)
        for count in (points // 10, points):
            run = measure(folder, _SMALL_SPEC, [f"discount=0.5:0.99:{count}"], 2)
            print(f"{count:,} small points: {run.seconds:.1f} s, {run.parent:.0f} MB, and {run.worker:.0f} MB a worker")


if __name__ == "__main__":
    typer.run(main)
