"""What a study gives: printed figures beside computed ones, further tables, and pictures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from experiments.answer import FORMAT, Table, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Comparison:
    """One thing that a paper prints, beside what the product computes.

    `printed` is text, so that its digits are kept. A computed number agrees with it if it rounds to it, or lies
    `within` that much of it. Computed text, as for a claim in words, agrees if it is the same. `reason` is shown
    only where they differ.
    """

    what: str
    printed: str
    computed: float | str
    reason: str = ""
    within: float = 0.0

    @property
    def decimals(self) -> int:
        return -int(Decimal(self.printed).as_tuple().exponent)

    @property
    def difference(self) -> float | None:
        return None if isinstance(self.computed, str) else self.computed - float(self.printed)

    @property
    def agrees(self) -> bool:
        if self.difference is None:
            return self.computed == self.printed
        return abs(self.difference) <= max(0.5000001 * 10.0**-self.decimals, self.within)

    @property
    def explanation(self) -> str:
        return "" if self.agrees else self.reason or "unexplained"

    def to_json(self) -> dict[str, Any]:
        return {
            "what": self.what,
            "printed": self.printed if self.difference is None else float(self.printed),
            "computed": self.computed,
            "difference": self.difference,
            "agrees": self.agrees,
            "reason": self.explanation,
        }


@dataclass(frozen=True)
class Figure:
    """A picture that is more than a table's columns drawn as lines. `draw` fills the axes and labels them."""

    title: str
    draw: Callable[["Axes"], object]


@dataclass(frozen=True)
class Study:
    """The outcome of a study.

    `source` names the paper. `findings` says what came out, a sentence each. `comparisons` are grouped under titles,
    such as "Table 1". The keys of `tables` and `figures` name their files; a figure with a table's key is
    drawn in place of that table's own plot.
    """

    source: str
    findings: Sequence[str] = ()
    comparisons: Mapping[str, Sequence[Comparison]] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    figures: Mapping[str, Figure] = field(default_factory=dict)

    @property
    def differences(self) -> list[Comparison]:
        return [row for rows in self.comparisons.values() for row in rows if not row.agrees]

    def to_json(self) -> dict[str, Any]:
        """The study as plain data, in which a number that is not finite is None."""
        compared = [{"group": title, **row.to_json()} for title, rows in self.comparisons.items() for row in rows]
        tables = {
            key: {"title": table.title, "columns": {name: list(column) for name, column in table.columns.items()}}
            for key, table in self.tables.items()
        }
        return plain(
            {
                "format": FORMAT,
                "source": self.source,
                "findings": self.findings,
                "comparisons": compared,
                "tables": tables,
            }
        )
