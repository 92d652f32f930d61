"""Which columns hold which parts of a reading: as `[input]` says, else by their names and kinds."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from streamfilter.config import Config
from streamfilter.config.input import InputSettings, as_list
from streamfilter.errors import UsageError
from streamfilter.files.csv.sniffer import Kind, Table, folded
from streamfilter.files.csv.time_columns import CALENDAR, TIME_NAMES, TimeFinder
from streamfilter.files.stderr import counted, listed, note
from streamfilter.settings import suggestion
from streamfilter.wire.input.paths import last_name
from streamfilter.wire.input.sensor_names import is_named

COUNTER_NAMES = ("", "unnamed: 0", "index", "no", "no.", "#", "row")
_PARTS = ("stream", "time", "sensor", "values", "x", "variance", "exposure", "trials")


def expected_names(config: Config) -> list[str]:
    """List the names that this config would look for in a header."""
    stated = [
        name for mapping in config.inputs for part in _PARTS for name in as_list(getattr(mapping, part))
    ]
    modelled = [name for model in config.models.values() for name in (*model.sensors, *model.regressors)]
    return [*stated, *modelled, *TIME_NAMES, "stream", "y", "value"]


@dataclass
class ColumnRoles:
    """For each part of a reading that the file has, its columns. A constant stands in as text."""

    parts: dict[str, list[int]] = field(default_factory=dict)
    labels: dict[str, list[int | str]] = field(default_factory=dict)
    """Of the stream and the sensor."""
    fields: dict[str, list[str]] = field(default_factory=dict)
    """The names that `values` and `x` go by, where they are known by name."""


class ColumnFinder:
    def __init__(self, table: Table, config: Config, settings: InputSettings) -> None:
        self._table = table
        self._settings = settings
        self._models = list(config.models.values())
        self._free = list(range(len(table.names)))
        self._found = ColumnRoles()

    def columns(self) -> ColumnRoles:
        self._take_stated()
        self._take_named("x", [model.regressors for model in self._models])
        if "sensor" not in self._found.labels:
            self._take_named("values", [model.sensors for model in self._models])
        self._take_called("values", "y")
        self._take_called("stream", "stream")
        for part, family in (("exposure", "poisson"), ("trials", "binomial")):
            if not self._settings.values or any(model.settings.family == family for model in self._models):
                self._take_called(part, part)
        if not self._settings.values:
            self._take_called("variance", "variance")
            if "values" not in self._found.fields and all(len(model.sensors) != 1 for model in self._models):
                self._take_called("sensor", "sensor")
        if "time" not in self._found.parts:
            table = self._table
            self._take("time", TimeFinder(table.names, table.kinds, table.sample).by_name(self._free))
        self._take_the_rest()
        return self._found

    def find(self, path: str, setting: str) -> int:
        """Find the column that a setting names. A path into a message is matched by its last step too."""
        for name in (path, path.rpartition(".")[2], last_name(path)):
            if (column := self._lookup(name, range(len(self._table.names)))) is not None:
                return column
        hint = suggestion(path, self._table.names)[:500]
        raise UsageError(f"input.{setting}: {self._table.source.name} has no column {path!r}; {hint}")

    def _lookup(self, name: str, among: Iterable[int]) -> int | None:
        names, among = self._table.names, list(among)
        same = [i for i in among if names[i] == name] or [
            i for i in among if folded(names[i]) == folded(name)
        ]
        if len(same) > 1:
            places = " and ".join(str(i + 1) for i in same)
            raise UsageError(f"{self._table.source.name}: columns {places} are both called {name!r}")
        return same[0] if same else None

    def _has(self, part: str) -> bool:
        return part in self._found.parts or part in self._found.labels

    def _take(self, part: str, columns: list[int]) -> None:
        if columns and part in ("stream", "sensor"):
            self._found.labels[part] = list(columns)
        elif columns:
            self._found.parts[part] = columns
        self._free = [i for i in self._free if i not in columns]

    def _take_stated(self) -> None:
        for part in _PARTS:
            stated = getattr(self._settings, part)
            paths = as_list(stated)
            constants = part in ("stream", "sensor")
            found = [p[1:] if constants and p.startswith("=") else self.find(p, part) for p in paths]
            self._take(part, [column for column in found if isinstance(column, int)])
            if constants and found:
                self._found.labels[part] = found
            if isinstance(stated, list) and part in ("values", "x"):
                self._found.fields[part] = paths

    def _take_called(self, part: str, name: str) -> None:
        if not self._has(part) and (column := self._lookup(name, self._free)) is not None:
            self._take(part, [column])

    def _take_named(self, part: str, groups: list[Sequence[str]]) -> None:
        """Take the columns that have the names of the models' sensors or regressors."""
        if self._has(part):
            return
        named = [group for group in groups if is_named(group)]
        wanted = list(dict.fromkeys(name for group in named for name in group))
        found = {name: i for name in wanted if (i := self._lookup(name, self._free)) is not None}
        if named and not any(set(group) <= found.keys() for group in named):
            absent = ", ".join(name for name in wanted if name not in found)
            if part == "x" and all(groups):
                raise UsageError(f"{self._table.source.name} has no column for the regressor {absent}")
            if found:
                note(f"{self._table.source.name} has no column for {absent}, whose values will be missing")
        self._take(part, list(found.values()))
        if found:
            self._found.fields[part] = list(found)

    def _take_the_rest(self) -> None:
        """Take unnamed regressors and values, from the numeric columns that are left."""
        regressors = {len(model.regressors) for model in self._models} - {0}
        if regressors and not self._has("x"):
            called_x = [i for i in self._free if re.fullmatch(r"x ?\d*", folded(self._table.names[i]))]
            self._take("x", called_x or (self._numeric(regressors) if self._has("values") else []))
        if self._has("values"):
            return
        counts = {1} if self._has("sensor") else {len(model.sensors) for model in self._models}
        self._take("values", self._numeric(counts))
        if 1 in counts:
            self._take_called("values", "value")
        if not self._has("values"):
            raise UsageError(self._no_values(counts))
        columns = self._found.parts["values"]
        if 0 in counts:
            self._found.fields["values"] = [self._table.names[i] for i in columns]
        unused = [self._table.names[i] for i in self._free if self._table.names[i]]
        if unused or (len(columns) > 1 and any(is_named(model.sensors) for model in self._models)):
            taken = ", ".join(self._table.names[i] for i in columns)
            rest = f"; not using {listed(unused)}" if unused else ""
            note(f"{self._table.source.name}: taking the values from {taken}{rest}")

    def _candidates(self, kinds: tuple[Kind, ...]) -> list[int]:
        ignored = (*COUNTER_NAMES, *(CALENDAR if self._has("time") else ()))
        table = self._table
        return [i for i in self._free if table.kinds[i] in kinds and folded(table.names[i]) not in ignored]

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
