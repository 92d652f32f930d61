"""Where each part of a stream's state sits in its row of the bank, and the codes that the kernel reports."""

from typing import NamedTuple

from streamfilter.jit.fields import Fields


class Head(Fields):
    """The `head` section, which starts the row."""

    step: int
    """The readings so far."""
    time: float
    flags: int
    """The last reading's, and above them the stream's own alarms."""


class Scale(Fields):
    """The `scale` section: one over the factor on all variances has the distribution Ga(α, β)."""

    alpha: float
    beta: float


class Clock(Fields):
    """The `clock` section."""

    latest: float
    """The stream's time."""
    readings: float
    """Since the last leap, and one a step at most."""
    remainder: float
    """The part of a step that rounding to whole steps has left over."""


class Seen(Fields):
    """Each sensor's part of the `seen` section."""

    share: float
    """Its weight in the group's means: 0 until it has reported."""


LATE, SHIFT, CLOCK, REPEAT = 1, 2, 4, 8
"""Bits of a reading's flags, which are published."""
FLAG_NAMES = {LATE: "late", SHIFT: "shift", CLOCK: "clock", REPEAT: "repeat"}

RESTORED, SKEWED, CLOCK_MOVED = 1, 2, 4
"""Bits of a reading's notes, which the alarms and the smoother go by: a leap was taken back; the sensor's
clock is off; the stream's clock has moved lately."""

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
    lags: int
    zone: int
    """The offset from UTC at the stream's time, if its seasons follow local time."""
    clock: int
    seen: int
    seed: int
    conditions: int
    habits: int
    votes: int
    calibration: int
    adaptive: int
    pace: int
    backup: int
    """The estimate from before the last leap in time."""
    sources: int
    fingerprints: int
    reorder: int
    extra: int
    """From here on the row belongs to the bank's owner, and the kernel leaves it alone."""


def arrange(sizes: dict[str, int]) -> dict[str, slice]:
    """Lay sections end to end."""
    sections, start = {}, 0
    for name, size in sizes.items():
        sections[name] = slice(start, start + size)
        start += size
    return sections
