"""The numbers of a row: one value's estimate, forecast and level, with bounds, in the data's own units."""

from typing import NamedTuple

import numpy as np
from scipy import special

from streamfilter.filtering.buffers import NO_MATRIX, Band, Posteriors
from streamfilter.filtering.rates import Z95, rates
from streamfilter.filtering.statespace.system import GAUSSIAN, POISSON
from streamfilter.jit import Bytes, Floats, Ints
from streamfilter.models.model import Model

Interval = tuple[Floats, Floats, Floats]
"""A centre, and the ends of its central 95% interval."""


class Summary(NamedTuple):
    """NaN is undefined. Under a `transform` each centre is a median."""

    status: Bytes
    z: Floats
    estimate: Floats
    lower: Floats
    upper: Floats
    expected: Floats
    expected_lower: Floats
    expected_upper: Floats
    level: Floats
    level_lower: Floats
    level_upper: Floats


def summarise(
    model: Model, out: Posteriors, reading: Ints, sensor: Ints, exposure: Floats = NO_MATRIX
) -> Summary:
    """Describe the values at these pairs of indices. `exposure` is the batch's, for counts."""
    blocks, family = model.canonical.blocks, model.canonical.system.sensors.family
    size = exposure[reading, sensor] if len(exposure) else np.ones(len(reading))

    def posterior(output: Ints | int, is_level: bool = False) -> Interval:
        mean, var = out.mean[reading, output], out.var[reading, output]
        if family != GAUSSIAN:
            rate = rates(family, mean, var)
            return size * rate["mean"], size * rate["lower"], size * rate["upper"]
        half_width = _quantile(out, reading) * np.sqrt(var)
        if is_level:
            band = Band.table(out.band)[reading, 0]
            mean, half_width = (
                np.clip(mean, band["lowest"], band["highest"]),
                np.hypot(half_width, band["margin"]),
            )
        return _around(model, mean, half_width)

    estimate = posterior(blocks["noiseless"].start + sensor)
    level = estimate
    if "group" in blocks or len(out.band):
        level = posterior(blocks.get("group", blocks["noiseless"]).start, len(out.band) > 0)
    mean, var = out.forecast_mean[reading, sensor], out.forecast_var[reading, sensor]
    if family != GAUSSIAN:
        expected = _count_interval(family, mean, var, size)
    elif len(out.half_width):
        expected = _around(model, mean, out.half_width[reading, sensor])
    else:
        expected = _around(model, mean, _quantile(out, reading, out.degrees[reading]) * np.sqrt(var))
    status = out.verdicts[reading, sensor] if len(out.verdicts) else np.zeros(len(reading), np.uint8)
    return Summary(status, out.z[reading, sensor], *estimate, *expected, *level)


def _around(model: Model, mean: Floats, half_width: Floats) -> Interval:
    back = model.settings.untransformed
    return back(mean), back(mean - half_width), back(mean + half_width)


def _quantile(out: Posteriors, reading: Ints, unseen: Floats | float = 0.0) -> Floats | float:
    """Return how many standard deviations hold 95%. With `scale` that is from Student's t, as it was
    before the last `unseen` values."""
    if not len(out.scale):
        return Z95
    degrees = 2 * out.scale[reading, 0] - unseen
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(special.stdtrit(degrees, 0.975) * np.sqrt(1 - 2 / degrees))


def _count_interval(family: int, mean: Floats, var: Floats, size: Floats) -> Interval:
    """Bound a count by the distribution with its moments: negative binomial, or for successes normal."""
    from scipy import stats  # It takes a second to load, and only counts need it.

    with np.errstate(all="ignore"):
        if family != POISSON:
            reach = Z95 * np.sqrt(var)
            return mean, np.clip(np.rint(mean - reach), 0, size), np.clip(np.rint(mean + reach), 0, size)
        p = np.clip(mean / var, 1e-12, 1 - 1e-9)
        bounded = np.where(mean < 1e12, mean, np.nan)
        lower, upper = stats.nbinom.ppf([[0.025], [0.975]], bounded * p / (1 - p), p)
    return mean, lower, upper
