"""The moments that a posterior reports, from the variables' mean `m` and factored covariance `P`.

An output's own noise u is not among the variables. If its sensor was observed, with measurement noise v,
then given the variables the output is pulled towards the value by the share of u in the sensor's noise:

    keep = v / (v + gain²·Var u)
    mean = h'm + (gain·Var u·keep / v)·(y - h_sensor'm)          var = keep²·h'C h + keep·Var u
"""

import math

import numpy as np

from streamfilter.filtering.buffers import Posteriors, Work
from streamfilter.filtering.statespace.system import GAUSSIAN, POISSON, Sensors, System
from streamfilter.filtering.ud import SparseRows, expectation, loading, variance
from streamfilter.jit import Floats, Ints, Part, inline, routine


@inline
def row_moments(system: System, work: Work, n_augmented: int, count: int) -> None:
    """Put the mean and variance of the first `count` rows in `work`."""
    m, P, rows, mean, var = work.m, work.P, system.rows, work.row_mean, work.row_var
    # Given the literal, the compiler unrolls the sums in time to do several rows at once.
    if n_augmented == 2:
        _each_row(m, P, 2, rows, count, mean, var)
    else:
        _each_row(m, P, n_augmented, rows, count, mean, var)


@inline
def _each_row(
    m: Floats, P: Floats, n_augmented: int, rows: SparseRows, count: int, mean: Floats, var: Floats
) -> None:
    for row in range(count):
        mean[row], var[row] = expectation(m, n_augmented, rows, row), variance(P, n_augmented, rows, row)


@inline
def wrap(angle: float, sensors: Sensors) -> float:
    """Move an angle by whole turns into the range that is reported."""
    return sensors.origin + (angle - sensors.origin) % sensors.period


@inline
def nearest(value: float, to: float, period: float) -> float:
    """Move an angle by whole turns to within half a turn of another. Other values stay as they are."""
    return value - period * np.rint((value - to) / period) if period and not math.isnan(to) else value


@inline
def _pulls(sensors: Sensors, work: Work) -> None:
    """Find for each sensor how much of its own noise an output keeps, and its residual over its noise."""
    for i in range(len(work.y)):
        work.pull[i] = work.row_mean[np.uint64(sensors.row[i])]
    for i in range(len(work.y)):
        y, v = work.y[i], work.v[i]
        inverse = 1.0 / (v + sensors.signal_variance[i])
        pull = (y - work.pull[i]) * inverse
        work.keep[i], work.pull[i] = (1.0, 0.0) if math.isnan(y) else (v * inverse, pull)


@inline
def report(system: System, work: Work, scale: float, out: Posteriors, k: int, extras: Part) -> None:
    """Write the outputs' moments from those of the rows, with variances multiplied by `scale`."""
    outputs, means, variances = system.outputs, out.mean[k], out.var[k]
    _pulls(system.sensors, work)
    for output in range(len(outputs.row)):
        row, i, signal_variance = (
            np.uint64(outputs.row[output]),
            outputs.sensor[output],
            outputs.signal_variance[output],
        )
        mean, keep = work.row_mean[row], 1.0
        if i >= 0:
            mean += outputs.gain[output] * signal_variance * work.pull[np.uint64(i)]
            keep = work.keep[np.uint64(i)]
        unscaled = keep * (keep * work.row_var[row] + signal_variance)
        means[output], variances[output] = np.nan if math.isnan(unscaled) else mean, unscaled * scale
    for output in outputs.angles:
        means[output] = wrap(means[output], system.sensors)
    if extras is not None and len(out.cov):
        _write_output_covariance(system, work, scale, out.var[k], out.cov[k])


@routine
def _write_output_covariance(system: System, work: Work, scale: float, var: Floats, cov: Floats) -> None:
    keep = work.spare
    _covariance(work.P, system.rows, system.outputs.row, scale, var, keep, cov)
    for i in range(len(var)):
        keep[i] = work.keep[system.outputs.sensor[i]] if system.outputs.sensor[i] >= 0 else 1.0
    _rescale(cov, keep)


@routine
def write_forecast_covariance(
    system: System, work: Work, scale: float, mean: Floats, var: Floats, cov: Floats
) -> None:
    family, slope = system.sensors.family, work.spare
    _covariance(work.P, system.rows, system.sensors.row, scale, var, slope, cov)
    if family == GAUSSIAN:
        for i in range(len(var)):
            slope[i] = math.sqrt(work.factor[i])
        _rescale(cov, slope)
        return
    # From the signals' covariance to the counts': exact for Poisson, to first order for binomial.
    for i in range(len(var)):
        slope[i] = mean[i] if family == POISSON else mean[i] * (1.0 - mean[i] / work.v[i])
        for j in range(len(var)):
            cov[i, j] = math.expm1(cov[i, j]) if family == POISSON and i != j else cov[i, j]
    _rescale(cov, slope)


@routine
def _covariance(
    P: Floats, rows: SparseRows, chosen: Ints, scale: float, var: Floats, f: Floats, cov: Floats
) -> None:
    """Write the covariance of the `chosen` rows, with `var` on the diagonal, and NaN wherever that is NaN."""
    for i in range(len(var)):
        for k in range(len(var)):
            cov[i, k] = np.nan if math.isnan(var[i] + var[k]) else 0.0
    for j in range(len(P)):
        for i in range(len(var)):
            f[i] = loading(P, len(P), j, rows, chosen[i])
        for i in range(len(var)):
            for k in range(len(var)):
                cov[i, k] += P[j, j] * scale * (f[i] * f[k])
    for i in range(len(var)):
        cov[i, i] = var[i]


@routine
def _rescale(cov: Floats, by: Floats) -> None:
    for i in range(len(cov)):
        for k in range(len(cov)):
            if i != k:
                cov[i, k] *= by[i] * by[k]
