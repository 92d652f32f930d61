"""Streams' states in SQLite, with a bookmark in each file that has been applied to them."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from streamfilter.errors import StateError, StreamfilterError, UsageError

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"sflt")
_SCHEMA = (
    "CREATE TABLE states (stream BLOB PRIMARY KEY, state BLOB NOT NULL)",
    "CREATE TABLE bookmarks (file BLOB NOT NULL, lines INTEGER NOT NULL, digest BLOB NOT NULL,"
    " opening BLOB NOT NULL, PRIMARY KEY (file, digest))",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


class Bookmark(NamedTuple):
    """How much of a file has been applied, and how to recognise that part again."""

    file: bytes
    lines: int
    digest: bytes
    opening: bytes
    """The digest of its first lines alone."""


class Store:
    """Keys and values are the engine's, as in the state topic. Changes take effect together, at `commit`.

    There is one writer at a time. A reader may look on, and sees the last commit.
    """

    def __init__(self, path: Path, write: bool = True) -> None:
        self._path = path
        if not write and not path.exists():
            raise UsageError(f"there is no state database at {path}")
        with self._errors():
            self._database = sqlite3.connect(path.absolute(), timeout=1, isolation_level=None)
            try:
                self._open(write)
            except BaseException:
                self._database.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def list(self) -> Iterator[tuple[bytes, bytes]]:
        with self._errors():
            yield from self._database.execute("SELECT stream, state FROM states ORDER BY stream")

    def get(self, key: bytes) -> bytes | None:
        with self._errors():
            row = self._database.execute("SELECT state FROM states WHERE stream = ?", [key]).fetchone()
        return row[0] if row else None

    def put(self, pairs: Iterable[tuple[bytes, bytes]]) -> None:
        with self._errors():
            self._database.executemany(
                "INSERT INTO states VALUES (?, ?) ON CONFLICT (stream) DO UPDATE SET state = excluded.state",
                pairs,
            )

    def delete(self, keys: Iterable[bytes]) -> None:
        with self._errors():
            self._database.executemany("DELETE FROM states WHERE stream = ?", ([key] for key in keys))

    def bookmarks(self, file: bytes) -> Iterator[Bookmark]:
        with self._errors():
            for row in self._database.execute(
                "SELECT * FROM bookmarks WHERE file = ? ORDER BY lines", [file]
            ):
                yield Bookmark(*row)

    def move_bookmark(self, old: Bookmark | None, new: Bookmark) -> None:
        with self._errors():
            if old:
                self._database.execute(
                    "DELETE FROM bookmarks WHERE file = ? AND digest = ?", [old.file, old.digest]
                )
            self._database.execute("INSERT OR REPLACE INTO bookmarks VALUES (?, ?, ?, ?)", new)

    def commit(self) -> None:
        with self._errors():
            self._database.execute("COMMIT")
            self._database.execute("BEGIN IMMEDIATE")
            # The lock was open for an instant, and whoever got in has made this process's states stale.
            if self._pragma("data_version") != self._version:
                raise self._busy()

    def _open(self, write: bool) -> None:
        self._check_format(may_be_new=write)
        if write:
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = NORMAL")
            self._database.execute("BEGIN IMMEDIATE")
            self._version = self._pragma("data_version")
            if self._pragma("user_version") == 0:
                for statement in _SCHEMA:
                    self._database.execute(statement)
                self.commit()

    def _check_format(self, may_be_new: bool) -> None:
        if may_be_new and not self._database.execute("SELECT 1 FROM sqlite_master").fetchone():
            return
        if self._pragma("application_id") != _APPLICATION_ID:
            raise self._foreign()
        if (found := self._pragma("user_version")) > FORMAT:
            raise StateError(
                f"{self._path} is in state format {found}, from a newer streamfilter, and this one reads "
                f"format {FORMAT}; upgrade streamfilter"
            )

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}").fetchone()[0])

    def _busy(self) -> StreamfilterError:
        return StreamfilterError(f"{self._path} is in use by another process; it takes one writer at a time")

    def _foreign(self) -> UsageError:
        return UsageError(f"{self._path} is not a streamfilter state database; choose another path")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise self._busy() from None
            if code == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from None
            kind = UsageError if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY) else StateError
            raise kind(f"cannot use the state database {self._path}: {error}") from None
