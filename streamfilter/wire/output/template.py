"""Encode a batch of documents that share one shape, with no Python object for any number.

The fixed parts of the document become a template with a gap for each value. A kernel copies the template
once for each document, and fills the gaps: for JSON from text that orjson writes for the whole batch at
once, and for MessagePack from the numbers' own bytes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
import orjson
from llvmlite import ir
from numba import types

from streamfilter.jit import Bytes, Floats, Ints, inline, kernel, primitive
from streamfilter.wire.packed import STRIDE, Packed, Spans, buffer, copy, copy_stride, pack

Document = dict[str, Any]
"""Nested dicts and lists. An array holds one value, list or matrix for each document of the batch."""

KEY = object()
"""Stands for each document's key, as text."""

_TEXT, _WHOLE, _DOUBLE, _SINGLE, _END = range(5)
_PADDING = STRIDE // len("0.0,")
"""Zeros after a batch's numbers, whose text gives the buffer its stride of room. No number is that long."""


class Template:
    """For documents shaped like `example`. With `single`, numbers not named in `exact` have 32 bits."""

    def __init__(self, example: Document, *, json: bool, single: bool, exact: tuple[str, ...] = ()) -> None:
        self._json, self._fields = json, len(example)
        self._encode = orjson.dumps if json else msgspec.msgpack.encode
        self._narrow = {name for name in example if single and name not in exact}
        pieces, gaps = [b""], []
        for token in self._tokens(example, _DOUBLE, top=True):
            if isinstance(token, bytes):
                pieces[-1] += token
            else:
                pieces.append(b"")
                gaps.append(token)
        self._pieces = pack(pieces).spans
        self._gaps = np.array([*gaps, _END])

    def fill(self, document: Document, keys: Packed) -> Packed:
        count = len(keys)
        wide = _columns([v for name, v in document.items() if name not in self._narrow], count, np.float64)
        narrow = _columns([v for name, v in document.items() if name in self._narrow], count, np.float32)
        longest = len(self._pieces.data) + STRIDE * len(self._gaps)
        out = buffer(count * longest + 6 * int(keys.spans.lengths.sum()))
        ends = np.zeros(count + 1, dtype=np.int64)
        template = (self._pieces, self._gaps, keys.spans)
        if self._json:
            _splice_json(*template, _as_text(wide), _as_text(narrow), out, ends)
        else:
            _splice_msgpack(*template, wide, wide.view(np.uint64), narrow.view(np.uint32), out, ends)
        return Packed(out[: ends[-1] + STRIDE], ends[:-1], ends[1:] - ends[:-1])

    def extend(self, encoded: bytes, fields: dict[str, Any]) -> bytes:
        """One of `fill`'s documents with a few more fields at its end."""
        more = self._encode(fields)[1:]
        if self._json:
            return b"%b,%b" % (encoded[:-1], more)
        return b"%b%b%b" % (_long_map(self._fields + len(fields)), encoded[3:], more)

    def _tokens(self, part: Any, width: int, top: bool = False) -> Iterator[bytes | int]:
        """Literal bytes, and the kind of each gap."""
        if part is KEY:
            yield _TEXT
        elif isinstance(part, np.ndarray) and part.ndim == 1:
            yield _WHOLE if part.dtype.kind == "i" else width
        elif isinstance(part, dict):
            yield b"{" if self._json else _long_map(len(part)) if top else bytes([0x80 + len(part)])
            for i, (name, value) in enumerate(part.items()):
                yield b"," * (self._json and i > 0) + self._encode(name) + b":" * self._json
                yield from self._tokens(value, _SINGLE if top and name in self._narrow else width)
            yield b"}" * self._json
        elif isinstance(part, list | np.ndarray):
            items = part if isinstance(part, list) else list(part.swapaxes(0, 1))
            yield b"[" if self._json else list_header(len(items))
            for i, item in enumerate(items):
                yield b"," * (self._json and i > 0)
                yield from self._tokens(item, width)
            yield b"]" * self._json
        else:
            yield self._encode(part)


def list_header(size: int) -> bytes:
    """What MessagePack puts before so many items."""
    return msgspec.msgpack.encode([None] * size).removesuffix(b"\xc0" * size)


def _long_map(size: int) -> bytes:
    return b"\xde" + size.to_bytes(2)


def _arrays(part: Any) -> Iterator[np.ndarray]:
    if isinstance(part, np.ndarray):
        yield part
    elif isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _arrays(inner)


def _columns(parts: list[Any], count: int, dtype: type) -> np.ndarray:
    """Every number of the batch, in the order in which they are written, and then room for padding."""
    arrays = [array.reshape(count, -1) for array in _arrays(parts)]
    out: np.ndarray = np.empty(sum(array.size for array in arrays) + _PADDING, dtype=dtype)
    if arrays:
        with np.errstate(over="ignore"):
            np.concatenate(arrays, axis=1, out=out[:-_PADDING].reshape(count, -1), casting="unsafe")
    return out


class _Numbers(NamedTuple):
    """A batch's numbers as JSON, each followed by a comma. One that is not `fresh` is the last one again."""

    text: Bytes
    fresh: np.ndarray


_NO_NUMBERS = _Numbers(np.frombuffer(b"[]", dtype=np.uint8), np.empty(0, dtype=bool))

_Cursor = tuple[int, int, int]
"""How many numbers have been copied, and the start and length of the last one's text."""


def _as_text(numbers: np.ndarray) -> _Numbers:
    """orjson writes the shortest text that reads back exactly, and null for what is not finite.

    Sensors that are alike have equal variances and forecasts, so a run of equal numbers is written once.
    Overwrites `numbers`, whose last are padding.
    """
    if len(numbers) == _PADDING:
        return _NO_NUMBERS
    fresh = np.empty(len(numbers), dtype=bool)
    count = _drop_repeats(numbers.view(f"u{numbers.itemsize}"), fresh) + _PADDING
    numbers[count - _PADDING : count] = 0.0
    text = orjson.dumps(numbers[:count], option=orjson.OPT_SERIALIZE_NUMPY)
    return _Numbers(np.frombuffer(text, dtype=np.uint8), fresh)


@kernel
def _drop_repeats(bits: np.ndarray, fresh: np.ndarray) -> int:
    place, last = -1, np.uint64(0)
    for i in range(len(bits) - _PADDING):
        fresh[i] = (i == 0) | (bits[i] != last)
        place += fresh[i]
        last = bits[np.uint64(place)] = bits[i]
    return place + 1


@primitive
def _comma_after(_: Any, text: Any, start: Any) -> Any:
    """How far the first comma is from `start`, which is less than a stride. One load and no loop."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stride = ir.VectorType(ir.IntType(8), STRIDE)
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        loaded = builder.load(builder.bitcast(builder.gep(data, [values[1]]), stride.as_pointer()), align=1)
        commas = builder.bitcast(builder.icmp_unsigned("==", loaded, stride(ord(","))), ir.IntType(STRIDE))
        return builder.zext(builder.cttz(commas, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(text, types.int64), emit


@inline
def _copy_number(out: Bytes, at: int, numbers: _Numbers, cursor: _Cursor) -> tuple[int, _Cursor]:
    i, start, length = cursor
    if numbers.fresh[np.uint64(i)]:
        start += length + 1
        length = _comma_after(numbers.text, start)
    copy_stride(out, at, numbers.text, start)
    return at + length, (i + 1, start, length)


@inline
def _copy_quoted(out: Bytes, at: int, text: Bytes, start: int, stop: int) -> int:
    out[at] = 34
    at += 1
    for i in range(start, stop):
        byte = text[i]
        if byte < 32:
            low = byte & 15
            for escaped in (92, 117, 48, 48, 48 + (byte >> 4), low + (48 if low < 10 else 87)):  # \u00XX
                out[at] = escaped
                at += 1
            continue
        if byte == 34 or byte == 92:
            out[at] = 92
            at += 1
        out[at] = byte
        at += 1
    out[at] = 34
    return at + 1


@kernel
def _splice_json(
    pieces: Spans, gaps: Ints, keys: Spans, wide: _Numbers, narrow: _Numbers, out: Bytes, ends: Ints
) -> None:
    at, in_wide, in_narrow = 0, (0, 0, 0), (0, 0, 0)
    for k in range(len(keys.starts)):
        for g in range(len(gaps)):
            at = copy(out, at, pieces.data, pieces.starts[g], pieces.lengths[g])
            if gaps[g] == _DOUBLE or gaps[g] == _WHOLE:
                at, in_wide = _copy_number(out, at, wide, in_wide)
                at -= 2 * (gaps[g] == _WHOLE)  # Its ".0".
            elif gaps[g] == _SINGLE:
                at, in_narrow = _copy_number(out, at, narrow, in_narrow)
            elif gaps[g] == _TEXT:
                at = _copy_quoted(out, at, keys.data, keys.starts[k], keys.starts[k] + keys.lengths[k])
        ends[k + 1] = at


@inline
def _put(out: Bytes, at: int, marker: int, bits: np.uint64, size: int) -> int:
    """A MessagePack marker and a big-endian value."""
    out[np.uint64(at)] = marker
    for i in range(size):
        out[np.uint64(at + 1 + i)] = bits >> np.uint64(8 * (size - 1 - i))
    return at + 1 + size


@kernel
def _splice_msgpack(
    pieces: Spans,
    gaps: Ints,
    keys: Spans,
    wide: Floats,
    wide_bits: np.ndarray,
    narrow_bits: np.ndarray,
    out: Bytes,
    ends: Ints,
) -> None:
    at, next_wide, next_narrow, nothing = 0, 0, 0, np.uint64(0)
    for k in range(len(keys.starts)):
        for g in range(len(gaps)):
            at = copy(out, at, pieces.data, pieces.starts[g], pieces.lengths[g])
            if gaps[g] == _DOUBLE:
                finite = abs(wide[next_wide]) < np.inf
                at = (
                    _put(out, at, 0xCB, wide_bits[next_wide], 8)
                    if finite
                    else _put(out, at, 0xC0, nothing, 0)
                )
                next_wide += 1
            elif gaps[g] == _SINGLE:
                bits = np.uint64(narrow_bits[next_narrow])
                finite = bits & np.uint64(0x7F800000) != np.uint64(0x7F800000)
                at = _put(out, at, 0xCA, bits, 4) if finite else _put(out, at, 0xC0, nothing, 0)
                next_narrow += 1
            elif gaps[g] == _WHOLE:
                at = _put(out, at, 0xCF, np.uint64(wide[next_wide]), 8)
                next_wide += 1
            elif gaps[g] == _TEXT:
                at = _put(out, at, 0xDB, np.uint64(keys.lengths[k]), 4)
                at = copy(out, at, keys.data, keys.starts[k], keys.lengths[k])
        ends[k + 1] = at
