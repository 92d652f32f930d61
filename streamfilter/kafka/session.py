"""The life of one transactional writer: fence, restore, then read and commit until something fails."""

import asyncio
import gc
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

from streamfilter.config import Config
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.connection import (
    LONGEST_POLL,
    RETRIABLE,
    Client,
    describe_error,
    open_client,
    raise_if_fatal,
)
from streamfilter.kafka.client.topics import Topics, check_topics, check_unchanged, inspect
from streamfilter.kafka.client.transaction import Transaction
from streamfilter.monitor import Activity
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Record

log = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0
_PACE_SECONDS = 0.01
_GATHER_SECONDS = 0.1
_WORKER_BYTES = 64 * 2**20
_TRANSACTION_BYTES = 8 * 2**20
_SLICE_SECONDS = 0.025
_SLICE_BYTES = 2 * 2**20
_SLICE_RECORDS = 4096


@dataclass
class Worker:
    """What the sessions of one process share."""

    config: Config
    activity: Activity
    topics: Topics
    claims: Claims
    router_lag: int = 0
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def refresh_topics(self, client: Client) -> None:
        """Take in new limits and partitions. Raises if a topic is no longer fit for use."""
        found = await inspect(client, list(self.topics))
        if len(found) < len(self.topics):
            await asyncio.sleep(1)  # A broker may not have heard of a new topic yet.
            found = await inspect(client, list(self.topics))
        for name, known in self.topics.items():
            check_unchanged(known, found.get(name))
        check_topics(self.config.kafka, found)
        self.topics.update(found)

    async def turn(self) -> None:
        """Wait to compute. Sessions take turns, and between two turns all I/O that is ready runs its course.

        One pass of the event loop would not do: an answer needs several to become the next request.
        """
        async with self._turn:
            for _ in range(16):
                await asyncio.sleep(0)


class Session(ABC):
    """Gathers the next transaction while the last one commits.

    When the input is caught up it commits at once, for latency, but not back to back: that would keep the
    worker and the broker busy at any rate. Under a backlog transactions grow, up to a bound on memory, so
    their fixed cost and the states are paid for less often.
    """

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.settings = worker.config.kafka
        self.transaction = Transaction()
        self.decoder = Decoder(worker.config)
        self.slice = 64
        """How many records to take at once, so that heartbeats and scrapes are not kept waiting."""
        self._committing: asyncio.Future[None] | None = None
        self._sealed_at = self._reported_at = 0.0
        self._reported: dict[tuple[str, int], int] = {}

    @abstractmethod
    async def open(self, stack: AsyncExitStack) -> None:
        """Fence the last owner, then restore."""

    @abstractmethod
    async def advance(self, wait: float) -> None:
        """Add a slice of input to `transaction`. If cancelled, it has added nothing."""

    @abstractmethod
    def seal(self, transaction: Transaction) -> Awaitable[None]:
        """Add the state as it is now, and return what commits the transaction."""

    @property
    @abstractmethod
    def behind(self) -> bool: ...

    @property
    @abstractmethod
    def offsets(self) -> dict[tuple[str, int], int]: ...

    async def refresh_topics(self) -> None:
        async with open_client(self.settings, list(self.worker.topics)) as client:
            await self.worker.refresh_topics(client)

    async def fetch_schemas(self, records: Sequence[Record]) -> None:
        """Wait for as long as the schema registry is down: the records are not at fault."""
        while True:
            try:
                return await self.decoder.prepare(records)
            except StreamfilterError as error:
                log.warning("%s; trying again", error)
                await asyncio.sleep(2)

    def resize_slice(self, records: int, seconds: float, output_bytes: int) -> None:
        load = max(seconds / _SLICE_SECONDS, output_bytes / _SLICE_BYTES, 1e-9)
        if load > 1 or records == self.slice:
            self.slice = max(min(int(records / load), 2 * self.slice, _SLICE_RECORDS), self.slice // 4, 1)

    async def pump(self) -> None:
        # Starting with a commit also shows whether the partition had another owner during a pause.
        self._reported = {}
        await self.flush()
        while True:
            unreported = self.offsets != self._reported
            await self.advance(0 if self.behind else _REPORT_SECONDS / 2 if unreported else LONGEST_POLL)
            if self.behind and self._worth_gathering():
                continue
            await self.settle()
            self._start_commit(report=time.monotonic() - self._reported_at >= _REPORT_SECONDS)
            if not self.behind:
                await self.settle()
                await asyncio.sleep(self._sealed_at + _PACE_SECONDS - time.monotonic())

    async def flush(self) -> None:
        await self.settle()
        self._start_commit(report=True)
        await self.settle()

    def abandon(self) -> None:
        if (commit := self._committing) and not commit.cancel() and not commit.cancelled():
            commit.exception()

    def _worth_gathering(self) -> bool:
        share = _WORKER_BYTES // max(len(self.worker.activity.partitions), 1)
        busy = self._committing is not None and not self._committing.done()
        young = time.monotonic() - self._sealed_at < _GATHER_SECONDS
        return (busy or young) and self.transaction.size < min(share, _TRANSACTION_BYTES)

    def _start_commit(self, report: bool) -> None:
        """The group's offsets are only for lag tools and slow a commit, so they go in when `report` says."""
        transaction, now = self.transaction, time.monotonic()
        if report and self.offsets != self._reported:
            transaction.group_offsets = self._reported = self.offsets
            self._reported_at = now
        if transaction:
            self.transaction, self._sealed_at = Transaction(), now
            self._committing = asyncio.ensure_future(self.seal(transaction))

    async def settle(self) -> None:
        if self._committing:
            await asyncio.wait([self._committing])  # Unlike awaiting it, this leaves it running if cancelled.
            self._committing.result()
            self._committing = None


class Duty:
    """Keeps a session going for as long as the group gives us the partition.

    After a failure the outcome of the last commit is unknown, so nothing is carried over to the next
    session. A pause keeps the session: a rebalance takes every partition away, and most come back.
    """

    def __init__(self, name: str, new_session: Callable[[], Session], failed: Callable[[], None]) -> None:
        self._name = name
        self._new_session = new_session
        self._failed = failed
        self._owned = asyncio.Event()
        self._at_rest = asyncio.Event()
        self._at_rest.set()
        self._pump: asyncio.Task[None] | None = None
        self.task = asyncio.create_task(self._keep_going())

    def resume(self) -> None:
        self._owned.set()

    def pause(self) -> None:
        self._owned.clear()
        if self._pump:
            self._pump.cancel()

    async def at_rest(self) -> None:
        """After `pause`: wait until all that was read is committed, or the session has failed."""
        await self._at_rest.wait()

    async def _keep_going(self) -> None:
        delay = 0.0
        while True:
            await self._owned.wait()
            started = time.monotonic()
            try:
                await self._run(self._new_session())
            except RETRIABLE as error:
                raise_if_fatal(error)
                self._failed()
                log.warning("%s: %s; going back to the last commit", self._name, describe_error(error))
            gc.collect()  # The error's traceback ties the old state into a cycle.
            # A worker that was fenced gets time to hear that it has lost the partition.
            delay = min(2 * delay, 5.0) if delay and time.monotonic() - started < 10 else 0.5
            await asyncio.sleep(delay)

    async def _run(self, session: Session) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self._at_rest.set)
            await session.open(stack)
            stack.callback(session.abandon)
            while True:
                await self._owned.wait()
                if self._owned.is_set():
                    self._at_rest.clear()
                    await self._pump_until_paused(session)
                    await session.flush()
                    self._at_rest.set()

    async def _pump_until_paused(self, session: Session) -> None:
        self._pump = pump = asyncio.create_task(session.pump())
        try:
            await asyncio.wait([pump])
        finally:
            pump.cancel()
        if not pump.cancelled():
            try:
                pump.result()
            except StreamfilterError:
                # The commit under way is sound, and left open it would hold up the readers.
                with suppress(*RETRIABLE):
                    await session.settle()
                raise
