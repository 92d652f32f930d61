"""Find the wanted fields of MessagePack messages, and check the rest."""

import numpy as np

from streamfilter.jit import Bytes, Ints, inline, kernel
from streamfilter.jit.references import refer
from streamfilter.wire.input.scanning.cells import (
    DEEPEST,
    FALSE,
    INSTANT,
    MAP,
    MISSING,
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
    hashed,
    is_utf8,
    push,
    put,
)

_FLOAT, _DOUBLE, _SIGNED, _TIMESTAMP = 0xCA, 0xCB, 0xD0, 0xFF
_LATEST = 2**32


def _types() -> Ints:
    """For each first byte: its kind, the size of the number that follows, and its own value if none does."""
    table = np.zeros((256, 3), dtype=np.int64)
    for kind, first, count in ((NUMBER, 0, 128), (MAP, 0x80, 16), (RAW, 0x90, 16), (TEXT, 0xA0, 32)):
        table[first : first + count] = [(kind, 0, value) for value in range(count)]
    table[0xE0:] = [(NUMBER, 0, value) for value in range(-32, 0)]
    table[[0xC0, 0xC2, 0xC3], 0] = NULL, FALSE, TRUE
    sized = [(NUMBER, size) for size in (4, 8, *(1, 2, 4, 8) * 2)]
    table[_FLOAT : _FLOAT + len(sized), :2] = sized
    table[0xD9:0xE0, :2] = (TEXT, 1), (TEXT, 2), (TEXT, 4), (RAW, 2), (RAW, 4), (MAP, 2), (MAP, 4)
    table[[0xD6, 0xD7], :2] = (INSTANT, 5), (INSTANT, 9)
    return table


_TYPES = _types()


@inline
def _item(data: Bytes, at: int) -> tuple[int, int, int, float]:
    """Read up to any content. Returns the end, a kind (RAW for a list), a length, and a number's value."""
    first = np.uint64(byte(data, at))
    kind, size, bits = _TYPES[first, 0], _TYPES[first, 1], _TYPES[first, 2]
    for i in range(size):
        bits = bits << 8 | byte(data, at + 1 + i)
    number = float(bits)
    if first == _DOUBLE:
        number = np.int64(bits).view(np.float64)
    elif first == _FLOAT:
        number = np.float64(np.uint32(bits).view(np.float32))
    elif kind == NUMBER and size and first >= _SIGNED:
        number = float(bits << (64 - 8 * size) >> (64 - 8 * size))
    elif kind == NUMBER and size and bits < 0:
        kind = MISSING
    elif kind == INSTANT:
        seconds = bits & (2**34 - 1 if size == 9 else 2**32 - 1)
        nanoseconds = bits >> 34 & (2**30 - 1) if size == 9 else 0
        number = (seconds * 10**6 + nanoseconds // 1000) / 1e6
        if byte(data, at + 1) != _TIMESTAMP or nanoseconds >= 10**9 or seconds >= _LATEST:
            kind = MISSING
    return at + 1 + size, kind, bits, number


@inline
def _numbers(found: Found, data: Bytes, at: int, stop: int, count: int) -> int:
    """Read a list's items if all are numbers or nil. Returns their end, or -1."""
    for _ in range(count):
        at, kind, _, number = _item(data, at)
        if at > stop or not (kind == NULL or (kind == NUMBER and abs(number) < np.inf)):
            return -1
        push(found, number if kind == NUMBER else np.nan)
    return at


@inline
def _message(found: Found, edges: Edges, k: int, data: Bytes, at: int, stop: int, nesting: int) -> bool:
    """The scratch holds each open container's node, then its items to come, then its kind."""
    stack, depth, node = found.scratch, 0, ROOT
    while at < stop:
        end, kind, size, number = _item(data, at)
        low, high, after = found.used[0], found.used[0] + 1, -1
        if end > stop or kind == MISSING or (depth == 0 and kind != MAP):
            return False
        if kind == RAW and node >= 0 and size:
            after = _numbers(found, data, end, stop, size)
        if kind == TEXT:
            low, high, end = end, end + size, end + size
            if end > stop or not is_utf8(data, low, high):
                return False
        elif kind < MAP:
            if node >= 0 and kind >= NUMBER:
                if not abs(number) < np.inf:
                    return False
                push(found, number)
        elif depth >= nesting:
            return False
        elif after >= 0:
            end, kind, high = after, NUMBERS, found.used[0]
        else:
            stack[depth], stack[DEEPEST + depth], stack[2 * DEEPEST + depth] = node, size, kind
            depth, low = depth + 1, at
        if not put(found, edges, k, node, kind, low, high):
            return False

        at = end
        while stack[DEEPEST + depth - 1] == 0:
            depth -= 1
            if stack[depth] >= 0:
                found.cells[k, stack[depth], 2] = at
            if depth == 0:
                return at == stop
        stack[DEEPEST + depth - 1] -= 1

        node, parent = UNWANTED, stack[depth - 1]
        if stack[2 * DEEPEST + depth - 1] == MAP:
            start, kind, size, _ = _item(data, at)
            at = start + size
            if kind != TEXT or at > stop or not is_utf8(data, start, at):
                return False
            if parent >= 0:
                node = child(edges, parent, data, start, at, hashed(data, start, at))
    return False


@kernel
def scan_msgpack(found: Found, edges: Edges, data: Bytes, starts: Ints, stops: Ints, nesting: int) -> None:
    to, along = refer(found), refer(edges)
    for k in range(len(starts)):
        found.accepted[k] = _message(to, along, k, data, starts[k], stops[k], nesting)
