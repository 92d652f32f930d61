"""Many streams' states for one model, one row each in a flat array."""

import copy
import itertools
from collections.abc import Mapping

import numpy as np

from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.kernel.pace import Pace
from streamfilter.filtering.row import Head, Layout, Seen, arrange
from streamfilter.filtering.runner import Runner, Tapes
from streamfilter.filtering.sensors.adaptive import Errors
from streamfilter.filtering.sensors.calibration import Line
from streamfilter.filtering.sensors.habits import BLANK, Habits
from streamfilter.filtering.sensors.shifts import Vote
from streamfilter.filtering.sensors.states import Condition
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.filtering.statespace.system import GAUSSIAN
from streamfilter.filtering.timing import fingerprints, reorder
from streamfilter.filtering.timing.clock import Source
from streamfilter.filtering.unscented import UnscentedRunner
from streamfilter.jit import Floats, Ints
from streamfilter.jit.fields import Fields

PER_SENSOR: dict[str, type[Fields]] = {
    "seen": Seen,
    "conditions": Condition,
    "habits": Habits,
    "votes": Vote,
    "calibration": Line,
    "adaptive": Errors,
    "pace": Pace,
    "sources": Source,
}
"""The kernel's sections that end with a part for each sensor."""


class Bank:
    """`rows[slot]` is a stream's whole state. `extra` adds the owner's sections, by starting values."""

    def __init__(self, model: Canonical, size: int = 0, extra: Mapping[str, Floats] | None = None) -> None:
        self.model = model
        start = _starting_sections(model)
        self.sections = arrange({name: len(values) for name, values in (start | dict(extra or {})).items()})
        firsts = [self.sections[name].start for name in Layout._fields[:-1]]
        self.layout = Layout._make([*firsts, sum(map(len, start.values()))])
        self.blank: Floats = np.concatenate([*start.values(), *(extra or {}).values()])
        self.rows: Floats = np.tile(self.blank, (size, 1))
        self.problems: list[str] = []
        """What went wrong in the last batch, for each reading whose status is FAILED."""
        functions = model.functions
        self._runner = (
            UnscentedRunner(model, self.layout, functions) if functions else Runner(model, self.layout)
        )

    @property
    def steps(self) -> Floats:
        """By slot, the readings so far."""
        return Head.column(self.rows, 0, "step")

    def section(self, name: str) -> Floats:
        """View one section of every row."""
        return self.rows[:, self.sections[name]]

    def parts(self, row: Floats) -> dict[str, Floats]:
        """View each section of one row."""
        return {name: row[place] for name, place in self.sections.items()}

    def reserve(self, size: int) -> None:
        """Make room for `size` rows. New rows are zero until they are `reset`."""
        if size > len(self.rows):
            rows = np.zeros((max(size, len(self.rows) * 3 // 2), len(self.blank)))
            rows[: len(self.rows)] = self.rows
            self.rows = rows

    def reset(self, slots: Ints | int) -> None:
        self.rows[slots] = self.blank

    def factor_columns(self, states: Ints) -> Ints:
        """Return where the row holds each of these states' own variance, the d of the UD form."""
        return self.layout.factors + states * (states + 3) // 2

    def covariance_factors(self, rows: Floats) -> Floats:
        """Unpack the factored covariance of each row."""
        size = len(self.model.m0)
        P = np.zeros((len(rows), size, size))
        P[:, *np.tril_indices(size)] = rows[:, self.sections["factors"]]
        return P

    def fork(self, states: Floats) -> "Bank":
        """Make a bank of its own for copies of these rows."""
        bank = copy.copy(self)
        bank.rows = np.array(states[:, : self.layout.extra], order="C")
        return bank

    def advance(
        self,
        batch: Batch,
        *,
        moments: bool = True,
        cov: bool = False,
        states: bool = False,
        brief: bool = False,
        tapes: Tapes | None = None,
        variants: Mapping[int, Canonical] | None = None,
    ) -> Posteriors:
        """Filter a batch. Without `moments` only the likelihood comes out, which is quicker.

        With `brief`, the moments that no row of output needs may be NaN. `variants` gives single readings,
        by their place in the batch, a model of their own with the same shape. `tapes` receives a record of
        the steps, in pieces.
        """
        system = self.model.system
        batch = self._checked(batch)
        moments = moments or cov or system.robustness.gate > 0
        out = Posteriors.empty(system, self.layout, len(batch.slots), moments=moments, cov=cov, states=states)
        out.brief[:] = brief and not cov
        if not variants:
            self.problems = self._runner.run(self.rows, batch, out, tapes)
            return out
        cuts = sorted({0, len(batch.slots), *variants, *(place + 1 for place in variants)})
        for start, stop in itertools.pairwise(cuts):
            runner = Runner(variants[start], self.layout) if start in variants else self._runner
            runner.run(self.rows, batch.take(slice(start, stop)), out.take(slice(start, stop)), tapes)
        return out

    def _checked(self, batch: Batch) -> Batch:
        """Check a batch's shapes and types, since the kernel does not."""
        system, size = self.model.system, len(batch.slots)
        n = len(system.sensors.row)
        shapes = [
            (size,),
            (size, n),
            (size,),
            (size, system.inputs.regressors),
            (size, n),
            (size, n),
            *[(size,)] * 5,
            (size, n),
        ]
        needed = {"y", "t"} if system.timing.interval and not len(batch.elapsed) else {"y"}
        for name, part, shape in zip(Batch._fields, batch, shapes, strict=True):
            if part.shape != shape and (len(part) or name in needed or part.ndim != len(shape)):
                raise ValueError(f"{name} has shape {part.shape}, expected {shape}")
        if size and not 0 <= batch.slots.min() <= batch.slots.max() < len(self.rows):
            raise ValueError("a slot is outside the bank")
        numbers = (np.ascontiguousarray(part, dtype=float) for part in batch[1:])
        return Batch(np.ascontiguousarray(batch.slots, dtype=np.int64), *numbers)


def _starting_sections(model: Canonical) -> dict[str, Floats]:
    system, n = model.system, len(model.system.sensors.row)
    timed, guarded = system.timing.interval > 0, system.robustness.gate > 0

    def per_sensor(name: str, needed: object, count: int = n) -> Floats:
        return np.zeros(PER_SENSOR[name].length(count) if needed else 0)

    estimate = {
        "mean": model.m0,
        "factors": model.P0[np.tril_indices(len(model.m0))],
        "scale": np.array(model.scale[:2] if model.scale else [], dtype=float),
        "lags": np.full(system.inputs.lags, np.nan),
        "zone": np.full(int(model.local_time), np.nan),
        "clock": np.array([np.nan, 0.0, 0.0] if timed else []),
    }
    core = {
        "head": np.array([0.0, np.nan, 0.0]),
        **estimate,
        "seen": per_sensor("seen", system.inputs.shares or (system.inputs.members and not guarded)),
        "seed": np.zeros(int(system.sensors.family != GAUSSIAN)),
        "conditions": per_sensor("conditions", guarded),
        "habits": np.tile(BLANK, n * guarded),
        "votes": per_sensor("votes", guarded),
        "calibration": per_sensor("calibration", guarded and system.robustness.calibration.distance),
        "adaptive": per_sensor("adaptive", system.sensors.adaptive),
        "pace": per_sensor("pace", system.robustness.learn),
    }
    return core | {
        "backup": np.concatenate(list(estimate.values())) if timed else np.zeros(0),
        "sources": per_sensor("sources", timed, 1 + n),
        "fingerprints": np.zeros(fingerprints.section_size(n) if timed else 0),
        "reorder": np.zeros(reorder.section_size(system, sum(map(len, core.values())))),
    }
