"""The canonical model that every kind is reduced to, in the arrays that the kernel reads.

A step has R variables X: first those that last for this step only (noise that sensors share, or that
is correlated), then the r of the state, which alone carry over.

    X_t = T (state_{t-1}, 1) + noise
    y_i = h_i'X_t + bias_i + u_i + v_i

Both u_i and v_i belong to sensor i alone: u_i is part of its signal, and v_i is its measurement noise.
So a reading is taken in one value at a time, and a missing value is a step left out.
"""

from typing import NamedTuple

from streamfilter.filtering.ud import SparseRows
from streamfilter.jit import Floats, Ints

GAUSSIAN, POISSON, BINOMIAL = range(3)

ON_SHIFT, ON_REPEAT, WHEN_YOUNG, NEVER = range(4)
"""Firmness: doubted at any shift; at a repeated one; only in a young stream; never."""


class Dynamics(NamedTuple):
    T: Floats
    """(R, r + 1). The last column is a constant."""
    noise: Floats
    """(R, R), factored."""
    discount: float
    continuous: bool
    """Whether any real number of steps is defined: the state is walks, `trends` and `cycles`."""
    trends: Ints
    """The states that are a level, each followed by its slope."""
    trend_noise: Floats
    """For each trend: the level's and the slope's variance per step, and the share of a slope's change
    that the level takes at once."""
    cycles: Ints
    """The states that turn, each with the next."""
    frequencies: Floats
    """For each cycle, turns per step."""
    mean_reversion: Floats
    """For each state, the rate per step at which it returns to zero. Mostly 0."""


class Sensors(NamedTuple):
    row: Ints
    signal_variance: Floats
    """Var u_i."""
    noise: Floats
    """Var v_i."""
    rows: int
    """The sensors' rows come first in `System.rows`; this is how many there are."""
    family: int


class Whitened(NamedTuple):
    """The sensors' rows as `collapsing` takes them, padded with zeros. Empty if it does not apply."""

    design: Floats
    """(R, n) each sensor's weights, times its `scale`."""
    bias: Floats
    scale: Floats
    """One over the standard deviation of u_i + v_i."""
    log_noise: Floats


class Outputs(NamedTuple):
    """What is reported: each view is a row, plus noise of its own that at most one sensor sees."""

    row: Ints
    signal_variance: Floats
    """The variance of the view's own noise."""
    sensor: Ints
    """The sensor whose u_i is `gain` times that noise, or -1."""
    gain: Floats


class Inputs(NamedTuple):
    """Weights of `System.rows` that change: weights[position] = base + factor·inputs[source].

    The inputs are the reading's regressors, then the stream's last readings, then each sensor's share
    in the mean of the sensors seen so far.
    """

    position: Ints
    source: Ints
    base: Floats
    factor: Floats
    regressors: int
    lags: int
    shares: int


class Timing(NamedTuple):
    interval: float
    """Seconds per step, or 0 if each reading is one step."""
    tolerance: float
    """How many seconds late a reading may be."""
    first_step: float
    """Steps from the prior to the first reading: 1 or 0."""


class Robustness(NamedTuple):
    gate: float
    """In standard deviations. 0 turns the handling of faulty sensors off."""
    patience: int
    repeats: int
    peers: Ints
    """For each sensor, a label that it shares with the sensors that can contradict it."""
    owners: Ints
    """For each state, the label of the sensors that see it."""
    reset_level: Ints
    """For each state, how much it takes for a shift to put it in doubt."""


class System(NamedTuple):
    dynamics: Dynamics
    rows: SparseRows
    sensors: Sensors
    whitened: Whitened
    outputs: Outputs
    inputs: Inputs
    timing: Timing
    robustness: Robustness
    scale_discount: float
    """0 if the variances are known. Else they are multiples of a learned factor, which drifts below 1."""
