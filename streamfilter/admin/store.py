"""All of a store's states at one moment, and what `streamfilter state` asks of a store."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import msgspec

from streamfilter.errors import StateError, UsageError
from streamfilter.state.record import FORMAT, format_of

if TYPE_CHECKING:
    from streamfilter.admin.sensors import SensorEdit
    from streamfilter.engine.alarms import Event

Point = Literal["start", "end", "export", "group"] | int | datetime
"""A place in the input. A number is a Kafka offset, or a line of a file."""


class Entry(NamedTuple):
    key: bytes
    value: bytes
    partition: int | None = None

    @property
    def stream(self) -> str:
        return self.key.decode(errors="surrogateescape")


class Offset(msgspec.Struct, frozen=True, omit_defaults=True):
    """The next record of a Kafka partition that the states have not seen."""

    topic: str
    topic_id: str
    partition: int
    offset: int
    skip: int = 0
    """In a repartition topic: how many later records they have seen, ahead of that one."""


class Lines(msgspec.Struct, frozen=True):
    """The first lines of a file, which the states have seen."""

    file: bytes
    lines: int
    digest: bytes
    opening: bytes


@dataclass(frozen=True)
class Snapshot:
    entries: list[Entry]
    offsets: list[Offset] = field(default_factory=list)
    files: list[Lines] = field(default_factory=list)


@dataclass(frozen=True)
class Selection:
    """The streams that are named or match the glob; with neither, all of them."""

    names: frozenset[str] = frozenset()
    glob: str | None = None
    partition: int | None = None

    def of(self, entries: Iterable[Entry]) -> list[Entry]:
        chosen = [entry for entry in entries if self._takes(entry)]
        if unknown := self.names - {entry.stream for entry in chosen}:
            where = "" if self.partition is None else f" on partition {self.partition}"
            raise UsageError(f"there is no state for the stream {min(unknown)!r}{where}")
        return chosen

    def _takes(self, entry: Entry) -> bool:
        if self.partition is not None and entry.partition != self.partition:
            return False
        if self.glob is None:
            return not self.names or entry.stream in self.names
        return entry.stream in self.names or fnmatchcase(entry.stream, self.glob)


class StateStore(Protocol):
    """A store of states. A change is made whole or not at all, and returns what to tell the user."""

    def read(self) -> Snapshot: ...
    def reset(self, selection: Selection) -> list[str]: ...
    def add(self, snapshot: Snapshot, replace: bool) -> list[str]: ...
    def rewind(self, point: Point, reset: bool) -> list[str]: ...
    def edit_sensor(self, edit: "SensorEdit") -> list["Event"]: ...


def refuse_newer(doomed: Iterable[Entry]) -> None:
    """A damaged state may be removed, but one from a newer version is somebody's good state."""
    for entry in doomed:
        if (version := format_of(entry.value) or 0) > FORMAT:
            raise StateError(
                f"the state of the stream {entry.stream!r} has format {version}, from a newer streamfilter, "
                f"and this one reads up to {FORMAT}; upgrade it. Nothing was changed"
            )


def check_import(stored: Iterable[Entry], snapshot: Snapshot, replace: bool) -> list[Entry]:
    """The stored states that an import would replace, if it may."""
    keys = {entry.key for entry in snapshot.entries}
    replaced = [entry for entry in stored if entry.key in keys]
    refuse_newer(replaced)
    if replaced and not replace:
        raise UsageError(
            f"there is already a state for {len(replaced):,} of the streams, such as {replaced[0].stream!r}; "
            "add --replace to overwrite them, or choose others with --match"
        )
    return replaced


def streams_in_words(count: int) -> str:
    return f"{count:,} stream{'' if count == 1 else 's'}"
