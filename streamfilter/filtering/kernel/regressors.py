"""Weights that change from step to step: regressors, a stream's own last readings, and group means."""

import math

import numpy as np

from streamfilter.filtering.buffers import Work
from streamfilter.filtering.row import Layout
from streamfilter.filtering.statespace.system import Inputs, System
from streamfilter.jit import Floats, routine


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
    for i in range(inputs.shares):
        row[layout.seen + i] = row[layout.seen + i] if math.isnan(work.y[i]) else 1.0
        seen += row[layout.seen + i]
    for i in range(inputs.shares):
        work.inputs[inputs.regressors + inputs.lags + i] = row[layout.seen + i] / max(seen, 1.0)
    for p in range(len(inputs.position)):
        rows.weights[inputs.position[p]] = inputs.base[p] + inputs.factor[p] * work.inputs[inputs.source[p]]
    for i in range(len(work.y)):
        for p in range(rows.starts[system.sensors.row[i]], rows.starts[system.sensors.row[i] + 1]):
            if math.isnan(rows.weights[p]):
                work.y[i] = np.nan


@routine
def _push_lag(row: Floats, layout: Layout, inputs: Inputs, value: float) -> None:
    for i in range(inputs.lags - 1, 0, -1):
        row[layout.lags + i] = row[layout.lags + i - 1]
    row[layout.lags] = value
