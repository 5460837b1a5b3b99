import re
from importlib import import_module
from pathlib import Path

import pytest

REFERENCE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["mdp", "discretize", "policies", "experiments"])
def test_every_public_name_exists_and_is_in_the_reference(name):
    package, section = import_module(name), REFERENCE.split(f"## {name}\n")[1].split("\n## ")[0]
    assert all(hasattr(package, public) for public in package.__all__)
    assert set(package.__all__) - set(re.findall(r"`(\w+)", section)) == set()
