"""From a reading's time to a number of steps, in a way that a wrong clock cannot wreck.

A leap forward may be a real gap or a wrong date, and only later readings can tell. So the leap is taken,
and the state from before it is kept as a backup. If the next readings are nearer to the backup's time,
the stream goes back to it, as though the leap had never come.
"""

import math

from streamfilter.filtering.row import ACCEPTED, CLOCK, LATE, NO_TIME, TOO_LATE, Layout
from streamfilter.filtering.statespace.system import Timing
from streamfilter.jit import Floats, routine

READINGS, REMAINDER = 1, 2
"""The `clock` section: the latest time, the readings since the last leap, and the part of a step that
rounding to whole steps has left over."""

LEAP = 20.0
"""Steps beyond which a gap is a leap, unless the tolerance for late readings is longer."""
CONFIRMED = 3
"""Readings after which a leap is taken to be real."""
ERA = 366 * 86400.0
"""A leap longer than this can be taken back at any time: it is a clock that was set wrongly."""
MOST_STEPS = 1e15


@routine
def keep_time(row: Floats, layout: Layout, timing: Timing, whole: bool, t: float) -> tuple[int, int, float]:
    """Move the stream's clock to `t`. Returns the reading's status, its flags and the steps elapsed."""
    if not abs(t) < math.inf:
        return NO_TIME, 0, 0.0
    flags, clock = 0, layout.clock
    too_late = t < row[clock] - timing.tolerance
    if too_late or t > row[clock] + max(timing.tolerance, LEAP * timing.interval):
        if _belongs_to_backup(row, layout, timing, t):
            for i in range(layout.backup - layout.mean):
                row[layout.mean + i], row[layout.backup + i] = row[layout.backup + i], row[layout.mean + i]
            flags = CLOCK
        elif too_late:
            return TOO_LATE, 0, 0.0
        else:
            _back_up(row, layout)
    row[clock + READINGS] += 1.0
    if t < row[clock]:
        return ACCEPTED, flags | LATE, 0.0
    steps = (
        timing.first_step if math.isnan(row[clock]) else min((t - row[clock]) / timing.interval, MOST_STEPS)
    )
    row[clock] = t
    if whole:
        exact = steps + row[clock + REMAINDER]
        steps = float(math.floor(exact + 0.5))
        row[clock + REMAINDER] = exact - steps
    return ACCEPTED, flags, steps


@routine
def _belongs_to_backup(row: Floats, layout: Layout, timing: Timing, t: float) -> bool:
    backup_clock = layout.clock + layout.backup - layout.mean
    clock, readings = row[layout.clock], row[layout.clock + READINGS]
    other, other_readings = row[backup_clock], row[backup_clock + READINGS]
    if math.isnan(other):
        # The very first reading has nothing to vouch for its date.
        return bool(t < clock and readings == 1.0)
    if t < other - timing.tolerance or abs(t - other) >= abs(t - clock):
        return False
    if other > clock:
        return bool(other_readings > readings)
    return bool(readings < CONFIRMED or clock - other > ERA)


@routine
def _back_up(row: Floats, layout: Layout) -> None:
    """Keep the state before a leap, unless the backup is from just before another that is still in doubt."""
    size = layout.backup - layout.mean
    if row[layout.clock + READINGS] < CONFIRMED and row[layout.clock + size] < row[layout.clock]:
        return
    for i in range(size):
        row[layout.backup + i] = row[layout.mean + i]
    row[layout.clock + READINGS] = 0.0
