"""Posteriors and forecasts as JSON Lines."""

from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO

import numpy as np
from msgspec.structs import replace

from streamfilter.config.output import OutputSettings
from streamfilter.engine import ModelStreams
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.jit import Floats, Ints
from streamfilter.learning.dataset import Dataset
from streamfilter.wire.output.encoder import Encoder, estimates
from streamfilter.wire.output.nested import JSON
from streamfilter.wire.output.template import Document, Template
from streamfilter.wire.packed import pack_text

LINES = 8192
"""How many are encoded at a time."""


def write_posteriors(
    results: Sequence[tuple[Dataset, Posteriors]], output: OutputSettings, file: BinaryIO
) -> None:
    """Write the posteriors in the order of the readings, whichever models they belong to."""
    encoders = [Encoder(sample.model, replace(output, format="json")) for sample, _ in results]
    banks = [sample.bank(sample.model) for sample, _ in results]
    for start in range(0, max(int(sample.order[-1]) for sample, _ in results) + 1, LINES):
        lines: dict[int, bytes] = {}
        for (sample, whole), encoder, bank in zip(results, encoders, banks, strict=True):
            rows = slice(*np.searchsorted(sample.order, [start, start + LINES]))
            batch, out = sample.batch.take(rows), whole.take(rows)
            keys = pack_text([sample.streams[slot] for slot in batch.slots.tolist()])
            ahead = (
                forecast(bank, out.states, output.horizons, cov=len(out.cov) > 0) if len(out.states) else ()
            )
            values = encoder.encode(
                keys, batch.t, out, ahead, sample.sensor_names and sample.sensor_names[rows]
            )
            lines.update(zip(sample.order[rows].tolist(), values, strict=True))
        file.write(b"".join(lines[place] + b"\n" for place in sorted(lines)))


def write_forecasts(
    streams: ModelStreams, steps: int, future: Mapping[int, Floats], output: OutputSettings, file: BinaryIO
) -> None:
    """Write horizons 1 to `steps` of each stream in turn. `future` has, by slot, rows of regressors."""
    slots = np.fromiter(streams.slots.values(), dtype=np.int64)
    at_once = max(8 * LINES // steps, 1)
    for start in range(0, len(slots), at_once):
        chosen = slots[start : start + at_once]
        out = _forecasts(streams, chosen, steps, future, output.covariance == "full")
        lines = dict(_encoded(streams, chosen, steps, out, output.precision == "single"))
        file.write(b"".join(lines[place] + b"\n" for place in sorted(lines)))


def _forecasts(
    streams: ModelStreams, slots: Ints, steps: int, future: Mapping[int, Floats], cov: bool
) -> Posteriors:
    bank = streams.bank
    x = np.full((steps, len(slots), bank.model.system.inputs.regressors), np.nan)
    for k, slot in enumerate(slots.tolist()):
        if slot in future:
            x[: len(future[slot]), k] = future[slot][:steps]
    parts = forecast(bank, bank.rows[slots], range(1, steps + 1), cov=cov, x=list(x) if future else ())
    by_stream = (np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return Posteriors._make(array.reshape(len(array) * steps, *array.shape[2:]) for array in by_stream)


def _encoded(
    streams: ModelStreams, slots: Ints, steps: int, out: Posteriors, single: bool
) -> Iterator[tuple[int, bytes]]:
    """Yield each line with its index. Each number of sensors needs a template of its own."""
    model, bank = streams.model, streams.bank
    sizes = np.repeat([len(streams.sensors(slot)) for slot in slots.tolist()], steps)
    for size in np.unique(sizes).tolist():
        places = np.flatnonzero(sizes == size)
        own, horizons = slots[places // steps], places % steps + 1
        keys = pack_text([streams.names[slot] or "" for slot in own.tolist()])
        document: Document = {"stream": keys, "model": model.name, "horizon": horizons}
        if model.settings.interval:
            document["t"] = bank.rows[own, bank.layout.clock] + horizons * model.settings.interval
        document |= estimates(model, out.take(places), size)
        template = Template(document, JSON, single=single, exact=("horizon", "t"))
        lines = list(template.fill(document))
        if (sensor_names := streams.sensor_names) is not None:
            names = ([name or None for name in sensor_names[slot]] for slot in own.tolist())
            lines = [JSON.extend(line, {"sensors": n}) for line, n in zip(lines, names, strict=True)]
        yield from zip(places.tolist(), lines, strict=True)
