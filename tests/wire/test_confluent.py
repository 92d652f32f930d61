"""Schemas as Confluent's serializers and registry really hold them."""

import asyncio
import json
import struct

import fastavro
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from streamfilter.config.output import OutputSettings
from streamfilter.errors import ReadingError
from streamfilter.wire.input.formats.avro import avro_parser
from streamfilter.wire.input.formats.protobuf import framed_parser
from streamfilter.wire.input.formats.schema_registry import Registry
from streamfilter.wire.output.flat import Influx
from streamfilter.wire.output.records import row_type
from streamfilter.wire.packed import pack_text

PROTO = """syntax = "proto3";
package plant;

import "confluent/meta.proto";
import "confluent/type/decimal.proto";
import "google/type/latlng.proto";

message Sample {
  repeated .plant.Sample.FieldsEntry fields = 1;
  .google.type.LatLng place = 2 [(confluent.field_meta) = {doc: "where", tags: ["PII"]}];
  .confluent.type.Decimal exact = 3 [(confluent.field_meta) = {params: [{key: "scale", value: "2"}]}];

  message FieldsEntry {
    option map_entry = true;

    string key = 1;
    double value = 2;
  }
}
"""


def nested(number, body):
    return bytes([number << 3 | 2, len(body)]) + body


def test_protobuf_with_a_spelled_out_map_and_imports_that_are_no_references():
    entry = nested(1, b"co2") + b"\x11" + struct.pack("<d", 812.5)
    place, exact = (
        b"\x09" + struct.pack("<d", 46.5),
        nested(1, (-1234).to_bytes(2, signed=True)) + b"\x18\x02",
    )
    assert framed_parser(PROTO, {}, 32)(b"\0" + nested(1, entry) + nested(2, place) + nested(3, exact)) == {
        "fields": {"co2": 812.5},
        "place": {"latitude": 46.5, "longitude": 0.0},
        "exact": -12.34,
    }


@pytest.mark.parametrize(
    ("kind", "default", "body"), [("double", None, b""), (["null", "double"], "null", b"\2")]
)
def test_an_avro_default_that_does_not_fit_its_type_is_no_obstacle(kind, default, body):
    schema = {"type": "record", "name": "R", "fields": [{"name": "y", "type": kind, "default": default}]}
    assert avro_parser([json.dumps(schema)], 32)(body + struct.pack("<d", 1.5)) == {"y": 1.5}


@pytest.mark.parametrize("context", ["", "/contexts/.plant"])
def test_a_soft_deleted_reference_is_fetched_and_one_that_is_gone_is_no_outage(context):
    async def by_id(request):
        reference = {"name": "Place", "subject": "place", "version": int(request.match_info["id"])}
        schema = {"type": "record", "name": "R", "fields": [{"name": "place", "type": "Place"}]}
        return web.json_response({"schema": json.dumps(schema), "references": [reference]})

    async def by_version(request):
        if request.match_info["version"] == "1" and request.query.get("deleted") == "true":
            return web.json_response({"schema": '{"type": "enum", "name": "Place", "symbols": ["kiln"]}'})
        return web.json_response({"error_code": 40402, "message": "Version not found"}, status=404)

    async def run():
        app = web.Application()
        app.router.add_get(context + "/schemas/ids/{id}", by_id)
        app.router.add_get(context + "/subjects/place/versions/{version}", by_version)
        async with TestServer(app, host="127.0.0.1") as server:
            registry = Registry(f"http://127.0.0.1:{server.port}{context}", 32)
            await registry.fetch(values)
            return registry

    values = [b"\0\0\0\0\1\0", b"\0\0\0\0\2\0"]
    registry = asyncio.run(run())
    assert registry.parse(values[0]) == {"place": "kiln"}
    with pytest.raises(ReadingError, match="schema 2 is not valid Avro"):
        registry.parse(values[1])


def test_a_row_schema_that_gains_fields_can_read_the_rows_from_before(tmp_path):
    """That is the registry's default test of a new schema."""
    before, after = (row_type(OutputSettings(layout="rows", fields=f)).avro_schema() for f in ((), None))
    with (tmp_path / "row").open("w+b") as file:
        fastavro.schemaless_writer(file, before, {"stream": "s", "model": "m", "step": 1})
        file.seek(0)
        assert fastavro.schemaless_reader(file, before, after)["status"] == "ok"


def test_no_two_names_share_an_influx_tag_and_a_harmless_percent_sign_stays():
    names = ["a\nb", "a%0Ab", "a%250Ab", "a\\", "a%5C", "%\n", "%%0A", "50%", "a%20b"]
    tags = list(Influx("m").texts("stream", pack_text(names)))
    assert len(set(tags)) == len(names) and tags[-2:] == [b",stream=50%", b",stream=a%20b"]
    assert list(Influx("m").texts("stream", pack_text(["a%0Ab"]))) == [tags[1]]
