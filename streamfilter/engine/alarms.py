"""Alarms: what a person should look at, raised and cleared in turn from the filter's verdicts.

Open alarms are stored as bit masks by reason. A sensor's are in the `alarms` section. The stream's own share
a number with the last reading's flags, so that a stream that has no such section stores nothing more.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.row import (
    CLOCK_MOVED,
    DRIFT,
    FINE,
    FLAGS,
    MISFIT,
    NOISY,
    OUTLIER,
    RANGE,
    REPEAT,
    SKEWED,
    STUCK,
    VERDICT_NAMES,
    PerSensor,
)
from streamfilter.jit import Bytes, Floats, Ints, inline, kernel
from streamfilter.models import Model

Masks = NDArray[np.uint16]

SILENT, WRONG_CLOCK, POOR_FIT = 6, 7, 8
REASONS = VERDICT_NAMES | {SILENT: "silent", WRONG_CLOCK: "clock", POOR_FIT: "misfit"}
_FAULTS = sum(1 << verdict for verdict in VERDICT_NAMES)
_SEVERITY = np.array([(FINE, OUTLIER, NOISY, DRIFT, RANGE, STUCK).index(verdict) for verdict in range(6)])
"""A sensor has one fault at a time, and its alarm changes only to a graver one."""

_FLAG_BITS = 8
_MISFIT_BITS = _FLAG_BITS + 10
"""The head's FLAGS holds the flags, above them the mask, and above that the count towards `misfit`."""
MISFIT_READINGS = 20
"""`misfit` is raised when this many more readings have spoken for it than against, and cleared likewise."""

ARRIVAL, ARRIVAL_GAP, _SHARED = range(3)
"""The stream's part of the section: when its last reading arrived, and the usual time between two."""
OPEN, EVIDENCE, SKEWS, HEARD, HEARD_AT, GAP, _SIZE = range(7)
"""Each sensor's part: its open alarms; a fading count of its flagged values; how many of its readings in a
row had a skewed clock; and the step and time of its last report, and the usual steps between two."""
ALARMS = PerSensor(_SHARED, _SIZE)

FADING, RAISED, CLEARED = 0.9, 4.0, 1.0
"""Five flagged values in a row raise an alarm, as do two in five over time. About 20 good ones clear it."""
SKEWED_READINGS = 3.0
SILENT_GAPS, SILENT_SECONDS = 10.0, 30.0
"""Unless `silent_after` is set, silence lasts this many usual gaps, and at least this long."""
LONGER, SHORTER = 0.3, 0.02
"""A usual gap grows quickly and shrinks slowly, so that readings that come in bursts do not seem to stop."""


class Event(msgspec.Struct, frozen=True):
    stream: str
    model: str
    sensor: str | None
    step: int
    t: float | None
    event: str
    reason: str
    detail: str


class Change(NamedTuple):
    reading_index: int
    sensor: int | None
    reason: int
    raised: bool


def sections(model: Model) -> dict[str, Floats]:
    settings = model.settings
    needed = settings.is_watched() or settings.interval or settings.silent_after
    return {"alarms": np.zeros(ALARMS.size(model.width) if needed else 0)}


def last_flags(row: Floats) -> int:
    return int(row[FLAGS]) % (1 << _FLAG_BITS)


def open_alarms(bank: Bank, rows: Floats) -> Masks:
    """Return for each row a mask for each sensor, and last one for the whole stream."""
    masks = np.zeros((len(rows), len(bank.model.system.sensors.row) + 1), dtype=np.uint16)
    masks[:, -1] = rows[:, FLAGS] % (1 << _MISFIT_BITS) // (1 << _FLAG_BITS)
    if (section := rows[:, bank.sections["alarms"]]).size:
        masks[:, :-1] = section[:, _SHARED + OPEN :: _SIZE]
    return masks


def silence_limits(model: Model, bank: Bank, slots: Ints) -> Floats:
    """Return the seconds without a reading after which each stream is silent. Infinite where not known."""
    settings, section = model.settings, bank.sections["alarms"]
    if settings.silent_after or section.start == section.stop:
        return np.full(len(slots), settings.silent_after or math.inf)
    gaps = np.maximum(bank.rows[slots, section.start + ARRIVAL_GAP], settings.interval or 0.0)
    return np.where(gaps > 0, np.maximum(SILENT_GAPS * gaps, SILENT_SECONDS), math.inf)


def mark_silent(bank: Bank, slots: Ints) -> Ints:
    """Open the streams' `silent` alarms, and return the slots in which they were not open already."""
    bit = 1 << SILENT + _FLAG_BITS
    opened: Ints = slots[bank.rows[slots, FLAGS] // bit % 2 == 0]
    bank.rows[opened, FLAGS] += bit
    return opened


def update(
    model: Model, bank: Bank, slots: Ints, y: Floats, seen: Floats, out: Posteriors
) -> Iterator[Change]:
    """Take in accepted readings, which arrived at the times `seen`, and list the alarms that change."""
    section, n = bank.sections["alarms"], model.width
    sensors = n if section.stop > section.start else 0
    before, after = np.zeros((2, len(slots), sensors + 1), dtype=np.uint16)
    limit = model.settings.silent_after or 0.0
    if not _update(
        bank.rows,
        section.start,
        slots,
        y,
        seen,
        out.step,
        out.flags,
        out.notes,
        out.verdicts,
        limit,
        before,
        after,
    ):
        return iter(())
    return (
        Change(k, i if i < sensors else None, reason, raised)
        for k, i in np.argwhere(before != after).tolist()
        for raised, mask in (
            (False, int(before[k, i] & ~after[k, i])),
            (True, int(after[k, i] & ~before[k, i])),
        )
        for reason in REASONS
        if mask >> reason & 1
    )


@kernel
def _update(
    rows: Floats,
    at: int,
    slots: Ints,
    y: Floats,
    seen: Floats,
    steps: Floats,
    flags: Bytes,
    notes: Bytes,
    verdicts: Bytes,
    silent_after: float,
    before: Masks,
    after: Masks,
) -> bool:
    """Write the masks from before and after each reading, and return whether any differ."""
    n, changed = before.shape[1] - 1, False
    for k in range(len(slots)):
        row = rows[slots[k]]
        word = int(row[FLAGS])
        old, misfits = word % (1 << _MISFIT_BITS) >> _FLAG_BITS, word >> _MISFIT_BITS
        misfits = min(max(misfits + (1 if notes[k] & MISFIT else -1), 0), MISFIT_READINGS)
        new = 1 << POOR_FIT if misfits == MISFIT_READINGS or (misfits and old >> POOR_FIT & 1) else 0
        if notes[k] & CLOCK_MOVED:
            new |= 1 << WRONG_CLOCK
        row[FLAGS] = flags[k] | new << _FLAG_BITS | misfits << _MISFIT_BITS
        before[k, n], after[k, n] = old, new
        changed |= old != new
        if flags[k] & REPEAT:
            for i in range(n):
                row[at + _SHARED + i * _SIZE + HEARD] += row[at + _SHARED + i * _SIZE + HEARD] > 0.0
        elif n:
            _note_arrival(row[at:], seen[k])
            for i in range(n):
                own = row[at + _SHARED + i * _SIZE :]
                before[k, i] = own[OPEN]
                if math.isnan(y[k, i]):
                    own[OPEN] = before[k, i] | _is_silent(own, n, steps[k], seen[k], silent_after) << SILENT
                else:
                    _note_report(own, steps[k], seen[k], verdicts[k, i] if len(verdicts) else FINE, notes[k])
                after[k, i] = own[OPEN]
                changed |= before[k, i] != after[k, i]
    return changed


@inline
def _usual_gap(usual: float, gap: float) -> float:
    if usual <= 0.0:
        return gap
    return usual + (LONGER if gap > usual else SHORTER) * (min(gap, 2.0 * SILENT_GAPS * usual) - usual)


@inline
def _note_arrival(shared: Floats, now: float) -> None:
    if abs(now) < math.inf:
        if shared[ARRIVAL] and now > shared[ARRIVAL]:
            shared[ARRIVAL_GAP] = _usual_gap(shared[ARRIVAL_GAP], now - shared[ARRIVAL])
        shared[ARRIVAL] = now


@inline
def _is_silent(own: Floats, sensors: int, step: float, now: float, silent_after: float) -> int:
    """Tell whether a sensor is overdue while its stream goes on. One that has never reported is not."""
    missed = (step - own[HEARD]) / (own[GAP] if own[GAP] else sensors)
    overdue = not abs(now - own[HEARD_AT]) < (silent_after or SILENT_SECONDS)
    return int(
        own[HEARD] > 0.0 and overdue and missed >= (2.0 if silent_after and now == now else SILENT_GAPS)
    )


@inline
def _note_report(own: Floats, step: float, now: float, verdict: int, notes: int) -> None:
    if own[HEARD]:
        own[GAP] = _usual_gap(own[GAP], step - own[HEARD])
    own[HEARD], own[HEARD_AT] = step, now
    own[SKEWS] = own[SKEWS] + 1.0 if notes & SKEWED else 0.0
    own[EVIDENCE] = FADING * own[EVIDENCE] + (verdict != FINE)
    mask, fault = int(own[OPEN]) & _FAULTS, FINE
    for known in range(1, len(_SEVERITY)):
        fault = known if mask >> known & 1 else fault
    if verdict != FINE and verdict != OUTLIER and verdict != RANGE:  # These have lasted already.
        own[EVIDENCE] = max(own[EVIDENCE], RAISED)
    if own[EVIDENCE] >= RAISED and _SEVERITY[verdict] > _SEVERITY[fault]:
        mask = 1 << verdict
    elif own[EVIDENCE] < CLEARED:
        mask = 0
    own[OPEN] = mask | (own[SKEWS] >= SKEWED_READINGS) << WRONG_CLOCK
