"""`streamfilter state` on the Kafka state topic."""

import asyncio
import math
from collections import Counter
from collections.abc import Coroutine
from datetime import datetime
from typing import Any, TypeVar

from msgspec import structs

from streamfilter.admin import placement
from streamfilter.admin.kafka_edit import StateEdit, changing
from streamfilter.admin.sensors import SensorEdit
from streamfilter.admin.store import (
    Entry,
    Offset,
    Point,
    Selection,
    Snapshot,
    check_import,
    refuse_newer,
    streams_in_words,
)
from streamfilter.config import Config
from streamfilter.engine.alarms import Event
from streamfilter.errors import StreamfilterError, UsageError
from streamfilter.kafka.changelog import Checkpoint
from streamfilter.kafka.client.connection import (
    RETRIABLE,
    TryAgain,
    describe_error,
    open_client,
    raise_if_fatal,
    retrying,
)
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.groups import count_members, group_offset
from streamfilter.kafka.client.protocol.requests import NO_TOPIC_ID
from streamfilter.kafka.client.topics import Topic, Topics, inspect, names_in_use, prepare_topics
from streamfilter.kafka.client.transaction import OFFSET_METADATA
from streamfilter.state.record import describe_state

T = TypeVar("T")

_RESET = "the stream was reset"


class TopicKeeper:
    """`topic` and `partition` confine a rewind. `resume` and `partitioner` are for an import."""

    def __init__(
        self,
        config: Config,
        partition: int | None = None,
        resume: Point | None = None,
        partitioner: str | None = None,
        topic: str | None = None,
    ) -> None:
        self._config = config
        self._settings = config.kafka
        self._partition = partition
        self._topic = topic
        self._resume = resume
        self._partitioner = partitioner

    def read(self) -> Snapshot:
        return self._run(self._read())

    def reset(self, selection: Selection) -> list[str]:
        return self._run(self._reset(selection))

    def add(self, snapshot: Snapshot, replace: bool) -> list[str]:
        return self._run(self._add(snapshot, replace))

    def rewind(self, point: Point, reset: bool) -> list[str]:
        return self._run(self._rewind(point, reset))

    def edit_sensor(self, edit: SensorEdit) -> list[Event]:
        return self._run(self._edit_sensor(edit))

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            return asyncio.run(work)
        except RETRIABLE as error:
            raise_if_fatal(error)
            raise StreamfilterError(
                f"Kafka at {self._settings.bootstrap_servers} failed: {describe_error(error)}. A change "
                "is made whole or not at all; a very large one needs a longer kafka.transaction_timeout_ms"
            ) from None

    async def _existing_topics(self) -> Topics:
        settings, names = self._settings, names_in_use(self._settings)

        async def ask() -> Topics:
            async with open_client(settings, names) as client:
                return await inspect(client, names)

        try:
            topics = await retrying(ask, min(settings.startup_timeout_ms / 1000, 5))
        except TryAgain as error:
            raise StreamfilterError("; ".join(error.args)) from None
        except RETRIABLE:
            raise StreamfilterError(
                f"cannot reach a Kafka broker at {settings.bootstrap_servers}; start it, or correct "
                "kafka.bootstrap_servers. For the database of `replay`, give --state"
            ) from None
        if settings.states not in topics:
            raise UsageError(f"there is no state topic {settings.states!r}; check kafka.group_id")
        return topics

    async def _read(self) -> Snapshot:
        ledger = StateEdit(self._settings, await self._existing_topics())
        await ledger.load()
        positions = [*ledger.filters.items()]
        if self._settings.repartition and await self._drained(ledger):
            positions += ledger.input_positions()
        return Snapshot(
            ledger.entries, [Offset(at.topic, at.topic_id, n, at.offset, at.skip or 0) for n, at in positions]
        )

    async def _drained(self, ledger: StateEdit) -> bool:
        """Whether the states have seen all that the router has copied, so that its positions are theirs."""
        if await count_members(self._settings):
            return False
        topic = ledger.topics.get(self._settings.repartitioned)
        for partition in range(topic.partitions if topic else 0):
            async with open_reader(self._settings, ledger.topics[self._settings.source], partition) as reader:
                position = ledger.filters.get(partition)
                reader.seek(position.offset if position and reader.topic.has_id(position.topic_id) else 0)
                async for records in reader.to_end():
                    if records:
                        return False
        return True

    async def _reset(self, selection: Selection) -> list[str]:
        await self._existing_topics()
        everything = selection == Selection()
        async with changing(self._config, await prepare_topics(self._config), everything, _RESET) as ledger:
            return [_remove(ledger, selection)]

    async def _edit_sensor(self, edit: SensorEdit) -> list[Event]:
        await self._existing_topics()
        async with changing(self._config, await prepare_topics(self._config), False, edit.cause) as ledger:
            ledger.put([edit.apply(ledger.entries)[1]])
            return [event for _, event in ledger.alarm_changes(self._config, edit.cause)]

    async def _rewind(self, point: Point, reset: bool) -> list[str]:
        if reset and self._settings.repartition and (self._partition is not None or self._topic):
            raise UsageError("with kafka.repartition a stream has no one input partition to be reset with")
        topics = await prepare_topics(self._config)
        async with changing(self._config, topics, reset and self._partition is None, _RESET) as ledger:
            await self._move(ledger, point)
            removal = [_remove(ledger, Selection(partition=self._partition))] if reset else []
            return _in_words(ledger) + removal

    async def _move(self, ledger: StateEdit, point: Point) -> None:
        names, only = self._settings.input_topics, self._partition
        if self._topic is not None and self._topic not in names:
            raise UsageError(f"--topic: {self._topic!r} is not in kafka.input_topic")
        if self._topic is None and len(names) > 1 and (only is not None or isinstance(point, int)):
            raise UsageError(
                f"a partition or an offset belongs to one of the {len(names)} input topics; "
                "choose it with `streamfilter state rewind --topic`"
            )
        for source in (ledger.topics[name] for name in names if self._topic in (None, name)):
            if only is not None and only >= source.partitions:
                raise UsageError(f"--partition: {source.name!r} has partitions 0 to {source.partitions - 1}")
            if isinstance(point, int) and only is None and source.partitions > 1:
                raise UsageError(
                    f"an offset belongs to one of the {source.partitions} partitions of {source.name!r}; "
                    "choose it with `streamfilter state rewind --partition`"
                )
            for partition in range(source.partitions) if only is None else [only]:
                ledger.inputs[source.name][partition] = await self._find(source, partition, point)
        if self._settings.repartition and only is None and (self._topic is None or len(names) == 1):
            copies = ledger.topics[self._settings.repartitioned]
            if point == "group" and len(ledger.filters) == copies.partitions:
                return  # The group's offsets lie after what has been copied, which is still to be filtered.
            for partition in range(copies.partitions):  # What has been copied is from before the move.
                ledger.filters[partition] = await self._find(copies, partition, "end")

    async def _find(self, topic: Topic, partition: int, point: Point) -> Checkpoint:
        async with open_reader(self._settings, topic, partition) as reader:
            first, end = await reader.bounds()
            if isinstance(point, datetime):
                found = await reader.offset_at(max(math.ceil(1000 * point.timestamp()), 0))
                offset = end if found < 0 else found
            elif point == "group":
                offset = (await self._group_offset(topic, partition))[0]
                offset = first if offset < 0 else offset
            else:
                offset = point if isinstance(point, int) else first if point == "start" else end
        if not first <= offset <= end:
            raise UsageError(
                f"{topic.name!r} partition {partition} can go on from offsets {first} to {end}, not {offset}"
            )
        return Checkpoint(topic=topic.name, topic_id=topic.id, offset=offset)

    async def _group_offset(self, topic: Topic, partition: int) -> tuple[int, str]:
        async with open_client(self._settings, [topic.name]) as client:
            return await group_offset(client, self._settings.group_id, topic.name, partition)

    async def _add(self, snapshot: Snapshot, replace: bool) -> list[str]:
        topics = await prepare_topics(self._config)
        async with changing(self._config, topics, recount=True, cause="a state was imported") as ledger:
            replaced = check_import(ledger.entries, snapshot, replace)
            others = len(ledger.entries) - len(replaced)
            if self._resume is not None and others:
                raise UsageError(
                    f"--from would also move the input of {streams_in_words(others)}"
                    " that this import leaves alone. Reset those first, or use `streamfilter state rewind`"
                )
            expected = sum(position.streams for position in ledger.filters.values())
            notes = await self._choose_positions(ledger, snapshot)
            homes = await self._place(ledger, snapshot)
            ledger.remove(replaced)
            ledger.put(Entry(key, value, homes[key]) for key, value, _ in snapshot.entries)
            if (lost := expected - others - len(homes)) > 0:
                notes.append(f"{streams_in_words(lost)} lost from the state topic will start afresh")
            counts = ", ".join(f"{count:,} to {n}" for n, count in sorted(Counter(homes.values()).items()))
            return [
                f"imported {streams_in_words(len(homes))} (by partition: {counts})",
                *_in_words(ledger),
                *notes,
            ]

    async def _choose_positions(self, ledger: StateEdit, snapshot: Snapshot) -> list[str]:
        settings, resume = self._settings, self._resume
        source, inputs = ledger.topics[settings.source], [ledger.topics[n] for n in settings.input_topics]
        stored = {topic.name: ledger.inputs[topic.name] for topic in inputs} | {source.name: ledger.filters}
        # The repartition topic's own offsets are the exact ones, but mean nothing to another group.
        deciding = [source] if _covers(snapshot, source) else inputs
        if resume == "export":
            if not any(_covers(snapshot, topic) for topic in deciding):
                raise UsageError(f"the export holds no position in {inputs[0].name!r}; choose another --from")
            if source not in deciding:
                await self._move(ledger, "start")
            for topic in deciding:
                saved = _saved(snapshot, topic)
                for n in range(topic.partitions):
                    found = await self._find(topic, n, saved[n].offset if n in saved else "start")
                    stored[topic.name][n] = structs.replace(
                        found, skip=(n in saved and saved[n].skip) or None
                    )
        elif resume is not None:
            await self._move(ledger, resume)
        for name, known in stored.items():
            topic = ledger.topics[name]
            offsets = {n: at.offset for n, at in _saved(snapshot, topic).items()}
            for partition in set(range(topic.partitions)) - known.keys():
                known[partition] = await self._first_position(topic, partition, offsets.get(partition))
        gaps = [
            saved.offset - at.offset or saved.skip - (at.skip or 0)
            for topic in deciding
            for n, saved in _saved(snapshot, topic).items()
            if (at := stored[topic.name].get(n)) and topic.has_id(at.topic_id)
        ]
        if resume is None and max(gaps, default=0) > 0:
            raise UsageError(
                "the exported states have used readings that this group has yet to read; go on after them "
                "with --from export"
            )
        behind = "the export was made earlier: the imported states miss the readings in between"
        return [behind] if min(gaps, default=0) < 0 else []

    async def _first_position(self, topic: Topic, partition: int, saved: int | None) -> Checkpoint:
        """For a partition that has none stored."""
        offset, note = await self._group_offset(topic, partition)
        if offset >= 0 and note == OFFSET_METADATA and offset != saved and self._resume is None:
            choice = "--from export to filter all since the export again, or " if saved is not None else ""
            raise UsageError(
                f"the group has read {topic.name!r} partition {partition} up to offset {offset}, but its "
                f"position is gone. Say where to go on: {choice}--from group to go on from there"
            )
        return await self._find(topic, partition, "group" if offset >= 0 or saved is None else saved)

    async def _place(self, ledger: StateEdit, snapshot: Snapshot) -> dict[bytes, int]:
        source = ledger.topics[self._settings.source]
        streams, known = {entry.key for entry in snapshot.entries}, self._known_homes(ledger, snapshot)
        placed = len(known) == len(streams)
        for topic in (ledger.topics[name] for name in self._settings.input_topics):
            may_overlap = self._resume is None and not (_covers(snapshot, topic) or _covers(snapshot, source))
            if placed and not may_overlap:
                continue
            starts = {
                n: at.offset for n, at in ledger.inputs[topic.name].items() if topic.has_id(at.topic_id)
            }
            most = placement.SAMPLE if placed or self._partitioner else math.inf
            found = await placement.search(self._config, topic, starts, streams, most)
            if may_overlap:
                _refuse_overlap(snapshot, found, topic)
            if not placed:  # So there is no repartitioning, and no other topic.
                return placement.place(streams, found, topic, self._partitioner, known)
        return known

    def _known_homes(self, ledger: StateEdit, snapshot: Snapshot) -> dict[bytes, int]:
        topic, streams = ledger.topics[self._settings.source], {entry.key for entry in snapshot.entries}
        if self._settings.repartition or topic.partitions == 1:
            return {key: ledger.home(key) for key in streams}
        # Streams move when partitions are added, and without ids the topic may be another of the same name.
        same = [at for at in snapshot.offsets if at.topic_id == topic.id != NO_TOPIC_ID]
        exported_here = len(same) == len(snapshot.offsets) == topic.partitions
        entries = snapshot.entries if exported_here else [] if self._partitioner else ledger.entries
        return {key: at or 0 for key, _, at in entries if key in streams and at in range(topic.partitions)}


def _saved(snapshot: Snapshot, topic: Topic) -> dict[int, Offset]:
    """Return the export's positions in a topic, by partition."""
    return {
        at.partition: at for at in snapshot.offsets if at.topic == topic.name and topic.has_id(at.topic_id)
    }


def _covers(snapshot: Snapshot, topic: Topic) -> bool:
    return bool(_saved(snapshot, topic))


def _refuse_overlap(snapshot: Snapshot, found: placement.ObservedPartitions, topic: Topic) -> None:
    for entry in snapshot.entries:
        earliest = found.earliest.get(entry.key)
        if earliest is not None and (t := describe_state(entry.value)["t"]) is not None and earliest <= t:
            raise UsageError(
                f"the state of the stream {entry.stream!r} runs to t = {t!r}, and {topic.name!r} has an "
                f"unread reading of it from t = {earliest!r}, which may be used twice. Say where to "
                "go on, with --from TIME, OFFSET, start or end"
            )


def _remove(ledger: StateEdit, selection: Selection) -> str:
    doomed = selection.of(ledger.entries)
    refuse_newer(doomed)
    ledger.remove(doomed)
    return f"reset {streams_in_words(len(doomed))}"


def _in_words(ledger: StateEdit) -> list[str]:
    positions = ledger.input_positions()
    return [f"{at.topic} partition {n} goes on from offset {at.offset}" for n, at in positions]
