"""The `[output]` table: what is published for each reading, and how it is written."""

from typing import Annotated, Literal, get_args

from msgspec import Meta

from streamfilter.settings import Settings

PosteriorField = Literal[
    "state", "signal", "levels", "offset", "rate", "forecast", "innovation", "nis", "loglik", "scale"
]
RowField = Literal[
    "value",
    "status",
    "z",
    "estimate",
    "lower",
    "upper",
    "expected",
    "expected_lower",
    "expected_upper",
    "level",
    "level_lower",
    "level_upper",
    "t_ms",
]
SchemaId = Annotated[int, Meta(ge=0, lt=2**31)]


class OutputSettings(Settings, frozen=True, kw_only=True):
    layout: Literal["posterior", "rows"] = "posterior"
    format: Literal["json", "msgpack", "influx", "avro"] = "json"
    covariance: Literal["diagonal", "full"] = "diagonal"
    fields: tuple[Literal[PosteriorField, RowField], ...] | None = None
    precision: Literal["double", "single"] = "double"
    horizons: Annotated[tuple[Annotated[int, Meta(ge=1, le=100_000)], ...], Meta(max_length=10_000)] = ()
    schema_registry: Annotated[str, Meta(pattern="^https?://")] | None = None
    schema_id: SchemaId | None = None
    """Of the rows' Avro schema. The daemon registers the schema to find it, unless it is given."""
    events_schema_id: SchemaId | None = None

    def __post_init__(self) -> None:
        rows = self.layout == "rows"
        if not rows and self.format in ("influx", "avro"):
            raise ValueError(f'format = "{self.format}" is for flat records; set layout = "rows" too')
        if rows and (self.horizons or self.covariance == "full"):
            setting = "horizons" if self.horizons else 'covariance = "full"'
            raise ValueError(f'rows have no place for {setting}; remove it, or set layout = "posterior"')
        known = get_args(RowField if rows else PosteriorField)
        if strange := [name for name in self.fields or () if name not in known]:
            raise ValueError(
                f'fields: layout = "{self.layout}" has no {strange[0]!r}; expected some of {", ".join(known)}'
            )
