"""The settings that every kind of model takes."""

import math
import zoneinfo
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import Options, Scale, Structure
from streamfilter.filtering.statespace.system import BINOMIAL, GAUSSIAN, POISSON, Timing
from streamfilter.jit import Floats
from streamfilter.models import shapes
from streamfilter.models.shapes import Covariance, Vector
from streamfilter.settings import Settings

MOST_SENSORS = 4096
MOST_STATES = 1024
MOST_ENTRIES = 1 << 25
"""Of any one matrix, which bounds the time and memory that building a model takes."""
MOST_REORDER = 4096
LATE_STEPS = 20
NO_LOGARITHM = -1e99
"""Stands for the logarithm of a value that has none. It is outside every `range`."""

Positive = Annotated[float, Meta(gt=0, le=1e200)]
Share = Annotated[float, Meta(gt=0, le=1)]
Name = Annotated[str, Meta(min_length=1)]
SensorCount = Annotated[int, Meta(ge=1, le=MOST_SENSORS)]
SensorNames = SensorCount | Annotated[list[Name | int], Meta(min_length=1, max_length=MOST_SENSORS)]
Names = Annotated[int, Meta(ge=0, le=MOST_STATES)] | Annotated[list[Name], Meta(max_length=MOST_STATES)]


class Admission(Settings, frozen=True):
    """Sensors join their stream's group as they appear."""

    limit: SensorCount


class ScaleSettings(Settings, frozen=True, kw_only=True):
    alpha: Positive = 2.0
    beta: Positive = 1.0
    discount: Share = 1.0


class RobustSettings(Settings, frozen=True, kw_only=True):
    gate: Annotated[float, Meta(ge=1, le=30)] = 4.0
    patience: Annotated[int, Meta(ge=1)] = 3
    repeats: Annotated[int, Meta(ge=0)] = 5
    jump: Annotated[float, Meta(ge=0, le=1e200)] = 6.0


class Kind(Settings, frozen=True, kw_only=True):
    """A kind adds its own settings, and turns them into a `Structure`."""

    per_step: ClassVar[tuple[str, ...]] = ()
    """The settings that a reading may be allowed to carry."""

    kind: str
    streams: Name | tuple[Name, ...] = ("*",)
    sensors: SensorNames | None = None
    m0: Vector = None
    C0: Covariance = None
    prior_at: Literal["previous_step", "first_reading"] = "previous_step"
    family: Literal["gaussian", "poisson", "binomial"] = "gaussian"
    transform: Literal["none", "log", "log1p"] = "none"
    discount: Annotated[float, Meta(gt=0, le=1, title="share")] | None = None
    scale: ScaleSettings | None = None
    interval: Positive | None = None
    rate_per: Positive | None = None
    late_tolerance: Annotated[float, Meta(ge=0)] | None = None
    reorder: Annotated[int, Meta(ge=0, le=MOST_REORDER)] = 0
    robust: bool | RobustSettings = False
    range: tuple[float, float] | None = None
    adaptive: bool = False
    learn: bool = False
    alarm_after: Positive | None = None
    tolerance: Positive | None = None
    silent_after: Positive | None = None
    per_reading: tuple[str, ...] = ()
    estimate: tuple[str, ...] = ()
    expire_after: Positive | None = None
    on_shape_change: Literal["refuse", "reset"] = "refuse"

    def structure(self, folder: Path) -> Structure:
        """Build the model's matrices. Files that the settings name are looked for in `folder`."""
        raise TypeError(f"{type(self).__name__} is not a kind")

    def sensor_names(self, count: int) -> tuple[str, ...]:
        return () if isinstance(self.sensors, Admission) else names("sensors", self.sensors or count)

    def regressor_names(self) -> tuple[str, ...]:
        return ()

    def zone(self) -> zoneinfo.ZoneInfo | None:
        """Return the time zone that the seasons follow, if any."""
        return None

    def is_watched(self) -> bool:
        """Tell whether the model keeps track of each sensor."""
        return bool(self.robust or self.range or self.adaptive or self.learn)

    def sensor_count(self) -> int | None:
        if isinstance(self.sensors, Admission):
            return self.sensors.limit
        return len(self.sensors) if isinstance(self.sensors, list) else self.sensors

    def measurement_noise(self, key: str, n: int) -> Floats:
        value = getattr(self, key)
        if self.family == "gaussian":
            return shapes.covariance(key, value, n)
        if value is not None:
            raise ConfigError(
                f"{key}: a {self.family} count's noise follows from its mean; remove this setting"
            )
        return np.zeros((n, n))

    def drift(self, key: str, default: float | None = None) -> object:
        """Return the value of a setting that is part of W, which a discount factor replaces."""
        value = getattr(self, key)
        if self.discount is None:
            return default if value is None else value
        if value is not None:
            raise ConfigError(f"{key}: discount stands in for this setting; give one or the other")
        return 0.0

    def prior(self, r: int) -> tuple[Floats, Floats]:
        if self.C0 is None and self.m0 is not None:
            shapes.vector("m0", self.m0, r)
            raise ConfigError("C0: m0 needs C0, its covariance; or leave both out for a diffuse start")
        C0 = shapes.covariance("C0", np.inf if self.C0 is None else self.C0, r, infinite=True)
        return shapes.vector("m0", 0.0 if self.m0 is None else self.m0, r), C0

    def options(self) -> Options:
        if self.family != "gaussian":
            for key in ("scale", "transform", "adaptive"):
                if getattr(self, key) not in (None, "none", False):
                    raise ConfigError(f"{key}: not for {self.family} counts")
        if self.adaptive and self.scale:
            raise ConfigError("adaptive: this and scale both learn the size of the errors; choose one")
        if self.learn and self.discount:
            raise ConfigError("learn: discount stands in for the variances that this learns; choose one")
        if self.tolerance and not self.robust:
            raise ConfigError("tolerance: sensors are compared only with robust = true; set that too")
        options = Options(
            family={"gaussian": GAUSSIAN, "poisson": POISSON, "binomial": BINOMIAL}[self.family],
            discount=self.discount or 1.0,
            scale=Scale(self.scale.alpha, self.scale.beta, self.scale.discount) if self.scale else None,
            timing=self._timing(),
            range=self._range(),
            alarm_after=self.alarm_after or 0.0,
            tolerance=self.tolerance or 0.0,
            logged=self.transform != "none",
            learn=self.learn,
            adaptive=self.adaptive or (self.learn and self.family == "gaussian" and not self.scale),
            local_time=self.zone() is not None,
        )
        if not self.is_watched():
            return options
        rules = self.robust if isinstance(self.robust, RobustSettings) else RobustSettings()
        if not self.robust:
            return options._replace(gate=math.inf, patience=rules.patience)
        return options._replace(
            gate=rules.gate, patience=rules.patience, repeats=rules.repeats, jump=rules.jump
        )

    def _timing(self) -> Timing:
        if self.rate_per and not self.interval:
            raise ConfigError("rate_per: a rate needs the readings' times; set interval too")
        if self.rate_per and (self.family != "gaussian" or self.transform != "none"):
            raise ConfigError("rate_per: a rate is filtered as it is; remove family and transform")
        for key, given in (("late_tolerance", self.late_tolerance is not None), ("reorder", self.reorder)):
            if given and not self.interval:
                raise ConfigError(f"{key}: without interval no reading is late; set interval too")
        if self.reorder and set(self.per_reading) - {"variance"}:
            raise ConfigError(
                "reorder: a reading's own matrices cannot be kept; per_reading may list only 'variance'"
            )
        interval, tolerance = self.interval or 0.0, self.late_tolerance
        if tolerance is None:
            tolerance = max(LATE_STEPS, self.reorder) * interval
        return Timing(interval, tolerance, float(self.prior_at == "previous_step"), self.reorder)

    def _range(self) -> tuple[float, float]:
        """Return the range of valid values, on the scale that the filter sees."""
        low, high = self.range or (-math.inf, math.inf)
        if not low < high:
            raise ConfigError("range: expected the lowest valid value and then the highest, such as [0, 100]")
        if self.transform == "none":
            return low, high
        ends = np.fmax(self.transformed(np.array([low, high])), NO_LOGARITHM / 2)
        return float(ends[0]), float(ends[1])

    def transformed(self, values: Floats) -> Floats:
        """Apply `transform`."""
        if self.transform == "none":
            return values
        logarithm, least = (np.log, 0.0) if self.transform == "log" else (np.log1p, -1.0)
        with np.errstate(all="ignore"):
            return np.where((values <= least) & np.isfinite(values), NO_LOGARITHM, logarithm(values))

    def untransformed(self, values: Floats) -> Floats:
        """Undo `transform`."""
        if self.transform == "none":
            return values
        with np.errstate(over="ignore"):
            return np.exp(values) if self.transform == "log" else np.expm1(values)


def require_small(key: str, rows: int, columns: int) -> None:
    """Refuse a model for the size of one of its matrices, before that is built."""
    if rows * columns > MOST_ENTRIES:
        raise ConfigError(
            f"{key}: the model would need a matrix of {rows:,} by {columns:,}, and the limit is "
            f"{MOST_ENTRIES:,} entries; use fewer sensors or states"
        )


def names(key: str, given: int | list[str] | list[str | int]) -> tuple[str, ...]:
    """Check a list of names. A count stands for the names "0", "1" and so on."""
    found = tuple(map(str, range(given) if isinstance(given, int) else given))
    if len(set(found)) < len(found):
        raise ConfigError(f"{key}: {next(name for name in found if found.count(name) > 1)!r} is listed twice")
    return found
