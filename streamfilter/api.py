"""The filter in Python, without Kafka or files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamfilter.config import load_config
from streamfilter.engine import ModelCounters, ModelStreams
from streamfilter.engine.from_arrays import as_batch, first_refusal, regressor_rows
from streamfilter.engine.from_readings import ErrorsByIndex
from streamfilter.engine.streams import failures
from streamfilter.errors import ConfigError, ReadingError, UsageError
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.forecast import forecast
from streamfilter.filtering.row import STEP
from streamfilter.filtering.smoother import smooth
from streamfilter.jit import Floats, Ints
from streamfilter.models import Model
from streamfilter.models.model import as_lists
from streamfilter.settings import suggestion
from streamfilter.wire.output.encoder import estimates, flagged, posterior_fields
from streamfilter.wire.reading import Reading

T = TypeVar("T")


@dataclass(frozen=True)
class Moments:
    mean: Floats
    var: Floats
    cov: Floats | None = None
    """With `covariance="full"`."""


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """Fields are as in the posterior record, with NaN for what is undefined."""

    state: Moments
    signal: Moments
    forecast: Moments
    levels: Sequence[Moments] = ()
    offset: Moments | None = None
    rate: dict[str, Floats] | None = None


@dataclass(frozen=True, kw_only=True)
class Posterior(Estimates):
    """Of one reading, or of many with a leading axis on every field."""

    step: Ints
    innovation: Floats
    nis: Floats
    loglik: Floats
    scale: dict[str, Floats] | None = None
    flags: Sequence[Any] = ()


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

    @classmethod
    def from_config(cls, path: str | PathLike[str], model: str | None = None) -> Self:
        """Make a filter from one of a config file's models, by default its first."""
        config = load_config(Path(path))
        name = next(iter(config.models)) if model is None else model
        if name not in config.models:
            raise ConfigError(f"{path} has no model {name!r}; {suggestion(name, config.models)}")
        chosen = config.models[name]
        return cls(**chosen.table, covariance=config.output.covariance, _folder=chosen.folder)

    def sensors(self, stream: str = "default") -> tuple[str, ...]:
        """Return the names of a stream's sensors, in the order of its values."""
        slot = self._streams.slots.get(stream)
        return self._streams.model.sensors if slot is None else self._streams.sensors(slot)

    def update(
        self,
        y: ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None,
        *,
        stream: str = "default",
        t: float | None = None,
        sensor: str | None = None,
        x: object = None,
        variance: object = None,
        exposure: object = None,
        trials: object = None,
        matrices: Mapping[str, object] | None = None,
    ) -> Posterior:
        """Take in one reading. The arguments are the fields of a reading's record."""
        count_size(self._streams.model, exposure, trials)
        given = {"y": y, "t": t, "sensor": sensor, "x": x, "variance": variance, "exposure": exposure}
        try:
            reading = msgspec.convert(as_lists(given | {"trials": trials, "matrices": matrices}), Reading)
        except msgspec.ValidationError as error:
            raise ReadingError("invalid_value", str(error)) from None
        refused: ErrorsByIndex = {}
        slots = self._streams.find([stream])
        for accepted in self._streams.advance(
            [reading], slots, refused, ModelCounters(), cov=self._cov, states=False
        ):
            return self._posterior(accepted.out, slots, 0)
        raise refused[0]

    def run(
        self,
        y: ArrayLike,
        *,
        stream: str | Sequence[str] = "default",
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Posterior:
        """Take in many readings, a row of `y` each, for one stream or for the stream named for each row."""
        streams = self._streams
        batch = as_batch(streams, y, stream, t, x, variance, count_size(streams.model, exposure, trials))
        touched = np.unique(batch.slots)
        before = streams.bank.rows[touched]
        refused: ErrorsByIndex = {}
        accepted = streams.run(batch, batch.t, refused, ModelCounters(), {}, cov=self._cov, states=False)
        if refused:
            streams.bank.rows[touched] = before
            raise first_refusal(refused)
        return self._posterior(accepted.out, batch.slots, slice(None))

    def smooth(
        self,
        y: ArrayLike,
        *,
        stream: str | Sequence[str] = "default",
        t: ArrayLike | None = None,
        x: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Posterior:
        """Estimate each step from all of `y`. Takes what `run` takes, starts afresh and keeps nothing."""
        streams = ModelStreams(self._streams.model)
        batch = as_batch(streams, y, stream, t, x, variance, count_size(streams.model, exposure, trials))
        out = smooth(streams.bank, batch, cov=self._cov)
        if out.status.any():
            raise first_refusal(failures(out))
        return self._posterior(out, batch.slots, slice(None))

    def forecast(self, steps: int, *, stream: str = "default", x: ArrayLike | None = None) -> Estimates:
        """Forecast 1 to `steps` ahead, along the leading axis. `x` has a row of regressors for each."""
        bank = self._streams.bank
        if steps < 1:
            raise UsageError(f"steps: expected at least 1, got {steps}")
        slot = self._streams.slots.get(stream)
        row = bank.blank if slot is None else bank.rows[slot]
        future = () if x is None else list(regressor_rows(self._streams.model, x, steps)[:, None])
        parts = forecast(bank, row[None], range(1, steps + 1), cov=self._cov, x=future)
        out = Posteriors._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Estimates(**_objects(estimates(self._streams.model, out), slice(None)))

    def export_states(self) -> dict[str, bytes]:
        """Return each stream's state record, the same as the daemon stores."""
        slots = np.flatnonzero(self._streams.bank.rows[:, STEP] > 0)
        return {key.decode(): value for key, value in self._streams.export(slots)}

    def import_states(self, states: Mapping[str, bytes]) -> None:
        """Load state records. Raises `StateError` for one that is damaged or is of another shape."""
        for name, value in states.items():
            self._streams.load(name, value)

    def _posterior(self, out: Posteriors, slots: Ints, rows: int | slice) -> Posterior:
        streams = self._streams
        sensors = (
            streams.sensors(int(slots[0])) if streams.sensor_names is not None else streams.model.sensors
        )
        flags: list[Sequence[str]] = [()] * len(slots)
        for k, names in flagged(out, [sensors] * len(slots)).items():
            flags[k] = tuple(names)
        fields = posterior_fields(streams.model, out, len(sensors)) | {"step": out.step.astype(np.int64)}
        return Posterior(**_objects(fields, rows), flags=flags[rows])


def count_size(model: Model, exposure: T | None, trials: T | None) -> T | None:
    """Return whichever of `exposure` and `trials` the model's family takes, and refuse the other."""
    family = model.settings.family
    wanted = {"poisson": "exposure", "binomial": "trials"}.get(family)
    for name, given in (("exposure", exposure), ("trials", trials)):
        if given is not None and name != wanted and wanted:
            raise ReadingError("invalid_value", f"{name} is not for {family} counts; give {wanted}")
    return {"exposure": exposure, "trials": trials}.get(wanted or "")


def _objects(part: Any, rows: int | slice) -> Any:
    if isinstance(part, list):
        return [_objects(item, rows) for item in part]
    if not isinstance(part, dict):
        return part[rows]
    fields = {name: _objects(value, rows) for name, value in part.items()}
    return Moments(**fields) if "var" in fields else fields
