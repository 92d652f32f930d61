"""From a parsed message to its readings, as one `[input]` table directs."""

from collections.abc import Callable, Iterator
from typing import Any

from streamfilter.config import Config
from streamfilter.config.input import InputSettings, as_list
from streamfilter.errors import ReadingError
from streamfilter.models import Model
from streamfilter.wire.input.formats.influx import POINT, default_values
from streamfilter.wire.input.paths import (
    ABSENT,
    EACH,
    Document,
    Getter,
    Item,
    conditions,
    getter,
    item_finder,
    matches,
)
from streamfilter.wire.input.scalars import Clock, Numbers, set_time, shown, to_name
from streamfilter.wire.input.sensor_names import Naming
from streamfilter.wire.reading import Reading, Record

# The optional parts of a reading, and how deep their lists and maps may go.
EXTRA_DEPTHS = {"x": 2, "variance": 1, "exposure": 1, "trials": 1, "matrices": 4}

_Part = Callable[[Document, Record, Item, str], Any]


class StreamError(ReadingError):
    """What is wrong with a message whose stream could be read."""

    def __init__(self, reason: str, detail: str, stream: str | None) -> None:
        super().__init__(reason, detail)
        self.stream = stream


def _extra_fields(settings: InputSettings, used: set[str]) -> dict[str, str | list[str]]:
    """Find the optional parts' paths. In someone else's format a field called `x` may mean anything."""
    taken = {*as_list(settings.stream), *as_list(settings.time), *as_list(settings.sensor)}
    taken.update(as_list(settings.values))
    expected = (set(EXTRA_DEPTHS) if settings.values in (None, "y") else used) - taken
    fields = {part: getattr(settings, part, None) or (part in expected and part) for part in EXTRA_DEPTHS}
    return {part: paths for part, paths in fields.items() if paths}


def _extras_of(model: Model) -> list[str]:
    carried = set(model.settings.per_reading)
    needs = {
        "x": model.regressors,
        "variance": "variance" in carried,
        "exposure": model.settings.family == "poisson",
        "trials": model.settings.family == "binomial",
        "matrices": carried - {"variance"},
    }
    return [part for part, needed in needs.items() if needed]


class Mapper:
    def __init__(
        self, config: Config, settings: InputSettings, default_stream: str | None, topic: str | None
    ) -> None:
        self.topic = topic
        self.settings = settings
        self._models = list(config.models.values())
        self._default_stream = default_stream or ("default" if settings.sensor else None)
        self.numbers = Numbers(settings.missing)
        self.clock = Clock(settings)
        self.topics = as_list(settings.topic)
        self.has_read, self.has_seen_time = False, not settings.time
        """Whether any message has given a reading, and whether any has had the field that `time` names."""
        self._where = [(getter(path, topic), globs) for path, globs in conditions(settings.where)]
        self._stream = [(path, getter(path, topic)) for path in as_list(settings.stream)]
        self._sensor = [(path, getter(path, topic)) for path in as_list(settings.sensor)]
        self._time = [getter(path) for path in as_list(settings.time)] or [_default_time]
        values = settings.values or "y"
        self.values = as_list(values)[0] if settings.sensor else values
        self._value_getters = [getter(path) for path in as_list(values)]
        deepest = max(as_list(values), key=lambda path: path.count(EACH))
        self._find_items = item_finder(deepest) if EACH in deepest else None
        self.namings: dict[str, Naming] = {}
        """For each part that is a list of fields, how they reach a model's sensors or regressors."""
        self._y = self._part("y", self.values, 0 if settings.sensor else 1)
        used = {part for model in self._models for part in _extras_of(model)}
        self.extras = _extra_fields(settings, used)
        self._extras = [(part, self._part(part, at, EXTRA_DEPTHS[part])) for part, at in self.extras.items()]
        stated = (settings.stream, settings.sensor, settings.time, settings.x)
        others = (paths for part, paths in self.extras.items() if part != "x" or part in used)
        self._not_values = {p.removeprefix("fields.") for paths in (*stated, *others) for p in as_list(paths)}

    def takes(self, record: Record) -> bool:
        """Tell whether the record is from this mapping's topic. A line of a file has none, and fits any."""
        return not self.topics or (getattr(record, "topic", None) or self.topic) in (None, *self.topics)

    def has_values(self, document: Document, record: Record) -> bool:
        items = self._find_items(document) if self._find_items else [()]
        return any(get(document, record, item) is not ABSENT for item in items for get in self._value_getters)

    def readings(
        self, document: Document, record: Record, received: float | None
    ) -> Iterator[Reading | ReadingError]:
        """Yield a reading, or what is wrong with it, for each item of the message that `where` lets by."""
        for item in self._find_items(document) or [()] if self._find_items else [()]:
            for get, globs in self._where:
                if not matches(get(document, record, item), globs):
                    break
            else:
                try:
                    yield self._reading(document, record, item, received)
                except ReadingError as error:
                    yield error

    def stream(self, field: object, record: Record) -> str:
        """Name a stream without `input.stream`: by the `stream` field, else the key, else the default."""
        source = field if field is not None and field != "" else record.key or self._default_stream
        if source is None:
            raise ReadingError("no_stream", "the record has no stream field and no key; set input.stream")
        if (name := to_name(source)) is None:
            raise ReadingError("no_stream", f"the stream {shown(source)} is not UTF-8 text or a number")
        return name

    def _reading(self, document: Document, record: Record, item: Item, received: float | None) -> Reading:
        point = document.get(POINT)
        try:
            if self._stream:
                stream = _joined(self._stream, document, record, item, "stream")
            else:
                stream = self.stream(point[0] if point else document.get("stream"), record)
        except ReadingError:
            if self.has_values(document, record):
                raise
            raise self._no_value() from None
        try:
            return self._of_stream(stream, document, record, item, received)
        except ReadingError as error:
            raise StreamError(error.reason, str(error), stream) from None

    def _of_stream(
        self, stream: str, document: Document, record: Record, item: Item, received: float | None
    ) -> Reading:
        if not self.settings.values and (point := document.get(POINT)):
            numbers = {name: number for name, number in point[1].items() if name not in self._not_values}
            document = document | {"y": default_values(numbers) if numbers else ABSENT}
        y = self._y(document, record, item, stream)
        if y is ABSENT:
            raise self._no_value()
        reading = Reading(stream, y, received=received)
        set_time(reading, self._seconds(document, record, item))
        if self._sensor:
            reading.sensor = _joined(self._sensor, document, record, item, "sensor")
        for part, read in self._extras:
            if (value := read(document, record, item, stream)) is not ABSENT:
                if part == "matrices" and value is not None and type(value) is not dict:
                    raise ReadingError("invalid_value", "matrices: expected a map by setting")
                setattr(reading, part, value)
        return reading

    def _no_value(self) -> ReadingError:
        return ReadingError("no_value", f"the message has no field {' or '.join(as_list(self.values))}")

    def _seconds(self, document: Document, record: Record, item: Item) -> float | None:
        if len(self._time) == 1:
            value = self._time[0](document, record, item)
            t = None if value is ABSENT else self.clock.seconds(value)
        else:
            parts = [get(document, record, item) for get in self._time]
            t = self.clock.of_parts([None if part is ABSENT else part for part in parts])
        self.has_read = True
        self.has_seen_time |= t is not None
        return t

    def _part(self, part: str, paths: str | list[str], depth: int) -> _Part:
        """Make a function that reads one numeric part of a reading, or gives ABSENT."""
        numbers = self.numbers
        if isinstance(paths, str):
            get = getter(paths)

            def read_one(document: Document, record: Record, item: Item, _: str) -> Any:
                value = get(document, record, item)
                return value if value is ABSENT else numbers.nested(value, paths, depth)

            return read_one

        getters = [getter(path) for path in paths]
        follows_values = part != "x" and isinstance(self.values, list)
        naming = self.namings[part] = Naming(self.values if follows_values else paths, self._models, part)

        def read_list(document: Document, record: Record, item: Item, stream: str) -> Any:
            found = [get(document, record, item) for get in getters]
            if found.count(ABSENT) == len(found):
                return ABSENT
            pairs = zip(found, paths, strict=True)
            return naming.arrange(stream, [None if v is ABSENT else numbers.one(v, p) for v, p in pairs])

        return read_list


def _default_time(document: Document, _: Record, __: Item) -> Any:
    return document.get("timestamp" if POINT in document else "t", ABSENT)


def _joined(
    fields: list[tuple[str, Getter]], document: Document, record: Record, item: Item, what: str
) -> str:
    names = []
    for path, get in fields:
        value = get(document, record, item)
        name = to_name(value)
        if name is None:
            problem = "is absent" if value is ABSENT else f"is {shown(value)}, not a name"
            raise ReadingError(f"no_{what}", f"the {what} field {path} {problem}")
        names.append(name)
    return "/".join(names)
