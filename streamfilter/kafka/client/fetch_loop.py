"""Fetching for all of a process's readers, over two connections to each broker.

One connection holds a long poll for the partitions that are caught up. The other serves those that need
records while that poll is waiting.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from aiokafka import errors

from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.aiokafka_patches import check
from streamfilter.kafka.client.cluster import FAILURES, Client, Lane, UnsupportedRequest
from streamfilter.kafka.client.connection import TryAgain
from streamfilter.kafka.client.protocol.fetched import Batch, committed_batches
from streamfilter.kafka.client.protocol.requests import (
    EpochEndRequest,
    FetchedPart,
    FetchPart,
    FetchRequest,
    FetchResponse,
    Target,
)
from streamfilter.kafka.client.quotas import RecentBytes
from streamfilter.kafka.client.topics import Topic, check_unchanged, describe

POLL_SECONDS = 0.5
_SIDE_POLL_SECONDS = 0.01
_PACE_SECONDS = 0.004
_THROTTLED_PACE_SECONDS = 0.25
_RETRY_SECONDS = 0.1
_IDENTIFY_SECONDS = 1.0
_STARVED_SECONDS = 60.0
_QUOTA_WINDOW_SECONDS = 11.0
"""For how long a broker, by default, counts the bytes that it has sent us."""
_PARTITION_BYTES = 2**20
_FETCH_BYTES = 8 * 2**20
_THROTTLED_BYTES = 64 * 2**10


class Cursor:
    """A reader's place in a partition, and the batches fetched from there that it has yet to take."""

    def __init__(self, topic: Topic, partition: int, offset: int, epoch: int) -> None:
        self.topic, self.target = topic, (topic.name, partition)
        self.offset = offset
        """Where the next fetch begins."""
        self.epoch = self.checked_epoch = epoch
        """The leader epoch of the last batch; and the latest under which that batch was still in the log."""
        self.batches: deque[Batch] = deque()
        self.buffered = self.batch_bytes = 0
        self.high_watermark = self.stable_end = 0
        self.current = False
        """Whether those two offsets are up to date."""
        self.as_of = 0.0
        """When the fetch that brought them was sent, in seconds since the epoch."""
        self.following = False
        """Set to keep polling when caught up."""
        self.asked = self.queued = self.closed = self.throttled = False
        self.failure: Exception | None = None
        """Why the last fetch failed. Unless it is a `StreamfilterError`, the fetch is tried again."""
        self.answered = asyncio.Event()
        self.served_at = 0.0
        self.empty_answers = 0
        """How many fetches in a row have brought nothing, although there is more to read."""

    @property
    def urgent(self) -> bool:
        """Whether the broker should answer at once, with or without records."""
        return not self.current or self.offset < self.stable_end

    @property
    def hungry(self) -> bool:
        wanted = self.asked or self.following or self.offset < self.stable_end
        stopped = self.closed or isinstance(self.failure, StreamfilterError)
        return wanted and not stopped and self.buffered < _PARTITION_BYTES

    def receive(self, part: FetchedPart) -> None:
        check(part.error_code, self.topic.name)
        batches = list(committed_batches(part.data, part.aborted))
        if batches and batches[-1][0] > self.offset:
            self.batches += batches
            self.offset, self.epoch, _ = batches[-1]
            self.buffered += sum(len(data) for _, _, data in batches)
            self.batch_bytes = len(part.data) // len(batches)
            self.served_at = time.monotonic()
        self.high_watermark, self.stable_end = part.high_watermark, part.stable_end
        self.empty_answers = 0 if part.data or self.offset >= self.stable_end else self.empty_answers + 1
        self.current = self.buffered < _PARTITION_BYTES  # Else nothing is asked until the reader has gone on.


_loops: WeakKeyDictionary[Client, dict[int, "_BrokerLoop"]] = WeakKeyDictionary()


def request_fetch(client: Client, cursor: Cursor) -> None:
    """Put the cursor in line at its partition's leader, if it needs records and is not in line already."""
    if not cursor.queued and cursor.hungry:
        cursor.queued = True
        loops, node = _loops.setdefault(client, {}), client.leader(cursor.target).node
        if node not in loops:
            loops[node] = _BrokerLoop(client, node)
            client.spawn(loops[node].run()).add_done_callback(lambda _: loops.pop(node))
        loops[node].add(cursor)


class _BrokerLoop:
    """The fetches from one broker. Node -1 stands for the partitions that have no leader."""

    def __init__(self, client: Client, node: int) -> None:
        self._client, self._node = client, node
        self._line: list[Cursor] = []
        self._changed = asyncio.Event()
        self._identified_at: dict[str, float] = {}
        self._received = RecentBytes(10.0)
        self._starved_since = math.inf
        self._received_at = self._resume_at = 0.0

    def add(self, cursor: Cursor) -> None:
        self._line.append(cursor)
        self._changed.set()

    async def run(self) -> None:
        poll: asyncio.Task[None] | None = None
        started = 0.0
        while True:
            while not self._line:
                self._changed.clear()
                await self._changed.wait()
            if not any(cursor.urgent for cursor in self._line):  # Let a fast feed's records gather.
                pace = _THROTTLED_PACE_SECONDS if self._client.throttling.recent("request") else _PACE_SECONDS
                await asyncio.sleep(started + pace - time.monotonic())
            await self._client.unmuted(self._client.brokers.get(self._node), Lane.FETCH)
            if (left := self._resume_at - time.monotonic()) > 0:
                await asyncio.sleep(left)
            started = time.monotonic()
            if poll is None or poll.done():
                poll = self._client.spawn(self._fetch(self._take(), POLL_SECONDS, slot=0))
            else:
                await self._fetch(self._take(), _SIDE_POLL_SECONDS, slot=1)

    def _take(self) -> list[Cursor]:
        """Take from the line one cursor for each partition, the longest unserved first."""
        line, self._line = sorted(self._line, key=lambda cursor: cursor.served_at), []
        taken: dict[Target, Cursor] = {}
        for cursor in line:
            if cursor.closed or self._client.leader(cursor.target).node != self._node:
                self._release(cursor)
            elif taken.setdefault(cursor.target, cursor) is not cursor:
                self._line.append(cursor)
        return list(taken.values())

    async def _fetch(self, cursors: list[Cursor], wait: float, slot: int) -> None:
        """Fetch once for the cursors. Whatever goes wrong is handed to their readers."""
        try:
            if self._node < 0:
                raise errors.LeaderNotAvailableError
            parts = {cursor.target: self._part(cursor) for cursor in cursors}
            for cursor in cursors[:]:
                try:
                    await self._check_epoch(cursor, parts[cursor.target].leader_epoch)
                except (errors.BrokerResponseError, StreamfilterError) as error:
                    cursors.remove(cursor)
                    del parts[cursor.target]
                    self._fail([cursor], error)
            if not cursors:
                return
            wait = self._wait(cursors, wait)
            request = FetchRequest(int(1000 * wait), self._fetch_bytes(), parts)
            sent_at, due = time.time(), time.monotonic() + wait
            response = await self._client.send(self._node, request, Lane.FETCH, slot=slot)
            check(response.error_code)
            self._count(response)
            await self._identify([c for c in cursors if (part := response.parts.get(c.target)) and part.data])
        except Exception as error:
            self._fail(cursors, error)
            return
        for cursor in cursors:
            try:
                if part := response.parts.get(cursor.target):
                    cursor.receive(part)
                    cursor.as_of = sent_at
                    self._client.outages.answered(cursor.target, due, time.monotonic())
            except Exception as error:
                self._fail([cursor], error)
                continue
            cursor.throttled, cursor.failure, cursor.asked = part is None, None, False
            cursor.current &= part is not None
            cursor.answered.set()
            self._release(cursor)

    def _wait(self, cursors: Sequence[Cursor], idle: float) -> float:
        """Choose how long the broker may take. It answers at once if it has records at hand.

        Before Kafka 3.8, a read from tiered storage is given up when this time is over (KIP-1018).
        """
        if empty := max(cursor.empty_answers for cursor in cursors):
            longest = self._client.settings.session_timeout_ms / 1000  # Within the request's time-out.
            return min(POLL_SECONDS * min(empty, 100) ** 2, longest)
        return 0.0 if any(cursor.urgent for cursor in cursors) else idle

    def _fetch_bytes(self) -> int:
        """Size a fetch. A broker refuses all of one that would pass the byte quota, so keep those small."""
        throttling = self._client.throttling
        if throttling.recent("request") or not throttling.recent("fetch"):
            return _FETCH_BYTES
        return min(max(int(self._received) // 20, _THROTTLED_BYTES), _FETCH_BYTES)

    def _part(self, cursor: Cursor) -> FetchPart:
        most = min(self._fetch_bytes(), _PARTITION_BYTES)
        if self._fetch_bytes() < _FETCH_BYTES and 16 * cursor.batch_bytes > most:
            most = 1  # Gives one whole batch. A batch that the limit cuts short counts against the quota.
        return FetchPart(self._client.leader(cursor.target).epoch, cursor.offset, most)

    def _count(self, response: FetchResponse) -> None:
        """Note the bytes that a fetch has brought, or that it was throttled."""
        now, throttle = time.monotonic(), response.throttle_time_ms / 1000
        if size := sum(len(part.data) for part in response.parts.values()):
            self._received.add(size)
            self._received_at = now
        elif (forgotten_at := self._received_at + _QUOTA_WINDOW_SECONDS) < now + 2 * throttle:
            self._resume_at = forgotten_at  # A try just before then would be throttled for as long again.
        self._starved_since = math.inf if response.parts else min(self._starved_since, now)
        if now - self._starved_since > _STARVED_SECONDS:
            self._starved_since = math.inf
            raise TryAgain(
                f"broker {self._node} has throttled every fetch for {_STARVED_SECONDS:g} s; raise this "
                "client's quota, so that ten seconds of consumer_byte_rate hold the largest batch"
            )

    async def _identify(self, cursors: Sequence[Cursor]) -> None:
        """Check the topics' ids. A fetch names its topic, so it would as readily read a new one."""
        now = time.monotonic()
        due = {
            cursor.topic.name: cursor.topic
            for cursor in cursors
            if not cursor.served_at or now - self._identified_at.get(cursor.topic.name, 0) > _IDENTIFY_SECONDS
        }
        if due:
            found = await describe(self._client, list(due), self._node)
            for name, topic in due.items():
                check_unchanged(topic, found.get(name))
                self._identified_at[name] = now

    async def _check_epoch(self, cursor: Cursor, leader_epoch: int) -> None:
        """Ask a new leader whether it has all that was read from the last one (KIP-320)."""
        if 0 <= cursor.epoch < leader_epoch and cursor.checked_epoch < leader_epoch:
            request = EpochEndRequest(cursor.target, leader_epoch, cursor.epoch)
            try:
                response = await self._client.send(self._node, request)
            except UnsupportedRequest:
                cursor.checked_epoch = leader_epoch
                return
            check(response.error_code, cursor.topic.name)
            if 0 <= response.end_offset < cursor.offset:
                await self._identify([cursor])
                (name, partition), end = cursor.target, response.end_offset
                raise StreamfilterError(
                    f"offsets {end} to {cursor.offset - 1} of {name!r} partition {partition} were lost after "
                    "they were read, in an unclean leader election. To go on with the records in their "
                    f"place, use `streamfilter state rewind --partition {partition} --to {end} "
                    "--keep-streams`"
                )
            cursor.checked_epoch = leader_epoch

    def _fail(self, cursors: Sequence[Cursor], error: Exception) -> None:
        """Tell the readers, and put the cursors in line again once the leaders have been looked up."""
        self._identified_at.clear()
        for cursor in cursors:
            self._client.outages.failed(cursor.target, time.monotonic(), hung=isinstance(error, TimeoutError))
            cursor.failure, cursor.current = error, False
            cursor.answered.set()

        async def retry() -> None:
            await asyncio.sleep(_RETRY_SECONDS)
            try:
                if isinstance(error, FAILURES):
                    await self._client.refresh()
            except StreamfilterError as refusal:
                self._fail(cursors, refusal)
                return
            for cursor in cursors:
                self._release(cursor)

        self._client.spawn(retry())

    def _release(self, cursor: Cursor) -> None:
        cursor.queued = False
        request_fetch(self._client, cursor)
