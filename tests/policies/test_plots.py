import io

import matplotlib
import numpy as np

import policies
from policies import Regions


def test_the_view_is_framed_on_the_boundaries_and_not_on_the_tail():
    points = np.linspace(0, 1e4, 2001)
    (axes,) = policies.plot(policies.regions("work", points, {"slow": points, "fast": 50 + points / 2})).axes
    assert 100 < axes.get_xlim()[1] < 200
    assert axes.get_ylim()[1] < 80
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("work", "loss against the best action")


def test_an_action_keeps_its_colour_across_decisions():
    rules = {"a": Regions("x", ("slow", "fast"), (1.0,)), "b": Regions("x", ("fast",))}
    first, second = policies.plot(rules).axes
    assert first.patches[1].get_facecolor() == second.patches[0].get_facecolor() != first.patches[0].get_facecolor()


def test_labels_are_drawn_as_written():
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        policies.plot(Regions("$x$", ("_run", r"$\bad{$"), (3,), discrete=True)).savefig(drawing, format="svg")
    assert all(f"{label}</text>" in drawing.getvalue() for label in ("$x$", "_run is taken", r"$\bad{$ is taken"))
