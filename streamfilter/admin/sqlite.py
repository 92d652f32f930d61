"""`streamfilter state` on the SQLite database of `replay`."""

import os
from datetime import datetime
from pathlib import Path

from msgspec.structs import astuple

from streamfilter.admin.alarms import alarm_changes
from streamfilter.admin.sensors import SensorEdit
from streamfilter.admin.store import (
    Entry,
    Lines,
    Point,
    Selection,
    Snapshot,
    check_import,
    refuse_newer,
    streams_in_words,
)
from streamfilter.config import Config
from streamfilter.engine.alarms import Event
from streamfilter.errors import UsageError
from streamfilter.files.bookmarks import Progress
from streamfilter.files.reader import batches, open_source
from streamfilter.files.sqlite_store import Bookmark, Store


class _Database(Store):
    def entries(self) -> list[Entry]:
        return [Entry(*pair) for pair in self.list()]

    def snapshot(self) -> Snapshot:
        with self._errors():
            self._database.execute("BEGIN")  # One view of both tables, whatever a replay commits meanwhile.
            rows = self._database.execute("SELECT * FROM bookmarks ORDER BY file, lines").fetchall()
        return Snapshot(self.entries(), files=[Lines(*row) for row in rows])

    def forget(self, file: Path | None) -> None:
        with self._errors():
            name = os.fsencode(file.name) if file else None
            self._database.execute("DELETE FROM bookmarks WHERE file = coalesce(?, file)", [name])

    def remove(self, selection: Selection) -> str:
        doomed = selection.of(self.entries())
        refuse_newer(doomed)
        self.delete(entry.key for entry in doomed)
        return f"reset {streams_in_words(len(doomed))}"


def _refuse_other_places(database: _Database, snapshot: Snapshot) -> None:
    """A file has one bookmark for all of its streams."""
    for lines in snapshot.files:
        for ours in database.bookmarks(lines.file):
            if ours.opening == lines.opening and ours.lines < lines.lines:
                raise UsageError(
                    f"the export has used {lines.lines:,} lines of {os.fsdecode(lines.file)}, and the "
                    f"streams that stay in this database {ours.lines:,}; replay the file up to there first"
                )


class DatabaseKeeper:
    """`file` is the one input that a rewind is about, and `config` says how to read it."""

    def __init__(self, path: Path, config: Config | None = None, file: Path | None = None) -> None:
        self._path = path
        self._config = config
        self._file = file

    def read(self) -> Snapshot:
        with _Database(self._path, write=False) as database:
            return database.snapshot()

    def reset(self, selection: Selection) -> list[str]:
        with self._existing() as database:
            report = [database.remove(selection)]
            database.commit()
        return report

    def add(self, snapshot: Snapshot, replace: bool) -> list[str]:
        with _Database(self._path) as database:
            stored = database.entries()
            if len(check_import(stored, snapshot, replace)) < len(stored):
                _refuse_other_places(database, snapshot)
            else:
                database.forget(None)  # The places belong to the states, and all of those are replaced.
            database.put((entry.key, entry.value) for entry in snapshot.entries)
            for lines in snapshot.files:
                database.move_bookmark(None, Bookmark(*astuple(lines)))
            database.commit()
        return [f"imported {streams_in_words(len(snapshot.entries))}"]

    def rewind(self, point: Point, reset: bool) -> list[str]:
        with self._existing() as database:
            if self._file and not list(database.bookmarks(os.fsencode(self._file.name))):
                raise UsageError(f"{self._path} has used no file named {self._file.name!r}")
            database.forget(self._file)
            line = 1 if point == "start" else self._place_bookmark(database, point)
            report = [f"{self._file or 'every file'} goes on from line {line:,}"]
            report += [database.remove(Selection())] if reset else []
            database.commit()
        return report

    def edit_sensor(self, edit: SensorEdit) -> list[Event]:
        with self._existing() as database:
            before, after = edit.apply(database.entries())
            database.put([(after.key, after.value)])
            database.commit()
        return [event for _, event in alarm_changes(edit.config, [before], [after], edit.cause, None)]

    def _place_bookmark(self, database: _Database, point: Point) -> int:
        """Put the file's bookmark before a line, and return that line."""
        if not self._file or not self._config:
            raise UsageError("to rewind a database to any point but the start, give --file and -c CONFIG")
        line, end = self._find(self._config, self._file, point)
        if not 1 <= line <= end:
            raise UsageError(f"--to: the lines of {self._file} run from 1 to {end - 1:,}")
        if line > 1:
            with open_source(self._file, self._config) as source:
                Progress(source, database).advance(line - 1)
        return line

    @staticmethod
    def _find(config: Config, file: Path, point: Point) -> tuple[int, int]:
        """The line at the point, and the one after the file's last."""
        with open_source(file, config) as source:
            if not source.is_file:
                raise UsageError(f"{source.name} is not a file, so it has no place to go back to")
            end = 1 + sum(len(block.lines) for block in source.blocks())
            if not isinstance(point, datetime):
                return point if isinstance(point, int) else end, end
            seconds, timed = point.timestamp(), False
            for decoded in batches(source, config):
                for reading, line in zip(decoded.readings, decoded.record_index, strict=True):
                    timed |= reading.t is not None
                    if reading.t is not None and reading.t >= seconds:
                        return line, end
        if not timed:
            raise UsageError(f"the readings in {file} have no time; give --to a line number")
        return end, end

    def _existing(self) -> _Database:
        with Store(self._path, write=False):  # Opening it to write would create a mistyped one.
            return _Database(self._path)
