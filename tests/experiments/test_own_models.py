"""A model in a Python file, at the command line and from Python."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import experiments
import mdp
from experiments import gallery
from experiments.runtime import progress

# With lives uniform on (0, top), the optimum is 8 / top at age top / 2 for costs of 1 and 5, and 18 / top for 1 and 13.
UNIT = '''"""Age replacement."""
import math
from discretize import Action, Reset, Run, System, uniform


def model(top=1, costs=(1, 5)):
    print("building")
    renew = [Action(Reset("age", 0), to="up", time=0, cost=cost) for cost in costs]
    run = Action(Run("age", lifetime=uniform(0, top), event="failed"))
    return System({"age": (0, math.inf)}, {"up": {"run": run, "renew": renew[0]}, "failed": {"renew": renew[1]}})


if __name__ == "__main__":
    raise RuntimeError("only for a script")
'''
# A cost of 1 at every step of time 1 is worth 1 / (1 - factor).
STEADY = """import mdp
from discretize import Action, Reset, System
steady = System({"x": (0, 1)}, {"on": {"stay": Action(Reset("x", 0), cost=1)}})
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("model.py").write_text(UNIT)


def test_json_is_alone_on_standard_output_and_the_report_holds_the_file(sojourn):
    code, out, err = sojourn("solve model.py --set top=2 --set costs.1=13 --json --out results")
    result = json.loads(out)
    assert (code, result["converged"], "building" in err) == (0, True, True)
    assert abs(result["value"] - 9) <= result["error"] <= 9e-6
    assert result["policy"]["up"]["boundaries"] == pytest.approx([2 / 3], abs=1e-4)
    assert "def model(top=1" in Path("results/report.html").read_text(encoding="utf-8")


def test_the_tolerance_reaches_the_solver(sojourn):
    result = json.loads(sojourn("solve model.py --json --tolerance 1e-9")[1])
    assert abs(result["value"] - 8) <= result["error"] <= 8e-9


def test_sensitivities_treat_a_whole_default_as_a_real_number(sojourn):
    found = json.loads(sojourn("solve model.py --sensitivity --json")[1])["sensitivity"]
    for key, derivative in {"costs.0": 4 / 3, "costs.1": 4 / 3, "top": -8}.items():
        assert abs(found[key]["derivative"] - derivative) <= found[key]["error"] < 0.01 * abs(derivative)


def test_a_table_in_a_worker_names_the_line_at_which_a_point_fails(sojourn):
    code, _, _ = sojourn("table model.py --vary top=-1,1,4 --set costs=[1,13] --out t.csv --workers 1")
    found = pd.read_csv("t.csv")
    assert (code, found["status"].tolist(), found["converged"][1:].tolist()) == (0, ["failed", "ok", "ok"], [True] * 2)
    assert found["value"][1:].tolist() == pytest.approx([18, 4.5])
    assert found["reason"][0].startswith("model.py, line 9 in `run = ")


@pytest.mark.parametrize(
    "rest",
    [
        "criterion = mdp.Discounted(0.75)\ndef model(): return steady",
        "criterion = mdp.Discounted(0.5)\ndef model(): return steady, mdp.Discounted(0.75)",
    ],
)
def test_the_file_says_its_criterion(rest):
    Path("model.py").write_text(STEADY + rest)
    assert experiments.solve("model.py").value == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "arguments", "messages"),
    [
        ("def model(:\n", "", ["model.py, line 1", "SyntaxError"]),
        ("x = 1\nraise KeyError('lost')", "", ["line 2 in `raise KeyError('lost')`: KeyError"]),
        ("def model(n=1):\n    return 1 / n", "--set n=0", ["line 2", "with n = 0", "ZeroDivisionError"]),
        ("def model(rate=1):\n    return rat", "", ["line 2", 'did you mean "rate"']),
        ("import discretize\nlife = discretize.weibul(2, 1)", "", ["line 2", 'did you mean "weibull"']),
        ("import discretize\nlife = discretize.weibull(-2, 1)", "", ["line 2", "not -2"]),
        ("import sys\nsys.exit(0)", "", ["line 2", "__main__"]),
        ("def build(): pass", "", ["no function called model", "build"]),
        ("model = 3", "", ["not a function"]),
        ("\ndef model(): pass", "", ["line 2: model() returned nothing"]),
        ("def model(): return {}", "", ["line 1", "type dict"]),
        ("def model(size): pass", "", ["--set size=VALUE"]),
        (STEADY + "def model(): return steady, 0.9", "", ["line 4", "criterion 0.9"]),
        (STEADY + "criterion = mdp.Average\ndef model(): return steady", "", ["the class Average"]),
        (STEADY.replace("cost=1", "cost=lambda x: x.nope") + "def model(): return steady", "", ["line 3", "nope"]),
        (UNIT, "--set cots=1", ["line 6", 'did you mean "costs"']),
        (UNIT, "--set costs.2=1", ["list of 2"]),
        (UNIT, "--set tolerance=0.01", ["--tolerance"]),
        (UNIT, "--tolerance 0", ["between 0 and 1"]),
        (UNIT, "--discount 0.9", ["--discount is for a model file"]),
    ],
)
def test_mistakes_exit_with_2_and_one_line(sojourn, text, arguments, messages):
    Path("model.py").write_text(text)
    code, out, err = sojourn(f"solve model.py {arguments}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert [message for message in messages if message not in err] == []


PROCESS = """from discretize import Process, uniform
def model(failure_cost=5):
    unit = Process()
    unit.event("failure", after=uniform(0, 1), cost=failure_cost)
    unit.action("replace", restarts="failure", cost=1)
    return unit
"""
# Replacing when worn takes a cycle of 5 steps on average, at a cost of 3.
FINITE = """import mdp
def model(price=3):
    def moves(worn, action):
        return {0: 1} if action == "replace" else {1: 1} if worn else {0: 0.75, 1: 0.25}
    cost = lambda worn, action: price if action == "replace" else worn
    return mdp.from_functions(0, ["run", "replace"], moves, cost=cost)
"""


@pytest.mark.parametrize(("text", "truth"), [(PROCESS, 8), (FINITE, 0.6)], ids=["process", "finite"])
def test_a_process_and_a_finite_model_are_solved_and_simulated(sojourn, text, truth):
    Path("model.py").write_text(text)
    code, out, _ = sojourn("simulate model.py --json")
    result = json.loads(out)
    assert (code, result["quantity"]) == (0, "cost per time")
    assert abs(result["value"] - truth) <= result["error"] + 1e-15
    assert result["simulated"]["value"]["estimate"] == pytest.approx(truth, rel=0.02)


def test_keywords_keep_the_types_of_their_defaults():
    given = "(price, count, pair, rates)"
    Path("model.py").write_text(
        f"def model(price=1.5, count=2, pair=(1, 2), rates={{1: 3}}): raise ValueError({given})"
    )
    with pytest.raises(mdp.InputError, match=r"ValueError: \(4.0, 4, \(1, 4\), \{1: 4\}\)"):
        experiments.solve("model.py", dict.fromkeys(("price", "count", "pair.1", "rates.1"), 4))


def test_a_table_that_is_wrong_everywhere_is_refused():
    with pytest.raises(mdp.InputError, match='did you mean "top"'):
        experiments.table("model.py", {"tpo": [1, 2]})
    with pytest.raises(mdp.InputError, match="line 9"):
        experiments.table("model.py", {"top": [-1, -2]})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(encoding):
    Path("model.py").write_text(f"# ±\n{UNIT}", encoding=encoding, newline="\r\n")
    assert experiments.solve(Path("model.py"), {"top": 2}).value == pytest.approx(4)


def test_files_beside_it_are_imported_afresh_and_shadow_nothing():
    for name, top in (("a", 2), ("b", 4), ("a", 8.0)):
        Path(name).mkdir(exist_ok=True)
        for shadow in ("mdp", "policies", "discretize", "colorsys"):
            Path(name, f"{shadow}.py").write_text("raise RuntimeError('shadowed')")
        Path(name, "site_data.py").write_text(f"TOP = {top}")
        Path(name, "m.py").write_text("import colorsys, mdp, site_data\n" + UNIT.replace("=1,", "=site_data.TOP,"))
        assert experiments.solve(f"{name}/m.py").value == pytest.approx(8 / top)


def test_new_lists_and_prints_the_gallery(sojourn, tmp_path, monkeypatch):
    (tmp_path / "shelf").mkdir()
    (tmp_path / "shelf/one_unit.py").write_text(UNIT)
    monkeypatch.setattr(gallery, "__path__", [str(tmp_path / "shelf")])
    assert sojourn("new")[1].split()[-3:] == ["one-unit", "Age", "replacement."]
    assert sojourn("new one-unit") == (0, UNIT, "")
    assert 'did you mean "one-unit"' in sojourn("new one_unit")[2]


def test_only_a_long_refinement_shows_progress(capsys, monkeypatch):
    with progress.refinement_progress() as report:
        report(64, 8.1, 0.3)
        monkeypatch.setattr("mdp.solvers.progress._QUIET_SECONDS_IN_A_LOG", 0)
        report(1024, 8.001, 0.002)
    assert capsys.readouterr().err.startswith("refining: 8.0010 ± 0.002 on 1,024 states")
