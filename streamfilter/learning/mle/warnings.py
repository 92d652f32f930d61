"""Why a fit cannot be made or should be doubted, in plain words."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamfilter.errors import UsageError
from streamfilter.learning.dataset import Dataset
from streamfilter.learning.likelihood import Likelihood
from streamfilter.learning.mle.optimiser import LocalCoordinates, Optimum
from streamfilter.learning.mle.standard_errors import Information
from streamfilter.learning.parameters import Coordinate, Space
from streamfilter.models import Model

_NOISE = ("V", "V1", "sensor_variance", "variance")
ENTANGLED = 0.99
"""The correlation beyond which two estimates mean little on their own."""


def listed(words: Iterable[str], most: int = 6) -> str:
    *others, last = words
    if len(others) >= most:
        others, last = others[: most - 1], f"{len(others) - most + 2:,} more"
    return f"{', '.join(others)} and {last}" if others else last


def explosive(model: Model) -> str | None:
    r = len(model.canonical.m0)
    growth = np.abs(np.linalg.eigvals(model.canonical.system.dynamics.T[-r:, :r])).max()
    # Rounding moves a repeated eigenvalue of 1 by far more than it moves the matrix.
    if growth < 1.001 or model.canonical.functions:
        return None
    name = {"arma": "ar", "correlated": "A1"}.get(model.settings.kind, "G")
    return f"the model is explosive: {name} multiplies the state by {growth:.4g} a step, without limit"


def require_enough(likelihood: Likelihood) -> None:
    dataset, wanted = likelihood.dataset, len(likelihood.space)
    total = np.count_nonzero(~np.isnan(dataset.batch.y))
    if likelihood.values < wanted + 2:
        raise UsageError(
            f"too little data: estimating {wanted} parameter{'s' * (wanted > 1)} takes at least {wanted + 2} "
            f"values that can be forecast, and there are {likelihood.values:,} of {total:,} (a stream's "
            "first values only fix its start); give more readings, or estimate less"
        )
    if dataset.model.settings.family == "gaussian":
        changes = np.concatenate(dataset.changes)
        if len(changes) and not changes.any():
            raise UsageError(
                "the series is constant: no sensor's value ever changes, so there is no variance to estimate"
            )
    elif not np.nansum(dataset.batch.y):
        raise UsageError("the series is constant: every count is 0, so there is no rate to follow")


def require_noise(space: Space, optimum: Optimum, size: float) -> None:
    """Stop a search whose likelihood is unbounded. `size`, that of the values, sets the rounding error."""
    noise = space.belongs_to(*_NOISE) & space.has_role("variance") & (optimum.units > 0)
    if len(vanished := np.flatnonzero(noise & (optimum.point + optimum.units < (3e-14 * size) ** 2))):
        raise UsageError(
            f"the model predicts the readings exactly, so {_labels(space, vanished)} would be 0 and the "
            "likelihood has no maximum; is a sensor constant, a copy of another, or computed by a formula?"
        )


def about_data(likelihood: Likelihood) -> Iterator[str]:
    dataset, wanted = likelihood.dataset, len(likelihood.space)
    if likelihood.values < 10 * wanted:
        yield (
            f"little data: {likelihood.values} values for {wanted} parameter{'s' * (wanted > 1)}, so the "
            "estimates are rough and their standard errors rougher"
        )
    if dataset.model.settings.family == "gaussian" and (constant := list(_constant_sensors(dataset))):
        yield f"constant throughout, which distorts the variances: sensor {listed(constant)}"


def _constant_sensors(dataset: Dataset) -> Iterator[str]:
    for sensor in range(dataset.model.width):
        if len(changes := dataset.changes[sensor]) >= 10 and not changes.any():
            yield dataset.sensors(dataset.series(sensor)[0][-1])[sensor]


def about_estimates(local: LocalCoordinates, information: Information) -> Iterator[str]:
    space = local.likelihood.space
    if len(idle := np.flatnonzero(~local.live)):
        yield f"not identified: these readings say nothing about {_labels(space, idle)}"
    ridges = _merged(information.ridges)
    yield from (_ridge(space, ridge) for ridge in ridges)
    near_root = space.belongs_to("ar") & (1 - np.abs(local.centre) < np.maximum(2 * local.units, 1e-3))
    for i in np.flatnonzero(information.at_bound | near_root):
        if not any(i in ridge for ridge in ridges):
            yield _boundary(space, space.coordinates[i], local.centre[i])
    deviations = np.sqrt(np.diag(information.covariance))
    close = np.triu(np.abs(information.covariance) > ENTANGLED * np.outer(deviations, deviations), 1)
    hint = "; with `scale` only the variances' ratios matter, so fix one" * bool(space.model.settings.scale)
    for group in _merged(information.free[np.argwhere(close)].tolist()):
        yield f"barely identified: the data can hardly tell {_labels(space, group)} apart{hint}"


def _ridge(space: Space, ridge: list[int]) -> str:
    names, settings = _labels(space, ridge), {space.coordinates[i].setting for i in ridge}
    if len(ridge) == 1:
        return f"not identified: the likelihood has no clear peak in {names}"
    if settings in ({"sensor_variance", "spread_variance"}, {"V", "spread_variance"}):
        return (
            f"not identified: the readings show only the sum of {listed(sorted(settings))}, and the split "
            "is arbitrary. It changes `signal`, not `state` or forecasts; fix one (a data sheet gives a "
            "sensor's noise) and estimate the other"
        )
    return f"not identified: other values of {names} fit just as well together; fix one and estimate the rest"


def _boundary(space: Space, coordinate: Coordinate, value: float) -> str:
    name = coordinate.setting
    if name == "ar":
        return (
            "ar is at or near the boundary of stationarity: the series looks explosive or has a unit root; "
            "difference it, or use a structural model"
        )
    if name == "ma":
        return "ma is at the boundary of invertibility: the series may have been differenced once too often"
    if coordinate.role == "share":
        meaning = (
            "the state does not drift" if value > 0.5 else "each reading says next to nothing of the next"
        )
        return f"{name} is at its boundary, {value:.2g}: {meaning}"
    if space.is_full(name):
        return f"{name} is at its boundary: it is singular, with nothing of its own at {coordinate.label}"
    return f"{coordinate.label} is at its boundary, 0: the data show no such variation"


def _labels(space: Space, chosen: Iterable[int]) -> str:
    return listed(space.coordinates[i].label for i in chosen)


def _merged(groups: Iterable[list[int]]) -> list[list[int]]:
    merged: list[set[int]] = []
    for group in map(set, groups):
        merged = [other for other in merged if not other & group] + [
            group.union(*(o for o in merged if o & group))
        ]
    return [sorted(group) for group in merged]
