"""From what the filter made of a batch to the records that are published."""

import glob
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.config import Config
from streamfilter.config.input import as_list
from streamfilter.engine.alarms import Event
from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.jit import Ints
from streamfilter.models import Model
from streamfilter.wire.input.paths import last_name
from streamfilter.wire.output.encoder import Encoder
from streamfilter.wire.output.records import RecordEncoder, row_type
from streamfilter.wire.output.rows import RowMaker, SensorNames
from streamfilter.wire.output.template import Labels
from streamfilter.wire.packed import Packed, concatenate, pack, pack_text


class Published(NamedTuple):
    keys: Packed
    values: Packed
    reading_index: Ints
    """For each record, the reading that it came from."""


class Publisher:
    """Encodes one model's results as `[output]` asks. A file command may choose another `format`."""

    def __init__(self, model: Model, config: Config, format: str | None = None) -> None:
        fields = value_fields(config, model)
        self.rows, self._unnamed = RowMaker(model, fields), not fields
        self._output = output = config.output
        self._encoder = (
            RecordEncoder(row_type(output), format or output.format)
            if output.layout == "rows"
            else Encoder(model, output)
        )

    def publish(
        self, bank: Bank, keys: Packed, batch: Batch, out: Posteriors, names: SensorNames
    ) -> Published:
        if isinstance(self._encoder, RecordEncoder):
            columns, reading_index = self.rows.of_readings(keys, batch, out, names)
            return Published(columns["stream"], self._encoder.encode(columns), reading_index)
        horizons = self._output.horizons
        ahead = forecast(bank, out.states, horizons, cov=len(out.cov) > 0) if len(out.states) else ()
        return Published(keys, self._encoder.encode(keys, batch.t, out, ahead, names), np.arange(len(keys)))

    def use_column(self, header: str | None) -> None:
        """Call a lone series by a table's header, if the config has no name for it."""
        if header and self._unnamed:
            self.rows, self._unnamed = RowMaker(self.rows.model, {"*": header}), False

    def named(self, event: Event) -> Event:
        """Call an event's sensor what the rows call it."""
        if event.sensor != "0" or self.rows.model.sensors != ("0",):
            return event
        return msgspec.structs.replace(event, sensor=self.rows.sensors(event.stream)[0])


def value_fields(config: Config, model: Model) -> dict[str, str]:
    """Name the fields that the model's lone series come from, each by a glob of its streams."""
    fields: dict[str, str] = {}
    for mapping in config.mappings_of(model):
        if mapping.values and not mapping.sensor:
            parts = [glob.escape(path[1:]) if path[0] == "=" else "*" for path in as_list(mapping.stream)]
            fields.setdefault("/".join(parts) or "*", last_name(as_list(mapping.values)[0]))
    return fields


def in_order(parts: Sequence[Published]) -> Published:
    """Merge several models' records into the order of their readings."""
    keys, values = concatenate([part.keys for part in parts]), concatenate([part.values for part in parts])
    reading_index = np.concatenate([np.arange(0), *(part.reading_index for part in parts)])
    if len(parts) < 2:
        return Published(keys, values, reading_index)
    order = np.argsort(reading_index, kind="stable")
    return Published(keys[order], values[order], reading_index[order])


def encode_events(events: Sequence[Event], encoder: RecordEncoder) -> tuple[Packed, Packed]:
    """Return the events' keys and values."""
    if not events:
        return pack([]), pack([])
    given = dict(
        zip(Event.__struct_fields__, zip(*map(msgspec.structs.astuple, events), strict=True), strict=True)
    )
    columns: dict[str, Any] = {name: Labels(part, np.arange(len(events))) for name, part in given.items()}
    columns |= {"step": np.array(given["step"], dtype=np.int64)}
    columns |= {name: np.array(given[name], dtype=float) for name in ("t", "since")}
    return pack_text(list(given["stream"])), encoder.encode(columns)
