"""How the sensors of a sample's groups differ: the `calibration` setting, and the values calibrated.

Each stream learns its own sensors' calibration as it runs. The sample says only what to expect of them.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from streamfilter.autoconfig.fitting.scoring import by_stream, rounded
from streamfilter.filtering.sensors.calibration import LEAST_GAIN, LIMIT, MOST_GAIN
from streamfilter.jit import Floats, Ints
from streamfilter.learning import Dataset
from streamfilter.models.exchangeable import readings_to_calibrate

_FEWEST = 10
_PARTS, _SPOILED = 8, 6.0
"""A sample had a fault if its distance is this many times that in the quieter of so many parts."""
_MOST_STREAMS = 50
_OUTLANDISH = 8.0
"""An offset is a fault if it is this many times the typical one, and large beside the level's own swing."""
_WORTH_GAINS = 0.9
"""Gains must bring the sensors' distances at the end of the sample down to this share."""
_FAULTY = 12.0
"""A distance this many times the group's median one is a fault, and no part of the usual distance."""


class _Sensor(NamedTuple):
    """One sensor of one stream, beside the median of its group."""

    reading_index: Ints
    column: int
    values: Floats
    centre: Floats

    def line(self, gains: bool, share: float = 1.0) -> tuple[float, float]:
        """Fit a gain and an offset to the first `share` of the values, by Tukey's resistant line."""
        y, x = (part[: int(share * len(part))] for part in (self.values, self.centre))
        low, high = np.quantile(x, [1 / 3, 2 / 3])
        gain = 1.0
        if gains and high > low:
            rise, run = (np.median(part[x >= high]) - np.median(part[x <= low]) for part in (y, x))
            gain = float(np.clip(rise / run, LEAST_GAIN, MOST_GAIN))
        return gain, float(np.median(y - gain * x))

    def distances(self, gains: bool, share: float = 1.0) -> Floats:
        gain, offset = self.line(gains, share)
        return np.abs(self.values - gain * self.centre - offset)


def calibrate(dataset: Dataset, y: Floats, *, circular: bool) -> tuple[dict[str, Any] | None, Floats]:
    """Return the setting, and `y` as calibrated, without the values that are far from their peers."""
    sensors = [sensor for index in by_stream(dataset)[:_MOST_STREAMS] for sensor in _sensors(y, index)]
    if not sensors:
        return None, y
    offsets = np.array([np.median(np.abs(one.values - one.centre)) for one in sensors])
    swing = np.median([np.std(one.centre) for one in sensors])
    sound = offsets <= max(_OUTLANDISH * np.median(offsets), 2 * swing)
    healthy = [one for one, good in zip(sensors, sound, strict=True) if good]
    gains = not circular and _late_distance(healthy, True) < _WORTH_GAINS * _late_distance(healthy, False)
    usual = _usual_distance(healthy, gains)
    if not usual:
        return None, y
    calibrated = y.copy()
    for one, good in zip(sensors, sound, strict=True):
        gain, offset = one.line(gains)
        near = good & (one.distances(gains) <= LIMIT * usual)
        calibrated[one.reading_index, one.column] = np.where(near, (one.values - offset) / gain, np.nan)
    lasting = np.abs([np.median(one.values - one.centre) for one in healthy])
    spread = max(np.sqrt(np.mean(lasting**2)), lasting.max() / 3)
    setting = {"offset": rounded(spread, 2)}
    if gains:
        setting["gain"] = rounded(np.sqrt(np.mean([(one.line(True)[0] - 1) ** 2 for one in healthy])), 2)
    count = int(np.median([len(one.values) for one in healthy]))
    readings = max(count, readings_to_calibrate(dataset.model.settings.interval))
    return setting | {"distance": rounded(usual, 2), "readings": readings}, calibrated


def _sensors(y: Floats, index: Ints) -> list[_Sensor]:
    """Compare each sensor of a stream with the median of everyone's latest values, or with its one peer."""
    own = y[index]
    present = ~np.isnan(own)
    columns = np.flatnonzero(present.sum(axis=0) >= _FEWEST)
    if len(columns) < 2:
        return []
    steps = np.arange(len(own))[:, None]
    last = np.maximum.accumulate(np.where(present[:, columns], steps, 0))
    fresh = steps - last <= 3 * len(own) / present[:, columns].sum(axis=0)
    latest = np.where(fresh, own[last, columns], np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        centre = np.nanmedian(latest, axis=1)
    accompanied = np.isfinite(latest).sum(axis=1) > 1
    found = []
    for column in columns.tolist():
        rows = np.flatnonzero(present[:, column] & accompanied)
        if len(rows) >= _FEWEST:
            found.append(_Sensor(index[rows], column, own[rows, column], centre[rows]))
    return found


def _late_distance(sensors: list[_Sensor], gains: bool) -> float:
    """Measure the distances in the last quarter of the sample, with lines fitted to the rest."""
    late = (one.distances(gains, 0.75)[int(0.75 * len(one.values)) :] for one in sensors)
    return float(np.mean([np.quantile(own, 0.8) for own in late]))


def _quiet_distance(sensor: _Sensor) -> float:
    """Return the 99th percentile in a quiet part of the sample, which even a long fault spares."""
    parts = np.array_split(sensor.values - sensor.centre, min(_PARTS, len(sensor.values) // _FEWEST))
    return float(np.quantile([np.quantile(np.abs(part - np.median(part)), 0.99) for part in parts], 0.3))


def _usual_distance(sensors: list[_Sensor], gains: bool) -> float:
    """Return the typical sensor's 99th percentile, of distances that are not plainly faults."""
    distances = [one.distances(gains) for one in sensors]
    typical = np.median([np.quantile(own, 0.75) for own in distances])
    kept = [own[own <= _FAULTY * typical] if typical else own for own in distances]
    usual = np.median([np.quantile(own, 0.99) for own in kept if len(own)])
    quiet = np.median([_quiet_distance(one) for one in sensors])
    usual = quiet if 0 < _SPOILED * quiet < usual else usual
    # Of two sensors, each is half of their difference from the median, and is judged by the whole of it.
    return float(usual * (2 if len({one.column for one in sensors}) == 2 else 1))
