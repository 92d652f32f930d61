"""The life of one transactional writer: fence, restore, then read and commit until something fails."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Sequence
from contextlib import AsyncExitStack

from streamfilter.errors import StreamfilterError, UsageError
from streamfilter.kafka.client.connection import LONGEST_POLL, open_client
from streamfilter.kafka.client.transaction import Transaction, Writer
from streamfilter.kafka.worker import Worker
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Record

log = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0
_PACE_SECONDS = 0.01
_GATHER_SECONDS, _LONGEST_GATHER_SECONDS = 0.1, 1.0
_STATE_SHARE = 0.2
"""A backlog is gathered for longer while the states that a commit would write are this share of the rest."""
_BATCH_SECONDS = 0.025
_BATCH_BYTES = 2 * 2**20
_BATCH_RECORDS = 4096


class Session(ABC):
    """Reads, processes and commits. It gathers the next transaction while the last one commits.

    When the input is caught up it commits at once, for latency, but not back to back: that would keep the
    worker and the broker busy at any rate. Under a backlog transactions grow, up to the writer's bound, so
    their fixed cost and the states are paid for less often.
    """

    _writer: Writer

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.settings = worker.config.kafka
        self.transaction = Transaction()
        self.pace = _PACE_SECONDS
        """The least time between commits when caught up."""
        self.batch_size = 64
        """How many records to take at once, so that heartbeats and scrapes are not kept waiting."""
        self._committing: asyncio.Future[None] | None = None
        self._prepared_at = self._reported_at = 0.0
        self._reported: dict[tuple[str, int], int] = {}

    @abstractmethod
    async def open(self, stack: AsyncExitStack) -> None:
        """Fence the last owner, then restore."""

    @abstractmethod
    async def advance(self, wait: float) -> None:
        """Add a batch of input to `transaction`. If cancelled, it has added nothing."""

    @abstractmethod
    def prepare_commit(self, transaction: Transaction) -> Awaitable[None]:
        """Add the state as it is now, and return what commits the transaction."""

    @property
    @abstractmethod
    def behind(self) -> bool:
        """Whether more input can be read without waiting."""

    @property
    @abstractmethod
    def offsets(self) -> dict[tuple[str, int], int]:
        """The next offset to process, by topic and partition."""

    def has_backlog(self) -> bool:
        """Tell whether much more input is on its way, even if none can be read just now."""
        return self.behind

    def state_bytes(self) -> int:
        """Return about how much `prepare_commit` would add."""
        return 0

    async def refresh_topics(self) -> None:
        async with open_client(self.settings, list(self.worker.topics)) as client:
            await self.worker.refresh_topics(client)

    async def fetch_schemas(self, decoder: Decoder, records: Sequence[Record]) -> None:
        """Fetch the schemas that the records need, waiting for as long as the registry is down."""
        while True:
            try:
                return await decoder.prepare(records)
            except UsageError:  # A missing library or a wrong setting, which waiting does not cure.
                raise
            except StreamfilterError as error:
                log.warning("%s; trying again", error)
                await asyncio.sleep(2)

    def resize_batch(self, records: int, seconds: float, output_bytes: int) -> None:
        """Choose the next `batch_size` from what the last batch cost."""
        load = max(seconds / _BATCH_SECONDS, output_bytes / min(_BATCH_BYTES, self._writer.max_bytes), 1e-9)
        if load > 1 or records == self.batch_size:
            self.batch_size = max(
                min(int(records / load), 2 * self.batch_size, _BATCH_RECORDS), self.batch_size // 4, 1
            )

    async def run(self) -> None:
        """Process and commit until cancelled."""
        # Starting with a commit also shows whether the partition had another owner during a pause.
        self._reported = {}
        await self.flush()
        while True:
            # 1. Add a batch's output to the transaction in memory. Under a backlog, add several.
            unreported = self.offsets != self._reported
            await self.advance(0 if self.behind else _REPORT_SECONDS / 2 if unreported else LONGEST_POLL)
            if self.has_backlog() and self._worth_gathering():
                continue
            # 2. Wait for the last commit: a producer has one transaction open at a time.
            await self.await_commit()
            # 3. Add the changed states and the checkpoint, then send and commit in the background.
            self._start_commit(report=time.monotonic() - self._reported_at >= _REPORT_SECONDS)
            # 4. With nothing more to read, see the commit through and pause.
            if not self.behind:
                await self.await_commit()
                await asyncio.sleep(self._prepared_at + self.pace - time.monotonic())

    async def flush(self) -> None:
        """Commit all that has been read."""
        await self.await_commit()
        self._start_commit(report=True)
        await self.await_commit()

    def abandon(self) -> None:
        """Cancel whatever is running in the background."""
        if (commit := self._committing) and not commit.cancel() and not commit.cancelled():
            commit.exception()

    def _worth_gathering(self) -> bool:
        busy = self._committing is not None and not self._committing.done()
        size, states = self.transaction.size, self.state_bytes()
        patience = _LONGEST_GATHER_SECONDS if states > _STATE_SHARE * size else _GATHER_SECONDS
        young = time.monotonic() - self._prepared_at < patience
        return (busy or young) and max(size, states) < self._writer.max_bytes

    def _start_commit(self, report: bool) -> None:
        """Close the gathered transaction and commit it in the background.

        The group's offsets are only for lag tools and slow a commit, so they go in when `report` says.
        """
        transaction, now = self.transaction, time.monotonic()
        if report and self.offsets != self._reported:
            transaction.group_offsets = self._reported = self.offsets
            self._reported_at = now
        if transaction:
            self.transaction, self._prepared_at = Transaction(), now
            self._committing = asyncio.ensure_future(self.prepare_commit(transaction))

    async def await_commit(self) -> None:
        """Wait for the commit under way, if any, and raise its failure."""
        if self._committing:
            await asyncio.wait([self._committing])  # Unlike awaiting it, this leaves it running if cancelled.
            self._committing.result()
            self._committing = None
