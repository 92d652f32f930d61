"""The cells that a kernel found, as arrays and lists."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfilter.jit import Bytes, Floats, Ints
from streamfilter.wire.input.paths import ABSENT
from streamfilter.wire.input.scanning import cells
from streamfilter.wire.input.scanning.factorize import factorize
from streamfilter.wire.packed import Packed

_CONSTANTS = {cells.MISSING: ABSENT, cells.NULL: None, cells.FALSE: False, cells.TRUE: True}
_EXACT = 2.0**53


class Table:
    """A row for each record and a column for each path. `rows` are always among those that were accepted."""

    def __init__(
        self,
        found: cells.Found,
        nodes: Mapping[str, int],
        data: Bytes,
        symbols: Sequence[str],
        parse: Callable[[Packed], list[Any]],
    ) -> None:
        self._found, self._nodes, self._data, self._symbols, self._parse = found, nodes, data, symbols, parse
        self._kinds = found.cells[:, :, 0].T.astype(np.uint8, order="C")
        self.accepted = found.accepted
        self.unusual = np.zeros(len(found.accepted), dtype=bool)
        """Rows that turn out to need the general parser after all."""

    def kinds(self, path: str) -> Any:
        return self._kinds[self._nodes[path]]

    def numbers(self, path: str, rows: Ints) -> Floats:
        """Return the cells that are one number, with NaN for the others."""
        kinds, starts = self.kinds(path)[rows], self._found.cells[:, self._nodes[path], 1][rows]
        numeric = (kinds == cells.NUMBER) | (kinds == cells.INSTANT)
        return np.where(numeric, self._found.numbers.take(starts, mode="clip"), np.nan)

    def lists(self, path: str, rows: Ints) -> Floats | None:
        """Stack the cells, if all are lists of numbers of one length."""
        if (self.kinds(path)[rows] != cells.NUMBERS).any():
            return None
        starts, lengths = self._spans(path, rows)
        if (lengths != lengths[0]).any():
            return None
        return sliding_window_view(self._found.numbers, int(lengths[0]))[starts]

    def values(self, path: str, rows: Ints) -> list[Any]:
        """Return the cells as the general parser would, but with every number a float."""
        kinds = self.kinds(path)[rows]
        present = np.flatnonzero(np.bincount(kinds)).tolist()
        if len(present) == 1:
            return self._of_kind(present[0], path, rows)
        values = np.empty(len(rows), dtype=object)
        for kind in present:
            own = self._of_kind(kind, path, rows[kinds == kind])
            values[kinds == kind] = np.fromiter(own, dtype=object, count=len(own))
        return list(values.tolist())

    def labels(self, path: str, rows: Ints) -> tuple[Ints, list[Any]]:
        """Return the cells as indexes into a list of their values, which has few repeats."""
        table, (codes, firsts) = np.full(2 << len(rows).bit_length(), -1), np.empty((2, len(rows)), np.int64)
        count = factorize(self._data, self._found.cells, self._nodes[path], rows, table, codes, firsts)
        return codes, self.values(path, firsts[:count])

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
