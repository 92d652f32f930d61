"""Putting the records of several partitions back in the order in which they were sent.

Without this, after any backlog one partition would run far ahead of another, and the other's readings
would all be late. Each partition's own order is always kept.
"""

from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

HOLD_SECONDS = 0.1
"""How long a partition that has just run dry is waited for: producers send to each at its own moment."""

Order = tuple[int, float]
"""The Kafka timestamp, then the reading's own time."""
Orders = NDArray[np.complex128]
"""Many of them. numpy compares complex numbers as it would pairs: by the real part, then the imaginary."""


class Merger(Generic[T]):
    """No I/O and no clock: the caller says what has arrived, and when."""

    def __init__(self, partitions: int) -> None:
        self.queues: list[deque[T]] = [deque() for _ in range(partitions)]
        self._merged: list[int] = []
        """The partition of each of the next items."""
        self._unmerged: list[Orders] = [np.empty(0, complex)] * partitions
        """The orders of each queue's other items, raised where they would fall."""
        self._awaited_until = [-float("inf")] * partitions

    def add(self, partition: int, items: Sequence[T], orders: Orders, now: float) -> None:
        if items:
            if now > max(self._awaited_until):  # After a silence, any partition may be about to speak.
                self._awaited_until = [now + HOLD_SECONDS] * len(self.queues)
            self._awaited_until[partition] = now + HOLD_SECONDS
            self.queues[partition].extend(items)
            self._unmerged[partition] = np.maximum.accumulate(np.append(self._unmerged[partition], orders))

    def take(self, most: int, behind: Sequence[bool], now: float) -> list[T]:
        """Return items in order, for as long as no partition could still bring an earlier one.

        A partition's neighbouring items of equal order stay neighbours, and become available together.
        """
        if len(self._merged) < most:
            self._merge(
                [more or now < until for more, until in zip(behind, self._awaited_until, strict=True)]
            )
        next_up, self._merged = self._merged[:most], self._merged[most:]
        return list(map(deque.popleft, map(self.queues.__getitem__, next_up)))

    def _merge(self, awaited: Sequence[bool]) -> None:
        bounding = [orders for orders, wanted in zip(self._unmerged, awaited, strict=True) if wanted]
        if not all(map(len, bounding)) or not any(map(len, self._unmerged)):
            return
        limit = np.min([np.inf, *(orders[-1] for orders in bounding)])
        counts = [int(orders.searchsorted(limit, "right")) for orders in self._unmerged]
        passed = np.concatenate([own[:count] for own, count in zip(self._unmerged, counts, strict=True)])
        self._merged += np.repeat(np.arange(len(counts)), counts)[passed.argsort(kind="stable")].tolist()
        self._unmerged = [own[count:] for own, count in zip(self._unmerged, counts, strict=True)]
