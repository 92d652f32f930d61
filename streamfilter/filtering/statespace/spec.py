"""A linear-Gaussian model in plain matrices, as the kinds describe themselves to `assemble`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamfilter.filtering.statespace.system import GAUSSIAN, Calibration, Timing
from streamfilter.jit import Floats

BIAS = -1
"""The column of a `VaryingEntry` that changes its row's constant term."""


class VaryingEntry(NamedTuple):
    """An entry of a matrix to which `factor` times one of the step's inputs is added."""

    row: int
    column: int
    source: int
    factor: float = 1.0


@dataclass(frozen=True)
class Linear:
    """A matrix that may depend on the step's inputs."""

    matrix: Floats
    entries: Sequence[VaryingEntry] = ()

    def __matmul__(self, other: "Linear") -> "Linear":
        """Multiply two matrices, of which at most one may have entries."""
        left, right = self.matrix, other.matrix
        entries = [
            VaryingEntry(row, int(k), source, factor * right[column, k])
            for row, column, source, factor in self.entries
            if column != BIAS
            for k in np.flatnonzero(right[column])
        ] + [
            VaryingEntry(int(i), column, source, factor * left[i, row])
            for row, column, source, factor in other.entries
            for i in np.flatnonzero(left[:, row])
        ]
        return Linear(left @ right, entries + [entry for entry in self.entries if entry.column == BIAS])


class Level(NamedTuple):
    """One level of a hierarchy: its values are F times those of the level above, plus N(0, V)."""

    F: Linear
    V: Floats


class Trend(NamedTuple):
    """See `Dynamics.trends`."""

    state: int
    level_variance: float
    slope_variance: float
    lead: float
    decay: float = 0.0


class Cycle(NamedTuple):
    state: int
    frequency: float


class Functions(NamedTuple):
    """A nonlinear model's system and observation functions, in place of G and F."""

    f: Callable[[Floats, float], object]
    h: Callable[[Floats], object]
    angles: Sequence[int]
    state_angles: Sequence[int]
    kappa: float


@dataclass
class Structure:
    levels: list[Level]
    """From the reading up to the state."""
    G: Floats
    W: Floats
    v_mean: Floats | None = None
    v_mean_is_signal: bool = False
    """Whether `v_mean` is a constant of the model, and so in the signal, rather than a sensor's bias."""
    w_mean: Floats | None = None
    cross: Floats | None = None
    """Cov(w, v), in a model of one level."""
    sees_previous: bool = False
    """Whether F applies to the state before this step's evolution, in a model of one level."""
    extra_outputs: dict[str, Linear] = field(default_factory=dict)
    """Functions of the state to report. "state" is the whole of it unless given here, and "group" is what
    the sensors of a group all measure."""

    continuous: bool = False
    trends: Sequence[Trend] = ()
    cycles: Sequence[Cycle] = ()
    mean_reversion: Floats | None = None
    reset_level: Sequence[int] | None = None
    functions: Functions | None = None

    regressors: int = 0
    lags: int = 0
    shares: int = 0
    members: int = 0
    first_deviation: int = -1
    calibration: Calibration = field(default_factory=Calibration)
    period: float = 0.0

    m0: Floats | None = None
    C0: Floats | None = None
    """Infinite on the diagonal where the start is diffuse. None is diffuse throughout."""


class Scale(NamedTuple):
    alpha: float
    beta: float
    discount: float


class Options(NamedTuple):
    """What any model may add to its structure."""

    family: int = GAUSSIAN
    discount: float = 1.0
    scale: Scale | None = None
    timing: Timing = Timing(0.0, 0.0, 1.0)
    gate: float = 0.0
    patience: int = 0
    repeats: int = 0
    jump: float = 0.0
    range: tuple[float, float] = (-np.inf, np.inf)
    alarm_after: float = 0.0
    tolerance: float = 0.0
    logged: bool = False
    learn: bool = False
    adaptive: bool = False
    local_time: bool = False
