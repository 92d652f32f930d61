"""A partition's life on one worker.

| State     | What happens                           | Next state                                        |
|-----------|----------------------------------------|---------------------------------------------------|
| waiting   | Nothing is held                        | restoring, once the group assigns the partition   |
| restoring | `Session.open` fences and restores     | running; or paused, if a rebalance has begun      |
| running   | `Session.run` reads and commits        | flushing, when a rebalance or a shutdown begins   |
| flushing  | `Session.flush` commits what was read  | paused                                            |
| paused    | The producer and the memory are kept   | running, if the group gives the partition back    |

A retriable error in any state drops the session and leads to waiting, because the outcome of the last
commit is then unknown. Any other error ends the task and stops the worker. A partition that goes to another
worker has its task cancelled. After a reload, the session is flushed, and a new one restores the states.
"""

import asyncio
import gc
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.connection import RETRIABLE, describe_error, raise_if_fatal
from streamfilter.kafka.session import Session

log = logging.getLogger(__name__)


async def keep_trying(work: Callable[[], Awaitable[None]], pause: float = 1.0) -> None:
    """Repeat background work until it fails fatally. The sessions log the outages that interrupt it."""
    while True:
        try:
            await work()
        except RETRIABLE as error:
            raise_if_fatal(error)
        await asyncio.sleep(pause)


class PartitionTask:
    """Keeps a session going for as long as the group gives this worker the partition."""

    def __init__(self, name: str, new_session: Callable[[], Session], failed: Callable[[], None]) -> None:
        self._name = name
        self._new_session = new_session
        self._failed = failed
        self._owned = asyncio.Event()
        self._at_rest = asyncio.Event()
        self._at_rest.set()
        self._outdated = False
        self._running: asyncio.Task[None] | None = None
        self.future = asyncio.create_task(self._keep_going())

    def resume(self) -> None:
        self._owned.set()

    def pause(self) -> None:
        self._owned.clear()
        if self._running:
            self._running.cancel()

    def renew(self) -> None:
        """Commit what has been read, and go on in a new session."""
        self._outdated = True
        if self._running:
            self._running.cancel()

    async def at_rest(self) -> None:
        """Wait, after `pause`, until all that was read is committed or the session has failed."""
        await self._at_rest.wait()

    async def _keep_going(self) -> None:
        delay = 0.0
        while True:
            await self._owned.wait()
            started, self._outdated = time.monotonic(), False
            try:
                await self._run(self._new_session())
                gc.collect()
                continue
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
            while not self._outdated:
                await self._owned.wait()
                if self._owned.is_set() and not self._outdated:
                    self._at_rest.clear()
                    await self._run_until_paused(session)
                    await session.flush()
                    self._at_rest.set()

    async def _run_until_paused(self, session: Session) -> None:
        self._running = running = asyncio.create_task(session.run())
        try:
            await asyncio.wait([running])
        finally:
            running.cancel()
        if not running.cancelled():
            try:
                running.result()
            except StreamfilterError:
                # The commit under way is sound, and left open it would hold up the readers.
                with suppress(*RETRIABLE):
                    await session.await_commit()
                raise
