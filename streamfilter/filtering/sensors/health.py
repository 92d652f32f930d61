"""What a stream remembers of each sensor's behaviour: the `health` and `habits` sections of its row.

Every threshold on them is in standard deviations, readings or the sensor's own habits, and never in the
data's units.
"""

import numpy as np

from streamfilter.filtering.row import FINE, OUTLIER, RANGE, STUCK, Head, Layout
from streamfilter.filtering.statespace.system import Robustness
from streamfilter.jit import Bytes, Floats, inline, routine
from streamfilter.jit.fields import Fields


class Agreement(Fields):
    typical: float
    agreed: float
    agreed_ever: float


class Health(Fields, after=Agreement):
    verdict: float
    reported: float
    gap: float
    score: float
    move: float
    run: float
    run_began: float
    value: float
    repeats: float
    habit: float
    resolution: float


class Habits(Fields):
    held: float
    jumped: float
    changes: float
    last_change: float
    change: float
    zigzag: float
    usual_zigzag: float
    floor: float
    floor_rests: float
    ceiling: float
    ceiling_rests: float


RECENT, SLOW = 0.1, 0.05
"""The weight of one report in the usual gap and the recent sizes, and of one run in the usual repeats."""
OVERDUE = 3.0
"""A sensor has no say once this many of its usual gaps have passed."""
GONE = 10.0
"""After this many it has no share in the level either."""
UNUSUAL = 12.0
"""A run of repeats this many times the usual length has a chance of about one in 100,000."""
FINE_STEPS = 3.0
"""A sensor reads finely if its changes are this many times its resolution."""
NEVER_COUNTED = 20.0
"""A counter that has never counted anything is dead after this many times `repeats`."""
RESTS, ABRUPT_REST = 3.0, 0.5
"""An extreme is a floor or a ceiling after this many rests on it. One that began with a jump counts less."""


@inline
def health(row: Floats, layout: Layout, i: int) -> Health:
    return Health(row, layout.health, i)


@inline
def habits(row: Floats, layout: Layout, i: int) -> Habits:
    return Habits(row, layout.habits, i)


def suspects(section: Floats, patience: int) -> Bytes:
    """Return the verdicts that have lasted, for rows of `health`. One or two outliers count as FINE."""
    sensors = Health.table(section)
    passing = np.isin(sensors["verdict"], (OUTLIER, RANGE)) & (sensors["run"] < patience)
    verdicts: Bytes = np.where(passing, FINE, sensors["verdict"]).astype(np.uint8)
    return verdicts


def latest_values(section: Floats) -> Floats:
    """Return each sensor's last value, for rows of `health`. NaN if it has none, or that was out of range."""
    sensors = Health.table(section)
    return np.where((sensors["reported"] > 0) & (sensors["verdict"] != RANGE), sensors["value"], np.nan)


@routine
def note_report(own: Health, step: float) -> None:
    """Learn how often the sensor reports."""
    if own.reported > 0.0:
        own.gap += (step - own.reported - own.gap) * (RECENT if own.gap > 0.0 else 1.0)
    own.reported = step


@routine
def pass_over_step(row: Floats, layout: Layout, sensors: int) -> None:
    """Count a step that brought nothing new, without making any sensor more overdue."""
    Head(row, 0).step += 1
    for i in range(sensors if layout.seed > layout.health else 0):
        own = health(row, layout, i)
        own.reported += own.reported > 0.0
        own.run_began += own.run_began > 0.0


@routine
def note_value(own: Health, habit: Habits, rules: Robustness, y: float, change: float) -> None:
    """Learn how finely the sensor reads, how often it repeats itself, and where it rests."""
    if change == 0.0:
        own.repeats += 1.0
        if own.repeats == 1.0:
            habit.floor, habit.floor_rests = _rest(
                habit.floor, habit.floor_rests, y, y < habit.floor, habit.jumped > 0.0
            )
            habit.ceiling, habit.ceiling_rests = _rest(
                habit.ceiling, habit.ceiling_rests, y, y > habit.ceiling, habit.jumped > 0.0
            )
        return
    size = abs(change)
    own.resolution = min(own.resolution, size) if own.resolution > 0.0 else size
    if own.verdict == FINE and not is_resting(own, habit, rules):
        own.habit += SLOW * (own.repeats - own.habit)
    habit.changes += 1.0
    if habit.change > 0.0:  # One jump must not make a coarse sensor look fine.
        size = min(size, FINE_STEPS * habit.change)
    habit.change += max(RECENT, 1.0 / habit.changes) * (size - habit.change)
    own.repeats, own.value, habit.jumped = 0.0, y, 0.0


@routine
def _rest(extreme: float, rests: float, y: float, beyond: bool, abrupt: bool) -> tuple[float, float]:
    if beyond or not rests:
        extreme, rests = y, 0.0
    return extreme, rests + (ABRUPT_REST if abrupt else 1.0) * (extreme == y)


@inline
def is_resting(own: Health, habit: Habits, rules: Robustness) -> bool:
    """Tell whether the value is a floor or a ceiling: an end of `range`, an extreme that the sensor keeps
    coming back to, or a zero that it sank to gently."""
    y = own.value
    if y == habit.floor and (habit.floor_rests >= RESTS or (y == 0.0 and not habit.jumped)):
        return True
    return bool((y == habit.ceiling and habit.ceiling_rests >= RESTS) or y in (rules.lowest, rules.highest))


@inline
def _reads_finely(own: Health, habit: Habits) -> bool:
    return bool(habit.change > FINE_STEPS * own.resolution > 0.0)


@inline
def _is_overlong(own: Health, rules: Robustness) -> bool:
    return bool(own.repeats >= rules.repeats + UNUSUAL * own.habit)


@inline
def is_live(own: Health, habit: Habits, rules: Robustness) -> bool:
    """Tell whether the sensor still shows life: it changes, or is too coarse for its repeats to mean much."""
    if own.repeats <= UNUSUAL * own.habit or not rules.repeats:
        return True
    return not (_reads_finely(own, habit) or own.resolution == 0.0 or _is_overlong(own, rules))


@inline
def has_reported(row: Floats, own: Health, rules: Robustness, gaps: float) -> bool:
    """Tell whether the sensor has reported within this many of its usual gaps."""
    usual = own.gap if own.gap > 0.0 else float(len(rules.peers))
    return bool(own.reported > 0.0 and Head(row, 0).step - own.reported <= gaps * usual)


@inline
def is_kept_out(own: Health, habit: Habits) -> bool:
    """Tell whether the sensor is known to be at fault, as one with mere outliers is not."""
    return bool(habit.held or own.verdict == STUCK or own.verdict == RANGE)


@inline
def is_trusted(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Tell whether the sensor has a share in its group's level."""
    own = health(row, layout, i)
    suspect = habits(row, layout, i).held or own.verdict == STUCK or own.run >= rules.patience
    return has_reported(row, own, rules, GONE) and not suspect


@routine
def is_stuck(own: Health, habit: Habits, rules: Robustness, contradicted: bool, counter: bool) -> bool:
    """Judge a value that may be a repeat. It is `contradicted` if the truth seems to be elsewhere.

    A sensor that reads finely cannot keep repeating itself by chance. One that reads coarsely can, for as
    long as the truth stays put, and so can any sensor on its floor.
    """
    if not rules.repeats or not own.repeats:
        return False
    never_counted = counter and own.value == own.resolution == 0.0
    if own.verdict == STUCK or (never_counted and own.repeats >= NEVER_COUNTED * rules.repeats):
        return True
    if is_resting(own, habit, rules):
        return False
    if _reads_finely(own, habit):
        return bool(_is_overlong(own, rules) or (habit.jumped and own.repeats + 1.0 >= rules.patience > 1))
    return contradicted and _is_overlong(own, rules)


@routine
def record(row: Floats, layout: Layout, verdicts: Bytes) -> None:
    """Keep the verdicts on the sensors that reported at this step."""
    agreed, step = False, Head(row, 0).step
    for i in range(len(verdicts)):
        own = health(row, layout, i)
        if own.reported != step:
            continue
        own.verdict = verdicts[i]
        if verdicts[i] == OUTLIER or verdicts[i] == RANGE:
            own.run_began = own.run_began if own.run > 0.0 else step
            own.run += 1.0
        else:
            own.run = 0.0
        if verdicts[i] == OUTLIER:
            habits(row, layout, i).jumped = 1.0
        agreed |= verdicts[i] == FINE
    Agreement(row, layout.health).agreed += agreed
    Agreement(row, layout.health).agreed_ever += agreed
