"""One stream's state and forecasts, as plain data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfilter.engine.alarms import last_flags
from streamfilter.engine.streams import ModelStreams
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.filtering.row import Clock, Head
from streamfilter.jit import Floats, Ints
from streamfilter.wire.output.encoder import estimates, flag_names, plain
from streamfilter.wire.output.rows import RowMaker
from streamfilter.wire.output.template import Document, Labels


def describe_stream(streams: ModelStreams, name: str, steps: int) -> dict[str, Any]:
    model, slot = streams.model, streams.slots[name]
    row, sensors = streams.bank.rows[slot], streams.sensors(slot)
    now, *ahead = (
        plain(estimates(model, out, len(sensors)), 0)
        for out in forecast(streams.bank, row[None], range(steps + 1))
    )
    suspects = streams.diagnostics(np.array([slot])).suspect[0].tolist()
    return {
        "stream": name,
        "model": model.name,
        "step": Head(row, 0).step,
        "t": plain(Head.column(row[None], 0, "time"), 0),
        "sensors": list(sensors),
        **{field: now[field] for field in ("state", "offset") if field in now},
        "flags": flag_names(last_flags(row), suspects, sensors),
        "forecasts": [{"horizon": horizon} | fields for horizon, fields in enumerate(ahead, start=1)],
    }


def forecast_rows(
    streams: ModelStreams, maker: RowMaker, slots: Ints, horizons: Sequence[int], out: Posteriors
) -> Document:
    """Make the rows of `out`, which holds each stream's forecasts for the horizons in turn."""
    stream, ahead = np.repeat(np.arange(len(slots)), len(horizons)), np.tile(horizons, len(slots))
    t = forecast_times(streams, streams.bank.rows[slots], np.array(horizons))
    names = streams.sensor_names and [streams.sensor_names[slot] for slot in slots[stream].tolist()]
    labels = Labels([streams.names[slot] for slot in slots.tolist()], stream)
    return maker.of_forecasts(labels, ahead, t, out, names).columns


def forecast_times(streams: ModelStreams, rows: Floats, horizons: Ints) -> Floats:
    """Return the horizons' times for each row of the bank in turn. NaN if the model has no interval."""
    if not (interval := streams.model.settings.interval):
        return np.full(len(rows) * len(horizons), np.nan)
    return np.ravel(Clock.column(rows, streams.bank.layout.clock, "latest")[:, None] + horizons * interval)
