"""A reading with many more values than variables, boiled down to one value for each variable.

Divided by their standard deviations, the values are e = A·δ + unit noise, where δ is how far the variables
are from their mean. Modified Gram-Schmidt turns (A, e) into a triangle with the same information, and a
remainder that no δ explains (Jungbacker and Koopman, 2015). That is sums over whole arrays, which a
processor does several at a time, where taking in one value must wait for the last.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from streamfilter.filtering.statespace.system import Sensors, Whitened
from streamfilter.filtering.ud import SparseRows
from streamfilter.jit import Floats, hot_routine, inline, primitive

_LANES = 8
_FEWEST = 16
_LEAST_LEFT = 1e-10
"""A column that keeps less than this share of its squared length has lost too many digits."""


def whiten(design: Floats, bias: Floats, sensors: Sensors, fixed: bool) -> Whitened:
    """Empty unless the values are Gaussian with `fixed` weights, and enough for it to pay."""
    (n, n_augmented), noise = design.shape, sensors.signal_variance + sensors.noise
    if not (fixed and n >= max(_FEWEST, 4 * n_augmented) and (noise > 0).all()):
        return Whitened(np.zeros((0, 0)), *np.zeros((3, 0)))
    scale = 1 / np.sqrt(noise)
    padded = np.zeros((n_augmented + 3, -(-n // _LANES) * _LANES))
    padded[:, :n] = [*(design.T * scale), bias, scale, np.log(noise)]
    return Whitened(padded[:n_augmented], *padded[n_augmented:])


@primitive
def _dot(_: Any, left: Any, right: Any) -> Any:
    """In a fixed number of lanes, so that the rounding is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.VectorType(ir.DoubleType(), _LANES)
        arrays = [context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1)]
        starts = [builder.bitcast(array.data, lanes.as_pointer()) for array in arrays]
        total = cgutils.alloca_once_value(builder, lanes(0.0))
        with cgutils.for_range(builder, builder.udiv(arrays[0].nitems, cgutils.intp_t(_LANES))) as loop:
            product = builder.fmul(*(builder.load(builder.gep(at, [loop.index]), align=8) for at in starts))
            builder.store(builder.fadd(builder.load(total), product), total)
        sums = [builder.extract_element(builder.load(total), cgutils.int32_t(i)) for i in range(_LANES)]
        while len(sums) > 1:
            sums = list(map(builder.fadd, sums[::2], sums[1::2]))
        return sums[0]

    return types.float64(left, right), emit


@inline
def _fill(whitened: Whitened, noise: Floats, y: Floats, v: Floats, m: Floats, A: Floats) -> int:
    """The columns of A, then e, then 1 for each value that is there. Returns how many are, or -1 if the
    reading brings noise of its own."""
    errors, seen, count, own = A[len(m)], A[len(m) + 1], 0, 0
    for i in range(len(y)):
        there, scaled = not math.isnan(y[i]), (y[i] - whitened.bias[i]) * whitened.scale[i]
        errors[i], seen[i] = scaled if there else 0.0, 1.0 if there else 0.0
        count, own = count + there, own + (v[i] != noise[i])
    for j in range(len(m)):
        column, weights, mean = A[j], whitened.design[j], m[j]
        for i in range(len(seen)):
            weight = column[i] = weights[i] * seen[i]
            errors[i] -= weight * mean
    return -1 if own else count


@hot_routine
def collapse(
    whitened: Whitened,
    noise: Floats,
    y: Floats,
    v: Floats,
    m: Floats,
    A: Floats,
    triangle: SparseRows,
    left: Floats,
) -> tuple[int, float, float]:
    """Make each row j of `triangle` a function of δ that was seen to be zero, with precision left[j].

    Returns how many values there are, the remainder's squared length, and the log-determinant of their
    noise. The count is -1 where the values must be taken one at a time after all.
    """
    n_augmented, count = len(m), _fill(whitened, noise, y, v, m, A)
    for k in range(n_augmented + 1):
        column, explained = A[k], 0.0
        for j in range(k):
            earlier = A[j]
            share = _dot(earlier, column) / left[j] if left[j] else 0.0
            for i in range(len(column)):
                column[i] -= share * earlier[i]
            explained += share * share * left[j]
            if k < n_augmented:
                triangle.weights[j * n_augmented + k] = share
            else:
                triangle.bias[j] = -share
        left[k] = _dot(column, column)
        size = left[k] if k < n_augmented else left[k] + 1.0
        if size != 0.0 and not max(_LEAST_LEFT * explained, 1e-100) < size < 1e100:
            return -1, 0.0, 0.0
    return count, left[n_augmented], _dot(A[n_augmented + 1], whitened.log_noise)
