"""The cost of waiting: from each of some states, follow the flow until an event, a level or a decision ends it.

With S(t) the probability that no event has happened, c the cost rate less the gain, and f_e the density of event e,

    W = min over T of ∫₀ᵀ [S c + Σ_e f_e V_e] dt + S(T) ψ(T),

where V_e is the value after the event and ψ that after the best option.
"""

from dataclasses import dataclass

import numpy as np

from discretize.graph.nodes import Decision, Event, Node
from discretize.graph.points import SLIVER, Points, groups
from discretize.graph.polynomials import gauss
from discretize.scheme.mesh import Stencil
from discretize.scheme.stopping import best_stops
from discretize.scheme.tables import TIME, Link, Rows, Scheme, worth
from discretize.scheme.tabulated import median, tail
from discretize.scheme.timing import Timeline, hazards, running_sums, timeline
from mdp.arrays import Bools, Floats, Ints
from mdp.solvers.unlisted import COST


@dataclass(frozen=True)
class Waiting:
    """The best way to wait from each state: its value, and the cell, place and option at which it stops, if it does.

    `slopes` holds, by option, the cost per time of putting that off a little.
    """

    values: Floats
    cells: Ints
    shares: Floats
    options: Ints
    slopes: Floats


class Race:
    """States at which nothing moves, so that waiting is a race between exponential times."""

    def __init__(self, scheme: Scheme, decision: Decision, start: Points) -> None:
        assert decision.flow is not None
        self.scheme, self.size, located = scheme, start.size, dict[str, Stencil]()
        scheme.spend(start.size * scheme.is_chain)
        *rates, discount = hazards(scheme, decision, start)
        total = np.broadcast_to(sum(rates) + discount, start.size)
        self.time = 1 / np.where(total > 0, total, 1.0)  # with no event, a unit of time passes and the state stays
        targets = [*(event.target for event in decision.events if event.rate), decision]
        chances = [*(rate * self.time for rate in rates), 1.0 * (total == 0)]
        self.next = [
            (chance, scheme.links(node, start, located))
            for node, chance in zip(targets, chances, strict=True)
            if chance.any()
        ]
        self.pace = decision.flow.pace.numbers(start, 0) if decision.flow.pace else 1.0
        self.rates = {scheme.columns[name]: rate for name, rate in decision.flow.accruing(start).items()} | {
            TIME: self.pace
        }
        self.options = len(decision.options)

    def improve(self, values: Floats, prices: Floats) -> Waiting:
        found = self.time * sum(prices[column] * rate for column, rate in self.rates.items())
        found = found + sum(
            np.where(chance > 0, chance * worth(links, values, prices), 0.0) for chance, links in self.next
        )
        never = np.full(self.size, -1)
        return Waiting(found, never, found, never, np.full((self.options, self.size), np.nan))

    def rows(self, plan: Waiting | None, power: int = 0) -> Rows:
        rows, row = Rows(self.size, self.scheme.width, power), np.arange(self.size)
        for column, rate in self.rates.items():
            rows.accrue(column, row, self.time * rate)
        for chance, links in self.next:
            rows.follow(links, row, chance * np.prod(np.arange(1, power + 1)), self.time * self.pace)
        return rows


class Rays:
    """States at which something moves. Arrays have a row for each cell, and a column for each Gauss point in it."""

    def __init__(self, scheme: Scheme, decision: Decision, start: Points, listing: bool = False) -> None:
        assert decision.flow is not None
        line, self.rule = timeline(scheme, decision, start, listing), gauss(scheme.order)
        self.scheme, self.size, cell = scheme, start.size, line.cuts.cells()
        self.ray, left, right = line.cuts.row[cell], line.cuts.at[cell], line.cuts.at[cell + 1]
        self.first, self.widths = np.searchsorted(self.ray, np.arange(start.size + 1)), right - left
        self.thin = self._slivers(line, left, right)
        self._paths, self._left = line.paths, left
        scheme.spend(len(cell) * scheme.order)
        self.times = left[:, None] + (self.widths * ~self.thin)[:, None] * self.rule.points
        at, located = line.paths.at(np.repeat(self.ray, scheme.order), self.times.ravel()), dict[str, Stencil]()
        pace = self._shaped(decision.flow.pace.numbers(at, 0)) if decision.flow.pace else 1.0
        self.rates = {scheme.columns[name]: self._shaped(rate) for name, rate in decision.flow.accruing(at).items()} | {
            TIME: pace
        }
        # An event that only the tails left out could reach keeps its link, so that a rare measure's size is known.
        bounded = (line.arrives | line.interrupted).all()
        self.events = [
            (chance, scheme.links(event.target, at, located))
            for event, chance in self._compete(decision, line, at, cell)
            if chance.any() or (event.law and not bounded)
        ]
        self.reached = np.exp(running_sums(self.ray, np.log(np.maximum(self.kept, 1e-300))))
        self.stops: list[tuple[Bools, list[Link]]] = []
        for option in () if scheme.rule or listing else decision.options:
            open_ = np.asarray(option.open(at).reshape(self.times.shape).all(axis=1))
            self.stops.append((open_, scheme.links(option.target, at, located) if open_.any() else []))
        self.ends = self._ends(decision, line, right[self.first[1:] - 1])
        self.options = len(decision.options)

    def _shaped(self, values: Floats | float) -> Floats | float:
        return values.reshape(self.times.shape) if isinstance(values, np.ndarray) else values

    def _slivers(self, line: Timeline, left: Floats, right: Floats) -> Bools:
        thin = right - left <= 8 * SLIVER * right
        for axis in line.paths.moving:
            x, y = (line.paths.position(axis, self.ray, time) for time in (left, right))
            thin |= (
                (x != y)
                & (np.abs(y - x) <= 8 * SLIVER * np.abs(y))
                & (line.paths.knots is None)
                & self._at_break(axis, y)
            )
        return thin

    def _at_break(self, axis: str, x: Floats) -> Bools:
        """A slow axis moves little in any cell, so only its own discontinuities make a cell thin."""
        known = self.scheme.graph.axes[axis]
        places = np.sort(
            [-np.inf, *known.breaks, *(atom for law in known.laws.values() for atom in law.atoms[0]), np.inf]
        )
        return np.abs(places[np.searchsorted(places, x - 8 * SLIVER * np.abs(x))] - x) <= 8 * SLIVER * np.abs(x)

    def _compete(self, decision: Decision, line: Timeline, at: Points, cell: Ints) -> list[tuple[Event, Floats]]:
        """The probability of each event at each point, given that the cell is reached.

        It also sets `kept`, the probability of passing the cell, `spent`, the time at each point, and `lost`.
        """
        rule, widths = self.rule, self.widths[:, None]
        rates = [
            np.broadcast_to(self._shaped(rate), self.times.shape) * widths
            for rate in hazards(self.scheme, decision, at)
        ]
        total = sum(rates)
        clocks = [event for event in decision.events if event.clock]
        shares = [self._failed(event, line, at, cell) for event in clocks]
        unhurt = np.exp(-np.maximum(total @ rule.integral.T, 0.0))
        alive = unhurt * np.prod([1 - share[:, :-1] for share in shares], axis=0)
        chances, earlier = [], np.ones(len(cell))
        for number, share in enumerate(shares):
            others = unhurt * np.prod([1 - other[:, :-1] for k, other in enumerate(shares) if k != number], axis=0)
            chances.append(
                np.where(
                    self.thin[:, None],
                    (earlier * share[:, -1])[:, None] * rule.weights,
                    share @ rule.by_parts.T * others,
                )
            )
            earlier = earlier * (1 - share[:, -1])
        chances += [rate * rule.weights * alive for rate in rates]
        with np.errstate(divide="ignore"):
            hazard = total @ rule.weights - sum(np.log1p(-share[:, -1]) for share in shares)
        self.kept, self.spent, self.lost = (
            np.exp(-hazard),
            widths * rule.weights * alive,
            np.sum(chances, axis=0),
        )
        # The quadrature of a product is not exact, and the probabilities must still sum to one.
        mass = self.lost.sum(axis=1)
        factor = np.divide(-np.expm1(-hazard), mass, out=np.ones(len(mass)), where=mass > 0)[:, None]
        self.lost = self.lost * factor
        self.spent *= factor if not clocks or self.scheme.graph.discount else 1.0
        events = [*clocks, *(event for event in decision.events if event.rate)]
        return [(event, chance * factor) for event, chance in zip(events, chances, strict=False)]

    def _failed(self, event: Event, line: Timeline, at: Points, cell: Ints) -> Floats:
        """The probability that a clock runs out between a cell's start and each of its points, and its end."""
        assert event.clock is not None and event.law is not None
        edges = line.paths.position(event.clock, *line.cuts)
        ages = np.column_stack([edges[cell], at[event.clock].reshape(self.times.shape), edges[cell + 1]])
        young, found = ages[:, 0] < median(event.law), np.empty(ages.shape)
        found[young] = np.where(ages[young] > 0, tail(event.law, ages[young], False), 0.0)
        found[~young] = np.where(ages[~young] > 0, -tail(event.law, ages[~young], True), -1.0)
        alive = young - found[:, 0]
        shares = np.divide(
            found[:, 1:] - found[:, :1],
            alive[:, None],
            out=np.zeros((len(cell), ages.shape[1] - 1)),
            where=alive[:, None] > 1e-99,
        )
        overdue = alive <= 1e-99
        shares[overdue, -1] = 1.0
        self.thin |= overdue | ((ages[:, 0] == 0) & (0.0 in event.law.atoms[0][:1]))
        return np.clip(shares, 0.0, 1.0)

    def _ends(self, decision: Decision, line: Timeline, time: Floats) -> list[tuple[Ints, list[Link]]]:
        assert decision.flow is not None
        scheme, flow = self.scheme, decision.flow
        found: list[tuple[Ints, Points, Node | None]] = []
        for ray, at, limit in line.paths.arrivals(np.flatnonzero(line.arrives)):
            for axis in line.paths.moving:
                edges, x = scheme.meshes[axis].edges, at.coordinates[axis]
                if not isinstance(x, np.ndarray) and x in (edges[0], edges[-1]):
                    scheme.meshes[axis].exceeded[int(x == edges[-1])] = True
            found.append((ray, at, flow.limits[limit] if limit else flow.exit if decision.watches else decision))
        ray = np.flatnonzero(line.interrupted)
        at = line.paths.at(ray, time[ray])
        choice = np.full(len(ray), -1)
        if scheme.rule and decision.options and len(inside := np.flatnonzero(decision.holds(at))):
            choice[inside] = scheme.rule.choose(decision, at.part(inside))
        for option, some in groups(choice) if len(ray) else ():
            target = (
                decision.options[option].target
                if 0 <= option < len(decision.options)
                else flow.exit
                if option < 0
                else decision
            )
            for part, fixed in self._levels(line, at.part(some)) if option < 0 else [(np.arange(len(some)), {})]:
                found.append((ray[some[part]], at.take(some[part]).updated(fixed), target))
        return [(ray, scheme.links(node, at)) for ray, at, node in found]

    def _levels(self, line: Timeline, at: Points) -> list[tuple[Ints, dict[str, float]]]:
        """Groups of points that have just passed one level of an axis, with that coordinate fixed beyond it."""
        key, values = np.zeros(at.size, np.intp), [dict[str, float]()]
        for axis in line.paths.moving:
            mesh = self.scheme.meshes[axis]
            for panel in np.flatnonzero(mesh.thin):
                low, high = mesh.edges[panel : panel + 2]
                rising = line.paths.speeds[axis].max() > 0
                one_way = rising != (line.paths.speeds[axis].min() < 0)
                inside = (at[axis] >= low - (high - low) / 4 * (not rising)) & (
                    at[axis] <= high + (high - low) / 4 * rising
                )
                if (
                    one_way
                    and inside.any()
                    and not mesh.thin[np.clip(panel + (1 if rising else -1), 0, len(mesh.thin) - 1)]
                ):
                    key[inside | (np.abs(at[axis] - (low if rising else high)) <= high - low)] = len(values)
                    values.append({axis: float(high if rising else low)})
        return [(index, values[number]) for number, index in groups(key)]

    def improve(self, values: Floats, prices: Floats) -> Waiting:
        accrued = self.spent * sum(prices[column] * rate for column, rate in self.rates.items())
        for chance, links in self.events:
            accrued += chance * self._shaped(worth(links, values, prices))
        stops, final = np.empty((len(self.stops), *self.times.shape)), np.zeros(self.size)
        for cost, (open_, links) in zip(stops, self.stops, strict=True):
            cost[:] = self._shaped(worth(links, values, prices))
            cost[~open_] = np.inf
        for ray, links in self.ends:
            final[ray] = worth(links, values, prices)
        primitives = self.rule.powers / np.arange(1, self.scheme.order + 1)[:, None] / self.rule.weights
        return Waiting(
            *best_stops(
                self.first,
                self.widths,
                self.thin,
                accrued,
                self.lost,
                self.kept,
                stops,
                final,
                self.rule.powers,
                primitives,
            )
        )

    def rows(self, plan: Waiting | None, power: int = 0) -> Rows:
        rows, order = Rows(self.size, self.scheme.width, power), self.scheme.order
        reach, last = np.repeat(self.reached[:, None], order, axis=1), self.first[1:] - 1
        through = self.reached[last] * self.kept[last]
        elapsed, total = self._elapsed() if power else (np.zeros(1), np.zeros(self.size))
        if plan is not None and len(ray := np.flatnonzero(plan.cells >= 0)):
            cell, part = plan.cells[ray], self.rule.primitive(plan.shares[ray]) / self.rule.weights
            reach[(plan.cells[self.ray] >= 0) & (np.arange(len(self.ray)) > plan.cells[self.ray])] = 0.0
            reach[cell] *= part
            through[ray] = 0.0
            weights = (self.reached[cell] * (1 - (part * self.lost[cell]).sum(axis=1)))[:, None] * self.rule.basis(
                plan.shares[ray]
            )
            for option, some in groups(plan.options[ray]):
                points = (cell[some, None] * order + np.arange(order)).ravel()
                rows.follow(
                    [link.take(points) for link in self.stops[option][1]],
                    np.repeat(ray[some], order),
                    weights[some].ravel(),
                    elapsed[points] if power else 0.0,
                )
        for column, rate in self.rates.items():
            rows.accrue(column, self.ray, accrued := (reach * self.spent * rate).sum(axis=1))
            if column == COST and self.scheme.is_chain:
                rows.note_tails(self.ray, self.reached, accrued, self.scheme.faint)
        for chance, links in self.events:
            rows.follow(links, np.repeat(self.ray, order), (reach * chance).ravel(), elapsed)
        for own, links in self.ends:
            rows.follow(links, own, through[own], total[own])
        return rows

    def cell_starts(self, cells: Ints) -> Points:
        return self._paths.at(self.ray[cells], self._left[cells])

    def cell_rows(self) -> Rows:
        """A row for each cell, given that it is reached. The chance `kept` of going on to the next is left out."""
        rows, last = Rows(len(self.ray), self.scheme.width), self.first[1:] - 1
        for column, rate in self.rates.items():
            rows.columns[:, column] += (self.spent * rate).sum(axis=1)
        for chance, links in self.events:
            rows.follow(links, np.repeat(np.arange(len(self.ray)), self.scheme.order), chance.ravel())
        for own, links in self.ends:
            rows.follow(links, last[own], self.kept[last[own]])
        return rows

    def _elapsed(self) -> tuple[Floats, Floats]:
        """The time that has passed at each point, and at each ray's end."""
        pace = np.broadcast_to(self.rates[TIME], self.times.shape) * self.widths[:, None]
        within = pace @ self.rule.weights
        return (running_sums(self.ray, within)[:, None] + pace @ self.rule.integral.T).ravel(), np.bincount(
            self.ray, within, self.size
        ).astype(float)
