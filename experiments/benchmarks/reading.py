"""Time and memory to read model tables of a million and of ten million rows.

python -m experiments.benchmarks.reading
"""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import mdp

ACTIONS, SUCCESSORS = 4, 5


def write_table(path: Path, rows: int) -> None:
    """Every probability differs from every other, which is the hardest case for the reader."""
    import pyarrow as pa
    from pyarrow import csv

    rng, (pair, successor) = np.random.default_rng(0), np.divmod(np.arange(rows), SUCCESSORS)
    pairs, states = rows // SUCCESSORS, rows // SUCCESSORS // ACTIONS
    columns = {
        "state": pair // ACTIONS,
        "action": pair % ACTIONS,
        "next_state": (rng.integers(states, size=pairs)[pair] + successor) % states,
        "probability": rng.dirichlet(np.ones(SUCCESSORS), pairs).ravel(),
        "cost": rng.random(rows).round(2),
        "time": np.ones(rows),
    }
    csv.write_csv(pa.table(columns), path)


def measure(path: Path) -> str:
    mdp.from_functions(0, ["stay"], lambda *_: {0: 1}, cost=0)  # Loads the kernels, which is no part of reading.
    started = time.process_time()
    mdp.read(path)
    seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{path.stat().st_size / 1e6:.0f} MB, {seconds:.1f} s of CPU time, peak {peak / 1e6:.2f} GB"


def main() -> None:
    # A process for each task, so that each peak is its own.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for rows in (10**6, 10**7):
            path = Path(folder) / "model.csv"
            pool.submit(write_table, path, rows).result()
            print(f"{rows:,} rows: {pool.submit(measure, path).result()}")


if __name__ == "__main__":
    main()
