"""From a TOML file and the environment to a checked `Config`."""

import codecs
import copy
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import msgspec

from streamfilter.config.input import InputSettings, as_list
from streamfilter.config.kafka import KafkaSettings
from streamfilter.config.level_alarms import LevelAlarm, check_rules
from streamfilter.config.limits import Limits
from streamfilter.config.monitor import HttpSettings, MetricsSettings
from streamfilter.config.output import OutputSettings
from streamfilter.errors import ConfigError
from streamfilter.models import Model
from streamfilter.models.model import KINDS
from streamfilter.settings import Settings, field_types, parse, suggestion, table_type

ENVIRONMENT_PREFIX = "STREAMFILTER_"
_DEEPEST = 32
_TOO_DEEP = f"lists and tables are nested more than {_DEEPEST} deep"


class _Tables(Settings, frozen=True, kw_only=True):
    kafka: KafkaSettings = KafkaSettings()
    input: InputSettings | Annotated[list[InputSettings], msgspec.Meta(min_length=1)] = InputSettings()
    output: OutputSettings = OutputSettings()
    http: HttpSettings = HttpSettings()
    metrics: MetricsSettings = MetricsSettings()
    limits: Limits = Limits()
    level_alarms: tuple[LevelAlarm, ...] = ()
    defaults: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)
    models: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)


@dataclass(frozen=True)
class Config:
    kafka: KafkaSettings
    inputs: tuple[InputSettings, ...]
    """The `[[input]]` mappings in the file's order, or the one `[input]` table."""
    output: OutputSettings
    http: HttpSettings
    metrics: MetricsSettings
    limits: Limits
    models: dict[str, Model]
    """In the file's order: a stream belongs to the first model that matches it."""
    level_alarms: tuple[LevelAlarm, ...] = ()

    @property
    def input(self) -> InputSettings:
        """The first mapping, which also says how a file is encoded."""
        return self.inputs[0]

    def mappings_of(self, model: Model) -> list[InputSettings]:
        """Return the mappings whose constants send streams to this model, or all if that cannot be told."""

        def goes_here(mapping: InputSettings) -> bool:
            stream = "/".join(path[1:] if path[0] == "=" else "?" for path in as_list(mapping.stream))
            return next((one for one in self.models.values() if one.matches(stream)), None) is model

        return list(filter(goes_here, self.inputs)) or list(self.inputs)

    def names_sensors(self, model: Model) -> bool:
        """Tell whether this model's readings each come from one named sensor."""
        return any(mapping.sensor for mapping in self.mappings_of(model))


def load_config(path: Path) -> Config:
    """Read a config file, with the environment's overrides."""
    return parse_config(read_document(path), os.environ, folder=path.parent)


def read_document(path: Path) -> dict[str, Any]:
    return parse_document(read_config_text(path), path)


def parse_document(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path}: {_TOO_DEEP}") from None


def read_config_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}") from None
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8 text; save the config as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_config(
    document: Mapping[str, Any], environment: Mapping[str, str] | None = None, folder: Path = Path()
) -> Config:
    """Check a config's tables. Files that they name are looked for in `folder`."""
    _refuse_deep_nesting(document)
    document = copy.deepcopy(dict(document))
    for name, text in (environment or {}).items():
        if name.startswith(ENVIRONMENT_PREFIX) and "__" in name:
            _override(document, name, text)
    tables = msgspec.structs.asdict(parse(_Tables, document, ""))
    kafka = tables["kafka"]
    tables["kafka"] = msgspec.structs.replace(kafka, security=kafka.security.within(folder))
    models = _models(tables.pop("models"), tables.pop("defaults"), folder)
    if not models:
        raise ConfigError("models: the config has no model; add a [models.<name>] table")
    check_rules(tables["level_alarms"], models.values())
    return Config(inputs=_inputs(tables.pop("input"), kafka, folder), models=models, **tables)


def _inputs(
    given: InputSettings | list[InputSettings], kafka: KafkaSettings, folder: Path
) -> tuple[InputSettings, ...]:
    mappings = given if isinstance(given, list) else [given]
    for number, mapping in enumerate(mappings):
        where = f"input[{number}]" if isinstance(given, list) else "input"
        if mapping in mappings[:number]:
            raise ConfigError(f"{where}: the same as an earlier mapping, so each reading would count twice")
        for topic in as_list(mapping.topic):
            if topic not in kafka.input_topics:
                raise ConfigError(f"{where}.topic: {topic!r} is not in kafka.input_topic")
    return tuple(
        msgspec.structs.replace(
            one, protobuf_schema=one.protobuf_schema and str(folder / one.protobuf_schema)
        )
        for one in mappings
    )


def _refuse_deep_nesting(document: Mapping[str, Any]) -> None:
    level: list[Any] = [document]
    for _ in range(_DEEPEST):
        children = (child for node in level for child in (node if isinstance(node, list) else node.values()))
        level = [child for child in children if isinstance(child, list | dict)]
    if level:
        raise ConfigError(_TOO_DEEP)


def _models(tables: dict[str, Any], defaults: dict[str, Any], folder: Path) -> dict[str, Model]:
    """Build each model from its own settings, and the defaults that its kind has a setting for."""
    known: dict[str, Mapping[str, Any]] = {}
    for name, table in tables.items():
        kind = str((defaults | table).get("kind")) if isinstance(table, dict) else None
        known[name] = field_types(KINDS[kind]) if kind in KINDS else {}
    of_some_kind = {key for kind in KINDS.values() for key in field_types(kind)} - {"kind"}
    models = {}
    for name, table in tables.items():
        shared = {
            key: value for key, value in defaults.items() if key in known[name] or key not in of_some_kind
        }
        try:
            models[name] = Model(name, shared | table if isinstance(table, dict) else table, folder)
        except ConfigError as error:
            problem = str(error).removeprefix(f"models.{name}.")
            if re.split(r"[:.\[]", problem)[0] in shared.keys() - set(
                table if isinstance(table, dict) else shared
            ):
                raise ConfigError(f"defaults.{problem} (for models.{name})") from None
            raise
    if unused := [
        key for key in defaults if models and all(key not in model.table for model in models.values())
    ]:
        raise ConfigError(f"defaults.{unused[0]}: no model here is of a kind that has this setting")
    return models


def _override(document: dict[str, Any], variable: str, text: str) -> None:
    """Apply one variable: STREAMFILTER_KAFKA__GROUP_ID sets kafka.group_id."""
    table: Any = document
    annotation: Any = _Tables
    parts = variable.removeprefix(ENVIRONMENT_PREFIX).split("__")
    if parts[0].upper() == "INPUT" and isinstance(mappings := document.get("input"), list):
        # INPUT__TIME sets it in every [[input]] table, and INPUT__0__TIME in the first.
        if parts[1].isdecimal() and len(parts) > 2:
            number = int(parts.pop(1))
            if not (mappings := mappings[number : number + 1]):
                raise ConfigError(f"{variable}: the config has no input[{number}]; they count from 0")
        for mapping in mappings:
            _override({"input": mapping}, ENVIRONMENT_PREFIX + "__".join(parts), text)
        return
    for depth, part in enumerate(parts, start=1):
        if not isinstance(table, dict):
            raise ConfigError(f"{variable}: {parts[depth - 2].lower()} is not a table")
        cls = table_type(annotation)
        known = field_types(cls) if cls else dict.fromkeys(table, Any)
        key = next((name for name in known if name.upper() == part.upper()), part.lower())
        if cls and key not in known:
            raise ConfigError(f"{variable}: unknown setting {key!r}; {suggestion(key, known)}")
        annotation = known.get(key, Any)
        if depth == len(parts):
            table[key] = _typed(text, annotation)
        else:
            table = table.setdefault(key, {})


def _typed(text: str, annotation: Any) -> object:
    """A variable's text as a TOML value where the setting takes that, else as it is."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        msgspec.convert(value, annotation)
    except (tomllib.TOMLDecodeError, msgspec.ValidationError, RecursionError):
        return text
    return text if isinstance(value, str) else value
