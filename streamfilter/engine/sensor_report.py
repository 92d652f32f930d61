"""What the stored states say of each sensor: the maintenance round."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.engine import alarms
from streamfilter.engine.alarms import REASONS, SILENT
from streamfilter.engine.engine import Engine
from streamfilter.engine.silence import Reports
from streamfilter.engine.streams import ModelStreams
from streamfilter.filtering.forecast import forecast
from streamfilter.filtering.row import NOISY
from streamfilter.filtering.sensors.calibration import Line
from streamfilter.filtering.sensors.habits import KNOWN, Habits
from streamfilter.filtering.sensors.states import Condition
from streamfilter.jit import Floats, Ints
from streamfilter.jit.fields import Fields

_CHUNK = 1024
_NOISE_PER_ZIGZAG = math.sqrt(math.pi)
"""White noise has this many times the mean size of its reversals as its standard deviation."""


class SensorReport(NamedTuple):
    """None is unknown, or something that the model does not learn."""

    stream: str
    model: str
    sensor: str
    status: str
    """The reason of its open alarm; `suspect` while it is doubted without one; or `ok`."""
    since: float | None
    last_seen: float | None
    value: float | None
    offset: float | None
    gain: float | None
    distance: float | None
    noise: float | None
    kept_out: float | None


def sensor_reports(engine: Engine) -> list[SensorReport]:
    """Describe every sensor, worst first: the oldest alarms, then suspects, then by the share kept out."""

    def rank(one: SensorReport) -> tuple[object, ...]:
        urgency = {"ok": 2, "suspect": 1}.get(one.status, 0)
        return urgency, one.since or math.inf, -(one.kept_out or 0), one.stream, one.sensor

    reports: list[SensorReport] = []
    for streams in engine.models:
        slots = np.array(list(streams.slots.values()), dtype=np.int64)
        for start in range(0, len(slots), _CHUNK):
            reports += _reports(engine, streams, slots[start : start + _CHUNK])
    return sorted(reports, key=rank)


def _reports(engine: Engine, streams: ModelStreams, slots: Ints) -> Iterator[SensorReport]:
    bank, diagnostics = streams.bank, streams.diagnostics(slots)
    heard, doubted_since = (
        _field(streams, slots, "alarms", Reports, "heard"),
        _field(streams, slots, "conditions", Condition, "since"),
    )
    last_seen = np.where(heard > 0, _field(streams, slots, "alarms", Reports, "heard_at"), np.nan)
    if streams.model.width == 1:
        last_seen = np.where(np.isnan(heard), diagnostics.last_seen[:, None], last_seen)
    values, used = (_field(streams, slots, "habits", Habits, name) for name in ("values", "used"))
    with np.errstate(all="ignore"):
        kept_out = np.clip(1 - used / values, 0, 1)
        numbers = np.stack([last_seen, streams.latest_values(slots), *_learned(streams, slots), kept_out], -1)
    for k, slot in enumerate(slots.tolist()):
        held = alarms.listed(bank.parts(bank.rows[slot]))
        for i, sensor in enumerate(engine.sensors(streams, slot)):
            if streams.sensor_names is not None and not streams.sensor_names[slot][i]:
                continue
            own = [one for one in held if one.sensor == i or one[:2] == (None, SILENT)]
            status, since = "ok", math.nan
            if own:
                first = min(own, key=lambda one: (one.reason != SILENT, one.sensor is None))
                status, since = REASONS[first.reason], first.since
            elif diagnostics.suspect[k, i]:
                status, since = "suspect", doubted_since[k, i]
            known = (float(x) if math.isfinite(x) else None for x in (since, *numbers[k, i]))
            yield SensorReport(streams.names[slot] or "", streams.model.name, sensor, status, *known)


def _learned(streams: ModelStreams, slots: Ints) -> tuple[Floats, ...]:
    """Return each sensor's offset, gain, distance and noise, in the units that the filter works in."""
    canonical = streams.model.canonical
    count, gain, intercept, usual_level, distance = (
        _field(streams, slots, "calibration", Line, name)
        for name in ("count", "gain", "offset", "mean", "distance")
    )
    applied = bool(canonical.system.robustness.calibration.applied)
    offset = np.where(count > 0, intercept + gain * usual_level, np.nan)
    if "offset" in canonical.blocks:
        (now,) = forecast(streams.bank, streams.bank.rows[slots], [0])
        offset = applied * np.nan_to_num(offset) + now.mean[:, canonical.blocks["offset"]]
    zigzags, usual, recent = (
        _field(streams, slots, "habits", Habits, name) for name in ("zigzags", "usual_zigzag", "zigzag")
    )
    noisy = _field(streams, slots, "conditions", Condition, "verdict") == NOISY
    noise = np.where(zigzags > KNOWN, _NOISE_PER_ZIGZAG * np.where(noisy, recent, usual), np.nan)
    return offset, np.where(count > 0, 1 + gain, np.nan), np.where(count > 0, distance, np.nan), noise


def _field(streams: ModelStreams, slots: Ints, section: str, fields: type[Fields], name: str) -> Floats:
    """Read one field of every sensor, or NaN where the model lacks the section."""
    part = streams.bank.section(section)[slots]
    return fields.table(part)[name] if part.size else np.full((len(slots), streams.model.width), np.nan)
