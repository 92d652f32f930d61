"""Keeping time order when several copiers write to the repartition topic. No I/O and no clock.

1. Each copier stamps its copies with an order that never falls, and stores the last as its watermark.
2. It reads the other copiers' watermarks. The lowest of all is the group's: no earlier copy is to come.
3. It writes the group's watermark to every partition of the repartition topic.
4. A filter holds copies back until a watermark passes them, and then takes them sorted.
5. A copier that is far ahead of the group's watermark waits, which bounds what the filters hold.

This is Flink's watermark alignment, with the state topic in place of a job manager.
"""

import heapq
from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

from streamfilter.kafka.repartition.merge import HOLD_SECONDS, Order

T = TypeVar("T")

LOWEST: Order = (-1, 0.0)
"""The watermark of an input partition that has none stored."""
AHEAD_BYTES = 8 * 2**20
"""How much a copier may have written that the group's watermark has not passed."""


class Alignment:
    """A copier's side. `stored` has the watermark of each of its input partitions."""

    def __init__(self, stored: Sequence[Order]) -> None:
        self._stored = list(stored)
        self._frontier = min(stored)
        self._others_lowest: Order | None = LOWEST
        self._to_follow: tuple[float, Order] | None = None
        self._announced = LOWEST
        self._ahead: deque[tuple[Order, int]] = deque()
        self._ahead_bytes = 0

    def stamp(self, partition: int, order: Order) -> Order:
        """Return the order of the next copy. A record that is late gets the watermark's."""
        if order > self._frontier:
            self._frontier = order
        return self.watermark(partition)

    def watermark(self, partition: int) -> Order:
        return max(self._frontier, self._stored[partition])

    def wrote(self, size: int) -> None:
        """Note that the copies stamped since the last call take `size` bytes."""
        self._ahead.append((self._frontier, size))
        self._ahead_bytes += size

    def observe(self, others: Sequence[Order], idle: bool, now: float) -> None:
        """Take in the watermarks of the other copiers' partitions.

        A copier with nothing to read follows the highest, so that it holds nobody up. It first waits, for
        records that were sent to its own partitions at about the same time.
        """
        self._others_lowest = min(others, default=None)
        if idle and self._to_follow and now >= self._to_follow[0]:
            self._frontier, self._to_follow = max(self._frontier, self._to_follow[1]), None
        highest = max([*others, *self._stored])
        if self._to_follow is None and highest > self._frontier:
            self._to_follow = (now + HOLD_SECONDS, highest)
        while self._ahead and self._ahead[0][0] <= self._group_watermark:
            self._ahead_bytes -= self._ahead.popleft()[1]

    @property
    def waiting(self) -> bool:
        """Whether `observe` has more to do even if nothing arrives."""
        return self._to_follow is not None

    @property
    def too_far_ahead(self) -> bool:
        return self._ahead_bytes > AHEAD_BYTES

    @property
    def all_passed(self) -> bool:
        """Whether the watermark last announced has passed every copy from this copier's partitions."""
        return self._announced >= max(self._frontier, *self._stored)

    @property
    def has_news(self) -> bool:
        """Whether the filters hold copies from here that a new watermark would release."""
        return not self.all_passed and self._group_watermark > self._announced

    def announce(self) -> Order:
        """Return the group's watermark, to be written after this transaction's copies."""
        self._announced = self._group_watermark
        return self._announced

    @property
    def _group_watermark(self) -> Order:
        return min(self._frontier, self._others_lowest or self._frontier)


class ReorderBuffer(Generic[T]):
    """A filter's side: takes copies in the log's order, and releases them in time order.

    What it releases depends on the log alone. So `first_offset` and `skip` are all that a checkpoint needs:
    a new buffer that reads from that offset, and drops that many, goes on exactly where this one stopped.
    """

    def __init__(self, skip: int = 0) -> None:
        self.ready: list[T] = []
        self._ready_offsets: list[int] = []
        self._held: list[tuple[Order, int, T]] = []
        self._offsets: deque[int] = deque()
        self._consumed: set[int] = set()
        self._to_drop = skip

    def add(self, offset: int, order: Order | None, item: T) -> None:
        """Take a copy. One without an order is from a lone copier, and follows all that came before."""
        if order is None:
            self.add_in_order([offset], [item])
        else:
            self._offsets.append(offset)
            heapq.heappush(self._held, (order, offset, item))

    def add_in_order(self, offsets: Sequence[int], items: Sequence[T]) -> None:
        """Take copies that have no order."""
        while self._held:
            self._release(*heapq.heappop(self._held)[1:])
        dropped = min(self._to_drop, len(items))
        self._to_drop -= dropped
        self._offsets += offsets
        self._consumed.update(offsets[:dropped])
        self.ready += items[dropped:]
        self._ready_offsets += offsets[dropped:]

    def advance(self, watermark: Order) -> None:
        """Release the copies that a watermark passes."""
        while self._held and self._held[0][0] <= watermark:
            self._release(*heapq.heappop(self._held)[1:])

    def consume(self, count: int) -> None:
        """Pass over the first `count` of `ready`."""
        if count >= len(self.ready) == len(self._offsets):
            self._offsets.clear()
        else:
            self._consumed.update(self._ready_offsets[:count])
        del self.ready[:count], self._ready_offsets[:count]
        while self._offsets and self._offsets[0] in self._consumed:
            self._consumed.remove(self._offsets.popleft())

    def __len__(self) -> int:
        return len(self._held) + len(self.ready)

    @property
    def first_offset(self) -> int | None:
        """The lowest offset of a copy that has not been consumed."""
        return self._offsets[0] if self._offsets else None

    @property
    def skip(self) -> int:
        """How many copies after `first_offset` have been consumed."""
        return len(self._consumed) + self._to_drop

    def _release(self, offset: int, item: T) -> None:
        if self._to_drop:
            self._to_drop -= 1
            self._consumed.add(offset)
        else:
            self.ready.append(item)
            self._ready_offsets.append(offset)
