"""The events that tell of each change in the alarms of one model's streams."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from streamfilter.config.level_alarms import LevelAlarm
from streamfilter.engine import alarms
from streamfilter.engine.alarms import REASONS, SILENT, WRONG_CLOCK, Alarm, Change, Event
from streamfilter.engine.levels import LevelWatch
from streamfilter.engine.silence import SilenceWatch
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.row import DRIFT, NOISY, RANGE, STUCK, Head
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model


class EventSource:
    """`names` has each slot's stream, and `sensors` gives a slot's sensors."""

    def __init__(
        self,
        model: Model,
        bank: Bank,
        names: Sequence[str | None],
        sensors: Callable[[int], Sequence[str]],
        rules: Sequence[LevelAlarm],
    ) -> None:
        self._model, self._bank, self._names, self._sensors = model, bank, names, sensors
        self._silence = SilenceWatch(model, bank)
        self.levels = LevelWatch(model, bank, names, rules)

    def after(
        self, batch: Batch, values: Floats, seen: Floats, out: Posteriors
    ) -> Iterator[tuple[int, Event]]:
        """Update the alarms with accepted readings. Yields each event with the index of its cause."""
        self._silence.note(batch.slots)
        changes = [
            (change, _explain(self._model, change, values, out))
            for change in alarms.update(self._model, self._bank, batch.slots, batch.y, seen, out)
        ]
        for (k, alarm, raised), detail in changes + self.levels.update(batch, seen, out):
            slot = batch.slots[k]
            about = self._names[slot] or "", self._sensors(slot), out.step[k]
            yield k, self._event(*about, out.t[k], raised, alarm, detail)

    def check_silence(self, now: float) -> tuple[Ints, list[Event]]:
        """Raise the alarm of each stream that has had no reading for too long, and return their slots."""
        bank = self._bank
        quiet, heard = self._silence.check(now, len(self._names))
        new, events = alarms.mark_silent(bank, quiet, now), []
        for slot, last in zip(quiet[new].tolist(), heard[new].tolist(), strict=True):
            alarm = next(a for a in alarms.listed(bank.parts(bank.rows[slot])) if a[:2] == (None, SILENT))
            detail = f"no reading for {now - last:.0f} s"
            events.append(
                self._event(self._names[slot] or "", (), bank.steps[slot], now, True, alarm, detail)
            )
        return quiet[new], events

    def clearing(
        self, stream: str, parts: Mapping[str, Floats], sensors: Sequence[str], t: float | None, cause: str
    ) -> list[Event]:
        """Clear the alarms that are open in the sections of a row, at `t` or else at the row's own time."""
        head = Head(parts["head"], 0)
        return [
            self._event(stream, sensors, head.step, head.time if t is None else t, False, alarm, cause)
            for alarm in alarms.listed(parts)
        ]

    def _event(
        self,
        stream: str,
        sensors: Sequence[str],
        step: float,
        t: float,
        raised: bool,
        alarm: Alarm,
        detail: str,
    ) -> Event:
        t = t if raised else np.fmax(t, alarm.raised)
        since = np.fmin(alarm.since, t) if np.isfinite(alarm.since) else math.nan
        return Event(
            stream=stream,
            model=self._model.name,
            sensor=None if alarm.sensor is None else sensors[alarm.sensor],
            step=int(step),
            t=float(t) if np.isfinite(t) else None,
            event="raised" if raised else "cleared",
            reason=REASONS[alarm.reason],
            detail=detail,
            since=float(since) if np.isfinite(since) else None,
        )


def _explain(model: Model, change: Change, values: Floats, out: Posteriors) -> str:
    """Say in a few words why an alarm was raised. `values` are the readings' own, before any transform."""
    k, (i, reason, *_) = change.reading_index, change.alarm
    if not change.raised:
        return "reporting again" if reason == SILENT else "back to normal"
    if i is None:
        if reason == WRONG_CLOCK:
            return "the readings' clock has jumped; the stream carries on at the new time"
        return "the sensors disagree with each other or with the model, and none can be blamed"
    if reason in (SILENT, WRONG_CLOCK):
        return "has stopped reporting" if reason == SILENT else "its clock differs from its peers'"
    value, back = values[k, i], model.settings.untransformed
    if reason == DRIFT and np.isfinite(out.details[k, i, :2]).all():
        distance, usual, _ = out.details[k, i]
        peers = model.settings.transformed(values[k, i : i + 1]) - distance
        apart, within = value - back(peers)[0], (back(peers + usual) - back(peers))[0]
        side = "above" if apart > 0 else "below"
        limit = "the tolerance is" if model.settings.tolerance else "usually within"
        return f"reads {abs(apart):.3g} {side} the others; {limit} {within:.3g}"
    low, high = model.settings.range or (0, math.inf)
    return {
        STUCK: f"keeps reading {value:.6g}",
        NOISY: "scatters far more than it used to",
        RANGE: f"reads {value:.6g}, outside the range from {low:g} to {high:g}",
    }.get(reason, f"reads {value:.6g} where {back(out.forecast_mean[k, i : i + 1])[0]:.4g} was expected")
