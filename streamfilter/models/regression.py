"""Kinds whose state is coefficients, `regression` and `autoregression`, and their cousin `arma`."""

from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import Level, Linear, Structure, VaryingEntry
from streamfilter.jit import Floats
from streamfilter.models import shapes
from streamfilter.models.kind import MOST_STATES, Kind, Names, names, require_small
from streamfilter.models.shapes import Covariance, Variances, Vector


def _design(n: int, count: int, intercept: bool, *, own_coefficients: bool) -> Linear:
    """Build F. Sensor i's row holds a one for an intercept, then inputs i·count to (i + 1)·count."""
    r = count + intercept
    starts = np.arange(n) * r * own_coefficients
    matrix = np.zeros((n, r * (n if own_coefficients else 1)))
    matrix[np.arange(n), starts] = intercept
    entries = [
        VaryingEntry(i, int(starts[i]) + intercept + k, i * count + k) for i in range(n) for k in range(count)
    ]
    return Linear(matrix, entries)


class Regression(Kind, frozen=True, kw_only=True):
    """y_i = x_i'β + v. With V2, each sensor has its own β_i ~ N(β, V2) at each step."""

    per_step: ClassVar = ("V", "V2", "W")

    regressors: Names
    intercept: bool = False
    V: Covariance = None
    V2: Covariance = None
    W: Covariance = None

    def regressor_names(self) -> tuple[str, ...]:
        return names("regressors", self.regressors)

    def structure(self, folder: Path) -> Structure:
        n, count = self.sensor_count() or shapes.size_of(self.V) or 1, len(self.regressor_names())
        r = count + self.intercept
        if not count:
            raise ConfigError("regressors: expected at least one, as a count or a list of names")
        own = n * r if self.V2 is not None else 0
        require_small("V2" if own else "regressors", own + n, own + r)
        require_small("regressors", n * count, MOST_STATES // 8)  # Each varying entry is an object.
        F = _design(n, count, self.intercept, own_coefficients=self.V2 is not None)
        levels = [Level(F, self.measurement_noise("V", n))]
        if self.V2 is not None:
            spread = np.kron(np.eye(n), shapes.covariance("V2", self.V2, r)).astype(float)
            levels.append(Level(Linear(np.tile(np.eye(r), (n, 1))), spread))
        W = shapes.covariance("W", self.drift("W", 0.0), r)
        return Structure(levels, np.eye(r), W, continuous=True, regressors=n * count)


class Autoregression(Kind, frozen=True, kw_only=True):
    """A regression on the stream's last `order` readings, latest first."""

    per_step: ClassVar = ("V", "W")

    order: Annotated[int, Meta(ge=1, le=MOST_STATES - 1)] = 1
    intercept: bool = False
    V: Variances = None
    W: Covariance = None

    def structure(self, folder: Path) -> Structure:
        _require_one_gaussian(self)
        r = self.order + self.intercept
        F = _design(1, self.order, self.intercept, own_coefficients=False)
        W = shapes.covariance("W", self.drift("W", 0.0), r)
        return Structure([Level(F, self.measurement_noise("V", 1))], np.eye(r), W, lags=self.order)


class Arma(Kind, frozen=True, kw_only=True):
    """y - mean = Σ ar_j (y_{t-j} - mean) + Σ ma_j ε_{t-j} + ε, with Var ε = `variance`"""

    ar: Vector = ()
    ma: Vector = ()
    mean: Vector = 0.0
    variance: Variances = None

    def structure(self, folder: Path) -> Structure:
        _require_one_gaussian(self)
        if self.discount:
            raise ConfigError("discount: not for the arma kind, whose only noise is `variance`")
        ar, ma = _coefficients("ar", self.ar), _coefficients("ma", self.ma)
        r = max(len(ar), len(ma) + 1)
        G, u = np.eye(r, k=1), np.eye(r)[0]
        G[: len(ar), 0], u[1 : len(ma) + 1] = ar, ma
        W = shapes.variance("variance", self.variance) * np.outer(u, u)
        level = Level(Linear(np.eye(1, r)), np.zeros((1, 1)))
        structure = Structure(
            [level], G, W, v_mean=shapes.vector("mean", self.mean, 1), v_mean_is_signal=True
        )
        if self.C0 is None:
            structure.m0 = shapes.vector("m0", 0.0 if self.m0 is None else self.m0, r)
            structure.C0 = _stationary(G, W)
        return structure


def _require_one_gaussian(settings: Kind) -> None:
    if (settings.sensor_count() or 1) != 1:
        raise ConfigError(f"sensors: the {settings.kind} kind is for one series")
    if settings.family != "gaussian":
        raise ConfigError(f"family: the {settings.kind} kind is for Gaussian readings")


def _coefficients(key: str, value: object) -> Floats:
    if isinstance(value, list | tuple) and not value:
        return np.zeros(0)
    return shapes.vector(key, value, shapes.size_of(value) or 1)


def _stationary(G: Floats, W: Floats) -> Floats:
    """C = G C G' + W, by doubling: a sum of covariances, so it is one however near the unit circle."""
    largest = np.abs(np.linalg.eigvals(G)).max()
    if largest > 1 - 1e-10:
        raise ConfigError(
            f"ar: the model is explosive or has a unit root (of modulus {largest:.4g}), so it has no "
            "stationary start; difference the series, or give m0 and C0"
        )
    C = W
    while np.abs(G).max() > 1e-12:
        C, G = C + G @ C @ G.T, G @ G
    return (C + C.T) / 2
