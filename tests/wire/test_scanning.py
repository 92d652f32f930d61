"""A batch of messages that are alike gives what each of them gives alone."""

import json
import random

import msgpack
import numpy as np
import pytest

from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.wire.columns import Columns
from streamfilter.wire.input.batch_scanner import scan
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.packed import pack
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
    usual = [make(rng, shape) for _ in range(64)]
    expected, _ = one_by_one(decoder, usual)
    for _ in range(1500):
        odd = make(rng, shape, odd=True)
        readings, letters = one_by_one(decoder, [odd])
        for records, wanted in (([*usual, odd], expected + readings), ([odd] * 64, readings * 64)):
            decoded = decoder.decode(records)
            assert spelled(decoded.readings[-2:]) == spelled(wanted[-2:]), odd
            assert len(decoded.readings) == len(wanted), odd
            assert {letter[1:] for letter in decoded.dead_letters} == {letter[1:] for letter in letters}, odd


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
    found = scan(pack([b'{"y":%b}' % text.encode() for text in texts]))["y"][:, 0]
    assert np.array_equal(found, list(map(json.loads, texts)))
