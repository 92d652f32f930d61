"""Kafka Connect's and Debezium's logical types, as plain numbers and times."""

from base64 import b64decode
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from streamfilter.errors import ReadingError
from streamfilter.wire.input.scalars import shown

_EPOCH = datetime(1970, 1, 1)
_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."


def _decimal(value: Any, scale: Any) -> Any:
    if not isinstance(value, str | bytes):  # With decimal.format=NUMERIC it is a number already.
        return value
    digits = b64decode(value, validate=True) if isinstance(value, str) else value
    return float(f"{int.from_bytes(digits, signed=True)}e{-int(scale)}")


# Dates, and Debezium's timestamps, are in the database's local time. Connect's timestamps are UTC.
_LOGICAL: dict[str, Callable[[Any, Any], Any]] = {
    f"{_CONNECT}Decimal": lambda value, parameters: _decimal(value, parameters["scale"]),
    f"{_DEBEZIUM}data.VariableScaleDecimal": lambda value, _: _decimal(value["value"], value["scale"]),
    f"{_CONNECT}Date": lambda days, _: _EPOCH + timedelta(days=days),
    f"{_DEBEZIUM}time.Date": lambda days, _: _EPOCH + timedelta(days=days),
    f"{_CONNECT}Timestamp": lambda ms, _: _EPOCH.replace(tzinfo=UTC) + timedelta(milliseconds=ms),
    f"{_DEBEZIUM}time.Timestamp": lambda ms, _: _EPOCH + timedelta(milliseconds=ms),
    f"{_DEBEZIUM}time.MicroTimestamp": lambda us, _: _EPOCH + timedelta(microseconds=us),
    f"{_DEBEZIUM}time.NanoTimestamp": lambda ns, _: _EPOCH + timedelta(microseconds=ns // 1000),
}


def logical_value(name: object, parameters: Any, value: Any) -> Any:
    """Convert a value of the named logical type. A value of any other type is returned as it is."""
    if value is None or type(name) is not str or name not in _LOGICAL:
        return value
    try:
        return _LOGICAL[name](value, parameters)
    except OverflowError:  # Databases write "infinity" as the largest number.
        return None
    except (ValueError, TypeError, KeyError):
        raise ReadingError("malformed", f"{shown(value)} is not a valid {name}") from None


def with_logical_types(schema: Any, value: Any) -> Any:
    """Convert the logical types in the payload of a JSON envelope, as its schema describes them."""
    if type(schema) is not dict:
        return value
    if type(value) is list:
        return [with_logical_types(schema.get("items"), item) for item in value]
    value, fields = logical_value(schema.get("name"), schema.get("parameters"), value), schema.get("fields")
    if type(value) is not dict or type(fields) is not list:
        return value
    by_name = {str(field.get("field")): field for field in fields if type(field) is dict}
    return {key: with_logical_types(by_name.get(key), child) for key, child in value.items()}
