"""A worker in its consumer group: it joins, runs a task for each thing that it is given, and drains."""

import asyncio
import gc
import logging
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import msgspec

from streamfilter.errors import ConfigError
from streamfilter.kafka.assignment import Offer, Share, assign
from streamfilter.kafka.client.connection import (
    RETRIABLE,
    describe_error,
    open_client,
    raise_if_fatal,
    shared_client,
)
from streamfilter.kafka.client.membership import Assigned, Member
from streamfilter.kafka.filter_session import FilterSession
from streamfilter.kafka.provenance import differences, fingerprint, output_fingerprint, refusal
from streamfilter.kafka.repartition.copiers import Copier, useful_copiers
from streamfilter.kafka.repartition.session import CopierSession
from streamfilter.kafka.session import Session
from streamfilter.kafka.standby import Standby
from streamfilter.kafka.task import PartitionTask
from streamfilter.kafka.worker import Worker

log = logging.getLogger(__name__)

_LEAVE_SECONDS = 2.0


class Group:
    """The group only shares out the work. What keeps a stale worker from writing is its fenced producer."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._settings = worker.config.kafka
        self._config, self._output = fingerprint(worker.config), output_fingerprint(worker.config)
        self._tasks: dict[int | Copier, PartitionTask] = {}
        self._standbys: dict[int, Standby] = {}
        self._generation, self._started = -1, time.time()
        self._draining = False
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        """The first error that a task cannot get past."""

    async def take_part(self) -> None:
        """Stay in the group until cancelled, then leave it. A static member keeps its place for a restart."""
        with shared_client(self._settings) as client:
            member, leaving = Member(client, self._settings.source), not self._settings.instance_id
            try:
                while True:
                    await self._one_generation(member)
            except ConfigError:
                leaving = True
                raise
            finally:
                if leaving:
                    with suppress(*RETRIABLE):
                        await asyncio.wait_for(member.leave(), _LEAVE_SECONDS)
                await self._drop(list(self._tasks), list(self._standbys))

    async def drain(self, seconds: float) -> bool:
        """Stop reading and commit what has been read. Returns False if that did not end in time."""
        self._draining = True
        return await self._pause(seconds)

    def renew(self) -> None:
        """Have every task commit and go on under the worker's new config. The group hears nothing of it."""
        for task in self._tasks.values():
            task.renew()
        for partition, standby in list(self._standbys.items()):
            standby.future.cancel()
            self._stand_by(partition)

    def _stand_by(self, partition: int) -> None:
        self._standbys[partition] = Standby(self._worker, partition)
        self._standbys[partition].future.add_done_callback(self._ended)

    async def _one_generation(self, member: Member) -> None:
        try:
            async with open_client(self._settings):
                offer = self._offer()
                share = self._read_share(await member.join(msgspec.json.encode(offer), _lead), offer)
                output = self._output if share.output is None else share.output
                if differing := differences(share.config | output, self._config | self._output):
                    if share.nonce != offer.nonce:  # The config may be that of our own last run.
                        return
                    revision = max(share.revision, self._worker.provenance.revision)
                    raise refusal(self._worker.config, "is running with", differing, revision)
                self._generation = member.generation
                await self._take(share)
                await member.stay(partial(self._outgrown, share))
        except RETRIABLE as error:
            raise_if_fatal(error)
            log.warning("group %s: %s; joining again", self._settings.group_id, describe_error(error))
            await self._pause(0)
            await asyncio.sleep(1)
        await self._pause(self._settings.session_timeout_ms / 3000)

    def _offer(self) -> Offer:
        topics = self._worker.topics
        return Offer(
            config=self._config,
            output=self._output,
            revision=self._settings.revision,
            partitions=topics[self._settings.source].partitions,
            copiers=useful_copiers(self._settings, topics),
            owned=[work for work in self._tasks if isinstance(work, int)],
            following=list(self._standbys),
            standby=self._settings.standby,
            generation=self._generation,
            started=self._started,
            nonce=uuid.uuid4().hex,
        )

    def _read_share(self, assigned: Assigned, offer: Offer) -> Share:
        """Decode an assignment. A leader of an earlier release gives partitions, and nothing else."""
        if assigned.user_data:
            return msgspec.json.decode(assigned.user_data, type=Share)
        owned = sorted(assigned.partitions)
        copier = Copier() if 0 in owned and self._settings.repartition else None
        return Share(
            config=offer.config,
            partitions=offer.partitions,
            copiers=offer.copiers,
            owned=owned,
            copier=copier,
        )

    def _outgrown(self, share: Share) -> bool:
        """Tell whether the topics have gained partitions that the leader did not know of."""
        offer = self._offer()
        return offer.partitions > share.partitions or offer.copiers > share.copiers

    async def _take(self, share: Share) -> None:
        if self._draining:
            return
        ours: list[int | Copier] = [*share.owned, *([share.copier] if share.copier else [])]
        following = share.following if self._settings.standby else []
        promoted = {n: standby for n, standby in self._standbys.items() if n in share.owned}
        await self._drop(
            [work for work in self._tasks if work not in ours],
            [n for n in self._standbys if n not in following],
        )
        self._worker.copier_partition = share.owned[0] if share.copier else None
        for work in ours:
            if work not in self._tasks:
                self._begin(work, promoted.get(work) if isinstance(work, int) else None)
            self._tasks[work].resume()
        for partition in following:
            if partition not in self._standbys:
                self._stand_by(partition)
        self._worker.activity.joined(True)
        extra = {"partitions": share.owned}
        log.info("in group %s with partitions %s", self._settings.group_id, share.owned, extra=extra)

    def _begin(self, work: int | Copier, standby: Standby | None) -> None:
        worker = self._worker
        if isinstance(work, Copier):
            task = PartitionTask(
                "repartition",
                partial(CopierSession, worker, work),
                lambda: worker.activity.failed(worker.copier_partition or 0),
            )
        else:
            warm = [standby.replica] if standby else []

            def new_session() -> Session:
                replica = warm.pop() if warm else None
                return FilterSession(
                    worker, work, replica if replica and replica.config is worker.config else None
                )

            task = PartitionTask(f"partition {work}", new_session, partial(worker.activity.failed, work))
            worker.activity.restoring(work)
        task.future.add_done_callback(self._ended)
        self._tasks[work] = task

    def _ended(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and (error := task.exception()) and not self.failure.done():
            self.failure.set_result(error)

    async def _pause(self, seconds: float) -> bool:
        """Stop every task from reading, and wait for so long for their commits."""
        self._worker.activity.joined(False)
        tasks = list(self._tasks.values())
        for task in tasks:
            task.pause()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for task in tasks:
                    await task.at_rest()
                return True
        return False

    async def _drop(self, lost: list[int | Copier], unfollowed: Iterable[int]) -> None:
        futures = [self._tasks.pop(work).future for work in lost]
        futures += [self._standbys.pop(partition).future for partition in unfollowed]
        for future in futures:
            future.cancel()
        if futures:
            await asyncio.wait(futures)
        for work in lost:
            if isinstance(work, int):
                self._worker.activity.released(work)
        if lost and not self._draining:
            gc.collect()  # Full collections are rare here, and a session's state is tied into cycles.


def _lead(user_data: dict[str, bytes]) -> dict[str, Assigned]:
    """Act as the group's leader."""

    def read(data: bytes) -> Offer | None:
        try:
            return msgspec.json.decode(data, type=Offer)
        except msgspec.DecodeError:
            return None

    shares = assign({member: read(data) for member, data in user_data.items()})
    return {member: Assigned(share.owned, msgspec.json.encode(share)) for member, share in shares.items()}
