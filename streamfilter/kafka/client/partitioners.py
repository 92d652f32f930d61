"""The hashes by which the common producers choose a key's partition."""

import zlib
from collections.abc import Callable

from aiokafka.partitioner import murmur2


def _fnv1a(key: bytes) -> int:
    value = 0x811C9DC5
    for byte in key:
        value = (value ^ byte) * 0x01000193 % 2**32
    return min(value, 2**32 - value)  # The size of the hash as a signed number.


PARTITIONERS: dict[str, Callable[[bytes], int]] = {
    "murmur2": lambda key: int(murmur2(key)) & 0x7FFFFFFF,
    "crc32": zlib.crc32,
    "fnv1a": _fnv1a,
}
