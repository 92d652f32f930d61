"""The `exchangeable` kind: a group of sensors that measure one quantity.

y_i = gain_i · (the shared components) + offset_i + deviation_i + spread_i + noise_i
"""

from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import BIAS, Linear, Structure, VaryingEntry
from streamfilter.filtering.statespace.system import Calibration
from streamfilter.jit import Floats
from streamfilter.models import shapes
from streamfilter.models.components import Components, Parts
from streamfilter.models.kind import Admission, Positive, SensorNames
from streamfilter.models.shapes import Variances
from streamfilter.settings import Settings

MOST_OWN_STATES = 256
OFFSET_SPREAD = 100.0
"""Unless stated, offsets spread by this many times the variance that a sensor shows in one step."""
PERCENTILE_99 = 2.576
"""Of the size of a normal error, in standard deviations."""
FEWEST_TO_CALIBRATE, DAY = 500, 86_400


class CalibrationSettings(Settings, frozen=True, kw_only=True):
    """See `Calibration`."""

    offset: Annotated[float, Meta(ge=0, le=1e100)]
    gain: Annotated[float, Meta(ge=0, le=10)] = 0.0
    distance: Positive | None = None
    readings: Annotated[int, Meta(ge=10, le=10**12)] | None = None


def readings_to_calibrate(interval: float | None) -> int:
    """Return the default: a day's, since sensors differ most at certain hours."""
    return max(FEWEST_TO_CALIBRATE, round(min(DAY / interval, 1e12)) if interval else 0)


class Exchangeable(Components, frozen=True, kw_only=True):
    """Sensors whose signals scatter round the sum of shared components.

    After those components the state holds the sensors' offsets, and then their deviations, if it has them.
    """

    per_step: ClassVar = ("sensor_variance", "spread_variance", "level_variance", "slope_variance")

    sensors: SensorNames | Admission  # type: ignore[assignment]
    sensor_variance: Variances = None
    offset_variance: Variances = None
    offset_spread_variance: Variances = None
    calibration: CalibrationSettings | None = None

    def is_watched(self) -> bool:
        return bool(super().is_watched() or self.calibration)

    def structure(self, folder: Path) -> Structure:
        n, parts = self.sensor_count() or 1, self._parts()
        self._check(n)
        total, V, shared = (
            self._sum(parts, n),
            self.measurement_noise("sensor_variance", n),
            len(parts.weights),
        )
        offsets, deviations = self.offset_variance is not None, self.deviation_variance is not None
        if offsets:
            self._add_offsets(parts, V)
        if deviations:
            self._add_deviations(parts, n)
        size = len(parts.weights)
        members = n * bool(deviations or self.calibration)
        # Where each group of inputs starts: see `Inputs`.
        seen = len(self.regressor_names())
        trusted = seen + n * offsets
        gains, own_offsets, mean_offset = trusted + n, trusted + 2 * n, trusted + 3 * n

        # Only differences between sensors can be learned, so the level is reported with their mean.
        means = [VaryingEntry(0, shared + k, seen + k) for k in range(n * offsets)]
        means += [VaryingEntry(0, size - n + k, trusted + k) for k in range(n * deviations)]
        means += [VaryingEntry(0, BIAS, mean_offset)] if self.calibration else []
        first = [entry for entry in total.entries if entry.row == 0]
        outputs = {"group": Linear(np.pad(total.matrix[:1], ((0, 0), (0, size - shared))), first + means)}
        if means:
            outputs["state"] = Linear(np.eye(shared, size), means)
        if offsets:
            less_mean = [VaryingEntry(i, shared + k, seen + k, -1.0) for i in range(n) for k in range(n)]
            outputs["offset"] = Linear(np.eye(n, size, shared), less_mean)
        if self.calibration:
            entries = [VaryingEntry(int(i), int(j), gains + int(i)) for i, j in np.argwhere(total.matrix)]
            total = Linear(
                0 * total.matrix, entries + [VaryingEntry(i, BIAS, own_offsets + i) for i in range(n)]
            )

        signals = Linear(np.hstack([total.matrix, *[np.eye(n)] * (offsets + deviations)]), total.entries)
        structure = self._structure(parts, self._levels(signals, V), shared)
        structure.extra_outputs, structure.shares, structure.members = outputs, n * offsets, members
        structure.first_deviation = size - n if deviations else -1
        if self.family == "gaussian" and (n > 1 or members):
            structure.calibration = self._calibration(parts, V, shared)
        return structure

    def _check(self, n: int) -> None:
        if self.family == "gaussian":
            shapes.variances("sensor_variance", self.sensor_variance, n)
        if self.offset_spread_variance is not None and self.offset_variance is None:
            raise ConfigError("offset_spread_variance: this setting needs offset_variance, which may be 0")
        for key in ("offset_variance", "deviation_variance"):
            if getattr(self, key) is not None and n > MOST_OWN_STATES:
                raise ConfigError(f"{key}: for at most {MOST_OWN_STATES} sensors, and this group has {n}")
        for obstacle, present in (
            ("offset_variance, which is another way to learn offsets", self.offset_variance is not None),
            ("regressors", self.regressors),
            (f"{self.family} counts", self.family != "gaussian"),
            (
                "a gain, where values are circular",
                self.circular and self.calibration and self.calibration.gain,
            ),
        ):
            if self.calibration and present:
                raise ConfigError(f"calibration: not with {obstacle}")

    def _own_variances(self, V: Floats) -> Floats:
        own: Floats = np.diag(V) + shapes.variances("spread_variance", self.spread_variance, len(V))
        return own

    def _add_offsets(self, parts: Parts, V: Floats) -> None:
        """Add offsets whose variance is finite in the long run, so that a sensor that has been kept out for
        days cannot come back with its fault explained as drift."""
        if self.discount:
            raise ConfigError("discount: not with offset_variance; give level_variance instead")
        drift = shapes.variances("offset_variance", self.offset_variance, len(V))
        if self.offset_spread_variance is None:
            spread = OFFSET_SPREAD * (
                drift + (self._own_variances(V).mean() if self.family == "gaussian" else 0.1)
            )
        else:
            spread = shapes.variances("offset_spread_variance", self.offset_spread_variance, len(V))
        if (spread <= drift).any():
            raise ConfigError(
                "offset_spread_variance: must be more than offset_variance, the drift in one step"
            )
        parts.add_reverting(drift, -np.log1p(-drift / spread) / 2, spread)

    def _calibration(self, parts: Parts, V: Floats, shared: int) -> Calibration:
        """Fill in from the variances what `calibration` does not say of how sensors differ."""
        n, given = len(V), self.calibration
        lasting = np.array([parts.stationary[state] for state in range(shared, len(parts.weights))])
        offset = lasting[:n].max() if self.offset_variance is not None else 0.0
        deviation = lasting[-n:].max() if self.deviation_variance is not None else 0.0
        # Sensors that report in turn differ by a step's movement too.
        variance = 2 * (self._own_variances(V).max() + deviation) + parts.W[0][0, 0]
        distance, readings = float(PERCENTILE_99 * np.sqrt(variance)), readings_to_calibrate(self.interval)
        if given is None:
            spread = float(offset + deviation) * (self.deviation_variance is not None)
            return Calibration(float(np.sqrt(2 * offset)), 0.0, distance, float(readings), spread=spread)
        stated = (given.distance or distance, float(given.readings or readings))
        # A deviation that hardly decays has a long-run variance that no healthy sensor comes near.
        spread = float(given.offset**2 + min(deviation, (stated[0] / PERCENTILE_99) ** 2))
        return Calibration(given.offset, given.gain, *stated, applied=stated[0] > 0, spread=spread)
