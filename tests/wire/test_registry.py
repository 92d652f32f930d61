"""Confluent framing, against a mock registry on loopback."""

import asyncio
import io
import json
import struct
import subprocess
import sys
from base64 import b64encode
from datetime import UTC, datetime
from decimal import Decimal

import fastavro
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from streamfilter.errors import StreamfilterError, UsageError
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message
from tests.wire.feeds import config_of, read

PLACE = {"type": "record", "name": "Place", "fields": [{"name": "site", "type": "string"}]}
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
SAMPLE = {
    "type": "record",
    "name": "Sample",
    "fields": [
        {"name": "place", "type": "Place"},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "value", "type": ["null", "double", DECIMAL]},
    ],
}
ENTRIES = {
    "/schemas/ids/1": {"schema": json.dumps(SAMPLE), "references": [{"subject": "place", "version": 2}]},
    "/subjects/place/versions/2": {"schema": json.dumps(PLACE)},
    "/schemas/ids/2": {"schemaType": "JSON", "schema": "{}"},
    "/schemas/ids/3": {"schemaType": "THRIFT", "schema": ""},
}
FIELDS = {"stream": "place.site", "time": "at", "values": "value"}


def framed(schema_id, body):
    return Message(b"\0" + schema_id.to_bytes(4) + body)


def avro(value):
    named, body = {}, io.BytesIO()
    fastavro.parse_schema(PLACE, named)
    sample = {"place": {"site": "a"}, "at": datetime.fromtimestamp(1766318400.5, UTC), "value": value}
    fastavro.schemaless_writer(body, fastavro.parse_schema(SAMPLE, named), sample)
    return body.getvalue()


def with_registry(work, **settings):
    """Run `work(decoder, requests, outage)`; while `outage` holds a status, the registry answers with it."""
    requests, outage = [], []

    async def answer(request):
        requests.append(request.path)
        assert request.headers["Authorization"] == "Basic " + b64encode(b"me:s3c/ret").decode()
        if outage:
            return web.Response(status=outage[0], text="<html>")
        if request.path in ENTRIES:
            return web.json_response(ENTRIES[request.path])
        return web.json_response({"error_code": 40403, "message": "Schema not found"}, status=404)

    async def run():
        app = web.Application()
        app.router.add_get("/{path:.*}", answer)
        async with TestServer(app, host="127.0.0.1") as server:
            address = f"http://me:s3c%2Fret@127.0.0.1:{server.port}/"
            await work(Decoder(config_of(schema_registry=address, **FIELDS | settings)), requests, outage)

    asyncio.run(run())


def test_avro_and_json_are_read_and_each_known_schema_is_fetched_once():
    async def work(decoder, requests, _outage):
        text = b'{"place": {"site": "b"}, "at": 5, "value": 1}'
        good = [framed(1, avro(value)) for value in (1.5, None, Decimal("2.25"))] + [framed(2, text)]
        bad = [framed(9, b""), framed(3, b""), framed(1, avro(1.5)[:-1]), framed(1, avro(1.5) + b"x")]
        records = [*good, Message(text), *bad, Message(b"\0"), Message(None)]
        for _ in range(2):
            await decoder.prepare(records)
            decoded = decoder.decode(records)
        assert [(r.stream, r.t, r.y) for r in decoded.readings] == [
            *[("a", 1766318400.5, y) for y in (1.5, None, 2.25)],
            *[("b", 5, 1)] * 2,
        ]
        reasons = [letter.reason for letter in decoded.dead_letters]
        assert reasons == ["unknown_schema"] * 2 + ["malformed"] * 3 + ["empty"]
        assert sorted(requests) == sorted([*ENTRIES, "/schemas/ids/9", "/schemas/ids/9"])

    with_registry(work)


@pytest.mark.parametrize("status", [200, 401, 404, 503])
def test_an_outage_is_an_error_to_retry_and_keeps_the_password_out(status):
    async def work(decoder, _, outage):
        records = [framed(1, avro(1.5))]
        outage.append(status)
        with pytest.raises(StreamfilterError, match=f"HTTP {status}") as caught:
            await decoder.prepare(records)
        assert "s3c" not in str(caught.value)
        outage.clear()
        await decoder.prepare(records)
        assert decoder.decode(records).readings[0].y == 1.5

    with_registry(work)


def test_framed_json_needs_no_registry():
    record = framed(2, b'{"stream": "a", "y": 1}')
    assert Decoder(config_of()).decode([record]).readings[0].y == 1


def test_a_missing_fastavro_is_fatal_and_says_what_to_install(monkeypatch):
    async def work(decoder, *_):
        records = [framed(1, avro(1.5))]
        monkeypatch.setitem(sys.modules, "fastavro", None)
        with pytest.raises(UsageError, match=r"pip install fastavro$"):
            await decoder.prepare(records)

    with_registry(work)


def register(monkeypatch, number, schema, datum):
    monkeypatch.setitem(ENTRIES, f"/schemas/ids/{number}", {"schema": json.dumps(schema)})
    fastavro.schemaless_writer(body := io.BytesIO(), fastavro.parse_schema(schema), datum)
    return framed(number, body.getvalue()).value


def record_of(**fields):
    return {"type": "record", "name": "R", "fields": [{"name": k, "type": v} for k, v in fields.items()]}


def fetched(records, **settings):
    """What the records give, which must be the same alone and in a large batch."""
    found = []

    async def work(decoder, *_):
        await decoder.prepare(records)
        found.extend([decoder.decode(records), decoder.decode(records * 16)])

    with_registry(work, **dict.fromkeys(FIELDS) | settings)
    assert list(found[0].readings) * 16 == list(found[1].readings)
    return [(r.stream, r.t, r.y) for r in found[0].readings], [d.reason for d in found[0].dead_letters]


def test_framed_keys_are_decoded(monkeypatch):
    value = register(monkeypatch, 20, record_of(y="double"), {"y": 1.5})
    text = register(monkeypatch, 21, "string", "kiln")
    parts = register(monkeypatch, 22, record_of(site="string", id="int"), {"site": "a", "id": 70})
    records = [Message(value, key) for key in (text, parts, b"plain")]
    assert [stream for stream, _, _ in fetched(records)[0]] == ["kiln", "a/70", "plain"]
    assert fetched(records[1:2], stream="@key.id")[0] == [("70", None, 1.5)]
    assert fetched([Message(value, framed(9, b"x").value)]) == ([], ["unknown_schema"])


@pytest.mark.parametrize("day", [{"logicalType": "date"}, {"connect.name": "io.debezium.time.Date"}])
def test_avro_dates_and_connect_decimals(monkeypatch, day):
    decimal = {"connect.name": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "1"}}
    schema = record_of(t=["null", {"type": "int"} | day], y={"type": "bytes"} | decimal)
    value = register(monkeypatch, 20, schema, {"t": 20_000, "y": b"\x01\x00"})
    assert fetched([Message(value, b"a")]) == ([("a", 20_000 * 86_400, 25.6)], [])


@pytest.mark.parametrize("password", ["ab/cdHIDDEN", "ab#HIDDEN", "a?HIDDEN", "p@HIDDEN", "[HIDDEN"])
def test_any_password_is_sent_and_never_shown(password):
    logins = []

    async def refuse(request):
        logins.append(request.headers["Authorization"])
        return web.Response(status=401)

    async def run():
        app = web.Application()
        app.router.add_get("/{path:.*}", refuse)
        async with TestServer(app, host="127.0.0.1") as server:
            decoder = Decoder(
                config_of(schema_registry=f"http://localhost:{password}@127.0.0.1:{server.port}")
            )
            with pytest.raises(StreamfilterError, match="HTTP 401") as caught:
                await decoder.prepare([framed(1, b"")])
        assert "HIDDEN" not in str(caught.value)

    asyncio.run(run())
    assert logins == ["Basic " + b64encode(f"localhost:{password}".encode()).decode()]


PROTO = """syntax = "proto3";
import "google/protobuf/timestamp.proto";
import "lib/place.proto";
message Other { string note = 1; }
message Sample { Place place = 1; double value = 2; google.protobuf.Timestamp at = 3; }
"""
PLACE_PROTO = 'syntax = "proto3"; message Place { string site = 1; }'
# Field by field, as the wire format has them. A value of 0 is left out.
AT_ZERO = b"\x0a\x03\x0a\x01a" + b"\x1a\x02\x08\x05"
SAMPLES = [AT_ZERO + b"\x11" + struct.pack("<d", 21.5), AT_ZERO]


def test_protobuf_by_registry(monkeypatch):
    reference = {"name": "lib/place.proto", "subject": "place", "version": 3}
    entry = {"schemaType": "PROTOBUF", "schema": PROTO, "references": [reference]}
    monkeypatch.setitem(ENTRIES, "/schemas/ids/20", entry)
    monkeypatch.setitem(ENTRIES, "/schemas/ids/21", entry | {"schema": "message {"})
    monkeypatch.setitem(
        ENTRIES, "/subjects/place/versions/3", entry | {"schema": PLACE_PROTO, "references": []}
    )
    bodies = [*(b"\x02\x02" + sample for sample in SAMPLES), b"\0", b"\x02\x08", b"\x02\x02\x11"]
    assert fetched([*(framed(20, body) for body in bodies), framed(21, b"\0")], **FIELDS) == (
        [("a", 5, 21.5), ("a", 5, 0)],
        ["no_value", "malformed", "malformed", "unknown_schema"],
    )


@pytest.mark.parametrize("name", ["sample.proto", "sample.desc"])
def test_protobuf_by_file(tmp_path, name):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "place.proto").write_text(PLACE_PROTO)
    (tmp_path / "sample.proto").write_text(PROTO)
    compiler = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--include_imports", "-osample.desc"]
    subprocess.run([*compiler, "sample.proto"], cwd=tmp_path, check=True)
    settings = FIELDS | {"protobuf_schema": str(tmp_path / name)}
    assert read(*SAMPLES, protobuf_message="Sample", **settings) == [("a", 5, 21.5), ("a", 5, 0)]
    with pytest.raises(UsageError, match=r"input\.protobuf_message: say which"):
        read(*SAMPLES, **settings)
