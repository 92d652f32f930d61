"""What `Filter` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamfilter.jit import Floats, Ints


@dataclass(frozen=True)
class Moments:
    mean: Floats
    var: Floats
    cov: Floats | None = None
    """With `covariance="full"`."""


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """Fields are as in the posterior record, with NaN for what is undefined."""

    state: Moments
    signal: Moments
    forecast: Moments
    levels: Sequence[Moments] = ()
    offset: Moments | None = None
    rate: dict[str, Floats] | None = None


@dataclass(frozen=True, kw_only=True)
class Posterior(Estimates):
    """Of one reading, or of many with a leading axis on every field."""

    step: Ints
    innovation: Floats
    nis: Floats
    loglik: Floats
    scale: dict[str, Floats] | None = None
    flags: Sequence[Any] = ()


def as_objects(part: Any, rows: int | slice) -> Any:
    """Take `rows` from each array of a document, with `Moments` for each mean and variance."""
    if isinstance(part, list):
        return [as_objects(item, rows) for item in part]
    if not isinstance(part, dict):
        return part[rows]
    fields = {name: as_objects(value, rows) for name, value in part.items()}
    return Moments(**fields) if "var" in fields else fields
