"""The numba decorators that compile and cache kernels, and aliases for the array types."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic
from numpy.typing import NDArray

from streamfilter.jit.cache import enable_cache
from streamfilter.jit.progress import Progress

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Part = bool | None
"""An argument that is None where a kernel is to be compiled without some part."""
F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *from (streamfilter[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_CONFIG: Any = numba.config

try:
    from streamfilter.jit.linking import RoutineCompiler, StepCompiler

    _STEP: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": StepCompiler}
    _ROUTINE = _STEP | {"pipeline_class": RoutineCompiler}
except (ImportError, AttributeError):
    logging.getLogger(__name__).warning("with this version of numba the kernels take longer to compile")
    _STEP = _ROUTINE = {}

event.register("numba:compile", Progress())


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT. As Python the kernels would be wrong: they rely on machine arithmetic."""
    disabled, _CONFIG.DISABLE_JIT = _CONFIG.DISABLE_JIT, False
    try:
        yield
    finally:
        _CONFIG.DISABLE_JIT = disabled


@_jit_enabled()
def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Kernels allocate nothing, so they need no reference counts, which would cost more than the arithmetic.
    # Division by zero gives infinity, as in numpy, and the kernel refuses a result that is not finite.
    njit: Any = numba.njit
    return njit(function, _nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)


def inline(function: F) -> F:
    """Compile a step of a kernel's hot path, and merge it into its caller."""
    return cast(F, _compile(function, forceinline=True, **_STEP))


def view(function: F) -> F:
    """Compile a step that returns a slice of an array, which a kernel can do only if numba pastes it in."""
    return cast(F, _compile(function, inline="always", **_STEP))


def routine(function: F) -> F:
    """Compile a step on its own and for size, which is quickest. Only compiled code can call it."""
    return cast(F, _compile(function, forceinline=False, **_ROUTINE))


def hot_routine(function: F) -> F:
    """Compile a step on its own, for speed."""
    return cast(F, _compile(function, forceinline=False, **_STEP))


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a step that is written as LLVM instructions: see numba's `intrinsic`."""
    return cast(Callable[..., Any], intrinsic(function))


@inline
def unsigned_range(start: int, stop: int) -> range:
    """Count in unsigned numbers. numba tests every signed index for a count from the end, which is slow."""
    return range(np.uint64(start), np.uint64(stop))


@primitive
def float_bits(context: Any, value: Any) -> Any:
    """Return the 64 bits of a float."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.uint64))

    return numba.uint64(numba.float64), build


@primitive
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask the processor to bring an element of a vector into its cache."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # To read, to keep, and as data.
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *hints]
        )

    return numba.void(array, numba.intp), build


def kernel(function: F) -> F:
    """Compile an entry point from Python on first use, and cache it on disk."""
    dispatcher = _compile(function, nogil=True)
    if _CONFIG.DISABLE_JIT:
        dispatcher.compile = _jit_enabled()(dispatcher.compile)
    enable_cache(dispatcher, _digest(Path(function.__code__.co_filename)) + str(_CONFIG.BOUNDSCHECK))
    return cast(F, dispatcher)


def sources(module: Path) -> set[Path]:
    """List a module and every module of this package that it imports, directly or through others."""
    found, waiting = set(), {module}
    while waiting:
        found.add(path := waiting.pop())
        waiting |= _imports(path) - found
    return found


@functools.cache
def _imports(module: Path) -> frozenset[Path]:
    paths = []
    for package, names in _IMPORT.findall(_read(module)):
        base = _PACKAGE.joinpath(*package.split(".")[1:])
        modules = re.findall(r"\w+", names) + ["__init__"] * (package == __name__)
        paths += [base.with_suffix(".py"), *(base / f"{name}.py" for name in modules)]
    return frozenset(path for path in paths if path.is_file())


@functools.cache
def _read(module: Path) -> str:
    return module.read_text(encoding="utf-8") if module.is_file() else ""


@functools.cache
def _digest(module: Path) -> str:
    return hashlib.sha256("".join(map(_read, sorted(sources(module)))).encode()).hexdigest()
