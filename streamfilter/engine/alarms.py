"""The alarms that have been raised and not yet cleared, as bit masks by reason.

The kernel's state machine says which sensors are at fault, and this module keeps what has been published in
step with that. It adds the alarms that the kernel does not judge: `silent`, `clock` and `misfit`.

A sensor's mask is in the `alarms` section. The stream's own shares a number with the last reading's flags.
`high` and `low` are judged in `engine/levels`, and kept in the `levels` section.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.engine import silence
from streamfilter.engine.silence import Arrivals, Reports
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.row import CLOCK_MOVED, LATE, REPEAT, SKEWED, VERDICT_NAMES, Head
from streamfilter.filtering.sensors.accumulator import accumulate, time_of_value
from streamfilter.filtering.sensors.states import FAULTY, TRUSTED, has_alarm, next_state, signal_of
from streamfilter.jit import Floats, Ints, inline, kernel
from streamfilter.jit.fields import Fields
from streamfilter.jit.references import refer
from streamfilter.models import Model

Masks = NDArray[np.uint16]

SILENT, WRONG_CLOCK, POOR_FIT, HIGH, LOW = range(6, 11)
REASONS = VERDICT_NAMES | {
    SILENT: "silent",
    WRONG_CLOCK: "clock",
    POOR_FIT: "misfit",
    HIGH: "high",
    LOW: "low",
}
_FAULTS = sum(1 << reason for reason in (*VERDICT_NAMES, POOR_FIT))
_FLAG_BITS, _MASK_BITS = 8, 10
MISFIT_READINGS = 19.5
"""Without `alarm_after`, `misfit` takes more readings than this."""
SKEWED_READINGS = 3


class Misfit(Fields):
    """The start of the `episodes` section: the accumulator of the stream's `misfit`."""

    score: float
    time: float
    """Of its last reading."""


class Episodes(Fields, after=Misfit):
    """The times of the stream's own alarms, and then those of each sensor's. NaN is unknown."""

    raised: float
    """When the latest was raised. None is cleared at an earlier time."""
    fault: float
    """Since when the values have been at fault."""
    silent: float
    clock: float


class Sides(Fields):
    """The start of the `levels` section: whether each alarm is open, since when, and when it was raised."""

    high: bool
    high_since: float
    high_raised: float
    low: bool
    low_since: float
    low_raised: float

    @staticmethod
    def of(rows: Floats, section: int, reason: int) -> Floats:
        """View the three fields of HIGH or LOW."""
        first = section + 3 * (reason == LOW)
        return rows[..., first : first + 3]


class Event(msgspec.Struct, frozen=True):
    stream: str
    model: str
    sensor: str | None
    step: int
    t: float | None
    event: str
    reason: str
    detail: str
    since: float | None = None


class Alarm(NamedTuple):
    sensor: int | None
    reason: int
    since: float
    raised: float


class Change(NamedTuple):
    reading_index: int
    alarm: Alarm
    raised: bool


def sections(model: Model) -> dict[str, Floats]:
    settings = model.settings
    sensors = model.width if settings.is_watched() or settings.interval or settings.silent_after else 0
    episodes = np.append(0.0, np.full(Episodes.length(1 + sensors) - 1, np.nan))
    return {"alarms": np.zeros(Reports.length(sensors) if sensors else 0), "episodes": episodes}


def last_flags(row: Floats) -> int:
    return Head(row, 0).flags % (1 << _FLAG_BITS)


def _own_masks(rows: Floats) -> Floats:
    return Head.column(rows, 0, "flags") // (1 << _FLAG_BITS) % (1 << _MASK_BITS)


def has_episodes(bank: Bank, slots: Ints) -> NDArray[np.bool_]:
    """Tell for each slot whether its stream has an alarm of its own open, or a `misfit` on the way."""
    scores = Misfit.column(bank.rows, bank.sections["episodes"].start, "score")[slots]
    return np.asarray((scores > 0) | (_own_masks(bank.rows[slots, : Head.size]) > 0))


def open_alarms(bank: Bank, rows: Floats) -> Masks:
    """Return for each row a mask for each sensor, and last one for the whole stream."""
    masks = np.zeros((len(rows), len(bank.model.system.sensors.row) + 1), dtype=np.uint16)
    masks[:, -1] = _own_masks(rows)
    if (section := rows[:, bank.sections["alarms"]]).size:
        masks[:, :-1] = Reports.table(section)["open"]
    if (section := rows[:, bank.sections.get("levels", slice(0))]).size:
        for reason in (HIGH, LOW):
            masks[Sides.of(section, 0, reason)[:, 0] > 0, -1] |= 1 << reason
    return masks


def listed(parts: Mapping[str, Floats]) -> list[Alarm]:
    """List the open alarms of one stream, from the sections of its row."""
    reports, episodes = parts.get("alarms", np.zeros(0)), parts.get("episodes", np.zeros(0))
    own = Reports.table(reports)["open"].tolist() if len(reports) else []
    times = Episodes.table(episodes).tolist() if len(episodes) else []
    unknown = (math.nan,) * Episodes.size
    levels = parts.get("levels", np.zeros(0))
    sides = {reason: Sides.of(levels, 0, reason) for reason in (HIGH, LOW) if len(levels) >= Sides.size}
    return [Alarm(None, reason, side[1], side[2]) for reason, side in sides.items() if side[0] > 0] + [
        alarm
        for sensor, mask in (*enumerate(own), (-1, _own_masks(parts["head"])))
        if 0 < mask < 1 << _MASK_BITS
        for alarm in _alarms(sensor, int(mask), times[sensor + 1] if sensor + 1 < len(times) else unknown)
    ]


def _alarms(sensor: int, mask: int, times: tuple[float, ...]) -> Iterator[Alarm]:
    """`sensor` is -1 for the whole stream, and `times` are its `Episodes`."""
    own = Episodes(np.array([*[0.0] * Episodes.start, *times]), 0)
    for reason in REASONS:
        if mask >> reason & 1:
            since = {SILENT: own.silent, WRONG_CLOCK: own.clock}.get(reason, own.fault)
            yield Alarm(None if sensor < 0 else sensor, reason, since, own.raised)


def mark_silent(bank: Bank, slots: Ints, now: float) -> Ints:
    """Open the streams' `silent` alarms, and return which of them were not open already."""
    bit, flags = 1 << SILENT + _FLAG_BITS, Head.column(bank.rows, 0, "flags")
    new = np.flatnonzero(flags[slots] // bit % 2 == 0)
    for slot in slots[new].tolist():
        row = bank.rows[slot]
        own, flags[slot] = Episodes(row, bank.sections["episodes"].start), flags[slot] + bit
        own.raised, own.silent = np.fmax(own.raised, now), row[bank.sections["last_seen"].start]
    return new


class _Rules(NamedTuple):
    alarms: int
    episodes: int
    """Where those two sections start."""
    silent_after: float
    alarm_after: float


def update(
    model: Model, bank: Bank, slots: Ints, y: Floats, seen: Floats, out: Posteriors
) -> Iterator[Change]:
    """Take in accepted readings, which arrived at the times `seen`, and list the alarms that change."""
    settings, starts = model.settings, (bank.sections["alarms"].start, bank.sections["episodes"].start)
    sensors = model.width if bank.section("alarms").shape[1] else 0
    masks = np.zeros((len(slots), 1 + sensors, 2), dtype=np.uint16)
    times = np.empty((len(slots), 1 + sensors, Episodes.size))
    rules = _Rules(*starts, settings.silent_after or 0.0, settings.alarm_after or 0.0)
    news = _News(y, seen, out.t, out.step, out.flags, out.notes, out.faults, out.details, out.misfit)
    if _update(bank.rows, slots, rules, news, masks, times):
        for k, i in np.argwhere(masks[..., 0] != masks[..., 1]).tolist():
            before, after = masks[k, i].tolist()
            for raised, mask in ((False, before & ~after), (True, after & ~before)):
                yield from (Change(k, alarm, raised) for alarm in _alarms(i - 1, mask, times[k, i].tolist()))


class _News(NamedTuple):
    """What the alarms go by, for each reading: see `Posteriors`."""

    y: Floats
    seen: Floats
    t: Floats
    step: Floats
    flags: NDArray[np.uint8]
    notes: NDArray[np.uint8]
    faults: NDArray[np.uint8]
    details: Floats
    misfit: Floats


@kernel
def _update(rows: Floats, slots: Ints, rules: _Rules, given: _News, masks: Masks, times: Floats) -> bool:
    """Write the masks from before and after each reading, the stream's first, and return whether any differ.

    Where they do, write the `Episodes` too.
    """
    news, n, changed = refer(given), masks.shape[1] - 1, False
    for k in range(len(slots)):
        row = rows[slots[k]]
        head, repeat = Head(row, 0), news.flags[k] & REPEAT
        before = (head.flags >> _FLAG_BITS) % (1 << _MASK_BITS)
        after = _stream_mask(row, rules, news, k, before)
        head.flags = news.flags[k] | after << _FLAG_BITS
        changed |= _record(Episodes(row, rules.episodes), before, after, news.t[k], masks[k, 0], times[k, 0])
        if not (n or after or Misfit(row, rules.episodes).score):  # The section is then not stored.
            Episodes(row, rules.episodes).raised = Episodes(row, rules.episodes).fault = np.nan
        late = news.flags[k] & LATE  # One sensor's backlog is no sign that the others have missed a turn.
        if n and not (repeat or late):
            silence.note_arrival(Arrivals(row, rules.alarms), news.seen[k])
        for i in range(n):
            own, episodes = Reports(row, rules.alarms, i), Episodes(row, rules.episodes, 1 + i)
            if repeat or (late and math.isnan(news.y[k, i])):
                own.heard += own.heard > 0
                continue
            before, own.open = own.open, _sensor_mask(own, episodes, rules, news, k, i)
            changed |= _record(episodes, before, own.open, news.t[k], masks[k, 1 + i], times[k, 1 + i])
    return changed


@inline
def _record(own: Episodes, before: int, after: int, t: float, masks: Masks, times: Floats) -> bool:
    if before == after:
        return False
    masks[0], masks[1] = before, after
    times[0], times[1], times[2], times[3] = own.raised, own.fault, own.silent, own.clock
    if after & ~before:
        own.raised = np.fmax(own.raised, t) if before & after else t
    return True


@inline
def _stream_mask(row: Floats, rules: _Rules, news: _News, k: int, before: int) -> int:
    misfit, own, mask = Misfit(row, rules.episodes), Episodes(row, rules.episodes), before & _FAULTS
    if not news.flags[k] & REPEAT:
        now = news.seen[k] if math.isnan(news.t[k]) else news.t[k]
        dt = time_of_value(rules.alarm_after, now - misfit.time)
        misfit.time = now if rules.alarm_after else np.nan
        if not (misfit.score or mask):
            own.fault = now
        misfit.score = accumulate(misfit.score, news.misfit[k], dt, rules.alarm_after, MISFIT_READINGS)
        state = next_state(FAULTY if mask else TRUSTED, signal_of(news.misfit[k], misfit.score))
        mask = has_alarm(state) << POOR_FIT
    if news.notes[k] & CLOCK_MOVED:
        own.clock = own.clock if before >> WRONG_CLOCK & 1 else news.t[k]
        mask |= 1 << WRONG_CLOCK
    return mask


@inline
def _sensor_mask(own: Reports, episodes: Episodes, rules: _Rules, news: _News, k: int, i: int) -> int:
    if math.isnan(news.y[k, i]):
        if not silence.is_silent(own, news.y.shape[1], news.step[k], news.seen[k], rules.silent_after):
            return own.open
        episodes.silent = own.heard_at
        return own.open | 1 << SILENT
    silence.note_report(own, news.step[k], news.seen[k])
    own.skews = own.skews + 1 if news.notes[k] & SKEWED else 0
    episodes.clock = news.t[k] if own.skews == 1 else episodes.clock
    mask = own.open & _FAULTS if len(news.faults) and news.faults[k, i] else 0
    if len(news.faults) and news.faults[k, i] and not mask:
        mask, episodes.fault = 1 << news.faults[k, i], news.details[k, i, 2]
    return mask | (own.skews >= SKEWED_READINGS) << WRONG_CLOCK
