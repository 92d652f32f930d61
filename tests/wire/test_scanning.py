"""A batch of messages that is scanned into columns gives what each of them gives alone."""

import asyncio
import io
import json
import random
from datetime import UTC, datetime

import fastavro
import msgpack
import numpy as np
import pytest

from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.wire.columns import Columns
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.input.formats.schema_registry import Registry
from streamfilter.wire.reading import Message

GROUP = {"kind": "exchangeable", "sensors": 2, "sensor_variance": 1, "level_variance": 1}
SINGLE = {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 1}
SHAPES = [
    ('{"stream":"$","t":#,"y":[#,#]}', {}),
    ('{ "y": [#, #], "on": true, "battery": #, "tags": ["$", #], "stream": "$" }\r', {}),
    ('{"y":#}', {}),
    ('{"y":[#],"t":"2026-03-01T10:00:0%Z"}', {}),
    ('{"ts":176630000000%,"site":"$","v":[#,#,#]}', {"stream": "site", "time": "ts", "values": "v"}),
    ('{"stream":"$","id":"$","y":#,"t":#}', {"sensor": "id", "time_unit": "ms"}),
]
ODD = [
    *["-0", "-0.0", "0", "00", "01", "-01.5", "1.", ".5", "-", "+1", "1e", "1e5", "1E-400", "1e999", "1.5.2"],
    *[
        "1/2",
        "NaN",
        "nul",
        "nulll",
        "true",
        '"1"',
        "[1]",
        "1 ",
        "9" * 400,
        "\\n",
        "\\",
        '"',
        "\t",
        "é",
        ",",
        "",
    ],
]


def number(rng):
    digits = rng.choice([0, 1, 3, 6, 14])
    return rng.choice(["null", repr(rng.gauss(0, 50)), f"{rng.gauss(0, 50):.{digits}f}", f"{rng.random():e}"])


def message(rng, shape, odd=False):
    fill = {"#": lambda: number(rng), "$": lambda: rng.choice(["a", "b/1", "Zürich", "{: ]"][: 3 + odd])}
    fill["%"] = lambda: str(rng.randrange(10))
    parts = [fill[letter]() if letter in fill else letter for letter in shape]
    if odd:
        gaps = [k for k, letter in enumerate(shape) if letter in fill]
        parts[rng.choice(rng.choice([gaps, gaps, range(len(parts))]))] = rng.choice(ODD)
    value = "".join(parts).encode()
    if odd and rng.random() < 0.2:
        value = rng.choice(
            [None, b"", value[: rng.randrange(len(value))], value * 2, value.replace(b"a", b"\xff")]
        )
    key = rng.choice([b"a", b"b/2", *[None, b"\xff"] * odd])
    return Message(value, key, rng.choice([None, -1, 1_766_300_000_123, 2**62 + 12345]))


def binary(rng, shape, odd=False):
    record = message(rng, shape)
    document = json.loads(record.value, parse_int=float)
    if "stream" in document and rng.random() < 0.2:
        document["stream"] *= 35
    if odd and rng.random() < 0.5:
        strange = rng.choice([np.inf, -np.inf, np.nan, 7, True, "", 'a"b', "\0", "x" * 300, b"a", [], {}])
        document[rng.choice(list(document))] = rng.choice([strange, [1.0, strange]])
        return record._replace(value=msgpack.dumps(document))
    value = bytearray(msgpack.dumps(document))
    if odd:
        at = rng.randrange(len(value))
        value[at : at + rng.choice([0, 1, 1, 1, 999])] = rng.randbytes(rng.choice([0, 1, 1]))
    return record._replace(value=bytes(value))


CASES = [(message, *case) for case in SHAPES] + [(binary, *case) for case in SHAPES if "true" not in case[0]]


def configured(settings):
    return parse_config({"input": settings, "models": {"b": SINGLE | {"streams": ["b/*"]}, "rest": GROUP}})


def one_by_one(decoder, records):
    alone = [decoder.decode([record]) for record in records]
    letters = [letter._replace(position=k) for k, own in enumerate(alone) for letter in own.dead_letters]
    return [reading for own in alone for reading in own.readings], letters


def spelled(readings):
    """As text, which tells -0.0 from 0.0."""
    return list(map(repr, readings))


def assert_as_alone(decoder, records):
    together, alone = decoder.decode(records), [decoder.decode([record]) for record in records]
    found = [[] for _ in records]
    for position, reading in zip(together.record_index, together.readings, strict=True):
        found[position].append(repr(reading))
    for record, own, expected in zip(records, found, alone, strict=True):
        assert own == spelled(expected.readings), record
    letters = [letter._replace(position=k) for k, own in enumerate(alone) for letter in own.dead_letters]
    assert together.dead_letters == letters
    assert together.skipped == sum(own.skipped for own in alone)


@pytest.mark.parametrize(("make", "shape", "settings"), CASES)
def test_a_batch_that_is_alike_is_read_as_columns_and_filtered_to_the_same_bytes(make, shape, settings):
    rng, config = random.Random(shape), configured(settings)
    records = [make(rng, shape) for _ in range(300)]
    decoded, (readings, letters) = Decoder(config).decode(records), one_by_one(Decoder(config), records)
    assert isinstance(decoded.readings, Columns) and not letters
    by_column, by_row = Engine(config), Engine(config)
    found, expected = by_column.process(decoded), by_row.process(decoded._replace(readings=readings))
    assert found[:4] == expected[:4] and by_column.take_states() == by_row.take_states()
    assert spelled(decoded.readings) == spelled(readings)


@pytest.mark.parametrize(("make", "shape", "settings"), CASES)
def test_an_odd_message_among_them_gives_what_it_gives_alone(make, shape, settings):
    rng, decoder = random.Random(shape), Decoder(configured(settings))
    mixed = [make(rng, shape, odd=rng.random() < 0.6) for _ in range(3000)]
    assert_as_alone(decoder, mixed)
    for odd in mixed[:150]:
        assert_as_alone(decoder, [odd] * 16)


@pytest.mark.parametrize("extra", ['"y":[3,4]', '"variance":2', '"x":[]', '"matrices":null', '"stream":7'])
def test_repeated_and_optional_fields_are_not_lost(extra):
    decoder, records = Decoder(configured({})), [Message(b'{"y":[1,2],%b}' % extra.encode(), b"a")] * 64
    assert spelled(decoder.decode(records).readings) == spelled(one_by_one(decoder, records)[0])


def test_numbers_are_rounded_as_python_rounds_them():
    rng = random.Random(0)
    texts = [
        f"{rng.choice(['', '-'])}{rng.randrange(1, 10 ** rng.randrange(1, 20))}."
        + "".join(rng.choices("0123456789", k=rng.randrange(1, 18)))
        for _ in range(50_000)
    ]
    found = (
        Decoder(configured({}))
        .decode([Message(b'{"y":%b}' % text.encode(), b"k") for text in texts])
        .readings.y
    )
    assert np.array_equal(found, list(map(json.loads, texts)))


def field(name, kind):
    return {"name": name, "type": kind}


POINT = {
    "type": "record",
    "name": "Point",
    "fields": [
        field("name", {"type": "enum", "name": "Kind", "symbols": ["air", "cpu"]}),
        field("tags", {"type": "map", "values": ["null", "string"]}),
        field(
            "fields",
            {
                "type": "record",
                "name": "Fields",
                "fields": [
                    field("c", ["null", "double"]),
                    field("n", "int"),
                    field("pm2.5", "float"),
                    field("on", "boolean"),
                    field("note", "string"),
                ],
            },
        ),
        field("list", {"type": "array", "items": ["null", "double"]}),
        field("more", {"type": "map", "values": {"type": "array", "items": ["null", "Kind"]}}),
        field("timestamp", {"type": "long", "logicalType": "timestamp-millis"}),
    ],
}
PARSED_POINT = fastavro.parse_schema(POINT)


def point(rng):
    """A message as Telegraf might send it, with its tags and fields in any order."""
    tags = {"room": rng.choice(["lab", "Zürich", "a b", "😀"]), "probe": rng.choice("abc"), "name": "x"}
    fields = {"c": rng.gauss(20, 5), "n": rng.randrange(-300, 300), "pm2.5": 1.5, "on": True, "note": 'a "b"'}
    return {
        "name": rng.choice(["air", "air", "cpu"]),
        "tags": dict(rng.sample(list(tags.items()), len(tags))),
        "fields": dict(rng.sample(list(fields.items()), len(fields))),
        "list": [round(rng.random(), 2), None],
        "more": {"a": ["air", None], "b": []},
        "timestamp": 1_766_300_000_000 + rng.randrange(10**6),
    }


def as_json(message):
    return json.dumps(message, ensure_ascii=message["timestamp"] % 2).encode()


def as_msgpack(message):
    moment = datetime.fromtimestamp(message["timestamp"] // 500 / 2, UTC)
    return msgpack.dumps(message | {"timestamp": moment}, datetime=True, use_single_float=moment.second % 2)


def as_line(message):
    tags = "".join(f",{key}={tag}" for key, tag in message["tags"].items()).replace(" ", r"\ ")
    fields = ",".join(f"{k}={json.dumps(v)}{'i' * (type(v) is int)}" for k, v in message["fields"].items())
    return f"{message['name']}{tags} {fields} {message['timestamp']}000000\n".encode()


def as_frame(message):
    if message["timestamp"] % 4 == 0:
        return b"\0\0\0\0\2" + as_json(message)
    fastavro.schemaless_writer(body := io.BytesIO(), PARSED_POINT, message)
    return b"\0\0\0\0\1" + body.getvalue()


def damaged(rng, value):
    at = rng.randrange(len(value))
    other = rng.choice(
        [rng.randbytes(1), bytes([rng.choice(b'{}[]",:\\ =\n\r-.0e9iu')]), b"", value[at - 9 : at]]
    )
    return value[:at] + other + value[at + rng.choice([0, 1, 1, 1, 1, 5, 999]) :]


TELEGRAF = {"stream": ["tags.room", "=c"], "sensor": "tags.probe", "values": "fields.c", "time": "timestamp"}
MAPPINGS = [
    [TELEGRAF | {"where": {"name": "air"}}, TELEGRAF | {"stream": "name", "values": "fields.pm2.5"}],
    [TELEGRAF | {"sensor": "fields.n", "where": {"fields": "*", "fields.on": True, "tags.room": "[lZ]*"}}],
    [{"stream": ["tags.room", "tags.name", "tags.probe"], "values": ["fields.n", "fields.c"]}],
]
ENCODINGS = [as_json, as_msgpack, as_line, as_frame]


def decoder_of(mappings, monkeypatch, **limits):
    async def get(_registry, _session, path):
        entries = {"schemas/ids/1": {"schema": json.dumps(POINT)}}
        return (entries | {"schemas/ids/2": {"schemaType": "JSON", "schema": "{}"}}).get(path)

    monkeypatch.setattr(Registry, "_get", get)
    mappings = [mapping | {"schema_registry": "http://127.0.0.1"} for mapping in mappings]
    decoder = Decoder(parse_config({"input": mappings, "limits": limits, "models": {"m": GROUP}}))
    asyncio.run(decoder.prepare([Message(b"\0\0\0\0\1"), Message(b"\0\0\0\0\2")]))
    return decoder


@pytest.mark.parametrize(
    ("encode", "mappings"),
    [
        *((encode, mappings) for encode in ENCODINGS for mappings in MAPPINGS),
        *((encode, [{"stream": "name", "values": "list"}]) for encode in (as_json, as_msgpack, as_frame)),
        (
            as_line,
            [{"stream": ["measurement", "room"], "sensor": "tags.probe", "values": "c", "time": "time"}],
        ),
    ],
)
def test_nested_messages_become_columns_and_damaged_ones_give_what_they_give_alone(
    encode, mappings, monkeypatch
):
    rng, decoder = random.Random(1), decoder_of(mappings, monkeypatch)
    sound = [Message(encode(point(rng)), None, 9000) for _ in range(200)]
    readings = decoder.decode(sound).readings
    assert isinstance(readings, Columns) and len(readings) > 50
    assert_as_alone(decoder, sound + [Message(damaged(rng, record.value)) for record in sound * 15])


@pytest.mark.parametrize("encode", ENCODINGS)
@pytest.mark.parametrize(
    "limits", [{"nesting": 2}, {"nesting": 3}, {"record_bytes": 100}, {"record_bytes": 200}]
)
def test_the_limits_hold_in_a_batch(encode, limits, monkeypatch):
    rng = random.Random(2)
    assert_as_alone(
        decoder_of(MAPPINGS[0], monkeypatch, **limits), [Message(encode(point(rng))) for _ in range(40)]
    )
