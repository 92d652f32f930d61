"""The events for a change to stored states, so that alarms are still raised and cleared in turn."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec
import numpy as np

from streamfilter.admin.store import Entry
from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.engine.alarms import Event
from streamfilter.errors import StateError


def alarm_changes(
    config: Config, before: Sequence[Entry], after: Sequence[Entry], cause: str, now: float | None
) -> list[tuple[Entry, Event]]:
    """List the events for replacing some states by others. Without a clock, each has its state's time."""
    old, new = (
        {
            (entry.key, own.model, own.sensor, own.reason): (entry, own)
            for entry, own in _open_alarms(config, entries, now)
        }
        for entries in (before, after)
    )
    return [
        (entry, msgspec.structs.replace(own, event=event, detail=cause))
        for event, these, those in (("cleared", old, new), ("raised", new, old))
        for key, (entry, own) in these.items()
        if key not in those
    ]


def _open_alarms(
    config: Config, entries: Sequence[Entry], now: float | None
) -> Iterator[tuple[Entry, Event]]:
    """Yield an event for each open alarm. A state that is damaged, or that no model fits, has none."""
    engine, by_name = Engine(config), {entry.key.decode(errors="replace"): entry for entry in entries}
    try:
        engine.restore((entry.key, entry.value) for entry in entries)
    except StateError:
        for entry in entries:
            with suppress(StateError):
                engine.restore([(entry.key, entry.value)])
    for streams in engine.models:
        for slot in np.flatnonzero(streams.alarms(slice(None)).any(axis=1)).tolist():
            if (name := streams.names[slot]) is not None:
                parts, sensors = streams.bank.parts(streams.bank.rows[slot]), engine.sensors(streams, slot)
                yield from (
                    (by_name[name], own) for own in streams.events.clearing(name, parts, sensors, now, "")
                )
