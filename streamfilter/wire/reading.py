"""A record as it arrives, and the reading that every input format is turned into."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import msgspec

Values = float | list[float | None] | dict[str, float | None] | None
"""One number, a list in the model's order, or a map by name. None and NaN are missing values."""


class Record(Protocol):
    """What the engine needs of a Kafka record or a line of a file."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def timestamp(self) -> int | None:
        """Milliseconds since the epoch."""

    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


class Message(NamedTuple):
    """A `Record` that did not come from Kafka."""

    value: bytes | None
    key: bytes | None = None
    timestamp: int | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()
    topic: str | None = None


class Reading(msgspec.Struct, gc=False):
    """One step's input for one stream. Whether it suits the stream's model is for the engine to say."""

    stream: str = ""
    y: Values = None
    t: float | None = None
    """Seconds since the epoch."""
    sensor: str | None = None
    """Set when `y` is one number, from this sensor of the group."""
    x: float | list[Any] | dict[str, Any] | None = None
    """Regressors: a list or a map by name, shared by the sensors; or one such for each sensor."""
    variance: Values = None
    """This reading's own noise variance."""
    exposure: Values = None
    trials: Values = None
    matrices: dict[str, Any] | None = None
    """This step's own values for settings of the model."""
    received: float | None = None
    """The Kafka timestamp, in seconds. Never read from the message."""
    fold: float = 0.0
    """Where `t` is a local time that occurs twice, it is the first; these seconds later is the second."""


class DeadLetter(NamedTuple):
    """Why the record at `position` in its batch could not be used."""

    position: int
    reason: str
    detail: str
    stream: str | None = None
    """Set where the record's stream could be read."""


class Decoded(NamedTuple):
    """A batch of records as readings, in order. A record may hold several readings, or none."""

    readings: Sequence[Reading]
    record_index: Sequence[int]
    """For each reading, the position of its record in the batch."""
    dead_letters: Sequence[DeadLetter] = ()
    skipped: int = 0
    """Records that `[input]` says to pass over."""
    value_column: str | None = None
    """The header of a table's only column of values."""
