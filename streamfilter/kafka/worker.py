"""What the sessions of one process share."""

import asyncio
from dataclasses import dataclass, field

from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.connection import Client
from streamfilter.kafka.client.topics import Topics, check_topics, check_unchanged, inspect
from streamfilter.monitor import Activity


@dataclass
class Worker:
    config: Config
    activity: Activity
    topics: Topics
    claims: Claims
    engines: dict[int, Engine] = field(default_factory=dict)
    """By partition: those that are restored and in use."""
    router_lag: int = 0
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    def capacity(self, partition: int) -> int:
        """Return how many streams a partition may hold, given that `limits.streams` is for all of them."""
        elsewhere = sum(len(engine) for other, engine in self.engines.items() if other != partition)
        return self.config.limits.streams - elsewhere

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
