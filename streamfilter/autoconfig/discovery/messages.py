"""Messages as samples: a row for each message, and one for each item of a list of readings."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.autoconfig.sample import MOST_CELLS, Sample
from streamfilter.config import Config
from streamfilter.errors import ReadingError, UsageError
from streamfilter.files.csv.dates import is_date
from streamfilter.files.csv.time_columns import is_called_a_time
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.formats.influx import POINT
from streamfilter.wire.input.paths import EACH, Document, child_path, pair_path, unquoted
from streamfilter.wire.input.scalars import Numbers, shown, to_name
from streamfilter.wire.reading import Record

_MOST_FIELDS = 2_000
_MOST_LISTS = 32

_Row = dict[str, str]
_child_path = lru_cache(maxsize=8192)(child_path)


def message_samples(
    name: str, records: Iterable[Record], parser: Parser, config: Config, most: int
) -> list[Sample]:
    """Flatten records until `most` rows are had. The first sample is of the messages' outer fields."""
    rows: dict[str, list[tuple[_Row, float]]] = {"": []}
    problem, cells = None, 0
    for record in records:
        received = record.timestamp / 1e3 if record.timestamp is not None and record.timestamp >= 0 else None
        try:
            documents, key = parser.documents(record, received), parser.with_decoded_key(record).key
        except ReadingError as error:
            problem = problem or error
            continue
        for document in documents:
            if type(document) is not dict:
                unfit = ReadingError("malformed", f"expected a map of fields, not {shown(document)}")
                problem = problem or (document if isinstance(document, ReadingError) else unfit)
                continue
            outer = {"@key": to_name(key) or ""} if key else {}
            for within, row in _rows(_without_aliases(document), "", outer, config.limits.nesting):
                if within in rows or len(rows) < _MOST_LISTS:
                    rows.setdefault(within, []).append((row, np.nan if received is None else received))
                    cells += len(row)
        if cells > MOST_CELLS or max(map(len, rows.values())) >= most:
            break
    if not rows[""]:
        raise UsageError(f"{name} holds no readings" + (f": {problem}" if problem else ""))
    samples = [_sample(name, within, own, config) for within, own in rows.items()]
    for sample in samples[1:]:
        sample.among_others = True
    return [sample for sample in samples if sample.names]


def _sample(name: str, within: str, rows: list[tuple[_Row, float]], config: Config) -> Sample:
    names = list(dict.fromkeys(chain.from_iterable(row for row, _ in rows)))[:_MOST_FIELDS]
    rows, missing = rows[: 4 * MOST_CELLS // (len(names) + 1)], Numbers(config.input.missing).words
    columns = [[row.get(path, "") for row, _ in rows] for path in names]
    for column in columns:
        if absent := {cell for cell in set(column) if cell and cell.strip().lower() in missing}:
            column[:] = ["" if cell in absent else cell for cell in column]
    received = np.array([at for _, at in rows])
    return Sample(
        name, names, columns, config, None, None if np.isnan(received).all() else received, within=within
    )


def _without_aliases(document: Document) -> Document:
    """Keep one path to each part of an Influx point, a SenML record or an envelope's payload."""
    if POINT in document:
        return {key: document.get(key) for key in ("name", "tags", "fields", "timestamp")}
    if {"bn", "name", "y"} <= document.keys():
        return {
            key: document[key]
            for key in ("bn", "n", "u", "t", "v" if "v" in document else "s")
            if key in document
        }
    payload = document.get("payload")
    if type(payload) is dict and payload and payload.keys() <= document.keys():
        return {key: value for key, value in document.items() if key != "payload"}
    return document


def _rows(node: Any, within: str, outer: _Row, depth: int) -> Iterator[tuple[str, _Row]]:
    """Yield this node's row, and then those of the items of its lists, which inherit its fields."""
    row = dict(outer)
    lists: list[tuple[str, Iterable[tuple[Any, Any]]]] = []
    if not within and _is_keyed_by_device(node):
        lists.append(("", node.items()))
    else:
        _flatten(node, within, row, lists, depth)
    yield within, row
    for path, items in lists:
        for key, item in items:
            own = row | {f"{path}{EACH}.@name": str(key)}
            if type(item) is _Parallel:
                yield path + EACH, row | item
            else:
                yield from _rows(item, path + EACH, own, depth - 1)


class _Parallel(dict[str, str]):
    """The items at one index of several lists of one length."""


def _flatten(node: Any, path: str, row: _Row, lists: list[Any], depth: int) -> None:
    kind = type(node)
    if kind is float or kind is int or depth < 0:
        row[path] = to_name(node) or ""
        return
    node = unquoted(node)
    if type(node) is dict:
        parallel = _parallel_lists(node) if list in map(type, node.values()) else []
        for key, child in node.items():
            if type(key) is str and key not in parallel:
                _flatten(child, _child_path(path, key), row, lists, depth - 1)
        if parallel:
            paths = [_child_path(path, key) + EACH for key in parallel]
            items = zip(*(map(_text, node[key]) for key in parallel), strict=True)
            lists.append(
                (
                    _child_path(path, parallel[0]),
                    enumerate(_Parallel(zip(paths, item, strict=True)) for item in items),
                )
            )
    elif type(node) is not list:
        row[path] = _text(node)
    elif pair := _pair_keys(node):
        for item in node:
            _flatten(
                item.get(pair[1]),
                _child_path(pair_path(path, pair[0], item[pair[0]]), pair[1]),
                row,
                lists,
                depth - 1,
            )
    elif node and type(node[0]) in (dict, list) and not vocabulary.is_about_transport(f"{path}.0"):
        lists.append((path, enumerate(node)))
    else:
        for index, child in enumerate(node[:_MOST_FIELDS]):
            _flatten(child, f"{path}.{index}", row, lists, depth - 1)


def _text(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    return str(value).lower() if type(value) is bool else to_name(value) or ""


def _pair_keys(items: list[Any]) -> tuple[str, str] | None:
    """Return the keys of the name and the value, if the list is of such pairs with no time of their own."""
    if not items or type(items[0]) is not dict:
        return None
    keys = [key for key in items[0] if type(key) is str]
    name = next((key for key in keys if re.fullmatch(r"(?i)(\w*_)?(name|key|type)|n|k", key)), None)
    value = next((key for key in keys if re.fullmatch(r"(?i)value|val|v", key)), None)
    if (
        not name
        or not value
        or any(is_called_a_time(key) or vocabulary.names_a_sensor(key) for key in keys if key != name)
    ):
        return None
    names = [item.get(name) if type(item) is dict else None for item in items]
    return (name, value) if set(map(type, names)) == {str} and len(set(names)) == len(names) else None


def _parallel_lists(node: Document) -> list[str]:
    """Return the keys of the lists that run alongside a list of times, that one first."""
    plain = {
        key: own
        for key, own in node.items()
        if type(key) is str and type(own) is list and own and type(own[0]) not in (dict, list)
    }
    for key, times in plain.items():
        if is_called_a_time(key) or (type(times[0]) is str and is_date(times[0])):
            others = [other for other, own in plain.items() if other != key and len(own) == len(times)]
            return [key, *others] if others else []
    return []


def _is_keyed_by_device(message: Document) -> bool:
    """Tell whether a message's keys are names of things, as in {"Boiler 1": [...]}, rather than of fields."""
    return bool(message) and all(
        type(child) is list and child and type(child[0]) is dict and not re.fullmatch(r"[A-Za-z_]+", str(key))
        for key, child in message.items()
    )
