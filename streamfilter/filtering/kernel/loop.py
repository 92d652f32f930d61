"""The filter: one compiled call advances a batch of readings over a bank of streams."""

import math
from typing import Any

import numpy as np

from streamfilter.filtering.buffers import Batch, Posteriors, Tape, Work
from streamfilter.filtering.kernel import robust
from streamfilter.filtering.kernel.clock import keep_time
from streamfilter.filtering.kernel.moments import report, row_moments, write_forecast_covariance
from streamfilter.filtering.kernel.predict import discretise, predict_covariance, predict_mean
from streamfilter.filtering.kernel.regressors import apply_inputs
from streamfilter.filtering.kernel.update import (
    forecast_counts,
    forecast_values,
    log_density,
    screen,
    take_counts,
    take_values,
)
from streamfilter.filtering.row import (
    ACCEPTED,
    FINE,
    FLAGS,
    INFINITE,
    OVERFLOW,
    SHIFT,
    STEP,
    TIME,
    Layout,
)
from streamfilter.filtering.statespace.system import GAUSSIAN, Robustness, Sensors, System
from streamfilter.filtering.ud import copy_factors
from streamfilter.jit import Floats, inline, kernel, routine

LARGEST = 1e100
"""A larger value is refused as an overflow even where it could be stored: the next one's error would be."""


@kernel
def advance(
    system: System, layout: Layout, bank: Floats, batch: Batch, work: Work, out: Posteriors, tape: Tape
) -> None:
    """Take each reading in order. One that fails gets a status and leaves its stream as it was."""
    n_augmented, n_state = len(work.m), work.T.shape[2] - 1
    one: Any = np.int64(1)  # Not a literal, for which numba would compile every callee again.
    plain = system.sensors.family == GAUSSIAN and not system.robustness.gate and not system.scale_discount
    # One body, which the compiler copies for the commonest models: with their sizes and options
    # constant, its loops unroll and its branches go, and it runs twice as fast.
    if plain and n_augmented == 1:
        _advance(_as_plain(system), layout, bank, batch, work, out, tape, one, one)
    elif plain and n_augmented == n_state == 2:
        _advance(_as_plain(system), layout, bank, batch, work, out, tape, 2 * one, 2 * one)
    else:
        _advance(system, layout, bank, batch, work, out, tape, n_augmented, n_state)


@inline
def _as_plain(system: System) -> System:
    dynamics, rows, own, whitened, outputs, inputs, timing, rules, _ = system
    sensors = Sensors(own.row, own.signal_variance, own.noise, own.rows, np.int64(GAUSSIAN))  # type: ignore[arg-type]
    no_rules = Robustness(0.0, rules.patience, rules.repeats, rules.peers, rules.owners, rules.reset_level)
    return System(dynamics, rows, sensors, whitened, outputs, inputs, timing, no_rules, 0.0)


@inline
def _advance(
    system: System,
    layout: Layout,
    bank: Floats,
    batch: Batch,
    work: Work,
    out: Posteriors,
    tape: Tape,
    n_augmented: int,
    n_state: int,
) -> None:
    row, prepared, reachable = work.row, np.nan, True
    for k in range(len(batch.slots)):
        stored = bank[batch.slots[k]]
        _copy_row(row, stored, n_state)
        status = _load_values(system, batch, k, work)
        flags, steps = 0, 1.0 if row[STEP] else system.timing.first_step
        if len(batch.elapsed):
            steps = batch.elapsed[k] - (1.0 - steps)
        elif system.timing.interval and status == ACCEPTED:
            status, flags, steps = keep_time(
                row, layout, system.timing, not system.dynamics.continuous, batch.t[k]
            )
        if status == ACCEPTED:
            row[STEP] += 1.0
            if steps != prepared:
                reachable = discretise(system.dynamics, steps, work.T, work.noise, work.spans, work.a)
                prepared = steps
            if len(work.inputs):
                apply_inputs(system, layout, steps, work)
            _predict(system, layout, work, n_augmented, n_state, steps, reachable, tape, k)
            flags |= _update(system, layout, work, n_augmented, out, k, tape)
            status = _store(layout, work, n_augmented, n_state, out.loglik[k])
        out.status[k], out.flags[k], out.step[k] = status, flags, row[STEP]
        if status != ACCEPTED:
            continue
        row[TIME], row[FLAGS] = batch.t[k] if len(batch.t) else np.nan, flags
        _copy_row(stored, row, n_state)
        if len(out.states):
            _copy_row(out.states[k], row, n_state)


@inline
def _copy_row(target: Floats, source: Floats, n_state: int) -> None:
    always = FLAGS + 1 + n_state + n_state * (n_state + 1) // 2
    for i in range(always):
        target[i] = source[i]
    for i in range(always, min(len(target), len(source))):
        target[i] = source[i]


@inline
def _load_values(system: System, batch: Batch, k: int, work: Work) -> int:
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
            work.y[i] = work.y[i] if work.v[i] > 0.0 else np.nan
    for i in range(system.inputs.regressors):
        x = work.inputs[i] = batch.x[k, i] if len(batch.x) else np.nan
        large, infinite = large + (abs(x) > LARGEST), infinite + (abs(x) == math.inf)
    return INFINITE if infinite else OVERFLOW if large else ACCEPTED


@inline
def _predict(
    system: System,
    layout: Layout,
    work: Work,
    n_augmented: int,
    n_state: int,
    steps: float,
    reachable: bool,
    tape: Tape,
    k: int,
) -> None:
    """a = G m,  R = G C G' / discount + W"""
    T, discount = work.T[0], system.dynamics.discount
    factor = 1.0 if discount == 1.0 else min(discount**-steps, 1e250)
    predict_mean(work.m, n_augmented, n_state, T, work.spans, work.row, layout.mean)
    copy_factors(work.P, work.noise[0], n_augmented)
    predict_covariance(work.P, n_augmented, n_state, T, work.spans, work.row, layout.factors, factor, work.a)
    if not reachable:
        _forget(work.m, work.P)
    if len(tape.m):
        _tape_prediction(layout, work, factor, reachable, tape, k)


@routine
def _forget(m: Floats, P: Floats) -> None:
    """Over a gap that an explosive model cannot cross, all that was known is lost."""
    for j in range(len(m)):
        m[j] = 0.0
        for i in range(j + 1):
            P[j, i] = -1.0 if i == j else 0.0


@routine
def _tape_prediction(layout: Layout, work: Work, factor: float, reachable: bool, tape: Tape, k: int) -> None:
    n_augmented, n_state = len(work.m), work.T.shape[2] - 1
    if not reachable:
        _forget(work.a, tape.noise[k])
        return
    for i in range(n_augmented):
        for j in range(n_state + 1):
            tape.T[k, i, j] = work.T[0, i, j]
    copy_factors(tape.noise[k], work.noise[0], n_augmented)
    predict_covariance(
        tape.noise[k],
        n_augmented,
        n_state,
        work.T[0],
        work.spans,
        work.row,
        layout.factors,
        factor - 1.0,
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
def _update(
    system: System, layout: Layout, work: Work, n_augmented: int, out: Posteriors, k: int, tape: Tape
) -> int:
    """Forecast the reading, take it in, and report. Returns the flags that this adds."""
    row, reporting, guarded = work.row, len(out.mean) > 0, system.robustness.gate > 0.0
    alpha, beta, flags = 0.0, 0.0, 0
    if system.scale_discount:
        alpha, beta = row[layout.scale] * system.scale_discount, row[layout.scale + 1] * system.scale_discount
    verdicts = out.verdicts[k if guarded else 0]

    if reporting:
        _forecast(system, layout, work, n_augmented, alpha, beta, out, k)
    if guarded:
        added = tape.noise[k] if len(tape.m) else work.noise[2]
        mean, var = out.forecast_mean[k], out.forecast_var[k]
        flags = SHIFT * screen(system, layout, work, mean, var, out.z[k], verdicts, added)

    if system.sensors.family == GAUSSIAN:
        count, squares, log_determinant, diffuse = take_values(
            system, layout, work, n_augmented, alpha, beta, verdicts
        )
        loglik = log_density(count, squares, log_determinant, alpha, beta)
    else:
        scores = out.z[k] if reporting else work.spare[:0]
        count, squares, loglik, diffuse = take_counts(system, layout, work, scores, verdicts)
    out.degrees[k], out.loglik[k], out.diffuse[k] = count, loglik, diffuse
    out.nis[k] = squares / _variance_factor(alpha, beta)

    if system.scale_discount:
        if count:
            row[layout.scale], row[layout.scale + 1] = alpha + count / 2.0, max(beta + squares / 2.0, 1e-200)
        alpha, beta = out.scale[k, 0], out.scale[k, 1] = row[layout.scale], row[layout.scale + 1]
    if guarded:
        robust.record(row[layout.health :], row[STEP], verdicts)
        if system.inputs.lags and verdicts[0] != FINE:
            row[layout.lags] = np.nan
    if reporting:
        report(system, work, n_augmented, _variance_factor(alpha, beta), out, k)
    if len(tape.m):
        _tape_update(system, work, tape, k)
    return flags


@inline
def _forecast(
    system: System,
    layout: Layout,
    work: Work,
    n_augmented: int,
    alpha: float,
    beta: float,
    out: Posteriors,
    k: int,
) -> None:
    sensors, scale = system.sensors, _variance_factor(alpha, beta)
    mean, var, z = out.forecast_mean[k], out.forecast_var[k], out.z[k]
    row_moments(work.m, work.P, n_augmented, system.rows, sensors.rows, work.row_mean, work.row_var)
    if sensors.family == GAUSSIAN:
        forecast_values(system, work, alpha, beta, scale, mean, var, z)
    else:
        forecast_counts(system, layout, work, mean, var, z)
    innovation = out.innovation[k]
    for i in range(len(mean)):
        innovation[i] = work.y[i] - mean[i]
    if len(out.cov):
        write_forecast_covariance(system, work, scale, mean, var, out.forecast_cov[k])


@inline
def _variance_factor(alpha: float, beta: float) -> float:
    """From an unscaled variance to the Student-t's. α is 0 when the scale is known."""
    return 1.0 if alpha == 0.0 else beta / (alpha - 1.0) if alpha > 1.0 else np.nan


@inline
def _store(layout: Layout, work: Work, n_augmented: int, n_state: int, check: float) -> int:
    """Keep the state's part of the posterior, which is the last block of the factors."""
    at, first = layout.factors, n_augmented - n_state
    check *= 0.0
    for j in range(n_state):
        work.row[layout.mean + j] = work.m[first + j]
        check += work.m[first + j] * 0.0
        for i in range(j + 1):
            work.row[at + i] = work.P[first + j, first + i]
            check += work.P[first + j, first + i] * 0.0
        at += j + 1
    return ACCEPTED if check == 0.0 else OVERFLOW  # Zero times anything that is not finite is NaN.
