"""The observation equation: forecast a reading, and take its values in one at a time."""

import math

import numpy as np

from streamfilter.filtering.buffers import Posteriors, Work
from streamfilter.filtering.kernel import counts
from streamfilter.filtering.kernel.collapse import collapse
from streamfilter.filtering.kernel.moments import nearest, wrap
from streamfilter.filtering.kernel.special import student_score
from streamfilter.filtering.row import FINE, OUTLIER, Head, Layout
from streamfilter.filtering.sensors import adaptive
from streamfilter.filtering.sensors.habits import habits
from streamfilter.filtering.statespace.system import System
from streamfilter.filtering.ud import bierman_update, expectation, variance
from streamfilter.jit import Bytes, Floats, inline, routine

LOG_2PI = math.log(2.0 * math.pi)


@inline
def standardise(error: float, Q: float, alpha: float, beta: float) -> float:
    """Turn an innovation into a standard normal score. α is 0 when the scale is known."""
    if not Q > 0.0:
        return np.nan
    if alpha == 0.0:
        return error / math.sqrt(Q)
    return student_score(error / math.sqrt(Q * beta / alpha), 2.0 * alpha)


@inline
def forecast_values(
    system: System, work: Work, alpha: float, beta: float, scale: float, mean: Floats, var: Floats, z: Floats
) -> None:
    sensors = system.sensors
    for i in range(len(mean)):
        row = np.uint64(sensors.row[i])
        mean[i], var[i] = work.row_mean[row], work.row_var[row]
    for i in range(len(mean)):
        f, Q = mean[i], var[i] + sensors.signal_variance[i] + work.v[i]
        error = work.y[i] - f
        mean[i], var[i] = np.nan if math.isnan(Q) else f, Q * scale
        z[i] = np.nan if math.isnan(error) else standardise(error, Q, alpha, beta)


@routine
def wanted_moments(system: System, layout: Layout, work: Work, given: Floats, brief: int, count: int) -> None:
    """Do what `row_moments` does. If `brief`, leave NaN all that a row of output does not depend on."""
    outputs, rows, var, size = system.outputs, system.rows, work.row_var, len(work.m)
    forecasting = count == system.sensors.rows
    for row in range(count):
        work.row_mean[row], var[row] = np.nan, np.nan if brief else 0.0
    for i in range(len(given) if brief else 0):
        if not math.isnan(given[i]) or len(given) == 1:
            var[system.sensors.row[i]] = var[outputs.row[outputs.first_noiseless + i]] = 0.0
        elif forecasting and system.sensors.adaptive:
            own, resolution = adaptive.part(work.row, layout, i), habits(work.row, layout, i).resolution
            if adaptive.depends_on_variance(own, work.v[i], resolution):
                var[system.sensors.row[i]] = 0.0
    if outputs.group >= 0:
        var[outputs.row[outputs.group]] = 0.0
    for row in range(count):
        if var[row] == 0.0:
            work.row_mean[row] = expectation(work.m, size, rows, row)
            var[row] = variance(work.P, size, rows, row)


@routine
def adapt_forecasts(
    system: System, layout: Layout, work: Work, steps: float, out: Posteriors, k: int
) -> None:
    """Rescale each forecast's variance to its sensor's recent errors, and set its bounds."""
    memory = adaptive.memory_after(steps)
    for i in range(len(work.y)):
        own, resolution = adaptive.part(work.row, layout, i), habits(work.row, layout, i).resolution
        work.factor[i] = adaptive.factor(own, out.forecast_var[k, i], resolution, memory)
        out.forecast_var[k, i] *= work.factor[i]
        out.z[k, i] /= math.sqrt(work.factor[i])
        out.half_width[k, i] = adaptive.half_width(own, out.forecast_var[k, i])


@routine
def unwrap_values(system: System, work: Work) -> None:
    """Move each angle by whole turns to beside its forecast, or at the start to beside the first angle."""
    sensors, first = system.sensors, np.nan
    for i in range(len(work.y)):
        known = not math.isnan(variance(work.P, len(work.m), system.rows, sensors.row[i]))
        centre = expectation(work.m, len(work.m), system.rows, sensors.row[i]) if known else first
        work.y[i] = nearest(work.y[i], centre, sensors.period)
        first = work.y[i] if math.isnan(first) else first


@routine
def wrap_forecasts(system: System, mean: Floats) -> None:
    for i in range(len(mean)):
        mean[i] = wrap(mean[i], system.sensors)


@routine
def forecast_counts(system: System, layout: Layout, work: Work, mean: Floats, var: Floats, z: Floats) -> None:
    """Forecast counts. `work.v` holds each one's exposure or trials until it is taken in."""
    sensors = system.sensors
    for i in range(len(mean)):
        f, q = work.row_mean[sensors.row[i]], work.row_var[sensors.row[i]] + sensors.signal_variance[i]
        mean[i], var[i] = counts.moments(sensors.family, work.v[i], f, q)
        z[i] = np.nan
        if not math.isnan(work.y[i]):
            u = counts.uniform(work.row[layout.seed], Head(work.row, 0).step, i)
            z[i] = counts.residual(sensors.family, work.y[i], work.v[i], f, q, u)


@inline
def take_values(
    system: System, work: Work, n_augmented: int, alpha: float, beta: float, verdicts: Bytes, gated: bool
) -> tuple[int, float, float, bool]:
    """Condition on the reading. Returns how many values had a proper forecast, their e'Q⁻¹e and log|Q|,
    and whether any value had none."""
    sensors, rows, m, P = system.sensors, system.rows, work.m, work.P
    if len(system.whitened.scale):
        count, squares, log_determinant = _take_collapsed(system, work, n_augmented)
        if count >= 0:
            return count, squares, log_determinant, False
    count, squares, log_determinant, determinant, diffuse = 0, 0.0, 0.0, 1.0, False
    for turn in range(len(work.order)):
        i = work.order[turn] if gated else turn
        if math.isnan(work.y[i]):
            continue
        row, noise = sensors.row[i], sensors.signal_variance[i] + work.v[i]
        error = work.y[i] - expectation(m, n_augmented, rows, row)
        if gated:
            z = standardise(
                error, (variance(P, n_augmented, rows, row) + noise) * work.factor[i], alpha, beta
            )
            if _rejects(work, i, z, verdicts):
                continue
        Q = bierman_update(m, P, n_augmented, rows, row, error, noise, work.a)
        Q *= work.factor[i] if gated else 1.0
        diffuse |= Q < 0.0
        if Q > 0.0 or math.isnan(Q):
            count += 1
            squares += error * error / Q
            determinant *= Q
            if not 1e-50 < determinant < 1e50:
                log_determinant += math.log(determinant)
                determinant = 1.0
    return count, squares, log_determinant + math.log(determinant), diffuse


@inline
def _take_collapsed(system: System, work: Work, n_augmented: int) -> tuple[int, float, float]:
    """Do what `take_values` does, for many values at once. A count of -1 means that nothing was done."""
    triangle, left, shift = work.triangle, work.left, work.shift
    for j in range(n_augmented):
        shift[j] = 0.0
        if work.P[j, j] < 0.0:
            return -1, 0.0, 0.0
    count, squares, log_determinant = collapse(
        system.whitened, system.sensors.noise, work.y, work.v, work.m, work.columns, triangle, left
    )
    for j in range(n_augmented if count > 0 else 0):
        if left[j]:
            error = -expectation(shift, n_augmented, triangle, j)
            Q = bierman_update(shift, work.P, n_augmented, triangle, j, error, 1.0 / left[j], work.a)
            squares += error * error / Q
            log_determinant += math.log(Q) + math.log(left[j])
    for j in range(n_augmented):
        work.m[j] += shift[j]
    return count, squares, log_determinant


@routine
def take_counts(
    system: System, layout: Layout, work: Work, scores: Floats, verdicts: Bytes
) -> tuple[int, float, float, bool]:
    """Do what `take_values` does, but return the squared residuals and the log-probability.

    `scores` has each count's residual against the forecast, or is empty if residuals are not wanted.
    """
    sensors, rows, m, P = system.sensors, system.rows, work.m, work.P
    count, squares, loglik, diffuse = 0, 0.0, 0.0, False
    for i in work.order:
        if math.isnan(work.y[i]):
            continue
        row, z = sensors.row[i], 0.0
        f, q = expectation(m, len(P), rows, row), variance(P, len(P), rows, row) + sensors.signal_variance[i]
        if len(scores) and f == work.row_mean[row] and q == work.row_var[row] + sensors.signal_variance[i]:
            z = scores[i]
        elif len(scores):
            u = counts.uniform(work.row[layout.seed], Head(work.row, 0).step, i)
            z = counts.residual(sensors.family, work.y[i], work.v[i], f, q, u)
        if system.robustness.gate and _rejects(work, i, z, verdicts):
            continue
        work.y[i], work.v[i], logp = counts.pseudo_observation(sensors.family, work.y[i], work.v[i], f, q)
        bierman_update(m, P, len(P), rows, row, work.y[i] - f, sensors.signal_variance[i] + work.v[i], work.a)
        if math.isnan(q):
            diffuse = True
        else:
            count, squares, loglik = count + 1, squares + z * z, loglik + logp
    return count, squares, loglik, diffuse


@inline
def _rejects(work: Work, i: int, z: float, verdicts: Bytes) -> bool:
    if abs(z) > work.gate[i]:
        verdicts[i], work.y[i] = OUTLIER if verdicts[i] == FINE else verdicts[i], np.nan
        return True
    return False


@inline
def log_density(count: int, squares: float, log_determinant: float, alpha: float, beta: float) -> float:
    """Return the reading's log density: normal, or Student's with 2α degrees of freedom."""
    half = count / 2.0
    base = -half * LOG_2PI - log_determinant / 2.0
    if alpha == 0.0:
        return base - squares / 2.0
    base += math.lgamma(alpha + half) - math.lgamma(alpha) - half * math.log(beta)
    return base - (alpha + half) * math.log1p(squares / (2.0 * beta))
