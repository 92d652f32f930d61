"""The quick way to decode: a flat message straight into a reading, by a type made for the config.

It takes only messages that the general way would read to the same result, and refuses the rest.
"""

from collections.abc import Callable
from typing import Any

import msgspec

from streamfilter.config import Config
from streamfilter.wire.input.field_mapping import extra_fields
from streamfilter.wire.input.paths import ABSENT, is_plain
from streamfilter.wire.reading import Reading, Values

_Row = list[float | None] | dict[str, float | None]
_TYPES: dict[str, Any] = {
    "stream": str | int,
    "y": Values,
    "t": float | str | None,
    "sensor": str | int,
    "x": float | list[float | _Row | None] | dict[str, float | _Row | None] | None,
    "variance": Values,
    "exposure": Values,
    "trials": Values,
}
_DEEPEST = 3

TypedDecoder = Callable[[bytes], Any]


def typed_decoders(config: Config) -> list[TypedDecoder]:
    """Quickest first. A reading has ABSENT for a `y` that was not there, and its names and time as sent."""
    fields = flat_fields(config)
    if fields is None:
        return []
    exact = _reading_type(fields, strict=True)
    among_others = msgspec.json.Decoder(_reading_type(fields, strict=False)).decode
    nesting = config.limits.nesting

    def with_other_fields(value: bytes) -> Any:
        return among_others(value) if value.count(b"{") + value.count(b"[") <= nesting else None

    decoders: list[tuple[str, TypedDecoder]] = [
        ("json", msgspec.json.Decoder(exact).decode),
        ("msgpack", msgspec.msgpack.Decoder(exact).decode),
        ("json", with_other_fields),
    ]
    return [decode for form, decode in decoders if config.input.format in ("auto", form)]


def best_for(value: bytes | None, decoders: list[TypedDecoder]) -> TypedDecoder | None:
    """The first decoder that takes this value, since the rest of a batch is usually of its kind."""
    for decode in decoders:
        try:
            if value and decode(value):
                return decode
        except (ValueError, MemoryError):
            continue
    return None


def flat_fields(config: Config) -> dict[str, str] | None:
    """The field of each part of a reading, if the config is simple enough."""
    settings = config.input
    fields: dict[str, Any] = {
        "stream": settings.stream or "stream",
        "y": settings.values or "y",
        "t": settings.time or "t",
        **({"sensor": settings.sensor} if settings.sensor else {}),
        **extra_fields(config),
    }
    flat = all(isinstance(path, str) and is_plain(path) and _fits_a_type(path) for path in fields.values())
    if not flat or len(set(fields.values())) < len(fields):
        return None
    return None if settings.where or settings.missing or config.limits.nesting < _DEEPEST else fields


def _fits_a_type(name: str) -> bool:
    return name.isprintable() and "\\" not in name and '"' not in name


def _reading_type(fields: dict[str, str], strict: bool) -> Any:
    types = {part: kind for part, kind in _TYPES.items() if part in fields}
    if "sensor" in fields:
        types["y"] = float | None
    defaults = {"stream": "", "y": ABSENT, "fold": 0.0}
    # A part that is not read here gets the type None, which lets nothing through.
    declared = [(part, types.get(part), defaults.get(part)) for part in Reading.__struct_fields__]
    names = {part: fields.get(part, f".{part}") for part in Reading.__struct_fields__}
    return msgspec.defstruct(
        "Reading", declared, bases=(Reading,), rename=names, forbid_unknown_fields=strict
    )
