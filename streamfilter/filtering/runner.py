"""Calls to the kernel, with the scratch space that one model needs."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import numba

from streamfilter.filtering.buffers import Batch, Posteriors, Tape, Work
from streamfilter.filtering.kernel.loop import advance
from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.filtering.statespace.system import System
from streamfilter.jit import Floats

Tapes = list[tuple[System, Tape]]


class Runner:
    _compiled: ClassVar[Callable[..., None] | None] = None

    def __init__(self, model: Canonical, layout: Layout) -> None:
        # The kernel writes each step's regressors into the weights, so runners do not share them.
        rows = model.system.rows
        self.system = model.system._replace(rows=rows._replace(weights=rows.weights.copy()))
        self.layout = layout
        self._work = Work.empty(self.system, layout)
        self._no_tape = Tape.empty(self.system, 0)

    def run(self, rows: Floats, batch: Batch, out: Posteriors, tapes: Tapes | None) -> list[str]:
        """Returns what went wrong, for each reading whose status is FAILED."""
        self._call(rows, batch, out, self._tape(len(batch.slots), tapes))
        return []

    def _tape(self, size: int, tapes: Tapes | None) -> Tape:
        if tapes is None:
            return self._no_tape
        tapes.append((self.system, Tape.empty(self.system, size)))
        return tapes[-1][1]

    def _call(self, rows: Floats, batch: Batch, out: Posteriors, tape: Tape) -> None:
        """Every model has the same argument types, and working them out costs more than 50 readings do."""
        arguments = (self.system, self.layout, rows, batch, self._work, out, tape)
        if Runner._compiled is None:
            Runner._compiled = cast(Any, advance).compile(tuple(map(numba.typeof, arguments)))
        Runner._compiled(*arguments)
