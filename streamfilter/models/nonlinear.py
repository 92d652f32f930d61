"""The `nonlinear` kind, whose f and h are Python functions that the config names."""

import functools
import importlib
import inspect
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.spec import Functions, Level, Linear, Structure
from streamfilter.jit import Floats
from streamfilter.models import shapes
from streamfilter.models.kind import Kind
from streamfilter.models.shapes import Covariance, first_size, size_of
from streamfilter.settings import suggestion


class Nonlinear(Kind, frozen=True, kw_only=True):
    """y = h(θ) + v,  θ = f(θ_prev) + w"""

    f: Any = None
    h: Any = None
    V: Covariance = None
    W: Covariance = None
    angles: tuple[int, ...] = ()
    state_angles: tuple[int, ...] = ()
    kappa: Annotated[float, Meta(ge=0, le=1e6)] | None = None

    def structure(self, folder: Path) -> Structure:
        if self.learn:
            raise ConfigError("learn: not for a nonlinear model; `streamfilter fit` can estimate W")
        if self.discount or self.family != "gaussian":
            raise ConfigError(f"{'discount' if self.discount else 'family'}: not for the nonlinear kind")
        if self.reorder:
            raise ConfigError("reorder: not for the nonlinear kind")
        if self.m0 is None or self.C0 is None:
            raise ConfigError(
                f"{'m0' if self.m0 is None else 'C0'}: f and h need somewhere to start; give m0 and C0"
            )
        r = first_size(*map(size_of, (self.m0, self.C0, self.W)))
        m0, C0 = shapes.vector("m0", self.m0, r), shapes.covariance("C0", self.C0, r)
        f, h = self._transition(folder), _load("h", self.h, folder)
        _try("f", lambda: f(m0.copy(), 1.0), r)
        n = _try("h", lambda: h(m0.copy()), self.sensor_count() or size_of(self.V))
        for key, size in (("angles", n), ("state_angles", r)):
            if not all(0 <= place < size for place in getattr(self, key)):
                raise ConfigError(f"{key}: expected places from 0 to {size - 1}")
        # The matrices of ones only mark the entries that each step will fill.
        levels = [
            Level(Linear(np.eye(n)), self.measurement_noise("V", n)),
            Level(Linear(np.ones((n, r))), np.eye(n)),
        ]
        kappa = max(3.0 - r, 0.0) if self.kappa is None else self.kappa
        functions = Functions(f, h, self.angles, self.state_angles, kappa)
        W = shapes.covariance("W", self.W, r)
        return Structure(levels, np.ones((r, r)), W, functions=functions, m0=m0, C0=C0)

    def _transition(self, folder: Path) -> Callable[[Floats, float], object]:
        if self.f is None:
            return lambda state, steps: state
        f = _load("f", self.f, folder)
        try:
            inspect.signature(f).bind(None, None)
        except (TypeError, ValueError):
            if self.interval:
                raise ConfigError(
                    "f: with interval it must take the steps elapsed too: f(state, steps)"
                ) from None
            return lambda state, steps: f(state)
        return (lambda state, steps: f(state)) if isinstance(f, np.ufunc) and f.nin == 1 else f


def _try(key: str, call: Callable[[], object], size: int | None) -> int:
    """Call a function once, at m0, so that a mistake in it is found before the first reading."""
    try:
        with np.errstate(all="ignore"):
            values = np.array(call(), dtype=float)
    except Exception as error:
        raise ConfigError(f"{key}: at m0 it raised {type(error).__name__}: {error}") from error
    if not np.isfinite(values).all() or values.size != (size or values.size or 1):
        raise ConfigError(
            f"{key}: at m0 it returned {values.tolist()}; expected {size or 'some'} finite values"
        )
    return values.size


def _load(key: str, reference: object, folder: Path) -> Callable[..., object]:
    if callable(reference):
        return reference
    source, _, name = str(reference).rpartition(":")
    if not isinstance(reference, str) or not source:
        raise ConfigError(f'{key}: expected a function, as "file.py:name" or "package.module:name"')
    try:
        names = (
            _run((folder / source).resolve())
            if source.endswith(".py")
            else vars(importlib.import_module(source))
        )
    except Exception as error:
        raise ConfigError(f"{key}: cannot load {source}: {type(error).__name__}: {error}") from error
    functions: dict[str, Callable[..., object]] = {n: value for n, value in names.items() if callable(value)}
    if name not in functions:
        raise ConfigError(f"{key}: {source} has no function {name!r}; {suggestion(name, functions)}")
    return functions[name]


@functools.cache
def _run(path: Path) -> Mapping[str, Any]:
    return runpy.run_path(str(path))
