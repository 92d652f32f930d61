"""Readings come as a list or, where they all have one plain form, as columns. These functions take both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from streamfilter.jit import Floats, Ints
from streamfilter.wire.reading import Reading


@dataclass(eq=False)
class Columns(Sequence[Reading]):
    """Named as in `Reading`, with NaN for None. The readings themselves are made only if asked for."""

    stream: list[str]
    y: Floats
    """(N,) for one number each, or (N, n) for lists."""
    t: Floats
    received: Floats
    sensor: list[str] | None

    def __len__(self) -> int:
        return len(self.stream)

    def __getitem__(self, index: Any) -> Any:
        return self._readings[index]

    def __iter__(self) -> Iterator[Reading]:
        return iter(self._readings)

    @cached_property
    def _readings(self) -> list[Reading]:
        y, t, received = (_with_none(part) for part in (self.y, self.t, self.received))
        rows = zip(self.stream, y, t, parts(self, "sensor"), received, strict=True)
        return [Reading(stream, y, t, sensor, received=at) for stream, y, t, sensor, at in rows]


def _with_none(numbers: Floats) -> list[Any]:
    absent = np.isnan(numbers)
    return list((np.where(absent, None, numbers) if absent.any() else numbers).tolist())  # type: ignore[call-overload]


def parts(readings: Sequence[Reading], part: str) -> list[Any]:
    """One part of every reading, other than y and the times."""
    if isinstance(readings, Columns):
        return getattr(readings, part, None) or [None] * len(readings)
    return list(map(attrgetter(part), readings))


def times(readings: Sequence[Reading], part: str) -> Floats:
    if isinstance(readings, Columns):
        return readings.t if part == "t" else readings.received
    return np.fromiter(map(attrgetter(part), readings), dtype=float, count=len(readings))


def stacked_values(readings: Sequence[Reading]) -> Floats | None:
    """As `Columns.y`, or None if the readings' values differ in form."""
    if isinstance(readings, Columns):
        return readings.y
    values: list[Any] = [reading.y for reading in readings]
    forms, count = set(map(type, values)), len(values)
    if forms <= {float, type(None)}:
        return np.fromiter(values, dtype=float, count=count)
    if forms == {list} and len(set(map(len, values))) == 1:
        n = len(values[0])
        return np.fromiter(chain.from_iterable(values), dtype=float, count=count * n).reshape(count, n)
    return None


def take(readings: Sequence[Reading], places: Ints) -> Sequence[Reading]:
    """`places` ascend."""
    if len(places) == len(readings):
        return readings
    chosen = places.tolist()
    if not isinstance(readings, Columns):
        return [readings[k] for k in chosen]
    numbers = (readings.y[places], readings.t[places], readings.received[places])
    sensor = readings.sensor and [readings.sensor[k] for k in chosen]
    return Columns([readings.stream[k] for k in chosen], *numbers, sensor)
