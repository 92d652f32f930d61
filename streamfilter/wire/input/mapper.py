"""From a table of cells to readings, as one `[input]` table directs. Nothing else applies `[input]`."""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from itertools import repeat
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from streamfilter.config import Config
from streamfilter.config.input import InputSettings, as_list
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.wire import columns
from streamfilter.wire.columns import Columns, Names, names_of
from streamfilter.wire.input.cells import OWN_STREAM, OWN_TIME, Cells, Mask, Problem, Problems
from streamfilter.wire.input.paths import ABSENT, EACH, conditions, matches, to_label
from streamfilter.wire.input.quality import is_bad
from streamfilter.wire.input.scalars import Clock, Numbers, shown, to_name
from streamfilter.wire.input.sensor_names import Naming
from streamfilter.wire.reading import Reading, Record

NAMED_PARTS = ("sensor",)
"""The parts of a reading that are names, besides its stream. Each is a setting, and a field of `Columns`."""
EXTRA_DEPTHS = {"x": 2, "variance": 1, "exposure": 1, "trials": 1, "matrices": 4}
"""The optional numeric parts, and how deep their lists and maps may go."""


class Mapped(NamedTuple):
    readings: Sequence[Reading]
    index: Ints  # type: ignore[assignment]
    """For each reading, where it came from."""
    problems: Problems


class Mapper:
    def __init__(
        self,
        config: Config,
        settings: InputSettings,
        default_stream: str | None = None,
        topic: str | None = None,
        by_name: Collection[str] = (),
    ) -> None:
        """`by_name` lists the parts, of `values` and `x`, whose paths are the models' own names for them."""
        self.settings, self._topic, self._topics = settings, topic, as_list(settings.topic)
        self._default_stream = default_stream or ("default" if settings.sensor else None)
        self._numbers = Numbers(settings.missing, as_list(settings.unit), settings.decimal == ",")
        self._clock = Clock(settings)
        self._where, self._unless = list(conditions(settings.where)), list(conditions(settings.unless))
        self._is_bad = partial(is_bad, good=[to_label(mark) or "" for mark in settings.good])
        self._time = as_list(settings.time) or [OWN_TIME]
        self.has_read, self.has_seen_time = False, not settings.time
        """Whether any message has given a reading, and whether any has had the field that `time` names."""
        values = settings.values or "y"
        self.values = as_list(values)[0] if settings.sensor else values
        deepest = max(as_list(values), key=lambda path: path.count(EACH))
        self.within = deepest[: deepest.rfind(EACH) + len(EACH)] if EACH in deepest else ""
        """The list whose items are the readings, if there is one."""
        self._used = {part for model in config.models.values() for part in _extras_of(model)}
        self.extras = _extra_fields(settings, self._used)
        self._namings: dict[str, Naming] = {}
        for part, paths in {"y": self.values, **self.extras}.items():
            if isinstance(paths, list):
                names = self.values if part != "x" and isinstance(self.values, list) else paths
                known = ("x" if part == "x" else "values") in by_name
                self._namings[part] = Naming(names, config.models.values(), part, known)

    def paths(self, *, of_numbers: bool = True) -> list[str]:
        """List the paths that are read, or only those whose cells are not taken as the model's numbers."""
        settings = self.settings
        parts = [settings.stream or OWN_STREAM, self._time, settings.quality]
        parts += [getattr(settings, part) for part in NAMED_PARTS]
        parts += [at for part, at in self.extras.items() if of_numbers or part != "x" or part in self._used]
        if of_numbers:
            parts += [self.values, [path for path, _ in self._where + self._unless]]
        return [path for part in parts for path in as_list(part)]

    def takes(self, record: Record) -> bool:
        """Tell whether the record is from this mapping's topic. A line of a file has none, and fits any."""
        return not self._topics or (getattr(record, "topic", None) or self._topic) in (None, *self._topics)

    def apply(self, cells: Cells) -> tuple[Mapped, Ints]:
        """Return the readings and problems by row, and the rows that are wanted and lack the values."""
        wanted = self._wanted(cells)
        bad = [cells.holds(path, self._is_bad, wanted) for path in as_list(self.settings.quality)]
        found = reduce(or_, [*(cells.present(path, wanted) for path in as_list(self.values)), *bad])
        rows, problems = wanted[found], Problems()
        if not len(rows):
            return Mapped([], rows, problems), wanted
        stream = self._streams(cells, rows, problems)
        unnamed = set(problems)
        readings = self._readings(cells, rows, stream, [own[found] for own in bad], problems)
        if problems:
            failed = np.isin(rows, list(problems))
            for k, row in zip(np.flatnonzero(failed).tolist(), rows[failed].tolist(), strict=True):
                if row not in unnamed:
                    problems[row] = problems[row]._replace(stream=stream.listed[k])
            readings = [] if failed.all() else columns.take(readings, np.flatnonzero(~failed))
            rows = rows[~failed]
        self.has_read |= len(rows) > 0
        return Mapped(readings, rows, problems), wanted[~found]

    def no_value(self, cells: Cells, rows: Ints) -> Problems:
        """Describe rows that lack the values."""
        unnamed, detail = Problems(), f"the message has no field {' or '.join(as_list(self.values))}"
        pairs = zip(rows.tolist(), self._streams(cells, rows, unnamed).listed, strict=True)
        return {row: Problem("no_value", detail, None if row in unnamed else name) for row, name in pairs}

    def _wanted(self, cells: Cells) -> Ints:
        rows = cells.rows
        if self._topics and cells.records:
            rows = rows[[self.takes(cells.records[row]) for row in rows.tolist()]]
        for path, globs in self._where:
            rows = rows[meets(cells, path, globs, rows)]
        for path, globs in self._unless:
            rows = rows[~meets(cells, path, globs, rows)]
        return rows

    def _readings(
        self, cells: Cells, rows: Ints, stream: Names, bad: list[Mask], problems: Problems
    ) -> Sequence[Reading]:
        """Make a reading of each row: as columns if the values have one plain form, else one by one."""
        y = self._values(cells, rows, bad, problems)
        t, fold = cells.times(self._time, rows, self._clock, problems)
        self.has_seen_time = self.has_seen_time or bool(np.isfinite(t).any())
        named: dict[str, Any] = {
            part: _joined(cells, paths, rows, part, problems) if paths else None
            for part in NAMED_PARTS
            for paths in [as_list(getattr(self.settings, part))]
        }
        received = cells.received[rows]
        found = Columns(stream, t, np.where(np.isnan(t), received, t), received, fold=fold, **named)
        parts = {
            part: self._extra(cells, part, rows, stream, problems)
            for part, paths in self.extras.items()
            if any(cells.present(path, rows).any() for path in as_list(paths))
        }
        if parts or isinstance(y, list) or ("y" in self._namings and not self._namings["y"].in_order):
            return found.readings_with(parts | {"y": self._arranged(cells, "y", stream, y)})
        found.y = y
        return found

    def _values(self, cells: Cells, rows: Ints, bad: list[Mask], problems: Problems) -> Floats | list[Any]:
        """Read the values. One that is marked bad is missing, whatever stands in its place."""
        numbers = partial(cells.numbers, spelling=self._numbers, problems=problems)
        if isinstance(self.values, list):
            marks = bad if len(bad) == len(self.values) else [_any(bad)] * len(self.values)
            pairs = zip(self.values, marks, strict=True)
            return np.column_stack([_without(own, rows, partial(numbers, path)) for path, own in pairs])
        nested = partial(cells.nested, spelling=self._numbers, depth=1, problems=problems)
        return _without(_any(bad), rows, partial(numbers if self.settings.sensor else nested, self.values))

    def _extra(self, cells: Cells, part: str, rows: Ints, stream: Names, problems: Problems) -> list[Any]:
        if isinstance(paths := self.extras[part], list):
            numbers = np.column_stack([cells.numbers(path, rows, self._numbers, problems) for path in paths])
            found = reduce(or_, [cells.present(path, rows) for path in paths])
            pairs = zip(self._arranged(cells, part, stream, numbers), found, strict=True)
            return [own if is_found else None for own, is_found in pairs]
        read = cells.nested(paths, rows, self._numbers, EXTRA_DEPTHS[part], problems)
        listed = self._arranged(cells, part, stream, read)
        for row, own in zip(rows.tolist(), listed, strict=True) if part == "matrices" else ():
            if own is not None and type(own) is not dict:
                problems.setdefault(row, Problem("invalid_value", "matrices: expected a map by setting"))
        return listed

    def _arranged(self, cells: Cells, part: str, stream: Names, numbers: Floats | list[Any]) -> list[Any]:
        """List each row's numbers: by name, where they come from fields that the model knows by name."""
        listed = numbers if isinstance(numbers, list) else columns.with_none(numbers)
        if part not in self._namings or self._namings[part].in_order:
            return listed
        arranged = map(self._namings[part].arrange, stream.listed, listed)
        return list(map(_without_blanks, arranged) if cells.blanks_are_absent else arranged)

    def _streams(self, cells: Cells, rows: Ints, problems: Problems) -> Names:
        """Name the streams as `stream` says; else by the message's own name, its key or the default."""
        if self.settings.stream:
            return _joined(cells, as_list(self.settings.stream), rows, "stream", problems)
        own = cells.labels(OWN_STREAM, rows)
        labels = cells.labels("@key", rows) if own.values in ([ABSENT], [None]) else own
        if _are_names(labels.values):
            return labels

        def name(field: Any, row: int) -> str:
            if field is ABSENT or field is None or field == "":
                field = cells.records[row].key or self._default_stream
            if (found := to_name(field)) is None:
                detail = f"the stream {shown(field)} is not UTF-8 text or a number"
                absent = "the record has no stream field and no key; set input.stream"
                problems.setdefault(row, Problem("no_stream", absent if field is None else detail))
            return found or ""

        return names_of(list(map(name, own.listed, rows.tolist())))


def apply_all(work: Sequence[tuple[Mapper, Cells]]) -> Mapped:
    """Apply each mapping to its cells. The readings come in order of message, and problems are by message."""
    if not work:
        return Mapped([], np.arange(0), {})
    parts, lacking = zip(*(mapper.apply(cells) for mapper, cells in work), strict=True)
    index = np.concatenate([cells.messages(part.index) for (_, cells), part in zip(work, parts, strict=True)])
    problems = Problems()

    def report(cells: Cells, found: Problems) -> None:
        rows = sorted(found)
        for message, row in zip(cells.messages(np.array(rows)).tolist() if rows else (), rows, strict=True):
            problems.setdefault(message, found[row])

    for (_, cells), part in zip(work, parts, strict=True):
        report(cells, part.problems)
    for (mapper, cells), rows in zip(work, lacking, strict=True):
        # A message need not hold every quantity, so long as it holds one.
        if len(rows) and len(empty := rows[~np.isin(cells.messages(rows), index)]):
            report(cells, mapper.no_value(cells, empty))
    if len(parts) == 1:
        return Mapped(parts[0].readings, index, problems)
    order = np.argsort(index, kind="stable")
    return Mapped(columns.interleaved([part.readings for part in parts], order), index[order], problems)


def meets(cells: Cells, path: str, globs: list[str], rows: Ints) -> Mask:
    """Tell which rows meet one condition of `where` or `unless`."""
    return (
        cells.filled(path, rows) if "*" in globs else cells.holds(path, partial(matches, globs=globs), rows)
    )


def _extra_fields(settings: InputSettings, used: set[str]) -> dict[str, str | list[str]]:
    """Find the optional parts' paths. In someone else's format a field called `x` may mean anything."""
    taken = {
        path
        for part in ("stream", "time", "values", *NAMED_PARTS)
        for path in as_list(getattr(settings, part))
    }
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


def _any(masks: list[Mask]) -> Mask | None:
    return reduce(or_, masks) if masks else None


def _without(bad: Mask | None, rows: Ints, read: Callable[[Ints], Floats | list[Any]]) -> Floats | list[Any]:
    """Read the rows that are not bad, and give the others missing values."""
    if bad is None or not bad.any():
        return read(rows)
    if bad.all():
        return np.full(len(rows), np.nan)
    good = read(rows[~bad])
    if isinstance(good, list) or good.ndim > 1:
        listed = iter(good if isinstance(good, list) else columns.with_none(good))
        return [None if is_marked else next(listed) for is_marked in bad.tolist()]
    numbers = np.full(len(rows), np.nan)
    numbers[~bad] = good
    return numbers


def _without_blanks(values: list[Any] | dict[str, Any]) -> Any:
    return values if isinstance(values, list) else {k: v for k, v in values.items() if v is not None}


def _joined(cells: Cells, paths: list[str], rows: Ints, what: str, problems: Problems) -> Names:
    """Join the paths' cells into names. Where only one varies, each distinct name is made once."""
    parts = [_names(cells, path, rows, what, problems) for path in paths]
    if len(parts) == 1:
        return parts[0]
    first, *others = [part for part in parts if len(part.values) > 1] or parts[:1]
    if others:
        return names_of(list(map("/".join, zip(*(part.listed for part in parts), strict=True))))
    pieces = (part.values if part is first else repeat(part.values[0]) for part in parts)
    return Names(first.codes, list(map("/".join, zip(*pieces, strict=False))))


def _names(cells: Cells, path: str, rows: Ints, what: str, problems: Problems) -> Names:
    labels = Names(np.zeros_like(rows), [path[1:]]) if path[0] == "=" else cells.labels(path, rows)
    if _are_names(labels.values):
        return labels
    names = [to_label(value) or "" for value in labels.values]
    for k in np.flatnonzero(np.array([not name for name in names])[labels.codes]).tolist():
        problems.setdefault(
            int(rows[k]), Problem(f"no_{what}", cells.not_a_name(what, path, labels.listed[k]))
        )
    return Names(labels.codes, names)


def _are_names(cells: list[Any]) -> bool:
    try:
        return bool("".join(cells).encode()) and all(cells)
    except (TypeError, UnicodeError):
        return False
