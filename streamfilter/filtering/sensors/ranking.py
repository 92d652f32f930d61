"""Sorting and medians for kernels, which cannot allocate."""

import math

from streamfilter.jit import Floats, Ints, routine


@routine
def most_typical_first(order: Ints, rank: Floats) -> None:
    """Order the sensors by the distance of their `rank` from the median, so that each value is judged
    in the light of more believable ones. Of two, the one nearer to zero goes first. NaN goes last."""
    present = sort(order, rank)
    if present > 1:
        centre = 0.0 if present == 2 else median(order, rank, present)
        for i in range(len(order)):
            rank[i] = abs(rank[i] - centre)
        sort(order, rank)


@routine
def median(order: Ints, values: Floats, present: int) -> float:
    """Return the median of the `present` values that `sort` has ordered."""
    return float(values[order[(present - 1) // 2]] + values[order[present // 2]]) / 2


@routine
def sort(order: Ints, values: Floats) -> int:
    """Write the indices of the values in ascending order, NaN last, and return how many are not NaN.

    This is Shell's method, which needs no memory. Equal values keep their order.
    """
    present, absent = 0, len(order)
    for i in range(len(order)):
        if math.isnan(values[i]):
            absent -= 1
            order[absent] = i
        else:
            order[present] = i
            present += 1
    stride = 1
    while 9 * stride < present:
        stride = 3 * stride + 1
    while stride:
        for k in range(stride, present):
            i, at = order[k], k
            while at >= stride:
                j = order[at - stride]
                if values[j] < values[i] or (values[j] == values[i] and j < i):
                    break
                order[at] = j
                at -= stride
            order[at] = i
        stride //= 3
    return present
