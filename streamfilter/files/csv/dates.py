"""Dates and times as spreadsheets and people write them."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from streamfilter.errors import ReadingError
from streamfilter.wire.input.scalars import Clock, shown

_TIME_OF_DAY = re.compile(
    r"T?(?<!\d)(\d\d?)[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\.?)?"
    r"\s*(Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(?:\d{4}|\d\d)(?!\d)")
_WEEKDAY = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bat\b", re.IGNORECASE
)
_PLAIN_FORMS = ["%Y %m %d", "%Y %m", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %Y", "%d %b %y", "%b %d %y"]
_ORDERED_FORMS = {True: ["%d %m %Y", "%d %m %y"], False: ["%m %d %Y", "%m %d %y"], None: []}
_COMPACT_FORMS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_WRITTEN_DAYS = ("%d.%m.%Y", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d %b %Y", "%a, %d %b %Y")
_WRITTEN_TIMES = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M:%S %p", "%H:%M:%S %z", "%H:%M:%S GMT")
# As spreadsheet dates, these are the years 1982 to 2064.
_SERIAL_DATES = (30_000, 60_000)
_BARE_TIME = re.compile(
    r"\d\d?(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[AP]\.?M\.?)?|\.\d\d\.\d\d)", re.IGNORECASE
)
_DOTTED_TIME = re.compile(r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d)$")
_ABBREVIATION = re.compile(r"\(?\b(?!SAT\b|OCT\b|SEPT\b|GMT\b|AUGUST\b)([A-Z]{2,4}T|MSK|MES?Z)\b\)?")
# Hours east of UTC. CST, IST, BST and AST each name several zones, and are left to `time_zone`.
_ZONES = {
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8,
    "HST": -10, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip


def is_date(cell: str) -> bool:
    """Tell whether the cell is a date or a time of day, other than a bare number."""
    if not re.search(r"\d[-/:. h].*\d", cell) or re.fullmatch(
        r"\s*[-+]?[\d ]*[.,]?\d*([eE][-+]?\d+)?\s*", cell
    ):
        return False
    with suppress(ValueError):
        return bool(datetime.fromisoformat(cell.strip()))
    return any(_moment(_ABBREVIATION.sub("", cell), day_first) for day_first in (True, False))


def is_zone(cell: str) -> bool:
    return (
        cell in _ZONES
        or re.fullmatch(r"[CIBA]ST|(UTC|GMT)([-+]\d\d:?(\d\d)?)?|[-+]\d\d:\d\d", cell) is not None
    )


def has_time_of_day(cell: str) -> bool:
    return bool(_TIME_OF_DAY.search(cell) or _DOTTED_TIME.search(cell))


def states_zone(cell: str) -> bool:
    time = _TIME_OF_DAY.search(cell)
    return bool(_ABBREVIATION.search(cell) or is_zone(cell) or (time and (time[5] or time[6])))


def are_times_of_day(cells: Sequence[str]) -> bool:
    """Tell whether cells are times with no date. 09.00.00 is one if no date could be meant."""
    times = [cell for cell in cells if _BARE_TIME.fullmatch(cell)]
    if not times or len(times) < 0.9 * len(cells):
        return False
    return any("." not in cell[:3] or not 1 <= int(cell.split(".")[1]) <= 12 for cell in times)


def clock_digits(cells: Sequence[str]) -> int | None:
    """Return 2, 4 or 6 if the cells are all times of day like 9, 930 or 93000."""
    if not cells or not all(re.fullmatch(r"[0-9]{1,6}", cell) for cell in cells):
        return None
    digits = (max(map(len, cells)) + 1) // 2 * 2
    valid = re.compile(r"([01]\d|2[0-4])([0-5]\d)*")
    return digits if all(valid.fullmatch(cell.zfill(digits)) for cell in cells) else None


def zone_in_name(name: str) -> str | None:
    """Find the offset in a column's name, such as "Time, GMT-05:00" or "Time (CET)"."""
    if found := re.search(r"\b(?:GMT|UTC) ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?\b", name):
        return f"{found[1]}{found[2]:0>2}:{found[3] or '00'}"
    zones = [_ZONES[word] for word in re.findall(r"\b[A-Z]+\b", name) if word in _ZONES]
    return f"{int(zones[0]):+03}:{int(zones[0] % 1 * 60):02}" if len(zones) == 1 else None


def needs_order(cell: str) -> bool:
    return _YEAR_LAST.search(_DOTTED_TIME.sub("", cell)) is not None


def is_day_first(cells: Iterable[str]) -> bool | None:
    """Decide by the first date that can be read only one way. Dates with dots put the day first."""
    for cell in cells:
        if date := _YEAR_LAST.search(_DOTTED_TIME.sub("", cell)):
            first, second = int(date[1]), int(date[3])
            if (first > 12) != (second > 12) and max(first, second) <= 31:
                return first > 12
            if date[2] == ".":
                return True
    return None


def compact_form(cells: Sequence[str]) -> str | None:
    """Return the format of dates that are all digits, like 20240131, if every cell is one."""
    form = _COMPACT_FORMS.get(len(cells[0])) if cells else None
    if form is None or not all(
        len(cell) == len(cells[0]) and cell.startswith(("19", "20")) for cell in cells
    ):
        return None
    return (
        form
        if all((day := _by_forms(cell, [form])) and day.strftime(form) == cell for cell in cells)
        else None
    )


def written_form(cells: Sequence[str]) -> str | None:
    """Return the one common format, other than ISO 8601, that fits the cells."""
    chosen = list(filter(None, cells[:: len(cells) // 200 + 1]))
    forms = [f"{day} {time}".strip() for day in _WRITTEN_DAYS for time in _WRITTEN_TIMES]
    fitting = [form for form in forms if chosen and all(_by_forms(cell, [form]) for cell in chosen)]
    return fitting[0] if len(fitting) == 1 else None


def are_serial_dates(cells: Sequence[str], called_a_date: bool = False) -> bool:
    """Tell whether numbers are a spreadsheet's days, by their name or by their fractions."""
    days = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"[0-9]{5}([.,][0-9]*)?", cell)]
    if len(days) < 0.9 * len(cells) or not all(_SERIAL_DATES[0] <= day < _SERIAL_DATES[1] for day in days):
        return False
    # Long fractions that are all whole seconds of a day, like .0416667, are no coincidence.
    on_seconds = all(abs(math.remainder(day * 86_400, 1)) < 0.05 for day in days)
    return called_a_date or (on_seconds and any(round(day, 4) != day for day in days))


def written_seconds(cell: str, clock: Clock, day_first: bool | None) -> float:
    """Convert a date as people write it, with or without a time of day and a zone."""
    abbreviation = _ABBREVIATION.search(cell)
    moment = _moment(_ABBREVIATION.sub("", cell), day_first)
    if moment is None:
        raise ReadingError(
            "invalid_time", f"{shown(cell)} is not a known form of date; see input.time_format"
        )
    if not abbreviation:
        return clock.of_datetime(moment)
    for local in (moment.replace(tzinfo=clock.zone, fold=fold) for fold in (0, 1)):
        if local.tzname() == abbreviation[1]:
            return local.timestamp()
    if abbreviation[1] not in _ZONES:
        raise ReadingError(
            "invalid_time", f"{shown(cell)} names no one zone; set input.time_zone to the one meant"
        )
    return moment.replace(tzinfo=UTC).timestamp() - 3600 * _ZONES[abbreviation[1]]


def _moment(cell: str, day_first: bool | None) -> datetime | None:
    cell = _DOTTED_TIME.sub(r"\1:\2:\3", cell.strip())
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
