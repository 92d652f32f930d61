"""What a driver reports as it works, and the verdicts on health that follow from it."""

import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

from streamfilter.config import Config
from streamfilter.engine import Counters, Engine
from streamfilter.monitor.followed import Followed

STARTUP_SECONDS = 600.0
"""Allowed on top of `unhealthy_after` before the first beat: the kernels may have to be compiled."""


class Durations:
    """A histogram of seconds."""

    def __init__(self, *edges: float) -> None:
        self.edges = edges
        self.counts = [0] * (len(edges) + 1)
        self.sum = 0.0

    def observe(self, seconds: float) -> None:
        seconds = max(seconds, 0.0)  # a producer's clock may be ahead of ours
        self.counts[bisect_left(self.edges, seconds)] += 1
        self.sum += seconds


@dataclass
class PartitionProgress:
    progressed_at: float
    engine: Engine | None = None
    """None while it is being restored."""
    lag: int | None = None


@dataclass
class _Trouble:
    """A run of failures with no commit between them. It outlives the partition's restarts."""

    first: float
    last: float = 0.0


class Activity:
    """One worker's counters and partitions. Use it only on the thread that runs the engines."""

    def __init__(self, config: Config, clock: Callable[[], float] = time.monotonic) -> None:
        self.config = config
        self.config_valid = True
        """False while the last reload was refused."""
        self.partitions: dict[int, PartitionProgress] = {}
        self.counters = Counters()
        self.followed = Followed(config.metrics)
        self.failures = 0
        self.throttled_seconds = dict.fromkeys(("fetch", "produce", "request"), 0.0)
        self.commits = Durations(0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
        self.latencies = Durations(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 600, 3600)
        self.restores = Durations(0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900)
        self._clock = clock
        self._patience = config.http.unhealthy_after
        self._started_at = clock()
        self._beat_at: float | None = None
        self._joined = False
        self._troubles: dict[int, _Trouble] = {}

    def beat(self) -> None:
        """Note that the main loop is alive and the broker answers."""
        self._beat_at = self._clock()

    def joined(self, member: bool) -> None:
        """Note whether the worker is in its group. A member may own no partition."""
        self._joined = member

    def restoring(self, partition: int) -> None:
        self.released(partition)
        self.partitions[partition] = PartitionProgress(self._clock())

    def restored(self, partition: int, engine: Engine, seconds: float) -> None:
        self.released(partition)
        self.followed.attach(engine)
        self.partitions[partition] = PartitionProgress(self._clock(), engine)
        self.restores.observe(seconds)

    def released(self, partition: int) -> None:
        """Forget a partition that is revoked or has failed, so that its series vanish."""
        if (held := self.partitions.pop(partition, None)) and held.engine is not None:
            self.followed.detach(held.engine)

    def committed(
        self, partition: int, counters: Counters, commit_seconds: float, latency_seconds: float
    ) -> None:
        """Count a committed batch. The latency is that of its oldest record."""
        self.counters.add(counters)
        self.commits.observe(commit_seconds)
        self.latencies.observe(latency_seconds)
        self.progressed(partition)

    def lag(self, partition: int, records: int) -> None:
        if held := self.partitions.get(partition):
            held.lag = max(records, 0)

    def progressed(self, partition: int) -> None:
        """Note that the partition is idle and caught up, or its restore has advanced."""
        if held := self.partitions.get(partition):
            held.progressed_at = self._clock()
            if held.engine is not None:
                self._troubles.pop(partition, None)

    def failed(self, partition: int) -> None:
        """Count a failed transaction or session."""
        self.failures += 1
        now = self._clock()
        self._recent_troubles().setdefault(partition, _Trouble(first=now)).last = now

    def throttled(self, quota: str, seconds: float) -> None:
        """Count the time for which a broker's quota held this worker back."""
        self.throttled_seconds[quota] += seconds

    def engines(self) -> list[tuple[int, Engine]]:
        held = sorted(self.partitions.items())
        return [(number, partition.engine) for number, partition in held if partition.engine is not None]

    def why_unhealthy(self) -> list[str]:
        """Say where progress has stopped. Empty when all is well."""
        now = self._clock()
        quiet = now - (self._started_at if self._beat_at is None else self._beat_at)
        reasons = []
        if quiet > self._patience + (STARTUP_SECONDS if self._beat_at is None else 0):
            reasons.append(f"no contact with the broker for {quiet:.0f} s")
        for number, partition in sorted(self.partitions.items()):
            if (still := now - partition.progressed_at) > self._patience:
                reasons.append(f"partition {number} has made no progress for {still:.0f} s")
        for number, trouble in sorted(self._recent_troubles().items()):
            if trouble.last - trouble.first > self._patience:
                reasons.append(f"partition {number} has been failing for {now - trouble.first:.0f} s")
        return reasons

    def why_not_ready(self) -> list[str]:
        """Say what must finish before all of this worker's streams are served. Empty when ready."""
        reasons = [] if self._joined else ["not in the consumer group"]
        held = sorted(self.partitions.items())
        return reasons + [f"partition {number} is restoring" for number, p in held if p.engine is None]

    def _recent_troubles(self) -> dict[int, _Trouble]:
        """Return the runs of failures that still go on. Another worker has taken over the others."""
        oldest = self._clock() - self._patience
        self._troubles = {number: t for number, t in self._troubles.items() if t.last >= oldest}
        return self._troubles
