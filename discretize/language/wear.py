"""Gamma and Wiener wear: over a known time as one draw, and watched all the time as a stream of small jumps.

A gamma process is a Poisson stream of jumps whose density is proportional to exp(-x / scale) / x. Those below a
threshold ε are replaced by jumps of ε / 2 with the same mean and variance, which is wrong by O(ε³). A Wiener process
becomes jumps of ±η with the same drift and variance, which is wrong by O(η²) since no jump passes a level. Both sizes
shrink as the grid is refined, so the reported error covers them.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from discretize import distributions
from discretize.graph.functions import Bound, Function, Varying
from discretize.graph.laws import GammaJumps, normal
from discretize.graph.nodes import Axis, Draw, Event, Jump, Node, Outcome
from discretize.graph.points import Points
from discretize.language.declarations import Wear
from discretize.language.effects import Binder
from mdp.arrays import Floats

_NOWHERE = Points(1, {})
_UNIFORM = Function(distributions.uniform(0, 1 - 1e-13), "a draw").bind({})


class Wearing:
    """One declaration of wear, with its functions."""

    def __init__(self, declared: Wear, axis: Axis, known: list[str]) -> None:
        self.name, self.gamma, self.axis = declared.variable, declared.gamma, axis
        if declared.chain is not None:
            axis.chain, axis.low, axis.high = declared.chain, 0.0, len(declared.chain) - 1.0
        kind = "gamma" if self.gamma else "wiener" if declared.chain is None else "chain"
        self.place = f'{kind}_wear of "{self.name}"'
        words = ("shape_rate", "scale") if self.gamma else ("drift", "deviation")
        self.rate = Function(declared.rate, f"{self.place}, {words[0]}", known)
        self.size = Function(declared.size, f"{self.place}, {words[1]}", known)
        self.when = Function(declared.when, f"{self.place}, when", known)

    @property
    def diffuses(self) -> bool:
        return not self.gamma and self.axis.chain is None

    def active(self, bind: Binder) -> bool:
        for function in (self.when, self.size) if self.gamma else (self.when,):
            if reads := bind(function).reads:
                raise bind(function).fault(
                    f"it takes {', '.join(sorted(reads))}; it may take discrete variables only", {}
                )
        idle = self.gamma and any(
            not (f := bind(each)).reads and f.numbers(_NOWHERE, 0) == 0 for each in (self.rate, self.size)
        )
        return bool(bind(self.when).value) and not idle

    def over(self, time: float, bind: Binder, state: dict, target: Node) -> Jump:
        """The wear of a time in which its parameters are constant."""
        rate, size = (
            float(bind(self.rate).numbers(_NOWHERE, 0 if self.gamma else -math.inf)),
            float(bind(self.size).numbers(_NOWHERE, 0)),
        )
        law = (
            distributions.gamma(shape=rate * time, scale=size)
            if self.gamma
            else normal(rate * time, size * math.sqrt(time))
        )
        return self._jump(state, target, lambda at: at["increment"], Function(law, self.place).bind({}))

    def _jump(self, state: dict, target: Node, move: Callable[[Points], Floats], law: Bound | None = None) -> Jump:
        def outcomes(at: Points) -> list[Outcome]:
            landed = np.clip(at[self.name] + move(at), self.axis.low, self.axis.high)
            return [Outcome(np.arange(at.size), target, {self.name: landed})]

        reading = Function(lambda _: 0.0, self.place, [self.name], positional=True).bind({})
        draws = [Draw("increment", law)] if law else []
        return Jump(
            self.place, state, outcomes, [reading], draws, moves=self.name, adds=(self.name, 1.0, True) if law else None
        )

    def events(
        self, bind: Binder, state: dict, target: Node, grain: Callable[[], float], speed: Bound | None
    ) -> list[Event]:
        """The jumps of watched wear. `grain()` is their least size, as a share of the axis's own scale.

        A diffusion takes in any further `speed` of its axis.
        """
        if self.axis.chain is not None:
            return self._chain(self.axis.chain, state, target)
        self.axis.wears, self.axis.diffuses = True, self.axis.diffuses or not self.gamma
        return (
            self._gamma(bind, state, target, grain) if self.gamma else self._wiener(bind, state, target, grain, speed)
        )

    def _length(self, otherwise: float) -> float:
        known = [*self.axis.marks, *self.axis.breaks]
        return max(known) - min(known) or otherwise

    def _rate(self, rate: Callable[[Points], Floats | float], reads: frozenset[str]) -> Bound:
        names = sorted(reads | {self.name})

        def given(*values: Floats) -> Floats | float:
            arrays = [np.atleast_1d(np.asarray(x, dtype=float)) for x in values]
            found = rate(Points(len(arrays[0]), dict(zip(names, arrays, strict=True))))
            return found if np.ndim(values[0]) else float(np.ravel(found)[0])

        return Function(given, self.place, names, positional=True).bind({})

    def _gamma(self, bind: Binder, state: dict, target: Node, grain: Callable[[], float]) -> list[Event]:
        shape_rate, scale = bind(self.rate), float(bind(self.size).numbers(_NOWHERE, 0))
        self.axis.steps.append(scale)

        def jumps() -> GammaJumps:
            return _gamma_jumps(scale, max(25 * grain() ** 2, grain() / 10) * min(scale, self._length(scale)))

        def rate(at: Points) -> Floats | float:
            return jumps().rate * shape_rate.numbers(at, 0)

        law = Varying(Function(jumps, self.place), {}, {})
        constant = Varying(Function(lambda: rate(_NOWHERE), self.place), {}, {})
        move = self._jump(state, target, lambda at: at["increment"], law)
        if shape_rate.reads:
            return [Event(move, self._rate(rate, shape_rate.reads))]
        return [Event(move, constant, gamma=(float(shape_rate.numbers(_NOWHERE, 0)), scale))]

    def _chain(self, rates: Floats, state: dict, target: Node) -> list[Event]:
        """A jump's level is found by inversion, from a uniform draw."""
        sums = rates.cumsum(axis=1)
        leaving = sums[:, -1].copy()
        shares = (sums / np.where(leaving > 0, leaving, 1.0)[:, None] + np.arange(len(rates))[:, None]).ravel()

        def change(at: Points) -> Floats:
            level = at[self.name]
            return np.searchsorted(shares, level + at["increment"], side="right") - level * (len(rates) + 1)

        move = self._jump(state, target, change, _UNIFORM)
        return [Event(move, self._rate(lambda at: leaving[at[self.name].astype(int)], frozenset()))]

    def _wiener(
        self, bind: Binder, state: dict, target: Node, grain: Callable[[], float], speed: Bound | None
    ) -> list[Event]:
        deviation, drift = bind(self.size), bind(self.rate)
        if speed is not None:
            own = drift
            drift = self._rate(lambda at: own.numbers(at, lenient=True) + speed.numbers(at), own.reads | speed.reads)

        def natural() -> float:
            """The distance from the start over which noise and drift are equally strong; infinite if there is none."""
            distances = 1.5 ** np.arange(-60.0, 70.0)
            x = np.clip(min(self.axis.marks, default=0.0) + distances, self.axis.low, self.axis.high)
            at = Points(len(x), dict.fromkeys(deviation.reads | drift.reads, x))
            strong = np.abs(drift.numbers(at, lenient=True)) * distances > deviation.numbers(at, lenient=True) ** 2
            return float(distances[strong.argmax()]) if strong.any() else math.inf

        balance, spans_zero = natural(), deviation.reads == {self.name} and self.axis.low < 0 < self.axis.high
        if spans_zero and not np.any(deviation.numbers(Points(1, {self.name: np.zeros(1)}), lenient=True)):
            self.axis.marks.add(0.0)  # noise that vanishes there, as a price's does, must not carry it across
        self.axis.steps += [balance] if 1e-10 < balance < math.inf else []

        def reach(at: Points) -> tuple[Floats, Floats]:
            """How far a jump goes down and up: by η, or to the next level if that is nearer."""
            axis, x = self.axis, at[self.name]
            length = axis.spread or self._length(next(iter(axis.steps), 1.0))
            if axis.lattice is None:
                step = grain() * min(length, max(balance, length / 30))
                levels = np.array(sorted({-math.inf, axis.low, *axis.breaks, axis.high, math.inf}))
            else:  # beyond a cut-off end lies one more cell like the last
                beyond = np.clip(2 * axis.lattice[[0, -1]] - axis.lattice[[1, -2]], axis.low, axis.high)
                step, levels = (
                    np.ptp(axis.lattice),
                    np.concatenate([[-np.inf, beyond[0]], axis.lattice, [beyond[1], np.inf]]),
                )
            below, above = levels[np.searchsorted(levels, x) - 1], levels[np.searchsorted(levels, x, "right")]
            # A jump ends a hair past its level, so that `wear > level` holds there as `>=` does.
            past = np.maximum(np.abs(x), 1e-3 * np.minimum(step, np.minimum(above - x, x - below)))
            past *= 2.0**-39 * (axis.lattice is None)
            # At an end of the axis the process is reflected.
            return np.minimum(step, x - below + past) * (x > axis.low), np.minimum(step, above - x + past) * (
                x < axis.high
            )

        def event(side: int) -> Event:
            def rate(at: Points) -> Floats:
                steps, variance, speed = reach(at), deviation.numbers(at, 0) ** 2, drift.numbers(at)
                central = variance + (2 * side - 1) * speed * steps[1 - side]
                opposite = variance - (2 * side - 1) * speed * steps[side]
                matched = np.maximum(central, 0.0) / (steps[side] * (steps[0] + steps[1]))
                # With little noise, the drift alone is matched.
                return np.where(steps[side] > 0, np.where(opposite < 0, np.abs(speed) / steps[side], matched), 0.0)

            move = self._jump(state, target, lambda at: (2 * side - 1) * reach(at)[side])
            return Event(move, self._rate(rate, deviation.reads | drift.reads))

        return [event(0), event(1)]


@lru_cache(maxsize=64)
def _gamma_jumps(scale: float, least: float) -> GammaJumps:
    mean, variance = special.gammainc([1, 2], least / scale) * [scale, scale**2]  # of the jumps below the threshold
    return GammaJumps(scale, least, small=variance / mean, small_rate=mean**2 / variance)
