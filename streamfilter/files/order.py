"""Files that are not in order of time: sort them, or say so."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from streamfilter.errors import UsageError
from streamfilter.files.source import LineSource
from streamfilter.files.stderr import note
from streamfilter.jit import Floats, Ints
from streamfilter.wire import columns
from streamfilter.wire.reading import Decoded, Reading

_BATCH = 4096
_OPENING = 100
_FEWEST_STEPS = 5
_SHORTEST_RERUN = 10
_MOST_WATCHED = 10_000
_REMEDY = "replay it with --sort, or sort it oldest first"


def in_time_order(batches: Iterable[Decoded]) -> Iterator[Decoded]:
    """Hold all the batches, and yield their readings in order of time.

    A file in which every stream is in order is left as it is. A reading with no time follows the one before.
    """
    held = list(batches)
    if not any(len(batch.readings) for batch in held):
        yield from held
        return
    streams = _codes(chain.from_iterable(columns.parts(batch.readings, "stream") for batch in held))
    t = np.concatenate([columns.times(batch.readings, "t") for batch in held])
    if not (_steps(streams, t) < 0).any():
        yield from held
        return
    readings = list(chain.from_iterable(batch.readings for batch in held))
    lines = list(chain.from_iterable(batch.record_index for batch in held))
    order = np.arange(len(t))[:: -1 if is_newest_first(streams, t) else 1]
    _unfold([readings[k] for k in order.tolist()])
    t = columns.times(readings, "t")[order]
    latest_timed = np.maximum.accumulate(np.where(np.isnan(t), 0, np.arange(len(t))))
    order = order[np.argsort(np.nan_to_num(t[latest_timed], nan=-np.inf), kind="stable")]
    letters = [letter for batch in held for letter in batch.dead_letters]
    yield Decoded([], [], letters, sum(batch.skipped for batch in held), held[-1].value_column)
    for start in range(0, len(order), _BATCH):
        chosen = order[start : start + _BATCH].tolist()
        yield Decoded([readings[k] for k in chosen], [lines[k] for k in chosen])


def _unfold(readings: Sequence[Reading]) -> None:
    """Settle each time of a repeated hour by its sensor's own order, which sorting is about to lose."""
    latest: dict[tuple[str, str | None, int], float] = {}
    for reading in readings:
        if reading.fold and reading.t is not None:
            hour = reading.stream, reading.sensor, int(reading.t // 86_400)
            if reading.t <= latest.get(hour, -np.inf):
                reading.t += reading.fold
            latest[hour], reading.fold = reading.t, 0.0


def with_order_checked(batches: Iterable[Decoded], source: LineSource) -> Iterator[Decoded]:
    """Pass the batches on. Refuse a file that is newest first, and warn of one that starts over in time."""
    opening: list[Reading] = []
    reruns: _Reruns | None = _Reruns()
    for batch in batches:
        if reruns and len(opening) < _OPENING and len(batch.readings):
            opening += batch.readings
            if is_newest_first(_codes(columns.parts(opening, "stream")), columns.times(opening, "t")):
                if source.is_file:
                    raise UsageError(f"{source.name} is newest first; {_REMEDY}")
                note(f"warning: {source.name} is newest first; {_REMEDY}")
                reruns = None
        if reruns and (line := reruns.find(batch)):
            note(
                f"warning: {source.name} is not in order of time: by line {line:,} its streams have "
                f"started over, as in a dump of several partitions, or a file sorted by sensor; {_REMEDY}"
            )
            reruns = None
        yield batch


def is_newest_first(streams: Ints, t: Floats) -> bool:
    steps = _steps(streams, t)
    back, forth = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    return bool(back >= _FEWEST_STEPS and back >= 9 * forth)


class _Reruns:
    """Looks for a run of readings back in the first half of the time that their stream has covered."""

    def __init__(self) -> None:
        self._spans: dict[str, list[float]] = {}
        """Each stream's first time and its latest."""
        self._runs: dict[str, int] = {}

    def find(self, batch: Decoded) -> int | None:
        """Return the line at which such a run has become long enough to tell."""
        t = columns.times(batch.readings, "t") + columns.folds(batch.readings)
        spans, runs = self._spans, self._runs
        for k, (stream, now) in enumerate(
            zip(columns.parts(batch.readings, "stream"), t.tolist(), strict=True)
        ):
            if (span := spans.get(stream)) is None:
                if now == now and len(spans) < _MOST_WATCHED:
                    spans[stream] = [now, now]
            elif now >= span[1]:
                span[1] = now
                if runs:
                    runs.pop(stream, None)
            elif abs(now - span[0]) < (span[1] - span[0]) / 2:
                runs[stream] = runs.get(stream, 0) + 1
                if runs[stream] >= _SHORTEST_RERUN:
                    return batch.record_index[k]
        return None


def _codes(names: Iterable[str]) -> Ints:
    known: dict[str, int] = {}
    return np.array([known.setdefault(name, len(known)) for name in names], dtype=np.int64)


def _steps(streams: Ints, t: Floats) -> Floats:
    """Return the time from each reading to its stream's next."""
    timed = np.flatnonzero(np.isfinite(t))
    timed = timed[np.argsort(streams[timed], kind="stable")]
    steps: Floats = np.diff(t[timed])[np.diff(streams[timed]) == 0]
    return steps
