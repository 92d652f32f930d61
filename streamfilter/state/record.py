"""The stored state of one stream, format 1: a MessagePack array of

    0  the format number
    1  the model's name
    2  the model's shape, a map of what the state's meaning depends on
    3  the sections of the stream's row, a map from name to length, in order
    4  the row, as little-endian 64-bit floats
    5  the names of the sensors that were admitted as they appeared

Sections are found by name, so a model may gain or lose `robust` or `interval` and keep its streams.
Every later format starts with its number in the same place.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.errors import StateError
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.row import STEP, TIME
from streamfilter.jit import Floats
from streamfilter.models import Model

FORMAT = 1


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


_decode = msgspec.msgpack.Decoder(StoredState).decode
_decode_outline = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode


def parse_state(value: bytes) -> StoredState:
    try:
        version = msgspec.msgpack.decode(_decode_outline(value)[0], type=int)
        if version > FORMAT:
            raise StateError(
                f"the state has format {version}, from a newer streamfilter, and this one reads up to "
                f"{FORMAT}; upgrade it. The state has been left as it is"
            )
        state = _decode(value)
    except (msgspec.DecodeError, IndexError, UnicodeError, RecursionError) as error:
        raise StateError(f"the state is damaged or was not written by streamfilter ({error})") from None
    sizes, r = state.sections, state.sections.get("mean", 0)
    complete = version == FORMAT and sizes.get("head") == 3 and sizes.get("factors") == r * (r + 1) // 2 > 0
    if not complete or min(sizes.values()) < 0 or len(state.row) != 8 * sum(sizes.values()):
        raise StateError("the state is damaged: its sections do not add up")
    return state


def describe_state(value: bytes) -> dict[str, Any]:
    """What a state says of itself, ready for JSON."""
    state = parse_state(value)
    head = state.parts()["head"]
    t = float(head[TIME]) if np.isfinite(head[TIME]) else None
    about = {"format": state.format, "model": state.model, "kind": state.shape.get("kind")}
    return about | {"step": int(head[STEP]), "t": t, "shape": state.shape}


class ShapeChanged(StateError):
    """A sound state that was made for a model of another shape."""


class StateCodec:
    """Between one bank's rows and their records."""

    def __init__(self, model: Model, bank: Bank) -> None:
        self._bank, self._shape = bank, model.shape()
        sizes = {
            name: part.stop - part.start for name, part in bank.sections.items() if part.stop > part.start
        }
        record = msgspec.msgpack.encode((FORMAT, model.name, self._shape, sizes, bank.blank.tobytes(), ()))
        self._length, self._row_end = len(record), len(record) - 1
        self._prefix = record[: self._row_end - bank.blank.nbytes]
        self._example = np.frombuffer(record, dtype=np.uint8)

    def encode(self, rows: Floats, sensor_names: Sequence[tuple[str, ...]] | None) -> list[bytes]:
        records = np.tile(self._example, (len(rows), 1))
        records[:, len(self._prefix) : self._row_end] = rows.astype("<f8", copy=False).view(np.uint8)
        values: list[bytes] = records.view(f"V{self._length}").ravel().tolist()
        if sensor_names is None:
            return values
        return [
            value[:-1] + msgspec.msgpack.encode(names)
            for value, names in zip(values, sensor_names, strict=True)
        ]

    def is_current(self, value: bytes) -> bool:
        """Whether the record is just as `encode` would write it for a model with fixed sensors."""
        return len(value) == self._length and value.startswith(self._prefix)

    def decode_current(self, values: list[bytes]) -> Floats | None:
        """None if any is damaged."""
        records = np.frombuffer(b"".join(values), dtype=np.uint8).reshape(len(values), self._length)
        rows = records[:, len(self._prefix) : self._row_end].copy().view("<f8")
        return rows if self._sound(rows) else None

    def decode(self, value: bytes) -> tuple[Floats, tuple[str, ...]]:
        """Any record. A new section starts blank, and one that has room for more sensors is padded."""
        state, bank = parse_state(value), self._bank
        if state.shape != self._shape:
            raise ShapeChanged(_difference(state.shape, self._shape))
        row = bank.blank.copy()
        for name, stored in state.parts().items():
            place = row[bank.sections.get(name, slice(0))]
            if len(stored) == len(place) or (len(stored) < len(place) and name != "backup"):
                place[: len(stored)] = stored
            elif len(place) and name != "backup":
                raise ShapeChanged("it had room for more sensors")
        if not self._sound(row[None]) or len(state.sensors) > len(bank.model.system.sensors.row):
            raise StateError("the state is damaged: it holds impossible numbers")
        return row, state.sensors

    def _sound(self, rows: Floats) -> bool:
        layout = self._bank.layout
        return bool(np.isfinite(rows[:, layout.mean : layout.lags]).all() and (rows[:, STEP] >= 1).all())


def _difference(stored: dict[str, Any], current: dict[str, Any]) -> str:
    def words(key: str) -> str:
        if key == "labels":
            return "its seasons, regressors or sensors were named or ordered otherwise"
        return f"{key} was {stored.get(key, 'not set')} and is now {current.get(key, 'not set')}"

    return ", ".join(words(key) for key in stored | current if stored.get(key) != current.get(key))
