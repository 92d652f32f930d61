"""Find the wanted fields of Avro records. A schema becomes a short program, which a kernel runs on each."""

from typing import Any

import numpy as np

from streamfilter.jit import Bytes, Ints, inline, kernel
from streamfilter.jit.references import refer
from streamfilter.wire.input.scanning.cells import (
    FALSE,
    INSTANT,
    MAP,
    NULL,
    NUMBER,
    NUMBERS,
    RAW,
    ROOT,
    SYMBOL,
    TEXT,
    TRAP,
    UNWANTED,
    Edges,
    Found,
    Tree,
    byte,
    child,
    hashed,
    is_utf8,
    push,
    put,
)

# An instruction is an operation, a node and two arguments. Those from _LONG on begin by reading a varint.
_JUMP, _MARK, _OPEN, _NEXT, _BOOLEAN, _FLOAT, _FIXED, _LONG, _STRING, _BYTES, _ENUM, _UNION = range(12)
_OF_KEY, _IN_LIST = TRAP - 1, TRAP - 2
"""In place of a node: the one to which the map's key led; an item of a list of NUMBERS."""
_PRIMITIVES = {
    "null": (_MARK, NULL),
    "boolean": (_BOOLEAN, 0),
    "int": (_LONG, 0),
    "long": (_LONG, 0),
    "float": (_FLOAT, 4),
    "double": (_FLOAT, 8),
    "string": (_STRING, 0),
    "bytes": (_BYTES, 0),
}
_PER_SECOND = {"timestamp-millis": 10**3, "timestamp-micros": 10**6}
_LATEST, _LONGEST_PROGRAM = 2**32, 10_000


class Program:
    """Raises `ValueError` for a schema that is recursive, or has logical types other than timestamps."""

    def __init__(
        self, schema: Any, named: dict[str, Any], tree: Tree, nesting: int, symbols: list[str]
    ) -> None:
        """`schema` and `named` are as fastavro parses them. The enums' names are added to `symbols`."""
        self._named, self._tree, self._symbols = named, tree, symbols
        self._code: list[list[int]] = []
        if type(schema) is not dict or schema["type"] != "record":
            raise ValueError("not a record")
        self._value(schema, ROOT, nesting)
        self.code = np.array(self._code)

    def _emit(self, operation: int, node: int = UNWANTED, first: int = 0, second: int = 0) -> list[int]:
        self._code.append([operation, node, first, second])
        return self._code[-1]

    def _value(self, schema: Any, node: int, room: int) -> None:
        if type(schema) is list:
            self._emit(_UNION, UNWANTED, len(schema))
            exits = []
            for branch, jump in [(branch, self._emit(_JUMP)) for branch in schema]:
                jump[2] = len(self._code)
                self._value(branch, node, room)
                exits.append(self._emit(_JUMP))
            for jump in exits:
                jump[2] = len(self._code)
            return
        schema = self._named.get(schema, {"type": schema}) if type(schema) is str else schema
        kind, logical = schema["type"], schema.get("logicalType")
        if kind == "long" and logical in _PER_SECOND:
            self._emit(_LONG, node, _PER_SECOND[logical])
        elif logical or type(kind) is not str or len(self._code) > _LONGEST_PROGRAM:
            raise ValueError("left to fastavro")
        elif kind in _PRIMITIVES:
            self._emit(_PRIMITIVES[kind][0], node, _PRIMITIVES[kind][1])
        elif kind == "fixed":
            self._emit(_FIXED, node, schema["size"])
        elif kind == "enum":
            self._emit(_ENUM, node, len(schema["symbols"]), len(self._symbols))
            self._symbols += schema["symbols"]
        elif room:
            self._container(schema, node, room - 1)
        else:
            raise ValueError("too deep")

    def _container(self, schema: dict[str, Any], node: int, room: int) -> None:
        kind = schema["type"]
        if node == _OF_KEY:  # Only a map's plain values can be picked by key.
            self._emit(_FIXED, node)
            node = UNWANTED
        children = self._tree.children[node] if node >= 0 else {}
        if kind == "record":
            self._emit(_MARK, node, MAP)
            for field in schema["fields"]:
                self._value(field["type"], children.get(field["name"], UNWANTED), room)
        elif kind in ("map", "array"):
            inner = schema["values" if kind == "map" else "items"]
            branches = inner if type(inner) is list else [inner]
            numeric = all(one in ("null", "int", "long", "float", "double") for one in branches)
            cell = MAP if kind == "map" else NUMBERS if numeric and node >= 0 else RAW
            self._emit(_OPEN, node, cell)
            loop, step = len(self._code), self._emit(_NEXT, node, 0, cell)
            self._value(inner, _IN_LIST if cell == NUMBERS else _OF_KEY if children else UNWANTED, room)
            self._emit(_JUMP, UNWANTED, loop)
            step[2] = len(self._code)
        else:
            raise ValueError("left to fastavro")


@inline
def _varint(data: Bytes, at: int, stop: int) -> tuple[int, int]:
    """Read a zigzag integer of up to nine bytes. A longer one ends beyond `stop`."""
    bits = 0
    for i in range(9):
        bits |= (byte(data, at + i) & 127) << 7 * i
        if byte(data, at + i) < 128:
            return at + i + 1, (bits >> 1) ^ -(bits & 1)
    return stop + 1, 0


@inline
def _float(data: Bytes, at: int, size: int) -> float:
    bits = 0
    for i in range(8):
        bits |= byte(data, at + i) << 8 * i
    return np.int64(bits).view(np.float64) if size == 8 else np.float64(np.uint32(bits).view(np.float32))


@inline
def _record(
    found: Found, edges: Edges, k: int, data: Bytes, at: int, stop: int, code: Ints, left: Ints
) -> bool:
    """`left` has, for each loop, the items to come in its block."""
    step, of_key = 0, UNWANTED
    for _ in range(16 * (stop - at) + len(code)):  # Items may take no bytes, so the steps need a limit.
        if step == len(code) or at > stop:
            return at == stop
        row, step = np.uint64(step), step + 1
        operation, first, second = code[row, 0], code[row, 2], code[row, 3]
        node = of_key if code[row, 1] == _OF_KEY else code[row, 1]
        kind, low, high, number, size = first, 0, 0, np.nan, 0
        if operation >= _LONG or (operation == _NEXT and left[row] == 0):
            at, size = _varint(data, at, stop)
        if operation == _JUMP:
            step = first
            continue
        if operation == _UNION:
            if not 0 <= size < first:
                return False
            step = code[step + size, 2]
            continue
        if operation == _NEXT:
            if size < 0:  # The block's length in bytes follows.
                at = _varint(data, at, stop)[0]
            left[row] += abs(size) - 1
            if left[row] < 0:
                step = first
                if second == NUMBERS:
                    found.cells[k, node, 2] = found.used[0]
            elif second == MAP:
                low, size = _varint(data, at, stop)
                at = low + size
                if not 0 <= size <= stop - low or not is_utf8(data, low, at):
                    return False
                if node >= 0:
                    of_key = child(edges, node, data, low, at, hashed(data, low, at))
            continue

        if operation == _OPEN:
            left[step], low = 0, found.used[0] if kind == NUMBERS else 0
        elif operation == _BOOLEAN:
            kind, at = FALSE + (byte(data, at) != 0), at + 1
        elif operation == _FLOAT:
            kind, number, at = NUMBER, _float(data, at, first), at + first
        elif operation == _LONG:
            kind, number = INSTANT if first else NUMBER, size / max(first, 1)
            if first and not 0 <= number < _LATEST:
                return False
        elif operation == _ENUM:
            kind, low = SYMBOL, second + size
            if not 0 <= size < first:
                return False
        elif operation != _MARK:
            size = first if operation == _FIXED else size
            kind, low, high, at = TEXT, at, at + size, at + size
            if not 0 <= size <= stop - low or not (
                is_utf8(data, low, high) if operation == _STRING else node == UNWANTED
            ):
                return False
        if node != UNWANTED and (NUMBER <= kind <= INSTANT or node == _IN_LIST):
            if (kind != NULL and not abs(number) < np.inf) or found.used[0] == len(found.numbers):
                return False
            low, high = found.used[0], found.used[0] + 1
            push(found, number)
        if node != _IN_LIST and not put(found, edges, k, node, kind, low, high):
            return False
    return False


@kernel
def scan_avro(
    found: Found, edges: Edges, data: Bytes, starts: Ints, stops: Ints, code: Ints, left: Ints
) -> None:
    to, along = refer(found), refer(edges)
    for k in range(len(starts)):
        if starts[k] < stops[k]:
            found.accepted[k] = _record(to, along, k, data, starts[k], stops[k], code, left)
