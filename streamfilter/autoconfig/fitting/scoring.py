"""Fit a candidate model to the start of a sample, and score its forecasts of the end.

Both are done as `adaptive` and `robust` will run: each error is weighed by the size of those before it, and
has heavy tails. So neither a stormy stretch nor a faulty one decides the result.
"""

import numpy as np
from scipy import signal, special, stats

from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.kernel.update import LOG_2PI
from streamfilter.filtering.sensors.adaptive import CLIP, RECENT_WEIGHT
from streamfilter.jit import Floats, Ints
from streamfilter.learning import Dataset
from streamfilter.learning.likelihood import Likelihood
from streamfilter.learning.mle.optimiser import maximise
from streamfilter.learning.parameters import Space
from streamfilter.models import Model

_DEGREES = 5.0
"""Of the Student-t that errors are taken to follow."""
_WEIGHT = 0.03
_MOST_DAMPING = {"slope_damping": 0.99, "deviation_damping": 0.9995}
"""Without some decay a slope would run on through a gap, and a deviation would never let go of a fault."""
_WORST = -12.0
"""No value scores below this log-probability, so that a few wild ones cannot choose the model."""


def rounded(number: float, digits: int = 3) -> float:
    return float(f"{number:.{digits}g}")


def by_stream(dataset: Dataset) -> list[Ints]:
    """Split the readings' indices by stream, longest stream first."""
    order = np.argsort(dataset.batch.slots, kind="stable")
    streams = np.split(order, np.flatnonzero(np.diff(dataset.batch.slots[order])) + 1)
    return sorted(streams, key=len, reverse=True)


def _recent(squares: Floats, weight: float) -> Floats:
    """Return the running mean of the squares before each one, clipped so that a wild one soon passes."""
    typical = np.median(squares[squares > 0]) if squares.any() else 1.0
    recent = np.full(len(squares), 100 * typical)
    for _ in range(3):
        clipped = np.minimum(squares, CLIP * recent)
        recent = signal.lfilter([0, weight], [1, weight - 1], clipped, zi=[2 * typical])[0]
    return np.asarray(np.maximum(recent, 1e-2 * typical))


class _Weighted(Likelihood):
    """A Student-t likelihood in which each reading has a scale, fixed from the errors of a first model."""

    def __init__(self, space: Space, dataset: Dataset) -> None:
        super().__init__(space, dataset)
        self._scales = np.ones(len(dataset))
        if self.anchor(space.start):
            out = self.filter(space.start)[0]
            for index in by_stream(dataset):
                index = index[out.degrees[index] > 0]
                squares = out.nis[index] / out.degrees[index]
                # A coarse sensor's rests are no sign that its next step is a wild error.
                precision = np.exp(2 * out.loglik[index] / out.degrees[index] + squares + LOG_2PI)
                self._scales[index] = np.maximum(_recent(squares, _WEIGHT), dataset.rounding * precision)

    def scores(self, out: Posteriors) -> Floats:
        squares = np.where(out.degrees > 0, out.nis, 0.0)
        without_errors = out.loglik + (squares + out.degrees * LOG_2PI) / 2
        return without_errors - (_DEGREES + out.degrees) / 2 * np.log1p(squares / self._scales / _DEGREES)

    def variance_ratio(self, point: Floats) -> float:
        """Return how much larger the errors are than the variances say, leaving out the wild ones."""
        out = self.filter(point)[0]
        ratios = np.divide(out.nis, out.degrees, out=np.full(len(out.nis), np.nan), where=out.degrees > 0)
        tame = ratios <= CLIP * self._scales
        return float(out.nis[tame].sum() / out.degrees[tame].sum()) if out.nis[tame].any() else 1.0


def fit(model: Model, dataset: Dataset, tolerance: float) -> Model | None:
    """Fit the settings in `estimate`, starting from their values. None if the filter fails on the sample."""
    space = Space(model)
    space.allow_for(dataset.rounding)
    for name, most in _MOST_DAMPING.items():
        space.upper[space.belongs_to(name)] = most
    likelihood = (
        _Weighted(space, dataset) if model.settings.family == "gaussian" else Likelihood(space, dataset)
    )
    if not likelihood.anchor(space.start) or likelihood.terms(space.start) is None:
        return None
    point = maximise(likelihood, space.start, tolerance, lambda optimum: None).point
    if isinstance(likelihood, _Weighted):
        point = np.where(space.has_role("variance"), point * likelihood.variance_ratio(point), point)
    return model.replace(**space.settings(point))


def score(model: Model, dataset: Dataset, values: Floats, resolution: float) -> Floats:
    """Return the log-probability that the model's forecast gave each value, to within `resolution`.

    `values` are as they came. A probability, unlike a density, can be compared across transforms and counts.
    """
    out = dataset.filter(model)
    mean, var = out.forecast_mean, out.forecast_var
    with np.errstate(all="ignore"):
        if model.settings.family != "gaussian":
            p = np.clip(mean / var, 1e-12, 1 - 1e-9)
            scores = stats.nbinom.logpmf(values, mean * p / (1 - p), p)
        else:
            sd = np.sqrt(var * _adapted(dataset, out.z) * (1 - 2 / _DEGREES))
            edges = (model.settings.transformed(values + side * resolution) for side in (-0.5, 0.5))
            low, high = ((edge - mean) / sd for edge in edges)
            # The lower tail keeps its digits.
            low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
            scores = np.log(special.stdtr(_DEGREES, high) - special.stdtr(_DEGREES, low))
    typical = np.median(scores[np.isfinite(scores)]) if np.isfinite(scores).any() else 0.0
    return np.where(np.isnan(values) | (out.status > 0)[:, None], np.nan, np.fmax(scores, typical + _WORST))


def _adapted(dataset: Dataset, z: Floats) -> Floats:
    factors = np.ones(z.shape)
    for index in by_stream(dataset):
        for column in range(z.shape[1]):
            if len(own := index[~np.isnan(z[index, column])]):
                factors[own, column] = _recent(z[own, column] ** 2, RECENT_WEIGHT)
    return factors
