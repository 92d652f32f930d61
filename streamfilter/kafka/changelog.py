"""A partition of the state topic: the streams' states, and the input position that they belong to."""

from collections.abc import AsyncIterator, Sequence

import msgspec

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StateError
from streamfilter.kafka.client.connection import LONGEST_POLL
from streamfilter.kafka.client.fetcher import Fetched, Reader, open_reader
from streamfilter.kafka.client.groups import group_offset
from streamfilter.kafka.client.topics import Topic
from streamfilter.kafka.client.transaction import OFFSET_METADATA, Transaction
from streamfilter.kafka.provenance import Provenance

FORMAT = 2
"""The newest checkpoint format. It is written only with `skip`, which a reader of format 1 would ignore."""
CHECKPOINT_KEY = b"\xffposition"
"""No stream's key is like this one, which is not UTF-8."""

Pairs = Sequence[tuple[bytes, bytes | None]]


class Checkpoint(msgspec.Struct, frozen=True, kw_only=True):
    """Where a partition's input goes on. Stored as JSON."""

    format: int = 1
    topic: str
    topic_id: str
    offset: int
    streams: int = 0
    """How many states stand beside it. A restore that finds fewer has lost some."""
    window: tuple[int, int] = (0, 0)
    """Records and dead letters in the current `limits.dead_letter_window`."""
    epoch: int | None = None
    """The leader epoch at `offset`, by which a truncated log is noticed."""
    skip: int | None = None
    """In the repartition topic: how many copies after `offset` were filtered ahead of it."""
    watermark: tuple[int, float] | None = None
    """A copier's: no later copy from this partition has a lower order."""
    caught_up_at: float | None = None
    """A copier's: the time, by its clock, at which it had copied all of this partition."""
    built_from: Provenance | None = None
    """A filter's. Earlier releases store none."""

    @property
    def provenance(self) -> list[Provenance]:
        """What a config is held to here. Without states there is nothing to mix."""
        return [self.built_from] if self.built_from and self.streams else []


class _Versioned(msgspec.Struct):
    format: int


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    fields = msgspec.structs.asdict(checkpoint) | {"format": 2 if checkpoint.skip else 1}
    return msgspec.json.encode({name: value for name, value in fields.items() if value is not None})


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
        raise StateError(
            f"the stored position is damaged ({error}); start afresh under a new kafka.group_id"
        ) from None


def add_states(
    transaction: Transaction, topic: Topic, partition: int, states: Pairs, checkpoint: Checkpoint
) -> None:
    """Add states to a transaction, with the checkpoint that they belong to. Neither is written alone."""
    keys = [*(key for key, _ in states), CHECKPOINT_KEY]
    values = [*(value for _, value in states), encode_checkpoint(checkpoint)]
    transaction.add(topic, partition, keys, values)


class StateLog:
    """Iterate for the streams' (key, value) pairs up to the log's end; `checkpoint` is then the last one.

    A second pass goes on from where the first stopped, even if that was cancelled.
    """

    def __init__(self, settings: KafkaSettings, topic: Topic, partition: int) -> None:
        self._where = (settings, topic, partition)
        self._offset = 0
        self._checkpoint: bytes | None = None
        self.behind = False
        """Whether `follow` has more at hand than it has just yielded."""

    @property
    def checkpoint(self) -> Checkpoint | None:
        return decode_checkpoint(self._checkpoint) if self._checkpoint else None

    async def __aiter__(self) -> AsyncIterator[Pairs]:
        async with open_reader(*self._where) as reader:
            reader.seek(self._offset)
            async for records in reader.to_end():
                yield self._latest(records)
                self._offset = records[-1].offset + 1 if records else self._offset
            self._offset = reader.position

    async def follow(self) -> AsyncIterator[Pairs]:
        """Yield what is committed from now on, without end."""
        async with open_reader(*self._where) as reader:
            reader.seek(self._offset)
            while True:
                records = await reader.peek(4096, LONGEST_POLL)
                reader.consume(len(records))
                self.behind = reader.behind
                if records:
                    yield self._latest(records)
                self._offset = reader.position

    def _latest(self, records: Sequence[Fetched]) -> Pairs:
        """Keep each key's last value: most logs are mostly repeats."""
        latest = {record.key or b"": record.value for record in records}
        self._checkpoint = latest.pop(CHECKPOINT_KEY, self._checkpoint)
        return list(latest.items())


async def last_checkpoint(settings: KafkaSettings, topic: Topic, partition: int) -> Checkpoint | None:
    """Find a partition's last committed checkpoint without reading its states: each commit ends with one."""
    async with open_reader(settings, topic, partition) as reader:
        start, end, step = (await reader.bounds())[0], await reader.stable_end(), 2
        while end > start:
            first, found = max(end - step, start), None
            reader.seek(first)
            while reader.position < end:
                records = await reader.peek(4096)
                reader.consume(len(records))
                found = next((one.value for one in reversed(records) if one.key == CHECKPOINT_KEY), found)
            if found:
                return decode_checkpoint(found)
            end, step = first, 8 * step
    return None


def stored_epoch(reader: Reader, offset: int) -> int | None:
    """Return the leader epoch to store with an offset. The reader knows only that of its own position."""
    return reader.epoch if offset == reader.position and reader.epoch >= 0 else None


async def seek_start(settings: KafkaSettings, reader: Reader, checkpoint: Checkpoint | None) -> None:
    """Put the reader where the stored state left off. Never start afresh where there was a state."""
    topic = reader.topic
    place = f"{topic.name!r} partition {reader.partition}"
    if checkpoint is None:
        offset, note = await group_offset(reader.client, settings.group_id, topic.name, reader.partition)
        if offset >= 0 and note == OFFSET_METADATA:
            raise StateError(
                f"the group has read {place} up to offset {offset}, but {_loss(settings, topic)}, or start "
                "afresh under a new kafka.group_id"
            )
        reader.seek(offset if offset >= 0 else (await reader.bounds())[0])
    elif checkpoint.topic != topic.name:
        raise StateError(
            f"the stored state was made from the topic {checkpoint.topic!r}, not {topic.name!r}. Put back "
            "kafka.input_topic and kafka.repartition, choose a position with `streamfilter state rewind`, "
            "or start afresh under a new kafka.group_id"
        )
    elif not topic.has_id(checkpoint.topic_id):
        raise StateError(
            f"the topic {topic.name!r} was recreated, so the stored offset {checkpoint.offset} of partition "
            f"{reader.partition} means nothing. Choose a position with `streamfilter state rewind`, "
            "or start afresh under a new kafka.group_id"
        )
    else:
        reader.seek(checkpoint.offset, -1 if checkpoint.epoch is None else checkpoint.epoch)
    await reader.check_in_range()


def _loss(settings: KafkaSettings, read: Topic) -> str:
    """Say which topic held the position in the topic `read`, and how to go on without it."""
    if read.name == settings.source:
        return (
            f"its state is gone: the state topic {settings.states!r} was emptied or replaced. Bring it back "
            "with `streamfilter state import`"
        )
    return (
        f"its position there is gone: the topic {settings.router_states!r} was emptied or replaced. The "
        "streams keep their states. Go on from the group's offsets, which after a crash may be a second "
        "behind, with `streamfilter state rewind --to group --keep-streams`"
    )
