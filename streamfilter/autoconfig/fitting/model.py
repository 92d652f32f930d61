"""The model for one quantity of a sample: chosen, fitted and described."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery.grouping import FeedLayout
from streamfilter.autoconfig.fitting.calibration import calibrate
from streamfilter.autoconfig.fitting.scoring import by_stream, rounded
from streamfilter.autoconfig.fitting.selection import DAY, choose, is_better_logged, plain_level
from streamfilter.autoconfig.render import Suggestion
from streamfilter.autoconfig.series import find_turn
from streamfilter.errors import UsageError
from streamfilter.filtering.sensors.calibration import LIMIT
from streamfilter.filtering.sensors.checks import LEAST_SPAN
from streamfilter.filtering.sensors.habits import KNOWN
from streamfilter.jit import Floats, Ints
from streamfilter.learning import Dataset
from streamfilter.models.kind import LATE_STEPS, MOST_SENSORS, NO_LOGARITHM, RobustSettings

Table = dict[str, Any]

_LATEST_EXPECTED = 2 * 3600
_ALARM_AFTER, _ALARM_STEPS = 7200.0, (6, 720)
"""Two hours outlast an open window or a defrost. A feed that is very slow or fast gets so many steps."""
_FEWEST_VALUES = 8
_OVERLONG = 20
"""A run of one value this many times as long as the typical run is a sensor that is stuck, or at rest."""
_MARGIN = 100
"""`range` reaches this many times the largest value, so that it keeps out error codes and nothing real."""


def unfitted(layout: FeedLayout, sensors: list[str] | int, transform: str | None) -> Table:
    """`sensors` names the values of a wide layout."""
    table: Table
    if layout.sensor or (layout.grouped and len(layout.values) > 1):
        table = {"kind": "exchangeable", "sensors": _sensors_of(layout) if layout.sensor else sensors}
        table["trend"] = "level"
        variances: Table = {"sensor_variance": 1.0, "level_variance": 1.0}
    elif len(layout.values) > 1:
        table = {"kind": "dlm", "sensors": sensors, "F": 1, "G": 1}
        variances = {name: [1.0] * len(layout.values) for name in ("V", "W")}
    else:
        table = {"kind": "structural", "trend": "level"} | ({"sensors": sensors} if sensors != 1 else {})
        variances = {"V": 1.0, "level_variance": 1.0}
    if transform:
        table["transform"] = transform
    if layout.interval:
        table["interval"] = int(layout.interval) if layout.interval.is_integer() else layout.interval
        if LATE_STEPS * layout.interval < layout.latest <= _LATEST_EXPECTED:
            table["late_tolerance"] = math.ceil(layout.latest + layout.interval)
    return table | variances | {"estimate": list(variances)}


def _sensors_of(layout: FeedLayout) -> list[str] | Table:
    """The sensors' names, or room for them where streams have sensors of their own."""
    names = {name for sensor_names in layout.sensor_names for name in sensor_names}
    most = max(map(len, layout.sensor_names))
    if len(names) > most:
        return {"limit": min(most + most // 4 + 1, MOST_SENSORS)}
    return sorted(names, key=lambda name: (len(name) if name.isdigit() else math.inf, name))


def fitted(table: Table, dataset: Dataset) -> tuple[Table, list[str]]:
    """Return the table with the chosen parts and their estimates, and what to tell the user."""
    batch = dataset.batch
    values = (batch.untransformed if len(batch.untransformed) else batch.y).copy()
    values[dataset.model.settings.transformed(values) == NO_LOGARITHM] = np.nan
    if np.count_nonzero(~np.isnan(values)) < _FEWEST_VALUES:
        raise UsageError(f"too little data: a model takes at least {_FEWEST_VALUES} values")
    if table["kind"] == "dlm":
        return _fitted_one_by_one(table, dataset, values)
    fixed: Table = {
        key: table[key] for key in ("kind", "transform", "interval", "late_tolerance") if key in table
    }
    parts: list[str] = []
    more: Table = {}
    turn = find_turn([values[index, column] for index, column in _series(dataset, values)])
    if turn and "transform" not in table:
        fixed["circular"], more["range"] = turn[0], [turn[1], turn[0] + turn[1]]
        values = _unwrapped(dataset, values, turn[0])
        parts.append("angles")
    clean, grouped = _without_runs(dataset, values), table["kind"] == "exchangeable"
    if grouped and not fixed.keys() & {"transform", "circular"} and is_better_logged(dataset, clean, fixed):
        fixed["transform"] = "log"
        parts.append("a log scale")
    calibration, clean = _calibrated(dataset, clean, fixed) if grouped else (None, clean)
    choice = choose(dataset, clean, fixed, scales=not (grouped or fixed.keys() & {"transform", "circular"}))
    settings = _written(choice.settings)
    if calibration:
        more["calibration"] = calibration
        parts.append(
            "an offset and a gain for each sensor" if "gain" in calibration else "an offset for each sensor"
        )
    if "family" not in settings:
        more["adaptive"] = True
        more = _range(dataset, values) | more
    more |= _watching(table)
    if not grouped and _switches(
        dataset, dataset.model.replace(transform=settings.get("transform")).settings.transformed(values)
    ):
        more["robust"] = {"jump": 0}
        parts.append("large jumps that are followed")
    if calibration:
        more["tolerance"] = _tolerance(calibration["distance"], values, "transform" in settings)
    kept = {
        key: table[key] for key in table if key not in ("V", "sensor_variance", "level_variance", "estimate")
    }
    estimate = settings.pop("estimate")
    chosen = ", ".join(["a wandering level", *choice.parts, *parts])
    return kept | settings | more | {"estimate": estimate}, [
        f"The model that best forecasts the end of the sample has {chosen}.",
        f"Its variances are fitted to {choice.values:,} values.",
    ]


def _watching(table: Table) -> Table:
    """Let each stream learn its own variances, and choose how long a fault must last for an alarm."""
    if not (interval := table.get("interval")):
        return {"learn": True}
    seconds = np.clip(_ALARM_AFTER, *(steps * interval for steps in _ALARM_STEPS))
    return {"learn": True, "alarm_after": int(seconds) if seconds.is_integer() else rounded(seconds)}


def _tolerance(distance: float, values: Floats, logged: bool) -> Suggestion:
    """Return the limit that streams like the sample's will learn, in the data's units."""
    limit = LIMIT * distance
    return Suggestion(rounded(np.nanmedian(values) * np.expm1(limit) if logged else limit, 2))


def _switches(dataset: Dataset, values: Floats) -> bool:
    """Tell whether lone series jump so far, and live there, that they would pass for error codes."""
    for index, column in _series(dataset, values):
        own = values[index, column]
        low, high = np.minimum.accumulate(own)[:-1], np.maximum.accumulate(own)[:-1]
        reach = RobustSettings().jump * np.maximum(high - low, LEAST_SPAN * np.maximum(-low, high))
        floor, ceiling = np.minimum(low, 0) - reach, np.maximum(high, 0) + reach
        for k in np.flatnonzero(((own[1:] < floor) | (own[1:] > ceiling)) & (reach > 0)).tolist():
            beyond = own[(own < floor[k]) | (own > ceiling[k])]
            lives = len(np.unique(beyond)) > _FEWEST_VALUES
            if k >= KNOWN and len(beyond) > (0.02 if lives else 0.1) * len(own):
                return True
    return False


def _written(settings: Table) -> Table:
    """Round the estimates. A damping near 1 keeps the digits of what it lacks."""
    return {
        key: round(1 - rounded(1 - value), 8)
        if key.endswith("_damping")
        else rounded(value)
        if key in settings["estimate"]
        else value
        for key, value in settings.items()
        if key != "sensors"
    }


def _calibrated(dataset: Dataset, values: Floats, fixed: Table) -> tuple[Table | None, Floats]:
    """Calibrate on the model's scale, and return the values to the data's."""
    scale = dataset.model.replace(transform=fixed.get("transform")).settings
    setting, calibrated = calibrate(dataset, scale.transformed(values), circular="circular" in fixed)
    return setting, scale.untransformed(calibrated)


def _series(dataset: Dataset, values: Floats) -> Iterator[tuple[Ints, int]]:
    """Yield the readings and the column of each sensor of each stream."""
    for index in by_stream(dataset):
        for column in range(values.shape[1]):
            if len(own := index[~np.isnan(values[index, column])]):
                yield own, column


def _without_runs(dataset: Dataset, values: Floats) -> Floats:
    """Leave out overlong runs of one value, which hide how the quantity moves. Counts keep theirs."""
    clean = values.copy()
    for index, column in _series(dataset, values):
        own = values[index, column]
        run = np.cumsum(np.append(0, np.diff(own) != 0))
        lengths = np.bincount(run)
        if (own != np.rint(own)).any() or len(lengths) == 1:
            overlong = lengths > min(_OVERLONG * np.median(lengths), max(len(own) - 1, _OVERLONG))
            clean[index[overlong[run]], column] = np.nan
    return values if np.count_nonzero(~np.isnan(clean)) < _FEWEST_VALUES else clean


def _unwrapped(dataset: Dataset, values: Floats, period: float) -> Floats:
    """Move each angle by whole turns to beside the one before it, whichever sensor that came from."""
    unwrapped = values.copy()
    for index in by_stream(dataset):
        rows, columns = np.nonzero(~np.isnan(values[index]))
        unwrapped[index[rows], columns] = np.unwrap(values[index[rows], columns], period=period)
    return unwrapped


def _range(dataset: Dataset, values: Floats) -> Table:
    """Guess a very wide range, and only from a day or more of a quantity that is not mostly switched off."""
    present, times = values[~np.isnan(values)], dataset.batch.t[np.isfinite(dataset.batch.t)]
    typical, large = np.quantile(np.abs(present), [0.25, 0.99])
    if not len(times) or np.ptp(times) < DAY or not typical > large / _MARGIN:
        return {}
    reach = rounded(_MARGIN * large, 1)
    return {"range": [-reach, reach]}


def _fitted_one_by_one(table: Table, dataset: Dataset, values: Floats) -> tuple[Table, list[str]]:
    """Fit a wandering level to each of many unrelated series, which share a model and nothing else."""
    fixed = {key: table[key] for key in ("transform", "interval", "late_tolerance") if key in table}
    clean, levels = _without_runs(dataset, values), []
    for column, name in enumerate(dataset.model.sensors):
        try:
            levels.append(plain_level(dataset, clean[:, [column]], fixed | {"kind": "structural"}))
        except UsageError as error:
            raise UsageError(f"cannot fit {name}: {error}; choose the measurements with --values") from None
    variances = {
        new: [rounded(one[old]) for one in levels] for new, old in (("V", "V"), ("W", "level_variance"))
    }
    return table | variances | {"adaptive": True} | _watching(table), [
        "Each series is a wandering level, with variances of its own."
    ]
