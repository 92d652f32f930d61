"""What a sample's series show: their pace, and which of them move together."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.stats import rankdata

Array = NDArray[np.float64]

_MOST_GRID_STEPS, _MOST_GRID_CELLS = 20_000, 600_000
_MOST_DIFFERENCES = 30_000_000
_FEWEST_CHANGES = 12
_TURNS = ((360.0, 0.0), (360.0, -180.0), (2 * np.pi, 0.0), (2 * np.pi, -np.pi))
"""The periods that angles come in, each with where it starts."""


class Series(NamedTuple):
    """The values that are present, in the file's order."""

    times: Array
    values: Array


def usual_gap(clocks: Sequence[Array]) -> float | None:
    """The median time between readings of a series, as a round number if one is within 2%."""
    gaps = np.concatenate([[0.0], *(np.diff(np.sort(times[np.isfinite(times)])) for times in clocks)])
    if not gaps.any():
        return None
    gap = float(np.median(gaps[gaps > 0]))
    rounded = [round(gap / unit) * unit for unit in (86_400, 3600, 60, 1)] + [float(f"{gap:.3g}")]
    return float(next(candidate for candidate in rounded if abs(candidate - gap) <= 0.02 * gap))


def without_wild_times(times: Array) -> Array:
    times = times[np.isfinite(times)]
    low, high = np.quantile(times, [0.1, 0.9]) if len(times) else (0, 0)
    return times[(times >= 2 * low - high) & (times <= 2 * high - low)]


def lateness(times: Array) -> Array:
    """By how much each reading is older than one before it. Wild dates are left out."""
    times = without_wild_times(times)
    return np.concatenate([[0.0], np.maximum.accumulate(times) - times])


def on_a_grid(series: Sequence[Series], step: float) -> Array:
    """One row a series, one column a step in which any of them has a reading. NaN where it has none."""
    slots = [np.floor(one.times / step + 0.5) for one in series]
    used = np.unique(np.concatenate(slots))[: min(_MOST_GRID_STEPS, _MOST_GRID_CELLS // len(series))]
    grid = np.full((len(series), len(used) + 1), np.nan)
    for row, one, slot in zip(grid, series, slots, strict=True):
        row[np.searchsorted(used, slot)] = one.values
    return grid[:, :-1]


def find_turn(series: Sequence[Array]) -> tuple[float, float] | None:
    """Find the period and start of values that are forecast much better by going round a circle."""
    values, changes = np.concatenate(series), np.concatenate([np.diff(one) for one in series])
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    for period, start in _TURNS:
        if start <= low < start + 0.05 * period and start + 0.95 * period < high <= start + 1.0001 * period:
            wraps = np.count_nonzero(abs(changes) > 0.8 * period)
            if wraps > 1 and np.mean(_shortest(changes, period) ** 2) < 0.4 * np.mean(changes**2):
                return period, start
    return None


def pointing_alike(grid: Array, period: float) -> list[int]:
    """Find the most rows of angles that usually lie within a twelfth of a turn of one of them."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        near = [np.nanmedian(abs(_shortest(grid - row, period)), axis=1) < period / 12 for row in grid]
    return np.flatnonzero(max(near, key=np.count_nonzero)).tolist()


def _shortest(angles: Array, period: float) -> Array:
    return (angles + period / 2) % period - period / 2


def read_alike(grid: Array, namesakes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each pair is as close as two sensors of one quantity are, for a quarter of the time at least.

    So a fault that comes or goes in the sample parts no pair. `namesakes` may be further apart.
    """
    grid = grid[:, :: grid.shape[1] * len(grid) ** 2 // _MOST_DIFFERENCES + 1] if len(grid) > 2 else grid
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, centre, high = np.nanquantile(grid, [0.1, 0.5, 0.9], axis=1)
        gap = np.fmin(abs(centre[:, None] - centre), [_lower_quartile(abs(grid - row)) for row in grid])
    swing, size = np.maximum((high - low)[:, None], high - low), np.maximum(abs(centre)[:, None], abs(centre))
    return np.asarray(
        gap <= np.where(namesakes, np.maximum(swing / 2, size / 8), np.maximum(swing / 4, size / 20))
    )


def _lower_quartile(rows: Array) -> Array:
    counts = np.count_nonzero(np.isfinite(rows), axis=1)
    return np.where(counts >= _FEWEST_CHANGES, np.sort(rows)[np.arange(len(rows)), counts // 4], np.nan)


def largest(linked: NDArray[np.bool_]) -> list[int]:
    """Return the most rows that are linked, directly or through others."""
    labels = connected_components(linked, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax()).tolist()


def move_together(grid: Array, strictly: bool = False) -> NDArray[np.bool_]:
    """Whether each pair of rows moves together. Unless `strictly`, chance may link a stray pair."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, centre, high = np.nanquantile(grid, [0.1, 0.5, 0.9], axis=1)
        apart, size = abs(centre[:, None] - centre), np.maximum(abs(centre)[:, None], abs(centre))
        swing = np.maximum((high - low)[:, None], high - low)
        # Unlike quantities seldom have the same values too, so such a pair needs to show less.
        coincide = (apart <= swing / 2) & (apart <= size / 10) & (not strictly)
        linked = _differ_by_noise(grid, 1.5 if strictly else 0.7)
        span = 1
        while grid.shape[1] // span > _FEWEST_CHANGES:
            correlation, evidence = _change_alike(grid, span)
            linked |= ((correlation > 0.5) & (evidence > 1)) | (
                coincide & (correlation > 0.2) & (evidence > 0.65)
            )
            span *= 3
    return np.asarray(linked & (apart <= 4 * swing))


def _change_alike(grid: Array, span: int) -> tuple[Array, Array]:
    """Correlate each pair's changes from one span of steps to the next. NaN if they differ much in size.

    Changes are compared, since unrelated series that wander often have correlated levels, and by rank, since
    sensors fail. Longer spans average away the noise that hides a slow common movement.
    """
    blocks = grid[:, : grid.shape[1] // span * span].reshape(len(grid), -1, span)
    changes = np.diff(np.nanmedian(blocks, axis=2), axis=1)
    correlation, evidence = _correlation(rankdata(changes, axis=1, nan_policy="omit"))
    size = np.nanquantile(abs(changes), 0.8, axis=1)
    alike = (size[:, None] < 3 * size) & (size < 3 * size[:, None])
    return np.where(alike, correlation, np.nan), evidence


def _differ_by_noise(grid: Array, least_evidence: float) -> NDArray[np.bool_]:
    """Whether each pair's levels are correlated while their difference does not wander, as that of unrelated
    series would. This sees a common level in a sample too short or noisy for its changes to show it."""
    low, high = np.nanquantile(grid, [0.02, 0.98], axis=1, keepdims=True)
    levels = np.clip(grid, low, high)
    # The changes of white noise have twice its variance, and those of a random walk far less.
    whiteness = _variance_of_differences(np.diff(levels)) / (2 * _variance_of_differences(levels))
    spread = np.nanstd(levels, axis=1)
    alike = (spread[:, None] < 2 * spread) & (spread < 2 * spread[:, None])
    return np.asarray((whiteness > 0.7) & (_correlation(levels)[1] > least_evidence) & alike)


def _moments(rows: Array) -> tuple[Array, Array, Array]:
    """For each pair, over the steps that both have: the first's variance, the covariance, and the count."""
    present = np.isfinite(rows).astype(float)
    centred = np.nan_to_num(rows - np.nanmean(rows, axis=1, keepdims=True))
    count = present @ present.T
    return centred**2 @ present.T / count, centred @ centred.T / count, count


def _variance_of_differences(rows: Array) -> Array:
    variance, covariance, _ = _moments(rows)
    return variance + variance.T - 2 * covariance


def _correlation(rows: Array) -> tuple[Array, Array]:
    """Also gives Fisher's z, as a multiple of what chance hardly reaches among this many pairs."""
    variance, covariance, count = _moments(rows)
    correlation = covariance / np.sqrt(variance * variance.T)
    z = np.arctanh(np.minimum(correlation, 0.999)) * np.sqrt(count - 3)
    return correlation, z / np.sqrt(14 + 6 * np.log(len(rows)))
