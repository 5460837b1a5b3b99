"""What an answer holds, and the same as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from policies import Rule

FORMAT = 1


@dataclass(frozen=True)
class Alternative:
    """Another rule or a bound, shown beside the answer. `key` is its place in the JSON, with `details` inside it.

    `error` is None if it was not computed.
    """

    key: str
    description: str
    value: float
    error: float | None = None
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """Columns of equal length. With `plot`, the other columns are also drawn against the first, under that label."""

    title: str
    columns: Mapping[str, Sequence[Any]]
    plot: str | None = None


@dataclass(frozen=True)
class Content:
    """The fields of an `experiments.Answer`, which describes them."""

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
    converged: bool | None = None
    model: Any = field(default=None, repr=False, compare=False)

    @property
    def is_vague(self) -> bool:
        """Whether the error is larger than the value, so that the rule is not worth showing."""
        return self.converged is False and self.error > abs(self.value)

    @property
    def error(self) -> float:
        """How far the value may be off, from all sources; NaN if that was not computed."""
        return sum(self.errors.values()) if self.errors else math.nan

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
                "converged": self.converged,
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
