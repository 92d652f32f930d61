"""JSON and MessagePack as plain Python values, within a limit on nesting."""

import codecs
import json
from typing import Any

import msgpack
import msgspec

from streamfilter.errors import ReadingError

_AS_DATETIME = 3
_decode_json = msgspec.json.Decoder().decode


def parse_json(value: bytes, nesting: int) -> Any:
    try:
        try:
            parsed = _decode_json(value)
        except ValueError:
            # Python's own parser also takes NaN, Infinity, and numbers too large for a float.
            text = value.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")
            parsed = json.loads(text, parse_int=lambda digits: (int if len(digits) < 400 else float)(digits))
    except RecursionError:
        raise _too_deep(nesting) from None
    except ValueError as error:
        raise ReadingError("malformed", f"not valid JSON: {error}") from None
    if value.count(b"{") + value.count(b"[") > nesting:
        check_nesting(parsed, nesting)
    return parsed


def parse_msgpack(value: bytes, nesting: int) -> Any:
    try:
        parsed = msgpack.unpackb(value, strict_map_key=False, timestamp=_AS_DATETIME)
    except msgpack.StackError:
        raise _too_deep(nesting) from None
    except (ValueError, TypeError, OverflowError, MemoryError) as error:
        raise ReadingError(
            "malformed", f"not valid MessagePack: {str(error) or type(error).__name__}"
        ) from None
    check_nesting(parsed, nesting)
    return parsed


def check_nesting(parsed: object, nesting: int) -> None:
    level: list[Any] = [parsed]
    for _ in range(nesting + 1):
        containers = [node for node in level if type(node) is dict or type(node) is list]
        if not containers:
            return
        level = [child for node in containers for child in (node.values() if type(node) is dict else node)]
    raise _too_deep(nesting)


def _too_deep(nesting: int) -> ReadingError:
    return ReadingError("too_deep", f"nested deeper than limits.nesting, {nesting} levels")
