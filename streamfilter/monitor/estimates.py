"""What the metrics and the API show of a stream's estimates, from its history and its stored state."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.config.output import OutputSettings
from streamfilter.engine import Engine
from streamfilter.engine.describe import forecast_rows
from streamfilter.engine.streams import Accepted
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.models.summary import summarise
from streamfilter.monitor.history import History
from streamfilter.wire.output.encoder import Encoder
from streamfilter.wire.output.records import RecordEncoder, RecordType, forecast_type, row_type
from streamfilter.wire.output.template import Document, Labels
from streamfilter.wire.packed import Packed, pack_text

Json = dict[str, Any]

_ALL_FIELDS = OutputSettings(layout="rows")
_STEPS_AHEAD = 8
_MOST_DRAWN_SENSORS = 32


class Level(NamedTuple):
    model: str
    stream: str
    level: Sequence[float]
    """With its lower and upper bound. NaN where the sensors measure different things."""
    values: dict[str, float]
    """The latest from each sensor."""


def levels(history: History, engine: Engine, names: Collection[str], most_sensors: int) -> Iterator[Level]:
    """Give each stream's level as in its last row, or from its stored state if no row has been kept."""
    streams, model = history.streams, history.streams.model
    slots = np.sort([streams.slots[name] for name in names])
    found, values = np.full((len(slots), 3), np.nan), streams.latest_values(slots)
    unseen = np.ones(len(slots), dtype=bool)
    if latest := history.latest(slots):
        own = np.searchsorted(slots, latest.batch.slots)
        reading, sensor = np.nonzero(~np.isnan(latest.values))
        values[own[reading], sensor] = latest.values[reading, sensor]
        found[own] = _level(history, latest.out, latest)
        unseen[own] = latest.out.step != streams.bank.steps[slots[own]]
    if unseen.any():
        found[unseen] = _level(history, forecast(streams.bank, streams.bank.rows[slots[unseen]], [0])[0])
    if model.width > 1 and "group" not in model.canonical.blocks:
        found[:] = np.nan
    for slot, level, row in zip(
        slots.tolist(), found.tolist(), values[:, :most_sensors].tolist(), strict=True
    ):
        by_sensor = dict(zip(engine.sensors(streams, slot), row, strict=False))
        yield Level(model.name, streams.names[slot] or "", level, by_sensor)


def _level(history: History, out: Posteriors, accepted: Accepted | None = None) -> np.ndarray:
    reading = np.arange(len(out.step))
    exposure = [accepted.batch.exposure] if accepted else []
    summary = summarise(history.streams.model, out, reading, np.zeros_like(reading), *exposure)
    return np.column_stack([summary.level, summary.level_lower, summary.level_upper])


def quiet_sensors(history: History, names: Sequence[str], slot: int) -> list[str]:
    """List the sensors that have had no value in many of the stream's readings, as far as they are kept."""
    streams = history.streams
    kept = history.of(slot)
    many = max(30, 10 * len(names))
    if kept is None:
        return []
    lately = kept.out.step > streams.bank.steps[slot] - many
    if np.count_nonzero(lately) < many:
        return []
    return [
        name for name, none in zip(names, np.isnan(kept.values[lately]).all(axis=0), strict=False) if none
    ]


def recent_posteriors(history: History, output: OutputSettings, name: str, after: int) -> list[Json]:
    streams = history.streams
    if (kept := history.of(streams.slots[name], after)) is None:
        return []
    fields = output.fields if output.layout == "posterior" else None
    encoder = Encoder(
        streams.model, msgspec.structs.replace(output, layout="posterior", format="json", fields=fields)
    )
    ahead = forecast(streams.bank, kept.out.states, output.horizons, cov=len(kept.out.cov) > 0)
    keys = pack_text([name] * len(kept.out.step))
    posteriors = encoder.encode(keys, kept.batch.t, kept.out, ahead, kept.sensor_names)
    return _decoded(posteriors[kept.out.brief == 0])


def recent_rows(history: History, engine: Engine, name: str, after: int) -> Json:
    """Give a stream's recent rows and its outlook. Of a large group, the first sensors and the flagged."""
    streams, slot = history.streams, history.streams.slots[name]
    maker, rows = engine.publishers[streams].rows, []
    if kept := history.of(slot, after):
        hidden = np.arange(streams.model.width) >= _MOST_DRAWN_SENSORS
        hidden = hidden & (kept.out.verdicts == 0) if len(kept.out.verdicts) else hidden
        batch = kept.batch._replace(untransformed=np.where(hidden, np.nan, kept.values))
        one = Labels([name], np.zeros(len(batch.t), dtype=np.int64))
        rows = _records(
            row_type(_ALL_FIELDS), maker.of_readings(one, batch, kept.out, kept.sensor_names).columns
        )
    horizons, slots = range(_STEPS_AHEAD + 1), np.array([slot])
    parts = forecast(streams.bank, streams.bank.rows[slots], horizons)
    out = Posteriors._make(map(np.concatenate, zip(*parts, strict=True)))
    drawn, step = set(engine.sensors(streams, slot)[:_MOST_DRAWN_SENSORS]), int(streams.bank.steps[slot])
    outlook = _records(forecast_type(_ALL_FIELDS), forecast_rows(streams, maker, slots, horizons, out))
    return {
        "rows": rows,
        "outlook": [r | {"step": step + r["horizon"]} for r in outlook if r["sensor"] in drawn],
    }


def _records(record: RecordType, columns: Document) -> list[Json]:
    return _decoded(RecordEncoder(record, "json").encode(columns))


def _decoded(values: Packed) -> list[Json]:
    return list(map(msgspec.json.decode, values))
