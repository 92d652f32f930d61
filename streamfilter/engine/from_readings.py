"""From one model's readings to the arrays of a batch, refusing those that do not suit the model."""

import functools
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta, tzinfo
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from streamfilter.engine import sensor_index
from streamfilter.errors import ConfigError, ReadingError
from streamfilter.filtering.buffers import Batch
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.wire import columns
from streamfilter.wire.reading import Reading, Values

ErrorsByIndex = dict[int, ReadingError]
"""By the reading's index in its batch."""


def gather(
    model: Model,
    readings: Sequence[Reading],
    slots: Ints,
    sensor_names: Sequence[tuple[str, ...]] | None,
    sensors: Ints | None = None,
) -> tuple[Batch, dict[int, Canonical], ErrorsByIndex]:
    """Build a batch. Also returns the models of the readings that carry their own matrices.

    `sensors` is the index of each reading's sensor among its `sensor_names`, if that is known already.
    """
    refused: ErrorsByIndex = {}
    count, n = len(readings), model.width

    def table(width: int, row_of: Callable[[Reading, tuple[str, ...]], Sequence[Any]]) -> Floats:
        rows = np.full((count, width), np.nan)
        for k, reading in enumerate(readings):
            try:
                row = row_of(reading, model.sensors if sensor_names is None else sensor_names[k])
                rows[k, : len(row)] = row
            except ReadingError as error:
                refused.setdefault(k, error)
        return rows

    y = _uniform_values(model, readings, sensor_names, sensors)
    batch = Batch(slots, table(n, _values) if y is None else y, columns.times(readings, "t"))
    if model.settings.interval:
        batch = batch._replace(received=columns.times(readings, "received"))
    if (fold := columns.folds(readings)).any():
        batch = batch._replace(fold=fold)
    if width := model.canonical.system.inputs.regressors:
        batch = batch._replace(x=table(width, functools.partial(_regressors, model, width)))
    if _any(readings, "variance"):
        batch = batch._replace(variance=table(n, functools.partial(_for_each_sensor, "variance")))
    size = {"poisson": "exposure", "binomial": "trials"}.get(model.settings.family)
    if size and _any(readings, size):
        batch = batch._replace(exposure=table(n, functools.partial(_for_each_sensor, size)))
    variants = {}
    for k, reading in enumerate(readings if _any(readings, "matrices") else ()):
        try:
            if reading.matrices:
                variants[k] = variant(model, reading.matrices)
        except ReadingError as error:
            refused.setdefault(k, error)
    batch, unsuitable = prepare(model, batch)
    return batch, variants, unsuitable | refused


def _any(readings: Sequence[Reading], part: str) -> bool:
    return not isinstance(readings, columns.Columns) and columns.parts(readings, part).count(None) < len(
        readings
    )


def _uniform_values(
    model: Model,
    readings: Sequence[Reading],
    sensor_names: Sequence[tuple[str, ...]] | None,
    sensors: Ints | None,
) -> Floats | None:
    """Stack the values at one stroke, if the readings all have the same form and it suits the model."""
    if (values := columns.stacked_values(readings)) is None:
        return None
    count, n, names = len(readings), model.width, columns.names(readings, "sensor")
    if sensor_names is None:
        if names.values.count(None) == len(names.values) or names.listed.count(None) == count:
            return values.reshape(count, n) if values.size == count * n else None
        known = map(sensor_index.indices(model.sensors).get, names.values, repeat(-1))
        sensors = np.fromiter(known, np.int64, len(names.values))[names.codes]
    elif sensors is None:
        sensors = sensor_index.find(sensor_names, names.listed)
    if values.ndim > 1 or (sensors < 0).any():
        return None
    y = np.full((count, n), np.nan)
    y[np.arange(count), sensors] = values
    return y


def _values(reading: Reading, sensors: tuple[str, ...]) -> Sequence[float | None]:
    y = reading.y
    if reading.sensor is not None:
        if isinstance(y, dict) or (isinstance(y, list) and len(y) != 1):
            raise ReadingError(
                "wrong_length", f"expected one value from sensor {reading.sensor[:80]!r}, got {len(y)}"
            )
        y = {reading.sensor: y[0] if isinstance(y, list) else y}
    return _in_order("y", y, sensors)


def _for_each_sensor(field: str, reading: Reading, sensors: tuple[str, ...]) -> Sequence[float | None]:
    given = getattr(reading, field)
    return [given] * len(sensors) if isinstance(given, float | int) else _in_order(field, given, sensors)


def _in_order(field: str, given: Values, sensors: tuple[str, ...]) -> Sequence[float | None]:
    if given is None:
        return ()
    if isinstance(given, dict):
        known = sensor_index.indices(sensors)
        if not given.keys() <= known.keys():
            raise sensor_index.unknown(next(name for name in given if name not in known), sensors)
        return list(map(given.get, sensors))
    values = given if isinstance(given, list) else [given]
    if len(values) != len(sensors):
        expected = f"{len(sensors)}" if sensors else "a map by sensor name"
        raise ReadingError("wrong_length", f"{field} has {len(values)} values, expected {expected}")
    return values


def _regressors(model: Model, width: int, reading: Reading, sensors: tuple[str, ...]) -> Sequence[Any]:
    """Read one set for all the sensors or, where the model has room, a set for each."""
    x, names = reading.x, model.regressors
    if x is None:
        if reading.y is None:
            return ()
        raise ReadingError(
            "wrong_length", f"x is absent, and the model needs the regressors {', '.join(names)}"
        )
    parts = list(x.values()) if isinstance(x, dict) else x if isinstance(x, list) else [x]
    if not any(isinstance(part, list | dict) for part in parts):
        return _one_set(x, names) * (width // len(names))
    each: Sequence[Any] = _in_order("x", x, sensors)
    if len(each) * len(names) != width:
        raise ReadingError(
            "wrong_length", "x has a set of regressors for each sensor, and the model takes one"
        )
    return [value for own in each for value in ([None] * len(names) if own is None else _one_set(own, names))]


def _one_set(x: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(x, dict) and (strange := x.keys() - set(names)):
        raise ReadingError(
            "invalid_value", f"x has {min(strange)[:80]!r}, and the regressors are {', '.join(names)}"
        )
    values = list(map(x.get, names)) if isinstance(x, dict) else x if isinstance(x, list) else [x]
    if len(values) != len(names):
        raise ReadingError("wrong_length", f"x has {len(values)} values, expected {len(names)}")
    if not all(
        value is None or type(value) is float or (type(value) is int and abs(value) < 1e300)
        for value in values
    ):
        raise ReadingError("invalid_value", "x holds something that is not a number")
    return values


def variant(model: Model, matrices: dict[str, Any]) -> Canonical:
    """Build the model with one reading's own settings."""
    if forbidden := matrices.keys() - (set(model.settings.per_reading) - {"variance"}):
        raise ReadingError(
            "invalid_value", f"the reading carries {min(forbidden)[:80]!r}, which per_reading does not list"
        )
    try:
        return _variant(model, msgspec.msgpack.encode(matrices))
    except (ConfigError, OverflowError, TypeError) as error:
        raise ReadingError("invalid_value", f"the reading's matrices: {error}") from None


@functools.lru_cache(maxsize=256)
def _variant(model: Model, encoded: bytes) -> Canonical:
    changed = model.replace(**msgspec.msgpack.decode(encoded))
    if changed.shape() != model.shape() or changed.canonical.blocks != model.canonical.blocks:
        raise ReadingError("wrong_length", "the reading's matrices are not of the same size as the model's")
    return changed.canonical


def prepare(model: Model, batch: Batch) -> tuple[Batch, ErrorsByIndex]:
    """Check the values against the model's family and transform, and apply the transform."""
    refused: ErrorsByIndex = {}
    if len(batch.exposure):
        batch = batch._replace(exposure=np.where(np.isnan(batch.exposure), 1.0, batch.exposure))
    for wrong, values, problem in _faults(model, batch):
        for k in np.flatnonzero(wrong.any(axis=1)).tolist():
            value = values[k][wrong[k]][0]
            reason = "infinite" if np.isinf(value) else "invalid_value"
            refused.setdefault(k, ReadingError(reason, problem.format(f"{value:.10g}")))
    if model.settings.transform != "none":
        batch = batch._replace(y=model.settings.transformed(batch.y), untransformed=batch.y)
    if zone := model.settings.zone():
        batch = batch._replace(utc_offset=_utc_offsets(zone, batch.t))
    return batch, refused


def _utc_offsets(zone: tzinfo, times: Floats) -> Floats:
    """Look up the zone's offset once for each quarter of an hour, since it changes only between them."""
    quarters, index = np.unique(np.clip(np.nan_to_num(times), 0, 1e11) // 900, return_inverse=True)
    offsets = (datetime.fromtimestamp(900 * quarter, zone).utcoffset() or timedelta() for quarter in quarters)
    return np.array([offset.total_seconds() for offset in offsets])[index]


def _faults(model: Model, batch: Batch) -> Iterator[tuple[np.ndarray, Floats, str]]:
    settings, y, variance = model.settings, batch.y, batch.variance
    if len(variance) and "variance" not in settings.per_reading:
        yield (
            ~np.isnan(variance),
            variance,
            'the reading carries the variance {}; per_reading = ["variance"] allows that',
        )
    elif len(variance):
        yield (variance < 0) | (variance > 1e200), variance, "{} is not a variance"
    refuses = not (settings.robust or settings.range)  # Otherwise such a value is out of range.
    if refuses and settings.transform == "log":
        yield y <= 0, y, '{} has no logarithm; transform = "log1p" allows zero'
    elif refuses and settings.transform == "log1p":
        yield y <= -1, y, "one plus {} has no logarithm"
    if settings.family == "gaussian":
        return
    size = batch.exposure if len(batch.exposure) else np.ones_like(y)
    yield (y < 0) | (y > np.floor(y)) | (y > 2**53), y, "{} is not a count"
    if settings.family == "poisson":
        yield (
            (size < 0) | (size > 1e100) | ((size < 1e-100) & (y > 0)),
            size,
            "the count cannot come from exposure {}",
        )
    else:
        yield (size < 0) | (size > np.floor(size)) | (size > 2**53), size, "{} is not a number of trials"
        yield y > size, y, "the count {} is more than the reading's trials"
