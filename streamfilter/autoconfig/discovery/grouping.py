"""Decides what quantities a sample holds: what a stream is, and which series are the sensors of one group."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery import doubts, fields, vocabulary
from streamfilter.autoconfig.discovery.labels import find_labels
from streamfilter.autoconfig.sample import Rows, Sample
from streamfilter.autoconfig.series import (
    Series,
    find_turn,
    groups,
    lateness,
    on_a_grid,
    pointing_alike,
    usual_gap,
)
from streamfilter.config.input import as_list
from streamfilter.files.csv import dates
from streamfilter.files.csv.rows import is_undecoded
from streamfilter.files.errors import NeedsSetting, NoSuchField
from streamfilter.files.stderr import listed
from streamfilter.models.kind import LATE_STEPS
from streamfilter.wire.input.paths import last_name

MOST_QUANTITIES = 32

_MOST_COMPARED = 512
_MOST_OUT_OF_ORDER = 0.2
_FEWEST_TO_TELL = 30
"""Readings of a series, below which its movement says less than the names of its labels do."""


@dataclass
class FeedLayout:
    """One quantity: the parts of its readings, by their columns' names."""

    time: list[str] = field(default_factory=list)
    stream: list[str] = field(default_factory=list)
    sensor: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)
    grouped: bool = False
    """Whether the sensors share a level."""
    sensor_names: list[list[str]] = field(default_factory=list)
    """With `sensor`, each stream's sensors."""
    interval: float | None = None
    latest: float = 0.0
    """The most seconds by which a reading came late."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Other settings of its mapping, such as `where` and `missing`."""
    scales: dict[str, float] = field(default_factory=dict)
    """Where each stream is a lone series, its usual change from one reading to the next."""


def _without_slips(sensors: dict[str, Rows]) -> list[str]:
    """List the sensors. A rare spelling of another's name, such as "North." for "north", is not one."""
    letters = {name: re.sub(r"\W", "", unicodedata.normalize("NFKC", name).casefold()) for name in sensors}
    most = {
        letters[name]: len(sensors[name]) for name in sorted(sensors, key=lambda name: len(sensors[name]))
    }
    return [name for name, rows in sensors.items() if 10 * len(rows) > most[letters[name]]]


class LayoutFinder:
    """Lays out one kind of row. What the options state is kept; `group` forces series together or apart."""

    def __init__(self, sample: Sample, group: bool | None, sensor: list[str]) -> None:
        self._sample, self._group = sample, group
        self.reasons: list[str] = []
        """What to tell the user."""
        self.unused: dict[str, str] = {}
        """The columns that were left out, with what they seem to be."""
        paths = {part: as_list(getattr(sample.config.input, part)) for part in ("time", "stream", "values")}
        self._stated = {
            part: [sample.find(path, part) for path in own if path[0] != "=" or part == "values"]
            for part, own in (paths | {"sensor": sensor}).items()
        }
        self._marks: dict[int, list[float | str]] = {}
        taken = {i for own in self._stated.values() for i in own}
        fixed = {i for i, name in enumerate(sample.names) if name in sample.where and sample.count([i]) == 1}
        self._free = [i for i in range(len(sample.names)) if i not in taken | fixed]
        self._time = self._take(self._stated["time"] or fields.find_time(sample, self._free))
        clock = sample.times(self._time) if self._time else sample.received
        self._timed = clock is not None
        self._clock = np.arange(float(len(sample))) if clock is None else clock

    def layouts(self) -> list[FeedLayout]:
        """Return a layout for each quantity. Raises `NoSuchField` if there is none."""
        sample, stream, sensor = self._sample, self._stated["stream"], self._stated["sensor"]
        site, member = find_labels(sample, self._free, stream + sensor, self._clock)
        if sample.config.input.stream:
            member = [i for i in site + member if sample.count([*stream, i]) > sample.count(stream)]
            site = stream
        elif sensor:
            site += member
        member = sensor or member
        self._take(site + member)
        series = [
            rows[np.argsort(self._clock[rows], kind="stable")] for rows in self._split(site + member).values()
        ]
        values, others = fields.find_measurements(sample, self._free, series)
        values = self._take(self._stated["values"] or values)
        self.unused = {
            sample.names[i]: others.get(i, "")
            for i in self._free
            if sample.first_cells[i] and "@" not in sample.names[i]
        }
        if not values:
            raise NoSuchField(fields.why_no_measurements(sample, others))
        self._marks = fields.missing_marks(sample, values)
        self._note_the_zone()
        if not sample.config.input.stream and not sensor:
            longest = max(series, key=len)
            if self._time and not self._stated["time"]:
                doubts.refuse_coarse_times(sample, self._time, self._clock[longest])
            if len(values) == 1:
                doubts.refuse_interleaving(sample, values[0], longest)
        return self._choose(site, member, values)

    def _choose(self, site: list[int], member: list[int], values: list[int]) -> list[FeedLayout]:
        """Choose between the long layout, a row for each sensor, and the wide, a column for each."""
        sample = self._sample
        if self._stated["sensor"]:
            return [self._layout(site, member, [value], True) for value in values]
        if sample.count(site + member) == sample.count(site):
            site, member = site + member, []
        is_native = not sample.table and sample.names[values[0]].startswith("y.")
        long_first = bool(member) and vocabulary.names_a_sensor(sample.names[member[0]]) and not is_native
        long = [value for value in values if long_first and self._rows_belong_together(site, member, value)]
        wide = self._columns_together(
            site + member, [value for value in values if value not in long], is_native
        )
        rest = [value for value in values if value not in long and all(value not in own for own in wide)]
        if member and not long_first and not is_native:
            long = [value for value in rest if self._rows_belong_together(site, member, value)]
        alone = [value for value in rest if value not in long]
        if long:
            self._explain(
                f"For {self._shown(long)}, each {self._shown(member)} is a sensor of a group",
                True,
            )
        for own in wide:
            self._explain(f"{self._shown(own)} are the sensors of one group", True)
        if alone and member:
            self._explain(
                f"For {self._shown(alone)}, each {self._shown(member)} is a stream of its own",
                False,
            )
        elif len(alone) > 1:
            self._explain(f"{self._shown(alone)} each have a level of their own", False)
        pooled = (
            [alone] if len(alone) > MOST_QUANTITIES or (is_native and alone) else [[value] for value in alone]
        )
        return [
            *(self._layout(site, member, [value], True) for value in long),
            *(self._layout(site + member, [], own, True) for own in wide),
            *(self._layout(site + member, [], own, False) for own in pooled),
        ]

    def _explain(self, choice: str, together: bool) -> None:
        if self._group is not None:
            self.reasons.append(f"{choice}, as asked.")
        elif together:
            self.reasons.append(f"{choice}, since they move together (--separate overrides this).")
        else:
            self.reasons.append(f"{choice}, since they do not move together (--group overrides this).")

    def _rows_belong_together(self, site: list[int], member: list[int], value: int) -> bool:
        if self._group is not None:
            return self._group
        named = vocabulary.names_a_device(self._sample.names[member[0]]) and any(
            vocabulary.names_a_site(self._sample.names[i]) for i in site
        )
        votes = []
        for rows in sorted(self._split(site).values(), key=len, reverse=True)[:3]:
            members = self._split(member, rows)
            series = self._series(value, list(members.values()))
            if len(series) > 1:
                votes.append(self._most_agree(series, list(members)) or (named and _stay_close(series)))
        return 2 * sum(votes) >= len(votes) > 0

    def _columns_together(self, stream: list[int], values: list[int], is_native: bool) -> list[list[int]]:
        """Find each set of columns that measures one thing."""
        if len(values) < 2 or self._group is not None:
            return [values] if self._group and len(values) > 1 else []
        rows = max(self._split(stream).values(), key=len)
        series = {value: self._series(value, [rows])[0] for value in values}
        if (self._stated["values"] or is_native) and self._most_agree(
            list(series.values()), self._names(values)
        ):
            return [values]
        by_word: dict[str, list[int]] = {}
        for value in [] if is_native else values:
            by_word.setdefault(vocabulary.measure_of(self._sample.names[value]), []).append(value)
        found = []
        for left in by_word.values():
            while len(left) > 1:
                largest = self._largest_group([series[value] for value in left])
                if 2 * len(largest) < len(left):  # Among many columns, chance links some.
                    largest = self._largest_group([series[value] for value in left], strictly=True)
                if len(largest) < 2:
                    break
                found.append(self._with_namesakes([left[i] for i in largest], left))
                left = [value for value in left if value not in found[-1]]
        return found

    def _with_namesakes(self, group: list[int], among: list[int]) -> list[int]:
        """Add the few columns that are numbered as the group's are, and so more likely faulty."""
        stems = {i: re.sub(r"\d+|(?<![^ _.-])[a-zA-Z]$", "", self._sample.names[i]) for i in among}
        alike = [i for i in among if i not in group and stems[i] in {stems[own] for own in group}]
        numbers = self._sample.numbers
        low, high = np.nanquantile(np.concatenate([numbers(i) for i in group]), [0.1, 0.9])
        alike = [i for i in alike if abs(np.nanmedian(numbers(i)) - (low + high) / 2) <= 3 * (high - low)]
        if not alike or len(group) < 2 * len(alike):
            return group
        self.reasons.append(f"These do not follow the rest, and may be faulty: {self._shown(alike)}.")
        return sorted(group + alike)

    def _largest_group(self, series: list[Series], strictly: bool = False) -> list[int]:
        step = usual_gap([one.times for one in series])
        if not step:
            return [0]
        grid, turn = on_a_grid(series[:_MOST_COMPARED], step), find_turn([series[0].values])
        if turn and all(find_turn([one.values]) == turn for one in series[:_MOST_COMPARED]):
            found = pointing_alike(grid, turn[0])
        else:
            found = groups(grid, strictly)[0]
        return list(range(len(series))) if len(found) == _MOST_COMPARED else found

    def _most_agree(self, series: list[Series], names: list[str]) -> bool:
        """Tell whether two thirds move together. A few that go their own way are more likely faulty."""
        largest = self._largest_group(series)
        if len(largest) < max(2, 2 * min(len(series), _MOST_COMPARED) / 3):
            return False
        if others := [name for i, name in enumerate(names[:_MOST_COMPARED]) if i not in largest]:
            self.reasons.append(f"These do not follow the rest, and may be faulty: {listed(others)}.")
        return True

    def _layout(self, stream: list[int], sensor: list[int], values: list[int], grouped: bool) -> FeedLayout:
        sample = self._sample
        present = np.flatnonzero(np.any(list(map(sample.present, values)), axis=0))
        streams, members = self._split(stream, present), list(self._split(stream + sensor, present).values())
        layout = FeedLayout(
            self._names(self._time), self._names(stream), self._names(sensor), self._names(values), grouped
        )
        if sensor:
            layout.sensor_names = [_without_slips(self._split(sensor, rows)) for rows in streams.values()]
        elif len(values) == 1:
            changes = (abs(np.diff(one.values)) for one in self._series(values[0], members))
            layout.scales = {
                name: float(np.quantile(own, 0.75)) if len(own) > 10 else np.nan
                for name, own in zip(streams, changes, strict=True)
            }
        if self._timed:
            layout.interval = usual_gap([self._clock[rows] for rows in members])
            late = np.concatenate([lateness(self._clock[rows]) for rows in streams.values()])
            if not layout.interval or np.mean(late > LATE_STEPS * layout.interval) <= _MOST_OUT_OF_ORDER:
                layout.latest = float(late.max(initial=0))
            elif sample.received is None:
                self.reasons.append(
                    f"The rows are not in order of {listed(layout.time)}, so replay them with --sort."
                )
        where = dict(sample.where)
        if not sample.table and (sample.among_others or len(present) < len(sample)):
            parent = layout.values[0].rpartition(".")[0]
            shared = len(values) > 1 and all(path.startswith(f"{parent}.") for path in layout.values)
            where |= {layout.values[0]: "*"} if len(values) == 1 else {parent: "*"} if shared else {}
        marks = list(
            dict.fromkeys(
                [*sample.config.input.missing, *(mark for value in values for mark in self._marks[value])]
            )
        )
        found = {"where": where, "missing": marks} | sample.time_settings(self._time)
        layout.settings = {key: value for key, value in found.items() if value}
        return layout

    def _note_the_zone(self) -> None:
        sample = self._sample
        texts = [sample.first_cells[i][0] for i in self._time if sample.first_cells[i]]
        is_local = len(self._time) > 1 or any(map(dates.has_time_of_day, texts)) or dates.compact_form(texts)
        if not is_local or sample.config.input.time_zone != "UTC" or any(map(dates.states_zone, texts)):
            return
        if sample.table and (zone := dates.zone_in_name(" ".join(self._names(self._time)))):
            self.reasons.append(f"The times are at UTC{zone}, as the header says.")
        else:
            self.reasons.append(
                "The times state no zone, so they are taken as UTC (--set time_zone=ZONE overrides this)."
            )

    def _take(self, columns: list[int]) -> list[int]:
        self._free = [i for i in self._free if i not in columns]
        return columns

    def _shown(self, columns: list[int]) -> str:
        names = self._names(columns)
        return listed(names if self._sample.table else sensor_names(names))

    def _names(self, columns: list[int]) -> list[str]:
        return [self._sample.names[i] for i in columns]

    def _split(self, columns: list[int], rows: Rows | None = None) -> dict[str, Rows]:
        found, names = self._sample.split(columns, rows), listed(self._names(columns))
        if not found:
            raise NoSuchField(f"{self._sample.name}: {names or 'the value'} is empty in every row")
        if is_undecoded("".join(found)):
            raise NeedsSetting(f"{self._sample.name}: {names} is not UTF-8 text; set input.encoding")
        return found

    def _series(self, value: int, members: list[Rows]) -> list[Series]:
        numbers, series = self._sample.numbers(value), []
        for rows in members:
            rows = rows[np.argsort(self._clock[rows], kind="stable")]
            times = self._clock[rows] if self._timed else np.arange(float(len(rows)))
            present = np.isfinite(numbers[rows]) & np.isfinite(times)
            series.append(Series(times[present], numbers[rows][present]))
        return series


def _stay_close(series: list[Series]) -> bool:
    """Tell whether one level is plausible: the sample is short, or the differences do not wander."""
    series = [one for one in series if len(one.values) > 1]
    if len(series) < 2 or np.median([len(one.values) for one in series]) < _FEWEST_TO_TELL:
        return len(series) > 1
    times = max(series, key=lambda one: len(one.times)).times
    grid = np.array([np.interp(times, *one) for one in series[:_MOST_COMPARED]])
    centred = grid - np.median(grid, axis=1, keepdims=True)
    apart = centred - np.median(centred, axis=0) if len(grid) > 2 else centred - centred[::-1]
    return bool(np.median(apart.std(axis=1)) <= 2 * np.median(np.diff(apart).std(axis=1)))


def sensor_names(paths: list[str]) -> list[str]:
    """Return the shortest names that tell fields apart: north for fields.north, and A for A.Temperature."""
    for names in (
        [last_name(path) for path in paths],
        [re.split(r"\.(?=[^\W\d])", path)[0] for path in paths],
    ):
        if len(set(names)) == len(paths):
            return names
    return paths
