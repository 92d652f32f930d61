"""Run the tests on a reading's values before they are taken in, and learn from them afterwards.

note_values   before the forecast: the range test, and each sensor's habits
screen        after it: the other tests, and whether to follow a shift
conclude      after the update, whose gate is the outlier test: the state machine, and learning
"""

import math

import numpy as np

from streamfilter.filtering.buffers import Finding, Posteriors, Work
from streamfilter.filtering.kernel import counts
from streamfilter.filtering.kernel.design import set_weights
from streamfilter.filtering.kernel.moments import nearest
from streamfilter.filtering.row import DRIFT, FINE, NOISY, OUTLIER, RANGE, SHIFT, STUCK, Head, Layout, Scale
from streamfilter.filtering.sensors import adaptive, calibration, checks, comparison, peers, shifts, states
from streamfilter.filtering.sensors.accumulator import CALM, CLEAR, time_of_value
from streamfilter.filtering.sensors.calibration import LIMIT, RETURNED, Reference, line
from streamfilter.filtering.sensors.habits import (
    GONE,
    habits,
    has_reported,
    is_at_an_end,
    is_constant,
    is_overlong,
    note_report,
    note_scatter,
    note_used,
    note_value,
    note_zigzag,
)
from streamfilter.filtering.sensors.ranking import most_typical_first
from streamfilter.filtering.sensors.shifts import Agreement, vote
from streamfilter.filtering.sensors.states import FAULTY, SUSPECT, Condition, condition
from streamfilter.filtering.statespace.system import GAUSSIAN, POISSON, Robustness, System
from streamfilter.filtering.ud import expectation
from streamfilter.jit import Bytes, Floats, inline, routine

SCALE_UNKNOWN = 5
"""With `scale`, nothing is an outlier until this many readings have shown how large errors are."""
MISFIT_RATIO = 3.0
"""The model does not fit once the typical error is this many times the size that it expects."""
ENOUGH_PEERS = 8
"""To tell whether a sensor's peers scatter as it does."""


@routine
def note_values(system: System, layout: Layout, work: Work, verdicts: Bytes, now: float) -> None:
    row, rules = work.row, system.robustness
    for i in range(len(work.y)):
        y = work.y[i]
        if math.isnan(y):
            continue
        own, habit, found = condition(row, layout, i), habits(row, layout, i), Finding(work.findings, 0, i)
        note_report(habit, Head(row, 0).step)
        found.dt = time_of_value(rules.alarm_after, now - own.time if own.state else np.nan)
        found.evidence, found.began, found.distance = checks.range_test(y, rules), now, np.nan
        found.excess, found.usual, own.time = 0.0, np.nan, now
        if found.evidence:
            verdicts[i], own.verdict, work.y[i] = RANGE, RANGE, np.nan
            continue
        change = nearest(y - habit.value, 0.0, system.sensors.period)
        alone = not peers.company(row, layout, rules, i, 1)[0]
        note_zigzag(habit, change, checks.CLIP_ALONE if alone else checks.CLIP_AMONG_PEERS)
        note_value(habit, rules, y, change, now, checks.is_wild(habit, rules, y), own.reason > 0)
        if own.verdict == RANGE or (own.verdict == STUCK and change):
            own.verdict, vote(row, layout, i).run = OUTLIER, 0


@routine
def screen(
    system: System, layout: Layout, work: Work, out: Posteriors, k: int, added: Floats, hindsight: bool
) -> None:
    """Set faulty values aside, follow a shift if there is one, and choose the order and gates of the rest."""
    row, rules = work.row, system.robustness
    for i in range(len(work.y)):
        if not math.isnan(work.y[i]):
            work.gate[i] = _gate(system, layout, work, i, out.forecast_var[k, i])
            _note_jump(row, layout, rules, i, abs(out.z[k, i]) > work.gate[i])
    if rules.calibration.distance:
        comparison.compare(system, layout, work, out, k)
    for i in range(len(work.y)):
        work.spare[i] = np.nan
        if math.isnan(work.y[i]):
            continue
        move = _move(system, work, i)
        if rules.gate < math.inf:
            _judge(system, layout, work, i, out.verdicts[k])
        shifts.cast_vote(row, layout, rules, i, out.z[k, i], move)
        work.spare[i] = np.nan if math.isnan(work.y[i]) else move
    most_typical_first(work.order, work.spare)
    for i in work.order:
        if math.isnan(work.y[i]):
            break
        if _follow(system, layout, work, i, added, hindsight):
            out.flags[k] |= SHIFT
        elif rules.learn and _is_ordinary(layout, work, i):
            work.gate[i] = math.inf
    if rules.gate < math.inf and not system.sensors.adaptive:
        out.misfit[k] = max(out.misfit[k], CLEAR * (Agreement(row, layout.votes).typical > MISFIT_RATIO))


@inline
def _note_jump(row: Floats, layout: Layout, rules: Robustness, i: int, outlier: bool) -> None:
    habit = habits(row, layout, i)
    if habit.repeats:  # The forecast may leave a value behind, as the morning does a dead counter's zero.
        habit.jumped |= outlier and habit.repeats >= rules.repeats
    else:  # While values are kept out the forecast grows too vague to show a jump.
        habit.jumped = outlier or (condition(row, layout, i).verdict != FINE and is_at_an_end(habit))


@routine
def _gate(system: System, layout: Layout, work: Work, i: int, variance: float) -> float:
    """Return the sensor's gate, which widens when all sensors are noisier than the model says."""
    row, rules, group = work.row, system.robustness, Agreement(work.row, layout.votes)
    if system.scale_discount and group.agreed_ever < SCALE_UNKNOWN:
        return math.inf
    gate = rules.gate * max(1.0, group.typical)
    if system.sensors.adaptive:
        gate *= adaptive.gate_factor(adaptive.part(row, layout, i), work.factor[i])
        if variance > 0.0:
            # A sensor that reads coarsely, or is updated seldom, catches up in steps.
            habit = habits(row, layout, i)
            gate = max(gate, rules.gate * max(habit.resolution, habit.change / 2.0) / math.sqrt(variance))
    return gate


@routine
def _judge(system: System, layout: Layout, work: Work, i: int, verdicts: Bytes) -> None:
    """Give a value the verdict of the first test that it fails, and the evidence of the worst."""
    row, rules, gaussian = work.row, system.robustness, system.sensors.family == GAUSSIAN
    own, habit, found = condition(row, layout, i), habits(row, layout, i), Finding(work.findings, 0, i)
    company, peers_scatter = peers.company(row, layout, rules, i, ENOUGH_PEERS)

    far = found.evidence
    code = checks.jump_test(habit, rules) if gaussian and not company else 0.0
    stuck = checks.stuck_test(habit, own, rules, system.sensors.family == POISSON)
    noisy = checks.noise_test(habit, peers_scatter, not company) if gaussian else 0.0
    found.evidence = max(far, code, stuck, noisy)
    if stuck:  # The run was a fault from its start.
        found.began = habit.began
        found.dt *= habit.repeats if own.verdict != STUCK and stuck > 1.0 else 1

    held = _is_held(layout, row, rules, found, i)
    frozen = far > 1.0 and (is_overlong(habit, rules) or peers.is_dead(row, layout, rules, i))
    if stuck or (code and is_constant(habit, rules)) or frozen:
        verdicts[i] = STUCK
    elif noisy > (max(far, CALM) if held else 1.0):
        verdicts[i] = NOISY
    elif code or (found.excess > 1.0 and habit.jumped and _is_passing(own, rules)):
        verdicts[i] = OUTLIER
    elif held or found.excess > 1.0:
        verdicts[i] = DRIFT

    # A stuck sensor that has no peer is named but still used: it may be a meter that was switched off.
    used = verdicts[i] == FINE or (verdicts[i] == STUCK and not (company or code))
    work.y[i] = work.y[i] if used else np.nan
    if used and not company:
        own.weight = 1.0
    elif held or code or verdicts[i] in (STUCK, NOISY):
        own.weight = 0.0
    else:
        own.weight = _fading(own, rules, found.excess)


@inline
def _is_held(layout: Layout, row: Floats, rules: Robustness, found: Finding, i: int) -> bool:
    """Tell whether a sensor that is known to be at fault has yet to come well within its limits."""
    if not math.isnan(found.distance) and line(row, layout, i).leapt >= rules.patience:
        return found.evidence >= RETURNED
    return condition(row, layout, i).state == FAULTY and found.evidence >= CALM


@inline
def _is_passing(own: Condition, rules: Robustness) -> bool:
    """Tell whether a jump is still an outlier. Once it has lasted, a model with deviations calls it drift."""
    return rules.first_deviation < 0 or own.state not in (SUSPECT, FAULTY)


@inline
def _fading(own: Condition, rules: Robustness, excess: float) -> float:
    """Return a weight that falls smoothly as a sensor drifts, so that the level neither follows it nor jumps.

    Under `alarm_after` it reaches 0 at the sensor's limit. Otherwise it starts to fall there, so that nothing
    changes until a value is flagged.
    """
    by_distance = 2.0 - excess / (CALM if rules.alarm_after else 1.0)
    return max(min(by_distance, 1.0 if own.reason else 1.0 - own.score), 0.0)


@inline
def _is_ordinary(layout: Layout, work: Work, i: int) -> bool:
    """Tell whether a value is near both its forecast and its peers.

    The gate judges it in the light of its peers' values, by the config's noise, which may not be this site's.
    """
    found = Finding(work.findings, 0, i)
    return vote(work.row, layout, i).z <= work.gate[i] and abs(found.distance) < CALM * LIMIT * found.usual


@routine
def _follow(system: System, layout: Layout, work: Work, i: int, added: Floats, hindsight: bool) -> bool:
    """Make room for an outlier that is to be believed. Returns whether it is a shift of the level."""
    row, rules, at, own = work.row, system.robustness, system.sensors.row[i], vote(work.row, layout, i)
    # A value may pass the gate by itself, and yet be rejected in the light of its peers' values.
    outlier, insists = own.z > work.gate[i], own.run + (own.z > work.gate[i]) >= rules.patience
    if not (outlier or insists) or not work.row_var[at] > 0.0 or work.gate[i] == math.inf:
        return False
    explained, square = work.row_var[at], (_on_signal_scale(system, work, i) - work.row_mean[at]) ** 2
    if system.scale_discount:
        square *= Scale(row, layout.scale).alpha / Scale(row, layout.scale).beta
    if system.sensors.family != GAUSSIAN:  # A rate's mean grows exponentially with its variance.
        square /= shifts.DOUBT
    if outlier and (hindsight or shifts.is_shift(row, layout, rules, i, work.gate[i])):
        shifts.follow_shift(row, layout, rules, i, square / explained, work.P, added, work.a)
        return True
    if insists and rules.calibration.distance and rules.first_deviation >= 0:
        # It insists, and its peers do not show it to be at fault, so the change is its own deviation's.
        deviation = len(work.P) - len(rules.owners) + rules.first_deviation + i
        shifts.inflate(deviation, shifts.DOUBT * square, work.P, added, work.a)
        work.gate[i] = math.inf
    return False


@routine
def _move(system: System, work: Work, i: int) -> float:
    """Return the change of the shared states that would explain a value."""
    rows, row, reach = system.rows, system.sensors.row[i], 0.0
    for p in range(rows.starts[row], rows.starts[row + 1]):
        reach += rows.weights[p]
    error = _on_signal_scale(system, work, i) - expectation(work.m, len(work.m), rows, row)
    return error / reach if reach != 0.0 else error


@routine
def _on_signal_scale(system: System, work: Work, i: int) -> float:
    if system.sensors.family == GAUSSIAN:
        return float(work.y[i])
    return counts.jeffreys_moments(system.sensors.family, work.y[i], work.v[i])[0]


@routine
def conclude(system: System, layout: Layout, work: Work, out: Posteriors, k: int) -> float:
    """Move each reporting sensor's state on, and learn. Returns the trusted sensors' mean adaptive factor."""
    row, rules, verdicts, step = work.row, system.robustness, out.verdicts[k], Head(work.row, 0).step
    total, trusted, agreed = 0.0, 0, False
    for i in range(len(work.y)):
        own, habit = condition(row, layout, i), habits(row, layout, i)
        Finding(work.findings, 0, i).teaches = False
        if habit.reported == step:
            _advance(system, layout, work, i, verdicts[i])
            _learn(system, layout, work, i, verdicts[i], out.z[k, i])
            found, details = Finding(work.findings, 0, i), out.details[k, i]
            details[0], details[1] = found.distance, found.usual
            agreed |= verdicts[i] == FINE
        if own.weight and has_reported(row, habit, rules, GONE):
            total, trusted = total + work.factor[i], trusted + 1
    group = Agreement(row, layout.votes)
    group.agreed, group.agreed_ever = group.agreed + agreed, group.agreed_ever + agreed
    if system.inputs.members:
        set_weights(system, layout, work)
    if system.inputs.lags and verdicts[0] != FINE:
        row[layout.lags] = np.nan
    return total / trusted if trusted else work.factor[0]


@routine
def _advance(system: System, layout: Layout, work: Work, i: int, verdict: int) -> None:
    row, rules = work.row, system.robustness
    own, ballot, found = condition(row, layout, i), vote(row, layout, i), Finding(work.findings, 0, i)
    shifts.note_outcome(ballot, Head(row, 0).step, verdict in (OUTLIER, RANGE, DRIFT))
    if verdict == RANGE or (verdict == OUTLIER and ballot.run >= rules.patience):
        own.weight = 0.0
    elif rules.gate == math.inf:
        own.weight = 1.0
    # Under `alarm_after` or `tolerance`, a sensor that has peers is judged by its distance from them.
    if verdict == OUTLIER and (math.isnan(found.distance) or not (rules.alarm_after or rules.tolerance)):
        found.evidence = max(found.evidence, CLEAR)
    ending, raised = own.score > 0.0 and not own.reason, own.reason
    states.advance(own, verdict, found.evidence, found.dt, found.began, rules.alarm_after)
    if own.reason == OUTLIER != raised and not (math.isnan(found.distance) or line(row, layout, i).leapt):
        own.reason = DRIFT  # It crept past the gate.
    if ending and not own.score and rules.alarm_after and not math.isnan(found.distance):
        calibration.widen(line(row, layout, i), rules.calibration, own.peak)


@routine
def _learn(system: System, layout: Layout, work: Work, i: int, verdict: int, z: float) -> None:
    """Let a value teach what its verdict allows."""
    row, rules = work.row, system.robustness
    own, habit, found = condition(row, layout, i), habits(row, layout, i), Finding(work.findings, 0, i)
    if verdict == FINE:
        note_used(habit)
    if verdict in (STUCK, RANGE) or peers.is_dead(row, layout, rules, i):
        return
    # A sensor with no peers to contradict it learns from its noise too, and so is believed in the end.
    if not own.score or math.isnan(found.distance) or habit.zigzags < checks.KNOWN_AMONG_PEERS:
        note_scatter(habit)
    if math.isnan(z) or (found.evidence > 1.0 and verdict == OUTLIER and not own.weight):
        return
    found.teaches = (
        verdict == FINE or (verdict == OUTLIER and found.excess <= 1.0) or not math.isnan(work.y[i])
    )
    if system.sensors.adaptive and found.teaches:
        adaptive.learn(adaptive.part(row, layout, i), work.factor[i], z)
    if math.isnan(found.distance):
        return
    fit, consensus = line(row, layout, i), Reference(row, layout.calibration).consensus
    if verdict == FINE and fit.evidence <= 1.0:
        y = nearest(habit.value, consensus, system.sensors.period)
        calibration.learn(fit, rules.calibration, y, consensus, found.distance)


@routine
def pass_over_step(row: Floats, layout: Layout, sensors: int) -> None:
    """Count a step that brought nothing new, without making any sensor more overdue."""
    Head(row, 0).step += 1
    for i in range(sensors):
        habit, ballot = habits(row, layout, i), vote(row, layout, i)
        habit.reported += habit.reported > 0
        ballot.run_began += ballot.run_began > 0


@inline
def report_faults(row: Floats, layout: Layout, out: Posteriors, k: int, given: Floats) -> None:
    """Write the open faults of the sensors that have a value, as they stand after the reading."""
    for i in range(len(given)):
        if not math.isnan(given[i]):
            own = condition(row, layout, i)
            out.faults[k, i], out.details[k, i, 2] = own.reason, own.since
