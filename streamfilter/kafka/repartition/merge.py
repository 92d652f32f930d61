"""Putting the records of several partitions back in the order in which they were sent.

Without this, after any backlog one partition would run far ahead of another, and the other's readings
would all be late. Each partition's own order is always kept.
"""

import heapq
from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

T = TypeVar("T")

HOLD_SECONDS = 0.1
"""How long a partition that has just run dry is waited for: producers send to each at its own moment."""

Order = tuple[int, float]
"""The Kafka timestamp, then the reading's own time."""


class Merger(Generic[T]):
    """No I/O and no clock: the caller says what has arrived, and when."""

    def __init__(self, partitions: int) -> None:
        self.queues: list[deque[tuple[Order, T]]] = [deque() for _ in range(partitions)]
        self._awaited_until = [-float("inf")] * partitions

    def add(self, partition: int, items: Sequence[tuple[Order, T]], now: float) -> None:
        if items:
            if now > max(self._awaited_until):  # After a silence, any partition may be about to speak.
                self._awaited_until = [now + HOLD_SECONDS] * len(self.queues)
            self._awaited_until[partition] = now + HOLD_SECONDS
            self.queues[partition].extend(items)

    def take(self, most: int, behind: Sequence[bool], now: float) -> list[T]:
        """Items in order, for as long as no partition could still bring an earlier one."""
        awaited = [more or now < until for more, until in zip(behind, self._awaited_until, strict=True)]
        if any(wanted and not queue for wanted, queue in zip(awaited, self.queues, strict=True)):
            return []
        heads = [(queue[0][0], partition) for partition, queue in enumerate(self.queues) if queue]
        heapq.heapify(heads)
        taken: list[T] = []
        while heads and len(taken) < most:
            partition = heapq.heappop(heads)[1]
            queue = self.queues[partition]
            taken.append(queue.popleft()[1])
            if queue:
                heapq.heappush(heads, (queue[0][0], partition))
            elif awaited[partition]:
                break
        return taken
