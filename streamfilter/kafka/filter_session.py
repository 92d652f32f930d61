"""One partition's filter: readings in; posteriors, dead letters, states and the position out."""

import logging
import time
from collections.abc import Awaitable, Sequence
from contextlib import AsyncExitStack

import numpy as np

from streamfilter.engine import Counters, Engine, Result
from streamfilter.errors import StateError
from streamfilter.kafka.changelog import Checkpoint, StateLog, add_states, seek_start
from streamfilter.kafka.client.fetcher import Fetched, open_reader
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, open_writer
from streamfilter.kafka.dead_letters import DeadLetterRecord, add_letters, count_letters
from streamfilter.kafka.repartition.envelope import Routed, own_share, unwrap
from streamfilter.kafka.repartition.session import require_router
from streamfilter.kafka.session import Session
from streamfilter.kafka.worker import Worker
from streamfilter.wire.packed import Packed

log = logging.getLogger(__name__)

_EXPIRY_SECONDS = 1.0


class FilterSession(Session):
    def __init__(self, worker: Worker, partition: int) -> None:
        super().__init__(worker)
        self._partition = partition
        self._activity = worker.activity
        self._engine = Engine(worker.config)
        self._counters = Counters()
        self._oldest: int | None = None
        self._expired_at = self._routed_until = 0.0

    async def open(self, stack: AsyncExitStack) -> None:
        settings, topics, partition = self.settings, self.worker.topics, self._partition
        started = time.monotonic()
        self._activity.restoring(partition)
        stack.callback(self._activity.restoring, partition)
        await self.refresh_topics()
        self._writer = await stack.enter_async_context(open_writer(settings, partition))
        position = await self._restore()
        if position and position.topic == settings.input_topic and settings.repartition:
            await require_router(self.worker)
            position = None
        self._window = position.window if position else (0, 0)
        self._reader = await stack.enter_async_context(
            open_reader(settings, topics[settings.source], partition)
        )
        await seek_start(settings, self._reader, position)
        self._claims = await stack.enter_async_context(open_reader(settings, topics[settings.claims], 0))
        streams = {stream.encode() for stream in self._engine.streams()}
        await self.worker.claims.reconcile(self._claims, self._writer, partition, streams)
        self.worker.engines[partition] = self._engine
        stack.callback(self.worker.engines.pop, partition)
        seconds = time.monotonic() - started
        self._activity.restored(partition, self._engine, seconds)
        log.info(
            "partition %d: restored %d streams in %.2f s; reading from offset %d",
            *(partition, len(self._engine), seconds, self._reader.position),
        )

    async def _restore(self) -> Checkpoint | None:
        states = StateLog(self.settings, self.worker.topics[self.settings.states], self._partition)
        async for pairs in states:
            await self.worker.turn()
            self._engine.restore(pairs)
            self._activity.progressed(self._partition)
        found = len(self._engine)
        self._engine.finish_restore()
        if states.checkpoint and found < states.checkpoint.streams:
            raise StateError(
                f"{self.settings.states!r} partition {self._partition} holds {found} states where "
                f"{states.checkpoint.streams} were stored: records were deleted from it. Bring them back "
                "with `streamfilter state import`, or start afresh under a new kafka.group_id"
            )
        return states.checkpoint

    @property
    def behind(self) -> bool:
        return self._reader.behind

    @property
    def offsets(self) -> dict[tuple[str, int], int]:
        return {(self._reader.topic.name, self._partition): self._reader.position}

    async def advance(self, wait: float) -> None:
        records = await self._reader.peek(self.batch_size, wait)
        if records:
            await self.fetch_schemas(records)
            if 4 * len(records) >= self.batch_size:
                await self.worker.turn()
            started, size = time.perf_counter(), self.transaction.size
            self._filter(records)
            self._reader.consume(len(records))
            self.resize_batch(len(records), time.perf_counter() - started, self.transaction.size - size)
        elif not self.transaction:
            self._activity.progressed(self._partition)
        self._activity.lag(
            self._partition, self._reader.lag + (0 if self._partition else self.worker.router_lag)
        )
        self._expire()

    def _filter(self, records: Sequence[Fetched]) -> None:
        config, topics, engine = self.worker.config, self.worker.topics, self._engine
        if self.settings.repartition:
            records = routed = [unwrap(record) for record in records]
            decoded = own_share(self.decoder.decode(routed), routed)
            self._routed_until = routed[-1].timestamp / 1000
        else:
            decoded = self.decoder.decode(records)
        engine.capacity = self.worker.capacity(self._partition)
        result = engine.process(decoded)
        letters = [self._letter(records[at], reason, detail) for at, reason, detail, _ in result.dead_letters]
        keys, values = self._fitting(result, records, letters)
        self._window = count_letters(self._window, len(records), letters, config.limits)
        output = topics[self.settings.output_topic]
        self.transaction.add(output, self._partition % output.partitions, keys, values)
        add_letters(self.transaction, topics[self.settings.dead_letters], self.settings.input_topic, letters)
        self._counters.add(result.counters)
        if self._oldest is None:
            self._oldest = records[0].timestamp

    def _letter(self, record: Fetched, reason: str, detail: str) -> DeadLetterRecord:
        partition = record.partition if isinstance(record, Routed) else self._partition
        return DeadLetterRecord(record, partition, record.offset, reason, detail)

    def _fitting(
        self, result: Result, records: Sequence[Fetched], letters: list[DeadLetterRecord]
    ) -> tuple[Packed, Packed]:
        """The posteriors that the output topic takes. For each of the others, a letter is added."""
        output = self.worker.topics[self.settings.output_topic]
        sizes = result.values.spans.lengths
        fits = result.keys.spans.lengths + sizes <= max_record_bytes(output)
        if fits.all():
            return result.keys, result.values
        for k in np.flatnonzero(~fits).tolist():
            detail = (
                f"the reading was used, but its posterior of {sizes[k]} bytes does not fit "
                f"{output.name!r}; raise that topic's max.message.bytes, or trim [output]"
            )
            letters.append(self._letter(records[result.record_index[k]], "posterior_too_large", detail))
            result.counters.dead_letters["", "posterior_too_large"] += 1
        return result.keys[fits], result.values[fits]

    def _expire(self) -> None:
        """Only when caught up: a stream whose readings wait in a backlog is not idle."""
        now = time.time()
        if self.settings.repartition:  # The backlog may be the router's, and that sends in order of time.
            now = min(now, self._routed_until)
        if not self.behind and abs(now - self._expired_at) >= _EXPIRY_SECONDS:
            self._expired_at, before = now, len(self._engine)
            self._engine.expire(now)
            self.transaction.needed |= len(self._engine) != before

    def prepare_commit(self, transaction: Transaction) -> Awaitable[None]:
        source, states = self._reader.topic, self._engine.take_states()
        position = Checkpoint(
            topic=source.name,
            topic_id=source.id,
            offset=self._reader.position,
            streams=len(self._engine),
            window=self._window,
        )
        add_states(transaction, self.worker.topics[self.settings.states], self._partition, states, position)
        claims = self.worker.claims
        new = claims.unclaimed(self._partition, [stream for stream, state in states if state is not None])
        gone = {stream for stream, state in states if state is None}
        counters, oldest = self._counters, self._oldest
        self._counters, self._oldest = Counters(), None

        async def commit() -> None:
            started = time.monotonic()
            await claims.claim(self._claims, self._writer, self._partition, new)
            await self._writer.commit(transaction)
            if oldest is not None:
                latency = time.time() - oldest / 1000 if oldest >= 0 else 0.0
                self._activity.committed(self._partition, counters, time.monotonic() - started, latency)
            await claims.release(self._writer, self._partition, gone)

        return commit()
