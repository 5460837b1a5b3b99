"""The sections of a spec that describe a distribution or a wear process, by parameters or by data."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, field_validator, model_validator

from discretize import distributions, fitting
from discretize.distributions import Distribution
from discretize.distributions.phases import MAX_PHASES
from experiments.schema import Count, DataFile, NonNegative, Positive, Probability, Section
from experiments.wording import suggestion

MAX_PARTS = 200
MAX_NESTING = 8

Column = Annotated[str, Field(strict=True, min_length=1)]

_FORMS: dict[str, list[tuple[str, ...]]] = {
    "constant": [("value",)],
    "exponential": [("mean",), ("rate",), ("data",)],
    "gamma": [("mean", "cv2"), ("shape", "scale"), ("data",)],
    "weibull": [("mean", "cv2"), ("shape", "scale"), ("data",)],
    "erlang": [("phases", "mean")],
    "lognormal": [("mean", "cv2"), ("data",)],
    "uniform": [("low", "high")],
    "discrete": [("values", "probabilities")],
    "coxian": [("rates", "continue")],
    "mixture": [("weights", "parts")],
    "empirical": [("data",), ("values",)],
}


class DistributionSpec(Section):
    """A table with a `family` and its keys, a number, or from Python anything that `discretize.distribution` takes."""

    family: str
    value: NonNegative | None = None
    mean: Positive | None = None
    rate: Positive | None = None
    cv2: NonNegative | None = None
    shape: Positive | None = None
    scale: Positive | None = None
    phases: Annotated[Count, Field(le=10**9)] | None = None
    low: NonNegative | None = None
    high: NonNegative | None = None
    values: list[NonNegative] | None = None
    probabilities: list[NonNegative] | None = None
    rates: Annotated[list[Positive], Field(min_length=1, max_length=MAX_PHASES)] | None = None
    proceed: list[Probability] | None = Field(None, alias="continue")
    weights: list[NonNegative] | None = None
    parts: "list[DistributionSpec] | None" = None
    data: DataFile | None = None
    time: Column = "time"
    event: Column | None = None
    entry: Column | None = None
    count: Column | None = None

    @cached_property
    def distribution(self) -> Distribution:
        arguments = {name: value for name, value in self if name in self.model_fields_set - {"family"}}
        if self.family == "coxian" and len(self.rates or ()) == 1:
            arguments.setdefault("proceed", [])
        keys = ["continue" if name == "proceed" else name for name in arguments]
        _check_keys(f'family "{self.family}"', keys, _FORMS[self.family], ("time", "event", "entry", "count"))
        if self.sample:
            return self.fit.distribution if self.fit else self.sample.empirical()
        if self.parts:
            arguments["parts"] = [part.distribution for part in self.parts]
        return getattr(distributions, self.family)(**arguments)

    @cached_property
    def sample(self) -> fitting.Lifetimes | None:
        """The records in `data`."""
        return fitting.Lifetimes.read(self.data, self.time, self.event, self.entry, self.count) if self.data else None

    @cached_property
    def fit(self) -> fitting.LifetimeFit | None:
        return fitting.fit_lifetimes(self.family, self.sample) if self.sample and self.family != "empirical" else None

    def refitted(self, sample: fitting.Lifetimes) -> dict[str, Any]:
        """The section that other records would amount to."""
        if self.fit:
            return {"family": self.family, **fitting.fit_lifetimes(self.family, sample).parameters}
        values, probabilities = sample.empirical().atoms
        return {"family": "discrete", "values": values, "probabilities": probabilities}

    @field_validator("family")
    @classmethod
    def _known(cls, family: str) -> str:
        if family.lower() not in _FORMS:
            raise ValueError(f"there is no such family; {suggestion(family, _FORMS, 'families')}")
        return family.lower()

    @model_validator(mode="wrap")
    @classmethod
    def _from_anything(cls, given: Any, as_table: ModelWrapValidatorHandler[Self]) -> Self:
        if isinstance(given, str | bool | list):
            raise ValueError('must be a number, or a table such as { family = "exponential", mean = 10 }')
        if isinstance(given, Mapping):
            _check_size(given)
            spec = as_table(given)
            _ = spec.distribution  # so that a fault in it is reported under this key
            return spec
        if not isinstance(given, cls):
            found = distributions.distribution(given)
            given = cls.model_construct(family="given")
            vars(given)["distribution"] = found
        return given


class GammaWear(Section):
    """A gamma process, by its `shape_rate` and `scale` or fitted to readings in `data`."""

    process: Literal["gamma"] = "gamma"
    failure_level: Positive
    shape_rate: Positive | None = None
    scale: Positive | None = None
    data: DataFile | None = None
    unit: Column = "unit"
    time: Column = "time"
    level: Column = "level"

    @cached_property
    def sample(self) -> fitting.Increments | None:
        """The readings in `data`."""
        return fitting.Increments.read(self.data, self.unit, self.time, self.level) if self.data else None

    @cached_property
    def fit(self) -> fitting.WearFit | None:
        return fitting.fit_increments(self.sample) if self.sample else None

    @cached_property
    def parameters(self) -> tuple[float, float]:
        """The shape rate and the scale, given or fitted."""
        found = self.fit.parameters if self.fit else vars(self)
        return found["shape_rate"], found["scale"]

    def refitted(self, sample: fitting.Increments) -> dict[str, Any]:
        """The section that other readings would amount to."""
        return {"process": "gamma", "failure_level": self.failure_level, **fitting.fit_increments(sample).parameters}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        keys = sorted(self.model_fields_set - {"process", "failure_level"})
        _check_keys("a gamma process", keys, [("shape_rate", "scale"), ("data",)], ("unit", "time", "level"))
        _ = self.parameters  # so that a fault in the data is reported under this key
        return self


def _check_keys(what: str, keys: Sequence[str], forms: Sequence[Sequence[str]], columns: Sequence[str]) -> None:
    """`keys` must be one of the `forms`, and may name `columns` only beside `data`."""
    given = [key for key in keys if "data" not in keys or key not in columns]
    nearest = max(forms, key=lambda form: len({*form} & {*given}))
    faults = [f"{key} does not belong" for key in given if key not in nearest]
    faults += [f"{key} is missing" for key in nearest if key not in given]
    if faults:
        raise ValueError(f"{faults[0]}; {what} takes {', or '.join(' and '.join(form) for form in forms)}")


def _check_size(table: Mapping[str, Any]) -> None:
    """Refuse too large a mixture before any of it is built."""
    level, parts, phases = [table], 0, 0
    for _ in range(MAX_NESTING + 1):
        inner = [part for each in level if isinstance(each.get("parts"), list) for part in each["parts"]]
        phases += sum(len(each["rates"]) for each in level if isinstance(each.get("rates"), list))
        level, parts = [part for part in inner if isinstance(part, Mapping)], parts + len(inner)
        if parts > MAX_PARTS or phases > MAX_PHASES:
            raise ValueError(f"a distribution may have {MAX_PARTS} parts and {MAX_PHASES} phases in all; use fewer")
        if not inner:
            return
    raise ValueError(f"mixtures are nested more than {MAX_NESTING} deep; list their parts in one mixture")
