"""Membership of a consumer group, through aiokafka's coordinator and without its consumer."""

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.consumer.group_coordinator import GroupCoordinator
from aiokafka.consumer.subscription_state import SubscriptionState
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor

from streamfilter.kafka.client.connection import Client

__all__ = ["ConsumerRebalanceListener", "Member", "TopicPartition"]


class Member:
    """Membership of a group without a consumer, which would have to be polled, paused and gated."""

    def __init__(
        self,
        client: Client,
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
