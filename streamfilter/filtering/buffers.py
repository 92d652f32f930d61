"""The arrays that go into and come out of the kernel. N is readings, n sensors, K outputs.

An array that is not needed has no rows. NaN stands for missing or undefined.
"""

from typing import NamedTuple

import numpy as np

from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.system import GAUSSIAN, System
from streamfilter.filtering.ud import SparseRows
from streamfilter.jit import Bytes, Floats, Ints
from streamfilter.jit.fields import Fields

NO_MATRIX: Floats = np.zeros((0, 0))
NO_VECTOR: Floats = np.zeros(0)


class Batch(NamedTuple):
    slots: Ints
    """(N,) the row of the bank that each reading advances. Readings are taken in order."""
    y: Floats
    """(N, n)"""
    t: Floats = NO_VECTOR
    """(N,) seconds"""
    x: Floats = NO_MATRIX
    """(N, regressors)"""
    variance: Floats = NO_MATRIX
    """(N, n) in place of the model's measurement noise, where not NaN"""
    exposure: Floats = NO_MATRIX
    """(N, n) exposure or trials"""
    elapsed: Floats = NO_VECTOR
    """(N,) steps to take before each reading, whatever the clock says"""
    received: Floats = NO_VECTOR
    """(N,) the Kafka timestamp, in seconds"""
    fold: Floats = NO_VECTOR
    """(N,) for a local time that occurs twice, the seconds from `t` to its second occurrence"""
    utc_offset: Floats = NO_VECTOR
    """(N,) seconds, for seasons that follow local time"""
    hindsight: Floats = NO_VECTOR
    """(N,) 1 where later readings have shown that an outlier is the start of a shift"""
    untransformed: Floats = NO_MATRIX
    """(N, n) the values as they came, where `y` holds their logarithms"""

    def take(self, index: slice | Ints) -> "Batch":
        return Batch._make(part[index] if len(part) else part for part in self)


class Band(Fields):
    """See `kernel/band`."""

    margin: float
    """What the level's 95% interval gains, in quadrature."""
    lowest: float
    highest: float


def _has_band(system: System) -> bool:
    has_level = system.outputs.group >= 0 or len(system.sensors.row) == 1
    return bool(
        has_level and system.sensors.family == GAUSSIAN and (system.inputs.members or system.robustness.gate)
    )


class Posteriors(NamedTuple):
    status: Bytes
    """(N,) where this is not ACCEPTED, the other arrays' rows mean nothing"""
    flags: Bytes
    notes: Bytes
    step: Floats
    t: Floats
    """(N,) the reading's time, with an ambiguous local time resolved"""
    nis: Floats
    loglik: Floats
    """(N,) over the values that had a proper forecast, given the values before them"""
    degrees: Floats
    """(N,) how many those were: the degrees of freedom of `nis`"""
    diffuse: Bytes
    """(N,) whether some value had no proper forecast"""
    brief: Bytes
    """(N,) set beforehand where only the group's moments and those of the sensors with a value are wanted"""
    scale: Floats
    """(N, 2) α and β"""
    variance_factor: Floats
    """(N,) by which `adaptive` has multiplied `var`"""
    mean: Floats
    """(N, K)"""
    var: Floats
    forecast_mean: Floats
    """(N, n)"""
    forecast_var: Floats
    innovation: Floats
    z: Floats
    """(N, n) standardised innovations: N(0, 1) under the model, whatever the family or scale"""
    half_width: Floats
    """(N, n) under `adaptive`, how far the forecast's 95% interval reaches on each side"""
    verdicts: Bytes
    faults: Bytes
    """(N, n) for a sensor with a value: the reason of its alarm after the reading, or FINE"""
    details: Floats
    """(N, n, 3) for the same: its distance from its peers, the usual one, and when its fault began"""
    misfit: Floats
    """(N,) the evidence that the sensors disagree with each other or the model, with none to blame"""
    band: Floats
    """(N, Band.size) for a level that has one"""
    cov: Floats
    """(N, K, K)"""
    forecast_cov: Floats
    """(N, n, n)"""
    states: Floats
    """(N, row) each stream's row of the bank after the reading"""

    @classmethod
    def empty(
        cls, system: System, layout: Layout, size: int, *, moments: bool, cov: bool, states: bool
    ) -> "Posteriors":
        n, K = len(system.sensors.row), len(system.outputs.row)
        N, C = size * moments, size * cov
        rules, adaptive = system.robustness, system.sensors.adaptive
        status, flags, notes, diffuse, brief = np.zeros((5, size), dtype=np.uint8)
        step, t, nis, loglik, degrees = np.empty((5, size))
        mean, var = np.empty((2, N, K))
        forecast_mean, forecast_var, innovation, z = np.empty((4, N, n))
        return cls(
            *(status, flags, notes, step, t, nis, loglik, degrees, diffuse, brief),
            scale=np.empty((size if system.scale_discount else 0, 2)),
            variance_factor=np.empty(size * adaptive),
            mean=mean,
            var=var,
            forecast_mean=forecast_mean,
            forecast_var=forecast_var,
            innovation=innovation,
            z=z,
            half_width=np.empty((size * adaptive, n)),
            verdicts=np.zeros((size if rules.gate else 0, n), dtype=np.uint8),
            faults=np.zeros((size if rules.gate else 0, n), dtype=np.uint8),
            details=np.empty((size if rules.gate else 0, n, 3)),
            misfit=np.zeros(size),
            band=np.empty((N if _has_band(system) else 0, Band.size)),
            cov=np.empty((C, K, K)),
            forecast_cov=np.empty((C, n, n)),
            states=np.empty((size * states, layout.extra)),
        )

    def take(self, index: slice | Ints) -> "Posteriors":
        return Posteriors._make(part[index] if len(part) else part for part in self)


class Tape(NamedTuple):
    """Each step as the filter took it: what smoothing needs in order to go back over them."""

    T: Floats
    noise: Floats
    m: Floats
    P: Floats
    weights: Floats
    bias: Floats
    y: Floats
    v: Floats

    @classmethod
    def empty(cls, system: System, size: int) -> "Tape":
        dynamics, rows, sensors = system.dynamics, system.rows, system.sensors
        like = (dynamics.T, dynamics.noise, dynamics.noise[0], dynamics.noise, rows.weights, rows.bias)
        return cls._make(np.zeros((size, *part.shape)) for part in (*like, sensors.noise, sensors.noise))


class Prepared(Fields):
    """The step that `Work.T` is for."""

    steps: float
    turn: float
    """The further steps by which the seasons turn."""
    reachable: bool
    """Whether the transition is finite."""


class Finding(Fields):
    """What the tests have made of one value."""

    evidence: float
    """Against its sensor: see `sensors/accumulator`."""
    dt: float
    """The time that it stands for."""
    began: float
    """When the fault that it shows began."""
    distance: float
    """From its peers, in its own units. NaN if it has none."""
    usual: float
    excess: float
    """That distance over its limit, as far as this is its own sensor's fault."""
    teaches: bool
    """Whether its innovation is fit to learn from."""


class Work(NamedTuple):
    """Scratch space for one reading."""

    row: Floats
    """A copy of the stream's row, which replaces it only if the reading succeeds."""
    prepared: Floats
    """See `Prepared`."""
    m: Floats
    P: Floats
    a: Floats
    T: Floats
    """(3, n_augmented, n_state + 1) the transition over the time elapsed, then room to compute it"""
    noise: Floats
    spans: Ints
    """(n_augmented, 2) the range of each row of T that is not zero"""
    inputs: Floats
    row_mean: Floats
    row_var: Floats
    y: Floats
    """(n,) the values taken in, NaN for the others; for counts, their Gaussian equivalents"""
    v: Floats
    """(n,) the measurement noise of those values"""
    factor: Floats
    """(n,) by which `adaptive` multiplies each forecast's variance"""
    gate: Floats
    """(n,) the standardised error beyond which each value is an outlier"""
    findings: Floats
    """A `Finding` for each sensor."""
    order: Ints
    spare: Floats
    keep: Floats
    """(n,) see `moments`"""
    pull: Floats
    columns: Floats
    """(n_augmented + 2, n) see `collapse`"""
    triangle: SparseRows
    left: Floats
    shift: Floats

    @classmethod
    def empty(cls, system: System, layout: Layout) -> "Work":
        n_augmented, n, inputs = len(system.dynamics.T), len(system.sensors.row), system.inputs
        return cls(
            row=np.zeros(layout.backup),
            prepared=np.full(Prepared.size, np.nan),
            m=np.zeros(n_augmented),
            P=np.zeros((n_augmented, n_augmented)),
            a=np.zeros(n_augmented),
            T=np.zeros((3, *system.dynamics.T.shape)),
            noise=np.zeros((3, n_augmented, n_augmented)),
            spans=np.zeros((n_augmented, 2), dtype=np.int64),
            inputs=np.zeros(
                inputs.regressors + inputs.lags + inputs.shares + 3 * inputs.members + bool(inputs.members)
            ),
            row_mean=np.zeros(len(system.rows.bias)),
            row_var=np.zeros(len(system.rows.bias)),
            y=np.zeros(n),
            v=np.zeros(n),
            factor=np.ones(n),
            gate=np.zeros(n),
            findings=np.zeros(Finding.length(n)),
            order=np.arange(n),
            spare=np.zeros(max(n, len(system.outputs.row))),
            keep=np.zeros(n),
            pull=np.zeros(n),
            columns=np.zeros((n_augmented + 2, len(system.whitened.scale))),
            triangle=SparseRows(
                n_augmented * np.arange(n_augmented + 1),
                np.arange(n_augmented * n_augmented) % n_augmented,
                np.eye(n_augmented).ravel(),
                np.zeros(n_augmented),
            ),
            left=np.zeros(n_augmented + 1),
            shift=np.zeros(n_augmented),
        )
