"""Where a flow takes each of many states, until it meets the end of an axis or a jump in its speed."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from discretize.graph.nodes import Axis, Decision
from discretize.graph.points import SLIVER, Points, groups
from discretize.graph.polynomials import gauss, unresolved
from mdp.arrays import Bools, Floats, Ints

_MAX_STEPS = 60
_PICARD_ITERATIONS = 24


def sliver(axis: Axis, at: float) -> float:
    """Half the width of the interval that holds a discontinuity there."""
    return SLIVER * (abs(at) or min(filter(None, map(abs, [*axis.marks, *axis.breaks, *axis.steps])), default=1.0))


class Paths:
    """One path from each of `start`, good up to the time `end`, which is at most `horizon`.

    A path that ends because an axis reaches a value has that axis's position in `moving` as `stopped_by`, and the
    value in `stopped_at`. Other paths have -1. An axis stands still at the `ends` that are given for it; those
    at which a path starts so are `halted`. A path also ends just past any of the `levels`. It is cut short where
    an axis leaves the window that `windows` gives it, from the speeds of those that move.
    """

    def __init__(
        self,
        decision: Decision,
        start: Points,
        axes: Mapping[str, Axis],
        ends: Mapping[str, tuple[float, float]],
        horizon: Floats,
        tolerance: float = 1e-7,
        levels: Mapping[str, Iterable[float]] | None = None,
        windows: Callable[[Mapping[str, Floats]], Mapping[str, tuple[Floats, Floats]]] | None = None,
    ) -> None:
        assert decision.flow is not None
        self.start, self.flow, self.ends, self.horizon = start, decision.flow, ends, horizon
        self.speeds: dict[str, Floats] = {}
        self.halted: list[tuple[str, int]] = []
        for axis in decision.axes:
            if axis in self.flow.speeds:
                speed = np.array(np.broadcast_to(self.flow.speeds[axis].numbers(start), start.size))
                for side, heading in enumerate((speed < 0, speed > 0)):
                    if (axis, side) not in self.flow.limits:
                        halts = heading & (start[axis] >= ends[axis][1] if side else start[axis] <= ends[axis][0])
                        speed[halts] = 0.0
                        self.halted += [(axis, side)] * bool(halts.any())
                self.speeds[axis] = speed * ~self._held(axis, axes[axis], speed)
        driven = {axis for axis, speed in self.speeds.items() if speed.any()}
        self.moving = [
            axis for axis in self.speeds if axis in driven or self.flow.speeds[axis].reads & (driven - {axis})
        ]
        self._within = {axis: self._piece(axis, axes[axis], (levels or {}).get(axis, ())) for axis in self.moving}
        pieces = self._pieces = dict(self._within)
        for axis, (low, high) in windows({axis: self.speeds[axis] for axis in self.moving}).items() if windows else ():
            self._within[axis] = np.maximum(pieces[axis][0], low), np.minimum(pieces[axis][1], high)
        self.knots: Floats | None = None
        self.end, self.stopped_by = horizon.copy(), np.full(start.size, -1)
        self.stopped_at = np.zeros(start.size)
        if self._curved():
            self._integrate(horizon, tolerance)
        for number, axis in enumerate(self.moving):
            time, value = self._arrival(axis)
            first = time <= self.end * (1 + 4 * SLIVER)
            first &= np.isfinite(time) & ((self.stopped_by < 0) | (time < self.end * (1 - 4 * SLIVER)))
            self.end[first], self.stopped_by[first], self.stopped_at[first] = time[first], number, value[first]
            self.stopped_by[first & (value != pieces[axis][0]) & (value != pieces[axis][1])] = -1

    def _held(self, name: str, axis: Axis, speed: Floats) -> Bools:
        """Where the axis stands at a jump in its speed, with the drift on both sides towards it."""
        function, held = self.flow.speeds[name], np.zeros(len(speed), bool)
        for level in (function.breaks or {}).get(name, ()):
            if len(near := np.flatnonzero(np.abs(self.start[name] - level) <= 2 * sliver(axis, level))):
                across = self.start.take(near).updated({name: level + 3 * sliver(axis, level) * np.sign(speed[near])})
                held[near] = function.numbers(across, lenient=True) * speed[near] < 0
        return held

    def _piece(self, name: str, axis: Axis, levels: Iterable[float]) -> tuple[Floats, Floats]:
        """For each path, the nearest values below and above at which it must end."""
        breaks = sorted(
            {x for speed in self.flow.speeds.values() for x in (speed.breaks or {}).get(name, ())}.union(levels)
        )
        below = np.array([-math.inf, *(x - sliver(axis, x) for x in breaks)])
        above = np.array([*(x + sliver(axis, x) for x in breaks), math.inf])
        low, high = (
            below[np.searchsorted(below, self.start[name]) - 1],
            above[np.searchsorted(above, self.start[name], "right")],
        )
        return np.maximum(low, self.ends[name][0]), np.minimum(high, self.ends[name][1])

    def _velocity(self, path: Ints, places: Floats) -> Floats:
        """The speeds at `places`, which is axes by paths by points. They are read inside each path's piece."""
        inside = {}
        for axis, x in zip(self.moving, places, strict=True):
            low, high = (end[path, None] for end in self._pieces[axis])
            with np.errstate(invalid="ignore"):
                low, high = (
                    np.nan_to_num(end + way * 3 * SLIVER * abs(end), nan=-way * 1e300)
                    for end, way in ((low, 1), (high, -1))
                )
            inside[axis] = np.clip(
                x, np.minimum(low, self.start[axis][path, None]), np.maximum(high, self.start[axis][path, None])
            ).ravel()
        at = self.start.take(np.repeat(path, places.shape[2])).updated(inside)
        speeds = np.array(
            [np.broadcast_to(self.flow.speeds[a].numbers(at, lenient=True), at.size) for a in self.moving]
        )
        speeds = speeds.reshape(places.shape)
        for speed, axis in zip(speeds, self.moving, strict=True):
            x, still = self.start[axis][path], self.speeds[axis][path] == 0
            held = still & ((x <= self.ends[axis][0]) | (x >= self.ends[axis][1]))
            inwards = np.where(x <= self.ends[axis][0], 1.0, -1.0)[held, None]
            speed[held] = inwards * np.maximum(inwards * speed[held], 0.0)
        return speeds

    def _curved(self) -> bool:
        if not any(self.flow.speeds[axis].reads & set(self.moving) for axis in self.moving):
            return False
        origin, speeds = (np.array([each[axis] for axis in self.moving]) for each in (self.start, self.speeds))
        ahead = origin[:, :, None] + speeds[:, :, None] * self._first_step()[:, None] * np.array([0.1, 7.0, 1e3, 1e6])
        return not np.all(self._velocity(np.arange(self.start.size), ahead) == speeds[:, :, None])

    def _first_step(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            times = np.array([np.abs(self.start[axis] / self.speeds[axis]) for axis in self.moving])
        step = np.where(times > 0, times, np.inf).min(axis=0) / 4
        return np.where(np.isfinite(step), step, 1.0)

    def _integrate(self, horizon: Floats, tolerance: float) -> None:
        """Gauss collocation with a step for each path, its equations solved by Picard's iteration."""
        rule, count = gauss(6), self.start.size
        place = np.array([self.start[axis] for axis in self.moving])
        low, high = (np.array([self._within[axis][side] for axis in self.moving]) for side in (0, 1))
        self.knots = np.full((count, _MAX_STEPS + 1), np.inf)
        self.knots[:, 0] = 0.0
        self._places = np.repeat(place[:, :, None], _MAX_STEPS, axis=2)
        self._moves = np.zeros((*self._places.shape, 6))
        step, taken, going = self._first_step(), np.zeros(count, np.intp), np.flatnonzero(horizon > 0)
        for _ in range(5 * _MAX_STEPS):
            if not len(going):
                break
            h = np.minimum(step[going], horizon[going] - self.knots[going, taken[going]])
            here = place[:, going, None]
            moves = np.repeat(self._velocity(going, here), 6, axis=2) * h[:, None]
            with np.errstate(all="ignore"):
                for _ in range(_PICARD_ITERATIONS):
                    before, moves = moves, self._velocity(going, here + moves @ rule.integral.T) * h[:, None]
                    allowed = tolerance * np.abs(moves).max(axis=2) + 1e-15 * np.abs(here[..., 0])
                    change = np.abs(moves - before).max(axis=2)
                    if np.all(~(change > allowed / 100)):
                        break
                excess = np.maximum(change * 10, unresolved(moves, rule.tail) / 100) / np.maximum(allowed, 1e-300)
            excess = np.nan_to_num(excess.max(axis=0), nan=1e9)
            step[going] = h * np.clip(0.8 * np.maximum(excess, 1e-9) ** -0.2, 1 / 16, 16)
            good, moves = going[excess <= 1], moves[:, excess <= 1]
            self._places[:, good, taken[good]], self._moves[:, good, taken[good]] = place[:, good], moves
            place[:, good] += moves @ rule.weights
            self.knots[good, taken[good] + 1] = self.knots[good, taken[good]] + h[excess <= 1]
            taken[good] += 1
            now, x = self.knots[going, taken[going]], place[:, going]
            out = ((x < low[:, going]) | (x > high[:, going])).any(axis=0)
            going = going[~out & (taken[going] < _MAX_STEPS) & (now < horizon[going] * (1 - SLIVER)) & (now < 1e15)]
        self._last = np.maximum(taken - 1, 0)
        reached = self.knots[np.arange(count), taken]
        self.end = np.where(reached >= horizon * (1 - SLIVER), horizon, reached)

    def _arrival(self, axis: str) -> tuple[Floats, Floats]:
        """When each path brings the axis to an end of its piece, and that end."""
        (low, high), x, speed = self._within[axis], self.start[axis], self.speeds[axis]
        if self.knots is None:
            value = np.where(speed > 0, high, low)
            return np.maximum(np.divide(value - x, speed, out=np.full(len(x), np.inf), where=speed != 0), 0.0), value
        final = self.position(axis, np.arange(len(x)), self.end)
        time, value, path = (
            np.full(len(x), np.inf),
            np.where(final > high, high, low),
            np.flatnonzero((final > high) | (final < low)),
        )
        time[path] = first_true(
            lambda which, t: (
                (self.position(axis, path[which], t) - value[path[which]]) * (final - value)[path[which]] >= 0
            ),
            np.zeros(len(path)),
            self.end[path],
            56,
        )
        return time, value

    def position(self, axis: str, path: Ints, time: Floats) -> Floats:
        if self.knots is None:
            return self.start[axis][path] + self.speeds[axis][path] * time
        step, top = np.zeros(len(path), np.intp), self._last[path]
        while (step < top).any():
            middle = (step + top + 1) // 2
            later = self.knots[path, middle] <= time
            step, top = np.where(later, middle, step), np.where(later, top, middle - 1)
        length = self.knots[path, step + 1] - self.knots[path, step]  # near a singular speed it may round to 0
        share = (time - self.knots[path, step]) / np.where(length > 0, length, np.inf)
        number = self.moving.index(axis)
        return self._places[number, path, step] + (gauss(6).primitive(share) * self._moves[number, path, step]).sum(
            axis=1
        )

    def at(self, path: Ints, time: Floats) -> Points:
        moved = {axis: np.clip(self.position(axis, path, time), *self.ends[axis]) for axis in self.moving}
        return self.start.only(self.start.coordinates.keys() - moved.keys()).take(path).updated(moved)

    def arrivals(self, path: Ints) -> list[tuple[Ints, Points, tuple[str, int] | None]]:
        """The ends of some paths, in groups. Each has the limit that it met, if any, and its last axis fixed."""
        found = []
        for number, members in groups(self.stopped_by[path]) if len(path) else ():
            for value, some in groups(self.stopped_at[path[members]] * (number >= 0)):
                own = path[members[some]]
                at, limit = self.at(own, self.end[own]), None
                if number >= 0:
                    axis = self.moving[number]
                    at = at.updated({axis: value})
                    limit = next(((axis, side) for side in (0, 1) if value == self.ends[axis][side]), None)
                found.append((own, at, limit if limit in self.flow.limits else None))
        return found


def first_true(holds: Callable[[Ints, Floats], Bools], low: Floats, high: Floats, bits: int) -> Floats:
    """A point just past where `holds(which, x)` turns true, between `low`, where it is false, and `high`."""
    return bracket(holds, low, high, bits)[1]


def root(rising: Callable[[Ints, Floats], Floats], low: Floats, high: Floats, bits: int) -> tuple[Floats, Floats]:
    """A narrow interval in which `rising(which, x)` turns positive or NaN, between `low` and `high`.

    The function may jump. Where it is smooth, inverse interpolation ends the search early.
    """
    goal = np.maximum((high - low) * 2.0**-bits, SLIVER * np.abs(low))
    low, high, going = low.copy(), high.copy(), np.arange(len(low))
    while len(going):
        shares, rows = np.linspace(0, 1, int(np.clip(600 / len(going), 4, 32)) + 1), np.arange(len(going))
        tried = low[going, None] + (high - low)[going, None] * shares
        tried[:, -1], inner = high[going], tried[:, 1:-1]
        found = rising(np.repeat(going, inner.shape[1]), inner.ravel()).reshape(inner.shape)
        before = np.where((found <= 0).all(axis=1), inner.shape[1], (found <= 0).argmin(axis=1))
        narrowed = tried[rows, before + 1] - tried[rows, before] < (high - low)[going]
        low[going], high[going] = tried[rows, before], tried[rows, before + 1]
        if inner.shape[1] >= 4:
            near = np.clip(before - 2, 0, inner.shape[1] - 4)[:, None] + np.arange(4)
            guess, doubt = _inverse_interpolation(inner[rows[:, None], near], found[rows[:, None], near])
            sure = (
                (2 * doubt <= np.maximum(goal[going], 1e-10 * np.abs(guess)))
                & (guess >= low[going])
                & (guess <= high[going])
            )
            low[going[sure]], high[going[sure]] = guess[sure] - doubt[sure], guess[sure] + doubt[sure]
        going = going[narrowed & ((high - low)[going] > goal[going])]
    return low, high


def _inverse_interpolation(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """For each row of four points, the x at y = 0 by Neville's scheme, and how far the two parabolas differ there."""
    with np.errstate(all="ignore"):
        origin, level = x[:, 0], x - x[:, :1]
        for order in (1, 2, 3):
            lower, left, right = level, y[:, :-order], y[:, order:]
            level = (right * lower[:, :-1] - left * lower[:, 1:]) / (right - left)
        steps = np.diff(y)
        smooth = 2 * steps.min(axis=1) > steps.max(axis=1)
        return origin + level[:, 0], np.where(smooth, np.abs(lower[:, 1] - lower[:, 0]), np.inf)


def bracket(holds: Callable[[Ints, Floats], Bools], low: Floats, high: Floats, bits: int) -> tuple[Floats, Floats]:
    """The same with the point just before it. Few searches take more points at a time, since calls cost most."""
    if not len(low):
        return low, high
    per_pass = int(np.clip(math.log2(600 / len(low)), 1, 5))
    shares, rows = np.linspace(0, 1, 2**per_pass + 1), np.arange(len(low))
    for _ in range(-(-bits // per_pass)):
        tried = low[:, None] + (high - low)[:, None] * shares
        tried[:, -1] = high
        truth = holds(np.repeat(rows, len(shares) - 2), tried[:, 1:-1].ravel()).reshape(len(low), -1)
        before = np.where(truth.any(axis=1), truth.argmax(axis=1), truth.shape[1])
        low, high = tried[rows, before], tried[rows, before + 1]
    return low, high
