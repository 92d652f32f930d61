"""`Filter`: any number of streams under one model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import cloudpickle
import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfilter.api.arrays import count_size, first_refusal, from_labelled, regressor_rows
from streamfilter.api.labels import Arguments, one_row, read_labels
from streamfilter.api.results import Columns, Estimates, Posterior, as_objects
from streamfilter.api.values import is_pandas, names, plain, seconds
from streamfilter.config import load_config
from streamfilter.config.output import OutputSettings
from streamfilter.engine import ModelCounters, ModelStreams
from streamfilter.engine.describe import forecast_times
from streamfilter.engine.from_readings import ErrorsByIndex
from streamfilter.engine.publish import value_fields
from streamfilter.engine.streams import failures
from streamfilter.engine.totals import as_rates
from streamfilter.errors import ConfigError, ReadingError, UsageError
from streamfilter.filtering.buffers import Batch, Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.filtering.smoother import smooth
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.settings import suggestion
from streamfilter.state.record import parse_state
from streamfilter.wire.output.encoder import estimates, flagged, posterior_fields
from streamfilter.wire.output.records import RecordType, forecast_type, row_type
from streamfilter.wire.output.rows import RowMaker, Rows
from streamfilter.wire.output.template import Labels, as_array
from streamfilter.wire.reading import Reading

_ROW, _FORECAST = row_type(OutputSettings(layout="rows")), forecast_type(OutputSettings(layout="rows"))


class Filter:
    """Any number of streams under one model, whose settings are those of a `[models.*]` table.

    A call that fails raises `ReadingError` and leaves every stream as it was.
    """

    def __init__(
        self, kind: str, *, covariance: Literal["diagonal", "full"] = "diagonal", **settings: Any
    ) -> None:
        if covariance not in ("diagonal", "full"):
            raise ConfigError(f"covariance: expected diagonal or full, got {covariance!r}")
        self._cov = covariance == "full"
        folder = settings.pop("_folder", Path())  # of the config, for the files that it names
        self._streams = ModelStreams(Model("", {"kind": kind, **settings}, folder))
        self._name = kind
        self._fields: dict[str, str] = {}
        """With `_name`, what rows call the model and a lone series."""

    @classmethod
    def from_config(cls, path: str | PathLike[str], model: str | None = None) -> Self:
        """Make a filter from one of a config file's models, by default its first."""
        config = load_config(Path(path))
        name = next(iter(config.models)) if model is None else model
        if name not in config.models:
            raise ConfigError(f"{path} has no model {name!r}; {suggestion(name, config.models)}")
        chosen = config.models[name]
        made = cls(**chosen.table, covariance=config.output.covariance, _folder=chosen.folder)
        made._name, made._fields = name, value_fields(config, chosen)
        return made

    def sensors(self, stream: str = "default") -> tuple[str, ...]:
        """Return the names of a stream's sensors, in the order of its values."""
        slot = self._streams.slots.get(str(stream))
        return self._streams.model.sensors if slot is None else self._streams.sensors(slot)

    def update(
        self,
        y: ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None,
        *,
        stream: str = "default",
        t: object = None,
        sensor: str | None = None,
        x: object = None,
        variance: object = None,
        exposure: object = None,
        trials: object = None,
        matrices: Mapping[str, object] | None = None,
    ) -> Posterior:
        """Take in one reading. The arguments are the fields of a reading's record."""
        model, stream = self._streams.model, names("stream", stream)[0]
        if model.settings.family != "gaussian":
            exposure = trials = count_size(model, exposure, trials)
        if t is None and is_pandas(label := getattr(y, "name", None), "Timestamp", "Timedelta", "Period"):
            t = label
        by_sensor = {"y": y, "variance": variance, "exposure": exposure, "trials": trials}
        given = {name: one_row(name, part, model.sensors) for name, part in by_sensor.items()} | {
            "t": None if t is None else seconds(t).squeeze(),
            "sensor": None if sensor is None else names("sensor", sensor)[0],
            "x": one_row("x", x, model.regressors),
            "matrices": matrices,
        }
        try:
            reading = msgspec.convert(plain(given), Reading)
        except msgspec.ValidationError as error:
            raise ReadingError("invalid_value", str(error)) from None
        refused: ErrorsByIndex = {}
        slots = self._streams.find([stream])
        for accepted in self._streams.advance(
            [reading], slots, refused, ModelCounters(), cov=self._cov, states=False
        ):
            return self._posterior(self._streams, accepted.batch, accepted.out, 0)
        raise refused[0]

    def run(
        self,
        y: ArrayLike,
        *,
        stream: str | Sequence[str] = "default",
        t: ArrayLike | None = None,
        sensor: str | Sequence[str] | None = None,
        x: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Posterior:
        """Take in many readings, a row of `y` each, for one stream or for the stream named for each row.

        A DataFrame is read by its labels, and the other arguments may name its columns. With `sensor`,
        each row is one value from that sensor.
        """
        streams = self._streams
        given = read_labels(streams.model, Arguments(y, stream, t, sensor, x, variance, exposure, trials))
        with _undone_on_error(streams) as touched:
            batch = from_labelled(streams, given)
            touched(np.unique(batch.slots))
            refused: ErrorsByIndex = {}
            accepted = streams.run(batch, batch.t, refused, ModelCounters(), {}, cov=self._cov, states=False)
            if refused:
                raise first_refusal(refused)
        return self._posterior(streams, accepted.batch, accepted.out, slice(None), given.value_column)

    def smooth(
        self,
        y: ArrayLike,
        *,
        stream: str | Sequence[str] = "default",
        t: ArrayLike | None = None,
        sensor: str | Sequence[str] | None = None,
        x: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Posterior:
        """Estimate each step from all of `y`. Takes what `run` takes, starts afresh and keeps nothing."""
        streams = ModelStreams(self._streams.model)
        given = read_labels(streams.model, Arguments(y, stream, t, sensor, x, variance, exposure, trials))
        batch = from_labelled(streams, given)
        batch = as_rates(streams.model, streams.bank, batch)
        out = smooth(streams.bank, batch, cov=self._cov)
        if out.status.any():
            raise first_refusal(failures(out))
        return self._posterior(streams, batch, out, slice(None), given.value_column)

    def forecast(self, steps: int, *, stream: str = "default", x: ArrayLike | None = None) -> Estimates:
        """Forecast 1 to `steps` ahead, along the leading axis. `x` has a row of regressors for each."""
        bank = self._streams.bank
        if steps < 1:
            raise UsageError(f"steps: expected at least 1, got {steps}")
        slot = self._streams.slots.get(str(stream))
        row = bank.blank if slot is None else bank.rows[slot]
        future = () if x is None else list(regressor_rows(self._streams.model, x, steps)[:, None])
        parts = forecast(bank, row[None], range(1, steps + 1), cov=self._cov, x=future)
        out = Posteriors._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        horizons, labels = np.arange(1, steps + 1), Labels([str(stream)], np.zeros(steps, dtype=np.int64))
        t = forecast_times(self._streams, row[None], horizons)
        admitted = None if self._streams.sensor_names is None else [self.sensors(stream)] * steps
        maker = RowMaker(self._streams.model, self._fields)
        result = Estimates(**as_objects(estimates(self._streams.model, out), slice(None)))
        return result._with_rows(
            lambda: self._columns(_FORECAST, maker.of_forecasts(labels, horizons, t, out, admitted))
        )

    def export_states(self) -> dict[str, bytes]:
        """Return each stream's state record, the same as the daemon stores."""
        slots = np.flatnonzero(self._streams.bank.steps > 0)
        return {key.decode(): value for key, value in self._streams.export(slots)}

    def import_states(self, states: Mapping[str, bytes]) -> None:
        """Load state records. Raises `StateError` for one that is damaged or is of another shape."""
        for name, value in states.items():
            self._streams.load(name, parse_state(value))

    def _posterior(
        self,
        streams: ModelStreams,
        batch: Batch,
        out: Posteriors,
        rows: int | slice,
        column: str | None = None,
    ) -> Posterior:
        model, slots = streams.model, batch.slots
        admitted = streams.sensor_names and [streams.sensor_names[slot] for slot in slots.tolist()]
        sensors = admitted or [model.sensors] * len(slots)
        flags: list[Sequence[str]] = [()] * len(slots)
        for k, raised in flagged(out, sensors).items():
            flags[k] = tuple(raised)
        members = len(model.sensors) or max(map(len, sensors), default=0)
        fields = posterior_fields(model, out, members) | {"step": out.step.astype(np.int64)}

        def columns() -> Columns:
            maker = RowMaker(model, {"*": column} if column else self._fields)
            return self._columns(_ROW, maker.of_readings(Labels(streams.names, slots), batch, out, admitted))

        return Posterior(**as_objects(fields, rows), flags=flags[rows])._with_rows(columns)

    def _columns(self, record: RecordType, rows: Rows) -> Columns:
        columns = rows.columns | {"model": Labels([self._name], np.zeros_like(rows.reading_index))}
        return {name: as_array(columns[name]) for name in record.fields}

    def __getstate__(self) -> dict[str, Any]:
        """Keep the settings and the state records. cloudpickle takes an `f` or `h` that is a lambda."""
        model = self._streams.model
        packed = cloudpickle.dumps(model.table), model.folder.resolve(), self.export_states()
        return vars(self) | {"_streams": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        table, folder, states = state["_streams"]
        vars(self).update(state, _streams=ModelStreams(Model("", cloudpickle.loads(table), folder)))
        self.import_states(states)


@contextmanager
def _undone_on_error(streams: ModelStreams) -> Iterator[Callable[[Ints], None]]:
    """Put back, after an error, the streams' sensors and the rows whose slots were announced."""
    sensor_names = None if streams.sensor_names is None else list(streams.sensor_names)
    saved: list[tuple[Ints, Floats]] = []
    try:
        yield lambda slots: saved.append((slots, streams.bank.rows[slots]))
    except ReadingError:
        for slots, rows in saved:
            streams.bank.rows[slots] = rows
        if sensor_names is not None and streams.sensor_names is not None:
            streams.sensor_names = sensor_names + [()] * (len(streams.sensor_names) - len(sensor_names))
        raise
