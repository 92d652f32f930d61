"""A sensor beside its peers: who has a vote, how far it is from them, and whose fault that is.

A filter that is right for real sensors follows a slow fault as it follows their passing differences, so
its innovations cannot show one. So these tests go by the size of a departure, and never by its significance.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.filtering.kernel.moments import nearest
from streamfilter.filtering.row import NOISY, RANGE, STUCK, Layout
from streamfilter.filtering.sensors import checks
from streamfilter.filtering.sensors.accumulator import CLEAR
from streamfilter.filtering.sensors.calibration import LIMIT, WIDENING, Line, calibrated, line, usual_distance
from streamfilter.filtering.sensors.habits import (
    OVERDUE,
    habits,
    has_frozen,
    has_reported,
    is_overlong,
    reads_finely,
)
from streamfilter.filtering.sensors.ranking import median, sort
from streamfilter.filtering.sensors.states import FAULTY, SUSPECT, condition
from streamfilter.filtering.statespace.system import Robustness
from streamfilter.jit import Floats, Ints, inline, routine

OFFSET_GATE = 4.0
"""A new sensor further off than this many times the offsets' standard deviation is not calibrated."""
CAUTION, CAUTIOUS_VALUES = 3.0, 300.0
"""Under `learn` a new sensor's limit is wider by this many times itself, falling to 0 over these values."""
RESTLESS = 0.7
"""A sensor that changes with more than this share of its values does more than flicker in its last digit."""
SMOOTHING = 0.25
"""The weight of one value in a sensor's recent distance."""
LAG, MEAN_TIME = 0.25, 6.0
"""In `alarm_after`s: by how much a healthy sensor may lag, and over how long its mean distance is taken."""
MEAN_LIMIT, MEAN_SHARE, MEAN_STEPS = 2.0, 0.4, 1.25
"""The mean distance's limit: this many times its usual size, but at least this share of the other limit, and
this many steps of resolution."""
EXTRAPOLATION = 0.1
"""Beyond the values that it was learned from, a calibration may be wrong by this share of the way."""


class Poll(NamedTuple):
    witnesses: int
    median: float
    """Of their latest values."""
    usual: float
    """The mean of their usual distances."""


@routine
def is_dead(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Tell whether the sensor has stopped changing as it used to, or never has while a peer always did."""
    own = habits(row, layout, i)
    if own.changes:
        return is_overlong(own, rules) if reads_finely(own) else has_frozen(own, rules)
    if not (own.repeats and rules.repeats):
        return False
    for k in range(len(rules.peers)):
        peer = habits(row, layout, k)
        if rules.peers[k] == rules.peers[i] and peer.changes > RESTLESS * peer.values:
            return True
    return False


@inline
def is_discredited(row: Floats, layout: Layout, i: int) -> bool:
    """Tell whether the sensor is known to be at fault. One that is merely far off may just be the first."""
    own = condition(row, layout, i)
    return own.state == FAULTY or own.verdict in (STUCK, NOISY, RANGE)


@routine
def has_vote(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Only sensors that are reporting, in use and changing count as peers."""
    reporting = has_reported(row, habits(row, layout, i), rules, OVERDUE)
    return reporting and not is_discredited(row, layout, i) and not is_dead(row, layout, rules, i)


@routine
def is_last_hope(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Tell whether every other sensor has failed, and is not just late or pausing."""
    for k in range(len(rules.peers)):
        peer = habits(row, layout, k)
        dead = is_dead(row, layout, rules, k) and peer.repeats > checks.RECORDS * peer.record
        failed = condition(row, layout, k).state in (SUSPECT, FAULTY) and is_discredited(row, layout, k)
        if k != i and peer.reported and not (failed or dead):
            return False
    return True


@routine
def company(row: Floats, layout: Layout, rules: Robustness, i: int, most: int) -> tuple[int, float]:
    """Count up to `most` of the sensor's peers, and return the mean of their `scatter` too."""
    count, total = 0, 0.0
    for k in range(len(rules.peers)):
        if k != i and rules.peers[k] == rules.peers[i] and has_vote(row, layout, rules, k):
            count, total = count + 1, total + checks.scatter(habits(row, layout, k))
            if count == most:
                break
    return count, total / max(count, 1)


@routine
def poll(
    row: Floats, layout: Layout, rules: Robustness, period: float, raw: bool, values: Floats, order: Ints
) -> Poll:
    """Put each witness's latest value in `values`, calibrated unless `raw`, and NaN for the other sensors."""
    centre, usual = np.nan, 0.0
    for i in range(len(order)):
        own, fit = habits(row, layout, i), line(row, layout, i)
        values[i] = np.nan
        if has_vote(row, layout, rules, i) and not checks.is_wild(own, rules, own.value):
            values[i] = nearest(own.value - fit.base if raw else calibrated(fit, own.value), centre, period)
            centre = values[i] if math.isnan(centre) else centre
            usual += usual_distance(fit, rules.calibration)
    witnesses = sort(order, values)
    return Poll(
        witnesses, median(order, values, witnesses) if witnesses else np.nan, usual / max(witnesses, 1)
    )


@inline
def centre_for(found: Poll, value: float) -> float:
    """Return what a sensor is measured from: the median, or its one peer. NaN if it has none.

    `value` is its own entry in the poll.
    """
    among = not math.isnan(value)
    if found.witnesses - among < 1:
        return np.nan
    return 2.0 * found.median - value if among and found.witnesses == 2 else found.median


@routine
def resolution_of(row: Floats, layout: Layout, rules: Robustness, i: int) -> float:
    """Return the sensor's smallest change. Its first may be a fault, so that counts only up to its peers'."""
    own, coarsest = habits(row, layout, i), 0.0
    if own.changes > 1:
        return own.resolution
    for k in range(len(rules.peers)):
        coarsest = max(coarsest, habits(row, layout, k).resolution * (k != i))
    return min(own.resolution or math.inf, coarsest) if coarsest else own.resolution


@routine
def limit_of(own: Line, rules: Robustness, found: Poll, resolution: float) -> float:
    """Return how far a sensor may be from its peers while they stand still."""
    if rules.tolerance:
        if rules.logged:
            return math.log1p(rules.tolerance * math.exp(-found.median))
        return rules.tolerance
    limit = LIMIT * max(usual_distance(own, rules.calibration), found.usual, resolution)
    return limit * (1.0 + rules.learn * CAUTION * max(1.0 - own.count / CAUTIOUS_VALUES, 0.0))


@inline
def mean_limit_of(own: Line, rules: Robustness, limit: float, resolution: float) -> float:
    """Return the limit on a sensor's mean distance."""
    least = MEAN_SHARE * min(limit, LIMIT * rules.calibration.distance)
    return max(MEAN_LIMIT * own.usual_mean, least, MEAN_STEPS * resolution)


@routine
def weigh(
    own: Line,
    rules: Robustness,
    distance: float,
    centre: float,
    moved: float,
    limit: float,
    mean_limit: float,
) -> tuple[float, float]:
    """Return the evidence of a distance from `centre`, and that of the mean distance.

    A sensor may lag by as much as its peers have lately `moved`. Its calibration holds less well the further
    they are from where it was learned.
    """
    if rules.tolerance or not rules.alarm_after:
        return checks.distance_test(distance, limit), 0.0
    doubt = EXTRAPOLATION * max(abs(centre - own.mean) - 2.0 * math.sqrt(own.variance), 0.0)
    now = checks.distance_test(distance, limit + doubt + abs(moved))
    return now, checks.distance_test(own.mean_distance, mean_limit + doubt)


@routine
def note_distance(
    own: Line,
    rules: Robustness,
    distance: float,
    moved: float,
    limit: float,
    mean_limit: float,
    dt: float,
    named: bool,
) -> None:
    own.distance += SMOOTHING * (distance - own.distance)
    if not rules.alarm_after:
        return
    own.lagged += moved * dt / (LAG * rules.alarm_after)
    # Clipping keeps a defrost from weighing much. A gross fault needs no mean to show it, and once it is
    # named the mean must not outlast its repair.
    before, most, gross = own.mean_distance, CLEAR * mean_limit, abs(distance) >= CLEAR * (limit + abs(moved))
    target, time = 0.0 if gross else min(max(distance, -most), most), 1.0 if gross and named else MEAN_TIME
    own.mean_distance += (target - before) * dt / (time * rules.alarm_after)
    own.peak_mean = max(own.peak_mean, abs(own.mean_distance))
    if before * own.mean_distance < 0.0:  # What ends by itself was no fault.
        widest = (1.0 + WIDENING) * mean_limit / MEAN_LIMIT
        own.usual_mean, own.peak_mean = max(own.usual_mean, min(own.peak_mean, widest)), 0.0


@routine
def culprit(row: Floats, layout: Layout, values: Floats, found: Poll, i: int, limit: float) -> int:
    """Return whose fault it is that sensor i is far from the others, or -1 if that cannot be told.

    It is its own if most witnesses agree with each other. Otherwise it is that of the only one that leapt.
    """
    agreeing, leapers, leaper = 0, 0, -1
    for k in range(len(values)):
        if k == i or not math.isnan(values[k]):
            agreeing += k != i and abs(values[k] - found.median) <= limit
            if line(row, layout, k).leapt:
                leapers, leaper = leapers + 1, k
    if agreeing > 1 and 2 * agreeing > found.witnesses:
        return i
    return leaper if leapers == 1 else -1


@routine
def is_any_overlong(row: Floats, layout: Layout, rules: Robustness, values: Floats) -> bool:
    """Tell whether a witness may have frozen, so that a leap away from it may be the truth."""
    for k in range(len(values)):
        if not math.isnan(values[k]) and is_overlong(habits(row, layout, k), rules):
            return True
    return False


@routine
def mean_of_agreeing(row: Floats, layout: Layout, found: Poll, values: Floats) -> float:
    """Return the mean that sensors are calibrated against. A median would favour the middle sensor."""
    total, weight = 0.0, 0.0
    for i in range(len(values)):
        own = line(row, layout, i)
        if not math.isnan(values[i]) and own.evidence <= 1.0 and own.count > 0:
            total, weight = total + values[i] * (1.0 + own.gain), weight + 1.0 + own.gain
    return total / weight if weight else found.median
