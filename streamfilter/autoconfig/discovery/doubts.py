"""Signs that a sample's rows are not the series that they were taken for."""

import numpy as np

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.autoconfig.sample import Rows, Sample
from streamfilter.errors import UsageError
from streamfilter.files.stderr import listed
from streamfilter.jit import Floats

_FEWEST_ROWS, _MOST_TURNS, _SMOOTHER = 24, 12, 8.0
_DAY = 86_400


def refuse_coarse_times(sample: Sample, time: list[int], times: Floats) -> None:
    """Stop if one series has several rows for each date or year: the rest of the time is elsewhere."""
    distinct = np.unique(times[np.isfinite(times)])
    is_year = len(distinct) and (distinct % 1 == 0).all() and distinct[0] > 1900 and distinct[-1] < 2200
    is_date = len(distinct) > 1 and np.diff(distinct).min() > 0.9 * _DAY
    if (is_year or is_date) and len(times) >= max(3 * len(distinct), _FEWEST_ROWS):
        raise UsageError(
            f"{sample.name}: many rows of a series have the same {listed([sample.names[i] for i in time])}. "
            "Give each column of the time with --time (and its form, if need be, as "
            "--set 'time_format=%Y %j %H'), or name what tells the rows apart with --stream"
        )


def refuse_dates_as_names(sample: Sample, labels: list[int]) -> None:
    """Stop if what would name the series is called a date. It is one, in a form that was not understood."""
    if names := [
        sample.names[i] for i in labels if vocabulary.short_name(sample.names[i]) in ("date", "datum")
    ]:
        raise UsageError(
            f"{sample.name}: the form of {names[0]} is not known. Give each column of the time with --time, "
            "and their form as --set 'time_format=%y%m%d %H%M%S' or the like"
        )


def refuse_interleaving(sample: Sample, value: int, rows: Rows) -> None:
    """Stop if each value is much closer to the one a few rows back than to the one before it."""
    numbers = sample.numbers(value)[rows]
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < _FEWEST_ROWS or len(np.unique(numbers)) < _FEWEST_ROWS / 2:
        return
    changes = [np.quantile(abs(numbers[lag:] - numbers[:-lag]), 0.7) for lag in range(1, _MOST_TURNS + 1)]
    jump = np.median(abs(np.diff(numbers)))
    smooth = [lag for lag, change in enumerate(changes, start=1) if _SMOOTHER * change < jump]
    if smooth and _keep_apart(numbers, smooth[0]):
        raise UsageError(
            f"{sample.name}: {sample.names[value]} looks like {smooth[0]} series that take turns. Name what "
            "tells them apart with --stream or --sensor, or give --stream =NAME if they are one"
        )


def _keep_apart(numbers: Floats, turns: int) -> bool:
    """Tell series that take turns from a cycle, such as a day's, in which each value is near the next."""
    means = np.array([np.median(numbers[start::turns]) for start in range(turns)])
    return turns < 4 or bool(abs(np.diff(means, append=means[0])).max() > 0.75 * np.ptp(means))
