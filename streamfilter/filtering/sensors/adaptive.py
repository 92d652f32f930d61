"""A scale and 95% bounds for each sensor that follow its recent errors.

Real errors change in size by the hour and have heavy tails. The filter's gain stays that of the model.
Each forecast's variance is multiplied by a running mean of the sensor's squared errors, and the width of
its interval is steered so that 95% of the values fall inside (adaptive conformal inference).
"""

import math

from streamfilter.filtering.rates import Z95
from streamfilter.filtering.row import Layout, PerSensor
from streamfilter.jit import Floats, inline, routine, view

COUNT, RECENT, USUAL, WIDTH, _SIZE = range(5)
"""Each sensor's part of the `adaptive` section: the errors seen; their recent and their long-run mean square,
over the model's variance; and the logarithm of the interval's width over a normal one's."""
ADAPTIVE = PerSensor(0, _SIZE)

RECENT_WEIGHT, USUAL_WEIGHT = 0.1, 0.005
CLIP = 16.0
"""One error counts for at most this many times the mean square."""
YOUNG = 8.0
"""Until it has shown this many errors, a sensor's scale is unknown: none is clipped or called an outlier."""
MISSED, STEERING, MOST_WIDTH = 0.05, 0.05, 1.5
ROUNDING = 1 / 12
"""The variance of rounding to a resolution of 1."""
LEAST = 1e-12


@view
def part(row: Floats, layout: Layout, i: int) -> Floats:
    return row[layout.adaptive + i * _SIZE :]


@inline
def factor(own: Floats, Q: float, resolution: float, memory: float) -> float:
    """Return what the model's variance Q is multiplied by. `memory` is how much the recent errors count."""
    if not own[COUNT]:
        return 1.0
    scale = own[USUAL] + memory * (own[RECENT] - own[USUAL])
    return float(max(scale, ROUNDING * resolution * resolution / Q if Q > 0.0 else 0.0, LEAST))


@inline
def depends_on_variance(own: Floats, least_Q: float, resolution: float) -> bool:
    """Tell whether the floor that rounding sets may decide `factor`, for some Q of `least_Q` or more."""
    return bool(2.0 * ROUNDING * resolution * resolution >= least_Q * min(own[USUAL], own[RECENT]))


@inline
def memory_after(steps: float) -> float:
    return math.pow(1.0 - RECENT_WEIGHT, steps - 1.0) if steps > 1.0 else 1.0


@inline
def half_width(own: Floats, variance: float) -> float:
    return Z95 * math.exp(own[WIDTH]) * math.sqrt(variance)


@inline
def gate_factor(own: Floats, scale: float) -> float:
    """Return how much wider the gate is than the recent errors suggest, so a lull does not narrow it."""
    if own[COUNT] < YOUNG:
        return math.inf
    return math.sqrt(max(own[USUAL] / scale, 1.0)) * math.exp(max(own[WIDTH], 0.0))


@routine
def learn(own: Floats, scale: float, z: float) -> None:
    """Take in an error of z standard deviations, as the factor `scale` had made them."""
    if not own[COUNT]:
        own[RECENT] = own[USUAL] = scale
    square = z * z * scale
    if own[COUNT] >= YOUNG:
        square = min(square, CLIP * max(scale, own[USUAL]))
    own[COUNT] += 1.0
    own[RECENT] += max(RECENT_WEIGHT, 1.0 / (own[COUNT] + 1.0)) * (square - own[RECENT])
    own[USUAL] += max(USUAL_WEIGHT, 1.0 / (own[COUNT] + 1.0)) * (square - own[USUAL])
    missed = abs(z) > Z95 * math.exp(own[WIDTH])
    own[WIDTH] = min(max(own[WIDTH] + STEERING * (missed - MISSED), -MOST_WIDTH), MOST_WIDTH)
