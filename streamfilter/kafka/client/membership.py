"""Membership of a consumer group, through aiokafka's coordinator and without its consumer."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.group_coordinator import GroupCoordinator
from aiokafka.consumer.subscription_state import SubscriptionState
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor

from streamfilter.config.kafka import KafkaSettings
from streamfilter.kafka.client.aiokafka_patches import abandon_connection
from streamfilter.kafka.client.connection import open_client
from streamfilter.kafka.client.credentials import connection_options

__all__ = ["ConsumerRebalanceListener", "Member", "TopicPartition"]


class Member:
    """Membership of a group without a consumer, which would have to be polled, paused and gated."""

    def __init__(
        self,
        client: AIOKafkaClient,
        group: str,
        topic: str,
        listener: ConsumerRebalanceListener,
        session_ms: int,
    ) -> None:
        subscription = SubscriptionState()
        subscription.register_fetch_waiters(set())
        subscription.subscribe({topic}, listener)
        self._coordinator = GroupCoordinator(
            client,
            subscription,
            group_id=group,
            session_timeout_ms=session_ms,
            rebalance_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 4, 1000),
            max_poll_interval_ms=2**62,
            enable_auto_commit=False,
            assignors=(RoundRobinPartitionAssignor,),  # The sticky one shares state between members.
        )

    def in_touch(self) -> bool:
        """Whether the coordinator is known. Raises what has gone wrong in the background."""
        self._coordinator.check_errors()
        return self._coordinator.coordinator_id is not None

    async def leave(self) -> None:
        """Without waiting, as `close` does, for a rebalance under way to end."""
        self.abandon()
        await self._coordinator._maybe_leave_group()

    def abandon(self) -> None:
        coordinator = self._coordinator
        for task in (
            coordinator._coordination_task,
            coordinator._heartbeat_task,
            coordinator._commit_refresh_task,
        ):
            if task:
                task.cancel()


@asynccontextmanager
async def open_group_client(settings: KafkaSettings) -> AsyncIterator[AIOKafkaClient]:
    """Open a client of aiokafka's own, which its coordinator needs."""
    async with open_client(settings) as shared:
        client = AIOKafkaClient(
            bootstrap_servers=[f"{host}:{port}" for host, port in shared.brokers.values()],
            client_id="streamfilter",
            request_timeout_ms=settings.session_timeout_ms + 4000,
            retry_backoff_ms=50,
            **connection_options(settings.security),
        )
        try:
            await client.bootstrap()
            yield client
        finally:
            for connection in client._conns.values():
                abandon_connection(connection)
            with suppress(TimeoutError):
                await asyncio.wait_for(client.close(), 1)
