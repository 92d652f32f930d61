"""Which of a worker's streams have their recent results kept."""

from collections.abc import Iterable

import numpy as np

from streamfilter.config.monitor import MetricsSettings
from streamfilter.engine import Engine, ModelStreams
from streamfilter.engine.streams import Accepted
from streamfilter.jit import Ints
from streamfilter.monitor.day import Days
from streamfilter.monitor.history import History, load_kernel

MOST_WATCHED = 8
"""Streams that keep their full history because someone has asked for it."""

_MOST_ALARMED = 64
"""Streams that are followed because they were the last to raise an alarm."""

_BUDGET = 16 * 2**20
"""Bytes of history for the others, in one worker."""


class Followed:
    """All of a small fleet. Of a large one, those named, listed on the status page, alarmed or asked for."""

    def __init__(self, settings: MetricsSettings) -> None:
        load_kernel()
        self.days = Days()
        self._settings = settings
        self._histories: dict[ModelStreams, History] = {}
        self._listed: set[str] = set()
        self._exported: frozenset[str] = frozenset()
        self._watched: dict[str, None] = {}
        self._alarmed: dict[str, None] = {}
        self._chosen_at: dict[ModelStreams, int] = {}
        """How many streams there were when a history's slots were last looked up."""

    def attach(self, engine: Engine) -> None:
        self._histories |= {streams: History(streams) for streams in engine.models}
        engine.observer = self._record

    def detach(self, engine: Engine) -> None:
        engine.observer = None
        for streams in engine.models:
            self._histories.pop(streams, None)
            self.days.drop(streams)
            self._chosen_at.pop(streams, None)

    def history(self, streams: ModelStreams) -> History:
        return self._histories[streams]

    def is_small(self) -> bool:
        return sum(len(streams.slots) for streams in self._histories) <= self._settings.levels

    def list(self, names: Iterable[str]) -> None:
        """Follow these streams in place of those that were listed before."""
        self._listed = set(names)
        self._chosen_at.clear()

    def export(self, names: Iterable[str]) -> None:
        """Follow the streams whose levels and readings are in the metrics."""
        if (exported := frozenset(names)) != self._exported:
            self._exported = exported
            self._chosen_at.clear()

    def watch(self, name: str) -> None:
        """Follow a stream in full, until `MOST_WATCHED` others have been asked for."""
        self._watched.pop(name, None)
        self._watched = dict.fromkeys([*self._watched, name][-MOST_WATCHED:])
        self._chosen_at.clear()

    def _record(self, streams: ModelStreams, accepted: Accepted) -> None:
        history = self._histories[streams]
        history.budget = _BUDGET // len(self._histories)
        small = self.is_small()
        if accepted.events:
            raised = [event.stream for _, event in accepted.events if event.event == "raised"]
            self._alarmed = dict.fromkeys([*self._alarmed, *raised][-_MOST_ALARMED:])
            self._chosen_at.pop(streams, None)
        if self._chosen_at.get(streams) != len(streams.slots) or small != (history.followed is None):
            self._chosen_at[streams] = len(streams.slots)
            history.in_full = _slots(streams, self._watched)
            wanted = (*self._settings.streams, *self._listed, *self._alarmed, *self._watched)
            history.followed = None if small else _slots(streams, (*wanted, *self._exported))
            self.days.want(
                streams, _slots(streams, (*self._settings.streams, *self._alarmed, *self._watched))
            )
        history.record(accepted)
        self.days.record(streams, accepted)


def _slots(streams: ModelStreams, names: Iterable[str]) -> Ints:
    return np.array([streams.slots[name] for name in names if name in streams.slots], dtype=np.int64)
