"""One date and time, as people and programs write it."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal

from streamfilter.errors import ReadingError

Order = Literal["dmy", "mdy", "ymd"]
"""Of the day, the month and the year in a date that is all numbers, and does not begin with a full year."""

_TIME_OF_DAY = re.compile(
    r"T?(?<!\d)(\d\d?)[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\.?)?"
    r"\s*(Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_WEEKDAY = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bat\b", re.IGNORECASE
)
_PLAIN_FORMS = ["%Y %m %d", "%Y %m", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %Y", "%d %b %y", "%b %d %y"]
_ORDERED_FORMS = {
    "dmy": ["%d %m %Y", "%d %m %y"],
    "mdy": ["%m %d %Y", "%m %d %y"],
    "ymd": ["%y %m %d"],
    "": [],
}
_LONGEST = 120
# After an offset, JavaScript names the zone in brackets, Java in square ones, and Go bare.
_AFTER_OFFSET = re.compile(r"(?:(?<=[-+]\d{4})|(?<=[-+]\d\d:\d\d)|(?<=\dZ))\s*(?:\(.*\)|\[.*\]|[A-Z]{3,5})$")
_DOTTED_TIME = re.compile(r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d)$")
_ABBREVIATION = re.compile(r"\(?\b(?!SAT\b|OCT\b|SEPT\b|GMT\b|AUGUST\b)([A-Z]{2,4}T|MSK|MES?Z)\b\)?")
# Hours east of UTC. CST, IST, BST and AST each name several zones, and are left to `time_zone`.
_ZONES = {
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8,
    "HST": -10, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip


def written_moment(text: str, order: Order | None, zone: tzinfo, dateless: bool = False) -> datetime | None:
    """Read a date, with or without a time of day and a zone. With `dateless`, a time of day will do."""
    if len(text) > _LONGEST:
        return None
    text = _AFTER_OFFSET.sub("", text.strip())
    abbreviation = _ABBREVIATION.search(text)
    moment = _moment(_ABBREVIATION.sub("", text), order, dateless)
    if moment is None or moment.tzinfo or not abbreviation:
        return moment
    for local in (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1)):
        if local.tzname() == abbreviation[1]:
            return local
    if abbreviation[1] not in _ZONES:
        raise ReadingError(
            "invalid_time", f"{text!r} names no one zone; set input.time_zone to the one meant"
        )
    return moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[abbreviation[1]])))


def numeric_date(text: str) -> re.Match[str] | None:
    """Find a date that cannot be read without its `Order`."""
    return _NUMERIC_DATE.search(_DOTTED_TIME.sub("", text))


def hour_of(text: str) -> int | None:
    time = _TIME_OF_DAY.search(_DOTTED_TIME.sub(r"\1:\2:\3", text))
    return time and (int(time[1]) % 12 + 12 * (time[4] in "pP") if time[4] else int(time[1]))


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


def zone_in_name(name: str) -> str | None:
    """Find the offset in a column's name, such as "Time, GMT-05:00" or "Time (CET)"."""
    if found := re.search(r"\b(?:GMT|UTC) ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?\b", name):
        return f"{found[1]}{found[2]:0>2}:{found[3] or '00'}"
    zones = [_ZONES[word] for word in re.findall(r"\b[A-Z]+\b", name) if word in _ZONES]
    return f"{int(zones[0]):+03}:{int(zones[0] % 1 * 60):02}" if len(zones) == 1 else None


def _moment(cell: str, order: Order | None, dateless: bool) -> datetime | None:
    cell = _DOTTED_TIME.sub(r"\1:\2:\3", cell.strip())
    time = _TIME_OF_DAY.search(cell)
    if time is None:
        return day_of(cell, order)
    rest = f"{cell[: time.start()]} {cell[time.end() :]}".strip()
    day = day_of(rest, order) if rest or not dateless else datetime(1970, 1, 1, tzinfo=UTC)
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
def day_of(text: str, order: Order | None) -> datetime | None:
    words = re.findall(r"\d+|[^\W\d年月日]+", _WEEKDAY.sub(" ", text))
    spaced = " ".join(word if word.isdigit() else word[:3] for word in words)
    return by_forms(spaced, _ORDERED_FORMS[order or ""] if numeric_date(text) else _PLAIN_FORMS)


def by_forms(text: str, forms: list[str]) -> datetime | None:
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    return None
