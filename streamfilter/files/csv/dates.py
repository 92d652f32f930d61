"""What a column shows of how its dates and times are written."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median

from streamfilter.errors import ReadingError
from streamfilter.wire.input.dates import Order, by_forms, day_of, hour_of, numeric_date, written_moment

_ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
_COMPACT_FORMS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_WRITTEN_TIMES = (
    *("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%H.%M.%S", "%I:%M %p", "%I:%M:%S %p", "%H:%M:%S %z", "%H:%M:%S%z"),
)
# As spreadsheet dates, these are the years 1982 to 2064.
_SERIAL_DATES = (30_000, 60_000)
_BARE_TIME = re.compile(
    r"\d\d?(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[AP]\.?M\.?)?|\.\d\d\.\d\d)", re.IGNORECASE
)


def is_date(cell: str) -> bool:
    """Tell whether the cell is a date or a time of day, other than a bare number."""
    if not re.search(r"\d[-/:. h].*\d", cell) or re.fullmatch(
        r"\s*[-+]?[\d ]*[.,]?\d*([eE][-+]?\d+)?\s*", cell
    ):
        return False
    with suppress(ValueError):
        return bool(datetime.fromisoformat(cell.strip()))
    try:
        return any(written_moment(cell, order, UTC, dateless=True) for order in _ORDERS)
    except ReadingError:  # Only its zone is in doubt.
        return True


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


def date_order(cells: Iterable[str]) -> Order | None:
    """Tell the order of dates like 01/02/03: by those that fit only one, else by how they follow each other.

    Each cell comes with its time of day, if there is one. Dates with dots put the day first.
    """
    orders, days, midnights = list(_ORDERS), list[str](), list[tuple[str, str]]()
    last, has_hours = "", False
    for cell in cells:
        if cell == last or not (date := numeric_date(cell)):
            continue
        if days and date[0] == days[-1]:
            has_hours = has_hours or hour_of(cell) != hour_of(last)
        elif fitting := [one for one in orders if day_of(date[0], one) and (one != "ymd" or date[1][1:])]:
            hours = sorted(hour for hour in map(hour_of, (last, cell)) if hour is not None)
            if days and len(hours) == 2 and hours[0] < 6 and hours[1] >= 18:
                midnights.append((days[-1], date[0]))
            orders = fitting
            days.append(date[0])
            if len(days) == 4:
                orders = _without_leaps(orders, days, has_hours)
            if len(orders) == 1 or ("." in date[0] and orders == ["dmy", "mdy"]):
                return orders[0]
        last = cell
    orders = _without_leaps(orders, days[:4], has_hours)
    if midnights:
        orders = [
            one for one in orders if median(_days_apart(*pair, one) for pair in midnights) == 1
        ] or orders
    return orders[0] if len(orders) == 1 or (days and "." in days[0] and orders[0] == "dmy") else None


def _without_leaps(orders: list[Order], days: list[str], has_hours: bool) -> list[Order]:
    """Drop the orders by which each date is a year after the last. Without hours, that may be the truth."""
    if len(days) < 2:
        return orders
    leaping = {one for one in orders if median(_days_apart(*pair, one) for pair in pairwise(days)) >= 365}
    return [one for one in orders if one not in leaping or not (has_hours or one == "ymd")] or orders


def _days_apart(first: str, second: str, order: Order) -> int:
    one, other = day_of(first, order), day_of(second, order)
    return abs(other - one).days if one and other else 0


def why_ambiguous(example: str) -> str:
    date = numeric_date(example)
    forms = [_day_form(date, order) for order in _ORDERS if date and day_of(date[0], order)]
    options = " or ".join(f'"{_with_time(form, [example]) or form}"' for form in forms)
    return f"the date {example[:80]!r} is ambiguous in its order; set input.time_format, such as {options}"


def compact_form(cells: Sequence[str]) -> str | None:
    """Return the format of dates that are all digits, like 20240131, if every cell is one."""
    form = _COMPACT_FORMS.get(len(cells[0])) if cells else None
    if form is None or not all(
        len(cell) == len(cells[0]) and cell.startswith(("19", "20")) for cell in cells
    ):
        return None
    return (
        form
        if all((day := by_forms(cell, [form])) and day.strftime(form) == cell for cell in cells)
        else None
    )


def written_form(cells: Sequence[str], order: Order) -> str | None:
    """Return the format that fits the cells, whose dates are in this order, if one does."""
    date = next(filter(None, map(numeric_date, cells)), None)
    return date and _with_time(_day_form(date, order), cells[:: len(cells) // 200 + 1])


def _day_form(date: re.Match[str], order: Order) -> str:
    return date[2].join(f"%{letter}" for letter in order).replace("y", "Y" if date[4][2:] else "y")


def _with_time(day: str, cells: Sequence[str]) -> str | None:
    forms = [day, *(f"{day}{gap}{time}" for gap in (" ", ", ", ",", "T", "-") for time in _WRITTEN_TIMES)]
    forms += [f"{time} {day}" for time in _WRITTEN_TIMES]
    return next((form for form in forms if all(by_forms(cell, [form]) for cell in cells)), None)


def are_serial_dates(cells: Sequence[str], called_a_date: bool = False) -> bool:
    """Tell whether numbers are a spreadsheet's days, by their name or by their fractions."""
    days = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"[0-9]{5}([.,][0-9]*)?", cell)]
    if len(days) < 0.9 * len(cells) or not all(_SERIAL_DATES[0] <= day < _SERIAL_DATES[1] for day in days):
        return False
    # Long fractions that are all whole seconds of a day, like .0416667, are no coincidence.
    on_seconds = all(abs(math.remainder(day * 86_400, 1)) < 0.05 for day in days)
    return called_a_date or (on_seconds and any(round(day, 4) != day for day in days))
