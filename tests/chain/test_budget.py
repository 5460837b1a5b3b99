"""An answer is never thrown away: the memory budget, Ctrl-C and progress."""

import os
import signal
import threading
import tracemalloc

import pytest

import mdp
import policies
from discretize.chain.refinement import Chains
from experiments.gallery import opportunistic, two_workshops
from mdp.compiled import interruptible
from mdp.solvers import progress
from policies.result import NO_RULE

OPPORTUNISTIC, DOUBT = 6.3580643, 2e-6
RESERVED = 5e7
"""The room that `mdp.solve` sets aside for factors. It is counted here, though a small model does not touch it."""


@pytest.mark.parametrize("method", ["auto", "pi"])
def test_the_best_answer_within_a_budget(method):
    policies.optimise(opportunistic.model(), method=method, tolerance=0.1)  # so that compiling is not weighed
    tracemalloc.start()
    try:
        with pytest.warns(UserWarning, match="memory budget of 0.01 GB"):
            best = policies.optimise(opportunistic.model(), method=method, memory=0.01, tolerance=1e-9)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not best.converged and abs(best.value - OPPORTUNISTIC) <= best.error + DOUBT < 1
    assert peak < 1e7 + RESERVED


def test_the_budget_in_the_environment(monkeypatch):
    monkeypatch.setenv("SOJOURN_MEMORY", "1e-6")
    with pytest.raises(mdp.InputError, match="memory budget; raise that with memory="):
        policies.optimise(two_workshops.model())


@pytest.mark.parametrize("memory", [0, -1, "2", float("inf")])
def test_a_bad_budget(memory):
    with pytest.raises(mdp.InputError, match="give a number of gigabytes"):
        policies.optimise(two_workshops.model(), memory=memory)


def test_memory_that_runs_out_leaves_the_answer_so_far(monkeypatch):
    solve = Chains._optimum

    def failing(self, fineness, twin):
        if fineness > 2:
            raise MemoryError
        return solve(self, fineness, twin)

    monkeypatch.setattr(Chains, "_optimum", failing)
    with pytest.warns(UserWarning, match="memory"):
        best = policies.optimise(opportunistic.model(), method="pi")
    assert abs(best.value - OPPORTUNISTIC) <= best.error < 1


def test_no_rule_is_printed_beside_an_error_larger_than_the_value():
    rules = {"on": policies.control_limit("age", "run", "replace", 5)}
    assert NO_RULE in str(vague := policies.Result(1.0, {"discretisation": 2.0}, rules, converged=False))
    assert "replace" not in str(vague) + vague._repr_html_()
    assert "replace" in str(policies.Result(1.0, {"discretisation": 0.5}, rules, converged=False))


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
@pytest.mark.parametrize("method", ["auto", "vi", "lp"])
def test_ctrl_c(method):
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            policies.optimise(opportunistic.model(), method=method, tolerance=1e-12)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def test_ctrl_c_as_a_kernel_returns():
    with pytest.raises(KeyboardInterrupt), interruptible():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


def test_a_long_solve_shows_progress(monkeypatch, capsys):
    policies.optimise(opportunistic.model(), tolerance=0.1, progress=lambda *_: None)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS_IN_A_LOG", 0.0)
    policies.optimise(opportunistic.model(), tolerance=0.1)
    assert "refining: 6.3" in capsys.readouterr().err
