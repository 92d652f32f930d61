"""Messages in the shapes that their makers document."""

import json

import pytest

from streamfilter.wire.reading import Message
from tests.wire.feeds import decode, read, refusal

BY_SENSOR = ("stream", "sensor", "t", "y")
TELEGRAF = {"stream": ["name", "tags.site"], "sensor": "tags.id", "values": "fields.c", "time": "timestamp"}


def metric(station, value):
    tags = {"site": "pass", "id": station, "host": "h"}
    return {"fields": {"c": value, "ok": True}, "name": "air", "tags": tags, "timestamp": 1190419201}


def test_telegraf_alone_and_in_a_batch():
    batch = {"metrics": [metric("3", 1.5), {"name": "cpu"}, metric("6", 2)]}
    decoded = decode(metric("9", 0), batch, where={"name": "air"}, **TELEGRAF)
    assert [(r.stream, r.sensor, r.t, r.y) for r in decoded.readings] == [
        ("air/pass", station, 1190419201, y) for station, y in [("9", 0), ("3", 1.5), ("6", 2)]
    ]
    assert (list(decoded.record_index), list(decoded.dead_letters), decoded.skipped) == ([0, 1, 1], [], 0)


def test_a_bad_metric_is_named_and_the_rest_of_its_batch_is_used():
    decoded = decode({"metrics": [metric("3", "hot"), metric("6", 2)]}, **TELEGRAF)
    assert [reading.sensor for reading in decoded.readings] == ["6"]
    assert decoded.dead_letters == [
        (0, "invalid_value", "item 1 of 2: fields.c: 'hot' is not a number", "air/pass")
    ]


def test_chirpstack_uplinks_among_other_events():
    device = {"applicationName": "farm", "devEui": "0101010101010101", "tags": {"field": "north"}}
    join = {"time": "2022-07-18T09:30:00+00:00", "deviceInfo": device, "devAddr": "00189440"}
    uplink = join | {
        "time": "2022-07-18T09:34:15.775023242+00:00",
        "object": {"temperatureSensor": {"1": 25}},
    }
    decoded = decode(
        join,
        uplink,
        stream="deviceInfo.tags.field",
        sensor="deviceInfo.devEui",
        time="time",
        values="object.temperatureSensor.1",
        where={"object": "*"},
    )
    (reading,) = decoded.readings
    assert (reading.stream, reading.sensor, reading.y) == ("north", "0101010101010101", 25)
    assert reading.t == pytest.approx(1658136855.775023, abs=1e-6)
    assert (decoded.skipped, list(decoded.dead_letters)) == (1, [])


def test_tasmota_in_local_time():
    value = {
        "Time": "2024-07-01T14:00:00",
        "DS18B20-1": {"Temperature": 21.1},
        "AM2301": {"Temperature": None},
    }
    record = Message(json.dumps(value).encode(), b"tele/shed/SENSOR")
    fields = ["DS18B20-1.Temperature", "AM2301.Temperature"]
    found = read(record, time="Time", time_zone="Europe/Berlin", values=fields)
    assert found == [("tele/shed/SENSOR", 1719835200, [21.1, None])]


@pytest.mark.parametrize("prefix", ["", "payload."])
@pytest.mark.parametrize("wrap", [dict, json.dumps])
def test_the_connect_envelope(prefix, wrap):
    message = {"schema": {"type": "struct"}, "payload": wrap({"id": "a", "ts": 1766318400500, "v": 2})}
    found = read(message, stream=f"{prefix}id", time=f"{prefix}ts", values=f"{prefix}v")
    assert found == [("a", 1766318400.5, 2)]


def test_a_list_of_readings():
    assert read([{"stream": "a", "y": 1}, {"stream": "b", "y": 2}]) == [("a", None, 1), ("b", None, 2)]


@pytest.mark.parametrize("form", ["auto", "influx"])
def test_influx_takes_the_paths_of_telegraf(form):
    lines = "# note\nair,site=pass,id=3 c=1.5,ok=t 1190419201000000000\r\n\nair,id=6,site=pass c=-2i\n"
    found = read(Message(lines.encode(), None, 9000), format=form, parts=BY_SENSOR, **TELEGRAF)
    assert found == [("air/pass", "3", 1190419201, 1.5), ("air/pass", "6", 9, -2)]


def test_influx_escapes_and_bare_names():
    line = r'my\ air\,x,the\ site=a\=b\,c note="say \"hi\", x=1' + '\n",pm\\ 2.5=1e1,n=3u 7'
    found = read(line, stream=["name", "the site", "note"], values=["fields.pm 2.5", "n"])
    assert found == [('my air,x/a=b,c/say "hi", x=1\n', 7, [10, 3])]


def test_influx_with_no_settings_gives_a_stream_for_each_series():
    assert read("air,z=1,a=2 v=3 4\nair a=1,b=2 5") == [("air/2/1", 4, 3), ("air", 5, {"a": 1, "b": 2})]


@pytest.mark.parametrize("line", ["air", "air v=", "air v=1 soon", "air,site v=1", 'air v="open', "air v=1x"])
def test_bad_influx(line):
    assert refusal(line, format="influx").reason == "malformed"


def test_a_bad_influx_line_does_not_cost_the_others():
    decoded = decode("air v=1\nair v=\nair v=3")
    assert [reading.y for reading in decoded.readings] == [1, 3]
    assert "item 2 of 3" in decoded.dead_letters[0].detail


@pytest.mark.parametrize("form", ["auto", "senml"])
def test_senml_resolves_base_fields_in_order_of_time(form):
    pack = [
        {"bn": "urn:dev:1:", "bt": 1.276020076e9, "bu": "Cel", "bv": 20, "n": "a", "v": 1},
        {"n": "b", "t": -5, "v": 2},
        {"n": "door", "vb": True},
        {"n": "volts", "u": "V", "v": 3},
        {"bn": "urn:dev:2:", "bv": 0, "n": "a", "t": 1, "v": 4},
    ]
    assert read(pack, format=form, stream="bn", sensor="n", where={"u": "Cel"}, parts=BY_SENSOR) == [
        ("urn:dev:1:", "b", 1276020071, 22),
        ("urn:dev:1:", "a", 1276020076, 21),
        ("urn:dev:2:", "a", 1276020077, 4),
    ]


def test_senml_times_may_be_relative():
    record = Message(b'[{"n": "a", "t": -60, "v": 1}, {"n": "a", "v": 2}]', None, 1766318400_000)
    assert read(record) == [("a", 1766318340, 1), ("a", 1766318400, 2)]


@pytest.mark.parametrize("pack", [{"n": "a"}, [{"n": 1, "v": 1}], [{"n": "a", "v": 1, "new_": 1}], [3]])
def test_bad_senml(pack):
    assert refusal(pack, format="senml").reason == "malformed"


@pytest.mark.parametrize(
    ("written", "tag"),
    [(r"east\\ wing", r"east\ wing"), (r"\\nas\data", r"\\nas\data"), (r"a\"b", r"a\"b"), ('"q"', '"q"')],
)
def test_an_influx_backslash_escapes_only_a_delimiter(written, tag):
    assert read(rf"a\=b,k={written} v=1", stream=["name", "k"])[0][0] == rf"a\=b/{tag}"


@pytest.mark.parametrize(
    "line",
    [
        *(f"air,{tags} v=1" for tags in ("a=1,a=2", "a=b=c", "a=", "a=b\\")),
        *(
            f"air v={value}"
            for value in ("+1", "-1u", "1e999", f"{2**63}i", f"{2**64}u", "tRUE", "NaN", "1.5i")
        ),
        f"air v=1 {2**63}",
    ],
)
def test_what_influx_refuses_is_refused(line):
    assert refusal(line, format="influx").reason == "malformed"


def test_influx_fields_and_tags_may_have_the_names_of_a_readings_parts():
    line = "tilt,stream=a t=18,x=1,y=2 7"
    assert read(line) == [("tilt/a", 7, {"t": 18, "x": 1, "y": 2})]
    assert read(line, stream="stream", time="t", values="y") == [("a", 18, 2)]


def test_senml_keeps_one_names_units_apart_and_refuses_a_newer_version():
    pack = [{"bn": "d", "bt": 1.7e9, "bu": "%RH", "v": 60}, {"u": "lon", "v": 8}, {"n": ":c", "v": 1}]
    assert [stream for stream, _, _ in read(pack)] == ["d/%RH", "d/lon", "d:c"]
    assert "version 11" in refusal([{"bn": "d", "bver": 11, "v": 1}]).detail


@pytest.mark.parametrize(
    ("time", "name"),
    [
        (20_256, "org.apache.kafka.connect.data.Date"),
        (20_256, "io.debezium.time.Date"),
        (20_256 * 86_400 * 10**6, "io.debezium.time.MicroTimestamp"),
    ],
)
@pytest.mark.parametrize(
    ("value", "kind"),
    [
        ("/zg=", {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}),
        (-2.0, {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}),
        ({"scale": 1, "value": "7A=="}, {"name": "io.debezium.data.VariableScaleDecimal"}),
    ],
)
def test_connects_logical_types_are_converted(time, name, value, kind):
    row = {"field": "after", "fields": [{"field": "at", "name": name}, {"field": "c"} | kind]}
    message = {"schema": {"fields": [row]}, "payload": {"after": {"at": time, "c": value}}}
    for start in ("", "payload."):
        found = read(message, stream="=s", time=f"{start}after.at", values=f"{start}after.c")
        assert found == [("s", 20_256 * 86_400, -2)]


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (Message(b"\x0a\x03abc\x11" + bytes(8)), "input.protobuf_schema"),
        (Message(b"\x81\xa2\x00\x61a\x02\x18\x17"), "CBOR"),
        (Message(b"\x06abc" + bytes(8), headers=[("__value_schema_id", bytes(17))]), "__value_schema_id"),
    ],
)
def test_a_format_that_is_not_read_is_named(record, words):
    assert words in refusal(record).detail
