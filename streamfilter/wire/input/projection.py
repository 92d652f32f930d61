"""Parse only the fields that the mappings read, for a whole batch, with one column for each path.

A projection takes only messages that the general parser would read the same, and leaves the rest to it.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from operator import attrgetter
from typing import Any, Protocol

import msgspec

from streamfilter.errors import ReadingError
from streamfilter.wire.input.formats.influx import parse_influx
from streamfilter.wire.input.paths import ABSENT, getter
from streamfilter.wire.reading import Message

Leaves = Mapping[str, Any]
"""The type that each wanted path may hold."""
Column = Callable[[str], Sequence[Any]]
"""Gives a path's value in each parsed message, or ABSENT."""


class Projection(Protocol):
    def parse(self, values: Sequence[Any]) -> list[Any]:
        """Parse each value, or give None for one that is left to the general parser."""

    def columns(self, parsed: list[Any]) -> Column: ...


def _each(parse: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
    """Map a parser over the values at C speed, with None for each that it refuses."""
    parsed: list[Any] = []
    pending = map(parse, values)
    while len(parsed) < len(values):
        try:
            parsed.extend(pending)
        except (ValueError, TypeError, RecursionError, MemoryError):
            parsed.append(None)
    return parsed


class TreeProjection:
    """For JSON, MessagePack and a schema registry's formats, through a msgspec type made for the paths."""

    def __init__(self, leaves: Leaves, form: str | Callable[[bytes], Any], nesting: int) -> None:
        """Raises `ValueError` if the paths cannot be made a type. `form` may be a general parser."""
        self._getters: dict[str, Callable[[Any], Any]] = {}
        self._nesting = nesting if form == "json" else None
        # MessagePack's depth cannot be told from its bytes, so there every field must be a known one.
        tree = self._struct(
            {tuple(path.split(".")): kind for path, kind in leaves.items()}, form == "msgpack"
        )
        if callable(form):
            self._parse: Callable[[bytes], Any] = lambda value: msgspec.convert(form(value), tree)
        else:
            self._parse = getattr(msgspec, form).Decoder(tree).decode

    def parse(self, values: Sequence[Any]) -> list[Any]:
        parsed = _each(self._parse, values)
        if self._nesting and max(map(len, values)) > 2 * self._nesting:
            lists = b"[" in b"".join(values)
            depths = list(map(bytes.count, values, repeat(b"{")))
            if lists:
                depths = list(map(int.__add__, depths, map(bytes.count, values, repeat(b"["))))
            if max(depths) > self._nesting:
                return [
                    one if depth <= self._nesting else None for one, depth in zip(parsed, depths, strict=True)
                ]
        return parsed

    def columns(self, parsed: list[Any]) -> Column:
        return lambda path: list(map(self._getters[path], parsed))

    def _struct(self, leaves: dict[tuple[str, ...], Any], strict: bool, path: str = "", at: str = "") -> Any:
        keys = list(dict.fromkeys(steps[0] for steps in leaves))
        fields: list[tuple[str, Any, Any]] = []
        for number, key in enumerate(keys):
            below = {steps[1:]: kind for steps, kind in leaves.items() if steps[0] == key}
            if () not in below:
                inner = self._struct(below, strict, f"{path}{key}.", f"{at}f{number}.")
                fields.append((f"f{number}", inner, inner()))
            elif len(below) == 1:
                fields.append((f"f{number}", below[()], ABSENT))
                self._getters[path + key] = attrgetter(f"{at}f{number}")
            else:
                raise ValueError("a field is both a value and a map")
        # An envelope, or a key with dots in it, changes where the paths lead. Its type lets nothing through.
        traps = {".".join(steps[:end]) for steps in leaves for end in range(2, len(steps) + 1)}
        if not path:
            if {"metrics", "schema"} & set(keys) or ("payload",) in leaves:
                raise ValueError("a path leads into an envelope")
            traps |= {"metrics", "schema" if "payload" in keys else "payload"}
        fields += [(f"f{len(keys) + k}", _Never, ABSENT) for k in range(len(traps))]
        names = {f"f{number}": key for number, key in enumerate([*keys, *sorted(traps)])}
        return msgspec.defstruct(
            "Part", fields, rename=names, forbid_unknown_fields=strict, frozen=True, gc=False
        )


class _Never:
    """A type that no value in a message has."""


_KEY = rb"[^,= \n\\]+"
_NUMBER = rb"-?[0-9]{1,18}(?:\.[0-9]{1,20})?(?:[eE][-+]?[0-9]{1,2})?"
_INTEGER = rb"-?[0-9]{1,18}(?=i)|[0-9]{1,18}(?=u)"
_NO_RECORD = Message(None)


class LineProjection:
    """For Influx line protocol with one point a record, through a regular expression made for the paths.

    A line's measurement and tags come again and again, so the general parser reads each such key once.
    """

    def __init__(self, leaves: Leaves, own_time: bool) -> None:
        """Raises `ValueError` for a path that is not a tag, a field, the name or the timestamp."""
        self._fields = [path for path in leaves if path.startswith("fields.")]
        self._times = {"timestamp", *(() if own_time else ("t",))}
        self._of_series = [path for path in leaves if path not in self._fields and path not in self._times]
        if not all(path in ("name", "measurement") or path.startswith("tags.") for path in self._of_series):
            raise ValueError("a bare name may be a tag or a field")
        names = [path.removeprefix("fields.").encode() for path in self._fields]
        if not all(re.fullmatch(_KEY, name) for name in names):
            raise ValueError("a field's name needs escapes")
        wanted = [rb"%b=(%b|%b)[iu]?" % (re.escape(name), _INTEGER, _NUMBER + rb"(?![iu])") for name in names]
        unwanted = b"".join(rb"(?!%b=)" % re.escape(name) for name in names)
        other = rb'%b%b=(?:(?:%b)[iu]|%b|"[^"\\]*"|true|false)' % (unwanted, _KEY, _INTEGER, _NUMBER)
        fields = rb"(?:(?:%b)(?:,(?! )|(?= )))+" % b"|".join([*wanted, other])
        self._match = re.compile(rb"([A-Za-z_][^ \n]*(?<!\\)) %b ([1-8]?[0-9]{1,18})\n?" % fields).fullmatch
        self._getters = [getter(path) for path in self._of_series]
        self._series = lru_cache(maxsize=131_072)(self._read_series)

    def parse(self, values: Sequence[Any]) -> list[Any]:
        rows = [line and line.groups() for line in map(self._match, values)]
        return [row and (series := self._series(row[0])) and series + row[1:] for row in rows]

    def columns(self, parsed: list[Any]) -> Column:
        _, *columns, times = zip(*parsed, strict=True)
        by_path = dict(zip([*self._of_series, *self._fields], columns, strict=True))

        def column(path: str) -> Sequence[Any]:
            if path in self._times:
                return list(map(float, times))
            cells = by_path[path]
            if path in self._of_series:
                return cells
            return [ABSENT if cell is None else float(cell) for cell in cells]

        return column

    def _read_series(self, key: bytes) -> tuple[Any, ...] | None:
        (point,) = parse_influx(key + b" v=1")
        if isinstance(point, ReadingError):
            return None
        return (key, *(get(point, _NO_RECORD, ()) for get in self._getters))
