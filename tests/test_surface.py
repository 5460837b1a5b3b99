import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

REFERENCE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["mdp", "discretize", "policies", "experiments"])
def test_every_public_name_exists_and_is_in_the_reference(name):
    package, section = import_module(name), REFERENCE.split(f"## {name}\n")[1].split("\n## ")[0]
    assert all(hasattr(package, public) for public in package.__all__)
    assert set(package.__all__) - set(re.findall(r"`(\w+)", section)) == set()


def test_solving_loads_no_slow_library():
    spec = Path(__file__).parent.parent / "experiments" / "examples" / "repair-rate.toml"
    script = f"import sys, experiments; experiments.solve({str(spec)!r}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"cvxpy", "matplotlib", "pandas", "dask", "scipy.stats"} & set(loaded) == set()
