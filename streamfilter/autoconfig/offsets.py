"""Whether a group's sensors differ steadily, and how slowly those differences drift.

The two halves of the sample are compared. Maximum likelihood would choose a drift quick enough to follow
each sensor's passing weather. Such an offset would follow a fault too, and hide it.
"""

import numpy as np

from streamfilter.learning import Dataset
from streamfilter.models import Model

_FEWEST_IN_A_HALF = 10
_LEAST_SHARE = 0.25
"""Of the sensors' scatter that must be steady."""
_MEDIAN_CHI_SQUARED = 0.455


def steady_offsets(sample: Dataset, plain: Model, scatter: float) -> dict[str, float] | None:
    """The settings for offsets, if the `plain` model, fitted without them, leaves steady errors."""
    halves = _halves(sample, plain)
    if len(halves) < 2:
        return None
    first, second, steps = halves.T
    steady, unsteady = np.mean(first * second), np.mean((first - second) ** 2) / 2
    if steady <= max(_LEAST_SHARE * scatter, 2 * unsteady / np.sqrt(len(halves))):
        return None
    offsets = (first + second) / 2
    spread = max(np.mean(offsets**2), np.max(offsets**2) / 9)
    # The means of two adjoining stretches of a random walk differ with variance 2/3 × steps × drift.
    drift = min(np.median(1.5 * (first - second) ** 2 / steps) / _MEDIAN_CHI_SQUARED, spread / 100)
    return {"offset_variance": float(f"{drift:.3g}"), "offset_spread_variance": float(f"{spread:.3g}")}


def _halves(sample: Dataset, plain: Model) -> np.ndarray:
    """For each sensor of each stream: its usual error in each half, and the steps in a half."""
    errors, batch = sample.filter(plain).innovation, sample.batch
    order = np.argsort(batch.slots, kind="stable")
    rows: list[np.ndarray] = []
    for places in np.split(order, np.flatnonzero(np.diff(batch.slots[order])) + 1):
        interval = plain.settings.interval
        steps = (
            np.subtract(*np.quantile(batch.t[places], [0.75, 0.25])) / interval
            if interval
            else len(places) / 2
        )
        sensors = (column[np.isfinite(column)] for column in errors[places].T)
        usual = [
            [np.median(half) for half in np.array_split(own, 2)]
            for own in sensors
            if len(own) >= 2 * _FEWEST_IN_A_HALF
        ]
        if len(usual) > 1:
            rows += [np.append(own, max(steps, 1.0)) for own in usual - np.mean(usual, axis=0)]
    return np.array(rows)
