"""Ties a mapping to a table's columns: as `[input]` says, else by the names that the manual lists."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from streamfilter.config import Config
from streamfilter.config.input import InputSettings, as_list
from streamfilter.errors import UsageError
from streamfilter.files.csv.sniffer import Kind, Table, folded
from streamfilter.files.csv.time_columns import CALENDAR, TIME_NAMES, TimeFinder
from streamfilter.files.errors import NoSuchField
from streamfilter.files.stderr import counted, listed, note
from streamfilter.settings import suggestion
from streamfilter.wire.input.mapper import NAMED_PARTS
from streamfilter.wire.input.paths import conditions, last_name
from streamfilter.wire.input.sensor_names import is_named

_COUNTER_NAMES = ("", "unnamed: 0", "index", "no", "no.", "#", "row")
_LABELS = ("stream", *NAMED_PARTS)
_PARTS = (*_LABELS, "time", "values", "x", "variance", "exposure", "trials", "quality")


class Binding(NamedTuple):
    settings: InputSettings
    """With a path for each part that the table has."""
    places: dict[str, int]
    """The column of each path."""
    by_name: set[str]
    """The parts whose columns were found by the models' names for them."""

    def columns(self, part: str) -> list[int]:
        return [self.places[path] for path in as_list(getattr(self.settings, part)) if path in self.places]


def bind_all(table: Table, config: Config) -> list[Binding]:
    """Bind each mapping that the table has columns for, and warn of the others. There must be one."""
    bindings, lacking = [], []
    for settings in config.inputs:
        try:
            bindings.append(_Binder(table, config, settings).bind())
        except NoSuchField as error:
            lacking.append(str(error))
    if not bindings:
        raise NoSuchField(lacking[0])
    for problem in lacking:
        table.source.note_once(f"warning: one mapping is passed over: {problem}")
    return bindings


def find_column(table: Table, path: str, setting: str) -> int:
    """Find the column that a setting names. A path into a message is matched by its last step too."""
    for name in (path, path.rpartition(".")[2], last_name(path), path.lstrip("# ")):
        if (column := _lookup(table, name, range(len(table.names)))) is not None:
            return column
    # A column that has no name in one export may have one in the next.
    place = re.fullmatch("(column )?([1-9][0-9]{0,4})", path)
    if place and int(place[2]) <= len(table.names) and (table.is_dump or (place[1] and setting == "time")):
        return int(place[2]) - 1
    hint = suggestion(path, table.names)[:500]
    raise NoSuchField(f"input.{setting}: {table.source.name} has no column {path!r}; {hint}")


def _lookup(table: Table, name: str, among: Iterable[int]) -> int | None:
    names, among = table.names, list(among)
    same = [i for i in among if names[i] == name] or [i for i in among if folded(names[i]) == folded(name)]
    if len(same) > 1:
        places = " and ".join(str(i + 1) for i in same)
        raise UsageError(f"{table.source.name}: columns {places} are both called {name!r}")
    return same[0] if same else None


def expected_names(config: Config) -> list[str]:
    """List the names that this config would look for in a header."""
    stated = [
        name for mapping in config.inputs for part in _PARTS for name in as_list(getattr(mapping, part))
    ]
    modelled = [name for model in config.models.values() for name in (*model.sensors, *model.regressors)]
    return [*stated, *modelled, *TIME_NAMES, "stream", "y", "value"]


class _Binder:
    def __init__(self, table: Table, config: Config, settings: InputSettings) -> None:
        self._table = table
        self._settings = settings
        self._models = list(config.models.values())
        self._free = list(range(len(table.names)))
        self._paths: dict[str, str | list[str]] = {}
        self._places: dict[str, int] = {}
        self._by_name: set[str] = set()

    def bind(self) -> Binding:
        self._take_stated()
        self._take_named("x", [model.regressors for model in self._models])
        if not self._has("sensor"):
            self._take_named("values", [model.sensors for model in self._models])
        self._take_called("values", "y")
        self._take_called("stream", "stream")
        for part, family in (("exposure", "poisson"), ("trials", "binomial")):
            if not self._settings.values or any(model.settings.family == family for model in self._models):
                self._take_called(part, part)
        if not self._settings.values:
            self._take_called("variance", "variance")
            if "values" not in self._by_name and all(len(model.sensors) != 1 for model in self._models):
                self._take_called("sensor", "sensor")
        if not self._has("time"):
            table = self._table
            self._take("time", TimeFinder(table.names, table.kinds, table.sample).by_name(self._free))
        self._take_the_rest()
        paths = {"stream": "=default"} | self._paths
        return Binding(replace(self._settings, **paths), self._places, self._by_name)

    def _has(self, part: str) -> bool:
        return part in self._paths

    def _take(self, part: str, columns: list[int], names: list[str] | None = None) -> None:
        """Give a part these columns. `names` are what the models call them, if that is known."""
        if not columns:
            return
        paths = names or [self._table.names[i] for i in columns]
        if len(set(paths)) < len(paths):
            paths = [f"{path} ({i + 1})" for path, i in zip(paths, columns, strict=True)]
        self._paths[part] = paths if names or len(paths) > 1 or part == "x" else paths[0]
        self._by_name |= {part} if names else set()
        self._places.update(zip(paths, columns, strict=True))
        self._free = [i for i in self._free if i not in columns]

    def _take_stated(self) -> None:
        for part in _PARTS:
            if stated := getattr(self._settings, part):
                self._paths[part] = as_list(stated) if part == "x" else stated
                self._find(
                    part, [p for p in as_list(stated) if part not in (*_LABELS, "quality") or p[0] != "="]
                )
        self._free = [i for i in self._free if i not in self._places.values()]
        for part in ("where", "unless"):
            self._find(part, list(dict(conditions(getattr(self._settings, part)))))

    def _find(self, part: str, paths: list[str]) -> None:
        """Find a setting's columns. An export may lack some of the values, or what qualifies them."""
        lacking = {}
        for path in paths:
            try:
                self._places[path] = find_column(self._table, path, part)
            except NoSuchField as error:
                lacking[path] = str(error)
        is_optional = part in ("quality", "unless") or (part == "values" and len(lacking) < len(paths))
        if lacking and not is_optional:
            raise NoSuchField(next(iter(lacking.values())))
        if lacking:
            source = self._table.source
            source.note_once(
                f"warning: {source.name} has no column {listed(list(lacking))} of input.{part}, "
                "and is read for the rest"
            )

    def _take_called(self, part: str, name: str) -> None:
        if not self._has(part) and (column := _lookup(self._table, name, self._free)) is not None:
            self._take(part, [column])

    def _take_named(self, part: str, groups: list[Sequence[str]]) -> None:
        """Take the columns that have the names of the models' sensors or regressors."""
        if self._has(part):
            return
        named = [group for group in groups if is_named(group)]
        wanted = list(dict.fromkeys(name for group in named for name in group))
        found = {name: i for name in wanted if (i := _lookup(self._table, name, self._free)) is not None}
        if named and not any(set(group) <= found.keys() for group in named):
            absent = ", ".join(name for name in wanted if name not in found)
            if part == "x" and all(groups):
                raise UsageError(f"{self._table.source.name} has no column for the regressor {absent}")
            if found:
                note(f"{self._table.source.name} has no column for {absent}, whose values will be missing")
        self._take(part, list(found.values()), list(found))

    def _take_the_rest(self) -> None:
        """Take unnamed regressors and values, from the numeric columns that are left."""
        regressors = {len(model.regressors) for model in self._models} - {0}
        if regressors and not self._has("x"):
            called_x = [i for i in self._free if re.fullmatch(r"x ?\d*", folded(self._table.names[i]))]
            self._take("x", called_x or (self._numeric(regressors) if self._has("values") else []))
        if self._has("values"):
            return
        counts = {1} if self._has("sensor") else {len(model.sensors) for model in self._models}
        columns = self._numeric(counts)
        self._take("values", columns, [self._table.names[i] for i in columns] if 0 in counts else None)
        if 1 in counts:
            self._take_called("values", "value")
        if not self._has("values"):
            raise UsageError(self._no_values(counts))
        columns = [self._places[path] for path in as_list(self._paths["values"])]
        unused = [self._table.names[i] for i in self._free if self._table.header[i]]
        if unused or (len(columns) > 1 and any(is_named(model.sensors) for model in self._models)):
            taken = ", ".join(self._table.names[i] for i in columns)
            rest = f"; not using {listed(unused)}" if unused else ""
            note(f"{self._table.source.name}: taking the values from {taken}{rest}")

    def _candidates(self, kinds: tuple[Kind, ...]) -> list[int]:
        ignored = (*_COUNTER_NAMES, *(CALENDAR if self._has("time") else ()))
        table = self._table
        return [i for i in self._free if table.kinds[i] in kinds and folded(table.header[i]) not in ignored]

    def _numeric(self, counts: set[int]) -> list[int]:
        """Return the numeric columns, if there are as many as some model wants. A count of 0 takes any."""
        options = [self._candidates(("number", "empty")), self._candidates(("number",))]
        return next((columns for columns in options if len(columns) in counts or 0 in counts), [])

    def _no_values(self, counts: set[int]) -> str:
        numeric = [self._table.names[i] for i in self._candidates(("number",))]
        wanted = " or ".join(counted(count, "value") if count else "values" for count in sorted(counts))
        found = f" ({listed(numeric)})" if numeric else f" among {listed(self._table.names)}"
        return (
            f"{self._table.source.name}: the model takes {wanted} a reading, and the file has "
            f"{counted(len(numeric), 'numeric column')}{found}; name the columns in input.values, "
            "and set input.sensor if each row is from one sensor"
        )
