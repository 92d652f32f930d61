"""Kinds that add up components: `structural`, `exchangeable` and `tracking`."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import Cycle, Level, Linear, Structure, Trend, VaryingEntry
from streamfilter.filtering.statespace.system import NEVER, ON_REPEAT, ON_SHIFT, WHEN_YOUNG
from streamfilter.jit import Floats
from streamfilter.models import shapes
from streamfilter.models.kind import MOST_STATES, Admission, Kind, Names, Positive, SensorNames, names
from streamfilter.models.shapes import Covariance, Variances
from streamfilter.settings import Settings

MOST_OFFSETS = 256
SEASON_PRIOR = 1e10
"""Without C0, seasons start with this many times the variance of one step's noise. An exactly diffuse start
would fit every harmonic to the first few readings, through means of 1e17 that leave no digits behind."""
OFFSET_SPREAD = 100.0
"""Unless stated, offsets spread by this many times the variance that a sensor shows in one step."""


class Season(Settings, frozen=True, kw_only=True):
    period: Annotated[float, Meta(ge=2, le=1e15)]
    harmonics: Annotated[int, Meta(ge=1, le=MOST_STATES // 2)] = 1


@dataclass
class _Parts:
    """Independent blocks of state, laid end to end, and the weight of each state in their sum."""

    G: list[Floats] = field(default_factory=list)
    W: list[Floats] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    reset_level: list[int] = field(default_factory=list)
    trends: list[Trend] = field(default_factory=list)
    cycles: list[Cycle] = field(default_factory=list)

    def add(self, G: object, W: object, weights: list[float], reset_level: list[int]) -> None:
        self.G.append(np.array(G, dtype=float))
        self.W.append(np.array(W, dtype=float))
        self.weights += weights
        self.reset_level += reset_level

    def add_walks(self, variances: Floats, weight: float, reset_level: int) -> None:
        count = len(variances)
        self.add(np.eye(count), np.diag(variances), [weight] * count, [reset_level] * count)

    def add_cycle(self, frequency: float, variance: float) -> None:
        self.cycles.append(Cycle(len(self.weights), frequency))
        cosine, sine = math.cos(2 * math.pi * frequency), math.sin(2 * math.pi * frequency)
        self.add([[cosine, sine], [-sine, cosine]], variance * np.eye(2), [1.0, 0.0], [WHEN_YOUNG] * 2)

    def structure(self, levels: list[Level], regressors: int = 0) -> Structure:
        return Structure(
            levels,
            block_diagonal(self.G),
            block_diagonal(self.W),
            continuous=True,
            trends=self.trends,
            cycles=self.cycles,
            reset_level=self.reset_level,
            regressors=regressors,
        )


def block_diagonal(blocks: list[Floats]) -> Floats:
    whole, at = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        whole[at : at + len(block), at : at + len(block)] = block
        at += len(block)
    return whole


class _Components(Kind, frozen=True, kw_only=True):
    """A level, with a slope, seasons and regressors if asked for. The state holds them in that order."""

    trend: Literal["level", "linear"] = "level"
    level_variance: Variances = None
    slope_variance: Variances = None
    seasons: tuple[Season, ...] = ()
    seasonal_variance: Variances = None
    regressors: Names = 0
    regressor_variance: Variances = None
    spread_variance: Variances = 0.0

    def regressor_names(self) -> tuple[str, ...]:
        return names("regressors", self.regressors)

    def _parts(self) -> _Parts:
        for key, used, needs in (
            ("slope_variance", self.trend == "linear", 'trend = "linear"'),
            ("seasonal_variance", self.seasons, "seasons"),
            ("regressor_variance", self.regressors, "regressors"),
        ):
            if not used and np.any(getattr(self, key)):
                raise ConfigError(f"{key}: this setting needs {needs}")
        parts = _Parts()
        level = shapes.variance("level_variance", self.drift("level_variance"))
        if self.trend == "level":
            parts.add_walks(np.array([level]), 1.0, ON_SHIFT)
        else:
            # With this lead, one step has the diagonal W of the discrete model. A slope that wanders
            # within a step moves the level by itself, which sets a floor of a twelfth of its variance.
            slope = shapes.variance("slope_variance", self.drift("slope_variance"))
            own = level - slope / 12
            parts.trends.append(Trend(0, max(own, 0.0) if self.interval else own, slope, lead=-0.5))
            parts.add([[1, 1], [0, 1]], np.diag([level, slope]), [1.0, 0.0], [ON_SHIFT, ON_REPEAT])
        if self.seasons:
            self._add_seasons(parts)
        if count := len(self.regressor_names()):
            drift = shapes.variances("regressor_variance", self.drift("regressor_variance", 0.0), count)
            parts.add_walks(drift, 0.0, WHEN_YOUNG)
        return parts

    def _add_seasons(self, parts: _Parts) -> None:
        drift = shapes.variances("seasonal_variance", self.drift("seasonal_variance", 0.0), len(self.seasons))
        for season, variance in zip(self.seasons, drift, strict=True):
            if season.harmonics > season.period / 2:
                raise ConfigError(
                    f"seasons: period {season.period:g} has at most {season.period // 2:g} harmonics"
                )
            for harmonic in range(1, season.harmonics + 1):
                frequency = harmonic / season.period
                # A week's seventh harmonic is a day's first, and the two could never be told apart.
                if not any(math.isclose(frequency, cycle.frequency) for cycle in parts.cycles):
                    parts.add_cycle(frequency, variance)

    def _sum(self, parts: _Parts, n: int) -> Linear:
        """The components' total, once for each of n sensors."""
        count, r = len(self.regressor_names()), len(parts.weights)
        entries = [VaryingEntry(i, r - count + k, k) for i in range(n) for k in range(count)]
        return Linear(np.tile(parts.weights, (n, 1)), entries)

    def _levels(self, total: Linear, V: Floats) -> list[Level]:
        spread = np.diag(shapes.variances("spread_variance", self.spread_variance, len(V)))
        return [Level(Linear(np.eye(len(V))), V), Level(total, spread)]

    def _structure(self, parts: _Parts, levels: list[Level], offsets: Floats | None = None) -> Structure:
        """`offsets` is the prior variance of the last states, which m0 and C0 do not cover."""
        structure = parts.structure(levels, len(self.regressor_names()))
        offsets = np.zeros(0) if offsets is None else offsets
        m0, C0 = self.prior(len(parts.weights) - len(offsets))
        noise = np.diag(levels[0].V + levels[1].V).mean() + np.trace(structure.W)
        if self.C0 is None and (noise or self.family != "gaussian"):
            for cycle in parts.cycles:
                pair = [cycle.state, cycle.state + 1]
                C0[pair, pair] = SEASON_PRIOR * noise if self.family == "gaussian" else 1.0
        structure.m0, structure.C0 = np.append(m0, 0 * offsets), block_diagonal([C0, np.diag(offsets)])
        return structure


class Structural(_Components, frozen=True, kw_only=True):
    """One series that is the sum of its components."""

    per_step: ClassVar = ("V", "level_variance", "slope_variance")

    V: Variances = None

    def structure(self, folder: Path) -> Structure:
        if (self.sensor_count() or 1) != 1:
            raise ConfigError('sensors: a structural model has one; kind = "exchangeable" takes a group')
        parts = self._parts()
        levels = self._levels(self._sum(parts, 1), self.measurement_noise("V", 1))
        return self._structure(parts, levels)


class Exchangeable(_Components, frozen=True, kw_only=True):
    """Sensors whose signals scatter round the sum of shared components."""

    per_step: ClassVar = ("sensor_variance", "spread_variance", "level_variance", "slope_variance")

    sensors: SensorNames | Admission  # type: ignore[assignment]
    sensor_variance: Variances = None
    offset_variance: Variances = None
    offset_spread_variance: Variances = None

    def structure(self, folder: Path) -> Structure:
        n, parts = self.sensor_count() or 1, self._parts()
        if self.family == "gaussian":
            shapes.variances("sensor_variance", self.sensor_variance, n)
        total, V = self._sum(parts, n), self.measurement_noise("sensor_variance", n)
        if self.offset_variance is not None:
            return self._with_offsets(parts, total, V)
        if self.offset_spread_variance is not None:
            raise ConfigError("offset_spread_variance: this setting needs offset_variance, which may be 0")
        return self._structure(parts, self._levels(total, V))

    def _with_offsets(self, parts: _Parts, total: Linear, V: Floats) -> Structure:
        """Only differences between offsets can be learned. So the level is reported with the mean offset
        of the sensors seen so far, and each offset is reported less that mean."""
        n, r, regressors = len(V), len(parts.weights), len(self.regressor_names())
        if n > MOST_OFFSETS:
            raise ConfigError(f"offset_variance: for at most {MOST_OFFSETS} sensors, and this group has {n}")
        if self.discount:
            raise ConfigError("discount: not with offset_variance; give level_variance instead")
        drift, spread = shapes.variances("offset_variance", self.offset_variance, n), self._offset_spread(V)
        mean_reversion = -np.log1p(-drift / spread) / 2
        parts.add(np.diag(np.exp(-mean_reversion)), np.diag(drift), [0.0] * n, [NEVER] * n)
        levels = self._levels(Linear(np.hstack([total.matrix, np.eye(n)]), total.entries), V)
        structure = self._structure(parts, levels, spread)
        structure.shares, structure.mean_reversion = n, np.concatenate([np.zeros(r), mean_reversion])
        structure.extra_outputs = {
            "state": Linear(np.eye(r, r + n), [VaryingEntry(0, r + k, regressors + k) for k in range(n)]),
            "offset": Linear(
                np.eye(n, r + n, r),
                [VaryingEntry(i, r + k, regressors + k, -1.0) for i in range(n) for k in range(n)],
            ),
        }
        return structure

    def _offset_spread(self, V: Floats) -> Floats:
        """The offsets' variance in the long run. It is finite, so that a sensor that has been kept out for
        days cannot come back with its fault explained as drift."""
        drift = shapes.variances("offset_variance", self.offset_variance, len(V))
        if self.offset_spread_variance is None:
            own = np.diag(V) + shapes.variances("spread_variance", self.spread_variance, len(V))
            spread = OFFSET_SPREAD * (drift + (own.mean() if self.family == "gaussian" else 0.1))
        else:
            spread = shapes.variances("offset_spread_variance", self.offset_spread_variance, len(V))
        if (spread <= drift).any():
            raise ConfigError(
                "offset_spread_variance: must be more than offset_variance, the drift in one step"
            )
        return spread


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
        n, step, parts = len(self.sensor_names(0)), self.time_step or 1.0, _Parts()
        push = np.array([step**2 / 2, step])
        for variance in shapes.variances("acceleration_variance", self.drift("acceleration_variance"), n):
            parts.trends.append(Trend(len(parts.weights), 0.0, variance, lead=0.0))
            parts.add([[1, step], [0, 1]], variance * np.outer(push, push), [1.0, 0.0], [ON_SHIFT, ON_SHIFT])
        structure = parts.structure([Level(Linear(np.eye(2 * n)[::2]), self.measurement_noise("V", n))])
        # An acceleration that is constant within each step has no continuous form; white noise has.
        structure.continuous = self.interval is not None
        return structure
