"""Read tables and pandas objects by their labels, into plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfilter.api.values import is_pandas, numbers, seconds
from streamfilter.errors import ReadingError
from streamfilter.jit import Floats
from streamfilter.models import Model
from streamfilter.settings import suggestion

_USUAL_COLUMNS = {
    "t": ("t", "time", "timestamp"),
    "stream": ("stream",),
    "sensor": ("sensor",),
    "variance": ("variance",),
    "exposure": ("exposure",),
    "trials": ("trials",),
}
_VALUE_COLUMNS = ("y", "value")
_LONGEST_SECONDS = 1e11
"""A table's column of larger times is in milliseconds, microseconds or nanoseconds."""

Columns = dict[str, Any]


class Arguments(NamedTuple):
    """The arguments of `Filter.run`."""

    y: Any
    stream: Any = "default"
    t: Any = None
    sensor: Any = None
    x: Any = None
    variance: Any = None
    exposure: Any = None
    trials: Any = None
    columns: Sequence[str] | None = None
    """Once labels are read: the sensor of each column of `y`, or None if they go by position."""
    value_column: str | None = None
    """And the label of the only column of values, if there is one."""


def read_labels(model: Model, given: Arguments) -> Arguments:
    """Turn column names into columns, line rows up by their index, and note which sensor each value is."""
    index = given.y.index if is_pandas(given.y, "Series", "DataFrame") else None
    parts = {name: _aligned(name, part, index) for name, part in given._asdict().items()}
    keys, table = _index_levels(index), _columns("y", given.y)
    from_table = _take_roles(model, parts, keys, {} if table is None else table)
    if table is not None:
        parts["y"], parts["columns"] = _values(model, table, parts["sensor"] is not None)
        parts["value_column"] = next(iter(_value_labels(table)), None)
    elif index is not None and isinstance(given.y.name, str):
        parts["value_column"] = given.y.name
    if parts["t"] is not None:
        parts["t"] = _in_seconds(seconds(parts["t"])) if "t" in from_table else seconds(parts["t"])
    for name in ("variance", "exposure", "trials"):
        if (own := _columns(name, parts[name])) is not None:
            order = parts["columns"] or (model.sensors if _by_label(model.sensors, own) else list(own))
            parts[name] = _stacked(name, own, list(own) if len(own) == 1 == len(order) else order)
    return Arguments(**parts)


def one_row(name: str, given: Any, known: Sequence[str]) -> Any:
    """Turn a pandas row into a map, if its labels are meant to be matched with `known`."""
    if not is_pandas(given, "Series"):
        return given
    row = _distinct(name, list(given.items()))
    return row if _by_label(known, row) else list(row.values())


def _by_label(known: Sequence[str], table: Columns) -> bool:
    """Say whether to match columns by name. They go by position when either side is only numbered."""
    if set(table) == set(known) or not known:
        return True
    if len(table) == len(known) == 1:
        return False
    return not (_numbered(known) or _numbered(list(table))) or set(table) < set(known)


def _numbered(labels: Sequence[str]) -> bool:
    return all(label == str(i) for i, label in enumerate(labels))


def _columns(name: str, given: Any) -> Columns | None:
    """Split a table into its columns: a pandas or polars DataFrame, a record array or a map of arrays."""
    if isinstance(given, Mapping) or is_pandas(given, "DataFrame"):
        return _distinct(name, list(given.items()))
    labels = given.dtype.names if isinstance(given, np.ndarray) else None
    labels = labels or getattr(given, "column_names", None) or getattr(given, "columns", None)
    return None if labels is None else _distinct(name, [(label, given[label]) for label in labels])


def _distinct(name: str, items: list[tuple[Any, Any]]) -> Columns:
    table: Columns = {}
    for label, column in items:
        if str(label) in table:
            raise ReadingError("invalid_value", f"{name} has the label {str(label)!r} twice")
        table[str(label)] = column
    return table


def _index_levels(index: Any) -> Columns:
    levels = [] if index is None else map(index.get_level_values, range(index.nlevels))
    return {f"index {i}" if level.name is None else str(level.name): level for i, level in enumerate(levels)}


def _aligned(name: str, part: Any, index: Any) -> Any:
    """Put a pandas argument's rows in the order of `y`'s."""
    if index is None or not is_pandas(part, "Series", "DataFrame") or part.index.equals(index):
        return part
    if part.index.is_unique and part.index.nlevels == index.nlevels and index.isin(part.index).all():
        return part.reindex(index)
    if any(np.array_equal(own, np.arange(len(own))) for own in (index, part.index)):
        return part
    raise ReadingError("invalid_value", f"the index of {name} does not match that of y")


def _take_roles(model: Model, parts: dict[str, Any], keys: Columns, table: Columns) -> set[str]:
    """Move the columns that are not values from `table` to `parts`, and return the roles so filled."""
    filled = set()
    for role, usual in _USUAL_COLUMNS.items():
        spare = keys | {label: table[label] for label in _spare(model, table, parts["sensor"])}
        asked = parts[role]
        label = asked if isinstance(asked, str) and asked in spare else None
        if asked is None or (role == "stream" and isinstance(asked, str) and asked == "default"):
            label = next((label for label in spare if label.lower() in usual), None)
            if role == "t" and label is None:
                label = _time_column(keys | table)
        elif label is None and isinstance(asked, str) and role not in ("stream", "sensor") and table:
            if asked not in table:
                hint = suggestion(asked, [*table, *keys])
                raise ReadingError("invalid_value", f"{role}: y has no column {asked!r}; {hint}")
            label = asked
        if label is not None:
            parts[role] = table.pop(label) if label in table else keys[label]
            filled.add(role)
    if parts["x"] is None and model.regressors and set(model.regressors) <= set(table):
        parts["x"] = {label: table.pop(label) for label in model.regressors}
    for label in [label for label, column in table.items() if _is_time(column)]:
        del table[label]
    return filled


def _spare(model: Model, table: Columns, sensor: Any) -> list[str]:
    """List the columns that may have another role than holding a sensor's values."""
    by_position = model.sensors and _numbered(model.sensors) and sensor is None
    if len(table) <= (model.width if by_position else 1) and not any(map(_is_text, table.values())):
        return []
    return [label for label in table if label not in model.sensors]


def _is_text(column: Any) -> bool:
    return np.asarray(column[:1] if np.ndim(column) else column).dtype.kind in "OU"


def _is_time(column: Any) -> bool:
    dtype = getattr(column, "dtype", None)
    return getattr(dtype, "kind", "") in ("M", "m") or is_pandas(dtype, "PeriodDtype")


def _time_column(columns: Columns) -> str | None:
    found = [label for label, column in columns.items() if _is_time(column)]
    if len(found) > 1:
        raise ReadingError("invalid_time", f"y has times in {' and '.join(found)}; choose one with t=")
    return next(iter(found), None)


def _in_seconds(times: Floats) -> Floats:
    for _ in range(3):
        if (abs(times) > _LONGEST_SECONDS).any():
            times = times / 1000
    return times


def _values(model: Model, table: Columns, long: bool) -> tuple[Floats, Sequence[str] | None]:
    """Stack the columns of values, and name the sensor of each unless they go by position."""
    if long or (model.width == 1 and len(table) > 1 and not set(model.sensors) & set(table)):
        found = _value_labels(table)
        if len(found) != 1:
            raise ReadingError(
                "no_value", f"expected one column of values, or one named y or value; y has {list(table)}"
            )
        return numbers(f"the column {found[0]!r}", table[found[0]]), None
    if not _by_label(model.sensors, table):
        return _stacked("y", table, list(table)), None
    whole = model.sensors and set(model.sensors) <= set(table)
    labels = model.sensors if whole else list(table)
    if model.sensors and (unknown := [label for label in labels if label not in model.sensors]):
        hint = suggestion(unknown[0], model.sensors[:50])
        raise ReadingError("unknown_sensor", f"y has a column {unknown[0]!r}, which is not a sensor; {hint}")
    return _stacked("y", table, labels), labels


def _value_labels(table: Columns) -> list[str]:
    return [label for label in table if label.lower() in _VALUE_COLUMNS] or list(table)


def regressors_in_order(model: Model, x: Any) -> Any:
    """Put a table's columns in the order of the model's regressors. An array stays as it is."""
    if (table := _columns("x", x)) is None:
        return x
    return _stacked("x", table, model.regressors if _by_label(model.regressors, table) else list(table))


def _stacked(name: str, table: Columns, labels: Sequence[str]) -> Floats:
    if absent := [label for label in labels if label not in table]:
        raise ReadingError("wrong_length", f"{name} has no column {absent[0]!r}; it has {list(table)}")
    columns = [numbers(f"the column {label!r} of {name}", table[label]) for label in labels]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise ReadingError("wrong_length", f"{name} needs one or more columns, all of one length")
    return np.column_stack(columns)
