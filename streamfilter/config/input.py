"""The `[input]` table: where the parts of a reading are, and how they are spelled."""

import codecs
import zoneinfo
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Any, Literal

from msgspec import Meta

from streamfilter.settings import Settings

Path = Annotated[str, Meta(min_length=1)]
Paths = Path | Annotated[list[Path], Meta(min_length=1)] | None


class InputSettings(Settings, frozen=True, kw_only=True):
    format: Literal["auto", "json", "msgpack", "influx", "senml", "avro", "protobuf"] = "auto"
    topic: Paths = None
    stream: Paths = None
    time: Paths = None
    values: Paths = None
    sensor: Paths = None
    x: Paths = None
    variance: Paths = None
    exposure: Paths = None
    trials: Paths = None
    where: dict[str, Any] | None = None
    unless: dict[str, Any] | None = None
    quality: Paths = None
    good: tuple[bool | int | str, ...] = ()
    unit: Paths = None
    missing: tuple[float | str, ...] = ()
    time_unit: Literal["auto", "s", "ms", "us", "ns", "spreadsheet"] = "auto"
    time_zone: str = "UTC"
    time_format: str | None = None
    schema_registry: str | None = None
    protobuf_schema: Path | None = None
    protobuf_message: Path | None = None
    encoding: str | None = None
    separator: Annotated[str, Meta(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None

    def __post_init__(self) -> None:
        self.zone()
        values = as_list(self.values)
        if self.sensor and len(values) > 1:
            raise ValueError(
                "with sensor, a reading is one number, so values must be one field; "
                "write an [[input]] table for each quantity"
            )
        for name in ("variance", "exposure", "trials", "quality"):
            fields = getattr(self, name)
            if isinstance(fields, list) and isinstance(self.values, list) and len(fields) != len(values):
                raise ValueError(f"{name} must be one field, or one for each of the {len(values)} in values")
        if self.good and not self.quality:
            raise ValueError("good needs quality, the field that holds these marks")
        if self.format == "avro" and not self.schema_registry:
            raise ValueError('format = "avro" needs schema_registry, the address of the registry')
        if self.schema_registry and not self.schema_registry.startswith(("http://", "https://")):
            raise ValueError("schema_registry must begin with http:// or https://")
        if self.format == "protobuf" and not (self.schema_registry or self.protobuf_schema):
            raise ValueError('format = "protobuf" needs schema_registry, or a file in protobuf_schema')
        if self.protobuf_schema and self.format not in ("auto", "protobuf"):
            raise ValueError(f'protobuf_schema does not go with format = "{self.format}"')
        if self.protobuf_message and not self.protobuf_schema:
            raise ValueError("protobuf_message needs protobuf_schema, the file that defines it")
        lists = max((path.count("[*]") for path in values), default=0)
        for name in ("stream", "sensor", "time", "quality"):
            if any(path.count("[*]") > lists and path[0] != "=" for path in as_list(getattr(self, name))):
                raise ValueError(f"{name} runs over a list with [*] that values does not")
        if self.separator in ('"', "\n", "\r"):
            raise ValueError("separator cannot be a quotation mark or a line break")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f'unknown encoding {self.encoding!r}; try "utf-8" or "cp1252"') from None

    def parsing(self) -> tuple[str | None, ...]:
        """Return the settings that decide how a record's bytes are parsed."""
        return self.format, self.schema_registry, self.protobuf_schema, self.protobuf_message

    def zone(self) -> tzinfo:
        """Return the zone of times that state none."""
        if self.time_zone == "UTC":
            return UTC
        try:
            if self.time_zone.startswith(("+", "-")):
                return datetime.strptime(self.time_zone, "%z").tzinfo or UTC
            return zoneinfo.ZoneInfo(self.time_zone)
        except (ValueError, OSError, zoneinfo.ZoneInfoNotFoundError):
            raise ValueError(
                f'unknown time_zone {self.time_zone!r}; expected one like "Europe/Zurich" or "+02:00"'
            ) from None


def split_login(address: str) -> tuple[str, str]:
    """Split an address into the part that may be shown and its `user:password`, which may hold anything."""
    scheme, _, rest = address.partition("://")
    login, _, place = rest.rpartition("@")
    return f"{scheme}://{place}", login


def as_list(paths: str | list[str] | None) -> list[str]:
    return [paths] if isinstance(paths, str) else paths or []
