"""The filter alone, on a `hierarchical` model in which every sensor has its own weights and noise."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.processes import best_rate
from benchmarks.report import BenchmarkError, Rate, Row, faster, smaller
from benchmarks.rig import Rig
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch
from streamfilter.jit import Floats
from streamfilter.models import Model

_TARGETS = {1: 3, 8: 3, 64: 3, 512: 100}
_G, _W = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.01, 1e-4])
_M0, _C0 = np.zeros(2), np.eye(2)
_STREAMS = 1000
_BATCH_VALUES = 20_000

Moments = tuple[Floats, ...]
"""Means and variances of the state, the signal and the forecast, then the innovations."""


class Problem(NamedTuple):
    F: Floats
    V1: Floats
    V2: Floats
    y: Floats
    """(steps, sensors)"""

    def bank(self) -> Bank:
        table = {"kind": "hierarchical", "F2": self.F, "V1": self.V1, "V2": self.V2, "G": _G, "W": _W}
        model = Model("", table | {"m0": _M0, "C0": _C0, "prior_at": "first_reading"})
        return Bank(model.canonical, _STREAMS)

    def expected(self) -> Moments:
        bank = self.bank()
        out, blocks = bank.advance(Batch(np.zeros(len(self.y), dtype=np.int64), self.y)), bank.model.blocks
        own = [part[:, blocks[name]] for name in ("state", "signal") for part in (out.mean, out.var)]
        return *own, out.forecast_mean, out.forecast_var, out.innovation

    def complete(self, y: Floats, m: Floats, C: Floats) -> Moments:
        """The rest of the posterior from a peer's filtered states, in whole-array steps. Time is axis -2."""
        F, noise, C = self.F, self.V1 + self.V2, C.reshape(*m.shape[:-1], 4)
        pairs = (F[:, :, None] * F[:, None, :]).reshape(-1, 4).T
        a, R = np.roll(m, 1, -2) @ _G.T, np.roll(C, 1, -2) @ np.kron(_G, _G).T + _W.ravel()
        a[..., 0, :], R[..., 0, :] = _M0, _C0.ravel()
        shared, forecast, keep, gaps = m @ F.T, a @ F.T, self.V1 / noise, np.isnan(y)
        if gaps.any():
            keep, seen = np.where(gaps, 1.0, keep), np.where(gaps, 0.0, y)
        else:
            seen = y
        signal = (seen + keep * (shared - seen), keep * (keep * (C @ pairs) + self.V2))
        return m, C[..., ::3], *signal, forecast, R @ pairs + noise, y - forecast


class Side(NamedTuple):
    name: str
    readings: int
    run: Callable[[], Moments]


def kernel(rig: Rig) -> Iterator[Row]:
    """The filter alone, against the faster of statsmodels and simdkalman."""
    seconds, costs = 0.1 if rig.quick else 1.0, {}
    for missing, feed in ((0.0, "no gaps"), (0.02, "2% missing")):
        for sensors, target in _TARGETS.items():
            problem = _problem(sensors, missing)
            ours, (theirs, name) = _streamfilter(problem, 2 * seconds), _fastest(problem, seconds)
            costs[sensors] = 1e6 / ours.per_second
            title = f"Filter alone, {sensors} sensor{'s' * (sensors > 1)}, {feed}, against {name}"
            yield faster(title, ours, theirs, target if missing or sensors <= 8 else None)
    yield smaller("Filter alone, time for 512 sensors, against 64", costs[512], costs[64], "µs", 8.8)


def _problem(sensors: int, missing: float) -> Problem:
    random = np.random.default_rng(sensors)
    steps = {1: 20_000, 8: 10_000, 64: 2000, 512: 40 if missing else 1000}[sensors]
    F = np.column_stack([random.uniform(0.5, 1.5, sensors), random.normal(0, 1, sensors)])
    V1, V2 = random.uniform(0.1, 0.5, (2, sensors))
    y = random.normal(np.outer(np.sin(np.arange(steps) / 50), F[:, 0]), np.sqrt(V1 + V2))
    y[random.random(y.shape) < missing] = np.nan
    return Problem(F, V1, V2, y)


def _batch(problem: Problem) -> Batch:
    """Such as the daemon makes, with about 2 MB of posteriors, spread over many streams."""
    order = np.arange(min(_BATCH_VALUES // len(problem.F), 4096))
    return Batch(order % _STREAMS, problem.y[order % len(problem.y)])


def _streamfilter(problem: Problem, seconds: float) -> Rate:
    bank, batch = problem.bank(), _batch(problem)
    return best_rate(lambda: bank.advance(batch), len(batch.y), seconds)


def _fastest(problem: Problem, seconds: float) -> tuple[Rate, str]:
    expected, rates = problem.expected(), []
    for side in (*_statsmodels(problem), *_simdkalman(problem)):
        for found, wanted in zip(side.run(), expected, strict=True):
            if not np.allclose(found, wanted[: len(found)], rtol=1e-5, atol=1e-5, equal_nan=True):
                raise BenchmarkError(f"{side.name} disagrees at {len(problem.F)} sensors")
        rates.append((best_rate(side.run, side.readings, seconds), side.name))
    return max(rates)


def _statsmodels(problem: Problem) -> Iterator[Side]:
    """Each method on one long series, set up beforehand, storing only the filtered state and likelihood.

    Its shortcut is left on: while there are no gaps, it may stop updating variances that have settled.
    """
    from statsmodels.tsa.statespace import kalman_filter as kf

    sensors = len(problem.F)
    methods = {"conventional": kf.FILTER_CONVENTIONAL, "univariate": kf.FILTER_UNIVARIATE}
    if sensors > 2:
        methods |= {f"collapsed {name}": method | kf.FILTER_COLLAPSED for name, method in methods.items()}
    for name, method in methods.items():
        model = kf.KalmanFilter(sensors, 2, filter_method=method)
        model.bind(problem.y.copy())
        model["design"], model["obs_cov"] = problem.F, np.diag(problem.V1 + problem.V2)
        model["transition"], model["selection"], model["state_cov"] = _G, np.eye(2), _W
        model.initialize_known(_M0, _C0)
        model.set_conserve_memory(kf.MEMORY_CONSERVE & ~(kf.MEMORY_NO_FILTERED | kf.MEMORY_NO_LIKELIHOOD))

        def run(model: Any = model) -> Moments:
            out = model._filter()  # `filter` would add a copy of every array.
            return problem.complete(
                problem.y, np.asarray(out.filtered_state).T, np.asarray(out.filtered_state_cov).T
            )

        yield Side(f"statsmodels ({name})", len(problem.y), run)


def _simdkalman(problem: Problem) -> Iterator[Side]:
    """Many short series at once. It cannot use a reading that is partly missing."""
    import simdkalman

    sensors = len(problem.F)
    if sensors > 1 and np.isnan(problem.y).any():
        return
    streams, steps = {1: (1000, 50), 8: (1000, 10), 64: (50, 10), 512: (2, 3)}[sensors]
    model = simdkalman.KalmanFilter(_G, _W, problem.F, np.diag(problem.V1 + problem.V2))
    y = np.tile(problem.y[:steps], (streams, 1, 1))

    def run() -> Moments:
        states = model.compute(
            y, 0, _M0, _C0, smoothed=False, filtered=True, observations=False
        ).filtered.states
        return tuple(part[0] for part in problem.complete(y, states.mean, states.cov))

    yield Side("simdkalman", streams * steps, run)
