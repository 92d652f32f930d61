"""Confluent framing, against a mock registry on loopback."""

import asyncio
import io
import json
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
from tests.wire.feeds import config_of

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
    "/schemas/ids/3": {"schemaType": "PROTOBUF", "schema": ""},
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


def with_registry(work):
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
            await work(Decoder(config_of(schema_registry=address, **FIELDS)), requests, outage)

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
