"""Number a column's distinct labels, so that each is made a Python object once."""

import numpy as np

from streamfilter.jit import Bytes, Ints, inline, kernel
from streamfilter.wire.input.scanning.cells import NUMBER, SYMBOL, TEXT, byte, hashed

_SPREAD = 2_654_435_761
_LONGEST_PROBE = 8


@inline
def _same(data: Bytes, at: int, other: int, length: int) -> bool:
    same = True
    for i in range(length):
        same &= byte(data, at + i) == byte(data, other + i)
    return same


@kernel
def factorize(
    data: Bytes, cells: np.ndarray, node: int, rows: Ints, table: Ints, codes: Ints, firsts: Ints
) -> int:
    """Give each row a code, and list each code's first row. Returns the number of codes.

    Only cells that are the same share a code. Numbers never do, nor labels whose hashes pile up.
    `table` is filled with -1, and its size is a power of two.
    """
    count = 0
    for k in range(len(rows)):
        kind, start, stop = cells[rows[k], node, 0], cells[rows[k], node, 1], cells[rows[k], node, 2]
        length, code = stop - start if kind == TEXT else 0, count
        key = hashed(data, start, stop) if kind == TEXT else start if kind == SYMBOL else 0
        for probe in range(_LONGEST_PROBE if kind < NUMBER or TEXT <= kind <= SYMBOL else 0):
            slot = np.uint64(((key * _SPREAD >> 20) + probe) & (len(table) - 1))
            if table[slot] < 0:
                table[slot] = count
                break
            row = firsts[table[slot]]
            other = cells[row, node, 1]
            if cells[row, node, 0] != kind or (kind == SYMBOL and other != start):
                continue
            if kind != TEXT or (cells[row, node, 2] - other == length and _same(data, start, other, length)):
                code = table[slot]
                break
        codes[k] = code
        if code == count:
            firsts[count], count = rows[k], count + 1
    return count
