"""Run the benchmark, or the parts named, and print its tables in Markdown. It needs the `bench` extra and a Unix."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # or mdpsolver's idle threads slow its busy ones


def main() -> None:
    from experiments.benchmarks.parts import PARTS
    from mdp.compiled import thread_count

    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    packages = ("numpy", "scipy", "numba", "quantecon", "stormpy", "mdpsolver", "pymdptoolbox")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    print(f"{_processor()}, {thread_count()} threads; Python {platform.python_version()}, {versions}.")
    for name in names:
        print(f"\n### {PARTS[name].__doc__}\n")
        for line in PARTS[name]():
            print(line, flush=True)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())


if __name__ == "__main__":
    main()
