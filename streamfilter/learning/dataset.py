"""One model's readings, held in memory so that they can be filtered again and again."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamfilter.config import Config
from streamfilter.engine import Engine, ModelStreams
from streamfilter.engine.from_readings import variant
from streamfilter.engine.streams import Accepted, SensorNames
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.sensors.adaptive import ROUNDING
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.wire.reading import DeadLetter, Decoded, Reading

_COARSE = 0.25
"""The share of repeats from which a sensor's resolution hides its noise."""

Counting = Callable[[int, Sequence[DeadLetter], int], None]
"""Told of each batch: how many readings were used, the rows that were not, and how many were passed over."""


@dataclass(frozen=True)
class Dataset:
    """The readings that the engine accepted. A stream that expires has a slot for each life."""

    model: Model
    batch: Batch
    streams: Sequence[str]
    """By slot."""
    order: Ints
    """Each reading's index among those of all the models."""
    sensor_names: Sequence[SensorNames] | None = None
    """By reading, where sensors are admitted as they appear."""
    matrices: dict[int, dict[str, Any]] = field(default_factory=dict)
    """The settings that single readings carry, by their index."""
    value_column: str | None = None
    """The header of a table's only column of values."""

    def __len__(self) -> int:
        return len(self.order)

    def bank(self, model: Model) -> Bank:
        """Make a bank with every stream at its prior."""
        bank = Bank(model.canonical, len(self.streams))
        if model.settings.family != "gaussian":
            bank.rows[:, bank.layout.seed] = [zlib.crc32(name.encode()) for name in self.streams]
        return bank

    def variants(self, model: Model) -> dict[int, Canonical]:
        return {index: variant(model, own) for index, own in self.matrices.items()}

    def filter(self, model: Model, *, cov: bool = False) -> Posteriors:
        return self.bank(model).advance(self.batch, cov=cov, variants=self.variants(model))

    def sensors(self, index: int) -> SensorNames:
        """Return the names of a reading's values."""
        return self.model.sensors if self.sensor_names is None else self.sensor_names[index]

    def take(self, reading_index: Ints) -> "Dataset":
        chosen = reading_index.tolist() if self.matrices or self.sensor_names else []
        return dataclasses.replace(
            self,
            batch=self.batch.take(reading_index),
            order=self.order[reading_index],
            sensor_names=self.sensor_names and [self.sensor_names[k] for k in chosen],
            matrices={i: self.matrices[k] for i, k in enumerate(chosen) if k in self.matrices},
        )

    def without(self, values: np.ndarray) -> "Dataset":
        """Copy the dataset, with the values marked in this mask missing."""
        return dataclasses.replace(self, batch=self.batch._replace(y=np.where(values, np.nan, self.batch.y)))

    def series(self, sensor: int) -> tuple[Ints, Floats]:
        """Return the indices and values of what one sensor reported, one stream after another."""
        reading_index = np.flatnonzero(~np.isnan(self.batch.y[:, sensor]))
        reading_index = reading_index[np.argsort(self.batch.slots[reading_index], kind="stable")]
        return reading_index, self.batch.y[reading_index, sensor]

    @functools.cached_property
    def changes(self) -> list[Floats]:
        """Return each sensor's first differences within streams."""
        series = map(self.series, range(self.batch.y.shape[1]))
        return [
            np.diff(values)[np.diff(self.batch.slots[reading_index]) == 0] for reading_index, values in series
        ]

    @functools.cached_property
    def rounding(self) -> float:
        """Return the variance of rounding, if the values are so coarse that they often repeat; else 0."""
        changes, settings = np.abs(np.concatenate(self.changes)), self.model.settings
        coarse = changes.any() and np.mean(changes == 0) > _COARSE
        plain = settings.family == "gaussian" and settings.transform == "none"
        return ROUNDING * float(changes[changes > 0].min()) ** 2 if coarse and plain else 0.0


def collect(config: Config, batches: Iterable[Decoded], count: Counting | None = None) -> dict[str, Dataset]:
    """Gather the accepted readings into a dataset for each model that got any."""
    engine, start, column = Engine(config), 0, None
    collectors = {streams: _Collector(streams) for streams in engine.models}
    for decoded in batches:
        parts, dead_letters, *_ = engine.advance(decoded)
        for streams, accepted in parts:
            collectors[streams].add(decoded.readings, accepted, start)
        start, column = start + len(decoded.readings), decoded.value_column or column
        if count:
            count(sum(len(accepted.reading_index) for _, accepted in parts), dead_letters, decoded.skipped)
    return {p.model.name: own.dataset(column) for p, own in collectors.items() if own.streams}


class _Collector:
    def __init__(self, streams: ModelStreams) -> None:
        self.streams: list[str] = []
        self._model = streams.model
        self._lives: dict[str, int] = {}
        self._batches: list[Batch] = []
        self._order: list[int] = []
        self._sensor_names: list[SensorNames] = []
        self._matrices: dict[int, dict[str, Any]] = {}

    def add(self, readings: Sequence[Reading], accepted: Accepted, start: int) -> None:
        slots = []
        for index, step in zip(accepted.reading_index.tolist(), accepted.out.step.tolist(), strict=True):
            reading = readings[index]
            if step == 1:
                self._lives[reading.stream] = len(self.streams)
                self.streams.append(reading.stream)
            if reading.matrices:
                self._matrices[len(self._order)] = reading.matrices
            slots.append(self._lives[reading.stream])
            self._order.append(start + index)
        self._batches.append(accepted.batch._replace(slots=np.array(slots, dtype=np.int64)))
        self._sensor_names += accepted.sensor_names or ()

    def dataset(self, value_column: str | None) -> Dataset:
        batch = Batch._make(map(self._joined, Batch._fields))
        order = np.array(self._order, dtype=np.int64)
        whole = Dataset(self._model, batch, self.streams, order, self._sensor_names or None, self._matrices)
        return dataclasses.replace(whole, value_column=value_column).take(np.argsort(order))

    def _joined(self, name: str) -> np.ndarray:
        """Concatenate one part of all the batches, with its default where a batch lacks it."""
        parts: list[np.ndarray] = [getattr(batch, name) for batch in self._batches]
        like, absent = max(parts, key=len), 1.0 if name == "exposure" else np.nan
        if not len(like):
            return like
        sizes = (len(batch.slots) for batch in self._batches)
        return np.concatenate(
            [
                part if len(part) else np.full((size, *like.shape[1:]), absent)
                for part, size in zip(parts, sizes, strict=True)
            ]
        )
