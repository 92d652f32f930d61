"""Simulated greenhouses whose true temperature is known, a few of them with a failing sensor."""

import asyncio
import math
import time
import tomllib
from collections.abc import AsyncIterator, Mapping
from importlib import resources
from typing import Literal, NamedTuple

import numpy as np
import orjson

from streamfilter.config import Config, parse_config

GREENHOUSES = 8
STEPS_PER_SECOND = 10

_CLIMATE = 21.0
_PULL = 0.001
"""Towards the climate, per step: too weak for the filter to notice, enough for a run of weeks."""
_MISSING = 0.02
_DRIFT = 0.025
"""Per step: too little for any one reading to stand out."""


class Fault(NamedTuple):
    """Of one sensor. It starts at step `start`, lasts `steps`, and comes back every `period`."""

    sensor: str
    kind: Literal["jumps", "is stuck", "drifts", "is silent"]
    start: int
    steps: int
    period: int

    def active(self, step: int) -> bool:
        return step >= self.start and (step - self.start) % self.period < self.steps

    def apply(self, value: float, previous: float, step: int) -> float:
        """Return what the faulty sensor reads in place of `value`."""
        drift = _DRIFT * ((step - self.start) % self.period)
        faulty = {"jumps": value + 5, "is stuck": previous, "drifts": value + drift, "is silent": math.nan}
        return round(faulty[self.kind], 3)

    def __str__(self) -> str:
        return f"{self.sensor} {self.kind}"


FAULTS = {
    "greenhouse/2": Fault("roof", "jumps", start=30, steps=200, period=400),
    "greenhouse/4": Fault("west", "is silent", start=100, steps=250, period=400),
    "greenhouse/5": Fault("north", "is stuck", start=150, steps=230, period=400),
    "greenhouse/7": Fault("east", "drifts", start=100, steps=250, period=1000),
}


class SimulatedReading(NamedTuple):
    stream: str
    step: int
    truth: float
    y: list[float | None]
    fault: Fault | None
    message: bytes


def demo_text() -> str:
    return (resources.files("streamfilter.sandbox") / "demo.toml").read_text(encoding="utf-8")


def demo_config(environment: Mapping[str, str] | None = None) -> Config:
    return parse_config(tomllib.loads(demo_text()), environment)


class Simulator:
    def __init__(self, seed: int = 0) -> None:
        self._model = tomllib.loads(demo_text())["models"]["greenhouse"]
        self.sensors: list[str] = self._model["sensors"]
        self.streams = [f"greenhouse/{number}" for number in range(1, GREENHOUSES + 1)]
        self._random = np.random.default_rng(seed)
        self._levels = self._random.normal(_CLIMATE, 2, GREENHOUSES)
        self._values = np.zeros((GREENHOUSES, len(self.sensors)))
        self._step = 0

    def step(self, now: float) -> list[SimulatedReading]:
        """Simulate one reading from each greenhouse."""
        self._step += 1
        random, model, previous = self._random, self._model, self._values
        self._levels += random.normal(_PULL * (_CLIMATE - self._levels), math.sqrt(model["level_variance"]))
        noise = math.sqrt(model["spread_variance"] + model["sensor_variance"])
        self._values = random.normal(self._levels[:, None], noise, previous.shape).round(3)
        missing = random.random(previous.shape) < _MISSING
        readings = []
        for row, stream in enumerate(self.streams):
            values = self._values[row]
            fault = FAULTS[stream] if stream in FAULTS and FAULTS[stream].active(self._step) else None
            if fault:
                i = self.sensors.index(fault.sensor)
                values[i] = fault.apply(values[i], previous[row, i], self._step)
            gone = missing[row] | np.isnan(values)
            y = [None if absent else float(value) for value, absent in zip(values, gone, strict=True)]
            message = orjson.dumps({"stream": stream, "t": round(now, 3), "y": y})
            readings.append(SimulatedReading(stream, self._step, float(self._levels[row]), y, fault, message))
        return readings

    async def live(self) -> AsyncIterator[list[SimulatedReading]]:
        """Yield steps in real time, for ever."""
        while True:
            yield self.step(time.time())
            await asyncio.sleep(-time.monotonic() % (1 / STEPS_PER_SECOND))
