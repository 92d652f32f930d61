"""Numbers, times and names from whatever a Python caller passes. pandas is used only if the caller has."""

import sys
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from streamfilter.errors import ReadingError
from streamfilter.jit import Floats


def is_pandas(given: object, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, tuple(getattr(pandas, kind) for kind in kinds))


def is_missing(value: object) -> bool:
    if value is None or value is np.ma.masked or (isinstance(value, float | np.floating) and value != value):
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def numbers(name: str, given: Any) -> Floats:
    """Convert to an array of at least one dimension, with NaN for masked and missing values."""
    try:
        values = _unmasked(given)
        if values.dtype.kind in "Mmc":
            raise TypeError(f"it holds {values.dtype}")
        if values.dtype.kind == "O":
            values = np.where(np.frompyfunc(is_missing, 1, 1)(values), np.nan, values)
        return np.array(values, dtype=float, order="C", ndmin=1)
    except (TypeError, ValueError, OverflowError) as error:
        raise ReadingError("invalid_value", f"{name} is not an array of numbers: {error}") from None


def seconds(given: Any) -> Floats:
    """Convert times of any unit and zone to seconds since the epoch. A time with no zone is in UTC."""
    if is_pandas(given, "Series", "Index") or is_pandas(getattr(given, "dtype", None), "DatetimeTZDtype"):
        given = sys.modules["pandas"].Index(given)
        if is_pandas(given, "DatetimeIndex") and given.tz is not None:
            given = given.tz_convert(None)
    try:
        times = np.atleast_1d(_unmasked(given))
        if times.dtype.kind == "M":
            times = times - np.datetime64(0, "s")
        if times.dtype.kind == "m":
            return np.asarray(times / np.timedelta64(1, "s"))
        if times.dtype.kind in "OU":
            return np.array([_second(time) for time in times.ravel().tolist()]).reshape(times.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise ReadingError("invalid_time", f"t is not seconds, datetimes or ISO 8601: {error}") from None
    return numbers("t", times)


def names(what: str, given: Any, count: int = 1) -> list[str]:
    """List a stream's or a sensor's name for each reading, or one for them all. 7 and "7" are the same."""
    if isinstance(given, str) or not hasattr(given, "__len__"):
        given = [given]
    elif len(given) != count:
        raise ReadingError("wrong_length", f"{what} has {len(given)} names for {count} readings")
    ids = given.tolist() if hasattr(given, "tolist") else list(given)
    for row, one in enumerate(ids):
        if type(one) is not str and is_missing(one):
            raise ReadingError(f"no_{what}", f"row {row}: the {what} is missing")
    return list(map(str, ids))


def plain(given: Any) -> Any:
    """Convert part of one reading to the numbers, lists and maps that a record would hold."""
    if is_missing(given):
        return None
    if isinstance(given, Mapping):
        return {str(key): plain(item) for key, item in given.items()}
    if hasattr(given, "__array__"):
        array = _unmasked(given)
        if array.dtype.kind in "Mm":
            raise ReadingError("invalid_value", f"expected numbers, got {array.dtype}")
        return plain(array.tolist()) if array.dtype.kind == "O" else array.tolist()
    return [plain(item) for item in given] if isinstance(given, list | tuple) else given


def _unmasked(given: Any) -> np.ndarray:
    if isinstance(given, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in given):
        given = np.ma.array(given)
    if not isinstance(given, np.ma.MaskedArray):
        return np.asarray(given)
    kind = given.dtype.kind
    hole = np.array("NaT", given.dtype) if kind in "Mm" else np.nan if kind in "fiub" else np.array(None)
    return np.where(np.ma.getmaskarray(given), hole, given.data)


def _second(time: Any) -> float:
    if is_missing(time):
        return np.nan
    if isinstance(time, str):
        try:
            return float(time)
        except ValueError:
            time = datetime.fromisoformat(time)
    if isinstance(time, np.datetime64 | np.timedelta64):
        return float(seconds(time)[0])
    if is_pandas(time, "Period"):
        time = time.start_time
    if isinstance(time, timedelta):
        return time / timedelta(seconds=1)
    if isinstance(time, date):
        time = time if isinstance(time, datetime) else datetime(time.year, time.month, time.day)
        return float((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp())
    return float(time)
