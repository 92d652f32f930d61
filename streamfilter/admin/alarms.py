"""The events for a change to stored states, so that alarms are still raised and cleared in turn."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from streamfilter.admin.store import Entry
from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.engine.alarms import REASONS, Event
from streamfilter.errors import StateError
from streamfilter.state.record import describe_state

_Alarm = tuple[Entry, str, str | None, str]
"""The state that has it open, and its model, sensor and reason."""


def alarm_changes(
    config: Config, before: Sequence[Entry], after: Sequence[Entry], cause: str, now: float | None
) -> list[tuple[Entry, Event]]:
    """List the events for replacing some states by others. Without a clock, each has its state's time."""
    old, new = (
        {(alarm[0].key, *alarm[1:]): alarm for alarm in _open_alarms(config, entries)}
        for entries in (before, after)
    )
    changes = []
    for event, these, those in (("cleared", old, new), ("raised", new, old)):
        for entry, model, sensor, reason in (alarm for key, alarm in these.items() if key not in those):
            about = describe_state(entry.value)
            t = about["t"] if now is None else now
            changes.append(
                (entry, Event(entry.stream, model, sensor, about["step"], t, event, reason, cause))
            )
    return changes


def _open_alarms(config: Config, entries: Sequence[Entry]) -> Iterator[_Alarm]:
    """A state that is damaged, or that no model fits, has none."""
    engine, by_name = Engine(config), {entry.key.decode(errors="replace"): entry for entry in entries}
    try:
        engine.restore((entry.key, entry.value) for entry in entries)
    except StateError:
        for entry in entries:
            with suppress(StateError):
                engine.restore([(entry.key, entry.value)])
    for streams in engine.models:
        masks = streams.alarms(slice(None))
        for slot, index in np.argwhere(masks).tolist():
            if (name := streams.names[slot]) is not None:
                sensor = (*engine.sensors(streams, slot), None)[index]
                for bit, reason in REASONS.items():
                    if masks[slot, index] >> bit & 1:
                        yield by_name[name], streams.model.name, sensor, reason
