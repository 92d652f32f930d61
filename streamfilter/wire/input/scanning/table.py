"""The cells that a kernel found, as arrays and lists."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfilter.jit import Bytes, Floats, Ints
from streamfilter.wire.columns import Names
from streamfilter.wire.input.cells import Cells, Mask, Problems
from streamfilter.wire.input.paths import ABSENT, is_field
from streamfilter.wire.input.scalars import Clock, Numbers
from streamfilter.wire.input.scanning import cells
from streamfilter.wire.input.scanning.factorize import factorize
from streamfilter.wire.packed import Packed
from streamfilter.wire.reading import Record

_CONSTANTS = {cells.MISSING: ABSENT, cells.NULL: None, cells.FALSE: False, cells.TRUE: True}
_EXACT = 2.0**53


class ScannedCells(Cells):
    """A row for each record, of which `rows` are those that the kernel accepted."""

    def __init__(
        self,
        found: cells.Found,
        nodes: Mapping[str, int],
        data: Bytes,
        symbols: Sequence[str],
        parse: Callable[[Packed], list[Any]],
        records: Sequence[Record] = (),
        topic: str | None = None,
    ) -> None:
        super().__init__(np.flatnonzero(found.accepted), records, topic)
        self._found, self._nodes, self._data, self._symbols, self._parse = found, nodes, data, symbols, parse
        self._kinds = found.cells[:, :, 0].T.astype(np.uint8, order="C")
        self.unusual = ~found.accepted
        """The records that need the general parser. Reading the cells may add to them."""

    def present(self, path: str, rows: Ints) -> Mask:
        return np.asarray(self._kinds_of(path, rows) != cells.MISSING)

    def filled(self, path: str, rows: Ints) -> Mask:
        return self._kinds_of(path, rows) > cells.NULL if is_field(path) else super().filled(path, rows)

    def numbers(self, path: str, rows: Ints, spelling: Numbers, problems: Problems) -> Floats:
        kinds, numbers = self._kinds_of(path, rows), spelling.blanked(self._numbers(path, rows))
        if len(others := np.flatnonzero((kinds > cells.NULL) & (kinds != cells.NUMBER))):
            numbers[others] = super().numbers(path, rows[others], spelling, problems)
        return numbers

    def nested(
        self, path: str, rows: Ints, spelling: Numbers, depth: int, problems: Problems
    ) -> Floats | list[Any]:
        kinds = self._kinds_of(path, rows)
        if (kinds <= cells.NUMBER).all():
            return self.numbers(path, rows, spelling, problems)
        if (kinds == cells.NUMBERS).all():
            starts, lengths = self._spans(path, rows)
            if (lengths == lengths[0]).all():
                return spelling.blanked(sliding_window_view(self._found.numbers, int(lengths[0]))[starts])
        return super().nested(path, rows, spelling, depth, problems)

    def times(
        self, paths: list[str], rows: Ints, clock: Clock, problems: Problems
    ) -> tuple[Floats, Floats | None]:
        kinds, numbers = self._kinds_of(paths[0], rows), self._numbers(paths[0], rows)
        t, fold = np.where(kinds == cells.INSTANT, numbers, clock.of_numbers(numbers)), None
        if len(others := np.flatnonzero(np.isnan(t) & (kinds > cells.NULL))):
            t[others], folds = super().times(paths, rows[others], clock, problems)
            if folds is not None:
                fold = np.zeros(len(rows))
                fold[others] = folds
        return t, fold

    def values(self, path: str, rows: Ints) -> list[Any]:
        """Return the cells as the general parser would, but with every number a float."""
        return self._once(("values", path, rows.tobytes()), lambda: self._values(path, rows))

    def _kinds_of(self, path: str, rows: Ints) -> Bytes:
        kinds: Bytes = self._kinds[self._nodes[path]]
        return kinds if len(rows) == len(kinds) else kinds[rows]

    def _numbers(self, path: str, rows: Ints) -> Floats:
        """Return the cells that are one number, with NaN for the others."""
        kinds, starts = self._kinds_of(path, rows), self._found.cells[:, self._nodes[path], 1][rows]
        numeric = (kinds == cells.NUMBER) | (kinds == cells.INSTANT)
        return np.where(numeric, self._found.numbers.take(starts, mode="clip"), np.nan)

    def _values(self, path: str, rows: Ints) -> list[Any]:
        kinds = self._kinds_of(path, rows)
        present = np.flatnonzero(np.bincount(kinds)).tolist()
        if len(present) == 1:
            return self._of_kind(present[0], path, rows)
        values = np.empty(len(rows), dtype=object)
        for kind in present:
            own = self._of_kind(kind, path, rows[kinds == kind])
            values[kinds == kind] = np.fromiter(own, dtype=object, count=len(own))
        return list(values.tolist())

    def _labels(self, path: str, rows: Ints) -> Names:
        if not is_field(path):
            return self._of_records(path, rows)
        table, (codes, firsts) = np.full(2 << len(rows).bit_length(), -1), np.empty((2, len(rows)), np.int64)
        count = factorize(self._data, self._found.cells, self._nodes[path], rows, table, codes, firsts)
        return Names(codes, self._values(path, firsts[:count]))

    def _spans(self, path: str, rows: Ints) -> tuple[Ints, Ints]:
        column = self._found.cells[:, self._nodes[path]]
        starts = column[:, 1][rows].astype(np.int64)
        return starts, column[:, 2][rows] - starts

    def _of_kind(self, kind: int, path: str, rows: Ints) -> list[Any]:
        if kind in _CONSTANTS:
            return [_CONSTANTS[kind]] * len(rows)
        starts, lengths = self._spans(path, rows)
        if kind == cells.TEXT:
            texts = Packed(self._data, starts, lengths)
            lines = str(texts.lines(), "utf-8", "surrogateescape").split("\n")
            lines.pop()
            return lines if len(lines) == len(rows) else [t.decode(errors="surrogateescape") for t in texts]
        if kind == cells.SYMBOL:
            return list(map(self._symbols.__getitem__, starts.tolist()))
        if kind == cells.NUMBER:
            numbers = self._found.numbers[starts]
            self.unusual[rows] |= abs(numbers) >= _EXACT  # As a name, it needs all its digits.
            return list(numbers.tolist())
        if kind == cells.NUMBERS:
            pool = self._found.numbers[: self._found.used[0]]
            items = np.where(np.isnan(pool), None, pool).tolist()  # type: ignore[call-overload]
            return list(map(items.__getitem__, map(slice, starts.tolist(), (starts + lengths).tolist())))
        try:
            if kind != cells.INSTANT and lengths.all():
                return self._parse(Packed(self._data, starts, lengths))
        except ValueError:
            pass
        self.unusual[rows] = True
        return [None] * len(rows)
