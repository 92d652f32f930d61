"""Paths to the parts of a message, such as `tags.site`, `data[name=temp].value` or `readings[*].ts`."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, Final, NamedTuple

from streamfilter.wire.input.scalars import to_name
from streamfilter.wire.reading import Record

ABSENT: Final[Any] = object()
"""What a path gives when it leads nowhere. A field that is there but null gives None."""
EACH = "[*]"

Document = dict[Any, Any]
Item = tuple[Any, ...]
"""The index or key that each `[*]` of a path stands for, from the left."""
Getter = Callable[[Document, Record, Item], Any]

_CONTAINERS = ("fields", "payload", "data", "after", "body", "object", "values", "readings", "metrics")
# Avro's JSON wraps a nullable field in its type. After a place, `long` is a longitude.
_UNION_BRANCH = re.compile(
    r"(?<=.)(?<!fields)(?<!tags)(\.(string|double|float|int|boolean)|(?<!position)(?<!location)(?<!gps)\.long)$"
)
_QUOTED = r'"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*"'
_BRACKET = re.compile(
    rf'\[(?:(?P<each>\*)|(?P<index>-?\d+)|(?P<key>{_QUOTED})|(?P<by>[^][="]+)=(?P<is>{_QUOTED}|[^][]*))\]'
)


class _Step(NamedTuple):
    """A step in brackets: an exact key, the item whose field `by` is `name`, or with neither each item."""

    name: str | None = None
    by: str | None = None


class DecodedKey(bytes):
    """A Kafka key that came in a schema registry's frame: its text, and the `fields` that it was made of."""

    fields: Any


def is_plain(path: str) -> bool:
    """Tell whether the path is just a key of the message."""
    return is_field(path) and "." not in path and "[" not in path


def is_field(path: str) -> bool:
    """Tell a path into the message from a constant, and from a part of its record."""
    return not path.startswith(("@", "="))


def child_path(path: str, key: str) -> str:
    """Extend a path by one key, in quotation marks if it could be taken for something else."""
    if not key or "[" in key or key.startswith(("@", "=", ".")) or key.endswith("."):
        return f"{path}[{json.dumps(key, ensure_ascii=False)}]"
    return f"{path}.{key}" if path else key


def pair_path(path: str, by: str, name: str) -> str:
    """Extend a path to a list by the item whose field `by` is `name`."""
    quoted = json.dumps(name, ensure_ascii=False) if re.search(r'[]["]', name) else name
    return f"{path}[{by}={quoted}]"


def unwrapped(path: str) -> str:
    """Drop a last step that only names a type, as in `sensor.string`."""
    return _UNION_BRANCH.sub("", path)


def last_name(path: str) -> str:
    """Return the name that a path ends in: `temp` for both `fields.temp` and `data[name=temp].value`."""
    steps = _steps(unwrapped(path))
    for step in reversed(steps):
        if isinstance(step, _Step) and step.by and step.name:
            return step.name
    names = [step if isinstance(step, str) else step.name for step in steps]
    pieces = re.split(r"\.(?=[^\W\d])", ".".join(filter(None, names)))
    # In `Temperature.Value` the last step says nothing, and in `fields.value` the first says no more.
    if pieces[-1].lower() == "value" and pieces[1:] and pieces[-2].lower() not in _CONTAINERS:
        return pieces[-2]
    return pieces[-1] or path


@lru_cache(maxsize=4096)
def getter(path: str, topic: str | None = None) -> Getter:
    """Make a function that follows the path, and gives ABSENT where it leads nowhere.

    `topic` is that of records that do not state their own.
    """
    if is_plain(path):
        return lambda document, _, __: document.get(path, ABSENT)
    if path.startswith("="):
        return lambda *_: path[1:]
    if path == "@key":
        return lambda _, record, __: _text(record.key)
    if path == "@topic":
        return lambda _, record, __: getattr(record, "topic", None) or topic or ABSENT
    if path.startswith("@header."):
        name = path.removeprefix("@header.")
        return lambda _, record, __: _text(dict(record.headers or ()).get(name))
    if path.startswith(("@key.", "@key[")):
        within = _steps(path)[1:]
        return lambda _, record, item: _follow(getattr(record.key, "fields", _text(record.key)), within, item)
    steps = _steps(path)

    def follow(document: Document, _: Record, item: Item) -> Any:
        node = document
        try:
            for step in steps:
                node = node[step]
        except (KeyError, TypeError):
            return document[path] if path in document else _follow(document, steps, item)
        return node

    return follow


@lru_cache(maxsize=256)
def item_finder(path: str) -> Callable[[Document], list[Item]]:
    """Make a function that lists what the path's `[*]` steps run over in a message, in order."""
    steps = _steps(path)
    heads = [steps[:k] for k, step in enumerate(steps) if step == _Step()]

    def find(document: Document) -> list[Item]:
        items: list[Item] = [()]
        for head in heads:
            items = [(*item, key) for item in items for key in _keys(_follow(document, head, item))]
        return items

    return find


def _keys(node: Any) -> Any:
    node = unquoted(node)
    return range(len(node)) if type(node) is list else node if type(node) is dict else ()


def _steps(path: str) -> list[str | _Step]:
    steps: list[str | _Step] = []
    at = 0
    for found in _BRACKET.finditer(path):
        if before := path[at : found.start()].strip("."):
            steps += before.split(".")
        name = found["key"] or found["is"]
        name = json.loads(name) if name and re.fullmatch(_QUOTED, name) else name
        steps.append(found["index"] or _Step(name, found["by"]))
        at = found.end()
    rest = path[at:].removeprefix(".") if at else path
    return steps + (list(rest.split(".")) if rest else [])


def _text(raw: bytes | None) -> Any:
    return raw.decode(errors="surrogateescape") if raw else ABSENT


def unquoted(node: Any) -> Any:
    """Parse text that holds a JSON map or list. Anything else is returned as it is."""
    return (
        _parsed(node) if type(node) in (str, bytes) and node.lstrip()[:1] in ("{", "[", b"{", b"[") else node
    )


@lru_cache(maxsize=4)
def _parsed(text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _follow(node: Any, steps: list[str | _Step], item: Item) -> Any:
    """Follow steps that may be in brackets, list indexes, or pieces of a key that has dots in it."""
    if not steps:
        return node
    node, step = unquoted(node), steps[0]
    if isinstance(step, _Step):
        if step != _Step():
            return _follow(_select(node, step), steps[1:], item)
        if not item or item[0] not in _keys(node):
            return ABSENT
        return item[0] if steps[1:] == ["@name"] else _follow(node[item[0]], steps[1:], item[1:])
    if type(node) is list and re.fullmatch(r"-?[0-9]{1,9}", step):
        index = int(step)
        return _follow(node[index], steps[1:], item) if -len(node) <= index < len(node) else ABSENT
    if type(node) is dict:
        key = None
        for end, piece in enumerate(steps, start=1):
            if not isinstance(piece, str):
                break
            key = piece if key is None else f"{key}.{piece}"
            if key in node and (found := _follow(node[key], steps[end:], item)) is not ABSENT:
                return found
    return ABSENT


def _select(node: Any, step: _Step) -> Any:
    if step.by is None:
        return node.get(step.name, ABSENT) if type(node) is dict else ABSENT
    pairs = (pair for pair in node if type(pair) is dict) if type(node) is list else ()
    return next((pair for pair in pairs if _spelled(pair.get(step.by)) == step.name), ABSENT)


def conditions(where: Mapping[str, Any] | None, prefix: str = "") -> Iterator[tuple[str, list[str]]]:
    """Yield each path of `input.where` with the globs it may match. TOML nests a key that has bare dots."""
    for key, wanted in (where or {}).items():
        if isinstance(wanted, Mapping):
            yield from conditions(wanted, f"{prefix}{key}.")
        else:
            yield prefix + key, [_spelled(one) for one in (wanted if isinstance(wanted, list) else [wanted])]


def matches(value: object, globs: list[str]) -> bool:
    if value is ABSENT or value is None:
        return False
    text = _spelled(value)
    return text in globs or any(fnmatchcase(text, glob) for glob in globs)


def to_label(value: object) -> str | None:
    """Return a name as `to_name` does. As a label, true and false are names too."""
    return str(value).lower() if isinstance(value, bool) else to_name(value)


def _spelled(value: object) -> str:
    return to_label(value) or ""
