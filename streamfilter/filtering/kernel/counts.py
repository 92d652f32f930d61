"""Poisson and binomial values, turned into Gaussian ones that have the same effect on the filter.

The signal η is the log rate or the log odds, with prior N(f, q). Its posterior mean and variance are
found by quadrature, and the filter is given the Gaussian value that leads to those two moments.
"""

import math

import numpy as np

from streamfilter.filtering.kernel.special import betainc, gammainc, gammaincc, normal_score, psi
from streamfilter.filtering.rates import Z95
from streamfilter.filtering.statespace.system import POISSON
from streamfilter.filtering.timing.fingerprints import mix
from streamfilter.jit import routine

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS /= _WEIGHTS.sum()
_DEPTH = 18.0
"""A density is followed until its logarithm has fallen by this much."""


@routine
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@routine
def _cumulant(family: int, eta: float) -> tuple[float, float, float]:
    """Return b(η) and its two derivatives, where a count y in `size` has log-likelihood y·η - size·b(η)."""
    if family == POISSON:
        rate = math.exp(min(eta, 600.0))
        return rate, rate, rate
    p = 1.0 / (1.0 + math.exp(-eta))
    return _softplus(eta), p, p / (1.0 + math.exp(eta))


@routine
def _trigamma(x: float) -> float:
    total = 0.0
    while x < 8.0:
        total += 1.0 / (x * x)
        x += 1.0
    u = 1.0 / (x * x)
    return total + 1.0 / x + u / 2.0 + u / x * (1 / 6 - u * (1 / 30 - u * (1 / 42 - u / 30)))


@routine
def jeffreys_moments(family: int, y: float, size: float) -> tuple[float, float]:
    """Return the mean and variance of η given this count and nothing else, under Jeffreys' prior."""
    if family == POISSON:
        return psi(y + 0.5, 0) - math.log(size), _trigamma(y + 0.5)
    return psi(y + 0.5, 0) - psi(size - y + 0.5, 0), _trigamma(y + 0.5) + _trigamma(size - y + 0.5)


@routine
def _mode(family: int, y: float, size: float, f: float, q: float) -> tuple[float, float]:
    """Find the posterior's mode and its variance there, by Newton's method with bounded steps."""
    guess, spread = jeffreys_moments(family, y, size)
    eta, curvature = (f * spread + guess * q) / (spread + q), 1.0 / q
    for _ in range(200):
        _, mean, variance = _cumulant(family, eta)
        curvature = size * variance + 1.0 / q
        change = (y - size * mean - (eta - f) / q) / curvature
        limit = max(1.0, 0.5 * abs(eta)) if change * eta > 0.0 and (family != POISSON or eta < 0.0) else 1.0
        eta += max(-limit, min(limit, change))
        if change * change * curvature < 1e-10:
            break
    return eta, 1.0 / curvature


@routine
def pseudo_observation(family: int, y: float, size: float, f: float, q: float) -> tuple[float, float, float]:
    """Find the Gaussian value and noise variance that stand in for a count, and its log-probability."""
    if math.isnan(q):
        value, noise = jeffreys_moments(family, y, size)
        return value, noise, np.nan
    constant = -math.lgamma(y + 1.0)
    constant += y * math.log(size) if family == POISSON else math.lgamma(size + 1) - math.lgamma(size - y + 1)
    if q == 0.0:
        return f, 1.0, constant + y * f - size * _cumulant(family, f)[0]

    # The trapezoid rule converges faster than any power for a smooth density, however skewed.
    mode, variance = _mode(family, y, size, f, q)
    peak = _cumulant(family, mode)[0]
    spacing = max(min(0.8 * math.sqrt(variance), 0.5), math.sqrt(variance) / 200.0)
    mass, first, second = 1.0, 0.0, 0.0
    for direction in (-spacing, spacing):
        for k in range(1, 20_000):
            d = k * direction
            fall = size * (_cumulant(family, mode + d)[0] - peak) - y * d + d * (mode - f + d / 2.0) / q
            if not fall < _DEPTH:
                break
            density = math.exp(-fall)
            mass += density
            first += density * d
            second += density * d * d
    offset = first / mass
    variance = second / mass - offset * offset
    logp = constant + y * mode - size * peak - (mode - f) ** 2 / (2.0 * q)
    logp += math.log(mass * spacing / math.sqrt(2.0 * math.pi * q))

    # Where a count says next to nothing, the loss of variance is below the quadrature's error: take it
    # from the likelihood's curvature instead.
    information = 1.0 / variance - 1.0 / q
    if information * q < 1e-4:
        information = max(size * _cumulant(family, mode)[2], 1e-12 / q)
    return f + (mode + offset - f) * (1.0 + 1.0 / (information * q)), 1.0 / information, logp


@routine
def moments(family: int, size: float, f: float, q: float) -> tuple[float, float]:
    """Return the forecast mean and variance of the count itself."""
    if family == POISSON:
        q = min(q, 2.0 * Z95 * math.sqrt(q))  # Keeps the mean under the upper bound, as `rates` does.
        mean = size * math.exp(f + q / 2.0)
        variance = mean + mean * mean * math.expm1(min(q, 300.0))
        return (mean, variance) if variance < math.inf else (np.nan, np.nan)
    p, square = 0.0, 0.0
    for k in range(len(_NODES)):
        value = _cumulant(family, f + math.sqrt(q) * _NODES[k])[1]
        p += _WEIGHTS[k] * value
        square += _WEIGHTS[k] * value * value
    return size * p, size * (p - square) + size * size * max(square - p * p, 0.0)


@routine
def _tail_given(family: int, y: float, size: float, eta: float, lower: bool) -> float:
    """Return P(Y < y) if `lower`, else P(Y ≥ y), when η is known."""
    if family == POISSON:
        mean = size * _cumulant(family, eta)[1]
        return gammaincc(y, mean, 0) if lower else gammainc(y, mean, 0)
    if lower:
        return betainc(size + 1.0 - y, y, _cumulant(family, -eta)[1], 0)
    return betainc(y, size + 1.0 - y, _cumulant(family, eta)[1], 0)


@routine
def _tails(family: int, y: float, size: float, f: float, q: float) -> tuple[float, float]:
    """Return P(Y < y) and P(Y ≥ y).

    Y < y just when η falls short of a threshold that is the log of a gamma variable (Poisson) or the
    log odds of a beta variable (binomial). The integral runs over the narrower of η and that threshold.
    """
    if y <= 0.0:
        return 0.0, 1.0
    if family != POISSON and y > size:
        return 1.0, 0.0
    total = size if family == POISSON else size + 1.0
    variance = 1.0 / y if family == POISSON else 1.0 / y + 1.0 / (total - y)
    if q < variance:
        lower, tail = size * _cumulant(family, f)[1] > y, 0.0  # The smaller tail keeps its digits.
        for k in range(len(_NODES)):
            tail += _WEIGHTS[k] * _tail_given(family, y, size, f + math.sqrt(q) * _NODES[k], lower)
        return (tail, 1.0 - tail) if lower else (1.0 - tail, tail)
    below, above = 0.0, 0.0
    mode = math.log(y / size) if family == POISSON else math.log(y / (total - y))
    peak, spacing = _cumulant(family, mode)[0], 0.6 * math.sqrt(variance)
    for direction in (-1, 1):
        for k in range(max(direction, 0), 1000):
            d = k * direction * spacing
            fall = total * (_cumulant(family, mode + d)[0] - peak) - y * d
            if not fall < _DEPTH:
                break
            distance = (mode + d - f) / math.sqrt(2.0 * q)
            below += math.exp(-fall) * math.erfc(-distance)
            above += math.exp(-fall) * math.erfc(distance)
    return below / (below + above), above / (below + above)


@routine
def residual(family: int, y: float, size: float, f: float, q: float, u: float) -> float:
    """Return the randomised quantile residual (Dunn and Smyth, 1996): N(0, 1) when `u` is uniform."""
    if math.isnan(q):
        return np.nan
    below, from_here = _tails(family, y, size, f, q)
    to_here, above = _tails(family, y + 1.0, size, f, q)
    return normal_score(below + u * (to_here - below), from_here + u * (above - from_here))


@routine
def uniform(seed: float, step: float, sensor: int) -> float:
    """Return a number in (0, 1) that looks random and is the same in every run."""
    x = (np.uint64(seed) << np.uint64(32)) + np.uint64(sensor)
    for salt in (np.uint64(1), np.uint64(step)):
        x = mix(x + salt * np.uint64(0x9E3779B97F4A7C15))
    return (float(x >> np.uint64(12)) + 0.5) / 2.0**52
