"""Many byte strings in one buffer, so that a batch costs no Python object for each of its records."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import msgspec
import numpy as np
from numba import types
from numba.core import cgutils

from streamfilter.jit import Bytes, Ints, inline, kernel, primitive

STRIDE = 32
"""Bytes that are copied at once. Every buffer, read or written, has that much room at its end."""


class Spans(NamedTuple):
    """String i is data[starts[i] : starts[i] + lengths[i]]. A length of -1 stands for None."""

    data: Bytes
    starts: Ints
    lengths: Ints


class Packed(Sequence[bytes]):
    """Reads like a list. Kernels take its `spans`."""

    def __init__(self, data: Bytes, starts: Ints, lengths: Ints) -> None:
        self.spans = Spans(data, starts, lengths)

    def __len__(self) -> int:
        return len(self.spans.starts)

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice | np.ndarray) -> "Packed": ...
    def __getitem__(self, index: int | slice | np.ndarray) -> "bytes | Packed":
        data, starts, lengths = self.spans
        if isinstance(index, slice | np.ndarray):
            return Packed(data, np.ascontiguousarray(starts[index]), np.ascontiguousarray(lengths[index]))
        return data[starts[index] : starts[index] + lengths[index]].tobytes()

    def __iter__(self) -> Iterator[bytes]:
        data, starts, lengths = self.spans
        whole = data.tobytes()
        return map(whole.__getitem__, map(slice, starts.tolist(), (starts + lengths).tolist()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def lines(self) -> memoryview:
        """Join the strings, with a line feed after each."""
        size = int(self.spans.lengths.sum()) + len(self)
        out = buffer(size)
        _write_lines(self.spans, out)
        return out[:size].data


def buffer(size: int) -> Bytes:
    return np.empty(size + STRIDE, dtype=np.uint8)


def pack(strings: Sequence[bytes | None]) -> Packed:
    if isinstance(strings, Packed):
        return strings
    given: Any = strings
    try:
        lengths = np.fromiter(map(len, given), dtype=np.int64, count=len(given))
    except TypeError:
        data, starts, lengths = pack([string or b"" for string in strings]).spans
        return Packed(data, starts, lengths - [string is None for string in strings])
    return _side_by_side(given, lengths)


def pack_text(texts: list[str]) -> Packed:
    """Pack texts as UTF-8."""
    whole = "".join(texts)
    if not whole.isascii():
        return pack([text.encode() for text in texts])
    return _side_by_side([whole.encode()], np.fromiter(map(len, texts), dtype=np.int64, count=len(texts)))


def _side_by_side(parts: Sequence[bytes], lengths: Ints) -> Packed:
    data = np.frombuffer(bytearray().join([*parts, bytes(STRIDE)]), dtype=np.uint8)
    return Packed(data, lengths.cumsum() - lengths, lengths)


def concatenate(parts: Sequence[Packed]) -> Packed:
    if len(parts) < 2:
        return parts[0] if parts else pack([])
    buffers, starts, lengths = zip(*(part.spans for part in parts), strict=True)
    shifts = np.cumsum([0, *map(len, buffers[:-1])])
    shifted = [own + shift for own, shift in zip(starts, shifts, strict=True)]
    return Packed(np.concatenate(buffers), np.concatenate(shifted), np.concatenate(lengths))


def replaced(strings: Packed, others: dict[int, bytes]) -> Packed:
    """Replace some of the strings with `others`, which are keyed by index."""
    if not others:
        return strings
    order = np.arange(len(strings))
    order[list(others)] = len(strings) + np.arange(len(others))
    return concatenate([strings, pack(list(others.values()))])[order]


def list_header(size: int) -> bytes:
    """Encode what MessagePack puts before a list of so many items."""
    return msgspec.msgpack.encode([None] * size).removesuffix(b"\xc0" * size)


@primitive
def copy_stride(_: Any, out: Any, at: Any, source: Any, start: Any) -> Any:
    """Copy `STRIDE` bytes from source[start:] to out[at:], with one load and one store."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, origin = (
            builder.gep(
                context.make_array(signature.args[i])(context, builder, values[i]).data, [values[i + 1]]
            )
            for i in (0, 2)
        )
        cgutils.raw_memcpy(builder, target, origin, cgutils.intp_t(STRIDE), 1)

    return types.void(out, types.int64, source, types.int64), emit


@inline
def copy(out: Bytes, at: int, source: Bytes, start: int, length: int) -> int:
    """Copy `length` bytes and return where they end. Up to a stride after that is overwritten too."""
    copy_stride(out, at, source, start)
    for done in range(STRIDE, length, STRIDE):
        copy_stride(out, at + done, source, start + done)
    return at + length


@kernel
def _write_lines(strings: Spans, out: Bytes) -> None:
    at = 0
    for k in range(len(strings.starts)):
        at = copy(out, at, strings.data, strings.starts[k], strings.lengths[k]) + 1
        out[at - 1] = 10
