"""A partition of the state topic: the streams' states, and the input position that they belong to."""

from collections.abc import AsyncIterator, Sequence

import msgspec

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StateError
from streamfilter.kafka.client.fetcher import Reader, open_reader
from streamfilter.kafka.client.groups import group_offset
from streamfilter.kafka.client.topics import Topic
from streamfilter.kafka.client.transaction import OFFSET_METADATA, Transaction

FORMAT = 1
CHECKPOINT_KEY = b"\xffposition"
"""No stream's key is like this one, which is not UTF-8."""

Pairs = Sequence[tuple[bytes, bytes | None]]


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True):
    """Where a partition's input goes on. Stored as JSON."""

    format: int = FORMAT
    topic: str
    topic_id: str
    offset: int
    streams: int = 0
    """How many states stand beside it. A restore that finds fewer has lost some."""
    window: tuple[int, int] = (0, 0)
    """Records and dead letters in the current `limits.dead_letter_window`."""


class _Versioned(msgspec.Struct):
    format: int


def decode_checkpoint(value: bytes) -> Checkpoint:
    try:
        version = msgspec.json.decode(value, type=_Versioned).format
        if version > FORMAT:
            raise StateError(
                f"the stored position has format {version}, from a newer streamfilter than this one, "
                f"which reads format {FORMAT}; upgrade it"
            )
        return msgspec.json.decode(value, type=Checkpoint)
    except msgspec.DecodeError as error:
        raise StateError(f"the stored position is damaged ({error})") from None


def add_states(
    transaction: Transaction, topic: Topic, partition: int, states: Pairs, position: Checkpoint
) -> None:
    """States are only ever written together with the position that they belong to."""
    keys = [*(key for key, _ in states), CHECKPOINT_KEY]
    values = [*(value for _, value in states), msgspec.json.encode(position)]
    transaction.add(topic, partition, keys, values)


class StateLog:
    """Iterate for the (key, value) pairs of the streams in log order; `checkpoint` is then the last one."""

    def __init__(self, settings: KafkaSettings, topic: Topic, partition: int) -> None:
        self._where = (settings, topic, partition)
        self.checkpoint: Checkpoint | None = None

    async def __aiter__(self) -> AsyncIterator[Pairs]:
        stored = None
        async with open_reader(*self._where) as reader:
            async for records in reader.to_end():
                # Of a stream's states in one chunk only the last counts, and most logs are mostly repeats.
                latest = {record.key or b"": record.value for record in records}
                stored = latest.pop(CHECKPOINT_KEY, stored)
                yield list(latest.items())
        self.checkpoint = decode_checkpoint(stored) if stored else None


async def seek_start(settings: KafkaSettings, reader: Reader, position: Checkpoint | None) -> None:
    """Put the reader where the stored state left off. Never start afresh where there was a state."""
    topic = reader.topic
    place = f"{topic.name!r} partition {reader.partition}"
    if position is None:
        offset, note = await group_offset(reader.client, settings.group_id, topic.name, reader.partition)
        if offset >= 0 and note == OFFSET_METADATA:
            raise StateError(
                f"the group has read {place} up to offset {offset}, but its state is gone: the state topic "
                "was emptied or replaced. Bring it back with `streamfilter state import`, or start afresh "
                "under a new kafka.group_id"
            )
        reader.seek(offset if offset >= 0 else (await reader.bounds())[0])
    elif position.topic != topic.name:
        raise StateError(
            f"the stored state was made from the topic {position.topic!r}, not {topic.name!r}. Put back "
            "kafka.input_topic and kafka.repartition, choose a position with `streamfilter state rewind`, "
            "or start afresh under a new kafka.group_id"
        )
    elif not topic.has_id(position.topic_id):
        raise StateError(
            f"the topic {topic.name!r} was recreated, so the stored offset {position.offset} of partition "
            f"{reader.partition} means nothing. Choose a position with `streamfilter state rewind`, "
            "or start afresh under a new kafka.group_id"
        )
    else:
        reader.seek(position.offset)
    await reader.check_in_range()
