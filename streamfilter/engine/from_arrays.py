"""From a Python caller's arrays to a batch."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.engine.from_readings import ErrorsByIndex, prepare
from streamfilter.engine.streams import ModelStreams
from streamfilter.errors import ReadingError, UsageError
from streamfilter.filtering.buffers import NO_MATRIX, Batch
from streamfilter.jit import Floats
from streamfilter.models import Model


def as_batch(
    streams: ModelStreams,
    y: ArrayLike,
    stream: str | Sequence[str] = "default",
    t: ArrayLike | None = None,
    x: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
) -> Batch:
    """Starts the streams that are new. Raises `ReadingError` for the first row that cannot be used."""
    model, values = streams.model, _numbers("y", y)
    if streams.sensor_names is not None:
        raise UsageError(
            "arrays carry no sensor names: list the model's sensors, or give readings to `update`"
        )
    count, n = len(values), model.width
    if values.shape != (count, n) and (values.shape != (count,) or (n > 1 and count)):
        raise ReadingError(
            "wrong_length", f"y has shape {values.shape}, expected a row of {n} for each reading"
        )
    if not isinstance(stream, str) and len(stream) != count:
        raise ReadingError("wrong_length", f"stream has {len(stream)} names for {count} readings")
    if model.regressors and x is None:
        raise ReadingError("wrong_length", f"x is absent, and the model needs {', '.join(model.regressors)}")
    one = isinstance(stream, str)
    slots = streams.find([stream] if isinstance(stream, str) else list(map(str, stream)))
    batch = Batch(
        slots=np.repeat(slots, count) if one else slots,
        y=values.reshape(count, n),
        t=_spread("t", np.nan if t is None else t, count, 1)[:, 0].copy(),
        x=NO_MATRIX if x is None or not model.regressors else regressor_rows(model, x, count),
        variance=NO_MATRIX if variance is None else _spread("variance", variance, count, n),
        exposure=NO_MATRIX if exposure is None else _spread("exposure", exposure, count, n),
    )
    batch, refused = prepare(model, batch)
    if refused:
        raise first_refusal(refused)
    return batch


def regressor_rows(model: Model, x: ArrayLike, count: int) -> Floats:
    """From (readings, regressors), or (readings, sensors, regressors) where sensors have their own."""
    values, k, width = _numbers("x", x), len(model.regressors), model.canonical.system.inputs.regressors
    if k and len(values) == count and values.size in (count * k, count * width):
        return np.tile(values.reshape(count, -1), width * count // values.size) if count else NO_MATRIX
    raise ReadingError("wrong_length", f"x has shape {values.shape}, expected {(count, k)}")


def first_refusal(refused: ErrorsByIndex) -> ReadingError:
    row = min(refused)
    return ReadingError(refused[row].reason, f"row {row}: {refused[row]}")


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        if np.asarray(given).dtype.kind == "M":
            given = (np.asarray(given) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return np.array(given, dtype=float, order="C", ndmin=1)
    except (TypeError, ValueError) as error:
        raise ReadingError("invalid_value", f"{name} is not an array of numbers: {error}") from None


def _spread(name: str, given: ArrayLike, count: int, n: int) -> Floats:
    """One number for all, one for each reading, or one for each value."""
    values = _numbers(name, given)
    if values.shape not in ((1,), (count,), (count, n)):
        raise ReadingError(
            "wrong_length", f"{name} has shape {values.shape}, expected {(count,)} or {(count, n)}"
        )
    return np.array(np.broadcast_to(values if values.ndim == 2 else values[:, None], (count, n)), order="C")
