"""Each sensor's gain, offset and usual distance from its peers, learned while it is trusted.

A sensor is regressed on its group's consensus. For its first `readings` every value weighs the same.
After that it is relearned far more slowly than a fault grows, or the fault would pass for calibration.
For the same reason an excursion counts towards the usual distance only once the sensor has come back.
"""

import math

from streamfilter.filtering.row import Layout, PerSensor
from streamfilter.filtering.statespace.system import Calibration
from streamfilter.jit import Floats, inline, routine, view

CONSENSUS, _GROUP_SIZE = range(2)
"""The stream's part of the `calibration` section: the latest mean of its trusted, calibrated values."""
COUNT, GAIN, OFFSET, MEAN, VARIANCE, COVARIANCE, USUAL, PENDING = range(8)
DISTANCE, CALM, BLAMED, BACKED, BASE, _SIZE = range(8, 14)
"""Each sensor's part: the values learned from, or REPLACED; its gain less 1, and its offset; the mean and
variance of the consensus, and its covariance with the sensor's excess over it; the 99th percentile of its
distance from its peers, the same with its present excursion, and that distance lately; how many values in a
row were close to the peers (or, if negative, far); whether it was this sensor that moved when they parted;
while it is kept out, for how many values in a row most sensors have been on its side; and the offset with
which it replaced another sensor, which must not move the group's level."""
CALIBRATION = PerSensor(_GROUP_SIZE, _SIZE)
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


@view
def part(row: Floats, layout: Layout, i: int) -> Floats:
    return row[layout.calibration + _GROUP_SIZE + i * _SIZE :]


@inline
def calibrated(own: Floats, y: float) -> float:
    return float((y - own[OFFSET]) / (1.0 + own[GAIN]))


@inline
def usual_distance(own: Floats, prior: Calibration, resolution: float) -> float:
    """Return the sensor's usual distance, in its own units. Until it is calibrated, that has its offset."""
    if own[COUNT] <= 0.0:
        return max(prior.distance, OFFSET_GATE * prior.offset / LIMIT)
    settled = own[COUNT] >= prior.readings and prior.applied
    return float(max(own[USUAL], resolution, prior.distance * (PRIOR_SHARE if settled else 1.0)))


@routine
def learn(own: Floats, prior: Calibration, y: float, consensus: float, distance: float) -> None:
    """Update the regression with a trusted value, which was `distance` from its peers."""
    reach = max(own[USUAL], prior.distance) if own[COUNT] > 0.0 else math.inf
    if own[COUNT] == REPLACED:
        own[BASE] = y - consensus
    own[COUNT] = max(own[COUNT], 0.0) + 1.0
    if own[COUNT] > prior.readings:
        weight = min(1.0 / (RELEARNING * prior.readings), FASTEST_RELEARNING)
        own[USUAL] *= math.exp(weight * ((abs(distance) > own[USUAL]) - 0.01))
    else:
        weight = 1.0 / own[COUNT]
        note_excursion(own, prior, distance)
        if abs(own[DISTANCE]) < RETURNED * reach or own[COUNT] <= NEWCOMER:
            own[USUAL] = own[PENDING] = min(
                own[PENDING], WIDEST * prior.distance if prior.applied else math.inf
            )
    excess = own[OFFSET] + own[GAIN] * own[MEAN]
    dx, dy = consensus - own[MEAN], y - consensus - excess
    dy = own[GAIN] * dx + min(max(dy - own[GAIN] * dx, -reach), reach)
    own[MEAN] += weight * dx
    own[VARIANCE] = (1.0 - weight) * (own[VARIANCE] + weight * dx * dx)
    own[COVARIANCE] = (1.0 - weight) * (own[COVARIANCE] + weight * dx * dy)
    if prior.gain:
        ridge = (max(own[USUAL], prior.distance) / LIMIT / prior.gain) ** 2 / INDEPENDENT
        own[GAIN] = min(max(own[COVARIANCE] / (own[VARIANCE] + ridge), LEAST_GAIN - 1.0), MOST_GAIN - 1.0)
    own[OFFSET] = excess + weight * dy - own[GAIN] * own[MEAN]


@routine
def note_excursion(own: Floats, prior: Calibration, distance: float) -> None:
    """Count a distance towards the usual one, if the sensor is still being learned and should come back."""
    if 1.0 < own[COUNT] <= prior.readings:
        most = DOUBLING * max(own[USUAL], prior.distance)
        pending = blend_fourth(own[PENDING], PERCENTILE_OF_FOURTH * abs(distance), 1.0 / own[COUNT])
        own[PENDING] = min(pending, most) if prior.applied else pending


@inline
def blend_fourth(usual: float, size: float, weight: float) -> float:
    """Update the root of a running fourth moment, which follows the upper tail, without overflow."""
    unit = max(usual, size)
    if unit == 0.0:
        return 0.0
    return unit * math.sqrt(math.sqrt((1.0 - weight) * (usual / unit) ** 4 + weight * (size / unit) ** 4))
