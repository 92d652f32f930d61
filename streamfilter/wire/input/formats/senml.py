"""SenML packs (RFC 8428), resolved into one document for each numeric record."""

from typing import Any

from streamfilter.errors import ReadingError
from streamfilter.wire.input.paths import Document
from streamfilter.wire.input.scalars import shown, to_float

_BASES: Document = {"bn": "", "bt": 0.0, "bu": None, "bv": 0.0, "bs": 0.0}
# Times below this are relative to the moment of sending.
_ABSOLUTE_FROM = 2**28


def is_pack(parsed: list[Any]) -> bool:
    first = parsed[0] if parsed else None
    return type(first) is dict and "y" not in first and ("bn" in first or "bt" in first or "n" in first)


def resolve(pack: object, received: float | None) -> list[Document]:
    """The records in order of time, base fields applied. Text, boolean and data values are left out."""
    if type(pack) is not list or any(type(record) is not dict for record in pack):
        raise ReadingError("malformed", "a SenML pack is a list of maps")
    bases = dict(_BASES)
    documents = []
    for record in pack:
        if unknown := [label for label in record if type(label) is str and label.endswith("_")]:
            raise ReadingError(
                "malformed", f"the SenML field {shown(unknown[0])} must be understood, and is not"
            )
        bases.update((label, record[label]) for label in _BASES if label in record)
        if "v" in record or "s" in record:
            documents.append(_resolved(record, bases, received))
    return sorted(documents, key=lambda document: document["t"] or 0.0)


def _resolved(record: Document, bases: Document, received: float | None) -> Document:
    base_name, name = bases["bn"], record.get("n", "")
    if type(base_name) is not str or type(name) is not str:
        raise ReadingError("malformed", "a SenML name is text")
    time = _number(bases, "bt") + _number(record, "t")
    if time < _ABSOLUTE_FROM and received is not None:
        time += received
    timed = received is not None or time != 0
    numbers = {
        label: None if record[label] is None else _number(bases, f"b{label}") + _number(record, label)
        for label in ("v", "s")
        if label in record
    }
    return {
        **record,
        **numbers,
        "bn": base_name,
        "name": base_name + name,
        "stream": base_name + name,
        "u": record.get("u", bases["bu"]),
        "t": time if timed else None,
        "y": numbers["v" if "v" in numbers else "s"],
    }


def _number(fields: Document, label: str) -> float:
    number = to_float(fields.get(label, 0.0))
    if number is None:
        raise ReadingError("invalid_value", f"{label}: {shown(fields[label])} is not a number")
    return number
