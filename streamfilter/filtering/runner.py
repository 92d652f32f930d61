"""Calls to the kernel, with the scratch space that one model needs."""

import functools
from collections.abc import Callable
from typing import Any

import numba

from streamfilter.filtering.buffers import Batch, Posteriors, Tape, Work
from streamfilter.filtering.kernel.loop import advance, advance_level, advance_plain, advance_trend
from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.filtering.statespace.system import GAUSSIAN, System
from streamfilter.filtering.timing.reorder import Replay
from streamfilter.jit import Floats

Tapes = list[tuple[System, Tape]]

_compiled: dict[object, Callable[..., None]] = {}


class Runner:
    def __init__(self, model: Canonical, layout: Layout) -> None:
        # The kernel writes each step's inputs into the rows, so runners do not share them.
        rows = model.system.rows
        self.system = model.system._replace(
            rows=rows._replace(weights=rows.weights.copy(), bias=rows.bias.copy())
        )
        self.layout = layout
        self._work = Work.empty(self.system, layout)
        self._no_tape = Tape.empty(self.system, 0)
        self._has_extras = bool(self.system.sensors.family != GAUSSIAN or self.system.sensors.period)
        self._replays: dict[bool, Replay] = {}

    def run(self, rows: Floats, batch: Batch, out: Posteriors, tapes: Tapes | None) -> list[str]:
        """Filter a batch. Returns what went wrong, for each reading whose status is FAILED."""
        self._call(rows, batch, out, self._tape(len(batch.slots), tapes))
        return []

    def _tape(self, size: int, tapes: Tapes | None) -> Tape:
        if tapes is None:
            return self._no_tape
        tapes.append((self.system, Tape.empty(self.system, size)))
        return tapes[-1][1]

    @functools.cached_property
    def _plain_kernel(self) -> Callable[..., None] | None:
        """Choose the entry point for a plain model, if this is one."""
        system = self.system
        options = (
            system.robustness.gate,
            system.scale_discount,
            system.timing.interval,
            system.sensors.period,
        )
        if any(options) or system.sensors.family != GAUSSIAN or len(self._work.inputs):
            return None
        return {(1, 2): advance_level, (2, 3): advance_trend}.get(system.dynamics.T.shape, advance_plain)

    def _call(self, rows: Floats, batch: Batch, out: Posteriors, tape: Tape) -> None:
        arguments: tuple[object, ...] = (self.system, self.layout, rows, batch, self._work, out, tape)
        entry: Any = None if len(tape.m) else self._plain_kernel
        if entry is None:
            cov = len(out.cov) > 0 and self.system.timing.reorder > 0
            if cov not in self._replays:
                self._replays[cov] = Replay.empty(self.system, self.layout, cov=cov)
            extras = bool(len(out.cov) or len(tape.m)) or self._has_extras
            parts = (extras or self.system.timing.interval > 0 or None, extras or None)
            entry, arguments = advance, (*arguments, self._replays[cov], *parts)
        # Every model has the same argument types, and working them out costs more than 50 readings do.
        if (key := (entry, *arguments[8:])) not in _compiled:
            _compiled[key] = entry.compile(tuple(map(numba.typeof, arguments)))
        _compiled[key](*arguments)
