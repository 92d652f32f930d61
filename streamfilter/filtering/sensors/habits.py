"""What a stream learns of each sensor by itself: its pace, resolution, repeats, span and scatter."""

import math

import numpy as np

from streamfilter.filtering.row import Head, Layout
from streamfilter.filtering.statespace.system import Robustness
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields

RECENT = 0.1
"""The weight of one value in the usual gap and the recent sizes."""
OVERDUE, GONE = 3.0, 10.0
"""After this many of its usual gaps a sensor has no say, and then no share in the level either."""
KNOWN = 30
"""This many values show a sensor's span, and this many changes its repeats."""
FINE_STEPS = 3.0
"""A sensor reads finely if its changes are this many times its resolution."""
BUSY = 0.2
"""The rests of a sensor that changes with a smaller share of its values than this can be of any length."""
OVERLONG = 4.0
"""A run is too long at this many times the longest."""
LONGEST_KEPT, RECORD_KEPT = 0.95, 0.999
"""The shares of `longest` and `record` that are left after each change."""
ZIGZAG_MEMORY, TEACHING = 10_000.0, 3.0
"""The usual zigzag recalls this many values. Each counts as at most this many times it, or a fault would
outrun its test."""


class Habits(Fields):
    """Each sensor's part of the `habits` section."""

    reported: int
    """The step of its last report."""
    gap: float
    """The usual steps between two."""
    values: int
    """How many it has given within `range`."""
    value: float
    """The last of those."""
    began: float
    """When it first gave that value."""
    repeats: int
    jumped: bool
    """Whether it came to that value as an outlier."""
    longest: float
    """Its longest run of repeats lately."""
    record: float
    """The same, over a far longer time."""
    rest: float
    """The end of its span on which it last rested."""
    rests: int
    """How many times in a row it was that one."""
    changes: int
    last_change: float
    change: float
    """The recent size of its changes."""
    resolution: float
    """The smallest of them."""
    zigzag: float
    """The recent size of its reversals, which a ramp or a step does not have, and a spike has once."""
    usual_zigzag: float
    zigzags: int
    """How many values that was learned from."""
    used: int
    """How many of its values have been taken in."""
    last_used: float
    lowest: float
    highest: float


BLANK = np.where(np.array(Habits.dtype.names) == "rest", np.nan, 0.0)


@inline
def habits(row: Floats, layout: Layout, i: int) -> Habits:
    return Habits(row, layout.habits, i)


@inline
def has_reported(row: Floats, own: Habits, rules: Robustness, gaps: float) -> bool:
    """Tell whether the sensor has reported within this many of its usual gaps."""
    usual = own.gap if own.gap > 0.0 else float(len(rules.peers))
    return own.reported > 0 and Head(row, 0).step - own.reported <= gaps * usual


@inline
def reads_finely(own: Habits) -> bool:
    return own.change > FINE_STEPS * own.resolution > 0.0


@inline
def is_overlong(own: Habits, rules: Robustness) -> bool:
    return own.repeats >= max(rules.repeats, OVERLONG * own.longest) and rules.repeats > 0


@inline
def has_frozen(own: Habits, rules: Robustness) -> bool:
    """Tell whether a sensor that used to change all the time has rested far longer than it ever has."""
    busy = own.changes >= max(KNOWN, BUSY * (own.values - own.repeats))
    return busy and own.repeats >= OVERLONG * own.record and is_overlong(own, rules)


@inline
def is_constant(own: Habits, rules: Robustness) -> bool:
    """Tell whether the sensor has given one value for as long as it takes to believe a jump."""
    return own.repeats + 1 >= rules.patience > 1


@inline
def is_at_an_end(own: Habits) -> bool:
    return not own.lowest < own.value < own.highest or own.value == 0.0


@inline
def is_resting(own: Habits, rules: Robustness, doubted: bool) -> bool:
    """Tell whether the value is a floor or a ceiling, such as a solar panel's at night: an end of `range`,
    or an end of the sensor's span that it has rested on before or came to gently.

    If it is `doubted`, having rested there before does not excuse a jump.

    One that froze at a record would look the same. So the value must be a round number, unless the sensor
    has peers that will show it up, and `alarm_after` leaves them time to.
    """
    if len(rules.peers) > 1 and rules.alarm_after:
        gentle = not own.jumped or abs(own.last_change) < FINE_STEPS * own.change
    else:
        gentle = not own.jumped and own.value == np.rint(own.value)
    known = own.value == own.rest and not (own.jumped and doubted)
    return (is_at_an_end(own) and gentle) or known or own.value in (rules.lowest, rules.highest)


@routine
def note_report(own: Habits, step: int) -> None:
    if own.reported:
        own.gap += (step - own.reported - own.gap) * (RECENT if own.gap > 0.0 else 1.0)
    own.reported = step


@routine
def note_value(
    own: Habits, rules: Robustness, y: float, change: float, now: float, wild: bool, alarmed: bool
) -> None:
    """Learn from a value within `range`. One that is `wild` says nothing of how finely the sensor reads."""
    own.values += 1
    if own.values == 1:
        own.value, own.began = y, now
        return
    if not change:
        own.repeats += 1
        return
    _end_run(own, rules, alarmed)
    own.value, own.began, own.repeats, own.last_change = y, now, 0, change
    if not wild:
        own.changes += 1
        own.resolution = min(own.resolution or math.inf, abs(change))
        size = min(abs(change), FINE_STEPS * own.change or math.inf)  # One jump does not make it fine.
        own.change += max(RECENT, 1.0 / own.changes) * (size - own.change)


@inline
def _end_run(own: Habits, rules: Robustness, alarmed: bool) -> None:
    """Learn from a run that has ended. A fault, or a night on the floor, is no guide to other runs."""
    overlong = is_overlong(own, rules)
    rested = overlong and is_resting(own, rules, alarmed) and (reads_finely(own) or not own.changes)
    lesson = 0.0 if alarmed or rested else own.repeats
    if overlong and is_at_an_end(own):
        own.rest, own.rests = own.value, own.rests * (own.rest == own.value) + 1
    own.longest, own.record = max(LONGEST_KEPT * own.longest, lesson), max(RECORD_KEPT * own.record, lesson)


@routine
def note_used(own: Habits) -> None:
    """Learn from a value that was taken in."""
    own.lowest = min(own.lowest, own.value) if own.used else own.value
    own.highest = max(own.highest, own.value) if own.used else own.value
    own.used, own.last_used = own.used + 1, own.value


@routine
def note_zigzag(own: Habits, change: float, clip: float) -> None:
    """Take in a change before `note_value` does. A reversal counts as at most `clip` usual zigzags."""
    most = clip * usual_zigzag(own) if own.zigzags > KNOWN and own.changes else math.inf
    size = min(abs(change), abs(own.last_change), most) if change * own.last_change < 0.0 else 0.0
    own.zigzag += RECENT * (size - own.zigzag)


@routine
def note_scatter(own: Habits) -> None:
    own.zigzags += 1
    most = TEACHING * usual_zigzag(own) if own.zigzags > KNOWN else math.inf
    weight = 1.0 / min(own.zigzags, ZIGZAG_MEMORY)
    own.usual_zigzag = blend_fourth(own.usual_zigzag, min(own.zigzag, most), weight)


@inline
def usual_zigzag(own: Habits) -> float:
    """Return at least what the flicker of its last digit would give."""
    return max(own.usual_zigzag, own.resolution / 4.0)


@inline
def blend_fourth(usual: float, size: float, weight: float) -> float:
    """Update the root of a running fourth moment, which follows the upper tail, without overflow."""
    unit = max(usual, size)
    if unit == 0.0:
        return 0.0
    return unit * math.sqrt(math.sqrt((1.0 - weight) * (usual / unit) ** 4 + weight * (size / unit) ** 4))
