"""The latest results of a few streams, kept in memory for the status page, the API and the metrics.

Recording costs almost nothing: a batch's arrays are kept as they are, and trimmed once enough have gathered.
"""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from streamfilter.engine import ModelStreams
from streamfilter.engine.streams import Accepted
from streamfilter.jit import Floats, Ints, kernel
from streamfilter.monitor import day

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
        if self._new_bytes > self.budget:
            self._trim()
        if len(self._parts) > _MOST_PARTS:
            self._kept()

    def of(self, slot: int, after: int = 0) -> Accepted | None:
        """Return a stream's latest readings whose steps are above `after`, oldest first."""
        if (kept := self._kept()) is None:
            return None
        own = np.flatnonzero(kept.batch.slots == slot)[-DEPTH:]
        return _take(kept, own[kept.out.step[own] > after])

    def latest(self, slots: Ints) -> Accepted | None:
        """Return each stream's last reading, and the last in which each of its sensors had a value."""
        self._kept()
        parts = (_take(part, np.flatnonzero(np.isin(part.batch.slots, slots))) for part in self._newest(1, 1))
        return next((part for part in parts if len(part.reading_index)), None)

    def _kept(self) -> Accepted | None:
        """Trim the parts, and join them into one."""
        self._trim()
        if len(self._parts) > 1:
            self._parts = [_joined(self._parts)]
        return self._parts[0] if self._parts else None

    def _trim(self) -> None:
        """Drop what is not to be kept. Under load most parts stay or go whole, so little is copied."""
        if self._new_bytes:
            size = _size(self._parts[0]) / len(self._parts[0].reading_index)
            count = len(self.streams.slots if self.followed is None else self.followed)
            depth = min(max(int(self.budget / size / max(count, 1)), 1), DEPTH)
            self._parts, self._new_bytes = self._newest(depth, DEPTH), 0

    def _newest(self, depth: int, depth_in_full: int) -> list[Accepted]:
        """Take so many readings of each followed stream, and any others that hold a sensor's last value."""
        followed = np.arange(len(self.streams.names)) if self.followed is None else np.unique(self.followed)
        left = np.where(np.isin(followed, self.in_full), depth_in_full, depth)
        last_step = self.streams.bank.steps[followed]
        found, parts = np.zeros((len(followed), self.streams.model.width), dtype=bool), []
        for part in reversed(self._parts):
            slots, keep = part.batch.slots, np.zeros(len(part.reading_index), dtype=bool)
            if self.followed is not None:
                slots = np.where(np.isin(slots, followed), np.searchsorted(followed, slots), -1)
            _choose(slots, part.out.step, part.batch.y, left, last_step, found, keep)
            parts += [_take(part, np.flatnonzero(keep))] if keep.any() else []
        return parts[::-1]


@kernel
def _choose(
    stream: Ints, step: Floats, y: Floats, left: Ints, last_step: Floats, found: np.ndarray, keep: np.ndarray
) -> None:
    """Mark the readings to keep, newest first. The arrays from `left` to `found` are by stream, and carry on.

    Going back, a stream's steps fall. Where they do not, its slot was another stream's, or it began again.
    """
    for k in range(len(stream) - 1, -1, -1):
        s = stream[k]
        if s < 0:
            continue
        if step[k] > last_step[s]:
            last_step[s] = 0.0
            continue
        keep[k], last_step[s] = left[s] > 0, step[k] - 1.0
        left[s] -= 1
        for i in range(y.shape[1]):
            if not (found[s, i] or math.isnan(y[k, i])):
                found[s, i] = keep[k] = True


def load_kernel() -> None:
    """Load the kernels of both histories, or compile them if this is the first run."""
    day.load_kernel()
    ints, floats, flags = np.arange(0), np.zeros((1, 1)), np.zeros((1, 1), dtype=bool)
    _choose(ints, floats[0], floats, ints, floats[0], flags, flags[0])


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
