"""What a reading's time says about the clocks: the events of the state machine in `clock.py`.

`observe` changes nothing. `count_behind` changes only the runs of late readings.
"""

import math
from typing import NamedTuple

from streamfilter.filtering.row import Clock, Head, Layout
from streamfilter.filtering.statespace.system import Timing
from streamfilter.filtering.timing import fingerprints, sources
from streamfilter.filtering.timing.sources import CONFIRMED, LEAP, OFF_STEPS, Source, Timekeeping
from streamfilter.jit import Floats, inline, routine

ON_TIME = 0
"""Neither a leap ahead, nor later than the tolerance."""
GAP = 1
"""A leap ahead, and the time may really have passed."""
JUMP = 2
"""A leap ahead, and it has not."""
SENSOR_OFF = 3
"""One sensor's clock differs from its peers'."""
LEAPER_OFF = 4
"""A sensor goes on from before a leap that only one other has made."""
BACK = 5
"""The time from before the last leap."""
BACK_AN_ERA = 6
"""The same, after a leap that no real gap explains."""
BEHIND = 7
"""Any other time that is later than the tolerance."""
UNCONFIRMED = 8
"""The run of readings that are behind does not show another clock, or not yet."""
OLD_CLOCK, NEW_CLOCK = 9, 10
"""It does: the one from before the last leap, or some other."""
EVENTS = 11

ERA, ERA_STEPS = 366 * 86400.0, 1000.0
"""A leap longer than both of these is no gap, but a clock being set."""
ALONE_STEPS = 20.0
"""For how long the other sensors must be known to have kept silent, before one alone can set the clock."""


class Arrival(NamedTuple):
    source: int
    t: float
    received: float
    """The Kafka timestamp, or NaN. It may be the time of sending, or only `t` again."""
    mark: int
    """The reading's fingerprint."""


@routine
def observe(row: Floats, layout: Layout, timing: Timing, reading: Arrival, can_go_back: bool) -> int:
    """Return the event that one reading makes. `can_go_back` says whether the last leap has a backup."""
    own, latest = Source(row, layout.sources, reading.source), Clock(row, layout.clock).latest
    at = reading.t - own.skew
    if at > latest + sources.reach(timing):
        if time_passed(row, layout, timing, at, reading.received) == at - latest:
            return GAP
        return SENSOR_OFF if sources.live_peers(row, layout, reading.source) else JUMP
    if not at < latest - timing.tolerance:
        return ON_TIME
    resumes = can_go_back and _resumes(row, layout, timing, at)
    leaper = Timekeeping(row, layout.sources).leaper - 1
    if resumes and reading.source and 0 < leaper != reading.source and leaper < sources.count(layout):
        return LEAPER_OFF
    if not own.heard and sources.live_peers(row, layout, reading.source):
        return SENSOR_OFF
    if resumes:
        return BACK_AN_ERA if latest - sources.backup_clock(row, layout).latest > ERA else BACK
    return BEHIND


@routine
def time_passed(row: Floats, layout: Layout, timing: Timing, at: float, received: float) -> float:
    """Return how much of a leap to `at` is real: all of it, unless there is evidence against that."""
    shared, gap = Timekeeping(row, layout.sources), at - Clock(row, layout.clock).latest
    waited = _waited(row, layout, received)
    if shared.paced >= CONFIRMED and abs(waited) < gap / 2.0:
        return max(waited, 0.0)
    if shared.moved < 0.0 and abs(gap + shared.moved) < min(sources.reach(timing), gap / 2.0):
        return max(gap + shared.moved, timing.interval)  # The clock is back where it was.
    if gap > max(ERA, ERA_STEPS * timing.interval) and Head(row, 0).step >= CONFIRMED:
        return timing.interval
    return gap


@routine
def count_behind(row: Floats, layout: Layout, timing: Timing, reading: Arrival, can_go_back: bool) -> int:
    """Add a reading that is later than the tolerance to the runs, and return the event that they now make."""
    if is_steadily_late(row, layout, timing, reading):
        return SENSOR_OFF
    _extend_run(row, layout, timing, reading)
    if not _shows_another_clock(row, layout, timing, reading):
        return UNCONFIRMED
    at = reading.t - Source(row, layout.sources, reading.source).skew
    return OLD_CLOCK if can_go_back and _resumes(row, layout, timing, at) else NEW_CLOCK


@routine
def is_steadily_late(row: Floats, layout: Layout, timing: Timing, reading: Arrival) -> bool:
    """Count a sensor's readings that lag by the same time, while its peers move the clock on."""
    if not reading.source:
        return False
    own, latest = Source(row, layout.sources, reading.source), Clock(row, layout.clock).latest
    lateness = latest - reading.t + own.skew
    if not lateness > min(sources.off(timing), timing.tolerance + timing.interval):
        own.run = 0
        return False
    if not own.run or abs(lateness - own.run_lag) > OFF_STEPS * timing.interval:
        own.run, own.run_lag, own.run_clock = 0, lateness, latest
    own.run += 1
    needed = CONFIRMED + (lateness <= timing.tolerance)
    return bool(own.run >= needed and latest - own.run_clock > (needed - 1.5) * timing.interval)


@routine
def _extend_run(row: Floats, layout: Layout, timing: Timing, reading: Arrival) -> None:
    run, own, t = Timekeeping(row, layout.sources), Source(row, layout.sources, reading.source), reading.t
    if not run.refused or not -timing.tolerance <= t - run.last <= sources.reach(timing):
        run.refused, run.first, run.speakers, run.resent = 0, t, reading.source + 1, 0
        run.received = reading.received if abs(reading.received) < math.inf else 0.0
    run.refused, run.last = run.refused + 1, t
    run.speakers *= run.speakers == reading.source + 1
    if Clock(row, layout.clock).latest - t < fingerprints.TABLE_STEPS * timing.interval:
        run.resent += fingerprints.is_remembered(row, layout, reading.mark, t, timing.interval)
    # A sensor that goes on from its own last reading has a backlog, unless it is the stream that has leapt.
    goes_on = reading.source and own.heard and -math.inf < own.newest < t and not run.leaper
    run.resent += bool(goes_on) and not _peers_have_stopped(row, layout, timing, reading)


@routine
def _shows_another_clock(row: Floats, layout: Layout, timing: Timing, reading: Arrival) -> bool:
    run, count = Timekeeping(row, layout.sources), sources.count(layout)
    span = reading.t - run.first
    rushed = run.paced >= CONFIRMED and run.received != 0.0 and reading.received - run.received < span / 2.0
    alone = run.speakers != 0 and sources.live_peers(row, layout, reading.source) > 0
    # A clock that is out by an era cannot be a batch sent again, so then it is enough to insist.
    plausible = Clock(row, layout.clock).latest - reading.t < ERA
    outvoted = (
        alone and plausible and not run.leaper and not _peers_have_stopped(row, layout, timing, reading)
    )
    if run.resent or rushed or outvoted:
        return bool(run.refused >= fingerprints.TABLE_STEPS * count * LEAP)  # Nothing locks a stream out.
    needed = ALONE_STEPS if alone else float(CONFIRMED)
    if _may_be_forgotten(row, layout, timing, reading):
        needed = fingerprints.TABLE_STEPS
    stopped = run.refused >= needed * (2 * count if reading.source else 1)
    return bool(stopped or (run.refused >= needed and span > (needed - 1.5) * timing.interval))


@inline
def _may_be_forgotten(row: Floats, layout: Layout, timing: Timing, reading: Arrival) -> bool:
    """Tell whether the run may be a batch sent again, which neither hashes nor Kafka timestamps can show.

    It is then older than the hashes, but hardly older than the stream, and its timestamps went back with it.
    """
    age = (Clock(row, layout.clock).latest - Timekeeping(row, layout.sources).first) / timing.interval
    went_back = _waited(row, layout, reading.received) < -timing.tolerance
    return bool(went_back and fingerprints.TABLE_STEPS <= age < 2.0 * Head(row, 0).step)


@inline
def _waited(row: Floats, layout: Layout, received: float) -> float:
    """Return the seconds since the stream's latest reading, by the Kafka timestamps."""
    return received - Timekeeping(row, layout.sources).lag - Clock(row, layout.clock).latest


@inline
def _peers_have_stopped(row: Floats, layout: Layout, timing: Timing, reading: Arrival) -> bool:
    """A reading's own time cannot show this: any number of them can be sent in a moment."""
    return _waited(row, layout, reading.received) > (ALONE_STEPS - 1.5) * timing.interval


@inline
def _resumes(row: Floats, layout: Layout, timing: Timing, at: float) -> bool:
    before = sources.backup_clock(row, layout).latest
    return before - timing.tolerance <= at and abs(at - before) < Clock(row, layout.clock).latest - at
