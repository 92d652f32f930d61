"""Encode a batch of documents that share one shape, with no Python object for any number.

A `Format` turns the fixed parts of the document into a template, with a gap for each value. A compiled loop
copies the template once for each document and fills the gaps.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfilter.jit import Bytes, Ints
from streamfilter.wire.output.splice import (
    DOUBLE,
    INTEGER,
    NOTHING,
    PADDING,
    SINGLE,
    TEXT,
    WHOLE,
    Filling,
    cut,
)
from streamfilter.wire.packed import STRIDE, Packed, buffer, concatenate, pack

Document = dict[str, Any]
"""Nested dicts and lists. An array holds one value, list or matrix for each document of the batch. At the
top level, `Packed` or `Labels` holds one text for each. Anything else is the same in all of them."""

Token = bytes | int
"""Literal bytes, or the kind of a gap."""


class Labels(NamedTuple):
    """A column of few distinct texts: document k has `names[codes[k]]`."""

    names: Sequence[str | None]
    codes: Ints

    def take(self, index: Ints) -> "Labels":
        return Labels(self.names, self.codes[index])


class Integers(np.ndarray):
    """A view of floats that are whole numbers below 2⁵³, or NaN, and are to be written as integers."""


def as_array(column: Packed | Labels | np.ndarray) -> np.ndarray:
    """Spell out a column of texts, as objects. One of numbers becomes a plain array."""
    if isinstance(column, Integers):
        return np.array(column, dtype=float if np.isnan(column).any() else np.int64)
    if isinstance(column, Packed):
        return np.array([text.decode() for text in column], dtype=object)
    return np.array(column.names, dtype=object)[column.codes] if isinstance(column, Labels) else column


class Format(ABC):
    """How documents are spelled."""

    def arrange(self, document: Document) -> Document:
        """Put the fields in the order in which they are written."""
        return document

    @abstractmethod
    def tokens(self, document: Document, narrow: set[str]) -> Iterator[Token]:
        """Spell out an arranged document, with a gap for each value. Fields in `narrow` have 32 bits."""

    @abstractmethod
    def text(self, field: str, value: str | None) -> bytes:
        """Encode what fills one text gap."""

    def texts(self, field: str, values: Packed) -> Packed:
        """Encode a column of texts."""
        given = list(values)
        encoded = {value: self.text(field, value.decode()) for value in set(given)}
        return pack(list(map(encoded.__getitem__, given)))

    @abstractmethod
    def splice(self, filling: Filling, out: Bytes, ends: Ints) -> None:
        """Write the documents, with one of the loops in `splice.py`."""

    def _gap_or_text(self, field: str, part: Any, narrow: bool) -> Token:
        kind = gap(part, narrow)
        return self.text(field, part) if kind is None else kind


def gap(part: Any, narrow: bool) -> int | None:
    """Say which kind of gap a part of a document needs. None is for a constant or a container."""
    if isinstance(part, Packed | Labels):
        return TEXT
    if isinstance(part, Integers):
        return INTEGER
    if isinstance(part, np.ndarray) and part.ndim == 1:
        return WHOLE if part.dtype.kind == "i" else SINGLE if narrow else DOUBLE
    return None


class Template:
    """For documents shaped like `example`. With `single`, numbers not named in `exact` have 32 bits."""

    def __init__(self, example: Document, format: Format, *, single: bool, exact: Sequence[str] = ()) -> None:
        self._format, example = format, format.arrange(example)
        self._narrow = {name for name in example if single and name not in exact}
        pieces, gaps = [b""], []
        for token in format.tokens(example, self._narrow):
            if isinstance(token, bytes):
                pieces[-1] += token
            else:
                pieces.append(b"")
                gaps.append(token)
        self._pieces = pack(pieces).spans
        self._gaps = np.array([*gaps, NOTHING])

    def fill(self, document: Document) -> Packed:
        """Encode a batch, which has at least one document and one column of text."""
        document = self._format.arrange(document)
        columns = [self._encoded(name, part) for name, part in document.items() if gap(part, False) == TEXT]
        count, texts = len(columns[0]), concatenate(columns).spans
        wide = _numbers([v for name, v in document.items() if name not in self._narrow], count, np.float64)
        narrow = _numbers([v for name, v in document.items() if name in self._narrow], count, np.float32)
        out = buffer(count * (len(self._pieces.data) + STRIDE * len(self._gaps)) + int(texts.lengths.sum()))
        ends = np.zeros(count + 1, dtype=np.int64)
        self._format.splice(Filling(self._pieces, self._gaps, texts, wide, narrow), out, ends)
        return cut(out, ends)

    def _encoded(self, field: str, column: Packed | Labels) -> Packed:
        if isinstance(column, Packed):
            return self._format.texts(field, column)
        return pack([self._format.text(field, name) for name in column.names])[column.codes]


def _arrays(part: Any) -> Iterator[np.ndarray]:
    if isinstance(part, np.ndarray):
        yield part
    elif isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _arrays(inner)


def _numbers(parts: list[Any], count: int, dtype: type) -> np.ndarray:
    """Gather every number of the batch in the order in which they are written, and then room for padding."""
    arrays = [array.reshape(count, -1) for array in _arrays(parts)]
    out: np.ndarray = np.empty(sum(array.size for array in arrays) + PADDING, dtype=dtype)
    if arrays:
        with np.errstate(over="ignore"):
            np.concatenate(arrays, axis=1, out=out[:-PADDING].reshape(count, -1), casting="unsafe")
    return out
