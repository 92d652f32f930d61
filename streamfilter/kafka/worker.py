"""What the sessions of one process share."""

import asyncio
from dataclasses import dataclass, field, replace
from functools import cached_property

from streamfilter.config import Config
from streamfilter.engine import Engine, alarms
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.connection import Client
from streamfilter.kafka.client.topics import Topics, check_topics, check_unchanged, inspect
from streamfilter.kafka.dead_letter_cap import DeadLetterCap, Fleet
from streamfilter.kafka.provenance import Provenance
from streamfilter.kafka.repartition.state import CopierState
from streamfilter.monitor import Activity


@dataclass
class Worker:
    config: Config
    activity: Activity
    topics: Topics
    claims: Claims
    copied: CopierState | None
    """With repartitioning: what the group's copiers have committed, followed in the background."""
    provenance: Provenance
    """What the states are built from under this config."""
    filters: dict[int, tuple[Engine, DeadLetterCap]] = field(default_factory=dict)
    """By partition: those that are restored and in use."""
    copier_partition: int | None = None
    """The partition whose lag and failures include those of this worker's copier."""
    copier_lag: int = 0
    copier_stalled: bool = False
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    @cached_property
    def watches_silence(self) -> bool:
        """Whether any stream can raise the `silent` alarm, or expire."""
        models = self.config.models.values()
        return any(alarms.sections(model)["alarms"].size or model.settings.expire_after for model in models)

    def adopt(self, config: Config) -> None:
        """Give new sessions a reloaded config. This worker's own instance id and schema ids stay."""
        self.config = self.activity.config = replace(
            config, kafka=self.config.kafka, output=self.config.output
        )
        vars(self).pop("watches_silence", None)

    def capacity(self, partition: int) -> int:
        """Return how many streams a partition may hold, given that `limits.streams` is for all of them."""
        elsewhere = sum(len(engine) for other, (engine, _) in self.filters.items() if other != partition)
        return self.config.limits.streams - elsewhere

    def own_fleet(self, partition: int) -> Fleet:
        """Describe this worker's streams, for one partition's cap on dead letters."""
        engines = [engine for engine, _ in self.filters.values()]
        if (size := sum(map(len, engines))) <= 1:  # Too few to tell one device from the fleet.
            return self.group_fleet()
        failing = [cap.failing for other, (_, cap) in self.filters.items() if other != partition]
        return Fleet(size, lambda stream: any(stream in engine for engine in engines), set().union(*failing))

    def group_fleet(self) -> Fleet:
        """Describe the whole group's streams, for a copier's cap on dead letters."""
        return Fleet(len(self.claims), lambda stream: self.claims.owner(stream) is not None)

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
