"""The settings that every kind of model takes."""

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
LATE_STEPS = 20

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
    late_tolerance: Annotated[float, Meta(ge=0)] | None = None
    robust: bool | RobustSettings = False
    per_reading: tuple[str, ...] = ()
    estimate: tuple[str, ...] = ()
    expire_after: Positive | None = None
    on_shape_change: Literal["refuse", "reset"] = "refuse"

    def structure(self, folder: Path) -> Structure:
        """Files that the settings name are looked for in `folder`."""
        raise TypeError(f"{type(self).__name__} is not a kind")

    def sensor_names(self, count: int) -> tuple[str, ...]:
        return () if isinstance(self.sensors, Admission) else names("sensors", self.sensors or count)

    def regressor_names(self) -> tuple[str, ...]:
        return ()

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
        """The value of a setting that is part of W, which a discount factor replaces."""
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
        if self.family != "gaussian" and (self.scale or self.transform != "none"):
            raise ConfigError(f"{'scale' if self.scale else 'transform'}: not for {self.family} counts")
        if self.late_tolerance is not None and not self.interval:
            raise ConfigError("late_tolerance: without interval no reading is late; set interval too")
        interval = self.interval or 0.0
        tolerance = LATE_STEPS * interval if self.late_tolerance is None else self.late_tolerance
        options = Options(
            family={"gaussian": GAUSSIAN, "poisson": POISSON, "binomial": BINOMIAL}[self.family],
            discount=self.discount or 1.0,
            scale=Scale(self.scale.alpha, self.scale.beta, self.scale.discount) if self.scale else None,
            timing=Timing(interval, tolerance, float(self.prior_at == "previous_step")),
        )
        if not self.robust:
            return options
        robust = RobustSettings() if self.robust is True else self.robust
        return options._replace(gate=robust.gate, patience=robust.patience, repeats=robust.repeats)


def names(key: str, given: int | list[str] | list[str | int]) -> tuple[str, ...]:
    """A count stands for the names "0", "1" and so on."""
    found = tuple(map(str, range(given) if isinstance(given, int) else given))
    if len(set(found)) < len(found):
        raise ConfigError(f"{key}: {next(name for name in found if found.count(name) > 1)!r} is listed twice")
    return found
