import json
import math

import msgpack
import pytest

from streamfilter.errors import ConfigError
from streamfilter.wire.reading import Message
from tests.wire.feeds import config_of, decode, group, read, refusal

NOON = 1766318400.0


@pytest.mark.parametrize("encode", [json.dumps, msgpack.packb])
@pytest.mark.parametrize("y", [1.5, 2, [1.0, None], {"a": 1.0, "b": None}, None])
def test_a_reading_in_either_format(encode, y):
    assert read(encode({"stream": "a/1", "t": NOON, "y": y})) == [("a/1", NOON, y)]


def test_formats_mix_in_a_batch_and_positions_skip_dead_letters():
    decoded = decode({"stream": 7, "y": 1}, b"junk", msgpack.packb({"stream": 8.0, "y": 2}), "m v=3")
    assert [(r.stream, r.y) for r in decoded.readings] == [("7", 1.0), ("8", 2.0), ("m", 3.0)]
    assert list(decoded.record_index) == [0, 2, 3]
    assert [(letter.position, letter.reason) for letter in decoded.dead_letters] == [(1, "malformed")]


def test_a_stated_format_refuses_the_other():
    assert refusal(msgpack.packb({"stream": "a", "y": 1}), format="json").reason == "malformed"
    assert refusal({"stream": "a", "y": 1}, format="msgpack").reason == "malformed"


def test_the_key_and_timestamp_stand_in():
    record = Message(b'{"y": 1, "received": 5}', b"k", 1500)
    plain = Message(b'{"y": 1, "stream": "s", "t": 9}', b"k", 1500)
    assert read(record, plain, parts=("stream", "t", "received")) == [("k", 1.5, 1.5), ("s", 9.0, 1.5)]
    assert read(Message(b'{"y": 1}', b"k", -1)) == [("k", None, 1.0)]


def test_nan_is_missing_and_infinity_is_kept_for_the_engine_to_refuse():
    huge = "9" * 5000
    ((_, _, y),) = read(f'{{"stream": "a", "y": [NaN, Infinity, -1e999, {huge}, -{huge[:350]}]}}')
    assert math.isnan(y[0])
    assert y[1:] == [math.inf, -math.inf, math.inf, -math.inf]


@pytest.mark.parametrize(
    "t",
    [
        NOON,
        int(NOON),
        int(NOON) * 10**3,
        int(NOON) * 10**6,
        int(NOON) * 10**9,
        "1766318400",
        "2025-12-21T12:00:00Z",
        "2025-12-21t12:00:00.000000000z",
        "2025-12-21 12:00",
        "2025-12-21T14:00:00+0200",
    ],
)
def test_spellings_of_a_time(t):
    assert read({"stream": "a", "t": t, "y": 1}) == [("a", NOON, 1.0)]


@pytest.mark.parametrize(
    ("t", "settings", "expected"),
    [
        (1871, {}, 1871.0),
        (1500, {"time_unit": "ms"}, 1.5),
        (2e11, {"time_unit": "s"}, 2e11),
        ("2025-12-21T13:00:00", {"time_zone": "Europe/Zurich"}, NOON),
        ("2025-12-21T12:00:00Z", {"time_zone": "Europe/Zurich"}, NOON),
        ("2025-12-21T07:00:00", {"time_zone": "-05:00"}, NOON),
        ("21.12.2025 12:00", {"time_format": "%d.%m.%Y %H:%M"}, NOON),
        (2025122112, {"time_format": "%Y%m%d%H"}, NOON),
    ],
)
def test_time_settings(t, settings, expected):
    assert read({"stream": "a", "t": t, "y": 1}, **settings) == [("a", expected, 1.0)]


def test_a_time_spread_over_fields():
    message = {"stream": "a", "y": 1, "d": "2025-12-21", "h": "12:00:00", "parts": [2025, 12, 20, 24]}
    assert read(message, time=["d", "h"])[0][1] == NOON
    assert read(message, time=[f"parts.{index}" for index in range(4)])[0][1] == NOON - 12 * 3600


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        (Message(None), "empty", "empty"),
        (b"", "empty", "empty"),
        (b"\xff\xfe\x00", "malformed", "JSON"),
        (b'{"stream": "a", "y": 1', "malformed", "JSON"),
        (b"\x82\xa1y", "malformed", "MessagePack"),
        (b"\x00\x00\x00\x00\x01\x02", "malformed", "schema_registry"),
        (b"21.5", "malformed", "map"),
        (b"[]", "malformed", "map"),
        ({"stream": "a"}, "no_value", "y"),
        ({"y": 1}, "no_stream", "input.stream"),
        ({"stream": True, "y": 1}, "no_stream", "True"),
        ({"stream": "\ud800", "y": 1}, "no_stream", "UTF-8"),
        (Message(b'{"y": 1}', b"\xff"), "no_stream", "UTF-8"),
        ({"stream": "a", "y": True}, "invalid_value", "True"),
        ({"stream": "a", "y": [1, False]}, "invalid_value", "False"),
        ({"stream": "a", "y": [[1]]}, "invalid_value", "[1]"),
        ({"stream": "a", "y": "warm"}, "invalid_value", "warm"),
        ({"stream": "a", "y": "1_0"}, "invalid_value", "1_0"),
        ({"stream": "a", "y": 1, "x": [True]}, "invalid_value", "x"),
        ({"stream": "a", "y": 1, "t": "yesterday"}, "invalid_time", "yesterday"),
        ({"stream": "a", "y": 1, "t": True}, "invalid_time", "True"),
        ({"stream": "a", "y": 1, "t": 1e300}, "invalid_time", "large"),
        ({"stream": "a", "y": 1, "t": math.inf}, "infinite", "infinity"),
    ],
)
def test_refusals_name_their_cause(message, reason, words):
    letter = refusal(message)
    assert letter.reason == reason
    assert words in letter.detail


@pytest.mark.parametrize("encode", [json.dumps, msgpack.packb])
def test_limits_hold_exactly(encode):
    def nested(depth):
        inner = 1
        for _ in range(depth - 1):
            inner = [inner]
        return encode({"stream": "a", "y": 1, "note": "[[[[[[[[", "extra": inner})

    assert read(nested(4), limits={"nesting": 4})
    assert refusal(nested(5), limits={"nesting": 4}).reason == "too_deep"
    message = encode({"stream": "a", "y": 1})
    assert read(message, limits={"record_bytes": len(message)})
    assert refusal(message, limits={"record_bytes": len(message) - 1}).reason == "too_large"


@pytest.mark.parametrize("message", [b"[" * 200_000, b'{"y":' * 50_000, b"\x91" * 200_000 + b"\x01"])
def test_runaway_nesting_is_refused(message):
    assert refusal(message).reason == "too_deep"


def test_numbers_as_text_and_sentinels():
    message = {"stream": "a", "y": [" 21.5", "-200.0", -200, "Unavailable", "", "N/A"]}
    assert read(message, missing=[-200, "unavailable"])[0][2] == [21.5, *[None] * 5]


def test_one_sensor_a_message():
    settings = {"sensor": "station", "values": "temp", "time": "ts"}
    parts = ("stream", "sensor", "t", "y")
    assert read({"station": 3, "temp": 1, "ts": 5}, parts=parts, **settings) == [("default", "3", 5.0, 1.0)]
    assert refusal({"temp": 1}, **settings).reason == "no_sensor"
    assert refusal({"station": 3, "temp": [1]}, **settings).reason == "invalid_value"


def test_a_stream_from_fields_the_key_and_a_header():
    record = Message(b'{"site": {"id": 4}, "y": 1}', b"k", None, [("room", b"lab")])
    assert read(record, stream=["=plant", "site.id", "@key", "@header.room"])[0][0] == "plant/4/k/lab"
    assert "@header.floor" in refusal(record, stream="@header.floor").detail
    assert refusal(Message(b'{"y": 1}', b"k"), stream="site").reason == "no_stream"


@pytest.mark.parametrize("path", ["a.b.0.pm2.5", "a.b[0].pm2.5", "a.b.-1.pm2.5", "c.d", "e[1]"])
def test_paths_with_indexes_and_dotted_keys(path):
    message = {"stream": "s", "a": {"b": [{"pm2": 1, "pm2.5": 7}]}, "c.d": 7, "e[1]": 7}
    assert read(message, values=path)[0][2] == 7


def test_listed_values_go_by_order_or_by_the_models_names():
    models = {
        "named": group(["a", "b", "c"], streams=["n*"]),
        "open": group({"limit": 4}, streams=["o*"]),
        "other": group(["p", "q"]),
    }
    messages = [{"stream": stream, "f": {"a": 1, "b": 2}} for stream in ("n", "o", "z")]
    found = read(*messages, {"stream": "z", "f": {"a": 1}}, values=["f.b", "f.a"], models=models, parts=["y"])
    assert found == [({"b": 2, "a": 1},), ({"b": 2, "a": 1},), ([2, 1],), ([None, 1],)]
    assert refusal({"stream": "z"}, values=["f.b", "f.a"]).reason == "no_value"


def test_paths_for_the_optional_parts():
    message = {"stream": "s", "a": 1, "b": 2, "w": {"u": "3", "v": 4}, "n": 5, "x": "not a regressor"}
    settings = {"values": ["a", "b"], "variance": ["w.u", "w.v"], "exposure": "n", "trials": "w.v"}
    parts = ("x", "variance", "exposure", "trials")
    assert read(message, parts=parts, **settings) == [(None, [3, 4], 5, 4)]
    assert read(message, parts=["x"], values="a", x=["w.v", "n"]) == [([4, 5],)]


def test_a_part_that_a_model_uses_needs_no_path():
    models = {"m": {"kind": "regression", "regressors": 1, "V": 1, "W": 0}}
    message = {"stream": "s", "a": 1, "x": [2], "variance": "high"}
    assert read(message, parts=("x", "variance"), values="a", models=models) == [([2], None)]


def test_other_events_are_passed_over():
    messages = [
        {"stream": "s", "y": 1, "e": {"type": kind, "ok": True}} for kind in ("up", "join", "status1")
    ]
    decoded = decode(*messages, {"other": 1}, where={"e": {"type": ["up", "status*"]}, "e.ok": True})
    assert (list(decoded.record_index), decoded.skipped, list(decoded.dead_letters)) == ([0, 2], 2, [])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"time_zone": "Mars/Olympus"}, "time_zone"),
        ({"encoding": "klingon"}, "encoding"),
        ({"format": "avro"}, "schema_registry"),
        ({"sensor": "s", "values": ["a", "b"]}, "one field"),
        ({"values": ["a", "b"], "variance": ["c"]}, "variance"),
        ({"values": []}, "input.values"),
    ],
)
def test_mistaken_settings(settings, words):
    with pytest.raises(ConfigError, match=words):
        config_of(**settings)


@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize("settings", [{}, {"where": {"stream": "*"}}])
def test_a_repeated_local_time_has_both_occurrences(count, settings):
    times = ["2026-10-25T01:59:00", "2026-10-25T02:30:00", "2026-10-25T02:30:00+01:00", "2026-03-29T02:30:00"]
    messages = [{"stream": "a", "t": t, "y": 1.0} for t in times] * count
    found = read(*messages, parts=("t", "fold"), time_zone="Europe/Berlin", **settings)
    assert found == [(1792886340, 0), (1792888200, 3600), (1792891800, 0), (1774747800, 0)] * count
