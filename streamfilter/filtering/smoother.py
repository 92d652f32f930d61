"""Smoothing: each step's posterior given all of a stream's readings.

A backward information filter sums up the later readings as at most one pseudo-observation for each state,
and the forward filter's own update takes those in. This inverts no covariance, so it holds for singular
and diffuse ones. The pseudo-observations are factored like a covariance: row j of `J`
says that Σ_i J[j, i]·state_i, with J[j, j] read as 1, is J[j, 0], with precision J[j, j]. A negative
precision is an infinite one.
"""

import numpy as np

from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch, Posteriors, Tape, Work
from streamfilter.filtering.kernel.moments import report, row_moments
from streamfilter.filtering.kernel.predict import HUGE
from streamfilter.filtering.row import ACCEPTED, OUTLIER, RESTORED, SHIFT, TOO_LATE, Clock
from streamfilter.filtering.runner import Tapes
from streamfilter.filtering.statespace.reduce import Canonical
from streamfilter.filtering.statespace.system import System
from streamfilter.filtering.ud import (
    SparseRows,
    bierman_update,
    copy_factors,
    expectation,
    flush_cancellation,
    rank_one_update,
)
from streamfilter.jit import Bytes, Floats, Ints, kernel, routine

TAPE_BYTES = 64 << 20
"""The steps are recorded a stretch at a time, by filtering again from a saved state."""


def smooth(
    bank: Bank, batch: Batch, *, cov: bool = False, variants: dict[int, Canonical] | None = None
) -> Posteriors:
    """Advance the bank as `Bank.advance` does, but report the outputs given all of the batch."""
    if bank.model.system.timing.reorder and (np.diff(batch.t) < 0).any():
        order = np.argsort(batch.t, kind="stable")
        return smooth(bank, batch.take(order), cov=cov).take(np.argsort(order))
    before = bank.rows[:, : bank.layout.extra].copy()
    out = bank.advance(batch, cov=cov, states=True, variants=variants)
    if (out.flags & SHIFT).any() and (hindsight := _starts_of_shifts(batch, out)).any():
        bank.rows[:, : bank.layout.extra], batch = before, batch._replace(hindsight=hindsight)
        out = bank.advance(batch, cov=cov, states=True, variants=variants)
    # A reading that is too late changes the stream's view of its clock, so it is filtered again too.
    for reading_index in _by_stream(batch, np.isin(out.status, (ACCEPTED, TOO_LATE))):
        part, start = out.take(reading_index), before[batch.slots[reading_index[0]]]
        own = (
            {i: variants[k] for i, k in enumerate(reading_index.tolist()) if k in variants}
            if variants
            else {}
        )
        _smooth_stream(bank, start, batch.take(reading_index), part, own)
        out.mean[reading_index], out.var[reading_index] = part.mean, part.var
        if cov:
            out.cov[reading_index] = part.cov
    return out


def _by_stream(batch: Batch, chosen: np.ndarray) -> list[Ints]:
    """Split the chosen readings' indices by stream."""
    index = np.flatnonzero(chosen)
    index = index[np.argsort(batch.slots[index], kind="stable")]
    return np.split(index, np.flatnonzero(np.diff(batch.slots[index])) + 1) if len(index) else []


def _starts_of_shifts(batch: Batch, out: Posteriors) -> Floats:
    """Mark the first of each run of outliers that ended in a shift: they were right all along."""
    starts = np.zeros(len(batch.slots))
    rejected = ((out.verdicts == OUTLIER) | np.isnan(batch.y)).all(axis=1)
    for index in _by_stream(batch, (out.status == ACCEPTED) & ~np.isnan(batch.y).all(axis=1)):
        for shift in np.flatnonzero(out.flags[index] & SHIFT).tolist():
            first, moved = shift, np.nansum(out.innovation[index[shift]])
            while (
                first
                and rejected[index[first - 1]]
                and np.nansum(out.innovation[index[first - 1]]) * moved > 0
            ):
                first -= 1
            starts[index[first]] = first < shift
    return starts


def _smooth_stream(
    bank: Bank, start: Floats, batch: Batch, out: Posteriors, variants: dict[int, Canonical]
) -> None:
    n_state, size = len(bank.model.m0), len(batch.slots)
    batch = batch._replace(slots=np.zeros(size, dtype=np.int64))
    kept, scales = _surviving_steps(bank, out), _scales(bank.model.system, out)
    J = np.zeros((1 + n_state, 1 + n_state))
    stretch = max(1, TAPE_BYTES // sum(part.nbytes for part in Tape.empty(bank.model.system, 1)))
    for first in reversed(range(0, size, stretch)):
        stop = min(first + stretch, size)
        tapes: Tapes = []
        own = {k - first: model for k, model in variants.items() if first <= k < stop}
        fork = bank.fork((out.states[first - 1] if first else start)[None])
        fork.advance(batch.take(slice(first, stop)), moments=False, tapes=tapes, variants=own)
        for system, tape in reversed(tapes):
            piece, n_augmented = slice(stop - len(tape.m), stop), tape.m.shape[1]
            later = SparseRows(
                np.array([0, n_augmented]), np.arange(n_augmented), np.zeros(n_augmented), np.zeros(1)
            )
            room = (
                Work.empty(system, bank.layout),
                later,
                np.zeros((1 + n_state + n_augmented,) * 2),
                np.zeros(1 + n_state + n_augmented),
            )
            _backward_pass(system, tape, kept[piece], scales[piece], J, out.take(piece), *room)
            stop = piece.start


def _surviving_steps(bank: Bank, out: Posteriors) -> Bytes:
    """Mark the readings that the final state descends from: not those whose leap in time was taken back."""
    kept: Bytes = (out.status == ACCEPTED).astype(np.uint8)
    layout = bank.layout
    for k in reversed(np.flatnonzero(out.notes & RESTORED)):
        if kept[k] and k > 0:
            resumed = Clock(out.states[k - 1], layout.backup + layout.clock - layout.mean).latest
            earlier = np.flatnonzero(Clock.column(out.states[:k], layout.clock, "latest") == resumed)
            kept[earlier[-1] + 1 if len(earlier) else 0 : k] = 0
    return kept


def _scales(system: System, out: Posteriors) -> Floats:
    """Return the factor on each step's variances. For `scale` that is β / (α - 1) given all the readings,
    and a drifting scale is averaged backwards at its discount."""
    if not system.scale_discount:
        return out.variance_factor if system.sensors.adaptive else np.ones(len(out.step))
    for k in np.flatnonzero(out.status).tolist():
        out.scale[k] = out.scale[k - 1]
    alpha, precision = out.scale[:, 0].copy(), out.scale[:, 0] / out.scale[:, 1]
    for k in range(len(alpha) - 2, -1, -1):
        for series in (alpha, precision):
            series[k] += system.scale_discount * (series[k + 1] - series[k])
    return alpha / precision / np.where(alpha > 1, alpha - 1, np.nan)


@kernel
def _backward_pass(
    system: System,
    tape: Tape,
    kept: Bytes,
    scales: Floats,
    J: Floats,
    out: Posteriors,
    work: Work,
    later: SparseRows,
    joint: Floats,
    a: Floats,
) -> None:
    n_augmented, n_state, rows = len(work.m), len(J) - 1, system.rows
    for k in range(len(tape.m) - 1, -1, -1):
        if not kept[k]:
            continue
        copy_factors(work.P, tape.P[k], n_augmented)
        for target, source in (
            (work.m, tape.m[k]),
            (rows.weights, tape.weights[k]),
            (rows.bias, tape.bias[k]),
            (work.y, tape.y[k]),
            (work.v, tape.v[k]),
        ):
            for i in range(len(source)):
                target[i] = source[i]

        # The joint information is about (1, the previous state, this step's independent noises).
        for j in range(1 + n_state + n_augmented):
            for i in range(j + 1):
                joint[j, i] = 0.0
        for j in range(n_augmented):
            joint[1 + n_state + j, 1 + n_state + j] = (
                1.0 / tape.noise[k, j, j] if tape.noise[k, j, j] > 0.0 else 0.0
            )
        for j in range(1, 1 + n_state):
            if J[j, j] != 0.0:
                for i in range(n_state):
                    later.weights[n_augmented - n_state + i] = (
                        J[j, 1 + i] if 1 + i < j else 1.0 if 1 + i == j else 0.0
                    )
                error = J[j, 0] - expectation(work.m, n_augmented, later, 0)
                bierman_update(work.m, work.P, n_augmented, later, 0, error, max(1.0 / J[j, j], 0.0), work.a)
                _carry_back(joint, a, tape.T[k], tape.noise[k], later, 0, J[j, 0], J[j, j])
        row_moments(system, work, n_augmented, len(work.row_mean))
        report(system, work, scales[k], out, k, True)

        for i in range(len(work.y)):
            if not np.isnan(work.y[i]):
                noise = system.sensors.signal_variance[i] + work.v[i]
                precision = 1.0 / noise if noise > 0.0 else -1.0
                _carry_back(
                    joint, a, tape.T[k], tape.noise[k], rows, system.sensors.row[i], work.y[i], precision
                )
        # The noises come last, so leaving them out of the factors integrates them out.
        copy_factors(J, joint, 1 + n_state)
        for j in range(1, 1 + n_state):
            J[j, j] = J[j, j] if 0.0 <= J[j, j] < HUGE else -1.0


@routine
def _carry_back(
    joint: Floats,
    a: Floats,
    T: Floats,
    noise: Floats,
    rows: SparseRows,
    row: int,
    value: float,
    precision: float,
) -> None:
    """Add an observation of a step's variables, as one of the previous state and the step's noises."""
    n_augmented, n_state = T.shape[0], T.shape[1] - 1
    for j in range(1 + n_state + n_augmented):
        total, size = 0.0, 0.0
        for p in range(rows.starts[row], rows.starts[row + 1]):
            i, factor = rows.columns[p], j - 1 - n_state
            if factor < 0:
                term = T[i, n_state if j == 0 else j - 1]
            elif noise[factor, factor] == 0.0 or i > factor:
                term = 0.0
            else:
                term = 1.0 if i == factor else noise[factor, i]
            total += rows.weights[p] * term
            size += abs(rows.weights[p] * term)
        a[j] = flush_cancellation(total, size)
    a[0] = value - rows.bias[row] - a[0]
    rank_one_update(joint, 1 + n_state + n_augmented, a, precision)
