"""A partition's states in memory, restored by its owner or kept up to date by a warm standby."""

import asyncio
import logging

from streamfilter.engine import Engine
from streamfilter.errors import StateError
from streamfilter.kafka.changelog import StateLog
from streamfilter.kafka.task import keep_trying
from streamfilter.kafka.worker import Worker

log = logging.getLogger(__name__)

_PACE_SECONDS = 0.1


class Replica:
    """An engine, and how much of the state topic it holds. Safe to cancel at any point."""

    def __init__(self, worker: Worker, partition: int) -> None:
        settings = worker.config.kafka
        self.config = worker.config
        self.engine = Engine(worker.config)
        self.changelog = StateLog(settings, worker.topics[settings.states], partition)
        self._worker, self._partition = worker, partition

    async def catch_up(self) -> None:
        """Load what the state topic holds beyond what has been loaded."""
        async for pairs in self.changelog:
            await self._worker.turn()
            self.engine.restore(pairs)
            self._worker.activity.progressed(self._partition)

    async def follow(self) -> None:
        """Keep loading the owner's commits until cancelled."""
        await self.catch_up()
        log.info("partition %d: standing by with %d streams", self._partition, len(self.engine))
        async for pairs in self.changelog.follow():
            await self._worker.turn()
            self.engine.restore(pairs)
            if not self.changelog.behind:  # Of the states that pile up meanwhile, only the last is loaded.
                await asyncio.sleep(_PACE_SECONDS)


class Standby:
    """Follows one partition in the background."""

    def __init__(self, worker: Worker, partition: int) -> None:
        self.replica: Replica | None = Replica(worker, partition)
        self.future = asyncio.create_task(self._follow(self.replica, partition))

    async def _follow(self, replica: Replica, partition: int) -> None:
        try:
            await keep_trying(replica.follow)
        except StateError as error:  # The owner may be a newer version, in a rolling upgrade.
            log.warning("partition %d: no longer standing by: %s", partition, error)
            self.replica = None
