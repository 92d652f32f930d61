"""What the formats' kernels share: a tree of the wanted paths, and the cells that they fill.

A kernel accepts a message only if the general parser would read it the same, and gives up on anything else.
Messages lie side by side with zeros after the last, so a kernel may look a few bytes past a message's end.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilter.jit import Bytes, Floats, Ints, inline, routine

MISSING, NULL, FALSE, TRUE, NUMBER, INSTANT, MAP, TEXT, SYMBOL, NUMBERS, RAW = range(11)
"""The kinds of cell. A NUMBER, an INSTANT in seconds and a list of NUMBERS span `Found.numbers`. TEXT spans
plain UTF-8, and MAP and RAW span bytes that need parsing. A SYMBOL starts at its index in a list of names."""

ROOT, UNWANTED, TRAP = 0, -1, -2
"""Nodes. A trap is a key that changes where the paths lead, such as an envelope's."""
DEEPEST = 32
LONGEST_NUMBER = 40

_COMMA, _PLUS, _MINUS, _POINT, _ZERO = b",+-.0"
_POWERS = np.array([float(10**k) for k in range(16)])
_HASH_MASK = 2**31 - 1


class Edges(NamedTuple):
    """A `Tree` for the kernels."""

    table: Ints
    """A hash table with linear probing. A row is a parent, a key's start and length in `keys`, a child."""
    keys: Bytes
    is_inner: Bytes


class Tree:
    """Gives each wanted path, and each path on the way to one, a node. Nodes are the columns of the cells."""

    def __init__(self, paths: Iterable[str]) -> None:
        self.nodes: dict[str, int] = {}
        self.children: list[dict[str, int]] = [{}]
        for path in paths:
            steps, above = path.split("."), [ROOT]
            for end in range(1, len(steps) + 1):
                if (name := ".".join(steps[:end])) not in self.nodes:
                    self.nodes[name] = self.add()
                for start, parent in enumerate(above):  # A key may have dots of its own.
                    self.children[parent][".".join(steps[start:end])] = self.nodes[name]
                above.append(self.nodes[name])

    def add(self) -> int:
        self.children.append({})
        return len(self.children) - 1

    def edges(self) -> Edges:
        table = np.full((4 << sum(map(len, self.children)).bit_length(), 4), UNWANTED)
        keys = bytearray(1)
        for parent, children in enumerate(self.children):
            for name, node in children.items():
                key, code = name.encode(errors="surrogatepass"), 0
                for byte in key:
                    code = (31 * code + byte) & _HASH_MASK
                slot = (code + parent) % len(table)
                while table[slot, 0] != UNWANTED:
                    slot = (slot + 1) % len(table)
                table[slot] = parent, len(keys), len(key), node
                keys += key
        return Edges(table, np.array(keys), np.array(list(map(bool, self.children)), dtype=np.uint8))


class Found(NamedTuple):
    """What a kernel writes."""

    accepted: NDArray[np.bool_]
    cells: NDArray[np.int32]
    """By message and node: a kind, a start and a stop."""
    numbers: Floats
    """NaN is a null in a list. Infinity stands for the next number in `hard`."""
    hard: Bytes
    """Numbers that take a library to round correctly, as text with a comma after each."""
    used: Ints
    """How much of `numbers` and of `hard` is filled."""
    scratch: Ints


@inline
def byte(data: Bytes, at: int) -> int:
    """Read a byte. An unsigned index spares numba's test for a negative one."""
    return np.int64(data[np.uint64(at)])  # type: ignore[return-value]


@inline
def hashed(data: Bytes, start: int, stop: int) -> int:
    code = 0
    for at in range(start, stop):
        code = 31 * code + byte(data, at)
    return code & _HASH_MASK


@inline
def child(edges: Edges, parent: int, data: Bytes, start: int, stop: int, code: int) -> int:
    """Return the node to which a key leads. `code` is the key's hash."""
    table, slot = edges.table, code + parent
    while True:
        row = np.uint64(slot & (len(table) - 1))
        if table[row, 0] == UNWANTED:
            return UNWANTED
        if table[row, 0] == parent and table[row, 2] == stop - start:
            at, shift = start, table[row, 1] - start
            while at < stop and byte(data, at) == byte(edges.keys, at + shift):
                at += 1
            if at == stop:
                return int(table[row, 3])
        slot += 1


@inline
def put(found: Found, edges: Edges, k: int, node: int, kind: int, start: int, stop: int) -> bool:
    """Fill a cell. Fails for a repeated key, and where a path goes on into a list or into JSON text."""
    if node < 0:
        return node == UNWANTED
    row, column = np.uint64(k), np.uint64(node)
    if found.cells[row, column, 0] != MISSING or (kind > MAP and edges.is_inner[column]):
        return False
    found.cells[row, column, 0] = kind
    found.cells[row, column, 1] = start
    found.cells[row, column, 2] = stop
    return True


@inline
def push(found: Found, number: float) -> None:
    found.numbers[np.uint64(found.used[0])] = number
    found.used[0] += 1


@inline
def _digits(data: Bytes, at: int, total: int) -> tuple[int, int]:
    while np.uint64(byte(data, at) - _ZERO) < np.uint64(10):
        at, total = at + 1, 10 * total + byte(data, at) - _ZERO
    return at, total


@inline
def decimal(found: Found, data: Bytes, start: int, keep: bool) -> tuple[int, bool]:
    """Read a number as JSON spells it. Returns its end, or -1; and whether it is an integer of 64 bits.

    Up to 15 digits are an exact integer over an exact power of ten, so one division rounds correctly
    (Clinger, 1990).
    """
    negative = byte(data, start) == _MINUS
    first = start + negative
    point, total = _digits(data, first, 0)
    at, decimals = point, 0
    valid = point == first + 1 or (point > first and byte(data, first) != _ZERO)
    if byte(data, at) == _POINT:
        at, total = _digits(data, at + 1, total)
        decimals = at - point - 1
        valid &= decimals > 0
    short = point - first + decimals <= 15
    if byte(data, at) | 32 == ord("e"):
        exponent = at + 1 + (byte(data, at + 1) == _PLUS or byte(data, at + 1) == _MINUS)
        at, short = _digits(data, exponent, 0)[0], False
        valid &= 0 < at - exponent <= 2  # So no number overflows.
    whole = at == point and (at - first < 19 or (at - first == 19 and byte(data, first) < _ZERO + 9))
    if not valid or at - start > LONGEST_NUMBER or (whole and negative and total == 0):
        return -1, False
    if keep and (short or whole):
        size = total / _POWERS[np.uint64(decimals)]
        push(found, -size if negative else size)
    elif keep:
        push(found, np.inf)
        used = found.used[1]
        for i in range(at - start):
            found.hard[np.uint64(used + i)] = byte(data, start + i)
        found.hard[used + at - start] = _COMMA
        found.used[1] = used + at - start + 1
    return at, whole


@inline
def is_utf8(data: Bytes, start: int, stop: int) -> bool:
    bits = 0
    for at in range(start, stop):
        bits |= byte(data, at)
    return bits < 0x80 or _is_utf8(data, start, stop)


@routine
def _is_utf8(data: Bytes, at: int, stop: int) -> bool:
    """Check the well-formed byte sequences of the Unicode Standard, table 3-7."""
    while at < stop:
        lead = byte(data, at)
        more = (lead >= 0xC2) + (lead >= 0xE0) + (lead >= 0xF0)
        if 0x80 <= lead < 0xC2 or lead > 0xF4 or at + more >= stop:
            return False
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        for i in range(more):
            if not low <= byte(data, at + 1 + i) <= high:
                return False
            low, high = 0x80, 0xBF
        at += 1 + more
    return True
