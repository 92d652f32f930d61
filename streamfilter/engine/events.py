"""The events that tell of each change in the alarms of one model's streams."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from streamfilter.engine import alarms
from streamfilter.engine.alarms import REASONS, SILENT, WRONG_CLOCK, Change, Event
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.row import DRIFT, NOISY, RANGE, STUCK, Head
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model


class EventSource:
    """`names` has each slot's stream, and `sensors` gives a slot's sensors."""

    def __init__(
        self, model: Model, bank: Bank, names: Sequence[str | None], sensors: Callable[[int], Sequence[str]]
    ) -> None:
        self._model, self._bank, self._names, self._sensors = model, bank, names, sensors
        self._heard = np.zeros(0)
        """By slot, the time of the first `check_silence` since the stream's last reading, or NaN."""

    def after(
        self, batch: Batch, values: Floats, seen: Floats, out: Posteriors
    ) -> Iterator[tuple[int, Event]]:
        """Update the alarms with accepted readings. Yields each event with the index of its cause."""
        self._heard[batch.slots[batch.slots < len(self._heard)]] = np.nan
        for change in alarms.update(self._model, self._bank, batch.slots, batch.y, seen, out):
            k, detail = change.reading_index, _explain(self._model, change, values, out)
            slot = batch.slots[k]
            sensor = None if change.sensor is None else self._sensors(slot)[change.sensor]
            yield k, self._event(slot, sensor, out.step[k], out.t[k], change.raised, change.reason, detail)

    def check_silence(self, now: float) -> tuple[Ints, list[Event]]:
        """Raise the alarm of each stream that has had no reading for too long, and return their slots."""
        bank, settings = self._bank, self._model.settings
        if bank.sections["alarms"].start == bank.sections["alarms"].stop:
            return np.arange(0), []
        heard = self._heard = np.append(self._heard, np.full(len(self._names) - len(self._heard), np.nan))
        heard[np.isnan(heard)] = now
        quiet = np.flatnonzero(now - heard >= min(alarms.SILENT_SECONDS, settings.silent_after or np.inf))
        quiet = quiet[now - heard[quiet] >= alarms.silence_limits(self._model, bank, quiet)]
        slots = alarms.mark_silent(bank, quiet[bank.steps[quiet] > 0])
        detail = "no reading for {:.0f} s".format
        return slots, [
            self._event(slot, None, bank.steps[slot], now, True, SILENT, detail(now - heard[slot]))
            for slot in slots.tolist()
        ]

    def at_expiry(self, slot: int, t: float, row: Floats, sensors: Sequence[str]) -> list[Event]:
        """Clear the alarms that are open in the last `row` of a stream that expires."""
        masks = alarms.open_alarms(self._bank, row[None])[0].tolist()
        return [
            self._event(slot, sensor, Head(row, 0).step, t, False, reason, "the stream expired")
            for sensor, mask in zip((*sensors, *[None] * len(masks)), masks, strict=False)
            for reason in REASONS
            if mask >> reason & 1
        ]

    def _event(
        self, slot: int, sensor: str | None, step: float, t: float, raised: bool, reason: int, detail: str
    ) -> Event:
        return Event(
            stream=self._names[slot] or "",
            model=self._model.name,
            sensor=sensor,
            step=int(step),
            t=float(t) if np.isfinite(t) else None,
            event="raised" if raised else "cleared",
            reason=REASONS[reason],
            detail=detail,
        )


def _explain(model: Model, change: Change, values: Floats, out: Posteriors) -> str:
    """Say in a few words why an alarm was raised. `values` are the readings' own, before any transform."""
    k, i = change.reading_index, change.sensor
    if not change.raised:
        return "reporting again" if change.reason == SILENT else "back to normal"
    if i is None:
        if change.reason == WRONG_CLOCK:
            return "the readings' clock has jumped; the stream carries on at the new time"
        return "the sensors disagree with each other or with the model, and none can be blamed"
    if change.reason in (SILENT, WRONG_CLOCK):
        return "has stopped reporting" if change.reason == SILENT else "its clock differs from its peers'"
    value, back = values[k, i], model.settings.untransformed
    if change.reason == DRIFT and np.isfinite(out.distance[k, i]).all():
        distance, usual = out.distance[k, i]
        peers = model.settings.transformed(values[k, i : i + 1]) - distance
        apart, within = value - back(peers)[0], (back(peers + usual) - back(peers))[0]
        side = "above" if apart > 0 else "below"
        return f"reads {abs(apart):.3g} {side} the others; usually within {within:.3g}"
    low, high = model.settings.range or (0, math.inf)
    return {
        STUCK: f"keeps reading {value:.6g}",
        NOISY: "scatters far more than it used to",
        RANGE: f"reads {value:.6g}, outside the range from {low:g} to {high:g}",
    }.get(
        change.reason, f"reads {value:.6g} where {back(out.forecast_mean[k, i : i + 1])[0]:.4g} was expected"
    )
