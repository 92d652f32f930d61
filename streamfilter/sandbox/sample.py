"""The tutorial's sample: six simulated days of a room with four thermometers, three of which fail."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.signal import lfilter

_OFFSETS = {"door": -0.2, "window": -0.4, "desk": 0.1, "shelf": 0.5}
_START = datetime(2026, 3, 2, tzinfo=UTC)
_DAY = 288
"""Readings, one every five minutes."""


def sample_lines() -> Iterator[str]:
    """Yield the lines of a CSV file, which are the same every time. The first three days have no fault."""
    random, days = np.random.default_rng(0), np.arange(6 * _DAY) / _DAY

    def wander(size: float, memory: float) -> np.ndarray:
        steps = random.normal(0, size * np.sqrt(1 - memory**2), len(days))
        return np.asarray(lfilter([1], [1, -memory], steps))

    room = 20.5 - 1.5 * np.cos(2 * np.pi * (days - 0.1)) + wander(0.5, 0.995)
    values = {name: room + offset + wander(0.06, 0.98) + wander(0.1, 0) for name, offset in _OFFSETS.items()}
    stuck = (days > 3.2) & (days < 3.7)
    values["door"][stuck] = values["door"][stuck][0]
    values["desk"][int(4.05 * _DAY)] += 3
    values["window"] += 2.5 * np.maximum(days - 4.4, 0)
    yield ",".join(["time", *values])
    for k, row in enumerate(zip(*values.values(), strict=True)):
        time = (_START + timedelta(minutes=5 * k)).strftime("%Y-%m-%dT%H:%M:%SZ")
        yield ",".join([time, *(f"{value:.2f}" for value in row)])
