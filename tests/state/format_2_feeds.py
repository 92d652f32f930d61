"""The models and readings behind the files in `format-2`, whose states were stored after the first half."""

import random

STEPS, STORED, FAULT = 1200, 600, range(500, 700)
ROOM = {
    "kind": "exchangeable",
    "sensors": ["a", "b", "c"],
    "interval": 60,
    "sensor_variance": 0.01,
    "level_variance": 0.002,
    "deviation_variance": 0.001,
    "deviation_damping": 0.9,
    "calibration": {"offset": 0.5, "distance": 0.35},
    "range": [-40, 80],
    "adaptive": True,
    "robust": True,
}
LONE = {"kind": "structural", "V": 0.01, "level_variance": 0.002, "robust": True}


def feed(sensors, fault=None):
    """While the fault lasts, it gives the last sensor's value from the true one and the step."""
    rng, truth, readings = random.Random(2), 20.0, []
    for step in range(STEPS):
        truth += 0.14 * (rng.random() - 0.5)
        y = [round(truth + offset + 0.3 * (rng.random() - 0.5), 4) for offset in (0.4, -0.3, 0.1)[:sensors]]
        y[-1] = fault(y[-1], step) if fault and step in FAULT else y[-1]
        readings.append({"t": 60.0 * step, "y": y})
    return readings


def late(readings):
    """The first reading after the state was stored belongs before the last two."""
    return [
        *readings[: STORED - 2],
        *readings[STORED - 1 : STORED + 1],
        readings[STORED - 2],
        *readings[STORED + 1 :],
    ]


def halves(readings):
    return readings[:STORED], readings[STORED:]


def drift(y, step):
    return y + min(0.05 * (step - FAULT.start), 4)


CASES = {
    "healthy": (ROOM, feed(3)),
    "reorder": (ROOM | {"reorder": 4}, late(feed(3))),
    "drift": (ROOM, feed(3, drift)),
    "stuck": (ROOM, feed(3, lambda y, step: 21.5)),
    "noisy": (ROOM, feed(3, lambda y, step: y + (-1) ** step * (0.5 + step % 3 / 10))),
    "range": (ROOM, feed(3, lambda y, step: 850.0)),
    "silent": (ROOM, feed(3, lambda y, step: None)),
    "silent stream": (ROOM, feed(3)),
    "pair": (ROOM | {"sensors": ["a", "b"]}, feed(2, drift)),
    "lone": (LONE, feed(1, lambda y, step: 20.25)),
    "plain": (LONE | {"robust": False, "V": 1e-4, "level_variance": 1e-6}, feed(1)),
}
