"""From a reading's time to its place on the stream's own clock, in a way that no wrong clock can wreck.

This is a state machine. `evidence.py` turns each reading into an event, and `_ACTIONS` says what is done
about it in each state. A leap ahead may be a real gap or a wrong date, and only later readings can tell. So
the leap is taken, and the estimate from before it is kept for a while as a backup, to go back to.

| State    | Meaning                                          | Next state                                  |
|----------|--------------------------------------------------|---------------------------------------------|
| FIRST    | One reading, which nothing vouches for           | STEADY at the next, or LEAPT                |
| STEADY   | There is no backup                               | LEAPT, by a leap                            |
| LEAPT    | A leap, which one reading can undo               | SETTLING after `CONFIRMED` steps, or STEADY |
| SETTLING | A leap, which it takes a run of readings to undo | STEADY after `STALE` steps, or LEAPT        |

The state follows from what is stored, so it needs no field of its own.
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
from streamfilter.filtering.timing import evidence, fingerprints, sources
from streamfilter.filtering.timing.evidence import Arrival
from streamfilter.filtering.timing.reorder import Queue
from streamfilter.filtering.timing.sources import CONFIRMED, Source, Timekeeping, backup_clock
from streamfilter.jit import Floats, Ints, inline, routine

__all__ = ["Source", "backup_clock", "elapse", "has_backup", "place", "resolve", "source_of"]

STALE = 16.0
"""Steps after a leap at which its backup is given up."""
ALARM_READINGS = 20.0
MOST_STEPS = 1e15

FIRST, STEADY, LEAPT, SETTLING = range(4)

TAKE, REFUSE = 0, 1
COUNT = 2
"""Add it to the runs of late readings, and act on the event that they make."""
LEAP, LEAP_ON = 3, 4
"""Move the clock ahead: with a new backup, or keeping the one from before the last leap."""
SKEW = 5
"""Correct this sensor's times from now on."""
BLAME = 6
"""Go back to the backup, and correct the times of the sensor that leapt."""
UNDO, UNDO_LATE, GO_BACK = 7, 8, 9
"""Go back to the backup: and drop the alarm; and leave it as it is; and raise it."""
SET = 10
"""Carry on at the run's time."""

# fmt: off
_TABLE = {
    #                      FIRST   STEADY  LEAPT    SETTLING
    evidence.ON_TIME:     (TAKE,   TAKE,   TAKE,    TAKE),
    evidence.GAP:         (LEAP,   LEAP,   LEAP_ON, LEAP),
    evidence.JUMP:        (LEAP,   LEAP,   LEAP_ON, LEAP),
    evidence.SENSOR_OFF:  (SKEW,   SKEW,   SKEW,    SKEW),
    evidence.LEAPER_OFF:  (REFUSE, REFUSE, BLAME,   BLAME),
    evidence.BACK:        (REFUSE, REFUSE, UNDO,    COUNT),
    evidence.BACK_AN_ERA: (REFUSE, REFUSE, UNDO,    UNDO_LATE),
    evidence.BEHIND:      (UNDO,   COUNT,  COUNT,   COUNT),
    evidence.UNCONFIRMED: (REFUSE, REFUSE, REFUSE,  REFUSE),
    evidence.OLD_CLOCK:   (REFUSE, REFUSE, GO_BACK, GO_BACK),
    evidence.NEW_CLOCK:   (SET,    SET,    SET,     SET),
}
# fmt: on
_ACTIONS = np.array([_TABLE[event] for event in range(evidence.EVENTS)])
"""By event and state. Before the second reading the backup is a blank estimate, so `UNDO` starts afresh."""


def has_backup(rows: Floats, slots: Ints, layout: Layout) -> np.ndarray:
    """Tell for each slot whether its row has a backup that it may still go back to."""
    if layout.backup == layout.sources:
        return np.zeros(len(slots), dtype=bool)
    kept = ~np.isnan(Clock.column(rows, layout.backup + layout.clock - layout.mean, "latest")[slots])
    return np.asarray(kept & (Clock.column(rows, layout.clock, "readings")[slots] < STALE))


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
    own = Source(row, layout.sources, source)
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
    own, latest = Source(row, layout.sources, source), Clock(row, layout.clock).latest
    if mark and own.heard and t <= own.newest and fingerprints.is_recent(row, layout, mark):
        for k in range(sources.count(layout)):  # No source falls behind for a reading that is no news.
            Source(row, layout.sources, k).heard += Source(row, layout.sources, k).heard > 0
        return ACCEPTED, REPEAT, 0, latest
    if own.skew and abs(t - latest) < min(abs(t - own.skew - latest), sources.reach(timing)):
        own.skew = 0.0  # Its clock has been put right.
    reading = Arrival(source, t, received, mark)
    action = _choose(row, layout, timing, reading)
    if action == REFUSE:
        return TOO_LATE, 0, 0, t
    flags, notes = (0, 0) if action == TAKE else _act(row, layout, timing, reading, action)
    at, latest = t - own.skew, Clock(row, layout.clock).latest
    if own.skew:
        notes |= SKEWED
        at = max(at, latest) if at > latest - sources.off(timing) else at
    if mark:
        fingerprints.remember(row, layout, mark, t, latest + own.skew, timing.interval)
    notes |= _note_accepted(row, layout, timing, reading, at)
    own.newest = max(own.newest, t) if own.heard and not flags | notes & RESTORED else t
    own.heard = Head(row, 0).step + 1
    return ACCEPTED, flags, notes, at


@inline
def _state(row: Floats, layout: Layout) -> int:
    since = Clock(row, layout.clock).readings
    if math.isnan(backup_clock(row, layout).latest):
        return FIRST if Head(row, 0).step == 1 else STEADY
    return LEAPT if since < CONFIRMED else SETTLING if since < STALE else STEADY


@inline
def _choose(row: Floats, layout: Layout, timing: Timing, reading: Arrival) -> int:
    state = _state(row, layout)
    event = evidence.observe(row, layout, timing, reading, state >= LEAPT)
    if _ACTIONS[event, state] == COUNT:
        event = evidence.count_behind(row, layout, timing, reading, state >= LEAPT)
    elif event == evidence.ON_TIME and not timing.reorder:  # With `reorder`, a late reading has its place.
        event = evidence.SENSOR_OFF if evidence.is_steadily_late(row, layout, timing, reading) else event
    return int(_ACTIONS[event, state])


@routine
def _act(row: Floats, layout: Layout, timing: Timing, reading: Arrival, action: int) -> tuple[int, int]:
    """Change the clocks, and return the reading's flags and notes."""
    shared, latest = Timekeeping(row, layout.sources), Clock(row, layout.clock).latest
    at = reading.t - Source(row, layout.sources, reading.source).skew
    if action in (LEAP, LEAP_ON):
        return _leap(row, layout, timing, reading, action == LEAP), 0
    if action == SKEW:
        _set_skew(row, layout, timing, reading.source, reading.t - latest)
        return CLOCK, 0
    if action == SET:
        _set_clock(row, layout, shared.first - timing.interval - latest)
        backup_clock(row, layout).latest = np.nan
        for k in range(sources.count(layout)):
            Source(row, layout.sources, k).skew, Source(row, layout.sources, k).newest = 0.0, -math.inf
        return CLOCK, 0
    if action == BLAME:
        Source(row, layout.sources, shared.leaper - 1).skew += latest - max(
            at, backup_clock(row, layout).latest
        )
    elif action != UNDO_LATE:
        shared.countdown = ALARM_READINGS if action == GO_BACK else 0.0
    _restore(row, layout)
    return 0 if action == BLAME else CLOCK, RESTORED


@routine
def _note_accepted(row: Floats, layout: Layout, timing: Timing, reading: Arrival, at: float) -> int:
    """End any run of refusals, and learn whether the Kafka timestamps keep pace with the readings' own."""
    shared, own = Timekeeping(row, layout.sources), Source(row, layout.sources, reading.source)
    gone = at - Clock(row, layout.clock).latest
    shared.refused = 0
    if math.isnan(gone):
        shared.leaper = reading.source + 1
    elif shared.leaper != reading.source + 1:
        shared.leaper = 0
    if gone > 0.0 and own.heard:  # Sensors that take turns each move the clock by only a part of a step.
        gone = max(gone, min(reading.t - own.newest, timing.interval))
    if not gone < timing.interval / 2.0:
        lag = reading.received - at if abs(reading.received - at) < math.inf else 0.0
        shared.paced = shared.paced + 1 if lag and abs(lag - shared.lag) < gone / 2.0 else 0
        shared.lag = lag
    shared.countdown = max(shared.countdown - 1.0, 0.0)
    return CLOCK_MOVED if 0.0 < shared.countdown < ALARM_READINGS else 0


@routine
def _leap(row: Floats, layout: Layout, timing: Timing, reading: Arrival, back_up: bool) -> int:
    """Take a leap ahead, setting the clock by as much of it as has not really passed. Returns the flags."""
    shared, clock = Timekeeping(row, layout.sources), Clock(row, layout.clock)
    at = reading.t - Source(row, layout.sources, reading.source).skew
    gap, passed = at - clock.latest, evidence.time_passed(row, layout, timing, at, reading.received)
    if back_up:
        for i in range(layout.seen - layout.mean):
            row[layout.backup + i] = row[layout.mean + i]
        clock.readings, shared.leaper = 0, reading.source + 1
    _empty_queue(row, layout)
    if passed == gap:
        return 0
    _set_clock(row, layout, gap - passed)
    shared.countdown += CONFIRMED - 1  # One stray date raises no alarm.
    return CLOCK


@routine
def _set_skew(row: Floats, layout: Layout, timing: Timing, source: int, skew: float) -> None:
    """Give a sensor a skew. If most sensors now share it, move the stream's clock to theirs instead."""
    own, sharing = Source(row, layout.sources, source), 1
    own.skew, own.run = skew, 0
    within = min(2.0 * sources.off(timing), abs(skew) / 2.0)
    for k in range(1, sources.count(layout)):
        alike = abs(Source(row, layout.sources, k).skew - skew) <= within
        sharing += k != source and alike and sources.is_live(row, layout, k)
    if 2 * sharing <= 1 + sources.live_peers(row, layout, source):
        return
    for k in range(1, sources.count(layout)):
        peer = Source(row, layout.sources, k)
        peer.skew, peer.run = 0.0 if abs(peer.skew - skew) <= within else peer.skew - skew, 0
    _set_clock(row, layout, skew)
    backup_clock(row, layout).latest = np.nan
    if abs(skew) <= sources.reach(timing):  # A sensor that ran ahead had only dragged the stream along.
        shared = Timekeeping(row, layout.sources)
        shared.countdown = shared.moved = 0.0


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
    backup_clock(row, layout).latest = np.nan
    _empty_queue(row, layout)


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
    clock.readings += (
        1.0 if math.isnan(steps) else min(max(steps, 1.0 / (STALE * sources.count(layout))), 1.0)
    )
    if steps < 0.0:
        return 0.0, -steps
    steps = timing.first_step if math.isnan(steps) else min(steps, MOST_STEPS)
    clock.latest = at
    if whole:
        exact = steps + clock.remainder
        steps = float(math.floor(exact + 0.5))
        clock.remainder = exact - steps
    return steps, 0.0
