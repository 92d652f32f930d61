"""Fitting from Python."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.api import Filter
from streamfilter.api.arrays import as_batch, first_refusal
from streamfilter.engine import ModelStreams
from streamfilter.engine.streams import failures
from streamfilter.errors import UsageError
from streamfilter.jit import Floats
from streamfilter.learning.dataset import Dataset
from streamfilter.learning.mle.fit import maximum_likelihood
from streamfilter.learning.mle.warnings import explosive


@dataclass(frozen=True, kw_only=True)
class Fit:
    filter: Filter
    """With the fitted settings, and no streams yet."""
    settings: dict[str, Any]
    """Those that were estimated, each in the form that it was given."""
    standard_errors: dict[str, Floats]
    """NaN for a number that is at a boundary or is not identified."""
    loglik: float
    aic: float
    warnings: list[str]


def fit(
    filter: Filter,
    y: ArrayLike,
    *,
    estimate: Sequence[str] | None = None,
    stream: str | Sequence[str] = "default",
    t: ArrayLike | None = None,
    sensor: str | Sequence[str] | None = None,
    x: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
) -> Fit:
    """Fit the settings in `estimate`, by default the filter's own list, by maximum likelihood.

    The readings are as for `Filter.run`. They are filtered from the prior, and `filter` is left as it was.
    """
    model = filter._streams.model
    streams = ModelStreams(model if estimate is None else model.replace(estimate=estimate))
    batch = as_batch(streams, y, stream, t, sensor, x, variance, exposure, trials)
    admitted = streams.sensor_names and [streams.sensor_names[slot] for slot in batch.slots.tolist()]
    dataset = Dataset(streams.model, batch, list(streams.slots), np.arange(len(batch.slots)), admitted)
    try:
        found = maximum_likelihood(dataset)
    except UsageError:
        if not explosive(model) and (refused := failures(dataset.filter(model))):
            raise first_refusal(refused) from None
        raise
    table = streams.model.table | found.settings
    return Fit(
        filter=Filter(**table, covariance="full" if filter._cov else "diagonal", _folder=model.folder),
        settings=found.settings,
        standard_errors=found.standard_errors,
        loglik=found.loglik,
        aic=found.aic,
        warnings=found.warnings,
    )
