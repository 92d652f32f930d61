"""Which values a fit of a `robust` model sets aside.

The optimiser never sees the gate, or it would gain by rejecting whatever fits badly. The values to leave
out are fixed first, and judged again only between fits.
"""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfilter.filtering.row import FINE, SHIFT
from streamfilter.learning.dataset import Dataset
from streamfilter.models import Model
from streamfilter.models.kind import RobustSettings

WINDOW = 9
MOST_SHIFTS = 0.01
"""Shifts in more than this share of the readings are how the level moves, and count as its drift."""


class Screen(NamedTuple):
    aside: np.ndarray
    """By reading and sensor."""
    shifts: np.ndarray
    """By reading."""

    def resembles(self, other: "Screen") -> bool:
        differences = np.count_nonzero(self.aside != other.aside) + np.count_nonzero(
            self.shifts != other.shifts
        )
        return bool(differences <= 0.02 * np.count_nonzero(self.aside))


def without_model(dataset: Dataset) -> Screen:
    """Mark values far from the median of their neighbours (Hampel's rule).

    They would inflate a first fit until they looked ordinary.
    """
    aside = np.zeros(dataset.batch.y.shape, dtype=bool)
    for sensor in range(dataset.model.width if dataset.model.settings.family == "gaussian" else 0):
        (reading_index, values), changes = dataset.series(sensor), np.abs(dataset.changes[sensor])
        if len(values) > WINDOW and changes.any():
            medians = np.median(sliding_window_view(np.pad(values, WINDOW // 2, "reflect"), WINDOW), axis=1)
            aside[reading_index, sensor] = np.abs(values - medians) > 5 * np.median(changes[changes > 0])
    return Screen(aside, np.zeros(len(dataset), dtype=bool))


def by_model(dataset: Dataset, fitted: Model) -> Screen:
    """Mark the values that the robust filter rejects.

    A narrow gate would cut off the tails and shrink the variances from fit to fit, so the gate is at least
    the default.
    """
    given, default = dataset.model.settings.robust, RobustSettings()
    rules = given if isinstance(given, RobustSettings) else default
    out = dataset.filter(
        fitted.replace(robust=msgspec.to_builtins(rules) | {"gate": max(rules.gate, default.gate)})
    )
    shifts = (out.flags & SHIFT) > 0
    return Screen(out.verdicts != FINE, shifts & (shifts.sum() <= max(MOST_SHIFTS * len(dataset), 2)))
