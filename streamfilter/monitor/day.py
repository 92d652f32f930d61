"""A day of each sensor's readings, thinned to the lowest and the highest of every ten minutes.

A sensor has a ring of cells, one for each period. Recording is one compiled pass over a batch. Python has
more to do only when a sensor starts a period, which is when its level is noted.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from streamfilter.engine import ModelStreams
from streamfilter.engine.streams import Accepted
from streamfilter.filtering.row import VERDICT_NAMES
from streamfilter.jit import Bytes, Floats, Ints, inline, kernel
from streamfilter.models.summary import summarise

Json = dict[str, Any]

PERIOD, PERIODS = 600.0, 150
"""Seconds, and 25 hours of them."""
MOST_SENSORS = 2500
"""In one worker. Each takes 12 kB, once it is used."""
_MOST_DRAWN = 32

_OPENED, _LOWEST, _HIGHEST, _LEVEL, _CELL = 0, 1, 4, 7, 10
"""A cell has its first reading's time; two readings as time, value and verdict; and a level with bounds."""


@dataclass
class _Index:
    """Where the rings of one model's streams in one partition are. A key is slot × width + sensor."""

    rings: dict[int, int] = field(default_factory=dict)
    table: Ints = field(default_factory=lambda: np.zeros((2, 0), dtype=np.int64))
    """The same for the kernel: the keys in order, and their rings."""
    wanted: Ints = field(default_factory=lambda: np.arange(0))
    """The slots, in order, that may take rings from others when none is free."""

    def tabulate(self) -> None:
        keys = sorted(self.rings)
        self.table = np.array([keys, [self.rings[key] for key in keys]], dtype=np.int64)


class Days:
    """Of all of a worker's streams. Sensors get a ring as they first report, while there are any left."""

    def __init__(self, most_sensors: int = MOST_SENSORS) -> None:
        self._cells = np.empty((most_sensors, PERIODS, _CELL))
        self._free = list(reversed(range(most_sensors)))
        self._owners: dict[int, tuple[str | None, str]] = {}
        """Each ring's stream and sensor by name, since a slot or a sensor's place may pass to another."""
        self._indexes: dict[ModelStreams, _Index] = {}
        self._exhausted = False
        """Whether every ring is a wanted stream's."""

    def want(self, streams: ModelStreams, slots: Ints) -> None:
        """Put these streams before the others."""
        self._indexes.setdefault(streams, _Index()).wanted = np.unique(slots)
        self._exhausted = False

    def drop(self, streams: ModelStreams) -> None:
        self._free += self._indexes.pop(streams, _Index()).rings.values()

    def record(self, streams: ModelStreams, accepted: Accepted) -> None:
        index, slots, out = self._indexes[streams], accepted.batch.slots, accepted.out
        news = slots, out.t, accepted.values, out.verdicts
        if (starts := self._enter(index, *news)) is None:
            return
        reading, sensor = np.nonzero(starts)
        if self._assign(streams, np.unique(slots[reading] * streams.model.width + sensor).tolist()):
            again = self._enter(index, *news)
            reading, sensor = np.nonzero(starts if again is None else starts | again)
        keys, rings = index.table
        if not len(keys):
            return
        key = slots[reading] * streams.model.width + sensor
        at, t = np.searchsorted(keys, key).clip(max=len(keys) - 1), out.t[reading]
        ring, cell = rings[at], (t // PERIOD % PERIODS).astype(np.int64)
        first = (keys[at] == key) & (self._cells[ring, cell, _OPENED] == t)
        summary = summarise(streams.model, out, reading[first], sensor[first], accepted.batch.exposure)
        level = np.column_stack([summary.level, summary.level_lower, summary.level_upper])
        self._cells[ring[first], cell[first], _LEVEL:] = level

    def of(self, streams: ModelStreams, slot: int, names: Sequence[str]) -> list[Json]:
        """Give a stream's day by sensor. Of a large group, the first sensors and as many troubled ones."""
        index, days = self._indexes.get(streams, _Index()), {}
        for sensor in range(len(names)):
            ring = index.rings.get(key := slot * streams.model.width + sensor)
            if ring is not None and self._owners[ring] == _owner(streams, key):
                cells = self._cells[ring]
                latest = np.fmax.reduce(cells[:, _OPENED])
                cells = cells[cells[:, _OPENED] > latest - PERIOD * PERIODS]
                days[sensor] = cells[np.argsort(cells[:, _OPENED])]
        alarmed = streams.alarms(slice(slot, slot + 1))[0] > 0
        later = [sensor for sensor in days if sensor >= _MOST_DRAWN]
        troubled = [i for i in later if alarmed[i] or days[i][:, [_LOWEST + 2, _HIGHEST + 2]].any()]
        troubled.sort(key=lambda sensor: not alarmed[sensor])
        drawn = [sensor for sensor in days if sensor < _MOST_DRAWN] + troubled[:_MOST_DRAWN]
        return [_described(names[sensor], days[sensor]) for sensor in drawn]

    def _enter(self, index: _Index, slots: Ints, t: Floats, y: Floats, verdicts: Bytes) -> Bytes | None:
        """Enter a batch, which may be done twice. Marks any values that start a period or ask for a ring."""
        starts, wanted = np.zeros(y.shape, dtype=np.uint8), index.wanted[: 0 if self._exhausted else None]
        found = _enter(self._cells, index.table, wanted, bool(self._free), slots, t, y, verdicts, starts)
        return starts if found else None

    def _assign(self, streams: ModelStreams, keys: list[int]) -> bool:
        """Give these sensors rings of their own as far as possible, and return whether any got a new one."""
        index, changed = self._indexes[streams], False
        wanted = set(index.wanted.tolist())
        urgent = [key for key in keys if key not in index.rings and key // streams.model.width in wanted]
        if (short := len(urgent) - len(self._free)) > 0:
            for other, key in list(islice(self._unwanted(), short)):
                self._free.append(other.rings.pop(key))
            self._exhausted = len(self._free) < len(urgent)
            for other in self._indexes.values():
                other.tabulate()
        for key in (*urgent, *keys):
            if new := key not in index.rings:
                if not self._free:
                    continue
                index.rings[key] = self._free.pop()
            ring, owner = index.rings[key], _owner(streams, key)
            if new or self._owners[ring] != owner:
                self._cells[ring], self._owners[ring], changed = np.nan, owner, True
        if changed:
            index.tabulate()
        return changed

    def _unwanted(self) -> Iterator[tuple[_Index, int]]:
        """Yield the sensors that can give up their rings: not those of a stream with an alarm open."""
        for streams, index in self._indexes.items():
            keys = np.array(list(index.rings), dtype=np.int64)
            slots = keys // streams.model.width
            spared = np.isin(slots, index.wanted) | streams.alarms(slots).any(axis=1)
            yield from ((index, key) for key in keys[~spared].tolist())


def load_kernel() -> None:
    """Load the kernel, or compile it if this is the first run."""
    slots, y, marks = np.arange(0), np.zeros((0, 1)), np.zeros((0, 1), dtype=np.uint8)
    _enter(np.zeros((0, PERIODS, _CELL)), _Index().table, slots, False, slots, np.zeros(0), y, marks, marks)


def _owner(streams: ModelStreams, key: int) -> tuple[str | None, str]:
    slot, sensor = divmod(key, streams.model.width)
    return streams.names[slot], streams.sensor_names[slot][sensor] if streams.sensor_names else ""


def _described(sensor: str, cells: Floats) -> Json:
    readings = np.unique(cells[:, _LOWEST:_LEVEL].reshape(-1, 3), axis=0).tolist()
    return {
        "sensor": sensor,
        "readings": [[t, value, VERDICT_NAMES.get(int(verdict), "ok")] for t, value, verdict in readings],
        "levels": cells[:, [_OPENED, *range(_LEVEL, _CELL)]].tolist(),
    }


@kernel
def _enter(
    cells: Floats,
    table: Ints,
    wanted: Ints,
    room: bool,
    slots: Ints,
    t: Floats,
    y: Floats,
    verdicts: Bytes,
    starts: Bytes,
) -> bool:
    width, count, found = y.shape[1], table.shape[1], False
    for k in range(len(slots)):
        first = slots[k] * width
        at, place = _place(table[0], first), _place(wanted, slots[k])
        asks = room or (place < len(wanted) and wanted[place] == slots[k])
        if not (abs(t[k]) < 1e15 and (asks or (at < count and table[0, at] < first + width))):
            continue
        period = math.floor(t[k] / PERIOD)
        for i in range(width):
            if math.isnan(y[k, i]):
                continue
            while at < count and table[0, at] < first + i:
                at += 1
            if at == count or table[0, at] != first + i:
                starts[k, i], found = asks, found or asks
                continue
            cell, verdict = cells[table[1, at], period % PERIODS], verdicts[k, i] if len(verdicts) else 0
            opens = not period * PERIOD <= cell[_OPENED] < (period + 1) * PERIOD
            if opens:
                cell[_OPENED], starts[k, i], found = t[k], 1, True
            if opens or y[k, i] < cell[_LOWEST + 1]:
                cell[_LOWEST], cell[_LOWEST + 1], cell[_LOWEST + 2] = t[k], y[k, i], verdict
            if opens or y[k, i] >= cell[_HIGHEST + 1]:
                cell[_HIGHEST], cell[_HIGHEST + 1], cell[_HIGHEST + 2] = t[k], y[k, i], verdict
    return found


@inline
def _place(ordered: Ints, value: int) -> int:
    """Return the first index whose entry is at least `value`."""
    low, high = 0, len(ordered)
    if high and ordered[high - 1] < value:
        return high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low
