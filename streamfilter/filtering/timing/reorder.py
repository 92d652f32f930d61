"""The readings that `reorder` keeps, in time order, so that a late one can be taken in at its own time.

The `reorder` section holds their number, the stream's state from before the oldest, and the readings.
"""

from typing import NamedTuple

import numpy as np

from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.system import System, Timing
from streamfilter.jit import Floats, inline, routine, view
from streamfilter.jit.fields import Fields


class Queue(Fields):
    """The start of the `reorder` section."""

    count: int


class Kept(Fields):
    """The start of a kept reading. Then come its values, their variances or exposures, and regressors."""

    order: float
    """The stream's time after it."""
    at: float
    utc_offset: float


_VALUES = Kept.size


class Replay(NamedTuple):
    """Room to filter one kept reading again."""

    row: Floats
    batch: Batch
    out: Posteriors

    @classmethod
    def empty(cls, system: System, layout: Layout, *, cov: bool) -> "Replay":
        n = len(system.sensors.row)
        own, x = np.zeros((1, n)), np.zeros((1, system.inputs.regressors))
        batch = Batch(np.zeros(1, np.int64), np.zeros((1, n)), x=x, variance=own, exposure=own)
        out = Posteriors.empty(system, layout, 1, moments=True, cov=cov, states=False)
        return cls(np.zeros(layout.backup), batch._replace(utc_offset=np.zeros(1)), out)


def section_size(system: System, core: int) -> int:
    """Return the section's length, where a filter step changes the first `core` numbers of the row."""
    kept, width = system.timing.reorder, _VALUES + 2 * len(system.sensors.row) + system.inputs.regressors
    return 1 + core + (kept + 1) * width if kept else 0


@inline
def count(row: Floats, layout: Layout, timing: Timing) -> int:
    queue = Queue(row, layout.reorder)
    if not 0 <= queue.count <= timing.reorder:
        queue.count = 0
    return queue.count


@view
def snapshot(row: Floats, layout: Layout) -> Floats:
    return row[layout.reorder + 1 : layout.reorder + 1 + layout.backup]


@view
def _entry(row: Floats, layout: Layout, replay: Replay, index: int) -> Floats:
    width = _VALUES + 2 * replay.batch.y.shape[1] + replay.batch.x.shape[1]
    start = layout.reorder + 1 + layout.backup + index * width
    return row[start : start + width]


@routine
def position(row: Floats, layout: Layout, replay: Replay, kept: int, at: float) -> int:
    """Return how many of the kept readings are no later than `at`."""
    while kept and Kept(_entry(row, layout, replay, kept - 1), 0).order > at:
        kept -= 1
    return kept


@inline
def _move(row: Floats, layout: Layout, replay: Replay, to: int, source: int) -> None:
    target, origin = _entry(row, layout, replay, to), _entry(row, layout, replay, source)
    for i in range(len(target)):
        target[i] = origin[i]


@routine
def insert(
    row: Floats, layout: Layout, replay: Replay, index: int, batch: Batch, k: int, at: float, order: float
) -> None:
    """Keep reading k of the batch, in the place `index`."""
    for later in range(Queue(row, layout.reorder).count, index, -1):
        _move(row, layout, replay, later, later - 1)
    Queue(row, layout.reorder).count += 1
    entry, n = _entry(row, layout, replay, index), batch.y.shape[1]
    kept = Kept(entry, 0)
    kept.order, kept.at, kept.utc_offset = order, at, batch.utc_offset[k] if len(batch.utc_offset) else 0.0
    own = batch.exposure if len(batch.exposure) else batch.variance
    for i in range(n):
        entry[_VALUES + i], entry[_VALUES + n + i] = batch.y[k, i], own[k, i] if len(own) else np.nan
    for i in range(replay.batch.x.shape[1]):
        entry[_VALUES + 2 * n + i] = batch.x[k, i] if len(batch.x) else np.nan


@routine
def drop_oldest(row: Floats, layout: Layout, replay: Replay) -> None:
    Queue(row, layout.reorder).count -= 1
    for index in range(Queue(row, layout.reorder).count):
        _move(row, layout, replay, index, index + 1)


@routine
def unpack(row: Floats, layout: Layout, replay: Replay, index: int) -> float:
    """Put a kept reading in `replay.batch`, and return its time."""
    entry, batch, n = _entry(row, layout, replay, index), replay.batch, replay.batch.y.shape[1]
    batch.utc_offset[0] = Kept(entry, 0).utc_offset
    for i in range(n):
        batch.y[0, i], batch.variance[0, i] = entry[_VALUES + i], entry[_VALUES + n + i]
    for i in range(batch.x.shape[1]):
        batch.x[0, i] = entry[_VALUES + 2 * n + i]
    for i in range(replay.out.verdicts.size):
        replay.out.verdicts[0, i] = 0
    return Kept(entry, 0).at


@routine
def report_present(last: Posteriors, out: Posteriors, k: int) -> None:
    """Give a late reading's posterior the moments that follow the newest reading."""
    for i in range(out.mean.shape[1] if len(out.mean) else 0):
        out.mean[k, i], out.var[k, i] = last.mean[0, i], last.var[0, i]
        for j in range(out.mean.shape[1] if len(out.cov) else 0):
            out.cov[k, i, j] = last.cov[0, i, j]
    for i in range(out.band.shape[1] if len(out.band) else 0):
        out.band[k, i] = last.band[0, i]
    if len(out.scale):
        out.scale[k, 0], out.scale[k, 1] = last.scale[0, 0], last.scale[0, 1]
