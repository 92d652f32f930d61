"""Which columns of a sample tell its sites and its sensors apart."""

import re
from typing import NamedTuple

import numpy as np

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.autoconfig.sample import Rows, Sample
from streamfilter.files.csv.time_columns import CALENDAR
from streamfilter.jit import Floats
from streamfilter.wire.input.paths import unwrapped
from streamfilter.wire.input.quality import verdict

_FEWEST_ROWS_IN_A_SERIES = 3
_MOST_TRIED = 40
_SWITCH = re.compile(r"(?i)on|off|open|closed|true|false|yes|no")
_FEWEST_TO_SMOOTH, _SMOOTHER = 10, 5.0


class Labels(NamedTuple):
    site: list[int]
    """Coarsest first."""
    member: list[int]
    evidence: dict[int, str]


def find_labels(sample: Sample, free: list[int], known: list[int], times: Floats) -> Labels:
    """Find the labels beyond the `known` ones."""
    names = sample.names
    candidates = [i for i in free if _could_label(sample, i)]
    needed = _needed(sample, candidates, known, times)
    spare = [i for i in candidates if i not in needed]
    evidence = {
        i: "by its name" if vocabulary.names_a_series(names[i]) else "it splits the rows into series"
        for i in needed
    }
    # A label that tells nothing apart in the sample may still do so in the rest of the feed.
    sites = [i for i in spare if vocabulary.names_a_site(names[i]) or _is_site_tag(sample, i, needed)]
    if not any(vocabulary.names_a_sensor(names[i]) for i in [*known, *needed]):
        sensors = [i for i in spare if vocabulary.names_a_sensor(names[i]) and i not in sites]
        sensors.sort(key=lambda i: _instability(names[i]))
        needed += [i for i in sensors[:1] if vocabulary.names_a_device(names[i]) or not needed]
    if not known and not needed:
        ranked = sorted((rank, i) for i in spare if i not in sites and (rank := _rank_as_a_name(sample, i)))
        needed = [i for rank, i in ranked[:1] if not sites or rank != 2]
    if not any(vocabulary.is_an_id(names[i]) and sample.count([i]) == 1 for i in needed):
        owners = [
            i
            for i in spare
            if i not in needed + sites and sample.count([i]) == 1 and _instability(names[i]) < 3
        ]
        sites += sorted(
            (i for i in owners if not _is_editable(names[i])), key=lambda i: _instability(names[i])
        )[:1]
    chosen = sorted([*needed, *sites], key=lambda i: (_fineness(names[i]) * (i in needed), sample.count([i])))
    members = [i for i in chosen[-1:] if i in needed and _fineness(names[i])]
    evidence = dict.fromkeys(chosen, "it will tell a newcomer apart") | evidence
    return Labels([i for i in chosen if i not in members], members, evidence)


def _rank_as_a_name(sample: Sample, column: int) -> int:
    """Rank a label as the name of a lone series, from 1 for the likeliest; 0 if it is none."""
    path, is_text = sample.names[column], sample.kinds[column] == "text"
    if vocabulary.names_a_series(path) and not (path.endswith("topic") and "partition" in sample.names):
        return 2 if _is_doubtful(sample, column) or (path == "name" and "timestamp" in sample.names) else 1
    if path.endswith("@name"):
        return 3 * is_text
    if sample.table and not sample.table.has_header:
        return 0
    about_else = vocabulary.describes(path) or vocabulary.names_a_quantity(path) or _is_unlikely(path)
    is_a_word = is_text and sample.count([column]) == 1 and not _is_a_state(sample.first_cells[column][0])
    return 4 * (is_a_word and not about_else and not vocabulary.short_name(path).endswith("unit"))


def _is_a_state(text: str) -> bool:
    return verdict(text) is not None or bool(
        _SWITCH.fullmatch(text) or re.fullmatch(r"(?i)auto|normal|\D?.", text)
    )


def _instability(path: str) -> int:
    """Rank a sensor's labels. An id outlasts a position, and a name, which someone may edit."""
    if vocabulary.names_a_device(path):
        return 0 if vocabulary.is_an_id(path) else 2 if vocabulary.short_name(path).endswith("name") else 1
    return 2 if vocabulary.is_an_id(path) else 3


def _fineness(path: str) -> int:
    if vocabulary.names_a_sensor(path):
        return 3 if vocabulary.short_name(path) in ("sensor", "probe", "channel") else 2
    return 0 if vocabulary.names_a_site(path) or vocabulary.short_name(path) in ("host", "hostname") else 1


def _needed(sample: Sample, candidates: list[int], known: list[int], times: Floats) -> list[int]:
    """Choose labels that between them tell all the sample's series apart."""
    names = sample.names
    named = [i for i in candidates if vocabulary.names_a_series(names[i]) and not _is_doubtful(sample, i)]
    named.sort(
        key=lambda i: (
            not vocabulary.names_a_site(names[i]),
            _instability(names[i]),
            not vocabulary.is_an_id(names[i]),
            sample.count([i]),
        )
    )
    chosen: list[int] = []
    ids = [i for i in named if vocabulary.is_an_id(names[i])][:1]
    for i in named:
        adds = sample.count([*known, *chosen, i]) > sample.count([*known, *chosen])
        may_change = ids and i not in ids and (_is_editable(names[i]) or vocabulary.is_an_id(names[i]))
        if adds and (not may_change or _overlap(sample, [*known, *chosen, *ids], i, times)):
            chosen.append(i)
    unnamed = sorted(
        set(candidates) - set(named),
        key=lambda i: (names[i].endswith(("@name", "@key")), sample.kinds[i] != "text", i),
    )
    for i in unnamed[:_MOST_TRIED]:
        if _separates(sample, [*known, *chosen], i, times):
            chosen.append(i)
    return chosen


def _is_editable(path: str) -> bool:
    return vocabulary.short_name(path).endswith(("name", "alias", "label")) and not vocabulary.names_a_site(
        path
    )


def _overlap(sample: Sample, labels: list[int], column: int, times: Floats) -> bool:
    """Tell whether a series has several of a column's labels at a time. If not, it was only renamed."""
    keys = sample.keys(labels)
    order = np.lexsort([times, keys])
    changes = (np.diff(sample.codes(column)[0][order]) != 0) & (np.diff(keys[order]) == 0)
    return bool(np.count_nonzero(changes) > 2 * (sample.count([*labels, column]) - sample.count(labels)))


def _is_doubtful(sample: Sample, column: int) -> bool:
    """Tell a name that may belong to whoever passed the message on, and so must earn its place."""
    path = sample.names[column]
    return (
        vocabulary.describes(path)
        or path.endswith("@key")
        or (path.endswith("@name") and sample.kinds[column] != "text")
    )


def _is_site_tag(sample: Sample, column: int, needed: list[int]) -> bool:
    """Tell whether a label of unknown meaning is constant, or gathers the sensors into groups."""
    path, count = sample.names[column], sample.count([column])
    is_tag = re.search(r"(^|\.)(tags|labels|attributes)[.[]", path) is not None
    known = vocabulary.short_name(path) in ("location", "place")
    known |= (
        count == 1
        and not re.search("[.@]", unwrapped(path))
        and vocabulary.is_a_code(sample.first_cells[column][0])
    )
    if (
        vocabulary.describes(path)
        or vocabulary.names_a_quantity(path)
        or vocabulary.names_a_sensor(path)
        or not (is_tag or known)
    ):
        return False
    if count == 1:
        return True
    series = sample.count(needed)
    has_site = any(vocabulary.names_a_site(sample.names[i]) for i in needed)
    return not has_site and sample.count([*needed, column]) == series >= 2 * count


def _could_label(sample: Sample, column: int) -> bool:
    path, cells = sample.names[column], sample.first_cells[column]
    has_fractions = sample.kinds[column] == "number" and any(
        re.search(r"[.,]0*[1-9]", cell) for cell in cells[:50]
    )
    if (
        has_fractions
        and not sample.units(column)
        and not path.startswith("tags.")
        and not vocabulary.names_a_series(path)
    ):
        return False
    codes, labels = sample.codes(column)
    if vocabulary.short_name(path) in ("stream", "sensor") or (
        path.startswith("tags.") and (codes >= 0).all() and len(labels) < len(codes)
    ):
        return bool(labels)
    if np.mean(codes < 0) > 0.1 or len(labels) * _FEWEST_ROWS_IN_A_SERIES > len(codes):
        return False
    if (
        path.startswith("fields.")
        and sample.kinds[column] == "number"
        and not vocabulary.names_a_series(path)
    ):
        return False
    if vocabulary.is_on_the_way(path) or (_is_unlikely(path) and sample.kinds[column] != "text"):
        return False
    is_worded = sample.kinds[column] == "text" or bool(sample.units(column))
    return is_worded or all(re.fullmatch(r"[0-9]+", label) for label in labels)


def _is_unlikely(path: str) -> bool:
    about_else = vocabulary.is_about_transport(path) or vocabulary.is_generic(path)
    return about_else or vocabulary.short_name(path) in CALENDAR


def _separates(sample: Sample, labels: list[int], column: int, times: Floats) -> bool:
    """Tell whether a column makes each series evenly spaced. A state, such as a valve's, does not."""
    if sample.count([*labels, column]) <= sample.count(labels):
        return False
    before, after = (_regularity(sample, columns, times) for columns in (labels, [*labels, column]))
    if after > before + 0.2:
        return True
    takes_turns = np.mean(np.diff(sample.codes(column)[0]) != 0) > 0.4
    if takes_turns and _smooths(sample, labels, column, times):
        return True
    if all(map(_SWITCH.fullmatch, sample.codes(column)[1])) and not sample.names[column].startswith("tags."):
        return False
    if sample.kinds[column] != "text" or after < before - 0.05 or _is_unlikely(sample.names[column]):
        return False
    return sample.names[column].startswith("tags.") or bool(takes_turns and not labels)


def _smooths(sample: Sample, labels: list[int], column: int, times: Floats) -> bool:
    """Tell whether some measurement jumps about until the rows are split by this column."""

    def usual_change(keys: Rows, numbers: Floats) -> float:
        order = np.lexsort([times, keys])
        changes = abs(np.diff(numbers[order]))[np.diff(keys[order]) == 0]
        return float(np.quantile(changes[changes >= 0], 0.7)) if (changes >= 0).any() else np.nan

    if sample.count([*labels, column]) * _FEWEST_TO_SMOOTH > len(sample):
        return False
    before, after = sample.keys(labels), sample.keys([*labels, column])
    measured = [i for i, kind in enumerate(sample.kinds) if kind == "number" and i != column][:_MOST_TRIED]
    return any(
        0 < _SMOOTHER * usual_change(after, numbers) < usual_change(before, numbers)
        for numbers in map(sample.numbers, measured)
    )


def _regularity(sample: Sample, labels: list[int], times: Floats) -> float:
    """Return the share of readings that come about the usual time after the last one of their series."""
    keys = sample.keys(labels)
    order = np.lexsort([times, keys])
    gaps = np.diff(times[order])[np.diff(keys[order]) == 0]
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0
    return float(np.sum(abs(gaps - usual) <= 0.25 * usual) / len(keys))
