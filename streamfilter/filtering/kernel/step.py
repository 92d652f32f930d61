"""One step of the filter: predict, judge the values, update and report.

Three arguments are None for work that does not need their part, and numba compiles nothing behind a test of
one. So each kernel holds only what its models use, and is quick to build.

    full     anything beyond a plain model, which has Gaussian values, fixed rows and no options
    timed    the clock, for a model with an interval
    extras   counts, angles, full covariances and the smoother's tape
"""

import math

import numpy as np

from streamfilter.filtering.buffers import Batch, Posteriors, Prepared, Tape, Work
from streamfilter.filtering.kernel import band, pace
from streamfilter.filtering.kernel.design import apply_inputs
from streamfilter.filtering.kernel.moments import report, row_moments, write_forecast_covariance
from streamfilter.filtering.kernel.predict import discretise, predict_covariance, predict_mean
from streamfilter.filtering.kernel.update import (
    adapt_forecasts,
    forecast_counts,
    forecast_values,
    log_density,
    take_counts,
    take_values,
    unwrap_values,
    wanted_moments,
    wrap_forecasts,
)
from streamfilter.filtering.row import ACCEPTED, INFINITE, LATE, OVERFLOW, Head, Layout, Scale
from streamfilter.filtering.sensors import screen
from streamfilter.filtering.statespace.system import GAUSSIAN, System
from streamfilter.filtering.timing.clock import elapse
from streamfilter.filtering.ud import copy_factors, expectation, variance
from streamfilter.jit import Floats, Part, inline, routine, unsigned_range

LARGEST = 1e100
"""A larger value is refused as an overflow even where it could be stored: the next one's error would be."""
_HEAD_SIZE = Head.size


@inline
def step(
    system: System,
    layout: Layout,
    stored: Floats,
    batch: Batch,
    k: int,
    at: float,
    work: Work,
    out: Posteriors,
    tape: Tape,
    n_augmented: int,
    n_state: int,
    full: Part,
    timed: Part,
    extras: Part,
) -> int:
    """Take in reading k, whose values are in `work`, at the time `at`, which is NaN if the clock is not used.

    Returns the status. A reading that fails leaves `stored` as it was.
    """
    row, turn = work.row, 0.0
    copy_row(row, stored, n_state)
    steps = 1.0 if Head(row, 0).step else system.timing.first_step
    if len(batch.elapsed):
        steps = batch.elapsed[k] - (1.0 - steps)
    if timed is not None and not math.isnan(at):
        steps, turn = _pass_time(system, layout, batch, k, at, work, out)
    Head(row, 0).step += 1
    _prepare(system, work, steps, turn)
    if full is not None and len(work.inputs):
        apply_inputs(system, layout, steps, work)
    factor = _predict(system, layout, work, n_augmented, n_state, steps, full)
    if full is not None:
        if extras is not None and len(tape.m):
            _tape_prediction(system, layout, work, factor, tape, k)
        hindsight = len(batch.hindsight) > 0 and batch.hindsight[k] > 0.0
        now = _time_for_alarms(batch, k, at, out)
        _update(system, layout, work, batch.y[k], steps, now, hindsight, out, k, tape, extras)
    else:
        _update_plain(system, work, n_augmented, out, k, extras)
    status = _store(layout, work, n_augmented, n_state, out.loglik[k])
    if status == ACCEPTED:
        copy_row(stored, row, n_state)
    return status


@inline
def _time_for_alarms(batch: Batch, k: int, at: float, out: Posteriors) -> float:
    """Return the time on the stream's clock, or else the reading's own, or else when it arrived."""
    now = out.t[k] if math.isnan(at) else at
    return float(batch.received[k] if math.isnan(now) and len(batch.received) else now)


@inline
def _has_value(given: Floats) -> bool:
    count = 0
    for y in given:
        count += not math.isnan(y)
    return count > 0


@inline
def copy_row(target: Floats, source: Floats, n_state: int) -> None:
    """Copy as much as both hold. The first loop unrolls where the size of the state is a constant."""
    always = _HEAD_SIZE + n_state + n_state * (n_state + 1) // 2
    for i in unsigned_range(0, always):
        target[i] = source[i]
    for i in unsigned_range(always, min(len(target), len(source))):
        target[i] = source[i]


@inline
def load_values(system: System, batch: Batch, k: int, work: Work) -> int:
    """Put reading k in `work`, and return its status so far."""
    values, large, infinite = batch.y[k], 0, 0
    for i in range(len(work.y)):
        y = work.y[i] = values[i]
        large, infinite = large + (abs(y) > LARGEST), infinite + (abs(y) == math.inf)
        work.v[i] = system.sensors.noise[i]
    if len(batch.variance):
        for i in range(len(work.y)):
            work.v[i] = work.v[i] if math.isnan(batch.variance[k, i]) else batch.variance[k, i]
    if system.sensors.family != GAUSSIAN:
        for i in range(len(work.y)):
            work.v[i] = batch.exposure[k, i] if len(batch.exposure) else 1.0
            work.v[i] = 1.0 if math.isnan(work.v[i]) else work.v[i]
            work.y[i] = work.y[i] if work.v[i] > 0.0 else np.nan
    for i in range(system.inputs.regressors):
        x = work.inputs[i] = batch.x[k, i] if len(batch.x) else np.nan
        large, infinite = large + (abs(x) > LARGEST), infinite + (abs(x) == math.inf)
    return INFINITE if infinite else OVERFLOW if large else ACCEPTED


@routine
def _pass_time(
    system: System, layout: Layout, batch: Batch, k: int, at: float, work: Work, out: Posteriors
) -> tuple[float, float]:
    """Move the clock on. Returns the steps that pass, and the further steps that the seasons turn."""
    row, turn = work.row, 0.0
    steps, late = elapse(row, layout, system.timing, not system.dynamics.continuous, at)
    if late:
        out.flags[k] |= LATE
        _allow_for_lateness(system, layout, work, late if system.dynamics.continuous else np.rint(late))
    elif len(batch.utc_offset) and layout.clock > layout.zone:
        if not math.isnan(row[layout.zone]):
            turn = (batch.utc_offset[k] - row[layout.zone]) / system.timing.interval
        row[layout.zone] = batch.utc_offset[k]
    return steps, turn


@routine
def _allow_for_lateness(system: System, layout: Layout, work: Work, late: float) -> None:
    """Add to each value's noise the mean square of how far its signal moves in `late` steps.

    A count has no noise to add to, so it is left out if the movement matters.
    """
    n_augmented, n_state, sensors = len(work.m), work.T.shape[2] - 1, system.sensors
    inputs, means, variances = system.inputs, work.keep, work.pull
    if late and inputs.lags:
        work.y[0] = np.nan
    if not late or inputs.lags:
        return
    if len(work.inputs):
        apply_inputs(system, layout, 0.0, work)
    for steps in (0.0, late):
        _prepare(system, work, steps, 0.0)
        _predict(system, layout, work, n_augmented, n_state, steps, system.robustness.learn)
        for i in range(len(work.y)):
            if math.isnan(work.y[i]):
                continue
            mean = expectation(work.m, n_augmented, system.rows, sensors.row[i])
            var = variance(work.P, n_augmented, system.rows, sensors.row[i])
            if not steps:
                means[i], variances[i] = mean, var
                continue
            moved = (mean - means[i]) ** 2 + abs(var - variances[i])
            if sensors.family == GAUSSIAN and moved < LARGEST:
                work.v[i] += moved
            elif not math.isnan(variances[i]) and not moved * (work.y[i] + 1.0) < 1.0:
                work.y[i] = np.nan


@inline
def _prepare(system: System, work: Work, steps: float, turn: float) -> None:
    """Discretise, unless the last reading took the same step."""
    prepared = Prepared(work.prepared, 0)
    if steps != prepared.steps or turn != prepared.turn:
        prepared.reachable = discretise(system.dynamics, steps, turn, work.T, work.noise, work.spans, work.a)
        prepared.steps, prepared.turn = steps, turn


@inline
def _predict(
    system: System, layout: Layout, work: Work, n_augmented: int, n_state: int, steps: float, full: Part
) -> float:
    """Set a = G m and R = G C G' / discount + W. Returns the factor that the discount gave."""
    T, P, discount, ceiling = work.T[0], work.P, system.dynamics.discount, system.dynamics.ceiling
    factor = 1.0 if discount == 1.0 else min(discount**-steps, 1e250)
    predict_mean(work.m, n_augmented, n_state, T, work.spans, work.row, layout.mean)
    copy_factors(P, work.noise[0], n_augmented)
    if full is not None and system.robustness.learn:
        pace.apply(system, layout, work.row, P)
    predict_covariance(
        P,
        n_augmented,
        n_state,
        T,
        work.spans,
        work.row,
        layout.factors,
        factor,
        ceiling,
        0.0,
        work.a,
    )
    if not Prepared(work.prepared, 0).reachable:
        _forget(work.m, P)
    return factor


@routine
def _forget(m: Floats, P: Floats) -> None:
    """Lose all that was known, over a gap that an explosive model cannot cross."""
    for j in range(len(m)):
        m[j] = 0.0
        for i in range(j + 1):
            P[j, i] = -1.0 if i == j else 0.0


@routine
def _tape_prediction(system: System, layout: Layout, work: Work, factor: float, tape: Tape, k: int) -> None:
    n_augmented, n_state = len(work.m), work.T.shape[2] - 1
    if not Prepared(work.prepared, 0).reachable:
        _forget(work.a, tape.noise[k])
        return
    for i in range(n_augmented):
        for j in range(n_state + 1):
            tape.T[k, i, j] = work.T[0, i, j]
    copy_factors(tape.noise[k], work.noise[0], n_augmented)
    if system.robustness.learn:
        pace.apply(system, layout, work.row, tape.noise[k])
    predict_covariance(
        tape.noise[k],
        n_augmented,
        n_state,
        work.T[0],
        work.spans,
        work.row,
        layout.factors,
        factor,
        system.dynamics.ceiling,
        1.0,
        work.a,
    )


@routine
def _tape_update(system: System, work: Work, tape: Tape, k: int) -> None:
    copy_factors(tape.P[k], work.P, len(work.m))
    for target, source in (
        (tape.m[k], work.m),
        (tape.weights[k], system.rows.weights),
        (tape.bias[k], system.rows.bias),
        (tape.y[k], work.y),
        (tape.v[k], work.v),
    ):
        for i in range(len(source)):
            target[i] = source[i]


@inline
def _update_plain(
    system: System, work: Work, n_augmented: int, out: Posteriors, k: int, extras: Part
) -> None:
    """Do the part of `_update` that a plain model needs."""
    if len(out.mean):
        row_moments(system, work, n_augmented, system.sensors.rows)
        _forecast(system, work, 0.0, 0.0, out, k)
        _finish_forecast(system, work, 1.0, out, k, extras)
    count, squares, log_determinant, diffuse = take_values(
        system, work, n_augmented, 0.0, 0.0, out.flags, False
    )
    out.degrees[k], out.nis[k], out.diffuse[k] = count, squares, diffuse
    out.loglik[k] = log_density(count, squares, log_determinant, 0.0, 0.0)
    if len(out.mean):
        row_moments(system, work, n_augmented, len(work.row_mean))
        report(system, work, 1.0, out, k, extras)


@inline
def _update(
    system: System,
    layout: Layout,
    work: Work,
    given: Floats,
    steps: float,
    now: float,
    hindsight: bool,
    out: Posteriors,
    k: int,
    tape: Tape,
    extras: Part,
) -> None:
    """Forecast the reading, judge it, take it in, and report. `given` has its values as they came."""
    row, sensors, n_augmented = work.row, system.sensors, len(work.m)
    reporting, guarded = len(out.mean) > 0, system.robustness.gate > 0.0
    alpha, beta = 0.0, 0.0
    if system.scale_discount:
        prior = Scale(row, layout.scale)
        alpha, beta = prior.alpha * system.scale_discount, prior.beta * system.scale_discount
    verdicts = out.verdicts[k] if guarded else out.flags[:0]

    if guarded:
        screen.note_values(system, layout, work, verdicts, now)
    if extras is not None and sensors.period:
        unwrap_values(system, work)
    if reporting:
        wanted_moments(system, layout, work, given, out.brief[k], system.sensors.rows)
        _forecast(system, work, alpha, beta, out, k)
        if extras is not None and sensors.family != GAUSSIAN:
            forecast_counts(system, layout, work, out.forecast_mean[k], out.forecast_var[k], out.z[k])
        if sensors.adaptive:
            adapt_forecasts(system, layout, work, steps, out, k)
        _finish_forecast(system, work, _variance_factor(alpha, beta), out, k, extras)
        if extras is not None and sensors.period:
            wrap_forecasts(system, out.forecast_mean[k])
    if guarded:
        screen.screen(
            system, layout, work, out, k, tape.noise[k] if len(tape.m) else work.noise[2], hindsight
        )

    if extras is not None and sensors.family != GAUSSIAN:
        scores = out.z[k] if reporting else work.spare[:0]
        count, squares, loglik, diffuse = take_counts(system, layout, work, scores, verdicts)
    else:
        count, squares, log_determinant, diffuse = take_values(
            system, work, n_augmented, alpha, beta, verdicts, guarded
        )
        loglik = log_density(count, squares, log_determinant, alpha, beta)
    out.degrees[k], out.loglik[k], out.diffuse[k] = count, loglik, diffuse
    out.nis[k] = squares / _variance_factor(alpha, beta)

    if system.scale_discount:
        scale = Scale(row, layout.scale)
        if count:
            scale.alpha, scale.beta = alpha + count / 2.0, max(beta + squares / 2.0, 1e-200)
        alpha, beta = out.scale[k, 0], out.scale[k, 1] = scale.alpha, scale.beta
    factor = screen.conclude(system, layout, work, out, k) if guarded else 1.0
    if system.robustness.learn:
        pace.learn(system, layout, work, out.z[k])
    if sensors.adaptive:
        out.variance_factor[k] = factor
    if reporting:
        wanted_moments(system, layout, work, given, out.brief[k], len(work.row_mean))
        report(system, work, factor * _variance_factor(alpha, beta), out, k, extras)
    if len(out.band):
        band.report(system, layout, work, out, k, not steps or _has_value(given))
    if extras is not None and len(tape.m):
        _tape_update(system, work, tape, k)


@inline
def _forecast(system: System, work: Work, alpha: float, beta: float, out: Posteriors, k: int) -> None:
    mean, var = out.forecast_mean[k], out.forecast_var[k]
    forecast_values(system, work, alpha, beta, _variance_factor(alpha, beta), mean, var, out.z[k])


@inline
def _finish_forecast(system: System, work: Work, scale: float, out: Posteriors, k: int, extras: Part) -> None:
    mean, innovation = out.forecast_mean[k], out.innovation[k]
    for i in range(len(mean)):
        innovation[i] = work.y[i] - mean[i]
    if extras is not None and len(out.cov):
        write_forecast_covariance(system, work, scale, mean, out.forecast_var[k], out.forecast_cov[k])


@inline
def _variance_factor(alpha: float, beta: float) -> float:
    """Return what turns an unscaled variance into the Student-t's. α is 0 when the scale is known."""
    return 1.0 if alpha == 0.0 else beta / (alpha - 1.0) if alpha > 1.0 else np.nan


@inline
def _store(layout: Layout, work: Work, n_augmented: int, n_state: int, loglik: float) -> int:
    """Keep the state's part of the posterior, which is the last block of the factors."""
    row, m, P, at, first = work.row, work.m, work.P, layout.factors, n_augmented - n_state
    finite = abs(loglik) < math.inf
    for j in range(n_state):
        mean = row[np.uint64(layout.mean + j)] = m[np.uint64(first + j)]
        finite &= abs(mean) < math.inf
        for i in range(j + 1):
            factor = row[np.uint64(at + i)] = P[np.uint64(first + j), np.uint64(first + i)]
            finite &= abs(factor) < math.inf
        at += j + 1
    return ACCEPTED if finite else OVERFLOW
