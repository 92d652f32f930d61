"""The Telegraf work's filter on filterpy: a room's level and each sensor's offset, behind a gate."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import KalmanFilter

from benchmarks.peers.model import INTERVAL, ROOM_MODEL, SENSORS

_GATE, _Z95 = 4.0, 1.959963984540054
_NOISE, _SPREAD = ROOM_MODEL["sensor_variance"], ROOM_MODEL["offset_spread_variance"]
_KEPT = math.sqrt(1 - ROOM_MODEL["offset_variance"] / _SPREAD)
"""The share of an offset that is left after one interval."""


class Room(NamedTuple):
    step: int
    t: float | None
    sensors: list[str]
    mean: Any
    covariance: Any


START = Room(
    0, None, [], np.eye(1 + SENSORS)[0] * ROOM_MODEL["m0"], np.diag([ROOM_MODEL["C0"]] + [_SPREAD] * SENSORS)
)

_filter = KalmanFilter(dim_x=1 + SENSORS, dim_z=1)
_filter.R = np.array([[_NOISE]])
_DESIGNS = np.hstack([np.ones((SENSORS, 1)), np.eye(SENSORS)])[:, None, :]
_LEVELS = [_DESIGNS[: count + 1, 0].mean(axis=0) for count in range(SENSORS)]


def advance(room: Room, message: dict[str, Any]) -> tuple[Room, dict[str, Any]]:
    """Return the next state and the row."""
    sensor, t, value = (
        message["tags"]["sensor"],
        float(message["timestamp"]),
        message["fields"]["temperature"],
    )
    sensors = room.sensors if sensor in room.sensors else [*room.sensors, sensor]
    steps = 1.0 if room.t is None else (t - room.t) / INTERVAL
    _filter.x, _filter.P = room.mean, room.covariance
    _filter.F, _filter.Q = _dynamics(steps)
    _filter.H = design = _DESIGNS[sensors.index(sensor)]
    _filter.predict()
    expected, spread = _moments(design[0], _NOISE)
    z = (value - expected) / spread
    if abs(z) <= _GATE:
        _filter.update(value)
    (estimate, doubt), (level, level_doubt) = _moments(design[0]), _moments(_LEVELS[len(sensors) - 1])
    return Room(room.step + 1, t, sensors, _filter.x, _filter.P), {
        "stream": message["tags"]["room"],
        "model": "rooms",
        "sensor": sensor,
        "step": room.step + 1,
        "t": t,
        "value": value,
        "status": "ok" if abs(z) <= _GATE else "outlier",
        "z": z,
        "estimate": estimate,
        "lower": estimate - _Z95 * doubt,
        "upper": estimate + _Z95 * doubt,
        "expected": expected,
        "expected_lower": expected - _Z95 * spread,
        "expected_upper": expected + _Z95 * spread,
        "level": level,
        "level_lower": level - _Z95 * level_doubt,
        "level_upper": level + _Z95 * level_doubt,
    }


@functools.lru_cache(64)
def _dynamics(steps: float) -> tuple[Any, Any]:
    kept = _KEPT**steps
    noise = [ROOM_MODEL["level_variance"] * steps] + [_SPREAD * (1 - kept**2)] * SENSORS
    return np.diag([1.0] + [kept] * SENSORS), np.diag(noise)


def _moments(weights: Any, noise: float = 0.0) -> tuple[float, float]:
    """Return the mean and standard deviation of a weighted sum of the state."""
    return float(weights @ _filter.x), math.sqrt(weights @ _filter.P @ weights + noise)
