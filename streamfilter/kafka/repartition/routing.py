"""Which partitions a batch of input records is copied to, and in what order. No I/O and no clock."""

from collections.abc import Callable, Sequence
from itertools import repeat
from operator import attrgetter

import msgspec
import numpy as np

from streamfilter.jit import Ints
from streamfilter.kafka.client.fetcher import Fetched
from streamfilter.kafka.repartition.merge import Orders
from streamfilter.wire import columns
from streamfilter.wire.reading import DeadLetter, Decoded

NOWHERE = -1
"""The home of a record without a reading."""


class Copy(msgspec.Struct, gc=False):
    """An input record on its way to one partition."""

    record: Fetched
    reader: int
    order: complex
    home: int
    streams: list[str]
    """Those of the record's readings that live there."""
    shared: bool
    """Whether the record has other copies."""
    last: bool
    """Whether none of them follows."""
    problem: DeadLetter | None = None
    """Why a record that goes `NOWHERE` has no reading, unless it is passed over."""


def route(
    records: Sequence[Fetched],
    decoded: Decoded,
    reader: int,
    rank: int,
    homes_of: Callable[[Sequence[str]], Ints],
) -> tuple[list[Copy], Orders]:
    """Return the records' copies, at least one for each and in the records' order, and their orders.

    `reader` is their partition's place among the copier's own, and `rank` among all of the input's.
    """
    names, at = columns.parts(decoded.readings, "stream"), np.array(decoded.record_index, dtype=np.int64)
    orders = _orders(records, decoded, at, rank)
    empty = np.flatnonzero(np.bincount(at, minlength=len(records)) == 0)
    homes, at = np.append(homes_of(names), np.full(len(empty), NOWHERE)), np.append(at, empty)
    if len(empty) or len(at) > len(records):
        by_copy = np.lexsort((homes, at))
        names = list(map([*names, *[""] * len(empty)].__getitem__, by_copy.tolist()))
        homes, at = homes[by_copy], at[by_copy]
    starts = np.flatnonzero(np.diff(at, prepend=-1) | np.diff(homes, prepend=0))
    bounds, homes, at = [*starts.tolist(), len(names)], homes[starts], at[starts]
    copies = list(
        map(
            Copy,
            map(records.__getitem__, at.tolist()),
            repeat(reader),
            orders[at].tolist(),
            homes.tolist(),
            map(names.__getitem__, map(slice, bounds, bounds[1:])),
            (np.bincount(at)[at] > 1).tolist(),
            (np.diff(at, append=-1) != 0).tolist(),
        )
    )
    for letter in decoded.dead_letters:
        copies[at.searchsorted(letter.position)].problem = letter
    return copies, orders[at]


def _orders(records: Sequence[Fetched], decoded: Decoded, record_index: Ints, rank: int) -> Orders:
    """The rank goes into the time's last bits, so that timing never settles a tie between partitions."""
    stamps = np.fromiter(map(attrgetter("timestamp"), records), float, len(records))
    orders: Orders = np.maximum(stamps, 0).astype(complex)
    times = columns.times(decoded.readings, "t")
    orders.imag[record_index] = np.where(abs(times) < 1e300, times, 0)
    orders.imag += rank * np.spacing(abs(orders.imag) + 1)
    return orders
