"""What a stream remembers of each sensor's behaviour: the `health` and `habits` sections of its row.

Every threshold on them is in standard deviations, readings or the sensor's own habits, and never in the
data's units.
"""

import numpy as np

from streamfilter.filtering.row import FINE, OUTLIER, RANGE, STEP, STUCK, Layout, PerSensor
from streamfilter.filtering.statespace.system import Robustness
from streamfilter.jit import Bytes, Floats, inline, routine, view

TYPICAL, AGREED, AGREED_EVER, _GROUP_SIZE = range(4)
"""The stream's part of `health`: the running median of |z| over a right model's, and how many readings
have agreed with the forecast since the last shift and since the start."""

VERDICT, REPORTED, GAP, SCORE, MOVE, RUN, RUN_BEGAN, VALUE, REPEATS, HABIT, RESOLUTION, _SIZE = range(12)
"""Each sensor's part: the last verdict; the step of its last report and its usual gap; that report's z and
the change of level that would explain it; the length and first step of its run of outliers; its last value,
how often that has been repeated, how many repeats are usual, and the smallest change it has shown."""

HELD, JUMPED, CHANGES, LAST_CHANGE, CHANGE, ZIGZAG, USUAL_ZIGZAG, FLOOR = range(8)
CEILING, _HABITS_SIZE = FLOOR + 2, FLOOR + 4
"""Each sensor's `habits`: DRIFT or NOISY while it is kept out for that; whether its present value began as
an outlier; how many changes it has made, the last one, and their recent size; the recent and the usual size
of its reversals; and the lowest and highest values that it has rested on, each followed by how often."""

HEALTH, HABITS = PerSensor(_GROUP_SIZE, _SIZE), PerSensor(0, _HABITS_SIZE)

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


@view
def health(row: Floats, layout: Layout, i: int) -> Floats:
    return row[layout.health + _GROUP_SIZE + i * _SIZE :]


@view
def habits(row: Floats, layout: Layout, i: int) -> Floats:
    return row[layout.habits + i * _HABITS_SIZE :]


def suspects(section: Floats, patience: int) -> Bytes:
    """Return the verdicts that have lasted, for rows of `health`. One or two outliers count as FINE."""
    sensors = section[:, _GROUP_SIZE:].reshape(len(section), -1, _SIZE)
    passing = np.isin(sensors[..., VERDICT], (OUTLIER, RANGE)) & (sensors[..., RUN] < patience)
    verdicts: Bytes = np.where(passing, FINE, sensors[..., VERDICT]).astype(np.uint8)
    return verdicts


def latest_values(section: Floats) -> Floats:
    """Return each sensor's last value, for rows of `health`. NaN if it has none, or that was out of range."""
    sensors = section[:, _GROUP_SIZE:].reshape(len(section), -1, _SIZE)
    return np.where(
        (sensors[..., REPORTED] > 0) & (sensors[..., VERDICT] != RANGE), sensors[..., VALUE], np.nan
    )


@routine
def note_report(own: Floats, step: float) -> None:
    """Learn how often the sensor reports."""
    if own[REPORTED] > 0.0:
        own[GAP] += (step - own[REPORTED] - own[GAP]) * (RECENT if own[GAP] > 0.0 else 1.0)
    own[REPORTED] = step


@routine
def pass_over_step(row: Floats, layout: Layout, sensors: int) -> None:
    """Count a step that brought nothing new, without making any sensor more overdue."""
    row[STEP] += 1.0
    for i in range(sensors if layout.seed > layout.health else 0):
        own = health(row, layout, i)
        own[REPORTED] += own[REPORTED] > 0.0
        own[RUN_BEGAN] += own[RUN_BEGAN] > 0.0


@routine
def note_value(own: Floats, habit: Floats, rules: Robustness, y: float, change: float) -> None:
    """Learn how finely the sensor reads, how often it repeats itself, and where it rests."""
    if change == 0.0:
        own[REPEATS] += 1.0
        if own[REPEATS] == 1.0:
            _note_rest(habit[FLOOR:], y, y < habit[FLOOR], habit[JUMPED] > 0.0)
            _note_rest(habit[CEILING:], y, y > habit[CEILING], habit[JUMPED] > 0.0)
        return
    size = abs(change)
    own[RESOLUTION] = min(own[RESOLUTION], size) if own[RESOLUTION] > 0.0 else size
    if own[VERDICT] == FINE and not is_resting(own, habit, rules):
        own[HABIT] += SLOW * (own[REPEATS] - own[HABIT])
    habit[CHANGES] += 1.0
    if habit[CHANGE] > 0.0:  # One jump must not make a coarse sensor look fine.
        size = min(size, FINE_STEPS * habit[CHANGE])
    habit[CHANGE] += max(RECENT, 1.0 / habit[CHANGES]) * (size - habit[CHANGE])
    own[REPEATS], own[VALUE], habit[JUMPED] = 0.0, y, 0.0


@routine
def _note_rest(extreme: Floats, y: float, beyond: bool, abrupt: bool) -> None:
    if beyond or not extreme[1]:
        extreme[0], extreme[1] = y, 0.0
    if extreme[0] == y:
        extreme[1] += ABRUPT_REST if abrupt else 1.0


@inline
def is_resting(own: Floats, habit: Floats, rules: Robustness) -> bool:
    """Tell whether the value is a floor or a ceiling: an end of `range`, an extreme that the sensor keeps
    coming back to, or a zero that it sank to gently."""
    y = own[VALUE]
    if y == habit[FLOOR] and (habit[FLOOR + 1] >= RESTS or (y == 0.0 and not habit[JUMPED])):
        return True
    return bool((y == habit[CEILING] and habit[CEILING + 1] >= RESTS) or y in (rules.lowest, rules.highest))


@inline
def _reads_finely(own: Floats, habit: Floats) -> bool:
    return bool(habit[CHANGE] > FINE_STEPS * own[RESOLUTION] > 0.0)


@inline
def _is_overlong(own: Floats, rules: Robustness) -> bool:
    return bool(own[REPEATS] >= rules.repeats + UNUSUAL * own[HABIT])


@inline
def is_live(own: Floats, habit: Floats, rules: Robustness) -> bool:
    """Tell whether the sensor still shows life: it changes, or is too coarse for its repeats to mean much."""
    if own[REPEATS] <= UNUSUAL * own[HABIT] or not rules.repeats:
        return True
    return not (_reads_finely(own, habit) or own[RESOLUTION] == 0.0 or _is_overlong(own, rules))


@inline
def has_reported(row: Floats, own: Floats, rules: Robustness, gaps: float) -> bool:
    """Tell whether the sensor has reported within this many of its usual gaps."""
    usual = own[GAP] if own[GAP] > 0.0 else float(len(rules.peers))
    return bool(own[REPORTED] > 0.0 and row[STEP] - own[REPORTED] <= gaps * usual)


@inline
def is_kept_out(own: Floats, habit: Floats) -> bool:
    """Tell whether the sensor is known to be at fault, as one with mere outliers is not."""
    return bool(habit[HELD] or own[VERDICT] == STUCK or own[VERDICT] == RANGE)


@inline
def is_trusted(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Tell whether the sensor has a share in its group's level."""
    own = health(row, layout, i)
    suspect = habits(row, layout, i)[HELD] or own[VERDICT] == STUCK or own[RUN] >= rules.patience
    return has_reported(row, own, rules, GONE) and not suspect


@routine
def is_stuck(own: Floats, habit: Floats, rules: Robustness, contradicted: bool, counter: bool) -> bool:
    """Judge a value that may be a repeat. It is `contradicted` if the truth seems to be elsewhere.

    A sensor that reads finely cannot keep repeating itself by chance. One that reads coarsely can, for as
    long as the truth stays put, and so can any sensor on its floor.
    """
    if not rules.repeats or not own[REPEATS]:
        return False
    never_counted = counter and own[VALUE] == own[RESOLUTION] == 0.0
    if own[VERDICT] == STUCK or (never_counted and own[REPEATS] >= NEVER_COUNTED * rules.repeats):
        return True
    if is_resting(own, habit, rules):
        return False
    if _reads_finely(own, habit):
        return bool(_is_overlong(own, rules) or (habit[JUMPED] and own[REPEATS] + 1.0 >= rules.patience > 1))
    return contradicted and _is_overlong(own, rules)


@routine
def record(row: Floats, layout: Layout, verdicts: Bytes) -> None:
    """Keep the verdicts on the sensors that reported at this step."""
    agreed, step = False, row[STEP]
    for i in range(len(verdicts)):
        own = health(row, layout, i)
        if own[REPORTED] != step:
            continue
        own[VERDICT] = verdicts[i]
        if verdicts[i] == OUTLIER or verdicts[i] == RANGE:
            own[RUN_BEGAN] = own[RUN_BEGAN] if own[RUN] > 0.0 else step
            own[RUN] += 1.0
        else:
            own[RUN] = 0.0
        if verdicts[i] == OUTLIER:
            habits(row, layout, i)[JUMPED] = 1.0
        agreed |= verdicts[i] == FINE
    row[layout.health + AGREED] += agreed
    row[layout.health + AGREED_EVER] += agreed
