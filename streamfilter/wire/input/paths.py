"""Paths to the parts of a message: `tags.site`, `rxInfo[0].rssi`, `@key`, `@header.device`, `=constant`."""

import re
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, Final

from streamfilter.wire.input.scalars import to_name
from streamfilter.wire.reading import Record

ABSENT: Final[Any] = object()
"""What a path gives when it leads nowhere. A field that is there but null gives None."""

Document = dict[Any, Any]
Getter = Callable[[Document, Record], Any]

_INDEX = re.compile(r"\[(-?\d+)\]")


def is_plain(path: str) -> bool:
    """Whether the path is just a key of the message."""
    return not path.startswith(("@", "=")) and "." not in path and "[" not in path


def getter(path: str) -> Getter:
    if is_plain(path):
        return lambda document, _: document.get(path, ABSENT)
    if path.startswith("="):
        return lambda _, __: path[1:]
    if path == "@key":
        return lambda _, record: _text(record.key)
    if path.startswith("@header."):
        name = path.removeprefix("@header.")
        return lambda _, record: _text(dict(record.headers or ()).get(name))
    steps = _INDEX.sub(r".\1", path).split(".")

    def follow(document: Document, _: Record) -> Any:
        node = document
        try:
            for step in steps:
                node = node[step]
        except (KeyError, TypeError):
            return document[path] if path in document else _search(document, steps)
        return node

    return follow


def _text(raw: bytes | None) -> Any:
    return raw.decode(errors="surrogateescape") if raw else ABSENT


def _search(node: Any, steps: list[str]) -> Any:
    """Follow steps that may be list indexes, or pieces of a key that has dots in it."""
    if not steps:
        return node
    if type(node) is list and re.fullmatch(r"-?[0-9]+", steps[0]):
        index = int(steps[0])
        return _search(node[index], steps[1:]) if -len(node) <= index < len(node) else ABSENT
    if type(node) is dict:
        for end in range(1, len(steps) + 1):
            key = ".".join(steps[:end])
            if key in node and (found := _search(node[key], steps[end:])) is not ABSENT:
                return found
    return ABSENT


def conditions(where: Mapping[str, Any] | None, prefix: str = "") -> Iterator[tuple[str, list[str]]]:
    """Each path of `input.where` with the globs it may match. TOML nests a dotted key that has no quotes."""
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


def _spelled(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else to_name(value) or ""
