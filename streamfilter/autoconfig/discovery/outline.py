"""The paths that a message has, and the lists in it whose items are readings."""

import re
from typing import Any, NamedTuple

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.files.csv.dates import is_date
from streamfilter.files.csv.time_columns import is_called_a_time
from streamfilter.wire.input.formats.influx import POINT
from streamfilter.wire.input.paths import EACH, Document, child_path, pair_path, unquoted

_MOST_ITEMS = 2_000
_MOST_SHAPES = 1_000
_PLAIN = frozenset({float, int, bool, type(None)})
_PAIR_NAME = re.compile(r"(?i)(\w*_)?(name|key|type)|n|k")
_PAIR_VALUE = re.compile(r"(?i)value|val|v")


class Part(NamedTuple):
    within: str = ""
    """A list such as `readings[*]`, or nothing for the message itself."""
    known_by: str = ""
    """Where only some of the items are readings, the path of the id that those have."""


class Outline:
    def __init__(self, parts: dict[Part, tuple[str, ...]]) -> None:
        self.parts = parts
        """The paths of each part. A list's items inherit those of the message round them."""


class Outliner:
    """Outlines each shape of message once. Messages with the same paths get the same object."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._by_shape: dict[object, Outline] = {}
        self._by_paths: dict[object, Outline] = {}

    def outline(self, document: Document, is_keyed: bool) -> Outline:
        document = _without_aliases(document)
        if (shape := (_shape(document, self._depth), is_keyed)) not in self._by_shape:
            if len(self._by_shape) > _MOST_SHAPES:
                self._by_shape.clear()
                self._by_paths.clear()
            found: dict[Part, dict[str, None]] = {}
            _add_rows(document, Part(), ["@key"] * is_keyed, found, self._depth)
            parts = {part: tuple(paths) for part, paths in found.items()}
            self._by_shape[shape] = self._by_paths.setdefault(tuple(parts.items()), Outline(parts))
        return self._by_shape[shape]


def _shape(node: Any, depth: int) -> object:
    """Sum up all that a node's paths depend on: its keys, the lengths of its lists and its pairs' names."""
    node = unquoted(node) if depth >= 0 else None
    if type(node) is dict:
        return tuple([key if _is_plain(own) else (key, _shape(own, depth - 1)) for key, own in node.items()])
    if type(node) is not list or _is_a_waveform(node):
        return None
    pair = _pair_keys(node)
    items = tuple([_shape(item, depth - 1) for item in node[:_MOST_ITEMS]])
    return len(node), items, pair and tuple(item[pair[0]] for item in node)


def _is_plain(node: Any) -> bool:
    return type(node) in _PLAIN or (type(node) is str and node[:1].isalnum())


def _is_a_waveform(items: list[Any]) -> bool:
    """Tell a list of more numbers than there could be sensors."""
    return len(items) > _MOST_ITEMS and type(items[0]) in _PLAIN


def _without_aliases(document: Document) -> Document:
    """Keep one path to each part of an Influx point, a SenML record, a bare number or a payload."""
    if POINT in document:
        return {key: document.get(key) for key in ("name", "tags", "fields", "timestamp")}
    if "bn" in document and {"name", "y"} <= document.keys():
        keys = ("bn", "n", "u", "t", "v" if "v" in document else "s")
        return {key: document[key] for key in keys if key in document}
    if document.keys() == {"y", "value"} and document["y"] is document["value"]:
        return {"value": document["value"]}
    payload = document.get("payload")
    if type(payload) is dict and payload and payload.keys() <= document.keys():
        return {key: value for key, value in document.items() if key != "payload"}
    return document


def _add_rows(
    node: Any, part: Part, outer: list[str], found: dict[Part, dict[str, None]], depth: int
) -> None:
    """Add this node's paths to its part, and then those of the items of its lists to theirs."""
    walk = _Walk(outer)
    if not part.within and _is_keyed_by_device(node):
        walk.lists.append((Part(EACH), list(node.values())))
    else:
        walk.visit(node, part.within, depth)
    found.setdefault(part, {}).update(dict.fromkeys(walk.paths))
    for inner, items in walk.lists:
        for item in items[:_MOST_ITEMS]:
            _add_rows(item, inner, [*walk.paths, f"{inner.within}.@name"], found, depth - 1)
    for paths in walk.parallel:
        found.setdefault(Part(paths[0]), {}).update(dict.fromkeys(walk.paths + paths))


class _Walk:
    def __init__(self, outer: list[str]) -> None:
        self.paths = list(outer)
        self.lists: list[tuple[Part, list[Any]]] = []
        self.parallel: list[list[str]] = []
        """Each set of lists that are read side by side."""

    def visit(self, node: Any, path: str, depth: int) -> None:
        node = unquoted(node) if depth >= 0 else None
        if type(node) is dict:
            self._visit_map(node, path, depth)
        elif type(node) is not list or _is_a_waveform(node):
            self.paths.append(path)
        elif pair := _pair_keys(node):
            for item in node[:_MOST_ITEMS]:
                own = pair_path(path, pair[0], item[pair[0]])
                for key in (
                    pair[1],
                    *(key for key in item if type(key) is str and vocabulary.as_a_mark(key)),
                ):
                    self.visit(item.get(key), child_path(own, key), depth - 1)
        elif node and type(node[0]) in (dict, list) and not vocabulary.is_about_transport(f"{path}.0"):
            self.lists.append((Part(path + EACH), node))
        else:
            for index, child in enumerate(node[:_MOST_ITEMS]):
                self.visit(child, f"{path}.{index}", depth - 1)

    def _visit_map(self, node: Document, path: str, depth: int) -> None:
        if parallel := _parallel_lists(node):
            self.parallel.append([child_path(path, key) + EACH for key in parallel])
        for key, child in node.items():
            if type(key) is not str or key in parallel:
                continue
            if own_id := _id_in_slot(key, child):
                self.lists.append((Part(path + EACH, child_path(path + EACH, own_id)), [child]))
            else:
                self.visit(child, child_path(path, key), depth - 1)


def _id_in_slot(key: str, child: Any) -> str | None:
    """Return the field that identifies a sensor, where its key only numbers a slot, as `DS18B20-1` does."""
    if type(child) is not dict or len(child) < 2 or not re.search(r"\d", key):
        return None
    return next((own for own in child if type(own) is str and vocabulary.is_an_id(own)), None)


def _pair_keys(items: list[Any]) -> tuple[str, str] | None:
    """Return the keys of the name and the value, if the list is of such pairs with no time of their own."""
    if not items or type(items[0]) is not dict:
        return None
    keys = [key for key in items[0] if type(key) is str]
    name, value = (next(filter(own.fullmatch, keys), None) for own in (_PAIR_NAME, _PAIR_VALUE))
    if not name or not value:
        return None
    if any(is_called_a_time(key) or vocabulary.names_a_sensor(key) for key in keys if key != name):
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
