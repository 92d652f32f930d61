"""The fast test: whether a value far from its forecast is an outlier, or the estimate itself is wrong."""

import math

from streamfilter.filtering.row import Head, Layout
from streamfilter.filtering.sensors.health import (
    OVERDUE,
    Agreement,
    habits,
    has_reported,
    health,
    is_kept_out,
    is_live,
)
from streamfilter.filtering.statespace.system import ON_REPEAT, ON_SHIFT, WHEN_YOUNG, Robustness
from streamfilter.filtering.ud import rank_one_update
from streamfilter.jit import Floats, Ints, routine

NORMAL_MEDIAN = 0.6745
MEDIAN_STEP, LEAST_TYPICAL = 1.01, 0.5
"""The factor by which one value moves the running median of |z|, and how low that may fall."""
SUSPECT_GATE = 0.75
"""The gate narrows to this share for a lasting suspect, so that one on the edge does not flicker."""
ALIKE = 3.0
"""Two sensors tell of the same shift if their errors are within this factor."""
SETTLING = 10.0
"""Readings that must agree with the forecast, beyond one for each state and sensor, to settle a stream."""
DOUBT = 100.0
"""A shift adds this many times its own square to the variance, so that the past hardly counts."""


@routine
def gate_for(row: Floats, layout: Layout, rules: Robustness, i: int) -> float:
    """Return the sensor's gate, which widens when all sensors are noisier than the model says."""
    gate = rules.gate * max(1.0, Agreement(row, layout.health).typical)
    return gate * SUSPECT_GATE if health(row, layout, i).run >= rules.patience else gate


@routine
def cast_vote(row: Floats, layout: Layout, rules: Robustness, i: int, z: float, move: float) -> None:
    """Record where this value says that the truth is."""
    own, group = health(row, layout, i), Agreement(row, layout.health)
    if own.run < rules.patience:
        if move * own.move <= 0.0:
            own.run = 0.0
        if not math.isnan(z):
            typical = group.typical if group.typical > 0.0 else 1.0
            typical *= MEDIAN_STEP if abs(z) > NORMAL_MEDIAN * typical else 1 / MEDIAN_STEP
            group.typical = max(LEAST_TYPICAL, typical)
    own.score, own.move = abs(z), move


@routine
def is_shift(row: Floats, layout: Layout, rules: Robustness, i: int, gate: float) -> bool:
    """Tell whether sensor i's outlier is the truth: most peers say the same, or it is alone and insists.

    While any sensor shows life, those that repeat themselves have no vote.
    """
    own = health(row, layout, i)
    live = is_live(own, habits(row, layout, i), rules)
    began = own.run_began if own.run > 0.0 else Head(row, 0).step
    voters, supporters = 1, 1
    for k in range(len(rules.peers)):
        peer, habit = health(row, layout, k), habits(row, layout, k)
        if k == i or rules.peers[k] != rules.peers[i] or is_kept_out(peer, habit):
            continue
        if peer.reported < began and not has_reported(row, peer, rules, OVERDUE):
            continue
        if is_live(peer, habit, rules) == live:
            voters += 1
            supporters += peer.score > gate / 2.0 and 1 / ALIKE < peer.move / own.move < ALIKE
        elif not live:
            return False
    return 2 * supporters > voters and (supporters > 1 or own.run + 1.0 >= rules.patience)


@routine
def follow_shift(
    row: Floats, layout: Layout, rules: Robustness, i: int, ratio: float, P: Floats, added: Floats, a: Floats
) -> None:
    """Put in doubt the states behind sensor i, whose squared error was `ratio` times what they explained."""
    group, n_state = Agreement(row, layout.health), len(rules.reset_level)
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
    group.agreed = 0.0
    for k in range(len(rules.peers)):
        if rules.peers[k] == rules.peers[i]:
            peer = health(row, layout, k)
            peer.score, peer.run = 0.0, 0.0


@routine
def inflate(at: int, variance: float, P: Floats, added: Floats, a: Floats) -> None:
    """Add to one variable's variance, both in `P` and in the step's noise `added`."""
    for target in (P, added):
        for k in range(len(P)):
            a[k] = 1.0 if k == at else 0.0
        rank_one_update(target, len(target), a, variance)


@routine
def most_typical_first(order: Ints, rank: Floats) -> None:
    """Order the sensors by the distance of their `rank` from the median, so that each value is judged
    in the light of more believable ones. Of two, the one nearer to zero goes first. NaN goes last."""
    present = sort(order, rank)
    if present > 1:
        centre = 0.0 if present == 2 else median(order, rank, present)
        for i in range(len(order)):
            rank[i] = abs(rank[i] - centre)
        sort(order, rank)


@routine
def median(order: Ints, values: Floats, present: int) -> float:
    """Return the median of the `present` values that `sort` has ordered."""
    return float(values[order[(present - 1) // 2]] + values[order[present // 2]]) / 2


@routine
def sort(order: Ints, values: Floats) -> int:
    """Write the indices of the values in ascending order, NaN last, and return how many are not NaN.

    This is Shell's method, which needs no memory. Equal values keep their order.
    """
    present, absent = 0, len(order)
    for i in range(len(order)):
        if math.isnan(values[i]):
            absent -= 1
            order[absent] = i
        else:
            order[present] = i
            present += 1
    stride = 1
    while 9 * stride < present:
        stride = 3 * stride + 1
    while stride:
        for k in range(stride, present):
            i, at = order[k], k
            while at >= stride:
                j = order[at - stride]
                if values[j] < values[i] or (values[j] == values[i] and j < i):
                    break
                order[at] = j
                at -= stride
            order[at] = i
        stride //= 3
    return present
