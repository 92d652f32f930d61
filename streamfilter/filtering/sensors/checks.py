"""The tests of a value. Each is pure, and gives evidence: a size over its limit, so that over 1 is a fail.

A test that only says yes or no gives CLEAR or 0. The outlier test is the filter's own gate: see `shifts`.
"""

from streamfilter.filtering.row import STUCK
from streamfilter.filtering.sensors.accumulator import CLEAR, GROSS
from streamfilter.filtering.sensors.habits import (
    KNOWN,
    Habits,
    has_frozen,
    is_constant,
    is_overlong,
    is_resting,
    reads_finely,
    usual_zigzag,
)
from streamfilter.filtering.sensors.states import FAULTY, Condition
from streamfilter.filtering.statespace.system import Robustness
from streamfilter.jit import inline, routine

CONSTANT_SPANS = 0.5
"""A jump to a constant is an error code this many spans beyond all that the sensor has shown."""
LEAST_SPAN = 0.4
"""A span counts as at least this share of the values' size, so that a quiet sensor may still move."""
RECORDS = 2.0
"""A run counts towards an alarm from this many times the longest that the sensor has come out of."""
NEVER_COUNTED = 20
"""A counter that has never counted anything is dead after this many times `repeats`."""
COUNTER_RESTS = 6
"""Zeros are how a counter fails, so they pass for a habit only after this many runs of them."""
NOISY_AMONG_PEERS, NOISY_ALONE = 4.0, 10.0
"""A sensor is noisy at this many times its usual zigzag. One with no peers might be reading a storm."""
CLIP_AMONG_PEERS, CLIP_ALONE = 16.0, 80.0
"""One reversal counts as at most this many times that, so that a spike is not noise."""
KNOWN_AMONG_PEERS, KNOWN_ALONE = 100, 1000
"""How many values it takes to know a sensor's usual zigzag."""


@inline
def range_test(y: float, rules: Robustness) -> float:
    return 0.0 if rules.lowest <= y <= rules.highest else GROSS


@routine
def spans_beyond(own: Habits, y: float) -> float:
    """Return by how many of its spans a value is beyond all that the sensor has shown, and beyond zero: a
    meter may be switched off. A sensor that has shown little, or only zeros, may read anything."""
    span = max(own.highest - own.lowest, LEAST_SPAN * max(abs(own.lowest), abs(own.highest)))
    if own.used < KNOWN or not span:
        return 0.0
    return max(min(own.lowest, 0.0) - y, y - max(own.highest, 0.0), 0.0) / span


@inline
def is_wild(own: Habits, rules: Robustness, y: float) -> bool:
    return spans_beyond(own, y) > rules.jump > 0.0


@inline
def jump_test(own: Habits, rules: Robustness) -> float:
    """Test for an error code: a jump far beyond the sensor's span, or to a constant that is less far.

    Without `alarm_after`, only a constant can fail: anything else is believed after a few values.
    """
    if not (own.jumped and rules.jump):
        return 0.0
    if is_constant(own, rules):
        return GROSS * (spans_beyond(own, own.value) > CONSTANT_SPANS)
    return GROSS * (rules.alarm_after > 0.0 and is_wild(own, rules, own.value))


@routine
def stuck_test(own: Habits, health: Condition, rules: Robustness, counter: bool) -> float:
    """Test for repeats that cannot be chance.

    A sensor that reads coarsely may repeat itself for as long as the truth stays put, and so may any sensor
    on its floor. Only their distance from their peers can show that those are stuck. Once found out, a sensor
    is stuck until it changes, even if the truth passes by.
    """
    if not (rules.repeats and own.repeats):
        return 0.0
    if health.verdict == STUCK and (health.state == FAULTY or has_frozen(own, rules)):
        return CLEAR
    if counter and own.value == own.changes == 0:
        return CLEAR * (own.repeats >= NEVER_COUNTED * rules.repeats)
    doubted = health.reason > 0 or (counter and own.rests < COUNTER_RESTS)
    if not reads_finely(own) or is_resting(own, rules, doubted):
        return 0.0
    if own.jumped and is_constant(own, rules) and own.repeats > own.longest:
        return CLEAR
    return min(own.repeats / (RECORDS * own.record), CLEAR) if is_overlong(own, rules) else 0.0


@inline
def scatter(own: Habits) -> float:
    """Return the sensor's zigzag over its usual one."""
    return own.zigzag / usual_zigzag(own) if own.zigzag and own.changes else 0.0


@inline
def noise_test(own: Habits, peers_scatter: float, alone: bool) -> float:
    """Test whether the sensor scatters far more than it used to, and more so than its peers."""
    if own.zigzags < (KNOWN_ALONE if alone else KNOWN_AMONG_PEERS):
        return 0.0
    return scatter(own) / (NOISY_ALONE if alone else NOISY_AMONG_PEERS * max(peers_scatter, 1.0))


@inline
def distance_test(distance: float, limit: float) -> float:
    """Test a value's distance from its peers, or the mean of that over many hours.

    Probes of unlike lag differ widely for a while, and so have a wide limit, but they agree over a day.
    """
    return abs(distance) / limit if distance else 0.0
