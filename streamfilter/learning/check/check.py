"""Whether a model fits: a verdict for each stream's sensors, and for each sensor over all the streams."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.rates import Z95
from streamfilter.filtering.row import FINE, SHIFT
from streamfilter.jit import Ints
from streamfilter.learning.check.advice import advice
from streamfilter.learning.check.findings import TESTS, Finding, findings
from streamfilter.learning.check.statistics import FEWEST, Statistics, describe
from streamfilter.learning.dataset import Dataset
from streamfilter.learning.mle.warnings import explosive

FALSE_ALARMS = 0.01
"""The chance of any finding at all about a right model, however many streams and sensors it has."""
POOR, NEARLY, FITS, UNTESTED = VERDICTS = ("does not fit", "fits well enough", "fits", "too little data")


class SensorSeries(NamedTuple):
    stream: str | None
    """None for all the streams together."""
    sensor: str
    column: int
    reading_index: Ints
    """The readings that have a value from this sensor."""


class Judged(NamedTuple):
    series: SensorSeries
    statistics: Statistics
    set_aside: int
    findings: list[Finding]
    """The worst first."""

    @property
    def verdict(self) -> str:
        if self.findings:
            return POOR if self.findings[0].serious else NEARLY
        return FITS if self.statistics.values >= FEWEST else UNTESTED

    def rank(self) -> tuple[int, float]:
        return VERDICTS.index(self.verdict), -self.findings[0].size if self.findings else 0.0


@dataclass(frozen=True)
class Check:
    dataset: Dataset
    out: Posteriors
    aside: np.ndarray
    """By reading and sensor: what `robust` kept out of the estimate."""
    tested: np.ndarray
    each: list[Judged]
    pooled: list[Judged]
    """Empty for a single stream."""

    @property
    def verdict(self) -> str:
        return min(
            (judged.verdict for judged in self.each + self.pooled), key=VERDICTS.index, default=UNTESTED
        )

    def worst(self, most: int) -> list[Judged]:
        """Return the worst single series, or all of them in their own order if there are few enough."""
        return self.each if len(self.each) <= most else sorted(self.each, key=Judged.rank)[:most]

    def summary(self) -> str:
        counts = Counter(judged.verdict for judged in self.each)
        streams = len(set(self.dataset.streams))
        summary = ", ".join(f"{verdict}: {counts[verdict]:,}" for verdict in VERDICTS if counts[verdict])
        scope = f"{len(self.each):,} series in {streams:,} stream{'s' * (streams > 1)}"
        return f"{scope} ({summary})" if len(counts) > 1 else scope

    def advice(self) -> list[str]:
        everything = self.each + self.pooled
        tests = {finding.test for judged in everything for finding in judged.findings if finding.serious}
        lines = list({words: None for test, words in advice(self.dataset.model).items() if test in tests})
        if self.verdict == NEARLY:
            lines.append("The flaws are detectable in this much data, and too small to matter in practice.")
        if self.verdict == UNTESTED:
            lines.append(
                f"A verdict takes {FEWEST} values that can be forecast; a stream's first only fix its start."
            )
        changes = np.concatenate(self.dataset.changes)
        if len(changes) and not changes.any():
            lines.insert(0, "The series is constant: no sensor's value ever changes.")
        return [f"T{cause[1:]}.", *lines] if (cause := explosive(self.dataset.model)) else lines


def check(dataset: Dataset) -> Check:
    out = dataset.filter(dataset.model)
    aside = out.verdicts != FINE if len(out.verdicts) else np.zeros(out.z.shape, dtype=bool)
    tested = ~np.isnan(out.z) & ~aside & (out.flags & SHIFT == 0)[:, None]
    each = list(_each_series(dataset))
    series = each + list(_pooled(each) if len(set(dataset.streams)) > 1 else ())
    level = FALSE_ALARMS / (TESTS * max(len(series), 1))
    adaptive = len(out.half_width) > 0
    # In units of the published bounds, so that the coverage is that of the rows.
    scores = Z95 * out.z * np.sqrt(out.forecast_var) / out.half_width if adaptive else out.z
    described = describe(
        [scores[s.reading_index[tested[s.reading_index, s.column]], s.column] for s in series]
    )
    counts = (int(aside[s.reading_index, s.column].sum()) for s in series)
    judged = [
        Judged(s, statistics, count, findings(statistics, count, level, adaptive))
        for s, statistics, count in zip(series, described, counts, strict=True)
    ]
    return Check(dataset, out, aside, tested, judged[: len(each)], judged[len(each) :])


def _each_series(dataset: Dataset) -> Iterator[SensorSeries]:
    """Yield each stream's sensors. A stream that expired and began again counts once."""
    slots, present = dataset.batch.slots, ~np.isnan(dataset.batch.y)
    by_slot = np.argsort(slots, kind="stable")
    found: dict[tuple[str, str, int], list[Ints]] = {}
    for reading_index in np.split(by_slot, np.flatnonzero(np.diff(slots[by_slot])) + 1):
        for column, sensor in enumerate(dataset.sensors(reading_index[-1])):
            if sensor:
                key = (dataset.streams[slots[reading_index[0]]], sensor, column)
                found.setdefault(key, []).append(reading_index[present[reading_index, column]])
    return (SensorSeries(*key, np.concatenate(lives)) for key, lives in found.items())


def _pooled(each: Sequence[SensorSeries]) -> Iterator[SensorSeries]:
    """Join each sensor's innovations over all streams, to find a flaw too small to show in any one."""
    columns: dict[int, list[SensorSeries]] = {}
    for series in each:
        columns.setdefault(series.column, []).append(series)
    for column, members in columns.items():
        names = {series.sensor for series in members}
        sensor = names.pop() if len(names) == 1 else f"(place {column})"
        yield SensorSeries(None, sensor, column, np.concatenate([series.reading_index for series in members]))
