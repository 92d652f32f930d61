"""The parts of the observation equation that change from step to step: regressors, a stream's own last
readings, the sensors' shares in their group's mean, and their gains and offsets."""

import math

import numpy as np

from streamfilter.filtering.buffers import Work
from streamfilter.filtering.row import Layout, Seen
from streamfilter.filtering.sensors import calibration
from streamfilter.filtering.sensors.habits import GONE, habits, has_reported
from streamfilter.filtering.sensors.states import condition
from streamfilter.filtering.statespace.system import Inputs, System
from streamfilter.jit import Floats, inline, routine


@routine
def apply_inputs(system: System, layout: Layout, steps: float, work: Work) -> None:
    """Set this step's weights. A value whose row needs a missing input is missing too."""
    inputs, row, rows = system.inputs, work.row, system.rows
    for _ in range(min(int(steps) - 1, inputs.lags)):
        _push_lag(row, layout, inputs, np.nan)
    for i in range(inputs.lags):
        work.inputs[inputs.regressors + i] = row[layout.lags + i]
    if inputs.lags:
        _push_lag(row, layout, inputs, work.y[0])
    seen = 0.0
    for i in range(layout.seed - layout.seen):
        if not (Seen(row, layout.seen, i).share or math.isnan(work.y[i])):
            Seen(row, layout.seen, i).share = 1.0
        seen += Seen(row, layout.seen, i).share
    for i in range(inputs.shares):
        work.inputs[inputs.regressors + inputs.lags + i] = Seen(row, layout.seen, i).share / max(seen, 1.0)
    set_weights(system, layout, work)
    for i in range(len(work.y) if inputs.regressors or inputs.lags else 0):
        for p in range(rows.starts[system.sensors.row[i]], rows.starts[system.sensors.row[i] + 1]):
            if math.isnan(rows.weights[p]):
                work.y[i] = np.nan


@routine
def set_weights(system: System, layout: Layout, work: Work) -> None:
    """Write the inputs into the rows, with the group's members as the stream now knows them."""
    inputs, rows = system.inputs, system.rows
    if inputs.members:
        _describe_members(system, layout, work.row, work.inputs[-3 * inputs.members - 1 :])
    base, factor, source, values = inputs.base, inputs.factor, inputs.source, work.inputs
    for p, position in enumerate(inputs.position):
        value = base[p] + factor[p] * values[np.uint64(source[p])]
        if position < 0:
            rows.bias[np.uint64(-1 - position)] = value
        else:
            rows.weights[np.uint64(position)] = value


@routine
def _describe_members(system: System, layout: Layout, row: Floats, values: Floats) -> None:
    """Write each sensor's share, gain and offset, and the mean offset.

    The level is the mean of the trusted sensors' calibrated signals, put on the mean calibration of all.
    So it is their plain mean while all are trusted, and does not jump when one is left out.
    """
    n, rules = system.inputs.members, system.robustness
    shares, gains, offsets = values[:n], values[n : 2 * n], values[2 * n :]
    total, calibrated, offsets[n] = 0.0, 0, 0.0
    for i in range(n):
        gains[i], offsets[i] = 1.0, 0.0
        if rules.calibration.applied:
            own = calibration.line(row, layout, i)
            gains[i], offsets[i] = 1.0 + own.gain, own.offset
            calibrated += own.count > 0.0
            offsets[n] += offsets[i] - own.base
            offsets[n] += own.gain * calibration.Reference(row, layout.calibration).consensus
        shares[i] = share_of(system, layout, row, i)
        total += shares[i] * gains[i]
    offsets[n] /= max(calibrated, 1)
    for i in range(n):
        shares[i] /= total if total else 1.0


@inline
def share_of(system: System, layout: Layout, row: Floats, i: int) -> float:
    """Return a member's weight in its group's level, from 0 to 1."""
    rules = system.robustness
    if not rules.gate:
        return Seen(row, layout.seen, i).share
    return condition(row, layout, i).weight * has_reported(row, habits(row, layout, i), rules, GONE)


@routine
def _push_lag(row: Floats, layout: Layout, inputs: Inputs, value: float) -> None:
    for i in range(inputs.lags - 1, 0, -1):
        row[layout.lags + i] = row[layout.lags + i - 1]
    row[layout.lags] = value
