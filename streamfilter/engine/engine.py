"""The one engine behind the daemon and the file commands."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from streamfilter.config import Config
from streamfilter.engine import sensor_index
from streamfilter.engine.alarms import Event
from streamfilter.engine.counters import Counters
from streamfilter.engine.describe import describe_stream
from streamfilter.engine.from_readings import ErrorsByIndex
from streamfilter.engine.publish import Published, Publisher, encode_events, in_order
from streamfilter.engine.streams import Accepted, ModelStreams
from streamfilter.errors import ReadingError, StateError
from streamfilter.jit import Ints
from streamfilter.state.record import ShapeChanged, parse_state
from streamfilter.wire import columns
from streamfilter.wire.output.records import RecordEncoder, event_type, row_type
from streamfilter.wire.packed import Packed, pack_text
from streamfilter.wire.reading import DeadLetter, Decoded, Reading


class Result(NamedTuple):
    keys: Packed
    values: Packed
    record_index: Sequence[int]
    """For each posterior or row, the position of its record in the batch."""
    dead_letters: list[DeadLetter]
    counters: Counters
    events: list[Event]
    """`Engine.encode_events` makes records of them."""


class Advanced(NamedTuple):
    """A batch after the filter and before encoding. The parts' indices are among the decoded readings."""

    parts: list[tuple[ModelStreams, Accepted]]
    dead_letters: list[DeadLetter]
    counters: Counters
    events: list[Event]


class Engine:
    """The streams of one partition or file. What it returns does not depend on where batches are cut.

    A file command may give another `format` than the config's for the rows.
    """

    def __init__(self, config: Config, format: str | None = None) -> None:
        self.capacity = config.limits.streams
        self.models = [
            ModelStreams(
                model,
                by_name=config.names_sensors(model),
                id_bytes=config.limits.id_bytes,
                level_alarms=config.level_alarms,
            )
            for model in config.models.values()
        ]
        self.publishers = {p: Publisher(p.model, config, format) for p in self.models}
        self.observer: Callable[[ModelStreams, Accepted], None] | None = None
        """Is shown the readings that are taken in."""
        self.brief = config.output.layout == "rows"
        """Whether to work out only the moments that rows need."""
        self._config = config
        self._event_encoder = RecordEncoder(event_type(config.output), config.output.format)
        self._model_of: dict[str, int] = {}
        """Each stream's model, by its index, when there is more than one."""
        self._changed: dict[ModelStreams, list[Ints]] = {p: [] for p in self.models}
        self._deleted: set[str] = set()
        self._orphaned_states: dict[str, str | None] = {}
        """Stored streams that no model matches (None), or whose model has changed shape (the difference)."""
        self._lost: dict[str, tuple[ModelStreams, list[Event]]] = {}
        """By stream, the events that clear the stored alarms which a changed config has no place for."""

    def __len__(self) -> int:
        return sum(len(p.slots) for p in self.models) + len(self._orphaned_states)

    def __contains__(self, name: str) -> bool:
        return self._holder(name) is not None

    def streams(self) -> Iterator[str]:
        return chain.from_iterable(p.slots for p in self.models)

    def process(self, decoded: Decoded) -> Result:
        advanced = self.advance(decoded)
        keys, values, reading_index = self.publish(decoded, advanced)
        record_index = decoded.record_index
        if not np.array_equal(reading_index, np.arange(len(record_index))):
            record_index = list(map(record_index.__getitem__, reading_index.tolist()))
        return Result(keys, values, record_index, advanced.dead_letters, advanced.counters, advanced.events)

    def publish(self, decoded: Decoded, advanced: Advanced) -> Published:
        """Encode a batch's posteriors or rows, in the order of its readings."""
        parts = []
        for streams, (own, batch, out, sensor_names, _) in advanced.parts:
            names = columns.names(columns.take(decoded.readings, own), "stream")
            keys = pack_text(names.values)[names.codes]
            part = self.publishers[streams].publish(streams.bank, keys, batch, out, sensor_names)
            parts.append(part._replace(reading_index=own[part.reading_index]))
        return in_order(parts)

    def encode_events(self, events: Sequence[Event]) -> tuple[Packed, Packed]:
        """Return the keys and values of the events' records, in `output.format`."""
        return encode_events(events, self._event_encoder)

    def advance(self, decoded: Decoded) -> Advanced:
        output, counters = self._config.output, Counters(skipped=decoded.skipped)
        letters = {letter.position: ("", letter) for letter in decoded.dead_letters}
        parts: list[tuple[ModelStreams, Accepted]] = []
        events: list[tuple[int, Event]] = []

        def refuse(model: str, reading_index: Ints, errors: ErrorsByIndex) -> None:
            for k in sorted(errors):
                position = decoded.record_index[reading_index[k]]
                letters.setdefault(position, (model, DeadLetter(position, errors[k].reason, str(errors[k]))))

        for publisher in self.publishers.values() if decoded.value_column else ():
            publisher.use_column(decoded.value_column)
        lost = self._take_lost()
        options = {"cov": output.covariance == "full", "states": bool(output.horizons), "brief": self.brief}
        for stretch in self._stretches(decoded.readings):
            unrouted: ErrorsByIndex = {}
            for streams, own, slots in self._route(columns.take(decoded.readings, stretch), unrouted):
                reading_index, name = stretch[own], streams.model.name
                readings = columns.take(decoded.readings, reading_index)
                refused: ErrorsByIndex = {}
                for accepted in streams.advance(readings, slots, refused, counters.of(name), **options):
                    index = reading_index[accepted.reading_index]
                    parts.append((streams, accepted._replace(reading_index=index)))
                    events += [
                        (index[k], self.publishers[streams].named(event)) for k, event in accepted.events
                    ]
                    if self.observer:
                        self.observer(streams, accepted)
                    self._changed[streams].append(accepted.batch.slots)
                if refused:
                    refuse(name, reading_index, refused)
                    self._after_refusals(streams, slots, refused)
            refuse("", stretch, unrouted)
        counters.dead_letters.update((model, letter.reason) for model, letter in letters.values())
        ordered = lost + [event for _, event in sorted(events, key=lambda pair: pair[0])]
        return Advanced(parts, [letters[position][1] for position in sorted(letters)], counters, ordered)

    def _stretches(self, readings: Sequence[Reading]) -> Iterator[Ints]:
        """Cut a batch before each new stream that has room only if an earlier new one comes to nothing."""
        start = 0
        while 0 < (room := self.capacity - len(self)) < len(readings) - start:
            names = columns.parts(readings, "stream")
            new: set[str] = set()
            for stop in range(start, len(readings)):
                if names[stop] not in self:
                    new.add(names[stop])
                    if len(new) > room:
                        break
            else:
                break
            yield np.arange(start, stop)
            start = stop
        yield np.arange(start, len(readings))

    def _after_refusals(self, streams: ModelStreams, slots: Ints, refused: ErrorsByIndex) -> None:
        """Store what late readings have shown of a clock, and drop the streams that never began."""
        self._changed[streams].append(
            slots[[k for k, error in refused.items() if error.reason == "too_late"]]
        )
        for slot in np.unique(slots[list(refused)]).tolist():
            if streams.bank.steps[slot] == 0:
                self._remove(streams.names[slot] or "")

    def changed_bytes(self) -> int:
        """Return an upper bound on the size of the states that `take_states` would give."""
        return sum(
            min(sum(map(len, changed)), len(streams.slots)) * streams.bank.blank.nbytes
            for streams, changed in self._changed.items()
        )

    def take_states(self) -> list[tuple[bytes, bytes | None]]:
        """Return the states that have changed since the last call, by key. None is a stream that has gone."""
        states: list[tuple[bytes, bytes | None]] = [
            (n.encode(), None) for n in sorted(self._deleted) if n not in self
        ]
        self._deleted.clear()
        for streams, changed in self._changed.items():
            if changed:
                slots = np.unique(np.concatenate(changed))
                states += streams.export(slots[streams.bank.steps[slots] > 0])
                changed.clear()
        return states

    def discard_changes(self) -> None:
        """Forget which states have changed, for a driver that stores none."""
        self._deleted.clear()
        for changed in self._changed.values():
            changed.clear()

    def restore(self, states: Iterable[tuple[bytes, bytes | None]]) -> None:
        """Load stored states; a later one replaces an earlier. Call `finish_restore` after the last."""
        found: dict[int, dict[str, bytes]] = {}
        for key, value in dict(states).items():
            name = key.decode(errors="replace")
            self._lost.pop(name, None)
            if self._orphaned_states or value is None:
                self._orphaned_states.pop(name, None)
                self._remove(name)
            if value is not None:
                found.setdefault(self._match(name), {})[name] = value
        for home, values in found.items():
            rest = values if home < 0 else self.models[home].load_current(values)
            for name, value in rest.items():
                self._restore_one(home, name, value)
            if home >= 0 and len(self.models) > 1:
                self._model_of.update(zip(values.keys() & self.models[home].slots.keys(), repeat(home)))

    def finish_restore(self) -> None:
        """Refuse states that their model no longer fits, unless it says to start them again."""
        changed = {name: difference for name, difference in self._orphaned_states.items() if difference}
        for name, difference in changed.items():
            model = self.models[self._match(name)].model
            if model.settings.on_shape_change != "reset":
                raise StateError(
                    f"the stored state of stream {name!r} does not fit models.{model.name}, whose shape has "
                    f"changed: {difference}. Restore the old settings, or set "
                    'on_shape_change = "reset" in that model to start its streams afresh'
                )
        self._deleted.update(changed)
        self._orphaned_states = {name: None for name in self._orphaned_states if name not in changed}

    def check_silence(self, now: float) -> list[Event]:
        """Raise the `silent` alarm of the streams that have had no reading for too long.

        Call it every few seconds while there is no backlog: silence is timed from one call to another.
        """
        events = self._take_lost()
        for streams in self.models:
            slots, raised = streams.events.check_silence(now)
            self._changed[streams] += [slots] if raised else []
            events += raised
        return events

    def expire(self, now: float) -> list[Event]:
        """Drop the streams that have been idle for `expire_after`, and clear their alarms."""
        events = self._take_lost()
        for streams in self.models:
            for name in streams.idle(now):
                slot = streams.slots[name]
                events += streams.clearing(slot, now, streams.bank.rows[slot], self.sensors(streams, slot))
                self._remove(name)
                self._deleted.add(name)
        return events

    def _take_lost(self) -> list[Event]:
        events: list[Event] = []
        for name, (streams, own) in sorted(self._lost.items()):
            events += map(self.publishers[streams].named, own)
            if name in streams.slots:
                self._changed[streams].append(np.array([streams.slots[name]]))
        self._lost.clear()
        return events

    def latest(self, name: str, steps: int = 0) -> dict[str, Any] | None:
        """Describe a stream's state now, with forecasts for the next `steps`."""
        streams = self._holder(name)
        return None if streams is None else describe_stream(streams, name, steps)

    def sensors(self, streams: ModelStreams, slot: int) -> tuple[str, ...]:
        """Name a stream's sensors as its rows and events do."""
        if streams.sensor_names is None:
            return self.publishers[streams].rows.sensors(streams.names[slot] or "")
        return streams.sensors(slot)

    def _route(
        self, readings: Sequence[Reading], unrouted: ErrorsByIndex
    ) -> Iterator[tuple[ModelStreams, Ints, Ints]]:
        """Yield each model's readings, by their indices, and their streams' slots."""
        names = columns.names(readings, "stream")
        single = len(self.models) == 1
        known = self.models[0].slots if single else self._model_of
        found = _look_up(known, names)
        if len(unknown := np.flatnonzero(found < 0)):
            new = names.take(unknown)
            errors = self._start(dict.fromkeys(new.listed))
            found[unknown] = _look_up(known, new)
            unrouted.update((k, errors[names.listed[k]]) for k in np.flatnonzero(found < 0).tolist())
        if single:
            yield self.models[0], np.flatnonzero(found >= 0), found[found >= 0]
            return
        for home in np.unique(found[found >= 0]).tolist():
            streams, reading_index = self.models[home], np.flatnonzero(found == home)
            yield streams, reading_index, _look_up(streams.slots, names.take(reading_index))

    def _start(self, names: Iterable[str]) -> dict[str, ReadingError]:
        """Start new streams, and say why for those that cannot be."""
        errors, room = {}, self.capacity - len(self)
        joining: dict[int, list[str]] = {}
        for name in names:
            try:
                sensor_index.check_id("stream", name, self._config.limits.id_bytes)
                if (home := self._match(name)) < 0:
                    raise ReadingError("unmatched_stream", f"no model's `streams` matches {name!r}")
                if room <= 0:
                    raise ReadingError(
                        "too_many_streams", "this worker holds as many streams as limits.streams allows"
                    )
            except ReadingError as error:
                errors[name] = error
            else:
                joining.setdefault(home, []).append(name)
                room -= 1
        for home, own in joining.items():
            self.models[home].add(own)
            if len(self.models) > 1:
                self._model_of.update(zip(own, repeat(home)))
        return errors

    def _match(self, name: str) -> int:
        for home, streams in enumerate(self.models):
            if streams.model.matches(name):
                return home
        return -1

    def _holder(self, name: str) -> ModelStreams | None:
        streams = self.models[self._model_of.get(name, 0)]
        return streams if name in streams.slots else None

    def _remove(self, name: str) -> None:
        if streams := self._holder(name):
            streams.remove(name)
            self._model_of.pop(name, None)

    def _restore_one(self, home: int, name: str, value: bytes) -> None:
        cause = "the config no longer watches this"
        try:
            state = parse_state(value)
            if home < 0:
                self._orphaned_states[name] = None
                return
            self.models[home].load(name, state)
        except ShapeChanged as error:
            self._remove(name)
            self._orphaned_states[name], cause = str(error), "the stream was reset, as its model has changed"
        except StateError as error:
            raise StateError(f"stream {name!r}: {error}") from None
        if lost := self.models[home].lost_alarms(name, state, cause):
            self._lost[name] = self.models[home], lost


def _look_up(known: dict[str, int], names: columns.Names) -> Ints:
    return np.fromiter(map(known.get, names.values, repeat(-1)), np.int64, len(names.values))[names.codes]


def warm_up(config: Config) -> None:
    """Load the kernels, or compile them if this is the first run."""
    engine = Engine(config)
    RecordEncoder(row_type(config.output), config.output.format).load_kernels()
    for streams, publisher in engine.publishers.items():
        slots = streams.add(["warm-up"])
        reading = Reading("warm-up", t=0.0)
        for _, batch, out, sensor_names, _ in streams.advance(
            [reading],
            slots,
            {},
            Counters().of(""),
            cov=config.output.covariance == "full",
            states=bool(config.output.horizons),
        ):
            publisher.publish(streams.bank, pack_text([""]), batch, out, sensor_names)
        streams.diagnostics(slots)
