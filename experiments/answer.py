"""What solving a spec or a model file gives. The terminal, the JSON, the sweep and the report all read this alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from policies import Rule

FORMAT = 1


@dataclass(frozen=True)
class Alternative:
    """Another rule or a bound, shown beside the answer. `key` is its place in the JSON, with `details` inside it."""

    key: str
    description: str
    value: float
    error: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """Columns of equal length. With `plot`, the other columns are also drawn against the first, under that label."""

    title: str
    columns: Mapping[str, Sequence[Any]]
    plot: str | None = None


@dataclass(frozen=True)
class Answer:
    """The rule, its value, and how far that may be off.

    `quantity` names the value ("cost per time"). `errors` splits its error by source ("solver", "discretisation",
    "truncation", "simulation"). `words` is the rule as an engineer would say it, a sentence each. A measure that
    does not exist, such as the mean down time of a system that never fails, is NaN or infinite, and null in the JSON.
    `convergence` holds `(cells, value)` for each grid. `extra` adds keys to the JSON. `tables` are for people, and go
    to the terminal, the report and CSV files named by their keys.
    """

    quantity: str
    value: float
    errors: Mapping[str, float]
    words: Sequence[str] = ()
    policy: Mapping[str, Rule] = field(default_factory=dict)
    measures: Mapping[str, float] = field(default_factory=dict)
    measure_errors: Mapping[str, float] = field(default_factory=dict)
    alternatives: Sequence[Alternative] = ()
    convergence: Sequence[tuple[int, float]] = ()
    tables: Mapping[str, Table] = field(default_factory=dict, repr=False)
    extra: Mapping[str, Any] = field(default_factory=dict, repr=False)
    warnings: Sequence[str] = ()

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    def __str__(self) -> str:
        from experiments import layout

        return "\n".join([*layout.sentences(self), layout.headline(self)])

    def _repr_html_(self) -> str:
        from experiments import report

        return report.fragment(self)

    def to_json(self) -> dict[str, Any]:
        """The result as plain data, in which a number that is not finite is None."""
        alternatives = {
            other.key: {
                "value": other.value,
                "error": other.error,
                "gap": abs(other.value - self.value),
                **other.details,
            }
            for other in self.alternatives
        }
        return plain(
            {
                "format": FORMAT,
                "quantity": self.quantity,
                "value": self.value,
                "error": self.error,
                "error_parts": self.errors,
                "words": self.words,
                "policy": {name: rule.to_json() for name, rule in self.policy.items()},
                "measures": self.measures,
                "measure_errors": self.measure_errors,
                **alternatives,
                **self.extra,
                "convergence": [{"cells": cells, "value": value} for cells, value in self.convergence],
                "warnings": self.warnings,
            }
        )


def plain(data: Any) -> Any:
    """`data` in the types of strict JSON."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): plain(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [plain(item) for item in data]
    if isinstance(data, float):
        return data + 0.0 if math.isfinite(data) else None
    return data
