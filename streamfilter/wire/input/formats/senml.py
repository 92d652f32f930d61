"""SenML packs (RFC 8428), resolved into one document for each numeric record."""

from typing import Any

from streamfilter.errors import ReadingError
from streamfilter.wire.input.paths import Document
from streamfilter.wire.input.scalars import shown, to_float

_BASES: Document = {"bn": "", "bt": 0.0, "bu": None, "bv": 0.0, "bs": 0.0}
_VALUES = frozenset({"v", "s", "vs", "vb", "vd"})
_VERSION = 10
# Times below this are relative to the moment of sending.
_ABSOLUTE_FROM = 2**28


def is_pack(parsed: list[Any]) -> bool:
    """Tell whether a list is SenML: it begins with a name or a base time, and has one of SenML's values."""
    first = parsed[0] if parsed else None
    if type(first) is not dict or "y" in first or first.keys().isdisjoint(("bn", "bt", "n")):
        return False
    return any(type(record) is dict and not _VALUES.isdisjoint(record) for record in parsed)


def resolve(pack: object, received: float | None) -> list[Document]:
    """Apply the base fields, and sort by time. Text, boolean and data values are left out."""
    if type(pack) is not list or any(type(record) is not dict for record in pack):
        raise ReadingError("malformed", "a SenML pack is a list of maps")
    bases = dict(_BASES)
    documents = []
    for record in pack:
        if unknown := [label for label in record if type(label) is str and label.endswith("_")]:
            raise ReadingError(
                "malformed", f"the SenML field {shown(unknown[0])} must be understood, and is not"
            )
        if "bver" in record and _number(record, "bver") > _VERSION:
            raise ReadingError("malformed", f"SenML version {shown(record['bver'])} is newer than {_VERSION}")
        bases.update((label, record[label]) for label in _BASES if label in record)
        if "v" in record or "s" in record:
            documents.append(_resolved(record, bases, received))
    units: dict[str, set[str]] = {}
    for document in documents:
        units.setdefault(document["name"], set()).add(str(document["u"]))
    for document in documents:
        if len(units[document["name"]]) > 1:  # One name then covers several quantities (RFC 8428, 5.1.3).
            document["stream"] = f"{document['name']}/{document['u']}"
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
