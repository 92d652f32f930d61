"""References to named tuples, for compiled code.

numba passes a named tuple by value, as one machine argument for each word of each array in it. For the
filter's tuples that is some 700 arguments a call, which is slow both to compile and to run. A reference is
one pointer, and has the same fields.
"""

from typing import Any

from streamfilter.jit import view

__all__ = ["refer"]

try:
    from streamfilter.jit.pointers import refer
except (ImportError, AttributeError):

    @view
    def refer(value: Any) -> Any:
        """Pass the tuple by value, where numba lacks what a reference needs."""
        return value
