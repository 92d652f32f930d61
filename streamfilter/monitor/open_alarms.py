"""A stream's open alarms, with when each began and what is wrong. All of it comes from the stored row."""

from dataclasses import dataclass

import numpy as np

from streamfilter.engine import Engine, ModelStreams
from streamfilter.engine.alarms import REASONS, listed
from streamfilter.filtering.row import FINE
from streamfilter.filtering.sensors.states import Condition
from streamfilter.jit import Floats

_OF_A_STREAM = {
    "silent": "no readings are arriving",
    "clock": "the readings' clock has jumped; the stream carries on at the new time",
    "misfit": "the sensors disagree with each other or with the model, and none can be blamed",
    "high": "the level is above its limit, or is forecast to be",
    "low": "the level is below its limit, or is forecast to be",
}


@dataclass(frozen=True)
class OpenAlarm:
    stream: str
    model: str
    sensor: str | None
    """None if it is about the whole stream."""
    reason: str
    since: float
    """NaN if the readings have no time."""
    detail: str


def explained(engine: Engine, streams: ModelStreams, slot: int) -> list[OpenAlarm]:
    """List one stream's open alarms, starting with those about the whole stream."""
    parts = streams.bank.parts(streams.bank.rows[slot])
    if not (alarms := sorted(listed(parts), key=lambda alarm: alarm.sensor is not None)):
        return []
    names, values = engine.sensors(streams, slot), streams.latest_values(slice(slot, slot + 1))[0]
    peers = np.delete(values, [alarm.sensor for alarm in alarms if alarm.sensor is not None])
    peers = peers[np.isfinite(peers) & ("group" in streams.model.canonical.blocks)]
    others = float(np.median(peers)) if len(peers) else np.nan

    def detail(sensor: int | None, reason: str) -> str:
        if sensor is None:
            return _OF_A_STREAM.get(reason, reason)
        return _of_a_sensor(streams, parts["conditions"], sensor, reason, values[sensor], others)

    return [
        OpenAlarm(
            stream=streams.names[slot] or "",
            model=streams.model.name,
            sensor=None if alarm.sensor is None else names[alarm.sensor],
            reason=REASONS[alarm.reason],
            since=alarm.raised if alarm.raised < alarm.since else float(alarm.since),
            detail=detail(alarm.sensor, REASONS[alarm.reason]),
        )
        for alarm in alarms
    ]


def _of_a_sensor(
    streams: ModelStreams, conditions: Floats, sensor: int, reason: str, value: float, others: float
) -> str:
    """`value` is its last, and `others` the median of its healthy peers' last. Either may be NaN."""
    if reason == "clock":
        return "its clock differs from its peers'"
    if reason == "silent":
        return "has stopped reporting" + ("" if np.isnan(value) else f"; its last value was {value:.6g}")
    if np.isnan(value):
        low, high = streams.model.settings.range or (0, np.inf)
        return f"reads outside the range from {low:g} to {high:g}"
    if Condition(conditions, 0, sensor).verdict == FINE:
        return f"its last value, {value:.6g}, was good; the alarm clears if that lasts"
    if reason == "stuck":
        return f"keeps reading {value:.6g}"
    if reason == "noisy":
        return "scatters far more than it used to"
    if np.isnan(others):
        return f"reads {value:.6g}, far from what was expected"
    side = "above" if value > others else "below"
    return f"reads {value:.6g}, which is {abs(value - others):.3g} {side} the others"
