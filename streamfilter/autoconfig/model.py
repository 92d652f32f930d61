"""The model for a layout, with its variances fitted."""

import dataclasses
import math
from typing import Any

from streamfilter.autoconfig.grouping import FeedLayout
from streamfilter.autoconfig.offsets import steady_offsets
from streamfilter.errors import UsageError
from streamfilter.learning import Dataset, Estimate, maximum_likelihood
from streamfilter.models import Model
from streamfilter.models.kind import LATE_STEPS, MOST_SENSORS

Table = dict[str, Any]

_MOST_OFFSETS = 48
_LATEST_EXPECTED = 2 * 3600
# Faults in the sample must not inflate the variances, but heavy tails are part of the feed.
_GROSS_FAULTS = {"gate": 8.0}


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


def fitted(table: Table, sample: Dataset) -> tuple[Table, list[str]]:
    """The table with its estimates, and what to tell the user."""
    if table["kind"] == "dlm":
        return _fitted_one_by_one(table, sample)
    best, remarks = _fit(sample, sample.model), []
    if table["kind"] == "exchangeable" and 1 < sample.model.width <= _MOST_OFFSETS:
        plain = sample.model.replace(**best.settings)
        if offsets := steady_offsets(sample, plain, best.settings["sensor_variance"]):
            best = _fit(sample, plain.replace(**offsets))
            table = {key: value for key, value in table.items() if key != "estimate"}
            table |= offsets | {"estimate": list(best.settings)}
            remarks.append("The sensors differ steadily, so each has an offset of its own.")
    cautions = [f"Caution: {warning}." for warning in best.warnings]
    return table | best.settings, [*remarks, _about([best]), *cautions]


def _fitted_one_by_one(table: Table, sample: Dataset) -> tuple[Table, list[str]]:
    """Unrelated series have separate likelihoods, and many small fits are quicker than one large."""
    estimates, cautions = [], []
    for column, name in enumerate(sample.model.sensors):
        alone = dataclasses.replace(sample, batch=sample.batch._replace(y=sample.batch.y[:, [column]].copy()))
        try:
            estimates.append(_fit(alone, sample.model.replace(sensors=1, V=1.0, W=1.0)))
        except UsageError as error:
            raise UsageError(f"cannot fit {name}: {error}; choose the measurements with --values") from None
        cautions += [f"Caution, {name}: {warning}." for warning in estimates[-1].warnings]
    variances = {key: [estimate.settings[key] for estimate in estimates] for key in ("V", "W")}
    return table | variances, [_about(estimates), *cautions]


def _fit(sample: Dataset, model: Model) -> Estimate:
    nameless = Model("", model.table | {"robust": _GROSS_FAULTS})
    return maximum_likelihood(dataclasses.replace(sample, model=nameless))


def _about(estimates: list[Estimate]) -> str:
    set_aside = sum(estimate.set_aside for estimate in estimates)
    faults = f", leaving out {set_aside:,} as faulty" if set_aside else ""
    return f"The variances are fitted to {sum(estimate.values for estimate in estimates):,} values{faults}."
