"""What protoc needs to compile a schema as Confluent's serializers register it."""

import re
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

from streamfilter.extras import require

_EXTENDED = {
    "File": "file",
    "Message": "message",
    "Field": "field",
    "Enum": "enum",
    "EnumValue": "enum_value",
}
_BUILT_IN = {
    "confluent/meta.proto": "\n".join(
        [
            'syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";',
            "message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }",
            *(f"extend google.protobuf.{a}Options {{ Meta {b}_meta = 1088; }}" for a, b in _EXTENDED.items()),
        ]
    ),
    "confluent/type/decimal.proto": (
        'syntax = "proto3"; package confluent.type;'
        "message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"
    ),
}
_GOOGLE_TYPE = re.compile(r"""["']google/type/(\w+\.proto)["']""")
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_STAND_IN = "no_standard_descriptor_accessor"
"""An option with no effect on reading. It marks a map's entry, where protoc refuses to be told of one."""


def for_protoc(sources: dict[str, str]) -> dict[str, str]:
    """Add the imports that the serializers leave out of the references, and disguise the maps' entries."""
    known = dict(_BUILT_IN)
    for name in set(_GOOGLE_TYPE.findall("\n".join(sources.values()))):
        if f"google/type/{name}" not in sources:
            package = require("google.type", "googleapis-common-protos", "a schema that imports google/type")
            if (file := files(package) / name).is_file():
                known[f"google/type/{name}"] = file.read_text(encoding="utf-8")
    return known | {
        name: _MAP_ENTRY.sub(f"option {_STAND_IN} = true;", text) for name, text in sources.items()
    }


def restore_maps(messages: Iterable[Any]) -> None:
    """Undo the disguise, in the descriptors of a compiled file's messages."""
    for message in messages:
        if getattr(message.options, _STAND_IN) and [field.name for field in message.field] == [
            "key",
            "value",
        ]:
            message.options.map_entry = True
        restore_maps(message.nested_type)
