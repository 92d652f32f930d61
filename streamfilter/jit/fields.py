"""Named, typed fields over a stretch of an array of floats, for compiled code and Python alike.

    class Vote(Fields):
        move: float
        run: int

    vote = Vote(row, start, i)    # the i-th Vote from column `start` on
    vote.run += 1

Every field is stored as one float, and is read as the type that it is declared with.
"""

import inspect
import operator
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)
from numpy.typing import NDArray

_NUMBA_TYPES = {float: types.float64, int: types.int64, bool: types.boolean}


class Fields:
    """A subclass lists its fields as annotations. With `after`, it follows that class in its section."""

    __slots__ = ("_cells",)
    size: ClassVar[int]
    start: ClassVar[int]
    """How far into its section the first one lies."""
    dtype: ClassVar[np.dtype[np.void]]

    def __init__(self, row: NDArray[np.float64], section: int, index: int = 0) -> None:
        first = section + self.start + index * self.size
        self._cells = row[first : first + self.size]

    def __init_subclass__(cls, after: type["Fields"] | None = None) -> None:
        kinds = inspect.get_annotations(cls)
        cls.size, cls.start = len(kinds), after.size if after else 0
        cls.dtype = np.dtype([(name, float) for name in kinds])
        for position, (name, kind) in enumerate(kinds.items()):
            setattr(cls, name, _property(position, kind))
        _teach_numba(cls, _Pointer(cls.__name__, tuple((n, _NUMBA_TYPES[k]) for n, k in kinds.items())))

    @classmethod
    def length(cls, count: int = 1) -> int:
        """Return the length of a section that holds `count` of these."""
        return cls.start + count * cls.size

    @classmethod
    def table(cls, section: NDArray[np.float64]) -> NDArray[np.void]:
        """View all of these in a section, or in a stack of sections, as a structured array of floats."""
        return section[..., cls.start :].view(cls.dtype)

    @classmethod
    def column(cls, rows: NDArray[np.float64], section: int, name: str) -> NDArray[np.float64]:
        """View one field of the first of these, in every row."""
        return rows[..., section + cls.start + (cls.dtype.names or ()).index(name)]


def _property(position: int, kind: type) -> property:
    return property(
        lambda self: kind(self._cells[position]),
        lambda self, value: operator.setitem(self._cells, position, kind(value)),
    )


class _Pointer(types.Type):
    """What compiled code holds in place of a `Fields`: the address of its first float."""

    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.kinds = dict(fields)
        super().__init__(f"{name}({', '.join(self.kinds)})")

    def address(self, builder: Any, pointer: Any, name: str) -> Any:
        return builder.gep(pointer, [cgutils.intp_t(list(self.kinds).index(name))])

    @property
    def mangling_args(self) -> Any:
        return self.name.partition("(")[0], ()


@register_model(_Pointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: _Pointer) -> None:
        super().__init__(manager, pointer, ir.DoubleType().as_pointer())  # type: ignore[no-untyped-call]


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:  # type: ignore[override]
        return pointer.kinds.get(name)


@lower_getattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, pointer: _Pointer, value: Any, name: str) -> Any:
    number = builder.load(pointer.address(builder, value, name))
    if pointer.kinds[name] == types.int64:  # A damaged state may hold any float, so the cast saturates.
        saturate = ir.FunctionType(cgutils.intp_t, [number.type])
        function = cgutils.get_or_insert_function(builder.module, saturate, "llvm.fptosi.sat.i64.f64")
        return builder.call(function, [number])
    return context.cast(builder, number, types.float64, pointer.kinds[name])


@lower_setattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    pointer, given = signature.args
    value = context.cast(builder, arguments[1], given, pointer.kinds[name])
    number = context.cast(builder, value, pointer.kinds[name], types.float64)
    builder.store(number, pointer.address(builder, arguments[0], name))


def _teach_numba(cls: type[Fields], pointer: _Pointer) -> None:
    def type_of(context: Any) -> Any:
        def typer(row: Any, section: Any, index: Any = None) -> Any:
            return pointer if row == types.float64[::1] else None

        return typer

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = context.make_array(signature.args[0])(context, builder, arguments[0])
        section, *index = (
            context.cast(builder, value, kind, types.intp)
            for value, kind in zip(arguments[1:], signature.args[1:], strict=True)
        )
        first = builder.add(section, cgutils.intp_t(cls.start))
        first = builder.add(first, builder.mul(index[0], cgutils.intp_t(cls.size))) if index else first
        for edge in (0, cls.size - 1) if context.enable_boundscheck else ():
            cgutils.do_boundscheck(context, builder, builder.add(first, cgutils.intp_t(edge)), row.nitems)
        return builder.gep(row.data, [first])

    type_callable(cls)(type_of)
    lower_builtin(cls, types.Array, types.VarArg(types.Integer))(build)
