"""Decides what quantities a sample holds: what a stream is, and which series are the sensors of one group."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.autoconfig.discovery.columns import Roles
from streamfilter.autoconfig.sample import Rows
from streamfilter.autoconfig.series import (
    Series,
    find_turn,
    largest,
    lateness,
    move_together,
    on_a_grid,
    pointing_alike,
    read_alike,
    usual_gap,
)
from streamfilter.files.csv.dates import compact_form
from streamfilter.files.stderr import listed
from streamfilter.jit import Floats
from streamfilter.models.kind import LATE_STEPS
from streamfilter.wire.input import dates
from streamfilter.wire.input.cells import Mask
from streamfilter.wire.input.paths import last_name

MOST_QUANTITIES = 32

_MOST_COMPARED = 512
_VOTING_SITES = 7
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
    is_total: bool = False
    """Whether the values are a meter's running totals."""
    site: list[str] = field(default_factory=list)
    member: list[str] = field(default_factory=list)
    """The labels that tell its series apart, whether or not the members of a site share a level."""


def _without_slips(sensors: dict[str, Rows]) -> list[str]:
    """List the sensors. A rare spelling of another's name, such as "North." for "north", is not one."""
    letters = {name: re.sub(r"\W", "", unicodedata.normalize("NFKC", name).casefold()) for name in sensors}
    most = {
        letters[name]: len(sensors[name]) for name in sorted(sensors, key=lambda name: len(sensors[name]))
    }
    return [name for name, rows in sensors.items() if 10 * len(rows) > most[letters[name]]]


class LayoutFinder:
    """Lays out one kind of row. `group` forces series together or apart, as does `has_sensor` together."""

    def __init__(self, roles: Roles, group: bool | None, has_sensor: bool) -> None:
        self._roles, self._group, self._has_sensor = roles, group, has_sensor
        self._sample, self._clock = roles.sample, roles.clock
        self._names, self._split = roles.names, roles.split
        self.reasons = list(roles.remarks)
        """What to tell the user."""

    def layouts(self) -> list[FeedLayout]:
        """Return a layout for each quantity: long, with a row for each sensor, or wide, with a column."""
        roles = self._roles
        self._note_the_zone()
        if roles.totals:
            self.reasons.append(
                f"A running total is filtered as its rise in an hour: {self._shown(roles.totals)}."
            )
        if self._has_sensor:
            return [self._layout(roles.site, roles.member, [value], True) for value in roles.values]
        values = [value for value in roles.values if value not in roles.totals]
        meters = [self._layout(roles.site + roles.member, [], [total], False) for total in roles.totals]
        return (self._grouped(roles.site, roles.member, values) if values else []) + meters

    def _grouped(self, site: list[int], member: list[int], values: list[int]) -> list[FeedLayout]:
        sample = self._sample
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
            self.reasons.append(
                f"{choice}, since they read, move or are named differently (--group overrides this)."
            )

    def _rows_belong_together(self, site: list[int], member: list[int], value: int) -> bool:
        if self._group is not None:
            return self._group
        named = vocabulary.names_a_device(self._sample.names[member[0]]) and any(
            vocabulary.names_a_site(self._sample.names[i]) for i in site
        )
        votes, is_present = list[bool](), np.isfinite(self._sample.numbers(value))
        most = 0
        for rows in sorted(self._split(site).values(), key=len, reverse=True):
            members = self._sample.split(member, rows[is_present[rows]])
            if len(members) < 2:
                continue
            if vocabulary.purpose_of(self._sample.names[member[0]]) or _differ_by_name(list(members)):
                return False
            most = max(most, each := len(rows) // len(members))
            if len(votes) < _VOTING_SITES and 2 * each >= most:  # Of some sites there is only the start.
                series = _lasting(
                    dict(zip(members, self._series(value, list(members.values())), strict=True))
                )
                votes += (
                    [self._most_agree(series) or (named and _stay_close(series))] if len(series) > 1 else []
                )
        return 2 * sum(votes) >= len(votes) > 0

    def _columns_together(self, stream: list[int], values: list[int], is_native: bool) -> list[list[int]]:
        """Find each set of columns that measures one thing."""
        if len(values) < 2 or self._group is not None:
            return [values] if self._group and len(values) > 1 else []
        rows = max(self._split(stream).values(), key=len)
        series = {value: self._series(value, [rows])[0] for value in values}
        names = dict(zip(values, self._names(values), strict=True))
        is_meant = (self._sample.config.input.values or is_native) and not _differ_by_name(
            self._names(values)
        )
        if is_meant and self._most_agree({names[value]: series[value] for value in values}):
            return [values]
        by_word: dict[object, list[int]] = {}
        for value in [] if is_native else values:
            words = vocabulary.measure_of(names[value]), vocabulary.purpose_of(names[value])
            by_word.setdefault(words, []).append(value)
        found = []
        for left in by_word.values():
            while len(left) > 1:
                named = {names[value]: series[value] for value in left}
                group = _largest_group(named)
                if 2 * len(group) < len(left):  # Among many columns, chance links some.
                    group = _largest_group(named, strictly=True)
                if len(group) < 2:
                    break
                found.append(self._with_namesakes([left[i] for i in group], left))
                left = [value for value in left if value not in found[-1]]
        return found

    def _with_namesakes(self, group: list[int], among: list[int]) -> list[int]:
        """Add the few columns that are numbered as the group's are, and so more likely faulty."""
        stems = {i: vocabulary.stem_of(self._sample.names[i]) for i in among}
        alike = [i for i in among if i not in group and stems[i] in {stems[own] for own in group}]
        numbers = self._sample.numbers
        low, high = np.nanquantile(np.concatenate([numbers(i) for i in group]), [0.1, 0.9])
        alike = [i for i in alike if abs(np.nanmedian(numbers(i)) - (low + high) / 2) <= 3 * (high - low)]
        if not alike or len(group) < 2 * len(alike):
            return group
        self.reasons.append(f"These do not follow the rest, and may be faulty: {self._shown(alike)}.")
        return sorted(group + alike)

    def _most_agree(self, series: dict[str, Series]) -> bool:
        """Tell whether two thirds move together. A few that go their own way are more likely faulty.

        But one that is named unlike the rest, and reads unlike them all along, is something else.
        """
        group, names = set(_largest_group(series)), list(series)[:_MOST_COMPARED]
        if len(group) < max(2, 2 * len(names) / 3):
            return False
        if others := [name for i, name in enumerate(names) if i not in group]:
            stems = {vocabulary.stem_of(name) for name in names if name not in others}
            if any(vocabulary.stem_of(name) not in stems for name in others) and not _all_read_alike(series):
                return False
            self.reasons.append(f"These do not follow the rest, and may be faulty: {listed(others)}.")
        return True

    def _layout(self, stream: list[int], sensor: list[int], values: list[int], grouped: bool) -> FeedLayout:
        sample = self._sample
        present = np.flatnonzero(np.any(list(map(sample.present, values)), axis=0))
        streams, members = self._split(stream, present), list(self._split(stream + sensor, present).values())
        roles = self._roles
        layout = FeedLayout(
            self._names(roles.time), self._names(stream), self._names(sensor), self._names(values), grouped
        )
        layout.is_total = values[0] in roles.totals
        layout.site, layout.member = self._names(roles.site), self._names(roles.member)
        if sensor:
            layout.sensor_names = [_without_slips(self._split(sensor, rows)) for rows in streams.values()]
        elif len(values) == 1:
            changes = (abs(np.diff(one.values)) for one in self._series(values[0], members))
            layout.scales = {
                name: float(np.quantile(own, 0.75)) if len(own) > 10 else np.nan
                for name, own in zip(streams, changes, strict=True)
            }
        if roles.is_timed:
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
        found = {"where": where} | roles.settings_of(values)
        layout.settings = {key: value for key, value in found.items() if value}
        return layout

    def _note_the_zone(self) -> None:
        sample = self._sample
        time = self._roles.time
        texts = [sample.first_cells[i][0] for i in time if sample.first_cells[i]]
        is_local = len(time) > 1 or any(map(dates.has_time_of_day, texts)) or compact_form(texts)
        if not is_local or sample.config.input.time_zone != "UTC" or any(map(dates.states_zone, texts)):
            return
        if sample.table and (zone := dates.zone_in_name(" ".join(self._names(time)))):
            self.reasons.append(f"The times are at UTC{zone}, as the header says.")
        else:
            self.reasons.append(
                "The times state no zone, so they are taken as UTC (--set time_zone=ZONE overrides this)."
            )

    def _shown(self, columns: list[int]) -> str:
        names = self._names(columns)
        return listed(names if self._sample.table else sensor_names(names))

    def _series(self, value: int, members: list[Rows]) -> list[Series]:
        numbers, series = self._sample.numbers(value), []
        for rows in members:
            rows = rows[np.argsort(self._clock[rows], kind="stable")]
            times = self._clock[rows] if self._roles.is_timed else np.arange(float(len(rows)))
            present = np.isfinite(numbers[rows]) & np.isfinite(times)
            series.append(Series(times[present], numbers[rows][present]))
        return series


def _differ_by_name(names: list[str]) -> bool:
    """Tell whether names show that their series are unlike, as supply and return are."""
    measures = {vocabulary.measure_of(name.replace("/", " ").replace(".", " ")) for name in names} - {""}
    return len(measures) > 1 or len(set(map(vocabulary.purpose_of, names))) > 1


def _lasting(series: dict[str, Series]) -> dict[str, Series]:
    """Leave out the series of which the sample has only a glimpse."""
    spans = {name: np.ptp(one.times) for name, one in series.items() if len(one.times)}
    return {name: series[name] for name, span in spans.items() if 4 * span >= max(spans.values())}


def _grid(series: dict[str, Series]) -> tuple[Floats, Mask] | None:
    """Return the series on a grid of times, and which pairs of them are named alike."""
    compared = list(series.values())[:_MOST_COMPARED]
    if not (step := usual_gap([one.times for one in compared])):
        return None
    stems = np.array(list(map(vocabulary.stem_of, series))[:_MOST_COMPARED])
    return on_a_grid(compared, step), stems[:, None] == stems


def _largest_group(series: dict[str, Series], strictly: bool = False) -> list[int]:
    """Find the most series that measure one quantity: they move together and read alike."""
    if (found := _grid(series)) is None:
        return [0]
    turns = (find_turn([one.values]) for one in list(series.values())[:_MOST_COMPARED])
    if (turn := next(turns)) and all(own == turn for own in turns):
        group = pointing_alike(found[0], turn[0])
    else:
        group = largest(move_together(found[0], strictly) & read_alike(*found))
    return list(range(len(series))) if len(group) == _MOST_COMPARED else group


def _all_read_alike(series: dict[str, Series], share: float = 1.0) -> bool:
    found = _grid(series)
    return found is None or len(largest(read_alike(*found))) >= max(share * len(found[0]), 2)


def _stay_close(named: dict[str, Series]) -> bool:
    """Tell whether one level is plausible: most read alike, and the differences do not wander."""
    series = [one for one in named.values() if len(one.values) > 1]
    are_namesakes = len(set(map(vocabulary.stem_of, named))) == 1
    if len(series) < 2 or not _all_read_alike(named, 0.6 if are_namesakes else 1.0):
        return False
    if np.median([len(one.values) for one in series]) < _FEWEST_TO_TELL:
        return True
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
