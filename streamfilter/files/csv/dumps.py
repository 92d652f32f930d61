"""What an MQTT client prints: perhaps a time, then a topic, then a payload that may have spaces in it."""

import re

from streamfilter.files.csv.dates import is_date
from streamfilter.files.csv.numbers import is_number

DUMP = "dump"
"""Stands for the separator of such a file."""

_TOPIC = re.compile(r'(?!\d+/\w+/\d)(?=.*/)(?=.*[^\W\d])[^,;|"]+')
_BETWEEN = re.compile(r"\s+[:|-]\s+")


def split_line(line: str) -> list[str]:
    """Split a line up to its topic. The rest is one cell."""
    for gap, parts in ((" : ", _BETWEEN.split(line.strip())), (" ", line.split())):
        for count, part in enumerate(parts[:3] if gap == " " or parts[1:] else (), start=1):
            if "/" in part and _TOPIC.fullmatch(part) and (gap == " " or not part[:4].isdigit()):
                return [*parts[:count], gap.join(parts[count:])]
    return line.split()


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
    if not 2 <= len(row) <= 4 or not _TOPIC.fullmatch(row[-2]):
        return False
    is_timed = all(is_date(cell) or is_number(cell) for cell in row[:-2])
    return is_timed and sum(map(is_number, row[-1].split())) < 2
