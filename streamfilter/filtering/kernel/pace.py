"""The variances that each stream learns under `learn`: how fast its quantity moves, and its sensors stray.

Too small a variance leaves innovations that are positively correlated, and too large a one, negatively. So

    log factor ← log factor + rate·z·(the z before)

For the states that sensors share, z is the mean over a reading's values. For their deviations it is each
sensor's own. Only these variances' ratios to the noise move the estimate; `adaptive` learns the scale.
"""

import math

from streamfilter.filtering.buffers import Finding, Work
from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.system import System
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields

SHARED_RATE, DEVIATION_RATE = 0.1, 0.01
"""A level must get moving within a few readings. How sensors differ is a lasting trait of their site."""
CLIP = 3.0


class Pace(Fields):
    """Each sensor's part of the `pace` section. Of sensors that share states, the first keeps the factors."""

    z: float
    """Its last innovation."""
    mean_z: float
    shared: float
    """The logarithm of the factor on the shared states' variances."""
    deviations: float


@routine
def apply(system: System, layout: Layout, row: Floats, noise: Floats) -> None:
    """Multiply a step's factored noise by the stream's factors."""
    keepers, deviation = system.learning.keeper, system.robustness.first_deviation
    first, last, factor = len(noise) - len(keepers), 0.0, 1.0
    for j in range(len(keepers)):
        if keepers[j] >= 0:
            pace = Pace(row, layout.pace, keepers[j])
            logarithm = pace.deviations if 0 <= deviation <= j else pace.shared
            last, factor = logarithm, factor if logarithm == last else math.exp(logarithm)
            noise[first + j, first + j] *= factor


@routine
def learn(system: System, layout: Layout, work: Work, scores: Floats) -> None:
    """Take in the standardised innovations of the values that may teach."""
    row, learning = work.row, system.learning
    counts, sums, products = work.keep, work.pull, work.spare
    for i in range(len(scores)):
        counts[i] = sums[i] = products[i] = 0.0
    for i in range(len(scores)):
        if Finding(work.findings, 0, i).teaches:
            own, z, leader = Pace(row, layout.pace, i), min(max(scores[i], -CLIP), CLIP), learning.leader[i]
            counts[leader] += 1.0
            sums[leader] += z
            products[leader] += z * own.z
            own.z = z
    for i in range(len(scores)):
        if counts[i]:
            pace, z, bounds = Pace(row, layout.pace, i), sums[i] / counts[i], learning.bounds[i]
            pace.shared = _within(pace.shared + SHARED_RATE * z * pace.mean_z, bounds[0])
            pace.deviations = _within(pace.deviations + DEVIATION_RATE * products[i] / counts[i], bounds[1])
            pace.mean_z = z


@inline
def _within(logarithm: float, bounds: Floats) -> float:
    return float(min(max(logarithm, bounds[0]), bounds[1]))
