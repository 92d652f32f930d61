"""Kinds that are given as raw matrices: `dlm`, `hierarchical` and `correlated`."""

import functools
from pathlib import Path
from typing import ClassVar

import msgspec
import numpy as np

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import Level, Linear, Structure
from streamfilter.models import shapes
from streamfilter.models.kind import Kind
from streamfilter.models.shapes import Covariance, Matrix, Vector, first_size, size_of


def _table_size(value: object, axis: int) -> int | None:
    """As `size_of`, for a matrix whose flat form could be a row, a column or a diagonal."""
    return size_of(value, axis) if np.array(value, dtype=object).ndim == 2 else None


def _rows(F: object, columns: int) -> int:
    """The rows of F. A flat list is one row when nothing else says how many there are."""
    return _table_size(F, 0) or (
        columns if size_of(F) is None else first_size(size_of(F) if columns == 1 else 1)
    )


class Dlm(Kind, frozen=True, kw_only=True):
    """y = F θ + v,  θ = G θ_prev + w"""

    per_step: ClassVar = ("F", "G", "V", "W", "v_mean", "w_mean", "cross_covariance")

    F: Matrix = None
    G: Matrix = None
    V: Covariance = None
    W: Covariance = None
    v_mean: Vector = 0.0
    w_mean: Vector = 0.0
    cross_covariance: Matrix = None

    def structure(self, folder: Path) -> Structure:
        hints = (self.G, self.m0, self.W, self.C0, self.w_mean)
        n = self.sensor_count() or _table_size(self.F, 0) or size_of(self.V) or size_of(self.v_mean)
        r = first_size(size_of(self.G), _table_size(self.F, 1), *map(size_of, hints), size_of(self.F) or n)
        n = n or _rows(self.F, r)
        F, G = shapes.matrix("F", self.F, n, r), shapes.matrix("G", self.G, r, r)
        V, W = self.measurement_noise("V", n), shapes.covariance("W", self.drift("W"), r)
        cross = None
        if self.cross_covariance is not None:
            cross = shapes.matrix("cross_covariance", self.cross_covariance, r, n)
            shapes.check_covariance("cross_covariance, with W and V", np.block([[W, cross], [cross.T, V]]))
        v_mean, w_mean = shapes.vector("v_mean", self.v_mean, n), shapes.vector("w_mean", self.w_mean, r)
        return Structure([Level(Linear(F), V)], G, W, v_mean=v_mean, w_mean=w_mean, cross=cross)


class Hierarchical(Kind, frozen=True, kw_only=True):
    """y = F1 θ1 + v1,  θ1 = F2 θ2 + v2, and so on up to the state, which is θ = G θ_prev + w"""

    depth: ClassVar[int] = 2
    per_step: ClassVar[tuple[str, ...]] = ("F1", "F2", "G", "V1", "V2", "W")

    F1: Matrix = 1.0
    F2: Matrix = None
    G: Matrix = None
    V1: Covariance = None
    V2: Covariance = None
    W: Covariance = None

    def structure(self, folder: Path) -> Structure:
        F = [None, *(getattr(self, f"F{k}") for k in range(1, self.depth + 1))]
        hints = (self.m0, self.W, self.C0)
        r = size = first_size(size_of(self.G), _table_size(F[-1], 1), *map(size_of, hints))
        levels: list[Level] = []
        for k in range(self.depth, 0, -1):
            V = getattr(self, f"V{k}")
            stated = self.sensor_count() if k == 1 else None
            rows = stated or _table_size(F[k], 0) or _table_size(F[k - 1], 1) or size_of(V)
            rows = rows or (size if size_of(F[k]) == size and k == 1 else _rows(F[k], size))
            matrix = shapes.matrix(f"F{k}", F[k], rows, size)
            noise = self.measurement_noise("V1", rows) if k == 1 else shapes.covariance(f"V{k}", V, rows)
            levels.insert(0, Level(Linear(matrix), noise))
            size = rows
        return Structure(levels, shapes.matrix("G", self.G, r, r), shapes.covariance("W", self.drift("W"), r))


@functools.cache
def hierarchical(depth: int) -> type[Kind]:
    """The kind with the settings F1 to F`depth` and V1 to V`depth`."""
    fields = [(f"{letter}{k}", role, None) for k in range(3, depth + 1) for letter, role in _LEVEL_SETTINGS]
    namespace = {"depth": depth, "per_step": (*Hierarchical.per_step, *(field[0] for field in fields))}
    return msgspec.defstruct(  # type: ignore[return-value]
        "Hierarchical", fields, bases=(Hierarchical,), namespace=namespace, frozen=True, kw_only=True
    )


_LEVEL_SETTINGS = (("F", Matrix), ("V", Covariance))


class Correlated(Kind, frozen=True, kw_only=True):
    """θ = a1 + A1 θ_prev + B1 η1 + C1 η2,  y = a2 + A2 θ_prev + B2 η1 + C2 η2"""

    per_step: ClassVar = ("a1", "A1", "B1", "C1", "a2", "A2", "B2", "C2")

    a1: Vector = 0.0
    A1: Matrix = None
    B1: Matrix = 0.0
    C1: Matrix = 0.0
    a2: Vector = 0.0
    A2: Matrix = None
    B2: Matrix = 0.0
    C2: Matrix = 0.0

    def structure(self, folder: Path) -> Structure:
        if self.discount or self.family != "gaussian":
            key = "discount" if self.discount else "family"
            raise ConfigError(f"{key}: not for the correlated kind, whose two equations share their noise")
        r = first_size(size_of(self.A1), _table_size(self.A2, 1), *map(size_of, (self.a1, self.m0, self.C0)))
        n = self.sensor_count() or _table_size(self.A2, 0) or size_of(self.a2) or _rows(self.A2, r)
        first = first_size(_table_size(self.B1, 1), _table_size(self.B2, 1), r)
        second = first_size(_table_size(self.C1, 1), _table_size(self.C2, 1), n)
        w = np.hstack([self._loading("B1", r, first), self._loading("C1", r, second)])
        v = np.hstack([self._loading("B2", n, first), self._loading("C2", n, second)])
        return Structure(
            [Level(Linear(shapes.matrix("A2", self.A2, n, r)), v @ v.T)],
            G=shapes.matrix("A1", self.A1, r, r),
            W=w @ w.T,
            cross=w @ v.T,
            w_mean=shapes.vector("a1", self.a1, r),
            v_mean=shapes.vector("a2", self.a2, n),
            v_mean_is_signal=True,
            sees_previous=True,
        )

    def _loading(self, key: str, rows: int, columns: int) -> np.ndarray:
        value = getattr(self, key)
        return (
            np.zeros((rows, columns))
            if np.array_equal(value, 0)
            else shapes.matrix(key, value, rows, columns)
        )
