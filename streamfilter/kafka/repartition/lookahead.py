"""Telling a timestamp that is out of line from time that has passed. No I/O and no clock.

A partition's own order is kept, so a record dated ahead of those behind it would hold them all back while the
other partitions go on. Such a record loses its order, and goes straight after the one before it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfilter.kafka.repartition.merge import Orders
from streamfilter.kafka.repartition.routing import Copy

WINDOW = 32
"""A record is compared with this many that follow it."""
_AHEAD_MS = 60_000
_DAY_MS = 86_400_000


class Lookahead:
    """Holds one partition's last copies until those that follow are known, however the fetches fall."""

    def __init__(self) -> None:
        self.held: list[Copy] = []
        self._orders: Orders = np.empty(0, complex)
        self._recent = np.empty(0)

    def add(self, copies: list[Copy], orders: Orders) -> None:
        self.held += copies
        self._orders = np.append(self._orders, orders)

    def release(self, more: bool, now: float) -> tuple[list[Copy], Orders]:
        """Return the copies that can be judged, and their orders. `more` says that records are unread."""
        ends = np.flatnonzero([copy.last for copy in self.held]) + 1
        if (count := len(ends) - WINDOW * more) <= 0:
            return [], self._orders[:0]
        stamps, size = self._orders.real[ends - 1], ends[count - 1]
        self._recent = np.append(self._recent, stamps[:count])[-WINDOW:]
        # What follows the log's end is yet to be sent: dated now, unless the producers' clock is fast.
        future = np.full(WINDOW, max(1000 * now, np.median(self._recent)))
        ahead = _is_ahead(np.append(stamps, future)[: count + WINDOW])
        ahead |= stamps[:count] > 1000 * now + _DAY_MS  # As a watermark, it would outlast its cause.
        copies, orders = self.held[:size], self._orders[:size]
        self.held, self._orders = self.held[size:], self._orders[size:]
        for k in np.flatnonzero(np.repeat(ahead, np.diff(ends[:count], prepend=0))).tolist():
            copies[k].order = orders[k] = complex(0, orders[k].imag)
        return copies, orders


def _is_ahead(stamps: np.ndarray) -> np.ndarray:
    """Tell for all but the last `WINDOW` whether most of those that follow are over a minute earlier."""
    following = sliding_window_view(stamps[1:], WINDOW)
    return np.asarray(2 * (following < stamps[:-WINDOW, None] - _AHEAD_MS).sum(axis=1) > WINDOW)
