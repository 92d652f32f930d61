"""Which columns of a sample are its time and which are measurements, by what they hold."""

import re
from typing import NamedTuple

import numpy as np

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.autoconfig.sample import Rows, Sample
from streamfilter.errors import UsageError
from streamfilter.files.csv.dates import compact_form, is_date
from streamfilter.files.csv.sniffer import kind_of
from streamfilter.files.csv.time_columns import CALENDAR, TimeFinder, is_called_a_time
from streamfilter.files.stderr import listed
from streamfilter.jit import Floats
from streamfilter.wire.input.dates import states_zone
from streamfilter.wire.input.paths import EACH, last_name
from streamfilter.wire.input.quality import verdict

_SENTINEL = re.compile(
    r"-?(9{3,}|8{3,}|7{4,}|[67]999|3276[78]|6553[456]|214748364[78]|429496729[45])|-(99|200|12[78])|.*e\+[23]\d"
)
"""Marks for no value, without their decimal point: runs of one digit, and the ends of the integer types."""
_ABSENCE = re.compile(r"(?i)un(available|known|defined)|offline|no ?data|\W*")
_FEWEST_RISES = 20


class Guess(NamedTuple):
    """What a column is taken for, and why."""

    role: str
    evidence: str = ""
    is_used: bool = False


def _finder(sample: Sample) -> TimeFinder:
    names = sample.names if sample.table else list(map(last_name, sample.names))
    return TimeFinder(names, sample.kinds, sample.first_cells)


def is_moment(sample: Sample, column: int) -> bool:
    return TimeFinder(
        [last_name(sample.names[column])], [sample.kinds[column]], [sample.first_cells[column]]
    ).is_moment(0)


def own_numbers(sample: Sample) -> list[int]:
    """List the numeric columns, without those that a list's items inherit from the message round them."""
    depth = sample.within.count(EACH)
    numeric = [i for i, kind in enumerate(sample.kinds) if kind == "number"]
    return [
        i
        for i in numeric
        if (sample.table or sample.names[i].count(EACH) == depth)
        and not sample.names[i].endswith(("@name", "@key"))
    ]


def find_time(sample: Sample, free: list[int]) -> list[int]:
    """Choose the columns that hold the time: a real date if there is one, else what is called a time."""
    finder = _finder(sample)
    present = [i for i in free if len(sample.columns[i].rows) > 0.5 * len(sample)]
    present.sort(key=lambda i: 0 if sample.table else sample.names[i].count("."))
    dated = {tuple(columns): _merit(sample, columns) for columns in finder.by_content(present)}
    named = finder.by_name(present)
    if not dated:
        # Deep inside a message, a `timestamp` that is no date is some counter of the transport.
        return named if named and _could_be_elapsed(sample, named) else []
    best, *others = sorted(dated, key=dated.__getitem__, reverse=True)
    if not dated[best][0] and named and tuple(named) not in dated and _could_be_elapsed(sample, named):
        return named
    for other in others:
        if dated[other] == dated[best] and _disagree(sample.times(list(best)), sample.times(list(other))):
            names = " or ".join(sample.names[columns[0]] for columns in (best, other))
            raise UsageError(f"{sample.name}: the time may be {names}, which differ; choose with --time")
    return list(best)


def why_a_time(sample: Sample, column: int) -> str:
    if sample.kinds[column] == "date":
        return "it holds dates or times"
    return "its numbers run as dates do" if is_moment(sample, column) else "by its name"


def _could_be_elapsed(sample: Sample, columns: list[int]) -> bool:
    """Tell whether columns that are called a time run as one. A `t` may well be a temperature."""
    if len(columns) > 1 or sample.kinds[columns[0]] != "number":
        return True
    name, numbers = sample.names[columns[0]], sample.numbers(columns[0])
    steps = np.diff(numbers[np.isfinite(numbers)])
    ordered = max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.75 * np.count_nonzero(steps)
    has_y = any(other == "y" or other.startswith("y.") for other in sample.names)
    doubtful = last_name(name).lower() == "t" and not has_y
    return not vocabulary.is_about_transport(name) and bool(ordered or not doubtful)


def _merit(sample: Sample, columns: list[int]) -> tuple[object, ...]:
    """Rank a candidate. The time of measuring varies, and stands beside the values."""
    name = sample.names[columns[0]]
    varies = any(sample.count([i]) > 1 for i in columns)
    parent = "" if sample.table else vocabulary.parent_of(name)
    others = (i for i in own_numbers(sample) if not is_called_a_time(last_name(sample.names[i])))
    beside = any(vocabulary.parent_of(sample.names[i]) == parent and sample.count([i]) > 2 for i in others)
    words = vocabulary.short_name(name)
    of_handling = re.search(
        r"receiv|ingest|insert|upload|process|updat|modif|start|stop|end|expir|ts ms", words
    )
    cells = [sample.first_cells[i][0] for i in columns]
    is_epoch = len(columns) == 1 and sample.kinds[columns[0]] == "number" and not compact_form(cells)
    has_zone = is_epoch or any(map(states_zone, cells))
    return (
        varies,
        sample.kinds[columns[0]] == "date" or len(columns) > 1 or is_called_a_time(last_name(name)),
        not vocabulary.is_about_transport(name),
        name.count(EACH),
        beside and not of_handling,
        not of_handling,
        round(np.log2(sample.count(columns) + 1) / 2),
        has_zone,
        len(columns),
        words in ("time", "timestamp", "t", "datetime", "date time"),
        0 if sample.table else -name.count("."),
    )


def _disagree(first: Floats, second: Floats) -> bool:
    """Tell whether two times differ by more than a constant and part of a step."""
    gaps = np.diff(np.unique(first[np.isfinite(first)]))
    apart = (first - second)[np.isfinite(first - second)]
    return bool(
        len(gaps) and len(apart) and np.ptp(np.quantile(apart, [0.1, 0.9])) > max(np.median(gaps), 5.0)
    )


def find_measurements(
    sample: Sample, free: list[int], series: list[Rows], clock: Floats
) -> tuple[list[int], dict[int, Guess]]:
    """Return the columns that are measurements, and for each other numeric one what it is instead.

    `series` has each series' rows, in order of time.
    """
    numeric = [i for i in own_numbers(sample) if i in free]
    others = {i: guess for i in numeric if (guess := _other_role(sample, i, series, clock))}
    roles = {i: guess.role for i, guess in others.items()}
    called = r"(?i:_?value)" if sample.table else r"y(\..+)?|v|value"
    plainly = [i for i in numeric if re.fullmatch(called, sample.names[i])]
    kept = ("constant", "identifier", "flag") + (("counter", "total") if "y" in sample.names else ())
    plainly = [i for i in plainly if roles.get(i, "constant") in kept]
    if any(roles.get(i) != "constant" for i in plainly) and not {"x", "z"} <= set(sample.names):
        return plainly, others
    found = [i for i in numeric if i not in others]
    # Where a radio's signal is all that a flat message holds, that is what is measured.
    return found or [i for i in numeric if roles[i] == "transport" and "." not in sample.names[i]], others


def role_of_series(sample: Sample, column: int, rows: Rows, clock: Floats, name: str) -> str | None:
    """Say what one series of a column is, if it is no measurement."""
    numbers, (codes, labels) = sample.numbers(column)[rows], sample.codes(column)
    if not np.isfinite(numbers).any():
        words = [labels[code] for code in np.unique(codes[rows])[-50:].tolist() if code >= 0]
        states = [w for w in words if kind_of(w) != "number" and not _ABSENCE.fullmatch(w)]
        return (
            "states"
            if any(verdict(word) is not False or word.lower() == "false" for word in states)
            else None
        )
    if not sample.is_generic(column):
        return None
    if set(np.unique(numbers[np.isfinite(numbers)]).tolist()) == {0, 1}:
        return "a switch"
    return "a total" if is_a_total(numbers, [np.arange(len(rows))], clock[rows], name) else None


def is_a_total(numbers: Floats, series: list[Rows], clock: Floats, name: str) -> bool:
    """Tell a meter's running total: it rises or rests, and falls only when it is reset.

    So may a room that warms, but not for a whole day.
    """
    owns = [rows[np.isfinite(numbers[rows])] for rows in series]
    steps = np.concatenate([np.diff(numbers[rows]) for rows in owns])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if (
        len(rises) < max(_FEWEST_RISES, 10 * len(falls))
        or (falls < 3 * np.median(rises)).sum() > len(rises) / 50
    ):
        return False
    lasts = max(np.nanmax(clock[rows]) - np.nanmin(clock[rows]) for rows in owns if len(rows)) > 86_400
    return bool(
        vocabulary.names_a_total(name)
        or (lasts and not len(falls))
        or (lasts and _resets_to_zero(numbers, owns))
    )


def _resets_to_zero(numbers: Floats, series: list[Rows]) -> bool:
    """Tell resets from a tank that is emptied: nearly all of the count goes at once."""
    pairs = np.concatenate([np.column_stack([numbers[rows[:-1]], numbers[rows[1:]]]) for rows in series])
    before, after = pairs[pairs[:, 1] < pairs[:, 0]].T
    return bool(np.median(after / np.maximum(before, 1e-300)) < 0.05)


def _other_role(sample: Sample, column: int, series: list[Rows], clock: Floats) -> Guess | None:
    name, numbers = sample.names[column], sample.numbers(column)
    values = numbers[np.isfinite(numbers)]
    distinct, whole = np.unique(values), bool((values % 1 == 0).all())
    if is_moment(sample, column) or (whole and vocabulary.short_name(name) in CALENDAR):
        return Guess("time", "another column is the likelier time of measuring")
    if len(distinct) <= 1:
        return Guess("constant", "it never changes")
    steps = np.concatenate([np.diff(own[np.isfinite(own)]) for own in (numbers[rows] for rows in series)])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if len(steps) and not rises + falls:
        return Guess("identifier", "it never changes within a series")
    unnamed = bool(sample.table and not sample.table.header[column])
    if whole and (unnamed or vocabulary.names_a_counter(name) or _goes_round(steps, distinct)):
        return Guess("counter", "it numbers the rows")
    is_even = len(np.unique(steps[steps >= 0])) < 2 or np.mean(steps == np.median(steps)) > 0.9 > np.mean(
        steps == 0
    )
    if not is_even and is_a_total(numbers, series, clock, name):
        return Guess("total", "it rises or rests, and falls only at a reset")
    # A counter never falls, but for a reset. Decimals may be a room that warms, so they need a longer run.
    if rises >= 19 * falls and rises >= (
        max(8, min(0.5 * len(steps), 40)) if whole else max(40, 0.9 * len(steps))
    ):
        return Guess("counter", "it rises and almost never falls")
    if (
        whole
        and len(distinct) == len(values) > 20
        and np.median(abs(steps)) > max(0.1 * abs(values).max(), len(values) / 5)
        and _is_flat(values)
    ):
        return Guess("identifier", "its numbers are spread evenly, and never repeat")
    if whole and len(distinct) == 2 and (set(distinct) == {0, 1} or len(values) > 200):
        return Guess("flag", "it has two values")
    if not sample.table and vocabulary.is_about_transport(name):
        return Guess("transport", "it describes how the message came")
    return None


def _goes_round(steps: Floats, distinct: Floats) -> bool:
    """Tell whether whole numbers count up by one and wrap round, as a counter of a few bits does."""
    return len(distinct) > 2 and len(steps) > 20 and bool(np.mean(steps % (np.ptp(distinct) + 1) == 1) > 0.85)


def _is_flat(values: Floats) -> bool:
    """Tell whether numbers are spread evenly over their range, as random ids are."""
    even = np.linspace(0, 1, len(values))
    return bool(
        abs((np.sort(values) - values.min()) / np.ptp(values) - even).max() < 1.5 / np.sqrt(len(values))
    )


def missing_marks(sample: Sample, columns: list[int]) -> dict[int, list[float | str]]:
    """Find the numbers and words that stand for "no value", and blank them in the sample's numbers.

    A mark found in one column is given to each other one in which it could not be a value.
    """
    marks: dict[float | str, list[int]] = {}
    for column in columns:
        rows, codes, texts = sample.columns[column]
        unread, counts = np.unique(codes[np.isnan(sample.numbers(column)[rows])], return_counts=True)
        words = zip(map(texts.__getitem__, unread.tolist()), counts.tolist(), strict=True)
        recurring = [
            word
            for word, count in words
            if count > 1 and kind_of(word) == "text" and not re.search(r"\d", word)
        ]
        marks |= dict.fromkeys(recurring[:5], columns)
        numbers = sample.numbers(column)
        while (sentinel := _sentinel(numbers[np.isfinite(numbers)])) is not None:
            numbers[np.isclose(numbers, sentinel, rtol=1e-7, atol=0)] = np.nan
            mark = int(sentinel) if sentinel.is_integer() and abs(sentinel) < 1e15 else sentinel
            if mark not in marks:
                marks[mark] = [
                    i for i in columns if sentinel < 0 and not (sample.numbers(i) < sentinel / 2).any()
                ]
            marks[mark].append(column)
    return {column: [mark for mark, own in marks.items() if column in own] for column in columns}


def _is_customary(mark: float) -> bool:
    spellings = (f"{mark:.10g}", f"{mark:.6g}")
    return abs(mark) >= 99 and any(_SENTINEL.fullmatch(text.replace(".", "")) for text in spellings)


def _sentinel(values: Floats) -> float | None:
    """Find an extreme far from all the rest that is a customary mark, or a whole number that recurs."""
    distinct, counts = np.unique(values, return_counts=True)
    for end in (0, -1) if len(distinct) > 3 else ():
        value, rest = float(distinct[end]), values[values != distinct[end]]
        low, high = np.quantile(rest, [0.1, 0.9])
        gap = low - value if end == 0 else value - high
        nearest = abs(value - distinct[1 if end == 0 else -2])
        if _is_customary(value):
            if (
                gap > high - low
                and (nearest > (high - low) / 2 or counts[end] > 2)
                and (value < 0 or gap > 5 * (high - low))
            ):
                return float(f"{value:.6g}") if float(np.float32(f"{value:.6g}")) == value else value
        elif value < 0 and counts[end] > 2 and min(gap, nearest) > 20 * (high - low) > 0:
            return value
    return None


def why_no_measurements(sample: Sample, others: dict[int, str]) -> str:
    """Say what the columns hold instead, and what to do about it."""
    hints = [
        f"{listed([sample.names[i] for i, own in others.items() if own == role])}: {role}"
        for role in dict.fromkeys(others.values())
    ]
    for name, cells in zip(sample.names, sample.first_cells, strict=True):
        if (
            len(set(cells)) > 3
            and all(re.fullmatch(r"(?:[\w+/]{4}){0,3}[\w+/]{2}[\w+/=]{2}", cell) for cell in cells)
            and kind_of(cells[0]) == "text"
        ):
            hints.append(f"{name} may be a base64 decimal; give Kafka Connect decimal.format=NUMERIC")
    if sum(is_date(key := name.rpartition(".")[2]) or key.isdigit() for name in sample.names) > max(
        len(sample), 9
    ):
        hints = ["its keys are times or row numbers; export a record for each reading"]
    found = f" ({'; '.join(hints[:6])})" if hints else ""
    return f"{sample.name} has no column of measurements{found}; name one with --values"
