"""The canonical model that every kind is reduced to, in the arrays that the kernel reads.

A step has `n_augmented` variables X: first those that last for this step only (noise that sensors share,
or that is correlated), then the `n_state` of the state, which alone carry over.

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
"""When a level shift inflates a state's variance: always; if it follows another; in a young stream; never."""


class Dynamics(NamedTuple):
    T: Floats
    """(n_augmented, n_state + 1). The last column is a constant."""
    noise: Floats
    """(n_augmented, n_augmented), factored."""
    discount: float
    ceiling: float
    """The variance beyond which `discount` inflates no further."""
    continuous: bool
    """Whether any real number of steps is defined: the state is walks, `trends` and `cycles`."""
    trends: Ints
    """The states that are a level, each followed by its slope."""
    trend_noise: Floats
    """For each trend: the level's and the slope's variance per step, the share of a slope's change
    that the level takes at once, and the rate per step at which the slope dies away."""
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
    period: float
    """Of values that are angles, else 0."""
    origin: float
    """Angles are reported from here up to one period more."""
    adaptive: bool
    """Whether each sensor's variances are rescaled to its recent errors."""


class Whitened(NamedTuple):
    """The sensors' rows as `collapse` takes them, padded with zeros. Empty if it does not apply."""

    design: Floats
    """(n_augmented, n) each sensor's weights, times its `scale`."""
    bias: Floats
    scale: Floats
    """One over the standard deviation of u_i + v_i."""
    log_noise: Floats


class Outputs(NamedTuple):
    """What is reported: each output is a row, plus noise of its own that at most one sensor sees."""

    row: Ints
    signal_variance: Floats
    """The variance of the output's own noise."""
    sensor: Ints
    """The sensor whose u_i is `gain` times that noise, or -1."""
    gain: Floats
    angles: Ints
    """The outputs that are angles."""
    first_noiseless: int
    """The output that the first sensor would read without noise, which the others' follow."""
    group: int
    """The output that a group's sensors all measure, or -1."""


class Inputs(NamedTuple):
    """Entries of `System.rows` that change: weights[position] = base + factor·inputs[source].

    A negative position p stands for bias[-1 - p]. The inputs are, in order: the reading's regressors; the
    stream's last readings; each sensor's share in the mean of those seen so far; and for a group with
    `members`, each one's share in the mean of the trusted sensors, its gain and its offset, and last the
    group's mean offset.
    """

    position: Ints
    source: Ints
    base: Floats
    factor: Floats
    regressors: int
    lags: int
    shares: int
    members: int


class Timing(NamedTuple):
    interval: float
    """Seconds per step, or 0 if each reading is one step."""
    tolerance: float
    """How many seconds late a reading may be."""
    first_step: float
    """Steps from the prior to the first reading: 1 or 0."""
    reorder: int = 0
    """How many readings are kept so that a late one can be taken in at its own time."""


class Calibration(NamedTuple):
    """What is expected of a group's sensors before each one's own calibration is learned."""

    offset: float = 0.0
    """The standard deviation of healthy sensors' offsets."""
    gain: float = 0.0
    """The same of their gains. 0 keeps every gain at 1."""
    distance: float = 0.0
    """How far a calibrated sensor strays from its peers. 0 where sensors are not compared."""
    readings: float = 0.0
    """How many of a sensor's readings it takes to learn these three."""
    applied: bool = False
    """Whether the gains and offsets are part of the model, or serve only to compare sensors."""
    spread: float = 0.0
    """The variance of a healthy sensor's lasting error: its offset and its deviation."""


class Robustness(NamedTuple):
    gate: float
    """In standard deviations. 0 where sensors are not watched at all, and infinite where they are watched
    but only `lowest` and `highest` keep a value out."""
    patience: int
    repeats: int
    jump: float
    """How many of its spans beyond all that it has shown a sensor's value is wild. 0 for never."""
    lowest: float
    highest: float
    alarm_after: float
    """In seconds, or 0 where an alarm takes a few values."""
    tolerance: float
    """In the data's units, or 0 where the limit on a sensor's distance from its peers is learned."""
    logged: bool
    """Whether the values are the logarithms of the data."""
    learn: bool
    calibration: Calibration
    peers: Ints
    """For each sensor, a label that it shares with the sensors that can contradict it."""
    owners: Ints
    """For each state, the label of the sensors that see it."""
    reset_level: Ints
    """For each state, how much it takes for a shift to put it in doubt."""
    first_deviation: int
    """The state that is the first sensor's deviation, which the others' follow; or -1."""


class Learning(NamedTuple):
    """Which variances each stream learns factors on: see `kernel/pace`. Empty without `learn`."""

    keeper: Ints
    """For each state, the sensor that keeps its factor, or -1."""
    leader: Ints
    """For each sensor, the first of those that it shares states with."""
    bounds: Floats
    """(n, 2, 2) the least and the greatest logarithm of each leader's two factors."""


class System(NamedTuple):
    dynamics: Dynamics
    rows: SparseRows
    sensors: Sensors
    whitened: Whitened
    outputs: Outputs
    inputs: Inputs
    timing: Timing
    robustness: Robustness
    learning: Learning
    scale_discount: float
    """0 if the variances are known. Else they are multiples of a learned factor, which drifts below 1."""
