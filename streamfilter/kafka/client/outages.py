"""Knowing when producers may still be reconnecting. No I/O and no clock."""

from streamfilter.kafka.client.protocol.requests import Target

LONGEST_GRACE = 30.0
"""Seconds. librdkafka backs off for up to 10, and Telegraf by default tries again after as many."""
PRODUCER_TIMEOUT = 60.0
"""For how long a producer waits on a broker that does not answer: librdkafka's default, twice Java's."""


class Outages:
    """When we cannot read a partition, its producers cannot write to it, and we may be back before them.

    They back off for about as long as they have failed, and they are slower than we are to give up on a
    broker that hangs. Until they are back, a partition with nothing to read says nothing about its sensors.
    """

    def __init__(self) -> None:
        self._failing_since: dict[Target, float] = {}
        self._grace_until = 0.0

    def failed(self, target: Target, now: float, hung: bool = False) -> None:
        self._failing_since.setdefault(target, now)
        if hung:
            self._grace_until = max(self._grace_until, now + PRODUCER_TIMEOUT)

    def answered(self, target: Target, due: float, now: float) -> None:
        """Note the answer to a fetch that a working broker would have given by `due`."""
        began = min(self._failing_since.pop(target, due), due)
        if now - began > 1.0:  # Anything shorter is a busy moment.
            self._grace_until = max(self._grace_until, now + min(now - began, LONGEST_GRACE))

    def producers_may_lag(self, now: float) -> bool:
        return now < self._grace_until
