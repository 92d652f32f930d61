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
    MISFIT,
    NOISY,
    OUTLIER,
    RANGE,
    REPEAT,
    SKEWED,
    STUCK,
    VERDICT_NAMES,
    Head,
)
from streamfilter.jit import Bytes, Floats, Ints, inline, kernel
from streamfilter.jit.fields import Fields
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


class Arrivals(Fields):
    """The stream's part of the `alarms` section."""

    arrival: float
    """When its last reading arrived."""
    arrival_gap: float
    """The usual time between two."""


class Alarms(Fields, after=Arrivals):
    """Each sensor's part."""

    open: int
    evidence: float
    """A fading count of its flagged values."""
    skews: int
    """How many of its readings in a row had a skewed clock."""
    heard: int
    """The step of its last report."""
    heard_at: float
    gap: float
    """The usual steps between two reports."""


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
    return {"alarms": np.zeros(Alarms.length(model.width) if needed else 0)}


def last_flags(row: Floats) -> int:
    return Head(row, 0).flags % (1 << _FLAG_BITS)


def open_alarms(bank: Bank, rows: Floats) -> Masks:
    """Return for each row a mask for each sensor, and last one for the whole stream."""
    masks = np.zeros((len(rows), len(bank.model.system.sensors.row) + 1), dtype=np.uint16)
    masks[:, -1] = Head.column(rows, 0, "flags") % (1 << _MISFIT_BITS) // (1 << _FLAG_BITS)
    if (section := rows[:, bank.sections["alarms"]]).size:
        masks[:, :-1] = Alarms.table(section)["open"]
    return masks


def silence_limits(model: Model, bank: Bank, slots: Ints) -> Floats:
    """Return the seconds without a reading after which each stream is silent. Infinite where not known."""
    settings, section = model.settings, bank.sections["alarms"]
    if settings.silent_after or section.start == section.stop:
        return np.full(len(slots), settings.silent_after or math.inf)
    gaps = np.maximum(
        Arrivals.column(bank.rows, section.start, "arrival_gap")[slots], settings.interval or 0.0
    )
    return np.where(gaps > 0, np.maximum(SILENT_GAPS * gaps, SILENT_SECONDS), math.inf)


def mark_silent(bank: Bank, slots: Ints) -> Ints:
    """Open the streams' `silent` alarms, and return the slots in which they were not open already."""
    bit = 1 << SILENT + _FLAG_BITS
    opened: Ints = slots[Head.column(bank.rows, 0, "flags")[slots] // bit % 2 == 0]
    Head.column(bank.rows, 0, "flags")[opened] += bit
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
        word = Head(row, 0).flags
        old, misfits = word % (1 << _MISFIT_BITS) >> _FLAG_BITS, word >> _MISFIT_BITS
        misfits = min(max(misfits + (1 if notes[k] & MISFIT else -1), 0), MISFIT_READINGS)
        new = 1 << POOR_FIT if misfits == MISFIT_READINGS or (misfits and old >> POOR_FIT & 1) else 0
        if notes[k] & CLOCK_MOVED:
            new |= 1 << WRONG_CLOCK
        Head(row, 0).flags = flags[k] | new << _FLAG_BITS | misfits << _MISFIT_BITS
        before[k, n], after[k, n] = old, new
        changed |= old != new
        if flags[k] & REPEAT:
            for i in range(n):
                Alarms(row, at, i).heard += Alarms(row, at, i).heard > 0.0
        elif n:
            _note_arrival(Arrivals(row, at), seen[k])
            for i in range(n):
                own = Alarms(row, at, i)
                before[k, i] = own.open
                if math.isnan(y[k, i]):
                    own.open = before[k, i] | _is_silent(own, n, steps[k], seen[k], silent_after) << SILENT
                else:
                    _note_report(own, steps[k], seen[k], verdicts[k, i] if len(verdicts) else FINE, notes[k])
                after[k, i] = own.open
                changed |= before[k, i] != after[k, i]
    return changed


@inline
def _usual_gap(usual: float, gap: float) -> float:
    if usual <= 0.0:
        return gap
    return usual + (LONGER if gap > usual else SHORTER) * (min(gap, 2.0 * SILENT_GAPS * usual) - usual)


@inline
def _note_arrival(shared: Arrivals, now: float) -> None:
    if abs(now) < math.inf:
        if shared.arrival and now > shared.arrival:
            shared.arrival_gap = _usual_gap(shared.arrival_gap, now - shared.arrival)
        shared.arrival = now


@inline
def _is_silent(own: Alarms, sensors: int, step: float, now: float, silent_after: float) -> int:
    """Tell whether a sensor is overdue while its stream goes on. One that has never reported is not."""
    missed = (step - own.heard) / (own.gap if own.gap else sensors)
    overdue = not abs(now - own.heard_at) < (silent_after or SILENT_SECONDS)
    return int(
        own.heard > 0.0 and overdue and missed >= (2.0 if silent_after and now == now else SILENT_GAPS)
    )


@inline
def _note_report(own: Alarms, step: float, now: float, verdict: int, notes: int) -> None:
    if own.heard:
        own.gap = _usual_gap(own.gap, step - own.heard)
    own.heard, own.heard_at = int(step), now
    own.skews = own.skews + 1 if notes & SKEWED else 0
    own.evidence = FADING * own.evidence + (verdict != FINE)
    mask, fault = own.open & _FAULTS, FINE
    for known in range(1, len(_SEVERITY)):
        fault = known if mask >> known & 1 else fault
    if verdict != FINE and verdict != OUTLIER and verdict != RANGE:  # These have lasted already.
        own.evidence = max(own.evidence, RAISED)
    if own.evidence >= RAISED and _SEVERITY[verdict] > _SEVERITY[fault]:
        mask = 1 << verdict
    elif own.evidence < CLEARED:
        mask = 0
    own.open = mask | (own.skews >= SKEWED_READINGS) << WRONG_CLOCK
