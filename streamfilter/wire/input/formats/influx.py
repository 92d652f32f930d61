"""InfluxDB line protocol, as the documents that Telegraf would have sent in JSON.

In names and tags, a backslash escapes only a comma, a space or (except in the measurement) an equals sign.
Before anything else, another backslash included, it stands for itself.
"""

import math
import re
from typing import Any

from streamfilter.errors import ReadingError
from streamfilter.wire.input.paths import Document
from streamfilter.wire.input.scalars import shown

POINT = ("line protocol",)
"""The key under which a document has its series' name and its numeric fields. No path can lead to it."""

_MEASUREMENT = r"(?:\\[, ]|[^, \n])++"
_NAME = r"(?:\\[,= ]|[^,= \n])++"
_NUMBER = r"-?[0-9]++i|[0-9]++u|-?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_FIELD_VALUE = rf'"(?:[^\\"]|\\[\s\S])*+"|{_NUMBER}|[tT]rue|TRUE|[fF]alse|FALSE|[tTfF]'
_FIELD = re.compile(rf"({_NAME})=({_FIELD_VALUE}),?")
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_LINE = re.compile(
    rf"(?P<name>{_MEASUREMENT})(?P<tags>(?:,{_NAME}={_NAME})*+) ++"
    rf"(?P<fields>{_NAME}=(?:{_FIELD_VALUE})(?:,{_NAME}=(?:{_FIELD_VALUE}))*+)"
    r"(?: ++(?P<time>-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
)
_BLANK_OR_COMMENT = re.compile(r"(?:\s++|#[^\n]*+)*+")
_INTEGERS = {"i": range(-(2**63), 2**63), "u": range(2**64)}


def parse_influx(value: bytes) -> list[Document | ReadingError]:
    """Return one document for each line, or what is wrong with that line."""
    text = value.decode("utf-8-sig", errors="surrogateescape")
    points: list[Document | ReadingError] = []
    position = _past_blanks(text, 0)
    while position < len(text):
        line = _LINE.match(text, position)
        end = line.end() if line else text.find("\n", position) + 1 or len(text)
        try:
            if line is None:
                raise ValueError
            points.append(_document(line))
        except ValueError as error:
            problem = f"{shown(text[position:end])} is not Influx line protocol: {error}"
            points.append(ReadingError("malformed", problem.removesuffix(": ")))
        position = _past_blanks(text, end)
    return points


def _past_blanks(text: str, position: int) -> int:
    blanks = _BLANK_OR_COMMENT.match(text, position)
    return blanks.end() if blanks else position


def _document(line: re.Match[str]) -> Document:
    name = re.sub(r"\\([, ])", r"\1", line["name"]) if "\\" in line["name"] else line["name"]
    pairs = _TAG.findall(line["tags"])
    tags = {unescaped(key): unescaped(tag) for key, tag in pairs}
    if len(tags) < len(pairs):
        raise ValueError("a tag is repeated")
    fields = {unescaped(key): _field(text) for key, text in _FIELD.findall(line["fields"])}
    time = int(line["time"]) if line["time"] else None
    if time and time not in _INTEGERS["i"]:
        raise ValueError("the timestamp is out of range")
    series = "/".join([name, *(tags[key] for key in sorted(tags))])
    numbers = {key: field for key, field in fields.items() if type(field) is float}
    return {
        POINT: (series, numbers),
        "stream": series,
        **({"y": default_values(numbers)} if numbers else {}),
        "t": time,
        "time": time,
        **tags,
        **fields,
        "name": name,
        "measurement": name,
        "tags": tags,
        "fields": fields,
        "timestamp": time,
    }


def default_values(numbers: dict[str, float]) -> float | dict[str, float]:
    """Return a point's only number, or all of them by name."""
    return next(iter(numbers.values())) if len(numbers) == 1 else numbers


def _field(text: str) -> Any:
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    if text[0].isalpha():
        return text[0] in "tT"
    number = float(text.rstrip("iu"))
    if math.isinf(number) or (text[-1] in _INTEGERS and int(text[:-1]) not in _INTEGERS[text[-1]]):
        raise ValueError("a number is out of range")
    return number


def unescaped(text: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", text) if "\\" in text else text
