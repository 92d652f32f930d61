"""Which columns of a sample are its time, which tell its series apart, and which are measurements."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from streamfilter.autoconfig.sample import Sample
from streamfilter.autoconfig.series import Array
from streamfilter.files.csv.column_roles import COUNTER_NAMES
from streamfilter.files.csv.sniffer import folded
from streamfilter.files.csv.time_columns import CALENDAR, TimeFinder
from streamfilter.wire.input.scalars import to_float

_SENSOR_WORDS = "sensor|probe|channel|station|device|dev|mote|node|meter|logger|eui|serial|id|n"
_STREAM_WORDS = (
    "stream|site|group|room|location|place|zone|plant|machine|series|name|measurement|metric|host|bn"
)
_FEWEST_ROWS_IN_A_SERIES = 3


def short_name(path: str) -> str:
    """The last step of a path, as lower-case words."""
    last = re.split(r"\.(?=[^\W\d])", path)[-1]
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", last))


def _is_called(path: str, words: str) -> bool:
    return re.fullmatch(rf"(.* )?({words}) ?(id|no|name|number|code)?", short_name(path)) is not None


def names_a_sensor(path: str) -> bool:
    return _is_called(path, _SENSOR_WORDS)


def find_time(sample: Sample, free: list[int]) -> list[int]:
    present = [i for i in free if sample.kinds[i] != "empty"]
    names = sample.names if sample.table else [name.rpartition(".")[2] for name in sample.names]
    return TimeFinder(names, sample.kinds, [list(filter(None, c[:500])) for c in sample.columns]).by_name(
        sorted(present, key=lambda i: sample.names[i].count("."))
    )


def find_labels(sample: Sample, free: list[int], known: list[int], times: Array) -> list[int]:
    """Columns that tell series apart, beyond the `known` ones. The likeliest to name a sensor comes last."""
    candidates = [i for i in free if _could_label(sample, i)]
    named = [i for i in candidates if _is_called(sample.names[i], f"{_SENSOR_WORDS}|{_STREAM_WORDS}")]
    named.sort(key=lambda i: (short_name(sample.names[i]) not in ("stream", "sensor"), _count(sample, [i])))
    chosen: list[int] = []
    for i in named:
        if _count(sample, [*known, *chosen, i]) > _count(sample, [*known, *chosen]):
            chosen.append(i)
    for i in sorted(set(candidates) - set(named), key=lambda i: (sample.kinds[i] != "text", i)):
        if _separates(sample, [*known, *chosen], i, times):
            chosen.append(i)
    chosen.sort(key=lambda i: (names_a_sensor(sample.names[i]), _count(sample, [i])))
    # A name that never changes in the sample will still tell this series from others in the feed.
    return chosen or ([] if known else named[:1])


def _could_label(sample: Sample, column: int) -> bool:
    cells = sample.columns[column]
    distinct = set(cells)
    if short_name(sample.names[column]) in ("stream", "sensor"):
        return distinct != {""}
    if cells.count("") > 0.1 * len(cells) or len(distinct) * _FEWEST_ROWS_IN_A_SERIES > len(cells):
        return False
    whole = all(re.fullmatch(r"([0-9]+(\.0)?)?", cell) for cell in distinct)
    return sample.kinds[column] == "text" or (whole and short_name(sample.names[column]) not in CALENDAR)


def _keys(sample: Sample, columns: list[int]) -> list[tuple[str, ...]]:
    return list(zip(*(sample.columns[i] for i in columns), strict=True)) or [()] * len(sample.columns[0])


def _count(sample: Sample, columns: list[int]) -> int:
    return len({key for key in _keys(sample, columns) if all(key)})


def _separates(sample: Sample, labels: list[int], column: int, times: Array) -> bool:
    """A label makes each series evenly spaced in time; a state such as the wind's direction does not."""
    before, after = (_regularity(_keys(sample, columns), times) for columns in (labels, [*labels, column]))
    if after > before + 0.2:
        return True
    cells = sample.columns[column]
    takes_turns = sum(a != b for a, b in pairwise(cells)) > 0.5 * len(cells)
    return not labels and sample.kinds[column] == "text" and takes_turns and after > before - 0.05


def _regularity(keys: list[tuple[str, ...]], times: Array) -> float:
    """The share of readings that come about the usual time after the last one of their series."""
    series: dict[tuple[str, ...], list[float]] = {}
    for key, t in zip(keys, times.tolist(), strict=True):
        if t == t:
            series.setdefault(key, []).append(t)
    gaps = np.concatenate([[0.0], *(np.diff(np.sort(one)) for one in series.values())])
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return float(np.sum(abs(gaps - usual) <= 0.25 * usual) / len(keys))


def find_measurements(sample: Sample, free: list[int]) -> list[int]:
    """Numeric columns, less the row numbers, dates, constants and yes-or-no flags, while any are left."""
    numeric = [i for i in free if sample.kinds[i] == "number"]
    called = r"(?i:value)" if sample.table else r"y(\..+)?|v|value"
    if plainly := [i for i in numeric if re.fullmatch(called, sample.names[i])]:
        return plainly
    numeric = [i for i in numeric if folded(sample.names[i]) not in (*COUNTER_NAMES, *CALENDAR)]
    return [i for i in numeric if _varies(sample.columns[i])] or numeric[:1]


def _varies(cells: list[str]) -> bool:
    if len(set(cells) - {""}) <= 2:
        return False
    numbers = [number for cell in cells[:1000] if (number := to_float(cell)) is not None]
    steps = Counter(b - a for a, b in pairwise(numbers))
    return not (len(numbers) > 10 and steps[1.0] > 0.95 * len(numbers))
