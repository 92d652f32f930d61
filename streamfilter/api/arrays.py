"""From a Python caller's arrays to a batch."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.api.labels import Arguments, read_labels, regressors_in_order
from streamfilter.api.values import names, numbers
from streamfilter.config.limits import Limits
from streamfilter.engine import sensor_index
from streamfilter.engine.from_readings import ErrorsByIndex, prepare
from streamfilter.engine.streams import ModelStreams
from streamfilter.errors import ReadingError, UsageError
from streamfilter.filtering.buffers import NO_MATRIX, Batch
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model

COUNT_SIZES = {"poisson": "exposure", "binomial": "trials"}


def as_batch(streams: ModelStreams, *arguments: Any) -> Batch:
    """Make a batch from the fields of `Arguments`."""
    return from_labelled(streams, read_labels(streams.model, Arguments(*arguments)))


def from_labelled(streams: ModelStreams, given: Arguments) -> Batch:
    """Make a batch from what `read_labels` gives, starting new streams and admitting new sensors.

    Raises `ReadingError` for the first row that cannot be used.
    """
    model = streams.model
    values = numbers("y", given.y)
    count, n = len(values), 1 if given.sensor is not None else len(given.columns or range(model.width))
    if streams.sensor_names is not None and given.sensor is None and given.columns is None:
        raise UsageError(
            "arrays carry no sensor names: list the model's sensors, or give `sensor` or a DataFrame"
        )
    if values.shape != (count, n) and (values.shape != (count,) or (n > 1 and count)):
        raise ReadingError(
            "wrong_length", f"y has shape {values.shape}, expected a row of {n} for each reading"
        )
    if model.regressors and given.x is None:
        raise ReadingError("wrong_length", f"x is absent, and the model needs {', '.join(model.regressors)}")
    slots = np.broadcast_to(streams.find(names("stream", given.stream, count)), count).copy()
    columns = _sensor_columns(streams, slots, given)

    def for_each_sensor(name: str, part: Any) -> Floats:
        if part is None:
            return NO_MATRIX
        if columns is None:
            return _spread(name, part, count, n)
        placed = np.full((count, model.width), np.nan)
        placed[np.arange(count)[:, None], columns] = _spread(name, part, count, n)
        return placed

    size = COUNT_SIZES.get(model.settings.family)
    batch = Batch(
        slots=slots,
        y=for_each_sensor("y", values.reshape(count, n)),
        t=_spread("t", np.nan if given.t is None else given.t, count, 1)[:, 0].copy(),
        x=NO_MATRIX if given.x is None or not model.regressors else regressor_rows(model, given.x, count),
        variance=for_each_sensor("variance", given.variance),
        exposure=for_each_sensor(size, count_size(model, given.exposure, given.trials))
        if size
        else NO_MATRIX,
    )
    batch, refused = prepare(model, batch)
    if refused:
        raise first_refusal(refused)
    return batch


def count_size(model: Model, exposure: Any, trials: Any) -> Any:
    """Return the size of a count. `exposure` gives it for either family, and `trials` only for binomial."""
    if trials is not None and model.settings.family == "poisson":
        raise ReadingError("invalid_value", "trials is not for poisson counts; give exposure")
    if exposure is not None and trials is not None:
        raise ReadingError("invalid_value", "exposure and trials both give the size of a count; choose one")
    return trials if exposure is None else exposure


def _sensor_columns(streams: ModelStreams, slots: Ints, given: Arguments) -> Ints | None:
    """Find each named value's column in the batch. Sensors are admitted in the order in which they appear."""
    rows: Sequence[tuple[str, ...]]
    if given.sensor is not None:
        sensors = names("sensor", given.sensor, len(slots))
        rows = [(sensor,) for sensor in sensors] * (len(slots) if len(sensors) == 1 else 1)
    elif given.columns is not None and given.columns != streams.model.sensors:
        rows = [tuple(given.columns)] * len(slots)
    else:
        return None

    @functools.cache
    def columns(slot: int, row: tuple[str, ...]) -> list[int]:
        return [_sensor_column(streams, slot, name) for name in row]

    return np.array(list(map(columns, slots.tolist(), rows)), dtype=np.int64) if rows else None


def _sensor_column(streams: ModelStreams, slot: int, name: str) -> int:
    admitted = streams.sensor_names
    known = streams.model.sensors if admitted is None else admitted[slot]
    if name not in sensor_index.indices(known):
        if admitted is None:
            raise sensor_index.unknown(name, known)
        known = admitted[slot] = sensor_index.admit(known, name, streams.model.width, Limits().id_bytes)
    return sensor_index.indices(known)[name]


def regressor_rows(model: Model, x: ArrayLike, count: int) -> Floats:
    """Flatten `x`, which is (readings, regressors) or (readings, sensors, regressors)."""
    values, k, width = (
        numbers("x", regressors_in_order(model, x)),
        len(model.regressors),
        model.canonical.system.inputs.regressors,
    )
    if k and len(values) == count and values.size in (count * k, count * width):
        return np.tile(values.reshape(count, -1), width * count // values.size) if count else NO_MATRIX
    raise ReadingError("wrong_length", f"x has shape {values.shape}, expected {(count, k)}")


def first_refusal(refused: ErrorsByIndex) -> ReadingError:
    row = min(refused)
    return ReadingError(refused[row].reason, f"row {row}: {refused[row]}")


def _spread(name: str, given: ArrayLike, count: int, n: int) -> Floats:
    """Broadcast one number, one for each reading or one for each value, to (count, n)."""
    values = numbers(name, given)
    if values.shape not in ((1,), (count,), (count, n)):
        raise ReadingError(
            "wrong_length", f"{name} has shape {values.shape}, expected {(count,)} or {(count, n)}"
        )
    return np.array(np.broadcast_to(values if values.ndim == 2 else values[:, None], (count, n)), order="C")
