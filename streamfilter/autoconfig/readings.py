"""The sample as the proposed config reads it: what it holds, and the part that each model is fitted to."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from streamfilter.autoconfig.ranks import OPENING
from streamfilter.config import Config
from streamfilter.jit import Floats
from streamfilter.wire import columns
from streamfilter.wire.reading import Decoded, Reading

_MOST_READINGS, _MOST_VALUES = 200_000, 1_200_000
"""That all the models together are fitted to."""
_MANY_MODELS, _READINGS_OF_MANY, _VALUES_OF_A_POOL = 8, 2_000, 120_000
"""Each model, and each series of a pool of unrelated ones, takes a search of its own."""
_MOST_SENSORS = 24
_SHOWN = 6

_Series = tuple[str, str | None]


class Census:
    """Counts each series' readings, by model."""

    def __init__(self, config: Config, batches: Iterable[Decoded]) -> None:
        self._models = config.models
        self.first: list[Reading] = []
        counts: Counter[_Series] = Counter()
        for batch in batches:
            names, codes = columns.series(batch.readings)
            counts.update(dict(zip(names, np.bincount(codes).tolist(), strict=True)))
            room = min(_SHOWN * len(config.models) - len(self.first), len(codes))
            self.first += columns.take(batch.readings, np.arange(room))
        self.series: dict[str | None, dict[_Series, int]] = {}
        """Under None are the streams that no model takes."""
        for name, count in counts.items():
            model = next((own for own, model in config.models.items() if model.matches(name[0])), None)
            self.series.setdefault(model, {})[name] = count

    def streams(self, model: str) -> int:
        return len({stream for stream, _ in self.series[model]})

    def to_fit(self, is_whole: bool) -> dict[str | None, dict[_Series, int]]:
        """Choose each model's series, and how many readings of each. Whole streams come before many."""
        return {name: _chosen(counts, self._room(name), is_whole) for name, counts in self.series.items()}

    def _room(self, name: str | None) -> int:
        model, share = self._models[name or next(iter(self._models))], len(self.series)
        readings = _MOST_READINGS // share if share <= _MANY_MODELS else _READINGS_OF_MANY
        if any(sensor for _, sensor in self.series[name]):
            return readings
        return min(
            readings,
            (_VALUES_OF_A_POOL if model.table["kind"] == "dlm" else _MOST_VALUES // share) // model.width,
        )


def _chosen(counts: dict[_Series, int], room: int, is_whole: bool) -> dict[_Series, int]:
    followed = {} if is_whole else {name: count for name, count in counts.items() if count > 2 * OPENING}
    streams: dict[str, list[_Series]] = {}
    for name in sorted(followed or counts, key=counts.__getitem__, reverse=True):
        streams.setdefault(name[0], []).append(name)
    chosen: dict[_Series, int] = {}
    for stream in sorted(streams, key=lambda name: zlib.crc32(name.encode())):
        own = streams[stream][:_MOST_SENSORS]
        total = sum(map(counts.__getitem__, own))
        if total <= room or not chosen:
            chosen |= {name: counts[name] * min(room, total) // total for name in own}
            room -= total
    return chosen


def only(batches: Iterable[Decoded], quotas: dict[_Series, int], times: list[Floats]) -> Iterator[Decoded]:
    """Keep the first readings of some series. `times` is given those of all their readings."""
    left = Counter(quotas)
    for batch in batches:
        names, codes = columns.series(batch.readings)
        is_chosen = np.array([name in quotas for name in names], dtype=bool)[codes]
        times.append(np.unique(columns.times(batch.readings, "t")[is_chosen]))
        index = np.flatnonzero(np.array([left[name] > 0 for name in names], dtype=bool)[codes])
        left.subtract(dict(zip(names, np.bincount(codes).tolist(), strict=True)))
        lines = list(map(batch.record_index.__getitem__, index.tolist()))
        yield batch._replace(readings=columns.take(batch.readings, index), record_index=lines)
