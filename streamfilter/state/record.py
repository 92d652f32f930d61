"""The stored state of one stream: a MessagePack array of

    0  the format number
    1  the model's name
    2  the model's shape, a map of what the state's meaning depends on
    3  the sections of the stream's row, a map from name to length, in order
    4  the row, as little-endian 64-bit floats
    5  the names of the sensors, in the row's order

Sections are found by name, so a model may gain or lose `robust` or `interval` and keep its streams.
A record has the lowest format that knows all its sections: an older release reads it if it can read it
whole, and otherwise refuses it. Every later format starts with its number in the same place.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgpack
import msgspec
import numpy as np

from streamfilter.errors import StateError
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.row import FLAGS, HEAD_SIZE, STEP, TIME
from streamfilter.jit import Floats
from streamfilter.models import Model


class StoredState(NamedTuple):
    format: int
    model: str
    shape: dict[str, Any]
    sections: dict[str, int]
    row: bytes
    sensors: tuple[str, ...]

    def parts(self) -> dict[str, Floats]:
        cuts = np.cumsum(list(self.sections.values()))[:-1]
        return dict(zip(self.sections, np.split(np.frombuffer(self.row, "<f8"), cuts), strict=True))


SECTIONS = {
    1: "head mean factors scale lags clock backup seen health seed last_seen innovations",
    2: "zone habits calibration adaptive sources fingerprints reorder alarms",
}
"""The sections that each format added. A new section needs a new format, and an entry in UPGRADES."""
FORMAT = max(SECTIONS)

UPGRADES: dict[int, Callable[[StoredState], StoredState]] = {
    1: lambda state: state,  # Format 2 only adds sections, and those start blank.
}
"""For each older format, how to make its record one of the next."""

_INTRODUCED = {name: version for version, names in SECTIONS.items() for name in names.split()}
_COPIES = ("backup", "reorder")
"""Sections that hold copies of others, and are given up when those change in size."""


def format_of(value: bytes) -> int | None:
    """Return a record's format number, or None if it has none. Nothing after the number is read."""
    unpacker = msgpack.Unpacker()
    unpacker.feed(value[:16])
    try:
        version = unpacker.unpack() if unpacker.read_array_header() else None
    except (ValueError, msgpack.UnpackException):
        return None
    return version if type(version) is int else None


def parse_state(value: bytes) -> StoredState:
    """Read a record of any format up to this one, and upgrade it. Its `format` stays as it was stored."""
    if (version := format_of(value) or 0) > FORMAT:
        raise StateError(
            f"the state has format {version}, from a newer streamfilter, and this one reads up to "
            f"{FORMAT}; upgrade it. The state has been left as it is"
        )
    try:
        state = msgspec.convert(msgpack.unpackb(value), StoredState, builtin_types=[bytes])
    except (ValueError, TypeError, msgpack.UnpackException, msgspec.ValidationError) as error:
        raise StateError(f"the state is damaged or was not written by streamfilter ({error})") from None
    sizes, r = state.sections, state.sections.get("mean", 0)
    complete = version > 0 and sizes.get("head") == HEAD_SIZE and sizes.get("factors") == r * (r + 1) // 2 > 0
    if not complete or min(sizes.values()) < 0 or len(state.row) != 8 * sum(sizes.values()):
        raise StateError("the state is damaged: its sections do not add up")
    for older in range(version, FORMAT):
        state = UPGRADES[older](state)
    return state


def describe_state(value: bytes) -> dict[str, Any]:
    """Return what a state says of itself, ready for JSON."""
    state = parse_state(value)
    head = state.parts()["head"]
    t = float(head[TIME]) if np.isfinite(head[TIME]) else None
    about = {"format": state.format, "model": state.model, "kind": state.shape.get("kind")}
    return about | {"step": int(head[STEP]), "t": t, "shape": state.shape}


class ShapeChanged(StateError):
    """A sound state that was made for a model of another shape."""


class StateCodec:
    """Converts between one bank's rows and their records."""

    def __init__(self, model: Model, bank: Bank) -> None:
        self._bank, self._shape = bank, model.shape()
        sizes = {
            name: part.stop - part.start for name, part in bank.sections.items() if part.stop > part.start
        }
        version = max(map(_INTRODUCED.__getitem__, sizes))
        # Names are stored so that each sensor keeps its own past if the config lists them in another order.
        numbered = model.sensors == tuple(map(str, range(model.width)))
        names = () if numbered or model.width == 1 else model.sensors
        self._suffix = msgspec.msgpack.encode(names)
        record = msgspec.msgpack.encode(
            (version, model.name, self._shape, sizes, bank.blank.tobytes(), names)
        )
        self._length, self._row_end = len(record), len(record) - len(self._suffix)
        self._prefix = record[: self._row_end - bank.blank.nbytes]
        self._example = np.frombuffer(record, dtype=np.uint8)

    def encode(self, rows: Floats, sensor_names: Sequence[tuple[str, ...]] | None) -> list[bytes]:
        records = np.tile(self._example, (len(rows), 1))
        records[:, len(self._prefix) : self._row_end] = rows.astype("<f8", copy=False).view(np.uint8)
        values: list[bytes] = records.view(f"V{self._length}").ravel().tolist()
        if sensor_names is None:
            return values
        return [
            value[: self._row_end] + msgspec.msgpack.encode(names)
            for value, names in zip(values, sensor_names, strict=True)
        ]

    def is_current(self, value: bytes) -> bool:
        """Tell whether the record is just as `encode` would write it for a model with fixed sensors."""
        return len(value) == self._length and value.startswith(self._prefix) and value.endswith(self._suffix)

    def decode_current(self, values: list[bytes]) -> Floats | None:
        """Decode current records at one stroke. Returns None if any is damaged."""
        records = np.frombuffer(b"".join(values), dtype=np.uint8).reshape(len(values), self._length)
        rows = records[:, len(self._prefix) : self._row_end].copy().view("<f8")
        return rows if self._sound(rows) else None

    def decode(self, value: bytes) -> tuple[Floats, tuple[str, ...]]:
        """Decode any record. A new section starts blank, and one that has room for more sensors is padded."""
        state, bank = parse_state(value), self._bank
        if state.shape != self._shape:
            raise ShapeChanged(_difference(state.shape, self._shape))
        row = bank.blank.copy()
        for name, stored in state.parts().items():
            place = row[bank.sections.get(name, slice(0))]
            if len(stored) == len(place) or (len(stored) < len(place) and name not in _COPIES):
                place[: len(stored)] = stored
            elif len(place) and name not in _COPIES:
                raise ShapeChanged("it had room for more sensors")
        if not self._sound(row[None]) or len(state.sensors) > len(bank.model.system.sensors.row):
            raise StateError("the state is damaged: it holds impossible numbers")
        return row, state.sensors

    def _sound(self, rows: Floats) -> bool:
        layout = self._bank.layout
        counted = (rows[:, STEP] >= 1) & (rows[:, FLAGS] >= 0) & (rows[:, FLAGS] < 2**32)
        return bool(np.isfinite(rows[:, layout.mean : layout.lags]).all() and counted.all())


def _difference(stored: dict[str, Any], current: dict[str, Any]) -> str:
    def words(key: str) -> str:
        if key == "labels":
            return "its seasons, regressors or sensors were named or ordered otherwise"
        return f"{key} was {stored.get(key, 'not set')} and is now {current.get(key, 'not set')}"

    return ", ".join(words(key) for key in stored | current if stored.get(key) != current.get(key))
