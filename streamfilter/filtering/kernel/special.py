"""scipy's special functions, callable from cached kernels."""

import ctypes
from collections.abc import Callable
from typing import cast

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from streamfilter.jit import routine


def _link(name: str, arguments: int) -> Callable[..., float]:
    """Link by symbol, not by address, which would change between runs and defeat the cache.

    The function takes one argument more than in Python: Cython's dispatch flag, always 0.
    """
    signature = f"double ({'double, ' * arguments}int".encode()
    describe = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    exported = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and describe(capsule).startswith(signature)
    )
    symbol = f"streamfilter_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(cython_special.__name__, exported))
    function = types.ExternalFunction(symbol, types.float64(*[types.float64] * arguments, types.intc))
    return cast(Callable[..., float], function)


ndtri = _link("ndtri", 1)
stdtr = _link("stdtr", 2)
gammainc = _link("gammainc", 2)
gammaincc = _link("gammaincc", 2)
betainc = _link("betainc", 3)
psi = _link("psi", 1)


@routine
def normal_score(below: float, above: float) -> float:
    """The normal quantile with these two tail areas, from the smaller one, which has kept its digits."""
    score = ndtri(max(min(below, above), 1e-300), 0)
    return score if below < above else -score


@routine
def student_score(t: float, degrees: float) -> float:
    """The normal quantile that matches `t` in Student's distribution."""
    tail = stdtr(degrees, -abs(t), 0)
    return normal_score(tail, 1.0) if t < 0.0 else normal_score(1.0, tail)
