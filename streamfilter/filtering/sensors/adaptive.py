"""A scale and 95% bounds for each sensor that follow its recent errors.

Real errors change in size by the hour and have heavy tails. The filter's gain stays that of the model.
Each forecast's variance is multiplied by a running mean of the sensor's squared errors, and the width of
its interval is steered so that 95% of the values fall inside (adaptive conformal inference).
"""

import math

from streamfilter.filtering.rates import Z95
from streamfilter.filtering.row import Layout
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields


class Errors(Fields):
    """Each sensor's part of the `adaptive` section."""

    count: int
    recent: float
    """Their recent mean square, over the model's variance."""
    usual: float
    """The same in the long run."""
    width: float
    """The logarithm of the interval's width over a normal one's."""


RECENT_WEIGHT, USUAL_WEIGHT = 0.1, 0.005
CLIP = 16.0
"""One error counts for at most this many times the mean square."""
YOUNG = 8.0
"""Until it has shown this many errors, a sensor's scale is unknown: none is clipped or called an outlier."""
MISSED, STEERING, MOST_WIDTH = 0.05, 0.05, 1.5
ROUNDING = 1 / 12
"""The variance of rounding to a resolution of 1."""
LEAST = 1e-12


@inline
def part(row: Floats, layout: Layout, i: int) -> Errors:
    return Errors(row, layout.adaptive, i)


@inline
def factor(own: Errors, Q: float, resolution: float, memory: float) -> float:
    """Return what the model's variance Q is multiplied by. `memory` is how much the recent errors count."""
    if not own.count:
        return 1.0
    scale = own.usual + memory * (own.recent - own.usual)
    return float(max(scale, ROUNDING * resolution * resolution / Q if Q > 0.0 else 0.0, LEAST))


@inline
def depends_on_variance(own: Errors, least_Q: float, resolution: float) -> bool:
    """Tell whether the floor that rounding sets may decide `factor`, for some Q of `least_Q` or more."""
    return bool(2.0 * ROUNDING * resolution * resolution >= least_Q * min(own.usual, own.recent))


@inline
def memory_after(steps: float) -> float:
    return math.pow(1.0 - RECENT_WEIGHT, steps - 1.0) if steps > 1.0 else 1.0


@inline
def half_width(own: Errors, variance: float) -> float:
    return Z95 * math.exp(own.width) * math.sqrt(variance)


@inline
def gate_factor(own: Errors, scale: float) -> float:
    """Return how much wider the gate is than the recent errors suggest, so a lull does not narrow it."""
    if own.count < YOUNG:
        return math.inf
    return math.sqrt(max(own.usual / scale, 1.0)) * math.exp(max(own.width, 0.0))


@routine
def learn(own: Errors, scale: float, z: float) -> None:
    """Take in an error of z standard deviations, as the factor `scale` had made them."""
    if not own.count:
        own.recent = own.usual = scale
    square = z * z * scale
    if own.count >= YOUNG:
        square = min(square, CLIP * max(scale, own.usual))
    own.count += 1
    own.recent += max(RECENT_WEIGHT, 1.0 / (own.count + 1.0)) * (square - own.recent)
    own.usual += max(USUAL_WEIGHT, 1.0 / (own.count + 1.0)) * (square - own.usual)
    missed = abs(z) > Z95 * math.exp(own.width)
    own.width = min(max(own.width + STEERING * (missed - MISSED), -MOST_WIDTH), MOST_WIDTH)
