"""How soon a warm standby carries on with the streams of a worker that has stopped."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from benchmarks.processes import Process
from benchmarks.report import Row, smaller
from benchmarks.rig import Job, Rig, daemon
from benchmarks.work import PARTITIONS, Placed, Work
from streamfilter.jit import Ints

_MORE_READINGS = 20_000


@dataclass(frozen=True)
class _OnOnePartition(Work):
    """Every stream is on partition 0, so that all of them move at once."""

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"kafka": {"standby": True}}

    def messages(self, steps: Ints, streams: Ints, random: np.random.Generator) -> Iterator[Placed]:
        return ((0, key, value) for _, key, value in super().messages(steps, streams, random))


def takeover(rig: Rig) -> Iterator[Row]:
    """A warm standby's takeover of a million streams, against restoring them."""
    streams = rig.size(1_000_000)
    with rig.source(_OnOnePartition(streams), streams) as source, rig.job(source) as job:
        with rig.folder() as folder, ExitStack() as first:
            active = first.enter_context(job.start(daemon(job)))
            active.watch(job.progress, streams)
            second = Job(source, job.name, folder)
            with second.start(daemon(second)) as spare:
                spare.wait_for(lambda: _logged(spare, f"partition 0: standing by with {streams} "))
                source.add(_MORE_READINGS)
                active.watch(job.progress, source.feed.count)
                first.close()
                warm = _seconds_to_restore(spare)
                source.add(_MORE_READINGS)
                spare.watch(job.progress, source.feed.count)
        with job.start(daemon(job)) as fresh:
            cold = _seconds_to_restore(fresh)
        job.check("takeover", source.feed.count)
    yield smaller(f"{streams:,} streams, takeover by a warm standby, against a restore", warm, cold, "s")


def _logged(worker: Process, words: str) -> list[float]:
    """Return the times of the log's lines that have the words."""
    lines = [line for line in worker.log.read_text().splitlines() if words in line]
    return [datetime.fromisoformat(json.loads(line)["time"]).timestamp() for line in lines]


def _seconds_to_restore(worker: Process) -> float:
    """Time from the assignment of all partitions until the worker reads from partition 0."""
    worker.wait_for(lambda: _logged(worker, "partition 0: restored"))
    assigned = _logged(worker, f"with partitions {list(range(PARTITIONS))}")
    return _logged(worker, "partition 0: restored")[0] - assigned[0]
