"""Each sensor's gain, offset and usual distance from its peers, learned while it is close to them.

A sensor is regressed on its group's consensus. For its first `readings` every value weighs the same.
After that it is relearned far more slowly than a fault grows, or the fault would pass for calibration.
For the same reason an excursion counts towards the usual distance only once the sensor has come back.
"""

import math

from streamfilter.filtering.row import Layout
from streamfilter.filtering.sensors.habits import KNOWN, blend_fourth
from streamfilter.filtering.statespace.system import Calibration
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields

REPLACED = -1
"""As a `count`: the next value sets the sensor's offset, however large."""
LIMIT = 2.5
"""A sensor has drifted at this many times its usual distance."""
PERCENTILE_OF_FOURTH = 2.0
"""The 99th percentile of a distance is close to this many times the root of its fourth moment, both for
normal errors (1.96) and for much heavier tails (2.08 for Laplace's)."""
RETURNED = 0.3
"""An excursion is over within this share of the usual distance."""
DOUBLING, WIDENING = 2.0, 0.5
"""One excursion widens the usual distance by at most this factor while that is learned, and by at most
this share later."""
PRIOR_SHARE = 0.25
"""Once a sensor's own usual distance is known, it may fall to this share of the stated one."""
INDEPENDENT = 4.0
"""Readings in a row are much alike, so against the gain's prior they weigh as only this many."""
LEAST_GAIN, MOST_GAIN = 0.2, 5.0
RELEARNING, FASTEST_RELEARNING = 20.0, 1e-4
"""Relearning takes this many times as long as learning did, and one value never weighs more than this."""


class Reference(Fields):
    """The stream's part of the `calibration` section."""

    consensus: float
    """The latest mean of its agreeing, calibrated values."""


class Line(Fields, after=Reference):
    """Each sensor's part."""

    count: int
    """The values learned from, or REPLACED."""
    gain: float
    """Less 1."""
    offset: float
    mean: float
    """Of the consensus."""
    variance: float
    covariance: float
    """Of the consensus with the sensor's excess over it."""
    base: float
    """The offset with which it replaced another sensor, which must not move the group's level."""
    usual: float
    """The 99th percentile of its distance from its peers."""
    pending: float
    """The same with its present excursion."""
    distance: float
    """That distance lately."""
    mean_distance: float
    """And over many hours."""
    peak_mean: float
    """The largest that mean has been since it last changed sign."""
    usual_mean: float
    """The largest that it has come back from."""
    lagged: float
    """Where its peers were a while ago."""
    evidence: float
    """Of its last distance."""
    leapt: int
    """If it was this sensor that moved when they parted, how many of its values have been far since."""


@inline
def line(row: Floats, layout: Layout, i: int) -> Line:
    return Line(row, layout.calibration, i)


@inline
def calibrated(own: Line, y: float) -> float:
    return (y - own.offset) / (1.0 + own.gain)


@inline
def usual_distance(own: Line, prior: Calibration) -> float:
    settled = own.count >= prior.readings and prior.applied
    return max(own.usual, prior.distance * (PRIOR_SHARE if settled else 1.0))


@routine
def learn(own: Line, prior: Calibration, y: float, consensus: float, distance: float) -> None:
    """Update the regression with a trusted value, which was `distance` from its peers."""
    reach = max(own.usual, prior.distance) if own.count > 0 else math.inf
    if own.count == REPLACED:
        own.base = y - consensus
    own.count = max(own.count, 0) + 1
    if own.count > prior.readings:
        weight = min(1.0 / (RELEARNING * prior.readings), FASTEST_RELEARNING)
        own.usual *= math.exp(weight * ((abs(distance) > own.usual) - 0.01))
    else:
        weight = 1.0 / own.count
        most = DOUBLING * reach if prior.applied else math.inf
        own.pending = min(blend_fourth(own.pending, PERCENTILE_OF_FOURTH * abs(distance), weight), most)
        if abs(own.distance) < RETURNED * reach or own.count <= KNOWN:
            own.usual = own.pending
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


@inline
def widen(own: Line, prior: Calibration, peak: float) -> None:
    """Allow for an excursion that ended by itself, the more the nearer its score came to an alarm."""
    own.usual = own.pending = usual_distance(own, prior) * (1.0 + WIDENING * min(peak, 1.0))


@inline
def forget(own: Line) -> None:
    own.count = 0
    own.gain = own.offset = own.mean = own.variance = own.covariance = 0.0
