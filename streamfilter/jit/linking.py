"""A numba pipeline for the steps that only other compiled code calls.

Left to itself numba optimises each function together with all that it calls, and makes machine code of the
result, so a step deep in the filter is compiled again for every caller above it. Here a step is only
translated, and the kernel that uses it is optimised once as a whole.

This uses private parts of numba. Importing it raises `ImportError` if one of them is gone.
"""

import graphlib
from typing import Any

from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.cpu import CPUContext


def _require(owner: object, *names: str) -> None:
    if missing := [name for name in names if not hasattr(owner, name)]:
        raise ImportError(f"numba no longer has {missing[0]}")


_require(
    JITCodeLibrary(JITCPUCodegen("probe"), "probe"),
    *("_finalized", "_linking_libraries", "_final_module", "_shared_module"),
    *("_get_module_for_linking", "add_ir_module", "finalize"),
)
_require(Compiler, "compile_extra")
_require(CompileResult, "_replace", "entry_point", "fndesc", "library", "target_context")
_require(CPUContext, "insert_user_function")
_require(Flags, "no_compile")


class _Unlinked(JITCodeLibrary):
    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Link in every step below this one. The linker keeps only what is called, so callers go first."""
        callees, waiting = {}, [self]
        while waiting:
            if (library := waiting.pop()) not in callees:
                callees[library] = library._linking_libraries if isinstance(library, _Unlinked) else []
                waiting += callees[library]
        for library in [*graphlib.TopologicalSorter(callees).static_order()][-2::-1]:
            self._final_module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        self._linking_libraries: list[Any] = []
        self._shared_module = None
        return super()._get_module_for_linking()  # type: ignore[no-untyped-call]


class _Apart(_Unlinked):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optsize")
        super().add_ir_module(module)  # type: ignore[no-untyped-call]


class StepCompiler(Compiler):
    library_class: Any = _Unlinked

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)  # type: ignore[no-untyped-call]
        key = object().__dir__  # numba knows compiled code by a built-in function, which nothing here calls.
        result.target_context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class RoutineCompiler(StepCompiler):
    """Keeps a step out of its callers and its loops rolled up, which spares most of the optimiser's time."""

    library_class = _Apart
