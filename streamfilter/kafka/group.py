"""Membership of the consumer group: which partitions are ours, and a task for each."""

import asyncio
import gc
import logging
import time
from collections.abc import Collection
from contextlib import suppress
from functools import partial

from streamfilter.kafka.client.connection import (
    RETRIABLE,
    TryAgain,
    describe_error,
    raise_if_fatal,
)
from streamfilter.kafka.client.membership import (
    ConsumerRebalanceListener,
    Member,
    TopicPartition,
    open_group_client,
)
from streamfilter.kafka.filter_session import FilterSession
from streamfilter.kafka.repartition.session import RouterSession
from streamfilter.kafka.task import PartitionTask
from streamfilter.kafka.worker import Worker

log = logging.getLogger(__name__)

_LEAVE_SECONDS = 2.0


class Group(ConsumerRebalanceListener):  # type: ignore[misc]
    """The group only shares out the work. What keeps a stale worker from writing is its fenced producer."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._settings = worker.config.kafka
        self._tasks: dict[int, list[PartitionTask]] = {}
        self._draining = False
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        """The first error that a task cannot get past."""

    async def take_part(self) -> None:
        """Stay in the group until cancelled, then leave it."""
        try:
            while True:
                try:
                    await self._be_member()
                except RETRIABLE as error:
                    raise_if_fatal(error)
                    log.warning("group %s: %s; joining again", self._settings.group_id, describe_error(error))
                self._pause()
                await asyncio.sleep(1)
        finally:
            await self._drop(list(self._tasks))

    async def drain(self, seconds: float) -> bool:
        """Stop reading and commit what has been read. False if that did not end in time."""
        self._draining = True
        return await self._rest(seconds)

    async def _be_member(self) -> None:
        settings = self._settings
        async with open_group_client(settings) as client:
            member = Member(client, settings.group_id, settings.source, self, settings.session_timeout_ms)
            try:
                await self._watch(member)
            except asyncio.CancelledError:
                with suppress(*RETRIABLE):
                    await asyncio.wait_for(member.leave(), _LEAVE_SECONDS)
                raise
            finally:
                member.abandon()

    async def _watch(self, member: Member) -> None:
        """A client only knows the brokers that it last heard of. If they are all gone, make a new one."""
        heard_at = time.monotonic()
        while time.monotonic() - heard_at < self._settings.session_timeout_ms / 1000:
            await asyncio.sleep(0.5)
            if member.in_touch():
                heard_at = time.monotonic()
        raise TryAgain("no coordinator answers")

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        await self._rest(self._settings.session_timeout_ms / 3000)

    async def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        if self._draining:
            return
        ours = sorted(partition for _, partition in assigned)
        await self._drop([partition for partition in self._tasks if partition not in ours])
        for partition in ours:
            if partition not in self._tasks:
                self._begin(partition)
            for task in self._tasks[partition]:
                task.resume()
        self._worker.activity.joined(True)
        log.info("in group %s with partitions %s", self._settings.group_id, ours, extra={"partitions": ours})

    def _begin(self, partition: int) -> None:
        worker = self._worker
        failed = partial(worker.activity.failed, partition)
        tasks = [PartitionTask(f"partition {partition}", partial(FilterSession, worker, partition), failed)]
        if partition == 0 and self._settings.repartition:
            tasks.append(PartitionTask("repartition", partial(RouterSession, worker), failed))
        for task in tasks:
            task.future.add_done_callback(self._ended)
        self._tasks[partition] = tasks
        worker.activity.restoring(partition)

    def _ended(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and (error := task.exception()) and not self.failure.done():
            self.failure.set_result(error)

    def _pause(self) -> list[PartitionTask]:
        self._worker.activity.joined(False)
        tasks = [task for own in self._tasks.values() for task in own]
        for task in tasks:
            task.pause()
        return tasks

    async def _rest(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for task in self._pause():
                    await task.at_rest()
                return True
        return False

    async def _drop(self, partitions: list[int]) -> None:
        tasks = [task.future for partition in partitions for task in self._tasks.pop(partition)]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)
        for partition in partitions:
            self._worker.activity.released(partition)
        if partitions and not self._draining:
            gc.collect()  # Full collections are rare here, and a session's state is tied into cycles.
