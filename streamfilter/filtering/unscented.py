"""Nonlinear models, as the one filter run on matrices that are fitted afresh at each step.

The unscented transform of a function amounts to a straight line through its values at the sigma points,
plus noise for what the line misses. With those as the step's G and F, and that noise added to W and V,
the Kalman step is the unscented one. For r states the 2r + 1 points are m and m ± √((r + κ) d_j) u_j.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from streamfilter.filtering.buffers import NO_VECTOR, Batch, Posteriors, Tape
from streamfilter.filtering.kernel.loop import place_in_time
from streamfilter.filtering.row import ACCEPTED, FAILED, LATE, REPEAT, TOO_LATE, Head, Layout
from streamfilter.filtering.runner import Runner, Tapes
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.filtering.statespace.spec import Functions
from streamfilter.filtering.statespace.system import Timing
from streamfilter.filtering.timing.clock import elapse
from streamfilter.filtering.ud import copy_factors, rank_one_update
from streamfilter.jit import Floats, kernel, routine

_FIRST, _ONE = np.zeros(1, dtype=np.int64), np.ones(1)
HALF_TURN = 0.99 * math.pi


class FunctionFailed(Exception):
    pass


class UnscentedRunner(Runner):
    """The model's last n variables before the state are the noise of h's line."""

    def __init__(self, model: Canonical, layout: Layout, functions: Functions) -> None:
        super().__init__(model, layout)
        system, r, n = self.system, len(model.m0), len(model.system.sensors.row)
        self._timing, self._functions = system.timing, functions
        dynamics = system.dynamics._replace(T=system.dynamics.T.copy(), noise=system.dynamics.noise.copy())
        rows = system.rows
        self.system = system._replace(dynamics=dynamics, timing=Timing(0.0, 0.0, 1.0))
        self._W = dynamics.noise[-r:, -r:].copy()
        self._rows = np.stack([system.sensors.row, system.outputs.row[model.blocks["signal"]]])
        self._positions = rows.starts[self._rows + 1, None] + np.arange(-r, 0)
        self._angles = np.isin(np.arange(n), functions.angles)
        self._state_angles = np.isin(np.arange(r), functions.state_angles)
        self._lines = functools.lru_cache(maxsize=max(16, 200_000 // (n + r) ** 2))(self._linearise)

    def run(self, rows: Floats, batch: Batch, out: Posteriors, tapes: Tapes | None) -> list[str]:
        tape, problems = self._tape(len(batch.slots), tapes), []
        for k, slot in enumerate(batch.slots.tolist()):
            here = slice(k, k + 1)
            row = rows[slot : slot + 1, : self.layout.extra].copy()
            try:
                own_tape = tape if tapes is None else Tape._make(part[here] for part in tape)
                self._step(row, batch.take(here), out.take(here), own_tape)
            except FunctionFailed as error:
                out.status[k] = FAILED
                problems.append(str(error))
            if out.status[k] in (ACCEPTED, TOO_LATE):
                rows[slot, : self.layout.extra] = row[0]
        return problems

    def _step(self, row: Floats, batch: Batch, out: Posteriors, tape: Tape) -> None:
        timing = self._timing
        steps = 1.0 if Head(row[0], 0).step else timing.first_step
        if len(batch.elapsed):
            steps += batch.elapsed[0] - 1.0
            while steps > 1 and not timing.interval:
                self._linear_step(row, batch, out, tape, 1.0)
                steps -= 1
        elif timing.interval:
            out.status[0], steps, late = _keep_time(row[0], self.layout, timing, batch, out)
            # f cannot be run backwards, so a value from an earlier step is left out.
            y = np.full_like(batch.y, np.nan) if late >= 0.5 or out.flags[0] & REPEAT else batch.y
            batch = batch._replace(t=out.t.copy(), y=y, fold=NO_VECTOR)
            if out.status[0] == TOO_LATE and len(out.states):
                out.states[0] = row[0]
        if out.status[0] == ACCEPTED:
            self._linear_step(row, batch, out, tape, steps)
        if out.status[0] == ACCEPTED and not len(batch.elapsed):
            # A state at which f or h fails would fail every later reading: refuse the one that leads there.
            self._lines(self._state(row), 1.0)

    def _state(self, row: Floats) -> bytes:
        return row[0, self.layout.mean : self.layout.scale].tobytes()

    def _linear_step(self, row: Floats, batch: Batch, out: Posteriors, tape: Tape, steps: float) -> None:
        G, W, F, V, forecast = self._lines(self._state(row), steps)
        dynamics, rows, r = self.system.dynamics, self.system.rows, len(G)
        dynamics.T[-r:], dynamics.noise[-r:, -r:] = G, W
        dynamics.noise[-r - len(V) : -r, -r - len(V) : -r] = V
        rows.weights[self._positions], rows.bias[self._rows] = F[:, :r], F[:, r]
        self._work.prepared[:] = np.nan
        y = batch.y.copy()
        _unwrap(y, forecast, self._angles)
        self._call(row, batch._replace(slots=_FIRST, y=y, elapsed=_ONE), out, tape)

    def _linearise(self, state: bytes, steps: float) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Return G and F, each with a column of constants; the factored noise of each; and the forecast."""
        r, n, kappa = len(self._W), len(self._angles), self._functions.kappa
        m, P, points = np.empty(r), np.zeros((r, r)), np.empty((2 * r + 1, r))
        _unpack(np.frombuffer(state), m, P, kappa, self._state_angles, points)
        G, W, F, V = np.eye(r, r + 1), np.zeros((r, r)), np.empty((n, r + 1)), np.zeros((n, n))
        if steps:
            values = _evaluate("f", lambda x: self._functions.f(x, steps), points, r)
            _predict(values, self._state_angles, kappa, self._W, steps, m, P, G, W, points, np.empty((2, r)))
        values, room = _evaluate("h", self._functions.h, points, n), np.empty((2, n))
        _observe(values, self._angles, kappa, m, P, F, V, room)
        return G, W, F, V, room[0]


def _evaluate(name: str, function: Callable[[Floats], object], points: Floats, size: int) -> Floats:
    try:
        with np.errstate(all="ignore"):
            values = np.array([function(point) for point in points.copy()], dtype=float)
    except Exception as error:
        raise FunctionFailed(f"{name} raised {type(error).__name__}: {error}") from error
    if values.size != len(points) * size:
        raise FunctionFailed(f"{name} returned {values.size // len(points)} values, expected {size}")
    if not np.isfinite(values).all():
        raise FunctionFailed(f"{name} returned NaN or infinity near the state {points[0].tolist()}")
    return values.reshape(len(points), size)


@kernel
def _keep_time(
    row: Floats, layout: Layout, timing: Timing, batch: Batch, out: Posteriors
) -> tuple[int, float, float]:
    """Move the clock to a batch's one reading. Returns its status, the steps passed and its lateness."""
    status, at = place_in_time(row, layout, timing, batch, out, 0)
    steps, late = elapse(row, layout, timing, False, at) if status == ACCEPTED else (0.0, 0.0)
    out.flags[0] |= LATE if late else 0
    return status, steps, late


@kernel
def _unpack(state: Floats, m: Floats, P: Floats, kappa: float, angles: np.ndarray, points: Floats) -> None:
    at = len(m)
    for j in range(len(m)):
        m[j] = state[j]
        for i in range(j + 1):
            P[j, i] = state[at + i]
        at += j + 1
    _place_points(m, P, kappa, angles, points)


@routine
def _place_points(m: Floats, P: Floats, kappa: float, angles: np.ndarray, points: Floats) -> None:
    """Write the sigma points. Where they would reach round a circle, narrow P until they do not."""
    r = len(m)
    for j in range(r):
        points[0, j] = m[j]
        for i in range(j + 1):
            if angles[i] and (P[j, i] or i == j):
                P[j, j] = min(P[j, j], (HALF_TURN / (P[j, i] if i < j else 1.0)) ** 2 / (r + kappa))
        reach = math.sqrt((r + kappa) * P[j, j])
        for i in range(r):
            step = reach * (P[j, i] if i < j else 1.0 if i == j else 0.0)
            points[1 + j, i], points[1 + r + j, i] = m[i] + step, m[i] - step


@kernel
def _unwrap(values: Floats, centre: Floats, angles: np.ndarray) -> None:
    """Move each angle by whole turns to within half a turn of the centre's."""
    for k in range(len(values)):
        for i in range(len(angles)):
            if angles[i]:
                values[k, i] -= 2.0 * math.pi * np.rint((values[k, i] - centre[i]) / (2.0 * math.pi))


@kernel
def _observe(
    values: Floats,
    angles: np.ndarray,
    kappa: float,
    m: Floats,
    P: Floats,
    line: Floats,
    noise: Floats,
    room: Floats,
) -> None:
    """Fit `line` to the values at the sigma points of (m, P), and add what it misses to `noise`.
    The values' mean is left in room[0]."""
    r, size, mean, a = len(m), len(line), room[0], room[1]
    _unwrap(values, values[0], angles)
    for i in range(size):
        bend = 0.0
        for k in range(1, 1 + 2 * r):
            bend += (values[k, i] - values[0, i]) / (2.0 * (r + kappa))
        line[i, r] = mean[i] = values[0, i] + bend
        for j in range(r):
            reach = math.sqrt((r + kappa) * P[j, j])
            line[i, j] = (values[1 + j, i] - values[1 + r + j, i]) / (2.0 * reach) if reach > 0.0 else 0.0
            for k in range(j):
                line[i, j] -= line[i, k] * P[j, k]
            line[i, r] -= line[i, j] * m[j]
    for j in range(r + 1):
        for i in range(size):
            a[i] = (values[j, i] + values[r + j if j else 0, i]) / 2.0 - mean[i]
        rank_one_update(noise, size, a, (1.0 if j else kappa) / (r + kappa))


@kernel
def _predict(
    values: Floats,
    angles: np.ndarray,
    kappa: float,
    one_step: Floats,
    steps: float,
    m: Floats,
    P: Floats,
    G: Floats,
    W: Floats,
    points: Floats,
    room: Floats,
) -> None:
    """Fit G and W to f's values, and move m, P and the sigma points on to the prediction."""
    r, a = len(m), room[1]
    copy_factors(W, one_step, r)
    for j in range(r):
        W[j, j] *= steps
    _observe(values, angles, kappa, m, P, G, W, room)
    copy_factors(P, W, r)
    for j in range(r):
        m[j] = room[0, j]
        for i in range(r):
            a[i] = (values[1 + j, i] - values[1 + r + j, i]) / 2.0
        rank_one_update(P, r, a, 1.0 / (r + kappa))
    _place_points(m, P, kappa, angles, points)
