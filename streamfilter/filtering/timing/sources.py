"""What a stream remembers of the clocks that date its readings, and the limits that they are held to.

A reading with one value of a group comes from that sensor's clock. Any other speaks for the whole stream.
"""

from streamfilter.filtering.row import Clock, Head, Layout
from streamfilter.filtering.statespace.system import Timing
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields

LEAP = 20.0
"""Steps beyond which a gap is a leap, unless the tolerance for late readings is longer."""
CONFIRMED = 3
"""Readings that must agree on another time."""
OFF_STEPS, OFF_SECONDS = 1.5, 30.0
"""A sensor's clock is off when it differs by more than both of these."""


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
    """How many of its readings are known to be old: sent again, or part of a sensor's backlog."""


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


@inline
def count(layout: Layout) -> int:
    return (layout.fingerprints - layout.sources - _SHARED) // _EACH


@inline
def backup_clock(row: Floats, layout: Layout) -> Clock:
    return Clock(row, layout.backup + layout.clock - layout.mean)


@inline
def reach(timing: Timing) -> float:
    """Return the seconds beyond which a gap is a leap."""
    return max(timing.tolerance, LEAP * timing.interval)


@inline
def off(timing: Timing) -> float:
    """Return the seconds beyond which a sensor's clock is off."""
    return max(OFF_STEPS * timing.interval, OFF_SECONDS)


@inline
def is_live(row: Floats, layout: Layout, source: int) -> bool:
    heard = Source(row, layout.sources, source).heard
    return bool(heard and Head(row, 0).step - heard < LEAP * count(layout))


@routine
def live_peers(row: Floats, layout: Layout, source: int) -> int:
    """Count the other sensors that have reported lately."""
    peers = 0
    for k in range(1, count(layout) if source else 0):
        peers += k != source and is_live(row, layout, k)
    return peers
