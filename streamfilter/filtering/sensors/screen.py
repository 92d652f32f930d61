"""Judge a reading's values before they are taken in, and learn from them afterwards."""

import math

import numpy as np

from streamfilter.filtering.buffers import Posteriors, Work
from streamfilter.filtering.kernel import counts
from streamfilter.filtering.kernel.design import set_weights
from streamfilter.filtering.kernel.moments import nearest
from streamfilter.filtering.row import (
    DRIFT,
    FINE,
    MISFIT,
    NOISY,
    OUTLIER,
    RANGE,
    SHIFT,
    STUCK,
    Head,
    Layout,
    Scale,
)
from streamfilter.filtering.sensors import adaptive, calibration, peers, robust
from streamfilter.filtering.sensors.calibration import LIMIT, REPLACED
from streamfilter.filtering.sensors.health import (
    OVERDUE,
    Agreement,
    habits,
    has_reported,
    health,
    is_kept_out,
    is_live,
    is_stuck,
    is_trusted,
    note_report,
    note_value,
    record,
)
from streamfilter.filtering.statespace.system import GAUSSIAN, POISSON, Robustness, System
from streamfilter.filtering.ud import expectation
from streamfilter.jit import Bytes, Floats, routine

ELSEWHERE = 2.0
"""A repeated value is contradicted by a forecast this many deviations, and steps of resolution, away."""
SCALE_UNKNOWN = 5.0
"""With `scale`, nothing is an outlier until this many readings have shown how large errors are."""
MISFIT_RATIO = 3.0
"""The model does not fit once the typical error is this many times the size that it expects."""


@routine
def note_values(system: System, layout: Layout, work: Work, out: Posteriors, k: int) -> None:
    """Set aside the values outside `range`, and learn the sensors' habits from the others."""
    row, rules = work.row, system.robustness
    for i in range(len(work.y)):
        y = work.y[i]
        if math.isnan(y):
            continue
        own, habit = health(row, layout, i), habits(row, layout, i)
        known = habit.changes or own.repeats or (own.reported and own.verdict != RANGE)
        note_report(own, Head(row, 0).step)
        if not rules.lowest <= y <= rules.highest:
            out.verdicts[k, i], own.verdict, work.y[i] = RANGE, RANGE, np.nan
            continue
        if own.verdict == RANGE:
            own.verdict, own.run = OUTLIER, 0.0
        if not known:
            own.value = y
            continue
        change = nearest(y - own.value, 0.0, system.sensors.period)
        note_value(own, habit, rules, y, change)
        if change:
            own.verdict = OUTLIER if own.verdict == STUCK else own.verdict
            peers.note_zigzag(own, habit, change, _is_alone(row, layout, rules, i))
        else:
            peers.note_stillness(habit)


@routine
def _is_alone(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Tell whether the sensor has no live peer to take its place or to contradict it."""
    for k in range(len(rules.peers)):
        peer, habit = health(row, layout, k), habits(row, layout, k)
        present = k != i and rules.peers[k] == rules.peers[i] and has_reported(row, peer, rules, OVERDUE)
        if present and is_live(peer, habit, rules) and not is_kept_out(peer, habit):
            return False
    return True


@routine
def screen(
    system: System, layout: Layout, work: Work, out: Posteriors, k: int, added: Floats, hindsight: bool
) -> None:
    """Set faulty values aside, follow a shift if there is one, and choose the order and gates of the rest."""
    row, rules, verdicts = work.row, system.robustness, out.verdicts[k]
    for i in range(len(work.y)):
        if not math.isnan(work.y[i]):
            work.gate[i] = _gate(system, layout, work, i, out.forecast_var[k, i])
    if rules.calibration.distance:
        _compare(system, layout, work, out, k)
    for i in range(len(work.y)):
        work.spare[i] = np.nan
        if math.isnan(work.y[i]):
            continue
        if rules.gate < math.inf:
            _judge(system, layout, work, i, out.innovation[k, i], out.forecast_var[k, i], verdicts)
        if not math.isnan(work.y[i]):
            work.spare[i] = _move(system, work, i)
            robust.cast_vote(row, layout, rules, i, out.z[k, i], work.spare[i])
    robust.most_typical_first(work.order, work.spare)

    for i in work.order:
        if math.isnan(work.y[i]):
            break
        own, explained = health(row, layout, i), work.row_var[system.sensors.row[i]]
        square = (_on_signal_scale(system, work, i) - work.row_mean[system.sensors.row[i]]) ** 2
        if system.scale_discount:
            square *= Scale(row, layout.scale).alpha / Scale(row, layout.scale).beta
        if not (explained > 0.0 and own.score > work.gate[i]):
            continue
        if system.sensors.family != GAUSSIAN:  # A rate's mean grows exponentially with its variance.
            square /= robust.DOUBT
        if hindsight or robust.is_shift(row, layout, rules, i, work.gate[i]):
            robust.follow_shift(row, layout, rules, i, square / explained, work.P, added, work.a)
            habits(row, layout, i).jumped = 1.0
            out.flags[k] |= SHIFT
        elif _has_moved_harmlessly(row, layout, rules, i):
            at = len(work.P) - len(rules.owners) + rules.first_deviation + i
            robust.inflate(at, robust.DOUBT * square, work.P, added, work.a)
            work.gate[i] = math.inf
    if Agreement(row, layout.health).typical > MISFIT_RATIO and not system.sensors.adaptive:
        out.notes[k] |= MISFIT


@routine
def _gate(system: System, layout: Layout, work: Work, i: int, variance: float) -> float:
    row = work.row
    if system.scale_discount and Agreement(row, layout.health).agreed_ever < SCALE_UNKNOWN:
        return math.inf
    gate = robust.gate_for(row, layout, system.robustness, i)
    if system.sensors.adaptive:
        gate *= adaptive.gate_factor(adaptive.part(row, layout, i), work.factor[i])
        if variance > 0.0:
            gate = max(gate, system.robustness.gate * health(row, layout, i).resolution / math.sqrt(variance))
    return gate


@routine
def _compare(system: System, layout: Layout, work: Work, out: Posteriors, k: int) -> None:
    """Measure each value against its peers: calibrate newcomers, and hold or release those that drift."""
    row, rules, period, values = work.row, system.robustness, system.sensors.period, work.pull
    prior, newcomers = rules.calibration, False
    consensus = peers.poll(row, layout, rules, period, values, work.order)
    for i in range(len(work.y)):
        if math.isnan(work.y[i]):
            continue
        own, habit, fit = health(row, layout, i), habits(row, layout, i), calibration.part(row, layout, i)
        distance = peers.distance_from(consensus, values, i, fit, own.value, period)
        usual = calibration.usual_distance(fit, prior, own.resolution)
        out.distance[k, i, 0], out.distance[k, i, 1], limit = distance, usual, LIMIT * usual
        if math.isnan(distance):
            continue
        unknown = (system.scale_discount or system.sensors.adaptive) and not prior.applied
        if fit.count == REPLACED or rules.gate == math.inf or (unknown and fit.count < calibration.NEWCOMER):
            limit = max(limit, abs(distance))
        peers.note_distance(fit, distance, limit)
        if peers.has_recovered(fit, habit):
            habit.held = FINE
        elif habit.held == DRIFT and peers.appeal(row, layout, rules, consensus, values, i, period):
            consensus = peers.poll(row, layout, rules, period, values, work.order)
            continue
        if habit.held:
            if prior.applied and abs(distance) < peers.CLIP * limit:
                calibration.note_excursion(fit, prior, distance)
            continue
        if fit.calm >= 0.0:
            if fit.count <= 0.0 and is_live(own, habit, rules):
                paired = consensus.witnesses == 2 and not math.isnan(values[i])
                centre = values[i] - distance if paired else consensus.median
                calibration.learn(fit, prior, nearest(own.value, centre, period), centre, 0.0)
                fit.distance, newcomers = 0.0, True
                if paired:  # Or the other would take up the same difference again.
                    consensus = peers.poll(row, layout, rules, period, values, work.order)
        elif not is_live(own, habit, rules):
            if fit.calm < -1.0 and own.repeats > 1.0:
                out.verdicts[k, i] = STUCK
        elif peers.is_outvoted(row, layout, rules, consensus, values, i):
            # Without deviations the fast test goes on rejecting a sensor that has jumped.
            outlier = rules.first_deviation < 0 and abs(out.z[k, i]) > work.gate[i]
            if peers.is_apart(fit, limit) and not outlier:
                habit.held = DRIFT
        elif (fit.count <= 0.0 or peers.is_apart(fit, limit)) and not _is_anyone_blamed(row, layout, values):
            out.notes[k] |= MISFIT
            # Both are believed, unless this one has just jumped or others have yet to have their say.
            awaited = consensus.witnesses < len(work.y) and Head(row, 0).step < len(work.y)
            if abs(habit.last_change) < abs(distance) / 2.0 and not awaited:
                work.gate[i] = math.inf
    calibration.Reference(row, layout.calibration).consensus = (
        peers.mean_of_agreeing(row, layout, consensus, values, len(work.y))
        if consensus.witnesses and not newcomers
        else consensus.median
        if consensus.witnesses
        else calibration.Reference(row, layout.calibration).consensus
    )
    if newcomers and prior.applied:
        set_weights(system, layout, work)
        for i in range(len(work.y)):
            if calibration.part(row, layout, i).count == 1.0:
                out.z[k, i] = np.nan  # The forecast did not know the offset.


@routine
def _is_anyone_blamed(row: Floats, layout: Layout, values: Floats) -> bool:
    for i in range(len(values)):
        if not math.isnan(values[i]) and calibration.part(row, layout, i).blamed:
            return True
    return False


@routine
def _judge(
    system: System, layout: Layout, work: Work, i: int, error: float, var: float, verdicts: Bytes
) -> None:
    """Name a sensor that is stuck, drifting or noisy, and leave its value out.

    A stuck sensor that has no live peer is still used: it may be a meter that was switched off.
    """
    row, rules = work.row, system.robustness
    own, habit = health(row, layout, i), habits(row, layout, i)
    alone = _is_alone(row, layout, rules, i)
    if system.sensors.family == GAUSSIAN and habit.held != DRIFT:
        habit.held = NOISY if peers.is_noisy(row, layout, rules, i, alone) else FINE
    elsewhere = abs(error) > ELSEWHERE * max(math.sqrt(var), own.resolution)
    contradicted = elsewhere and not alone and not habit.held
    if verdicts[i] == STUCK or is_stuck(own, habit, rules, contradicted, system.sensors.family == POISSON):
        verdicts[i] = own.verdict = STUCK
    else:
        verdicts[i] = habit.held
    if habit.held or (verdicts[i] == STUCK and not alone):
        work.y[i] = np.nan


@routine
def _has_moved_harmlessly(row: Floats, layout: Layout, rules: Robustness, i: int) -> bool:
    """Tell whether a sensor's outliers have lasted while it stays as close to its peers as it often is."""
    if rules.first_deviation < 0 or not rules.calibration.distance:
        return False
    lasted = health(row, layout, i).run + 1.0 >= rules.patience
    return bool(lasted and calibration.part(row, layout, i).calm >= 0.0)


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
def learn(system: System, layout: Layout, work: Work, out: Posteriors, k: int) -> float:
    """Learn from the values as they were judged. Returns the trusted sensors' mean adaptive factor."""
    row, rules, verdicts = work.row, system.robustness, out.verdicts[k]
    record(row, layout, verdicts)
    total, trusted = 0.0, 0
    for i in range(len(work.y)):
        own, habit = health(row, layout, i), habits(row, layout, i)
        if own.reported == Head(row, 0).step and verdicts[i] <= OUTLIER and is_live(own, habit, rules):
            close = not rules.calibration.distance or _learn_calibration(system, layout, row, out, k, i)
            if system.sensors.adaptive and not math.isnan(out.z[k, i]) and (close or verdicts[i] == FINE):
                adaptive.learn(adaptive.part(row, layout, i), work.factor[i], out.z[k, i])
        if system.sensors.adaptive and is_trusted(row, layout, rules, i):
            total, trusted = total + work.factor[i], trusted + 1
    if system.inputs.members:
        set_weights(system, layout, work)
    if system.inputs.lags and verdicts[0] != FINE:
        row[layout.lags] = np.nan
    return total / trusted if trusted else work.factor[0]


@routine
def _learn_calibration(system: System, layout: Layout, row: Floats, out: Posteriors, k: int, i: int) -> bool:
    """Learn from a value if it is close to its peers, and return whether. Blame one that jumped away."""
    fit, distance = calibration.part(row, layout, i), out.distance[k, i, 0]
    if math.isnan(distance):
        return True
    if out.verdicts[k, i] == OUTLIER:
        sudden = fit.blamed > 0.0 or abs(fit.distance) < abs(distance) / 2.0
        fit.blamed = sudden and fit.calm < 0.0 and fit.count > 0.0
    elif fit.calm >= 0.0 and not math.isnan(out.z[k, i]):
        consensus = calibration.Reference(row, layout.calibration).consensus
        y = nearest(health(row, layout, i).value, consensus, system.sensors.period)
        calibration.learn(fit, system.robustness.calibration, y, consensus, distance)
    return bool(fit.calm >= 0.0)
