"""The inputs of a spec that come from data, and how an answer shows them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from discretize.fitting import Fit, Increments, Lifetimes
from discretize.fitting.likelihood import CONFIDENCE
from experiments.answer import Answer, Table
from experiments.distributions import DistributionSpec, GammaWear
from experiments.wording import number

INTERVAL = f"{100 * CONFIDENCE:g}% interval"
CAVEAT = "the error leaves out their sampling error, which --bootstrap N measures"

Input = DistributionSpec | GammaWear


def from_data(section: Any, key: str = "") -> Iterator[tuple[str, Input, Lifetimes | Increments]]:
    """Each part of a validated spec that was read from a file, with its dotted key and its records."""
    if isinstance(section, Input) and section.sample:
        yield key, section, section.sample
    elif isinstance(section, BaseModel):
        for name, field in type(section).model_fields.items():
            yield from from_data(getattr(section, name), f"{key}.{field.alias or name}".lstrip("."))
    elif isinstance(section, list | tuple) and section and isinstance(section[0], BaseModel):
        for place, item in enumerate(section):
            yield from from_data(item, f"{key}.{place}")


def with_fitted_inputs(spec: BaseModel, answer: Answer) -> Answer:
    """The answer, with the parameters that were fitted for it, if any were."""
    described, rows = {}, []
    for key, section, sample in from_data(spec):
        fit = section.fit
        described[key] = fit_json(fit, sample) if fit else {"family": "empirical", **_counts(sample)}
        found = [(f"{fit.family} {name}", *estimate_cells(fit, name)) for name in fit.parameters] if fit else []
        first, *others = found or [("empirical", "", "", "")]
        rows += [(key, *first, str(sample)), *(("", *other, "") for other in others)]
    if not rows:
        return answer
    header = ("input", "parameter", "estimate", "standard error", INTERVAL, "data")
    table = Table(f"Inputs from data ({CAVEAT})", dict(zip(header, zip(*rows, strict=True), strict=True)))
    return replace(answer, tables={"fitted": table, **answer.tables}, extra={**answer.extra, "fitted": described})


def estimate_cells(fit: Fit, name: str) -> tuple[str, str, str]:
    low, high = fit.interval(name)
    return number(fit.estimates[name]), rounded(fit.standard_errors[name]), f"{rounded(low)} to {rounded(high)}"


def rounded(value: float) -> str:
    """Four digits, since a statistical figure seldom means more, but with no exponent for thousands."""
    return number(float(f"{value:.4g}"), 7)


def fit_json(fit: Fit, sample: Lifetimes | Increments) -> dict[str, Any]:
    return {
        "family": fit.family,
        **fit.estimates,
        "standard_errors": fit.standard_errors,
        "intervals": {name: fit.interval(name) for name in fit.estimates},
        "confidence": CONFIDENCE,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        **_counts(sample),
    }


def _counts(sample: Lifetimes | Increments) -> dict[str, int]:
    more = {"failures": sample.failures} if isinstance(sample, Lifetimes) else {"steps": len(sample.span)}
    return {"units": sample.units, **more}
