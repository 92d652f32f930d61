"""The `tracking` kind."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import Level, Linear, Structure, Trend
from streamfilter.filtering.statespace.system import ON_SHIFT
from streamfilter.models import shapes
from streamfilter.models.components import Parts
from streamfilter.models.kind import Kind, Positive, SensorNames, names
from streamfilter.models.shapes import Covariance, Variances


class Tracking(Kind, frozen=True, kw_only=True):
    """Nearly constant velocity. The state holds each axis's position and then its velocity."""

    per_step: ClassVar = ("V", "acceleration_variance", "time_step")

    axes: SensorNames = 1
    acceleration_variance: Variances = None
    V: Covariance = None
    time_step: Positive | None = None

    def sensor_names(self, count: int) -> tuple[str, ...]:
        return names("axes", self.axes)

    def structure(self, folder: Path) -> Structure:
        if self.sensors is not None:
            raise ConfigError("sensors: a tracking model's values are its axes; set axes instead")
        if self.time_step and self.interval:
            raise ConfigError("time_step: with interval, the readings' times give the step; remove one")
        n, step, parts = len(self.sensor_names(0)), self.time_step or 1.0, Parts()
        push = np.array([step**2 / 2, step])
        for variance in shapes.variances("acceleration_variance", self.drift("acceleration_variance"), n):
            parts.trends.append(Trend(len(parts.weights), 0.0, variance, lead=0.0))
            parts.add([[1, step], [0, 1]], variance * np.outer(push, push), [1.0, 0.0], [ON_SHIFT, ON_SHIFT])
        structure = parts.structure([Level(Linear(np.eye(2 * n)[::2]), self.measurement_noise("V", n))])
        # An acceleration that is constant within each step has no continuous form; white noise has.
        structure.continuous = self.interval is not None
        return structure
