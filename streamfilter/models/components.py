"""Models that add up a level, a slope, seasons and regressors, and the `structural` kind."""

import math
import zoneinfo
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
from streamfilter.models.kind import MOST_STATES, Kind, Names, Positive, names
from streamfilter.models.shapes import Variances
from streamfilter.settings import Settings

SEASON_PRIOR = 1e10
"""Without C0, seasons start with this many times the variance of one step's noise. An exactly diffuse start
would fit every harmonic to the first few readings, through means of 1e17 that leave no digits behind."""
LONGEST_MEMORY = 1e6
"""A state that hardly decays starts with the variance of this many steps."""

Damping = Annotated[float, Meta(gt=0, le=1, title="share")] | None


class Season(Settings, frozen=True, kw_only=True):
    period: Annotated[float, Meta(ge=2, le=1e15)]
    harmonics: Annotated[int, Meta(ge=1, le=MOST_STATES // 2)] = 1


@dataclass
class Parts:
    """Independent blocks of state, laid end to end, and the weight of each state in their sum."""

    G: list[Floats] = field(default_factory=list)
    W: list[Floats] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    reset_level: list[int] = field(default_factory=list)
    trends: list[Trend] = field(default_factory=list)
    cycles: list[Cycle] = field(default_factory=list)
    mean_reversion: dict[int, float] = field(default_factory=dict)
    stationary: dict[int, float] = field(default_factory=dict)
    """The variance with which a state starts that returns to zero, unless C0 says otherwise."""

    def add(self, G: object, W: object, weights: list[float], reset_level: list[int]) -> None:
        self.G.append(np.array(G, dtype=float))
        self.W.append(np.array(W, dtype=float))
        self.weights += weights
        self.reset_level += reset_level

    def add_walks(self, variances: Floats, weight: float, reset_level: int) -> None:
        count = len(variances)
        self.add(np.eye(count), np.diag(variances), [weight] * count, [reset_level] * count)

    def add_reverting(self, variances: Floats, rates: Floats, spreads: Floats, weight: float = 0.0) -> None:
        """Add Ornstein-Uhlenbeck states, by their variance per step, rate of decay and long-run variance."""
        states = range(len(self.weights), len(self.weights) + len(variances))
        self.mean_reversion.update(zip(states, rates.tolist(), strict=True))
        self.stationary.update(zip(states, spreads.tolist(), strict=True))
        self.add(np.diag(np.exp(-rates)), np.diag(variances), [weight] * len(states), [NEVER] * len(states))

    def add_damped_trend(self, level: float, slope: float, damping: float) -> None:
        """Add a level that integrates a slope, of which the share `damping` is left after each step."""
        rate = -math.log(damping)
        self.trends.append(Trend(0, level, slope, lead=0.0, decay=rate))
        self.stationary[1] = slope * min(0.5 / rate, LONGEST_MEMORY)
        # `discretise` has the exact noise of any step. This stands for it only where sizes are compared.
        self.add(
            [[1, 1], [0, damping]], np.diag([level + slope / 3, slope]), [1.0, 0.0], [ON_SHIFT, ON_REPEAT]
        )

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
            mean_reversion=np.array([self.mean_reversion.get(j, 0.0) for j in range(len(self.weights))]),
            reset_level=self.reset_level,
            regressors=regressors,
        )


def block_diagonal(blocks: list[Floats]) -> Floats:
    whole, at = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        whole[at : at + len(block), at : at + len(block)] = block
        at += len(block)
    return whole


class Components(Kind, frozen=True, kw_only=True):
    """A level, with a slope, seasons and regressors if asked for. The state holds them in that order."""

    trend: Literal["level", "linear"] = "level"
    level_variance: Variances = None
    slope_variance: Variances = None
    slope_damping: Damping = None
    seasons: tuple[Season, ...] = ()
    seasonal_variance: Variances = None
    regressors: Names = 0
    regressor_variance: Variances = None
    spread_variance: Variances = 0.0
    deviation_variance: Variances = None
    deviation_damping: Damping = None
    circular: Positive | None = None
    time_zone: str | None = None

    def regressor_names(self) -> tuple[str, ...]:
        return names("regressors", self.regressors)

    def zone(self) -> zoneinfo.ZoneInfo | None:
        if self.time_zone is None:
            return None
        if not (self.interval and self.seasons):
            raise ConfigError(
                "time_zone: this is the local time that seasons follow; it needs seasons and interval"
            )
        try:
            return zoneinfo.ZoneInfo(self.time_zone)
        except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
            raise ConfigError(
                f'time_zone: {self.time_zone!r} is not a zone\'s name, such as "Europe/Berlin"'
            ) from None

    def _parts(self) -> Parts:
        for key, used, needs in (
            ("slope_variance", self.trend == "linear", 'trend = "linear"'),
            ("slope_damping", self.trend == "linear", 'trend = "linear"'),
            ("deviation_damping", self.deviation_variance is not None, "deviation_variance"),
            (
                "circular",
                self.family == "gaussian" and self.transform == "none",
                "plain values, with no family or transform",
            ),
            ("seasonal_variance", self.seasons, "seasons"),
            ("regressor_variance", self.regressors, "regressors"),
        ):
            if not used and np.any(getattr(self, key)):
                raise ConfigError(f"{key}: this setting needs {needs}")
        parts = Parts()
        level = shapes.variance("level_variance", self.drift("level_variance"))
        if self.trend == "level":
            parts.add_walks(np.array([level]), 1.0, ON_SHIFT)
        elif self.slope_damping is not None and self.slope_damping < 1:
            if self.discount:
                raise ConfigError(
                    "discount: not with slope_damping; give level_variance and slope_variance instead"
                )
            parts.add_damped_trend(
                level, shapes.variance("slope_variance", self.slope_variance), self.slope_damping
            )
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

    def _add_seasons(self, parts: Parts) -> None:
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

    def _add_deviations(self, parts: Parts, n: int) -> None:
        if self.discount:
            raise ConfigError("discount: not with deviation_variance; give level_variance instead")
        if self.deviation_damping is None:
            raise ConfigError("deviation_damping: this setting is required with deviation_variance")
        drift = shapes.variances("deviation_variance", self.deviation_variance, n)
        memory = 1 / max(1 - self.deviation_damping**2, 1 / LONGEST_MEMORY)
        parts.add_reverting(drift, np.full(n, -math.log(self.deviation_damping)), drift * memory)

    def _sum(self, parts: Parts, n: int) -> Linear:
        """Return the components' total, once for each of n sensors."""
        count, r = len(self.regressor_names()), len(parts.weights)
        entries = [VaryingEntry(i, r - count + k, k) for i in range(n) for k in range(count)]
        return Linear(np.tile(parts.weights, (n, 1)), entries)

    def _levels(self, total: Linear, V: Floats) -> list[Level]:
        spread = np.diag(shapes.variances("spread_variance", self.spread_variance, len(V)))
        return [Level(Linear(np.eye(len(V))), V), Level(total, spread)]

    def _structure(self, parts: Parts, levels: list[Level], shared: int) -> Structure:
        """Add the prior. m0 and C0 cover the first `shared` states, and not the sensors' own."""
        structure = parts.structure(levels, len(self.regressor_names()))
        m0, C0 = self.prior(shared)
        for state, variance in parts.stationary.items():
            if state < shared and self.C0 is None:
                C0[state, state] = variance
        own = np.array([parts.stationary[state] for state in range(shared, len(parts.weights))])
        noise = np.diag(levels[0].V + levels[1].V).mean() + np.trace(structure.W)
        if self.C0 is None and (noise or self.family != "gaussian"):
            for cycle in parts.cycles:
                pair = [cycle.state, cycle.state + 1]
                C0[pair, pair] = SEASON_PRIOR * noise if self.family == "gaussian" else 1.0
        structure.m0, structure.C0 = np.append(m0, 0 * own), block_diagonal([C0, np.diag(own)])
        structure.period = self.circular or 0.0
        return structure


class Structural(Components, frozen=True, kw_only=True):
    """One series that is the sum of its components."""

    per_step: ClassVar = ("V", "level_variance", "slope_variance")

    V: Variances = None

    def structure(self, folder: Path) -> Structure:
        if (self.sensor_count() or 1) != 1:
            raise ConfigError('sensors: a structural model has one; kind = "exchangeable" takes a group')
        parts = self._parts()
        total, shared = self._sum(parts, 1), len(parts.weights)
        if self.deviation_variance is not None:
            self._add_deviations(parts, 1)
            total = Linear(np.append(total.matrix, [[1.0]], axis=1), total.entries)
        return self._structure(parts, self._levels(total, self.measurement_noise("V", 1)), shared)
