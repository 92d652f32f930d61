"""Registers the Avro schemas of rows and events, under the subjects that Kafka Connect looks for."""

import dataclasses
from typing import get_args

from msgspec.structs import replace

from streamfilter.config import Config
from streamfilter.config.output import RowField
from streamfilter.errors import ConfigError
from streamfilter.wire.input.formats.schema_registry import Registry
from streamfilter.wire.output.records import event_type, row_type


async def with_schema_ids(config: Config) -> Config:
    """Return the config with the schema ids that Avro output needs. Other formats need none."""
    output, kafka = config.output, config.kafka
    records = {
        "schema_id": (kafka.output_topic, row_type(output)),
        "events_schema_id": (kafka.events_topic, event_type(output)),
    }
    for setting, (topic, record) in records.items():
        if output.format == "avro" and topic and record.schema_id is None:
            if not (address := output.schema_registry or config.input.schema_registry):
                raise ConfigError(f'output: format = "avro" needs schema_registry, or else {setting}')
            found = await Registry(address, config.limits.nesting).register(
                f"{topic}-value", record.avro_schema()
            )
            output = replace(output, **{setting: found})
            if setting == "schema_id":  # Say which fields the id stands for.
                output = replace(output, fields=tuple(f for f in get_args(RowField) if f in record.fields))
    return dataclasses.replace(config, output=output)
