"""A policy in the user's own terms: regions along an axis, a lottery, or a map over two axes."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mdp.arrays import Floats, Ints


class Drawn:
    """In a notebook a rule shows as its words and its picture."""

    def _repr_html_(self: Any) -> str:
        from policies.plots import plot

        words, picture = html.escape(str(self)), plot(self).uri()
        tag = "pre" if "\n" in words else "p"
        return (
            f'<{tag} class="tex2jax_ignore mathjax_ignore">{words}</{tag}><img src="{picture}" alt="Plot of the rule">'
        )


@dataclass(frozen=True)
class Regions(Drawn):
    """One decision along one variable: `actions[i]` is taken between `boundaries[i - 1]` and `boundaries[i]`.

    Parameters
    ----------
    axis : str
        The variable's name.
    actions : tuple of str
        One for each region, in order.
    boundaries, errors : tuple of float, optional
        Where the regions meet, and how far each of those may be off.
    discrete : bool
        If so, a boundary is the first level of the region above it. If not, it belongs to the region below.
    points : array, optional
        The values at which `advantage` is given.
    advantage : dict of array, optional
        Each action's gap at `points`: how much worse it is than the best action there.

    Examples
    --------
    >>> from policies import Regions
    >>> rule = Regions("wear", ("run", "replace"), (6.0,))
    >>> rule.structure, rule.where("replace"), rule.region([2, 7]).tolist()
    ('control-limit', 'when wear is above 6.0000', [0, 1])
    """

    kind: ClassVar[str] = "regions"
    axis: str
    actions: tuple[str, ...]
    boundaries: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    discrete: bool = False
    points: Floats | None = field(default=None, repr=False, compare=False)
    advantage: Mapping[str, Floats] = field(default_factory=dict, repr=False, compare=False)

    @property
    def structure(self) -> str:
        """One of "constant", "control-limit" (two regions) and "regions"."""
        return {1: "constant", 2: "control-limit"}.get(len(self.actions), "regions")

    def region(self, points: ArrayLike) -> Ints:
        """The number of the region that holds each point."""
        return np.searchsorted(self.boundaries, np.asarray(points), side="right" if self.discrete else "left")

    def where(self, action: str) -> str:
        """Where `action` is taken, in words: "when work is in (98.96, 214.37] or above 261.40", "always", "never"."""
        if action not in self.actions:
            return "never"
        if not self.boundaries:
            return "always"
        ends = [None, *self._numerals(), None]
        spans = [self._span(ends[i], ends[i + 1]) for i, taken in enumerate(self.actions) if taken == action]
        listed = spans[0] if len(spans) == 1 else f"{', '.join(spans[:-1])} or {spans[-1]}"
        return f"when {self.axis} is {listed}"

    def _numerals(self) -> list[str]:
        """The boundaries to common decimals: five digits of the largest, and at least three of the smallest.

        Far from 0, there are also three of their spread, or of the stretch on which the rule was read.
        """
        if self.discrete:
            return [f"{boundary:.12g}" for boundary in self.boundaries]
        sizes = np.floor(np.log10([abs(boundary) for boundary in self.boundaries if boundary] or [1.0]))
        spread = np.ptp(self.boundaries or 0.0)
        if spread <= max(sum(self.errors), 1e-9 * 10 ** sizes.max()):
            read = self.points is not None and len(self.points)
            spread = np.ptp(np.quantile(self.points, [0.25, 0.75])) if read else 0.0  # type: ignore[arg-type]
        finest = np.floor(np.log10(spread)) if spread else sizes.max()
        if sizes.min() < -4 or sizes.max() > 9:
            return [f"{boundary:.{int(max(5, 3 + sizes.max() - finest))}g}" for boundary in self.boundaries]
        decimals = int(max(4 - sizes.max(), 2 - sizes.min(), 2 - finest, 0))
        return [f"{boundary:.{decimals}f}" for boundary in self.boundaries]

    def _span(self, low: str | None, high: str | None) -> str:
        if low is None:
            return f"below {high}" if self.discrete else f"at most {high}"
        if high is None:
            return f"at least {low}" if self.discrete else f"above {low}"
        if self.discrete and self._only_level(float(low), float(high)):
            return low
        return f"in [{low}, {high})" if self.discrete else f"in ({low}, {high}]"

    def _only_level(self, low: float, high: float) -> bool:
        if self.points is None:
            return low.is_integer() and high == low + 1
        return np.count_nonzero((low <= self.points) & (self.points < high)) == 1

    def to_json(self) -> dict[str, Any]:
        """The rule as it stands in the command's JSON."""
        return {
            "structure": self.structure,
            "axis": self.axis,
            "actions": list(self.actions),
            "boundaries": list(self.boundaries),
            "boundary_errors": list(self.errors or [0.0 if self.discrete else None] * len(self.boundaries)),
        }

    def __str__(self) -> str:
        return "; ".join(f"{action} {self.where(action)}" for action in dict.fromkeys(self.actions))


@dataclass(frozen=True)
class Lottery(Drawn):
    """One decision that draws its action at random.

    Parameters
    ----------
    actions : tuple of str
    probabilities : tuple of float
        One for each action.

    Examples
    --------
    >>> from policies import Lottery
    >>> print(Lottery(("run", "overhaul"), (0.75, 0.25)))
    run with probability 0.7500, overhaul with probability 0.2500
    """

    kind: ClassVar[str] = "lottery"
    actions: tuple[str, ...]
    probabilities: tuple[float, ...]

    @property
    def structure(self) -> str:
        """Either "randomised" or, if one action is sure, "constant"."""
        return "randomised" if np.count_nonzero(self.probabilities) > 1 else "constant"

    def to_json(self) -> dict[str, Any]:
        """The rule as it stands in the command's JSON."""
        return {"structure": self.structure, "actions": list(self.actions), "probabilities": list(self.probabilities)}

    def __str__(self) -> str:
        drawn = [(action, p) for action, p in zip(self.actions, self.probabilities, strict=True) if p]
        if len(drawn) == 1:
            return f"{drawn[0][0]} always"
        return ", ".join(f"{action} with probability {p:.4f}" for action, p in drawn)


@dataclass(frozen=True, eq=False)
class Plane(Drawn):
    """One decision over two variables: `actions[choice[i, j]]` is taken at `points[0][i]`, `points[1][j]`.

    `plane` makes one from costs, and has an example.

    Attributes
    ----------
    axes : (str, str)
        The variables' names.
    actions : tuple of str
    points : (array, array)
    choice : array of int
    curve : array or None
        If one switching curve splits two actions, its place on the second axis at each of `points[0]`, with
        `actions[0]` below it. It is infinite where the line holds one action only.
    trend : str or None
        Whether the curve is "increasing", "decreasing", "flat" or "not monotone".
    curve_error : float
        How far the curve may be off.
    """

    kind: ClassVar[str] = "plane"
    axes: tuple[str, str]
    actions: tuple[str, ...]
    points: tuple[Floats, Floats] = field(repr=False)
    choice: Ints = field(repr=False)
    curve: Floats | None = field(default=None, repr=False)
    trend: str | None = None
    curve_error: float = 0.0

    @property
    def monotone(self) -> bool:
        """Whether there is a switching curve that never rises, or never falls."""
        return self.trend in ("increasing", "decreasing", "flat")

    @property
    def structure(self) -> str:
        """One of "constant", "control-limit" (one switching curve) and "regions"."""
        if len(self.actions) == 1:
            return "constant"
        return "regions" if self.curve is None else "control-limit"

    def to_json(self) -> dict[str, Any]:
        """The rule as it stands in the command's JSON."""
        described: dict[str, Any] = {
            "structure": self.structure,
            "axes": list(self.axes),
            "actions": list(self.actions),
        }
        if self.curve is not None:
            crossed = np.isfinite(self.curve)
            curve = np.column_stack([self.points[0][crossed], self.curve[crossed]]).tolist()
            described |= {"curve": curve, "curve_error": self.curve_error, "monotone": self.monotone}
        return described

    def __str__(self) -> str:
        if len(self.actions) == 1:
            return f"{self.actions[0]} always"
        if self.curve is None:
            return f"{', '.join(self.actions)}, in regions of {self.axes[0]} and {self.axes[1]}"
        return f"{self.actions[1]} when {self.axes[1]} is above a curve that is {self.trend} in {self.axes[0]}"
