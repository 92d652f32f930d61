"""Decides how a sample is laid out: what a stream is, and which series are the sensors of one group."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamfilter.autoconfig import fields
from streamfilter.autoconfig.sample import Sample
from streamfilter.autoconfig.series import Series, groups, lateness, on_a_grid, usual_gap
from streamfilter.config.input import as_list
from streamfilter.errors import UsageError
from streamfilter.files.csv.cells import label
from streamfilter.files.csv.rows import is_undecoded
from streamfilter.files.stderr import counted
from streamfilter.models.kind import LATE_STEPS

_MOST_COMPARED = 512
_MOST_OUT_OF_ORDER = 0.2

_Rows = NDArray[np.intp]


@dataclass
class FeedLayout:
    """Parts of a reading, by their columns' names."""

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
    reasons: list[str] = field(default_factory=list)


def listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")


def _without_slips(sensors: dict[str, _Rows]) -> list[str]:
    """A rare spelling of another sensor's name, such as "North." for "north", is not a sensor."""
    letters = {name: re.sub(r"\W", "", unicodedata.normalize("NFKC", name).casefold()) for name in sensors}
    most = {
        letters[name]: len(sensors[name]) for name in sorted(sensors, key=lambda name: len(sensors[name]))
    }
    return [name for name, rows in sensors.items() if 10 * len(rows) > most[letters[name]]]


class LayoutFinder:
    """What `[input]` states is kept. `group` forces series together or apart; None goes by the data."""

    def __init__(self, sample: Sample, group: bool | None) -> None:
        self._sample = sample
        self._group = group
        self._reasons: list[str] = []
        self._stated = {
            part: [sample.find(p, part) for p in as_list(getattr(sample.config.input, part)) if p[0] != "="]
            for part in ("time", "stream", "sensor", "values")
        }
        self._free = [
            i for i in range(len(sample.names)) if all(i not in own for own in self._stated.values())
        ]
        self._time = self._take(self._stated["time"] or fields.find_time(sample, self._free))
        self._clock = sample.times(self._time) if self._time else np.arange(float(len(sample.columns[0])))

    def layout(self) -> FeedLayout:
        stream, sensor = self._stated["stream"], self._stated["sensor"]
        found = self._take(fields.find_labels(self._sample, self._free, stream + sensor, self._clock))
        values = self._stated["values"] or fields.find_measurements(self._sample, self._free)
        if not values:
            raise UsageError(f"{self._sample.name} has no column of measurements; name one with --values")
        if sensor:
            return self._finish(
                stream or ([] if self._sample.config.input.stream else found), sensor, values[:1]
            )
        if self._sample.config.input.stream:
            return self._choose(stream, found, values)
        if found and fields.short_name(self._sample.names[found[-1]]) != "stream":
            return self._choose(found[:-1], found[-1:], values)
        return self._choose(found, [], values)

    def _choose(self, stream: list[int], maybe_sensor: list[int], values: list[int]) -> FeedLayout:
        """Between the long layout, with a row for each sensor, and the wide, with a column for each."""
        if len(self._split(stream + maybe_sensor)) == len(self._split(stream)):
            stream, maybe_sensor = stream or maybe_sensor, []
        may_be_long = bool(maybe_sensor) and len(self._stated["values"]) < 2 and not self._is_native(values)
        long_first = may_be_long and fields.names_a_sensor(self._sample.names[maybe_sensor[0]])
        if long_first and self._rows_belong_together(stream, maybe_sensor, values[0]):
            return self._finish(stream, maybe_sensor, values[:1])
        if len(values) > 1 and (together := self._columns_together(stream + maybe_sensor, values)):
            return self._finish(stream + maybe_sensor, [], together)
        if may_be_long and not long_first and self._rows_belong_together(stream, maybe_sensor, values[0]):
            return self._finish(stream, maybe_sensor, values[:1])
        return self._finish(stream + maybe_sensor, [], values, grouped=False)

    def _is_native(self, values: list[int]) -> bool:
        return not self._sample.table and self._sample.names[values[0]].startswith("y.")

    def _rows_belong_together(self, stream: list[int], sensor: list[int], value: int) -> bool:
        rows = max(self._split(stream).values(), key=len)
        members = self._split(sensor, rows)
        series = self._series(value, list(members.values()))
        name = listed(self._names(sensor))
        together = self._group if self._group is not None else self._most_agree(series, list(members))
        if not together:
            self._reasons.append(f"Each {name} is a stream of its own{self._because('do not move')}.")
        elif self._time and self._out_of_order([rows], usual_gap([one.times for one in series])):
            self._reasons.append(f"Each {name} is a stream of its own. To group them, sort the file by time.")
            return False
        else:
            self._reasons.append(f"Each {name} is a sensor of one group{self._because('move')}.")
        return together

    def _columns_together(self, stream: list[int], values: list[int]) -> list[int]:
        rows = max(self._split(stream).values(), key=len)
        series = [self._series(value, [rows])[0] for value in values]
        if self._group is not None:
            chosen = values if self._group else []
        elif self._stated["values"] or self._is_native(values):
            chosen = values if self._most_agree(series, self._names(values)) else []
        else:
            largest = self._largest_group(series)
            if 2 * len(largest) < len(values):  # Leaving most columns out takes firmer evidence.
                largest = self._largest_group(series, strictly=True)
            chosen = [values[i] for i in largest]
        if len(chosen) < 2:
            self._reasons.append(f"Each of the values has a level of its own{self._because('do not move')}.")
            return []
        self._reasons.append(
            f"{listed(self._names(chosen))} are the sensors of one group{self._because('move')}."
        )
        return chosen

    def _because(self, verb: str) -> str:
        if self._group is not None:
            return ", as asked"
        return (
            f", since they {verb} together ({'--separate' if verb == 'move' else '--group'} overrides this)"
        )

    def _largest_group(self, series: list[Series], strictly: bool = False) -> list[int]:
        step = usual_gap([one.times for one in series])
        found = groups(on_a_grid(series[:_MOST_COMPARED], step), strictly)[0] if step else [0]
        return list(range(len(series))) if len(found) == _MOST_COMPARED else found

    def _most_agree(self, series: list[Series], names: list[str]) -> bool:
        """A few that go their own way are more likely faulty than something else."""
        largest = self._largest_group(series)
        if len(largest) < max(2, 2 * min(len(series), _MOST_COMPARED) / 3):
            return False
        if others := [name for i, name in enumerate(names[:_MOST_COMPARED]) if i not in largest]:
            self._reasons.append(f"These do not follow the rest, and may be faulty: {listed(others)}.")
        return True

    def _out_of_order(self, streams: list[_Rows], interval: float | None) -> bool:
        late = np.concatenate([lateness(self._clock[rows]) for rows in streams])
        return bool(interval and np.mean(late > LATE_STEPS * interval) > _MOST_OUT_OF_ORDER)

    def _finish(
        self, stream: list[int], sensor: list[int], values: list[int], grouped: bool = True
    ) -> FeedLayout:
        streams, members = list(self._split(stream).values()), list(self._split(stream + sensor).values())
        layout = FeedLayout(
            self._names(self._time), self._names(stream), self._names(sensor), self._names(values), grouped
        )
        layout.sensor_names = (
            [_without_slips(self._split(sensor, rows)) for rows in streams] if sensor else []
        )
        if self._time:
            layout.interval = usual_gap([self._clock[rows] for rows in members])
            if self._out_of_order(streams, layout.interval):
                raise UsageError(f"{self._sample.name} is not in order of time; sort it, oldest first")
            layout.latest = max(float(lateness(self._clock[rows]).max(initial=0)) for rows in streams)
        shape = (
            f"Long layout, one sensor a row, with {counted(len(members), 'sensor')}"
            if sensor
            else (f"{'Wide layout, with ' if len(values) > 1 else ''}{counted(len(values), 'value')} a row")
        )
        layout.reasons = [f"{shape} in {counted(len(streams), 'stream')}.", *self._reasons]
        taken = {*self._time, *stream, *sensor, *values}
        if unused := [name for i, name in enumerate(self._sample.names) if name and i not in taken]:
            layout.reasons.append(f"Not used: {listed(unused)} (--values chooses the measurements).")
        return layout

    def _take(self, columns: list[int]) -> list[int]:
        self._free = [i for i in self._free if i not in columns]
        return columns

    def _names(self, columns: list[int]) -> list[str]:
        return [self._sample.names[i] for i in columns]

    def _split(self, columns: list[int], rows: _Rows | None = None) -> dict[str, _Rows]:
        """The rows of each combination of labels, which are joined as the decoder joins them."""
        found: dict[str, list[int]] = {}
        cells = [self._sample.columns[i] for i in columns]
        tidied = label if self._sample.table else str
        for row in range(len(self._clock)) if rows is None else rows.tolist():
            if all(labels := [tidied(column[row]) for column in cells]):
                found.setdefault("/".join(labels), []).append(row)
        if not found:
            raise UsageError(f"{self._sample.name}: {listed(self._names(columns))} is empty in every row")
        if is_undecoded("".join(found)):
            names = listed(self._names(columns))
            raise UsageError(f"{self._sample.name}: {names} is not UTF-8 text; set input.encoding")
        return {name: np.array(own) for name, own in found.items()}

    def _series(self, value: int, members: list[_Rows]) -> list[Series]:
        numbers, series = self._sample.numbers(value), []
        for rows in members:
            times = self._clock[rows] if self._time else np.arange(float(len(rows)))
            present = np.isfinite(numbers[rows]) & np.isfinite(times)
            series.append(Series(times[present], numbers[rows][present]))
        return series
