"""From a parsed message to a reading, as `[input]` directs."""

from collections.abc import Callable
from typing import Any

from streamfilter.config import Config
from streamfilter.config.input import as_list
from streamfilter.errors import ReadingError
from streamfilter.models import Model
from streamfilter.wire.input.paths import ABSENT, Document, conditions, getter, matches
from streamfilter.wire.input.scalars import Clock, Numbers, set_time, shown, to_name
from streamfilter.wire.input.sensor_names import Naming
from streamfilter.wire.reading import Reading, Record

# The optional parts of a reading, and how deep their lists and maps may go.
_EXTRA_DEPTHS = {"x": 2, "variance": 1, "exposure": 1, "trials": 1, "matrices": 4}

_Part = Callable[[Document, Record, str], Any]


def extra_fields(config: Config) -> dict[str, str | list[str]]:
    """Where the optional parts are. In someone else's format a field called `x` may mean anything."""
    settings = config.input
    taken = {*as_list(settings.stream), *as_list(settings.time), *as_list(settings.sensor)}
    taken.update(as_list(settings.values))
    used = {part for model in config.models.values() for part in _extras_of(model)}
    expected = (set(_EXTRA_DEPTHS) if settings.values in (None, "y") else used) - taken
    fields = {part: getattr(settings, part, None) or (part in expected and part) for part in _EXTRA_DEPTHS}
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
    def __init__(self, config: Config, default_stream: str | None) -> None:
        settings = self._settings = config.input
        self._models = list(config.models.values())
        self._default_stream = default_stream or ("default" if settings.sensor else None)
        self._numbers = Numbers(settings.missing)
        self.clock = Clock(settings)
        self._where = [(getter(path), globs) for path, globs in conditions(settings.where)]
        self._stream = [(path, getter(path)) for path in as_list(settings.stream)]
        self._sensor = [(path, getter(path)) for path in as_list(settings.sensor)]
        self._time = [getter(path) for path in as_list(settings.time or "t")]
        values = settings.values or "y"
        self._values = as_list(values)[0] if settings.sensor else values
        self._value_getters = [getter(path) for path in as_list(values)]
        self._y = self._part("y", self._values, 0 if settings.sensor else 1)
        self._extras = [
            (part, self._part(part, paths, _EXTRA_DEPTHS[part]))
            for part, paths in extra_fields(config).items()
        ]

    def has_values(self, document: Document, record: Record) -> bool:
        return any(get(document, record) is not ABSENT for get in self._value_getters)

    def reading(self, document: Document, record: Record, received: float | None) -> Reading | None:
        """The document's reading, or None if `input.where` passes over it."""
        for get, globs in self._where:
            if not matches(get(document, record), globs):
                return None
        if self._stream:
            stream = _joined(self._stream, document, record, "stream")
        else:
            stream = self.stream(document.get("stream"), record)
        y = self._y(document, record, stream)
        if y is ABSENT:
            raise ReadingError("no_value", f"the message has no field {' or '.join(as_list(self._values))}")
        reading = Reading(stream, y, received=received)
        set_time(reading, self._seconds(document, record))
        if self._sensor:
            reading.sensor = _joined(self._sensor, document, record, "sensor")
        for part, read in self._extras:
            if (value := read(document, record, stream)) is not ABSENT:
                if part == "matrices" and value is not None and type(value) is not dict:
                    raise ReadingError("invalid_value", "matrices: expected a map by setting")
                setattr(reading, part, value)
        return reading

    def stream(self, field: object, record: Record) -> str:
        """With no `input.stream`: the `stream` field, else the key, else the default."""
        source = field if field is not None and field != "" else record.key or self._default_stream
        if source is None:
            raise ReadingError("no_stream", "the record has no stream field and no key; set input.stream")
        if (name := to_name(source)) is None:
            raise ReadingError("no_stream", f"the stream {shown(source)} is not UTF-8 text or a number")
        return name

    def _seconds(self, document: Document, record: Record) -> float | None:
        if len(self._time) == 1:
            value = self._time[0](document, record)
            return None if value is ABSENT else self.clock.seconds(value)
        parts = [get(document, record) for get in self._time]
        return self.clock.of_parts([None if part is ABSENT else part for part in parts])

    def _part(self, part: str, paths: str | list[str], depth: int) -> _Part:
        """A function that reads one numeric part of a reading, or gives ABSENT."""
        numbers = self._numbers
        if isinstance(paths, str):
            get = getter(paths)

            def read_one(document: Document, record: Record, _: str) -> Any:
                value = get(document, record)
                return value if value is ABSENT else numbers.nested(value, paths, depth)

            return read_one

        getters = [getter(path) for path in paths]
        follows_values = part != "x" and isinstance(self._values, list)
        naming = Naming(self._values if follows_values else paths, self._models, part)

        def read_list(document: Document, record: Record, stream: str) -> Any:
            found = [get(document, record) for get in getters]
            if found.count(ABSENT) == len(found):
                return ABSENT
            pairs = zip(found, paths, strict=True)
            return naming.arrange(stream, [None if v is ABSENT else numbers.one(v, p) for v, p in pairs])

        return read_list


def _joined(fields: list[tuple[str, Any]], document: Document, record: Record, what: str) -> str:
    names = []
    for path, get in fields:
        value = get(document, record)
        name = to_name(value)
        if name is None:
            problem = "is absent" if value is ABSENT else f"is {shown(value)}, not a name"
            raise ReadingError(f"no_{what}", f"the {what} field {path} {problem}")
        names.append(name)
    return "/".join(names)
