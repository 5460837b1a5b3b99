"""The command as a user meets it: its streams, its exit codes and its files."""

import json
import math
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import mdp
from experiments import systems

# Replacing at age t costs (1 + 4t) / (t - t²/2) per time, which is least at t = 1/2, where it is 8.
UNIFORM = """system = "age-replacement"
lifetime = { family = "uniform", low = 0, high = 1 }
preventive_cost = 1
failure_cost = 5
"""


@pytest.fixture
def sojourn(sojourn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("spec.toml").write_text(UNIFORM)
    return sojourn


def test_solve_gives_the_rule_and_then_the_value(sojourn):
    code, out, err = sojourn("solve spec.toml")
    assert (code, err) == (0, "")
    assert out.index("0.50000") < out.index(" ± ") < out.index("Measures")


def test_json_and_files(sojourn):
    code, out, _ = sojourn("solve spec.toml --set preventive_cost=2 --set failure_cost=10 --json --out a/b")
    result = json.loads(out)
    assert (code, result["format"]) == (0, 1)
    assert abs(result["value"] - 16) <= result["error"] < 2e-5
    assert json.loads(Path("a/b/result.json").read_text()) == result
    assert pd.read_csv("a/b/policy.csv")["to"][0] == pytest.approx(0.5, abs=1e-4)
    assert "failure_cost = 10" in Path("a/b/report.html").read_text(encoding="utf-8")
    assert Path("a/b/policy.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_file_gets_its_policy_by_state_and_by_region(sojourn):
    Path("m.csv").write_text("state,action,next_state,probability,cost\n0,run,1,1,0\n1,run,1,1,3\n1,fix,0,1,4\n")
    assert "2.000000000" in sojourn("solve m.csv --criterion average --out results")[1]
    assert pd.read_csv("results/policy.csv")[["state", "action"]].to_numpy().tolist() == [[0, "run"], [1, "fix"]]
    assert pd.read_csv("results/regions.csv")["to"][0] == 1


def test_sensitivities_meet_the_envelope_theorem(sojourn):
    found = json.loads(sojourn("solve spec.toml --sensitivity --json")[1])["sensitivity"]
    for key, derivative in {"preventive_cost": 4 / 3, "failure_cost": 4 / 3, "lifetime.high": -8}.items():
        assert abs(found[key]["derivative"] - derivative) <= found[key]["error"] < 0.01 * abs(derivative)


def test_simulate_is_seeded_and_covers_the_value(sojourn):
    first, again, other = (json.loads(sojourn(f"simulate spec.toml --json --seed {seed}")[1]) for seed in (1, 1, 2))
    assert first == again != other
    assert first["simulated"]["value"]["low"] < 8 < first["simulated"]["value"]["high"]
    assert "inside" in sojourn("simulate spec.toml --seed 1")[1]


def test_table(sojourn):
    code, out, err = sojourn("table spec.toml --vary failure_cost=-1,5,13 --out t.xlsx --plot t.svg --workers 1")
    found = pd.read_excel("t.xlsx")
    assert (code, found["status"].tolist()) == (0, ["failed", "ok", "ok"])
    assert found["value"][1:].tolist() == pytest.approx([8, 18])
    assert "3 points" in out and "3 of 3 points" in err and "1 of 3 points failed" in err
    assert sorted(path.name for path in Path().iterdir()) == ["spec.toml", "t.svg", "t.xlsx"]


def test_new_lists_the_systems_and_prints_one(sojourn):
    assert all(name in sojourn("new")[1] for name in systems.names())
    assert sojourn("new restart") == (0, systems.example("restart"), "")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.toml", "cannot read absent.toml"),
        ("solve absent.csv", "absent.csv"),
        ("solve spec.toml --set failure_cots=1", 'did you mean "failure_cost"'),
        ("solve spec.toml --set failure_cost", "KEY=VALUE"),
        ("solve spec.toml --method simplex", "auto, vi, pi, mpi, lp"),
        ("solve spec.toml --discount-rate 0.1", "--discount-rate is for a model file"),
        ("solve model.csv --set a=1", "--set is for a spec"),
        ("new restrat", 'did you mean "restart"'),
        ("table spec.toml --vary failure_cots=1:9:300 --out t.csv", 'did you mean "failure_cost"'),
        ("table spec.toml --vary failure_cost=1 --vary failure_cost=2 --out t.csv", "twice"),
        ("table spec.toml --vary failure_cost=2 --out t.csv --workers 1 --scheduler 127.0.0.1:1", "either"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(sojourn, line, message):
    code, out, err = sojourn(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_failing_to_converge_or_to_write_exits_with_1(sojourn, monkeypatch):
    code, _, err = sojourn("solve spec.toml --out spec.toml/results")
    assert code == 1 and "spec.toml/results" in err

    def stalls(*_):
        raise mdp.ConvergenceError("stalled", (0, math.inf))

    monkeypatch.setattr(systems.find("age-replacement"), "solve", stalls)
    assert sojourn("solve spec.toml") == (1, "", "error: stalled\n")


def test_solving_loads_none_of_the_slow_libraries(tmp_path):
    (tmp_path / "spec.toml").write_text(UNIFORM)
    script = (
        "import atexit, sys; from experiments.cli import main; "
        "atexit.register(lambda: print(*sys.modules)); main(['solve', 'spec.toml', '--threads', '1'])"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, encoding="utf-8").split())
    assert "numpy" in loaded
    assert not loaded & {"cvxpy", "matplotlib", "pandas", "pyarrow", "dask", "jinja2"}
