"""Changing one sensor's part of a stored state."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamfilter.admin.store import Entry, Selection
from streamfilter.config import Config
from streamfilter.engine import Engine
from streamfilter.errors import UsageError
from streamfilter.settings import suggestion


class SensorEdit(NamedTuple):
    """A sensor that was `replaced` is learned afresh. Any other is forgotten."""

    config: Config
    stream: str
    sensor: str
    replaced: bool

    @property
    def cause(self) -> str:
        return f"the sensor was {'accepted as replaced' if self.replaced else 'forgotten'}"

    def apply(self, entries: Iterable[Entry]) -> tuple[Entry, Entry]:
        """Return the stream's state as it is and as it should be."""
        entry, *others = Selection(frozenset([self.stream])).of(entries)
        if others:
            raise UsageError(
                f"the stream {self.stream!r} has a state on partitions {entry.partition} and "
                f"{others[0].partition}; remove one with `streamfilter state reset --partition`"
            )
        engine = Engine(self.config)
        engine.restore([(entry.key, entry.value)])
        engine.finish_restore()
        streams = next((streams for streams in engine.models if self.stream in streams.slots), None)
        if streams is None:
            raise UsageError(f"no model of the config fits the state of the stream {self.stream!r}")
        slot = streams.slots[self.stream]
        published = engine.sensors(streams, slot)
        if self.sensor not in published:
            taken = streams.sensor_names[slot] if streams.sensor_names is not None else published
            advice = suggestion(self.sensor, list(filter(None, taken)))
            raise UsageError(f"the stream {self.stream!r} has no sensor {self.sensor!r}; {advice}")
        edit = streams.accept_sensor if self.replaced else streams.forget_sensor
        edit(self.stream, streams.sensors(slot)[published.index(self.sensor)])
        ((_, value),) = streams.export(np.array([slot]))
        return entry, entry._replace(value=value)
