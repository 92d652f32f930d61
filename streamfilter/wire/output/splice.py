"""The compiled loops that copy a template once for each document of a batch and fill its gaps."""

from typing import Any, NamedTuple

import numpy as np
import orjson
from llvmlite import ir
from numba import types

from streamfilter.jit import Bytes, Floats, Ints, inline, kernel, primitive
from streamfilter.wire.packed import STRIDE, Packed, Spans, buffer, copy, copy_stride

TEXT, WHOLE, DOUBLE, SINGLE, NOTHING, INTEGER = range(6)
"""What fills a gap. `WHOLE` is a count; an `INTEGER` may be negative or undefined."""

WRITE_NULL, LEAVE_EMPTY, DROP_FIELD = range(3)
"""What a text format does with an undefined number. Dropping a field drops the piece before its gap too."""

PADDING = STRIDE // len("0.0,")
"""Zeros after a batch's numbers, whose text gives the buffer its stride of room. No number is that long."""


class Filling(NamedTuple):
    """A template, and a batch's values for it. Numbers are in the order of their gaps, then `PADDING`."""

    pieces: Spans
    """The literal bytes before each gap."""
    gaps: Ints
    texts: Spans
    """Already encoded: the first text gap of every document, then the second, and so on."""
    wide: Floats
    """For `WHOLE`, `INTEGER` and `DOUBLE`."""
    narrow: np.ndarray
    """For `SINGLE`."""


def as_text(filling: Filling, undefined: int, out: Bytes, ends: Ints) -> None:
    """Write the documents to `out` with decimal numbers, and note in `ends` where each one stops."""
    pieces, gaps, texts, wide, narrow = filling
    _splice_text(pieces, gaps, texts, _as_text(wide), _as_text(narrow), undefined, out, ends)


def as_msgpack(filling: Filling, out: Bytes, ends: Ints) -> None:
    pieces, gaps, texts, wide, narrow = filling
    _splice_msgpack(pieces, gaps, texts, wide, wide.view(np.uint64), narrow.view(np.uint32), out, ends)


def as_avro(filling: Filling, out: Bytes, ends: Ints) -> None:
    pieces, gaps, texts, wide, narrow = filling
    _splice_avro(pieces, gaps, texts, wide, wide.view(np.uint64), narrow.view(np.uint32), out, ends)


def json_strings(strings: Packed) -> Packed:
    """Quote and escape each string."""
    return _framed(_quote, strings, 6 * int(strings.spans.lengths.sum()) + 2 * len(strings))


def msgpack_strings(strings: Packed) -> Packed:
    """Put a header before each string."""
    return _framed(_add_headers, strings, int(strings.spans.lengths.sum()) + 5 * len(strings))


def prefixed(heads: Packed, strings: Packed) -> Packed:
    """Put each head before the string of the same index."""
    ends = np.cumsum(np.append(0, heads.spans.lengths + strings.spans.lengths))
    out = buffer(int(ends[-1]))
    _join(heads.spans, strings.spans, out)
    return cut(out, ends)


def _framed(write: Any, strings: Packed, size: int) -> Packed:
    out, ends = buffer(size), np.zeros(len(strings) + 1, dtype=np.int64)
    write(strings.spans, out, ends)
    return cut(out, ends)


def cut(out: Bytes, ends: Ints) -> Packed:
    """Take the strings that a loop has written, each of which runs from one of `ends` to the next."""
    return Packed(out[: ends[-1] + STRIDE], ends[:-1], ends[1:] - ends[:-1])


class _Numbers(NamedTuple):
    """A batch's numbers as JSON, each followed by a comma. One that is not `fresh` is the last one again."""

    text: Bytes
    fresh: np.ndarray


_NO_NUMBERS = _Numbers(np.frombuffer(b"[]", dtype=np.uint8), np.empty(0, dtype=bool))

_Cursor = tuple[int, int, int]
"""How many numbers have been copied, and the start and length of the last one's text."""


def _as_text(numbers: np.ndarray) -> _Numbers:
    """Write each number as the shortest text that reads back exactly, or null if it is not finite.

    Sensors that are alike have equal variances and forecasts, so a run of equal numbers is written once.
    Overwrites `numbers`, whose last are padding.
    """
    if len(numbers) == PADDING:
        return _NO_NUMBERS
    fresh = np.empty(len(numbers), dtype=bool)
    count = _drop_repeats(numbers.view(f"u{numbers.itemsize}"), fresh) + PADDING
    numbers[count - PADDING : count] = 0.0
    text = orjson.dumps(numbers[:count], option=orjson.OPT_SERIALIZE_NUMPY)
    return _Numbers(np.frombuffer(text, dtype=np.uint8), fresh)


@kernel
def _drop_repeats(bits: np.ndarray, fresh: np.ndarray) -> int:
    place, last = -1, np.uint64(0)
    for i in range(len(bits) - PADDING):
        fresh[i] = (i == 0) | (bits[i] != last)
        place += fresh[i]
        last = bits[np.uint64(place)] = bits[i]
    return place + 1


@primitive
def _comma_after(_: Any, text: Any, start: Any) -> Any:
    """Find how far the next comma is from `start`, with one load. It must be within a stride."""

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
def _copy_span(out: Bytes, at: int, spans: Spans, i: int) -> int:
    return copy(out, at, spans.data, spans.starts[np.uint64(i)], spans.lengths[np.uint64(i)])


@kernel
def _join(heads: Spans, strings: Spans, out: Bytes) -> None:
    at = 0
    for k in range(len(strings.starts)):
        at = _copy_span(out, _copy_span(out, at, heads, k), strings, k)


@kernel
def _quote(strings: Spans, out: Bytes, ends: Ints) -> None:
    at = 0
    for k in range(len(strings.starts)):
        out[at] = 34
        at += 1
        for i in range(strings.starts[k], strings.starts[k] + strings.lengths[k]):
            byte = strings.data[np.uint64(i)]
            if byte < 32:
                low = byte & 15
                for escaped in (92, 117, 48, 48, 48 + (byte >> 4), low + (48 if low < 10 else 87)):  # \u00XX
                    out[at] = escaped
                    at += 1
                continue
            if byte == 34 or byte == 92:
                out[at] = 92
                at += 1
            out[np.uint64(at)] = byte
            at += 1
        out[at] = 34
        at = ends[k + 1] = at + 1


@kernel
def _splice_text(
    pieces: Spans,
    gaps: Ints,
    texts: Spans,
    wide: _Numbers,
    narrow: _Numbers,
    undefined: int,
    out: Bytes,
    ends: Ints,
) -> None:
    at, in_wide, in_narrow, count = 0, (0, 0, 0), (0, 0, 0), len(ends) - 1
    for k in range(count):
        text = k
        for g in range(len(gaps)):
            at = gap = _copy_span(out, at, pieces, g)
            if gaps[g] == DOUBLE or gaps[g] == WHOLE or gaps[g] == INTEGER:
                at, in_wide = _copy_number(out, at, wide, in_wide)
                at -= 2 * (gaps[g] != DOUBLE and out[gap] != ord("n"))  # Its ".0".
            elif gaps[g] == SINGLE:
                at, in_narrow = _copy_number(out, at, narrow, in_narrow)
            else:
                if gaps[g] == TEXT:
                    at = _copy_span(out, at, texts, text)
                    text += count
                continue
            if undefined != WRITE_NULL and out[gap] == ord("n"):
                at = gap - pieces.lengths[g] * (undefined == DROP_FIELD)
        ends[k + 1] = at


@inline
def _put(out: Bytes, at: int, marker: int, bits: np.uint64, size: int) -> int:
    """Write a MessagePack marker and a big-endian value."""
    out[np.uint64(at)] = marker
    for i in range(size):
        out[np.uint64(at + 1 + i)] = bits >> np.uint64(8 * (size - 1 - i))
    return at + 1 + size


@kernel
def _add_headers(strings: Spans, out: Bytes, ends: Ints) -> None:
    for k in range(len(strings.starts)):
        ends[k + 1] = _copy_span(out, _put(out, ends[k], 0xDB, np.uint64(strings.lengths[k]), 4), strings, k)


@kernel
def _splice_msgpack(
    pieces: Spans,
    gaps: Ints,
    texts: Spans,
    wide: Floats,
    wide_bits: np.ndarray,
    narrow_bits: np.ndarray,
    out: Bytes,
    ends: Ints,
) -> None:
    at, next_wide, next_narrow, nothing, count = 0, 0, 0, np.uint64(0), len(ends) - 1
    for k in range(count):
        text = k
        for g in range(len(gaps)):
            at = _copy_span(out, at, pieces, g)
            if gaps[g] == DOUBLE:
                finite = abs(wide[next_wide]) < np.inf
                at = (
                    _put(out, at, 0xCB, wide_bits[next_wide], 8)
                    if finite
                    else _put(out, at, 0xC0, nothing, 0)
                )
                next_wide += 1
            elif gaps[g] == SINGLE:
                bits = np.uint64(narrow_bits[next_narrow])
                finite = bits & np.uint64(0x7F800000) != np.uint64(0x7F800000)
                at = _put(out, at, 0xCA, bits, 4) if finite else _put(out, at, 0xC0, nothing, 0)
                next_narrow += 1
            elif gaps[g] == WHOLE:
                at = _put(out, at, 0xCF, np.uint64(wide[next_wide]), 8)
                next_wide += 1
            elif gaps[g] == INTEGER:
                if abs(wide[next_wide]) < np.inf:
                    at = _put(out, at, 0xD3, np.uint64(np.int64(wide[next_wide])), 8)
                else:
                    at = _put(out, at, 0xC0, nothing, 0)
                next_wide += 1
            elif gaps[g] == TEXT:
                at = _copy_span(out, at, texts, text)
                text += count
        ends[k + 1] = at


@inline
def _put_optional(out: Bytes, at: int, defined: bool, bits: np.uint64, size: int) -> int:
    """Write an Avro union of null and a little-endian float."""
    out[np.uint64(at)] = 2 * defined
    for i in range(size):
        out[np.uint64(at + 1 + i)] = bits >> np.uint64(8 * i)
    return at + 1 + size * defined


@inline
def _put_long(out: Bytes, at: int, number: int) -> int:
    zigzag = number << 1 ^ number >> 63
    while zigzag > 127:
        out[at] = zigzag & 127 | 128
        at, zigzag = at + 1, zigzag >> 7
    out[at] = zigzag
    return at + 1


@kernel
def _splice_avro(
    pieces: Spans,
    gaps: Ints,
    texts: Spans,
    wide: Floats,
    wide_bits: np.ndarray,
    narrow_bits: np.ndarray,
    out: Bytes,
    ends: Ints,
) -> None:
    at, next_wide, next_narrow, count = 0, 0, 0, len(ends) - 1
    for k in range(count):
        text = k
        for g in range(len(gaps)):
            at = _copy_span(out, at, pieces, g)
            if gaps[g] == DOUBLE:
                at = _put_optional(out, at, abs(wide[next_wide]) < np.inf, wide_bits[next_wide], 8)
                next_wide += 1
            elif gaps[g] == SINGLE:
                bits = np.uint64(narrow_bits[next_narrow])
                at = _put_optional(out, at, bits & np.uint64(0x7F800000) != np.uint64(0x7F800000), bits, 4)
                next_narrow += 1
            elif gaps[g] == WHOLE:
                at, next_wide = _put_long(out, at, int(wide[next_wide])), next_wide + 1
            elif gaps[g] == INTEGER:
                defined = abs(wide[next_wide]) < np.inf
                out[at] = 2 * defined
                at = _put_long(out, at + 1, int(wide[next_wide])) if defined else at + 1
                next_wide += 1
            elif gaps[g] == TEXT:
                at = _copy_span(out, at, texts, text)
                text += count
        ends[k + 1] = at
