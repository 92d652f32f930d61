"""The system equation: from a stream's stored state to the prior for its next reading."""

import math

import numpy as np

from streamfilter.filtering.statespace.system import Dynamics
from streamfilter.filtering.ud import SMALL, copy_factors, flush_cancellation, rank_one_update
from streamfilter.jit import Floats, Ints, inline, routine

HUGE = 1e250
"""A variance that grows past this, unobserved, becomes diffuse rather than overflow."""
TRACE = 1e-100


@inline
def _span(spans: Ints, i: int, n_augmented: int, n_state: int) -> tuple[int, int]:
    return (0, n_state) if n_augmented <= SMALL else (max(spans[i, 0], 0), spans[i, 1])


@inline
def predict_covariance(
    P: Floats,
    n_augmented: int,
    n_state: int,
    T: Floats,
    spans: Ints,
    row: Floats,
    at: int,
    factor: float,
    ceiling: float,
    less: float,
    a: Floats,
) -> None:
    """Add (factor - less)·T C T' to P, for the factored C packed at row[at:]."""
    for j in range(n_state):
        d = row[at + j]
        weight = d * (factor - less) if d * factor <= ceiling else max(d, ceiling) - d * less
        u = row[at:]
        for i in range(n_augmented):
            total = T[i, j]
            first, stop = _span(spans, i, n_augmented, n_state)
            if first < j:
                size, k = abs(total), first
                while k < min(stop, j):  # Most spans are one or two long, and a range would be unrolled.
                    term = T[i, np.uint64(k)] * u[np.uint64(k)]
                    total, size, k = total + term, size + abs(term), k + 1
                total = flush_cancellation(total, size)
            a[i] = total
        if not abs(weight) < HUGE:
            weight = -1.0
            _drop_traces(a, n_augmented)
        rank_one_update(P, n_augmented, a, weight)
        at += j + 1


@routine
def _drop_traces(a: Floats, size: int) -> None:
    """Zero the entries that a direction's long growth has made negligible, before it becomes diffuse.

    A value that saw such an entry would seem to fix the direction, with an absurd gain.
    """
    largest = 0.0
    for i in range(size):
        largest = max(largest, abs(a[i]))
    for i in range(size):
        a[i] = a[i] if abs(a[i]) > TRACE * largest else 0.0


@inline
def predict_mean(
    m: Floats, n_augmented: int, n_state: int, T: Floats, spans: Ints, row: Floats, at: int
) -> None:
    """Set m = T (state, 1), for the state's mean at row[at:]."""
    for i in range(n_augmented):
        total = T[i, n_state]
        first, stop = _span(spans, i, n_augmented, n_state)
        for k in range(first, stop):
            total += T[i, k] * row[np.uint64(at + k)]
        m[i] = total


@routine
def discretise(
    dynamics: Dynamics, steps: float, turn: float, T: Floats, noise: Floats, spans: Ints, a: Floats
) -> bool:
    """Put the transition and the noise of `steps` steps in T[0] and noise[0]. False if they overflow.

    The seasons move on by `turn` more steps, as they must when local time changes.
    """
    n_augmented, n_state = T.shape[1], T.shape[2] - 1
    _copy(T[0], noise[0], dynamics.T, dynamics.noise)
    if steps == 0.0:
        _stand_still(T[0], noise[0], dynamics.noise, a)
    elif dynamics.continuous:
        _continuous_transition(dynamics, steps, T[0], noise[0])
    else:
        _repeat(int(steps) - 1, T, noise, a)
    _turn_cycles(dynamics, steps + turn, T[0])
    finite = True
    for i in range(n_augmented):
        first, last = n_state, 0
        for k in range(n_state):
            if T[0, i, k] != 0.0:
                first, last = min(first, k), k + 1
                finite &= abs(T[0, i, k]) < 1e100
        spans[i, 0], spans[i, 1] = first, last
    return finite


@routine
def _copy(T: Floats, noise: Floats, source_T: Floats, source_noise: Floats) -> None:
    for i in range(T.shape[0]):
        for k in range(T.shape[1]):
            T[i, k] = source_T[i, k]
    copy_factors(noise, source_noise, len(noise))


@routine
def _stand_still(T: Floats, noise: Floats, one_step: Floats, a: Floats) -> None:
    """Keep the state as it is, and draw afresh the variables that last one step."""
    n_augmented, n_state = T.shape[0], T.shape[1] - 1
    for j in range(n_augmented - n_state, n_augmented):
        for k in range(n_state + 1):
            T[j, k] = 1.0 if k == j - (n_augmented - n_state) else 0.0
        for i in range(j + 1):
            a[i] = one_step[j, i]
            noise[j, i] = 0.0
        rank_one_update(noise, n_augmented - n_state, a, one_step[j, j])


@routine
def _continuous_transition(dynamics: Dynamics, steps: float, T: Floats, noise: Floats) -> None:
    """Discretise in closed form, for any real number of steps Δ.

    Random walks and cycles gather Δ times their noise, and a mean-reverting walk its share of the long-run
    variance. A trend gathers, with b = (Δ/2 + lead, 1),

        Δ·slope_variance·b b' + Δ·(level_variance + slope_variance·Δ²/12)·e1 e1'

    A damped slope is an Ornstein-Uhlenbeck process, and the level is its integral.
    """
    n_augmented, n_state = T.shape[0], T.shape[1] - 1
    first = n_augmented - n_state
    for j in range(n_state):
        rate = dynamics.mean_reversion[j]
        if rate:
            T[first + j, j] = math.exp(-rate * steps)
            noise[first + j, first + j] *= math.expm1(-2.0 * rate * steps) / math.expm1(-2.0 * rate)
        else:
            noise[first + j, first + j] *= steps
    for k in range(len(dynamics.trends)):
        j = dynamics.trends[k]
        i = first + j
        level_variance, slope_variance = dynamics.trend_noise[k, 0], dynamics.trend_noise[k, 1]
        decay = dynamics.trend_noise[k, 3]
        if decay > 0.0:
            x = decay * steps
            excess = x**3 / 12.0 * (1.0 - x * x / 10.0) if x < 0.01 else x - 2.0 * math.tanh(x / 2.0)
            T[i, j + 1], T[i + 1, j + 1] = -math.expm1(-x) / decay, math.exp(-x)
            noise[i, i] = steps * level_variance + slope_variance * excess / decay**3
            noise[i + 1, i] = math.tanh(x / 2.0) / decay
            noise[i + 1, i + 1] = -slope_variance * math.expm1(-2.0 * x) / (2.0 * decay)
            continue
        T[i, j + 1] = steps
        noise[i, i] = steps * (level_variance + slope_variance * steps * steps / 12.0)
        noise[i + 1, i] = steps / 2.0 + dynamics.trend_noise[k, 2]
        noise[i + 1, i + 1] = steps * slope_variance


@routine
def _turn_cycles(dynamics: Dynamics, steps: float, T: Floats) -> None:
    first = T.shape[0] - (T.shape[1] - 1)
    for k in range(len(dynamics.cycles)):
        j = dynamics.cycles[k]
        i = first + j
        angle = 2.0 * math.pi * (dynamics.frequencies[k] * steps % 1.0)
        cosine, sine = flush_cancellation(math.cos(angle), 1.0), flush_cancellation(math.sin(angle), 1.0)
        T[i, j], T[i, j + 1], T[i + 1, j], T[i + 1, j + 1] = cosine, sine, -sine, cosine


@routine
def _repeat(times: int, T: Floats, noise: Floats, a: Floats) -> None:
    """Put `times` more steps before the one in slot 0, by repeated squaring in slot 1."""
    _copy(T[1], noise[1], T[0], noise[0])
    while times > 0:
        if times & 1:
            _prepend(T[0], noise[0], T[1], noise[1], T[2], noise[2], a)
        times >>= 1
        if times > 0:
            _prepend(T[1], noise[1], T[1], noise[1], T[2], noise[2], a)


@routine
def _prepend(
    T: Floats, noise: Floats, T0: Floats, noise0: Floats, new_T: Floats, new_noise: Floats, a: Floats
) -> None:
    """Make (T, noise) the step (T0, noise0) followed by itself."""
    n_augmented, n_state = T.shape[0], T.shape[1] - 1
    first = n_augmented - n_state
    copy_factors(new_noise, noise, n_augmented)
    for j in range(n_state + 1):
        for i in range(n_augmented):
            new_T[i, j] = T[i, n_state] if j == n_state else 0.0
            for k in range(n_state):
                new_T[i, j] += T[i, k] * T0[first + k, j]
    for j in range(n_state):
        for i in range(n_augmented):
            a[i] = T[i, j]
            for k in range(j):
                a[i] += T[i, k] * noise0[first + j, first + k]
        rank_one_update(new_noise, n_augmented, a, noise0[first + j, first + j])
    _copy(T, noise, new_T, new_noise)
