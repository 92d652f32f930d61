"""The latest results of a few streams, kept in memory for the status page, the API and the metrics.

Recording costs almost nothing: a batch's arrays are kept as they are, and trimmed once enough have gathered.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from streamfilter.engine import ModelStreams
from streamfilter.engine.streams import Accepted
from streamfilter.filtering.row import STEP
from streamfilter.jit import Ints

DEPTH = 300
"""The most readings that are kept for a stream."""

_MOST_PARTS = 128


class History:
    """Of one model's streams in one partition. It holds about `budget` bytes, or twice that before a trim."""

    def __init__(self, streams: ModelStreams) -> None:
        self.streams = streams
        self.budget = 0
        self.followed: Ints | None = None
        """The slots of the streams to keep, or None for all."""
        self.in_full: Ints = np.arange(0)
        """Those that keep `DEPTH` readings whatever the budget."""
        self._parts: list[Accepted] = []
        self._new_bytes = 0

    def record(self, accepted: Accepted) -> None:
        if self.followed is not None:
            if not len(self.followed):
                return
            accepted = _take(accepted, np.flatnonzero(np.isin(accepted.batch.slots, self.followed)))
        if len(accepted.reading_index):
            self._parts.append(accepted)
            self._new_bytes += _size(accepted)
        if self._new_bytes > self.budget or len(self._parts) > _MOST_PARTS:
            self._trim()

    def of(self, slot: int, after: int = 0) -> Accepted | None:
        """Return a stream's latest readings whose steps are above `after`, oldest first."""
        if (kept := self._trim()) is None:
            return None
        own = np.flatnonzero(kept.batch.slots == slot)[-DEPTH:]
        return _take(kept, own[kept.out.step[own] > after])

    def latest(self, slots: Ints) -> Accepted | None:
        """Return each stream's last reading, and the last in which each of its sensors had a value."""
        if (kept := self._trim()) is None:
            return None
        own = kept.batch.slots
        wanted = _last_values(own, ~np.isnan(kept.batch.y)) | (_age(own) == 0)
        return _take(kept, np.flatnonzero(wanted & np.isin(own, slots)))

    def _trim(self) -> Accepted | None:
        """Join the parts into one that has only what is to be kept."""
        if self._new_bytes:
            slots = np.concatenate([part.batch.slots for part in self._parts])
            steps = np.concatenate([part.out.step for part in self._parts])
            present = np.concatenate([~np.isnan(part.batch.y) for part in self._parts])
            distinct, stream = np.unique(slots, return_inverse=True)
            depth = self.budget * len(slots) // (sum(map(_size, self._parts)) * len(distinct))
            depths = np.where(np.isin(distinct, self.in_full), DEPTH, np.clip(depth, 1, DEPTH))
            keep = (_age(stream) < depths[stream]) | _last_values(stream, present)
            # A stream that starts again, or takes over a slot, has none of the readings before its step 1.
            born = np.zeros(len(distinct), dtype=np.int64)
            born[stream[steps == 1]] = np.flatnonzero(steps == 1)
            keep &= (np.arange(len(slots)) >= born[stream]) & (steps <= self.streams.bank.rows[slots, STEP])
            if self.followed is not None:
                keep &= np.isin(slots, self.followed)
            masks = np.split(keep, np.cumsum([len(part.reading_index) for part in self._parts])[:-1])
            parts = [_take(p, np.flatnonzero(m)) for p, m in zip(self._parts, masks, strict=True) if m.any()]
            self._parts, self._new_bytes = [_joined(parts)] if parts else [], 0
        return self._parts[0] if self._parts else None


def _age(streams: Ints) -> Ints:
    """Count, for each reading, the later ones of its stream."""
    order = np.argsort(streams, kind="stable")
    age = np.empty_like(order)
    age[order] = np.searchsorted(streams[order], streams[order], side="right") - 1 - np.arange(len(order))
    return age


def _last_values(streams: Ints, present: np.ndarray) -> np.ndarray:
    """Mark the readings that hold some sensor's last value."""
    order = np.argsort(streams, kind="stable")
    starts = np.flatnonzero(np.diff(streams[order], prepend=-1))
    last = np.maximum.reduceat(present[order] * (order.astype(np.int32)[:, None] + 1), starts)
    marked = np.zeros(len(streams) + 1, dtype=bool)
    marked[last] = True
    return marked[1:]


def _size(part: Accepted) -> int:
    return sum(array.nbytes for array in (*part.batch, *part.out))


def _take(part: Accepted, index: Ints) -> Accepted:
    if len(index) == len(part.reading_index):
        return part
    names = part.sensor_names and [part.sensor_names[k] for k in index.tolist()]
    return Accepted(part.reading_index[index], part.batch.take(index), part.out.take(index), names, [])


def _joined(parts: Sequence[Accepted]) -> Accepted:
    sizes = [len(part.reading_index) for part in parts]

    def join(*arrays: np.ndarray) -> np.ndarray:
        """Concatenate arrays, with NaN for the batches that had no need of this one."""
        like = max(arrays, key=len)
        whole = (
            a if len(a) else np.full((n, *like.shape[1:]), np.nan) for a, n in zip(arrays, sizes, strict=True)
        )
        return np.concatenate(list(whole)) if len(like) else like

    def fields(tuples: list[Any]) -> Any:
        return tuples[0]._make(map(join, *tuples))

    names = parts[0].sensor_names and list(chain.from_iterable(part.sensor_names or () for part in parts))
    batch, out = fields([part.batch for part in parts]), fields([part.out for part in parts])
    return Accepted(np.arange(sum(sizes)), batch, out, names, [])
