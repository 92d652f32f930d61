"""One partition's filter: readings in; results, events, dead letters, states and the checkpoint out."""

import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import AsyncExitStack
from functools import partial

import numpy as np

from streamfilter.engine import Counters, Result
from streamfilter.engine.alarms import Event
from streamfilter.errors import StateError
from streamfilter.kafka.changelog import Checkpoint, add_states, seek_start, stored_epoch
from streamfilter.kafka.client.connection import TryAgain
from streamfilter.kafka.client.fetcher import Fetched, open_reader
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, open_writer
from streamfilter.kafka.dead_letter_cap import DeadLetterCap
from streamfilter.kafka.dead_letters import DeadLetterRecord, add_letters
from streamfilter.kafka.provenance import check_provenance
from streamfilter.kafka.repartition.envelope import Routed
from streamfilter.kafka.session import Session
from streamfilter.kafka.sources import InputSource, RepartitionSource
from streamfilter.kafka.standby import Replica
from streamfilter.kafka.strays import Strays
from streamfilter.kafka.worker import Worker
from streamfilter.wire import columns
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.packed import Packed
from streamfilter.wire.reading import DeadLetter, Decoded

log = logging.getLogger(__name__)

_CLOCK_SECONDS = 1.0
_BACKLOG_RECORDS = 10_000


class FilterSession(Session):
    """`warm` is what a standby has loaded of the partition so far."""

    def __init__(self, worker: Worker, partition: int, warm: Replica | None = None) -> None:
        super().__init__(worker)
        self._partition = partition
        self._activity = worker.activity
        self._warm = warm is not None
        self._replica = warm or Replica(worker, partition)
        self._engine = self._replica.engine
        self._decoder = Decoder(worker.config, topic=self.settings.input_topics[0])
        self._counters = Counters()
        self._oldest: int | None = None
        self._silence_checked_at = self._expired_at = 0.0

    async def open(self, stack: AsyncExitStack) -> None:
        worker, settings, partition = self.worker, self.settings, self._partition
        started = time.monotonic()
        self._activity.restoring(partition)
        stack.callback(self._activity.restoring, partition)
        await self.refresh_topics()
        # A checkpoint in the input may be overwritten only once a copier has taken it over.
        if worker.copied:
            await worker.copied.loaded.wait()
        # 1. Fence the last owner. That settles its open transaction, so the state topic stands still.
        self._writer = await stack.enter_async_context(open_writer(settings, partition))
        # 2. Load the states, and the checkpoint that was committed with them.
        checkpoint = await self._restore()
        stored = checkpoint.provenance if checkpoint else []
        self._built_from = check_provenance(worker.config, [worker.provenance, *stored])
        if checkpoint and settings.repartition and checkpoint.topic != settings.repartitioned:
            checkpoint = None
        # 3. Read on from the checkpoint.
        reader = await stack.enter_async_context(
            open_reader(settings, worker.topics[settings.source], partition)
        )
        await seek_start(settings, reader, checkpoint)
        skip = (checkpoint and checkpoint.skip) or 0
        self._source = (
            RepartitionSource(reader, worker, skip) if settings.repartition else InputSource(reader)
        )
        await worker.claims.reconcile(self._writer, partition, list(self._engine.streams()))
        self._strays = Strays(worker, partition, self._engine)
        self._cap = DeadLetterCap(worker.config.limits, checkpoint.window if checkpoint else (0, 0))
        worker.filters[partition] = (self._engine, self._cap)
        stack.callback(worker.filters.pop, partition)
        seconds = time.monotonic() - started
        self._activity.restored(partition, self._engine, seconds)
        log.info(
            "partition %d: restored %d streams in %.2f s%s; reading from offset %d",
            *(partition, len(self._engine), seconds, " from standby" * self._warm, reader.position),
        )

    async def _restore(self) -> Checkpoint | None:
        await self._replica.catch_up()
        found, checkpoint = len(self._engine), self._replica.changelog.checkpoint
        if self._warm and checkpoint and found != checkpoint.streams:
            raise TryAgain("the standby's copy has missed changes")
        self._engine.finish_restore()
        if checkpoint and found < checkpoint.streams:
            raise StateError(
                f"{self.settings.states!r} partition {self._partition} holds {found} states where "
                f"{checkpoint.streams} were stored: records were deleted from it. Bring them back "
                "with `streamfilter state import`, or start afresh under a new kafka.group_id"
            )
        return checkpoint

    @property
    def behind(self) -> bool:
        return self._source.behind

    @property
    def offsets(self) -> dict[tuple[str, int], int]:
        return {(self.settings.source, self._partition): self._source.position[0]}

    def has_backlog(self) -> bool:
        return self.behind or (self.worker.copier_lag > _BACKLOG_RECORDS and bool(self.transaction))

    def state_bytes(self) -> int:
        return self._engine.changed_bytes()

    async def advance(self, wait: float) -> None:
        source, worker = self._source, self.worker
        copying = self._partition == worker.copier_partition
        if records := await source.peek(self.batch_size, wait):
            await self.fetch_schemas(self._decoder, records)
            if 4 * len(records) >= self.batch_size:
                await worker.turn()
            started, size = time.perf_counter(), self.transaction.size
            decoded = source.decode(self._decoder, records)
            seconds = time.perf_counter() - started
            strays = await self._strays.find(columns.parts(decoded.readings, "stream"))
            started = time.perf_counter()
            self._filter(records, decoded, strays)
            source.consume(records)
            self.resize_batch(
                len(records), seconds + time.perf_counter() - started, self.transaction.size - size
            )
        elif not (self.transaction or source.reader.stalled or (copying and worker.copier_stalled)):
            self._activity.progressed(self._partition)
        self._strays.caught_up |= not source.behind
        self._activity.lag(self._partition, source.lag + worker.copier_lag * copying)
        self._tick()

    def _filter(self, records: Sequence[Fetched], decoded: Decoded, strays: dict[str, int]) -> None:
        topics, engine = self.worker.topics, self._engine
        engine.capacity = self.worker.capacity(self._partition)
        for streams in engine.models:
            streams.arrived_between = (self._silence_checked_at, time.time())
        result = engine.process(self._strays.remove(decoded, strays) if strays else decoded)
        keys, values, unsent = self._fitting(result)
        letters = list(self._letters(records, decoded, [*result.dead_letters, *unsent], result.record_index))
        used = _streams_of(keys)
        self._cap.count(len(records), letters, used, partial(self.worker.own_fleet, self._partition))
        output = topics[self.settings.output_topic]
        self.transaction.add(output, self._partition % output.partitions, keys, values)
        self._add_events(result.events)
        add_letters(self.transaction, topics[self.settings.dead_letters], letters)
        self._counters.add(result.counters)
        if self._oldest is None:
            self._oldest = records[0].timestamp

    def _letters(
        self,
        records: Sequence[Fetched],
        decoded: Decoded,
        problems: Sequence[DeadLetter],
        used: Sequence[int],
    ) -> Iterator[DeadLetterRecord]:
        """Yield what to write for each problem. `used` has the index of each record that gave output."""
        if not problems:
            return
        gave_output = set(used)
        streams: defaultdict[int, list[str]] = defaultdict(list)
        for name, at in zip(columns.parts(decoded.readings, "stream"), decoded.record_index, strict=True):
            streams[at].append(name)
        for at, reason, detail, stream in problems:
            record, named = records[at], [stream] if stream else streams[at]
            shared = isinstance(record, Routed) and record.streams is not None
            partly_used = shared or at in gave_output
            yield DeadLetterRecord(record, *self._source.origin(record), reason, detail, named, partly_used)

    def _fitting(self, result: Result) -> tuple[Packed, Packed, list[DeadLetter]]:
        """Return the output records that the topic takes, and a dead letter for each reading with others."""
        output = self.worker.topics[self.settings.output_topic]
        sizes = result.values.spans.lengths
        fits = result.keys.spans.lengths + sizes <= max_record_bytes(output)
        if fits.all():
            return result.keys, result.values, []
        unsent = []
        for at, size in {result.record_index[k]: sizes[k] for k in np.flatnonzero(~fits).tolist()}.items():
            detail = (
                f"the reading was used, but its posterior of {size} bytes does not fit "
                f"{output.name!r}; raise that topic's max.message.bytes, or trim [output]"
            )
            unsent.append(DeadLetter(at, "posterior_too_large", detail))
            result.counters.dead_letters["", "posterior_too_large"] += 1
        return result.keys[fits], result.values[fits], unsent

    def _add_events(self, events: Sequence[Event]) -> None:
        if events and self.settings.events_topic:
            topic = self.worker.topics[self.settings.events_topic]
            self.transaction.add(
                topic, self._partition % topic.partitions, *self._engine.encode_events(events)
            )

    def _tick(self) -> None:
        """Tell the engine the time, about once a second, to find silent streams and drop idle ones."""
        source, engine = self._source, self._engine
        if (now := source.complete_until()) - self._silence_checked_at >= _CLOCK_SECONDS:
            self._silence_checked_at = now
            self._add_events(events := engine.check_silence(now))
            self.transaction.needed |= bool(events)
        if not source.behind and abs(source.expiry_time - self._expired_at) >= _CLOCK_SECONDS:
            self._expired_at, before = source.expiry_time, len(engine)
            self._add_events(engine.expire(self._expired_at))
            self.transaction.needed |= len(engine) != before

    def prepare_commit(self, transaction: Transaction) -> Awaitable[None]:
        partition, claims, source = self._partition, self.worker.claims, self._source.reader.topic
        states, (offset, skip) = self._engine.take_states(), self._source.position
        checkpoint = Checkpoint(
            topic=source.name,
            topic_id=source.id,
            offset=offset,
            epoch=stored_epoch(self._source.reader, offset),
            skip=skip or None,
            streams=len(self._engine),
            window=self._cap.window,
            built_from=self._built_from,
        )
        add_states(transaction, self.worker.topics[self.settings.states], partition, states, checkpoint)
        new = claims.unclaimed(partition, [stream.decode() for stream, state in states if state is not None])
        gone = [stream.decode() for stream, state in states if state is None]
        counters, oldest = self._counters, self._oldest
        self._counters, self._oldest = Counters(), None

        async def commit() -> None:
            started = time.monotonic()
            # 1. Claim the new streams, so that no other partition publishes them.
            await claims.claim(self._writer, partition, new)
            # 2. Commit the output, the dead letters, the states and the checkpoint: all or none.
            await self._writer.commit(transaction)
            # 3. Count what is now visible.
            if oldest is not None:
                latency = time.time() - oldest / 1000 if oldest >= 0 else 0.0
                self._activity.committed(partition, counters, time.monotonic() - started, latency)
            # 4. Release the streams that have expired.
            await claims.release(self._writer, partition, gone)

        return commit()


def _streams_of(keys: Packed) -> Iterator[str]:
    """Yield each stream once, lazily: most batches never need them."""
    yield from map(bytes.decode, set(keys))
