"""From the filter's arrays to the columns of rows: one row for each value."""

import functools
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from streamfilter.filtering.buffers import NO_MATRIX, Batch, Posteriors
from streamfilter.filtering.row import VERDICT_NAMES
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.models.summary import summarise
from streamfilter.wire.output.template import Document, Integers, Labels, as_array
from streamfilter.wire.packed import Packed, pack_text

_STATUSES = [VERDICT_NAMES.get(code, "ok") for code in range(max(VERDICT_NAMES) + 1)]

SensorNames = Sequence[tuple[str, ...]] | None
"""Each reading's, where sensors are admitted as they appear."""


class Rows(NamedTuple):
    columns: Document
    reading_index: Ints
    """For each row, its reading's index in the batch."""


class RowMaker:
    """Makes one model's rows.

    A lone series that the model leaves unnamed is called by its field. `fields` has the names by globs of the
    streams, of which the first that matches counts.
    """

    def __init__(self, model: Model, fields: dict[str, str] | None = None) -> None:
        self.model, self._fields = model, fields or {"*": "y"}
        self._unnamed = model.sensors == ("0",)
        self._sensors = tuple(dict.fromkeys(self._fields.values())) if self._unnamed else model.sensors
        self.sensors = functools.lru_cache(2**16)(self._sensors_of)
        """Names a stream's sensors, where the model fixes them."""

    def _sensors_of(self, stream: str) -> tuple[str, ...]:
        if not self._unnamed or len(self._sensors) == 1:
            return self._sensors
        return (next((name for glob, name in self._fields.items() if fnmatchcase(stream, glob)), "y"),)

    def of_readings(
        self, streams: Packed | Labels, batch: Batch, out: Posteriors, names: SensorNames
    ) -> Rows:
        """Make a row for each value that is not missing. `streams` names each reading's stream."""
        values = values_of(batch)
        reading, sensor = np.divmod(np.flatnonzero(~np.isnan(values)), max(values.shape[1], 1))
        columns = self._columns(streams, out, names, reading, sensor, batch.exposure)
        step, t = out.step[reading].astype(np.int64), batch.t[reading]
        columns |= {"step": step, "t": t, "t_ms": milliseconds(t), "value": values[reading, sensor]}
        return Rows(columns, reading)

    def of_forecasts(
        self, streams: Packed | Labels, horizons: Ints, t: Floats, out: Posteriors, names: SensorNames
    ) -> Rows:
        """Make a row for each sensor in each forecast."""
        wanted = np.full(out.forecast_mean.shape, names is None)
        for k, own in enumerate(names or ()):
            wanted[k, : len(own)] = list(map(bool, own))
        reading, sensor = np.nonzero(wanted)
        columns = self._columns(streams, out, names, reading, sensor, NO_MATRIX)
        return Rows(columns | {"horizon": horizons[reading], "t": t[reading]}, reading)

    def _columns(
        self,
        streams: Packed | Labels,
        out: Posteriors,
        names: SensorNames,
        reading: Ints,
        sensor: Ints,
        exposure: Floats,
    ) -> Document:
        summary = summarise(self.model, out, reading, sensor, exposure)
        sensors: Packed | Labels = Labels(self._sensors, sensor)
        if names is None and len(self._sensors) > self.model.width:
            names = list(map(self.sensors, as_array(streams).tolist()))
        if names is not None:
            sensors = pack_text(
                list(map(tuple.__getitem__, map(names.__getitem__, reading.tolist()), sensor.tolist()))
            )
        return summary._asdict() | {
            "stream": streams[reading] if isinstance(streams, Packed) else streams.take(reading),
            "model": self.model.name,
            "sensor": sensors,
            "status": Labels(_STATUSES, summary.status.astype(np.int64)),
        }


def milliseconds(t: Floats) -> Integers:
    """Give times in the form that Kafka Connect can convert, as it cannot a float."""
    whole: Floats = np.rint(1000 * np.where(abs(t) < 9e12, t, np.nan))
    return whole.view(Integers)


def values_of(batch: Batch) -> Floats:
    """Return a batch's values as they came, before any transform."""
    return batch.untransformed if len(batch.untransformed) else batch.y
