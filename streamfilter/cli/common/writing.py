"""What the file commands print: posteriors, rows and forecasts."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO

import numpy as np
from msgspec.structs import replace

from streamfilter.config import Config
from streamfilter.config.output import OutputSettings
from streamfilter.engine import Engine, ModelStreams
from streamfilter.engine.describe import forecast_rows, forecast_times
from streamfilter.engine.publish import Publisher, in_order
from streamfilter.errors import UsageError
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.jit import Floats, Ints
from streamfilter.learning.dataset import Dataset
from streamfilter.wire.output.encoder import estimates
from streamfilter.wire.output.nested import JSON
from streamfilter.wire.output.records import RecordEncoder, forecast_type, row_type
from streamfilter.wire.output.template import Document, Template
from streamfilter.wire.packed import pack_text

LINES = 8192
"""How many are encoded at a time."""


def for_files(config: Config, layout: str | None = None, format: str | None = None) -> tuple[Config, str]:
    """Apply a command's --layout and --format. A topic's binary format becomes JSON."""
    output = config.output
    format = str(format or ("influx" if output.format == "influx" and layout != "posterior" else "json"))
    if format != "json" and layout == "posterior":
        raise UsageError(f"--format {format} is for rows; leave out --layout")
    if (layout := str(layout or (output.layout if format == "json" else "rows"))) != output.layout:
        output = OutputSettings(
            layout="rows" if layout == "rows" else "posterior", precision=output.precision
        )
    return dataclasses.replace(config, output=replace(output, format="json")), format


def write_posteriors(
    results: Sequence[tuple[Dataset, Posteriors]],
    config: Config,
    file: BinaryIO,
    format: str = "json",
) -> None:
    """Write the results in the order of the readings, whichever models they belong to."""
    publishers = [Publisher(dataset.model, config, format) for dataset, _ in results]
    banks = [dataset.bank(dataset.model) for dataset, _ in results]
    file.write(RecordEncoder(row_type(config.output), format).header())
    for start in range(0, max(int(dataset.order[-1]) for dataset, _ in results) + 1, LINES):
        parts = []
        for (dataset, whole), publisher, bank in zip(results, publishers, banks, strict=True):
            rows = slice(*np.searchsorted(dataset.order, [start, start + LINES]))
            batch, names = dataset.batch.take(rows), dataset.sensor_names and dataset.sensor_names[rows]
            keys = pack_text([dataset.streams[slot] for slot in batch.slots.tolist()])
            publisher.use_column(dataset.value_column)
            part = publisher.publish(bank, keys, batch, whole.take(rows), names)
            parts.append(part._replace(reading_index=dataset.order[rows][part.reading_index]))
        file.write(in_order(parts).values.lines())


def write_forecasts(
    engine: Engine,
    steps: int,
    future: Mapping[ModelStreams, Mapping[int, Floats]],
    output: OutputSettings,
    file: BinaryIO,
    format: str,
) -> None:
    """Write horizons 1 to `steps` of each stream in turn. `future` has rows of regressors, by slot."""
    flat = RecordEncoder(forecast_type(output), format)
    file.write(flat.header())
    at_once = max(8 * LINES // steps, 1)
    for streams in engine.models:
        slots = np.fromiter(streams.slots.values(), dtype=np.int64)
        for start in range(0, len(slots), at_once):
            chosen = slots[start : start + at_once]
            out = _forecasts(streams, chosen, steps, future.get(streams, {}), output.covariance == "full")
            if output.layout == "rows":
                rows = forecast_rows(
                    streams, engine.publishers[streams].rows, chosen, range(1, steps + 1), out
                )
                file.write(flat.encode(rows).lines())
            else:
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
    model = streams.model
    sizes = np.repeat([len(streams.sensors(slot)) for slot in slots.tolist()], steps)
    for size in np.unique(sizes).tolist():
        places = np.flatnonzero(sizes == size)
        own, horizons = slots[places // steps], places % steps + 1
        keys = pack_text([streams.names[slot] or "" for slot in own.tolist()])
        document: Document = {"stream": keys, "model": model.name, "horizon": horizons}
        if model.settings.interval:
            document["t"] = forecast_times(streams, streams.bank.rows[slots], np.arange(1, steps + 1))[places]
        document |= estimates(model, out.take(places), size)
        template = Template(document, JSON, single=single, exact=("horizon", "t"))
        lines = list(template.fill(document))
        if (sensor_names := streams.sensor_names) is not None:
            names = ([name or None for name in sensor_names[slot]] for slot in own.tolist())
            lines = [JSON.extend(line, {"sensors": n}) for line, n in zip(lines, names, strict=True)]
        yield from zip(places.tolist(), lines, strict=True)
