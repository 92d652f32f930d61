"""Find the wanted parts of records that are one line of Influx line protocol."""

from collections.abc import Iterable

import numpy as np

from streamfilter.jit import Bytes, Ints, inline, kernel
from streamfilter.jit.references import refer
from streamfilter.wire.input.scanning.cells import (
    DEEPEST,
    FALSE,
    MAP,
    NULL,
    NUMBER,
    RAW,
    ROOT,
    TEXT,
    TRAP,
    TRUE,
    UNWANTED,
    Edges,
    Found,
    Tree,
    byte,
    child,
    decimal,
    hashed,
    put,
)

_SPACE, _COMMA, _EQUALS, _QUOTE, _BACKSLASH, _MINUS, _RETURN, _NEWLINE = b' ,="\\-\r\n'
_PARTS = ("name", "tags", "fields", "timestamp")
_NAME, _TAGS, _FIELDS, _TIME = range(1, 5)
_SPECIAL = np.isin(np.arange(256), list(b" ,=\\\n")).astype(np.uint8)
_TRUE, _FALSE = int.from_bytes(b"true"), int.from_bytes(b"false")


def line_tree(paths: Iterable[str]) -> Tree:
    """Make the tree for a point, in which a key of the root is the bare name of a tag or a field."""
    tree = Tree([*_PARTS, *paths])
    bare = tree.children[ROOT]
    for alias, node in {"measurement": _NAME, "t": _TIME, "time": _TIME}.items():
        if alias in bare:
            if tree.children[bare[alias]]:
                raise ValueError("a path goes on below a name or a time")
            tree.nodes[alias], bare[alias] = node, TRAP
    for part in _PARTS:
        del bare[part]
    if "stream" in bare or "y" in bare:
        raise ValueError("a path is made of several parts of the line")
    return tree


@inline
def _past_plain_text(data: Bytes, at: int, stop: int) -> int:
    while at < stop and not byte(_SPECIAL, byte(data, at)):
        at += 1
    return at


@inline
def _tag_value(data: Bytes, start: int, stop: int) -> tuple[int, int, int, int]:
    """Returns the end, or -1, and the cell."""
    at = plain = _past_plain_text(data, start, stop)
    while at < stop and byte(data, at) == _BACKSLASH:
        escaped = byte(data, at + 1)
        both = byte(_SPECIAL, escaped) != 0 and escaped != _BACKSLASH and escaped != _NEWLINE
        at = _past_plain_text(data, at + 1 + both, stop)
    return at if at > start else -1, TEXT if at == plain else RAW, start, at


@inline
def _field_value(found: Found, data: Bytes, start: int, stop: int, keep: bool) -> tuple[int, int, int, int]:
    """Returns the end, or -1, and the cell."""
    first, at = byte(data, start), start + 1
    if first == _QUOTE:
        escapes = False
        while at < stop and byte(data, at) != _QUOTE:
            escapes |= byte(data, at) == _BACKSLASH
            at += 1 + (byte(data, at) == _BACKSLASH)
        return -1 if keep and escapes else at + 1, TEXT, start + 1, at
    if first >= ord("a"):
        at, word = min(_past_plain_text(data, start, stop), start + 6), 0
        for i in range(start, at):
            word = word << 8 | byte(data, i)
        if word == _TRUE or word == ord("t"):
            return at, TRUE, 0, 0
        return at if word == _FALSE or word == ord("f") else -1, FALSE, 0, 0
    at, whole = decimal(found, data, start, keep)
    if whole and (byte(data, at) == ord("i") or (byte(data, at) == ord("u") and first != _MINUS)):
        at += at < stop
    return at, NUMBER, found.used[0] - 1, found.used[0]


@inline
def _line(found: Found, edges: Edges, k: int, data: Bytes, start: int, stop: int) -> bool:
    """The scratch holds the hashes of the tags' keys, to find one that is repeated."""
    if not (ord("a") <= byte(data, start) | 32 <= ord("z") or byte(data, start) == ord("_")):
        return False
    stop -= byte(data, stop - 1) == _NEWLINE
    stop -= byte(data, stop - 1) == _RETURN
    at, part, tags = _past_plain_text(data, start, stop), _TAGS, 0
    if not put(found, edges, k, _NAME, TEXT, start, at):
        return False
    found.cells[k, _TAGS, 0] = found.cells[k, _FIELDS, 0] = MAP
    while at < stop and (byte(data, at) == _COMMA or (byte(data, at) == _SPACE and part == _TAGS)):
        part += byte(data, at) == _SPACE
        key, at = at + 1, _past_plain_text(data, at + 1, stop)
        if at == key or at + 1 >= stop or byte(data, at) != _EQUALS:
            return False
        code = hashed(data, key, at)
        node, bare = child(edges, part, data, key, at, code), child(edges, ROOT, data, key, at, code)
        if part == _FIELDS:
            at, kind, low, high = _field_value(found, data, at + 1, stop, max(node, bare) > UNWANTED)
        else:
            for earlier in range(tags):
                if found.scratch[earlier] == code or tags == DEEPEST:
                    return False
            found.scratch[tags], tags = code, tags + 1
            at, kind, low, high = _tag_value(data, at + 1, stop)
        if at < 0 or not (
            put(found, edges, k, node, kind, low, high) and put(found, edges, k, bare, kind, low, high)
        ):
            return False
    kind = NULL
    if at < stop and byte(data, at) == _SPACE:
        at, whole = decimal(found, data, at + 1, True)
        at, kind = at if whole else -1, NUMBER
    timed = put(found, edges, k, _TIME, kind, found.used[0] - 1, found.used[0])
    return timed and part == _FIELDS and at == stop


@kernel
def scan_influx(found: Found, edges: Edges, data: Bytes, starts: Ints, stops: Ints, _: int) -> None:
    to, along = refer(found), refer(edges)
    for k in range(len(starts)):
        if starts[k] < stops[k]:
            found.accepted[k] = _line(to, along, k, data, starts[k], stops[k])
