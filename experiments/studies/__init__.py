"""Studies: the published papers rebuilt, and the questions that they leave open.

A study is one module here, found by its file name. The first line of its docstring describes it, and its
`run(quick=False)` returns a `Study`. With `quick` it does the same at a reduced size.
"""

from experiments.studies._study import Comparison, Figure, Study

__all__ = ["Comparison", "Figure", "Study"]
