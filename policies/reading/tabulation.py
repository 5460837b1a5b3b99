"""From the rule in each discrete state to a few short tables."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from discretize.graph.nodes import WAIT
from discretize.graph.points import Points, product
from mdp.arrays import Floats
from policies.reading.continuous import same_regions
from policies.reading.detection import plane, regions
from policies.rules import Limits, Plane, Regions
from policies.rules.policy import Entry, constant, key_of, levels_in
from policies.rules.tables import Where, value_text, where_text

Row = tuple[Where, Regions]


def tabulate(entries: Sequence[Entry], states: Iterable[Where]) -> dict[str, Regions | Limits]:
    """A rule for each moment and set of continuous variables. `states` are all that occur, with a choice or not."""
    changing = varying(list(states))
    groups: dict[tuple[Any, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[entry.moment, entry.axes, tuple(entry.state)].append(entry)
    found: dict[str, Regions | Limits] = {}
    for (moment, axes, _), group in groups.items():
        inner = varying([entry.state for entry in group])
        context = {name: x for name, x in group[0].state.items() if name in changing and name not in inner}
        actions = [name for name in dict.fromkeys(name for entry in group for name in entry.names) if name != WAIT]
        title = where_text(context) or (" / ".join(actions) if len("".join(actions)) < 36 else "decision")
        title = f"{title}, at {moment}" if moment else title
        title = title if title not in found else f"{title}, over {', '.join(axes) or 'no continuous variable'}"
        found[title] = (_finite if not axes else _one_axis if len(axes) == 1 else _several_axes)(group, inner)
    return found


def joined(entries: Sequence[Entry]) -> list[Entry]:
    """With one entry for those of a state that conditions on their only variable tell apart."""
    siblings: dict[tuple[Any, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        alone = len(entry.axes) == 1 and all(condition.reads == {*entry.axes} for condition, _ in entry.domain)
        siblings[(key_of(entry.state), entry.moment, entry.axes) if alone else (id(entry),)].append(entry)
    return [_joined(own) if len(own) > 1 else own[0] for own in siblings.values()]


def _joined(entries: list[Entry]) -> Entry:
    rules, (axis,) = [entry.regions for entry in entries if entry.regions], entries[0].axes
    errors = {
        x: 0.0 for entry in entries for condition, _ in entry.domain for x in (condition.breaks or {}).get(axis, ())
    }
    errors |= {x: error for rule in rules for x, error in zip(rule.boundaries, rule.errors, strict=True)}
    if all(rule.points is None for rule in rules):
        return entries[0]
    points = np.concatenate([rule.points for rule in rules if rule.points is not None])
    cuts = np.array(sorted(x for x in errors if points.min() < x < points.max()))
    ends = np.concatenate([[points.min()], cuts, [points.max()]])
    taken = _taken(entries, rules, (ends[1:] + ends[:-1]) / 2)
    known = np.flatnonzero([name is not None for name in taken] & (np.diff(ends) > 1e-9 * np.abs(ends[1:])))
    if not len(known):
        return entries[0]
    if ends[0] in errors and (first := _taken(entries, rules, ends[:1])[0]) not in (None, WAIT):
        # A region may be no more than the low end, as when an order waits for an empty stock.
        taken, cuts, known = np.append(first, taken), np.append(ends[0], cuts), np.append(0, known + 1)
    changes = known[np.append(True, taken[known][1:] != taken[known][:-1])]
    limits = cuts[changes[1:] - 1].tolist()
    fullest = max(rules, key=lambda rule: len(rule.actions))
    rule = replace(
        fullest,
        actions=tuple(map(str, taken[changes])),
        boundaries=tuple(limits),
        errors=tuple(errors[x] for x in limits),
    )
    return replace(
        entries[0],
        regions=rule,
        domain=(),
        names=list(dict.fromkeys(name for entry in entries for name in entry.names)),
    )


def _taken(entries: list[Entry], rules: list[Regions], places: Floats) -> NDArray[Any]:
    """The action at each place, by the entry that holds there; None where none does."""
    at, taken = Points(len(places), {entries[0].axes[0]: places}), np.full(len(places), None)
    for entry, rule in zip(entries, rules, strict=True):
        inside = entry.holds(at)
        taken[inside] = np.array(rule.actions)[rule.region(places[inside])]
    return taken


def varying(states: list[Where]) -> list[str]:
    return [name for name, own in levels_in(states).items() if len(own) > 1]


def _ordered(value: Hashable) -> tuple[Any, ...]:
    if isinstance(value, Real):
        return 1, value
    return (
        (0, 0)
        if value is None
        else (2, len(value), value_text(value))
        if isinstance(value, frozenset)
        else (3, 0, str(value))
    )


def order(where: Where) -> list[tuple[Any, ...]]:
    return [_ordered(value) for value in where.values()]


def _sorted(rows: Iterable[Row]) -> tuple[Row, ...]:
    return tuple(sorted(rows, key=lambda row: order(row[0])))


def _split(entries: Sequence[Entry], names: Sequence[str]) -> dict[tuple[Hashable, ...], list[Entry]]:
    parts: dict[tuple[Hashable, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        parts[tuple(entry.state[name] for name in names)].append(entry)
    return parts


def _needed(entries: Sequence[Entry], names: Sequence[str], alike: Any) -> list[str]:
    """The variables that remain when each is left out in turn if the entries that it alone tells apart are `alike`."""
    kept = list(names)
    for name in reversed(names):
        fewer = [other for other in kept if other != name]
        if all(alike(part) for part in _split(entries, fewer).values()):
            kept = fewer
    return kept


def _best_for_all(entries: Sequence[Entry]) -> list[str]:
    return [name for name in entries[0].tied if all(name in entry.tied for entry in entries)]


def _finite(entries: list[Entry], names: list[str]) -> Regions | Limits:
    """Where actions tie, the table takes the one that keeps it short, and the entries follow the table."""
    by = _needed(entries, names, _best_for_all)
    cells, ignored = _split(entries, by), tuple(name for name in names if name not in by)
    tables: dict[str, list[Row]] = {
        "": [
            (dict(zip(by, key, strict=True)), constant((_best_for_all(part) or part[0].tied)[0]))
            for key, part in cells.items()
        ]
    }
    for number, axis in enumerate(by):
        if all(isinstance(key[number], Real) and not isinstance(key[number], bool) for key in cells):
            tables[axis] = _along(entries, axis, [name for name in by if name != axis])
    axis = min(tables, key=lambda axis: (sum(len(rule.actions) + 1 for _, rule in tables[axis]), not axis))
    for (_, rule), part in zip(
        tables[axis], _split(entries, [name for name in by if name != axis]).values(), strict=True
    ):
        for entry in part:
            action = rule.actions[int(rule.region(entry.state[axis])) if axis else 0]  # type: ignore[arg-type]
            if entry.regions and action in entry.tied:
                entry.regions = replace(entry.regions, actions=(action,))
    return _table(axis, tables[axis], (*ignored, *entries[0].ignored))


def _along(entries: list[Entry], axis: str, others: list[str]) -> list[Row]:
    rows: list[Row] = []
    for key, part in _split(entries, others).items():
        levels = dict(sorted(_split(part, [axis]).items()))
        best = [_best_for_all(own) or own[0].tied for own in levels.values()]
        costs = {
            name: [0.0 if name in own else 1.0 for own in best]
            for name in dict.fromkeys(name for own in best for name in own)
        }
        rule = regions(axis, np.array([level for (level,) in levels]), costs, discrete=True)
        rows.append((dict(zip(others, key, strict=True)), replace(rule, advantage={})))
    return rows


def _one_axis(entries: list[Entry], names: list[str]) -> Regions | Limits:
    by = _needed(entries, names, lambda part: all(same_regions(part[0].regions, entry.regions) for entry in part))
    rows: list[Any] = [
        (dict(zip(by, key, strict=True)), entry.regions)
        for key, part in _split(entries, by).items()
        for entry in (part[:1] if all(same_regions(part[0].regions, other.regions) for other in part) else part)
    ]
    ignored = [
        name
        for name in entries[0].ignored
        if all(name in entry.ignored for entry in entries) and name != entries[0].axes[0]
    ]
    return _table(entries[0].axes[0], rows, (*(name for name in names if name not in by), *ignored))


def _table(axis: str, rows: list[Row], ignored: tuple[str, ...]) -> Regions | Limits:
    if len(rows) == 1 and not ignored and axis:
        return rows[0][1]
    return Limits(axis, _sorted(rows), _trends(rows) if axis else {}, ignored)


def _trends(rows: list[Row]) -> dict[str, str]:
    """How the end of the commonest first action's region moves with each ordered variable."""
    if not (firsts := Counter(rule.actions[0] for _, rule in rows if rule.boundaries)):
        return {}
    first, found = firsts.most_common(1)[0][0], {}
    if len(firsts) > 1:
        return {}
    for name in rows[0][0]:
        if not all(isinstance(where[name], Real) and not isinstance(where[name], bool) for where, _ in rows):
            continue
        series: dict[Any, list[tuple[Any, float, float]]] = defaultdict(list)
        for where, rule in rows:
            limit = (*rule.boundaries, np.inf)[0] if rule.actions[0] == first else -np.inf
            series[tuple(x for other, x in where.items() if other != name)].append(
                (where[name], limit, max((*rule.errors, 0.0)[0], 2e-5 * abs((*rule.boundaries, 0.0)[0])))
            )
        pairs = [pair for own in series.values() for pair in pairwise(sorted(own))]
        # Where the errors hide the steps between neighbours, nothing is said.
        if pairs and not any(
            max(1e-3 * abs(a[1]), abs(a[1] - b[1])) < a[2] + b[2] for a, b in pairs if np.isfinite(a[1])
        ):
            found[name] = _trend(
                any(b[1] > a[1] + a[2] + b[2] for a, b in pairs), any(b[1] < a[1] - a[2] - b[2] for a, b in pairs)
            )
    return found


def _trend(rises: bool, falls: bool) -> str:
    return ["flat", "increasing", "decreasing", "not monotone"][rises + 2 * falls]


def shortest_axis(entries: Sequence[Entry]) -> str:
    """The variable along which most lines cross a boundary, and none crosses many."""
    scores: dict[str, float] = defaultdict(float)
    for entry in entries:
        assert entry.gaps is not None
        for number, axis in enumerate(entry.gaps.lines):
            changes = np.count_nonzero(np.diff(entry.gaps.values.argmin(axis=0), axis=number), axis=number)
            scores[axis] += float(np.mean(changes == 0) + np.mean(np.maximum(changes - 1, 0)) / 4)
    return min(scores, key=scores.__getitem__)


def _several_axes(entries: list[Entry], names: list[str]) -> Limits:
    rows: list[Row] = [
        ({**{name: entry.state[name] for name in names}, **line}, rule)
        for entry in entries
        for line, rule in entry.shown
    ]
    maps: dict[str, Plane] = {}
    for entry in entries[:6]:
        assert entry.gaps is not None
        ends = {axis: max(line.get(axis, 0.0) for line, _ in entry.shown) for axis in entry.gaps.lines}
        ends[rows[0][1].axis] = max([0.0, *(b for _, rule in entry.shown for b in rule.boundaries)]) or np.inf
        maps |= _maps(entry, {name: entry.state[name] for name in names}, ends)
    return Limits(rows[0][1].axis, _sorted(rows), _trends(rows), (), maps)


def _maps(entry: Entry, where: dict[str, Any], ends: Mapping[str, float]) -> dict[str, Plane]:
    """The rule on a fine even grid over two variables, at the start of any third."""
    assert entry.gaps is not None
    (first, second), rest = (
        list(entry.gaps.lines)[:2],
        {axis: float(line[0]) for axis, line in list(entry.gaps.lines.items())[2:]},
    )
    lines: dict[str, Floats] = {
        axis: np.linspace(x[0], min(x[-1], 1.2 * ends[axis]) if ends[axis] > x[0] else x[-1], 160)
        for axis in (first, second)
        for x in [entry.gaps.lines[axis]]
    }
    gaps = entry.gaps.at(product(lines, rest)).reshape(-1, 160, 160)
    return {
        where_text(where | rest): plane(
            (first, second), (lines[first], lines[second]), dict(zip(entry.names, gaps, strict=True))
        )
    }
