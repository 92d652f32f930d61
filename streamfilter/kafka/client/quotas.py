"""Keeping within a broker's quotas: noting its throttling, and limiting the bytes in open transactions.

A broker answers a client that is over its quota at once, with a throttle time, and then ignores that
connection for so long (KIP-219). It averages over about 10 s, so throttling comes in bursts.
"""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

log = logging.getLogger(__name__)

_RECENT_SECONDS = 30.0
_WARN_SECONDS = 300.0
_SETTINGS = {"fetch": "consumer_byte_rate", "produce": "producer_byte_rate", "request": "request_percentage"}

_FIRST_WINDOW = 2**20
_WORKER_BYTES = 64 * 2**20
_TRANSACTION_BYTES = 8 * 2**20
_OPEN_WHEN_THROTTLED = 4


class Throttling:
    """When, and for how long, the brokers have held this process back."""

    def __init__(self) -> None:
        self.report: Callable[[str, float], None] = lambda quota, seconds: None
        """Called with "fetch", "produce" or "request", and the seconds of delay not reported before."""
        self._until = dict.fromkeys(_SETTINGS, -math.inf)
        self._warned_at = dict.fromkeys(_SETTINGS, -math.inf)

    def note(self, quota: str, seconds: float) -> None:
        """Take in a throttle time. A broker gives no cause, so `quota` goes by the kind of request."""
        now = time.monotonic()
        if (added := now + seconds - max(self._until[quota], now)) > 0:
            self._until[quota] = now + seconds
            self.report(quota, added)
        if now - self._warned_at[quota] > _WARN_SECONDS:
            self._warned_at[quota] = now
            names = " or ".join(dict.fromkeys([_SETTINGS[quota], _SETTINGS["request"]]))
            log.warning("throttled by the broker's quota (%s); going on at the rate that it allows", names)

    def recent(self, *quotas: str) -> bool:
        """Whether any of these has throttled us lately."""
        return time.monotonic() - max(self._until[quota] for quota in quotas) < _RECENT_SECONDS


class RecentBytes:
    """The bytes moved in about the last `seconds`: an exponentially weighted sum."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._sum, self._at = 0.0, time.monotonic()

    def __int__(self) -> int:
        return int(self._sum * math.exp((self._at - time.monotonic()) / self._seconds))

    def add(self, size: int) -> None:
        self._sum, self._at = int(self) + size, time.monotonic()


class SendWindow:
    """Admits a process's transactions, in turn, so that none stays open until its time-out.

    Open transactions may together hold what was sent in the last sixth of the time-out, plus 1 MiB. Like
    TCP's window, that doubles with each round until a quota or the network limits it.
    """

    def __init__(self, throttling: Throttling, timeout: float) -> None:
        self.writers = 0
        self._throttling = throttling
        self._sent = RecentBytes(timeout / 6)
        self._pending = self._open = self._open_bytes = 0
        self._line, self._closed = asyncio.Lock(), asyncio.Event()

    @property
    def _allowance(self) -> int:
        return _FIRST_WINDOW // (8 if self._throttling.recent("produce") else 1)

    @property
    def share(self) -> int:
        """How large one writer should let its next transaction grow. Memory sets the upper bound."""
        writers = max(self.writers, 1)
        # A quarter, so that each busy writer has a turn every few seconds. Not if it is requests that cost.
        parts = max(self._pending, 1) * (1 if self._throttling.recent("request") else 4)
        by_time = self._allowance // writers + int(self._sent) // parts
        return min(by_time, _WORKER_BYTES // writers, _TRANSACTION_BYTES)

    @asynccontextmanager
    async def admitted(self, size: int) -> AsyncIterator[None]:
        """Wait until a transaction of `size` bytes may begin. One alone always may."""
        self._pending += 1
        try:
            async with self._line:
                while self._open and not self._has_room(size):
                    self._closed.clear()
                    await self._closed.wait()
            self._open, self._open_bytes = self._open + 1, self._open_bytes + size
            try:
                yield
                self._sent.add(size)
            finally:
                self._open, self._open_bytes = self._open - 1, self._open_bytes - size
                self._closed.set()
        finally:
            self._pending -= 1

    def _has_room(self, size: int) -> bool:
        if self._open >= _OPEN_WHEN_THROTTLED and self._throttling.recent("produce", "request"):
            return False  # Each request may then cost a second, however small.
        return self._open_bytes + size <= self._allowance + int(self._sent)
