"""What the copiers store: a checkpoint for each input partition, and the homes of some streams.

A stream's home follows from its name, unless it had a state elsewhere before repartitioning was switched on.
"""

import asyncio
import zlib
from collections.abc import Sequence

import numpy as np

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StateError
from streamfilter.jit import Ints
from streamfilter.kafka.changelog import (
    CHECKPOINT_KEY,
    Checkpoint,
    Pairs,
    StateLog,
    decode_checkpoint,
    encode_checkpoint,
)
from streamfilter.kafka.client.topics import Topics
from streamfilter.kafka.client.transaction import Transaction
from streamfilter.kafka.repartition.copiers import InputPartition


class CopierState:
    """A copy in memory of the topic `<group_id>-repartition-state`."""

    def __init__(self, settings: KafkaSettings, topics: Topics) -> None:
        self.checkpoints: dict[InputPartition, Checkpoint] = {}
        self.homes: dict[bytes, int] = {}
        self.loaded = asyncio.Event()
        """Set once `follow` has found that the copiers have taken over the input."""
        self.changed = asyncio.Event()
        """Set at each change, for one waiter to clear."""
        self._settings, self._topics = settings, topics
        self._partitions = topics[settings.states].partitions
        self._keys: dict[InputPartition, bytes] = {}
        self._log: StateLog | None = None

    def home(self, stream: bytes) -> int:
        """Return the partition that a stream's records are copied to."""
        return self.homes[stream] if stream in self.homes else zlib.crc32(stream) % self._partitions

    def homes_of(self, streams: Sequence[str]) -> Ints:
        """Return `home` for many streams at once."""
        keys = [stream.encode(errors="replace") for stream in streams]
        if self.homes:
            return np.fromiter(map(self.home, keys), np.int64, len(keys))
        return np.fromiter(map(zlib.crc32, keys), np.int64, len(keys)) % self._partitions

    def keep_home(self, stream: bytes, partition: int) -> dict[bytes, int]:
        """Leave a stream where its state is. Returns what must be stored for that."""
        if self.home(stream) == partition:
            return {}
        self.homes[stream] = partition
        return {stream: partition}

    async def load(self) -> None:
        """Read the topic to its end, from where the last call stopped."""
        if self._log is None:
            self._log = StateLog(self._settings, self._topics[self._settings.router_states], 0)
        async for pairs in self._log:
            self.apply(pairs)

    async def follow(self) -> None:
        """Keep up with the topic until cancelled."""
        await self.load()
        self._note_loaded()
        assert self._log
        async for pairs in self._log.follow():
            self.apply(pairs)
            self._note_loaded()

    def _note_loaded(self) -> None:
        if self.checkpoints:  # They are written after the homes.
            self.loaded.set()

    def apply(self, pairs: Pairs) -> None:
        for key, value in pairs:
            if value is None:
                continue
            if key.startswith(CHECKPOINT_KEY):
                checkpoint = decode_checkpoint(value)
                where = checkpoint.topic, int(key.rpartition(b":")[2])
                self.checkpoints[where], self._keys[where] = checkpoint, key
            else:
                self.homes[key] = int(value)
            self.changed.set()

    def refuse_other_input(self) -> None:
        """Raise if none of the topics that the states were made from is still an input."""
        before, now = sorted({name for name, _ in self.checkpoints}), self._settings.input_topics
        if before and not set(before) & set(now):
            raise StateError(
                f"the stored state was made from the topic {before[0]!r}, not {now[0]!r}. Put back "
                "kafka.input_topic, choose a position with `streamfilter state rewind`, "
                "or start afresh under a new kafka.group_id"
            )

    def write(
        self, transaction: Transaction, homes: dict[bytes, int], checkpoints: dict[InputPartition, Checkpoint]
    ) -> None:
        """Add homes and checkpoints to a transaction."""
        keys = [*homes, *map(self._key, checkpoints)]
        values = [*(b"%d" % home for home in homes.values()), *map(encode_checkpoint, checkpoints.values())]
        transaction.add(self._topics[self._settings.router_states], 0, keys, values)

    def _key(self, where: InputPartition) -> bytes:
        """Return a checkpoint's key, which it keeps for good. A group's only topic is not named in it."""
        if where not in self._keys:
            topic, partition = where
            alone = {name for name, _ in self.checkpoints} | {*self._settings.input_topics} == {topic}
            self._keys[where] = (
                CHECKPOINT_KEY + (f":{partition}" if alone else f":{topic}:{partition}").encode()
            )
        return self._keys[where]
