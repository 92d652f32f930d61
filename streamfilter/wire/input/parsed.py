"""The cells of messages that the general parser has read."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from streamfilter.jit import Ints
from streamfilter.wire.input.cells import OWN_STREAM, OWN_TIME, Cells
from streamfilter.wire.input.formats.influx import POINT
from streamfilter.wire.input.paths import ABSENT, EACH, Document, Getter, Item, getter, item_finder
from streamfilter.wire.reading import Record

_OWN: dict[str, Getter] = {
    OWN_STREAM: lambda message, _, __: message[POINT][0] if POINT in message else message.get("stream"),
    OWN_TIME: lambda message, _, __: message.get("timestamp" if POINT in message else "t", ABSENT),
}


class Parsed(NamedTuple):
    number: int
    """Among the messages of its batch."""
    document: Document
    record: Record


class ParsedCells(Cells):
    """A row for each message or, where `within` is a path with `[*]`, for each item that it runs over."""

    def __init__(self, messages: Sequence[Parsed], within: str = "", topic: str | None = None) -> None:
        self._items: list[Item] | None = None
        if EACH in within:
            find = item_finder(within)
            pairs = [(message, item) for message in messages for item in find(message.document) or [()]]
            messages, self._items = [message for message, _ in pairs], [item for _, item in pairs]
        super().__init__(np.arange(len(messages)), [message.record for message in messages], topic)
        self._documents = [message.document for message in messages]
        self._numbers = np.array([message.number for message in messages], dtype=np.int64)

    def messages(self, rows: Ints) -> Ints:
        return self._numbers[rows]

    def values(self, path: str, rows: Ints) -> list[Any]:
        if path not in self._known:
            get = _OWN.get(path) or getter(path, self._topic)
            self._known[path] = list(map(get, self._documents, self.records, self._items or repeat(())))
        column: list[Any] = self._known[path]
        return column if len(rows) == len(column) else list(map(column.__getitem__, rows.tolist()))
