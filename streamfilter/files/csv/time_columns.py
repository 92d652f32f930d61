"""Which columns hold the time: by what is in them, and by their names where that leaves a choice."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from streamfilter.files.csv import dates
from streamfilter.files.csv.sniffer import Kind, folded
from streamfilter.wire.input.dates import has_time_of_day, is_zone
from streamfilter.wire.input.scalars import to_float

TIME_NAMES = ("timestamp", "time", "datetime", "date time", "unix time", "epoch", "ts", "date", "t")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")

_CALENDAR_NAMES = (
    "year|yr|yy|yyyy|jahr|annee|année|año",
    "month|mo|mon|mm|monat|mois|mes",
    "day|dy|dd|da|tag|jour|dia|día",
    "hour|hr|hh|stunde|heure|hora",
    "minute|min|mn|mm|mi",
    "second|sec|ss",
)
_TIME_OF_DAY_NAME = re.compile(
    r"\b(hour|hr|hh|hhmm|hhmmss|time|zeit|uhrzeit|stunde|heure|hora|ora|tid|tijd)\b"
)
_TIME_WORD = re.compile(r"time|date|stamp|epoch|when|zeit|(\b|_)(ts|at|t)\b", re.IGNORECASE)
# The years 2000 to 2100, in seconds.
_RECENT = (946_684_800, 4_102_444_800)


class TimeFinder:
    """`cells` has some of each column's cells, in the file's order and without the empty ones."""

    def __init__(self, names: Sequence[str], kinds: Sequence[Kind], cells: Sequence[Sequence[str]]) -> None:
        self._names, self._kinds, self._cells = names, kinds, cells

    def by_name(self, free: Iterable[int]) -> list[int]:
        """Find the columns that are called a time, else the first that holds one."""
        names, kinds, free = self._names, self._kinds, list(free)
        called = {folded(names[i]): i for i in reversed(free) if kinds[i] != "text" or len(names[i]) > 1}
        if exact := [i for i in free if names[i] == "t" and not {"time", "timestamp"} & called.keys()]:
            return exact[:1]
        if named := [called[name] for name in TIME_NAMES[:-1] if name in called]:
            return self._completed(named[0], free)
        spread = self._calendar(free)
        if len(spread) > 1:
            return spread
        dated = [i for i in free if kinds[i] == "date"]
        dated.sort(key=lambda i: len(set(self._cells[i])) == 1)
        hinted = [
            i for i in free if kinds[i] == "number" and re.match(r"(time(stamp)?|date)\b", folded(names[i]))
        ]
        found = dated or hinted or [i for i in free if self.is_moment(i)]
        return (
            self._completed(found[0], free)
            if found
            else spread or [called[name] for name in "t" if name in called]
        )

    def by_content(self, free: Iterable[int]) -> list[list[int]]:
        """List each column, or set of columns, that gives a date."""
        free = list(free)
        found = [self._completed(i, free) for i in free if self.is_moment(i) and not self._is_time_of_day(i)]
        if len(spread := self._calendar(free)) == 3:
            spread += [i for i in free if self._is_time_of_day(i) or self._counts_the_day(i)][:1]
        return found + ([spread] if len(spread) > 2 else [])

    def is_moment(self, column: int) -> bool:
        """Tell whether a column holds dates, or numbers that run as a recent epoch time does."""
        cells = self._cells[column]
        if self._kinds[column] != "number":
            return self._kinds[column] == "date"
        numbers = np.array([number for cell in cells if (number := to_float(cell)) is not None])
        if not len(numbers):
            return False
        recent = (
            np.mean((numbers >= _RECENT[0] * unit) & (numbers < _RECENT[1] * unit))
            for unit in (1, 1e3, 1e6, 1e9)
        )
        if max(recent) < 0.9 and not dates.compact_form(cells) and not dates.are_serial_dates(cells):
            return False
        if is_called_a_time(self._names[column]):
            return True
        steps, gaps = np.diff(numbers), np.diff(np.unique(numbers))
        if len(gaps) < 2:
            return False
        ordered = max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.8 * np.count_nonzero(steps)
        return bool(ordered or (len(gaps) > 20 and np.mean(gaps == np.median(gaps)) > 0.8))

    def _completed(self, column: int, free: list[int]) -> list[int]:
        """Join a date with its time of day, or the other way round, and with a column of zones."""
        near = sorted((i for i in free if i != column), key=lambda i: abs(i - column - 0.25))
        found = [column]
        if self._is_day(column):
            found += [i for i in near if self._is_time_of_day(i) or self._counts_the_day(i)][:1]
            if found[1:] and self._kinds[found[1]] == "number":
                found += [i for i in near if re.fullmatch("minute|min|mn", folded(self._names[i]))][:1]
        elif self._is_time_of_day(column) or self._counts_the_day(column):
            spread = self._calendar(near)
            found = ([i for i in near if self._is_day(i)][:1] or (spread if len(spread) == 3 else [])) + found
        zones = [i for i in near if self._kinds[i] == "text" and all(map(is_zone, set(self._cells[i])))]
        return found + (zones[:1] if self._kinds[found[0]] == "date" else [])

    def _is_day(self, column: int) -> bool:
        cells = self._cells[column]
        if self._kinds[column] == "number":
            return dates.compact_form(cells) == "%Y%m%d"
        return (
            self._kinds[column] == "date"
            and not any(map(has_time_of_day, cells[:50]))
            and not self._is_time_of_day(column)
        )

    def _is_time_of_day(self, column: int) -> bool:
        return dates.are_times_of_day(self._cells[column])

    def _counts_the_day(self, column: int) -> bool:
        """Tell whether a column's whole numbers are hours, or times like 0930."""
        cells = self._cells[column]
        if self._kinds[column] != "number" or dates.clock_digits(cells) is None:
            return False
        padded = all(len(cell) == 4 for cell in cells) and any(cell[0] == "0" for cell in cells)
        on_the_clock = padded and all(int(cell) % 5 == 0 for cell in cells)
        every_hour = set(map(int, cells)) == set(range(24))
        return on_the_clock or every_hour or _TIME_OF_DAY_NAME.search(folded(self._names[column])) is not None

    def _calendar(self, free: Iterable[int]) -> list[int]:
        """Find the columns for the year, the month and so on, as far as they go."""
        spread: list[int] = []
        free = sorted(free)
        for spellings in _CALENDAR_NAMES:
            left = (i for i in free if i not in spread)
            if (
                found := next((i for i in left if re.fullmatch(spellings, folded(self._names[i]))), None)
            ) is None:
                break
            spread.append(found)
        return spread


def is_called_a_time(name: str) -> bool:
    return _TIME_WORD.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)) is not None
