"""`--method`, `--cells`, `--memory` and `--out` on continuous state."""

import json
from pathlib import Path

import pytest

import experiments
import mdp

EXAMPLES = Path(experiments.__file__).parent / "examples"
PAIR = Path(experiments.__file__).parent / "gallery" / "standby_pair.py"


@pytest.mark.parametrize("method", ["vi", "pi", "lp"])
def test_the_four_regions_by_each_method(method):
    answer = experiments.solve(EXAMPLES / "repair-rate.toml", method=method, cells=64)
    assert answer.policy["start"].actions == ("slow", "fast", "slow", "fast")
    assert abs(answer.value - 7.704639) <= answer.error < 0.05


@pytest.mark.parametrize("name", ["age-replacement", "preventive-repair", "condition-based"])
def test_a_ready_made_system_on_one_grid(name):
    best, *others = (
        experiments.solve(EXAMPLES / f"{name}.toml", method=method, cells=cells)
        for method, cells in (("auto", None), ("vi", 32), ("lp", 32))
    )
    assert others[0].value == pytest.approx(others[1].value, rel=1e-6)
    assert abs(others[0].value - best.value) <= others[0].error + best.error


@pytest.mark.parametrize("ending", ["csv", "drn", "npz"])
def test_the_chain_is_written_and_read_back(sojourn, tmp_path, ending):
    code, printed, _ = sojourn(f"solve {PAIR} --cells 16 --json --out {tmp_path}/chain.{ending}")
    again = json.loads(sojourn(f"solve {tmp_path}/chain.{ending} --json")[1])
    assert code == 0 and again["value"] == pytest.approx(json.loads(printed)["value"], rel=1e-9)


def test_a_system_with_no_continuous_state_has_no_cells():
    with pytest.raises(mdp.InputError, match="no continuous state"):
        experiments.solve(EXAMPLES / "restart.toml", cells=10)


def test_the_memory_budget(sojourn, monkeypatch):
    monkeypatch.setenv("SOJOURN_MEMORY", "2")  # so that it is put back afterwards
    code, _, said = sojourn(f"solve {PAIR} --memory 1e-6")
    assert code == 2 and "memory budget" in said
