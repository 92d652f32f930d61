"""The readings that every side is given, and the check of what it makes of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from benchmarks.peers.model import MODEL, SENSORS
from benchmarks.report import BenchmarkError
from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message

PARTITIONS = 4

_CHUNK = 50_000
_CHECKED_STREAMS = 50
_CHECKED_STEPS = 500


@dataclass(frozen=True)
class Work:
    """The defaults are the standard work."""

    streams: int = 1000
    format: str = "json"
    by_sensor: bool = False
    """One sensor per message, with `interval` and `robust`."""

    def settings(self) -> dict[str, Any]:
        return {
            "input": {"sensor": "sensor"} if self.by_sensor else {},
            "output": {"format": self.format},
            "models": {"standard": MODEL | ({"interval": SENSORS, "robust": True} if self.by_sensor else {})},
        }

    @property
    def codec(self) -> Any:
        return msgspec.json if self.format == "json" else msgspec.msgpack


def stream_name(number: int) -> str:
    return f"site/{number:07}"


class Feed:
    """Readings that go round the streams in turn. It keeps a sample of them, to check posteriors by."""

    def __init__(self, work: Work) -> None:
        self.work = work
        self.count = 0
        self._random = np.random.default_rng(0)
        self._stride = -(-work.streams // _CHECKED_STREAMS) | 1  # Odd, so that it visits every partition.
        self._sample: list[Message] = []

    def take(self, count: int) -> Iterator[tuple[int, bytes, bytes]]:
        """The next readings, each as its partition, key and value."""
        encode, stop = self.work.codec.encode, self.count + count
        while self.count < stop:
            steps, streams = np.divmod(
                np.arange(self.count, min(self.count + _CHUNK, stop)), self.work.streams
            )
            level = 20 + 3 * np.sin(steps / 200 + streams)
            values = (level[:, None] + self._random.normal(0, 0.58, (len(steps), SENSORS))).round(3)
            self.count += len(steps)
            for step, stream, y in zip(steps.tolist(), streams.tolist(), values.tolist(), strict=True):
                name = stream_name(stream)
                reading = {"stream": name, "t": 1_766_300_000.0 + step, "y": y}
                if self.work.by_sensor:
                    reading |= {"sensor": str(step % SENSORS), "y": y[0]}
                key, value = name.encode(), encode(reading)
                if step < _CHECKED_STEPS and stream % self._stride == 0:
                    self._sample.append(Message(value, key))
                yield stream % PARTITIONS, key, value

    def expected(self) -> dict[bytes, list[bytes]]:
        """The sample's posteriors, by stream, from the engine in this process."""
        config = parse_config(self.work.settings())
        result = Engine(config).process(Decoder(config).decode(self._sample))
        posteriors = defaultdict(list)
        for key, value in zip(result.keys, result.values, strict=True):
            posteriors[key].append(value)
        return dict(posteriors)

    def check(self, name: str, posteriors: Iterable[tuple[bytes, bytes]], at_least: int) -> None:
        """Count the posteriors, and compare every field of those in the sample, in each stream's order."""
        waiting = {key: iter(values) for key, values in self.expected().items()}
        count, compared, decode = 0, 0, self.work.codec.decode
        for key, value in posteriors:
            count += 1
            if key in waiting and (expected := next(waiting[key], None)):
                compared += 1
                if not _same(decode(value), decode(expected)):
                    raise BenchmarkError(f"{name} gave {decode(value)} in place of {decode(expected)}")
        if not compared or not at_least <= count <= self.count:
            raise BenchmarkError(f"{name} gave {count} posteriors, not {at_least} to {self.count}")


def _same(found: Any, expected: Any) -> bool:
    if isinstance(expected, dict):
        return found.keys() == expected.keys() and all(_same(found[key], expected[key]) for key in expected)
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(_same, found, expected))
    if isinstance(expected, float) and found is not None:
        return bool(abs(found - expected) <= 1e-9 * max(abs(expected), 1))
    return bool(found == expected)
