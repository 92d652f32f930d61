"""InfluxDB line protocol, as the documents that Telegraf would have sent in JSON."""

import re
from typing import Any

from streamfilter.errors import ReadingError
from streamfilter.wire.input.paths import Document
from streamfilter.wire.input.scalars import shown

_NAME = r"(?:[^\\,= \n]|\\.)++"
_NUMBER = r"[-+]?[0-9]++[iu]|[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_FIELD_VALUE = rf'"(?:[^\\"]|\\.)*+"|{_NUMBER}|(?i:true|false|t|f)'
_FIELD = re.compile(rf"({_NAME})=({_FIELD_VALUE}),?")
_TAG = re.compile(rf",({_NAME})=((?:[^\\, \n]|\\.)++)")
_LINE = re.compile(
    rf"(?P<name>(?:[^\\, \n]|\\.)++)(?P<tags>(?:,{_NAME}=(?:[^\\, \n]|\\.)++)*+) ++"
    rf"(?P<fields>{_NAME}=(?:{_FIELD_VALUE})(?:,{_NAME}=(?:{_FIELD_VALUE}))*+)"
    r"(?: ++(?P<time>-?[0-9]{1,20}))?[ \t\r]*+(?:\n|\Z)"
)
_BLANK_OR_COMMENT = re.compile(r"(?:\s++|#[^\n]*+)*+")


def parse_influx(value: bytes) -> list[Document | ReadingError]:
    """One document a line, or what is wrong with that line."""
    text = value.decode("utf-8-sig", errors="surrogateescape")
    points: list[Document | ReadingError] = []
    position = _past_blanks(text, 0)
    while position < len(text):
        line = _LINE.match(text, position)
        if line is None:
            end = text.find("\n", position) + 1 or len(text)
            points.append(
                ReadingError("malformed", f"{shown(text[position:end])} is not Influx line protocol")
            )
        else:
            end = line.end()
            points.append(_document(line))
        position = _past_blanks(text, end)
    return points


def _past_blanks(text: str, position: int) -> int:
    blanks = _BLANK_OR_COMMENT.match(text, position)
    return blanks.end() if blanks else position


def _document(line: re.Match[str]) -> Document:
    name = _unescaped(line["name"])
    tags = {_unescaped(key): _unescaped(tag) for key, tag in _TAG.findall(line["tags"])}
    fields = {_unescaped(key): _field(text) for key, text in _FIELD.findall(line["fields"])}
    time = int(line["time"]) if line["time"] else None
    numbers = {key: field for key, field in fields.items() if type(field) is float}
    return {
        "stream": "/".join([name, *(tags[key] for key in sorted(tags))]),
        **({"y": next(iter(numbers.values())) if len(numbers) == 1 else numbers} if numbers else {}),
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


def _field(text: str) -> Any:
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    return text[0] in "tT" if text[0].isalpha() else float(text.rstrip("iu"))


def _unescaped(text: str) -> str:
    return re.sub(r"\\([,= \\])", r"\1", text) if "\\" in text else text
