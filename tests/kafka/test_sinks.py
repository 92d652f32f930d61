"""Rows and events on a real broker in each format, and `tail` over them."""

import io
import json
from contextlib import asynccontextmanager

import fastavro
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.files.commands import call, start
from tests.kafka.rig import readings
from tests.monitor.rig import on_a_loop


@pytest.fixture
def registry():
    """Registers schemas as Confluent's does, and refuses the subjects that end in -refused-value."""
    subjects = {}

    async def register(request):
        if (subject := request.match_info["subject"]).endswith("-refused-value"):
            return web.json_response({"error_code": 409, "message": "Schema is incompatible"}, status=409)
        subjects[subject] = json.loads((await request.json())["schema"])
        return web.json_response({"id": 40 + list(subjects).index(subject)})

    @asynccontextmanager
    async def serving():
        app = web.Application()
        app.router.add_post("/subjects/{subject}/versions", register)
        async with TestServer(app, host="127.0.0.1") as server:
            yield f"http://127.0.0.1:{server.port}"

    with on_a_loop(serving()) as (url, _):
        yield url, subjects


def prepare(rig, **output):
    """Send two streams, one of which has a sensor out of range. Returns what `replay` makes of them."""
    rig.config["models"]["greenhouse"] |= {
        "robust": True,
        "range": [0, 50],
        "sensors": ["a", "b c", "\x1b[2J"],
    }
    rig.config["kafka"]["events_topic"] = f"{rig.name}-events"
    rig.config["output"] = {"layout": "rows", **output}
    batch = list(readings(60, streams=2))
    for reading in batch[40::2]:
        reading["y"][2] = 99.0
    rig.create(rig.input)
    rig.send(batch)
    data, events = rig.folder / "in.jsonl", rig.folder / "events.jsonl"
    data.write_text("".join(json.dumps(reading) + "\n" for reading in batch))
    rows = call("replay", "-c", rig.write_config(), data, "--format", "json", "--events", events).posteriors
    return rows, [json.loads(line) for line in events.open()]


def test_avro_is_framed_with_the_schemas_that_were_registered(rig, registry):
    url, subjects = registry
    rows, events = prepare(rig, format="avro", schema_registry=url)
    rig.start()
    for topic, expected in ((rig.output, rows), (f"{rig.name}-events", events)):
        records = rig.wait_for_records(topic, len(expected))
        schema_id = 40 + list(subjects).index(f"{topic}-value")
        assert {record.value()[:5] for record in records} == {b"\0" + schema_id.to_bytes(4)}
        schema = fastavro.parse_schema(subjects[f"{topic}-value"])
        assert [fastavro.schemaless_reader(io.BytesIO(r.value()[5:]), schema) for r in records] == expected
        assert [record.key().decode() for record in records] == [one["stream"] for one in expected]
    tail = ("tail", "-c", rig.write_config(), "--from-start", "--json")
    assert call(*tail, "--alarms", "--count", len(events)).posteriors == events

    rig.config["kafka"]["output_topic"] = f"{rig.name}-refused"
    assert "HTTP 409 Schema is incompatible" in rig.start().error()


def test_tail_shows_what_is_committed_as_it_comes(rig):
    rows, events = prepare(rig, format="influx")
    rig.start()
    rig.wait_for_records(rig.output, len(rows))
    config = rig.write_config()
    own = [one for one in rows + events if one["stream"] == "s0"]
    lines = call("tail", "-c", config, "--from-start", "--stream", "*0", "--count", len(own)).out.splitlines()
    assert len(lines) == len(own)
    assert sum("ALARM" in line and "range (reads 99, outside" in line for line in lines) == 1
    assert any(f"b c = {own[4]['value']:.5g}  level {own[4]['level']:.5g} (" in line for line in lines)
    assert all(line.isprintable() for line in lines)

    with start("tail", "-c", config, "--last", "0", "--count", "1", "--json") as tail:
        assert b"following" in tail.stderr.readline()
        aborted = rig.transactional_producer()
        aborted.begin_transaction()
        aborted.produce(rig.output, b"streamfilter,stream=aborted step=1i")
        aborted.flush(60)
        aborted.abort_transaction(60)
        rig.produce(b"not a row", rig.output)
        rig.send([{"stream": "s7", "y": [20.0, None, None]}])
        out, err = tail.communicate(timeout=120)
    assert (tail.returncode, json.loads(out)["stream"]) == (0, "s7")
    assert b"is not streamfilter's influx" in err
