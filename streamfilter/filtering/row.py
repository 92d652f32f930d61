"""Where each part of a stream's state sits in its row of the bank, and the codes that the kernel reports."""

from typing import NamedTuple

STEP, TIME, FLAGS, HEAD_SIZE = range(4)
"""The `head` section, which starts the row: readings so far, and the last one's time and flags."""

LATEST, READINGS, REMAINDER, CLOCK_SIZE = range(4)
"""The `clock` section: the stream's time, the readings since the last leap (one a step at most), and the
part of a step that rounding to whole steps has left over."""

LATE, SHIFT, CLOCK, REPEAT = 1, 2, 4, 8
"""Bits of a reading's flags, which are published."""
FLAG_NAMES = {LATE: "late", SHIFT: "shift", CLOCK: "clock", REPEAT: "repeat"}

RESTORED, SKEWED, CLOCK_MOVED, MISFIT = 1, 2, 4, 8
"""Bits of a reading's notes, which the alarms and the smoother go by: a leap was taken back; the sensor's
clock is off; the stream's clock has moved lately; the model does not describe the readings."""

FINE, OUTLIER, STUCK, DRIFT, NOISY, RANGE = range(6)
"""Verdicts on a sensor's value."""
VERDICT_NAMES = {OUTLIER: "outlier", STUCK: "stuck", DRIFT: "drift", NOISY: "noisy", RANGE: "range"}

ACCEPTED, INFINITE, OVERFLOW, TOO_LATE, NO_TIME, FAILED = range(6)
"""What became of a reading."""


class Layout(NamedTuple):
    """The first column of each section. A section that a model does not need is empty.

    The sections from `mean` up to `seen` are the estimate. Those up to `backup` are all that a filter step
    changes. The rest decide when a reading is taken in.
    """

    mean: int
    factors: int
    """The lower triangle of the factored covariance, row by row."""
    scale: int
    """α and β."""
    lags: int
    zone: int
    """The offset from UTC at the stream's time, if its seasons follow local time."""
    clock: int
    seen: int
    health: int
    seed: int
    habits: int
    calibration: int
    adaptive: int
    backup: int
    """The estimate from before the last leap in time."""
    sources: int
    fingerprints: int
    reorder: int
    extra: int
    """From here on the row belongs to the bank's owner, and the kernel leaves it alone."""


class PerSensor(NamedTuple):
    """The shape of a section that holds a part for the whole stream, and then one for each sensor."""

    shared: int
    each: int

    def size(self, sensors: int) -> int:
        return self.shared + self.each * sensors


def arrange(sizes: dict[str, int]) -> dict[str, slice]:
    """Lay sections end to end."""
    sections, start = {}, 0
    for name, size in sizes.items():
        sections[name] = slice(start, start + size)
        start += size
    return sections
