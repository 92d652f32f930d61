"""The `[kafka]` table for a topic that was sampled."""

import zlib
from collections.abc import Iterable
from typing import Any

from streamfilter.kafka.client.browse import TopicSample
from streamfilter.wire.columns import parts
from streamfilter.wire.reading import Decoded


def kafka_table(topic: str, servers: str, choices: object, repartition: bool) -> dict[str, Any]:
    """Name the group and its topics after the input, and after the user's choices if there were any."""
    group = f"streamfilter-{topic[:180]}" + (f"-{zlib.crc32(repr(choices).encode()):08x}" if choices else "")
    table: dict[str, Any] = {"bootstrap_servers": servers, "group_id": group, "input_topic": topic}
    table |= {"output_topic": f"{group}-rows", "events_topic": f"{group}-events"}
    return table | ({"repartition": True} if repartition else {})


def needs_repartition(sample: TopicSample, batches: Iterable[Decoded]) -> bool:
    """Tell whether a stream's readings may be on several partitions: they are unless it has one key."""
    homes: dict[str, tuple[bytes | None, int]] = {}
    for batch in batches if sample.partitions > 1 else ():
        for stream, index in zip(parts(batch.readings, "stream"), batch.record_index, strict=True):
            record = sample.records[index]
            home = record.key, record.partition
            if not record.key or homes.setdefault(stream, home) != home:
                return True
    return False
