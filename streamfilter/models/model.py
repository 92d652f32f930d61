"""One `[models.<name>]` table, checked and built."""

import fnmatch
import itertools
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import msgspec
import numpy as np

from streamfilter.errors import ConfigError
from streamfilter.filtering.statespace.reduce import Canonical, assemble
from streamfilter.models.components import Structural
from streamfilter.models.exchangeable import Exchangeable
from streamfilter.models.kind import MOST_STATES, Kind
from streamfilter.models.matrices import Correlated, Dlm, Hierarchical, hierarchical
from streamfilter.models.nonlinear import Nonlinear
from streamfilter.models.regression import Arma, Autoregression, Regression
from streamfilter.models.tracking import Tracking
from streamfilter.settings import field_types, parse, suggestion

KINDS: dict[str, type[Kind]] = {
    "exchangeable": Exchangeable,
    "hierarchical": Hierarchical,
    "dlm": Dlm,
    "correlated": Correlated,
    "regression": Regression,
    "autoregression": Autoregression,
    "arma": Arma,
    "tracking": Tracking,
    "structural": Structural,
    "nonlinear": Nonlinear,
}


class Model:
    """A model's settings, and the canonical form that the kernel runs."""

    def __init__(self, name: str, table: Mapping[str, Any], folder: Path = Path()) -> None:
        where = f"models.{name}" if name else ""
        if not isinstance(table, Mapping):
            raise ConfigError(f"{where}: expected a table; write [models.<name>] above a model's settings")
        self.name, self.folder = name, folder
        self.table: dict[str, Any] = as_lists(table)
        self.settings = parse(_kind(self.table, where), self.table, where)
        try:
            self._check_lists()
            self.canonical = self._build()
            self.width = len(self.canonical.system.sensors.row)
            """How many values a reading has; where sensors are admitted as they appear, the most."""
            self.sensors = self.settings.sensor_names(self.width)
            self.regressors = self.settings.regressor_names()
        except ConfigError as error:
            raise ConfigError(f"{where}.{error}".lstrip(".")) from None
        streams = self.settings.streams
        self.streams = (streams,) if isinstance(streams, str) else streams
        self._pattern = re.compile("|".join(map(fnmatch.translate, self.streams)) or "(?!)")

    def matches(self, stream: str) -> bool:
        return self._pattern.match(stream) is not None

    def replace(self, **changes: object) -> "Model":
        """Make a model with some settings changed. None removes a setting."""
        table = {key: value for key, value in (self.table | changes).items() if value is not None}
        return Model(self.name, table, self.folder)

    def roles(self) -> dict[str, str]:
        """List the settings that can be estimated, each as "variance", "covariance", "real" or "share"."""
        fields = field_types(type(self.settings))
        return {name: role for name, annotation in fields.items() if (role := _role(annotation))}

    def _build(self) -> Canonical:
        structure = self.settings.structure(self.folder)
        if len(structure.G) > MOST_STATES:
            raise ConfigError(
                f"kind: the state has {len(structure.G)} values, and the limit is {MOST_STATES}"
            )
        if structure.C0 is None:
            structure.m0, structure.C0 = self.settings.prior(len(structure.G))
        V = structure.levels[0].V
        correlated = structure.cross is not None or np.count_nonzero(V) > np.count_nonzero(np.diag(V))
        if correlated and "variance" in self.settings.per_reading:
            raise ConfigError(
                "per_reading: 'variance' is for uncorrelated noise; let readings carry the matrix"
            )
        return assemble(structure, self.settings.options())

    def shape(self) -> dict[str, object]:
        """Return what a stored state depends on for its meaning, which variances and the like are not."""
        system, settings = self.canonical.system, self.settings
        offsets, first_deviation = system.inputs.shares, system.robustness.first_deviation
        deviations = len(self.canonical.m0) - first_deviation if first_deviation >= 0 else 0
        labels = (
            self.regressors,
            self.sensors * bool(offsets or deviations),
            system.dynamics.frequencies.tolist(),
        )
        shape = {
            "kind": settings.kind,
            # The last of the sensors' own states can be added to, when a group is given more room.
            "states": len(self.canonical.m0) - (deviations or offsets),
            "sensors": len(self.sensors),
            "lags": system.inputs.lags,
            "offsets": offsets > 0,
            "deviations": deviations > 0,
            "calibration": system.robustness.calibration.applied,
            "scale": settings.scale is not None,
            "family": settings.family != "gaussian" and settings.family,
            "transform": settings.transform != "none" and settings.transform,
            "rate_per": settings.rate_per,
            "labels": any(labels) and zlib.crc32(msgspec.msgpack.encode(labels)),
        }
        return {key: value for key, value in shape.items() if value}

    def _check_lists(self) -> None:
        settings = self.settings
        carried = settings.per_step + (("variance",) if settings.family == "gaussian" else ())
        for key, given, known in (
            ("estimate", settings.estimate, self.roles() if settings.estimate else {}),
            ("per_reading", settings.per_reading, carried),
        ):
            for name in given:
                if name not in known:
                    raise ConfigError(f"{key}: {name!r} cannot be listed here; {suggestion(name, known)}")


def _kind(table: Mapping[str, Any], where: str) -> type[Kind]:
    kind, key = table.get("kind"), f"{where}.kind".lstrip(".")
    if kind is None:
        raise ConfigError(f"{key}: this setting is required; expected one of {', '.join(KINDS)}")
    if not isinstance(kind, str) or kind not in KINDS:
        raise ConfigError(f"{key}: unknown kind {kind!r}; {suggestion(str(kind), KINDS)}")
    if kind == "hierarchical":
        return hierarchical(next(k for k in itertools.count(2) if f"F{k + 1}" not in table))
    return KINDS[kind]


def as_lists(value: Any) -> Any:
    """Turn arrays from Python callers into the lists that a config or a record would hold."""
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {key: as_lists(item) for key, item in value.items()}
    return [as_lists(item) for item in value] if isinstance(value, list | tuple) else value


def _role(annotation: object) -> str | None:
    if isinstance(annotation, msgspec.Meta):
        return annotation.title
    return next(filter(None, map(_role, get_args(annotation))), None)
