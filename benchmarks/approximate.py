"""Counts and nonlinear sensors, through the Python API, one long series on each side."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.processes import best_rate
from benchmarks.report import BenchmarkError, Row, faster
from benchmarks.rig import Rig
from streamfilter import Filter
from streamfilter.jit import Floats

_DISCOUNT = 0.98
_MOTION = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])


def counts(rig: Rig) -> Iterator[Row]:
    """Poisson counts with a trend, against PyBATS."""
    from pybats.dglm import pois_dglm

    y = np.random.default_rng(0).poisson(np.exp(3 + 0.5 * np.sin(np.arange(5000) / 200))).astype(float)
    m0, C0 = np.array([3.0, 0.0]), np.diag([0.1, 1e-3])
    model: dict[str, Any] = {
        "F": [[1, 0]],
        "G": [[1, 1], [0, 1]],
        "m0": m0,
        "C0": C0,
        "prior_at": "first_reading",
    }

    def ours() -> tuple[Floats, Floats]:
        state = Filter("dlm", family="poisson", discount=_DISCOUNT, **model).run(y[:, None]).state
        return state.mean, state.var

    def pybats() -> Floats:
        peer, means = pois_dglm(m0, C0, ntrend=2, deltrend=_DISCOUNT), []
        for count in y:
            peer.update(count)
            means.append(peer.m[:, 0])
        return np.array(means)

    # PyBATS puts a gamma prior on the rate where streamfilter keeps the normal one on its logarithm.
    _check("PyBATS", *ours(), pybats(), deviations=0.25)
    rates = [best_rate(side, len(y), 0.2 if rig.quick else 1.5) for side in (ours, pybats)]
    yield faster("Poisson counts, against PyBATS", rates[0], rates[1])


def _move(state: Floats, steps: float = 1.0) -> Floats:
    return _MOTION @ state


def _range_and_bearing(state: Floats) -> list[float]:
    return [math.hypot(state[0], state[2]), math.atan2(state[2], state[0])]


def nonlinear(rig: Rig) -> Iterator[Row]:
    """Range-and-bearing tracking, against filterpy's unscented filter."""
    from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter

    V, W, m0, C0 = np.diag([1.0, 1e-4]), np.diag([0.01, 1e-3] * 2), np.array([500.0, 1, 0, 0]), np.eye(4)
    path = [np.array([500 + step, 0, 300 * math.sin(step / 300), 0]) for step in range(1, 2001)]
    y = np.random.default_rng(0).normal(list(map(_range_and_bearing, path)), np.sqrt(np.diag(V)))

    def ours() -> tuple[Floats, Floats]:
        state = Filter("nonlinear", f=_move, h=_range_and_bearing, V=V, W=W, m0=m0, C0=C0).run(y).state
        return state.mean, state.var

    def filterpy() -> Floats:
        peer = UnscentedKalmanFilter(4, 2, 1.0, _range_and_bearing, _move, JulierSigmaPoints(4))
        peer.x, peer.P, peer.Q, peer.R, means = m0, C0, W, V, []
        for reading in y:
            peer.predict()
            peer.update(reading)
            means.append(peer.x)
        return np.array(means)

    # The two take different square roots of the covariance, so their sigma points differ.
    _check("filterpy", *ours(), filterpy(), deviations=0.01)
    rates = [best_rate(side, len(y), 0.2 if rig.quick else 1.5) for side in (ours, filterpy)]
    yield faster("Range and bearing, against filterpy's unscented filter", rates[0], rates[1])


def _check(name: str, mean: Floats, var: Floats, theirs: Floats, deviations: float) -> None:
    apart = np.max(np.abs(mean - theirs) / np.sqrt(var))
    if not apart <= deviations:
        raise BenchmarkError(f"{name}'s state is {apart:.2g} posterior standard deviations from ours")
