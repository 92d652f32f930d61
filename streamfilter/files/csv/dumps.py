"""What an MQTT client prints: perhaps a time, then a topic, then a payload that may have spaces in it."""

import re

from streamfilter.files.csv.dates import is_date
from streamfilter.files.csv.numbers import is_number
from streamfilter.wire.input.scalars import to_float

DUMP = "dump"
"""Stands for the separator of such a file."""

_MOST_BEFORE = 8
_TOPIC = re.compile(r'(?!\[?\d+[-/]\w+[-/]\d)(?=.*/)(?=.*[^\W\d])[^,;|"]+')
_BETWEEN = re.compile(r"\s+[:|-]\s+")


def split_line(line: str) -> list[str]:
    """Split a line into a date and a time, or one cell for both, or none; then the topic and the payload."""
    parts, gap = _BETWEEN.split(line.strip()), " : "
    if len(parts) < 2 or not any(map(_is_topic, parts[:2])):
        parts, gap = line.split(), " "
    if (start := next((k for k, part in enumerate(parts[:_MOST_BEFORE]) if _is_topic(part)), None)) is None:
        return line.split()
    before, stop = [part.strip("[]") for part in parts[:start]], start + 1
    if len(parts) > stop + 1 and is_number(parts[-1]) and "/" in parts[-2]:  # A topic with spaces in it.
        stop = len(parts) - 1
    return [
        *(before if start < 3 else [" ".join(before)]),
        gap.join(parts[start:stop]),
        gap.join(parts[stop:]),
    ]


def _is_topic(text: str) -> bool:
    return "/" in text and _TOPIC.fullmatch(text) is not None


def columns_of(lines: list[str]) -> list[str] | None:
    """Name the columns, if these lines are such a dump."""
    rows = [split_line(line) for line in lines if line.strip()]
    fitting = list(filter(_fits, rows))
    if not fitting or fitting[0] is not rows[0] or len(fitting) < 0.9 * len(rows):
        return None
    if not any(is_number(row[-1].partition(" ")[0]) for row in fitting):
        return None
    return [*["date", "time"][4 - len(rows[0]) :], "topic", "value"]


def _fits(row: list[str]) -> bool:
    if not 2 <= len(row) <= 4 or not _is_topic(row[-2]):
        return False
    is_timed = all(map(is_date, row[:-2])) or (len(row) == 3 and (to_float(row[0]) or 0) >= 1e9)
    return is_timed and sum(map(is_number, row[-1].split())) < 2
