"""Holds what can be read only once, so that it can be read again."""

import io
from collections.abc import Iterator
from tempfile import SpooledTemporaryFile
from typing import Generic, TypeVar

import msgspec
import zstandard

from streamfilter.errors import StreamfilterError

_IN_MEMORY = 48 * 2**20
_T = TypeVar("_T")


class Spool(Generic[_T]):
    """A list of items, compressed. Once that is large, it moves to a temporary file with no name."""

    def __init__(self, kind: type[_T]) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._spans: list[tuple[int, int]] = []
        self._decode = msgspec.msgpack.Decoder(kind).decode

    def __len__(self) -> int:
        return len(self._spans)

    def __iter__(self) -> Iterator[_T]:
        for start, size in self._spans:
            self._file.seek(start)
            yield self._decode(zstandard.decompress(self._file.read(size)))

    def append(self, item: _T) -> None:
        packed = zstandard.compress(msgspec.msgpack.encode(item), 1)
        try:
            self._spans.append((self._file.seek(0, io.SEEK_END), self._file.write(packed)))
        except OSError as error:
            raise StreamfilterError(
                f"cannot hold the sample in a temporary file: {error}; set TMPDIR"
            ) from None

    def close(self) -> None:
        self._file.close()
