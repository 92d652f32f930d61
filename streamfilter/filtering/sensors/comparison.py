"""Measure each of a reading's values against its peers, and calibrate the sensors that are new."""

import math

import numpy as np

from streamfilter.filtering.buffers import Finding, Posteriors, Work
from streamfilter.filtering.kernel.design import set_weights
from streamfilter.filtering.kernel.moments import nearest
from streamfilter.filtering.row import Head, Layout
from streamfilter.filtering.sensors import calibration, checks, peers
from streamfilter.filtering.sensors.accumulator import CALM
from streamfilter.filtering.sensors.calibration import LIMIT, REPLACED, Reference, calibrated, line
from streamfilter.filtering.sensors.habits import KNOWN, habits, has_frozen, is_resting
from streamfilter.filtering.sensors.peers import OFFSET_GATE, Poll
from streamfilter.filtering.sensors.states import FAULTY, condition
from streamfilter.filtering.statespace.system import System
from streamfilter.jit import Floats, routine


@routine
def compare(system: System, layout: Layout, work: Work, out: Posteriors, k: int) -> None:
    """Write each value's distance in its `Finding`, with the evidence if it is that sensor's fault.

    Evidence that is no sensor's fault is the stream's, in `out.misfit`.
    """
    row, rules, period, values = work.row, system.robustness, system.sensors.period, work.pull
    found, newcomers = peers.poll(row, layout, rules, period, False, values, work.order), False
    for i in range(len(work.y)):
        if math.isnan(work.y[i]):
            continue
        fit = line(row, layout, i)
        centre = peers.centre_for(found, values[i])
        if math.isnan(centre):
            _without_peers(system, layout, work, i)
            continue
        excess, limit = _measure(system, layout, work, found, centre, i)
        if (fit.evidence >= CALM or fit.leapt) and _blame(system, layout, work, found, i, limit, out, k):
            finding = Finding(work.findings, 0, i)
            finding.evidence, finding.excess = fit.evidence, excess
    for i in range(len(work.y)):
        fit = line(row, layout, i)
        new = not math.isnan(work.y[i]) and fit.count <= 0 and fit.evidence <= 1.0
        if new and not math.isnan(Finding(work.findings, 0, i).distance) and not math.isnan(values[i]):
            centre, y = peers.centre_for(found, values[i]), habits(row, layout, i).value
            calibration.learn(fit, rules.calibration, nearest(y, centre, period), centre, 0.0)
            fit.distance, fit.lagged, newcomers = 0.0, centre, True
            if found.witnesses == 2:  # Or the other would take up the same difference again.
                found = peers.poll(row, layout, rules, period, False, values, work.order)
            if rules.calibration.applied:
                out.z[k, i] = np.nan  # The forecast did not know the offset.
    if found.witnesses:
        mean = found.median if newcomers else peers.mean_of_agreeing(row, layout, found, values)
        Reference(row, layout.calibration).consensus = mean
    if newcomers and rules.calibration.applied:
        set_weights(system, layout, work)


@routine
def _without_peers(system: System, layout: Layout, work: Work, i: int) -> None:
    """Keep the evidence against a known liar until its peers are back. If they all fail, believe it."""
    row, fit, finding = work.row, line(work.row, layout, i), Finding(work.findings, 0, i)
    liar = fit.leapt or condition(row, layout, i).state == FAULTY
    if liar and not peers.is_last_hope(row, layout, system.robustness, i):
        finding.evidence = finding.excess = fit.evidence
    else:
        work.gate[i] = math.inf if liar and fit.evidence > 1.0 else work.gate[i]
        fit.evidence, fit.leapt, fit.distance = 0.0, 0, 0.0


@routine
def _measure(
    system: System, layout: Layout, work: Work, found: Poll, centre: float, i: int
) -> tuple[float, float]:
    """Measure a value's distance from `centre`, and weigh it. Returns it over its limit, and the limit."""
    row, rules, period = work.row, system.robustness, system.sensors.period
    fit, habit, finding = line(row, layout, i), habits(row, layout, i), Finding(work.findings, 0, i)
    resolution = peers.resolution_of(row, layout, rules, i)
    limit = peers.limit_of(fit, rules, found, resolution)
    distance = nearest(calibrated(fit, habit.value) - centre, 0.0, period) * (1.0 + fit.gain)
    moved = nearest(centre - fit.lagged, 0.0, period) if fit.count > 0 else 0.0
    mean_limit = peers.mean_limit_of(fit, rules, limit, resolution)
    finding.distance, finding.usual = distance, limit if rules.tolerance else limit / LIMIT
    excess, lasting = peers.weigh(fit, rules, distance, centre, moved, limit, mean_limit)
    if has_frozen(habit, rules) and not (rules.tolerance or is_resting(habit, rules, False)):
        excess = checks.distance_test(distance, CALM * limit)  # It does not lag, and has less to prove.
    if 0 <= fit.count <= 1:
        limit = max(limit, OFFSET_GATE * rules.calibration.offset)
        excess = checks.distance_test(_offset(system, layout, work, i, work.keep), limit)
        if excess > 1.0:
            calibration.forget(fit)
    unscaled = (system.scale_discount or system.sensors.adaptive) and not rules.calibration.applied
    if fit.count == REPLACED or rules.gate == math.inf or (unscaled and fit.count < KNOWN):
        excess = lasting = 0.0
    fit.evidence = max(excess, lasting)
    sudden = habit.jumped and fit.count > 0 and abs(fit.distance) < abs(distance) / 2.0
    leaps = sudden and excess > 1.0 and lasting < CALM
    if fit.leapt or (leaps and not peers.is_any_overlong(row, layout, rules, work.pull)):
        # One of a pair that gave more than a spike stays the suspect until its score has drained.
        suspect = (
            fit.leapt >= rules.patience and found.witnesses <= 2 and condition(row, layout, i).score > 0.0
        )
        unsettled = excess >= CALM or suspect
        fit.leapt = (fit.leapt + (excess > 1.0)) * unsettled
    named = condition(row, layout, i).state == FAULTY
    peers.note_distance(fit, rules, distance, moved, limit, mean_limit, finding.dt, named)
    return excess, limit


@routine
def _offset(system: System, layout: Layout, work: Work, i: int, values: Floats) -> float:
    """Return a new sensor's offset from the raw values of its peers.

    Their calibrations would make that depend on who came first. It is asked of a sensor's first two values,
    because by the second they have all reported.
    """
    period = system.sensors.period
    raw = peers.poll(work.row, layout, system.robustness, period, True, values, work.order)
    value = habits(work.row, layout, i).value - line(work.row, layout, i).base
    return nearest(value - peers.centre_for(raw, values[i]), 0.0, period)


@routine
def _blame(
    system: System, layout: Layout, work: Work, found: Poll, i: int, limit: float, out: Posteriors, k: int
) -> bool:
    """Tell whether a distance is this sensor's fault. If nobody can be blamed, charge it to the stream."""
    row, rules, values = work.row, system.robustness, work.pull
    fit, habit, finding = line(row, layout, i), habits(row, layout, i), Finding(work.findings, 0, i)
    frozen = peers.is_dead(row, layout, rules, i)
    known = frozen or checks.is_wild(habit, rules, habit.value) or condition(row, layout, i).state == FAULTY
    culprit = i if known else peers.culprit(row, layout, values, found, i, limit)
    if culprit < 0 and not math.isnan(values[i]):
        out.misfit[k] = max(out.misfit[k], fit.evidence)
        # Both are believed, unless this one has just jumped or others have yet to have their say.
        awaited = found.witnesses < len(work.y) and Head(row, 0).step < len(work.y)
        gentle = habit.repeats or abs(habit.last_change) < abs(finding.distance) / 2.0
        if fit.evidence > 1.0 and gentle and not awaited:
            work.gate[i] = math.inf
    return culprit == i
