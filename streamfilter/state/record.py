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
from itertools import repeat
from typing import Any, NamedTuple, cast

import msgpack
import msgspec
import numpy as np

from streamfilter.errors import StateError
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.row import Head
from streamfilter.filtering.timing.clock import has_backup
from streamfilter.jit import Bytes, Floats, Ints
from streamfilter.models import Model
from streamfilter.state.upgrades import Parts, to_format_3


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
    3: "conditions habits votes calibration pace reorder alarms episodes levels totals",
}
"""The sections that each format added or changed. Either needs a new format, and an entry in UPGRADES."""
FORMAT = max(SECTIONS)

UPGRADES: dict[int, Callable[[Parts], Parts]] = {
    1: lambda parts: parts,  # Format 2 only adds sections, and those start blank.
    2: to_format_3,
}
"""For each older format, how to make its sections those of the next."""

_INTRODUCED = {name: version for version, names in SECTIONS.items() for name in names.split()}
_SHORT_ROW = 256
"""Rows of up to this many numbers are quicker to encode all at once, and longer ones to copy only once."""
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
    complete = version > 0 and sizes.get("head") == Head.size and sizes.get("factors") == r * (r + 1) // 2 > 0
    if not complete or min(sizes.values()) < 0 or len(state.row) != 8 * sum(sizes.values()):
        raise StateError("the state is damaged: its sections do not add up")
    if version == FORMAT:
        return state
    parts = state.parts()
    try:
        for older in range(version, FORMAT):
            parts = UPGRADES[older](parts)
    except ValueError:
        raise StateError("the state is damaged: a section has the wrong length") from None
    row = np.concatenate(list(parts.values())).astype("<f8").tobytes()
    return state._replace(sections={name: len(part) for name, part in parts.items()}, row=row)


def describe_state(value: bytes) -> dict[str, Any]:
    """Return what a state says of itself, ready for JSON."""
    state = parse_state(value)
    head = Head(state.parts()["head"], 0)
    t = head.time if np.isfinite(head.time) else None
    about = {"format": state.format, "model": state.model, "kind": state.shape.get("kind")}
    return about | {"step": head.step, "t": t, "shape": state.shape}


class ShapeChanged(StateError):
    """A sound state that was made for a model of another shape."""


class _Template:
    """The bytes round a row, in the records that lack the section `without`."""

    def __init__(self, model: Model, bank: Bank, names: tuple[str, ...], without: str = "") -> None:
        sizes = {name: part.stop - part.start for name, part in bank.sections.items() if name != without}
        sizes = {name: size for name, size in sizes.items() if size}
        self.gap = bank.sections.get(without, slice(0, 0))
        row = bytes(8 * sum(sizes.values()))
        version = max(map(_INTRODUCED.__getitem__, sizes))
        self.record = msgspec.msgpack.encode((version, model.name, model.shape(), sizes, row, names))
        self.suffix = msgspec.msgpack.encode(names)
        self.prefix = self.record[: -len(row) - len(self.suffix)]

    def columns(self, records: Bytes) -> tuple[Bytes, Bytes]:
        """Return the bytes of the row before and after the gap, in an array of whole records."""
        row = records[:, len(self.prefix) : -len(self.suffix)]
        return row[:, : 8 * self.gap.start], row[:, 8 * self.gap.start :]


class StateCodec:
    """Converts between one bank's rows and their records.

    One section is stored only while it may be needed: the backup, or for a model that keeps no times, the
    `episodes`, of which `has_episodes` tells.
    """

    def __init__(self, model: Model, bank: Bank, has_episodes: Callable[[Bank, Ints], np.ndarray]) -> None:
        self._bank, self._shape = bank, model.shape()
        # Names are stored so that each sensor keeps its own past if the config lists them in another order.
        numbered = model.sensors == tuple(map(str, range(model.width)))
        names = () if numbered or model.width == 1 else model.sensors
        plain = not (bank.section("alarms").shape[1] or model.settings.alarm_after)
        self._needs_whole = (
            has_episodes if plain else lambda bank, slots: has_backup(bank.rows, slots, bank.layout)
        )
        self._usual = _Template(model, bank, names, "episodes" if plain else "backup")
        self._whole = _Template(model, bank, names)

    def encode(self, slots: Ints, sensor_names: Sequence[tuple[str, ...]] | None) -> list[bytes]:
        rows, usual = self._bank.rows, self._usual
        longer = self._needs_whole(self._bank, slots)
        if sensor_names is None and rows.shape[1] <= _SHORT_ROW and not longer.any():
            records = np.tile(np.frombuffer(usual.record, np.uint8), (len(slots), 1))
            before, after = usual.columns(records)
            chosen = rows[slots].astype("<f8", copy=False).view(np.uint8)
            before[:], after[:] = chosen[:, : before.shape[1]], chosen[:, 8 * usual.gap.stop :]
            return cast(list[bytes], records.view(f"V{len(usual.record)}").ravel().tolist())
        suffixes = map(msgspec.msgpack.encode, sensor_names) if sensor_names else repeat(usual.suffix)
        templates = (self._whole if whole else usual for whole in longer.tolist())
        data, width = rows.astype("<f8", copy=False).ravel().data, rows.shape[1]
        return [
            b"".join(
                (own.prefix, data[at : at + own.gap.start], data[at + own.gap.stop : at + width], suffix)
            )
            for at, own, suffix in zip((slots * width).tolist(), templates, suffixes, strict=False)
        ]

    def is_current(self, value: bytes) -> bool:
        """Tell whether the record is just as `encode` usually writes it for a model with fixed sensors."""
        usual = self._usual
        return (
            len(value) == len(usual.record)
            and value.startswith(usual.prefix)
            and value.endswith(usual.suffix)
        )

    def decode_current(self, values: list[bytes]) -> Floats | None:
        """Decode current records at one stroke. Returns None if any is damaged."""
        usual = self._usual
        before, after = usual.columns(
            np.frombuffer(b"".join(values), np.uint8).reshape(-1, len(usual.record))
        )
        blank = np.tile(self._bank.blank[usual.gap].astype("<f8").view(np.uint8), (len(values), 1))
        rows = np.hstack([before, blank, after]).view("<f8")
        return rows if self._sound(rows) else None

    def decode(self, state: StoredState) -> Floats:
        """Decode any record. A new section starts blank, and one that has room for more sensors is padded."""
        bank = self._bank
        if state.shape != self._shape:
            raise ShapeChanged(_difference(state.shape, self._shape))
        row = bank.blank.copy()
        for name, stored in state.parts().items():
            place = row[bank.sections.get(name, slice(0))]
            if len(stored) == len(place) or (len(stored) < len(place) and name not in _COPIES):
                place[: len(stored)] = stored
            elif name in ("episodes", "levels"):  # Their first part is the stream's, whatever follows it.
                place[:] = stored[: len(place)]
            elif len(place) and name not in _COPIES:
                raise ShapeChanged("it had room for more sensors")
        if not self._sound(row[None]) or len(state.sensors) > len(bank.model.system.sensors.row):
            raise StateError("the state is damaged: it holds impossible numbers")
        return row

    def _sound(self, rows: Floats) -> bool:
        layout = self._bank.layout
        head = Head.table(rows[:, : Head.size])
        counted = (head["step"] >= 1) & (head["flags"] >= 0) & (head["flags"] < 2**32)
        return bool(np.isfinite(rows[:, layout.mean : layout.lags]).all() and counted.all())


def _difference(stored: dict[str, Any], current: dict[str, Any]) -> str:
    def words(key: str) -> str:
        if key == "labels":
            return "its seasons, regressors or sensors were named or ordered otherwise"
        return f"{key} was {stored.get(key, 'not set')} and is now {current.get(key, 'not set')}"

    return ", ".join(words(key) for key in stored | current if stored.get(key) != current.get(key))
