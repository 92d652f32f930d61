"""The readings that every side is given, and the check of what it makes of them."""

import asyncio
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
from streamfilter.jit import Ints
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message

PARTITIONS = 4
START = 1_766_300_000.0

Placed = tuple[int, bytes | None, bytes]
"""A message's partition, key and value."""

_CHUNK = 50_000
_CHECKED_STREAMS = 50
_CHECKED_STEPS = 500


@dataclass(frozen=True)
class Work:
    """The defaults are the standard work."""

    streams: int = 1000
    format: str = "json"

    def settings(self) -> dict[str, Any]:
        return {"output": {"format": self.format}, "models": {"standard": MODEL}}

    @property
    def codec(self) -> Any:
        """That of the output."""
        return msgspec.json if self.format == "json" else msgspec.msgpack

    def messages(self, steps: Ints, streams: Ints, random: np.random.Generator) -> Iterator[Placed]:
        """Make the reading for each pair of a step and a stream."""
        level = 20 + 3 * np.sin(steps / 200 + streams)
        values = (level[:, None] + random.normal(0, 0.58, (len(steps), SENSORS))).round(3)
        encode = self.codec.encode
        for step, stream, y in zip(steps.tolist(), streams.tolist(), values.tolist(), strict=True):
            name = stream_name(stream)
            yield stream % PARTITIONS, name.encode(), encode({"stream": name, "t": START + step, "y": y})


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

    def take(self, count: int) -> Iterator[Placed]:
        """Make the next readings."""
        stop = self.count + count
        while self.count < stop:
            numbers = np.arange(self.count, min(self.count + _CHUNK, stop))
            steps, streams = np.divmod(numbers, self.work.streams)
            self.count += len(numbers)
            messages = list(self.work.messages(steps, streams, self._random))
            for k in np.flatnonzero((steps < _CHECKED_STEPS) & (streams % self._stride == 0)).tolist():
                self._sample.append(Message(messages[k][2], messages[k][1]))
            yield from messages

    def expected(self) -> dict[bytes, list[bytes]]:
        """The sample's posteriors, by stream, from the engine in this process."""
        config = parse_config(self.work.settings())
        decoder = Decoder(config)
        asyncio.run(decoder.prepare(self._sample))
        result = Engine(config).process(decoder.decode(self._sample))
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
