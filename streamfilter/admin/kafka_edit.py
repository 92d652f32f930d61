"""All that a group has stored, read whole so that it can be changed in one transaction."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

import msgspec
from msgspec.structs import replace

from streamfilter.admin.store import Entry
from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.changelog import CHECKPOINT_KEY, Checkpoint, add_states, decode_checkpoint
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.groups import count_members
from streamfilter.kafka.client.topics import Topic, Topics
from streamfilter.kafka.client.transaction import Transaction, open_writer
from streamfilter.kafka.repartition.session import ROUTER, checkpoint_key, home_partition


class StateEdit:
    def __init__(self, settings: KafkaSettings, topics: Topics) -> None:
        self.settings = settings
        self.topics = topics
        self.entries: list[Entry] = []
        self.filters: dict[int, Checkpoint] = {}
        """Where each partition's filter goes on."""
        self.inputs = {} if settings.repartition else self.filters
        """Where each partition of the input goes on. With repartitioning, that is for the router."""
        self._model_of: dict[bytes, int] = {}
        self._router: dict[bytes, bytes] = {}
        self._stored: dict[int, Checkpoint] = {}
        self._changes: dict[int, dict[bytes, bytes | None]] = {}

    async def load(self) -> None:
        states = self.topics[self.settings.states]
        for partition in range(states.partitions):
            stored = await _latest(self.settings, states, partition)
            if position := stored.pop(CHECKPOINT_KEY, None):
                self._stored[partition] = decode_checkpoint(position)
            self.entries += [Entry(key, value, partition) for key, value in stored.items()]
        self.entries.sort()
        self.filters.update(self._stored)
        if self.settings.repartition:
            await self._load_router()

    async def _load_router(self) -> None:
        if topic := self.topics.get(self.settings.router_states):
            self._router = await _latest(self.settings, topic, 0)
        for key, value in self._router.items():
            if key.startswith(CHECKPOINT_KEY):
                self.inputs[int(key.rpartition(b":")[2])] = decode_checkpoint(value)
            else:
                self._model_of[key] = int(value)
        # Until the router has taken over, positions in the input are with the states, as without it.
        direct = {n: at for n, at in self.filters.items() if at.topic != self.settings.repartitioned}
        for partition in direct:
            del self.filters[partition]
        if not self._router:
            self.inputs.update(direct)
            self._model_of = {
                key: at for key, _, at in self.entries if at is not None and at != self.home(key)
            }

    def home(self, key: bytes) -> int:
        """Where the repartition step sends a stream."""
        return self._model_of.get(key, home_partition(key, self.topics[self.settings.states].partitions))

    def put(self, entries: Iterable[Entry]) -> None:
        for key, value, partition in entries:
            self._changes.setdefault(partition or 0, {})[key] = value

    def remove(self, entries: Iterable[Entry]) -> None:
        for key, _, partition in entries:
            self._changes.setdefault(partition or 0, {})[key] = None

    def removed(self, partition: int) -> set[bytes]:
        return {key for key, value in self._changes.get(partition, {}).items() if value is None}

    def transaction(self, recount: bool) -> Transaction:
        """Without `recount`, states that the topic has lost are still missed by the next restore."""
        transaction, states = Transaction(), self.topics[self.settings.states]
        held: list[set[bytes]] = [set() for _ in range(states.partitions)]
        for key, _, at in self.entries:
            held[at or 0].add(key)
        for partition, before in enumerate(held):
            changes, stored = self._changes.get(partition, {}), self._stored.get(partition)
            lost = 0 if recount or not stored else max(stored.streams - len(before), 0)
            count = len((before | changes.keys()) - self.removed(partition)) + lost
            if position := self.filters.get(partition, stored):
                add_states(
                    transaction, states, partition, [*changes.items()], replace(position, streams=count)
                )
            else:
                transaction.add(states, partition, list(changes), list(changes.values()))
        if self.settings.repartition and self.inputs:
            router = {key: b"%d" % home for key, home in self._model_of.items() if key not in self._router}
            router |= {checkpoint_key(n): msgspec.json.encode(at) for n, at in self.inputs.items()}
            transaction.add(self.topics[self.settings.router_states], 0, list(router), list(router.values()))
        for partition, position in [*self.filters.items(), *self.inputs.items()]:
            if (topic := self.topics.get(position.topic)) and topic.id == position.topic_id:
                transaction.group_offsets[topic.name, partition] = position.offset
        return transaction


async def _latest(settings: KafkaSettings, topic: Topic, partition: int) -> dict[bytes, bytes]:
    """Each key's last value, as of the end of a transaction: a live worker ends each with a position."""
    stored: dict[bytes, bytes | None] = {}
    last = CHECKPOINT_KEY
    async with open_reader(settings, topic, partition) as reader:
        async for records in reader.to_end():
            stored.update((record.key or b"", record.value) for record in records)
            last = records[-1].key or b"" if records else last
        while reader.behind and not last.startswith(CHECKPOINT_KEY):
            for record in await reader.peek(1):
                last = record.key or b""
                stored[last] = record.value
                reader.consume(1)
    return {key: value for key, value in stored.items() if value is not None}


@asynccontextmanager
async def changing(settings: KafkaSettings, topics: Topics, recount: bool) -> AsyncIterator[StateEdit]:
    """Commits what is done to the ledger, unless the body raises."""

    async def refuse_members() -> None:
        if members := await count_members(settings):
            raise StreamfilterError(
                f"the group {settings.group_id!r} has {members} live member{'s' * (members > 1)}; stop every "
                "worker, then try again (a killed one counts for kafka.session_timeout_ms). "
                "Nothing was changed"
            )

    await refuse_members()
    partitions = range(topics[settings.states].partitions)
    # A frozen worker is no member, but would write its old states over ours when it wakes.
    for other in [*partitions[1:], *[ROUTER] * settings.repartition]:
        async with open_writer(settings, other):
            pass
    async with open_writer(settings, 0) as writer:
        ledger = StateEdit(settings, topics)
        await ledger.load()
        yield ledger
        # A worker that joins after this last check waits for the open transaction before it restores.
        await writer.commit(ledger.transaction(recount), refuse_members)
        for partition in partitions:
            await Claims(settings, topics[settings.claims]).release(
                writer, partition, ledger.removed(partition)
            )
