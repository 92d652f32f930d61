"""What `Filter` returns."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamfilter.errors import UsageError
from streamfilter.extras import require
from streamfilter.jit import Floats, Ints

if TYPE_CHECKING:
    import pandas

Columns = dict[str, np.ndarray]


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

    def to_frame(self) -> "pandas.DataFrame":
        """Return the results as rows: one for each value, or in a forecast for each horizon and sensor."""
        if "_rows" not in vars(self):
            raise UsageError("to_frame() is for a result as Filter returned it")
        frame: pandas.DataFrame = require("pandas", "pandas", "to_frame()").DataFrame(vars(self)["_rows"]())
        return frame

    def _with_rows(self, rows: Callable[[], Columns]) -> Self:
        """Attach what makes the rows. It is not a field, so `asdict` and `repr` pass over it."""
        vars(self)["_rows"] = rows
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Make the rows now, since the model that makes them need not pickle."""
        state = vars(self)
        return state | {"_rows": functools.partial(dict, state["_rows"]())} if "_rows" in state else state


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
