"""The equation at a jump: an expectation over its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from discretize.graph.branching import mixed
from discretize.graph.nodes import Draw, Jump, Node, Outcome, UnexploredError
from discretize.graph.points import Points
from discretize.scheme.cells import Cuts
from discretize.scheme.mesh import Mesh
from discretize.scheme.quadrature import draw_cuts, quantile_cuts, weights
from discretize.scheme.tables import TIME, Link, Rows, Scheme
from mdp.arrays import Bools, Floats, Ints
from mdp.solvers.unlisted import COST

_MOST_PARTITIONS = 12


@dataclass(frozen=True)
class Term:
    """One outcome at some points of integration, each of which belongs to a `row` and has a `chance`.

    The `weight` is that discounted. `example` is one of the points, and `target` where they lead. With an amount,
    `beyond` marks those that land beyond an end at which an axis is cut off.
    """

    row: Ints
    chance: Floats
    weight: Floats
    columns: dict[int, Floats]
    links: list[Link]
    time: Floats | float
    target: Node | None
    example: Mapping[str, float]
    beyond: Bools | bool


def expectation(scheme: Scheme, jump: Jump, at: Points, rough: bool = False, onward: bool = True) -> list[Term]:
    """The jump from each of some states, at which any amount is already chosen.

    A `rough` quadrature serves to compare amounts, since an error in an amount has a second-order effect. Without
    `onward` only what is paid is wanted, so the cells need not keep to the meshes.
    """
    row, weight = np.arange(at.size), np.ones(at.size)
    for number, draw in enumerate(jump.draws):
        index, drawn, chance = _quadrature(scheme, jump, at, draw, jump.draws[number + 1 :], rough, onward)
        at, row, weight = at.take(index).updated({draw.name: drawn}), row[index], weight[index] * chance
    scheme.spend(at.size)
    terms, rate = [], scheme.graph.discount
    for outcome in jump.outcomes(at):
        if not np.any(outcome.probability):
            continue
        own, time = weight[outcome.index] * outcome.probability, outcome.time
        lasting = -np.expm1(-rate * np.asarray(time)) / rate if rate else time
        with np.errstate(invalid="ignore"):
            columns = {
                column: own * (outcome.amounts.get(name, 0.0) + outcome.rates.get(name, 0.0) * lasting)
                for name, column in scheme.columns.items()
                if name in outcome.amounts or name in outcome.rates
            }
        landed = at.part(outcome.index)
        try:
            links = scheme.links(outcome.target, landed.updated(outcome.sets))
        except UnexploredError:
            jump.probes.append(landed.one(np.argmax(np.broadcast_to(outcome.probability, landed.size))))
            raise
        links = links if onward else [replace(link, table=None, stencils=()) for link in links]
        kept = own * np.exp(-rate * np.asarray(time)) if rate else own
        columns |= {TIME: own * lasting} if np.any(time) else {}
        example = landed.one(0) if jump.kind and landed.size else {}
        beyond = _beyond(scheme, outcome) if jump.amount else False
        terms.append(Term(row[outcome.index], own, kept, columns, links, time, outcome.target, example, beyond))
    return terms


def _beyond(scheme: Scheme, outcome: Outcome) -> Bools:
    found = np.zeros(len(outcome.index), bool)
    for axis in outcome.sets.keys() & scheme.meshes.keys() & {*(outcome.target.axes if outcome.target else ())}:
        low, high = scheme.meshes[axis].edges[[0, -1]]
        found |= np.abs(outcome.sets[axis] - np.clip(outcome.sets[axis], low, high)) > 1e-9 * np.abs(outcome.sets[axis])
    return found


def _quadrature(
    scheme: Scheme, jump: Jump, at: Points, draw: Draw, later: Sequence[Draw], rough: bool, onward: bool
) -> tuple[Ints, Floats, Floats]:
    """For a draw at each state, in order of the states: values and their weights."""
    found, smooth, laws = [], [], draw.laws(at)
    for index, law in laws:
        if isinstance(law, np.ndarray):
            found.append((index, law, np.ones(len(index))))
            continue
        if len(law.atoms[0]):
            scheme.afford(len(index) * len(law.atoms[0]))
            found.append((*Cuts.tiled(index, law.atoms[0]), np.tile(law.atoms[1], len(index))))
        if (part := law.continuous[1]) is not None:
            accuracy, depth = (scheme.accuracy**0.5, scheme.depth**0.5) if rough else (scheme.accuracy, scheme.depth)
            many = len(laws) > _MOST_PARTITIONS
            places = (
                quantile_cuts(part, accuracy if rough else accuracy**1.2, depth)
                if many
                else draw_cuts(part, scheme.order, accuracy, depth, 1.0 if rough else scheme.rare)
            )
            smooth.append((index, law.continuous[0], part, places))
    if smooth:
        scheme.spend(sum(len(index) * len(cuts) for index, *_, cuts in smooth))
        at = at_medians(later, at)  # while this draw's cells are chosen
        first, *others = (Cuts.tiled(index, cuts) for index, *_, cuts in smooth)
        cuts, meshes = first.merged(*others) if others else first, scheme.meshes if onward else {}
        cuts = aligned(scheme, jump, at, draw.name, cuts, meshes, rough or bool(later))
        cell, group = cuts.cells(), np.empty(at.size, np.intp)
        for number, (index, *_) in enumerate(smooth):
            group[index] = number
        order = np.argsort(group[cuts.row[cell]], kind="stable")
        parts = np.split(cell[order], np.cumsum(np.bincount(group[cuts.row[cell]], minlength=len(smooth)))[:-1])
        for own, (_, share, part, _) in zip(parts, smooth, strict=True):
            drawn, chance = weights(part, cuts.at[own], cuts.at[own + 1], scheme.order)
            row = np.repeat(cuts.row[own], scheme.order)
            found.append((row, drawn.ravel(), chance.ravel() * share / np.bincount(row, chance.ravel())[row]))
    row, drawn, chance = map(np.concatenate, zip(*found, strict=True))
    by_row = np.argsort(row, kind="stable") if len(found) > 1 else slice(None)
    return row[by_row], drawn[by_row], chance[by_row]


def at_medians(draws: Sequence[Draw], at: Points) -> Points:
    for draw in draws:
        medians = np.empty(at.size)
        for index, law in draw.laws(at):
            medians[index] = law if isinstance(law, np.ndarray) else law.quantile(0.5)
        at = at.updated({draw.name: medians})
    return at


def aligned(
    scheme: Scheme, jump: Jump, at: Points, name: str, cuts: Cuts, meshes: Mapping[str, Mesh], rough: bool = False
) -> Cuts:
    """The cuts along a draw or an amount, and more wherever a function changes branch or a landing changes panel."""

    if jump.adds:
        axis, scale, relative = jump.adds
        landed = relative * at[axis][cuts.row] + scale * cuts.at if relative else scale * cuts.at
        return cuts.merged(cuts.crossings(landed, meshes[axis].joints)[:2]) if axis in meshes else cuts

    def land(row: Ints, x: Floats) -> tuple[list[Outcome], np.ndarray]:
        tried = at.take(row).updated({name: x}).traced()
        outcomes, codes = jump.outcomes(tried), tried.trace
        for outcome in outcomes:
            code = mixed(codes[outcome.index], id(outcome.target))
            for axis, landed in outcome.sets.items():
                ends = scheme.graph.axes[axis]
                code = mixed(code, (landed <= ends.low) + 2 * np.asarray(landed >= ends.high))
            codes[outcome.index] = code
        return outcomes, codes

    def landings(outcomes: list[Outcome], size: int) -> dict[tuple[object, str, int], Floats]:
        """By target, axis and turn, since one state may have several outcomes."""
        found: dict[tuple[object, str, int], Floats] = {}
        turns = np.zeros(size, np.intp)
        for outcome in outcomes:
            for axis, landed in outcome.sets.items():
                for turn in np.unique(turns[outcome.index]).tolist() if isinstance(landed, np.ndarray) else ():
                    own = turns[outcome.index] == turn
                    place = found.setdefault((outcome.target, axis, turn), np.full(size, np.nan))
                    place[outcome.index[own]] = np.asarray(landed)[own]
            turns[outcome.index] += 1
        return found

    outcomes, codes = land(*cuts)
    if (finer := cuts.at_changes(lambda row, x: land(row, x)[1], codes)) is not cuts:
        cuts, outcomes = finer, land(*finer)[0]
    crossed = []
    for key, landed in landings(outcomes, len(cuts.row)).items():

        def function(row: Ints, x: Floats, key: tuple[object, str, int] = key) -> Floats:
            outcomes = jump.outcomes(at.take(row).updated({name: x}))
            return landings(outcomes, len(row)).get(key, np.full(len(row), np.nan))

        if mesh := meshes.get(key[1]):
            crossed.append(cuts.crossings(landed, mesh.jumps if rough else mesh.joints, function)[:2])
    return cuts.merged(*crossed) if crossed else cuts


def rows_of(scheme: Scheme, terms: list[Term], size: int, power: int = 0) -> Rows:
    rows = Rows(size, scheme.width, power)
    for term in terms:
        for column, amounts in term.columns.items():
            rows.accrue(column, term.row, amounts)
        rows.follow(term.links, term.row, term.weight, term.time)
    for term in (term for term in terms if scheme.is_chain and COST in term.columns):
        rows.note_tails(term.row, term.chance, term.columns[COST], scheme.faint)
    return rows
