"""Where each part of a stream's state sits in its row of the bank."""

from typing import NamedTuple

STEP, TIME, FLAGS = range(3)
"""The `head` section, which starts the row: readings so far, and the last one's time and flags."""

LATE, SHIFT, CLOCK = 1, 2, 4
"""Bits of a reading's flags."""

FINE, OUTLIER, STUCK = range(3)
"""Verdicts on a sensor's value."""

ACCEPTED, INFINITE, OVERFLOW, TOO_LATE, NO_TIME, FAILED = range(6)
"""What became of a reading."""


class Layout(NamedTuple):
    """The first column of each section. A section that a model does not need is empty."""

    mean: int
    factors: int
    """The lower triangle of the factored covariance, row by row."""
    scale: int
    """α and β."""
    lags: int
    clock: int
    backup: int
    """A second copy of the sections from `mean` to `clock`: see `clock.py`."""
    seen: int
    health: int
    seed: int
    extra: int
    """From here on the row belongs to the bank's owner, and the kernel leaves it alone."""


def arrange(sizes: dict[str, int]) -> dict[str, slice]:
    """Lay sections end to end."""
    sections, start = {}, 0
    for name, size in sizes.items():
        sections[name] = slice(start, start + size)
        start += size
    return sections
