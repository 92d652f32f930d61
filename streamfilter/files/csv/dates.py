"""Dates and times as spreadsheets and people write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from streamfilter.errors import ReadingError
from streamfilter.wire.input.scalars import Clock, shown

_TIME_OF_DAY = re.compile(
    r"T?(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\.?)?"
    r"\s*(Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(?:\d{4}|\d\d)(?!\d)")
_WEEKDAY = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bat\b", re.IGNORECASE
)
_PLAIN_FORMS = ["%Y %m %d", "%Y %m", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %Y", "%d %b %y", "%b %d %y"]
_ORDERED_FORMS = {True: ["%d %m %Y", "%d %m %y"], False: ["%m %d %Y", "%m %d %y"], None: []}
_COMPACT_FORMS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def is_date(cell: str) -> bool:
    """Whether the cell is a date or a time of day, other than a bare number."""
    if not re.search(r"\d[-/:. ].*\d", cell) or re.fullmatch(
        r"\s*[-+]?[\d ]*[.,]?\d*([eE][-+]?\d+)?\s*", cell
    ):
        return False
    with suppress(ValueError):
        return bool(datetime.fromisoformat(cell.strip()))
    return any(_moment(cell, day_first) for day_first in (True, False))


def needs_order(cell: str) -> bool:
    return _YEAR_LAST.search(cell) is not None


def is_day_first(cells: Iterable[str]) -> bool | None:
    """By the first date that can be read only one way. Dates with dots put the day first everywhere."""
    for cell in cells:
        if date := _YEAR_LAST.search(cell):
            first, second = int(date[1]), int(date[3])
            if (first > 12) != (second > 12) and max(first, second) <= 31:
                return first > 12
            if date[2] == ".":
                return True
    return None


def compact_form(cells: list[str]) -> str | None:
    """The format of dates that are all digits, like 20240131, if every cell is one."""
    form = _COMPACT_FORMS.get(len(cells[0])) if cells else None
    if form is None or not all(
        len(cell) == len(cells[0]) and cell.startswith(("19", "20")) for cell in cells
    ):
        return None
    return form if all(_by_forms(cell, [form]) for cell in cells) else None


def written_seconds(cell: str, clock: Clock, day_first: bool | None) -> float:
    moment = _moment(cell, day_first)
    if moment is None:
        raise ReadingError(
            "invalid_time", f"{shown(cell)} is not a known form of date; see input.time_format"
        )
    return clock.of_datetime(moment)


def _moment(cell: str, day_first: bool | None) -> datetime | None:
    time = _TIME_OF_DAY.search(cell)
    if time is None:
        return _date(cell, day_first)
    rest = f"{cell[: time.start()]} {cell[time.end() :]}".strip()
    day = _date(rest, day_first) if rest else datetime(1970, 1, 1, tzinfo=UTC)
    hour, minute, second = int(time[1]), int(time[2]), float((time[3] or "0").replace(",", "."))
    if day is None or hour > (12 if time[4] else 24) or minute > 59 or second >= 61:
        return None
    if time[4]:
        hour = hour % 12 + (12 if time[4] in "pP" else 0)
    if time[5] or time[6]:
        offset = int(time[7] or 0) * 60 + int(time[8] or 0)
        day, minute = day.replace(tzinfo=UTC), minute + (offset if time[6] == "-" else -offset)
    with suppress(OverflowError):
        return day + timedelta(hours=hour, minutes=minute, seconds=second)
    return None


@lru_cache(maxsize=1024)
def _date(text: str, day_first: bool | None) -> datetime | None:
    words = re.findall(r"\d+|[^\W\d年月日]+", _WEEKDAY.sub(" ", text))
    spaced = " ".join(word if word.isdigit() else word[:3] for word in words)
    return _by_forms(spaced, _ORDERED_FORMS[day_first] if needs_order(text) else _PLAIN_FORMS)


def _by_forms(text: str, forms: list[str]) -> datetime | None:
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    return None
