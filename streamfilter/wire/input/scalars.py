"""Numbers, names and times, however a feed spells them."""

import math
import reprlib
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Any

import numpy as np

from streamfilter.config.input import InputSettings
from streamfilter.errors import ReadingError
from streamfilter.jit import Floats
from streamfilter.wire.input.dates import Order, numeric_date, written_moment

MISSING_WORDS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none"})

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# As seconds this is the year 5138, and as milliseconds 1973, so real dates fall on one side.
_LARGEST_SECONDS = 1e11
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def shown(value: object) -> str:
    """Show a value from a record, cut short enough for a message."""
    try:
        return reprlib.repr(value)
    except ValueError:
        return "a number of thousands of digits"


def to_float(value: object) -> float | None:
    """Return the number that a value is or spells, if any. True and false are not numbers."""
    if type(value) is int or type(value) is float or (type(value) is str and "_" not in value):
        try:
            return float(value)
        except OverflowError:
            return -math.inf if value < 0 else math.inf  # type: ignore[operator]
        except ValueError:
            return None
    return None


def to_name(value: object) -> str | None:
    """Return a stream's or sensor's name as text, or None if the value is not fit to be one."""
    if type(value) is str:
        return value if value and (value.isascii() or _is_unicode(value)) else None
    if type(value) is float and math.isfinite(value):
        return str(int(value)) if value.is_integer() else repr(value)
    if type(value) is int:
        return str(value)
    if isinstance(value, bytes):
        return to_name(value.decode(errors="surrogateescape"))
    return None


def _is_unicode(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


class Numbers:
    """Reads numbers, with the feed's own marks for a missing one, and the units that may follow one."""

    def __init__(
        self, missing: Iterable[float | str] = (), units: Iterable[str] = (), comma: bool = False
    ) -> None:
        """With `comma`, text may have a decimal comma."""
        self._comma = comma
        self.units = sorted(units, key=len, reverse=True)
        self.sentinels = {number for mark in missing if (number := to_float(mark)) is not None}
        # A producer with 32-bit floats sends -999.9 as -999.9000244.
        self.sentinels |= {float(np.float32(number)) for number in self.sentinels if 0 < number % 1 < 1}
        self.sentinels |= {
            float(np.float32(number)) for number in self.sentinels if 1e20 < abs(number) < 3.4028236e38
        }
        self.words = MISSING_WORDS | {mark.strip().lower() for mark in missing if isinstance(mark, str)}

    def one(self, value: object, field: str) -> float | None:
        number = value if type(value) is float else to_float(value)
        if number is None and type(value) is str:
            text = self.without_unit(value)
            number = to_float(text.replace(",", ".") if self._comma else text)
        if number is not None:
            return None if number in self.sentinels else number
        if value is None or (type(value) is str and value.strip().lower() in self.words):
            return None
        raise ReadingError("invalid_value", f"{field}: {shown(value)} is not a number")

    def blanked(self, numbers: Floats) -> Floats:
        """Put NaN in place of each mark for a missing value."""
        for sentinel in self.sentinels:
            numbers[numbers == sentinel] = np.nan
        return numbers

    def without_unit(self, text: str) -> str:
        text = text.strip()
        unit = next((unit for unit in self.units if text.endswith(unit)), "")
        return text.removesuffix(unit).rstrip() or text

    def nested(self, value: object, field: str, depth: int = 1) -> Any:
        """Read a number, or lists and maps of them down to `depth` levels."""
        if depth and type(value) is list:
            if not self.sentinels and set(map(type, value)) == {float}:
                return value
            return [self.nested(item, field, depth - 1) for item in value]
        if depth and type(value) is dict:
            return {_key(key, field): self.nested(item, field, depth - 1) for key, item in value.items()}
        return self.one(value, field)


def _key(key: object, field: str) -> str:
    name = to_name(key)
    if name is None and key != "":
        raise ReadingError("invalid_value", f"{field}: {shown(key)} is not a name")
    return name or ""


class RepeatedTime(float):
    """The first occurrence of a local time that a clock change repeats `fold` seconds later."""

    fold: float


class Clock:
    """Turns a feed's times into seconds since the epoch."""

    def __init__(self, settings: InputSettings, order: Order | None = None, dateless: bool = False) -> None:
        """A file may show the `order` of its dates, or have times of day with no date. A message cannot."""
        self._order, self._dateless = order, dateless
        self.zone = settings.zone()
        self._format = settings.time_format
        self._per_second = _PER_SECOND.get(settings.time_unit)
        self._in_days = settings.time_unit == "spreadsheet"

    def seconds(self, value: object) -> float | None:
        """Convert a time in any spelling. None stands for one that is absent."""
        if value is None or value != value or (type(value) is str and value.strip().lower() in MISSING_WORDS):
            return None
        if isinstance(value, datetime):
            return self.of_datetime(value)
        if self._format:
            return self._of_text(to_name(value) or "", value)
        if type(value) is str and ":" in value:
            return self._of_text(value, value)
        number = to_float(value)
        if number is None:
            return self._of_text(value if type(value) is str else "", value)
        return self.of_number(number)

    def of_number(self, number: float) -> float:
        if not math.isfinite(number):
            raise ReadingError("infinite", "the time is infinity")
        if self._in_days:
            if not 0 <= number < 1e6:
                raise ReadingError("invalid_time", f"the time {number:g} is not a spreadsheet date")
            return self.of_datetime(_SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400, 1)))
        if self._per_second:
            return number / self._per_second
        for per_second in _PER_SECOND.values():
            if abs(number) < _LARGEST_SECONDS * per_second:
                return number / per_second
        raise ReadingError("invalid_time", f"the time {number:g} is too large, even as nanoseconds")

    def of_numbers(self, numbers: Floats) -> Floats:
        """Convert many numbers at once, with NaN for each that takes more than a division."""
        if self._format or self._in_days:
            return np.full(len(numbers), np.nan)
        if self._per_second:
            return numbers / self._per_second
        units = np.array([*_PER_SECOND.values(), np.nan])
        per_second: Floats = units[np.searchsorted(_LARGEST_SECONDS * units[:-1], abs(numbers), "right")]
        return numbers / per_second

    def of_zoned_texts(self, values: list[Any]) -> Floats | None:
        """Convert many times at once, if all are ISO 8601 with a zone."""
        with suppress(TypeError, ValueError):
            moments = [] if self._format else list(map(datetime.fromisoformat, values))
            if moments and all(map(attrgetter("tzinfo"), moments)):
                return np.array(list(map(datetime.timestamp, moments)))
        return None

    def of_datetime(self, moment: datetime) -> float:
        if moment.tzinfo is not None:
            return moment.timestamp()
        if self.zone is UTC:
            return (moment - _EPOCH).total_seconds()
        first, second = (moment.replace(tzinfo=self.zone, fold=fold).timestamp() for fold in (0, 1))
        if second <= first:
            return first
        repeated = RepeatedTime(first)
        repeated.fold = second - first
        return repeated

    def of_parts(self, parts: list[Any]) -> float | None:
        """Join a time spread over fields: a date and a time of day, or year, month, day and so on."""
        numbers = [number for part in parts if (number := to_float(part)) is not None]
        if all(part is None or part == "" for part in parts):
            return None
        if self._format or len(numbers) < len(parts):
            texts = [to_name(part) or "?" for part in parts]
            if not self._format and len(texts) == 2 and texts[1].isdigit():  # An hour, or a time like 930.
                texts[1] = texts[1].zfill(len(texts[1]) + len(texts[1]) % 2)
            return self.seconds(" ".join(texts))
        year, month, day, hour, minute, second = [*numbers, *(1, 1, 1, 0, 0, 0)[len(numbers) :]][:6]
        try:
            if not (0 <= hour <= 24 and 0 <= minute < 60 and 0 <= second < 61):
                raise ValueError
            start = datetime(int(year), int(month), int(day))
            return self.of_datetime(start + timedelta(hours=hour, minutes=minute, seconds=second))
        except (ValueError, OverflowError):
            raise ReadingError("invalid_time", f"{shown(parts)} is not a date and time") from None

    def _of_text(self, text: str, value: object) -> float:
        with suppress(ValueError, OverflowError):
            if self._format:
                return self.of_datetime(datetime.strptime(text.strip(), self._format))
            return self.of_datetime(datetime.fromisoformat(text.strip().upper()))
        if self._format:
            raise ReadingError("invalid_time", f"the time {shown(value)} is not of the form {self._format}")
        if moment := written_moment(text, self._order, self.zone, self._dateless):
            with suppress(ValueError, OverflowError):
                return self.of_datetime(moment)
        is_ambiguous = self._order is None and numeric_date(text[:200])
        problem = "does not show its order" if is_ambiguous else "is not a number or a known form of date"
        raise ReadingError("invalid_time", f"the time {shown(value)} {problem}; set input.time_format")
