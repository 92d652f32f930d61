"""Decode a batch of flat messages that share one shape, with no Python object for any number.

This is splicing in reverse. The first message gives a template with a gap for each value, and a kernel holds
every message to it and collects what fills the gaps. It takes only what a parser would read the same.
"""

import re

import msgspec
import numpy as np

from streamfilter.jit import Bytes, Floats, Ints, inline, kernel
from streamfilter.wire.packed import Packed, Spans, buffer, copy, list_header, pack

_NUMBER, _TEXT, _END = range(3)
_NIL, _DOUBLE, _SHORT_TEXT, _LONGER_TEXT = 0xC0, 0xCB, 0xA0, 0xD9
_TOKEN = re.compile(rb'"(?P<field>[^"]*)"\s*:|"(?P<text>[^"]*)"|(?P<number>null|[-0-9][-+.0-9eE]*)')
_QUOTE, _COMMA, _PLUS, _MINUS, _POINT, _ZERO, _BACKSLASH = b'",+-.0\\'
_NULL = np.frombuffer(b"null", dtype=np.uint8)
_POWERS = np.array([float(10**k) for k in range(16)])
_read_numbers = msgspec.json.Decoder(list[float]).decode
_Flat = dict[str, object]
_check_json, _check_msgpack = msgspec.json.Decoder(_Flat).decode, msgspec.msgpack.Decoder(_Flat).decode

Fields = dict[str, Floats | list[str]]
"""For each field a row of numbers from each message, with NaN for null; or its first text in each."""
_Template = tuple[list[bytes], list[int], list[tuple[str, slice]]]
"""The fixed pieces, the kind of gap after each, and each field with its gaps."""


def scan(messages: Packed) -> Fields | None:
    """Collect the fields, or return None unless all the messages have the shape of the first, a valid one."""
    first = messages[0]
    json = first[0] < 0x80
    if json and (b"\\" in first or first.count(b"{") != 1 or not first.lstrip().startswith(b"{")):
        return None
    try:
        (_check_json if json else _check_msgpack)(first)
    except ValueError:
        return None
    pieces, gaps, fields = _json_template(first) if json else _msgpack_template(first)
    if len(dict(fields)) < len(fields):
        return None
    numbers = np.empty((len(messages), gaps.count(_NUMBER)))
    text, hard = buffer(len(messages.spans.data)), buffer(len(messages.spans.data))
    template = (pack(pieces).spans, np.array(gaps), json)
    in_text, in_hard = _scan(messages.spans, *template, numbers.reshape(-1), text, hard)
    if in_text < 0:
        return None
    try:
        if in_hard:
            numbers[np.isinf(numbers)] = _read_numbers(b"[%b]" % hard[: in_hard - 1].tobytes())
        texts = text[:in_text].tobytes().decode().split('"')[:-1]
    except ValueError:
        return None
    found: Fields = {}
    for name, own in fields:
        before, within = gaps[: own.start], gaps[own]
        if _TEXT in within:
            found[name] = texts[before.count(_TEXT) :: gaps.count(_TEXT)]
        else:
            found[name] = numbers[:, before.count(_NUMBER) :][:, : len(within)]
    return found


def _json_template(message: bytes) -> _Template:
    pieces, names, firsts, at = [], [], [], 0
    gaps: list[int] = []
    for token in _TOKEN.finditer(message):
        if token.lastgroup == "field":
            names.append(token["field"].decode(errors="replace"))
            firsts.append(len(gaps))
        else:
            start, stop = token.span(token.lastgroup or 0)
            pieces.append(message[at:start])
            gaps.append(_TEXT if token.lastgroup == "text" else _NUMBER)
            at = stop
    fields = list(zip(names, map(slice, firsts, [*firsts[1:], len(gaps)]), strict=True))
    return [*pieces, message[at:]], [*gaps, _END], fields


def _msgpack_template(message: bytes) -> _Template:
    """Make a template in which every number is a double. A message in another encoding does not match."""
    document, encode = msgspec.msgpack.decode(message), msgspec.msgpack.encode
    pieces, fields = [encode(dict.fromkeys(document))[:1]], []
    gaps: list[int] = []
    for name, value in document.items():
        items = value if isinstance(value, list) else [value]
        pieces[-1] += encode(name)
        if isinstance(value, list):
            pieces[-1] += list_header(len(items))
        fields.append((name, slice(len(gaps), len(gaps) + len(items))))
        gaps += [_TEXT if isinstance(item, str) else _NUMBER for item in items]
        pieces += [b""] * len(items)
    return pieces, [*gaps, _END], fields


@inline
def _matches(data: Bytes, at: int, stop: int, pattern: Bytes, start: int, length: int) -> bool:
    same = at + length <= stop
    for i in range(length if same else 0):
        same &= data[np.uint64(at + i)] == pattern[np.uint64(start + i)]
    return same


@inline
def _digits(data: Bytes, at: int, stop: int, total: int) -> tuple[int, int]:
    while at < stop:
        digit = data[np.uint64(at)] - _ZERO
        if digit < 0 or digit > 9:
            break
        at, total = at + 1, 10 * total + digit
    return at, total


@inline
def _number(data: Bytes, start: int, stop: int) -> tuple[int, float]:
    """Return where the number ends, and its value; or infinity, to leave the text to the JSON library.

    Up to 15 digits are an exact integer over an exact power of ten, so one division rounds correctly
    (Clinger, 1990).
    """
    negative = start < stop and data[np.uint64(start)] == _MINUS
    first = start + negative
    point, total = _digits(data, first, stop, 0)
    at, decimals = point, 0
    plain = point == first + 1 or (point > first and data[np.uint64(first)] != _ZERO)
    if at < stop and data[np.uint64(at)] == _POINT:
        at, total = _digits(data, at + 1, stop, total)
        decimals = at - point - 1
        plain &= decimals > 0
    while at < stop and (_PLUS <= data[at] <= _ZERO + 9 or data[at] | 32 == ord("e")) and data[at] != _COMMA:
        at, plain = at + 1, False
    if not plain or point - first + decimals > 15 or (negative and total == 0):
        return at, np.inf
    return at, (-total if negative else total) / _POWERS[np.uint64(decimals)]


@inline
def _double(data: Bytes, at: int, stop: int) -> tuple[int, float]:
    """Return where a finite MessagePack double ends, and its value. Anything else ends where it starts."""
    if at + 9 > stop or data[np.uint64(at)] != _DOUBLE:
        return at, np.nan
    bits = np.uint64(0)
    for i in range(8):
        bits = bits << np.uint64(8) | np.uint64(data[np.uint64(at + 1 + i)])
    value = np.uint64(bits).view(np.float64)
    return at + 9 * int(abs(value) < np.inf), float(value)


@inline
def _plain_text(data: Bytes, at: int, stop: int) -> int:
    while at < stop and data[at] >= 32 and data[at] != _QUOTE and data[at] != _BACKSLASH:
        at += 1
    return at


@inline
def _counted_text(data: Bytes, at: int, stop: int) -> tuple[int, int]:
    """Find the start and end of a MessagePack string of plain text. Anything else ends beyond `stop`."""
    start, end = at + 1, at + 1 + data[at] - _SHORT_TEXT
    if data[at] == _LONGER_TEXT:
        start, end = at + 2, at + 2 + data[at + 1]
    elif data[at] & 0xE0 != _SHORT_TEXT:
        return at, stop + 1
    return start, end if end <= stop and _plain_text(data, start, end) == end else stop + 1


@kernel
def _scan(
    messages: Spans, pieces: Spans, gaps: Ints, json: bool, numbers: Floats, text: Bytes, hard: Bytes
) -> tuple[int, int]:
    """Texts are written with a quote after each, and hard numbers with a comma. Returns the size of both,
    or -1 at a message that does not fit."""
    data, count, in_text, in_hard = messages.data, 0, 0, 0
    for k in range(len(messages.starts)):
        at, stop = messages.starts[k], messages.starts[k] + messages.lengths[k]
        for g in range(len(gaps)):
            if not _matches(data, at, stop, pieces.data, pieces.starts[g], pieces.lengths[g]):
                return -1, -1
            start = at = at + pieces.lengths[g]
            if gaps[g] == _TEXT:
                start, at = (at, _plain_text(data, at, stop)) if json else _counted_text(data, at, stop)
                if at > stop:
                    return -1, -1
                in_text = copy(text, in_text, data, start, at - start) + 1
                text[in_text - 1] = _QUOTE
            elif gaps[g] == _NUMBER:
                at, numbers[count] = _number(data, start, stop) if json else _double(data, start, stop)
                if at == start:
                    if not (_matches(data, at, stop, _NULL, 0, len(_NULL)) if json else data[at] == _NIL):
                        return -1, -1
                    at, numbers[count] = at + (len(_NULL) if json else 1), np.nan
                elif numbers[count] == np.inf:
                    in_hard = copy(hard, in_hard, data, start, at - start) + 1
                    hard[in_hard - 1] = _COMMA
                count += 1
        if at != stop:
            return -1, -1
    return in_text, in_hard
