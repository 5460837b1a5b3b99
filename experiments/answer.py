"""What solving a spec or a model gives. The terminal, the JSON, the sweep and the report all read this alone."""

from dataclasses import dataclass

from experiments.output import layout
from experiments.output.content import FORMAT, Alternative, Content, Table, plain

__all__ = ["FORMAT", "Alternative", "Answer", "Table", "plain"]


@dataclass(frozen=True)
class Answer(Content):
    """The rule, its value, and how far that may be off.

    It prints as the rule and the value, and shows as a small report in a notebook.

    Parameters
    ----------
    quantity : str
        What the value is, such as "cost per time".
    value : float
        The criterion under the rule.
    errors : mapping of str to float
        The value's error by source: "solver", "discretisation", "truncation" or "simulation". It is empty if no error
        was computed, and `error` is then NaN.
    words : sequence of str
        The rule as an engineer would say it, a sentence each.
    policy : mapping of str to Rule
        The rule of each decision.
    measures : mapping of str to float
        Long-run figures under the rule. One that does not exist, such as the mean down time of a system that never
        fails, is NaN or infinite, and null in the JSON.
    measure_errors : mapping of str to float
        How far each measure may be off. A measure whose error is unknown has no entry.
    alternatives : sequence of Alternative
        Other rules and bounds, each with its `description`, `value` and `error`.
    convergence : sequence of (int, float)
        The number of cells and the value on each grid.
    tables : mapping of str to Table
        Tables for the terminal and the report. Each is also written as a CSV file named by its key.
    extra : mapping
        Further keys of the JSON.
    warnings : sequence of str
        The warnings raised on the way to the answer.
    converged : bool or None
        Whether the error is within the tolerance that was asked for. None if either is unknown.
    model : mdp.Model or None
        The finite model that was solved last, as in `policies.Result`.

    Examples
    --------
    >>> print(Answer("cost per time", 7.70463915772, {"discretisation": 2.1e-4}))
    Cost per time: 7.70464 ± 0.00022
    """

    def __str__(self) -> str:
        return "\n".join([*layout.sentences(self), layout.headline(self)])

    def _repr_html_(self) -> str:
        from experiments.output import report

        return report.fragment(self)
