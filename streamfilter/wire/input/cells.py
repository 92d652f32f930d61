"""The table that every source gives the mapper: a row for each possible reading, a column for each path."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import repeat
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.errors import ReadingError
from streamfilter.jit import Floats, Ints
from streamfilter.wire.columns import Names, factorized, names_of
from streamfilter.wire.input.paths import ABSENT, getter
from streamfilter.wire.input.scalars import Clock, Numbers, shown
from streamfilter.wire.reading import Record, Values

Mask = NDArray[np.bool_]
_T = TypeVar("_T")

OWN_STREAM, OWN_TIME = "\0stream", "\0t"
"""Paths to where a format keeps the stream and the time, for a mapping that does not name them."""


class Problem(NamedTuple):
    """Why a row cannot be used. It is no exception, whose traceback would keep the whole batch alive."""

    reason: str
    detail: str
    stream: str | None = None


Problems = dict[int, Problem]
"""The first thing wrong with each bad row."""


def each(read: Callable[[Any], Any], cells: Iterable[Any], rows: Ints, problems: Problems) -> list[Any]:
    """Read cells one by one. A bad one gives None, and a problem for its row."""
    values = []
    for k, cell in enumerate(cells):
        try:
            values.append(read(None if cell is ABSENT else cell))
        except ReadingError as error:
            problems.setdefault(int(rows[k]), Problem(error.reason, str(error)))
            values.append(None)
    return values


def with_folds(times: list[float | None]) -> tuple[Floats, Floats]:
    return np.array(times, dtype=float), np.array([getattr(t, "fold", 0.0) for t in times])


class Cells(ABC):
    """A source need only give `values`. It may have quicker ways, or conventions, for the rest.

    Each method takes some of the rows, and returns something for each of those.
    """

    blanks_are_absent = False
    """Whether a missing value says nothing of its sensor, not even that there is one."""

    def __init__(self, rows: Ints, records: Sequence[Record] = (), topic: str | None = None) -> None:
        """`records` has each row's, if rows come from records. `topic` is that of those that state none."""
        self.rows, self.records, self._topic = rows, records, topic
        self._known: dict[object, Any] = {}

    @abstractmethod
    def values(self, path: str, rows: Ints) -> list[Any]:
        """Return the cells as the format has them, with ABSENT where the path leads nowhere."""

    def messages(self, rows: Ints) -> Ints:
        """Number the message that each row is part of."""
        return rows

    def present(self, path: str, rows: Ints) -> Mask:
        return np.array([cell is not ABSENT for cell in self.values(path, rows)], dtype=bool)

    def labels(self, path: str, rows: Ints) -> Names:
        """Return cells that are likely to repeat, so that work on them need not."""
        return self._once((path, rows.tobytes()), lambda: self._labels(path, rows))

    def holds(self, path: str, test: Callable[[Any], bool], rows: Ints) -> Mask:
        labels = self.labels(path, rows)
        return np.array(list(map(test, labels.values)), dtype=bool)[labels.codes]

    def filled(self, path: str, rows: Ints) -> Mask:
        return self.holds(path, lambda cell: cell is not None and cell is not ABSENT, rows)

    def numbers(self, path: str, rows: Ints, spelling: Numbers, problems: Problems) -> Floats:
        """Read one number from each row, with NaN for one that is missing."""
        read = partial(spelling.one, field=path)
        return np.array(each(read, self.values(path, rows), rows, problems), dtype=float)

    def nested(
        self, path: str, rows: Ints, spelling: Numbers, depth: int, problems: Problems
    ) -> Floats | list[Any]:
        """Read numbers, or lists and maps of them down to `depth`. Only plain forms come as an array."""
        cells = self.values(path, rows)
        if {list, dict}.isdisjoint(map(type, cells)):
            return self.numbers(path, rows, spelling, problems)
        read = None
        with suppress(msgspec.ValidationError):
            read = None if spelling.sentinels else msgspec.convert(cells, list[Values])
        read = read or each(partial(spelling.nested, field=path, depth=depth), cells, rows, problems)
        return [None if own != own else own for own in read]

    def times(
        self, paths: list[str], rows: Ints, clock: Clock, problems: Problems
    ) -> tuple[Floats, Floats | None]:
        """Read the times, with NaN for one that is absent, and their folds."""
        if len(paths) > 1:
            parts = zip(*(self.values(path, rows) for path in paths), strict=True)
            whole = ([None if part is ABSENT else part for part in own] for own in parts)
            return with_folds(each(clock.of_parts, whole, rows, problems))
        cells = self.values(paths[0], rows)
        if (t := clock.of_zoned_texts(cells)) is not None:
            return t, None
        return with_folds(each(clock.seconds, cells, rows, problems))

    def not_a_name(self, what: str, path: str, cell: Any) -> str:
        """Say why a cell cannot name a stream or a sensor."""
        return f"the {what} field {path} " + (
            "is absent" if cell is ABSENT else f"is {shown(cell)}, not a name"
        )

    @cached_property
    def received(self) -> Floats:
        """Each row's Kafka timestamp, in seconds."""
        if not self.records:
            return np.full(len(self.rows), np.nan)
        stamps = np.fromiter(map(attrgetter("timestamp"), self.records), dtype=float, count=len(self.records))
        return np.where(stamps >= 0, stamps / 1e3, np.nan)

    def _labels(self, path: str, rows: Ints) -> Names:
        return factorized(self.values(path, rows))

    def _of_records(self, path: str, rows: Ints) -> Names:
        """Follow a path that needs no message: a constant, or a record's key, header or topic."""
        if path.startswith("="):
            return Names(np.zeros_like(rows), [path[1:]])
        records = list(map(self.records.__getitem__, rows.tolist()))
        with suppress(TypeError, UnicodeError):
            if path == "@key" and all(keys := list(map(bytes.decode, map(attrgetter("key"), records)))):
                return names_of(keys)
        return factorized(list(map(getter(path, self._topic), repeat({}), records, repeat(()))))

    def _once(self, key: object, make: Callable[[], _T]) -> _T:
        """Share what several mappings need."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]  # type: ignore[no-any-return]


class ListedCells(Cells):
    """Columns that are at hand."""

    def __init__(self, columns: Mapping[str, list[Any]]) -> None:
        super().__init__(np.arange(max(map(len, columns.values()))))
        self._columns = columns

    def values(self, path: str, rows: Ints) -> list[Any]:
        return list(map(self._columns[path].__getitem__, rows.tolist()))
