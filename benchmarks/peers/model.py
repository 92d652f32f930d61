"""The models that the peers implement too. The Java peer has the standard work's numbers."""

from typing import Any

SENSORS = 8
MODEL: dict[str, Any] = {
    "kind": "exchangeable",
    "sensors": SENSORS,
    "trend": "linear",
    "sensor_variance": 0.25,
    "spread_variance": 0.09,
    "level_variance": 0.01,
    "slope_variance": 1e-4,
    # The peers have no diffuse start.
    "m0": [20.0, 0.0],
    "C0": [10.0, 1.0],
}
INTERVAL = 300
ROOM_MODEL: dict[str, Any] = {
    "kind": "exchangeable",
    "sensors": {"limit": SENSORS},
    "interval": INTERVAL,
    "sensor_variance": 0.04,
    "level_variance": 0.01,
    "offset_variance": 1e-5,
    "offset_spread_variance": 0.25,
    "robust": True,
    "m0": 20.0,
    "C0": 10.0,
}
