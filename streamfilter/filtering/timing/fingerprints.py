"""Hashes of a stream's past readings, by which a reading that is sent again is known.

The `fingerprints` section holds a cursor, a ring with every recent reading, and a table with one reading
for each of many more steps. The ring proves a repeat. The table is only evidence that a run of old readings
is being resent, and does not come from a clock that was set back.
"""

import math

import numpy as np

from streamfilter.filtering.row import Layout
from streamfilter.jit import Floats, float_bits, inline, routine

BITS = 52
"""As many as a float holds exactly."""
RING_BITS, TABLE_BITS = 26, 13
RING_STEPS, MOST_IN_RING = 24, 1024
"""The ring holds this many readings for each sensor, up to a limit."""
TABLE_STEPS = 256
_TABLE, _RING = 1, 1 + TABLE_STEPS * TABLE_BITS // BITS


def section_size(sensors: int) -> int:
    return _RING + min(RING_STEPS * sensors, MOST_IN_RING) * RING_BITS // BITS


@inline
def mix(x: np.uint64) -> np.uint64:
    """Scramble bits with the SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@routine
def fingerprint(t: float, y: Floats, regressors: Floats) -> int:
    """Hash a reading's time, sensors, values and regressors. One with no values gives 0."""
    x, empty = mix(float_bits(t + 0.0)), True
    for i in range(len(y)):
        if not math.isnan(y[i]):
            x, empty = mix(mix(x + np.uint64(i + 1)) ^ float_bits(y[i] + 0.0)), False
    for regressor in regressors:
        x = x if math.isnan(regressor) else mix(x ^ float_bits(regressor + 0.0))
    return 0 if empty else int(x >> np.uint64(2)) | 1 << 61


@inline
def _short(mark: int, bits: int) -> int:
    """Cut a fingerprint down to fit a cell, where 0 means empty."""
    return mark % ((1 << bits) - 1) + 1


@inline
def _get(cells: Floats, index: int, bits: int) -> int:
    return int(cells[index // (BITS // bits)]) >> bits * (index % (BITS // bits)) & (1 << bits) - 1


@inline
def _put(cells: Floats, index: int, bits: int, value: int) -> None:
    change = (value - _get(cells, index, bits)) << bits * (index % (BITS // bits))
    cells[index // (BITS // bits)] += change


@inline
def _step_of(t: float, interval: float) -> int:
    return int((t // interval) % TABLE_STEPS) if abs(t / interval) < 1e18 else 0


@routine
def remember(row: Floats, layout: Layout, mark: int, t: float, previous: float, interval: float) -> None:
    """Keep a fingerprint. Of the readings in one step, the table takes one at random."""
    section = row[layout.fingerprints : layout.reorder]
    cursor = abs(int(section[0])) % ((len(section) - _RING) * (BITS // RING_BITS))
    _put(section[_RING:], cursor, RING_BITS, _short(mark, RING_BITS))
    section[0] = cursor + 1
    if t // interval != previous // interval or mark & 1 << 60:
        _put(section[_TABLE:], _step_of(t, interval), TABLE_BITS, _short(mark, TABLE_BITS))


@routine
def is_recent(row: Floats, layout: Layout, mark: int) -> bool:
    ring, short = row[layout.fingerprints + _RING : layout.reorder], _short(mark, RING_BITS)
    found = False
    for index in range(len(ring) * (BITS // RING_BITS)):
        found |= _get(ring, index, RING_BITS) == short
    return found


@routine
def is_remembered(row: Floats, layout: Layout, mark: int, t: float, interval: float) -> bool:
    table = row[layout.fingerprints + _TABLE :]
    return _get(table, _step_of(t, interval), TABLE_BITS) == _short(mark, TABLE_BITS)
