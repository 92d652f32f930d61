"""Find the wanted fields of JSON messages, and check the syntax of the rest."""

import numpy as np

from streamfilter.jit import Bytes, Ints, inline, kernel, routine
from streamfilter.jit.references import refer
from streamfilter.wire.input.scanning.cells import (
    DEEPEST,
    FALSE,
    MAP,
    NULL,
    NUMBER,
    NUMBERS,
    RAW,
    ROOT,
    TEXT,
    TRUE,
    UNWANTED,
    Edges,
    Found,
    byte,
    child,
    decimal,
    hashed,
    push,
    put,
)

_QUOTE, _BACKSLASH, _COMMA, _COLON, _OPEN_MAP, _CLOSE_MAP, _OPEN_LIST, _CLOSE_LIST = b'"\\,:{}[]'
_NULL, _TRUE, _ALSE = (int.from_bytes(word) for word in (b"null", b"true", b"alse"))


def _set_of(members: bytes) -> Bytes:
    return np.isin(np.arange(256), list(members)).astype(np.uint8)


_BLANK, _ESCAPE, _HEX = map(_set_of, (b" \t\r\n", b'"\\/bfnrt', b"0123456789abcdefABCDEF"))
_SPECIAL = _set_of(bytes(range(32)) + b'"\\')


@inline
def _past_blanks(data: Bytes, at: int) -> int:
    while byte(_BLANK, byte(data, at)):
        at += 1
    return at


@inline
def _past_plain_text(data: Bytes, at: int) -> int:
    while not byte(_SPECIAL, byte(data, at)):
        at += 1
    return at


@routine
def _past_escapes(data: Bytes, at: int) -> int:
    """Go from a string's first escape to what should be its closing quote."""
    while byte(data, at) == _BACKSLASH:
        if byte(data, at + 1) == ord("u"):
            for i in range(2, 6):
                if not byte(_HEX, byte(data, at + i)):
                    return at
        elif not byte(_ESCAPE, byte(data, at + 1)):
            return at
        at = _past_plain_text(data, at + 2)
    return at


@inline
def _word(data: Bytes, at: int) -> int:
    return byte(data, at) << 24 | byte(data, at + 1) << 16 | byte(data, at + 2) << 8 | byte(data, at + 3)


@inline
def _numbers(found: Found, data: Bytes, at: int) -> int:
    """Read a list of nothing but numbers and nulls. Returns its end, or -1 for any other list."""
    while True:
        at = _past_blanks(data, at + 1)
        if byte(data, at) == ord("n") and _word(data, at) == _NULL:
            push(found, np.nan)
            at += 4
        else:
            at = decimal(found, data, at, True)[0]
            if at < 0:
                return -1
        at = _past_blanks(data, at)
        if byte(data, at) != _COMMA:
            return at + 1 if byte(data, at) == _CLOSE_LIST else -1


@inline
def _scalar(found: Found, data: Bytes, at: int, keep: bool) -> tuple[int, int, int, int]:
    """Read a value that is no map or list. Returns its end, or -1, and its cell."""
    first = byte(data, at)
    if first == _QUOTE:
        end = _past_plain_text(data, at + 1)
        if byte(data, end) == _QUOTE:
            return end + 1, TEXT, at + 1, end
        end = _past_escapes(data, end)
        return end + 1 if byte(data, end) == _QUOTE else -1, RAW, at, end + 1
    if first < ord("a"):
        return decimal(found, data, at, keep)[0], NUMBER, found.used[0] - 1, found.used[0]
    word = _word(data, at)
    if word == _NULL or word == _TRUE:  # noqa: SIM109 (compiled)
        return at + 4, NULL if word == _NULL else TRUE, 0, 0
    return at + 5 if first == ord("f") and _word(data, at + 1) == _ALSE else -1, FALSE, 0, 0


@inline
def _message(found: Found, edges: Edges, k: int, data: Bytes, at: int, stop: int, nesting: int) -> bool:
    """The scratch holds each open container's node and, `DEEPEST` further on, its closing bracket."""
    stack, depth, node = found.scratch, 0, ROOT
    if byte(data, at) != _OPEN_MAP:
        return False
    while at < stop:
        first, used, end, opened = byte(data, at), found.used[0], -1, False
        if first == _OPEN_LIST and node >= 0:
            end = _numbers(found, data, at)
        if first != _OPEN_MAP and first != _OPEN_LIST:
            end, kind, low, high = _scalar(found, data, at, node >= 0)
        elif depth >= nesting:
            return False
        elif end >= 0:
            kind, low, high = NUMBERS, used, found.used[0]
        else:
            stack[depth], stack[DEEPEST + depth] = node, first + 2
            depth, opened = depth + 1, True
            end, kind, low, high = at + 1, MAP if first == _OPEN_MAP else RAW, at, at
        if end < 0 or not put(found, edges, k, node, kind, low, high):
            return False

        at = _past_blanks(data, end)
        while byte(data, at) == stack[np.uint64(DEEPEST + depth - 1)]:
            depth, at, opened = depth - 1, at + 1, False
            if stack[depth] >= 0:
                found.cells[k, stack[depth], 2] = at
            if depth == 0:
                return at == stop or (at < stop <= _past_blanks(data, at))
            at = _past_blanks(data, at)
        if not opened:
            if byte(data, at) != _COMMA:
                return False
            at = _past_blanks(data, at + 1)

        node, parent = UNWANTED, stack[np.uint64(depth - 1)]
        if stack[np.uint64(DEEPEST + depth - 1)] == _CLOSE_MAP:
            if byte(data, at) != _QUOTE:
                return False
            end = _past_plain_text(data, at + 1)
            if parent >= 0 and edges.is_inner[np.uint64(parent)]:
                node = child(edges, parent, data, at + 1, end, hashed(data, at + 1, end))
            elif byte(data, end) != _QUOTE:
                end = _past_escapes(data, end)
            at = _past_blanks(data, end + 1)
            if byte(data, end) != _QUOTE or byte(data, at) != _COLON:
                return False
            at = _past_blanks(data, at + 1)
    return False


@kernel
def scan_json(found: Found, edges: Edges, data: Bytes, starts: Ints, stops: Ints, nesting: int) -> None:
    to, along = refer(found), refer(edges)
    for k in range(len(starts)):
        if starts[k] < stops[k]:
            found.accepted[k] = _message(to, along, k, data, starts[k], stops[k], nesting)
