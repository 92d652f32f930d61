"""All the streams of one model: their names, their rows in a bank, and their sensors."""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.config.level_alarms import LevelAlarm
from streamfilter.engine import alarms, diagnostics, levels, sensor_edits, sensor_index, totals
from streamfilter.engine.alarms import Event, Masks
from streamfilter.engine.counters import ModelCounters
from streamfilter.engine.events import EventSource
from streamfilter.engine.from_readings import ErrorsByIndex, gather
from streamfilter.errors import ReadingError, UsageError
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import NO_VECTOR, Batch, Posteriors
from streamfilter.filtering.row import ACCEPTED, INFINITE, NO_TIME, OVERFLOW, RANGE, TOO_LATE
from streamfilter.filtering.sensors.habits import Habits
from streamfilter.filtering.sensors.states import Condition
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.settings import suggestion
from streamfilter.state.record import StateCodec, StoredState
from streamfilter.wire import columns
from streamfilter.wire.reading import Reading

SensorNames = tuple[str, ...]

_FAILURES = {
    INFINITE: ("infinite", "the reading holds an infinity"),
    OVERFLOW: (
        "overflow",
        "the reading is so large, or so far from its forecast, that the filter would overflow",
    ),
    TOO_LATE: (
        "too_late",
        "the reading is older than its stream's latest by more than late_tolerance",
    ),
    NO_TIME: ("no_time", "the reading has no time, and its model has an interval"),
}


def failures(out: Posteriors, problems: Sequence[str] = ()) -> ErrorsByIndex:
    """Say why the kernel refused readings. `problems` is the bank's account of the functions that failed."""
    details = iter(problems)
    return {
        i: ReadingError(*_FAILURES.get(out.status[i]) or ("function_failed", next(details, "f or h failed")))
        for i in np.flatnonzero(out.status).tolist()
    }


class Accepted(NamedTuple):
    """Readings that were taken in, and what came of them."""

    reading_index: Ints
    """Among the readings given."""
    batch: Batch
    out: Posteriors
    sensor_names: list[SensorNames] | None
    events: list[tuple[int, Event]]
    """Each with the index, among these readings, of the one that caused it."""

    @property
    def values(self) -> Floats:
        """The values as they came, before any transform."""
        return self.batch.untransformed if len(self.batch.untransformed) else self.batch.y


class ModelStreams:
    """The streams of one model. With `by_name`, a count of sensors makes slots for names as they appear."""

    def __init__(
        self,
        model: Model,
        *,
        by_name: bool = False,
        id_bytes: int = 512,
        level_alarms: Sequence[LevelAlarm] = (),
    ) -> None:
        self.model = model
        rules = levels.rules_of(model, level_alarms)
        self.bank = Bank(
            model.canonical,
            extra=diagnostics.sections(model.width)
            | alarms.sections(model)
            | totals.sections(model)
            | levels.sections(rules),
        )
        self.codec = StateCodec(model, self.bank, alarms.has_episodes)
        self.names: list[str | None] = []
        """By slot. None is a free slot."""
        self.slots: dict[str, int] = {}
        self._free: list[int] = []
        self._id_bytes = id_bytes
        self.arrived_between: tuple[float, float] | None = None
        """From a driver with a clock: between when, or 0, and when the next readings reached Kafka."""
        numbered = by_name and isinstance(model.settings.sensors, int)
        self._initial_sensors = (sensor_index.VACANT,) * model.width if numbered else model.sensors
        self.sensor_names: list[SensorNames] | None = [] if numbered or not model.sensors else None
        """By slot, where sensors are admitted as they appear."""
        self.events = EventSource(model, self.bank, self.names, self.sensors, rules)

    def sensors(self, slot: int) -> SensorNames:
        return tuple(name or f"({index})" for index, name in enumerate(self._sensors_of(slot)))

    def diagnostics(self, slots: slice | Ints) -> diagnostics.Diagnostics:
        if isinstance(slots, slice):
            slots = slice(*slots.indices(len(self.names)))
        return diagnostics.summarise(self.bank, slots)

    def alarms(self, slots: slice | Ints) -> Masks:
        """Return the open alarms as bit masks by reason: one for each sensor, and last the whole stream's."""
        return alarms.open_alarms(self.bank, self.bank.rows[: len(self.names)][slots])

    def latest_values(self, slots: slice | Ints) -> Floats:
        """Return each sensor's last value. NaN if it was out of `range`, or sensors are not watched."""
        habits, conditions = (
            self.bank.section(name)[: len(self.names)][slots] for name in ("habits", "conditions")
        )
        if not habits.size:
            return np.full((len(habits), self.model.width), np.nan)
        known = (Habits.table(habits)["values"] > 0) & (Condition.table(conditions)["verdict"] != RANGE)
        return self.model.settings.untransformed(np.where(known, Habits.table(habits)["value"], np.nan))

    def clearing(self, slot: int, t: float, row: Floats, sensors: SensorNames) -> list[Event]:
        """Clear the alarms in the last `row` of a stream that expires."""
        return self.events.clearing(
            self.names[slot] or "", self.bank.parts(row), sensors, t, "the stream expired"
        )

    def lost_alarms(self, name: str, state: StoredState, cause: str) -> list[Event]:
        """Clear the alarms of a stored state that the stream, as it is now, does not hold."""
        parts, count = state.parts(), state.sections.get("alarms", 0)
        numbers = self.model.sensors if len(self.model.sensors) == 1 else ()
        sensors = state.sensors or (*numbers, *map(str, range(len(numbers), count)))
        events = self.events.clearing(
            name, parts, (*sensors, *map(str, range(len(sensors), count))), None, cause
        )
        if events and (slot := self.slots.get(name)) is not None:
            held = self.clearing(slot, 0.0, self.bank.rows[slot], self.sensors(slot))
            return [
                one for one in events if (one.sensor, one.reason) not in {(e.sensor, e.reason) for e in held}
            ]
        return events

    def accept_sensor(self, stream: str, sensor: str) -> None:
        """Learn afresh the calibration of a sensor that was replaced, and keep the rest of its stream."""
        slot, index = self._find_sensor(stream, sensor)
        system = self.bank.model.system
        if not (system.inputs.shares or system.robustness.calibration.applied or system.robustness.gate):
            raise UsageError(
                f"models.{self.model.name} learns nothing of its sensors, so there is nothing to accept"
            )
        sensor_edits.forget(self.bank, self.bank.rows[slot], index, replaced=True)

    def forget_sensor(self, stream: str, sensor: str) -> None:
        """Erase a sensor and its alarms from a stream. Where sensors are admitted, its slot becomes free."""
        slot, index = self._find_sensor(stream, sensor)
        sensor_edits.forget(self.bank, self.bank.rows[slot], index, replaced=False)
        self._set_sensors(
            slot, tuple(sensor_index.VACANT if name == sensor else name for name in self._sensors_of(slot))
        )

    def _find_sensor(self, stream: str, sensor: str) -> tuple[int, int]:
        if stream not in self.slots:
            raise UsageError(f"there is no stream {stream!r}")
        names = self._sensors_of(self.slots[stream])
        if sensor not in sensor_index.indices(names):
            raise UsageError(
                f"stream {stream!r} has no sensor {sensor!r}; {suggestion(sensor, list(filter(None, names)))}"
            )
        return self.slots[stream], names.index(sensor)

    def add(self, names: Sequence[str]) -> Ints:
        """Start streams that are not here yet, and return their slots."""
        reused = [self._free.pop() for _ in range(min(len(names), len(self._free)))]
        for slot, name in zip(reused, names, strict=False):
            self.names[slot] = name
        fresh = range(len(self.names), len(self.names) + len(names) - len(reused))
        self.names += names[len(reused) :]
        if self.sensor_names is not None:
            self.sensor_names += [self._initial_sensors] * len(fresh)
        self.slots.update(zip(names, [*reused, *fresh], strict=True))
        self.bank.reserve(len(self.names))
        slots = np.array([*reused, *fresh], dtype=np.int64)
        self.bank.reset(slots)
        if self.model.settings.family != "gaussian":
            self.bank.rows[slots, self.bank.layout.seed] = [zlib.crc32(name.encode()) for name in names]
        return slots

    def remove(self, name: str) -> None:
        slot = self.slots.pop(name)
        self.names[slot] = None
        self._free.append(slot)
        self._restart(slot)

    def export(self, slots: Ints) -> Iterator[tuple[bytes, bytes]]:
        chosen = slots.tolist()
        sensor_names = None if self.sensor_names is None else [self.sensor_names[slot] for slot in chosen]
        keys = [(self.names[slot] or "").encode() for slot in chosen]
        return zip(keys, self.codec.encode(slots, sensor_names), strict=True)

    def load(self, name: str, state: StoredState) -> None:
        row, sensors = self.codec.decode(state), state.sensors
        slot = self.find([name])[0]
        self.bank.rows[slot] = row
        self._set_sensors(slot, sensors)
        if self.events.levels.rules:
            self.events.levels.follow_rules(slot, state.parts().get("levels", np.zeros(0)))
        if self.sensor_names is None and sensors and sensors != self.model.sensors:
            sensor_edits.follow_names(self.bank, self.bank.rows[slot], sensors, self.model.sensors)

    def load_current(self, values: dict[str, bytes]) -> dict[str, bytes]:
        """Load at one stroke the records that need no conversion, and return the others."""
        if self.sensor_names is not None or self.events.levels.rules:
            return values
        current = {name: value for name, value in values.items() if self.codec.is_current(value)}
        if (rows := self.codec.decode_current(list(current.values()))) is None:
            return values
        slots = self.find(list(current))
        self.bank.rows[slots] = rows
        return {} if len(current) == len(values) else {n: v for n, v in values.items() if n not in current}

    def find(self, names: Sequence[str]) -> Ints:
        """Return the streams' slots, starting those that are new."""
        new = [name for name in dict.fromkeys(names) if name not in self.slots]
        added = self.add(new)
        return added if len(new) == len(names) else np.fromiter(map(self.slots.get, names), dtype=np.int64)

    def _set_sensors(self, slot: int, stored: SensorNames) -> None:
        if self.sensor_names is not None:
            self.sensor_names[slot] = sensor_index.shared(stored or self._initial_sensors)

    def idle(self, now: float) -> list[str]:
        if not self.model.settings.expire_after:
            return []
        stale = np.flatnonzero(now - self._last_seen()[: len(self.names)] > self.model.settings.expire_after)
        return [name for slot in stale.tolist() if (name := self.names[slot]) is not None]

    def advance(
        self,
        readings: Sequence[Reading],
        slots: Ints,
        refused: ErrorsByIndex,
        counters: ModelCounters,
        *,
        cov: bool,
        states: bool,
        brief: bool = False,
    ) -> Iterator[Accepted]:
        """Take in readings of streams that are here. Those that cannot be used are added to `refused`.

        A reading that admits a sensor or restarts its stream changes more than the kernel can undo. So it
        has its stream to itself for a round, and the later ones wait until it is known whether it stood.
        """
        waiting = np.arange(len(readings))
        received, arrived = self._arrivals(columns.times(readings, "received"))
        while len(waiting):
            sensor_names, sensors = self._places(columns.take(readings, waiting), slots[waiting])
            reading_index, later, undo = self._next_round(
                readings, slots, received, waiting, sensors, refused
            )
            chosen = columns.take(readings, reading_index)
            if reading_index is not waiting:
                sensor_names, sensors = self._places(chosen, slots[reading_index])
            waiting = later
            if not len(reading_index):
                continue
            restarted = {k for k in undo if self.bank.steps[slots[k]] == 0}
            batch, variants, errors = gather(self.model, chosen, slots[reading_index], sensor_names, sensors)
            accepted = self.run(
                batch,
                arrived[reading_index],
                errors,
                counters,
                variants,
                cov=cov,
                states=states,
                brief=brief,
            )
            for i, error in errors.items():
                refused[int(reading_index[i])] = error
            for k in undo.keys() & refused.keys():
                self.bank.rows[slots[k]] = undo[k][0]
                self._set_sensors(slots[k], undo[k][1])
            for position, k in enumerate(reading_index[accepted.reading_index].tolist() if restarted else ()):
                if k in restarted:
                    ended = self.clearing(slots[k], accepted.out.t[position], *undo[k])
                    accepted.events[:0] = [(position, event) for event in ended]
            if len(accepted.reading_index):
                kept = sensor_names and (
                    sensor_names if not errors else [sensor_names[i] for i in accepted.reading_index.tolist()]
                )
                yield accepted._replace(
                    reading_index=reading_index[accepted.reading_index], sensor_names=kept
                )

    def run(
        self,
        batch: Batch,
        received: Floats,
        refused: ErrorsByIndex,
        counters: ModelCounters,
        variants: dict[int, Canonical],
        *,
        cov: bool,
        states: bool,
        brief: bool = False,
    ) -> Accepted:
        """Filter the readings that are not yet `refused`, and add to those any that the kernel refuses."""
        reading_index = np.arange(len(batch.slots))
        if refused:
            reading_index = np.delete(reading_index, list(refused))
            batch = batch.take(reading_index)
            variants = {i: variants[k] for i, k in enumerate(reading_index.tolist()) if k in variants}
        batch = totals.as_rates(self.model, self.bank, batch)
        needs_states = states or self.events.levels.looks_ahead
        out = self.bank.advance(batch, cov=cov, states=needs_states, brief=brief, variants=variants)
        if out.status.any():
            refused.update(
                (int(reading_index[i]), error) for i, error in failures(out, self.bank.problems).items()
            )
            good = np.flatnonzero(out.status == ACCEPTED)
            reading_index, batch, out = reading_index[good], batch.take(good), out.take(good)
        accepted = Accepted(reading_index, batch._replace(t=out.t, fold=NO_VECTOR), out, None, [])
        seen = np.where(np.isnan(received[reading_index]), out.t, received[reading_index])
        diagnostics.observe(self.bank, batch.slots, seen, out, counters)
        accepted.events.extend(self.events.after(batch, accepted.values, seen, out))
        return accepted if states else accepted._replace(out=out._replace(states=out.states[:0].copy()))

    def _next_round(
        self,
        readings: Sequence[Reading],
        slots: Ints,
        received: Floats,
        waiting: Ints,
        sensors: Ints | None,
        refused: ErrorsByIndex,
    ) -> tuple[Ints, Ints, dict[int, tuple[Floats, SensorNames]]]:
        """Choose who goes now and who waits. Also returns the row and names from before each change."""
        expiring = self._expiring(slots, received, waiting)
        joining = () if sensors is None else self._joining(readings, slots, waiting[sensors < 0])
        if not expiring and not joining:
            return waiting, waiting[:0], {}
        now, later, undo = [], [], {}
        busy: set[int] = set()
        closed: set[int] = set()
        for k, slot in zip(waiting.tolist(), slots[waiting].tolist(), strict=True):
            if slot in closed or (k in expiring and slot in busy):
                closed.add(slot)
                later.append(k)
                continue
            if k in expiring or k in joining:
                try:
                    grown = self._admitted(
                        readings[k], self._initial_sensors if k in expiring else self._sensors_of(slot)
                    )
                except ReadingError as error:
                    refused[k] = error
                    continue
                closed.add(slot)
                if slot in busy:
                    later.append(k)
                    continue
                undo[k] = self.bank.rows[slot].copy(), self._sensors_of(slot)
                if k in expiring:
                    self._restart(slot)
                self._set_sensors(slot, grown)
            busy.add(slot)
            now.append(k)
        return np.array(now, dtype=np.int64), np.array(later, dtype=np.int64), undo

    def _arrivals(self, stamps: Floats) -> tuple[Floats, Floats]:
        """Doubt the Kafka timestamps that are wrong enough to expire a stream: they may be a device's own.

        Returns them with NaN in place of each, and with the driver's time in its place.
        """
        if not (self.model.settings.expire_after and self.arrived_between):
            return stamps, stamps
        (earliest, latest), margin = self.arrived_between, self.model.settings.expire_after / 2
        wrong = (stamps < earliest - margin) | (stamps > latest + margin)
        return np.where(wrong, np.nan, stamps), np.where(wrong, latest, stamps)

    def _expiring(self, slots: Ints, received: Floats, waiting: Ints) -> set[int]:
        """Find the readings that come after `expire_after`, unless an earlier one here is sooner."""
        if not self.model.settings.expire_after:
            return set()
        last_seen, times = self._last_seen()[slots[waiting]], received[waiting]
        earliest = np.where(np.isnan(last_seen), np.fmin.reduce(times), last_seen)
        return set(waiting[times - earliest > self.model.settings.expire_after].tolist())

    def _places(
        self, readings: Sequence[Reading], slots: Ints
    ) -> tuple[list[SensorNames] | None, Ints | None]:
        """Where sensors are admitted, return each reading's group, and its sensor's index there or -1."""
        if self.sensor_names is None:
            return None, None
        groups = list(map(self.sensor_names.__getitem__, slots.tolist()))
        return groups, sensor_index.find(groups, columns.parts(readings, "sensor"))

    def _joining(self, readings: Sequence[Reading], slots: Ints, doubtful: Ints) -> set[int]:
        """Find which of these readings name a sensor that their stream has not admitted."""
        sensors = columns.parts(readings, "sensor") if len(doubtful) else []
        return {
            k
            for k, slot in zip(doubtful.tolist(), slots[doubtful].tolist(), strict=True)
            if sensors[k] is not None or _newcomers(readings[k], self._sensors_of(slot))
        }

    def _sensors_of(self, slot: int) -> SensorNames:
        return self.model.sensors if self.sensor_names is None else self.sensor_names[slot]

    def _admitted(self, reading: Reading, known: SensorNames) -> SensorNames:
        for name in _newcomers(reading, known) if self.sensor_names is not None else ():
            known = sensor_index.admit(known, name, self.model.width, self._id_bytes)
        return known

    def _restart(self, slot: int) -> None:
        seed = self.bank.rows[slot, self.bank.sections["seed"]].copy()
        self.bank.reset(slot)
        self.bank.rows[slot, self.bank.sections["seed"]] = seed
        self._set_sensors(slot, ())

    def _last_seen(self) -> Floats:
        return self.bank.rows[:, self.bank.sections["last_seen"].start]


def _newcomers(reading: Reading, known: SensorNames) -> list[str]:
    named = (
        [reading.sensor] if reading.sensor is not None else reading.y if isinstance(reading.y, dict) else ()
    )
    return [name for name in named if name not in sensor_index.indices(known)]
