"""The `[kafka]` table for a topic that was sampled, and advice on its producer."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfilter.kafka.client.browse import TopicRecord
from streamfilter.wire import columns
from streamfilter.wire.reading import Reading

_SAME_TIMES = (
    "The records' Kafka timestamps are the readings' own times, so a sensor whose clock is wrong cannot be "
    'told from time that has passed. In Telegraf, set producer_timestamp = "now" in [[outputs.kafka]].'
)


def kafka_table(topic: str, servers: str, choices: object, repartition: bool) -> dict[str, Any]:
    """Name the group and its topics after the input, and after the user's choices if there were any."""
    group = f"streamfilter-{topic[:180]}" + (f"-{zlib.crc32(repr(choices).encode()):08x}" if choices else "")
    table: dict[str, Any] = {"bootstrap_servers": servers, "group_id": group, "input_topic": topic}
    table |= {"output_topic": f"{group}-rows", "events_topic": f"{group}-events"}
    return table | ({"repartition": True} if repartition else {})


class Producer:
    """What a topic's records show of how they were keyed and stamped."""

    def __init__(self, constants: set[str]) -> None:
        """`constants` are the parts of streams' names that no record has, such as their quantities."""
        self._constants = constants
        self._homes: set[tuple[str, bytes | None, int]] = set()
        self._readings = self._stamped_alike = 0

    def observe(self, readings: Sequence[Reading], records: list[TopicRecord]) -> None:
        """Take in some readings, and the record of each."""
        pairs = zip(columns.parts(readings, "stream"), records, strict=True)
        self._homes.update((stream, record.key, record.partition) for stream, record in pairs)
        t, received = columns.times(readings, "t"), columns.times(readings, "received")
        # Telegraf's JSON has whole seconds by default, and its records have milliseconds.
        self._stamped_alike += int(np.sum((abs(received - t) < 0.001) | (np.floor(received) == t)))
        self._readings += len(t)

    def why_repartition(self) -> str | None:
        """Say why the keys cannot be trusted to keep each stream on one partition and spread the streams."""
        if not all(key for _, key, _ in self._homes):
            return "Some records have no key"
        if len({stream for stream, _, _ in self._homes}) < len(self._homes):
            return "A stream's records have several keys, or are on several partitions"
        sources: dict[str, set[str]] = {}
        for stream, key, _ in self._homes:
            name = "/".join(part for part in stream.split("/") if part not in self._constants)
            sources.setdefault((key or b"").decode(errors="replace"), set()).add(name)
        for text, names in sources.items():
            is_in_name = all(f"/{text}/" in f"/{name}/" for name in names)
            if len(names) > 1 and not (is_in_name and len(sources) > 1):
                return f"The one key {text[:80]!r} holds many streams, as a Telegraf host's does"
            if not is_in_name and len(sources) == 1:
                return f"The only key, {text[:80]!r}, is no part of a stream's name, and may change"
        return None

    def advice(self) -> list[str]:
        """For mappings that read a time from the message."""
        return [_SAME_TIMES] if self._stamped_alike >= 0.95 * self._readings > 0 else []
