"""The outlier test: whether a value far from its forecast is wrong, or the estimate itself is."""

import math

from streamfilter.filtering.row import Head, Layout
from streamfilter.filtering.sensors.habits import OVERDUE, habits, has_reported
from streamfilter.filtering.sensors.peers import is_dead, is_discredited
from streamfilter.filtering.statespace.system import ON_REPEAT, ON_SHIFT, WHEN_YOUNG, Robustness
from streamfilter.filtering.ud import rank_one_update
from streamfilter.jit import Floats, inline, routine
from streamfilter.jit.fields import Fields

NORMAL_MEDIAN = 0.6745
MEDIAN_STEP, LEAST_TYPICAL = 1.01, 0.5
"""The factor by which one value moves the running median of |z|, and how low that may fall."""
ALIKE = 3.0
"""Two sensors tell of the same shift if their errors are within this factor."""
SETTLING = 10
"""Readings that must agree with the forecast, beyond one for each state and sensor, to settle a stream."""
DOUBT = 100.0
"""A shift adds this many times its own square to the variance, so that the past hardly counts."""


class Agreement(Fields):
    """The stream's part of the `votes` section."""

    typical: float
    """The running median of |z|, over a right model's."""
    agreed: int
    """How many readings have agreed with the forecast since the last shift."""
    agreed_ever: int


class Vote(Fields, after=Agreement):
    """Each sensor's part: where its last value said that the truth is."""

    z: float
    """Without its sign."""
    move: float
    """The change of level that would explain the value."""
    run: int
    """How many of its values in a row have been kept out."""
    run_began: int
    """The step of the first of them."""


@inline
def vote(row: Floats, layout: Layout, i: int) -> Vote:
    return Vote(row, layout.votes, i)


@routine
def cast_vote(row: Floats, layout: Layout, rules: Robustness, i: int, z: float, move: float) -> None:
    own, group = vote(row, layout, i), Agreement(row, layout.votes)
    if own.run < rules.patience:
        if move * own.move <= 0.0:
            own.run = 0
        if not math.isnan(z):
            typical = group.typical if group.typical > 0.0 else 1.0
            typical *= MEDIAN_STEP if abs(z) > NORMAL_MEDIAN * typical else 1 / MEDIAN_STEP
            group.typical = max(LEAST_TYPICAL, typical)
    own.z, own.move = abs(z), move


@inline
def note_outcome(own: Vote, step: int, kept_out: bool) -> None:
    own.run_began = own.run_began if own.run else step
    own.run = own.run + 1 if kept_out else 0


@routine
def is_shift(row: Floats, layout: Layout, rules: Robustness, i: int, gate: float) -> bool:
    """Tell whether sensor i's outlier is the truth: most peers say the same, or it is alone and insists.

    While any sensor shows life, those that repeat themselves have no vote.
    """
    own, dead = vote(row, layout, i), is_dead(row, layout, rules, i)
    began = own.run_began if own.run else Head(row, 0).step
    voters, supporters = 1, 1
    for k in range(len(rules.peers)):
        peer, habit = vote(row, layout, k), habits(row, layout, k)
        if k == i or rules.peers[k] != rules.peers[i] or is_discredited(row, layout, k):
            continue
        if habit.reported < began and not has_reported(row, habit, rules, OVERDUE):
            continue
        if is_dead(row, layout, rules, k) == dead:
            voters += 1
            supporters += peer.z > gate / 2.0 and 1 / ALIKE < peer.move / own.move < ALIKE
        elif dead:
            return False
    return 2 * supporters > voters and (supporters > 1 or own.run + 1 >= rules.patience)


@routine
def follow_shift(
    row: Floats, layout: Layout, rules: Robustness, i: int, ratio: float, P: Floats, added: Floats, a: Floats
) -> None:
    """Put in doubt the states behind sensor i, whose squared error was `ratio` times what they explained."""
    group, n_state = Agreement(row, layout.votes), len(rules.reset_level)
    settled = SETTLING + n_state * len(rules.peers)
    reach = WHEN_YOUNG if group.agreed_ever < settled else ON_REPEAT if group.agreed < settled else ON_SHIFT
    for j in range(n_state):
        if rules.owners[j] != rules.peers[i] or rules.reset_level[j] > reach:
            continue
        at = len(P) - n_state + j
        variance = max(P[at, at], 0.0)
        for k in range(at + 1, len(P)):
            variance += max(P[k, k], 0.0) * P[k, at] ** 2
        inflate(at, DOUBT * ratio * variance, P, added, a)
    group.agreed = 0
    for k in range(len(rules.peers)):
        if rules.peers[k] == rules.peers[i]:
            peer, habit = vote(row, layout, k), habits(row, layout, k)
            peer.z, peer.run = 0.0, 0
            if habit.used < SETTLING:  # A wild first value is no part of a sensor's span.
                habit.used = 0


@routine
def inflate(at: int, variance: float, P: Floats, added: Floats, a: Floats) -> None:
    """Add to one variable's variance, both in `P` and in the step's noise `added`."""
    for target in (P, added):
        for k in range(len(P)):
            a[k] = 1.0 if k == at else 0.0
        rank_one_update(target, len(target), a, variance)
