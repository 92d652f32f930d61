"""Each sensor's gain, offset and usual distance from its peers, learned while it is trusted.

A sensor is regressed on its group's consensus. For its first `readings` every value weighs the same.
After that it is relearned far more slowly than a fault grows, or the fault would pass for calibration.
For the same reason an excursion counts towards the usual distance only once the sensor has come back.
"""

import math

from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.system import Calibration
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields


class Reference(Fields):
    consensus: float


class Line(Fields, after=Reference):
    count: float
    gain: float
    offset: float
    mean: float
    variance: float
    covariance: float
    usual: float
    pending: float
    distance: float
    calm: float
    blamed: float
    backed: float
    base: float


REPLACED = -1.0
"""The next value sets the sensor's offset, however large."""

OFFSET_GATE = 4.0
"""A new sensor further off than this many times the offsets' standard deviation is not taken as healthy."""
LIMIT = 2.5
"""A sensor has drifted at this many times its usual distance."""
PERCENTILE_OF_FOURTH = 2.0
"""The 99th percentile of a distance is close to this many times the root of its fourth moment, both for
normal errors (1.96) and for much heavier tails (2.08 for Laplace's)."""
NEWCOMER = 30.0
"""A sensor has no usual distance to come back to until it has shown this many values."""
RETURNED = 0.3
"""An excursion is over within this share of the usual distance."""
DOUBLING, WIDEST = 2.0, 4.0
"""One excursion widens the usual distance by at most this factor, and all of them by at most that."""
PRIOR_SHARE = 0.25
"""Once a sensor's own usual distance is known, it may fall to this share of the stated one."""
INDEPENDENT = 4.0
"""Readings in a row are much alike, so against the gain's prior they weigh as only this many."""
LEAST_GAIN, MOST_GAIN = 0.2, 5.0
RELEARNING, FASTEST_RELEARNING = 20.0, 1e-4
"""Relearning takes this many times as long as learning did, and one value never weighs more than this."""


@inline
def part(row: Floats, layout: Layout, i: int) -> Line:
    return Line(row, layout.calibration, i)


@inline
def calibrated(own: Line, y: float) -> float:
    return float((y - own.offset) / (1.0 + own.gain))


@inline
def usual_distance(own: Line, prior: Calibration, resolution: float) -> float:
    """Return the sensor's usual distance, in its own units. Until it is calibrated, that has its offset."""
    if own.count <= 0.0:
        return max(prior.distance, OFFSET_GATE * prior.offset / LIMIT)
    settled = own.count >= prior.readings and prior.applied
    return float(max(own.usual, resolution, prior.distance * (PRIOR_SHARE if settled else 1.0)))


@routine
def learn(own: Line, prior: Calibration, y: float, consensus: float, distance: float) -> None:
    """Update the regression with a trusted value, which was `distance` from its peers."""
    reach = max(own.usual, prior.distance) if own.count > 0.0 else math.inf
    if own.count == REPLACED:
        own.base = y - consensus
    own.count = max(own.count, 0.0) + 1.0
    if own.count > prior.readings:
        weight = min(1.0 / (RELEARNING * prior.readings), FASTEST_RELEARNING)
        own.usual *= math.exp(weight * ((abs(distance) > own.usual) - 0.01))
    else:
        weight = 1.0 / own.count
        note_excursion(own, prior, distance)
        if abs(own.distance) < RETURNED * reach or own.count <= NEWCOMER:
            own.usual = own.pending = min(own.pending, WIDEST * prior.distance if prior.applied else math.inf)
    excess = own.offset + own.gain * own.mean
    dx, dy = consensus - own.mean, y - consensus - excess
    dy = own.gain * dx + min(max(dy - own.gain * dx, -reach), reach)
    own.mean += weight * dx
    own.variance = (1.0 - weight) * (own.variance + weight * dx * dx)
    own.covariance = (1.0 - weight) * (own.covariance + weight * dx * dy)
    if prior.gain:
        ridge = (max(own.usual, prior.distance) / LIMIT / prior.gain) ** 2 / INDEPENDENT
        own.gain = min(max(own.covariance / (own.variance + ridge), LEAST_GAIN - 1.0), MOST_GAIN - 1.0)
    own.offset = excess + weight * dy - own.gain * own.mean


@routine
def note_excursion(own: Line, prior: Calibration, distance: float) -> None:
    """Count a distance towards the usual one, if the sensor is still being learned and should come back."""
    if 1.0 < own.count <= prior.readings:
        most = DOUBLING * max(own.usual, prior.distance)
        pending = blend_fourth(own.pending, PERCENTILE_OF_FOURTH * abs(distance), 1.0 / own.count)
        own.pending = min(pending, most) if prior.applied else pending


@inline
def blend_fourth(usual: float, size: float, weight: float) -> float:
    """Update the root of a running fourth moment, which follows the upper tail, without overflow."""
    unit = max(usual, size)
    if unit == 0.0:
        return 0.0
    return unit * math.sqrt(math.sqrt((1.0 - weight) * (usual / unit) ** 4 + weight * (size / unit) ** 4))
