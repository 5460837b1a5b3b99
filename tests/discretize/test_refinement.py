import math

import pytest

import mdp
from discretize import Trial, refine


@pytest.mark.parametrize(
    "error",
    [lambda h: h**2, lambda h: h**2 + 5 * h**3, lambda h: h**1.5, lambda h: h / 100, lambda h: (0.37 / h % 1) * h**2],
)
def test_the_error_covers_the_truth(error):
    refined = refine(lambda cells, _: Trial(1 + error(1 / cells), 0.0, cells))
    assert abs(refined.value - 1) <= refined.error + 1e-15 <= 1e-6
    assert refined.result == refined.history[-1][0]


def test_a_figure_that_never_settles_comes_back_with_its_error():
    refined = refine(lambda cells, _: Trial(1.0, 0.0, None, {"wild": math.log2(cells)}))
    assert refined.figures["wild"].error >= 1


def test_not_converging_raises_with_bounds():
    with pytest.raises(mdp.ConvergenceError, match="larger tolerance") as raised:
        refine(lambda cells, _: Trial(1 + 1 / cells, 0.0, None), max_cells=1024)
    lower, upper = raised.value.bounds
    assert lower < 1 < upper
