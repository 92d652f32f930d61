"""Rooms whose sensors fail and recover, for the model with every part that learns or remembers."""

import random

WHOLE = {
    "kind": "exchangeable",
    "sensors": {"limit": 4},
    "interval": 30,
    "reorder": 4,
    "sensor_variance": 0.04,
    "level_variance": 0.01,
    "trend": "linear",
    "slope_variance": 1e-5,
    "slope_damping": 0.9,
    "seasons": [{"period": 48, "harmonics": 2}],
    "deviation_variance": 1e-3,
    "deviation_damping": 0.9,
    "calibration": {"offset": 0.5, "gain": 0.02, "readings": 30},
    "range": [0, 100],
    "adaptive": True,
    "robust": True,
    "silent_after": 86_400,  # The daemon's clock is no part of a replay.
}


def failing_rooms(count, streams, start):
    """As `rig.readings`, but every so often a sensor sticks, jumps or leaves the range for a while."""
    for number in range(start, start + count):
        noise, room = random.Random(number), number % streams
        y = {name: round(20 + k / 5 + noise.gauss(0, 0.2), 3) for k, name in enumerate("abcd")}
        if number // 900 % 2:
            fault = random.Random(number // 900 * 1000 + room)
            y[fault.choice("abcd")] = fault.choice([20.5, y["a"] + 9, 850.0, None])
        yield {"stream": f"s{room}", "t": float(number), "y": y}


def assert_in_turn(events):
    """Each alarm is raised, then cleared, and so on."""
    open_alarms = set()
    for event in events:
        alarm = (event["stream"], event["sensor"], event["reason"])
        assert (event["event"] == "cleared") == (alarm in open_alarms), event
        open_alarms ^= {alarm}
