"""The slow tests, which compare a sensor with its peers and with its own past, and need no forecast.

A filter that is right for real sensors follows a slow fault as it follows their passing differences, so
its innovations cannot show one. These tests go by the size of a departure and never by its significance.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.filtering.kernel.moments import nearest
from streamfilter.filtering.row import DRIFT, FINE, NOISY, STUCK, Layout
from streamfilter.filtering.sensors import calibration
from streamfilter.filtering.sensors.calibration import LIMIT, Line
from streamfilter.filtering.sensors.health import (
    OVERDUE,
    RECENT,
    Habits,
    Health,
    habits,
    has_reported,
    health,
    is_kept_out,
    is_live,
)
from streamfilter.filtering.sensors.robust import median, sort
from streamfilter.filtering.statespace.system import Robustness
from streamfilter.jit import Floats, Ints, inline, routine

WEIGHT, CLIP = 0.25, 2.0
"""A distance is clipped to CLIP times its limit and smoothed, so it takes three values to pass the limit."""
RELEASE, CALM_VALUES = 0.6, 8.0
"""A sensor is taken back after this many values in a row within this share of its limit."""
APPEAL = 30.0
"""Sensors that are kept out, but outnumber the trusted ones and agree for this many values, are right."""
NOISY_AMONG_PEERS, NOISY_ALONE = 4.0, 10.0
"""A sensor is noisy at this many times its usual zigzag. One with no peers might be reading a storm."""
KNOWN_AMONG_PEERS, KNOWN_ALONE = 100.0, 1000.0
"""How many changes it takes to know a sensor's usual zigzag."""
ZIGZAG_CLIP, ZIGZAG_MEMORY = 4.0, 10_000.0
TEACHING = 3.0
"""A zigzag counts towards the usual one as at most this many times that, or a fault would outrun its test."""
STILLNESS = 0.99
"""What a repeated value leaves of the zigzag: a noisy sensor that freezes is not soon trusted for it."""
GETTING_USED = 1.001
"""A lone sensor's usual zigzag grows by this with each noisy value, so that it is believed in the end."""


class Consensus(NamedTuple):
    witnesses: int
    """How many sensors are reporting, alive and not known to be at fault."""
    median: float
    """Of their latest calibrated values."""


@routine
def poll(
    row: Floats, layout: Layout, rules: Robustness, period: float, values: Floats, order: Ints
) -> Consensus:
    """Put each witness's latest calibrated value in `values`, and NaN for the other sensors."""
    centre = np.nan
    for i in range(len(order)):
        own, habit = health(row, layout, i), habits(row, layout, i)
        values[i] = np.nan
        if (
            has_reported(row, own, rules, OVERDUE)
            and is_live(own, habit, rules)
            and not is_kept_out(own, habit)
        ):
            value = calibration.calibrated(calibration.part(row, layout, i), own.value)
            values[i] = nearest(value, centre, period)
            centre = values[i] if math.isnan(centre) else centre
    witnesses = sort(order, values)
    return Consensus(witnesses, median(order, values, witnesses) if witnesses else np.nan)


@routine
def distance_from(consensus: Consensus, values: Floats, i: int, own: Line, y: float, period: float) -> float:
    """Return how far a value is from its peers, in the sensor's own units. NaN if it has none."""
    among, centre = not math.isnan(values[i]), consensus.median
    if consensus.witnesses - among < 1:
        return np.nan
    if among and consensus.witnesses == 2:
        centre = 2.0 * centre - values[i]
    return float(nearest(calibration.calibrated(own, y) - centre, 0.0, period) * (1.0 + own.gain))


@routine
def note_distance(own: Line, distance: float, limit: float) -> None:
    own.distance += WEIGHT * (min(max(distance, -CLIP * limit), CLIP * limit) - own.distance)
    if abs(distance) > limit:
        own.calm = min(own.calm, 0.0) - 1.0
    else:
        own.calm = max(own.calm, 0.0) + 1.0 if abs(own.distance) < RELEASE * limit else 0.0
    if own.calm > 0.0:
        own.blamed = 0.0


@inline
def is_apart(own: Line, limit: float) -> bool:
    """Tell whether the sensor's distance from its peers is beyond its limit, and has been for a while."""
    return bool(own.calm < 0.0 and abs(own.distance) > limit)


@routine
def is_outvoted(
    row: Floats, layout: Layout, rules: Robustness, consensus: Consensus, values: Floats, i: int
) -> bool:
    """Tell whether a disagreement is this sensor's doing: most witnesses agree, or it alone jumped."""
    agreeing, others_moved = 0, False
    for k in range(len(rules.peers)):
        if k != i and not math.isnan(values[k]):
            peer = calibration.part(row, layout, k)
            limit = LIMIT * calibration.usual_distance(
                peer, rules.calibration, health(row, layout, k).resolution
            )
            agreeing += abs(values[k] - consensus.median) * (1.0 + peer.gain) <= limit
            others_moved |= peer.blamed > 0.0
    if agreeing > 1 and 2 * agreeing > consensus.witnesses:
        return True
    return bool(calibration.part(row, layout, i).blamed and not others_moved)


@routine
def appeal(
    row: Floats,
    layout: Layout,
    rules: Robustness,
    consensus: Consensus,
    values: Floats,
    i: int,
    period: float,
) -> bool:
    """Take back a sensor that is kept out for drift, with those on its side, if they are the majority.

    Otherwise a faulty sensor that had seen off its peers one by one would be trusted for ever.
    """
    own, backers, opponents = calibration.part(row, layout, i), 0, consensus.witnesses
    for k in range(len(values)):
        disputed = not math.isnan(values[k]) and calibration.part(row, layout, k).calm < 0.0
        if (disputed or _is_appellant(row, layout, rules, k)) and _agree(row, layout, rules, k, i, period):
            backers, opponents = backers + 1, opponents - disputed
    own.backed = own.backed + 1.0 if backers > max(opponents, 1) else 0.0
    if own.backed < APPEAL:
        return False
    for k in range(len(values)):
        if _is_appellant(row, layout, rules, k) and _agree(row, layout, rules, k, i, period):
            peer = calibration.part(row, layout, k)
            habits(row, layout, k).held = FINE
            peer.distance = peer.calm = peer.blamed = peer.backed = 0.0
    return True


@routine
def _is_appellant(row: Floats, layout: Layout, rules: Robustness, k: int) -> bool:
    own = health(row, layout, k)
    held = habits(row, layout, k).held == DRIFT
    return bool(held and own.verdict != STUCK and has_reported(row, own, rules, OVERDUE))


@routine
def _agree(row: Floats, layout: Layout, rules: Robustness, k: int, i: int, period: float) -> bool:
    """Tell whether sensor i reads within sensor k's limit of it."""
    peer, fit = health(row, layout, k), calibration.part(row, layout, k)
    value = calibration.calibrated(calibration.part(row, layout, i), health(row, layout, i).value)
    apart = abs(nearest(calibration.calibrated(fit, peer.value) - value, 0.0, period)) * (1.0 + fit.gain)
    return bool(apart <= LIMIT * calibration.usual_distance(fit, rules.calibration, peer.resolution))


@routine
def mean_of_agreeing(row: Floats, layout: Layout, consensus: Consensus, values: Floats, n: int) -> float:
    """Return the mean that sensors are calibrated against. A median would favour the middle sensor."""
    total, weight = 0.0, 0.0
    for i in range(n):
        own = calibration.part(row, layout, i)
        if not math.isnan(values[i]) and own.calm >= 0.0 and own.count > 0.0:
            total, weight = total + values[i] * (1.0 + own.gain), weight + 1.0 + own.gain
    return total / weight if weight else consensus.median


@inline
def has_recovered(own: Line, habit: Habits) -> bool:
    return bool(habit.held == DRIFT and own.calm >= CALM_VALUES)


@routine
def note_zigzag(own: Health, habit: Habits, change: float, alone: bool) -> None:
    """Measure noise by the size of reversals, which a ramp or a step does not have, and a spike has once."""
    size = min(abs(change), abs(habit.last_change)) if (change > 0.0) != (habit.last_change > 0.0) else 0.0
    known = habit.changes > (KNOWN_ALONE if alone else KNOWN_AMONG_PEERS)
    usual = _usual_zigzag(own, habit) if known else math.inf
    size = min(size, ZIGZAG_CLIP * (NOISY_ALONE if alone else NOISY_AMONG_PEERS) * usual)
    habit.last_change = change
    habit.zigzag += RECENT * (size - habit.zigzag)
    if not habit.held:
        weight = 1.0 / min(habit.changes, ZIGZAG_MEMORY)
        lesson = min(habit.zigzag, TEACHING * usual)
        habit.usual_zigzag = calibration.blend_fourth(habit.usual_zigzag, lesson, weight)
    elif alone:
        habit.usual_zigzag = GETTING_USED * _usual_zigzag(own, habit)


@inline
def note_stillness(habit: Habits) -> None:
    habit.zigzag *= STILLNESS


@inline
def _usual_zigzag(own: Health, habit: Habits) -> float:
    return float(max(habit.usual_zigzag, own.resolution))


@routine
def is_noisy(row: Floats, layout: Layout, rules: Robustness, i: int, alone: bool) -> bool:
    """Tell whether the sensor scatters far more than it used to, while most of its peers do not."""
    own, habit = health(row, layout, i), habits(row, layout, i)
    if habit.changes < (KNOWN_ALONE if alone else KNOWN_AMONG_PEERS) and habit.held != NOISY:
        return False
    factor = (NOISY_ALONE if alone else NOISY_AMONG_PEERS) * (RELEASE if habit.held == NOISY else 1.0)
    ratio = habit.zigzag / _usual_zigzag(own, habit)
    if not ratio > factor:
        return False
    peers, calm = 0, 0
    for k in range(len(rules.peers)):
        peer, its = health(row, layout, k), habits(row, layout, k)
        if k != i and rules.peers[k] == rules.peers[i] and its.changes and not is_kept_out(peer, its):
            peers += 1
            calm += its.zigzag * factor < ratio * _usual_zigzag(peer, its)
    return 2 * calm > peers or not peers
