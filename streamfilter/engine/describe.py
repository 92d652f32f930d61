"""One stream's state and forecasts, as plain data."""

from typing import Any

import numpy as np

from streamfilter.engine.alarms import last_flags
from streamfilter.engine.streams import ModelStreams
from streamfilter.filtering.forecast import forecast
from streamfilter.filtering.row import STEP, TIME
from streamfilter.wire.output.encoder import estimates, flag_names, plain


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
        "step": int(row[STEP]),
        "t": plain(row, TIME),
        "sensors": list(sensors),
        **{field: now[field] for field in ("state", "offset") if field in now},
        "flags": flag_names(last_flags(row), suspects, sensors),
        "forecasts": [{"horizon": horizon} | fields for horizon, fields in enumerate(ahead, start=1)],
    }
