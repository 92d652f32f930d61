"""Keeps the place in a file, so that a later run applies none of its lines twice."""

import hashlib
import os
from itertools import chain, islice
from pathlib import Path

from streamfilter.errors import UsageError
from streamfilter.files.source import LineSource
from streamfilter.files.sqlite_store import Bookmark, Store

_OPENING_LINES = 100


class _Fingerprint:
    """A digest of a file's lines, from the first up to a line that moves forward."""

    def __init__(self, source: LineSource) -> None:
        self._name = os.fsencode(Path(source.name).name)
        self._lines = chain.from_iterable(block.lines for block in source.blocks())
        self._hash = hashlib.sha256()
        self._count = 0
        self._opening = b""

    def up_to(self, line: int) -> Bookmark:
        while self._count < line:
            most = 4096 if self._opening else _OPENING_LINES - self._count
            lines = list(islice(self._lines, min(most, line - self._count)))
            if not lines:
                break
            self._hash.update(b"\n".join(lines) + b"\n")
            self._count += len(lines)
            if self._count == _OPENING_LINES:
                self._opening = self._hash.digest()
        return Bookmark(self._name, self._count, self._hash.digest(), self._opening)


class Progress:
    """A file is the one seen before if it has the same name and begins with the lines that were applied."""

    def __init__(self, source: LineSource, store: Store) -> None:
        self._store = store
        self._bookmark = _recognise(source, store)
        self._fingerprint = _Fingerprint(source)
        self.applied = self._bookmark.lines if self._bookmark else 0
        """The last line that earlier runs applied."""

    def advance(self, line: int) -> None:
        """To be committed with the states that the lines up to this one led to."""
        bookmark = self._fingerprint.up_to(line)
        self._store.move_bookmark(self._bookmark, bookmark)
        self._bookmark = bookmark


def _recognise(source: LineSource, store: Store) -> Bookmark | None:
    fingerprint = _Fingerprint(source)
    same, edited = None, None
    for bookmark in store.bookmarks(fingerprint.up_to(0).file):
        now = fingerprint.up_to(bookmark.lines)
        if now == bookmark:
            same = bookmark
        elif now.opening and now.opening == bookmark.opening:
            edited = bookmark
    if edited and not same:
        raise UsageError(
            f"{source.name} has changed within the {edited.lines:,} lines that this state has already used; "
            "start a new state database, or give the file another name to apply all of it again"
        )
    return same
