"""Choose a model's parts one at a time, keeping each that forecasts the end of the sample better."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamfilter.autoconfig.fitting.scoring import by_stream, fit, score
from streamfilter.errors import UsageError
from streamfilter.filtering.buffers import Batch
from streamfilter.filtering.statespace.reduce import COUNT_NOISE, PACES
from streamfilter.jit import Floats, Ints
from streamfilter.learning import Dataset
from streamfilter.models import Model

Table = dict[str, Any]

DAY, WEEK = 86_400, 7 * 86_400
_MOST_READINGS, _MOST_SENSORS, _FEWEST_IN_A_STREAM = 5000, 5, 400
"""What a model is fitted to. The ratios of its variances are all that is needed, and these are plenty."""
_MOST_WORK = 400_000
"""Readings times the square of the number of states, in one run of the filter while it is fitted."""
_HELD_OUT = 0.25
_LEAST_GAIN, _LEAST_EVIDENCE = 0.01, 2.0
"""A part must add this much log-probability a value for each two states, and this many standard errors."""
_LEAST_GAIN_OF_A_SCALE = 0.1
"""A log scale or counts must add more, since they change what the numbers mean and which are valid."""
_MOST_DEVIATIONS = 32
_SEASON_STEPS, _SEASON_PERIODS = (4, 300), 3
"""A day must have this many steps for its season to show from one step to the next, and the sample must
hold this many periods."""
_ROUGH, _FINAL = 2.0, 0.2


class Choice(NamedTuple):
    settings: Table
    parts: list[str]
    """What was chosen, in words."""
    values: int
    """How many it was fitted to."""


class _Trial(NamedTuple):
    model: Model
    scores: Floats
    parts: list[str]


def choose(dataset: Dataset, values: Floats, fixed: Table, *, scales: bool) -> Choice:
    """Choose and fit a model for `values`, which are in the data's units with the faults left out.

    `fixed` has the settings that are settled. With `scales`, a log scale and counts may be chosen.
    """
    search = _Search(dataset, values, fixed)
    best = search.plain()
    for settings, words in search.other_scales() if scales else ():
        best = _better(best, search.first(settings, [words]), _LEAST_GAIN_OF_A_SCALE)
    for settings, estimate, words in search.parts():
        variance = _typical_variance(best.model)
        sized = {
            key: value * variance if key.endswith("_variance") else value for key, value in settings.items()
        }
        sized |= (
            {"seasons": best.model.table.get("seasons", []) + settings["seasons"]}
            if "seasons" in settings
            else {}
        )
        wider = best.model.replace(
            **sized, estimate=list(dict.fromkeys([*best.model.settings.estimate, *estimate]))
        )
        added = (len(wider.canonical.m0) - len(best.model.canonical.m0)) / wider.width
        trial = search.trial(wider, [*best.parts, words])
        # Real sensors do stray from each other, even if a short sample does not show it.
        needed = fixed["kind"] == "exchangeable" and "deviation_variance" in settings
        best = trial if trial and needed else _better(best, trial, _LEAST_GAIN * max(1, added / 2))
    whole = search.prepared(best.model, search.within_budget(best.model, search.everything))
    final = fit(best.model, whole, _FINAL) or best.model
    return Choice(
        final.table | _least_noise(final, whole), best.parts, int(np.count_nonzero(~np.isnan(whole.batch.y)))
    )


def _least_noise(model: Model, dataset: Dataset) -> Table:
    """Keep the noise from being 0, which would call a reading exact. It is at least that of rounding."""
    changes = np.abs(np.concatenate(dataset.changes))
    steps = changes[changes > 0]
    least = max(steps.min() ** 2 / 12, 1e-3 * np.median(steps) ** 2) if len(steps) else 0.0
    table = model.table
    noise = {key: max(table[key], float(least)) for key in ("V", "sensor_variance") if key in table}
    # A stream learns its own variances as multiples of these, so they must not be 0 either.
    moving = ["level_variance"] * (not table.get("slope_variance")) + ["deviation_variance"]
    slowest = PACES[0] * max(noise.values(), default=COUNT_NOISE)
    return noise | {key: max(table[key], slowest) for key in moving if key in table}


def plain_level(dataset: Dataset, values: Floats, fixed: Table) -> Table:
    """Fit the simplest model, with no search."""
    return _Search(dataset, values, fixed).plain().model.table


def is_better_logged(dataset: Dataset, values: Floats, fixed: Table) -> bool:
    """Settle a group's scale ahead of the search, since its calibration depends on it.

    Its sensors are forecast each alone, so that their differences do not decide it.
    """
    column = int(np.isnan(values).sum(axis=0).argmin())
    if np.nanmin(values) <= 0:
        return False
    search = _Search(dataset, values[:, [column]], fixed)
    if not (scales := list(search.other_scales())):
        return False
    return bool(_better(search.plain(), search.first(scales[0][0], ["log"]), _LEAST_GAIN_OF_A_SCALE).parts)


def _better(best: _Trial, other: _Trial | None, least_gain: float) -> _Trial:
    if other is None:
        return best
    gains = (other.scores - best.scores)[np.isfinite(other.scores + best.scores)]
    if len(gains) < 2 or gains.mean() < max(least_gain, _LEAST_EVIDENCE * gains.std() / np.sqrt(len(gains))):
        return best
    return other


def _typical_variance(model: Model) -> float:
    """Return the size of one step's changes, from which a new part's variance starts."""
    return float(sum(model.table.get(key, 0.0) for key in ("V", "sensor_variance", "level_variance")) or 1e-3)


class _Search:
    """A bounded part of the sample, and the candidates that suit it."""

    def __init__(self, dataset: Dataset, values: Floats, fixed: Table) -> None:
        self._interval, self._width = dataset.model.settings.interval, values.shape[1]
        self._grouped = fixed["kind"] == "exchangeable"
        columns = np.sort(np.argsort(np.isnan(values).sum(axis=0), kind="stable")[:_MOST_SENSORS])
        useful = np.asarray(~np.isnan(values[:, columns]).all(axis=1) | (not self._interval))
        index = _bounded([own[useful[own]] for own in by_stream(dataset)])
        self._values = values[index][:, columns]
        batch = Batch(dataset.batch.slots[index], self._values, dataset.batch.t[index])
        self._dataset = Dataset(dataset.model, batch, dataset.streams, dataset.order[index])
        self._fixed = fixed | {"sensors": len(columns)}
        self.everything = by_stream(self._dataset)
        self._early = [own[: int(len(own) * (1 - _HELD_OUT))] for own in self.everything]
        self._late = np.concatenate(
            [own[len(early) :] for own, early in zip(self.everything, self._early, strict=True)]
        )
        changes = np.abs(np.concatenate(self._dataset.changes))
        if not changes.any():
            raise UsageError("too little data: no value ever changes")
        self._resolution = max(changes[changes > 0].min(), 1e-6 * np.median(changes[changes > 0]))

    def prepared(self, model: Model, streams: list[Ints]) -> Dataset:
        """Return these readings, on the model's own scale."""
        batch = self._dataset.batch._replace(y=model.settings.transformed(self._values))
        return dataclasses.replace(self._dataset, model=model, batch=batch).take(
            np.sort(np.concatenate(streams))
        )

    def within_budget(self, model: Model, streams: list[Ints]) -> list[Ints]:
        """Keep as many of the latest readings as a model of this size can be fitted to quickly."""
        cycles = model.canonical.system.dynamics.frequencies
        longest = _SEASON_PERIODS / cycles.min() if len(cycles) else 0
        room, kept = int(max(_MOST_WORK / len(model.canonical.m0) ** 2, longest * model.width)), []
        for own in streams:
            kept += [own[-room:]] if room > 0 else []
            room -= len(own)
        return kept

    def plain(self) -> _Trial:
        trial = self.first({}, [])
        if trial is None:
            raise UsageError("the filter overflows on these readings")
        return trial

    def first(self, settings: Table, parts: list[str]) -> _Trial | None:
        """Try a wandering level under white noise, on one scale."""
        noise = "spread_variance" if "family" in settings else "sensor_variance" if self._grouped else "V"
        table = (
            self._fixed
            | settings
            | {noise: 1.0, "level_variance": 1.0, "estimate": [noise, "level_variance"]}
        )
        model = Model("", table)
        changes = np.abs(np.concatenate(self.prepared(model, self.everything).changes))
        size = 0.02 if "family" in settings else np.median(changes[changes > 0]) ** 2
        return self.trial(model.replace(**{noise: size / 2, "level_variance": size / 2}), parts)

    def trial(self, model: Model, parts: list[str]) -> _Trial | None:
        fitted = fit(model, self.prepared(model, self.within_budget(model, self._early)), _ROUGH)
        if fitted is None:
            return None
        scores = score(fitted, self.prepared(fitted, self.everything), self._values, self._resolution)
        return _Trial(fitted, scores[self._late].ravel(), parts)

    def other_scales(self) -> Iterator[tuple[Table, str]]:
        values = self._values[~np.isnan(self._values)]
        low, high = np.quantile(values, [0.01, 0.99])
        counts = values.min() >= 0 and (values == np.rint(values)).all() and high > 3 * low
        if counts and not self._grouped:
            yield {"family": "poisson"}, "counts"
        if values.min() > 0 and high > 4 * low:
            yield {"transform": "log"}, "a log scale"
        elif counts and high > 20:
            yield {"transform": "log1p"}, "a log scale"

    def parts(self) -> Iterator[tuple[Table, list[str], str]]:
        """Yield each part's starting settings, with variances as shares; those to fit; and its name."""
        deviation = {"deviation_variance": 0.1, "deviation_damping": 0.9}
        if self._grouped and self._width <= _MOST_DEVIATIONS:
            yield deviation, list(deviation), "a passing deviation for each sensor"
        if self._interval and _SEASON_STEPS[0] <= DAY / self._interval <= _SEASON_STEPS[1]:
            span = np.ptp(self._dataset.batch.t[self.everything[0]])
            for seconds, harmonics, words in ((DAY, 4, "a daily season"), (WEEK, 6, "a weekly season")):
                if span >= _SEASON_PERIODS * seconds:
                    yield self._season(seconds, harmonics), ["seasonal_variance"], words
        elif self._interval == DAY and len(self.everything[0]) >= 7 * _SEASON_PERIODS:
            yield self._season(WEEK, 3), ["seasonal_variance"], "a weekly season"
        slope = {"slope_variance": 0.05, "slope_damping": 0.8}
        yield slope | {"trend": "linear"}, list(slope), "a damped slope"
        if not self._grouped:
            yield deviation, list(deviation), "a passing deviation from the level"

    def _season(self, seconds: int, harmonics: int) -> Table:
        period = seconds / (self._interval or 1)
        season = {
            "period": int(period) if period.is_integer() else period,
            "harmonics": min(harmonics, int(period / 2)),
        }
        return {"seasons": [season], "seasonal_variance": 1e-4}


def _bounded(streams: list[Ints]) -> Ints:
    """Take the end of each of the longest streams, up to the limit in all."""
    count = min(len(streams), max(_MOST_READINGS // max(min(len(streams[0]), _FEWEST_IN_A_STREAM), 1), 1))
    each = _MOST_READINGS // min(count, 3)
    ends, room = [], _MOST_READINGS
    for own in streams[:count]:
        ends += [own[-min(each, room) :]] if room > 0 else []
        room -= min(len(own), each)
    return np.sort(np.concatenate(ends))
