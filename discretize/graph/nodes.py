"""The two kinds of node. A node is a discrete state, and has continuous coordinates on its live axes.

At a `Jump` the state changes by chance, maybe after an amount is chosen. At a `Decision` one of some options is
taken, or else the state follows a `Flow` until an event, a level or a later decision ends that.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from discretize.distributions import Distribution
from discretize.graph.functions import Bound
from discretize.graph.laws import Law, law
from discretize.graph.points import Coordinates, Points
from mdp.arrays import Bools, Floats, Ints
from mdp.errors import InputError

COST = "cost"
"""The name of the amount that is minimised. Rewards are negative costs, and every other name is a measure."""

WAIT, STEP = "wait", "step"

SETTLING = "the state"
"""The place of a jump that only tests conditions, to find what comes next."""

Amounts = Mapping[str, Floats | float]


class UnexploredError(Exception):
    """A node was met that exploration missed. The jump that led there has a new probe, so explore again."""


@dataclass(frozen=True)
class Outcome:
    """At the states numbered `index`, with `probability`: pay `amounts`, let `time` pass at `rates`, go to `target`.

    `sets` holds the coordinates that change. A target of None ends the process.
    """

    index: Ints
    target: "Node | None"
    sets: Coordinates = field(default_factory=dict)
    probability: Floats | float = 1.0
    amounts: Amounts = field(default_factory=dict)
    time: Floats | float = 0.0
    rates: Amounts = field(default_factory=dict)


@dataclass(frozen=True)
class Draw:
    name: str
    source: Bound

    def laws(self, at: Points) -> list[tuple[Ints, Law | Floats]]:
        """The states that share each law. A law that is sure may come as its value at each of them."""
        found: list[tuple[Ints, Law | Floats]] = []
        for index, value in self.source.branches(at):
            try:
                found.append((index, value.astype(float) if isinstance(value, np.ndarray) else law(value)))
            except InputError as error:
                raise self.source.fault(str(error), at.one(index[0])) from None
        return found


@dataclass(frozen=True)
class Amount:
    """A number that is chosen, with an action, between two bounds."""

    action: str
    name: str
    low: Bound
    high: Bound

    def bounds(self, at: Points) -> tuple[Floats, Floats]:
        low, high = (np.broadcast_to(end.numbers(at, lenient=True), at.size) for end in (self.low, self.high))
        if (wrong := ~((low <= high) & (low < math.inf) & (high > -math.inf))).any():
            first = int(wrong.argmax())
            raise self.low.fault(
                f"no amount lies from {low[first]:g} to {high[first]:g}; widen that, or rule the action out by `when`",
                at.one(first),
            )
        return low, high


@dataclass(eq=False)
class Node:
    """`state` holds the discrete variables, and `axes` the continuous ones on which the future depends."""

    place: str
    state: Mapping[str, Any]
    axes: tuple[str, ...] = field(default=(), init=False)


@dataclass(eq=False)
class Jump(Node):
    """`outcomes` takes points that hold the amount and the draws too, and calls only the `functions`.

    It matters only where `allowed` holds and none of `never` does and, if it `moves` one axis, where that is live.
    `adds` is `(axis, factor, relative)` if all that it does is to add a multiple of its draw to that axis, or else to
    set it so. `probes` are states, with their amounts and draws, that lead where exploration would not by itself.
    Jumps of one `kind` differ only in their step of a horizon, in the functions that they `pay`, and in the `factor`
    on those.
    """

    outcomes: Callable[[Points], list[Outcome]]
    functions: Sequence[Bound] = ()
    draws: Sequence[Draw] = ()
    amount: Amount | None = None
    allowed: Bound | None = None
    moves: str | None = None
    adds: tuple[str, float, bool] | None = None
    never: Sequence[Bound] = ()
    probes: list[Mapping[str, float]] = field(default_factory=list)
    kind: Hashable = None
    pays: Hashable = ()
    factor: float = 1.0

    def __post_init__(self) -> None:
        bounds = [self.amount.low, self.amount.high] if self.amount else []
        self.functions = [*self.functions, *(draw.source for draw in self.draws), *bounds]
        own = {draw.name for draw in self.draws} | ({self.amount.name} if self.amount else set())
        self.reads = frozenset().union(*(function.reads for function in self.functions)) - own
        self.static = not (self.reads or own)
        if self.static:
            self._outcomes, self.outcomes = self.outcomes, self._remembered

    @cached_property
    def _at_one(self) -> list[Outcome]:
        return self._outcomes(Points(1, {}))

    def _remembered(self, at: Points) -> list[Outcome]:
        return self._at_one if at.size == 1 else self._outcomes(at)

    def possible(self, at: Points) -> Bools:
        found = self.allowed.holds(at) if self.allowed else np.ones(at.size, bool)
        for condition in self.never:
            found &= ~condition.holds(at) if condition.reads <= at.coordinates.keys() else True
        return found


@dataclass(frozen=True)
class Event:
    """It comes at `rate`, or when the axis `clock` reaches a draw from `law`.

    If it stands for all the jumps of a gamma process with constant parameters, `gamma` is its shape rate and scale.
    """

    target: Node
    rate: Bound | None = None
    clock: str | None = None
    law: Distribution | None = None
    gamma: tuple[float, float] | None = None


@dataclass(frozen=True)
class Flow:
    """The axes move at `speeds`, and `rates` accrue as sums of functions, each with its factor.

    An axis that reaches a side (0 low, 1 high) named in `limits` leads to that node; at any other end it stops.
    Leaving the decision's domain, or where it is `allowed`, leads to `exit`. `pace` is the time that passes per unit of
    flow, if not 1.
    """

    speeds: Mapping[str, Bound]
    events: Sequence[Event]
    rates: Mapping[str, Sequence[tuple[float, Bound]]]
    limits: Mapping[tuple[str, int], Node] = field(default_factory=dict)
    exit: Node | None = None
    pace: Bound | None = None
    name: str = WAIT
    allowed: Bound | None = None

    def accruing(self, at: Points) -> dict[str, Floats | float]:
        return summed(self.rates, at)


def summed(terms: Mapping[str, Sequence[tuple[float, Bound]]], at: Points, lenient: bool = False) -> dict[str, Any]:
    return {
        name: sum(factor * function.numbers(at, lenient=lenient) for factor, function in parts)
        for name, parts in terms.items()
    }


@dataclass(frozen=True)
class Option:
    """One that comes only `later` may end the flow, but not at once, which would only pass the choice on."""

    name: str
    target: Node
    allowed: Bound | None = None
    later: bool = False
    instant: bool = False

    def open(self, at: Points) -> Bools:
        return np.ones(at.size, bool) if self.allowed is None else self.allowed.holds(at)


@dataclass(eq=False)
class Decision(Node):
    """The node applies where each condition in `domain` has its given truth. `moment` names the event just past.

    `build` gives the options and the flow when they are first needed, so that nodes can refer to one another. Where an
    action must be taken only because nothing would happen otherwise, `resting` is what staying for ever would accrue.
    """

    build: Callable[[], tuple[Sequence[Option], Flow | None]]
    moment: str | None = None
    domain: Sequence[tuple[Bound, bool]] = ()
    resting: Flow | None = field(default=None, init=False, repr=False)
    _built: Any = field(default=None, init=False, repr=False)

    @property
    def options(self) -> Sequence[Option]:
        self._built = self._built or self.build()
        return self._built[0]

    @property
    def flow(self) -> Flow | None:
        self._built = self._built or self.build()
        return self._built[1]

    def rebuild(self, flow: Flow) -> None:
        self._built = self.options, flow

    @property
    def names(self) -> list[str]:
        """What can be chosen here: each option, and last to follow the flow."""
        return [option.name for option in self.options] + ([self.flow.name] if self.flow else [])

    @property
    def events(self) -> list[Event]:
        """The flow's events, but for the wear of an axis that is not live."""
        events = self.flow.events if self.flow else ()
        return [event for event in events if getattr(event.target, "moves", None) in (None, *self.axes)]

    def holds(self, at: Points) -> Bools:
        inside = np.ones(at.size, bool)
        for condition, truth in self.domain:
            inside &= condition.holds(at) == truth
        return inside

    @property
    def watches(self) -> bool:
        """Whether some condition can end the flow."""
        return bool(self.domain or (self.flow and self.flow.allowed))

    def may_wait(self, at: Points) -> Bools:
        if self.flow is None:
            return np.zeros(at.size, bool)
        return self.holds(at) & (self.flow.allowed.holds(at) if self.flow.allowed else True)


class Chooser(Protocol):
    """A rule, as the discretisation and the simulator ask it."""

    def choose(self, decision: Decision, at: Points) -> Ints:
        """The position in `decision.names` of what is chosen at each state."""

    def amount(self, jump: Jump, at: Points) -> Floats:
        """The amount that is chosen at each state."""

    def levels(self, decision: Decision) -> Mapping[str, Sequence[float]]:
        """By axis, the values at which the choice is known to change."""

    def is_exact(self, decision: Decision) -> bool:
        """Whether it changes nowhere else."""


@dataclass
class Axis:
    """A continuous variable: the ends that it cannot pass, and what exploration finds out about it.

    `marks` are values that it is set to, `reach` ones that draws bring it to, and `breaks` those at which a function
    jumps or bends. Those `inferred` from its values are not followed back through shifts. `open_ends` says on which
    sides it goes on beyond the marks. Rules may not look at a `hidden` axis.

    `steps` are typical changes, and `shifts` sure ones. It moves at most `generations` times before it is set afresh.
    It is `convolved` if a draw with a density moves it, and `timed` if it drifts for a sure time. `laws` are those of
    which it is the age, and `briefest` is the least mean of those that run beside them.

    One that `wears` moves by a stream of small jumps, which, if it `diffuses`, are a share of its usual `spread`, or go
    to the next point of a `lattice` if it has one. One that is a `chain` takes the values 0, 1, 2, ..., and moves among
    them at these rates.
    """

    low: float = -math.inf
    high: float = math.inf
    marks: set[float] = field(default_factory=set)
    breaks: set[float] = field(default_factory=set)
    reach: list[float] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    open_ends: list[bool] = field(default_factory=lambda: [False, False])
    laws: dict[Hashable, Distribution] = field(default_factory=dict)
    hidden: bool = False
    wears: bool = False
    diffuses: bool = False
    spread: float = 0.0
    lattice: Floats | None = None
    chain: Floats | None = None
    shifts: set[float] = field(default_factory=set)
    generations: float = math.inf
    inferred: set[float] = field(default_factory=set)
    briefest: float = math.inf
    convolved: bool = False
    timed: bool = False

    @property
    def hull(self) -> tuple[float, float]:
        values = [*self.marks, *self.breaks, *self.reach] or [min(max(0.0, self.low), self.high)]
        return min(values), max(values)

    @property
    def walks(self) -> bool:
        """Whether jumps of a size of their own move it, as they do a workload."""
        return bool(self.scale and (self.convolved or self.shifts) and not self.wears)

    @property
    def scale(self) -> float:
        """A length over which things change along the axis; 0 if nothing tells."""
        known = [*self.hull, *filter(math.isfinite, (self.low, self.high))]
        return max([max(known) - min(known), *(4 * step for step in self.steps)])


@dataclass(eq=False)
class Graph:
    """A process and its criterion: the average or, with `discount` or `total`, the expected sum from the start.

    `roots` are nodes whose rule is wanted at every state, reachable or not. `periods` names sets of nodes, by a test
    of their discrete state, whose unbroken stays are measured. `bounds` holds upper (1) and lower (-1) bounds on
    measures. `grain` is the relative size of the least jumps of wear. `variables` are the names that a rule may
    take, and `watched` gives those axes that a given rule looks at. A horizon has so many `steps`. `nodes` is
    filled in by exploration.
    """

    start: Node
    origin: Mapping[str, float]
    axes: dict[str, Axis]
    measures: Sequence[str] = ()
    discount: float = 0.0
    total: bool = False
    maximise: bool = False
    roots: Sequence[Node] = ()
    periods: Mapping[str, Callable[[Mapping[str, Any]], bool]] = field(default_factory=dict)
    bounds: Mapping[tuple[str, int], float] = field(default_factory=dict)
    grain: float = 1e-2
    variables: Sequence[str] = ()
    watched: Callable[[Node], frozenset[str]] | None = None
    steps: int = 0
    nodes: list[Node] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return max(len(node.axes) for node in self.nodes)

    def step(self, node: Node) -> int:
        """The steps of a horizon that come before a node; 0 with no horizon."""
        return node.state.get(STEP, self.steps) if self.steps else 0

    @property
    def has_chain_wear(self) -> bool:
        return any(self.axes[axis].chain is not None for node in self.nodes for axis in node.axes)

    @property
    def default_tolerance(self) -> float:
        return 1e-6 if self.dimension < 3 else 1e-4

    @property
    def stops_freely(self) -> bool:
        """Whether the moment of some action is chosen while the state moves."""
        return any(isinstance(n, Decision) and n.options and n.flow and n.flow.speeds for n in self.nodes)

    @property
    def columns(self) -> list[str]:
        return [COST, *self.measures]

    @property
    def steers_a_diffusion(self) -> bool:
        """Whether an action may be taken at any moment while an axis diffuses."""
        waits = (node for node in self.nodes if isinstance(node, Decision) and node.flow and node.options)
        return any(self.axes[axis].diffuses for node in waits for axis in node.axes)
