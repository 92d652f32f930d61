"""The filter: one compiled call advances a batch of readings over a bank of streams.

Every entry point runs the same `step`. Those for plain models fix its options, and for the two commonest its
sizes too, so that its loops unroll and it runs twice as fast. Each is compiled when a model first needs it.
"""

import math
from typing import Any

import numpy as np

from streamfilter.filtering.buffers import Batch, Posteriors, Tape, Work
from streamfilter.filtering.kernel.step import copy_row, load_values, step
from streamfilter.filtering.row import ACCEPTED, LATE, REPEAT, TOO_LATE, Clock, Head, Layout
from streamfilter.filtering.sensors.screen import pass_over_step, report_faults
from streamfilter.filtering.statespace.system import System, Timing
from streamfilter.filtering.timing import clock, reorder
from streamfilter.filtering.timing.fingerprints import fingerprint
from streamfilter.jit import Floats, Part, hot_routine, inline, kernel, prefetch, routine
from streamfilter.jit.references import refer


@kernel
def advance_level(
    system: System, layout: Layout, bank: Floats, batch: Batch, work: Work, out: Posteriors, tape: Tape
) -> None:
    """Advance a plain model with one variable."""
    one: Any = np.int64(1)  # Not a literal, for which numba would compile every callee again.
    _advance_plain(system, layout, bank, batch, work, out, tape, one, one)


@kernel
def advance_trend(
    system: System, layout: Layout, bank: Floats, batch: Batch, work: Work, out: Posteriors, tape: Tape
) -> None:
    """Advance a plain model with two states and no other variables."""
    two: Any = np.int64(2)
    _advance_plain(system, layout, bank, batch, work, out, tape, two, two)


@kernel
def advance_plain(
    system: System, layout: Layout, bank: Floats, batch: Batch, work: Work, out: Posteriors, tape: Tape
) -> None:
    """Advance a plain model of any size."""
    _advance_plain(system, layout, bank, batch, work, out, tape, len(work.m), work.T.shape[2] - 1)


@inline
def _advance_plain(
    system: System,
    layout: Layout,
    bank: Floats,
    batch: Batch,
    work: Work,
    out: Posteriors,
    tape: Tape,
    n_augmented: int,
    n_state: int,
) -> None:
    on: Any = np.bool_(True)
    for k in range(len(batch.slots)):
        row = bank[batch.slots[k]]
        out.t[k], status = _time_of(row, batch, k), load_values(system, batch, k, work)
        if status == ACCEPTED:
            status = step(
                system, layout, row, batch, k, np.nan, work, out, tape, n_augmented, n_state, None, None, on
            )
        _conclude(row, status, out, k, n_state)


@inline
def _time_of(row: Floats, batch: Batch, k: int) -> float:
    """Return the reading's time. Of a local time that occurs twice, choose the nearer to the last reading."""
    t = batch.t[k] if len(batch.t) else np.nan
    if len(batch.fold) and abs(t + batch.fold[k] - Head(row, 0).time) < abs(t - Head(row, 0).time):
        return float(t + batch.fold[k])
    return t


@inline
def _conclude(row: Floats, status: int, out: Posteriors, k: int, n_state: int) -> None:
    out.status[k], out.step[k] = status, Head(row, 0).step
    if status == ACCEPTED:
        Head(row, 0).time = out.t[k]
    if len(out.states) and status in (ACCEPTED, TOO_LATE):
        copy_row(out.states[k], row, n_state)


@kernel
def advance(
    system: System,
    layout: Layout,
    bank: Floats,
    batch: Batch,
    work: Work,
    out: Posteriors,
    tape: Tape,
    replay: reorder.Replay,
    timed: Part,
    extras: Part,
) -> None:
    """Take each reading in order. One that fails gets a status and leaves its stream's estimate as it was."""
    arrays = refer(batch), refer(work), refer(out), refer(tape), refer(replay), timed, extras
    _advance(refer(system), refer(layout), bank, *arrays)


@routine
def _advance(
    system: System,
    layout: Layout,
    bank: Floats,
    batch: Batch,
    work: Work,
    out: Posteriors,
    tape: Tape,
    replay: reorder.Replay,
    timed: Part,
    extras: Part,
) -> None:
    timing = system.timing
    for k in range(len(batch.slots)):
        row, at = bank[batch.slots[k]], np.nan
        out.t[k], status = _time_of(row, batch, k), load_values(system, batch, k, work)
        _prefetch_row(bank[batch.slots[min(k + 1, len(batch.slots) - 1)]], layout)
        if timed is not None and status == ACCEPTED and timing.interval and not len(batch.elapsed):
            status, at = place_in_time(row, layout, timing, batch, out, k)
        if status != ACCEPTED:
            pass
        elif timed is not None and out.flags[k] & REPEAT:
            status = _repeat(system, layout, row, batch, k, work, out, tape, replay, extras)
        elif timed is not None and timing.reorder and not math.isnan(at) and not len(tape.m):
            status = _take_in_order(system, layout, row, batch, k, at, work, out, tape, replay, extras)
        else:
            status = _step(system, layout, row, batch, k, at, work, out, tape, timed, extras)
        if len(out.faults):
            report_faults(row, layout, out, k, batch.y[k])
        _conclude(row, status, out, k, work.T.shape[2] - 1)


@inline
def _prefetch_row(row: Floats, layout: Layout) -> None:
    """Start loading the next stream's row from memory, a cache line at a time."""
    for i in range(0, layout.backup, 8):
        prefetch(row, i)
    for i in range(layout.sources, layout.reorder, 8):
        prefetch(row, i)


@routine
def place_in_time(
    row: Floats, layout: Layout, timing: Timing, batch: Batch, out: Posteriors, k: int
) -> tuple[int, float]:
    """Write the reading's time, flags and notes. Returns its status, and its time on the stream's clock."""
    source, t = clock.source_of(batch.y[k]), batch.t[k]
    if len(batch.fold) and batch.fold[k] > 0.0:
        t = clock.resolve(row, layout, timing, source, t, batch.fold[k])
    received = batch.received[k] if len(batch.received) else np.nan
    status, flags, notes, at = clock.place(
        row,
        layout,
        timing,
        source,
        t,
        received,
        fingerprint(t, batch.y[k], batch.x[k] if len(batch.x) else batch.y[k, :0]),
    )
    out.t[k], out.flags[k], out.notes[k] = t, flags, notes
    return status, at


@inline
def _timed_step(
    system: System,
    layout: Layout,
    row: Floats,
    batch: Batch,
    k: int,
    at: float,
    work: Work,
    out: Posteriors,
    tape: Tape,
    extras: Part,
) -> int:
    timed: Any = np.bool_(True)
    return _step(system, layout, row, batch, k, at, work, out, tape, timed, extras)


@hot_routine
def _step(
    system: System,
    layout: Layout,
    row: Floats,
    batch: Batch,
    k: int,
    at: float,
    work: Work,
    out: Posteriors,
    tape: Tape,
    timed: Part,
    extras: Part,
) -> int:
    full: Any = np.bool_(True)
    n_augmented, n_state = len(work.m), work.T.shape[2] - 1
    return step(system, layout, row, batch, k, at, work, out, tape, n_augmented, n_state, full, timed, extras)


@routine
def _repeat(
    system: System,
    layout: Layout,
    row: Floats,
    batch: Batch,
    k: int,
    work: Work,
    out: Posteriors,
    tape: Tape,
    replay: reorder.Replay,
    extras: Part,
) -> int:
    """Report the estimate as it stands, by a step with no values on a copy, and only count the reading."""
    copy_row(replay.row, row, work.T.shape[2] - 1)
    for i in range(len(work.y)):
        work.y[i] = np.nan
    status = _timed_step(
        system, layout, replay.row, batch, k, Clock(row, layout.clock).latest, work, out, tape, extras
    )
    if status == ACCEPTED:
        watched = len(work.y) if system.robustness.gate else 0
        pass_over_step(row, layout, watched)
        if system.timing.reorder:
            pass_over_step(reorder.snapshot(row, layout), layout, watched)
    return status


@routine
def _take_in_order(
    system: System,
    layout: Layout,
    row: Floats,
    batch: Batch,
    k: int,
    at: float,
    work: Work,
    out: Posteriors,
    tape: Tape,
    replay: reorder.Replay,
    extras: Part,
) -> int:
    """Take in a reading and keep it. If it is late, filter the kept readings again with it in its place."""
    snapshot, n_state = reorder.snapshot(row, layout), work.T.shape[2] - 1
    count = reorder.count(row, layout, system.timing)
    if not count:
        copy_row(snapshot, row, n_state)
        Head(snapshot, 0).flags = 0  # They are the engine's, which writes them only after a whole batch.
    position, target = count, row
    if at < Clock(row, layout.clock).latest and not at < Clock(snapshot, layout.clock).latest:
        position, target = reorder.position(row, layout, replay, count, at), replay.row
        copy_row(target, snapshot, n_state)
        for entry in range(position):
            _replay(system, layout, row, entry, target, work, tape, replay, extras)
        load_values(system, batch, k, work)
    status = _timed_step(system, layout, target, batch, k, at, work, out, tape, extras)
    if status != ACCEPTED:
        return status
    reorder.insert(row, layout, replay, position, batch, k, at, Clock(target, layout.clock).latest)
    if position < count:
        for entry in range(position + 1, count + 1):
            _replay(system, layout, row, entry, target, work, tape, replay, extras)
        reorder.report_present(replay.out, out, k)
        out.flags[k] |= LATE
        Head(target, 0).flags = Head(row, 0).flags
        copy_row(row, target, n_state)
    if count == system.timing.reorder:
        _replay(system, layout, row, position * 0, snapshot, work, tape, replay, extras)
        reorder.drop_oldest(row, layout, replay)
    return ACCEPTED


@routine
def _replay(
    system: System,
    layout: Layout,
    row: Floats,
    entry: int,
    target: Floats,
    work: Work,
    tape: Tape,
    replay: reorder.Replay,
    extras: Part,
) -> None:
    """Advance `target` by one of the kept readings."""
    first = entry * 0  # Not a literal, for which numba would compile the step again.
    at = reorder.unpack(row, layout, replay, entry)
    load_values(system, replay.batch, first, work)
    _timed_step(system, layout, target, replay.batch, first, at, work, replay.out, tape, extras)
