"""Several mappings for one message, the paths into lists, and the column-wise way of applying them."""

import json
import random
import struct

import msgpack
import pytest

from streamfilter.config import parse_config
from streamfilter.errors import ConfigError
from streamfilter.wire.columns import Columns
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.input.paths import child_path, pair_path
from streamfilter.wire.reading import Message
from tests.wire.feeds import as_record, decode, group, read, refusal

BY_SENSOR = ("stream", "sensor", "t", "y")


def mapping(field, **more):
    paths = {"stream": ["tags.room", f"={field}"], "sensor": "tags.probe", "values": f"fields.{field}"}
    return paths | {"time": "timestamp", "where": {"name": "air"}} | more


def config_of(*mappings, environment=None, **tables):
    return parse_config({"input": list(mappings), "models": {"m": group(2)}} | tables, environment)


def air(name="air", **fields):
    return {"name": name, "tags": {"room": "lab", "probe": "a"}, "fields": fields, "timestamp": 1766300000}


def test_each_mapping_that_fits_gives_a_reading():
    messages = [air(c=21.5, rh=40), air(rh=41), air("cpu", c=70), air(volts=3), air(c="hot", rh=42)]
    decoded = Decoder(config_of(mapping("c"), mapping("rh"))).decode(list(map(as_record, messages)))
    found = [(k, r.stream, r.y) for k, r in zip(decoded.record_index, decoded.readings, strict=True)]
    assert found == [(0, "lab/c", 21.5), (0, "lab/rh", 40), (1, "lab/rh", 41), (4, "lab/rh", 42)]
    assert [(d.position, d.reason, d.stream) for d in decoded.dead_letters] == [
        (3, "no_value", "lab/c"),
        (4, "invalid_value", "lab/c"),
    ]
    assert decoded.skipped == 1


@pytest.mark.parametrize("second", [{}, {"format": "influx"}])
def test_a_mapping_reads_only_its_own_topic(second):
    mappings = mapping("c", topic="new"), mapping("rh", **second)
    decoder = Decoder(config_of(*mappings, kafka={"input_topic": "new"}))
    line = b"air,room=lab,probe=a c=1,rh=2 1766300000"
    decoded = decoder.decode([Message(line, topic=topic) for topic in ("old", "new", None)] * 10)
    assert [reading.stream for reading in decoded.readings] == ["lab/rh", *["lab/c", "lab/rh"] * 2] * 10


def test_the_environment_sets_every_mapping_or_one():
    environment = {"STREAMFILTER_INPUT__TIME_UNIT": "ms", "STREAMFILTER_INPUT__1__TIME": "ts"}
    config = config_of(mapping("c"), mapping("rh"), environment=environment)
    assert [(one.time_unit, one.time) for one in config.inputs] == [("ms", "timestamp"), ("ms", "ts")]


@pytest.mark.parametrize(
    ("mappings", "message"),
    [
        ([mapping("c"), mapping("c")], r"input\[1\]: the same as an earlier"),
        ([mapping("c"), mapping("rh", tiem="t")], r"input\[1\].tiem: unknown setting; did you mean 'time'"),
        ([mapping("c", topic="air")], "not in kafka.input_topic"),
        ([mapping("c", values=["a", "b"])], r"an \[\[input\]\] table for each quantity"),
        ([mapping("c", time="data[*].t")], "runs over a list"),
        ([mapping("c", format="xml")], "expected one of auto"),
    ],
)
def test_mistakes_in_mappings_are_named(mappings, message):
    with pytest.raises(ConfigError, match=message):
        config_of(*mappings)


def test_pairs_are_picked_by_name_wherever_they_stand():
    pairs = [{"type": "pm2.5", "value": "7"}, {"type": "temp", "value": 18}]
    found = read(
        {"d": pairs}, {"d": pairs[1:]}, stream="=s", values=["d[type=pm2.5].value", "d[type=temp].value"]
    )
    assert [y for _, _, y in found] == [[7, 18], [None, 18]]


def test_a_path_runs_over_nested_lists_and_reaches_the_outer_fields():
    points = [{"at": 1, "v": 10, "ok": True}, {"at": 2, "v": 11, "ok": False}, {"at": 3, "v": 12, "ok": True}]
    message = {"site": "s", "units": [{"id": "a", "points": points}, {"id": "b", "points": points[:1]}]}
    paths = {"time": "units[*].points[*].at", "values": "units[*].points[*].v"}
    where = {"units[*].points[*].ok": True}
    found = read(message, stream="site", sensor="units[*].id", where=where, parts=BY_SENSOR, **paths)
    assert found == [("s", "a", 1, 10), ("s", "a", 3, 12), ("s", "b", 1, 10)]
    assert refusal({"site": "s", "units": []}, stream="site", **paths).reason == "no_value"


def test_a_path_runs_over_a_map_and_over_parallel_lists():
    message = {"pump 1": {"t": [1, 2], "c": [5, 6]}, "pump 2": {"t": [1], "c": [7]}}
    found = read(message, stream="[*].@name", time="[*].t[*]", values="[*].c[*]")
    assert found == [("pump 1", 1, 5), ("pump 1", 2, 6), ("pump 2", 1, 7)]


def test_a_path_looks_inside_json_text():
    message = {"body": json.dumps({"at": 4, "data": json.dumps([{"c": 2.5}])})}
    record = Message(json.dumps(message).encode(), b'{"id": "k"}')
    assert read(record, stream="@key.id", time="body.at", values="body.data[*].c") == [("k", 4, 2.5)]


@pytest.mark.parametrize("key", ["=A1", "@key", "a[*]", "", 'q"[', "é.", "x]=["])
def test_any_key_has_a_path(key):
    assert read({key: {key: 3}}, stream="=s", values=child_path(child_path("", key), key))[0][2] == 3
    pairs = {"d": [{"n": "other", "v": 1}, {"n": key, "v": 3}]}
    assert read(pairs, stream="=s", values=pair_path("d", "n", key) + ".v")[0][2] == 3


def test_a_bare_number_with_a_key_is_a_reading():
    assert read(Message(b"21.5", b"home/shed", 5000)) == [("home/shed", 5, 21.5)]
    assert refusal(Message(b"21.5")).reason == "malformed"


def test_the_fields_round_a_list_of_metrics_stay_within_reach():
    message = {"device": "d", "t": 5, "metrics": [{"name": "a", "y": 1}, {"name": "b", "y": 2, "t": 6}]}
    assert read(message, stream=["device", "name"]) == [("d/a", 5, 1), ("d/b", 6, 2)]


def test_a_32_bit_sentinel_is_missing():
    record = Message(b"\x81\xa1y\xca" + struct.pack(">f", -999.9), b"a")
    assert read(record, missing=[-999.9]) == [("a", None, None)]


@pytest.mark.parametrize("count", [1, 40])
def test_a_time_that_no_message_has_is_warned_of_once(caplog, count):
    decoder = Decoder(config_of(mapping("c", time="time"), mapping("rh")))
    for _ in range(2):
        decoder.decode([as_record(air(c=1, rh=2))] * count)
    assert [record.args for record in caplog.records] == [("time",)]


def test_a_list_that_only_has_an_n_is_not_senml():
    assert not decode([{"n": 12, "c": 1.5}], stream="=s", values="c").skipped


ODD = [None, "", "7", "NaN", "x", 7, -999, 2.5, True, [], {}, [1.0], {"room": "r"}, 10**30, "é", '{"c": 1}']


def as_json(rng, odd):
    message = air(rng.choice(["air", "air", "cpu"]), c=rng.random(), rh=rng.randrange(99), up=True)
    message["timestamp"] += rng.randrange(99)
    for _ in range(odd):
        maps = [message, *(part for part in message.values() if type(part) is dict and part)]
        place = rng.choice(maps)
        key = rng.choice([*place, *place, "metrics", "payload", "tags.room", "fields.c", "schema"])
        place.pop(key, None) if rng.random() < 0.3 else place.update({key: rng.choice(ODD)})
        message = json.loads(json.dumps(message))
    return json.dumps(message).encode()


def as_msgpack(rng, odd):
    message = json.loads(as_json(rng, odd).replace(b"1" + b"0" * 30, b"1e30").replace(b', "up": true', b""))
    return msgpack.dumps(message)


def as_line(rng, odd):
    pieces = [
        rng.choice(["air", "air", "cpu"]),
        ",room=",
        "lab",
        ",probe=",
        "a",
        " ",
        "c=",
        f"{rng.random():.3f}",
    ]
    pieces += [",rh=", "40i", ",note=", '"a b"', " ", f"{1766300000 + rng.randrange(99)}000000000", "\n"]
    for _ in range(odd):
        strange = [
            "",
            " ",
            ",",
            "\\",
            "\\ ",
            "=",
            '"',
            "t",
            "-4u",
            "1.5i",
            "1e999",
            "9" * 19,
            "-999",
            "é",
            "\n",
            "c=",
        ]
        pieces[rng.randrange(len(pieces))] = rng.choice(
            [*strange, ",c=5", ",room=x", "1e3", "#", "{", ",name=x"]
        )
    return "".join(pieces).encode()


@pytest.mark.parametrize("make", [as_json, as_msgpack, as_line])
@pytest.mark.parametrize(
    "mappings",
    [
        [mapping("c"), mapping("rh", missing=[-999])],
        [mapping("c", stream="@key", where={"fields.c": "*"}), mapping("rh", sensor=None, time_unit="ms")],
        [mapping("c", sensor=None, values=["fields.c", "fields.rh"], where={"tags.room": ["l*", 7]})],
    ],
)
def test_a_batch_gives_what_its_records_give_alone(make, mappings):
    rng, decoder = random.Random(0), Decoder(config_of(*mappings))
    records = [
        Message(make(rng, rng.choice([0, 1, 1, 2])), b"k", rng.choice([None, 9000])) for _ in range(4000)
    ]
    together, alone = decoder.decode(records), [decoder.decode([record]) for record in records]
    expected = [(k, repr(reading)) for k, own in enumerate(alone) for reading in own.readings]
    assert list(zip(together.record_index, map(repr, together.readings), strict=True)) == expected
    assert together.dead_letters == [
        d._replace(position=k) for k, own in enumerate(alone) for d in own.dead_letters
    ]
    assert together.skipped == sum(own.skipped for own in alone)


@pytest.mark.parametrize("make", [as_json, as_msgpack, as_line])
def test_a_usual_batch_is_read_as_columns(make):
    rng = random.Random(0)
    decoded = Decoder(config_of(mapping("c"), mapping("rh"))).decode(
        [Message(make(rng, 0)) for _ in range(99)]
    )
    assert isinstance(decoded.readings, Columns)
    assert len(decoded.readings) == 2 * (99 - decoded.skipped) > 0


@pytest.mark.parametrize("count", [1, 20])
def test_a_decoder_for_one_topic_supplies_its_name(count):
    config = config_of(mapping("c", topic="readings"), mapping("rh", stream="@topic"))
    decoded = Decoder(config, topic="old").decode([as_record(air(c=1, rh=2))] * count)
    assert [reading.stream for reading in decoded.readings] == ["old"] * count
