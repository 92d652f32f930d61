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
    NO_TIME,
    REPEAT,
    RESTORED,
    SKEWED,
    TOO_LATE,
    Clock,
    Head,
    Layout,
)
from streamfilter.filtering.statespace.system import Timing
from streamfilter.filtering.timing import fingerprints
from streamfilter.filtering.timing.reorder import Queue
from streamfilter.jit import Floats, Ints, inline, routine
from streamfilter.jit.fields import Fields


class Timekeeping(Fields):
    """The stream's part of the `sources` section."""

    moved: float
    """By how much its clock has been set in all."""
    leaper: int
    """The only source heard since the last leap, plus 1."""
    countdown: float
    """The readings left of its alarm."""
    lag: float
    """The last Kafka timestamp less the reading's time."""
    paced: int
    """For how many readings that has held."""
    refused: int
    """The length of the run of readings refused as too late, which the next fields describe."""
    first: float
    last: float
    received: float
    """The run's first Kafka timestamp."""
    speakers: int
    """The only source in the run, plus 1."""
    resent: int
    """How many of its readings were known."""


class Source(Fields, after=Timekeeping):
    """Each clock's part. The clock of whole readings comes before the sensors' own."""

    skew: float
    """What is taken off its times."""
    newest: float
    heard: int
    """The step at which it was last heard."""
    run: int
    """How many readings in a row have been steadily late."""
    run_lag: float
    run_clock: float
    """The stream's time when that run began."""


_SHARED, _EACH = Timekeeping.size, Source.size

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
    kept = ~np.isnan(Clock.column(rows, layout.backup + layout.clock - layout.mean, "latest")[slots])
    return np.asarray(kept & (Clock.column(rows, layout.clock, "readings")[slots] < STALE))


@inline
def _source(row: Floats, layout: Layout, source: int) -> Source:
    return Source(row, layout.sources, source)


@inline
def backup_clock(row: Floats, layout: Layout) -> Clock:
    return Clock(row, layout.backup + layout.clock - layout.mean)


@inline
def _sources(layout: Layout) -> int:
    return (layout.fingerprints - layout.sources - _SHARED) // _EACH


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
    recent = own.heard and abs(own.newest - t) < 2.0 * fold
    due = (own.newest if recent else Clock(row, layout.clock).latest) + timing.interval
    return t + fold if abs(t + fold - due) < abs(t - due) else t


@routine
def place(
    row: Floats, layout: Layout, timing: Timing, source: int, t: float, received: float, mark: int
) -> tuple[int, int, int, float]:
    """Return a reading's status, flags and notes, and its time on the stream's clock."""
    if not abs(t) < math.inf:
        return NO_TIME, 0, 0, t
    own, clock = _source(row, layout, source), Clock(row, layout.clock).latest
    if mark and own.heard and t <= own.newest and fingerprints.is_recent(row, layout, mark):
        for k in range(_sources(layout)):  # No source falls behind for a reading that is no news.
            _source(row, layout, k).heard += _source(row, layout, k).heard > 0.0
        return ACCEPTED, REPEAT, 0, clock
    if own.skew and abs(t - clock) < min(abs(t - own.skew - clock), _reach(timing)):
        own.skew = 0.0
    skew, status, flags, notes = own.skew, ACCEPTED, 0, 0
    if t - skew > clock + _reach(timing):
        flags = _leap(row, layout, timing, source, t - skew, received)
    elif t - skew < clock - timing.tolerance:
        status, flags, notes = _far_behind(row, layout, timing, source, t, received, mark)
    elif source and not timing.reorder and _is_steadily_late(own, timing, clock, clock - t + skew):
        flags = _set_skew(row, layout, timing, source, t - clock)
    if status != ACCEPTED:
        return status, 0, 0, t
    at, clock = t - own.skew, Clock(row, layout.clock).latest
    if own.skew:
        notes |= SKEWED
        at = max(at, clock) if at > clock - _off(timing) else at
    if mark:
        fingerprints.remember(row, layout, mark, t, clock + own.skew, timing.interval)
    own.newest = max(own.newest, t) if own.heard and not flags | notes & RESTORED else t
    own.heard = Head(row, 0).step + 1
    return ACCEPTED, flags, notes | _note_accepted(row, layout, timing, source, at, received), at


@routine
def _note_accepted(
    row: Floats, layout: Layout, timing: Timing, source: int, at: float, received: float
) -> int:
    """End any run of refusals, and learn whether the Kafka timestamps keep pace with the readings' own."""
    shared, gone = Timekeeping(row, layout.sources), at - Clock(row, layout.clock).latest
    shared.refused = 0
    if math.isnan(gone):
        shared.leaper = source + 1
    elif shared.leaper != source + 1:
        shared.leaper = 0
    if not gone < timing.interval / 2.0:
        lag = received - at if abs(received - at) < math.inf else 0.0
        shared.paced = shared.paced + 1 if lag and abs(lag - shared.lag) < gone / 2.0 else 0
        shared.lag = lag
    shared.countdown = max(shared.countdown - 1.0, 0.0)
    return CLOCK_MOVED if 0.0 < shared.countdown < ALARM_READINGS else 0


@routine
def _leap(row: Floats, layout: Layout, timing: Timing, source: int, at: float, received: float) -> int:
    """Take a leap forward: as a gap, unless there is evidence that the time has not really passed."""
    shared, clock = Timekeeping(row, layout.sources), Clock(row, layout.clock)
    gap = passed = at - clock.latest
    if shared.paced >= CONFIRMED and abs(received - shared.lag - clock.latest) < gap / 2.0:
        passed = max(received - shared.lag - clock.latest, 0.0)
    elif shared.moved < 0.0 and abs(gap + shared.moved) < min(_reach(timing), gap / 2.0):
        passed = max(gap + shared.moved, timing.interval)
    elif gap > max(ERA, ERA_STEPS * timing.interval) and Head(row, 0).step >= CONFIRMED:
        passed = timing.interval
    if passed < gap and _live_peers(row, layout, source):
        return _set_skew(row, layout, timing, source, _source(row, layout, source).skew + gap)
    size = layout.seen - layout.mean
    if not (clock.readings < CONFIRMED and backup_clock(row, layout).latest < clock.latest):
        for i in range(size):
            row[layout.backup + i] = row[layout.mean + i]
        clock.readings, shared.leaper = 0, source + 1
    _empty_queue(row, layout)
    if passed == gap:
        return 0
    _set_clock(row, layout, gap - passed)
    shared.countdown += CONFIRMED - 1  # One stray date raises no alarm.
    return CLOCK


@routine
def _far_behind(
    row: Floats, layout: Layout, timing: Timing, source: int, t: float, received: float, mark: int
) -> tuple[int, int, int]:
    """Deal with a reading that is later than the tolerance. Returns its status, flags and notes."""
    shared, own = Timekeeping(row, layout.sources), _source(row, layout, source)
    at, clock, before = t - own.skew, Clock(row, layout.clock).latest, backup_clock(row, layout).latest
    since, leaper = Clock(row, layout.clock).readings, shared.leaper - 1
    resumes = since < STALE and before - timing.tolerance <= at and abs(at - before) < clock - at
    if resumes and source and 0 < leaper != source and leaper < _sources(layout):
        _source(row, layout, leaper).skew += clock - max(at, before)
        _restore(row, layout)
        return ACCEPTED, 0, RESTORED
    if source and not own.heard and _live_peers(row, layout, source):
        return ACCEPTED, _set_skew(row, layout, timing, source, t - clock), 0
    unvouched = Head(row, 0).step == 1.0 and math.isnan(before)
    if unvouched or (resumes and (since < CONFIRMED or clock - before > ERA)):
        shared.countdown = shared.countdown if since >= CONFIRMED else 0.0
        _restore(row, layout)
        return ACCEPTED, CLOCK, RESTORED
    if source and _is_steadily_late(own, timing, clock, clock - at):
        return ACCEPTED, _set_skew(row, layout, timing, source, t - clock), 0
    if not _is_new_clock(row, layout, timing, source, t, received, mark):
        return TOO_LATE, 0, 0
    if resumes:
        _restore(row, layout)
        shared.countdown = ALARM_READINGS
        return ACCEPTED, CLOCK, RESTORED
    _set_clock(row, layout, shared.first - timing.interval - clock)
    _drop_backup(row, layout)
    for k in range(_sources(layout)):
        _source(row, layout, k).skew, _source(row, layout, k).newest = 0.0, -math.inf
    return ACCEPTED, CLOCK, 0


@routine
def _is_steadily_late(own: Source, timing: Timing, clock: float, lateness: float) -> bool:
    """Count a sensor's readings that lag by the same time, while its peers move the clock on."""
    if not lateness > min(_off(timing), timing.tolerance + timing.interval):
        own.run = 0
        return False
    if not own.run or abs(lateness - own.run_lag) > OFF_STEPS * timing.interval:
        own.run, own.run_lag, own.run_clock = 0, lateness, clock
    own.run += 1
    needed = CONFIRMED + (lateness <= timing.tolerance)
    return bool(own.run >= needed and clock - own.run_clock > (needed - 1.5) * timing.interval)


@routine
def _is_new_clock(
    row: Floats, layout: Layout, timing: Timing, source: int, t: float, received: float, mark: int
) -> bool:
    """Add a reading to the run of those refused, and tell whether the run now shows another clock."""
    shared, interval, sources = Timekeeping(row, layout.sources), timing.interval, _sources(layout)
    if not shared.refused or not -timing.tolerance <= t - shared.last <= _reach(timing):
        shared.refused, shared.first, shared.speakers, shared.resent = 0, t, source + 1, 0
        shared.received = received if abs(received) < math.inf else 0.0
    shared.refused, shared.last = shared.refused + 1, t
    shared.speakers *= shared.speakers == source + 1
    if Clock(row, layout.clock).latest - t < fingerprints.TABLE_STEPS * interval:
        shared.resent += fingerprints.is_remembered(row, layout, mark, t, interval)
    span = t - shared.first
    rushed = shared.paced >= CONFIRMED and shared.received and received - shared.received < span / 2.0
    if (shared.resent or rushed) and shared.refused < fingerprints.TABLE_STEPS * sources * LEAP:
        return False
    needed = ALONE_STEPS if shared.speakers and _live_peers(row, layout, source) else float(CONFIRMED)
    stopped = shared.refused >= needed * (2 * sources if source else 1)
    return bool(stopped or (shared.refused >= needed and span > (needed - 1.5) * interval))


@inline
def _is_live(row: Floats, layout: Layout, source: int) -> bool:
    heard = _source(row, layout, source).heard
    return bool(heard and Head(row, 0).step - heard < LEAP * _sources(layout))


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
    own.skew, own.run = skew, 0
    for k in range(1, _sources(layout)):
        alike = abs(_source(row, layout, k).skew - skew) <= min(2.0 * _off(timing), abs(skew) / 2.0)
        sharing += k != source and alike and _is_live(row, layout, k)
    if 2 * sharing <= 1 + _live_peers(row, layout, source):
        return CLOCK
    for k in range(1, _sources(layout)):
        peer = _source(row, layout, k)
        alike = abs(peer.skew - skew) <= min(2.0 * _off(timing), abs(skew) / 2.0)
        peer.skew, peer.run = 0.0 if alike else peer.skew - skew, 0
    _set_clock(row, layout, skew)
    _drop_backup(row, layout)
    if abs(skew) <= _reach(timing):  # A sensor that ran ahead had only dragged the stream along.
        shared = Timekeeping(row, layout.sources)
        shared.countdown = shared.moved = 0.0
    return CLOCK


@routine
def _set_clock(row: Floats, layout: Layout, by: float) -> None:
    """Move the stream's clock, with no time passing for its estimate."""
    Clock(row, layout.clock).latest += by
    shared = Timekeeping(row, layout.sources)
    shared.moved, shared.lag, shared.countdown = shared.moved + by, shared.lag - by, ALARM_READINGS
    _empty_queue(row, layout)


@routine
def _restore(row: Floats, layout: Layout) -> None:
    for i in range(layout.seen - layout.mean):
        row[layout.mean + i] = row[layout.backup + i]
    shared = Timekeeping(row, layout.sources)
    shared.moved = shared.paced = 0
    _drop_backup(row, layout)
    _empty_queue(row, layout)


@inline
def _drop_backup(row: Floats, layout: Layout) -> None:
    backup_clock(row, layout).latest = np.nan


@inline
def _empty_queue(row: Floats, layout: Layout) -> None:
    """Forget the readings kept for `reorder`, whose times are no longer those of the stream's clock."""
    if layout.extra > layout.reorder:
        Queue(row, layout.reorder).count = 0


@routine
def elapse(row: Floats, layout: Layout, timing: Timing, whole: bool, at: float) -> tuple[float, float]:
    """Move the stream's clock on to `at`. Returns the steps that pass, and by how many `at` is late."""
    clock = Clock(row, layout.clock)
    steps = (at - clock.latest) / timing.interval
    clock.readings += 1.0 if math.isnan(steps) else min(max(steps, 1.0 / (STALE * _sources(layout))), 1.0)
    if steps < 0.0:
        return 0.0, -steps
    steps = timing.first_step if math.isnan(steps) else min(steps, MOST_STEPS)
    clock.latest = at
    if whole:
        exact = steps + clock.remainder
        steps = float(math.floor(exact + 0.5))
        clock.remainder = exact - steps
    return steps, 0.0
