"""All that a group has stored, read whole so that it can be changed in one transaction."""

import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from msgspec.structs import replace

from streamfilter.admin.alarms import alarm_changes
from streamfilter.admin.store import Entry
from streamfilter.config import Config
from streamfilter.config.kafka import KafkaSettings
from streamfilter.engine import Engine
from streamfilter.engine.alarms import Event
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.changelog import CHECKPOINT_KEY, Checkpoint, add_states, decode_checkpoint
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.groups import count_members
from streamfilter.kafka.client.topics import Topic, Topics
from streamfilter.kafka.client.transaction import Transaction, open_writer
from streamfilter.kafka.repartition.copiers import possible_copiers
from streamfilter.kafka.repartition.state import CopierState
from streamfilter.wire.output.schemas import with_schema_ids


class StateEdit:
    def __init__(self, settings: KafkaSettings, topics: Topics) -> None:
        self.settings = settings
        self.topics = topics
        self.entries: list[Entry] = []
        self.filters: dict[int, Checkpoint] = {}
        """Where each partition's filter goes on."""
        self.inputs: dict[str, dict[int, Checkpoint]] = {
            name: {} if settings.repartition else self.filters for name in settings.input_topics
        }
        """Where each partition of each input goes on. With repartitioning, that is for the copiers."""
        self._copied = CopierState(settings, topics)
        self._new_homes: dict[bytes, int] = {}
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
            await self._load_copiers()

    async def _load_copiers(self) -> None:
        if topic := self.topics.get(self.settings.router_states):
            self._copied.apply(list((await _latest(self.settings, topic, 0)).items()))
        checkpoints = dict(self._copied.checkpoints)
        # Until a copier has taken over, positions in the input are with the states, as without it.
        direct = {n: at for n, at in self.filters.items() if at.topic != self.settings.repartitioned}
        for partition in direct:
            del self.filters[partition]
        if not checkpoints:
            checkpoints = {(at.topic, n): at for n, at in direct.items()}
            for entry in self.entries:
                self._new_homes |= self._copied.keep_home(entry.key, entry.partition or 0)
        for (name, partition), checkpoint in checkpoints.items():
            self.inputs.setdefault(name, {})[partition] = checkpoint

    def input_positions(self) -> list[tuple[int, Checkpoint]]:
        """List each input partition's number and position, topic by topic."""
        return [item for name in self.settings.input_topics for item in sorted(self.inputs[name].items())]

    def home(self, key: bytes) -> int:
        """Return the partition that repartitioning sends a stream to."""
        return self._copied.home(key)

    def put(self, entries: Iterable[Entry]) -> None:
        for key, value, partition in entries:
            self._changes.setdefault(partition or 0, {})[key] = value

    def remove(self, entries: Iterable[Entry]) -> None:
        for key, _, partition in entries:
            self._changes.setdefault(partition or 0, {})[key] = None

    def removed(self, partition: int) -> set[bytes]:
        return {key for key, value in self._changes.get(partition, {}).items() if value is None}

    def alarm_changes(self, config: Config, cause: str) -> list[tuple[Entry, Event]]:
        before = [entry for entry in self.entries if entry.key in self._changes.get(entry.partition or 0, ())]
        after = [
            Entry(key, value, n) for n, own in self._changes.items() for key, value in own.items() if value
        ]
        return alarm_changes(config, before, after, cause, time.time())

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
                position = replace(position, streams=count, built_from=stored.built_from if stored else None)
                add_states(transaction, states, partition, [*changes.items()], position)
            else:
                transaction.add(states, partition, list(changes), list(changes.values()))
        inputs = {(at.topic, n): at for own in self.inputs.values() for n, at in own.items()}
        if self.settings.repartition and inputs:
            self._copied.write(transaction, self._new_homes, inputs)
        for partition, position in [*self.filters.items(), *self.input_positions()]:
            if (topic := self.topics.get(position.topic)) and topic.has_id(position.topic_id):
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


async def _add_events(
    transaction: Transaction, config: Config, topic: Topic, changes: list[tuple[Entry, Event]]
) -> None:
    """Add each event to the partition on which the daemon writes its stream's."""
    if changes:
        engine = Engine(await with_schema_ids(config))
        for partition in {entry.partition or 0 for entry, _ in changes}:
            own = [event for entry, event in changes if (entry.partition or 0) == partition]
            transaction.add(topic, partition % topic.partitions, *engine.encode_events(own))


@asynccontextmanager
async def changing(config: Config, topics: Topics, recount: bool, cause: str) -> AsyncIterator[StateEdit]:
    """Commit what is done to the ledger, unless the body raises. `cause` is the detail of its events."""
    settings = config.kafka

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
    for other in [*partitions[1:], *(copier.name for copier in possible_copiers(settings, topics))]:
        async with open_writer(settings, other):
            pass
    async with open_writer(settings, 0) as writer:
        ledger = StateEdit(settings, topics)
        await ledger.load()
        yield ledger
        transaction = ledger.transaction(recount)
        if settings.events_topic:
            await _add_events(
                transaction, config, topics[settings.events_topic], ledger.alarm_changes(config, cause)
            )
        # A worker that joins after this last check waits for the open transaction before it restores.
        await writer.commit(transaction, refuse_members)
        for partition in partitions:
            await Claims(settings, topics[settings.claims]).release(
                writer, partition, [key.decode(errors="replace") for key in ledger.removed(partition)]
            )
