"""A copier: copies each record of its input partitions, exactly once, to where its stream lives."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Sequence
from contextlib import AsyncExitStack

import numpy as np

from streamfilter.engine import Counters
from streamfilter.kafka.catch_up import CatchUp
from streamfilter.kafka.changelog import Checkpoint, StateLog, seek_start, stored_epoch
from streamfilter.kafka.client.connection import LONGEST_POLL, TryAgain
from streamfilter.kafka.client.fetcher import Fetched, Reader, open_reader
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, open_writer
from streamfilter.kafka.dead_letter_cap import DeadLetterCap
from streamfilter.kafka.dead_letters import DeadLetterRecord, add_letters
from streamfilter.kafka.repartition.copiers import Copier, InputPartition, input_partitions, possible_copiers
from streamfilter.kafka.repartition.envelope import watermark_headers, wrap
from streamfilter.kafka.repartition.lookahead import Lookahead
from streamfilter.kafka.repartition.merge import HOLD_SECONDS, Merger, Order
from streamfilter.kafka.repartition.routing import NOWHERE, Copy, route
from streamfilter.kafka.repartition.state import CopierState
from streamfilter.kafka.repartition.watermarks import LOWEST, Alignment
from streamfilter.kafka.session import Session
from streamfilter.kafka.worker import Worker
from streamfilter.wire.input.decoder import Decoder

log = logging.getLogger(__name__)

_CLOCK_SECONDS = 1.0


class CopierSession(Session):
    def __init__(self, worker: Worker, copier: Copier) -> None:
        super().__init__(worker)
        self.pace *= copier.of  # Each commit wakes every filter.
        self._copier = copier
        self._state = CopierState(self.settings, worker.topics)
        self._decoders = {name: Decoder(worker.config, topic=name) for name in self.settings.input_topics}
        self._readers: list[Reader] = []
        self._polls: dict[int, asyncio.Task[list[Fetched]]] = {}
        self._alignment: Alignment | None = None
        """None for a lone copier, whose copies are in order as they stand."""
        self._flowing = False
        self._taken = 0
        self._counters = Counters()
        self._caught_up_at: float | None = None
        self._written: dict[InputPartition, Checkpoint] = {}

    async def open(self, stack: AsyncExitStack) -> None:
        settings, topics, copier, state = self.settings, self.worker.topics, self._copier, self._state
        await self.refresh_topics()
        # Our own id first. Of two copiers that start together and fence each other, at most one survives.
        self._writer = await stack.enter_async_context(open_writer(settings, copier.name))
        await self._fence(
            [other.name for other in possible_copiers(settings, topics) if other.of != copier.of]
        )
        await state.load()
        if not state.checkpoints and copier.number:
            assert self.worker.copied
            await self.worker.copied.loaded.wait()
            await state.load()
        elif not state.checkpoints:
            await self._take_over()
        state.refuse_other_input()
        self._inputs = input_partitions(settings, topics)
        self._own = [where for where in self._inputs if copier.copies(settings, where)]
        stored = [state.checkpoints.get(where) for where in self._own]
        for (name, partition), checkpoint in zip(self._own, stored, strict=True):
            reader = await stack.enter_async_context(open_reader(settings, topics[name], partition))
            await seek_start(settings, reader, checkpoint)
            self._readers.append(reader)
        self._merger = Merger[Copy](len(self._own))
        self._lookaheads = [Lookahead() for _ in self._own]
        self._catch_ups = [CatchUp() for _ in self._own]
        watermarks = [_watermark(checkpoint) for checkpoint in stored]
        if copier.of > 1 or max(watermarks) > LOWEST:
            self._alignment = Alignment(watermarks)
        self._cap = DeadLetterCap(self.worker.config.limits, stored[0].window if stored[0] else (0, 0))
        log.info(
            "repartitioning %s into %s, as copier %d of %d",
            *(", ".join(settings.input_topics), settings.repartitioned, copier.number + 1, copier.of),
        )

    async def _fence(self, names: Sequence[int | str]) -> None:
        async def fence(name: int | str) -> None:
            async with open_writer(self.settings, name):
                pass

        for outcome in await asyncio.gather(*map(fence, names), return_exceptions=True):
            if outcome:
                raise outcome

    async def _take_over(self) -> None:
        """Go on from where the filters stopped reading the input, and leave their streams where they are."""
        states = self.worker.topics[self.settings.states]
        await self._fence(range(states.partitions))  # A worker may still be reading the input directly.
        homes: dict[bytes, int] = {}
        for partition in range(states.partitions):
            alive: dict[bytes, bool] = {}
            async for pairs in (changelog := StateLog(self.settings, states, partition)):
                alive.update((stream, state is not None) for stream, state in pairs)
            for stream in filter(alive.get, alive):
                homes |= self._state.keep_home(stream, partition)
            if (checkpoint := changelog.checkpoint) and checkpoint.topic != self.settings.repartitioned:
                self._state.checkpoints[checkpoint.topic, partition] = checkpoint
        self._state.write(self.transaction, homes, self._state.checkpoints)

    def abandon(self) -> None:
        super().abandon()
        self.worker.copier_lag, self.worker.copier_stalled = 0, False
        for poll in self._polls.values():
            if not poll.cancel() and not poll.cancelled():
                poll.exception()

    @property
    def behind(self) -> bool:
        return self._flowing

    @property
    def offsets(self) -> dict[tuple[str, int], int]:
        waiting = (
            queue or lookahead.held
            for queue, lookahead in zip(self._merger.queues, self._lookaheads, strict=True)
        )
        return {
            where: copies[0].record.offset if copies else reader.position
            for where, reader, copies in zip(self._own, self._readers, waiting, strict=True)
        }

    async def advance(self, wait: float) -> None:
        if input_partitions(self.settings, self.worker.topics) != self._inputs:
            raise TryAgain("the input topic has more partitions")
        await self._poll(wait)
        await self.worker.turn()
        unread = [reader.behind for reader in self._readers]
        for k, lookahead in enumerate(self._lookaheads):
            if lookahead.held:
                self._merger.add(k, *lookahead.release(unread[k], time.time()), time.monotonic())
        # After an outage, producers flush one partition before another, and maybe long before.
        recovering = any(reader.awaits_producers for reader in self._readers)
        awaited = [more or recovering for more in unread]
        self._align(idle=not any(awaited) and not any(self._merger.queues))
        started, size = time.perf_counter(), self.transaction.size
        if items := self._take(awaited):
            self._forward(items)
        if self._alignment and items:
            self._alignment.wrote(self.transaction.size - size)
        self.resize_batch(len(items), time.perf_counter() - started, self.transaction.size - size)
        self.worker.copier_lag = sum(reader.lag for reader in self._readers)
        self.worker.copier_stalled = any(reader.stalled for reader in self._readers)
        self._taken = len(items)
        self._flowing = len(items) >= self.batch_size // 2 or (bool(items) and any(unread))
        if self.worker.watches_silence and not recovering:
            self._note_catching_up()

    def _note_catching_up(self) -> None:
        """Store how far the input is copied, since a filter cannot tell a silent input from a slow copier."""
        for catch_up, offset, reader in zip(
            self._catch_ups, self.offsets.values(), self._readers, strict=True
        ):
            catch_up.advance(offset, *reader.end)
        until = min(catch_up.time for catch_up in self._catch_ups)
        if until - (self._caught_up_at or 0) >= _CLOCK_SECONDS:
            self._caught_up_at, self.transaction.needed = until, True

    def _align(self, idle: bool) -> None:
        """Take in the other copiers' watermarks, and ask for a commit if ours or the group's has moved."""
        if alignment := self._alignment:
            assert self.worker.copied
            known = self.worker.copied.checkpoints
            others = [_watermark(known.get(where)) for where in self._inputs if where not in self._own]
            alignment.observe(others, idle, time.monotonic())
            moved = any(
                alignment.watermark(k) > _watermark(self._written.get(where))
                for k, where in enumerate(self._own)
            )
            self.transaction.needed |= moved or alignment.has_news

    async def _poll(self, wait: float) -> None:
        """Keep a fetch under way for each partition whose queue is short, and take in those that are back."""
        queues, alignment = self._merger.queues, self._alignment
        for k, reader in enumerate(self._readers):
            if k not in self._polls and len(queues[k]) < self.batch_size:
                self._polls[k] = asyncio.create_task(reader.peek(self.batch_size, LONGEST_POLL))
        soon = any(queues) or (alignment and alignment.waiting)
        timeout = 0 if self._taken else HOLD_SECONDS / 4 if soon else wait or HOLD_SECONDS
        news = (
            [asyncio.create_task(self.worker.copied.changed.wait())]
            if alignment and self.worker.copied
            else []
        )
        try:
            if waited := [*self._polls.values(), *news]:
                await asyncio.wait(waited, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in news:
                task.cancel()
        if self.worker.copied:
            self.worker.copied.changed.clear()
        for k in [k for k, poll in self._polls.items() if poll.done()]:
            if records := self._polls[k].result():
                await self.fetch_schemas(self._decoders[self._own[k][0]], records)
                await self.worker.turn()
                decoded = self._decoders[self._own[k][0]].decode(records)
                rank = self._inputs.index(self._own[k])
                self._lookaheads[k].add(*route(records, decoded, k, rank, self._state.homes_of))
                self._readers[k].consume(len(records))
            del self._polls[k]

    def _take(self, awaited: Sequence[bool]) -> list[Copy]:
        """Return the next copies. A record's stay together, since a checkpoint cannot lie between them."""
        if self._alignment and self._alignment.too_far_ahead:
            return []
        now = time.monotonic()
        copies = self._merger.take(self.batch_size, awaited, now)
        while copies and not copies[-1].last:
            copies += self._merger.take(1, awaited, now)
        return copies

    def _forward(self, taken: list[Copy]) -> None:
        """Add copies to the transaction. A record without a reading has no home, so it ends here."""
        topics, alignment = self.worker.topics, self._alignment
        target = topics[self.settings.repartitioned]
        stamps = (
            [alignment.stamp(c.reader, (int(c.order.real), c.order.imag)) for c in taken]
            if alignment
            else None
        )
        keys, values, headers = parts = wrap(taken, self._own, stamps)
        homes = np.array([copy.home for copy in taken])
        too_large = sum(part.spans.lengths for part in parts) > max_record_bytes(target)
        if len(oversized := np.flatnonzero(too_large & (homes != NOWHERE))):
            refused = {id(taken[k].record) for k in oversized.tolist()}
            homes[[id(copy.record) in refused for copy in taken]] = NOWHERE
        letters = self._set_aside([taken[k] for k in np.flatnonzero(homes == NOWHERE).tolist()])
        copied = (
            name for copy, home in zip(taken, homes, strict=True) if home != NOWHERE for name in copy.streams
        )
        self._cap.count(sum([copy.last for copy in taken]), letters, copied, self.worker.group_fleet)
        for home in np.unique(homes[homes != NOWHERE]).tolist():
            own = np.flatnonzero(homes == home)
            self.transaction.add(target, home, keys[own], values[own], headers[own])
        add_letters(self.transaction, topics[self.settings.dead_letters], letters)
        self.transaction.needed = True

    def _set_aside(self, uncopied: list[Copy]) -> list[DeadLetterRecord]:
        """Count the records that are not copied, and return dead letters for all but those passed over."""
        letters = []
        for copy in uncopied:
            where, problem = self._own[copy.reader], copy.problem
            if copy.home != NOWHERE and copy.last:
                detail = f"larger than the max.message.bytes of {self.settings.repartitioned!r}"
                letters.append(DeadLetterRecord(copy.record, *where, "too_large", detail, copy.streams))
            elif copy.home == NOWHERE and problem:
                named = [problem.stream] if problem.stream else []
                letters.append(DeadLetterRecord(copy.record, *where, problem.reason, problem.detail, named))
            else:
                self._counters.skipped += copy.last
        self._counters.dead_letters.update(("", letter.reason) for letter in letters)
        return letters

    def prepare_commit(self, transaction: Transaction) -> Awaitable[None]:
        topics = self.worker.topics
        if alignment := self._alignment:
            target = topics[self.settings.repartitioned]
            if alignment.has_news or any(name == target.name for name, _ in transaction.batches):
                headers = watermark_headers(alignment.announce())
                for partition in range(target.partitions):
                    transaction.add(target, partition, [None], [None], [headers])
            if self._copier.of == 1 and alignment.all_passed:
                self._alignment = alignment = None
        checkpoints = {
            where: Checkpoint(
                topic=where[0],
                topic_id=topics[where[0]].id,
                offset=offset,
                epoch=stored_epoch(self._readers[k], offset),
                window=(0, 0) if k else self._cap.window,
                watermark=alignment.watermark(k) if alignment else None,
                caught_up_at=self._caught_up_at,
            )
            for k, (where, offset) in enumerate(self.offsets.items())
        }
        changed = {where: at for where, at in checkpoints.items() if at != self._written.get(where)}
        self._state.write(transaction, {}, changed)
        self._written, counters, self._counters = checkpoints, self._counters, Counters()

        async def commit() -> None:
            await self._writer.commit(transaction)
            self.worker.activity.counters.add(counters)

        return commit()


def _watermark(checkpoint: Checkpoint | None) -> Order:
    return (checkpoint and checkpoint.watermark) or LOWEST
