"""Choose the kernel for a batch of records, and run it."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from operator import attrgetter
from string import ascii_letters
from typing import Any

import msgspec
import numpy as np

from streamfilter.config.limits import Limits
from streamfilter.jit import Bytes, Ints
from streamfilter.wire.input.cells import OWN_STREAM, OWN_TIME
from streamfilter.wire.input.formats.influx import unescaped
from streamfilter.wire.input.formats.schema_registry import FRAME_BYTES, Registry
from streamfilter.wire.input.scanning.avro_kernel import Program, scan_avro
from streamfilter.wire.input.scanning.cells import DEEPEST, LONGEST_NUMBER, ROOT, TRAP, Found, Tree
from streamfilter.wire.input.scanning.influx_kernel import line_tree, scan_influx
from streamfilter.wire.input.scanning.json_kernel import scan_json
from streamfilter.wire.input.scanning.msgpack_kernel import scan_msgpack
from streamfilter.wire.input.scanning.table import ScannedCells
from streamfilter.wire.packed import Packed, list_header, pack
from streamfilter.wire.reading import Record

_FIRST_BYTES = {
    "json": b"{",
    "msgpack": bytes([*range(0x80, 0x90), 0xDE, 0xDF]),
    "influx": f"{ascii_letters}_".encode(),
    "avro": b"\0",
}
FORMATS = tuple(_FIRST_BYTES)
_KERNELS = {"json": scan_json, "msgpack": scan_msgpack, "influx": scan_influx}
_OWN = {OWN_STREAM: "stream", OWN_TIME: "t"}
_PROBES = 15
_MOST_CELLS = 2**24
_decode_numbers = msgspec.json.Decoder(list[float]).decode


def _parse_json(cells: Packed) -> Any:
    return msgspec.json.decode(b"[%b]" % b",".join(cells))


_PARSERS: dict[str, Callable[[Packed], Any]] = {
    "json": _parse_json,
    "avro": _parse_json,  # A frame may hold JSON. Avro's own maps span no bytes.
    "msgpack": lambda cells: msgspec.msgpack.decode(list_header(len(cells)) + b"".join(cells)),
    "influx": lambda cells: unescaped(str(cells.lines(), "utf-8", "surrogateescape")).split("\n")[:-1],
}


class Scanner:
    """Finds some paths of nested keys in messages of any of `formats`. A batch is taken to be of one."""

    def __init__(
        self, paths: Iterable[str], formats: Iterable[str], limits: Limits, registry: Registry | None
    ) -> None:
        self._largest, self._nesting = limits.record_bytes, min(limits.nesting, DEEPEST)
        self._registry, self._symbols = registry, list[str]()
        self._programs: dict[int, Ints | None] = {}
        self._trees: dict[str, Tree] = {}
        paths = [_OWN.get(path, path) for path in paths]
        for form in formats:
            with suppress(ValueError):
                self._trees[form] = (line_tree if form == "influx" else _message_tree)(paths)
        self._edges = {form: tree.edges() for form, tree in self._trees.items()}
        self._format_of = {bytes([first]): form for form in self._trees for first in _FIRST_BYTES[form]}

    def format_of(self, values: Sequence[bytes | None]) -> str | None:
        """Return the commonest format among a few of the values, if a kernel reads any."""
        firsts = [value[:1] for value in values[:: len(values) // _PROBES + 1] if value]
        forms = [self._format_of[first] for first in firsts if first in self._format_of]
        return max(forms, key=forms.count, default=None)

    def scan(self, records: Sequence[Record], topic: str | None) -> ScannedCells | None:
        values = list(map(attrgetter("value"), records))
        if (form := self.format_of(values)) is None:
            return None
        tree, (data, starts, lengths) = self._trees[form], pack(values).spans
        if len(data) >= 2**30 or len(starts) * len(tree.children) > _MOST_CELLS:
            return None
        stops = starts + np.where(lengths <= self._largest, lengths, 0)
        found = _blank(len(starts), len(tree.children), len(data))
        if form == "avro":
            self._scan_frames(found, data, starts, stops)
        else:
            _KERNELS[form](found, self._edges[form], data, starts, stops, self._nesting)
        numbers, hard = found.numbers[: found.used[0]], found.hard[: max(found.used[1] - 1, 0)]
        if len(hard):
            numbers[np.isinf(numbers)] = _decode_numbers(b"[%b]" % hard.tobytes())
        nodes = tree.nodes | {own: tree.nodes[key] for own, key in _OWN.items() if key in tree.nodes}
        return ScannedCells(found, nodes, data, self._symbols, _PARSERS[form], records, topic)

    def _scan_frames(self, found: Found, data: Bytes, starts: Ints, stops: Ints) -> None:
        """Scan the messages of each schema in turn. For the others, the kernel is given no bytes."""
        assert self._registry
        edges, bodies = self._edges["avro"], starts + FRAME_BYTES
        ids = data[starts[:, None] + np.arange(FRAME_BYTES)] @ 256 ** np.arange(FRAME_BYTES)[::-1]
        for schema_id in (self._registry.json_ids | self._registry.avro_schemas.keys()) & set(ids.tolist()):
            own = np.where(ids == schema_id, stops, 0)
            if schema_id in self._registry.json_ids:
                scan_json(found, edges, data, bodies, own, self._nesting)
            elif (code := self._program(self._registry, schema_id)) is not None:
                scan_avro(found, edges, data, bodies, own, code, np.zeros(len(code), dtype=np.int64))

    def _program(self, registry: Registry, schema_id: int) -> Ints | None:
        if schema_id not in self._programs:
            self._programs[schema_id] = None
            with suppress(ValueError):
                schema, named = registry.avro_schemas[schema_id]
                program = Program(schema, named, self._trees["avro"], self._nesting, self._symbols)
                self._programs[schema_id] = program.code
        return self._programs[schema_id]


def _message_tree(paths: Iterable[str]) -> Tree:
    """Make a tree in which an envelope's keys are traps."""
    tree = Tree(paths)
    keys = tree.children[ROOT]
    if "metrics" in keys or "schema" in keys or "payload" in paths:
        raise ValueError("a path leads into an envelope")
    keys |= {"metrics": TRAP, "schema" if "payload" in keys else "payload": TRAP}
    return tree


def _blank(messages: int, nodes: int, size: int) -> Found:
    room = size + messages * (LONGEST_NUMBER + 1)  # A number may run on into the next message.
    return Found(
        accepted=np.zeros(messages, dtype=bool),
        cells=np.zeros((messages, nodes, 3), dtype=np.int32),
        numbers=np.empty(size + messages),
        hard=np.empty(room, dtype=np.uint8),
        used=np.zeros(2, dtype=np.int64),
        scratch=np.empty(3 * DEEPEST, dtype=np.int64),
    )


@cache
def load_kernel(form: str) -> None:
    """Load a format's kernel, or compile it if this is its first use."""
    found, (data, starts, stops) = _blank(0, 1, 0), pack([]).spans
    arguments = found, Tree([]).edges(), data, starts, stops
    if form == "avro":
        scan_avro(*arguments, np.zeros((1, 4), dtype=np.int64), np.zeros(1, dtype=np.int64))
    _KERNELS.get(form, scan_json)(*arguments, DEEPEST)
    ScannedCells(found, {"": ROOT}, data, [], _parse_json).labels("", starts)
    pack([]).lines()
