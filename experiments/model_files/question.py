"""What is asked of a model file, by the command's options or by a spec's keys."""

import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import StrictInt, StrictStr, model_validator

import mdp
from experiments.model_files.goals import goal_states
from experiments.schema import DataFile, Finite, Section, SystemSpec
from experiments.wording import quoted, suggestion
from mdp.arrays import Bools
from mdp.criteria import Criterion
from mdp.files.formats import TABLES
from mdp.tables.sources import ending

# The options that go with each criterion.
_OPTIONS = {
    "average": (),
    "discounted": ("discount", "discount_rate"),
    "finite": ("horizon", "discount"),
    "total": ("until",),
    "reach": ("until",),
}
_PLACEHOLDERS = {"discount": "F", "discount_rate": "R", "horizon": "N", "until": "LABEL"}


@dataclass(frozen=True)
class Question:
    """`source` is a file, or the text of a table. Messages name the options as a spec's keys if `in_spec`."""

    source: Path | str
    criterion: str | None = None
    discount: float | None = None
    discount_rate: float | None = None
    horizon: int | None = None
    until: str | None = None
    reward: str | int | None = None
    sense: Any = None
    in_spec: bool = False

    def __post_init__(self) -> None:
        if self.kind not in _OPTIONS:
            raise mdp.InputError(
                f"there is no criterion {quoted(self.kind)}; {suggestion(self.kind, _OPTIONS, 'criteria')}"
            )
        for option in _PLACEHOLDERS:
            if getattr(self, option) is not None and option not in _OPTIONS[self.kind]:
                fitting = " or ".join(kind for kind, options in _OPTIONS.items() if option in options)
                raise mdp.InputError(
                    f"{self._name(option)} goes with the {fitting} criterion, not with {self.kind}; drop one of them"
                )
        needed = _OPTIONS[self.kind][: 1 if self.kind == "finite" else None]
        if needed and sum(getattr(self, option) is not None for option in needed) != 1:
            wanted = " or ".join(
                self._name(option) + f" {_PLACEHOLDERS[option]}" * (not self.in_spec) for option in needed
            )
            raise mdp.InputError(f"the {self.kind} criterion needs {'either ' * (len(needed) > 1)}{wanted}")
        if self.kind == "reach" and self.reward is not None:
            raise mdp.InputError(f"{self._name('reward')} plays no part in a probability; drop it")
        if self.kind == "reach" and self.sense not in (None, "min", "max"):
            raise mdp.InputError(f'{self._name("sense")} is {quoted(self.sense)}, not "min" or "max"')
        if self.horizon is not None and self.horizon < 1:
            raise mdp.InputError(f"{self._name('horizon')} is {self.horizon}; give a number of steps, 1 or more")

    def _name(self, option: str) -> str:
        return option if self.in_spec else f"--{option.replace('_', '-')}"

    def setting(self, option: str, value: str) -> str:
        """An option and its value, as the user would write them."""
        return f"{option} = {quoted(value)}" if self.in_spec else f"{self._name(option)} {value}"

    @property
    def kind(self) -> str:
        """The criterion's name. If none is given, it is the one that the other options imply."""
        implied = {"total": self.until, "finite": self.horizon, "discounted": self.discount}
        otherwise = "average" if self.discount_rate is None else "discounted"
        return self.criterion or next((kind for kind, option in implied.items() if option is not None), otherwise)

    @property
    def is_table(self) -> bool:
        return isinstance(self.source, str) or ending(self.source) in TABLES

    def read(self, discount_rate: float | None = None) -> mdp.Model:
        source = io.StringIO(self.source) if isinstance(self.source, str) else self.source
        if self.kind == "reach":  # Any objective will do, and every model has its time.
            return mdp.read(source, "time", "min")
        return mdp.read(source, self.reward, self.sense, discount_rate=discount_rate)

    @cached_property
    def model(self) -> mdp.Model:
        return self.read(self.discount_rate and mdp.Discounted(rate=self.discount_rate).rate)

    @cached_property
    def goal(self) -> Bools:
        if self.until is None:
            return np.zeros(self.model.n_states, bool)
        return goal_states(self.model, self.until, self._name("until"))

    def objective(self) -> Criterion:
        if self.kind == "reach":
            return mdp.Reach(self.goal, maximise=self.sense != "min")
        if self.horizon is not None:
            return mdp.FiniteHorizon(self.horizon, factor=1.0 if self.discount is None else self.discount)
        if self.kind == "discounted":
            return mdp.Discounted(self.discount, self.discount_rate)
        return mdp.Total(until=self.goal) if self.kind == "total" else mdp.Average()


class Tradeoff(Section):
    minimise: StrictStr | tuple[StrictStr, ...] = ()
    maximise: StrictStr | tuple[StrictStr, ...] = ()


class Spec(SystemSpec):
    file: DataFile | None = None
    table: StrictStr | None = None
    criterion: Literal["average", "discounted", "finite", "total", "reach"] | None = None
    discount: Finite | None = None
    discount_rate: Finite | None = None
    horizon: StrictInt | None = None
    until: StrictStr | StrictInt | list[StrictStr | StrictInt] | None = None
    reward: StrictStr | StrictInt | None = None
    sense: Literal["min", "max"] | None = None
    at_least: dict[str, Finite] = {}  # noqa: RUF012 (pydantic copies a default)
    at_most: dict[str, Finite] = {}  # noqa: RUF012
    frontier: Tradeoff | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.file is None) == (self.table is None):
            raise ValueError('give either file = "model.csv" or the rows themselves as table')
        if self.question().kind != "average" and (self.at_least or self.at_most or self.frontier):
            raise ValueError('at_least, at_most and frontier are about long-run figures; set criterion = "average"')
        return self

    def question(self) -> Question:
        options = self.model_dump(include={"criterion", "discount", "discount_rate", "horizon", "reward", "sense"})
        goals = self.until if isinstance(self.until, list) else [self.until]
        until = None if self.until is None else ",".join(map(str, goals))
        return Question(self.file or self.table or "", until=until, in_spec=True, **options)
