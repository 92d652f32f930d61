"""The settings in `estimate` as a point in a box, every point of which is a valid model.

A variance, a discount and a real number are coordinates as they stand. A full covariance is L D L', with
D's variances and L's real numbers. `ar` and `ma` are partial autocorrelations, which keeps the model
stationary and invertible.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from streamfilter.errors import ConfigError
from streamfilter.jit import Floats
from streamfilter.models import Model

Role = Literal["variance", "share", "partial", "real"]

_RANGES: dict[Role, tuple[float, float]] = {
    "variance": (0.0, np.inf),
    "share": (0.01, 1.0),
    "partial": (-1 + 1e-6, 1 - 1e-6),
    "real": (-np.inf, np.inf),
}
_WHEN_ABSENT = {"variance": 1.0, "covariance": 1.0, "share": 0.95, "real": 0.0}


class Coordinate(NamedTuple):
    setting: str
    label: str
    role: Role


class _Entries:
    """A setting whose numbers are its coordinates. An infinite one, a diffuse start, stays as it is."""

    def __init__(self, name: str, value: Floats, role: Role) -> None:
        self.value, self.free = value, np.isfinite(value)
        self.start = value[self.free]
        self.coordinates = [Coordinate(name, label(name, at), role) for at in np.argwhere(self.free)]

    def written(self, point: Floats) -> Floats:
        value = self.value.copy()
        value[self.free] = point
        return value


class _Polynomial(_Entries):
    def __init__(self, name: str, value: Floats) -> None:
        super().__init__(name, value, "partial")
        self._sign = 1.0 if name == "ar" else -1.0
        rest = self._sign * self.start
        for k in reversed(range(len(rest))):
            last = self.start[k] = np.clip(rest[k], *_RANGES["partial"])
            rest = (rest[:k] + last * rest[:k][::-1]) / (1 - last**2)

    def written(self, point: Floats) -> Floats:
        """Turn partial autocorrelations into coefficients, by the Durbin-Levinson recursion."""
        coefficients = np.zeros(0)
        for partial in point:
            coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        return super().written(self._sign * coefficients)


class _Covariance(_Entries):
    def __init__(self, name: str, value: Floats) -> None:
        self.value, self._below = value, np.tril_indices(len(value), -1)
        L, D, rest = np.eye(len(value)), np.zeros(len(value)), value.copy()
        for j in range(len(value)):
            if rest[j, j] > 1e-12 * value[j, j]:
                D[j], L[j:, j] = rest[j, j], rest[j:, j] / rest[j, j]
                rest -= D[j] * np.outer(L[:, j], L[:, j])
        self.start = np.concatenate([D, L[self._below]])
        self.coordinates = [Coordinate(name, label(name, (j, j)), "variance") for j in range(len(value))]
        self.coordinates += [Coordinate(name, label(name, at), "real") for at in np.transpose(self._below)]

    def written(self, point: Floats) -> Floats:
        L = np.eye(len(self.value))
        L[self._below] = point[len(L) :]
        product = (L * point[: len(L)]) @ L.T
        return (product + product.T) / 2


def label(name: str, index: Any) -> str:
    return name + "".join(f"[{i}]" for i in index)


class Space:
    def __init__(self, model: Model) -> None:
        self.model = model.replace(estimate=None)  # Checking that list is most of the cost of `model_at`.
        self._parts = {name: _part(model, name) for name in model.settings.estimate}
        self.coordinates = [c for part in self._parts.values() for c in part.coordinates]
        self.lower, self.upper = np.array([_RANGES[c.role] for c in self.coordinates]).reshape(-1, 2).T
        self.start: Floats = self.clip(np.concatenate([part.start for part in self._parts.values()]))
        self._ends = np.cumsum([len(part.start) for part in self._parts.values()])[:-1]

    def __len__(self) -> int:
        return len(self.coordinates)

    def clip(self, point: Floats) -> Floats:
        return np.clip(point, self.lower, self.upper)

    def allow_for(self, rounding: float) -> None:
        """Keep the sensors' noise from falling below the variance of rounding."""
        noise = self.belongs_to("V", "V1", "sensor_variance") & self.has_role("variance")
        self.lower[noise] = rounding
        self.start = np.where(noise, np.maximum(self.start, rounding), self.start)

    def has_role(self, role: Role) -> np.ndarray:
        return np.array([c.role == role for c in self.coordinates])

    def belongs_to(self, *settings: str) -> np.ndarray:
        return np.array([c.setting in settings for c in self.coordinates])

    def is_full(self, setting: str) -> bool:
        return isinstance(self._parts[setting], _Covariance)

    def settings(self, point: Floats) -> dict[str, Floats]:
        """Return each setting in the form that the config gave it."""
        pieces = zip(self._parts.items(), np.split(point, self._ends), strict=True)
        return {name: part.written(piece) for (name, part), piece in pieces}

    def entries(self, setting: str, value: Floats) -> list[tuple[int, ...]]:
        """List the indices of a setting's estimated numbers: of a full covariance, the lower triangle."""
        distinct = np.tri(len(value), dtype=bool) if self.is_full(setting) else np.isfinite(value)
        return [tuple(at) for at in np.argwhere(distinct).tolist()]

    def is_variance(self, setting: str, at: tuple[int, ...]) -> bool:
        return Coordinate(setting, label(setting, at), "variance") in self.coordinates

    def model_at(self, point: Floats) -> Model:
        return self.model.replace(**self.settings(point))


def _part(model: Model, name: str) -> _Entries:
    role, given = model.roles()[name], getattr(model.settings, name)
    key = f"models.{model.name}.{name}" if model.name else name
    value = np.array(_WHEN_ABSENT[role] if given is None else given, dtype=float)
    if not np.isfinite(value).any():
        raise ConfigError(f"{key}: give starting values, one for each number to estimate")
    if name in ("ar", "ma"):
        return _Polynomial(name, value)
    if role == "covariance" and value.ndim == 2:
        if np.isinf(value).any():
            raise ConfigError(f"{key}: a full matrix that holds inf cannot be estimated; give its diagonal")
        return _Covariance(name, value)
    return _Entries(name, value, "share" if role == "share" else "real" if role == "real" else "variance")
