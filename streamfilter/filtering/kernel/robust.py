"""Faulty sensors: which values to keep out of the estimate, and when the estimate itself is wrong.

These routines look at each value beside its forecast and keep the stream's `health` section.
Every threshold is in standard deviations, readings or the sensor's own habits, never in the data's units.
"""

import math

import numpy as np

from streamfilter.filtering.row import FINE, OUTLIER, STUCK
from streamfilter.filtering.statespace.system import ON_REPEAT, ON_SHIFT, WHEN_YOUNG, Robustness
from streamfilter.filtering.ud import rank_one_update
from streamfilter.jit import Bytes, Floats, Ints, routine

TYPICAL, AGREED, AGREED_EVER, GROUP_SIZE = range(4)
"""The stream's part of `health`: the running median of |z| over a right model's, and how many readings
have agreed with the forecast since the last shift and since the start."""

VERDICT, REPORTED, GAP, SCORE, MOVE, RUN, RUN_BEGAN, VALUE, REPEATS, HABIT, RESOLUTION, SENSOR_SIZE = range(
    12
)
"""Each sensor's part: the last verdict; the step of its last report and its usual gap; that report's z and
the change of level that would explain it; the length and first step of its run of outliers; its last value,
how often that has been repeated, how many repeats are usual, and the smallest change it has shown."""

NORMAL_MEDIAN = 0.6745
UNUSUAL = 12.0
"""A run of repeats this many times the usual length has a chance of about one in 100,000."""
SILENT = 20.0
"""A counter that has never counted anything is dead after this many times `repeats`."""
DOUBT = 100.0
"""A shift adds this many times its own square to the variance, so that the past hardly counts."""


def health_size(sensors: int) -> int:
    return GROUP_SIZE + SENSOR_SIZE * sensors


def suspects(health: Floats, patience: int) -> Bytes:
    """For rows of `health`: STUCK, OUTLIER for a sensor whose outliers have lasted, else FINE."""
    sensors = health[:, GROUP_SIZE:].reshape(len(health), -1, SENSOR_SIZE)
    lasting = (sensors[..., VERDICT] == STUCK) | (sensors[..., RUN] >= patience)
    verdicts: Bytes = np.where(lasting, sensors[..., VERDICT], FINE).astype(np.uint8)
    return verdicts


@routine
def gate_for(health: Floats, i: int, robustness: Robustness) -> float:
    """The gate widens when all sensors are noisier than the model says, and narrows for a lasting suspect."""
    gate = robustness.gate * max(1.0, health[TYPICAL])
    return gate * 0.75 if health[GROUP_SIZE + i * SENSOR_SIZE + RUN] >= robustness.patience else gate


@routine
def note_value(health: Floats, i: int, step: float, y: float) -> None:
    """Learn the sensor's habits: how often it reports, how finely it reads, how often it repeats itself."""
    own = health[GROUP_SIZE + i * SENSOR_SIZE :]
    if own[REPORTED] > 0.0:
        own[GAP] += (step - own[REPORTED] - own[GAP]) * (0.1 if own[GAP] > 0.0 else 1.0)
        change = abs(y - own[VALUE])
        if change == 0.0:
            own[REPEATS] += 1.0
        else:
            own[RESOLUTION] = min(own[RESOLUTION], change) if own[RESOLUTION] > 0.0 else change
            if own[VERDICT] == FINE:
                own[HABIT] += 0.05 * (own[REPEATS] - own[HABIT])
            own[REPEATS] = 0.0
    own[REPORTED], own[VALUE] = step, y


@routine
def _reads_finely(own: Floats, sd: float) -> bool:
    return bool(0.0 < own[RESOLUTION] < 0.5 * sd)


@routine
def is_stuck(health: Floats, i: int, robustness: Robustness, error: float, sd: float, counter: bool) -> bool:
    """For a value that missed by `error` a forecast with deviation `sd`.

    A sensor that reads finely cannot keep repeating itself by chance. One that reads coarsely can, for as
    long as the truth stays put, so it is stuck only if the truth seems to be elsewhere.
    """
    own = health[GROUP_SIZE + i * SENSOR_SIZE :]
    if not robustness.repeats or not own[REPEATS]:
        return False
    never_counted = counter and own[VALUE] == own[RESOLUTION] == 0.0
    if own[VERDICT] == STUCK or (never_counted and own[REPEATS] >= SILENT * robustness.repeats):
        return True
    overlong = own[REPEATS] >= robustness.repeats + UNUSUAL * own[HABIT]
    return bool(overlong and (_reads_finely(own, sd) or abs(error) > max(2.0 * sd, own[RESOLUTION])))


@routine
def cast_vote(health: Floats, i: int, robustness: Robustness, sd: float, z: float, move: float) -> None:
    """Record where this value says that the truth is. A value that may be getting stuck has no say."""
    own = health[GROUP_SIZE + i * SENSOR_SIZE :]
    if own[RUN] < robustness.patience:
        if move * own[MOVE] <= 0.0:
            own[RUN] = 0.0
        if not math.isnan(z):
            typical = health[TYPICAL] if health[TYPICAL] > 0.0 else 1.0
            health[TYPICAL] = max(0.5, typical * (1.01 if abs(z) > NORMAL_MEDIAN * typical else 1 / 1.01))
    own[SCORE], own[MOVE] = 0.0 if own[REPEATS] and _reads_finely(own, sd) else abs(z), move


@routine
def is_shift(health: Floats, i: int, robustness: Robustness, step: float, verdicts: Bytes) -> bool:
    """Whether sensor i's outlier is the truth: most of its peers say the same, or it is alone and insists."""
    own = health[GROUP_SIZE + i * SENSOR_SIZE :]
    gate = gate_for(health, i, robustness)
    if not own[SCORE] > gate:
        return False
    began = own[RUN_BEGAN] if own[RUN] > 0.0 else step
    voters, supporters = 0, 0
    for k in range(len(robustness.peers)):
        peer = health[GROUP_SIZE + k * SENSOR_SIZE :]
        stuck = (verdicts[k] if peer[REPORTED] == step else peer[VERDICT]) == STUCK
        if robustness.peers[k] != robustness.peers[i] or peer[REPORTED] == 0.0 or stuck:
            continue
        usual_gap = peer[GAP] if peer[GAP] > 0.0 else float(len(robustness.peers))
        if peer[REPORTED] >= began or step - peer[REPORTED] <= 3.0 * usual_gap:
            voters += 1
            supporters += peer[SCORE] > gate / 2.0 and 1 / 3 < peer[MOVE] / own[MOVE] < 3.0
    return 2 * supporters > voters and (supporters > 1 or own[RUN] + 1.0 >= robustness.patience)


@routine
def follow_shift(
    health: Floats, i: int, robustness: Robustness, ratio: float, P: Floats, added: Floats, a: Floats
) -> None:
    """Put in doubt the states behind sensor i, whose squared error was `ratio` times what they explained.

    The variance given to each state is added to `added` too.
    """
    n_augmented, n_state = len(P), len(robustness.reset_level)
    settled = 10.0 + n_state * len(robustness.peers)
    reach = (
        WHEN_YOUNG if health[AGREED_EVER] < settled else ON_REPEAT if health[AGREED] < settled else ON_SHIFT
    )
    for j in range(n_state):
        if robustness.owners[j] != robustness.peers[i] or robustness.reset_level[j] > reach:
            continue
        at = n_augmented - n_state + j
        variance = max(P[at, at], 0.0)
        for k in range(at + 1, n_augmented):
            variance += max(P[k, k], 0.0) * P[k, at] ** 2
        for target in (P, added):
            for k in range(n_augmented):
                a[k] = 1.0 if k == at else 0.0
            rank_one_update(target, len(target), a, DOUBT * ratio * variance)
    health[AGREED] = 0.0
    for k in range(len(robustness.peers)):
        if robustness.peers[k] == robustness.peers[i]:
            peer = health[GROUP_SIZE + k * SENSOR_SIZE :]
            peer[SCORE], peer[RUN] = 0.0, 0.0


@routine
def most_typical_first(order: Ints, rank: Floats) -> None:
    """Order the sensors by the distance of their `rank` from the median, so that each value is judged
    in the light of more believable ones. Of two, the one nearer to zero goes first. NaN goes last."""
    present = _sort(order, rank)
    if present > 1:
        median = 0.0 if present == 2 else (rank[order[(present - 1) // 2]] + rank[order[present // 2]]) / 2
        for i in range(len(order)):
            rank[i] = abs(rank[i] - median)
        _sort(order, rank)


@routine
def _sort(order: Ints, rank: Floats) -> int:
    present, absent = 0, len(order)
    for i in range(len(order)):
        if math.isnan(rank[i]):
            absent -= 1
            order[absent] = i
            continue
        at = present
        while at > 0 and rank[order[at - 1]] > rank[i]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = i
        present += 1
    return present


@routine
def record(health: Floats, step: float, verdicts: Bytes) -> None:
    """Keep the verdicts on the sensors that reported at this step."""
    agreed = False
    for i in range(len(verdicts)):
        own = health[GROUP_SIZE + i * SENSOR_SIZE :]
        if own[REPORTED] != step:
            continue
        own[VERDICT] = verdicts[i]
        if verdicts[i] == OUTLIER:
            own[RUN_BEGAN] = own[RUN_BEGAN] if own[RUN] > 0.0 else step
            own[RUN] += 1.0
        else:
            own[RUN] = 0.0
        agreed |= verdicts[i] == FINE
    health[AGREED] += agreed
    health[AGREED_EVER] += agreed
