"""An answer as headed tables of text, which the terminal, the report and a notebook each draw in their own way."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from experiments.output.content import Content, Table
from experiments.wording import number, to_error, with_error
from policies.result import NO_RULE

if TYPE_CHECKING:
    from policies import Interval


@dataclass(frozen=True)
class Block:
    """Rows of text under a title. `omitted` counts the rows that were left out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    omitted: int = 0


def sentences(answer: Content) -> list[str]:
    """The rule in words: the system's own, or else those of its decisions."""
    if answer.is_vague and (answer.words or answer.policy):
        return [f"{capital(NO_RULE)}."]
    words = [*map(capital, answer.words)] or [_decision(name, str(rule)) for name, rule in answer.policy.items()]
    return [sentence if sentence.endswith((".", ":")) or "\n" in sentence else f"{sentence}." for sentence in words]


def _decision(name: str, rule: str) -> str:
    """A rule of several lines, such as a table of limits, stands under its name and keeps its alignment."""
    return f"Decision {name}:\n{textwrap.indent(rule, '  ')}" if "\n" in rule else f"Decision {name}: {rule}"


def headline(answer: Content) -> str:
    missed = "" if answer.converged in (True, None) else " (NOT CONVERGED: the tolerance was not met)"
    return f"{capital(answer.quantity)}: {with_error(answer.value, answer.error)}{missed}"


def error_parts(answer: Content) -> str:
    parts = [f"{source} {error:.2g}" for source, error in answer.errors.items() if error]
    if math.isfinite(answer.error) and float(to_error(answer.value, answer.error)[1]) > 1.2 * answer.error:
        parts.append("and the rounding of the digits shown")
    return ", ".join(parts)


def summary(answer: Content) -> list[Block]:
    """The alternatives and the measures."""
    others = [
        (capital(other.description), with_error(other.value, other.error), _gap(answer, other.value, other.error))
        for other in answer.alternatives
    ]
    measures = [(spaced(name), _measure(answer, name)) for name in answer.measures]
    found = [Block("Compared with", ("", answer.quantity, "gap"), others), Block("Measures", (), measures)]
    return [block for block in found if block.rows]


def table_block(table: Table, most_rows: int) -> Block:
    """The first rows of a long table or, if it is a curve, rows spread evenly along it."""
    length = len(next(iter(table.columns.values()), ()))
    step = math.ceil((length - 1) / (most_rows - 1)) if table.plot and length > most_rows else 1
    rows = itertools.islice(zip(*table.columns.values(), strict=True), 0, step * most_rows, step)
    cells = [[number(cell) for cell in row] for row in rows]
    return Block(capital(table.title), list(table.columns), cells, length - len(cells))


def computed(answer: Content, name: str) -> tuple[float, float]:
    """The figure that a simulated one checks, and its error; each NaN if there is none."""
    if name == "value":
        return answer.value, answer.error
    return answer.measures.get(name, math.nan), answer.measure_errors.get(name, math.nan)


def agrees(answer: Content, name: str, interval: "Interval") -> bool | None:
    """Whether the interval meets the computed figure, give or take any known error. None if either is lacking."""
    value, error = computed(answer, name)
    if not math.isfinite(value) or math.isnan(interval.low + interval.high):
        return None
    slack = _known(error) + 1e-12 * abs(value)
    return bool(interval.low - slack <= value <= interval.high + slack)


def simulation_block(answer: Content, intervals: Mapping[str, "Interval"]) -> Block:
    rows = [
        (
            answer.quantity if name == "value" else spaced(name),
            number(computed(answer, name)[0], 7) if name == "value" or name in answer.measures else "",
            with_error(interval.estimate, max(interval.high - interval.estimate, interval.estimate - interval.low)),
            {True: "inside", False: "OUTSIDE", None: ""}[agrees(answer, name, interval)],
        )
        for name, interval in intervals.items()
    ]
    confidence = next(iter(intervals.values())).confidence
    return Block("Checked by simulation", ("", "computed", f"simulated, {100 * confidence:g}% interval", ""), rows)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def spaced(name: str) -> str:
    return name.replace("_", " ") if name.isidentifier() else name


def _measure(answer: Content, name: str) -> str:
    value, error = computed(answer, name)
    return number(value, 8) if error <= 1e-9 * abs(value) else with_error(value, error)


def _known(error: float | None) -> float:
    """The margin that an error allows. An unknown one allows none."""
    return 0.0 if error is None or math.isnan(error) else error


def _gap(answer: Content, value: float, error: float | None) -> str:
    gap = value - answer.value
    if not math.isfinite(gap):
        return ""
    if abs(gap) <= _known(error) + _known(answer.error) + 1e-12 * abs(value):
        return "none, within the error"
    return f"{gap:+.4g} ({100 * gap / abs(answer.value):+.3g}%)" if answer.value else f"{gap:+.4g}"
