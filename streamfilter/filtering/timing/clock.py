"""From a reading's time to its place on the stream's own clock, in a way that no wrong clock can wreck.

A leap forward may be a real gap or a wrong date, and only later readings can tell. So the leap is taken,
and the estimate from before it is kept for a while as a backup, to go back to.

Readings far behind are refused until a few in a row agree. Then the stream's clock is set to theirs,
unless they are old readings sent again.

A reading with one value of a group comes from that sensor's clock. A sensor that is steadily off gets a
skew, which is taken off its times. When most sensors have the same skew, it was the stream that was off.
"""

import math

import numpy as np

from streamfilter.filtering.row import (
    ACCEPTED,
    CLOCK,
    CLOCK_MOVED,
    LATEST,
    NO_TIME,
    READINGS,
    REMAINDER,
    REPEAT,
    RESTORED,
    SKEWED,
    STEP,
    TOO_LATE,
    Layout,
    PerSensor,
)
from streamfilter.filtering.statespace.system import Timing
from streamfilter.filtering.timing import fingerprints
from streamfilter.jit import Floats, Ints, inline, routine, view

SKEW, NEWEST, HEARD, RUN, RUN_LAG, RUN_CLOCK, _SIZE = range(7)
"""Each clock's part of the `sources` section: what is taken off its times; its newest time; the step at
which it was last heard; and its run of steadily late readings: how many, how late, and since when."""
MOVED, LEAPER, COUNTDOWN, LAG, PACED, REFUSED, FIRST, LAST, RECEIVED, SPEAKERS, RESENT, _SHARED = range(12)
"""The stream's part: by how much its clock has been set in all; the only source heard since the last leap,
plus 1; the readings left of its alarm; the last Kafka timestamp less the reading's time, and for how many
readings that has held. Then the run of readings refused as too late: how many, the first and last time,
the first Kafka timestamp, the only source in it plus 1, and whether one was known."""
SOURCES = PerSensor(_SHARED + _SIZE, _SIZE)
"""The clock of whole readings comes before the sensors' own."""

LEAP = 20.0
"""Steps beyond which a gap is a leap, unless the tolerance for late readings is longer."""
CONFIRMED = 3
"""Readings that must agree on another time."""
STALE = 16.0
"""Steps after a leap at which its backup is given up."""
ERA, ERA_STEPS = 366 * 86400.0, 1000.0
"""A leap longer than both of these is no gap, but a clock being set."""
OFF_STEPS, OFF_SECONDS = 1.5, 30.0
"""A sensor's clock is off when it differs by more than both of these."""
ALONE_STEPS = 20.0
"""One sensor of a group must insist for this many steps, with no word from its peers, to set the clock."""
ALARM_READINGS = 20.0
MOST_STEPS = 1e15


def has_backup(rows: Floats, slots: Ints, layout: Layout) -> np.ndarray:
    """Tell for each slot whether its row has a backup that it may still go back to."""
    if layout.backup == layout.sources:
        return np.zeros(len(slots), dtype=bool)
    kept = ~np.isnan(rows[slots, layout.backup + layout.clock - layout.mean + LATEST])
    return np.asarray(kept & (rows[slots, layout.clock + READINGS] < STALE))


@view
def _source(row: Floats, layout: Layout, source: int) -> Floats:
    return row[layout.sources + _SHARED + source * _SIZE :]


@inline
def _sources(layout: Layout) -> int:
    return (layout.fingerprints - layout.sources - _SHARED) // _SIZE


@inline
def _reach(timing: Timing) -> float:
    return max(timing.tolerance, LEAP * timing.interval)


@inline
def _off(timing: Timing) -> float:
    return max(OFF_STEPS * timing.interval, OFF_SECONDS)


@routine
def source_of(y: Floats) -> int:
    """Return 1 + the sensor whose value this is, or 0 for a reading that speaks for the whole stream."""
    present, source = 0, 0
    for i in range(len(y)):
        if not math.isnan(y[i]):
            present, source = present + 1, i + 1
    return source if present == 1 and len(y) > 1 else 0


@routine
def resolve(row: Floats, layout: Layout, timing: Timing, source: int, t: float, fold: float) -> float:
    """Choose the occurrence of a repeated local time that is nearer to when the source was next due."""
    own = _source(row, layout, source)
    recent = own[HEARD] and abs(own[NEWEST] - t) < 2.0 * fold
    due = (own[NEWEST] if recent else row[layout.clock + LATEST]) + timing.interval
    return t + fold if abs(t + fold - due) < abs(t - due) else t


@routine
def place(
    row: Floats, layout: Layout, timing: Timing, source: int, t: float, received: float, mark: int
) -> tuple[int, int, int, float]:
    """Return a reading's status, flags and notes, and its time on the stream's clock."""
    if not abs(t) < math.inf:
        return NO_TIME, 0, 0, t
    own, clock = _source(row, layout, source), row[layout.clock + LATEST]
    if mark and own[HEARD] and t <= own[NEWEST] and fingerprints.is_recent(row, layout, mark):
        for k in range(_sources(layout)):  # No source falls behind for a reading that is no news.
            _source(row, layout, k)[HEARD] += _source(row, layout, k)[HEARD] > 0.0
        return ACCEPTED, REPEAT, 0, clock
    if own[SKEW] and abs(t - clock) < min(abs(t - own[SKEW] - clock), _reach(timing)):
        own[SKEW] = 0.0
    skew, status, flags, notes = own[SKEW], ACCEPTED, 0, 0
    if t - skew > clock + _reach(timing):
        flags = _leap(row, layout, timing, source, t - skew, received)
    elif t - skew < clock - timing.tolerance:
        status, flags, notes = _far_behind(row, layout, timing, source, t, received, mark)
    elif source and not timing.reorder and _is_steadily_late(own, timing, clock, clock - t + skew):
        flags = _set_skew(row, layout, timing, source, t - clock)
    if status != ACCEPTED:
        return status, 0, 0, t
    at, clock = t - own[SKEW], row[layout.clock + LATEST]
    if own[SKEW]:
        notes |= SKEWED
        at = max(at, clock) if at > clock - _off(timing) else at
    if mark:
        fingerprints.remember(row, layout, mark, t, clock + own[SKEW], timing.interval)
    own[NEWEST] = max(own[NEWEST], t) if own[HEARD] and not flags | notes & RESTORED else t
    own[HEARD] = row[STEP] + 1.0
    return ACCEPTED, flags, notes | _note_accepted(row, layout, timing, source, at, received), at


@routine
def _note_accepted(
    row: Floats, layout: Layout, timing: Timing, source: int, at: float, received: float
) -> int:
    """End any run of refusals, and learn whether the Kafka timestamps keep pace with the readings' own."""
    shared, gone = row[layout.sources :], at - row[layout.clock + LATEST]
    shared[REFUSED] = 0.0
    if math.isnan(gone):
        shared[LEAPER] = source + 1.0
    elif shared[LEAPER] != source + 1.0:
        shared[LEAPER] = 0.0
    if not gone < timing.interval / 2.0:
        lag = received - at if abs(received - at) < math.inf else 0.0
        shared[PACED] = shared[PACED] + 1.0 if lag and abs(lag - shared[LAG]) < gone / 2.0 else 0.0
        shared[LAG] = lag
    shared[COUNTDOWN] = max(shared[COUNTDOWN] - 1.0, 0.0)
    return CLOCK_MOVED if 0.0 < shared[COUNTDOWN] < ALARM_READINGS else 0


@routine
def _leap(row: Floats, layout: Layout, timing: Timing, source: int, at: float, received: float) -> int:
    """Take a leap forward: as a gap, unless there is evidence that the time has not really passed."""
    shared, clock = row[layout.sources :], layout.clock
    gap = passed = at - row[clock + LATEST]
    if shared[PACED] >= CONFIRMED and abs(received - shared[LAG] - row[clock + LATEST]) < gap / 2.0:
        passed = max(received - shared[LAG] - row[clock + LATEST], 0.0)
    elif shared[MOVED] < 0.0 and abs(gap + shared[MOVED]) < min(_reach(timing), gap / 2.0):
        passed = max(gap + shared[MOVED], timing.interval)
    elif gap > max(ERA, ERA_STEPS * timing.interval) and row[STEP] >= CONFIRMED:
        passed = timing.interval
    if passed < gap and _live_peers(row, layout, source):
        return _set_skew(row, layout, timing, source, _source(row, layout, source)[SKEW] + gap)
    size = layout.seen - layout.mean
    if not (row[clock + READINGS] < CONFIRMED and _backup_time(row, layout) < row[clock + LATEST]):
        for i in range(size):
            row[layout.backup + i] = row[layout.mean + i]
        row[clock + READINGS], shared[LEAPER] = 0.0, source + 1.0
    _empty_queue(row, layout)
    if passed == gap:
        return 0
    _set_clock(row, layout, gap - passed)
    shared[COUNTDOWN] += CONFIRMED - 1  # One stray date raises no alarm.
    return CLOCK


@inline
def _backup_time(row: Floats, layout: Layout) -> float:
    return float(row[layout.backup + layout.clock - layout.mean + LATEST])


@routine
def _far_behind(
    row: Floats, layout: Layout, timing: Timing, source: int, t: float, received: float, mark: int
) -> tuple[int, int, int]:
    """Deal with a reading that is later than the tolerance. Returns its status, flags and notes."""
    shared, own = row[layout.sources :], _source(row, layout, source)
    at, clock, before = t - own[SKEW], row[layout.clock + LATEST], _backup_time(row, layout)
    since, leaper = row[layout.clock + READINGS], int(shared[LEAPER]) - 1
    resumes = since < STALE and before - timing.tolerance <= at and abs(at - before) < clock - at
    if resumes and source and 0 < leaper != source and leaper < _sources(layout):
        _source(row, layout, leaper)[SKEW] += clock - max(at, before)
        _restore(row, layout)
        return ACCEPTED, 0, RESTORED
    if source and not own[HEARD] and _live_peers(row, layout, source):
        return ACCEPTED, _set_skew(row, layout, timing, source, t - clock), 0
    unvouched = row[STEP] == 1.0 and math.isnan(before)
    if unvouched or (resumes and (since < CONFIRMED or clock - before > ERA)):
        shared[COUNTDOWN] = shared[COUNTDOWN] if since >= CONFIRMED else 0.0
        _restore(row, layout)
        return ACCEPTED, CLOCK, RESTORED
    if source and _is_steadily_late(own, timing, clock, clock - at):
        return ACCEPTED, _set_skew(row, layout, timing, source, t - clock), 0
    if not _is_new_clock(row, layout, timing, source, t, received, mark):
        return TOO_LATE, 0, 0
    if resumes:
        _restore(row, layout)
        shared[COUNTDOWN] = ALARM_READINGS
        return ACCEPTED, CLOCK, RESTORED
    _set_clock(row, layout, shared[FIRST] - timing.interval - clock)
    _drop_backup(row, layout)
    for k in range(_sources(layout)):
        _source(row, layout, k)[SKEW], _source(row, layout, k)[NEWEST] = 0.0, -math.inf
    return ACCEPTED, CLOCK, 0


@routine
def _is_steadily_late(own: Floats, timing: Timing, clock: float, lateness: float) -> bool:
    """Count a sensor's readings that lag by the same time, while its peers move the clock on."""
    if not lateness > min(_off(timing), timing.tolerance + timing.interval):
        own[RUN] = 0.0
        return False
    if not own[RUN] or abs(lateness - own[RUN_LAG]) > OFF_STEPS * timing.interval:
        own[RUN], own[RUN_LAG], own[RUN_CLOCK] = 0.0, lateness, clock
    own[RUN] += 1.0
    needed = CONFIRMED + (lateness <= timing.tolerance)
    return bool(own[RUN] >= needed and clock - own[RUN_CLOCK] > (needed - 1.5) * timing.interval)


@routine
def _is_new_clock(
    row: Floats, layout: Layout, timing: Timing, source: int, t: float, received: float, mark: int
) -> bool:
    """Add a reading to the run of those refused, and tell whether the run now shows another clock."""
    shared, interval, sources = row[layout.sources :], timing.interval, _sources(layout)
    if not shared[REFUSED] or not -timing.tolerance <= t - shared[LAST] <= _reach(timing):
        shared[REFUSED], shared[FIRST], shared[SPEAKERS], shared[RESENT] = 0.0, t, source + 1.0, 0.0
        shared[RECEIVED] = received if abs(received) < math.inf else 0.0
    shared[REFUSED], shared[LAST] = shared[REFUSED] + 1.0, t
    shared[SPEAKERS] *= shared[SPEAKERS] == source + 1.0
    if row[layout.clock + LATEST] - t < fingerprints.TABLE_STEPS * interval:
        shared[RESENT] += fingerprints.is_remembered(row, layout, mark, t, interval)
    span = t - shared[FIRST]
    rushed = shared[PACED] >= CONFIRMED and shared[RECEIVED] and received - shared[RECEIVED] < span / 2.0
    if (shared[RESENT] or rushed) and shared[REFUSED] < fingerprints.TABLE_STEPS * sources * LEAP:
        return False
    needed = ALONE_STEPS if shared[SPEAKERS] and _live_peers(row, layout, source) else float(CONFIRMED)
    stopped = shared[REFUSED] >= needed * (2 * sources if source else 1)
    return bool(stopped or (shared[REFUSED] >= needed and span > (needed - 1.5) * interval))


@inline
def _is_live(row: Floats, layout: Layout, source: int) -> bool:
    heard = _source(row, layout, source)[HEARD]
    return bool(heard and row[STEP] - heard < LEAP * _sources(layout))


@routine
def _live_peers(row: Floats, layout: Layout, source: int) -> int:
    count = 0
    for k in range(1, _sources(layout) if source else 0):
        count += k != source and _is_live(row, layout, k)
    return count


@routine
def _set_skew(row: Floats, layout: Layout, timing: Timing, source: int, skew: float) -> int:
    """Give a sensor a skew. If most sensors now share it, move the stream's clock to theirs instead."""
    own, sharing = _source(row, layout, source), 1
    own[SKEW], own[RUN] = skew, 0.0
    for k in range(1, _sources(layout)):
        alike = abs(_source(row, layout, k)[SKEW] - skew) <= min(2.0 * _off(timing), abs(skew) / 2.0)
        sharing += k != source and alike and _is_live(row, layout, k)
    if 2 * sharing <= 1 + _live_peers(row, layout, source):
        return CLOCK
    for k in range(1, _sources(layout)):
        peer = _source(row, layout, k)
        alike = abs(peer[SKEW] - skew) <= min(2.0 * _off(timing), abs(skew) / 2.0)
        peer[SKEW], peer[RUN] = 0.0 if alike else peer[SKEW] - skew, 0.0
    _set_clock(row, layout, skew)
    _drop_backup(row, layout)
    if abs(skew) <= _reach(timing):  # A sensor that ran ahead had only dragged the stream along.
        row[layout.sources + COUNTDOWN] = row[layout.sources + MOVED] = 0.0
    return CLOCK


@routine
def _set_clock(row: Floats, layout: Layout, by: float) -> None:
    """Move the stream's clock, with no time passing for its estimate."""
    row[layout.clock + LATEST] += by
    shared = row[layout.sources :]
    shared[MOVED], shared[LAG], shared[COUNTDOWN] = shared[MOVED] + by, shared[LAG] - by, ALARM_READINGS
    _empty_queue(row, layout)


@routine
def _restore(row: Floats, layout: Layout) -> None:
    for i in range(layout.seen - layout.mean):
        row[layout.mean + i] = row[layout.backup + i]
    row[layout.sources + MOVED] = row[layout.sources + PACED] = 0.0
    _drop_backup(row, layout)
    _empty_queue(row, layout)


@inline
def _drop_backup(row: Floats, layout: Layout) -> None:
    row[layout.backup + layout.clock - layout.mean + LATEST] = np.nan


@inline
def _empty_queue(row: Floats, layout: Layout) -> None:
    """Forget the readings kept for `reorder`, whose times are no longer those of the stream's clock."""
    if layout.extra > layout.reorder:
        row[layout.reorder] = 0.0


@routine
def elapse(row: Floats, layout: Layout, timing: Timing, whole: bool, at: float) -> tuple[float, float]:
    """Move the stream's clock on to `at`. Returns the steps that pass, and by how many `at` is late."""
    clock = row[layout.clock :]
    steps = (at - clock[LATEST]) / timing.interval
    clock[READINGS] += 1.0 if math.isnan(steps) else min(max(steps, 1.0 / (STALE * _sources(layout))), 1.0)
    if steps < 0.0:
        return 0.0, -steps
    steps = timing.first_step if math.isnan(steps) else min(steps, MOST_STEPS)
    clock[LATEST] = at
    if whole:
        exact = steps + clock[REMAINDER]
        steps = float(math.floor(exact + 0.5))
        clock[REMAINDER] = exact - steps
    return steps, 0.0
